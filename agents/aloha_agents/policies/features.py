"""What an agent's network sees, and how its output becomes an action. Training and `predict` share this.

A change to any features changes what stored policies do, so add features under a new name instead.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from typing import ClassVar, Generic, TypeVar

import numpy as np
from gymnasium.spaces import Box, Space

from aloha_agents.recipes.recipe import Recipe
from aloha_agents.runs import Scaling
from aloha_baselines.policy import State
from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.core import View

ViewType = TypeVar("ViewType", bound=View)
FEATURE_LIMIT = 100.0
# Added to a share before its logarithm is taken.
LEAST_SHARE = 0.003
# Outputs from minus this to this reach across the whole range of an action, from anywhere in it.
OUTPUT_REACH = 12.0
_FREE_OVERSHOOT, _MOST_SQUARED_OVERSHOOT = 0.3, 10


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

    def used_options(self) -> Collection[str]:
        """The names of the training options that have an effect on these features."""
        return ()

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
        return np.zeros((len(observations), 0), np.float32)

    def overshoot_charge(self, outputs: np.ndarray, observations: np.ndarray, state: State) -> np.ndarray:
        """[row]: the squared overshoot, beyond a margin that leaves the corners free.

        Outputs far outside the range of actions all act alike, so without a charge nothing would lead a policy back.
        """
        excess = np.maximum(self.overshoot(outputs, observations, state) - _FREE_OVERSHOOT, 0)
        return np.minimum((excess**2).sum(axis=1), _MOST_SQUARED_OVERSHOOT)


def update_averages(averages: np.ndarray, decays: np.ndarray, values: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Take a row's `count`-th values into exponential averages [row, decay, value]. The first ones weigh equally."""
    weight = np.maximum(1 - decays, 1 / np.maximum(count, 1)[:, None])
    return averages + weight[..., None] * (values[:, None] - averages)


def with_log_odds(observations: np.ndarray, space: Box, columns: list[int]) -> np.ndarray:
    """The observations, and then the log-odds of each of these columns' places between their bounds."""
    low, high = space.low[columns].astype(float), space.high[columns].astype(float)
    shares = np.clip((observations[:, columns] - low) / (high - low), 0, 1)
    return np.hstack([observations, np.log((shares + LEAST_SHARE) / (1 - shares + LEAST_SHARE))])


class GeneralFeatures(Features[View]):
    """For any task: the last `window` observations with their log-odds, scaled, and whether each opens an episode.

    With continuous actions, an output is a step from the last action if the recipe is `relative` and the observation
    shows that action. Otherwise it is a step from the middle of the Box.
    """

    hand_made = False
    reach: ClassVar[float] = OUTPUT_REACH

    def __init__(self, view: View, recipe: Recipe, scaling: Scaling) -> None:
        super().__init__(view)
        self._space, self._scaling = view.observation_space, scaling
        self._centres, self._gains = np.array(scaling["centres"]), np.array(scaling["gains"])
        self._window, self._relative = recipe.window, recipe.relative
        self._width = self.observation_size + len(scaling["odds_columns"]) + 1
        self.size = self._window * self._width
        acted = view.action_space
        self._box = acted if isinstance(acted, Box) else None
        if self._box is not None:
            low, high = (bound.astype(np.result_type(bound, np.float32)) for bound in (self._box.low, self._box.high))
            self._middle = low / 2 + high / 2  # Halved first, so that the widest Box does not overflow.
            self._output_unit = 2 / OUTPUT_REACH * np.where(high > low, high / 2 - low / 2, 1)

    def used_options(self) -> Collection[str]:
        if self._box is None:
            return ["window"]
        if self.view.last_action(np.zeros((1, self.observation_size))) is None:
            return ["window", "overshoot_cost"]
        return ["window", "overshoot_cost", "relative"]

    def output_space(self) -> Space:
        if self._box is None:
            return self.view.action_space
        return Box(-self.reach, self.reach, self._box.shape, np.float32)

    def initial_state(self, rows: int) -> State:
        """The inputs of the earlier observations in the window."""
        if self._window == 1:
            return ()
        return (np.zeros((rows, self.size - self._width), np.float32),)

    def observe(self, observations: np.ndarray, state: State) -> tuple[np.ndarray, State]:
        first = self.view.is_first(observations)[:, None]
        newest = (with_log_odds(observations, self._space, self._scaling["odds_columns"]) - self._centres) * self._gains
        if self._scaling["first_is_blank"]:
            newest *= ~first
        seen = np.concatenate([newest.clip(-FEATURE_LIMIT, FEATURE_LIMIT), 2 * first, *state], axis=1, dtype=np.float32)
        if self._window > 1:
            state = (seen[:, : -self._width],)
        return seen, state

    def _start(self, observations: np.ndarray) -> np.ndarray:
        """The actions that outputs of 0 ask for."""
        last = self.view.last_action(observations) if self._relative else None
        return np.broadcast_to(self._middle, (len(observations), len(self._middle))) if last is None else last

    def origins(self, observations: np.ndarray) -> np.ndarray:
        if self._box is None:
            return super().origins(observations)
        return ((self._start(observations) - self._middle) / self._output_unit).astype(np.float32)

    def action(self, outputs: np.ndarray, observations: np.ndarray, state: State) -> np.ndarray:
        if self._box is None:
            return outputs
        with np.errstate(over="ignore"):
            wanted = self._start(observations) + self._output_unit * outputs
        if self._box.dtype.kind != "f":
            wanted = np.rint(wanted)
        return np.clip(wanted, self._box.low, self._box.high).astype(self._box.dtype)

    def overshoot(self, outputs: np.ndarray, observations: np.ndarray, state: State) -> np.ndarray:
        if self._box is None:
            return super().overshoot(outputs, observations, state)
        return np.maximum(np.abs(self.origins(observations) + outputs) - OUTPUT_REACH / 2, 0)


class PlainFeatures(GeneralFeatures):
    """What other libraries would see and do: scaled observations without log-odds, and outputs that span the Box."""

    reach = OUTPUT_REACH / 2

    def _start(self, observations: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self._middle, (len(observations), len(self._middle)))

    def used_options(self) -> Collection[str]:
        return ["window"]


def _unmeasured_scaling(view: View) -> Scaling:
    """The scaling of every policy from before runs measured theirs."""
    space = view.observation_space
    shares = np.flatnonzero((space.low == 0) & (space.high == 1)).tolist()
    gains = [3.0] * space.shape[0] + [0.5] * len(shares)
    return {"odds_columns": shares, "centres": [0.0] * len(gains), "gains": gains, "first_is_blank": True}


_FOR_ANY_TASK = {"plain": PlainFeatures, "general": GeneralFeatures}
# Each family's features by their names, by the kind of its view.
HAND_MADE: dict[str, Mapping[str, Callable[..., Features]]] = {}


def make_features(view: View, recipe: Recipe, scaling: Scaling | None = None) -> Features:
    if recipe.features in _FOR_ANY_TASK:
        return _FOR_ANY_TASK[recipe.features](view, recipe, scaling or _unmeasured_scaling(view))
    hand_made = HAND_MADE.get(view.kind, {})
    if recipe.features not in hand_made:
        raise InputError(f"features={checks.show(recipe.features)} are not made for {view.task_id}: give 'general'")
    return hand_made[recipe.features](view, recipe)
