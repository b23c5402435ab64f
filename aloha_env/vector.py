"""The native Gymnasium vector environment."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.utils.seeding import np_random
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from aloha_env import checks
from aloha_env.engines.setting import Engine, Report
from aloha_env.task_access import TaskAccess, check_reset_options
from aloha_env.tasks.setting import EPISODE_STEPS, MAIN_TASK, make_task


class AlohaVectorEnv(TaskAccess, VectorEnv):
    """Many environments in one compiled call, with the results of `SyncVectorEnv`.

    Args:
        autoreset_mode: any of Gymnasium's three.
        num_threads: threads that share a step. Results do not depend on it.
    """

    metadata = {"render_modes": [], "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        task_id: str = MAIN_TASK,
        max_episode_steps: int | None = EPISODE_STEPS,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        num_threads: int = 1,
        render_mode: None = None,
        **options: Any,
    ) -> None:
        if render_mode is not None:
            raise ValueError(f"render_mode={render_mode!r} needs make_vec(..., vectorization_mode='sync')")
        if not isinstance(autoreset_mode, AutoresetMode):
            checks.choice("autoreset_mode", autoreset_mode, [mode.value for mode in AutoresetMode])
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        # Gymnasium's -1 stands for no time limit.
        limit = checks.MAX_SLOTS if max_episode_steps in (None, -1) else max_episode_steps
        self.max_episode_steps = checks.whole_number("max_episode_steps", limit, 1, checks.MAX_SLOTS)
        self._engine = Engine(make_task(task_id, options), num_envs, num_threads)
        self.num_envs = self._engine.count
        self.single_action_space = self.task.actions.space()
        self.single_observation_space = self.task.observations.space()
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self._rngs: dict[int, np.random.Generator] = {}
        self._ended = np.zeros(self.num_envs, bool)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Environment i gets the seed `seed + i`, or `seed[i]`. options["reset_mask"] resets only some."""
        check_reset_options(options, ("reset_mask",))
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise ValueError(f"reset_mask must be {self.num_envs} booleans, got {checks.show(mask)}")
        seeds = self._seeds(seed)
        indices = np.flatnonzero(mask).tolist()
        for index in indices:
            if seeds[index] is not None or index not in self._rngs:
                self._rngs[index] = np_random(seeds[index])[0]
        self._engine.reset(indices, self._rngs)
        self._ended[mask] = False
        report = self._engine.report()
        return report.observations, _with_masks(self._engine.info(report), mask)

    def _seeds(self, seed: Any) -> list[int | None]:
        if not isinstance(seed, Sequence | np.ndarray):
            first = checks.seed(seed)
            return [None if first is None else first + index for index in range(self.num_envs)]
        if len(seed) != self.num_envs:
            raise ValueError(f"seed must be one number or {self.num_envs} of them, got {len(seed)}")
        return [checks.seed(one) for one in seed]

    def step(self, actions: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        engine = self._engine
        checked = self.task.actions.check(actions, (self.num_envs, self.task.actions.size))
        playing = None
        if np.count_nonzero(self._ended):
            if self.autoreset_mode is AutoresetMode.DISABLED:
                raise ValueError("an episode has ended: call reset(options={'reset_mask': ...}) first")
            engine.reset(np.flatnonzero(self._ended).tolist(), self._rngs)
            playing = ~self._ended
        report = engine.step(checked, playing)
        info: dict[str, Any] = engine.info(report)
        rewards = engine.rewards(report, info, playing)
        truncations = engine.steps >= self.max_episode_steps
        if self.autoreset_mode is not AutoresetMode.SAME_STEP:
            self._ended = truncations.copy()
        elif truncations.any():
            observations, info = self._reset_at_once(report, info, truncations)
            return observations, rewards, np.zeros(self.num_envs, bool), truncations, info
        return report.observations, rewards, np.zeros(self.num_envs, bool), truncations, _with_masks(info)

    def _reset_at_once(
        self, last: Report, last_info: dict[str, Any], ended: np.ndarray
    ) -> tuple[np.ndarray, dict[str, Any]]:
        final_observations = np.full(self.num_envs, None, object)
        for index in np.flatnonzero(ended):
            final_observations[index] = last.observations[index]
        self._engine.reset(np.flatnonzero(ended).tolist(), self._rngs)
        report = self._engine.report()
        final = {"final_obs": final_observations, "final_info": _with_masks(last_info, ended)}
        masks = {"_final_obs": ended.copy(), "_final_info": ended.copy()}
        return report.observations, _with_masks(self._engine.info(report)) | final | masks


def _with_masks(info: dict[str, np.ndarray], present: np.ndarray | None = None) -> dict[str, Any]:
    """Add Gymnasium's `_key` masks, and zero the entries that are not `present`."""
    if present is None:
        mask = np.ones(len(info["sum_rate"]), bool)
    else:
        mask = present.copy()
        for values in info.values():
            values[~mask] = 0
    return info | {"_" + key: mask for key in info}
