"""The baseline to beat: infer n and the SNR from feedback, and apply the optimum for them."""

from dataclasses import dataclass

import numpy as np

from aloha_baselines.families.receiver.controller import SettingController
from aloha_baselines.families.receiver.inference import fit_step, make_step, track
from aloha_baselines.families.receiver.static import FixedSettings
from aloha_baselines.policy import State
from aloha_baselines.settings import probability, ratio_between_phases, tunable
from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.families.common.references import SIC_NODES, SIC_SNR_DB, equal_snr_references
from aloha_env.families.receiver.observations import Feedback
from aloha_env.families.receiver.view import ReceiverView
from aloha_env.theory.theorems import theorem_3, unclipped_first_prob
from aloha_env.units import to_db

# The bounds of an estimate of (ln n, ln rho).
_LOWEST = np.array([0.0, checks.SNR_DB_RANGE[0] * np.log(10) / 10])
_HIGHEST = np.array([np.log(checks.MAX_NODES), checks.SNR_DB_RANGE[1] * np.log(10) / 10])
_SUBSTEPS = 8
# Without power feedback, only a step with idle slots reveals the load.
_FIRST_PROBES, _PROBE_EVERY = 4, 12


@dataclass(frozen=True)
class EstimatorSettings:
    """The settings of `Estimator`.

    Attributes:
        first_threshold, first_prob, first_ratios: the mu, q_0 and q_(i+1)/q_i of the first step, which is blind.
        nodes_drift, snr_drift: the standard deviations by which ln n and ln rho are believed to change in a step.
        nodes_jump, snr_jump: those of a jump.
        jump_prob: the chance of each to jump in a step.
        backoff_ratio: q_(i+1)/q_i, wherever Theorem 2's q_0 for that shape is at most 1.
        load_scale, threshold_scale: factors on Theorem 2's q_0 and on Theorem 3's mu, unless all nodes should send.
        max_threshold: the highest mu that it sets.
        least_nodes: it acts as if there were at least this many nodes.
    """

    first_threshold: float = 0.028
    first_prob: float = probability(1.0)
    first_ratios: tuple[float, ...] = ratio_between_phases((1.0, 0.5, 0.5))
    nodes_drift: float = 0.02
    snr_drift: float = 0.05
    nodes_jump: float = 0.7
    snr_jump: float = 1.3
    jump_prob: float = probability(0.01)
    backoff_ratio: float = ratio_between_phases(0.8)
    load_scale: float = tunable(1.0, spread=0.1)
    threshold_scale: float = tunable(1.0, spread=0.1)
    max_threshold: float = 1e4
    least_nodes: float = 1.0


class Estimator(SettingController):
    """Believes in the paper's model, with an n and an SNR that drift and sometimes jump.

    It fits both to each step's feedback by maximum likelihood, tracks the fits with a Kalman filter, and plays the
    setting that Theorems 2-3 give for the result.
    """

    def __init__(self, view: ReceiverView, settings: EstimatorSettings) -> None:
        super().__init__(view)
        self._settings = settings
        self._ratio = float(np.clip(settings.backoff_ratio, view.actions.min_backoff_ratio, 1))
        opening = FixedSettings(settings.first_threshold, settings.first_prob, settings.first_ratios)
        self._opening = opening.action(view.actions)
        self._shape = np.maximum(self._ratio ** np.arange(view.actions.cutoff_phase + 1), 1e-100)

    def initial_state(self, rows: int) -> State:
        """The belief's mean (ln n, ln rho) and covariance, the shares of nodes by phase, and the step."""
        shares = np.zeros((rows, len(self._shape)))
        shares[:, 0] = 1
        return np.tile([4.0, 2.0], (rows, 1)), np.tile(np.diag([4.0, 16.0]), (rows, 1, 1)), shares, np.zeros(rows)

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        mean, covariance, shares, steps = (part.copy() for part in state)
        started = ~self.is_first(observations)
        if started.any():
            feedback = self.view.observations.decode(observations[started])
            seen, noise, shares[started] = self._measure(feedback, mean[started], shares[started])
            mean[started], covariance[started] = self._track(mean[started], covariance[started], seen, noise)
            steps[started] += 1
        count, snr = np.exp(mean).T
        actions = self._best_action(np.maximum(count, self._settings.least_nodes), snr)
        if self.view.observations.feedback == "counts":
            probing = (steps < _FIRST_PROBES) | (steps % _PROBE_EVERY == 0)
            actions[probing] = self.geometric_action(snr / 2, 1.2 / count)[probing]
        else:
            actions[~started] = self._opening
        return actions, (mean, covariance, shares, steps)

    def _track(self, mean: np.ndarray, covariance: np.ndarray, seen: np.ndarray, noise: np.ndarray) -> State:
        """The belief after a step's drift, and after its estimate `seen`, whose covariance is `noise`."""
        settings = self._settings
        covariance = covariance + np.diag([settings.nodes_drift, settings.snr_drift]) ** 2
        jumps = np.array([settings.nodes_jump, settings.snr_jump])
        mean, covariance = track(mean, covariance, seen, noise, jumps, min(settings.jump_prob, 0.5))
        return np.clip(mean, _LOWEST, _HIGHEST), covariance

    def _measure(self, feedback: Feedback, mean: np.ndarray, shares: np.ndarray) -> State:
        """This step's own estimate of (ln n, ln rho), its covariance, and the shares by phase after it."""
        slots = self.view.observations.slots_per_step
        threshold, probs = self.view.actions.decode(feedback.action)
        attempt_prob = (shares * probs).sum(axis=1)
        expected = np.column_stack([mean[:, 0] + np.log(attempt_prob), mean[:, 1]])
        seen, noise = fit_step(make_step(feedback, slots, threshold, attempt_prob), expected)
        if (probs[:, -1] < probs[:, 0]).any() or self._ratio < 1:
            success_prob = np.minimum(feedback.decoded_packets / slots / np.exp(seen[:, 0]), 1)
            shares, attempt_prob = _follow_phases(shares, probs, success_prob, slots)
        seen[:, 0] -= np.log(attempt_prob)
        return seen, noise, shares

    def _best_action(self, count: np.ndarray, snr: np.ndarray) -> np.ndarray:
        """The setting of Theorems 2-3. It has backoff wherever that needs no q_0 above 1."""
        settings = self._settings
        best, _ = theorem_3(count, snr)
        all_send = best * (count - 1) <= 1
        threshold = np.minimum(np.where(all_send, best, best * settings.threshold_scale), settings.max_threshold)
        backed_off = settings.load_scale * unclipped_first_prob(count, snr, threshold, self._shape)
        memoryless = np.where(all_send, 1.0, settings.load_scale * (1 + 1 / threshold) / count)
        in_reach = (backed_off <= 1) & ~all_send
        first_prob = np.where(in_reach, backed_off, memoryless)
        return self.geometric_action(threshold, first_prob, np.where(in_reach, self._ratio, 1.0))


