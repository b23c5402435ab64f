"""A Bayes filter for two halves of nodes with unequal SNRs, the model of the paper's Section VI-B.

It is told nothing of the network. For each of several ratios between the halves' SNRs it keeps a Gaussian belief
about (ln n, ln mean SNR) and a weight, and it plays the setting without backoff that has the best expected rate.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aloha_baselines.families.receiver.controller import SettingController
from aloha_baselines.families.receiver.inference import fit_step, make_step
from aloha_baselines.policy import State
from aloha_baselines.settings import probability, tunable
from aloha_env.families.receiver.observations import Feedback
from aloha_env.families.receiver.view import ReceiverView
from aloha_env.units import from_db

_RATIOS_DB = np.array([0, 3, 6, 8, 10, 12, 14, 16, 18, 21, 24, 28, 34, 45])
_LOG_PRIOR = np.log(np.gradient(_RATIOS_DB))  # even in dB
_PRIOR_MEAN, _PRIOR_VARIANCE = np.array([4.0, 2.0]), np.array([4.0, 16.0])
_NUDGE = 1e-4  # for slopes by finite differences
_LIKELIEST = 4  # the ratios that the choice of a setting weighs
_FIRST_SEARCHES, _SEARCH_EVERY = 6, 12  # the steps in which that choice is made afresh
_NEIGHBOURS = np.array([(log_mu, log_load) for log_mu in (0, -1, 1) for log_load in (0, -1, 1)])


@dataclass(frozen=True)
class GroupsFilterSettings:
    """The settings of `GroupsFilter`.

    Attributes:
        first_threshold, first_prob: the mu and q of the first step, which is blind.
        trust: the power to which the likelihood is raised.
        drift: the standard deviation by which ln n and the SNR's logarithm are believed to change in a step.
        memory: the share of each ratio's log weight that a step keeps.
    """

    first_threshold: float = 1.65
    first_prob: float = probability(0.05)
    trust: float = 0.7
    drift: float = 0.003
    memory: float = tunable(0.999, high=1, spread=0.05)


class _Halves(NamedTuple):
    """Networks with `half` nodes at each of two linear `snrs`, the strong first. They broadcast against a setting."""

    half: np.ndarray
    snrs: tuple[np.ndarray, np.ndarray]

    @classmethod
    def at(cls, log_nodes: np.ndarray, log_snr: np.ndarray, ratio: np.ndarray) -> "_Halves":
        weak = 2 * np.exp(log_snr) / (1 + ratio)
        return cls(np.maximum(np.exp(log_nodes) / 2, 1), (weak * ratio, weak))

    def spoils(self, own: int, other: int, threshold: np.ndarray) -> np.ndarray:
        """The chance that a sender of one half spoils a packet of the other, or of its own."""
        return threshold / (threshold + self.snrs[own] / self.snrs[other])

    def packets(self, own: int, threshold: np.ndarray, prob: np.ndarray) -> np.ndarray:
        """Decoded packets a slot from one half: the paper's equation (36), before its limit."""
        by_own = (self.half - 1) * np.log1p(-prob * self.spoils(own, own, threshold))
        log_spared = by_own + self.half * np.log1p(-prob * self.spoils(own, 1 - own, threshold))
        return self.half * prob * np.exp(np.maximum(log_spared - threshold / self.snrs[own], -300))

    def decoded_moments(self, threshold: np.ndarray, prob: np.ndarray) -> State:
        """Decoded packets a slot, and the mean and the variance of the power of one."""
        packets = power = square = np.zeros(())
        for own in (0, 1):
            mean, variance = self.snrs[own] + threshold, self.snrs[own] ** 2
            for other in (0, 1):
                # Given a success, the others sent less often and more weakly.
                spoils = self.spoils(own, other, threshold)
                others = self.half - 1 if other == own else self.half
                sent = prob * (1 - spoils) / (1 - prob * spoils)
                interference = threshold * self.snrs[other] * (1 - spoils)
                mean = mean + others * sent * interference
                variance = variance + others * sent * (2 - sent) * interference**2
            share = self.packets(own, threshold, prob)
            packets, power, square = packets + share, power + share * mean, square + share * (mean**2 + variance)
        return packets, power / packets, square / packets - (power / packets) ** 2


class _Term(NamedTuple):
    """What one measurement says, at a point and at its two nudges [nudge, row, ratio], or just there [row, ratio].

    Attributes:
        log_mean: the logarithm of the measurement's mean, at all three.
        fit: its log-likelihood.
        pull: the derivative of `fit` by `log_mean`.
        weight: its Fisher information about `log_mean`.
    """

    log_mean: np.ndarray
    fit: np.ndarray
    pull: np.ndarray
    weight: np.ndarray


