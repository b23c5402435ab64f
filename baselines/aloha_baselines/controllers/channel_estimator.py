"""The estimator, for channels on which Theorems 2-3 are only a starting point."""

import math
from dataclasses import dataclass

import numpy as np

from aloha_baselines.controller import PublicView, State
from aloha_baselines.controllers.estimator import Estimator, EstimatorSettings
from aloha_baselines.controllers.inference import decoded_power_excess, make_step
from aloha_baselines.settings import from_task, tunable
from aloha_env.tasks.observations import Feedback
from aloha_env.theory.theorems import theorem_3

_TYPICAL_NODES, _TYPICAL_SNR = 60, 30


@dataclass(frozen=True)
class ChannelEstimatorSettings(EstimatorSettings):
    """A rule is a value, and then its factors for a unit of each trait: ln(n / 60), the excess and ln(SNR / 30) / 3.

    Attributes:
        switch_snr: under it all nodes send, and above it about one.
        crowd_threshold, crowd_ratio: where all send, mu over Theorem 3's 1 / (n + 1 / SNR), and q_(i+1)/q_i.
        lone_threshold, lone_load, lone_ratio: else mu over Theorem 3's, the load, and q_(i+1)/q_i.
    """

    nodes_drift: float = 0.01
    snr_drift: float = 0.02
    nodes_jump: float = from_task(0.7)
    snr_jump: float = from_task(1.3)
    jump_prob: float = from_task(0.002)
    first_ratios: tuple[float, ...] = from_task((0.7,))
    backoff_ratio: float = from_task(0.5)
    load_scale: float = from_task(1.0)
    threshold_scale: float = from_task(1.0)
    max_threshold: float = from_task(1e4)
    least_nodes: float = from_task(2.0)
    switch_snr: tuple[float, ...] = (2.0, 1.0, 1.0)
    crowd_threshold: tuple[float, ...] = tunable((1.3, 1.0, 1.0), spread=0.4)
    crowd_ratio: tuple[float, ...] = tunable((0.65, 1.3, 1.2), spread=0.5)
    lone_threshold: tuple[float, ...] = tunable((1.0, 1.0, 1.0, 1.0), spread=0.7)
    lone_load: tuple[float, ...] = tunable((1.0, 1.0, 1.0), spread=0.3)
    lone_ratio: tuple[float, ...] = tunable((0.55, 1.4, 1.2), spread=0.5)


class ChannelEstimator(Estimator):
    """Tracks n and the SNR as if the channel were the paper's, and how far the decoded power exceeds that model's.

    The excess is negative with a line of sight, and positive where SNRs spread. No feedback shows the fairness, so it
    backs off less where a crowd or a spread would starve nodes.
    """

    def __init__(self, view: PublicView, settings: ChannelEstimatorSettings) -> None:
        if view.observations.feedback == "counts":
            raise ValueError("the channel estimator needs feedback='power' or 'full', got 'counts'")
        super().__init__(view, settings)
        self._rules = settings

    def initial_state(self, rows: int) -> State:
        """The estimator's, and the mean excess."""
        return *super().initial_state(rows), np.zeros(rows)

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        feedback, excess = self.view.observations.decode(observations), state[4]
        opening, state = super().act(observations, state[:4], deterministic)
        # The blind first step says little, so the mean starts again with the second.
        excess = excess + (self._excess(feedback, state) - excess) / np.maximum(state[3] - 1, 1)
        count, snr = np.exp(state[0]).T
        actions = self._ruled_action(np.maximum(count, self._rules.least_nodes), snr, excess)
        return np.where(feedback.started[:, None], actions, opening), (*state, excess)

    def _excess(self, feedback: Feedback, state: State) -> np.ndarray:
        """In tenths of a natural-log unit."""
        threshold, probs = self.view.actions.decode(feedback.action)
        step = make_step(feedback, self.view.observations.slots_per_step, threshold, (state[2] * probs).sum(axis=1))
        return np.clip(10 * decoded_power_excess(step, state[0]), -3, 3) * (feedback.decoded_packets > 0)

    def _ruled_action(self, count: np.ndarray, snr: np.ndarray, excess: np.ndarray) -> np.ndarray:
        rules, actions = self._rules, self.view.actions
        traits = np.column_stack(
            [np.ones(len(count)), np.log(count / _TYPICAL_NODES), excess, np.log(snr / _TYPICAL_SNR) / 3]
        )

        def value(rule: tuple[float, ...]) -> np.ndarray:
            return np.exp(traits[:, : len(rule)] @ np.log(rule))

        crowded = snr < value(rules.switch_snr)
        # Under rho_0, Theorem 3's threshold is the crowd's.
        lone = theorem_3(count, np.maximum(snr, 2.5))[0] * value(rules.lone_threshold)
        threshold = np.where(crowded, value(rules.crowd_threshold) / (count + 1 / snr), lone)
        ratio = np.clip(
            np.where(crowded, value(rules.crowd_ratio), value(rules.lone_ratio)), actions.min_backoff_ratio, 1
        )
        # At the best load, an attempt succeeds with about the chance 1 / e in either case.
        phases = np.arange(actions.cutoff_phase + 1)
        waits = ((1 - 1 / math.e) ** phases / np.where(phases < phases[-1], math.e, 1) / ratio[:, None] ** phases).sum(
            axis=1
        )
        first_prob = np.where(crowded, 1, value(rules.lone_load) * waits * (1 + 1 / threshold) / count)
        return self.geometric_action(threshold, np.minimum(first_prob, 1), ratio)
