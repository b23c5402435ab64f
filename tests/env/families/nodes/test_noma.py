"""Noma: its hidden SNRs, its receiver, and the scheduler that bounds it."""

import itertools
import math
import random
import warnings

import numpy as np
import pytest
from helpers import assert_mean_is, assert_same_mean, mean_info, play_at_random
from literal import decoded_packets
from pettingzoo.test import parallel_api_test
from scipy import stats

import aloha_env
from aloha_env.families.nodes.noma import most_decodable
from aloha_env.tasks import make_task

NOMA = "SlottedAlohaNoma-v0"
GAIN = 4  # its column in an observation


def packets_above_a_gain(envs, least_gain, slots):
    """Each network's packets a slot, if a node sends whenever its gain exceeds `least_gain`."""
    observations, packets = envs.reset(seed=0)[0], 0
    for _ in range(slots):
        observations, _, _, _, info = envs.step(observations[..., GAIN] > least_gain)
        packets = packets + info["throughput"]
    return packets / slots


def literal_packets_above_a_gain(least_gain, slots, seed):
    rng, packets = random.Random(seed), 0
    snrs = [10 ** (rng.uniform(5, 25) / 10) for _ in range(10)]
    for _ in range(slots):
        gains = [rng.expovariate(1) for _ in snrs]
        powers = {node: snrs[node] * gain for node, gain in enumerate(gains) if gain > least_gain}
        packets += len(decoded_packets(powers, 1.0, "sic"))
    return packets / slots


def test_it_keeps_pettingzoos_contract():
    with warnings.catch_warnings(action="error"):
        parallel_api_test(aloha_env.parallel_env(NOMA, max_episode_steps=20), num_cycles=50)


def test_each_episode_draws_independent_snrs_that_no_node_sees():
    envs = aloha_env.array_env(400, NOMA)
    observations, info = envs.reset(seed=0)
    levels = info["node_snr_db"]
    assert stats.kstest(levels.ravel(), stats.uniform(5, 20).cdf).pvalue > 1e-4
    assert_mean_is((levels[:, :-1] - 15) * (levels[:, 1:] - 15), 0)
    assert stats.kstest(observations[..., GAIN].ravel(), "expon").pvalue > 1e-4
    assert envs.state().reshape(400, 10, 7)[..., 5] == pytest.approx(levels / 10)
    assert (envs.reset(seed=0, options={"snr_db": 0})[0] == observations).all()
    assert not np.isin(envs.reset(options={"snr_db_range": (5, 25)})[1]["node_snr_db"], levels).any()


@pytest.mark.parametrize("threshold", [1.0, 0.4])
def test_each_slot_decodes_the_gains_that_the_nodes_saw(threshold):
    envs, rng = aloha_env.array_env(3, NOMA, threshold=threshold), np.random.default_rng(0)
    (observations, info), sizes = envs.reset(seed=1), set()
    for _ in range(200):
        powers, sending = 10 ** (info["node_snr_db"] / 10) * observations[..., GAIN], rng.random((3, 10)) < 0.4
        observations, rewards, _, _, info = envs.step(sending)
        for env in range(3):
            senders = {node: powers[env, node] for node in np.flatnonzero(sending[env])}
            decoded = decoded_packets(senders, threshold, "sic")
            assert set(np.flatnonzero(observations[env, :, 1])) == set(np.flatnonzero(rewards[env])) == decoded
            assert info["sum_rate"][env] / info["optimal_sum_rate"][env] == pytest.approx(len(decoded))
            sizes.add(len(decoded))
    assert sizes >= {0, 1, 2, 3, 4}


def test_whole_episodes_match_the_literal_simulator():
    ours = packets_above_a_gain(aloha_env.array_env(3000, NOMA), 1.0, 20)
    assert_same_mean(ours, [literal_packets_above_a_gain(1.0, 20, seed) for seed in range(1500)])


def test_two_nodes_that_always_send_have_their_closed_form():
    def first_and_then_second(one, other):
        """The chances that `one` is decoded over the other, and that the other is decoded after it."""
        first = math.exp(-1 / one) * one / (one + other)
        return first, first * math.exp(-1 / one - 1 / other)

    strong_first, weak_second = first_and_then_second(10, 10**0.3)
    weak_first, strong_second = first_and_then_second(10**0.3, 10)
    steps = play_at_random(aloha_env.array_env(200, NOMA, num_nodes=2, snr_db=[10, 3]), 1, 300)
    successes = np.mean([rewards for _, rewards, *_ in steps], axis=0)
    assert_mean_is(successes, [strong_first + strong_second, weak_first + weak_second])


def test_a_lone_node_that_knows_its_snr_never_fails():
    envs = aloha_env.array_env(200, NOMA, num_nodes=1, snr_db=0)
    assert_mean_is(packets_above_a_gain(envs, 1.0, 100), math.exp(-1))


def test_a_legacy_node_counts_in_the_score():
    envs = aloha_env.array_env(200, NOMA, num_nodes=3, snr_db=10, legacy=["tdma:10"])
    assert_mean_is(mean_info(play_at_random(envs, 0, 100))["sum_rate"], math.exp(-0.1) / 2)


@pytest.mark.parametrize("threshold", [0.3, 1.0, 3.0])
def test_the_scheduler_decodes_as_many_as_the_best_of_all_sets_of_senders(threshold):
    powers = 10 ** np.random.default_rng(0).uniform(-1, 2, (60, 6))
    sets = [senders for size in range(7) for senders in itertools.combinations(range(6), size)]
    best = [
        max(len(decoded_packets({node: slot[node] for node in senders}, threshold, "sic")) for senders in sets)
        for slot in powers
    ]
    assert most_decodable(powers, threshold).tolist() == best


def test_the_strict_bound_is_that_of_each_episodes_own_network():
    levels = aloha_env.array_env(100, NOMA, num_nodes=1, threshold=3).reset(seed=7)[1]["node_snr_db"][:, 0]
    bound = make_task(NOMA, {"num_nodes": 1, "threshold": 3}).strict_bound({}, range(7, 107))
    chances = np.exp(-3 / 10 ** (levels / 10))
    errors = (bound.sum_rates / 2 - chances) / np.sqrt(chances * (1 - chances) / 2000)
    assert np.abs(errors).max() < 4.5


def test_a_reset_may_fix_the_snrs_of_fewer_nodes():
    env = aloha_env.parallel_env(NOMA)
    env.reset(seed=0, options={"snr_db": [3, 6, 9]})
    assert env.agents == ["node_0", "node_1", "node_2"]
    assert env.state().reshape(10, 7)[:, 5] == pytest.approx([0.3, 0.6, 0.9] + [0] * 7)
    _, info = aloha_env.array_env(1, NOMA).reset(seed=0, options={"snr_db": [3, 6, 9]})
    assert info["node_snr_db"][0] == pytest.approx([3, 6, 9] + [0] * 7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"snr_db": 10, "snr_db_range": (0, 5)}, "give snr_db or snr_db_range, got both"),
        ({"snr_db_range": (25, 5)}, "snr_db_range"),
        ({"snr_db": [1, 2, 3], "num_nodes": 4}, "snr_db"),
        ({"threshold": 0}, "threshold must be"),
        ({"receiver": "capture"}, "receiver"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        aloha_env.parallel_env(NOMA, **options)


def test_a_pair_of_snrs_must_be_confirmed():
    with pytest.raises(ValueError, match="would make a network of 2 nodes"):
        aloha_env.parallel_env(NOMA, snr_db=(5, 25))
