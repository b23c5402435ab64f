"""Descriptions of networks: who sends, how strongly, with what traffic, to which receiver."""

import copy
import dataclasses
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from aloha_env import checks
from aloha_env.checks import InputError, InputTypeError
from aloha_env.kernel.receivers import RECEIVERS
from aloha_env.options import (
    Choice,
    Number,
    Values,
    Whole,
    check_options,
    lists_its_options,
    option,
    same_as,
    set_fields,
)
from aloha_env.units import from_db, to_db

# The options that take a network beyond the paper's channel, where all are 0.
CHANNEL_OPTIONS = ("rician_k", "fading_correlation", "ack_loss")
# For the collision receiver, which ignores power. With this threshold a packet is one bit.
ANY_SNR_DB = 20.0
ONE_BIT_THRESHOLD = 1.0

NODE_COUNT = Whole(1, checks.MAX_NODES)
SNR_DB = Number(*checks.SNR_DB_RANGE)
THRESHOLD = Number(*checks.THRESHOLD_RANGE)
PROBABILITY = Number(checks.LEAST_TRANSMIT_PROB, 1)


class _SnrLevels(Values):
    """One SNR for all nodes, which becomes a float, or one for each node, which becomes a tuple."""

    type_hint = "ArrayLike"

    def check(self, name: str, value: object) -> float | tuple[float, ...]:
        if not checks.is_sequence(value):
            return SNR_DB.check(name, value)
        levels = checks.numbers_within(name, value, SNR_DB.low, SNR_DB.high)
        if levels.ndim > 1:
            raise InputError(f"{name} must be one number or one for each node, got shape {levels.shape}")
        NODE_COUNT.check(f"the number of {name} values", len(levels))
        return tuple(levels.tolist())

    def __str__(self) -> str:
        return str(SNR_DB)


@lists_its_options
@dataclass(frozen=True)
class Burst:
    """A machine-type burst of 3GPP TR 37.868, in which every node gets one packet.

    The packet comes in the slot start_slot + duration_slots * x, where x is drawn independently for each node.
    """

    start_slot: int = option(dataclasses.MISSING, Whole(0, checks.MAX_SLOTS), "The slot in which the burst starts.")
    duration_slots: int = option(dataclasses.MISSING, Whole(1, checks.MAX_SLOTS), "The burst's length.", "slots")
    traffic_model: int = option(2, Whole(1, 2), "The report's traffic model: x is uniform in 1, and Beta(3, 4) in 2.")

    def __post_init__(self) -> None:
        check_options(self)


class _Bursts(Values):
    type_hint = "Sequence[Burst]"

    def check(self, name: str, value: object) -> tuple[Burst, ...]:
        if not isinstance(value, list | tuple) or not all(isinstance(burst, Burst) for burst in value):
            raise InputError(f"{name} must be a list of Burst, got {checks.show(value)}")
        return tuple(value)

    def __str__(self) -> str:
        return "a list of Burst"


