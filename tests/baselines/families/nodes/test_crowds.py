"""The baselines of Churn, and how it judges their treatment of newcomers."""

import numpy as np
import pytest
from helpers import (
    CHURN,
    assert_mean_is,
    mean_wait,
    standard_error,
    summarise_baseline,
)

import aloha_agents
from aloha_baselines.benchmark.policy_spec import PolicySpec
from aloha_baselines.benchmark.rollouts import play_episodes
from aloha_baselines.benchmark.scores import summarise
from aloha_baselines.families.nodes.controller import NodeController
from aloha_env.tasks import make_task


def played(task_id, name, episodes, **options):
    return summarise_baseline(task_id, name, range(episodes), **options)


def steady(count, slots):
    return {"schedule": [(0, None)] * count, "max_episode_steps": slots}


@pytest.mark.slow
def test_the_oracles_have_their_closed_forms():
    schedule = played(CHURN, "oracle-schedule", 8)
    assert (schedule["score"] == 1).all()
    assert schedule["metric_fairness"].min() > 0.99
    assert mean_wait(played(CHURN, "oracle-schedule", 4, arrival_rate=0.3)) < 2
    assert_mean_is(played(CHURN, "oracle-persistent", 64, **steady(5, 500))["score"], 0.8**4)


def test_rivests_rule_keeps_near_the_memoryless_optimum():
    score = played(CHURN, "pseudo-bayesian-published", 32, **steady(30, 2000))["score"]
    assert score.mean() == pytest.approx(0.374, abs=0.02)


@pytest.mark.slow
def test_aloha_qtf_is_efficient_and_fair_under_churn():
    summary = played(CHURN, "aloha-qtf", 128)
    assert summary["score"].mean() > 0.7
    assert summary["metric_fairness"].mean() > 0.8
    newcomers = summary["weights_newcomer_wait"].mean()
    assert mean_wait(summary) < 100 + 2 * standard_error(summary["metric_newcomer_wait"]) / newcomers


class ClosedShop(NodeController):
    """Cheats: the first nodes of a network take turns, and newcomers are let in only after `delay` slots."""

    oracle = True

    def __init__(self, env, delay=10**9):
        super().__init__(env.task.view)
        self.env, self.delay = env, delay

    def initial_state(self, rows):
        return (np.zeros(rows), np.zeros(rows, bool))

    def act(self, observations, state, deterministic):
        stayed, founder = state
        founder = founder | (self.env._engine.steps[0] == 0)
        member = (founder | (stayed >= self.delay)) & (self.column(observations, "queue") > 0)
        claims = ((1 + self.column(observations, "age")) * member).reshape(self.env.num_envs, -1)
        oldest = np.arange(claims.shape[1]) == claims.argmax(axis=1)[:, None]
        return (oldest.ravel() & member).astype(int), (stayed + 1, founder)


class SlowDoor(ClosedShop):
    def __init__(self, env):
        super().__init__(env, 300)


@pytest.mark.slow
def test_a_policy_that_starves_newcomers_does_not_count():
    rows = aloha_agents.benchmark(CHURN, [ClosedShop, SlowDoor, "counting-ring"], episodes=16, grid_episodes=0, jobs=1)[
        "rows"
    ]
    closed, slow, ring = rows
    assert min(closed["score"]["value"], slow["score"]["value"]) > ring["score"]["value"]
    assert closed["metrics"]["fairness"] < 0.8 < slow["metrics"]["fairness"]
    assert [row["fair_enough"] for row in rows] == [False, False, True]


def test_the_wait_is_the_mean_over_newcomers():
    task = make_task(CHURN, {"schedule": [(0, None), (10, None), (20, 50), (900, None)], "max_episode_steps": 1000})
    summary = summarise(task, play_episodes(task, PolicySpec(SlowDoor, "oracle"), [0, 1]))
    # One is let in, one leaves first, and one is still waiting at the end.
    assert mean_wait(summary) == pytest.approx((301 + 30 + 100) / 3)
