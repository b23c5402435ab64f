"""A controller for real channels, with one rule for each of the paper's two regimes.

Theorem 3 has all nodes send at a low SNR, and about one at a high SNR. A real channel moves the best setting within
each regime, and the SNR at which they change places. So the controller goes through up to three modes:

1. PROBING. Idle slots count the senders whatever their powers are. That gives n, and with the total power the SNR.
2. CROWD, at a low SNR. All nodes send, and mu is steered until a tuned share of them is decoded. After a short trial
   the controller either stays, or finds that the channel favours lone senders.
3. LONE. mu follows the SNR, and q is steered until a tuned number of nodes sends in a slot.

No feedback shows the fairness. But the decoded powers show how unequal the nodes are, and so how much backoff the
fairness can bear. Each mode measures that by two traits of its own, which adjust its aims and its ladder of q.
A crowd's power also changes more from step to step if the fading is slow, and that calls for a higher mu.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aloha_baselines.families.receiver.controller import SettingController
from aloha_baselines.policy import State
from aloha_baselines.settings import probability, ratio_between_phases, tunable
from aloha_env.checks import InputError
from aloha_env.families.receiver.view import ReceiverView
from aloha_env.theory.fixed_point import mean_waits

PROBING, CROWD, LONE = range(3)
_TRIAL_STEPS = 3
# A probe is repeated if nearly all of its slots were idle, unless its q was this high already.
_LEAST_PROBE_LOAD, _HIGH_PROBE_PROB = 0.1, 0.3
# The weight of the newest step in an average, or in the steering, never falls under these.
_LEAST_WEIGHT, _LEAST_GAIN = 0.05, 0.1
# The typical change of a crowd's log power from one step to the next.
_USUAL_JITTER = 0.036


@dataclass(frozen=True)
class TwoRulesSettings:
    """The settings of `TwoRules`.

    Each tuple is a rule: a value for a typical network, and then the factor by which a unit of each trait multiplies
    it. `_crowd_traits` and `_lone_traits` list the traits in that order.

    Attributes:
        probe_threshold: mu in the probe.
        probe_prob: q in the probe.
        trial_snr: the linear SNR under which the crowd gets a trial.
        switch_snr: the linear SNR under which the crowd stays after its trial.
        crowd_start: the crowd's first mu, as a multiple of 1 / (n + 1 / SNR).
        crowd_successes: the share of the nodes to decode in a slot.
        crowd_first_ratio: the crowd's q_1/q_0.
        crowd_last_ratio: the crowd's q_3/q_2.
        lone_threshold: mu for lone senders.
        lone_load: the senders in a slot, as a multiple of Theorem 2's 1 + 1 / mu.
        lone_first_ratio: their q_1/q_0.
        lone_last_ratio: their q_3/q_2.
        least_ratio: the steepest backoff that any rule may ask for.
    """

    probe_threshold: float = 1.1
    probe_prob: float = probability(0.02)
    trial_snr: float = 6.0
    switch_snr: tuple[float, ...] = tunable((3.46, 1.33, 3.1, 0.96), spread=0.5)
    crowd_start: float = tunable(0.9, spread=0.5)
    crowd_successes: tuple[float, ...] = tunable((0.35, 0.9, 0.89, 0.97, 1.2, 0.9), spread=0.2)
    crowd_first_ratio: tuple[float, ...] = tunable((0.67, 1.4, 0.66, 0.9, 2.05, 1.0), spread=0.5)
    crowd_last_ratio: tuple[float, ...] = tunable((0.33, 1.36, 1.12, 1.23, 0.79, 1.0), spread=0.5)
    lone_threshold: tuple[float, ...] = tunable((9.3, 1.1, 0.8, 0.94, 5.35, 1.0, 1.0), spread=0.2)
    lone_load: tuple[float, ...] = tunable((0.95, 1.09, 1.06, 1.03, 1.04, 1.0, 1.0), spread=0.2)
    lone_first_ratio: tuple[float, ...] = tunable((0.61, 1.01, 1.92, 0.93, 0.67, 1.0, 1.0), spread=0.5)
    lone_last_ratio: tuple[float, ...] = tunable((0.53, 1.06, 0.97, 2.03, 0.85, 1.0, 1.0), spread=0.5)
    least_ratio: float = ratio_between_phases(0.5)


class _Step(NamedTuple):
    """What was set and measured in the last step. Each field has shape [row]."""

    threshold: np.ndarray
    first_prob: np.ndarray
    had_idle_slots: np.ndarray
    load: np.ndarray  # senders in a slot, as the idle slots imply
    decoded: np.ndarray  # packets in a slot
    power: np.ndarray
    decoded_power: np.ndarray


class _Memory(NamedTuple):
    """The controller's state. Each field has shape [row], unless it says otherwise."""

    mode: np.ndarray
    steps: np.ndarray  # measured in this mode
    nodes: np.ndarray
    snr: np.ndarray
    channel_traits: np.ndarray  # [row, 2], the mode's own two, averaged over its steps
    crowd_threshold: np.ndarray
    last_power: np.ndarray
    jitter: np.ndarray  # the mean change of the crowd's log power from one step to the next
    prob_correction: np.ndarray  # the factor by which a lone sender's q differs from what theory gives


