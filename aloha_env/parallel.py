"""The PettingZoo environment, for the tasks with many agents."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box, Space
from gymnasium.utils.seeding import np_random
from pettingzoo import ParallelEnv

from aloha_env import checks
from aloha_env.engines.engine import Report
from aloha_env.engines.rendering import RENDER_MODES
from aloha_env.task_access import TaskAccess
from aloha_env.tasks import NODE_TASK, make_task


class AlohaParallelEnv(TaskAccess, ParallelEnv):
    """Agents node_0 to node_(n-1) choose 0 (wait) or 1 (send). The options are in docs/environments.md."""

    metadata = {"name": NODE_TASK, "render_modes": list(RENDER_MODES), "render_fps": 10, "is_parallelizable": True}  # noqa: RUF012

    def __init__(self, render_mode: str | None = None, task: str = NODE_TASK, **options: Any) -> None:
        chosen = make_task(task, options)
        if not chosen.agent_shape:
            raise ValueError(f"{chosen.task_id} has one agent: make it with gymnasium.make")
        self._open(chosen.engine(1), render_mode)
        self.state_space = self.task.state_space()
        self.metadata = {**self.metadata, "name": self.task_id}
        self.possible_agents = [f"node_{index}" for index in range(*self.task.agent_shape)]
        self.agents: list[str] = []
        view = self.task.view
        self.observation_spaces = dict.fromkeys(self.possible_agents, view.observation_space)
        self.action_spaces = dict.fromkeys(self.possible_agents, view.action_space)
        self._places = {agent: place for place, agent in enumerate(self.possible_agents)}
        self.np_random = np_random()[0]

    def observation_space(self, agent: str) -> Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Space:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[dict, dict]:
        """Start an episode. `options` pin its network. PettingZoo forbids an error for others: they get a warning."""
        known = self.task.pin_names()
        for name in (options or {}).keys() - {*known, "options"}:  # PettingZoo's own test sends "options".
            warnings.warn(f"ignoring the reset option {name!r}: {checks.suggestion(name, known)}", stacklevel=2)
        pinned = self.task.pinned({name: options[name] for name in known if options and name in options})
        if seed is not None:
            self.np_random = np_random(checks.seed(seed))[0]
        self._engine.reset([0], [self.np_random], pinned)
        report = self._engine.report()
        self._show(report)
        self.agents = self._present(report)
        return self._by_agent(self.agents, report.observations[0]), self._infos(self.agents, report)

    def step(self, actions: Mapping[str, Any]) -> tuple[dict, dict, dict, dict, dict]:
        if not self.agents:
            raise ResetNeeded("no episode is running: call reset() before step()")
        engine = self._engine
        report = engine.step(self._as_array(actions))
        self._show(report)
        rewards = engine.rewards(report, report.info())
        terminated, truncated = engine.terminated.item(0), engine.steps.item(0) >= self.task.max_episode_steps
        present = self._present(report)
        # Those that have just left get their last word, and those that have just come their first.
        addressed, staying = list(dict.fromkeys(self.agents + present)), set(present)
        self.agents = [] if terminated or truncated else present
        return (
            self._by_agent(addressed, report.observations[0]),
            self._by_agent(addressed, rewards[0].tolist()),
            {agent: terminated or agent not in staying for agent in addressed},
            dict.fromkeys(addressed, truncated),
            self._infos(addressed, report),
        )

    def state(self) -> np.ndarray:
        """The whole truth, for a critic in training. A policy must not read it."""
        return self._engine.state()[0]

    def render(self) -> Any:
        return self._frame(0)

    def close(self) -> None:
        self._close_window()

    def _show(self, report: Report) -> None:
        if self._viewer is not None:
            self._viewer.record(report)

    def _as_array(self, actions: Mapping[str, Any]) -> np.ndarray:
        if not isinstance(actions, Mapping) or actions.keys() != set(self.agents):
            raise ValueError(
                f"actions must map each of {self.agents[0]}..{self.agents[-1]} to 0 or 1, got {checks.show(actions)}"
            )
        sending = np.zeros((1, len(self.possible_agents)), bool)
        for agent, action in actions.items():
            choice = action if type(action) is int else np.ravel(checks.plain(action)).tolist()
            if choice not in (0, 1, [0], [1]):
                raise ValueError(f"the action of {agent} must be 0 (wait) or 1 (send), got {checks.show(action)}")
            sending[0, self._places[agent]] = choice in (1, [1])
        return sending

    def _present(self, report: Report) -> list[str]:
        return [self.possible_agents[place] for place in np.flatnonzero(report.extras["present"][0]).tolist()]

    def _by_agent(self, agents: list[str], values: Any) -> dict[str, Any]:
        return {agent: values[self._places[agent]] for agent in agents}

    def _infos(self, agents: list[str], report: Report) -> dict[str, dict[str, float]]:
        shared = dict(zip(report.keys, report.values[:, 0], strict=True))
        return {agent: shared.copy() for agent in agents}
