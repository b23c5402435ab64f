"""The environments as a learner sees them: a row for each agent, features in, and a training reward out."""

import math

import numpy as np
from gymnasium.spaces import flatdim
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from aloha_agents.learner.family import TRUTH_COUNT, family_of
from aloha_agents.learner.shaping import Transition
from aloha_agents.policies.feature_wrapper import FeatureWrapper
from aloha_agents.policies.features import make_features
from aloha_agents.recipes.recipe import ALGORITHMS, Recipe
from aloha_baselines.benchmark.wrapping import FrozenVecEnv
from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.core.engine import Info
from aloha_env.tasks import Task
from aloha_env.vector import AlohaVectorEnv

# Episodes are cut together, this often, since a reset has a cost of its own.
_CUT_EVERY = 10
_MOST_CUT_PROB = 0.7


def training_env(task: Task, recipe: Recipe) -> VecEnv:
    if recipe.episode_steps:
        task = task.with_options({"max_episode_steps": recipe.episode_steps})
    overshoot_cost = 0.0 if ALGORITHMS[recipe.algorithm].overshoot_in_loss else recipe.overshoot_cost
    return FeatureWrapper(AgentRows(task, recipe), make_features(task.view, recipe), overshoot_cost)


class AgentRows(FrozenVecEnv):
    """Every agent index of every environment as one row, for training one policy that all agents share.

    A row's episode also ends when an agent comes or leaves. In between, it shows zeros and is paid nothing.
    """

    render_mode = None

    def __init__(self, task: Task, recipe: Recipe) -> None:
        self._task, self._recipe, self._family = task, recipe, family_of(task)
        self._envs = AlohaVectorEnv(recipe.num_envs, task, autoreset_mode=AutoresetMode.DISABLED)
        self._shaping = self._family.shapings[recipe.shaping](task, recipe)
        self._agents = math.prod(task.agent_shape)
        self._steps = 0
        state_space = task.state_space()
        self.state_size = 0 if state_space is None else flatdim(state_space)
        super().__init__(recipe.num_envs * self._agents, task.view.observation_space, task.view.action_space)

    @property
    def present(self) -> np.ndarray:
        """The rows that have an agent behind the last observations."""
        return self._present.ravel()

    @property
    def truths(self) -> np.ndarray:
        """[row, truth] behind the last observations."""
        return np.repeat(self._truths, self._agents, axis=0).astype(np.float32)

    def state(self) -> np.ndarray | None:
        """[env, column]: the whole truth behind the last observations, or None if the task does not tell it."""
        return self._flat_state() if self.state_size else None

    def _flat_state(self) -> np.ndarray:
        state = self._envs.state().reshape(self._envs.num_envs, -1)
        if not np.isfinite(state).all():
            raise InputError(f"the state of {self._task.task_id} must be finite, got {checks.show(state)}")
        return state

    def critic_inputs(self) -> np.ndarray:
        """[row, column]: the truth as each agent's central critic reads it."""
        return self._for_critic(self._flat_state())

    def critic_input_count(self) -> int:
        return self._for_critic(np.zeros((self._envs.num_envs, self.state_size))).shape[1]

    def _for_critic(self, state: np.ndarray) -> np.ndarray:
        inputs = self._family.critic_inputs(self._task, state, self._shaping.hidden_values())
        return inputs.reshape(self.num_envs, -1).astype(np.float32, copy=False)

    def _truths_in(self, info: Info) -> np.ndarray:
        truths = self._family.truths(info)
        return np.zeros((self._envs.num_envs, TRUTH_COUNT)) if truths is None else truths

    def reset(self) -> np.ndarray:
        self._observations, info = self._envs.reset(seed=self._seeds[: self._envs.num_envs])
        self._present = self._task.present_agents(info)
        self._truths = self._truths_in(info)
        self._reset_seeds()
        return self._observations.reshape(self.num_envs, -1)

    def step_wait(self) -> VecEnvStepReturn:
        before, acted = self._observations, self._present
        actions = self._actions.reshape(acted.shape + self._actions.shape[1:])
        after, rewards, terminated, truncated, info = self._envs.step(actions)
        rewards = self._shaping(Transition(before, after, acted, rewards, info)) * acted
        self._observations = after
        self._present = self._task.present_agents(info).copy()
        self._truths = self._truths_in(info)

        ended = terminated | truncated | self._episodes_to_cut(info)
        rows_ended = np.repeat(ended, self._agents) | (acted != self._present).ravel()
        # The learner goes on valuing a future only where it was cut short.
        cut_short = (acted & self._present).ravel() & ~np.repeat(terminated, self._agents)
        last = after.reshape(self.num_envs, -1)
        infos: list[Info] = [{}] * self.num_envs  # Rows with nothing to say share one.
        for row in np.flatnonzero(rows_ended):
            infos[row] = {"terminal_observation": last[row], "TimeLimit.truncated": bool(cut_short[row])}

        if ended.any():
            self._observations, info = self._envs.reset(options={"reset_mask": ended})
            self._present[ended] = self._task.present_agents(info)[ended]
            self._truths[ended] = self._truths_in(info)[ended]
        return self._observations.reshape(self.num_envs, -1), rewards.ravel().astype(np.float32), rows_ended, infos

    def _episodes_to_cut(self, info: Info) -> np.ndarray:
        """The episodes that end early, for the recipe's `episode_packets` and `stagger`."""
        self._steps += 1
        count = self._envs.num_envs
        cut = np.zeros(count, bool)
        if self._steps % _CUT_EVERY:
            return cut
        packets = self._family.packets(self._task, info)
        if self._recipe.episode_packets and packets is not None:
            # Steps with many packets cost the most and have the least noise, so fewer of them are needed.
            chance = np.minimum(packets * _CUT_EVERY / self._recipe.episode_packets, _MOST_CUT_PROB)
            cut |= self._envs.np_random.random(count) < chance
        if self._recipe.stagger:
            first_cuts = np.arange(count) * (self._task.max_episode_steps / count)
            cut |= first_cuts // _CUT_EVERY == self._steps // _CUT_EVERY
        return cut
