"""Baselines for a crowd of unknown size on the collision receiver, in which all hear each slot's outcome."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from aloha_baselines.families.nodes.controller import NodeController
from aloha_baselines.policy import State
from aloha_baselines.settings import from_task, tunable
from aloha_env.families.nodes.churn import ChurnTask
from aloha_env.families.nodes.view import NodeView
from aloha_env.task_access import TaskAccess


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


@dataclass(frozen=True)
class RingSettings:
    """The settings of `Ring`.

    Attributes:
        calm_slots: a newcomer breaks in after this many successes in a row, or as many idle slots.
        size_bits: the number of slots in which the ring's size is spelt out.
    """

    calm_slots: int = tunable(8, 1, 1000)
    size_bits: int = from_task(6)

    def for_task(self, task: ChurnTask) -> Self:
        return replace(self, size_bits=int(task.num_nodes_range[1]).bit_length())


class Ring(NodeController):
    """Nodes take turns in a ring, which they keep by the outcomes of slots alone.

    - A member sends once it has heard a success from all others. An idle slot means that one has left.
    - A newcomer breaks in by sending. Those who collided split by coins, as in a stack algorithm, until each has had a
      success and so a seat at the back.
    - The member whose turn is next then spells out the ring's size in bits, by sending or waiting, and all adopt it.
    """

    def __init__(self, view: NodeView, settings: RingSettings) -> None:
        super().__init__(view)
        self.require("broadcast")
        self._settings = settings

    def initial_state(self, rows: int) -> State:
        """Nine whole numbers for each node. They share one array, which is quick to restart as nodes come and go.

        size: the number of members, as far as it knows.
        rank: the successes since its own.
        seated: 1 if it is a member.
        informed: 1 if it knows the size.
        groups: while a collision is being split, the groups that have yet to send.
        level: the position of its own group among them, from 1; or 0 if it is in none.
        bits_left: while the size is being spelt out, the bits that are still to come.
        spelt: the number that the bits so far make.
        streak: the successes in a row, or minus the idle slots in a row.
        """
        return (np.zeros((rows, 9), np.int32),)

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        sent, won, idle, success, failure = (
            self.column(observations, name) > 0 for name in ("sent", "acknowledged", "idle", "success", "failure")
        )
        size, rank, seated, informed, groups, level, bits_left, spelt, streak = state[0].T.copy()
        spelling, splitting = bits_left > 0, groups > 0
        ordinary = ~spelling & ~splitting

        # Follow the turns. A turn without a success drops a member, and a success in a split adds one.
        seated |= won & ~spelling
        informed |= ordinary & sent & (streak < 0)  # It broke into a silence, so the ring was empty.
        size = np.maximum(size - (ordinary & ~success) + (splitting & success), 0)
        size += ordinary & success & (size == 0)
        rank = np.where(spelling, rank, np.where(won, 0, rank + success))
        streak = np.where(success, np.maximum(streak, 0) + 1, np.minimum(streak, 0) - 1)
        streak = np.where(ordinary & (idle | success), streak, 0)

        # Split a collision. Its senders toss for the first two groups, and the groups that were waiting move back.
        splits = failure & ~spelling
        groups = np.where(splits, np.maximum(groups, 1) + 1, np.maximum(groups - 1, 0))
        deeper = np.where(sent, 1 + self.rng.integers(2, size=len(sent), dtype=np.int32), level + (level > 0))
        level = np.where(splits, deeper, np.maximum(level - 1, 0))

        # After the last group, read the size: a busy slot is a 1, and the highest bit comes first.
        spelt = np.where(spelling, 2 * spelt + ~idle, 0)
        bits_left = np.where(splitting & (groups == 0), self._settings.size_bits, np.maximum(bits_left - 1, 0))
        heard_size = spelling & (bits_left == 0) & (spelt > 0)
        size = np.where(heard_size, spelt, size)
        informed |= heard_size
        seated &= informed | (groups > 0) | (bits_left > 0)  # One that has not learnt the size must break in again.

        next_up = (seated & informed & (rank >= size - 1)) > 0
        next_bit = (size >> np.maximum(bits_left - 1, 0)) & 1
        may_break_in = np.abs(streak) >= round(self._settings.calm_slots)
        sending = np.where(groups > 0, level == 1, np.where(seated, next_up, may_break_in))
        sending = np.where(bits_left > 0, next_up & (next_bit == 1), sending)
        memory = np.array([size, rank, seated, informed, groups, level, bits_left, spelt, streak], np.int32)
        return sending.astype(np.int64), (memory.T,)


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
            raise ValueError(f"this oracle needs the observations of all {rows} agents at once, got {len(values)}")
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
