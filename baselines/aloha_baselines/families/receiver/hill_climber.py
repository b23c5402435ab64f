"""A controller with no model at all."""

from dataclasses import dataclass

import numpy as np

from aloha_baselines.families.receiver.controller import SettingController
from aloha_baselines.policy import State
from aloha_baselines.settings import probability, ratio_between_phases
from aloha_env.families.receiver.view import ReceiverView


@dataclass(frozen=True)
class HillClimberSettings:
    """The settings of `HillClimber`.

    Attributes:
        first_threshold, first_prob: the mu and q_0 at which the search starts.
        backoff_ratio: q_(i+1)/q_i, which is not searched.
        probe: how far from the centre it first tries, in natural-log units.
        step: scales the move of the centre along the measured slope.
        patience: after this many pairs of steps, the moves have halved, and the probes have shrunk by sqrt(2).
    """

    first_threshold: float = 0.3
    first_prob: float = probability(0.04)
    backoff_ratio: float = ratio_between_phases(0.9)
    probe: float = 0.3
    step: float = 0.5
    patience: float = 30.0


class HillClimber(SettingController):
    """Climbs the measured rate over (ln mu, ln q_0), by Spall's simultaneous perturbation.

    In a pair of steps it tries the two sides of its centre along a diagonal, and then moves toward the better one.
    It takes the two diagonals in turn, where Spall draws them at random.
    """

    def __init__(self, view: ReceiverView, settings: HillClimberSettings) -> None:
        super().__init__(view)
        self._settings = settings

    def initial_state(self, rows: int) -> State:
        """The centre of the search, the steps played, and the last step's rate."""
        centre = np.log([self._settings.first_threshold, self._settings.first_prob])
        return np.tile(centre, (rows, 1)), np.zeros(rows, int), np.zeros(rows)

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        settings, feedback = self._settings, self.view.observations.decode(observations)
        centre, steps, last_rate = state
        steps = steps + feedback.started
        rate = feedback.decoded_packets * np.log1p(self.view.actions.decode(feedback.action)[0])
        shrink = (1 / (1 + steps / 2 / settings.patience))[:, None]
        pair_done = (feedback.started & (steps % 2 == 0))[:, None]
        contrast = ((last_rate - rate) / np.maximum(last_rate + rate, 1e-12))[:, None]
        move = np.clip(settings.step * shrink * contrast / settings.probe, -1.5, 1.5) * _direction(steps - 1)
        # With nothing decoded there is no slope, and only a lower threshold can find one.
        move = np.where((last_rate + rate == 0)[:, None], [-1.5, 0.0], move)
        centre = np.clip(np.where(pair_done, centre + move, centre), *self.view.actions.log_range[:, :2])
        sign = np.where(steps % 2, -1, 1)[:, None]
        threshold, prob = np.exp(centre + sign * settings.probe * np.sqrt(shrink) * _direction(steps)).T
        return self.geometric_action(threshold, prob, min(settings.backoff_ratio, 1)), (centre, steps, rate)


def _direction(steps: np.ndarray) -> np.ndarray:
    """The two diagonals, each for a pair of steps in turn."""
    return np.where((steps // 2 % 2 == 0)[:, None], [1.0, 1.0], [1.0, -1.0])
