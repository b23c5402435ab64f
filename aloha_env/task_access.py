"""What every adapter offers beside reset and step."""

import copy
from typing import Any

import numpy as np
from gymnasium import logger
from gymnasium.spaces import Box, Space

from aloha_env import checks
from aloha_env.core.engine import Engine, Report
from aloha_env.core.rendering import RENDER_MODES, Viewer
from aloha_env.core.task import Task
from aloha_env.families.nodes.helpers import NodeHelpers
from aloha_env.families.receiver.helpers import ReceiverHelpers
from aloha_env.network import Network
from aloha_env.options import OptionValues

_ORIGIN = "aloha_env_origin"


def spaces_of(task: Task) -> tuple[Box, Space]:
    """One agent's observation space and action space, marked with their task.

    Stable-Baselines3 saves the spaces with a model, so the benchmark can tell what a saved model was trained on.
    """
    view = task.view
    spaces = copy.copy(view.observation_space), copy.copy(view.action_space)
    origin = {**task.describe(), "view": view.describe()}
    for space in spaces:
        setattr(space, _ORIGIN, origin)
    return spaces


def origin_of_spaces(owner: Any) -> dict[str, Any] | None:
    """The description of a task and of its "view", if a space of a model or environment came from `spaces_of`."""
    return getattr(owner.action_space, _ORIGIN, None) or getattr(owner.observation_space, _ORIGIN, None)


class TaskAccess(ReceiverHelpers, NodeHelpers):
    """The task and the truth behind an environment. The task's options read as attributes, and cannot be changed."""

    _viewer: Viewer | None = None
    _task_options: OptionValues = {}

    def _open(self, engine: Engine, render_mode: str | None) -> None:
        self._engine = engine
        self.render_mode = render_mode
        # An option of a user's family must not get in the way of the adapter's own attributes.
        options = engine.task.options()
        self._task_options = {name: value for name, value in options.items() if not hasattr(type(self), name)}

    def __getattr__(self, name: str) -> Any:
        # Gymnasium's set_wrapper_attr reaches an inner environment only where the attribute exists.
        # The time limit of a single environment is its wrapper's, which is not known here.
        if name in self._task_options and name != "max_episode_steps":
            return self._task_options[name]
        return object.__getattribute__(self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        is_option = name in self._task_options and name not in vars(self)
        if is_option and not np.array_equal(value, self._task_options[name]):
            raise AttributeError(f"cannot set {name} to {checks.show(value)}: {self._how_to_change(name)}")
        object.__setattr__(self, name, value)

    def _how_to_change(self, name: str) -> str:
        advice = "a task is frozen, so make a new environment with it"
        if name in self.task.reset_option_names():
            advice += f", or change one episode with reset(options={{{name!r}: ...}})"
        return advice

    @property
    def task_id(self) -> str:
        """The id of the task."""
        return self.task.task_id

    @property
    def task(self) -> Any:
        """The task, of any family. Its `view` says what observations and actions mean."""
        return self._engine.task

    @property
    def networks(self) -> list[Network]:
        """The true network of each environment's next step. For oracles and scoring only."""
        return [self._engine.network(index) for index in range(self._engine.count)]

    @property
    def contenders(self) -> np.ndarray:
        """The true number of nodes with a packet to send, shape [env]. For oracles and scoring only."""
        return self._engine.contenders()

    @property
    def render_mode(self) -> str | None:
        """One of "rgb_array", "ansi" and "human", or None. It may be changed at any time."""
        return self._viewer.mode if self._viewer else None

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        if checks.choice("render_mode", mode, (None, *RENDER_MODES)) != self.render_mode:
            self._viewer = Viewer(mode, self._engine) if mode else None

    def _show(self, report: Report) -> None:
        if self._viewer is not None:
            self._viewer.record(report)

    def _frame(self, index: int) -> Any:
        if self._viewer is None:
            logger.warn(f"render() needs a render_mode: one of {', '.join(RENDER_MODES)}")
            return None
        return self._viewer.render(index)

    def _close_window(self) -> None:
        if self._viewer is not None:
            self._viewer.close()
