"""A benchmark's memory does not grow with its episodes, and a job that cannot fit is split or refused."""

import tracemalloc

import numpy as np
import pytest
from helpers import MAIN, NODES

import aloha_agents

QUICK = {"grid_episodes": 0, "jobs": 1}


def peak_bytes(episodes):
    tracemalloc.start()
    try:
        aloha_agents.benchmark(NODES, ["fixed"], episodes=episodes, max_episode_steps=500, **QUICK)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.slow
def test_more_episodes_take_little_more_memory():
    peak_bytes(2)
    assert peak_bytes(2560) - peak_bytes(1024) < 2000 * (2560 - 1024)


class Hoarder:
    """It keeps `floats` numbers for each row, and refuses more than `most_rows`."""

    def __init__(self, floats, most_rows):
        self.floats, self.most_rows = floats, most_rows

    def predict(self, observation, state=None, episode_start=None):
        assert len(observation) <= self.most_rows
        state = np.zeros((len(observation), self.floats)) if state is None else state
        return np.zeros(len(observation), int), state


@pytest.mark.slow
def test_a_policy_with_a_large_state_plays_fewer_episodes_at_once():
    policy = Hoarder(floats=10**6, most_rows=13)  # Ten nodes of 8 MB, so 13 episodes in a GiB.
    assert aloha_agents.benchmark(NODES, [policy], episodes=32, max_episode_steps=2, **QUICK)["rows"][0]["runs"] == 1


@pytest.mark.parametrize(
    ("task_id", "policy", "options"),
    [(NODES, Hoarder(10**6, 3), {"num_nodes": 2000}), (MAIN, "fixed", {"max_episode_steps": 10**9})],
)
def test_an_episode_that_cannot_fit_is_refused_at_once(task_id, policy, options):
    with pytest.raises(ValueError, match=r"one episode of .* GiB"):
        aloha_agents.benchmark(task_id, [policy], episodes=2, **QUICK, **options)