@lists_its_options
@dataclass(frozen=True)
class Network:
    """Nodes that share one receiver. By default the fading is Rayleigh and new in every slot, as in the paper.

    Example:
        >>> Network(num_nodes=50, snr_db=10).saturated
        True
        >>> Network(snr_db=[5, 10, 20], arrival_rate=0.01).num_nodes
        3
    """

    num_nodes: int = option(None, NODE_COUNT, "The number of nodes, n.", if_none="one for each value of snr_db")
    snr_db: float | tuple[float, ...] = option(
        None, _SnrLevels(), "The mean received SNR: one number, or one for each node.", "dB"
    )
    _: KW_ONLY
    receiver: str = option(
        "capture",
        Choice(*RECEIVERS),
        "Which packets are decoded: those whose SINR reaches the threshold (capture), one that is alone in its slot "
        "(collision), or those that successive interference cancellation reaches (sic).",
    )
    arrival_rate: float | None = option(
        None,
        Number(0, 1000),
        "Gives each node a queue with this rate of arrivals. A saturated node always has a packet.",
        "packets a slot",
        if_none="saturated",
    )
    arrivals: str = option("bernoulli", Choice("bernoulli", "poisson"), "The law of the arrivals in a slot.")
    buffer_size: int = option(
        64,
        Whole(1, checks.MAX_BUFFER_SIZE),
        "What a node's queue holds, with the packet in service. More are dropped.",
        "packets",
    )
    packet_bits: float | None = option(
        None,
        Number(1e-6, 1e6),
        "The size of a queued packet. A decoded transmission carries log2(1 + threshold), "
        "which may be part of a packet or several.",
        "bit/s/Hz x slots",
        if_none="one transmission",
    )
    bursts: tuple[Burst, ...] = option((), _Bursts(), "Bursts of packets, on top of the steady arrivals.")
    rician_k: float = option(
        0.0, Number(0, 1e9), "The Rician factor: the power of the line of sight over that of the scattered paths."
    )
    fading_correlation: float = option(
        0.0, Number(-1, 1), "The correlation of the scattered paths' complex gain from one slot to the next."
    )
    ack_loss: float = option(
        0.0,
        Number(0, 1),
        "The chance that a decoded packet's acknowledgement is lost. Its node then backs off and sends it again, "
        "and it counts only once.",
    )
    num_channels: int = option(
        1,
        Whole(1, checks.MAX_CHANNELS),
        "The number of channels, M. Only senders on one channel interfere. Throughputs are over all channels, "
        "and sum rates are for one.",
    )
    max_attempts: int | None = option(
        None,
        Whole(1, checks.MAX_ATTEMPTS),
        "After this many unacknowledged transmissions in a row, a node gives its packet up and returns to phase 0.",
        if_none="no limit",
    )

    if TYPE_CHECKING:  # The arguments may be of more types than the fields that they become.

        def __init__(
            self,
            num_nodes: float | None = ...,
            snr_db: ArrayLike | None = ...,
            *,
            receiver: str = ...,
            arrival_rate: float | None = ...,
            arrivals: str = ...,
            buffer_size: int = ...,
            packet_bits: float | None = ...,
            bursts: Sequence[Burst] = ...,
            rician_k: float = ...,
            fading_correlation: float = ...,
            ack_loss: float = ...,
            num_channels: int = ...,
            max_attempts: int | None = ...,
        ) -> None: ...

    def __post_init__(self) -> None:
        check_options(self)
        if isinstance(self.snr_db, tuple):
            self._count_the_snrs(self.snr_db)
        elif self.num_nodes is None:
            raise InputError(f"num_nodes must be a whole number beside the one snr_db {self.snr_db:g}, got None")
        if self.arrival_rate is None:
            if self.bursts or self.packet_bits is not None:
                raise InputError("bursts and packet_bits need queues: give an arrival_rate, which may be 0")
            for name in ("arrivals", "buffer_size"):
                if getattr(self, name) != getattr(Network, name):
                    raise InputError(
                        f"{name}={getattr(self, name)!r} does nothing without queues: give an arrival_rate"
                    )
        elif self.arrivals == "bernoulli":
            checks.number("arrival_rate", self.arrival_rate, 0, 1)

    def _count_the_snrs(self, levels: tuple[float, ...]) -> None:
        if self.num_nodes not in (None, len(levels)):
            raise InputError(
                f"snr_db must be one number or one for each node, got {len(levels):,} for num_nodes={self.num_nodes}"
            )
        set_fields(self, num_nodes=len(levels))
        if min(levels) == max(levels):
            set_fields(self, snr_db=levels[0])

    @property
    def saturated(self) -> bool:
        """Whether every node always has a packet, and so needs no queue."""
        return self.arrival_rate is None

    @property
    def paper_channel(self) -> bool:
        """Whether each of its channels keeps to the paper's assumptions."""
        return not (self.rician_k or self.fading_correlation or self.ack_loss or self.max_attempts)

    def on_paper_channel(self) -> "Network":
        """The same nodes under the paper's assumptions, for which `theory` answers."""
        if self.paper_channel:
            return self
        return dataclasses.replace(self, rician_k=0, fading_correlation=0, ack_loss=0, max_attempts=None)

    @property
    def nodes_per_channel(self) -> float:
        """n / M, which takes the place of n in the paper's formulas."""
        return self.num_nodes / self.num_channels

    @property
    def equal_snrs(self) -> bool:
        """Whether all nodes have one mean SNR."""
        return isinstance(self.snr_db, float)

    @property
    def snr(self) -> np.ndarray:
        """The linear mean SNRs: one value if all are equal, and else one for each node."""
        if isinstance(self.snr_db, float):
            return np.array([from_db(self.snr_db)])
        return from_db(np.array(self.snr_db))

    @property
    def mean_snr_db(self) -> float:
        """The mean of the nodes' linear SNRs, in dB."""
        return self.snr_db if isinstance(self.snr_db, float) else float(to_db(self.snr.mean()))


