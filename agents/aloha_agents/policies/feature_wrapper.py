"""A Stable-Baselines3 VecEnv as a policy's network sees it. Importing this module imports torch."""

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from aloha_agents.policies.features import Features
from aloha_baselines.policy import restart_rows


class FeatureWrapper(VecEnvWrapper):
    """Applies a policy's features and its mapping of outputs to actions, with any charge for overshoot."""

    def __init__(self, venv: VecEnv, features: Features, overshoot_cost: float = 0.0) -> None:
        super().__init__(venv, features.space(), features.output_space())
        self._features, self._overshoot_cost = features, overshoot_cost

    def reset(self) -> np.ndarray:
        self._observations = np.asarray(self.venv.reset())
        seen, self._state = self._features.observe(self._observations, self._features.initial_state(self.num_envs))
        return seen

    def step_async(self, actions: np.ndarray) -> None:
        self._charge = np.zeros(self.num_envs, np.float32)
        if self._overshoot_cost:
            charges = self._features.overshoot_charge(actions, self._observations, self._state)
            self._charge += self._overshoot_cost * charges
        self.venv.step_async(self._features.action(actions, self._observations, self._state))

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = self.venv.step_wait()
        self._observations = np.asarray(observations)
        if ended.any():
            rows = np.flatnonzero(ended)
            last = np.array([infos[row]["terminal_observation"] for row in rows])
            final, _ = self._features.observe(last, tuple(part[rows] for part in self._state))
            for row, seen in zip(rows, final, strict=True):
                infos[row]["terminal_observation"] = seen
        state = restart_rows(self._state, self._features.initial_state, ended)
        seen, self._state = self._features.observe(self._observations, state)
        return seen, rewards - self._charge, ended, infos
