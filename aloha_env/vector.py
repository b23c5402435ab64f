"""The native Gymnasium vector environment."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, Unpack

import numpy as np
from gymnasium.spaces import Box
from gymnasium.utils.seeding import np_random
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from aloha_env import checks
from aloha_env.adapter import OwnRandomness, TaskAccess, checked_generator, spaces_of
from aloha_env.checks import InputError
from aloha_env.core.engine import Info, Report
from aloha_env.core.rendering import RENDER_MODES
from aloha_env.option_types import EnvOptions
from aloha_env.options import OptionValues
from aloha_env.tasks import MAIN_TASK, Task, make_task

_TASKS_OWN: Any = object()


class AlohaVectorEnv(TaskAccess, OwnRandomness, VectorEnv):
    """Many environments in one compiled call, with the results of `SyncVectorEnv`. Make it with `gymnasium.make_vec`.

    With many agents, observations, actions and rewards have an axis of agents after that of the environments, and
    info["present"] marks the agents that act next.

    Args:
        num_envs: the number of environments.
        task_id: an id, or "module:Id" for a task that this module registers.
        max_episode_steps: the task's own if left out. None or -1 means no limit.
        autoreset_mode: any of Gymnasium's three.
        num_threads: the threads that share a step. Results do not depend on it.
        render_mode: "rgb_array", "ansi", "human" or None.
        team_reward: with many agents, return one reward for each environment, the one that is scored, and put the
            agents' own in info["agent_rewards"]. Gymnasium's wrappers of rewards and statistics need this.
        **options: the task's options.

    Example:
        >>> import gymnasium
        >>> envs = gymnasium.make_vec("aloha_env:SlottedAloha-v0", num_envs=16)
        >>> observations, info = envs.reset(seed=0)
        >>> observations, rewards, terminated, truncated, info = envs.step(np.zeros((16, 5)))
        >>> observations.shape, rewards.shape
        ((16, 10), (16,))
    """

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": 10, "autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        num_envs: int = 1,
        task_id: str | Task = MAIN_TASK,
        max_episode_steps: float | None = _TASKS_OWN,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        num_threads: float = _TASKS_OWN,
        render_mode: str | None = None,
        team_reward: bool = False,
        **options: Unpack[EnvOptions],
    ) -> None:
        if not isinstance(autoreset_mode, AutoresetMode):
            checks.choice("autoreset_mode", autoreset_mode, [mode.value for mode in AutoresetMode])
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        named = {"max_episode_steps": max_episode_steps, "num_threads": num_threads}
        given = {name: value for name, value in named.items() if value is not _TASKS_OWN}
        task = make_task(task_id, {**options, **given})
        self.max_episode_steps = task.max_episode_steps
        self._open(task.engine(num_envs), render_mode)
        self.num_envs = self._engine.count
        seen, acted = spaces_of(task)
        self.single_action_space = functools.reduce(batch_space, task.agent_shape, acted)
        self.single_observation_space = functools.reduce(batch_space, task.agent_shape, seen)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self._team_reward = checks.flag("team_reward", team_reward) and bool(task.agent_shape)
        self._rngs: dict[int, np.random.Generator] = {}  # each environment's own
        self._reseeded: set[int] = set()  # the environments whose generator is newer than their episode
        self._ended = np.zeros(self.num_envs, bool)
        self._users_values: dict[str, dict[int, Any]] = {}  # what `set_attr` was given, by name and environment

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: OptionValues | None = None
    ) -> tuple[np.ndarray, Info]:
        """Start episodes. With one `seed`, environment i gets `seed + i`.

        `options` are values to fix for these episodes alone, such as {"num_nodes": 20}. Under "reset_mask", booleans
        [env] pick the environments that start anew.
        """
        options = dict(options or {})
        mask = np.asarray(checks.plain(options.pop("reset_mask", np.ones(self.num_envs, bool))))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise InputError(f"reset_mask must be {self.num_envs} booleans, got {checks.show(mask)}")
        self._start(np.flatnonzero(mask).tolist(), self._seeds(seed), options)
        report = self._report()
        return report.observations, self._with_masks(report.info(), mask)

    def _start(self, indices: Iterable[int], seeds: Sequence[int | None], options: OptionValues | None = None) -> None:
        """Begin episodes in some environments without reporting. `seeds` has an entry for every environment."""
        indices = list(indices)
        task = self.task.for_episode(options)
        super().reset(seed=next((seeds[index] for index in indices if seeds[index] is not None), None))
        self._begin_episodes(indices, seeds, task)
        self._ended[indices] = False

    def _begin_episodes(
        self, indices: Sequence[int], seeds: Sequence[int | None] | None = None, task: Task | None = None
    ) -> None:
        """An environment that gets no seed goes on with its generator, or takes one from `np_random`."""
        if self._drop_copied_generator():
            self._rngs.clear()
        for index in indices:
            if seeds is not None and seeds[index] is not None:
                self._rngs[index] = np_random(seeds[index])[0]
            elif index not in self._rngs:
                self._rngs[index] = self._new_generator()
        self._engine.reset(indices, self._rngs, task)
        self._reseeded.difference_update(indices)

    def _new_generator(self) -> np.random.Generator:
        return np_random(int(self.np_random.integers(2**63)))[0]

    def _take_generator(self, generator: np.random.Generator) -> None:
        super()._take_generator(generator)
        self.set_attr("np_random", [self._new_generator() for _ in range(self.num_envs)])

    def _report(self) -> Report:
        report = self._engine.report()
        self._show(report)
        return report

    def _seeds(self, seed: object) -> list[int | None]:
        seed = checks.plain(seed)
        if not isinstance(seed, Sequence | np.ndarray):
            first = checks.seed(seed)
            return [None if first is None else first + index for index in range(self.num_envs)]
        if len(seed) != self.num_envs:
            raise InputError(f"seed must be one number or {self.num_envs} of them, got {len(seed)}")
        return [checks.seed(one) for one in seed]

    def step(self, actions: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Info]:
        """Play one step in every environment. The info has an array [env, ...] for each key."""
        engine = self._engine
        checked = engine.checked_actions(actions, (self.num_envs,))
        playing = None
        if np.count_nonzero(self._ended):
            self._restart_ended()
            playing = ~self._ended
        if self._reseeded:
            engine.require_reset()
            for index in sorted(self._reseeded):
                engine.reseed(index, self._rngs[index])
            self._reseeded.clear()
        report = engine.step(checked, playing)
        self._show(report)
        info = report.info()
        rewards = engine.rewards(report, playing)
        if self._team_reward:
            info["agent_rewards"] = rewards
            rewards = self.task.scored_rewards(rewards, info).copy()
            if playing is not None:
                rewards[~playing] = 0
        terminations = engine.terminated.copy()
        truncations = engine.steps >= self.max_episode_steps
        ended = terminations | truncations
        if self.autoreset_mode is not AutoresetMode.SAME_STEP:
            self._ended = ended
        elif ended.any():
            observations, info = self._reset_at_once(report, info, ended)
            return observations, rewards, terminations, truncations, info
        return report.observations, rewards, terminations, truncations, self._with_masks(info)

    def _restart_ended(self) -> None:
        if self.autoreset_mode is AutoresetMode.DISABLED:
            raise InputError("an episode has ended: call reset(options={'reset_mask': ...}) first")
        self._begin_episodes(np.flatnonzero(self._ended).tolist())

    def _reset_at_once(self, last: Report, last_info: Info, ended: np.ndarray) -> tuple[np.ndarray, Info]:
        final_observations = np.full(self.num_envs, None, object)
        for index in np.flatnonzero(ended):
            final_observations[index] = last.observations[index]
        self._begin_episodes(np.flatnonzero(ended).tolist())
        report = self._report()
        info = report.info()
        if self._team_reward:  # They belong to the rewards that this step returns.
            info["agent_rewards"] = last_info["agent_rewards"].copy()
        final = {"final_obs": final_observations, "final_info": self._with_masks(last_info, ended)}
        masks = {"_final_obs": ended.copy(), "_final_info": ended.copy()}
        return report.observations, self._with_masks(info) | final | masks

    def _with_masks(self, info: Info, kept: np.ndarray | None = None) -> Info:
        """Add Gymnasium's `_key` masks, and zero the entries that are not `kept`."""
        if self._team_reward:  # A reset's info has the keys of a step's.
            info.setdefault("agent_rewards", np.zeros((self.num_envs, *self.task.agent_shape)))
        masks = np.ones((len(info), self.num_envs), bool)
        if kept is not None:
            masks[:] = kept
            for values in info.values():
                values[~kept] = 0
        return info | {"_" + key: mask for key, mask in zip(info, masks, strict=True)}

    @property
    def single_state_space(self) -> Box:
        """The space of one environment's `state`, where the task has one."""
        space = self.task.state_space()
        if space is None:
            raise AttributeError(f"{self.task_id} has no state beside its info")
        return space

    def state(self) -> np.ndarray:
        """The whole truth, shape [env, column], for a critic in training. A policy must not read it."""
        return self._engine.state()

    def render(self) -> tuple[Any, ...]:
        """For each environment, an image [height, width, 3] or a text of its episode so far."""
        return tuple(self._frame(index) for index in range(self.num_envs))

    def close_extras(self, **kwargs: object) -> None:
        self._close_window()

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """An attribute's value in each environment, as from `SyncVectorEnv`."""
        indices = range(self.num_envs)
        if name in self._users_values:
            return tuple(self._users_values[name].get(index) for index in indices)
        if name in ("networks", "contenders", "neighbours"):
            values = getattr(self, name)
            return tuple(values[index : index + 1] for index in indices)
        if name == "np_random":
            return tuple(self._rngs.get(index) for index in indices)
        if name == "np_random_seed":
            rngs = self.get_attr("np_random")
            return tuple(None if rng is None else rng.bit_generator.seed_seq.entropy for rng in rngs)
        if name in ("action_space", "observation_space"):
            name = f"single_{name}"
        return (getattr(self, name),) * self.num_envs

    def set_attr(self, name: str, values: object) -> None:
        """Set "np_random", or a name that the environment does not use. A task's options are frozen."""
        values = values if isinstance(values, list | tuple) else [values] * self.num_envs
        if len(values) != self.num_envs:
            raise InputError(f"{name} must be a list of {self.num_envs} values, got {checks.show(values)}")
        self._set_each(name, dict(enumerate(values)))

    def _set_each(self, name: str, values: dict[int, Any]) -> None:
        if name == "np_random":
            self._rngs |= {index: checked_generator(generator) for index, generator in values.items()}
            self._reseeded |= values.keys()
            self._unseeded = None
        elif hasattr(self, name) or name in self.task.options():
            raise AttributeError(f"cannot set {name!r}: {self._how_to_change(name)}")
        else:
            self._users_values.setdefault(name, {}).update(values)

    def call(self, name: str, *args: object, **kwargs: object) -> tuple[Any, ...]:
        """Call "render", "get_wrapper_attr", "has_wrapper_attr" or a helper of the view, or read an attribute."""
        if name == "render":
            return self.render()
        if name == "get_wrapper_attr":
            return self.get_attr(*args, **kwargs)  # type: ignore[arg-type]
        if name == "has_wrapper_attr":
            return (args[0] in self._users_values or hasattr(self, str(args[0])),) * self.num_envs
        helpers = self.task.view.helpers
        if name not in helpers and not callable(getattr(type(self), name, None)):
            return self.get_attr(name)
        checks.choice("method", name, (*helpers, "render"))
        return tuple(getattr(self, name)(*args, **kwargs) for _ in range(self.num_envs))
