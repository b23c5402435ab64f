"""The Gymnasium environment."""

from typing import Any, NoReturn, Unpack

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from aloha_env import checks
from aloha_env.adapter import OwnRandomness, TaskAccess, spaces_of
from aloha_env.checks import InputError
from aloha_env.core.engine import Info
from aloha_env.core.rendering import RENDER_MODES
from aloha_env.option_types import EnvOptions
from aloha_env.options import OptionValues
from aloha_env.tasks import MAIN_TASK, make_task


class AlohaEnv(TaskAccess, OwnRandomness, gymnasium.Env[np.ndarray, ArrayLike]):
    """One environment of a task with one agent. Make it with `gymnasium.make`, which adds the time limit.

    Example:
        >>> env = gymnasium.make("aloha_env:SlottedAloha-v0", num_nodes=50, snr_db=10)
        >>> observation, info = env.reset(seed=0)
        >>> action = env.unwrapped.encode_action(threshold=2.9, transmit_probs=0.027)
        >>> observation, reward, terminated, truncated, info = env.step(action)
        >>> print(observation.shape, round(info["optimal_sum_rate"], 2))
        (10,) 0.73
    """

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": 10}

    def __init__(self, task_id: str = MAIN_TASK, render_mode: str | None = None, **options: Unpack[EnvOptions]) -> None:
        for name in ("max_episode_steps", "num_threads"):
            if name in options:
                raise checks.unknown_option(name, " for a bare environment: it is for gymnasium.make_vec")
        task = make_task(task_id, options)
        if task.agent_shape:
            refuse_many_agents(task.task_id)
        self._open(task.engine(1), render_mode)
        self.observation_space, self.action_space = spaces_of(task)
        self._episode_rng: np.random.Generator | None = None

    def reset(self, *, seed: int | None = None, options: OptionValues | None = None) -> tuple[np.ndarray, Info]:
        """Start an episode. `options` are values to fix for it alone, such as {"num_nodes": 20, "snr_db": 5}."""
        task = self.task.for_episode(options)
        super().reset(seed=checks.seed(seed))
        self._drop_copied_generator()
        self._episode_rng = self.np_random
        self._engine.reset([0], [self._episode_rng], task)
        report = self._engine.report()
        self._show(report)
        return report.observations[0], report.info_of(0)

    def step(self, action: ArrayLike) -> tuple[np.ndarray, float, bool, bool, Info]:
        """Play one step. An action outside `action_space` is an error. The info is the truth, for scoring only."""
        engine = self._engine
        if self._np_random is not self._episode_rng:
            engine.require_reset()
            self._episode_rng = self.np_random
            engine.reseed(0, self._episode_rng)
        report = engine.step(engine.checked_actions(action, ()))
        info = report.info_of(0)
        self._show(report)
        return report.observations[0], engine.single_reward(report, info), engine.terminated.item(0), False, info

    def render(self) -> Any:
        """An image [height, width, 3] or a text of the episode so far."""
        return self._frame(0)

    def close(self) -> None:
        self._close_window()


def refuse_many_agents(task_id: str, **options: object) -> NoReturn:
    """What `gymnasium.make` calls for a task with many agents."""
    raise InputError(
        f"{task_id} has many agents: make it with aloha_env.parallel_env({task_id!r}) for PettingZoo, "
        f"or with aloha_env.array_env(num_envs, {task_id!r})"
    )
