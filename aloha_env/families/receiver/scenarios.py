"""The built-in scenarios: callables that draw an episode's network from a random generator."""

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from aloha_env import checks
from aloha_env.checks import InputError, InputTypeError
from aloha_env.families.common.slot_task import two_group_levels
from aloha_env.network import NODE_COUNT, SNR_DB, Burst, Network, Timeline, access_of, channel_of
from aloha_env.options import Interval, Number, OptionValues, Whole, check_options, option, same_as, set_fields

Scenario = Callable[[np.random.Generator], Network | Timeline]
# One SNR in dB for all nodes, or one for each.
Snrs = float | tuple[float, ...]
# Each option that fixes a value, and the option with the range that it is otherwise drawn from.
DRAWN_FROM = {
    "num_nodes": "num_nodes_range",
    "snr_db": "snr_db_range",
    "snr_ratio_db": "snr_ratio_db_range",
    "arrival_rate": "load_range",
    "rician_k": "rician_k_range",
    "fading_correlation": "fading_correlation_range",
    "ack_loss": "ack_loss_range",
    "snr_spread_db": "snr_spread_db_range",
}


def values_to_draw(given: OptionValues, drawn_from: Mapping[str, str], allow_both: bool = False) -> dict[str, Any]:
    """None for each value whose range is given, so that it is drawn even where the task had fixed it."""
    to_draw = [fixed for fixed, span in drawn_from.items() if given.get(span) is not None]
    for fixed in to_draw:
        if given.get(fixed) is not None and not allow_both:
            raise InputError(f"give {fixed} or {drawn_from[fixed]}, got both: a fixed value is not drawn")
    return dict.fromkeys(to_draw)


@dataclass(frozen=True)
class NetworkRanges:
    """What the built-in scenarios share: n and the SNR are each fixed, or drawn from a range."""

    num_nodes: int | None = same_as(Network, "num_nodes", if_none="drawn")
    snr_db: Snrs | None = same_as(Network, "snr_db", if_none="drawn")
    num_nodes_range: tuple[float, float] = option(
        (20, 200), Interval(NODE_COUNT), "Where n is drawn from, on a log scale."
    )
    snr_db_range: tuple[float, float] = option(
        (-10.0, 30.0), Interval(SNR_DB), "Where snr_db is drawn from, uniformly.", "dB"
    )
    receiver: str = same_as(Network, "receiver")
    _: KW_ONLY
    rician_k: float | None = same_as(Network, "rician_k", if_none="drawn")
    fading_correlation: float | None = same_as(Network, "fading_correlation", if_none="drawn")
    ack_loss: float | None = same_as(Network, "ack_loss", if_none="drawn")
    num_channels: int = same_as(Network, "num_channels")
    max_attempts: int | None = same_as(Network, "max_attempts")

    def __post_init__(self) -> None:
        check_options(self)
        if isinstance(self.snr_db, tuple):
            set_fields(self, num_nodes=Network(self.num_nodes, self.snr_db).num_nodes)

    @property
    def most_nodes(self) -> int:
        """The most nodes that a network of this scenario can have."""
        return self.num_nodes or int(self.num_nodes_range[1])

    def corners(self) -> list[Network]:
        """A saturated network for each pair of an end of n's range and one of the SNR's."""
        counts = {self.num_nodes} if self.num_nodes else set(self.num_nodes_range)
        levels = set(self.snr_db_range) if self.snr_db is None else {self.snr_db}
        return [Network(count, level, **self._link_options) for count in counts for level in levels]

    def implied_options(self, given: OptionValues) -> dict[str, Any]:
        """The options that undo the scenario's own fixed values, where the `given` ones would contradict them."""
        return _implied_by_node_snrs(given) | values_to_draw(given, DRAWN_FROM)

    def unused_options(self) -> dict[str, str]:
        if isinstance(self.snr_db, tuple):
            names = ("num_nodes_range", "snr_ratio_db", "snr_ratio_db_range", "snr_spread_db_range")
            return dict.fromkeys(names, "beside an snr_db for each node")
        return {}

    @cached_property
    def _link_options(self) -> dict[str, Any]:
        """The arguments of every Network that are not drawn."""
        channel = {name: value or 0.0 for name, value in channel_of(self).items()}
        return {"receiver": self.receiver} | channel | access_of(self)

    def _draw_size_and_snr(self, rng: np.random.Generator) -> tuple[int, Any]:
        # Both are always drawn, so that fixing one leaves the other as it was.
        for_count, for_snr = rng.random(2).tolist()
        fewest, most = self.num_nodes_range
        weakest, strongest = self.snr_db_range
        count = self.num_nodes or round(fewest * (most / fewest) ** for_count)
        snr_db = weakest + (strongest - weakest) * for_snr if self.snr_db is None else self.snr_db
        return count, snr_db

    def _require_one_snr(self, meaning: str) -> None:
        if isinstance(self.snr_db, tuple):
            raise InputError(f"this scenario needs one snr_db for all nodes, {meaning}, got {len(self.snr_db)} values")


