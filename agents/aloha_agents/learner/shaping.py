"""Reward shaping: what an agent is paid in training. A policy never sees it, and scores use the task's own reward."""

from abc import ABC, abstractmethod
from typing import ClassVar, Generic, NamedTuple

import numpy as np

from aloha_agents.recipes.recipe import Recipe
from aloha_env.checks import InputError
from aloha_env.core import Task
from aloha_env.core.engine import Info
from aloha_env.core.task import TaskType


class Transition(NamedTuple):
    """A step of all environments. Arrays are [env, ...], or [env, agent, ...] with many agents."""

    before: np.ndarray
    after: np.ndarray
    acted: np.ndarray
    rewards: np.ndarray
    info: Info


class Units(NamedTuple):
    """The sizes by which a shaping divides. A run measures them before its first step.

    Attributes:
        reward: the size of the rewards over that of the references, or 1 if the reward is in their unit.
        reference: the mean size of the references.
    """

    reward: float
    reference: float


class Shaping(ABC, Generic[TaskType]):
    """Turns the steps of a recipe's environments into training rewards. It may remember earlier steps.

    Attributes:
        used_options: the names of the training options that have an effect on it.
    """

    used_options: ClassVar[tuple[str, ...]] = ()

    def __init__(self, task: TaskType, recipe: Recipe, units: Units) -> None:
        self.task, self.units = task, units

    @abstractmethod
    def __call__(self, step: Transition) -> np.ndarray:
        """The training rewards, in the shape of the task's own."""

    def hidden_values(self) -> np.ndarray | None:
        """[env, agent, column]: what it remembers that later rewards depend on, for a central critic."""
        return None


class Unshaped(Shaping[Task]):
    """The task's own reward."""

    def __call__(self, step: Transition) -> np.ndarray:
        return step.rewards


class Scaled(Shaping[Task]):
    """The reward over a constant. It is near 1 in size whatever its unit, and has the same best policy."""

    def __call__(self, step: Transition) -> np.ndarray:
        return step.rewards / (self.units.reward * self.units.reference)


class Relative(Shaping[Task]):
    """The reward over the step's reference, less 1, so that weak and strong networks count alike."""

    def __call__(self, step: Transition) -> np.ndarray:
        rewards = step.rewards / self.units.reward
        references = step.info["optimal_sum_rate"]
        if not references.all():
            raise InputError(f"shaping='relative' divides by the reference, but {self.task.task_id} had one of 0")
        if self.task.agent_shape:
            references = references[:, None]
        return rewards / references - 1
