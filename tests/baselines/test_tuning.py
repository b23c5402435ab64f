import dataclasses
import json

import gymnasium
import numpy as np
import pytest
from helpers import PAPER, RACH, exact_rate

import aloha_agents
from aloha_baselines import make_baseline, register_baseline, tune
from aloha_baselines.benchmark import protocol
from aloha_env import Network, theory
from aloha_env.vector import AlohaVectorEnv

ELSEWHERE = ("--num-nodes", 12, "--snr-db", 20, "--max-episode-steps", 10)


@pytest.mark.slow
def test_tuning_finds_the_exact_optimum_of_another_network(command, refusal, tmp_path):
    path, network = tmp_path / "tuned.json", Network(12, 20)
    words = ("tune", "--task", PAPER, *ELSEWHERE, "--baselines", "fixed", "--episodes", 16, "--out", path, "--quiet")
    assert command(*words, "--generations", 25)[0] == 0
    found = json.loads(path.read_text())["settings"]["fixed"]
    rate = exact_rate(12, 20, found["threshold"], found["first_prob"])
    assert rate > 0.99 * theory.memoryless_optimum(network).sum_rate
    assert "exists" in refusal(*words)

    def fixed_row(*extra):
        results = json.loads(command("evaluate", PAPER, *ELSEWHERE, "--episodes", 16, "--json", *extra)[1])
        return next(row for row in results["rows"] if row["policy"] == "fixed")

    before, after = fixed_row(), fixed_row("--tuned", path)
    assert (before["tuned"], after["tuned"]) == (False, True)
    assert before["score"]["high"] < 0.7 < 1 < after["score"]["value"]
    env = gymnasium.make(PAPER, num_nodes=12, snr_db=20)
    action, _ = make_baseline("fixed", env, tuned=path).predict(env.reset()[0])
    assert env.unwrapped.decode_action(action)[0] == pytest.approx(found["threshold"], rel=1e-4)
    assert "are for 'SlottedAlohaPaper-v0'" in refusal("evaluate", "SlottedAloha-v0", "--tuned", path)


def test_tuning_meets_validation_episodes_only_and_repeats(monkeypatch):
    met, reset = [], AlohaVectorEnv.reset
    monkeypatch.setattr(AlohaVectorEnv, "reset", lambda envs, seed: met.extend(seed or []) or reset(envs, seed=seed))
    quick = {"generations": 2, "episodes": 2, "max_episode_steps": 2, "jobs": 1}
    first = tune(PAPER, ["fixed", "hill-climber"], **quick)
    assert protocol.VALIDATION_SEEDS <= min(met) < max(met) < protocol.TEST_SEEDS
    assert tune(PAPER, "fixed", **quick)["settings"]["fixed"] == first["settings"]["fixed"]
    assert list(tune(PAPER, "estimator", tuned=first, **quick)["settings"]) == ["fixed", "hill-climber", "estimator"]


@pytest.mark.slow
def test_a_candidate_that_the_policy_refuses_does_not_end_the_search(registries):
    def steady(env, settings):
        action = env.encode_action(0.02, settings.prob)
        return lambda observation: action

    register_baseline("steady", steady, PAPER, settings=dataclasses.make_dataclass("Own", ["prob"])(np.float64(0.7)))
    tuning = tune(PAPER, "steady", generations=6, episodes=2, max_episode_steps=5, jobs=1)
    assert 0.85 < tuning["settings"]["steady"]["prob"] <= 1


def test_bad_input(registries):
    register_baseline("signed", print, PAPER, settings=dataclasses.make_dataclass("Signed", ["gain"])(-1.0))
    for arguments, message in [
        ({"baselines": "random"}, r"no settings to tune in \['random'\]"),
        ({"baselines": "fixd"}, "did you mean 'fixed'"),
        ({"baselines": "signed"}, "signed's gain must hold numbers from .* got -1"),
        ({"generations": 0}, "generations .* got 0"),
    ]:
        with pytest.raises(ValueError, match=message):
            tune(PAPER, **arguments)
    for settings, message in [
        ({"fixed": {"treshold": 1}}, "did you mean 'threshold'"),
        ({"fixed": {"threshold": "high"}}, "got 'high'"),
        ({"fixed": {"ratios": 0.5}}, "ratios must be like"),
        ({"fxed": {}}, "did you mean 'fixed'"),
        ([], "what tune returned"),
    ]:
        with pytest.raises(ValueError, match=message):
            aloha_agents.benchmark(PAPER, ["fixed"], tuned={"task": PAPER, "settings": settings})


@pytest.mark.parametrize(
    ("options", "standard"),
    [
        ({"num_threads": 2}, True),
        ({"num_channels": 1, "snr_db": 10}, True),
        ({"num_nodes_range": (20, 200)}, False),  # Its default, but it lifts the task's pin.
        ({"num_threads": 2, "snr_db": 11}, False),
    ],
)
def test_only_an_option_that_alters_the_task_makes_a_result_nonstandard(options, standard):
    results = aloha_agents.benchmark(PAPER, ["fixed"], jobs=1, **options)
    assert (results["protocol"]["standard"], results["rows"][0]["tuned"]) == (standard, standard)


@pytest.mark.slow
def test_a_search_that_drifts_off_keeps_what_it_found_on_the_way():
    cell = {"num_channels": 20, "num_grants": 6, "num_nodes_range": (1000, 5000)}
    scores = tune(RACH, "fixed", generations=20, episodes=4, jobs=1, **cell)["validation_scores"]["fixed"]
    assert scores["after"] > scores["before"] + 0.03