def _implied_by_node_snrs(given: OptionValues) -> dict[str, Any]:
    """An SNR for each node outranks the task's own n."""
    if not checks.is_sequence(given.get("snr_db")):
        return {}
    for name in ("num_nodes_range", "snr_ratio_db", "snr_ratio_db_range"):
        if given.get(name) is not None:
            raise InputError(f"give {name} or an snr_db for each node, got both")
    return {"num_nodes": None}


@dataclass(frozen=True)
class RandomNetworks(NetworkRanges):
    """One network for a whole episode. It has queues if `arrival_rate` or `load_range` is given."""

    arrival_rate: float | None = same_as(Network, "arrival_rate", if_none="from load_range, or else saturated")
    load_range: tuple[float, float] | None = option(
        None,
        Interval(Number(0, 1000)),
        "Gives the nodes queues, and is where their total arrival rate is drawn from.",
        "packets a slot",
        if_none="none",
    )
    arrivals: str = same_as(Network, "arrivals")
    buffer_size: int = same_as(Network, "buffer_size", default=8)
    packet_bits: float = same_as(Network, "packet_bits", default=1.0)
    num_bursts: int = option(0, Whole(0, 1000), "The bursts in an episode. In each, every node gets one packet.")
    burst_slots: int = option(1000, Whole(1, checks.MAX_SLOTS), "The length of a burst.", "slots")
    latest_burst_slot: int = option(
        15000, Whole(0, checks.MAX_SLOTS), "A burst starts in a slot that is uniform from 0 to this one."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.num_bursts and not self.queued:
            raise InputError(f"num_bursts={self.num_bursts} needs queues: give an arrival_rate, which may be 0")
        if self.arrival_rate is not None:
            Network(1, 0.0, arrival_rate=self.arrival_rate, arrivals=self.arrivals)  # It checks the rate.

    @property
    def queued(self) -> bool:
        return self.arrival_rate is not None or self.load_range is not None

    def unused_options(self) -> dict[str, str]:
        unused = super().unused_options()
        if not self.num_bursts:
            unused |= dict.fromkeys(("burst_slots", "latest_burst_slot"), "while num_bursts is 0")
        return unused

    @cached_property
    def _fixed_network(self) -> Network | None:
        """The only saturated network, if nothing is drawn. Keeping it spares every reset its checks."""
        return self.corners()[0] if self.num_nodes and self.snr_db is not None else None

    def __call__(self, rng: np.random.Generator) -> Network:
        count, snr_db = self._draw_size_and_snr(rng)
        if not self.queued:
            return self._fixed_network or Network(count, snr_db, **self._link_options)
        load = rng.uniform(*(self.load_range or (0.0, 0.0)))
        starts = rng.integers(0, self.latest_burst_slot + 1, self.num_bursts).tolist()
        return Network(
            count,
            snr_db,
            **self._link_options,
            arrival_rate=load / count if self.arrival_rate is None else self.arrival_rate,
            arrivals=self.arrivals,
            buffer_size=self.buffer_size,
            packet_bits=self.packet_bits,
            bursts=[Burst(start, self.burst_slots) for start in starts],
        )


@dataclass(frozen=True)
class DriftingNetworks(NetworkRanges):
    """ln n and the SNR in dB each take a Gaussian walk with rare uniform jumps, reflected at their ranges.

    A fixed `num_nodes` or `snr_db` is where its walk starts.
    """

    nodes_drift: float = option(0.05, Number(0, 10), "The standard deviation of ln n's change in a step.")
    snr_drift_db: float = option(0.5, Number(0, 100), "The standard deviation of the SNR's change in a step.", "dB")
    jump_prob: float = option(0.03, Number(0, 1), "The chance of a uniform jump in a step, for each of the two walks.")
    nodes_jump_factor: float = option(3.0, Number(1, 1e6), "The largest factor by which n jumps.")
    snr_jump_db: float = option(10.0, Number(0, 100), "The largest jump of the SNR.", "dB")
    drift_steps: int = option(100, Whole(1, 10**6), "The length of the walks, after which they repeat.", "steps")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_one_snr("where its drift starts")

    @property
    def most_nodes(self) -> int:
        return max(super().most_nodes, int(self.num_nodes_range[1]))

    def implied_options(self, given: OptionValues) -> dict[str, Any]:
        return _implied_by_node_snrs(given) | values_to_draw(given, DRAWN_FROM, allow_both=True)

    def unused_options(self) -> dict[str, str]:
        if self.jump_prob == 0:
            return dict.fromkeys(("nodes_jump_factor", "snr_jump_db"), "while jump_prob is 0")
        return {}

    def __call__(self, rng: np.random.Generator) -> Timeline:
        count, snr_db = self._draw_size_and_snr(rng)
        counts, snrs_db = self._walks(rng, count, snr_db, self.drift_steps)
        return Timeline(counts, snrs_db, **self._link_options)

    def continued(self, timeline: Timeline, step: int, rng: np.random.Generator) -> Timeline:
        """A timeline that is the given one up to and with `step`, and walks on anew from there."""
        counts, snrs_db = timeline.num_nodes.copy(), timeline.snr_db.copy()
        if step < len(counts):
            counts[step:], snrs_db[step:] = self._walks(rng, counts[step], snrs_db[step], len(counts) - step)
        return Timeline(counts, snrs_db, **self._link_options)

    def _walks(self, rng: np.random.Generator, count: int, snr_db: float, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """n and the SNR in each step. A fixed start outside its range widens that range."""
        counts = [*self.num_nodes_range, self.num_nodes or count]
        levels = [*self.snr_db_range, self.snr_db if isinstance(self.snr_db, float) else snr_db]
        log_range, log_jump = (math.log(min(counts)), math.log(max(counts))), math.log(self.nodes_jump_factor)
        log_counts = self._walk(rng, math.log(count), log_range, self.nodes_drift, log_jump, steps)
        snrs_db = self._walk(rng, snr_db, (min(levels), max(levels)), self.snr_drift_db, self.snr_jump_db, steps)
        return np.rint(np.exp(log_counts)), snrs_db

    def _walk(
        self, rng: np.random.Generator, start: float, bounds: tuple[float, float], drift: float, jump: float, steps: int
    ) -> np.ndarray:
        moves = drift * rng.standard_normal(steps)
        jumping = rng.random(steps) < self.jump_prob
        moves += np.where(jumping, rng.uniform(-jump, jump, steps), 0)
        moves[0] = 0
        low, high = bounds
        width = high - low
        if width == 0:
            return np.full(steps, start)
        # Folding the free walk into the range reflects it at both ends.
        return high - np.abs((start - low + np.cumsum(moves)) % (2 * width) - width)


@dataclass(frozen=True)
class TwoGroups(NetworkRanges):
    """Two halves without power control. `snr_db` is the mean of the linear SNRs, as in the paper's Fig. 9."""

    num_nodes: int | None = 50
    snr_db_range: tuple[float, float] = (0.0, 20.0)
    snr_ratio_db: float | None = option(
        None, Number(0, 100), "The strong group's SNR over the weak one's.", "dB", if_none="drawn"
    )
    snr_ratio_db_range: tuple[float, float] = option(
        (0.0, 30.0), Interval(Number(0, 100)), "Where snr_ratio_db is drawn from, uniformly.", "dB"
    )

    def __call__(self, rng: np.random.Generator) -> Network:
        count, snr_db = self._draw_size_and_snr(rng)
        drawn_ratio_db = rng.uniform(*self.snr_ratio_db_range)
        if not isinstance(snr_db, tuple):
            ratio_db = drawn_ratio_db if self.snr_ratio_db is None else self.snr_ratio_db
            snr_db = two_group_levels(count, snr_db, ratio_db)
        return Network(count, snr_db, **self._link_options)


def checked_network(network: object) -> Network:
    """What a user's scenario returned, if an environment can play it."""
    if not isinstance(network, Network):
        raise InputTypeError(f"a scenario must return a Network or a Timeline, got {checks.show(network)}")
    if not network.saturated and network.packet_bits is None:
        raise InputError(
            "a network with queues needs packet_bits in an environment: "
            "otherwise the threshold would decide how much data its packets hold"
        )
    return network
