"""A Stable-Baselines3 VecEnv over the native vector environment. Importing this module imports torch."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Unpack

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode

from aloha_env.adapter import TaskAccess
from aloha_env.checks import require_torch_stack
from aloha_env.core.engine import Info
from aloha_env.option_types import RenderOptions
from aloha_env.single import AlohaEnv, refuse_many_agents
from aloha_env.tasks import MAIN_TASK
from aloha_env.vector import AlohaVectorEnv

require_torch_stack("aloha_env.sb3")

from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn  # noqa: E402

__all__ = ["AlohaVecEnv"]


class AlohaVecEnv(TaskAccess, VecEnv):
    """A batch of environments for Stable-Baselines3, with the results of `DummyVecEnv`.

    The task must have one agent. `options` are `render_mode` and the task's options.

    Example:
        >>> from stable_baselines3 import PPO
        >>> venv = AlohaVecEnv("SlottedAloha-v0", num_envs=8, snr_db=10)
        >>> model = PPO("MlpPolicy", venv, n_steps=8).learn(64)
        >>> model.predict(venv.reset())[0].shape
        (8, 5)
    """

    def __init__(self, task_id: str = MAIN_TASK, num_envs: int = 1, **options: Unpack[RenderOptions]) -> None:
        self._envs = AlohaVectorEnv(num_envs, task_id, autoreset_mode=AutoresetMode.DISABLED, **options)
        self._engine, self._view, self._task_options = self._envs._engine, self._envs._view, self._envs._task_options
        if self.task.agent_shape:
            refuse_many_agents(self.task_id)
        super().__init__(self._envs.num_envs, self._envs.single_observation_space, self._envs.single_action_space)
        self.metadata = dict(AlohaEnv.metadata)
        # What gymnasium.make takes to build one of these environments.
        spec = gymnasium.spec(self.task_id)
        own = {name: value for name, value in options.items() if name not in ("max_episode_steps", "num_threads")}
        self.spec = self._envs.spec = dataclasses.replace(
            spec, max_episode_steps=self.task.max_episode_steps, kwargs=spec.kwargs | own
        )

    def reset(self) -> np.ndarray:
        if any(self._options):
            for index, options in enumerate(self._options):
                self._envs._start([index], self._seeds, options)
        else:
            self._envs._start(range(self.num_envs), self._seeds)
        self._reset_seeds()
        self._reset_options()
        report = self._envs._report()
        self.reset_infos = _split(report.info())
        return report.observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, info = self._envs.step(self._actions)
        ended = terminated | truncated
        infos = _split(info | {"TimeLimit.truncated": truncated & ~terminated})
        if ended.any():
            last = observations
            observations, info = self._envs.reset(options={"reset_mask": ended})
            reset_infos = _split(info)
            for index in np.flatnonzero(ended):
                infos[index]["terminal_observation"] = last[index]
                self.reset_infos[index] = reset_infos[index]
        return observations, rewards.astype(np.float32), ended, infos

    def _pick(self, values: Sequence[Any], indices: VecEnvIndices) -> list[Any]:
        return [values[index] for index in self._get_indices(indices)]

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return self._pick(self._envs.get_attr(attr_name), indices)

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        self._envs._set_each(attr_name, dict.fromkeys(self._get_indices(indices), value))

    def env_method(self, method_name: str, *args: object, indices: VecEnvIndices = None, **kwargs: object) -> list[Any]:
        if method_name == "set_wrapper_attr":
            self.set_attr(str(args[0]), args[1], indices)
            return self._pick([True] * self.num_envs, indices)
        return self._pick(self._envs.call(method_name, *args, **kwargs), indices)

    def env_is_wrapped(self, wrapper_class: type[gymnasium.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        return self._pick([wrapper_class is gymnasium.wrappers.TimeLimit] * self.num_envs, indices)

    def get_images(self) -> Sequence[np.ndarray | None]:
        if self.render_mode != "rgb_array":
            gymnasium.logger.warn(f"get_images() needs render_mode='rgb_array', got {self.render_mode!r}")
            return [None] * self.num_envs
        return self._envs.render()

    def close(self) -> None:
        self._envs.close()

    @property
    def np_random(self) -> np.random.Generator:
        """The generator that `seed` seeds. Assign another to change the future, also of the episodes under way."""
        return self._envs.np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self._envs.np_random = generator

    @property
    def render_mode(self) -> str | None:
        return self._envs.render_mode

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        self._envs.render_mode = mode


def _split(info: Info) -> list[Info]:
    """The info of a batch as one info for each environment, without Gymnasium's masks."""
    keys = [key for key in info if not key.startswith("_")]
    columns = [info[key].tolist() if key.startswith("TimeLimit") else info[key] for key in keys]
    return [dict(zip(keys, row, strict=True)) for row in zip(*columns, strict=True)]
