import errno
import importlib.metadata
import io
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from helpers import MAIN, NODES, PAPER, ROOT, assert_equal_trees, drive, python
from learners import learner_for, next_rollout, rows_for
from released.releases import folder_of
from released.runs import RUNS
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO, SAC
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import aloha_agents
from aloha_agents import runs
from aloha_agents.learner import loop, plans
from aloha_agents.learner.asymmetric import AsymmetricActorCritic
from aloha_agents.learner.monitor import finite_arrays
from aloha_baselines import storage
from aloha_baselines.benchmark.copies import isolated
from aloha_env.sb3 import AlohaVecEnv

TINY = {"steps": 800, "num_envs": 8, "episodes": 2, "max_episode_steps": 10}
TINY_FLAGS = [word for name, value in TINY.items() for word in ("--" + name.replace("_", "-"), value)]


@pytest.fixture
def copied_run(small_run, tmp_path):
    return Path(shutil.copytree(small_run, tmp_path / "run"))


@pytest.mark.slow
def test_a_run_holds_all_that_reproduces_it(small_run, command, tmp_path):
    config, results = (json.loads((small_run / name).read_text()) for name in (runs.CONFIG, runs.RESULTS))
    assert (config["format_version"], config["seed"], config["versions"]["torch"]) == (
        4,
        0,
        importlib.metadata.version("torch"),
    )
    assert [row["policy"] for row in results["rows"]] == ["learned", "oracle-theorem", "estimator", "fixed", "random"]
    for picture in (runs.LEARNING_CURVE, runs.SETTINGS):
        assert (small_run / picture).read_bytes().startswith(b"\x89PNG")
    logged = EventAccumulator(str(small_run / runs.TENSORBOARD)).Reload().Scalars("validation/score")
    assert [event.value for event in logged] == pytest.approx([point["score"] for point in results["learning_curve"]])
    status, output, errors = command(*config["command"].split()[1:], "--episodes", 8, "--out", tmp_path)
    assert status == 0
    assert f"{results['rows'][0]['score']['value']:.4f}" in output
    assert "100%" not in errors, "a pipe gets no progress bar"
    assert_equal_trees(aloha_agents.load(tmp_path).arrays, aloha_agents.load(small_run).arrays)


@pytest.mark.slow
def test_a_fresh_process_loads_and_evaluates_the_same_policy(small_run):
    code = "import sys, aloha_agents, helpers; print(helpers.drive(aloha_agents.load(sys.argv[1])))"
    assert json.loads(python("-c", code, small_run, cwd=ROOT / "tests")) == drive(aloha_agents.load(small_run))
    again = json.loads(python("-m", "aloha_agents", "evaluate", small_run, "--episodes", 8, "--json"))
    assert again["rows"] == json.loads((small_run / runs.RESULTS).read_text())["rows"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("recipe", "changes"),
    [
        ("ppo", {"steps": 40_000}),
        ("general", {"steps": 40_000, "recurrent": 16, "hidden": [16], "batch_size": 200, "rollout_steps": 25}),
        ("sac", {"steps": 16_000}),
        ("dqn", {"steps": 16_000, "discrete_actions": "grid", "grid_levels": (9, 9), "hidden": [32], "seed": 1}),
    ],
)
def test_each_algorithm_learns(tmp_path, recipe, changes):
    options = {"num_nodes": 150, "snr_db": 25, "max_episode_steps": 20, "num_envs": 16, "episodes": 16}
    aloha_agents.train(PAPER, tmp_path, recipe=recipe, **changes, **options)
    results = json.loads((tmp_path / runs.RESULTS).read_text())
    assert results["learning_curve"][0]["score"] < 0.5 < 0.85 < results["rows"][0]["score"]["value"]
    assert results["rows"][1]["score"]["value"] > 0.98, "the oracle is not made to round its setting"


@pytest.mark.parametrize("recipe", ["ppo", "general", "asymmetric"])
def test_predict_acts_as_the_learner_does_in_training(recipe, monkeypatch):
    learner, monitor = learner_for(MAIN, recipe, num_envs=1, episode_steps=6, rollout_steps=15, stagger=False)
    for tensor in learner.actor.parameters():
        tensor.data += 0.1 * torch.randn_like(tensor)
    policy, step, state = monitor.policy(learner.actor_arrays()), learner.rows.step, None

    def compared_step(actions):
        nonlocal state
        predicted, state = policy.predict(learner.rows.observations, state)
        assert predicted == pytest.approx(actions, abs=1e-4)
        return step(actions)

    monkeypatch.setattr(learner, "explore", lambda outputs, *_: outputs)
    monkeypatch.setattr(learner.rows, "step", compared_step)
    assert next_rollout(learner).starts.sum() == 3


