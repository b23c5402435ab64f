"""Baselines for nodes that hear only their own acknowledgements, and the oracles of a fixed set of nodes.

Each row is a node. An oracle needs the rows in order, network by network.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from aloha_baselines.families.nodes.controller import NodeController
from aloha_baselines.policy import State
from aloha_baselines.settings import probability, tunable
from aloha_env import simulate, theory
from aloha_env.adapter import TaskAccess
from aloha_env.checks import InputError
from aloha_env.families.nodes.fixed_set import NodeTask
from aloha_env.families.nodes.view import NodeView


def _crowd_factor(task: NodeTask) -> float:
    """The task's number of nodes over the default number, for which settings are stored."""
    return task.network.num_nodes / NodeTask().network.num_nodes


@dataclass(frozen=True)
class PersistentSettings:
    """`prob` is the chance q that a node sends in a slot."""

    prob: float = probability(0.5)


class Persistent(NodeController):
    """Plain slotted Aloha: each node sends with the same probability in every slot, whatever has happened."""

    def __init__(self, view: NodeView, settings: PersistentSettings = PersistentSettings()) -> None:
        super().__init__(view)
        self._prob = settings.prob

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        return self.on_any_channel(self.rng.random(len(observations)) < self._prob), state


def optimal_persistent(env: TaskAccess) -> Persistent:
    """An oracle that plays the best q for the true network, taken as saturated, at the environment's threshold."""
    task: NodeTask = env.task
    network, threshold = task.saturated_network, task.threshold_in_force
    if network.receiver == "collision":
        prob = min(1 / network.nodes_per_channel, 1)
    elif task.threshold is None:
        prob = theory.memoryless_optimum(network).transmit_probs[0]
    elif network.receiver == "capture" and network.equal_snrs:
        prob = min(1, (1 + 1 / threshold) / network.nodes_per_channel)
    else:
        candidates = np.geomspace(0.5 / network.num_nodes, 1, 30)
        prob = max(
            candidates, key=lambda prob: simulate(network, threshold, prob, 50_000, seed=0, warmup_slots=0).throughput
        )
    return Persistent(task.view, PersistentSettings(float(prob)))


@dataclass(frozen=True)
class NodeBackoffSettings:
    """The settings of `NodeBackoff`.

    Attributes:
        first_prob: q at first, and after a success.
        cutoff_phase: how often q may halve. It is rounded.
    """

    first_prob: float = probability(0.5)
    cutoff_phase: float = 4.0

    def for_task(self, task: NodeTask) -> Self:
        """Allow one more halving for each doubling of the nodes on a channel."""
        crowd = _crowd_factor(task) / task.num_channels
        return replace(self, cutoff_phase=max(self.cutoff_phase + math.log2(crowd), 0))


class NodeBackoff(NodeController):
    """Binary exponential backoff: a node halves its q after each failure, up to a cutoff, and a success restores it."""

    def __init__(self, view: NodeView, settings: NodeBackoffSettings) -> None:
        super().__init__(view)
        self._first_prob = min(settings.first_prob, 1)
        self._cutoff = round(settings.cutoff_phase)

    def initial_state(self, rows: int) -> State:
        """The backoff phase, which is how often q has halved."""
        return (np.zeros(rows),)

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        (phase,) = state
        phase = np.minimum(phase + self.column(observations, "sent"), self._cutoff)
        phase = np.where(self.column(observations, "acknowledged"), 0, phase)
        return self.on_any_channel(self.rng.random(len(phase)) < self._first_prob * 0.5**phase), (phase,)


class WindowBackoff(NodeController):
    """Ethernet's truncated binary exponential backoff.

    After its i-th failure in a row a node waits a uniform 0 to 2^min(i, 10) - 1 slots. After the 16th it starts afresh.
    """

    def initial_state(self, rows: int) -> State:
        """The failures in a row, and the slots left to wait."""
        return np.zeros(rows, int), np.zeros(rows, int)

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        failures, wait = state
        sent = self.column(observations, "sent") == 1
        failures = np.where(self.column(observations, "acknowledged"), 0, (failures + sent) % 16)
        wait = np.where(sent, self.rng.integers(2 ** np.minimum(failures, 10)), np.maximum(wait - 1, 0))
        return self.on_any_channel(wait == 0), (failures, wait)


