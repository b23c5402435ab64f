"""What the tasks share in which nodes decide, in each slot, whether to send."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.core import Metric
from aloha_env.core.engine import Info
from aloha_env.core.metrics import sum_of
from aloha_env.families.common.slot_task import TaskWithFairness, refuse_unconfirmed_pair
from aloha_env.families.nodes.lineup import Lineup
from aloha_env.families.nodes.view import NodeView
from aloha_env.neighbours import Mix, legacy_mix
from aloha_env.network import ANY_SNR_DB, ONE_BIT_THRESHOLD, Network, access_of, channel_of
from aloha_env.options import Boolean, Number, OptionValues, Values, Whole, option, same_as

_OWN_COLUMNS = ("sent", "acknowledged", "age", "queue")


class _LegacyNodes(Values):
    type_hint = "Sequence[str]"
    word = "text"
    count = "*"

    def check(self, name: str, value: object) -> tuple[object, ...]:
        legacy_mix(value)
        return tuple(value) if isinstance(value, list | tuple) else (value,)

    def __str__(self) -> str:
        return "texts such as tdma:10010, aloha:0.2, window:4 or backoff:4,2"


@dataclass(frozen=True, kw_only=True)
class DecisionTask(TaskWithFairness):
    """A step is one slot. A subclass says who takes part in an episode and on which receiver, and gives the engine."""

    broadcast: bool = option(False, Boolean(), "Whether all hear if a slot was idle, a success or a failure.")
    hear_winner: bool = option(False, Boolean(), "Whether all hear the name of a node that was decoded.")
    legacy: tuple[str, ...] | None = option(
        None, _LegacyNodes(), "Neighbours that keep to fixed protocols and always have a packet.", if_none="none"
    )
    energy_cost: float = option(
        0.0, Number(0, 1e9), "What each transmission of an agent takes from its reward and from the score.", "bits"
    )
    arrival_rate: float | None = same_as(Network, "arrival_rate")
    arrivals: str = same_as(Network, "arrivals")
    buffer_size: int = same_as(Network, "buffer_size", default=8)
    packet_bits: float | None = same_as(Network, "packet_bits")
    deadline: int | None = option(
        None,
        Whole(1, checks.MAX_SLOTS),
        "A queued packet is dropped unless it is delivered within this time, counting the slot of its arrival.",
        "slots",
        if_none="no limit",
    )
    max_attempts: int | None = same_as(
        Network,
        "max_attempts",
        help="A queued packet is dropped after this many unacknowledged transmissions in a row. Legacy nodes go on.",
    )
    rician_k: float = same_as(Network, "rician_k")
    fading_correlation: float = same_as(Network, "fading_correlation")
    ack_loss: float = same_as(Network, "ack_loss")
    num_channels: int = same_as(Network, "num_channels")

    steps_per_record = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("deadline", "max_attempts"):
            if getattr(self, name) and self.arrival_rate is None:
                raise InputError(f"{name}={getattr(self, name)} needs packets that arrive: give an arrival_rate")
        self.network_of(1)  # It checks how the options of the queues fit together.

    # What a subclass gives or may change.

    @abstractmethod
    def lineup(self, rng: np.random.Generator) -> Lineup:
        """Draw who takes part in an episode."""

    @property
    def agents_at_once(self) -> int:
        return self.agent_shape[0]

    @property
    def most_legacy_nodes(self) -> int:
        return len(self.mix)

    @property
    def receiver_name(self) -> str:
        return "collision"

    @property
    def threshold_in_force(self) -> float:
        return ONE_BIT_THRESHOLD

    @property
    def sees_fading(self) -> bool:
        return False

    @property
    def shares_reward(self) -> bool:
        """Whether each agent is paid for the bits of all nodes, and not for its own."""
        return True

    @property
    def info_keys(self) -> tuple[str, ...]:
        keys = ["sum_rate", "optimal_sum_rate", "throughput", "fairness", "threshold", "window_nodes", "starved_nodes"]
        if self.energy_cost:
            keys.append("transmissions")
        if self.most_legacy_nodes:
            keys.append("legacy_throughput")
        if self.deadline or self.max_attempts:
            keys.append("expired")
        return tuple(keys)

    # What follows from that.

    @cached_property
    def mix(self) -> Mix:
        """The legacy nodes that the options name."""
        return legacy_mix(self.legacy or ())

    def network_of(self, count: int | None, snr_db: ArrayLike = ANY_SNR_DB) -> Network:
        """Some nodes with the task's receiver, queues and channels."""
        queues: dict[str, Any] = {"arrival_rate": self.arrival_rate, "packet_bits": self.packet_bits}
        if self.arrival_rate is not None:
            queues |= {"arrivals": self.arrivals, "buffer_size": self.buffer_size}
        return Network(count, snr_db, receiver=self.receiver_name, **queues, **channel_of(self), **access_of(self))

    @property
    def columns(self) -> tuple[str, ...]:
        """What a node observes of each channel, in the kernel's order."""
        columns = list(_OWN_COLUMNS)
        if self.broadcast:
            columns += ["idle", "success", "failure"]
        if self.sees_fading:
            columns.append("fading")
        if self.hear_winner:
            columns += ["name", "winner"]
        if self.deadline:
            columns.append("slots_left")
        return tuple(columns)

    @property
    def view(self) -> NodeView:
        return NodeView(self.task_id, self.columns, self.num_channels)

    def state_space(self) -> Box:
        """Each agent index and legacy node has its own columns, its gains, log10 of its mean SNR, and its presence."""
        seen = NodeView(self.task_id, _OWN_COLUMNS + ("fading",) * self.num_channels).observation_space
        weakest, strongest = checks.SNR_DB_RANGE
        nodes = self.agents_at_once + self.most_legacy_nodes
        low = np.tile([*seen.low, weakest / 10, 0], nodes)
        high = np.tile([*seen.high, strongest / 10, 1], nodes)
        return Box(low.astype(np.float32), high.astype(np.float32), dtype=np.float32)

    def scored_rewards(self, rewards: np.ndarray, info: Info) -> np.ndarray:
        if self.energy_cost:
            return info["sum_rate"] - self.energy_cost * info["transmissions"]
        return info["sum_rate"]

    def metrics(self) -> Sequence[Metric]:
        starved = Metric(
            "starved_share",
            sum_of("starved_nodes", "open_starved_nodes"),
            "Of the nodes that were present and had packets throughout a window, the share with no success in it.",
            weights=sum_of("window_nodes", "open_window_nodes"),
            heading="starved",
            number_format=".2%",
            at_most=self.registration.limits.get("most_starved"),
        )
        return [self.fairness_metric(), starved]

    def policy_option_names(self) -> list[str]:
        return [name for name in ("broadcast", "see_fading", "hear_winner") if name in self.options()]

    def reset_option_names(self) -> list[str]:
        return [] if self.arrival_rate is None else ["arrival_rate"]

    def unused_options(self) -> dict[str, str]:
        unused = super().unused_options()
        if self.arrival_rate is None:
            unused |= dict.fromkeys(("arrivals", "buffer_size", "packet_bits"), "without queues: give an arrival_rate")
        if self.receiver_name == "collision":
            ignored = ["snr_db"] if self.sees_fading else ["snr_db", "rician_k", "fading_correlation"]
            unused |= dict.fromkeys(ignored, "on the collision receiver, which ignores power")
        return unused

    def _check_given_options(self, given: OptionValues) -> None:
        refuse_unconfirmed_pair(given)
        has_own_snr = any(node.snr_db is not None for node in self.mix)
        if "legacy" in given and has_own_snr and self.receiver_name == "collision":
            raise InputError(f"the SNR in legacy={checks.show(self.legacy)} does nothing on the collision receiver")
