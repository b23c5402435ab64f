"""The scenarios of real channels: nodes placed in a cell, and channels drawn at random."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, ClassVar

import numpy as np

from aloha_env import checks
from aloha_env.families.receiver.scenarios import NetworkRanges
from aloha_env.network import Network
from aloha_env.options import Interval, Number, lists_its_options, option
from aloha_env.units import from_db, to_db


@lists_its_options
@dataclass(frozen=True)
class PlacedNetworks(NetworkRanges):
    """A scenario of nodes that are uniform over a round cell. `snr_db` is that of a node at the edge, unshadowed.

    A node at the share r of the radius has a path gain of -10 x path_loss_exponent x log10(r) dB over the edge's, plus
    Gaussian shadowing. Power control takes the share `power_control` of that away, in dB.

    The reference is that of equal nodes at the mean of their linear SNRs, which is Theorem 3 on the capture receiver.
    `snr_db_range` is (-10, 20) by default, and there are no options for queues.

    Example:
        >>> cell = PlacedNetworks(num_nodes=30, power_control=0.8)
        >>> len(cell(np.random.default_rng(0)).snr_db)
        30
    """

    snr_db_range: tuple[float, float] = (-10.0, 20.0)
    path_loss_exponent: float = option(
        3.5, Number(0, 10), "With scenario=placed, the power falls with the distance to this power."
    )
    shadowing_db: float = option(
        8.0, Number(0, 30), "With scenario=placed, the standard deviation of the log-normal shadowing.", "dB"
    )
    power_control: float = option(
        0.7,
        Number(0, 1),
        "With scenario=placed, the share of its path loss and shadowing, in dB, that a node makes up for.",
    )
    least_distance: float = option(
        0.1,
        Number(1e-4, 1),
        "With scenario=placed, a node's least distance from the receiver, as a share of the radius.",
    )

    in_units_of_c: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_one_snr("that at the cell's edge")

    def unused_options(self) -> dict[str, str]:
        if self.power_control == 1:
            return dict.fromkeys(("path_loss_exponent", "shadowing_db", "least_distance"), "while power_control is 1")
        if self.path_loss_exponent == 0:
            return {"least_distance": "while path_loss_exponent is 0"}
        return {}

    def __call__(self, rng: np.random.Generator) -> Network:
        count, edge_snr_db = self._draw_size_and_snr(rng)
        squared_distances = rng.uniform(self.least_distance**2, 1, count)
        gains = -self.path_loss_exponent / 2 * to_db(squared_distances) + self.shadowing_db * rng.standard_normal(count)
        snrs_db = np.clip(edge_snr_db + (1 - self.power_control) * gains, *checks.SNR_DB_RANGE)
        return Network(count, snrs_db, **self._link_options)


@dataclass(frozen=True, kw_only=True)
class RandomChannels(NetworkRanges):
    """A real channel and unequal SNRs, drawn for each episode. `snr_db` is the mean of the nodes' linear SNRs."""

    rician_k: float | None = None
    fading_correlation: float | None = None
    ack_loss: float | None = None
    snr_spread_db: float | None = option(
        None,
        Number(0, 20),
        "The nodes' SNRs in dB are even quantiles of a normal law with this standard deviation.",
        "dB",
        if_none="drawn",
    )
    rician_k_range: tuple[float, float] = option(
        (0.0, 20.0), Interval(Number(0, 1e9)), "Where the Rician factor k is drawn from, with 1 + k on a log scale."
    )
    fading_correlation_range: tuple[float, float] = option(
        (0.0, 0.999),
        Interval(Number(0, 1 - 1e-9)),
        "Where the fading's correlation a is drawn from, with 1 - a on a log scale.",
    )
    ack_loss_range: tuple[float, float] = option(
        (0.0, 0.1), Interval(Number(0, 1)), "Where ack_loss is drawn from, uniformly."
    )
    snr_spread_db_range: tuple[float, float] = option(
        (0.0, 6.0), Interval(Number(0, 20)), "Where snr_spread_db is drawn from, uniformly.", "dB"
    )

    in_units_of_c: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.snr_spread_db:
            self._require_one_snr("beside snr_spread_db")

    def __call__(self, rng: np.random.Generator) -> Network:
        count, snr_db = self._draw_size_and_snr(rng)
        # All are always drawn, so that fixing one leaves the others as they were.
        channel = {
            "rician_k": math.expm1(rng.uniform(*np.log1p(self.rician_k_range))),
            "fading_correlation": -math.expm1(-rng.uniform(*-np.log1p(np.negative(self.fading_correlation_range)))),
            "ack_loss": rng.uniform(*self.ack_loss_range),
            "snr_spread_db": rng.uniform(*self.snr_spread_db_range),
        }
        for name in channel:
            if getattr(self, name) is not None:
                channel[name] = getattr(self, name)
        spread_db = channel.pop("snr_spread_db")
        if not isinstance(snr_db, tuple):
            snr_db = spread_levels(count, snr_db, spread_db)
        arguments: dict[str, Any] = self._link_options | channel
        return Network(count, snr_db, **arguments)


def spread_levels(num_nodes: int, mean_snr_db: float, spread_db: float) -> np.ndarray:
    """Each node's SNR in dB, the strongest first."""
    offsets = -spread_db * np.array([NormalDist().inv_cdf((node + 0.5) / num_nodes) for node in range(num_nodes)])
    return np.clip(mean_snr_db + offsets - to_db(from_db(offsets).mean()), *checks.SNR_DB_RANGE)
