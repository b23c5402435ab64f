"""The Gymnasium environment."""

from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from aloha_env import checks
from aloha_env.engines.rendering import RENDER_MODES, Viewer
from aloha_env.engines.setting import Engine
from aloha_env.task_access import TaskAccess, check_reset_options
from aloha_env.tasks.setting import MAIN_TASK, make_task


class AlohaEnv(TaskAccess, gymnasium.Env[np.ndarray, ArrayLike]):
    """One network, whose threshold and transmission probabilities an agent sets at each step.

    It never terminates: `gymnasium.make` adds the time limit. The options are in docs/environments.md.
    """

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": 10}  # noqa: RUF012

    def __init__(self, task_id: str = MAIN_TASK, render_mode: str | None = None, **options: Any) -> None:
        task = make_task(task_id, options)
        self.render_mode = checks.choice("render_mode", render_mode, (None, *RENDER_MODES))
        self._viewer = Viewer(render_mode, task.slots_per_step) if render_mode else None
        self._engine = Engine(task, 1, trace_shape=self._viewer.trace_shape if self._viewer else (0, 0))
        self.action_space = task.actions.space()
        self.observation_space = task.observations.space()
        self._action_shape = (task.actions.size,)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        check_reset_options(options)
        super().reset(seed=checks.seed(seed))
        self._engine.reset([0], [self.np_random])
        report = self._engine.report()
        info = self._engine.info_of(report, 0)
        self._show(info)
        return report.observations[0], info

    def step(self, action: ArrayLike) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        engine = self._engine
        report = engine.step(engine.task.actions.check(action, self._action_shape))
        info = engine.info_of(report, 0)
        self._show(info)
        return report.observations[0], engine.reward(info), False, False, info

    def _show(self, info: dict[str, Any]) -> None:
        if self._viewer is not None:
            self._viewer.record(int(self._engine.steps[0]), self._engine.batch.networks.trace[0], info)

    def render(self) -> Any:
        if self._viewer is None:
            gymnasium.logger.warn(f"render() needs a render_mode: one of {', '.join(RENDER_MODES)}")
            return None
        return self._viewer.render()

    def close(self) -> None:
        if self._viewer is not None:
            self._viewer.close()
