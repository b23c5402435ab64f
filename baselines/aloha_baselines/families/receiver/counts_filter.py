"""A Bayes filter over n and the SNR that reads counts alone, and plays the setting with the best expected score.

With q the transmission probability and x = mu / (1 + mu), a slot of n equal nodes has

    P(idle)                           (1 - q)^n
    decoded packets, on average       n q e^(-mu/rho) (1 - q x)^(n-1)
    ordered pairs of them, if mu < 1  n (n-1) q^2 e^(-2 mu / ((1-mu) rho)) (1 - 2 x) (1 - 2 q x)^(n-2)
"""

import functools
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy  # It imports each of its slow parts on first use.

from aloha_baselines.families.receiver.controller import SettingController
from aloha_baselines.policy import State
from aloha_baselines.settings import from_task, tunable
from aloha_env.families.receiver.actions import ActionMap
from aloha_env.families.receiver.observations import Feedback
from aloha_env.families.receiver.task import ReceiverTask
from aloha_env.families.receiver.view import ReceiverView
from aloha_env.units import from_db

_LOG_NODES_SPACING, _SNR_SPACING_DB = 0.1, 1.25
_MOST_POINTS = 64  # of the grid, along either axis
# Keeps every network possible, and float32 away from its slow, denormal numbers.
_LEAST_WEIGHT = 1e-12


@dataclass(frozen=True)
class Walk:
    """How ln n, or the SNR in dB, is believed to move.

    Attributes:
        low, high: its range.
        drift: the standard deviation of its change in a step.
        jump, jump_prob: in a step it also jumps with this chance, by a uniform amount of up to `jump` either way.
    """

    low: float
    high: float
    drift: float = 0.0
    jump: float = 0.0
    jump_prob: float = 0.0

    def points(self, spacing: float) -> np.ndarray:
        return np.linspace(self.low, self.high, int(np.clip((self.high - self.low) / spacing + 1, 2, _MOST_POINTS)))

    def transitions(self, points: np.ndarray, least_drift: float, scale: float) -> np.ndarray:
        """The chances [from, to] of a step's moves between `points`. A move past an end is reflected."""
        count, spacing = len(points), max(points[1] - points[0], 1e-9)
        neighbours = np.eye(count, k=1) + np.eye(count, k=-1)
        rate = min((scale * self.drift / spacing) ** 2 + least_drift**2, 1e4) / 2
        drifted = scipy.linalg.expm(rate * (neighbours - np.diag(neighbours.sum(axis=1))))
        ends = np.rint(np.arange(count)[:, None] + np.linspace(-1, 1, 201) * self.jump / spacing).astype(int)
        ends = np.minimum(ends % (2 * count), (-1 - ends) % (2 * count))
        jumped = np.array([np.bincount(row, minlength=count) for row in ends]) / ends.shape[1]
        moves = drifted @ ((1 - self.jump_prob) * np.eye(count) + self.jump_prob * jumped)
        return (moves + _LEAST_WEIGHT).astype(np.float32)


@dataclass(frozen=True)
class CountsFilterSettings:
    """The settings of `CountsFilter`.

    Attributes:
        trust: the power to which the likelihood is raised.
        least_drift: a drift, in grid points a step, that keeps the belief from freezing.
        drift_scale: scales the drift of both walks.
        curiosity: a setting's bonus is this times the expected regret, times the share of the doubt about n that it
            would remove.
        nodes, snr: the prior about ln n, and about the SNR in dB.
    """

    trust: float = tunable(0.9, spread=0.5)
    least_drift: float = 0.1
    drift_scale: float = 1.0
    curiosity: float = 3.0
    nodes: Walk = from_task(Walk(np.log(20), np.log(200)))
    snr: Walk = from_task(Walk(-10, 30))

    def for_task(self, task: ReceiverTask) -> Self:
        """Take the task's ranges and drift as the prior. A network that a test fixes is not passed on."""
        options = task.options()
        # A user's scenario may have no ranges. These are the networks that the default actions cover.
        fewest, most = options.get("num_nodes_range", (2, 1000))
        weakest, strongest = options.get("snr_db_range", (-20, 40))
        jump_prob, nodes_jump = options.get("jump_prob", 0), np.log(options.get("nodes_jump_factor", 1))
        nodes = Walk(np.log(fewest), np.log(most), options.get("nodes_drift", 0), nodes_jump, jump_prob)
        snr = Walk(weakest, strongest, options.get("snr_drift_db", 0), options.get("snr_jump_db", 0), jump_prob)
        return replace(self, nodes=nodes, snr=snr)


def _packet_factors(count: np.ndarray, snr: np.ndarray, threshold: np.ndarray, prob: np.ndarray) -> State:
    """The mean decoded packets a slot are the product of these: one for n, and one for the SNR."""
    return count * prob * (1 - prob * threshold / (1 + threshold)) ** (count - 1), np.exp(-threshold / snr)


