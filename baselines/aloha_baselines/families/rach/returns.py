"""Barring of first attempts from the decoded and served preambles alone, by a particle filter.

The filter keeps many guesses at the burst. At first they are drawn from the task's ranges. Those that foretell the
preambles well are copied, and the others die out.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy  # It imports each of its slow parts on first use.

from aloha_baselines.families.rach.admission import PLANNED_GUESSES, Admission, AdmissionSettings, Guesses
from aloha_baselines.policy import State
from aloha_baselines.settings import from_task, tunable
from aloha_env.families.rach.bursts import DRAWN_FROM, TICK_MS, TICK_SLOTS, DeviceBursts
from aloha_env.families.rach.task import RachTask

_GUESSES = 1024
# Misfits are weighed by Student's law with so many degrees of freedom. Its heavy tails forgive the model's errors.
_DEGREES = 8
_MOST_LOG = 20


@dataclass(frozen=True)
class ReturnsFilterSettings(AdmissionSettings):
    """The filter's model, beside the settings of the plan. Its noises are standard deviations.

    Attributes:
        decoded_noise, served_noise: the errors of those counts, over that of a Poisson count.
        mixing: how far a guess moves toward another after each measurement, so that copies differ again.
        drift: a tick's typical change in a guess at the burst, as a share of its size and length.
        forecast_noise: the error that a tick adds to the forecast of returns, as a share of it.
        persistence: the share of that error which lasts from one tick to the next.
        prior: the bursts that it expects.
    """

    decoded_noise: float = tunable(1.7, spread=0.7)
    served_noise: float = tunable(1.7, spread=0.7)
    mixing: float = tunable(0.3, high=1)
    drift: float = tunable(0.0008, low=0.0005, high=1)  # With less, it would not find a burst outside the prior.
    forecast_noise: float = tunable(0.007, high=1)
    persistence: float = tunable(0.97, high=1, spread=0.05)
    prior: DeviceBursts = from_task(DeviceBursts())

    def for_task(self, task: RachTask) -> Self:
        """Take the task's ranges as the prior. A burst that a test fixes is not passed on."""
        prior = replace(task.scenario, num_nodes=None, burst_start_ms=None, burst_ms=None)
        return replace(super().for_task(task), prior=prior)


class ReturnsFilter(Admission):
    """Tracks the burst, the devices that contend and those that will return, and plans on its guesses."""

    _settings: ReturnsFilterSettings

    def initial_state(self, rows: int) -> State:
        """The forecast of returns, the ticks played, and the guesses."""
        devices, start_ms, length_ms = (
            self.rng.uniform(*self._settings.prior.range_of(name), (rows, _GUESSES)) for name in DRAWN_FROM
        )
        none = np.zeros_like(devices)
        guesses = np.array([np.log(devices), start_ms / TICK_MS, np.log(length_ms / TICK_MS), none, none], np.float32)
        return self.no_returns(rows), np.zeros(rows, np.float32), *guesses

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        view, (returns, now), guesses = self.view, state[:2], Guesses(*state[2:])
        ticks, factor = view.ticks // view.parts, self._factors[view.last_level(observations)]
        preambles, shares = ticks * TICK_SLOTS * self._settings.cell.preambles, view.shares(observations)
        # A first observation shows the time before the episode, in which no guess expects anybody.
        decoded_shares = np.maximum(1 - shares[..., :-1].sum(axis=2), 0) * ~view.is_first(observations)[:, None]
        for part in range(view.parts):
            guesses = self._varied(guesses, ticks)
            course = self.course(guesses, returns, now - view.ticks + part * ticks, factor, ticks)
            misfits = _misfit(course.decoded, preambles * decoded_shares[:, part], self._settings.decoded_noise)
            misfits += _misfit(course.served, preambles * shares[:, part, -1], self._settings.served_noise)
            weights = scipy.special.softmax(-(_DEGREES + 2) / 2 * np.log1p(misfits / _DEGREES), axis=1)
            for checked in course.checked:
                returns = self.moved_on(returns, (1 - factor) * (weights * checked).sum(axis=1))
            guesses = _resampled(guesses._replace(contending=course.contending), weights)
        few = Guesses(*(values[:, :: _GUESSES // PLANNED_GUESSES] for values in guesses))
        return self.best_level(observations, few, returns, now), (returns, now + view.ticks, *guesses)

    def _varied(self, guesses: Guesses, ticks: int) -> Guesses:
        """The guesses, each with changes of its own. Mixing keeps their mean and covariance (Liu and West, 2001)."""
        settings = self._settings
        bursts = np.array([guesses.log_devices, guesses.start, guesses.log_length])
        mean = bursts.mean(axis=-1, keepdims=True)
        apart = bursts - mean
        others = apart[..., self.rng.permutation(_GUESSES)]
        log_devices, start, log_length = mean + math.sqrt(1 - settings.mixing**2) * apart + settings.mixing * others
        noises = self.rng.standard_normal((5, *start.shape), np.float32)
        # Over another normal draw, a step follows Cauchy's law. Its rare leaps find a burst outside the prior.
        steps = noises[:3] / np.maximum(np.abs(noises[3]) / (settings.drift * ticks), 1)
        return Guesses(
            np.clip(log_devices + steps[0], 0, _MOST_LOG),
            start + steps[1] * np.exp(log_length) / 2,
            np.clip(log_length + steps[2], 0, _MOST_LOG),
            settings.persistence**ticks * guesses.forecast_error + settings.forecast_noise * ticks**0.5 * noises[4],
            guesses.contending,
        )


def _misfit(expected: np.ndarray, counted: np.ndarray, noise: float) -> np.ndarray:
    """The squared error of each guess, in standard deviations. Roots give counts of all sizes the same error."""
    return np.square(2 / noise * (np.sqrt(expected + 1) - np.sqrt(counted.astype(np.float32) + 1)[:, None]))


def _resampled(guesses: Guesses, weights: np.ndarray) -> Guesses:
    """Copy each guess in proportion to its weight, by systematic resampling."""
    shares = np.cumsum(weights, axis=1)
    copies_so_far = np.floor(_GUESSES * shares / shares[:, -1:] + 0.5).astype(np.int64)
    copies = np.diff(copies_so_far, axis=1, prepend=0).ravel()
    parents = np.repeat(np.arange(weights.size), copies).reshape(weights.shape)
    return Guesses(*(values.ravel()[parents] for values in guesses))
