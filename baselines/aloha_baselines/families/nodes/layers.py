"""A protocol for nodes of hidden, unequal SNR that see their own fading, on the SIC receiver.

A packet that is decoded has harmed no other, since it is cancelled before the weaker ones are tried. So a node's own
acknowledgements tell it both how strong it is and where there is room for it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # It imports each of its slow parts on first use.

from aloha_baselines.families.nodes.controller import NodeController
from aloha_baselines.policy import State
from aloha_baselines.settings import tunable
from aloha_env.families.nodes.view import NodeView
from aloha_env.units import to_db

# The mean SNRs that a node thinks it may have: the centres of eight equal parts of the task's default range.
_LEVELS_DB, _MIDDLE_DB = np.linspace(6.25, 23.75, 8), 15.0
# No outcome is thought less likely than this, so that one surprise cannot rule a level out.
_LEAST_CHANCE = 0.02
_LEAST_GAIN = 1e-9


@dataclass(frozen=True)
class StrengthSettings:
    """How a node expects its chance of success to rise with its received power, once that is above the noise.

    Attributes:
        even_power_db: the power at which the chance is a half.
        power_scale_db: the odds rise by a factor of e over this many dB.
    """

    even_power_db: float = tunable(9.0, spread=0.5)
    power_scale_db: float = tunable(11.4, spread=0.5)

    def success_chance(self, power_db: np.ndarray) -> np.ndarray:
        clears_noise, clears_others = (
            scipy.special.expit(power_db),
            scipy.special.expit((power_db - self.even_power_db) / self.power_scale_db),
        )
        return _LEAST_CHANCE + (1 - 2 * _LEAST_CHANCE) * clears_noise * clears_others


class _Tries(NamedTuple):
    """The rows that sent in the last slot, whether each was acknowledged, and its gain then."""

    rows: np.ndarray
    won: np.ndarray
    gain_db: np.ndarray


class _StrengthLearner(NodeController):
    """A node with a Bayes filter over its own mean SNR. A success in a deep fade shows that it is strong."""

    def __init__(self, view: NodeView, settings: StrengthSettings) -> None:
        super().__init__(view)
        self.require("see_fading")
        self._success_chance = settings.success_chance

    def initial_state(self, rows: int) -> State:
        """The probability of each level, and the gain in dB that the node saw last."""
        return np.full((rows, len(_LEVELS_DB)), 1 / len(_LEVELS_DB)), np.zeros(rows)

    def _gain_db(self, observations: np.ndarray) -> np.ndarray:
        return to_db(np.maximum(self.column(observations, "fading"), _LEAST_GAIN))

    def _tries(self, observations: np.ndarray, last_gain_db: np.ndarray) -> _Tries:
        rows = np.flatnonzero(self.column(observations, "sent"))
        return _Tries(rows, self.column(observations, "acknowledged")[rows] > 0, last_gain_db[rows])

    def _updated(self, beliefs: np.ndarray, tries: _Tries) -> np.ndarray:
        chances = self._success_chance(tries.gain_db[:, None] + _LEVELS_DB)
        weights = beliefs[tries.rows] * np.where(tries.won[:, None], chances, 1 - chances)
        beliefs = beliefs.copy()
        beliefs[tries.rows] = weights / weights.sum(axis=1, keepdims=True)
        return beliefs


@dataclass(frozen=True)
class LayeredFrameSettings(StrengthSettings):
    """The settings of `LayeredFrame`.

    Attributes:
        frame_slots: the length of a frame.
        memory_frames: a slot's record fades by a factor of e in this many frames.
        prior_tries: the tries without a surprise that every record starts with.
        restless_below_db: a node weaker than this thinks well of slots that it has hardly tried, and a stronger ill.
        hope_per_db: by how many successes, for each dB of the difference.
        strength_weight: a claim to send out of turn is the gain in dB, plus this times the SNR above 15 dB,
        record_weight: plus this times the slot's record,
        rate_weight: plus this times the node's successes a slot so far.
        first_bar_db: the claim that is needed at first, when tries out of turn also explore.
        bar_rise_db: how far that bar rises in the end.
        bar_slots: the time in which it rises half of the way.
    """

    frame_slots: int = tunable(3, 1, 1000, spread=0.1)
    memory_frames: float = tunable(230.0, 1)
    prior_tries: float = 7.4
    restless_below_db: float = tunable(14.1, spread=0.3)
    hope_per_db: float = 0.15
    strength_weight: float = tunable(0.48, spread=0.5)
    record_weight: float = tunable(45.0, spread=0.5)
    rate_weight: float = tunable(9.9, spread=0.5)
    first_bar_db: float = tunable(3.9, spread=0.5)
    bar_rise_db: float = tunable(7.2, spread=0.5)
    bar_slots: float = 280.0


class LayeredFrame(_StrengthLearner):
    """Several nodes share each slot of a short frame, and the strong ones also send on top of the others.

    A node keeps a record of each slot: its mean surprise there, which is a try's outcome less the chance that it
    expected at that power. In each frame it takes the slot with the best record as its seat, and sends there whatever
    its gain. So nodes of like strength, which ruin each other's packets, part. It sends out of turn when its gain, its
    strength and that slot's record make a success likely.
    """

    def __init__(self, view: NodeView, settings: LayeredFrameSettings) -> None:
        super().__init__(view, settings)
        self._settings = settings
        self._frame = max(round(settings.frame_slots), 1)

    def initial_state(self, rows: int) -> State:
        """Also each slot's tries and their summed surprises, the seat, the node's successes, and the clock."""
        by_slot, whole = np.zeros((rows, self._frame)), np.zeros(rows, int)
        return *super().initial_state(rows), by_slot, by_slot.copy(), whole, whole.copy(), whole.copy()

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        settings = self._settings
        beliefs, last_gain_db, counts, surprises, seat, successes, clock = state
        tries, slot = self._tries(observations, last_gain_db), clock % self._frame

        kept = np.where(slot == 0, 1 - 1 / settings.memory_frames, 1)[:, None]
        counts, surprises = counts * kept, surprises * kept
        tried = tries.rows, slot[tries.rows] - 1
        counts[tried] += 1
        surprises[tried] += tries.won - self._success_chance(tries.gain_db + beliefs[tries.rows] @ _LEVELS_DB)
        successes = successes + (self.column(observations, "acknowledged") > 0)
        beliefs = self._updated(beliefs, tries)
        snr_db, gain_db = beliefs @ _LEVELS_DB, self._gain_db(observations)

        choosing, seat = np.flatnonzero(slot == 0), seat.copy()
        seat[choosing] = self._best_slots(counts[choosing], surprises[choosing], snr_db[choosing])
        coming = np.arange(len(slot)), slot
        record = surprises[coming] / (counts[coming] + settings.prior_tries)
        sending = (seat == slot) | self._sends_out_of_turn(gain_db, snr_db, record, successes, clock)
        return sending.astype(np.int64), (beliefs, gain_db, counts, surprises, seat, successes, clock + 1)

    def _best_slots(self, counts: np.ndarray, surprises: np.ndarray, snr_db: np.ndarray) -> np.ndarray:
        """Weak nodes look around and strong ones stay, so that not all move at once."""
        hope = self._settings.hope_per_db * (self._settings.restless_below_db - snr_db)
        records = (surprises + hope[:, None]) / (counts + self._settings.prior_tries)
        return (records + 1e-9 * self.rng.random(records.shape)).argmax(axis=1)

    def _sends_out_of_turn(
        self, gain_db: np.ndarray, snr_db: np.ndarray, record: np.ndarray, successes: np.ndarray, clock: np.ndarray
    ) -> np.ndarray:
        settings = self._settings
        rate = (successes + 5) / (clock + 20)  # It starts from a typical node's quarter.
        claim = gain_db + settings.strength_weight * (snr_db - _MIDDLE_DB)
        claim += settings.record_weight * record + settings.rate_weight * rate
        return claim > settings.first_bar_db + settings.bar_rise_db * clock / (clock + settings.bar_slots)
