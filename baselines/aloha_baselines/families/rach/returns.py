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
# The filter has lost the track if less than this share of the expected preambles is decoded.
_LOST_SHARE = 0.6
# It believes that by degrees, since a jam that is just draining decodes few too.
_TICKS_TO_BELIEVE = 8
# No guess has more than e to this power of devices or ticks.
_MOST_LOG = 14


@dataclass(frozen=True)
class ReturnsFilterSettings(AdmissionSettings):
    """The filter's model, beside the settings of the plan. Its noises are standard deviations.

    Attributes:
        quiet_noise: the error of a count in a quiet cell, over that of a Poisson count.
        decoded_noise, served_noise: what a full cell adds to that, for each of those counts.
        suspicion: of the devices that a guess expected to be served but were not, the share that it takes to contend
            still. Without it, a jam could pass for the end of the burst.
        mixing: how far a guess moves toward another after each measurement, so that copies differ again.
        drift: a tick's typical change in a guess at the burst, as a share of its size and length.
        forecast_noise: the error that a tick adds to the forecast of returns, as a share of it.
        persistence: the share of that error which lasts from one tick to the next.
        prior: the bursts that it expects.
    """

    quiet_noise: float = tunable(1.3, spread=0.5)
    decoded_noise: float = 0.6
    served_noise: float = 0.6
    suspicion: float = tunable(0.4, high=2, spread=0.7)
    mixing: float = tunable(0.15, high=1)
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
        settings, shares = self._settings, view.shares(observations).astype(np.float32)
        preambles = ticks * TICK_SLOTS * settings.cell.preambles
        # A first observation shows the time before the episode, in which no guess expects anybody.
        decoded_shares = view.decoded_shares(observations.astype(np.float32))
        for part in range(view.parts):
            guesses = self._varied(guesses, ticks)
            course = self.course(guesses, returns, now - view.ticks + part * ticks, factor, ticks)
            decoded, served = preambles * decoded_shares[:, part, None], preambles * shares[:, part, -1:]
            # Of a quiet cell the model is exact, and the first few devices tell most about the burst's start.
            load, quiet = decoded / (ticks * self._capacity), settings.quiet_noise
            misfits = _misfit(course.decoded, decoded, quiet + settings.decoded_noise * load)
            misfits += _misfit(course.served, served, quiet + settings.served_noise * load)
            weights = scipy.special.softmax(-(_DEGREES + 2) / 2 * np.log1p(misfits / _DEGREES), axis=1)
            for checked in course.checked:
                returns = self.moved_on(returns, (1 - factor) * (weights * checked).sum(axis=1))
            contending = np.maximum(course.contending + settings.suspicion * (course.served - served), 0)
            guesses = _resampled(guesses._replace(contending=contending), weights)

            # A cell that bars this hard is not jammed. If it decodes far too few, all guesses have too many devices.
            found = (decoded + 3) / ((weights * course.decoded).sum(axis=1, keepdims=True) + 3)
            is_lost = (factor[:, None] == self._least_open_factor) & (found < _LOST_SHARE)
            scale = np.where(is_lost, found ** min(ticks / _TICKS_TO_BELIEVE, 1), 1)
            returns, guesses = scale * returns, guesses._replace(log_devices=guesses.log_devices + np.log(scale))
        level = self.best_level(observations, self._evenly_spread(guesses, now), returns, now)
        return level, (returns, now + view.ticks, *guesses)

    def _evenly_spread(self, guesses: Guesses, now: np.ndarray) -> Guesses:
        """A few guesses, from the lightest load to the heaviest. Random ones would often miss the risk of a jam."""
        ahead = np.array([[0], [self.view.ticks * (1 + self.view.notice)]], np.float32)
        asleep_now, asleep_later = self.asleep(guesses, now + ahead)
        stride = _GUESSES // PLANNED_GUESSES
        chosen = np.argsort(asleep_now - asleep_later + guesses.contending, axis=1)[:, stride // 2 :: stride]
        return Guesses(*(np.take_along_axis(values, chosen, axis=1) for values in guesses))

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
            np.abs(start + steps[1] * np.exp(log_length) / 2),
            np.clip(log_length + steps[2], 0, _MOST_LOG),
            settings.persistence**ticks * guesses.forecast_error + settings.forecast_noise * ticks**0.5 * noises[4],
            guesses.contending,
        )


def _misfit(expected: np.ndarray, counted: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The squared error of each guess, in standard deviations. Roots give Poisson counts of all sizes one error."""
    return np.square(2 / noise * (np.sqrt(expected + 0.375) - np.sqrt(counted + 0.375)))


def _resampled(guesses: Guesses, weights: np.ndarray) -> Guesses:
    """Copy each guess in proportion to its weight, by systematic resampling."""
    shares = np.cumsum(weights, axis=1)
    copies_so_far = np.floor(_GUESSES * shares / shares[:, -1:] + 0.5).astype(np.int64)
    copies = np.diff(copies_so_far, axis=1, prepend=0).ravel()
    parents = np.repeat(np.arange(weights.size), copies).reshape(weights.shape)
    return Guesses(*(values.ravel()[parents] for values in guesses))
