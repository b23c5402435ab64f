"""What every adapter has beside reset and step: its task, the truth for oracles, rendering and `np_random`."""

import copy
import os
from typing import Any

import numpy as np
from gymnasium import logger
from gymnasium.spaces import Box, Space
from gymnasium.utils import seeding

from aloha_env import checks
from aloha_env.checks import InputTypeError
from aloha_env.core.engine import Engine, Report
from aloha_env.core.rendering import RENDER_MODES, Viewer
from aloha_env.core.task import Task
from aloha_env.core.view import View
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


class TaskAccess:
    """The task and the truth behind an environment. The task's options and its view's helpers read as attributes."""

    _engine: Any
    _view: View | None = None
    _viewer: Viewer | None = None
    _task_options: OptionValues = {}

    def _open(self, engine: Engine, render_mode: str | None) -> None:
        self._engine, self._view = engine, engine.task.view
        self.render_mode = render_mode
        # An option of a user's family must not get in the way of the adapter's own attributes.
        options = engine.task.options()
        self._task_options = {name: value for name, value in options.items() if not hasattr(type(self), name)}

    def __getattr__(self, name: str) -> Any:
        # Gymnasium's set_wrapper_attr reaches an inner environment only where the attribute exists.
        # The time limit of a single environment is its wrapper's, which is not known here.
        if name in self._task_options and name != "max_episode_steps":
            return self._task_options[name]
        if self._view is not None and name in self._view.helpers:
            return getattr(self._view, name)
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
    def neighbours(self) -> list[Any]:
        """The legacy nodes of each environment, and their states. For oracles and scoring only."""
        return [self._engine.neighbours(index) for index in range(self._engine.count)]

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


class _Unseeded:
    """Marks a generator that took its seed from the operating system, and tells when it has been copied or forked."""

    def __init__(self, generator: np.random.Generator) -> None:
        self.generator = generator
        self.process: int | None = os.getpid()

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"process": None}


class OwnRandomness:
    """Gymnasium's `np_random`, but copies of an environment that nobody has seeded play different episodes."""

    _np_random: np.random.Generator | None = None
    _np_random_seed: int | None = None
    _unseeded: _Unseeded | None = None

    @property
    def np_random(self) -> np.random.Generator:
        """The generator that `reset` seeds. Assign another to change the future, also of an episode under way."""
        if self._np_random is None:
            self._np_random, self._np_random_seed = seeding.np_random()
            self._unseeded = _Unseeded(self._np_random)
        return self._np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self._take_generator(generator)

    def _take_generator(self, generator: np.random.Generator) -> None:
        self._np_random, self._np_random_seed = checked_generator(generator), -1  # Gymnasium's mark for "unknown".

    def _drop_copied_generator(self) -> bool:
        """Before a new episode: forget an unseeded generator that the original has too. Returns whether it did."""
        mark = self._unseeded
        if mark is None or mark.generator is not self._np_random or mark.process == os.getpid():
            return False
        self._np_random = self._np_random_seed = self._unseeded = None
        return True


def checked_generator(generator: object) -> np.random.Generator:
    if not isinstance(generator, np.random.Generator):
        raise InputTypeError(
            f"np_random must be a generator, as from np.random.default_rng, got {checks.show(generator)}"
        )
    return generator