@dataclass(frozen=True)
class AlohaQSettings:
    """The settings of `AlohaQ`. The defaults are the published protocol's, for 10 nodes.

    Attributes:
        frame_slots: the length of a frame. It is rounded.
        learning_rate: the share of the way that a slot's value moves toward the outcome of a try.
        failure_penalty: a failure is worth minus this, and a success 1.
    """

    frame_slots: float = tunable(10.0, spread=0.1)
    learning_rate: float = 0.1
    failure_penalty: float = 1.0

    def for_task(self, task: NodeTask) -> Self:
        """Stretch the frame in proportion to the nodes on a channel."""
        slots = round(self.frame_slots) * (_crowd_factor(task) / task.num_channels)
        return replace(self, frame_slots=math.ceil(round(slots, 6)))  # A rounding error must not add a slot.


def published_aloha_q(settings: None, task: NodeTask) -> AlohaQSettings:
    """The published settings, whose frame has a slot for each node."""
    return AlohaQSettings(frame_slots=math.ceil(task.network.nodes_per_channel))


class AlohaQ(NodeController):
    """ALOHA-Q, by Chu, Kosunalp, Mitchell, Grace and Clarke, in which nodes learn to share a frame.

    A node keeps a value for each slot of the frame on each channel. It sends once in a frame, where the value is
    highest, and then moves that value toward the outcome. So it stays where it succeeds, and leaves where it collides.
    """

    def __init__(self, view: NodeView, settings: AlohaQSettings) -> None:
        super().__init__(view)
        self._settings = settings
        self._frame = max(round(settings.frame_slots), 1)

    def initial_state(self, rows: int) -> State:
        """The value of each slot of the frame on each channel, the one chosen in this frame, and the clock."""
        return np.zeros((rows, self._frame * self.view.num_channels)), np.zeros(rows, int), np.zeros(rows, int)

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        values, chosen, clock = (part.copy() for part in state)
        senders = np.flatnonzero(self.column(observations, "sent"))
        outcome = np.where(self.column(observations[senders], "acknowledged"), 1, -self._settings.failure_penalty)
        tried = senders, chosen[senders]
        values[tried] += min(self._settings.learning_rate, 1) * (outcome - values[tried])

        in_new_frame = np.flatnonzero(clock % self._frame == 0)
        tie_breaks = 1e-9 * self.rng.random((len(in_new_frame), values.shape[1]))
        chosen[in_new_frame] = (values[in_new_frame] + tie_breaks).argmax(axis=1)
        channel, slot = np.divmod(chosen, self._frame)
        return np.where(clock % self._frame == slot, 1 + channel, 0), (values, chosen, clock + 1)


class RoundRobin(NodeController):
    """An oracle that schedules the nodes in turn, as many at a time as gives the most throughput."""

    def __init__(self, env: TaskAccess) -> None:
        task: NodeTask = env.task
        super().__init__(task.view)
        senders_per_channel = 1
        if task.saturated_network.receiver == "capture":
            # The throughput of k senders goes as k (1+mu)^(1-k), which is largest at the first k of at least 1/mu.
            senders_per_channel = math.ceil(1 / task.threshold_in_force)
        self._nodes = task.agents_at_once
        self._senders = min(senders_per_channel * task.num_channels, self._nodes)

    def initial_state(self, rows: int) -> State:
        """Each node's position in the line for a turn."""
        return (np.arange(rows) % self._nodes,)

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        (position,) = state
        rows = len(observations)
        if rows % self._nodes:
            raise InputError(f"round robin needs the observations of all {self._nodes} nodes at once, got {rows}")
        actions = np.where(position < self._senders, 1 + position % self.view.num_channels, 0)
        return actions, ((position - self._senders) % self._nodes,)


@dataclass(frozen=True)
class FadingSettings:
    """`least_gain` is the fading gain above which a node sends. Gains are linear, with a mean of 1."""

    least_gain: float = 2.3

    def for_task(self, task: NodeTask) -> Self:
        """Keep the number of nodes above the threshold. Each channel has its own gains, so channels do not count."""
        return replace(self, least_gain=self.least_gain + math.log(_crowd_factor(task)))


class FadingThreshold(NodeController):
    """A node sees its own fading before it decides. It sends on its best channel, if the gain there is high enough."""

    def __init__(self, view: NodeView, settings: FadingSettings) -> None:
        super().__init__(view)
        self.require("see_fading")
        self._least_gain = settings.least_gain

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        gains = self.view.by_channel(observations, "fading")
        return np.where(gains.max(axis=1) > self._least_gain, 1 + gains.argmax(axis=1), 0), state
