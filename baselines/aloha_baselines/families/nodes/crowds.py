"""Baselines for a crowd of unknown size on the collision receiver, in which all hear each slot's outcome."""

import math
from dataclasses import dataclass

import numpy as np

from aloha_baselines.families.nodes.controller import NodeController
from aloha_baselines.policy import State
from aloha_env.adapter import TaskAccess
from aloha_env.checks import InputError
from aloha_env.families.nodes.view import NodeView


@dataclass(frozen=True)
class NodeRivestSettings:
    """The settings of `NodeRivest`. The defaults are Rivest's own.

    Attributes:
        first_estimate: the number of contenders that a node assumes when it joins.
        idle_step: what an idle slot takes off the estimate.
        collision_step: what a collision adds to it.
    """

    first_estimate: float = 1.0
    idle_step: float = 1.0
    collision_step: float = 1 / (math.e - 2)


class NodeRivest(NodeController):
    """Rivest's pseudo-Bayesian rule, from "Network control by Bayesian broadcast", run in each node.

    A node estimates the number of contenders from idle slots and collisions, and sends with the inverse as its chance.
    A success leaves the estimate as it is, since the winner goes on contending.
    """

    def __init__(self, view: NodeView, settings: NodeRivestSettings = NodeRivestSettings()) -> None:
        super().__init__(view)
        self.require("broadcast")
        self._settings = settings

    def initial_state(self, rows: int) -> State:
        """The estimate of the contenders."""
        return (np.full(rows, self._settings.first_estimate),)

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        (crowd,) = state
        idle, failure = self.column(observations, "idle"), self.column(observations, "failure")
        crowd = np.maximum(crowd - self._settings.idle_step * idle + self._settings.collision_step * failure, 1)
        return (self.rng.random(len(crowd)) * crowd < 1).astype(np.int64), (crowd,)


class CrowdOracle(NodeController):
    """An oracle that must know which rows belong to which network."""

    def __init__(self, env: TaskAccess) -> None:
        super().__init__(env.task.view)
        self._env = env

    def by_network(self, values: np.ndarray) -> np.ndarray:
        """Reshape [row] to [network, agent index]. With one network, the rows may be just the nodes that are there."""
        networks = len(self._env.contenders)
        rows = networks * self._env.task.agents_at_once
        if networks > 1 and len(values) != rows:
            raise InputError(f"this oracle needs the observations of all {rows} agents at once, got {len(values)}")
        return values.reshape(networks, -1)


class OldestFirst(CrowdOracle):
    """An oracle that schedules: of the nodes with a packet, a newcomer sends, or else the one that waited longest."""

    def initial_state(self, rows: int) -> State:
        """The slots since the node's last success. A newcomer counts as having waited for ever."""
        return (np.full(rows, 1e15),)

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        (waited,) = state
        waited = np.where(self.column(observations, "acknowledged"), 1, waited + 1)
        claims = self.by_network(np.where(self.column(observations, "queue") > 0, waited, 0))
        actions = np.zeros(claims.shape, np.int64)
        for channel in range(1, 1 + min(self.view.num_channels, claims.shape[1])):
            chosen = np.arange(len(claims)), claims.argmax(axis=1)
            actions[chosen] = channel
            claims[chosen] = -1
        return actions.ravel(), (waited,)


class KnownCrowd(CrowdOracle):
    """An oracle for the best memoryless access: a node's chance to send is the channels over the true contenders."""

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        draws = self.by_network(self.rng.random(len(observations)))
        sending = draws * self._env.contenders[:, None] < self.view.num_channels
        return self.on_any_channel(sending.ravel()), state