@functools.lru_cache(maxsize=8)
def _choices(nodes: Walk, snr: Walk, actions: ActionMap) -> State:
    """The settings within 3% of the best for some network: their mu, their q, and their regrets [network, setting]."""
    counts, snrs = np.exp(nodes.points(_LOG_NODES_SPACING)), from_db(snr.points(_SNR_SPACING_DB))
    lowest, highest = np.clip(np.log([0.3 / (counts[-1] + 1 / snrs[0]), 2 + snrs[-1] / 3]), *actions.log_range[:, 0])
    thresholds = np.exp(np.linspace(lowest, highest, min(int((highest - lowest) / 0.18) + 2, 100)))
    probs = np.exp(-np.arange(0, np.log(counts[-1]) + 0.4, 0.11))
    threshold, prob = (part.ravel() for part in np.meshgrid(thresholds, probs[probs >= actions.min_transmit_prob]))
    by_count, by_snr = _packet_factors(counts[:, None], snrs[:, None], threshold, prob)
    rates = (by_count[:, None] * by_snr * np.log1p(threshold)).reshape(-1, len(threshold))
    regrets = 1 - rates / np.maximum(rates.max(axis=1, keepdims=True), 1e-300)
    useful = regrets.min(axis=0) < 0.03
    return threshold[useful], prob[useful], regrets[:, useful]


class CountsFilter(SettingController):
    """Keeps a belief over a grid of n and the SNR, and plays the setting without backoff of least expected regret.

    Greedy choices can settle where no slot is idle, and counts then no longer tell n from the SNR. So a setting also
    gets a bonus for what it would reveal about n.
    """

    def __init__(self, view: ReceiverView, settings: CountsFilterSettings) -> None:
        super().__init__(view)
        self._settings = settings
        log_counts, snrs_db = settings.nodes.points(_LOG_NODES_SPACING), settings.snr.points(_SNR_SPACING_DB)
        self._counts, self._snrs = np.exp(log_counts), from_db(snrs_db)
        self._count_moves = settings.nodes.transitions(log_counts, settings.least_drift, settings.drift_scale)
        self._snr_moves = settings.snr.transitions(snrs_db, settings.least_drift, settings.drift_scale)
        self._thresholds, self._probs, regrets = _choices(settings.nodes, settings.snr, view.actions)
        self._regrets = (regrets + _LEAST_WEIGHT).astype(np.float32)
        # [n, setting]: what a step's idle slots say about ln n, as Fisher information.
        log_idle = np.maximum(self._counts[:, None] * np.log1p(-np.minimum(self._probs, 1 - 1e-9)), -50)
        self._information = view.observations.slots_per_step * log_idle**2 / np.expm1(-log_idle)

    def initial_state(self, rows: int) -> State:
        """The belief [row, n, SNR] about the coming step."""
        return (np.ones((rows, len(self._counts), len(self._snrs)), np.float32),)

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        (belief,) = state
        feedback = self.view.observations.decode(observations)
        trust = np.where(feedback.started, self._settings.trust, 0).astype(np.float32)
        fit = self._log_likelihood(feedback) * trust[:, None, None] + np.log(belief)
        belief = np.exp(np.maximum(fit - fit.max(axis=(1, 2), keepdims=True), np.float32(np.log(_LEAST_WEIGHT))))
        belief = np.maximum(self._count_moves.T @ belief, _LEAST_WEIGHT) @ self._snr_moves
        belief /= belief.sum(axis=(1, 2), keepdims=True)

        regrets = belief.reshape(len(belief), -1) @ self._regrets
        about_nodes = belief.sum(axis=2)
        variance = about_nodes @ np.log(self._counts) ** 2 - (about_nodes @ np.log(self._counts)) ** 2
        learnt = np.maximum(variance, 0)[:, None] * (about_nodes @ self._information)
        bonus = self._settings.curiosity * regrets.min(axis=1, keepdims=True) * learnt / (1 + learnt)
        best = (regrets - bonus).argmin(axis=1)
        return self.geometric_action(self._thresholds[best], self._probs[best]), (belief,)

    def _log_likelihood(self, feedback: Feedback) -> np.ndarray:
        """Idle slots are binomial. Given them, decoded packets are taken as Poisson with their true dispersion."""
        slots, count, snr = self.view.observations.slots_per_step, self._counts, self._snrs
        threshold, probs = self.view.actions.decode(feedback.action)
        mu, prob = threshold[:, None], np.minimum(probs[:, :1], 1 - 1e-9)
        idle, decoded = feedback.idle_slots[:, None], feedback.decoded_packets[:, None, None].astype(np.float32)
        log_idle = count * np.log1p(-prob)
        busy = -np.expm1(log_idle)
        by_count, by_snr = _packet_factors(count, snr, mu, prob)
        per_busy_slot = _outer(by_count / busy, by_snr)
        # The other decoded packets beside one that is decoded: the pairs over the mean.
        low = np.minimum(mu, 1 - 1e-9)
        share = low / (1 + low)
        spared = ((1 - 2 * prob * share) / (1 - prob * share)) ** np.abs(count - 2)
        crowd = (count - 1) * prob * (1 - 2 * share) * spared / (1 - prob * share)
        beside = _outer(crowd, np.exp(-low * (1 + low) / (1 - low) / snr))
        dispersion = np.maximum(1 + beside - per_busy_slot, 0.1)
        mean = per_busy_slot * np.maximum(slots - idle, 0.5)[..., None].astype(np.float32)
        deviance = decoded * np.log(mean / np.maximum(decoded, 1)) - mean + decoded
        idle_fit = idle * log_idle + (slots - idle) * np.log(busy)
        return deviance / dispersion - np.log(dispersion) / 2 + idle_fit[..., None].astype(np.float32)


def _outer(by_count: np.ndarray, by_snr: np.ndarray) -> np.ndarray:
    """The products [row, n, SNR] of factors [row, n] and [row, SNR]."""
    first, second = (np.maximum(part, _LEAST_WEIGHT).astype(np.float32) for part in (by_count, by_snr))
    return first[:, :, None] * second[:, None, :]