@pytest.mark.slow
def test_their_own_network_from_training_to_evaluation(command, tmp_path):
    nodes = ROOT / "examples" / "nodes.csv"
    assert command("train", "--config", ROOT / "examples" / "config.toml", *TINY_FLAGS, "--out", tmp_path)[0] == 0
    best = json.loads(command("optimum", "--nodes", nodes, "--json")[1])["max_sum_rate"]
    for words in ([tmp_path], [MAIN, "--nodes", nodes]):
        results = json.loads(command("evaluate", *words, "--episodes", 2, "--json")[1])
        assert results["rows"][0]["reference"] == pytest.approx(best)
    (row,) = aloha_agents.benchmark(policies=[tmp_path], episodes=2, jobs=1)["rows"]
    assert row["reference"] == pytest.approx(best)
    (row, *_) = aloha_agents.evaluate(tmp_path, episodes=2, snr_db_range=(20, 20))["rows"]
    assert row["reference"] == pytest.approx(1.400673)
    assert "trained with cutoff_phase=2" in command("evaluate", tmp_path, "--cutoff-phase", 1)[2]


@pytest.mark.slow
def test_seeds_become_one_policy_with_training_variance(command, tmp_path):
    assert command("train", "--task", NODES, "--seeds", 3, 4, "--jobs", 1, *TINY_FLAGS, "--out", tmp_path)[0] == 0
    (row,) = aloha_agents.benchmark(policies=[tmp_path], episodes=4, jobs=1, max_episode_steps=50)["rows"]
    assert (row["task"], row["runs"], row["includes_training_variance"]) == (NODES, 2, True)
    assert row["score"]["value"] == pytest.approx(np.mean(row["run_scores"]))
    assert "give --seeds 3 4" in command("train", "--resume", "--out", tmp_path)[2]
    again = ("train", "--task", NODES, *TINY_FLAGS, "--gamma", 0.1, "--overwrite")
    assert "differ in more than the seed: gamma" in command(*again, "--seeds", 3, "--out", tmp_path)[2]
    assert command(*again, "--seed", 3, "--out", tmp_path / "seed-3")[0] == 0
    with pytest.raises(ValueError, match="differ in more than the seed: gamma"):
        aloha_agents.benchmark(policies=[tmp_path])
    with pytest.raises(ValueError, match="two runs of one seed"):
        aloha_agents.benchmark(policies={"twice": [tmp_path / "seed-4"] * 2})


@pytest.mark.slow
def test_training_uses_one_thread_whatever_the_callers_setting(tmp_path, monkeypatch):
    during = []
    learn = AsymmetricActorCritic.learn
    monkeypatch.setattr(
        AsymmetricActorCritic, "learn", lambda *given: during.append(torch.get_num_threads()) or learn(*given)
    )
    for threads in (3, 1):
        torch.set_num_threads(threads)
        aloha_agents.train(MAIN, tmp_path / str(threads), **TINY)
        assert (set(during), torch.get_num_threads()) == ({1}, threads)
    assert_equal_trees(*(aloha_agents.load(run).arrays for run in tmp_path.iterdir()))


@pytest.mark.slow
def test_a_run_is_never_overwritten_unasked(copied_run, command, refusal, monkeypatch):
    (copied_run / "notes.txt").write_text("mine")
    before = (copied_run / runs.POLICY).read_bytes()
    assert "already holds a run" in refusal("train", "--out", copied_run)
    assert "was started with gamma=" in refusal("train", "--out", copied_run, "--resume", "--gamma", 0.123)
    assert "gamma must be" in refusal("train", "--out", copied_run, "--overwrite", "--gamma", 9)
    with runs.claimed(copied_run):
        assert "another process" in refusal("train", "--out", copied_run, "--overwrite")
    assert command("train", "--out", copied_run, "--resume")[0] == 0
    assert (copied_run / runs.POLICY).read_bytes() == before
    assert command("train", "--out", copied_run, "--overwrite", *TINY_FLAGS)[0] == 0
    assert (copied_run / runs.POLICY).read_bytes() != before
    assert (copied_run / "notes.txt").read_text() == "mine"
    monkeypatch.chdir(copied_run)
    Path("runs", MAIN).mkdir(parents=True)
    assert [runs.output_folder(None, None, resume, False).name for resume in (False, True)] == [MAIN + "-2", MAIN]
    assert "overwrite needs out" in refusal("train", "--overwrite")
    assert "no run to resume" in refusal("train", "--resume", "--out", "mistyped")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(("recipe", "stop"), [("ppo", "SIGKILL"), ("sac", "SIGINT")])
