"""What an agent's network sees, and how its output becomes an action. Training and `predict` share this.

A change to any features changes what stored policies do, so add features under a new name instead.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from typing import ClassVar, Generic, TypeVar

import numpy as np
from gymnasium.spaces import Box, Space

from aloha_agents.recipes.recipe import Recipe
from aloha_baselines.policy import State
from aloha_env import checks
from aloha_env.core import View

ViewType = TypeVar("ViewType", bound=View)
FEATURE_LIMIT = 100.0
# Added to a share before its logarithm is taken.
LEAST_SHARE = 0.003
# Outputs from minus this to this reach across the whole range of an action, from anywhere in it.
OUTPUT_REACH = 12.0


class Features(ABC, Generic[ViewType]):
    """Turns observations into a network's inputs, and its outputs into actions. Arrays have a row for each agent.

    Attributes:
        size: the number of inputs.
        hand_made: whether they were designed for a task, and so hold part of its answer. Results say so.
    """

    size: int
    hand_made: ClassVar[bool] = True

    def __init__(self, view: ViewType) -> None:
        self.view = view
        self.observation_size = view.observation_space.shape[0]

    def space(self) -> Box:
        return Box(-FEATURE_LIMIT, FEATURE_LIMIT, (self.size,), np.float32)

    def output_space(self) -> Space:
        return self.view.action_space

    @abstractmethod
    def used_options(self) -> Collection[str]:
        """The names of the training options that have an effect on these features."""

    @abstractmethod
    def initial_state(self, rows: int) -> State:
        """What the features remember at the start of an episode."""

    @abstractmethod
    def observe(self, observations: np.ndarray, state: State) -> tuple[np.ndarray, State]:
        """The inputs [row, size], and the state after these observations."""

    def action(self, outputs: np.ndarray, observations: np.ndarray, state: State) -> np.ndarray:
        """The environment's actions, given the state that `observe` returned."""
        return outputs

    def overshoot(self, outputs: np.ndarray, observations: np.ndarray, state: State) -> np.ndarray:
        """How far outputs [row, output] point outside the range of actions, in units of output."""
        return np.zeros((len(outputs), 1))

    def origins(self, observations: np.ndarray) -> np.ndarray:
        """The actions [row, output] that outputs of 0 ask for, in units of output from the middle of the Box."""
        raise NotImplementedError


def update_averages(averages: np.ndarray, decays: np.ndarray, values: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Take a row's `count`-th values into exponential averages [row, decay, value]. The first ones weigh equally."""
    weight = np.maximum(1 - decays, 1 / np.maximum(count, 1)[:, None])
    return averages + weight[..., None] * (values[:, None] - averages)


class GeneralFeatures(Features[View]):
    """For any task: the last `window` observations, with the log-odds of the columns that lie in [0, 1].

    With continuous actions, an output is a step from the last action if the recipe is `relative` and the observation
    shows that action. Otherwise it is a step from the middle of the Box.
    """

    hand_made = False

    def __init__(self, view: View, recipe: Recipe) -> None:
        super().__init__(view)
        seen, acted = view.observation_space, view.action_space
        self._box = acted if isinstance(acted, Box) else None
        self._share_columns = np.flatnonzero((seen.low == 0) & (seen.high == 1))
        self._window, self._relative = recipe.window, recipe.relative
        self._width = self.observation_size + len(self._share_columns) + 1
        self.size = self._window * self._width

    def used_options(self) -> Collection[str]:
        if self._box is None:
            return ["window"]
        if self.view.last_action(np.zeros((1, self.observation_size))) is None:
            return ["window", "overshoot_cost"]
        return ["window", "overshoot_cost", "relative"]

    def output_space(self) -> Space:
        if self._box is None:
            return self.view.action_space
        return Box(-OUTPUT_REACH, OUTPUT_REACH, self._box.shape, np.float32)

    def initial_state(self, rows: int) -> State:
        """The inputs of the earlier observations in the window."""
        if self._window == 1:
            return ()
        return (np.zeros((rows, self.size - self._width), np.float32),)

    def observe(self, observations: np.ndarray, state: State) -> tuple[np.ndarray, State]:
        first = self.view.is_first(observations)[:, None]
        shares = observations[:, self._share_columns]
        log_odds = np.log((shares + LEAST_SHARE) / (1 - shares + LEAST_SHARE))
        newest = np.clip(np.hstack([3 * observations, log_odds / 2]) * ~first, -FEATURE_LIMIT, FEATURE_LIMIT)
        seen = np.concatenate([newest, 2 * first, *state], axis=1, dtype=np.float32)
        if self._window > 1:
            state = (seen[:, : -self._width],)
        return seen, state

    def _wanted(self, box: Box, outputs: np.ndarray, observations: np.ndarray) -> np.ndarray:
        """The actions that the outputs ask for, which may lie outside the Box."""
        start = self.view.last_action(observations) if self._relative else None
        if start is None:
            start = (box.low + box.high) / 2
        return start + _output_unit(box) * outputs

    def origins(self, observations: np.ndarray) -> np.ndarray:
        if self._box is None:
            return np.zeros((len(observations), 0), np.float32)
        box = self._box
        starts = self._wanted(box, np.zeros((len(observations), *box.shape)), observations)
        return ((starts - (box.low + box.high) / 2) / _output_unit(box)).astype(np.float32)

    def action(self, outputs: np.ndarray, observations: np.ndarray, state: State) -> np.ndarray:
        if self._box is None:
            return outputs
        return np.clip(self._wanted(self._box, outputs, observations), self._box.low, self._box.high).astype(np.float32)

    def overshoot(self, outputs: np.ndarray, observations: np.ndarray, state: State) -> np.ndarray:
        if self._box is None:
            return super().overshoot(outputs, observations, state)
        wanted = self._wanted(self._box, outputs, observations)
        return np.abs(wanted - np.clip(wanted, self._box.low, self._box.high)) / _output_unit(self._box)


def _output_unit(box: Box) -> np.ndarray:
    """How far a unit of output moves each coordinate of an action."""
    return 1 / OUTPUT_REACH * (box.high - box.low)


# Each family's features by their names, by the kind of its view.
HAND_MADE: dict[str, Mapping[str, Callable[..., Features]]] = {}


def make_features(view: View, recipe: Recipe) -> Features:
    suited = {"general": GeneralFeatures, **HAND_MADE.get(view.kind, {})}
    make = suited[checks.choice(f"features for {view.task_id}", recipe.features, suited)]
    return make(view, recipe)
