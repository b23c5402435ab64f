"""Barring by the share of grants that go unused.

The idea is from I. Leyva-Mayorga, M. A. Rodriguez-Hernandez, V. Pla, J. Martinez-Bauset and L. Tello-Oquendo, "Adaptive
access class barring for efficient mMTC" (2018): the ratio of idle to available resources goes through an adaptive
filter, whose output sets the barring. This follows their abstract. The filter and the map to a factor are our own.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from aloha_baselines.families.rach.cell import Cell, cell_of
from aloha_baselines.policy import State, ViewController
from aloha_baselines.settings import from_task, probability, tunable
from aloha_env.families.rach.task import RachTask
from aloha_env.families.rach.view import BarringView


@dataclass(frozen=True)
class IdleGrantsSettings:
    """The factor is `gain` times the filtered share of idle grants, to the power of `exponent`.

    Attributes:
        step_size: the share of its error by which the filter moves after each part of a step.
        gain: above 1, it keeps a lightly loaded cell from barring.
        exponent: how steeply the factor falls with the idle grants.
        cell: the model of the base station, for its grants and preambles.
    """

    step_size: float = probability(0.3)
    gain: float = tunable(2.5, spread=0.7)
    exponent: float = tunable(1.2, high=10, spread=0.5)
    cell: Cell = from_task(cell_of(RachTask()))

    def for_task(self, task: RachTask) -> Self:
        return replace(self, cell=cell_of(task))


class IdleGrants(ViewController):
    """Tracks the share of idle grants by least mean squares with one weight, and bars harder as that share falls."""

    def __init__(self, view: BarringView, settings: IdleGrantsSettings) -> None:
        super().__init__(view)
        self._settings = settings

    def initial_state(self, rows: int) -> State:
        """The filter's output."""
        return (np.ones(rows),)

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        settings, cell = self._settings, self._settings.cell
        (filtered,) = state
        for served in self.view.shares(observations)[..., -1].T:
            idle = np.maximum(1 - served * cell.preambles / cell.grants, 0)
            filtered = filtered + settings.step_size * (idle - filtered)
        return self.view.nearest_level(settings.gain * filtered**settings.exponent), (filtered,)
