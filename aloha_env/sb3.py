"""A Stable-Baselines3 VecEnv over the native vector environment. Importing this module imports torch."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from aloha_env import checks
from aloha_env.task_access import TaskAccess
from aloha_env.tasks import MAIN_TASK
from aloha_env.vector import AlohaVectorEnv

__all__ = ["AlohaVecEnv"]


class FrozenVecEnv(VecEnv):
    """The plumbing of a VecEnv that has no separate environments inside it, and whose task is fixed."""

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def close(self) -> None:
        """There is nothing to release."""

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise AttributeError(f"cannot set {attr_name!r}: a task is frozen, so give options when you make it")

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        checks.choice("method", method_name, ("encode_action", "decode_action", "decode_observation"))
        return [getattr(self, method_name)(*args, **kwargs) for _ in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type[gymnasium.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


class AlohaVecEnv(TaskAccess, FrozenVecEnv):
    """`num_envs` environments of one task, with the results of `DummyVecEnv`.

    Takes the options of `gymnasium.make_vec`.
    """

    def __init__(self, task_id: str = MAIN_TASK, num_envs: int = 1, **options: Any) -> None:
        self._envs = AlohaVectorEnv(num_envs, task_id, autoreset_mode=AutoresetMode.DISABLED, **options)
        self._engine = self._envs._engine
        if self.task.agent_shape:
            raise ValueError(f"{self.task_id} has many agents: make it with aloha_env.parallel_env(task=...)")
        super().__init__(self._envs.num_envs, self._envs.single_observation_space, self._envs.single_action_space)

    def reset(self) -> np.ndarray:
        if any(self._options):
            for index, pins in enumerate(self._options):
                self._envs._start([index], self._seeds, pins)
        else:
            self._envs._start(range(self.num_envs), self._seeds)
        self._reset_seeds()
        self._reset_options()
        report = self._engine.report()
        observations, self.reset_infos = report.observations, _split(report.info())
        return observations

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, info = self._envs.step(self._actions)
        ended, infos = terminated | truncated, _split(info | {"TimeLimit.truncated": truncated & ~terminated})
        if ended.any():
            last = observations
            observations, info = self._envs.reset(options={"reset_mask": ended})
            reset_infos = _split(info)
            for index in np.flatnonzero(ended):
                infos[index]["terminal_observation"] = last[index]
                self.reset_infos[index] = reset_infos[index]
        return observations, rewards.astype(np.float32), ended, infos

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if attr_name in ("render_mode", "max_episode_steps"):
            return [getattr(self._envs, attr_name) for _ in self._get_indices(indices)]
        return super().get_attr(attr_name, indices)


def _split(info: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    keys = [key for key in info if not key.startswith("_")]
    columns = [info[key].tolist() if info[key].ndim == 1 else info[key] for key in keys]
    return [dict(zip(keys, row, strict=True)) for row in zip(*columns, strict=True)]
