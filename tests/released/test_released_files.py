"""The files that a release stored open whole, and do what they did."""

import csv
import json
import shutil
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from released import rounding, runs, scores
from released.releases import (
    CHANNEL,
    CHANNEL_V1,
    LTE,
    PAPER,
    RELEASES,
    SUCCESSORS,
    as_json,
    differences,
    folder_of,
    header_of,
    stored_json,
    without,
)
from sb3_contrib import RecurrentPPO
from stable_baselines3 import DQN, PPO, SAC

import aloha_agents
from aloha_baselines import make_baseline, storage
from aloha_baselines.compat import REPLACED_BASELINES
from aloha_baselines.reporting.report import write_report

RUNS = [(release, name) for release, names in runs.RUNS.items() for name in names]
# The first release did not keep its seeded episodes.
OLD_RUNS, SEEDED_RUNS = RUNS[: len(runs.RUNS["0.1.0"])], RUNS[len(runs.RUNS["0.1.0"]) :]
ZIPS = [(release, name) for release, names in runs.EXPORTED.items() for name in names]
ALGORITHMS = {"ppo": PPO, "sac": SAC, "dqn": DQN, "lstm": RecurrentPPO, "asymmetric": RecurrentPPO}


def copied(release, name, tmp_path):
    return Path(shutil.copytree(folder_of(release) / name, tmp_path / name))


def assert_acts_as_it_did(policy, release, name, deterministic=True):
    with np.load(folder_of(release) / "actions.npz") as acted:
        then = acted[f"{name} actions" if deterministic else f"{name} sampled actions"]
        now = runs.replayed_actions(policy, acted[f"{name} observations"], deterministic)
    tolerance = 1e-5 if release == "0.1.0" else rounding.allowed(1e-5)
    np.testing.assert_allclose(now, then, rtol=0, atol=tolerance)


def read_csv(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(("release", "name"), RUNS)
def test_a_policy_opens_whole_and_acts_as_it_did(release, name):
    run = folder_of(release) / name
    policy, then = aloha_agents.load(run), header_of(run / "policy.npz")["about"]
    about = as_json(policy.about)
    if then["task"] in SUCCESSORS:
        successor, options = SUCCESSORS[then["task"]]
        then |= {"task": successor, "options": options | then["options"]}
    assert differences(then, about) == []
    assert about["curve"] == stored_json(release, f"{name}/results.json")["learning_curve"]
    runs.assert_same_weights(policy, run / "policy.npz")
    assert_acts_as_it_did(policy, release, name)


@pytest.mark.parametrize(("release", "name"), SEEDED_RUNS)
def test_a_policy_samples_as_it_did(release, name):
    assert_acts_as_it_did(aloha_agents.load(folder_of(release) / name), release, name, deterministic=False)


@pytest.mark.parametrize(("release", "name"), SEEDED_RUNS)
def test_a_run_evaluates_to_its_stored_results(release, name):
    then = stored_json(release, f"{name}/results.json")
    now = aloha_agents.evaluate(folder_of(release) / name, episodes=2)
    if (task_id := then["rows"][0]["task"]) in SUCCESSORS:  # Its baselines had other settings.
        then["rows"] = [then["rows"][0] | {"task": SUCCESSORS[task_id][0]}]
    then["rows"] = [row for row in then["rows"] if row["policy"] not in REPLACED_BASELINES]
    assert differences(scores.measured(then), scores.measured(now)) == []


@pytest.mark.slow
@pytest.mark.parametrize(("release", "name"), OLD_RUNS)
def test_a_run_from_before_seeded_episodes_were_kept_scores_within_its_interval(release, name):
    then = stored_json(release, f"{name}/results.json")["rows"][0]["score"]
    now = aloha_agents.evaluate(folder_of(release) / name, episodes=4)["rows"][0]["score"]
    assert now["value"] == pytest.approx(then["value"], abs=then["high"] - then["low"])


@pytest.mark.parametrize(("release", "name"), RUNS)
def test_a_finished_run_reports_its_score_and_exports(release, name, command, tmp_path):
    run = copied(release, name, tmp_path)
    score = stored_json(release, f"{name}/results.json")["rows"][0]["score"]["value"]
    status, output, errors = command("train", "--resume", "--out", run)
    assert status == 0, errors
    assert f"{score:.4f}" in output
    assert command("export", run, tmp_path / "again.zip")[0] == 0
    assert_acts_as_it_did(aloha_agents.load(tmp_path / "again.zip", trust_pickle=True), release, name)


@pytest.mark.parametrize(("release", "name"), ZIPS)
def test_an_exported_zip_acts_as_it_did(release, name):
    path = folder_of(release) / f"{name}.zip"
    assert_acts_as_it_did(ALGORITHMS[name].load(path, device="cpu"), release, name)
    assert_acts_as_it_did(aloha_agents.load(path, trust_pickle=True), release, name)


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES)
def test_a_killed_run_resumes(release, tmp_path):
    run = copied(release, "killed", tmp_path)
    config, checkpoint = stored_json(release, "killed/config.json"), header_of(run / "checkpoint.npz")
    policy = aloha_agents.load(aloha_agents.train(out=run, resume=True, episodes=2))
    assert policy.about["resumed_at"] == [checkpoint["steps"]]
    assert policy.about["steps"] == config["recipe"]["steps"]
    assert policy.about["options"] == config["options"]
    assert policy.about["curve"][: len(checkpoint["curve"])] == checkpoint["curve"]


