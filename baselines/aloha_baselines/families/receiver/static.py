"""Policies that ignore feedback: fixed settings and random ones."""

from dataclasses import dataclass

import numpy as np

from aloha_baselines.families.receiver.controller import SettingController
from aloha_baselines.policy import State
from aloha_baselines.settings import probability, ratio_between_phases
from aloha_env.families.receiver.actions import ActionMap
from aloha_env.families.receiver.view import ReceiverView


@dataclass(frozen=True)
class BackoffSettings:
    """`threshold` is the linear SINR threshold mu, and `first_prob` is q_0."""

    threshold: float = 0.5
    first_prob: float = probability(0.1)


@dataclass(frozen=True)
class FixedSettings(BackoffSettings):
    """A whole setting: mu, q_0, and the `ratios` q_(i+1)/q_i. The last ratio repeats if there are more phases."""

    first_prob: float = probability(0.05)
    ratios: tuple[float, ...] = ratio_between_phases((0.8, 0.8, 0.8, 0.8))

    def transmit_probs(self, cutoff_phase: int) -> np.ndarray:
        ratios = [min(self.ratios[min(phase, len(self.ratios) - 1)], 1) for phase in range(cutoff_phase)]
        return np.maximum(np.cumprod([min(self.first_prob, 1.0), *ratios]), 1e-300)

    def action(self, actions: ActionMap) -> np.ndarray:
        return actions.nearest(self.threshold, self.transmit_probs(actions.cutoff_phase))


class Fixed(SettingController):
    """Plays one setting in every step, whatever the network and the feedback."""

    def __init__(self, view: ReceiverView, settings: FixedSettings) -> None:
        super().__init__(view)
        self._action = settings.action(view.actions)

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        return np.tile(self._action, (len(observations), 1)), state


def binary_backoff(view: ReceiverView, settings: BackoffSettings) -> Fixed:
    """Binary exponential backoff: q halves after each failure."""
    return Fixed(view, FixedSettings(settings.threshold, settings.first_prob, (0.5,)))


class Random(SettingController):
    """Plays a uniformly random point of the action Box in each step."""

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        return self.rng.uniform(-1, 1, (len(observations), self.view.actions.size)).astype(np.float32), state
