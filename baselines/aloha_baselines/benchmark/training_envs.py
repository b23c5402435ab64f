"""Reading the wrappers and the task from the live environment that a policy was trained in."""

import copy
import functools
import re
from typing import Any

import gymnasium
from gymnasium.envs.registration import EnvSpec
from stable_baselines3.common.vec_env import SubprocVecEnv, VecEnv, VecFrameStack, VecNormalize

from aloha_baselines.benchmark.copies import copied
from aloha_baselines.benchmark.models import TRANSPARENT
from aloha_baselines.benchmark.wrapping import Wrapper, layers
from aloha_env.adapter import TaskAccess
from aloha_env.checks import InputError
from aloha_env.core import Task

_SAY = "say how to build it, as in aloha_agents.Agent(model, wrappers=[...])"


def training_wrappers(env: object) -> list[Wrapper]:
    """How to build a live environment's wrappers again, innermost first. Those in closed processes are unknown."""
    if not isinstance(env, gymnasium.Env | VecEnv):
        raise InputError(f"the wrappers of {env!r} cannot be read: list the Gymnasium wrappers of one environment")
    innermost_first = [layer for layer in layers(env) if type(layer).__name__ not in TRANSPARENT][::-1]
    if isinstance(env, gymnasium.Env):
        return [_Rewrap(layer) for layer in innermost_first]
    outer = [_vec_wrapper(layer) for layer in innermost_first]
    base = env.unwrapped
    if hasattr(base, "envs"):
        return [*training_wrappers(base.envs[0]), *outer]
    if isinstance(base, SubprocVecEnv) and not base.closed:
        _require_no_remote_wrappers(base)
    return outer


def _require_no_remote_wrappers(venv: SubprocVecEnv) -> None:
    # Gymnasium prints an environment as <Outer<Inner<Env<id>>>>.
    printed = re.sub(r"<[^<>]*-v\d+>", "", venv.env_method("__str__", indices=0)[0])
    for name in re.findall(r"<(\w+)", printed)[:-1]:
        if name not in TRANSPARENT:
            raise InputError(f"it was trained under {name} in another process: {_SAY}")


def training_task(env: object) -> Task | None:
    """The task of a live environment, whatever wrappers it has; or None if it is not ours."""
    base: Any = getattr(env, "unwrapped", None)
    if isinstance(base, SubprocVecEnv):
        if base.closed or not base.has_attr("task_id"):
            return None
        return _with_time_limit(base.get_attr("task", 0)[0], base.get_attr("spec", 0)[0])
    if hasattr(base, "envs"):
        return training_task(base.envs[0])
    if not isinstance(base, TaskAccess):
        return None
    return _with_time_limit(base.task, env.spec) if isinstance(env, gymnasium.Env) else base.task


def _with_time_limit(task: Task | None, spec: EnvSpec | None) -> Task | None:
    """A single environment's time limit is its wrapper's, and is unknown to its task."""
    if task is None or spec is None or spec.max_episode_steps in (None, task.max_episode_steps):
        return task
    return task.with_options({"max_episode_steps": spec.max_episode_steps})


def _vec_wrapper(layer: object) -> Wrapper:
    if type(layer) is VecNormalize:
        return functools.partial(_normalised, copied(layer))  # Its copy leaves the environment out.
    if type(layer) is VecFrameStack and isinstance(layer.observation_space, gymnasium.spaces.Box):
        order = "first" if layer.stacked_obs.channels_first else "last"
        return functools.partial(VecFrameStack, n_stack=layer.stacked_obs.n_stack, channels_order=order)
    raise InputError(f"it was trained under {type(layer).__name__}: {_SAY}")


def _normalised(trained: VecNormalize, venv: VecEnv) -> VecNormalize:
    if not isinstance(venv, VecEnv):
        raise TypeError("VecNormalize takes a VecEnv")
    fresh = copied(trained)
    fresh.set_venv(venv)
    return fresh


class _Rewrap:
    """Puts a copy of a live Gymnasium wrapper, with its statistics, around another environment."""

    def __init__(self, layer: gymnasium.Wrapper) -> None:
        # Whatever refers to the old environment is to refer to the new one.
        self._inner, self._base = object(), object()
        marks = {id(layer.unwrapped): self._base, id(layer.env): self._inner}
        try:
            self._template = copy.deepcopy(layer, marks)
        except Exception as error:  # Copying may raise anything.
            raise InputError(f"its wrapper {type(layer).__name__} cannot be copied ({error}): {_SAY}") from error

    def __call__(self, env: gymnasium.Env) -> gymnasium.Wrapper:
        return copy.deepcopy(self._template, {id(self._inner): env, id(self._base): env.unwrapped})
