"""The per-node task, and batches of it. The PettingZoo environment is a view of one such network."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box

from aloha_env import checks, theory
from aloha_env.engines.batch import FAIRNESS_WINDOW, Batch
from aloha_env.kernel import state
from aloha_env.kernel.decisions import NODE_COLUMNS, decide_batch
from aloha_env.network import Network
from aloha_env.tasks.actions import ActionMap
from aloha_env.tasks.references import reference

NODE_TASK = "SlottedAlohaNodes-v0"
MAX_AGENTS = 100_000
_HIGHEST = {"age": 16.0, "queue": 7.0, "fading": 37.0}


@dataclass(frozen=True)
class NodeTask:
    """The options of `parallel_env`, which docs/environments.md describes."""

    num_nodes: int | None = None
    snr_db: float | tuple[float, ...] = 20.0
    receiver: str = "capture"
    arrival_rate: float | None = None
    arrivals: str = "bernoulli"
    buffer_size: int = 8
    packet_bits: float | None = None
    threshold: float | None = None
    broadcast: bool = False
    see_fading: bool = False
    reward: str = "individual"
    max_episode_steps: int = 1000
    fairness_window: int = FAIRNESS_WINDOW

    def __post_init__(self) -> None:
        checks.whole_number("num_nodes", self.network.num_nodes, 1, MAX_AGENTS)
        checks.flag("broadcast", self.broadcast)
        checks.flag("see_fading", self.see_fading)
        checks.choice("reward", self.reward, ("individual", "shared"))
        for name, most in (("max_episode_steps", checks.MAX_SLOTS), ("fairness_window", 10**9)):
            self.__dict__[name] = checks.whole_number(name, getattr(self, name), 1, most)
        if self.threshold is not None:
            checks.threshold(self.threshold)

    @classmethod
    def option_names(cls) -> list[str]:
        return [item.name for item in dataclasses.fields(cls)]

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> "NodeTask":
        checks.known_names("option", options, cls.option_names())
        return cls(**options)

    @cached_property
    def network(self) -> Network:
        names = ("receiver", "arrival_rate", "arrivals", "buffer_size", "packet_bits")
        count = 10 if self.num_nodes is None and not checks.is_sequence(self.snr_db) else self.num_nodes
        return Network(count, self.snr_db, **{name: getattr(self, name) for name in names})

    @cached_property
    def saturated_network(self) -> Network:
        return Network(self.network.num_nodes, self.snr_db, receiver=self.receiver)

    @cached_property
    def threshold_in_force(self) -> float:
        """The given threshold, else the memoryless optimum's; 1 for a receiver that ignores power."""
        if self.threshold is not None:
            return float(self.threshold)
        return 1.0 if self.receiver == "collision" else theory.memoryless_optimum(self.saturated_network).threshold

    @cached_property
    def reference_rate(self) -> float:
        """The saturated network's reference, as in the Gymnasium tasks."""
        fixed = ActionMap(threshold_range=(self.threshold_in_force,) * 2)
        return float(reference(self.saturated_network, fixed).sum_rate)

    @property
    def columns(self) -> tuple[str, ...]:
        """What a node observes, in order."""
        return NODE_COLUMNS[:4] + NODE_COLUMNS[4:7] * self.broadcast + NODE_COLUMNS[7:] * self.see_fading

    def observation_space(self) -> Box:
        high = np.array([_HIGHEST.get(column, 1.0) for column in self.columns], np.float32)
        return Box(np.zeros_like(high), high, dtype=np.float32)


class NodeEngine:
    """`count` copies of a per-node task, in lockstep. Arrays are [network, node, ...]."""

    task_id = NODE_TASK

    def __init__(self, task: NodeTask, count: int) -> None:
        self.task, self.count = task, checks.whole_number("num_envs", count, 1, checks.MAX_ENVS)
        self._shape = (self.count, task.network.num_nodes)
        self._batch = Batch(self.count, 1, task.fairness_window)
        self._batch.check_network(task.network)
        self._scratch = state.allocate_scratch(task.network.num_nodes)
        self._shown = [NODE_COLUMNS.index(column) for column in task.columns]
        self.steps: int | None = None

    def reset(self, rngs: Sequence[np.random.Generator]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        for index, rng in zip(range(self.count), rngs, strict=True):
            self._batch.load(index, self.task.network, rng)
        self._batch.networks.header["threshold"] = self.task.threshold_in_force
        self.steps = 0
        observations, _, info = self._advance(False, np.zeros(self._shape, bool))
        return observations, info

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """Observations, rewards and info after a slot in which the nodes with action 1 try to send."""
        if self.steps is None:
            raise ResetNeeded("call reset() before step()")
        sending = np.asarray(actions)
        if sending.shape != self._shape:
            raise ValueError(f"actions must have shape {self._shape}, got shape {sending.shape}")
        if sending.dtype != bool:
            sending = checks.numbers_within("actions", sending, 0, 1, whole=True)
        self.steps += 1
        return self._advance(True, np.array(sending, bool, order="C"))

    def _advance(self, playing: bool, sending: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        networks = self._batch.networks
        views = np.zeros((*self._shape, len(NODE_COLUMNS)), np.float32)
        bits, fairness = np.zeros(self._shape), np.zeros(self.count)
        decide_batch(networks, self._batch.queues, self._scratch, playing, sending, views, bits, fairness)
        sum_rate = bits.sum(axis=1)
        info = {
            "sum_rate": sum_rate,
            "optimal_sum_rate": np.full(self.count, self.task.reference_rate),
            "throughput": networks.tally[:, state.SUCCESSES].copy(),
            "fairness": fairness,
            "threshold": networks.header["threshold"].copy(),
        }
        rewards = bits if self.task.reward == "individual" else np.repeat(sum_rate[:, None], self._shape[1], axis=1)
        return np.take(views, self._shown, axis=-1), rewards, info