class GroupsFilter(SettingController):
    """Believes in two equal halves of nodes, infers their number and SNRs, and plays the best expected rate."""

    def __init__(self, view: ReceiverView, settings: GroupsFilterSettings) -> None:
        super().__init__(view)
        self._settings = settings
        self._slots = view.observations.slots_per_step

    def initial_state(self, rows: int) -> State:
        """For each ratio the belief's mean, information matrix and log weight; the best (ln mu, ln load); the step."""
        shape = (rows, len(_RATIOS_DB))
        information = np.tile(np.diag(1 / _PRIOR_VARIANCE), (*shape, 1, 1))
        return np.tile(_PRIOR_MEAN, (*shape, 1)), information, np.zeros(shape), np.zeros((rows, 2)), np.zeros(rows)

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        started = ~self.is_first(observations)
        threshold = np.full(len(started), self._settings.first_threshold)
        prob = np.full(len(started), min(self._settings.first_prob, 1))
        state = tuple(part.copy() for part in state)
        if started.any():
            feedback = self.view.observations.decode(observations[started])
            mean, information, log_weights, best, steps = (part[started] for part in state)
            mean, information, log_weights = self._update(feedback, mean, information, log_weights, steps)
            best, threshold[started], prob[started] = self._choose(mean, log_weights, best, steps)
            for part, rows in zip(state, (mean, information, log_weights, best, steps + 1), strict=True):
                part[started] = rows
        return self.geometric_action(threshold, prob), state

    def _score(self, feedback: Feedback, point: np.ndarray) -> State:
        """The log-likelihood of a step at [row, ratio, 2], its gradient, and its Fisher information."""
        slots = self._slots
        threshold, probs = self.view.actions.decode(feedback.action)
        mu, prob = threshold[:, None], np.minimum(probs[:, :1], 1 - 1e-9)
        idle, decoded = feedback.idle_slots[:, None], feedback.decoded_packets[:, None]
        nudges = np.array([[0, 0], [_NUDGE, 0], [0, _NUDGE]])[:, None, None]
        log_nodes, log_snr = np.moveaxis(point + nudges, -1, 0)
        halves = _Halves.at(log_nodes, log_snr, from_db(_RATIOS_DB))
        packets, decoded_power, decoded_variance = halves.decoded_moments(mu, prob)
        log_idle = 2 * halves.half * np.log1p(-prob)
        busy = -np.expm1(log_idle)
        # Given the busy slots, the other measures are nearly independent of the idle ones.
        per_busy = np.maximum(slots - idle, 0.5) / busy
        idles, packet_count = slots * np.exp(log_idle[0]), packets * per_busy
        fit = idle * log_idle[0] + (slots - idle) * np.log(busy[0])
        terms = [_Term(log_idle, fit, (idle - idles) / busy[0], np.maximum(idles, idle) / busy[0])]
        fit = decoded * np.log(packet_count[0]) - packet_count[0]
        terms.append(_Term(np.log(packet_count), fit, decoded - packet_count[0], np.maximum(packet_count[0], decoded)))
        if feedback.power is not None and feedback.decoded_power is not None:
            strong, weak = halves.snrs
            power = halves.half * prob * (strong + weak)
            spread = (busy * (1 + halves.half * prob * (2 - prob) * (strong**2 + weak**2) / power**2) - 1)[0]
            terms.append(_gamma_term(power / busy, feedback.power[:, None] * slots, slots - idle, spread))
            spread = decoded_variance[0] / decoded_power[0] ** 2
            terms.append(_gamma_term(decoded_power, feedback.decoded_power[:, None] * decoded, decoded, spread))
        log_means, fits, pulls, weights = (np.array(parts) for parts in zip(*terms, strict=True))
        slopes = np.clip((log_means[:, 1:] - log_means[:, :1]) / _NUDGE, -50, 50)
        gradient = np.einsum("mrh,mirh->rhi", pulls, slopes)
        information = np.einsum("mirh,mjrh->rhij", slopes * weights[:, None], slopes)
        return tuple(self._settings.trust * part for part in (fits.sum(axis=0), gradient, information))

    def _update(
        self, feedback: Feedback, mean: np.ndarray, information: np.ndarray, log_weights: np.ndarray, steps: np.ndarray
    ) -> State:
        """The beliefs and weights after a step, by Laplace's approximation for each ratio, found by Fisher scoring."""
        information = _inverse(_inverse(information) + self._settings.drift**2 * np.eye(2))
        point = mean.copy()
        opening = steps == 0
        if opening.any():  # Start the search from the fit for equal SNRs.
            threshold, probs = self.view.actions.decode(feedback.action)
            offset = np.column_stack([np.log(probs[:, 0]), np.zeros(len(probs))])
            equal_snrs, _ = fit_step(make_step(feedback, self._slots, threshold, probs[:, 0]), _PRIOR_MEAN + offset)
            point[opening] = (equal_snrs - offset)[opening, None]
        for _ in range(4 if (steps < 3).any() else 1):
            fit, gradient, gained = self._score(feedback, point)
            pull = np.einsum("rhij,rhj->rhi", information, mean - point)
            move = np.einsum("rhij,rhj->rhi", _inverse(information + gained), gradient + pull)
            move /= np.maximum(np.abs(move).max(axis=-1, keepdims=True), 1)
            fit += ((pull * (point - mean)).sum(axis=-1) + ((gradient + pull) * move).sum(axis=-1)) / 2
            point = np.clip(point + move, [0.7, -23], [16, 34])
        fit += np.log(_determinant(information) / _determinant(information + gained)) / 2
        log_weights = self._settings.memory * log_weights + fit
        return point, information + gained, log_weights - log_weights.max(axis=1, keepdims=True)

    def _choose(self, mean: np.ndarray, log_weights: np.ndarray, best: np.ndarray, steps: np.ndarray) -> State:
        """The best (ln mu, ln load), and its mu and q. The load, n q mu / (1 + mu), lays the rate's ridge flat."""
        posterior = log_weights + _LOG_PRIOR
        likeliest, rows = np.argsort(-posterior, axis=1)[:, :_LIKELIEST], np.arange(len(mean))
        weights = np.exp(posterior[rows[:, None], likeliest])[..., None]
        log_nodes, log_snr = np.moveaxis(mean[rows[:, None], likeliest], -1, 0)[..., None]
        halves = _Halves.at(log_nodes, log_snr, from_db(_RATIOS_DB[likeliest])[..., None])

        def setting(points: np.ndarray) -> State:
            """The mu and q of points [row, point, 2]."""
            threshold = np.exp(np.clip(points[..., 0], *self.view.actions.log_range[:, 0]))
            return threshold, np.minimum(np.exp(points[..., 1] - log_nodes[:, 0]) * (1 + 1 / threshold), 1)

        def best_of(points: np.ndarray) -> np.ndarray:
            """The point of each row with the best expected rate."""
            threshold, prob = (part[:, None] for part in setting(points))
            rates = (halves.packets(0, threshold, prob) + halves.packets(1, threshold, prob)) * np.log1p(threshold)
            return points[rows, (weights * rates).sum(axis=1).argmax(axis=1)]

        # The rate has a peak for each half that is worth serving, so climbing alone is not enough.
        if ((steps < _FIRST_SEARCHES) | (steps % _SEARCH_EVERY == 0)).any():
            log_mus = np.linspace(np.minimum(log_snr[:, 0, 0], -log_nodes[:, 0, 0]) - 1, log_snr[:, 0, 0] + 1, 20).T
            coarse = np.stack(np.broadcast_arrays(log_mus[..., None], np.log([1, 1.4, 2])), axis=-1)
            best = best_of(np.concatenate([best[:, None], coarse.reshape(len(rows), -1, 2)], axis=1))
            best = best_of(best[:, None] + [0.3, 0.15] * _NEIGHBOURS)
        for reach in ([0.12, 0.08], [0.04, 0.03]):
            best = best_of(best[:, None] + reach * _NEIGHBOURS)
        threshold, prob = setting(best[:, None])
        return best, threshold[:, 0], prob[:, 0]


def _gamma_term(mean: np.ndarray, total: np.ndarray, count: np.ndarray, spread: np.ndarray) -> _Term:
    """A sum of `count` powers, each with this `mean` and a variance of `spread` times its square."""
    shape = count / np.maximum(spread, 1e-3)
    ratio = np.where(count > 0, np.maximum(total, 1e-200) / np.maximum(count, 1) / mean[0], 1)
    fit = shape * (np.log(ratio) - ratio + 1) + np.log(np.where(count > 0, shape, 1)) / 2
    return _Term(np.log(mean), fit, shape * (ratio - 1), shape * np.maximum(ratio, 1))


def _determinant(matrices: np.ndarray) -> np.ndarray:
    return matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] * matrices[..., 1, 0]


def _inverse(matrices: np.ndarray) -> np.ndarray:
    """Invert symmetric 2 x 2 matrices, many times faster than LAPACK does."""
    return matrices[..., ::-1, ::-1] * [[1, -1], [-1, 1]] / _determinant(matrices)[..., None, None]