def _follow_phases(shares: np.ndarray, probs: np.ndarray, success_prob: np.ndarray, slots: int) -> State:
    """The shares by phase after a step, and the step's mean transmission probability, by implicit Euler."""
    phases = np.arange(shares.shape[1])
    flow = np.zeros((*shares.shape, len(phases)))
    flow[:, phases, phases] -= probs
    flow[:, 0, :] += probs * success_prob[:, None]
    flow[:, np.minimum(phases + 1, phases[-1]), phases] += probs * (1 - success_prob[:, None])
    advance = np.linalg.inv(np.eye(len(phases)) - flow * slots / _SUBSTEPS)
    attempt_prob = np.zeros(len(shares))
    for _ in range(_SUBSTEPS):
        shares = np.einsum("rij,rj->ri", advance, shares)
        attempt_prob += (shares * probs).sum(axis=1) / _SUBSTEPS
    return shares, attempt_prob


@dataclass(frozen=True)
class SicEstimatorSettings(EstimatorSettings):
    """The settings of `SicEstimator`.

    Attributes:
        lost_exponent: the lost power is discounted by this power of its share, since SIC tends to finish a slot or to
            stop early.
    """

    first_threshold: float = 0.015
    first_ratios: tuple[float, ...] = ratio_between_phases((1.0,))
    backoff_ratio: float = ratio_between_phases(1.0)
    lost_exponent: float = 0.5


class SicEstimator(Estimator):
    """The estimator for an SIC receiver, where Theorems 2-3 do not hold. It applies the memoryless optimum.

    Decoded packets exceed a floor, set by the noise and the power that was lost, by rho on average. The
    total power then gives n, so it needs power feedback.
    """

    _settings: SicEstimatorSettings

    def _measure(self, feedback: Feedback, mean: np.ndarray, shares: np.ndarray) -> State:
        if feedback.power is None or feedback.decoded_power is None:
            raise InputError("the SIC estimator needs feedback='power' or 'full', got 'counts'")
        threshold, probs = self.view.actions.decode(feedback.action)
        attempt_prob = probs[:, 0]
        decoded = feedback.decoded_packets / self.view.observations.slots_per_step
        lost_share = np.maximum(1 - decoded * feedback.decoded_power / feedback.power, 0)
        floor = threshold / (1 + threshold) * (1 + feedback.power * lost_share ** (1 + self._settings.lost_exponent))
        snr = np.maximum(feedback.decoded_power - floor, feedback.decoded_power / 10)
        # With nothing decoded, the threshold was far too high for the crowd.
        load = np.where(decoded > 0, np.maximum(feedback.power / snr, decoded), 3 * np.exp(mean[:, 0]) * attempt_prob)
        seen = np.log(np.column_stack([load / attempt_prob, feedback.power / load]))
        return seen, (0.01 + 0.3 * lost_share)[:, None, None] ** 2 * np.eye(2), shares

    def _best_action(self, count: np.ndarray, snr: np.ndarray) -> np.ndarray:
        # Beyond the tabulated networks, n mu is nearly constant.
        known = np.clip(count, *SIC_NODES)
        best = equal_snr_references("sic", known, np.clip(to_db(snr), *SIC_SNR_DB), self.view.actions.highest_threshold)
        threshold = best.threshold * known / count * self._settings.threshold_scale
        return self.geometric_action(threshold, best.transmit_prob)
