"""Fixed settings, the hill climber, and the rules after Rivest."""

import math

import gymnasium
import pytest
from helpers import (
    MAIN,
)
from validation_episodes import scores

from aloha_baselines import make_baseline
from aloha_baselines.benchmark.rollouts import play_episodes
from aloha_baselines.registry import baselines
from aloha_env.tasks import make_task


@pytest.mark.slow
def test_adaptive_baselines_beat_the_best_fixed_setting_which_beats_random():
    names = "estimator", "pseudo-bayesian", "hill-climber", "fixed", "random"
    means = {name: scores(MAIN, name).mean() for name in names}
    assert means["estimator"] > max(means["pseudo-bayesian"], means["hill-climber"])
    assert min(means["pseudo-bayesian"], means["hill-climber"]) > means["fixed"] > 3 * means["random"]


def test_binary_backoff_halves():
    env = gymnasium.make(MAIN)
    _, probs = env.unwrapped.decode_action(make_baseline("binary-backoff", env).predict(env.reset()[0])[0])
    assert probs[1:] / probs[:-1] == pytest.approx(0.5)


def test_rivests_rule_holds_a_collision_channel_near_its_optimum():
    options = {"receiver": "collision", "num_nodes": 30, "slots_per_step": 1, "max_episode_steps": 600}
    task = make_task("SlottedAloha-v0", options)
    steps = play_episodes(task, baselines(task)["pseudo-bayesian-published"].spec(task), range(32))
    assert steps["throughput"][:, 100:].mean() == pytest.approx(1 / math.e, abs=0.02)
