"""Barring of first attempts from the decoded preambles alone, by a particle filter.

The count of decoded preambles rises with the senders and then falls, so a jam can look like a quiet cell. A single
estimate has to pick one of the two. The filter keeps many guesses, called particles, and bars by a cautious one.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # It imports each of its slow parts on first use.

from aloha_baselines.families.rach.admission import Admission, AdmissionSettings
from aloha_baselines.policy import State
from aloha_baselines.settings import probability, tunable
from aloha_env.families.rach.bursts import TICK_SLOTS
from aloha_env.families.rach.view import BarringView

# With 200, about one steep burst in a hundred leaves no particle near the truth, and the cell jams.
_PARTICLES = 600
# The chance that a lone first attempt is heard.
_FIRST_HEARD = 1 - 1 / math.e
# A cell counts as quiet when it decodes about this share of its capacity, or less.
_QUIET_SHARE = 0.3
# The filter has lost the track if less than this share of the expected preambles is decoded.
_LOST_SHARE = 0.75


@dataclass(frozen=True)
class ReturnsFilterSettings(AdmissionSettings):
    """The filter's model, beside the settings of the rule. Its noises are standard deviations.

    Attributes:
        boldness: the share of the particles for which the chosen factor is too high.
        drift: the change in a particle's slope in a step.
        surge: a further change, times the square of its root, since a heavy burst also turns fast.
        onset: a further change while the cell is quiet, when a burst may start.
        persistence: the share of the slope that lasts from one step to the next.
        forecast_noise: the error that a step adds to the forecast of returns, as a share of it.
        count_noise: the error of a count of decoded preambles, over that of a Poisson count.
        retry_heard: the chance that a lone attempt is heard, if it is not the first.
        lateness: the weight of a step's end, against its start, in its mean number of contenders.
        self_service: a particle that expected more decoded preambles than there were loses this share of the
            difference from its contenders, so that a jam which is only imagined drains.
    """

    boldness: float = tunable(0.4, high=1, spread=0.5)
    drift: float = 0.006
    surge: float = 0.005
    onset: float = 0.05
    persistence: float = tunable(0.97, high=1, spread=0.05)
    forecast_noise: float = tunable(0.015, high=1)
    count_noise: float = tunable(0.85, spread=0.3)
    retry_heard: float = tunable(0.925, high=1, spread=0.05)
    lateness: float = tunable(0.28, high=1, spread=0.3)
    self_service: float = probability(0.2)


class Particles(NamedTuple):
    """Guesses at the coming step, as arrays of shape [row, particle].

    Attributes:
        contending: the devices that contend at its start.
        root: the square root of the devices that wake in it, over the capacity. In a burst it rises almost linearly.
        slope: the change in `root` from step to step.
        forecast_error: the logarithm of the devices that return, over those that were forecast.
    """

    contending: np.ndarray
    root: np.ndarray
    slope: np.ndarray
    forecast_error: np.ndarray

    def thinned(self, scale: np.ndarray) -> "Particles":
        """With this share of the devices that contend and wake, shape [row, 1]. A share under 1 also ends the trend."""
        slope = np.where(scale < 1, 0, self.slope)
        return self._replace(contending=scale * self.contending, root=np.sqrt(scale) * self.root, slope=slope)


class ReturnsFilter(Admission):
    """Tracks the devices that contend, wake and return, and admits as many as the cell has room for."""

    _settings: ReturnsFilterSettings

    def __init__(self, view: BarringView, settings: ReturnsFilterSettings) -> None:
        super().__init__(view, settings)
        self._least_open_factor = view.transmit_probs[view.transmit_probs > 0][0]
        # With more checks than this in mind it would bar everyone, and so never learn that it was wrong.
        self._most_checked = self._capacity / self._least_open_factor

    def initial_state(self, rows: int) -> State:
        """The forecast of returns, and the particles."""
        return self.no_returns(rows), *np.zeros((len(Particles._fields), rows, _PARTICLES))

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        settings = self._settings
        returns, particles = state[0], Particles(*state[1:])
        preambles = TICK_SLOTS * settings.cell.preambles
        factor = self.last_factor(observations)
        decoded = preambles * self.view.decoded_share(observations)[:, None]
        served = preambles * self.view.served_share(observations)[:, None]

        # Each particle replays the last step, and is weighed by how well it foretold the decoded preambles.
        checked = self._checked(particles, returns)
        passing = factor[:, None] * checked
        admitted = np.maximum(passing + np.sqrt(passing) * self.rng.standard_normal(passing.shape), 0)
        expected = self._expected_decoded(particles.contending, admitted, served)
        misfit = 2 * (np.sqrt(decoded + 1) - np.sqrt(expected + 1)) / settings.count_noise  # Roots even out the error.
        weights = scipy.special.softmax(-(misfit**2) / 2, axis=1)

        returns = self.moved_on(returns, (1 - factor) * (weights * checked).sum(axis=1))
        left = served + settings.self_service * (expected - decoded)
        particles = particles._replace(contending=self._less_given_up(particles.contending + admitted - left))
        particles = self._resampled(particles, weights)

        # A cell that bars this hard is not jammed. If it decodes far too few, there are fewer devices than was thought.
        found = (decoded[:, 0] + 1) / ((weights * expected).sum(axis=1) + 1)
        scale = np.where((factor == self._least_open_factor) & (found < _LOST_SHARE), found, 1)[:, None]
        returns, particles = scale * returns, particles.thinned(scale)
        particles = self._drifted(particles, decoded)

        barred = returns.sum(axis=1, keepdims=True)
        factors = self.filling_factor(particles.contending, self._checked(particles, returns), barred)
        chosen = np.sort(factors, axis=1)[:, round(settings.boldness * (_PARTICLES - 1))]
        return self.view.nearest_level(chosen), (returns, *particles)

    def _checked(self, particles: Particles, returns: np.ndarray) -> np.ndarray:
        """The devices that wake or return in the coming step."""
        checked = self._capacity * particles.root**2 + returns[:, :1] * np.exp(particles.forecast_error)
        return np.minimum(checked, self._most_checked)

    def _expected_decoded(self, contending: np.ndarray, admitted: np.ndarray, served: np.ndarray) -> np.ndarray:
        """A step's decoded preambles. Its senders are the newly admitted, and the contenders whose pause has ended."""
        settings, cell = self._settings, self._settings.cell
        mean_contending = np.maximum(contending + settings.lateness * (admitted - served), 0)
        retries = TICK_SLOTS * mean_contending / (cell.paused_slots + 1)
        alone = np.exp(-(admitted + retries) / (TICK_SLOTS * cell.preambles))
        return alone * (_FIRST_HEARD * admitted + settings.retry_heard * retries)

    def _less_given_up(self, contending: np.ndarray) -> np.ndarray:
        """Those that stay, if devices give up for a step as they do in a steady state with so many contenders."""
        flows = self._flows
        rate = np.interp(contending, flows.contending, flows.given_up / np.maximum(flows.contending, 1e-9))
        return np.maximum(contending, 0) * np.exp(-TICK_SLOTS * rate)

    def _resampled(self, particles: Particles, weights: np.ndarray) -> Particles:
        """Copy each particle in proportion to its weight, by systematic resampling."""
        shares = np.cumsum(weights, axis=1)
        copies_so_far = np.floor(_PARTICLES * shares / shares[:, -1:] + 0.5).astype(np.int64)
        copies = np.diff(copies_so_far, axis=1, prepend=0).ravel()
        parents = np.repeat(np.arange(weights.size), copies).reshape(weights.shape)
        return Particles(*(values.ravel()[parents] for values in particles))

    def _drifted(self, particles: Particles, decoded: np.ndarray) -> Particles:
        """The particles one step later, each with changes of its own."""
        settings = self._settings
        slope_noise, forecast_noise = self.rng.standard_normal((2, *particles.root.shape))
        quiet = np.exp(-((decoded / (_QUIET_SHARE * self._capacity)) ** 2))
        spread = settings.drift + settings.surge * particles.root**2 + settings.onset * quiet
        slope = settings.persistence * particles.slope + spread * slope_noise
        root = np.clip(particles.root + slope, 0, math.sqrt(self._most_checked / self._capacity))
        forecast_error = settings.persistence * particles.forecast_error + settings.forecast_noise * forecast_noise
        return Particles(particles.contending, root, np.where(root > 0, slope, 0), forecast_error)
