"""Controllers that count the contenders from the outcomes of slots, after Rivest.

The source is his "Network control by Bayesian broadcast".
"""

import math
from dataclasses import dataclass

import numpy as np

from aloha_baselines.families.receiver.controller import SettingController
from aloha_baselines.policy import State
from aloha_env import checks
from aloha_env.families.receiver.view import ReceiverView

_ROUNDS = 10


@dataclass(frozen=True)
class PseudoBayesianSettings:
    """The settings of `PseudoBayesian`.

    Attributes:
        first_nodes, least_nodes: the estimate of the contenders at first, and its floor.
        gain: scales how far a slot moves the estimate.
        load: it aims at this times 1 + 1/mu senders a slot.
        max_load: the most senders a slot that it aims at, so that some slots stay idle.
        threshold: mu at an SNR of 10 dB.
        snr_exponent: mu goes as this power of the estimated SNR.
        snr_memory: about how many past steps the estimate of the SNR remembers.
        anticipation: the share of a step's rise in the contenders that is expected to come again.
    """

    first_nodes: float = 60.0
    least_nodes: float = 2.0
    gain: float = 1.0
    load: float = 1.0
    max_load: float = 4.0
    threshold: float = 2.9
    snr_exponent: float = 0.9
    snr_memory: float = 2.0
    anticipation: float = 0.05


class PseudoBayesian(SettingController):
    """Control in Rivest's manner: a Poisson belief about the contenders, whose mean sets q.

    After a slot, the belief's mean moves by the expected number of senders given the outcome, less the
    number expected beforehand. Outcomes are idle or busy, because under fading a failed slot need not be
    a collision. Rivest's protocol has no rate to choose, so the threshold is a tuned power law of the
    received power for each sender.
    """

    def __init__(self, view: ReceiverView, settings: PseudoBayesianSettings) -> None:
        super().__init__(view)
        self._settings = settings

    def initial_state(self, rows: int) -> State:
        """The mean number of contenders, and running sums of the power and of the senders."""
        return np.full(rows, self._settings.first_nodes), np.full(rows, 1e-8), np.full(rows, 1e-9)

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        settings, slots = self._settings, self.view.observations.slots_per_step
        feedback = self.view.observations.decode(observations)
        prob = self.view.actions.decode(feedback.action)[1][:, 0]
        last_count, power, senders = state
        busy = 1 - feedback.idle_slots / slots
        # The step's slots are replayed in rounds, since their order is not fed back.
        pace = np.minimum(settings.gain * prob * slots / _ROUNDS, 1) * feedback.started
        count = last_count
        for _ in range(_ROUNDS):
            count = count * (1 + pace * (busy / -np.expm1(-count * prob) - 1))
            count = np.clip(count, 1e-3, checks.MAX_NODES)
        # Where every slot was busy, the belief above barely moves.
        count = np.where(feedback.started & (busy == 1), np.maximum(count, 2 * last_count), count)
        # A rising count stands in for Rivest's estimate of the arrival rate.
        expected = count + settings.anticipation * np.maximum(count - last_count, 0)
        if feedback.power is not None:
            keep = settings.snr_memory / (1 + settings.snr_memory)
            power = keep * power + feedback.power * feedback.started
            senders = keep * senders + count * prob * feedback.started
        threshold = settings.threshold * np.clip(power / senders / 10, 1e-9, 1e9) ** min(settings.snr_exponent, 2)
        load = np.minimum(settings.load * (1 + 1 / threshold), settings.max_load)
        count = np.clip(count, settings.least_nodes, checks.MAX_NODES)
        return self.geometric_action(threshold, load / np.maximum(expected, count)), (count, power, senders)


@dataclass(frozen=True)
class RivestSettings:
    """`threshold` is mu. Rivest's rule is for a collision channel and has none, so one is tuned."""

    threshold: float = 2.9


class Rivest(SettingController):
    """Rivest's rule with its own constants: q is 1 over the estimate of the contenders, which is at least 1.

    Each idle slot or success lowers the estimate by 1, each failed slot raises it by 1 / (e - 2), and arrivals are
    taken to equal the successes. The rule moves after every slot. Here a step's moves come at once, so it overshoots
    unless `slots_per_step` is small.
    """

    def __init__(self, view: ReceiverView, settings: RivestSettings) -> None:
        super().__init__(view)
        self._threshold = settings.threshold

    def initial_state(self, rows: int) -> State:
        """The estimate of the contenders."""
        return (np.ones(rows),)

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        feedback = self.view.observations.decode(observations)
        (count,) = state
        count = np.maximum(count - feedback.idle_slots + feedback.failed_slots / (math.e - 2), 1)
        return self.geometric_action(np.full(len(count), self._threshold), 1 / count), (count,)