class TwoRules(SettingController):
    """Probes once, and then lets either all nodes send or about one.

    It plays only where one probe can measure the network: with received powers, continuous actions, steps of at least
    100 slots, and a network that does not change.
    """

    def __init__(self, view: ReceiverView, settings: TwoRulesSettings) -> None:
        if view.observations.feedback == "counts":
            raise InputError("two-rules needs feedback='power' or 'full', got 'counts'")
        super().__init__(view)
        self._settings = settings

    def initial_state(self, rows: int) -> State:
        return _Memory(
            mode=np.full(rows, PROBING),
            steps=np.zeros(rows),
            nodes=np.ones(rows) / self._settings.probe_prob,  # A probe aims at one sender in a slot.
            snr=np.ones(rows),
            channel_traits=np.zeros((rows, 2)),
            crowd_threshold=np.ones(rows),
            last_power=np.ones(rows),
            jitter=np.full(rows, _USUAL_JITTER),
            prob_correction=np.ones(rows),
        )

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        step, before = self._read(observations), _Memory(*state)
        has_played = ~self.is_first(observations)
        memory = _replace_rows(before, has_played & (before.mode == PROBING), self._after_probe(before, step))
        memory = _replace_rows(memory, before.mode == CROWD, self._after_crowd_step(before, step))
        memory = _replace_rows(memory, before.mode == LONE, self._after_lone_step(before, step))
        by_mode = [self._probe_action(memory), self._crowd_action(memory), self._lone_action(memory)]
        return np.choose(memory.mode[:, None], by_mode), memory

    def _read(self, observations: np.ndarray) -> _Step:
        feedback, slots = self.view.observations.decode(observations), self.view.observations.slots_per_step
        assert feedback.power is not None and feedback.decoded_power is not None
        threshold, probs = self.view.actions.decode(feedback.action)
        # Half a slot and half a packet keep the logarithms finite.
        return _Step(
            threshold=threshold,
            first_prob=probs[:, 0],
            had_idle_slots=feedback.idle_slots > 0,
            load=-np.log((feedback.idle_slots + 0.5) / (slots + 1)),
            decoded=(feedback.decoded_packets + 0.5) / slots,
            power=feedback.power,
            decoded_power=feedback.decoded_power,
        )

    def _ladder(self, first_ratio: np.ndarray, last_ratio: np.ndarray) -> np.ndarray:
        """q_i / q_0, shape [row, K + 1]. The middle ratio lies between the other two, and q stays flat after q_3."""
        ratios = np.column_stack([first_ratio, np.sqrt(first_ratio * last_ratio), last_ratio])
        ratios = ratios.clip(max(self._settings.least_ratio, self.view.actions.min_backoff_ratio), 1)
        ladder = np.column_stack([np.ones(len(ratios)), ratios.cumprod(axis=1)])
        return ladder[:, np.minimum(np.arange(self.view.actions.cutoff_phase + 1), 3)]

    # PROBING

    def _probe_action(self, memory: _Memory) -> np.ndarray:
        threshold = np.full(len(memory.nodes), self._settings.probe_threshold)
        return self.geometric_action(threshold, np.minimum(1 / memory.nodes, 0.5))

    def _after_probe(self, memory: _Memory, step: _Step) -> _Memory:
        """Estimate n and the SNR and choose a mode, or probe again if the step was too busy or too quiet to tell."""
        nodes = np.maximum(step.load / -np.log1p(-np.minimum(step.first_prob, 0.99)), 1)
        snr = step.power / (nodes * step.first_prob)
        too_busy = ~step.had_idle_slots & (step.first_prob > 2 * self.view.actions.min_transmit_prob)
        too_quiet = (step.load < _LEAST_PROBE_LOAD) & (step.first_prob < _HIGH_PROBE_PROB)
        mode = np.select([too_busy | too_quiet, snr < self._settings.trial_snr], [PROBING, CROWD], LONE)
        crowd_threshold = self._settings.crowd_start / (nodes + 1 / snr)
        return memory._replace(mode=mode, nodes=nodes, snr=snr, crowd_threshold=crowd_threshold)

    # CROWD

    def _crowd_action(self, memory: _Memory) -> np.ndarray:
        settings, traits = self._settings, _crowd_traits(memory)
        ladder = self._ladder(_apply(settings.crowd_first_ratio, traits), _apply(settings.crowd_last_ratio, traits))
        return self.view.actions.nearest(memory.crowd_threshold, ladder)

    def _after_crowd_step(self, memory: _Memory, step: _Step) -> _Memory:
        """Raise mu if more nodes were decoded than the rule aims at. At the trial's end, choose the mode for good."""
        steps = memory.steps + 1
        gain = np.maximum(steps**-0.75, _LEAST_GAIN)
        channel_traits = memory.channel_traits + gain[:, None] * (_measure_crowd(step) - memory.channel_traits)
        # During the trial, the power still moves with the steering.
        jitter_weight = np.maximum(1 / steps, _LEAST_WEIGHT) * (steps > _TRIAL_STEPS)
        jitter = memory.jitter + jitter_weight * (np.abs(np.log(step.power / memory.last_power)) - memory.jitter)
        memory = memory._replace(steps=steps, channel_traits=channel_traits, last_power=step.power, jitter=jitter)

        traits = _crowd_traits(memory)
        surplus = np.log(step.decoded / memory.nodes / _apply(self._settings.crowd_successes, traits))
        memory = memory._replace(crowd_threshold=step.threshold * np.exp(gain / 2 * surplus.clip(-1, 1)))

        leaves = (steps == _TRIAL_STEPS) & (memory.snr > _apply(self._settings.switch_snr, traits[:, :3]))
        as_lone = memory._replace(
            mode=np.full_like(memory.mode, LONE),
            steps=np.zeros_like(steps),
            channel_traits=np.zeros_like(channel_traits),
        )
        return _replace_rows(memory, leaves, as_lone)

    # LONE

    def _lone_aims(self, traits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The threshold, and the senders in a slot."""
        threshold = _apply(self._settings.lone_threshold, traits).clip(*self.view.actions.threshold_range)
        return threshold, (1 + 1 / threshold) * _apply(self._settings.lone_load, traits).clip(1 / math.e, math.e)

    def _lone_action(self, memory: _Memory) -> np.ndarray:
        settings, traits = self._settings, _lone_traits(memory)
        threshold, load = self._lone_aims(traits)
        ladder = self._ladder(_apply(settings.lone_first_ratio, traits), _apply(settings.lone_last_ratio, traits))
        # As in Theorem 2, which has one transmission in e succeed.
        first_prob = memory.prob_correction * load / memory.nodes * mean_waits(1 - 1 / math.e, ladder)
        return self.view.actions.nearest(threshold, np.minimum(first_prob, 1)[:, None] * ladder)

    def _after_lone_step(self, memory: _Memory, step: _Step) -> _Memory:
        """Raise q if fewer nodes sent than the rule aimed at, and refine the SNR and the traits."""
        steps = memory.steps + 1
        _, aimed_load = self._lone_aims(_lone_traits(memory))
        gain = np.maximum(0.6 / steps, _LEAST_GAIN)
        correction = memory.prob_correction * np.exp(gain * np.log(aimed_load / step.load).clip(-1, 1))

        # The probe's estimate of the SNR counts as one step.
        snr = memory.snr + np.maximum(1 / (steps + 1), _LEAST_WEIGHT) * (step.power / step.load - memory.snr)
        weight = np.maximum(1 / steps, _LEAST_WEIGHT)
        channel_traits = memory.channel_traits + weight[:, None] * (_measure_lone(step, snr) - memory.channel_traits)
        return memory._replace(
            steps=steps, snr=snr, channel_traits=channel_traits, prob_correction=correction.clip(0.01, 100)
        )


# Every trait is shifted and scaled so that over the networks of Channel it is about 0, give or take 1.


def _measure_crowd(step: _Step) -> np.ndarray:
    """Two traits [row, 2] of the powers' spread, from how they compare with the bar that a packet must clear.

    The excess is how far the decoded packets were over the bar. The yield is their number, as a share of those that
    the total power could have lifted over it.
    """
    bar = step.threshold / (1 + step.threshold) * (1 + step.power)
    excess = np.log(np.maximum(step.decoded_power / bar, 1))
    power_yield = np.log(step.decoded * bar / step.power)
    return np.column_stack([(excess - 0.7) / 0.25, (power_yield + 0.9) / 0.3]).clip(-4, 4)


def _measure_lone(step: _Step, snr: np.ndarray) -> np.ndarray:
    """Two traits [row, 2] that compare a step with the paper's channel: the share that passed, and its mean power."""
    mu = step.threshold
    papers_log_success = -step.load * mu / (1 + mu) - mu / snr
    papers_decoded_power = snr + mu + step.power * mu / (1 + mu) ** 2
    passes = np.log(step.decoded / step.load) - papers_log_success
    tail = np.log(np.maximum(step.decoded_power, mu) / papers_decoded_power)
    return np.column_stack([passes, tail]).clip(-1, 1) / 0.15


def _size(memory: _Memory) -> np.ndarray:
    """The trait of n. It is limited, so that no rule is stretched far beyond the networks that it was tuned on."""
    return (np.log(memory.nodes / 63) / 0.66).clip(-2.2, 2.2)


def _crowd_traits(memory: _Memory) -> np.ndarray:
    """Shape [row, 5]: the excess, the yield, the size, the noise's share of all power, and the jitter."""
    noise_share = 1 / (1 + memory.nodes * memory.snr)
    jitter = (np.log(memory.jitter / _USUAL_JITTER) / 0.77).clip(-2.2, 2.2)
    return np.column_stack([memory.channel_traits, _size(memory), np.minimum(5 * noise_share, 2), jitter])


def _lone_traits(memory: _Memory) -> np.ndarray:
    """Shape [row, 6]: the passes, the tail, the size, the SNR, its square, and its product with the tail."""
    level = np.log(memory.snr / 40) / 1.8
    limited, tail = level.clip(-2.2, 2.2), memory.channel_traits[:, 1]
    return np.column_stack([memory.channel_traits, _size(memory), level, limited**2, limited * tail])


def _apply(rule: tuple[float, ...], traits: np.ndarray) -> np.ndarray:
    """The rule's value for each row of traits."""
    logs = np.log(rule)
    return np.exp(logs[..., 0] + (logs[..., 1:] * traits).sum(axis=1))


def _replace_rows(memory: _Memory, rows: np.ndarray, other: _Memory) -> _Memory:
    """A copy of `memory` that has the values of `other` where `rows` is true."""
    fields = [field.copy() for field in memory]
    for field, replacement in zip(fields, other, strict=True):
        field[rows] = replacement[rows]
    return _Memory(*fields)
