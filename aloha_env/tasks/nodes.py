"""The kind of task in which every node decides, in each slot, whether to send."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from gymnasium.spaces import Box

from aloha_env import checks, theory
from aloha_env.kernel.decisions import NODE_COLUMNS
from aloha_env.network import Network
from aloha_env.tasks import bounds
from aloha_env.tasks.actions import ActionMap
from aloha_env.tasks.references import reference, reference_name
from aloha_env.tasks.task import Bound, Steps, Task
from aloha_env.tasks.views import NodeView

if TYPE_CHECKING:
    from aloha_env.engines.nodes import NodeEngine

MAX_AGENTS = 100_000


@dataclass(frozen=True, kw_only=True)
class NodeTask(Task):
    """docs/environments.md describes the options."""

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

    steps_per_record: ClassVar[int] = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole_number("num_nodes", self.network.num_nodes, 1, MAX_AGENTS)
        checks.flag("broadcast", self.broadcast)
        checks.flag("see_fading", self.see_fading)
        checks.choice("reward", self.reward, ("individual", "shared"))
        if self.threshold is not None:
            checks.threshold(self.threshold)
        if checks.is_sequence(self.snr_db):
            self.__dict__["snr_db"] = tuple(self.snr_db)  # type: ignore[arg-type]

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

    @property
    def agent_shape(self) -> tuple[int, ...]:
        return (self.network.num_nodes,)

    @property
    def view(self) -> NodeView:
        return NodeView(self.task_id, self.columns)

    def state_space(self) -> Box:
        """For each node in turn: all of NODE_COLUMNS, log10 of its mean SNR, and whether it is present."""
        seen, (weakest, strongest) = NodeView(self.task_id, NODE_COLUMNS).observation_space, checks.SNR_DB_RANGE
        low, high = (
            np.tile(np.r_[ends, level / 10, flag], self.agent_shape).astype(np.float32)
            for ends, level, flag in ((seen.low, weakest, 0), (seen.high, strongest, 1))
        )
        return Box(low, high, dtype=np.float32)

    def engine(self, count: int) -> "NodeEngine":
        from aloha_env.engines.nodes import NodeEngine  # The engine imports this module.

        return NodeEngine(self, count)

    def reference_name(self) -> str:
        return reference_name(self.saturated_network)

    def strict_bound(self, steps: Steps, seeds: Sequence[int]) -> Bound | None:
        network = self.network
        if self.see_fading or network.receiver != "capture" or not network.equal_snrs:
            return None
        return bounds.scheduled(np.full((len(seeds), 1), network.num_nodes), np.full(len(seeds), network.snr_db))

    def scored_rewards(self, rewards: np.ndarray, info: Mapping[str, np.ndarray]) -> np.ndarray:
        return info["sum_rate"]

    def pin_names(self) -> list[str]:
        return ["num_nodes", "snr_db", *["arrival_rate"] * (not self.network.saturated)]

    def _changed(self, options: dict[str, Any]) -> Self:
        if checks.is_sequence(options.get("snr_db")):
            options.setdefault("num_nodes", None)  # An SNR for each node outranks the task's own n.
        elif "snr_db" in options and checks.is_sequence(self.snr_db):
            options.setdefault("num_nodes", self.network.num_nodes)
        idle = sorted({"arrivals", "buffer_size", "packet_bits"} & options.keys())
        task = super()._changed(options)
        if idle and task.network.saturated:
            warnings.warn(f"{idle[0]} does nothing without queues: give an arrival_rate", stacklevel=2)
        return task
