"""A command replaces only what aloha-env wrote, only when asked, and only once the replacement is complete."""

import json
import shutil

import pytest
from helpers import PAPER

import aloha_agents
from aloha_agents.policies.trained import TrainedPolicy
from aloha_baselines import storage

BENCHMARK = ("benchmark", "--tasks", PAPER, "--episodes", 2, "--jobs", 1, "--max-episode-steps", 2)
TRAIN = {"task": PAPER, "recipe": "ppo", "steps": 64, "num_envs": 4, "rollout_steps": 8, "batch_size": 32}
TRAIN |= {"episodes": 2, "max_episode_steps": 8}
TUNE = ("tune", "--task", PAPER, "--baselines", "fixed", "--generations", 1, "--episodes", 2, "--jobs", 1)
FIGURES = ("figures", "--only", 3, "--slots", 100, "--jobs", 1)


def contents(folder):
    files = [file for file in folder.rglob("*") if file.is_file() and not file.name.startswith(".")]
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in files}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return aloha_agents.train(out=tmp_path_factory.mktemp("own") / "run", **TRAIN)


@pytest.fixture
def run(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run")


@pytest.mark.parametrize("flags", [[], ["--overwrite"]])
@pytest.mark.parametrize("suffix", ["json", "csv", "md", "tex", "html"])
def test_a_benchmark_leaves_a_users_file_of_the_same_name(suffix, flags, refusal, tmp_path):
    (tmp_path / f"benchmark.{suffix}").write_text("{}")
    assert f"benchmark.{suffix}" in refusal(*BENCHMARK, "--policies", "fixed", "--out", tmp_path, *flags)
    assert contents(tmp_path) == {f"benchmark.{suffix}": b"{}"}


@pytest.mark.slow
def test_a_benchmark_replaces_its_own_tables_until_one_is_edited(command, refusal, tmp_path):
    words = (*BENCHMARK, "--out", tmp_path, "--policies")
    assert [command(*words, "fixed")[0], command(*words, "fixed", "random")[0]] == [0, 0]
    assert "--overwrite" in refusal(*words, "random"), "the row of fixed would be lost"
    assert command(*words, "random", "--overwrite")[0] == 0
    with (tmp_path / "benchmark.tex").open("a") as table:
        table.write("% my caption\n")
    before = contents(tmp_path)
    assert "benchmark.tex" in refusal(*words, "random", "--overwrite")
    assert contents(tmp_path) == before


@pytest.mark.slow
def test_other_scores_under_the_same_name_need_overwrite(tmp_path):
    def play(prob):
        policy = {"mine": lambda view: lambda observation: view.encode_action(3, prob)}
        aloha_agents.benchmark(PAPER, policy, out=tmp_path, episodes=2, jobs=1, max_episode_steps=2)

    play(0.02)
    before = contents(tmp_path)
    with pytest.raises(FileExistsError, match=r"other scores.*again-1"):
        play(0.2)
    assert contents(tmp_path).items() > before.items()
    old, new = (
        storage.read_results(folder / "benchmark.json")["rows"][0] for folder in (tmp_path, tmp_path / "again-1")
    )
    assert new["sum_rate"] < old["sum_rate"]


@pytest.mark.slow
def test_figures_replace_their_own_on_request_and_never_a_users(command, refusal, tmp_path):
    assert command(*FIGURES, "--out", tmp_path)[0] == 0
    assert "--overwrite" in refusal(*FIGURES, "--out", tmp_path)
    assert command(*FIGURES, "--out", tmp_path, "--overwrite")[0] == 0
    (table,) = tmp_path.glob("*.csv")
    table.write_text("mine")
    assert table.name in refusal(*FIGURES, "--out", tmp_path, "--overwrite")
    assert table.read_text() == "mine"


@pytest.mark.slow
@pytest.mark.parametrize("words", [(*TUNE, "--out"), ("export", PAPER)])
def test_a_command_that_writes_one_file_replaces_only_its_own(words, command, refusal, tmp_path):
    ours, theirs = tmp_path / "ours.zip", tmp_path / "theirs.zip"
    theirs.write_text('{"my": "notes"}')
    assert "theirs.zip" in refusal(*words, theirs, "--overwrite")
    assert theirs.read_text() == '{"my": "notes"}'
    assert command(*words, ours)[0] == 0
    assert "--overwrite" in refusal(*words, ours)
    assert command(*words, ours, "--overwrite")[0] == 0


@pytest.mark.parametrize("name", ["config.json", "policy.npz", "results.json", "learning_curve.png"])
def test_training_takes_no_file_of_a_users_for_its_own(name, tmp_path):
    (tmp_path / name).write_text('{"lr": 0.1}')
    with pytest.raises(FileExistsError, match=name):
        aloha_agents.train(out=tmp_path, overwrite=True, **TRAIN)
    assert contents(tmp_path) == {name: b'{"lr": 0.1}'}


@pytest.mark.slow
def test_an_overwrite_replaces_the_run_and_keeps_other_logs(run):
    (run / "tensorboard" / "events.out.tfevents.mine").write_text("mine")
    before = contents(run)
    aloha_agents.train(out=run, overwrite=True, seed=7, **TRAIN)
    after = contents(run)
    assert aloha_agents.load(run).about["seed"] == json.loads(after["config.json"])["seed"] == 7
    assert len(after) == len(before)
    assert after["tensorboard/events.out.tfevents.mine"] == b"mine"


def failing_after(calls, error):
    def reward(info):
        if next(countdown, None) is None:
            raise error
        return info["sum_rate"]

    countdown = iter(range(calls))
    return reward


@pytest.mark.slow
@pytest.mark.parametrize("error", [KeyError, KeyboardInterrupt])
def test_the_old_run_stays_whole_if_its_replacement_fails(error, run):
    before = contents(run)
    with pytest.raises((error, ValueError)):
        aloha_agents.train(out=run, overwrite=True, reward=failing_after(20, error), **TRAIN)
    assert before.items() <= contents(run).items()


@pytest.mark.slow
def test_resuming_finishes_an_interrupted_replacement_with_its_own_episodes(run, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(TrainedPolicy, "save", interrupt)
        with pytest.raises(KeyboardInterrupt):
            aloha_agents.train(out=run, overwrite=True, seed=7, **TRAIN | {"episodes": 3})
    assert aloha_agents.load(run).about["seed"] == 0
    aloha_agents.train(out=run, resume=True)
    assert aloha_agents.load(run).about["seed"] == 7
    assert json.loads((run / "results.json").read_text())["protocol"]["episodes"] == 3


@pytest.mark.slow
def test_no_seed_is_replaced_until_all_new_ones_have_finished(tmp_path, monkeypatch):
    aloha_agents.train_seeds(out=tmp_path, seeds=[0, 1], jobs=1, **TRAIN)
    assert aloha_agents.evaluate(tmp_path, episodes=2)["rows"][0]["runs"] == 2
    before, save = contents(tmp_path), TrainedPolicy.save

    def save_only_the_first(policy, path):
        if policy.about["seed"] == 1:
            raise OSError("the disk is full")
        save(policy, path)

    monkeypatch.setattr(TrainedPolicy, "save", save_only_the_first)
    with pytest.raises(OSError, match="disk is full"):
        aloha_agents.train_seeds(out=tmp_path, seeds=[0, 1], jobs=1, overwrite=True, snr_db=3, **TRAIN)
    assert before.items() <= contents(tmp_path).items()


@pytest.mark.slow
def test_a_policys_path_may_hold_an_equals_sign(run, command, tmp_path):
    path = run.rename(tmp_path / "lr=0.1")
    assert command(*BENCHMARK, "--policies", f"named={path}", path, "--out", tmp_path / "out")[0] == 0
    rows = json.loads((tmp_path / "out" / "benchmark.json").read_text())["rows"]
    assert [row["policy"] for row in rows] == ["named", str(path)]