@dataclass(frozen=True, eq=False)
class Timeline:
    """A saturated network of equal SNRs that changes from step to step, and then repeats.

    Args:
        num_nodes: n in each step, shape [step], or one number. The last to join leave first. Newcomers are in phase 0.
        snr_db: the common mean SNR in dB in each step, shape [step], or one number.
        receiver: as in `Network`, and so are the other arguments.

    Example:
        >>> Timeline(num_nodes=[20, 20, 50], snr_db=10).at(2).num_nodes
        50
    """

    num_nodes: np.ndarray
    snr_db: np.ndarray
    _: KW_ONLY
    receiver: str = same_as(Network, "receiver")
    rician_k: float = same_as(Network, "rician_k")
    fading_correlation: float = same_as(Network, "fading_correlation")
    ack_loss: float = same_as(Network, "ack_loss")
    num_channels: int = same_as(Network, "num_channels")
    max_attempts: int | None = same_as(Network, "max_attempts")

    if TYPE_CHECKING:

        def __init__(
            self,
            num_nodes: ArrayLike,
            snr_db: ArrayLike,
            *,
            receiver: str = ...,
            rician_k: float = ...,
            fading_correlation: float = ...,
            ack_loss: float = ...,
            num_channels: int = ...,
            max_attempts: int | None = ...,
        ) -> None: ...

    def __post_init__(self) -> None:
        counts = np.atleast_1d(checks.numbers_within("num_nodes", self.num_nodes, 1, checks.MAX_NODES, whole=True))
        levels = np.atleast_1d(checks.numbers_within("snr_db", self.snr_db, *checks.SNR_DB_RANGE))
        lengths = {len(counts), len(levels)}
        if counts.ndim > 1 or levels.ndim > 1 or 0 in lengths or len(lengths - {1}) > 1:
            raise InputError(
                f"num_nodes and snr_db must have one value for each step, got shapes {counts.shape} and {levels.shape}"
            )
        counts, levels = np.broadcast_arrays(counts, levels)
        set_fields(self, num_nodes=counts.astype(np.int64), snr_db=levels.copy())
        check_options(self)

    def at(self, step: int) -> Network:
        """The network in a step, counted from 0. Past the end, the timeline starts again."""
        step %= len(self.num_nodes)
        network = copy.copy(self._template)  # A new one would be checked, which oracles would pay for in every step.
        set_fields(network, num_nodes=self.num_nodes.item(step), snr_db=self.snr_db.item(step))
        return network

    @cached_property
    def _template(self) -> Network:
        return Network(1, 0.0, receiver=self.receiver, **channel_of(self), **access_of(self))


def channel_of(owner: object) -> dict[str, Any]:
    """The values of CHANNEL_OPTIONS in a network, a scenario or a task."""
    return {name: getattr(owner, name) for name in CHANNEL_OPTIONS}


def access_of(owner: object) -> dict[str, Any]:
    """The number of channels and the limit on attempts of a network, a scenario or a task."""
    return {name: getattr(owner, name) for name in ("num_channels", "max_attempts")}


def at_mean_snr(network: Network) -> Network:
    """The paper's network of as many nodes and channels, all at the mean SNR."""
    return Network(network.num_nodes, network.mean_snr_db, num_channels=network.num_channels)


def require_network(value: object) -> None:
    if not isinstance(value, Network):
        raise InputTypeError(
            f"network must be a Network, such as Network(num_nodes=50, snr_db=10), got {checks.show(value)}"
        )


def require_paper_channel(network: Network, what: str) -> None:
    """Refuse a network for which the formula that `what` names does not hold."""
    require_network(network)
    given = channel_of(network) | {"max_attempts": network.max_attempts}
    changed = [f"{name}={value:g}" for name, value in given.items() if value]
    if changed:
        raise InputError(f"{what} is known for the paper's channel only, got {' and '.join(changed)}; use simulate")
