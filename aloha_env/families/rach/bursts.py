"""The timing of 3GPP TR 37.868, the barring of TS 36.331, and the burst in which every device wakes once."""

from dataclasses import dataclass

import numpy as np

from aloha_env.network import ANY_SNR_DB, NODE_COUNT, Burst, Network
from aloha_env.options import Interval, Number, check_options, option, same_as

SLOT_MS = 5  # from one random-access opportunity to the next
TICK_SLOTS = 16  # a tick is the shortest time for which the base station can set its barring
TICK_MS = SLOT_MS * TICK_SLOTS
LEAST_PAUSE_MS = 8  # after a failure, before the backoff

# The values of ac-BarringFactor.
STANDARD_FACTORS = (0.0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.7, 0.75, 0.8, 0.85, 0.9, 0.95)
# The least and the most ac-BarringTime.
LEAST_BARRING_MS, MOST_BARRING_MS = 4000.0, 512_000.0
# The shortest and the longest modification period, at whose end the barring can change.
LEAST_PERIOD_MS, MOST_PERIOD_MS = 640, 40_960
# A barred device waits for a uniform time between these multiples of the barring time.
SHORTEST_TIMER, LONGEST_TIMER = 0.7, 1.3


MOST_MS = 1e12
DRAWN_FROM = {"num_nodes": "num_nodes_range", "burst_start_ms": "burst_start_ms_range", "burst_ms": "burst_ms_range"}
# Where neither a time nor its range is given: the standard burst for a fixed number of devices, and else these ranges.
_STANDARD_BURST = {"burst_start_ms": (0.0, 0.0), "burst_ms": (10_000.0, 10_000.0)}
_HIDDEN_BURST = {"burst_start_ms": (0.0, 2000.0), "burst_ms": (5000.0, 15_000.0)}
_LENGTH_OF_MODEL_1_MS = 60_000.0


@dataclass(frozen=True, kw_only=True)
class DeviceBursts:
    """The number of devices and the burst's start and length are each fixed, or drawn uniformly from a range."""

    num_nodes: int | None = same_as(
        Network,
        "num_nodes",
        help="The number of devices. Given alone, it also fixes the standard burst: 10 s from the first slot.",
        if_none="drawn",
    )
    num_nodes_range: tuple[float, float] = option(
        (5000, 40_000), Interval(NODE_COUNT), "Where the number of devices is drawn from."
    )
    burst_start_ms: float | None = option(None, Number(0, MOST_MS), "The burst's start.", "ms", if_none="drawn")
    burst_start_ms_range: tuple[float, float] | None = option(
        None, Interval(Number(0, MOST_MS)), "Where the burst's start is drawn from.", "ms", if_none="(0, 2000)"
    )
    burst_ms: float | None = option(None, Number(SLOT_MS, MOST_MS), "The burst's length.", "ms", if_none="drawn")
    burst_ms_range: tuple[float, float] | None = option(
        None, Interval(Number(SLOT_MS, MOST_MS)), "Where its length is drawn from.", "ms", if_none="(5000, 15000)"
    )
    traffic_model: int = same_as(
        Burst,
        "traffic_model",
        help="TR 37.868's model of when devices wake. 2 is a Beta(3, 4) time in the burst. "
        "1 is a uniform time, and makes the burst last 60 s unless its length is given.",
    )
    num_channels: int = same_as(Network, "num_channels", default=54, help="The number of preambles.")
    max_attempts: int | None = same_as(
        Network, "max_attempts", default=10, help="The attempts after which a device gives up."
    )

    def __post_init__(self) -> None:
        check_options(self)

    def range_of(self, name: str) -> tuple[float, float]:
        """Where "num_nodes", "burst_start_ms" or "burst_ms" is drawn from."""
        fixed, given_range = getattr(self, name), getattr(self, DRAWN_FROM[name])
        if fixed is not None:
            return fixed, fixed
        if given_range is not None:
            return given_range
        if name == "burst_ms" and self.traffic_model == 1:
            return _LENGTH_OF_MODEL_1_MS, _LENGTH_OF_MODEL_1_MS
        return _HIDDEN_BURST[name] if self.num_nodes is None else _STANDARD_BURST[name]

    def __call__(self, rng: np.random.Generator) -> Network:
        # All three are always drawn, so that fixing one leaves the others as they were.
        count = rng.uniform(*self.range_of("num_nodes"))
        start_ms = rng.uniform(*self.range_of("burst_start_ms"))
        length_ms = rng.uniform(*self.range_of("burst_ms"))
        burst = Burst(round(start_ms / SLOT_MS), round(length_ms / SLOT_MS), self.traffic_model)
        return self.network(round(count), burst)

    def network(self, count: int, burst: Burst) -> Network:
        """The devices as nodes with room for one packet, and the preambles as collision channels."""
        return Network(
            count,
            ANY_SNR_DB,
            receiver="collision",
            arrival_rate=0,
            buffer_size=1,
            packet_bits=1.0,
            bursts=[burst],
            num_channels=self.num_channels,
            max_attempts=self.max_attempts,
        )
