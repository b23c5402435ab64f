"""Control for queues: the threshold that wastes no bits, and q from the number of nodes that will contend."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from aloha_baselines.families.receiver.controller import SettingController
from aloha_baselines.policy import State, truths_for
from aloha_baselines.settings import from_task, ratio_between_phases, tunable
from aloha_env.adapter import TaskAccess
from aloha_env.families.receiver.observations import Feedback
from aloha_env.families.receiver.task import ReceiverTask
from aloha_env.families.receiver.view import ReceiverView
from aloha_env.theory.fixed_point import mean_waits
from aloha_env.units import from_db, threshold_carrying

_FRAGMENTS = np.arange(1, 33)  # the numbers of pieces into which a packet may be split
# With a smaller share of idle slots, they say little about the number of senders.
_LEAST_IDLE = 0.1


@dataclass(frozen=True)
class BacklogSettings:
    """The settings of `Backlog`.

    It sets q_K to `load` (1 + 1/mu) / 2 over the sum of the expected contenders and `reserve` sqrt(q_0 / q_K).

    Attributes:
        load: the senders a slot to aim at, where mu is 1.
        reserve: contenders that are added as room for a burst.
        rise: a step's rise in the contenders is expected to come again this many times.
        most_rise: the most contenders that are expected to come so.
        fall: a step's fall is expected to come again this many times.
        backoff_ratio: q_(i+1)/q_i.
        fragment_cost: a packet is split where that gains more than this factor for each piece.
        packet_bits: the size of a packet, in bit/Hz.
    """

    load: float = tunable(1.45, spread=0.5)
    reserve: float = 13.0
    rise: float = 5.5
    most_rise: float = 340.0
    fall: float = 0.05
    backoff_ratio: float = ratio_between_phases(0.5)
    fragment_cost: float = tunable(1.1, spread=0.3)
    packet_bits: float = from_task(1.0)

    def for_task(self, task: ReceiverTask) -> Self:
        return replace(self, packet_bits=task.sample_network().packet_bits or 1.0)


class Backlog(SettingController):
    """Sets q for the contenders that it expects in the next step, and a threshold that carries whole packets.

    It counts senders from idle slots and from the power, and turns them into contenders by their mean wait.
    """

    def __init__(self, view: ReceiverView, settings: BacklogSettings) -> None:
        super().__init__(view)
        self._settings = settings
        self._thresholds = threshold_carrying(np.minimum(settings.packet_bits / _FRAGMENTS, 50))

    def initial_state(self, rows: int) -> State:
        """The contenders in the last step, and running sums of the power and of the senders."""
        return np.zeros(rows), np.full(rows, 1e-8), np.full(rows, 1e-9)

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        settings, actions = self._settings, self.view.actions
        last_contenders = state[0]
        contenders, snr, sums = self.measure(self.view.observations.decode(observations), state[1:])
        # Theorem 2's throughput, in whole packets.
        gains = np.log((1 + 1 / self._thresholds) / _FRAGMENTS) - self._thresholds / snr[:, None]
        threshold = self._thresholds[(gains - np.log(settings.fragment_cost) * _FRAGMENTS).argmax(axis=1)]
        # The settings are for mu = 1. A channel that carries more works off a rise sooner.
        capacity = (1 + 1 / threshold) / 2
        change = contenders - last_contenders
        rise = np.minimum(settings.rise * change, settings.most_rise) / np.maximum(capacity, 1) ** 2
        ahead = contenders + np.where(change > 0, rise, settings.fall * change)
        ratio = np.clip(settings.backoff_ratio, max(actions.min_backoff_ratio, 1e-6 ** (1 / actions.size)), 1)
        depth = ratio**actions.cutoff_phase
        last_prob = settings.load * capacity / (np.maximum(ahead, 0) + settings.reserve / depth**0.5)
        first_prob = np.minimum(last_prob / depth, 1)
        return self.geometric_action(threshold, first_prob, ratio), (contenders, *sums)

    def measure(self, feedback: Feedback, sums: State) -> tuple[np.ndarray, np.ndarray, State]:
        """The contenders, the mean SNR, and the running sums after this step."""
        power, senders = sums
        slots = self.view.observations.slots_per_step
        load = -np.log((feedback.idle_slots + 0.5) / (slots + 0.5))
        if feedback.power is not None:
            usable = feedback.started & (feedback.idle_slots >= _LEAST_IDLE * slots)
            power, senders = power + usable * feedback.power, senders + usable * load
            by_power = np.where(senders > 1e-3, feedback.power * senders / power, load)
            load = np.where(usable, (by_power + load) / 2, by_power)
        failure = 1 - np.clip(feedback.decoded_packets / slots / np.maximum(load, 1e-3), 0, 1)
        wait = mean_waits(failure, np.maximum(self.view.actions.decode(feedback.action)[1], 1e-15))
        return np.where(feedback.started, load * wait, 0), power / senders, (power, senders)


class BacklogOracle(Backlog):
    """An oracle with the same rule. It reads the true number of nodes with a packet on a channel, and their SNR."""

    def __init__(self, env: TaskAccess, settings: BacklogSettings) -> None:
        super().__init__(env.task.view, settings)
        self._env = env
        self._snrs = self._channels = np.zeros(0)  # of each network, as read when an episode began

    def measure(self, feedback: Feedback, sums: State) -> tuple[np.ndarray, np.ndarray, State]:
        if not feedback.started.all() or len(self._snrs) != len(feedback.started):
            networks = self._env.networks
            self._snrs = from_db(np.array([network.mean_snr_db for network in networks]))
            self._channels = np.array([network.num_channels for network in networks])
        return truths_for(feedback.started, self._env.contenders) / self._channels, self._snrs, sums
