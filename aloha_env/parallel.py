"""The PettingZoo environment, for the tasks with many agents."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar, Unpack

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box, Discrete, Space
from gymnasium.utils.seeding import np_random
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv

from aloha_env import checks
from aloha_env.adapter import OwnRandomness, TaskAccess, spaces_of
from aloha_env.checks import InputError
from aloha_env.core.engine import Info, Report
from aloha_env.core.rendering import RENDER_MODES
from aloha_env.option_types import TaskOptions
from aloha_env.options import OptionValues
from aloha_env.tasks import NODE_TASK, make_task

Value = TypeVar("Value")
_PLAIN_TYPES = {int, bool, np.int64, np.bool_}


class AlohaParallelEnv(TaskAccess, OwnRandomness, ParallelEnv):
    """One environment of a task with many agents. Make it with `aloha_env.parallel_env`.

    The agents are node_0, node_1 and so on. Each that joins gets the next name.
    """

    metadata = {"name": NODE_TASK, "render_modes": list(RENDER_MODES), "render_fps": 10, "is_parallelizable": True}

    def __init__(self, render_mode: str | None = None, task: str = NODE_TASK, **options: Unpack[TaskOptions]) -> None:
        played = make_task(task, options)
        if not played.agent_shape:
            raise InputError(f"{played.task_id} has one agent: make it with gymnasium.make")
        self._open(played.engine(1), render_mode)
        if (state_space := played.state_space()) is not None:
            self.state_space = state_space
        self.metadata = {**self.metadata, "name": self.task_id}
        self.possible_agents = [f"node_{number}" for number in range(played.agents_per_episode)]
        self.agents: list[str] = []
        seen, acted = spaces_of(played)
        # Each agent has spaces of its own, to seed as it likes.
        self.observation_spaces = {agent: copy.copy(seen) for agent in self.possible_agents}
        self.action_spaces = {agent: copy.copy(acted) for agent in self.possible_agents}
        self._episode_rng: np.random.Generator | None = None
        self._seeded_spaces: dict[str, np.random.Generator] = {}  # the generators that `reset` gave to action spaces
        # The valid actions where they are discrete, and else None.
        self._choices = set(range(acted.n)) if isinstance(acted, Discrete) else None
        self._indices: dict[str, int] = {}  # of the present agents, along the engine's agent axis
        self._named = 0  # the agents that the episode has had so far
        self._presence = b""  # the engine's "present", as bytes, which are quick to compare

    def observation_space(self, agent: str) -> Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Space:
        """In the built-in tasks, 0 is to wait, and the channels count from 1."""
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: OptionValues | None = None
    ) -> tuple[dict[str, np.ndarray], dict[str, Info]]:
        """Start an episode. `options` are values to fix for it alone, such as {"snr_db": 5}."""
        # PettingZoo's own test sends an option called "options".
        task = self.task.for_episode({name: value for name, value in (options or {}).items() if name != "options"})
        if seed is not None:
            self._np_random, self._np_random_seed = np_random(checks.seed(seed))
        self._drop_copied_generator()
        self._episode_rng = self.np_random
        self._engine.reset([0], [self._episode_rng], task)
        report = self._engine.report()
        self._show(report)
        self._indices, self._named = {}, 0
        self._name_agents(report)
        self.agents = list(self._indices)
        if seed is not None:
            self._seed_spaces_of_newcomers()
        return _by_agent(self._indices, report.observations[0]), _infos(self._indices, report)

    def step(
        self, actions: Mapping[str, ArrayLike]
    ) -> tuple[dict[str, np.ndarray], dict[str, float], dict[str, bool], dict[str, bool], dict[str, Info]]:
        """Play one step. The results also hold those who have just joined, and as terminated those who have left."""
        if not self.agents:
            raise ResetNeeded("no episode is running: call reset() before step()")
        engine, addressed = self._engine, self._indices
        if self._np_random is not self._episode_rng:
            self._episode_rng = self.np_random
            engine.reseed(0, self._episode_rng)
        report = engine.step(self._as_array(actions))
        self._show(report)
        terminated = engine.terminated.item(0)
        truncated = engine.steps.item(0) >= self.task.max_episode_steps
        terminations = dict.fromkeys(addressed, terminated)
        if report.extras["present"].tobytes() != self._presence:
            self._name_agents(report)
            addressed = addressed | self._indices
            terminations = {agent: terminated or agent not in self._indices for agent in addressed}
        self.agents = [] if terminated or truncated else list(self._indices)
        return (
            _by_agent(addressed, report.observations[0]),
            _by_agent(addressed, engine.rewards(report)[0].tolist()),
            terminations,
            dict.fromkeys(addressed, truncated),
            _infos(addressed, report),
        )

    def state(self) -> np.ndarray:
        """The whole truth, for a critic in training. A policy must not read it."""
        return self._engine.state()[0]

    def render(self) -> Any:
        """An image [height, width, 3] or a text of the episode so far."""
        return self._frame(0)

    def close(self) -> None:
        self._close_window()

    def _seed_spaces_of_newcomers(self) -> None:
        """Users seed the spaces of the agents that they see. Those of later agents follow the seed of `reset`."""
        for number, agent in enumerate(self.possible_agents):
            space = self.action_spaces[agent]
            seeded_by_user = space._np_random not in (None, self._seeded_spaces.get(agent))
            if agent not in self._indices and not seeded_by_user:
                space.seed(int(np.random.SeedSequence(self._np_random_seed, spawn_key=[number]).generate_state(1)[0]))
                self._seeded_spaces[agent] = space.np_random

    def _name_agents(self, report: Report) -> None:
        """Give each newcomer the next name, so that no name is used twice in an episode."""
        present = report.extras["present"][0]
        staying = {agent: index for agent, index in self._indices.items() if present[index]}
        numbers = self._engine.agent_numbers(0)
        newcomers = sorted(set(np.flatnonzero(present).tolist()) - set(staying.values()), key=numbers.item)
        if self._named + len(newcomers) > len(self.possible_agents):
            raise InputError(
                f"an episode of {self.task_id} has more than agents_per_episode={len(self.possible_agents)} agents: "
                "PettingZoo needs a new name for each that joins, so let the task give a larger one"
            )
        self._indices = staying | dict(zip(self.possible_agents[self._named :], newcomers, strict=False))
        self._named += len(newcomers)
        self._presence = present.tobytes()

    def _as_array(self, actions: Mapping[str, ArrayLike]) -> np.ndarray:
        """The agents' checked actions, shape [1, agent, ...]."""
        is_mapping = type(actions) is dict or isinstance(actions, Mapping)  # The first test is far quicker.
        if not is_mapping or actions.keys() != self._indices.keys():
            raise InputError(
                f"actions must map each of {self.agents[0]}..{self.agents[-1]} that is in env.agents to an action, "
                f"got {self._describe_mismatch(actions)}"
            )
        if self._choices is None:
            points = [self.task.view.action_space.low] * len(self._presence)
            for agent, action in actions.items():
                points[self._indices[agent]] = action
            return self._engine.checked_actions(points, ())
        choices = [0] * len(self._presence)
        for agent, action in actions.items():
            choice: Any = action if type(action) in _PLAIN_TYPES else _only_number(action)
            if choice not in self._choices:
                allowed = self.task.view.action_names
                raise InputError(f"the action of {agent} must be {allowed}, got {checks.show(action)}")
            choices[self._indices[agent]] = choice
        return np.array([choices], np.int64)

    def _describe_mismatch(self, actions: object) -> str:
        if not isinstance(actions, Mapping):
            return checks.show(actions)
        problems = []
        if missing := self._indices.keys() - actions.keys():
            problems.append(f"none for {checks.show(sorted(missing))}")
        if absent := actions.keys() - self._indices.keys():
            problems.append(f"one for the absent {checks.show(sorted(map(str, absent)))}")
        return " and ".join(problems)


def _only_number(action: object) -> float | None:
    """The one number in an array or a tensor, or None if it holds anything else."""
    values = np.ravel(checks.plain(action)).tolist()
    return values[0] if len(values) == 1 and isinstance(values[0], int | float) else None


def _by_agent(indices: Mapping[str, int], values: Sequence[Value]) -> dict[str, Value]:
    return {agent: values[index] for agent, index in indices.items()}


def _infos(indices: Mapping[str, int], report: Report) -> dict[str, Info]:
    shared = dict(zip(report.keys, report.values.flat, strict=True))
    return {agent: shared.copy() for agent in indices}
