"""Scores, their intervals, and the words that a report draws from them."""

from dataclasses import dataclass

import gymnasium
import numpy as np
import pytest
from helpers import MAIN, PAPER, TRAFFIC
from scipy import stats

import aloha_agents
import aloha_baselines
import aloha_env
from aloha_baselines.benchmark.scores import interquartile_mean_estimate, mean_estimate
from aloha_baselines.reporting.overview import status, verdict
from aloha_baselines.reporting.tables import by_task
from aloha_env.core import Episode, EpisodeEngine, Number, Task, View, option

QUICK = {"episodes": 2, "grid_episodes": 0, "jobs": 1, "max_episode_steps": 3}


@dataclass(frozen=True)
class TillView(View):
    kind = "till"
    observation_space = gymnasium.spaces.Box(0, 1, (1,))
    action_space = gymnasium.spaces.Box(-9, 9, (1,))


class Till(Episode):
    """It pays whatever the action asks for."""

    def __init__(self, task, rng):
        self.reference = task.level

    def observe(self):
        return [0]

    def step(self, action):
        return float(action[0])

    def info(self):
        return {"sum_rate": 0.0, "optimal_sum_rate": self.reference}


@dataclass(frozen=True, kw_only=True)
class TillTask(Task):
    level: float = option(1.0, Number(-9, 9), "The reference.")
    max_episode_steps: int = 3

    @property
    def view(self):
        return TillView(self.task_id)

    def engine(self, count):
        return EpisodeEngine(self, count, Till)

    def reference_name(self):
        return "level"


def till_score(reward, level):
    aloha_env.register_task("Till-v0", TillTask())
    agent = aloha_agents.Agent(lambda observation: [reward])
    return aloha_agents.benchmark("Till-v0", [agent], level=level, **QUICK)["rows"][0]["score"]["value"]


@pytest.mark.parametrize(
    ("reward", "reference", "score"), [(1, 2, 0.5), (-1, 2, -0.5), (-2, -2, 1), (-3, -2, 0.5), (-1, -2, 1.5)]
)
def test_a_higher_reward_has_a_higher_score_whatever_the_references_sign(reward, reference, score, registries):
    assert till_score(reward, reference) == pytest.approx(score)


@pytest.mark.parametrize("reward", [0, 1])
def test_a_reference_of_zero_gives_no_score(reward, registries):
    with pytest.raises(ValueError, match=r"Till-v0 has no score, since .*reference"):
        till_score(reward, 0)


def test_an_episode_without_arrivals_has_lost_nothing():
    options = QUICK | {"episodes": 40, "num_nodes": 20, "arrival_rate": 5e-5, "num_bursts": 0}
    assert aloha_agents.benchmark(TRAFFIC, ["fixed"], **options)["rows"][0]["score"]["value"] > 0.8


@pytest.mark.parametrize(
    ("value", "low", "high", "word"),
    [
        (0.002, 0.001, 0.003, "matches"),
        (0.002, -0.2, 0.2, "inconclusive"),
        (-0.5, -1.2, 0.2, "inconclusive"),
        (0.01, 0.005, 0.015, "wins"),
        (-0.01, -0.015, -0.005, "loses"),
    ],
)
def test_the_word_for_a_difference(value, low, high, word):
    assert verdict({"value": value, "low": low, "high": high}, 3) == word


@pytest.mark.parametrize(("score", "word"), [(0.9, "open"), (0.99, "solved"), (1.003, "solved"), (1.01, "-")])
def test_a_task_whose_oracle_is_clearly_beaten_has_no_status(score, word):
    results = aloha_agents.benchmark(PAPER, ["oracle-theorem", "fixed"], **QUICK)
    for row, value in zip(results["rows"], (1, score), strict=True):
        row["score"]["value"] = value
    assert status(by_task(results)[0]).split(",")[0] == word


def test_with_few_episodes_the_interval_is_students():
    scores = np.array([0.2, 0.9, 0.5, 0.7])
    estimate, expected = mean_estimate(scores), stats.ttest_1samp(scores, 0).confidence_interval()
    assert (estimate["low"], estimate["high"]) == pytest.approx(expected)


def test_with_few_episodes_the_interquartile_means_interval_covers_the_truth():
    estimates = [interquartile_mean_estimate(sample) for sample in np.random.default_rng(0).normal(size=(400, 8))]
    assert 0.9 < np.mean([one["low"] < 0 < one["high"] for one in estimates]) < 0.99


def test_settings_that_were_tuned_for_other_options_are_refused():
    search = {"generations": 1, "episodes": 2, "jobs": 1, "max_episode_steps": 3}
    tuned = aloha_baselines.tune(MAIN, "fixed", num_nodes=10, num_threads=2, **search)
    assert aloha_agents.benchmark(MAIN, ["fixed"], tuned=tuned, num_nodes=10, **QUICK)["rows"][0]["tuned"]
    for call in (aloha_agents.benchmark, aloha_agents.evaluate):
        with pytest.raises(ValueError, match="num_nodes"):
            call(MAIN, tuned=tuned, episodes=2, max_episode_steps=3)


def test_a_mistake_in_one_tasks_settings_does_not_drop_the_task():
    tuned = {"task": PAPER, "settings": {"fixed": {"porb": 0.1}}}
    with pytest.raises(ValueError, match="'porb'"):
        aloha_agents.benchmark([MAIN, PAPER], ["fixed"], tuned=tuned, episodes=2, jobs=1)


def test_a_failing_reward_is_not_blamed_on_the_policy():
    with pytest.raises((ValueError, KeyError), match="sumrate") as caught:
        aloha_agents.benchmark(PAPER, ["fixed"], reward=lambda info: info["sumrate"], **QUICK)
    assert "policy" not in str(caught.value)


@pytest.mark.slow
def test_a_reward_that_reads_a_changed_file_is_played_again(tmp_path):
    price = tmp_path / "price.txt"

    def reward(info):
        return float(price.read_text()) * info["sum_rate"]

    scores = []
    for text in ("1", "3"):
        price.write_text(text)
        results = aloha_agents.benchmark(PAPER, ["fixed"], out=tmp_path, overwrite=True, reward=reward, **QUICK)
        scores.append(results["rows"][0]["score"]["value"])
    assert scores[1] == pytest.approx(3 * scores[0])


def test_no_column_of_the_frame_mixes_none_with_values():
    frame = aloha_agents.benchmark(PAPER, ["shipped", "fixed", "random"], **QUICK).to_frame()
    for name in frame.select_dtypes(exclude=["number", "bool", "boolean"]):
        assert all(isinstance(value, str) for value in frame[name].dropna()), name
    assert frame["policy"][frame["tuned"].isna()].tolist() == ["shipped", "random"]
