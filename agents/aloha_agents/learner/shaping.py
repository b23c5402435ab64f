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


class Shaping(ABC, Generic[TaskType]):
    """Turns the steps of a recipe's environments into training rewards. It may remember earlier steps.

    Attributes:
        used_options: the names of the training options that have an effect on it.
    """

    used_options: ClassVar[tuple[str, ...]] = ()

    def __init__(self, task: TaskType, recipe: Recipe) -> None:
        self.task = task

    @staticmethod
    def ignored_task_options(task: TaskType) -> list[str]:
        """The options that change this task's reward, but would not change the shaped one."""
        return []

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
    """The reward over the mean reference so far. It is near 1 whatever its unit, and has the same best policy."""

    def __init__(self, task: Task, recipe: Recipe) -> None:
        super().__init__(task, recipe)
        self._total, self._count = 0.0, 0

    def __call__(self, step: Transition) -> np.ndarray:
        self._total += float(np.abs(step.info["optimal_sum_rate"]).mean())
        self._count += 1
        if self._total == 0:
            return step.rewards
        return step.rewards / (self._total / self._count)


class Relative(Shaping[Task]):
    """The reward over the step's reference, less 1, so that weak and strong networks count alike."""

    def __call__(self, step: Transition) -> np.ndarray:
        rewards = step.rewards.astype(np.float32)
        references = step.info["optimal_sum_rate"]
        if not references.all():
            raise InputError(f"shaping='relative' divides by the reference, but {self.task.task_id} had one of 0")
        if self.task.agent_shape:
            references = references[:, None]
        return rewards / references - 1
