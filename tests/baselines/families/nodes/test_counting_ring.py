"""The ring that tells its size by successes."""

import numpy as np
import pytest
from helpers import CHURN, mean_wait, summarise_baseline
from validation_episodes import seeds

import aloha_env
from aloha_baselines import make_baseline


def winners(schedule, slots, seed):
    """The node that was decoded in each slot, or None. Each node is asked by itself, so none can see another's row."""
    env = aloha_env.parallel_env(CHURN, schedule=schedule, max_episode_steps=slots)
    ring, (observations, _), states, decoded = make_baseline("counting-ring", env), env.reset(seed=0), {}, []
    ring.set_random_seed(seed)
    while env.agents:
        actions = {}
        for node in env.agents:
            actions[node], states[node] = ring.predict(observations[node], states.get(node))
        observations, rewards, *_ = env.step(actions)
        decoded.append(next((node for node, reward in rewards.items() if reward), None))
    return decoded


@pytest.mark.parametrize("seed", range(3))
def test_a_join_wastes_two_slots_and_a_departure_one(seed):
    decoded = winners([(0, 150), *[(0, None)] * 5, (80, None)], 200, seed)
    for start, count in ((60, 6), (130, 7), (180, 6)):
        turns = decoded[start : start + 2 * count]
        assert turns[:count] == turns[count:]
        assert len(set(turns) - {None}) == count
    assert (decoded[60:150].count(None), decoded[150:].count(None)) == (2, 1)


@pytest.mark.parametrize(
    "schedule",
    [
        pytest.param([(0, None)] * 3 + [(50, None)] * 6, id="a group joins at once"),
        pytest.param([(0, 60)] * 6 + [(0, None)] * 2, id="most leave at once"),
        pytest.param([(0, 60)] * 3 + [(60, None)] * 4, id="all are replaced"),
        pytest.param([(0, None)] * 4 + [(3, None), (5, None)], id="some come during the founding"),
    ],
)
def test_the_ring_settles_after_a_shock(schedule):
    options = {"schedule": schedule, "max_episode_steps": 1000, "fairness_window": 500}
    summary = summarise_baseline(CHURN, "counting-ring", range(32), **options)
    assert summary["trace_score"][50:].min() == 1
    assert not summary["metric_starved_share"].any()


@pytest.mark.slow
def test_it_fills_the_channel_under_churn_and_starves_nobody():
    summary = summarise_baseline(CHURN, "counting-ring", seeds(64))
    assert summary["score"].mean() > 0.965
    assert summary["metric_fairness"].mean() > 0.85
    assert mean_wait(summary) < 30
    assert not np.any(summary["metric_starved_share"])
