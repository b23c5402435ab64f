"""The PettingZoo environment, in which each node decides in each slot whether to send."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box, Discrete
from gymnasium.utils.seeding import np_random
from pettingzoo import ParallelEnv

from aloha_env import checks
from aloha_env.engines.nodes import NODE_TASK, NodeEngine, NodeTask


class AlohaParallelEnv(ParallelEnv):
    """Agents node_0 to node_(n-1) choose 0 (wait) or 1 (send). The options are in docs/environments.md."""

    metadata = {"name": NODE_TASK, "render_modes": [], "is_parallelizable": True}  # noqa: RUF012

    task_id = NODE_TASK

    def __init__(self, render_mode: None = None, **options: Any) -> None:
        self.render_mode = checks.choice("render_mode", render_mode, (None,))
        self.task = NodeTask.from_options(options)
        self._engine = NodeEngine(self.task, 1)
        self.possible_agents = [f"node_{index}" for index in range(self.task.network.num_nodes)]
        self.agents: list[str] = []
        self.observation_spaces = {agent: self.task.observation_space() for agent in self.possible_agents}
        self.action_spaces = {agent: Discrete(2) for agent in self.possible_agents}
        self._rng = np_random()[0]

    def observation_space(self, agent: str) -> Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Discrete:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[dict, dict]:
        """Start an episode. `options` is ignored, as PettingZoo's API test demands."""
        if seed is not None:
            self._rng = np_random(checks.seed(seed))[0]
        self.agents = list(self.possible_agents)
        observations, info = self._engine.reset([self._rng])
        return self._by_agent(observations[0]), self._infos(info)

    def step(self, actions: Mapping[str, Any]) -> tuple[dict, dict, dict, dict, dict]:
        if not self.agents:
            raise ResetNeeded("no episode is running: call reset() before step()")
        if not isinstance(actions, Mapping) or actions.keys() != set(self.agents):
            raise ValueError(
                f"actions must map each of node_0..{self.agents[-1]} to 0 or 1, got {checks.show(actions)}"
            )
        for agent, action in actions.items():
            if np.size(action) != 1 or action not in (0, 1):
                raise ValueError(f"the action of {agent} must be 0 (wait) or 1 (send), got {checks.show(action)}")
        observations, rewards, info = self._engine.step([[bool(np.ravel(actions[agent])[0]) for agent in self.agents]])
        truncated = self._engine.steps == self.task.max_episode_steps
        if truncated:
            self.agents = []
        return (
            self._by_agent(observations[0]),
            self._by_agent(rewards[0].tolist()),
            dict.fromkeys(self.possible_agents, False),
            dict.fromkeys(self.possible_agents, truncated),
            self._infos(info),
        )

    def _by_agent(self, values: Any) -> dict[str, Any]:
        return dict(zip(self.possible_agents, values, strict=True))

    def _infos(self, info: dict[str, np.ndarray]) -> dict[str, dict[str, float]]:
        shared = {key: float(values[0]) for key, values in info.items()}
        return {agent: dict(shared) for agent in self.possible_agents}
