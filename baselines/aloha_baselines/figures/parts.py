"""What a figure is made of, as data: panels of series, each a curve and the simulations to mark on it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import ArrayLike

from aloha_env import Network

SNR_LABEL = r"mean received SNR $\rho$ (dB)"
THRESHOLD_LABEL = r"SINR threshold $\mu$"
MAX_RATE_LABEL = r"maximum sum rate $C$ (bit/s/Hz)"


@dataclass(frozen=True)
class Marker:
    """A simulation, plotted at (x, its `measure` / unit), or at the share of `lost_from`'s that it lacks."""

    x: float
    network: Network
    threshold: float
    transmit_probs: tuple[float, ...]
    measure: str
    unit: float = 1.0
    lost_from: "Marker | None" = None


@dataclass(frozen=True)
class Series:
    """A curve, markers, or both. A series without a curve joins its markers."""

    label: str
    x: ArrayLike = ()
    y: ArrayLike = ()
    markers: Sequence[Marker] = ()
    line: str = "-"
    colour: int | None = None
    source: str = "theory"
    in_legend: bool = True


@dataclass(frozen=True)
class Panel:
    """`axes` holds keywords for Matplotlib's `Axes.set`."""

    title: str
    series: Sequence[Series]
    axes: dict[str, Any]
    legend: dict[str, Any] = field(default_factory=dict)
