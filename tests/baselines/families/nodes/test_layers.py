"""The protocols and the oracle of Noma."""

import math

import numpy as np
import pytest
from helpers import SIGMAS, assert_mean_is, standard_error, summarise_baseline
from literal import decoded_packets
from validation_episodes import seeds

import aloha_env
from aloha_baselines import baseline_names, make_baseline
from aloha_baselines.families.nodes.planning import plan_frame
from aloha_baselines.registry import baselines
from aloha_env import Network
from aloha_env.tasks import make_task

NOMA = "SlottedAlohaNoma-v0"


def literal_rates(network, frame, slots):
    """Each node's successes in each of some frames, over the frame's length."""
    rng, rates = np.random.default_rng(0), np.zeros((slots // len(frame), network.num_nodes))
    for in_frame in rates:
        for bands in frame:
            gains = rng.exponential(size=network.num_nodes)
            senders = np.flatnonzero((bands[:, 0] <= gains) & (gains < bands[:, 1]))
            decoded = decoded_packets({node: network.snr[node] * gains[node] for node in senders}, 1.0, "sic")
            in_frame[list(decoded)] += 1 / len(frame)
    return rates


@pytest.mark.slow
def test_the_plan_for_a_lone_node_sends_whenever_it_clears_the_noise():
    summary = summarise_baseline(NOMA, "oracle-planned", range(64), num_nodes=1, snr_db=0, max_episode_steps=200)
    assert_mean_is(summary["score"], math.exp(-1))


def test_the_plan_for_two_nodes_is_as_good_as_the_best_pair_of_thresholds():
    network = Network(snr_db=[3, 8], receiver="sic")
    gains = np.random.default_rng(1).exponential(size=(20_000, 2))

    def packets(sending):
        weak, strong = np.sort(network.snr * gains * sending, axis=1).T
        return np.mean((strong >= 1 + weak) * (1.0 + (weak >= 1)))

    thresholds = np.linspace(0, 1.5, 11)
    best = max(packets(gains > [one, other]) for one in thresholds for other in thresholds)
    lowest, highest = plan_frame(network, 1.0, 1, 0.0)[0].T
    assert packets((lowest <= gains) & (gains < highest)) > best - 0.005


def test_the_oracle_plays_its_plan_which_is_fair():
    levels = np.linspace(5, 25, 10).tolist()
    network = Network(snr_db=levels, receiver="sic")
    rates = literal_rates(network, plan_frame(network, 1.0, 10, 0.8), 4000)
    summary = summarise_baseline(NOMA, "oracle-planned", range(32), snr_db=levels)
    assert_mean_is(rates.sum(axis=1), summary["score"].mean())
    assert summary["score"].mean() > 3.05  # A table of bins that another search planned for these SNRs has this.
    assert summary["metric_fairness"].mean() > 0.8
    assert not summary["metric_starved_share"].any()


def test_the_oracle_plans_anew_for_each_episode():
    envs = aloha_env.array_env(1, NOMA, num_nodes=2)
    oracle, state, bands = make_baseline("oracle-planned", envs), None, []
    for levels in ([-20, 20], [20, -20]):
        observations, _ = envs.reset(seed=0, options={"snr_db": levels, "num_nodes": 2})
        _, state = oracle.predict(observations[0], state)
        bands.append((np.exp(-state[0][..., 0]) - np.exp(-state[0][..., 1])).mean(axis=1))
    assert bands[0][1] > bands[0][0]
    assert bands[1][0] > bands[1][1]


def test_a_node_learns_how_strong_it_is():
    envs = aloha_env.array_env(32, NOMA)
    policy, (observations, info), state = make_baseline("layered-frame", envs), envs.reset(seed=0), None
    policy.set_random_seed(0)
    for _ in range(500):
        actions, state = policy.predict(observations.reshape(320, -1), state)
        observations = envs.step(actions.reshape(32, 10))[0]
    guesses = state[0] @ np.arange(state[0].shape[1])
    assert np.corrcoef(guesses, info["node_snr_db"].ravel())[0, 1] > 0.75


@pytest.mark.slow
def test_each_idea_pays_and_all_keep_the_limits():
    names = ("fixed", "layered-frame", "oracle-planned")
    summaries = [summarise_baseline(NOMA, name, seeds(24)) for name in names]
    for gains in np.diff([summary["score"] for summary in summaries], axis=0):
        assert gains.mean() > SIGMAS * standard_error(gains)
    for summary in summaries:
        assert summary["metric_fairness"].mean() > 0.8 - SIGMAS * standard_error(summary["metric_fairness"])
        assert summary["metric_starved_share"].mean() < 0.001


def test_only_the_baselines_that_can_play_are_offered():
    assert {"oracle-planned", "layered-frame"} < set(baseline_names(NOMA))
    for options in ({"see_fading": False}, {"num_channels": 2}):
        assert list(baselines(make_task(NOMA, options))) == ["aloha-q", "fixed"]