@pytest.mark.parametrize(
    ("release", "name"),
    [(release, "benchmark.json") for release in RELEASES]
    + [(release, f"{name}/results.json") for release, name in RUNS],
)
def test_results_open_whole(release, name):
    results = storage.read_json(folder_of(release) / name, "results")
    assert differences(without(stored_json(release, name), "format_version"), results) == []


@pytest.mark.slow
def test_results_of_the_first_release_make_a_report(tmp_path):
    results = storage.read_json(folder_of("0.1.0") / "benchmark.json", "results")
    rows = [row for row in results["rows"] if row["task"] == PAPER]
    write_report(results | {"rows": rows}, tmp_path)
    assert f"{rows[0]['score']['value']:.4f}" in (tmp_path / "benchmark.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES[1:])
def test_results_make_a_report_whose_csv_keeps_its_columns(release, tmp_path):
    results = storage.read_json(folder_of(release) / "benchmark.json", "results")
    write_report(results, tmp_path)
    then = [
        {key: cell for key, cell in line.items() if cell} for line in read_csv(folder_of(release) / "benchmark.csv")
    ]
    assert differences(then, read_csv(tmp_path / "benchmark.csv")) == []
    page = (tmp_path / "benchmark.html").read_text()
    assert [row["task"] for row in results["rows"] if f"{row['score']['value']:.4f}" not in page] == []


@pytest.mark.parametrize("release", RELEASES[1:])
def test_a_cell_opens_whole(release):
    path = folder_of(release) / "cell.npz"
    header, arrays = storage.read_archive(path, "cell")
    assert differences(without(header_of(path), "format_version"), header) == []
    with np.load(path) as stored:
        for name in set(stored) - {"header"}:
            np.testing.assert_array_equal(arrays[name], stored[name], err_msg=name)


@pytest.mark.parametrize("release", RELEASES[1:])
def test_a_tuning_file_gives_the_scores_that_it_did(release):
    now = scores.tuned_scores(folder_of(release) / "tuned.json")
    assert differences(scores.measured(stored_json(release, "tuned_scores.json")), scores.measured(now)) == []


@pytest.mark.parametrize("release", RELEASES)
def test_an_env_spec_makes_its_environment(release):
    spec = EnvSpec.from_json((folder_of(release) / "spec.json").read_text())
    env, envs = gymnasium.make(spec), gymnasium.make_vec(spec, 2)
    observation, info = env.reset(seed=0)
    assert (observation.shape, info["num_nodes"], envs.reset(seed=0)[0].shape) == ((8,), 30, (2, 8))
    assert [env.step(np.zeros(5))[3] for _ in range(7)] == [False] * 6 + [True]


def test_a_tuning_file_for_a_removed_task_with_a_removed_baseline_still_tunes_the_others(tmp_path):
    settings = {"channel-steering": {"gain": 0.5}, "fixed": {"threshold": 7.0}}
    content = stored_json("0.3.0", "tuned.json") | {"task": CHANNEL, "options": {}, "settings": settings}
    (tmp_path / "tuned.json").write_text(json.dumps(content))
    env = gymnasium.make(CHANNEL_V1, fairness_over="packets")
    action, _ = make_baseline("fixed", env, tuned=tmp_path / "tuned.json").predict(env.reset()[0])
    assert env.unwrapped.decode_action(action)[0] == pytest.approx(7, rel=1e-4)


def test_a_tuning_file_for_the_earlier_rule_of_returns_keeps_those_settings_and_tunes_the_others(tmp_path):
    settings = {"returns": {"room": 1.3, "boldness": 0.4}, "fixed": {"prob": 0.25}}
    content = stored_json("0.3.0", "tuned.json") | {"task": LTE, "options": {}, "settings": settings}
    (path := tmp_path / "tuned.json").write_text(json.dumps(content))
    assert storage.read_json(path, "tuning")["replaced_settings"] == {"returns": settings["returns"]}
    env = gymnasium.make("SlottedAlohaLte-v1", period_ms=80, notice=False)
    observation, _ = env.reset(seed=0)
    assert [make_baseline(name, env, tuned=path).predict(observation)[0] for name in settings] == [16, 5]


@pytest.mark.parametrize("task_id", SUCCESSORS)
def test_a_removed_task_leads_to_its_successor(task_id):
    successor = SUCCESSORS[task_id][0]
    with pytest.raises(gymnasium.error.DeprecatedEnv, match=successor):
        gymnasium.make(task_id)
    with pytest.raises(ValueError, match=f"replaced by {successor}"):
        aloha_agents.benchmark(task_id)


def test_a_removed_baseline_leads_to_its_successor():
    with pytest.raises(ValueError, match="replaced by 'two-rules'"):
        aloha_agents.benchmark(CHANNEL_V1, ["channel-steering"])
