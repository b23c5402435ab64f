"""The options that all per-node tasks share: legacy nodes, deadlines and the cost of energy."""

import math

import literal_nodes
import numpy as np
import pytest
from helpers import assert_mean_is, assert_same_mean, mean_info, play_at_random

import aloha_env

EVERY_PROTOCOL = ["tdma:0100000", "aloha:0.1@5", "window:9", "backoff:2,3@25"]


def persistent(agents, prob, slots, **options):
    """For each network, the mean of each info key and of the first agent's reward."""
    steps = play_at_random(aloha_env.array_env(200, num_nodes=agents, **options), prob, slots)
    return mean_info(steps) | {"reward": np.mean([rewards[:, 0] for _, rewards, *_ in steps], axis=0)}


@pytest.mark.slow
@pytest.mark.parametrize(("receiver", "threshold"), [("collision", 1), ("capture", 2), ("sic", 0.7)])
@pytest.mark.parametrize("queues", [{}, {"arrival_rate": 0.2, "buffer_size": 2, "deadline": 6}])
def test_legacy_nodes_and_deadlines_match_the_literal_simulator(receiver, threshold, queues):
    channel = {"receiver": receiver, "threshold": threshold, **queues}
    level = {} if receiver == "collision" else {"snr_db": 10.0}
    legacy = [one.partition("@")[0] for one in EVERY_PROTOCOL] if receiver == "collision" else EVERY_PROTOCOL
    ours = persistent(3, 0.2, 600, legacy=legacy, energy_cost=0.1, **channel, **level)
    theirs = [literal_nodes.run(3, 0.2, legacy, 600, seed, snr_db=10.0, **channel) for seed in range(40)]
    assert len(theirs[0]) == 3 + bool(queues)
    for name in theirs[0]:
        assert_same_mean(ours[name], [run[name] for run in theirs], name)


def test_a_deadline_of_one_slot_gives_each_packet_one_chance():
    ours = persistent(4, 0.5, 500, receiver="collision", arrival_rate=0.4, deadline=1, energy_cost=0.3)
    assert_mean_is(ours["throughput"], 4 * 0.2 * 0.8**3)
    assert_mean_is(ours["expired"], 4 * (0.4 - 0.2 * 0.8**3))
    assert_mean_is(ours["reward"], 0.2 * 0.8**3 - 0.3 * 0.2)


def test_a_node_sees_the_slots_left_and_an_expired_packet_takes_its_bits_along():
    env = aloha_env.parallel_env(
        num_nodes=1, receiver="collision", arrival_rate=1, buffer_size=1, packet_bits=2, deadline=3
    )
    seen, record = env.reset(seed=0)[0], []
    for action in (0, 0, 1, 1, 1, 0):
        left = round(10 ** seen["node_0"][-1] - 1)
        seen, rewards, _, _, infos = env.step({"node_0": action})
        record.append((left, rewards["node_0"], infos["node_0"]["expired"]))
    assert record == [(3, 0, 0), (2, 0, 0), (1, 0, 1), (3, 0, 0), (2, 2, 0), (3, 0, 0)]


def test_legacy_nodes_count_in_the_reference_and_the_fairness():
    ours = persistent(1, 0, 1000, receiver="collision", legacy=["tdma:10", "tdma:01"])
    assert ours["optimal_sum_rate"] == pytest.approx((2 / 3) ** 2)
    assert ours["sum_rate"] == pytest.approx(1)
    assert ours["fairness"] == pytest.approx(2 / 3, abs=0.002)
    env = aloha_env.parallel_env(num_nodes=4, snr_db=10, legacy=["aloha:1@-20"])
    env.reset(options={"num_nodes": 2})
    assert env.state().reshape(5, 7)[:, 5:].tolist() == [[1, 1], [1, 1], [0, 0], [0, 0], [-2, 1]]
    assert env.step({"node_0": 0, "node_1": 0})[0]["node_1"].tolist() == pytest.approx(
        [0, 0, math.log10(2), math.log10(2)]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"legacy": ["tdm:10"]}, "bad legacy node 'tdm:10': .* did you mean 'tdma'"),
        ({"legacy": ["tdma:102"]}, "a frame is up to 63 digits 0"),
        ({"legacy": ["tdma:00"]}, "at least one 1"),
        ({"legacy": ["tdma:" + "1" * 64]}, "up to 63 digits"),
        ({"legacy": ["aloha:1.5"]}, "q must be a number from 1e-15 to 1, got 1.5"),
        ({"legacy": ["aloha"]}, "q must be .* got ''"),
        ({"legacy": ["aloha:nan"]}, "got nan"),
        ({"legacy": ["window:2.5"]}, "the window must be a whole number from 1 to 4,096, got 2.5"),
        ({"legacy": ["window:4,2"]}, "got '4,2'"),
        ({"legacy": ["backoff:4"]}, "the number of doublings must be .* got ''"),
        ({"legacy": ["aloha:0.1@loud"]}, "the SNR after @ must be .* got 'loud'"),
        ({"legacy": [0.2]}, r"legacy must be a list of texts .* got \[0.2\]"),
        ({"legacy": {"aloha": 0.2}}, "legacy must be a list of texts"),
        ({"deadline": 5}, "deadline=5 needs packets that arrive"),
        ({"deadline": 0, "arrival_rate": 0.1}, "deadline must be a whole number from 1"),
        ({"energy_cost": -1}, "energy_cost must be a number from 0"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        aloha_env.parallel_env(**options)
