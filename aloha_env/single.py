"""The Gymnasium environment."""

from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from aloha_env import checks
from aloha_env.engines.rendering import RENDER_MODES, Viewer
from aloha_env.task_access import TaskAccess
from aloha_env.tasks import MAIN_TASK, make_task


class AlohaEnv(TaskAccess, gymnasium.Env[np.ndarray, ArrayLike]):
    """One environment of a task with one agent. `gymnasium.make` adds the time limit."""

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": 10}  # noqa: RUF012

    def __init__(self, task_id: str = MAIN_TASK, render_mode: str | None = None, **options: Any) -> None:
        task = make_task(task_id, options)
        if task.agent_shape:
            raise ValueError(f"{task.task_id} has many agents: make it with aloha_env.parallel_env(task=...)")
        for name in sorted({"max_episode_steps", "num_threads"} & options.keys()):
            raise ValueError(f"{name} is no option of a bare environment: see gymnasium.make and make_vec")
        self.render_mode = checks.choice("render_mode", render_mode, (None, *RENDER_MODES))
        self._engine = task.engine(1)
        self._viewer = Viewer(render_mode, self._engine) if render_mode else None
        self.action_space, self.observation_space = task.view.action_space, task.view.observation_space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start an episode. `options` pin its network, as in {"num_nodes": 20, "snr_db": 5}."""
        super().reset(seed=checks.seed(seed))
        self._engine.reset([0], [self.np_random], options)
        report = self._engine.report()
        info = report.info_of(0)
        if self._viewer is not None:
            self._viewer.record(info)
        return report.observations[0], info

    def step(self, action: ArrayLike) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        engine = self._engine
        report = engine.step(engine.checked_actions(action, ()))
        info = report.info_of(0)
        if self._viewer is not None:
            self._viewer.record(info)
        return report.observations[0], engine.reward(info), engine.terminated.item(0), False, info

    def render(self) -> Any:
        if self._viewer is None:
            gymnasium.logger.warn(f"render() needs a render_mode: one of {', '.join(RENDER_MODES)}")
            return None
        return self._viewer.render()

    def close(self) -> None:
        if self._viewer is not None:
            self._viewer.close()
