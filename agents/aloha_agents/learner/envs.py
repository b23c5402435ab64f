"""The environments as a learner sees them: features in, network outputs out, and a training reward."""

from typing import Any

import numpy as np
from gymnasium.spaces import Discrete
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from aloha_agents.policies.features import Features, SettingFeatures
from aloha_baselines.controller import restart_rows
from aloha_env.engines.nodes import NodeEngine
from aloha_env.sb3 import FrozenVecEnv

_FREE_OVERSHOOT = 0.3
_MOST_WEIGHT = 1.3


class FeatureWrapper(VecEnvWrapper):
    """Applies a policy's features and its mapping of outputs to actions.

    Outputs far outside the range of settings all act alike, so nothing would lead a policy back from there.
    `overshoot_cost` charges for the square of the distance, beyond a margin that leaves the corners free.
    """

    def __init__(self, venv: VecEnv, features: Features, overshoot_cost: float = 0.0) -> None:
        super().__init__(venv, features.space(), features.output_space())
        self._features, self._overshoot_cost = features, overshoot_cost

    def reset(self) -> np.ndarray:
        self._observations: Any = np.asarray(self.venv.reset())
        seen, self._state = self._features.observe(self._observations, self._features.initial_state(self.num_envs))
        return seen

    def step_async(self, actions: np.ndarray) -> None:
        self._charge = np.zeros(self.num_envs, np.float32)
        if self._overshoot_cost and isinstance(self._features, SettingFeatures):
            excess = np.maximum(self._features.overshoot(actions, self._observations, self._state) - _FREE_OVERSHOOT, 0)
            self._charge += self._overshoot_cost * np.minimum((excess**2).sum(axis=1), 10)
        self.venv.step_async(self._features.action(actions, self._observations, self._state))

    def step_wait(self) -> VecEnvStepReturn:
        self._observations, rewards, ended, infos = self.venv.step_wait()
        if ended.any():
            rows = np.flatnonzero(ended)
            last = np.array([infos[row]["terminal_observation"] for row in rows])
            final, _ = self._features.observe(last, tuple(part[rows] for part in self._state))
            for row, seen in zip(rows, final, strict=True):
                infos[row]["terminal_observation"] = seen
        state = restart_rows(self._state, self._features.initial_state, ended)
        seen, self._state = self._features.observe(self._observations, state)
        return seen, rewards - self._charge, ended, infos


class ScoreReward(VecEnvWrapper):
    """Divides the reward by the network's reference rate, so that weak and strong networks count alike.

    With queues the reference is the offered load, which may be 0 in a step. The reward is then left
    unscaled, and its rare large losses are compressed by asinh.
    """

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = self.venv.step_wait()
        if "backlog" in infos[0]:
            # Arrivals do not depend on the action, so taking them out only removes noise.
            rewards = np.arcsinh(rewards - np.array([info["optimal_sum_rate"] for info in infos]))
        else:
            rewards = rewards / np.array([info["optimal_sum_rate"] for info in infos]) - 1
        return observations, rewards.astype(np.float32), ended, infos


class NodeVecEnv(FrozenVecEnv):
    """Every node of every network as one environment, for training one shared policy.

    All nodes of a network share a reward: the packets delivered, each weighted by age / n of its
    sender, up to a cap. Unweighted, one node that keeps the channel would be a perfect policy.
    """

    render_mode = None

    def __init__(self, engine: NodeEngine) -> None:
        self._engine, self._nodes = engine, engine.task.network.num_nodes
        self._age, self._acknowledged = map(engine.task.columns.index, ("age", "acknowledged"))
        super().__init__(engine.count * self._nodes, engine.task.observation_space(), Discrete(2))
        self._rngs = [np.random.default_rng() for _ in range(engine.count)]

    def reset(self) -> np.ndarray:
        if self._seeds[0] is not None:
            self._rngs = [np.random.default_rng(seed) for seed in self._seeds[: self._engine.count]]
        self._reset_seeds()
        self._observations, _ = self._engine.reset(self._rngs)
        return self._observations.reshape(self.num_envs, -1)

    def step_wait(self) -> VecEnvStepReturn:
        weights = np.minimum((10.0 ** self._observations[..., self._age] - 1) / self._nodes, _MOST_WEIGHT)
        self._observations, _, _ = self._engine.step(self._actions.reshape(-1, self._nodes))
        rewards = np.repeat((weights * self._observations[..., self._acknowledged]).sum(axis=1), self._nodes)
        rows = self._observations.reshape(self.num_envs, -1)
        if self._engine.steps != self._engine.task.max_episode_steps:
            return rows, rewards, np.zeros(self.num_envs, bool), [{} for _ in rows]
        infos = [{"terminal_observation": row, "TimeLimit.truncated": True} for row in rows]
        return self.reset(), rewards, np.ones(self.num_envs, bool), infos
