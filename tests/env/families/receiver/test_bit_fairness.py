"""Jain's index over bits, against a count of the marks that the simulator leaves for each slot and node."""

import math

import gymnasium
import numpy as np
import pytest
from helpers import FAIR, MAIN, TRAFFIC

from aloha_env import Burst, Network, Timeline
from aloha_env.families.receiver.rewards import FairSumRate
from aloha_env.kernel.state import DECODED
from aloha_env.tasks import make_task

MOST_NODES = 40
# The marks do not tell a repeated packet from a new one, so these lose no acknowledgements.
NETWORKS = {
    "the paper's channel": lambda rng: Network(snr_db=rng.uniform(0, 20, rng.integers(3, MOST_NODES))),
    "slow fading": lambda rng: Network(rng.integers(3, MOST_NODES), 10, rician_k=2, fading_correlation=0.95),
    "three channels": lambda rng: Network(rng.integers(3, MOST_NODES), 10, num_channels=3),
    "SIC": lambda rng: Network(rng.integers(3, MOST_NODES), 10, receiver="sic"),
    "drift": lambda rng: Timeline(rng.integers(2, MOST_NODES, 9), rng.uniform(0, 20, 9)),
}


def jain(shares, num_nodes):
    return shares.sum() ** 2 / (num_nodes * (shares**2).sum()) if shares.any() else 0.0


class Ledger:
    """The bits of each node in each slot of one episode, and what follows from them by the definitions."""

    def __init__(self, window):
        self.window = window
        self.bits, self.num_nodes = [], []

    def add_step(self, marks, info):
        for slot in marks:
            self.bits.append((slot == DECODED) * math.log2(1 + info["threshold"]))
            self.num_nodes.append(info["num_nodes"])

    def index_from(self, first_slot):
        slots = slice(first_slot, first_slot + self.window)
        return jain(np.sum(self.bits[slots], axis=0), max(self.num_nodes[slots], default=1))

    def fairness(self, step_slots):
        complete = len(self.bits) // self.window
        in_last_step = range((len(self.bits) - step_slots) // self.window, complete)
        windows = in_last_step or [max(complete - 1, 0)]
        return np.mean([self.index_from(number * self.window) for number in windows])

    def open_fairness(self):
        return self.index_from(len(self.bits) // self.window * self.window)

    def earnings(self, floor):
        starts = range(0, len(self.bits), self.window)
        return sum(
            np.sum(self.bits[at : at + self.window]) * min(1, self.index_from(at) / floor) ** 1.5 for at in starts
        )


@pytest.mark.parametrize("networks", NETWORKS)
@pytest.mark.parametrize(("step_slots", "window"), [(4, 20), (7, 20), (19, 20), (1, 3), (20, 20), (12, 4), (11, 4)])
def test_the_info_and_the_reward_follow_a_count_of_each_nodes_bits(networks, step_slots, window):
    options = {"slots_per_step": step_slots, "fairness_window": window, "reward": FairSumRate(0.9)}
    task = make_task(MAIN, options | {"scenario": NETWORKS[networks]})
    engine, rng, count = task.engine(3), np.random.default_rng(0), 3
    engine.batch.trace_slots(step_slots, MOST_NODES)
    ledgers, earned = [None] * count, np.zeros(count)
    for step in range(40):
        # Episodes restart at different times and in mid-window, and now and then an environment rests.
        restarting = [index for index in range(count) if step % (11 + index) == 0]
        engine.reset(restarting, [rng] * count)
        for index in restarting:
            ledgers[index], earned[index] = Ledger(window), 0
            assert engine.report().info_of(index)["fairness"] == 0
        playing = rng.random(count) < 0.8
        before = engine.report().info()["fairness"]
        report = engine.step(rng.uniform([-0.6, 0.2, -1, -1, -1], [0.3, 1, 1, 1, 1], (count, 5)), playing)
        earned += engine.rewards(report, playing) * step_slots
        assert report.info()["fairness"][~playing].tolist() == before[~playing].tolist()
        for index in np.flatnonzero(playing):
            info, ledger = report.info_of(index), ledgers[index]
            ledger.add_step(engine.marks(index), info)
            assert info["fairness"] == pytest.approx(ledger.fairness(step_slots))
            if step_slots < window:
                assert info["open_window"][1, 1] == pytest.approx(ledger.open_fairness())
            if step_slots <= window:  # A longer step is paid on the mean index of its windows.
                assert earned[index] * info.get("num_channels", 1) == pytest.approx(ledger.earnings(0.9))


def test_with_queues_a_node_is_credited_with_what_it_delivered():
    """Each node has one packet of a bit. A threshold with room for more must not count as more."""
    burst = Network(4, 60, arrival_rate=0, packet_bits=1, bursts=[Burst(0, 1)])
    env = gymnasium.make(TRAFFIC, scenario=lambda rng: burst, slots_per_step=3)
    env.reset(seed=0)
    delivered = 0
    for threshold in [1.01, 100] * 40:
        info = env.step(env.unwrapped.encode_action(threshold, 0.2))[4]
        delivered += round(3 * info["deliveries"])
        assert info["fairness"] == pytest.approx(delivered / 4)
    assert delivered == 4


def test_padding_a_window_with_tiny_packets_does_not_pay():
    def mean_reward(settings):
        env = gymnasium.make(FAIR, slots_per_step=200)
        env.reset(seed=0)
        return np.mean([env.step(env.unwrapped.encode_action(*one))[1] for one in settings * 20])

    few_hold_the_channel, all_send_next_to_nothing = (20, [1, 1, 1, 1, 0.0002]), (0.012, 1.0)
    assert mean_reward([few_hold_the_channel] * 4 + [all_send_next_to_nothing]) < 0.1 * mean_reward([(25, 0.02)] * 5)
