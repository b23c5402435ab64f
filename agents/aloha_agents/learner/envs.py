"""The environments as a learner sees them: a row for each agent, and a training reward."""

import math
from typing import NamedTuple

import numpy as np
from gymnasium.vector import AutoresetMode

from aloha_agents.learner.family import family_of
from aloha_agents.learner.shaping import Transition, Units
from aloha_agents.recipes.recipe import PpoRecipe, Recipe
from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.core.engine import Info
from aloha_env.tasks import Task
from aloha_env.vector import AlohaVectorEnv

# The first episodes are cut together, this often, since a reset has a cost of its own.
_CUT_EVERY = 10


class Outcome(NamedTuple):
    """What a step brought, as arrays [row, ...].

    Attributes:
        last_observations: those after the step, and before any reset.
        ended: whether the row's next observation opens an episode.
        cut_short: whether that is for a time limit, so that the future goes on having a value.
    """

    last_observations: np.ndarray
    rewards: np.ndarray
    ended: np.ndarray
    cut_short: np.ndarray


class AgentRows:
    """Every agent index of every environment as one row, for training one policy that all agents share.

    A row's episode also ends when an agent comes or leaves. In between, it shows zeros and is paid nothing.
    """

    def __init__(self, task: Task, recipe: Recipe, units: Units, seed: int) -> None:
        if recipe.episode_steps:
            task = task.with_options({"max_episode_steps": recipe.episode_steps})
        self.task, self._family, self._agents = task, family_of(task), math.prod(task.agent_shape)
        self.count = recipe.num_envs * self._agents
        self._shaping = self._family.shapings[recipe.shaping](task, recipe, units)
        self._envs = AlohaVectorEnv(recipe.num_envs, task, autoreset_mode=AutoresetMode.DISABLED)
        self._guesses = isinstance(recipe, PpoRecipe) and recipe.recurrent > 0
        self._observations, info = self._envs.reset(seed=seed)
        self._present, self._truths = task.present_agents(info), self._truths_in(info)
        self._steps = 0
        # The step after which each environment is cut short once, or 0.
        even_times = np.arange(recipe.num_envs) * (task.max_episode_steps / recipe.num_envs)
        self._cuts = even_times // _CUT_EVERY * _CUT_EVERY if recipe.stagger else np.zeros(recipe.num_envs)

    @property
    def observations(self) -> np.ndarray:
        return self._observations.reshape(self.count, -1)

    @property
    def present(self) -> np.ndarray:
        """The rows that have an agent behind the observations."""
        return self._present.ravel()

    def step(self, actions: np.ndarray) -> Outcome:
        before, acted = self._observations, self._present
        after, rewards, terminated, truncated, info = self._envs.step(actions.reshape(acted.shape + actions.shape[1:]))
        rewards = self._shaping(Transition(before, after, acted, rewards, info)) * acted
        self._observations, self._truths = after, self._truths_in(info)
        self._present = self.task.present_agents(info).copy()
        self._steps += 1

        ended = terminated | truncated | (self._cuts == self._steps)
        rows_ended = ended.repeat(self._agents) | (acted != self._present).ravel()
        cut_short = rows_ended & (acted & self._present).ravel() & ~terminated.repeat(self._agents)
        if ended.any():
            self._observations, info = self._envs.reset(options={"reset_mask": ended})
            self._present[ended] = self.task.present_agents(info)[ended]
            self._truths[ended] = self._truths_in(info)[ended]
        return Outcome(after.reshape(self.count, -1), rewards.ravel().astype(np.float32), rows_ended, cut_short)

    # What training may know beside the observations, each as an array [row, column]. An actor never reads it.

    def state(self) -> np.ndarray:
        """The whole truth, with a row for each environment."""
        state = self._envs.state().reshape(self._envs.num_envs, -1)
        if not np.isfinite(state).all():
            raise InputError(f"the state of {self.task.task_id} must be finite, got {checks.show(state)}")
        return state

    def critic_inputs(self) -> np.ndarray:
        """The truth as each agent's central critic reads it."""
        inputs = self._family.critic_inputs(self.task, self.state(), self._shaping.hidden_values())
        return inputs.reshape(self.count, -1)

    def truths_to_guess(self) -> np.ndarray:
        """A few hidden values for an LSTM, or none if the family names none."""
        return self._truths.repeat(self._agents, axis=0)

    def _truths_in(self, info: Info) -> np.ndarray:
        truths = self._family.truths(info) if self._guesses else None
        return np.zeros((self._envs.num_envs, 0)) if truths is None else truths
