"""The oracles of the tasks in which the receiver acts."""

import math

import gymnasium
import numpy as np
import pytest
from helpers import (
    NODES,
    SIGMAS,
    assert_mean_is,
    play_baseline,
)
from validation_episodes import scores, seeds

import aloha_agents
import aloha_env
from aloha_baselines import make_baseline
from aloha_baselines.families.receiver import backoff_search
from aloha_env import Network, simulate, theory
from aloha_env.families.receiver.actions import ActionMap


def test_oracles_reach_their_closed_forms():
    paper = "SlottedAlohaPaper-v0"
    assert_mean_is(scores(paper, "oracle-theorem"), math.e * (1 - 1 / 50) ** 49)
    network = aloha_env.Network(3, 0)
    ratio = theory.memoryless_optimum(network).sum_rate / theory.optimum(network).sum_rate
    assert_mean_is(scores(paper, "oracle-memoryless", num_nodes=3, snr_db=0), ratio)
    assert_mean_is(scores(NODES, "oracle-persistent"), math.e * 0.9**9)
    assert_mean_is(scores(NODES, "oracle-round-robin"), math.exp(-0.255775) * math.log2(26.5775) / 1.400673)


def test_the_oracle_follows_a_drifting_network_without_lag():
    steps = play_baseline("SlottedAlohaDrift-v0", "oracle-theorem", seeds(), slots_per_step=1)
    assert steps["threshold"] == pytest.approx(theory.optimal_threshold(steps["num_nodes"], steps["snr_db"]), rel=1e-5)


@pytest.mark.slow
def test_the_searched_oracle_beats_the_memoryless_optimum_with_few_nodes():
    for network, actions in [(Network(21, 4.4), ActionMap()), (Network(6, 20), ActionMap(cutoff_phase=4))]:
        threshold, probs = backoff_search.backoff_setting(network, actions)
        assert actions.out_of_range(threshold, probs) is None
        run = simulate(network, threshold, probs, 2e6, seed=7)
        assert run.sum_rate - SIGMAS * run.sum_rate_se > 1.01 * theory.memoryless_optimum(network).sum_rate


@pytest.mark.slow
def test_the_searched_oracle_is_not_beaten_by_an_agent_at_20_nodes():
    rows = aloha_agents.benchmark(
        "SlottedAloha-v0", ["oracle-backoff", "oracle-memoryless", "SlottedAloha-v0"], num_nodes=20, snr_db=5, jobs=1
    )["rows"]
    searched, memoryless, agent = (row["score"] for row in rows)
    assert searched["low"] > memoryless["high"]
    assert searched["high"] > agent["value"]


@pytest.mark.slow
def test_the_search_finds_a_ladder_that_is_not_geometric():
    env = gymnasium.make("SlottedAlohaChannel-v1", num_nodes=40, snr_db=20)
    action, _ = make_baseline("oracle-search", env).predict(env.reset(seed=0)[0])
    assert np.ptp(action[2:]) > 0.05
