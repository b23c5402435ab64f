"""What a family of tasks can add to training. A family that adds nothing is trained with the defaults here."""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, ClassVar, Generic, NamedTuple

import numpy as np

from aloha_agents.learner.shaping import Relative, Scaled, Shaping, Unshaped
from aloha_agents.policies.features import HAND_MADE, Features
from aloha_agents.policies.trained import TrainedPolicy
from aloha_agents.recipes.recipe import Recipe
from aloha_agents.recipes.registry import register_family_recipes
from aloha_baselines.benchmark.policy_spec import PolicySpec
from aloha_baselines.records import Results
from aloha_env.core import Task
from aloha_env.core.engine import Info
from aloha_env.core.task import TaskType

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The hidden values that a network with memory learns to guess in training.
TRUTH_COUNT = 3


class FinishedRun(NamedTuple):
    """A trained policy, the baselines beside it, their results, and the seeds of some test episodes to draw."""

    policy: TrainedPolicy
    baselines: Mapping[str, PolicySpec]
    results: Results
    seeds: list[int]


class Family(Generic[TaskType]):
    """How the tasks of one family are trained.

    Attributes:
        kind: that of its tasks' view.
        features: the hand-made inputs that its recipes may name.
        shapings: the reward shapings that they may name.
        recipes: the package whose recipes.toml has its tasks' recipes.
    """

    kind: ClassVar[str]
    features: ClassVar[Mapping[str, Callable[..., Features]]] = {}
    recipes: ClassVar[str | None] = None
    shapings: ClassVar[Mapping[str, type[Shaping]]] = {"relative": Relative, "scaled": Scaled, "none": Unshaped}

    def truths(self, info: Info) -> np.ndarray | None:
        """[env, TRUTH_COUNT]: hidden values, each on a scale of about 1. None if there are none to guess."""
        return None

    def critic_inputs(self, task: TaskType, state: np.ndarray, of_shaping: np.ndarray | None) -> np.ndarray:
        """[env, agent, column] for a central critic, from `state()` and the shaping's `hidden_values`."""
        inputs = np.repeat(state[:, None], math.prod(task.agent_shape), axis=1)
        return inputs if of_shaping is None else np.concatenate([inputs, of_shaping], axis=-1)

    def reward_has_own_unit(self, task: TaskType) -> bool:
        """Whether the reward may be in another unit than the reference, so that its size must be measured."""
        return True

    def fitted(self, task: TaskType, recipe: Recipe) -> Recipe:
        """The recipe of a new run, with any values that must follow the task and that the user has not chosen."""
        return recipe

    def picture(self, task: TaskType, run: FinishedRun) -> "Figure":
        """Show how a trained policy acts. By default, its score along an episode beside those of the baselines."""
        from aloha_baselines.reporting.plots import traces  # It imports Matplotlib.

        return traces(run.results["rows"], task.steady)


_FAMILIES: dict[str, Family] = {}


def register_family(family: Family) -> None:
    _FAMILIES[family.kind] = family
    HAND_MADE[family.kind] = family.features
    if family.recipes is not None:
        register_family_recipes(family.recipes)


def family_of(task: Task) -> Family:
    return _FAMILIES.get(task.view.kind, Family())