def test_training_resumes_after_a_signal(command, tmp_path, recipe, stop):
    steps = {"ppo": 20_000, "sac": 2500}[recipe]
    words = [
        "--task",
        PAPER,
        "--recipe",
        recipe,
        *TINY_FLAGS,
        "--steps",
        steps,
        "--checkpoint-seconds",
        0,
        "--out",
        tmp_path,
    ]
    checkpoint = tmp_path / runs.CHECKPOINT
    with subprocess.Popen(
        [sys.executable, ROOT / "train.py", "--quiet", *map(str, words)],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        # Reading while it is being replaced also shows that the checkpoint is always whole.
        while process.poll() is None and not (
            checkpoint.exists() and storage.read_archive(checkpoint, "checkpoint")[0]["steps"] > 500
        ):
            time.sleep(0.01)
        process.send_signal(getattr(signal, stop))
        errors = process.communicate()[1]
    if stop == "SIGINT":
        assert (process.returncode, errors) == (
            130,
            f"aloha-env: interrupted; continue with: aloha-env train --resume --out {tmp_path}\n",
        )
    header, _ = storage.read_archive(checkpoint, "checkpoint")
    assert "has not finished" in command("evaluate", tmp_path)[2]
    assert command("train", "--resume", "--out", tmp_path, "--episodes", 2)[0] == 0
    about = aloha_agents.load(tmp_path).about
    assert about["resumed_at"] == [header["steps"]]
    assert about["curve"][: len(header["curve"])] == header["curve"]
    assert steps <= about["steps"] < steps + 500


@pytest.mark.parametrize(
    ("release", "name"), [(one, name) for one, names in RUNS.items() for name in (*names, "killed")]
)
def test_a_checkpoint_of_any_release_gives_the_learner_its_weights_and_trains_on(release, name):
    run = folder_of(release) / name
    header, stored = storage.read_archive(run / runs.CHECKPOINT, "checkpoint")
    with isolated():
        learner, monitor = loop.prepare(plans.resumed_plan(run / runs.CONFIG, None, None, None, {}), run)
    restored = finite_arrays(learner.tensors())
    assert all(np.array_equal(array, stored[name]) for name, array in restored.items())
    policy = monitor.policy(learner.actor_arrays())
    assert (policy.about["steps"], policy.about["curve"]) == (header["steps"], header["curve"])
    if name != "killed":
        assert_equal_trees(policy.arrays, aloha_agents.load(run).arrays)
    if hasattr(learner, "play"):
        assert np.isfinite([*learner.learn(next_rollout(learner), header["steps"]).values()]).all()


@pytest.mark.slow
@pytest.mark.parametrize("written", range(1, 6))
def test_resume_finishes_a_run_that_stopped_between_any_two_files(copied_run, small_run, written):
    order = [runs.CONFIG, runs.CHECKPOINT, runs.POLICY, runs.LEARNING_CURVE, runs.SETTINGS, runs.RESULTS]
    for name in order[written:]:
        (copied_run / name).unlink()
    aloha_agents.train(out=copied_run, resume=True, episodes=8)
    assert (copied_run / runs.RESULTS).read_text() == (small_run / runs.RESULTS).read_text()


def test_a_full_disk_leaves_the_last_checkpoint(copied_run, refusal, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    (copied_run / runs.RESULTS).unlink()
    before = {file.name: file.read_bytes() for file in copied_run.iterdir() if file.is_file()}
    monkeypatch.setattr(os, "fsync", full)
    assert "policy.npz: No space left on device" in refusal("train", "--resume", "--out", copied_run)
    assert {file.name: file.read_bytes() for file in copied_run.iterdir() if file.is_file()} == before


@pytest.mark.parametrize("name", [runs.POLICY, runs.CONFIG, runs.CHECKPOINT])
def test_damaged_and_newer_files(copied_run, refusal, name):
    (copied_run / runs.RESULTS).unlink()
    words = ["evaluate", copied_run] if name == runs.POLICY else ["train", "--resume", "--out", copied_run]
    path, kind = copied_run / name, {runs.CONFIG: "run"}.get(name, name[:-4])
    content, whole = (
        storage.read_json(path, kind) if name == runs.CONFIG else storage.read_archive(path, kind),
        path.read_bytes(),
    )
    for damaged in (b"", whole[: len(whole) // 2], whole[:100] + bytes(50) + whole[150:]):
        path.write_bytes(damaged)
        assert f"{name} is truncated or damaged" in refusal(*words)
    if name == runs.CONFIG:
        storage.write_json(path, kind, content | {"format_version": 9})
    else:
        storage.write_archive(path, kind, content[0] | {"format_version": 9}, content[1])
    assert re.search(r"format version 9, but this release reads up to \d: upgrade", refusal(*words))


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_loading_runs_nothing_from_the_files(copied_run, refusal, tmp_path, monkeypatch):
    policy = aloha_agents.load(copied_run)
    (tmp_path / "planted.py").write_text("open('sprung', 'w')")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    policy.about["options"] = {"scenario": "planted:draw"}
    policy.save(copied_run / runs.POLICY)
    assert "give the scenario again" in refusal("evaluate", copied_run)
    buffer = io.BytesIO()
    np.save(buffer, np.array([Trap(tmp_path / "sprung")]))
    with zipfile.ZipFile(copied_run / runs.POLICY, "a") as archive:
        archive.writestr("extra.npy", buffer.getvalue())
    assert "damaged" in refusal("evaluate", copied_run)
    assert not (tmp_path / "sprung").exists()


def test_a_foreign_zip_needs_the_flag(command, refusal, tmp_path):
    PPO("MlpPolicy", gymnasium.make(MAIN), device="cpu").save(tmp_path / "theirs.zip")
    assert "--trust-pickle" in refusal("evaluate", tmp_path / "theirs.zip")
    assert command("evaluate", tmp_path / "theirs.zip", "--trust-pickle", "--episodes", 2)[0] == 0


@pytest.mark.slow
@pytest.mark.parametrize(("recipe", "algorithm"), [("ppo", PPO), ("sac", SAC), ("general", RecurrentPPO)])
def test_an_exported_zip_drives_a_plain_env_and_trains_on(command, refusal, tmp_path, recipe, algorithm):
    run = aloha_agents.train(out=tmp_path / "run", recipe=recipe, batch_size=40, **TINY)
    assert command("export", run, tmp_path / "ours.zip")[0] == 0
    assert "exists" in refusal("export", run, tmp_path / "ours.zip")
    policy = aloha_agents.load(run)
    model = algorithm.load(tmp_path / "ours.zip", policy.wrap(AlohaVecEnv(MAIN, 8)), device="cpu")
    assert np.array(drive(model, steps=5)) == pytest.approx(np.array(drive(policy, steps=5)), abs=1e-4)
    with pytest.raises(ValueError, match="trained with threshold_range"):
        aloha_agents.load(tmp_path / "ours.zip", gymnasium.make(MAIN, threshold_range=(1e-3, 1e3)), trust_pickle=True)
    before = next(model.policy.parameters()).clone()
    assert not torch.equal(next(model.learn(1000).policy.parameters()), before)


def test_an_unfinished_fairness_window_is_paid_evenly_in_training_and_the_total_stays():
    options = {"num_nodes": 200, "snr_db": 20, "snr_spread_db": 0, "num_envs": 50, "stagger": False}
    rewards = {}
    for shaping in ("relative", "none"):
        rows = rows_for("SlottedAlohaChannel-v1", shaping=shaping, **options)
        actions = np.tile(rows.task.view.encode_action(25, 0.005), (50, 1))
        rewards[shaping] = np.array([rows.step(actions).rewards for _ in range(100)])
    even, own = (1 + rewards["relative"]) * 1.400673, rewards["none"]
    assert even.sum(axis=0) == pytest.approx(own.sum(axis=0), rel=1e-4)
    assert even.mean(axis=1).std() < own.mean(axis=1).std() / 5


def test_probing_features_play_the_opening_and_keep_what_it_measured():
    policy = aloha_agents.load(folder_of("0.2.0") / "probing")
    env = gymnasium.make("SlottedAlohaChannel-v1")
    observation, state, settings, kept = env.reset(seed=0)[0], None, [], []
    for _ in range(4):
        action, state = policy.predict(observation, state)
        observation = env.step(action)[0]
        settings.append(np.hstack(env.unwrapped.decode_action(action)))
        kept.append(state[-1])
    assert settings[0] == pytest.approx([0.3, *[0.02] * 4], rel=1e-4)
    assert settings[1][0] != pytest.approx(0.3)
    assert kept[1].any()
    assert (kept[1] == kept[3]).all()
