"""The rate that a network's score is measured against, and the strict bounds that only a bug can exceed."""

import functools
from collections.abc import Sequence
from importlib import resources
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from aloha_env import checks, theory
from aloha_env.core.task import Bound
from aloha_env.network import Network
from aloha_env.theory.references import best_even_schedule
from aloha_env.theory.theorems import theorem_3
from aloha_env.units import bits_per_packet, from_db

# The networks that sic_reference.csv covers, and the degrees in ln n and in the SNR of the polynomial through it.
SIC_NODES = (20, 200)
SIC_SNR_DB = (-10.0, 30.0)
_SIC_DEGREES = (4, 10)


class Reference(NamedTuple):
    """A setting without backoff and its sum rate: numbers, or arrays with one entry for each network."""

    threshold: np.ndarray
    transmit_prob: np.ndarray
    sum_rate: np.ndarray


def equal_snr_references(
    receiver: str, counts: np.ndarray, levels: np.ndarray, highest_threshold: float, channels: int = 1
) -> Reference:
    """References of saturated networks with `counts` nodes at `levels` dB. The rate is that of one of the channels."""
    crowds = counts / channels
    if receiver == "capture":
        threshold, sum_rate = theorem_3(crowds, from_db(levels))
        return Reference(threshold, np.minimum((1 + 1 / threshold) / crowds, 1), sum_rate)
    if receiver == "collision":
        # This receiver ignores power, so the best threshold is the highest that an action can ask for.
        threshold = np.full(len(counts), highest_threshold)
        throughput = np.minimum(crowds, 1) * (1 - 1 / np.maximum(counts, channels)) ** (counts - 1)
        return Reference(threshold, np.minimum(1 / crowds, 1), throughput * bits_per_packet(threshold))
    checks.choice("receiver with a reference", receiver, ("capture", "collision", "sic"))
    points = _unit_square(counts, levels)
    # A matrix product would round differently for different numbers of networks.
    values = np.exp((_basis(np.clip(points, -1, 1))[..., None] * _sic_fit()).sum(axis=1))
    for index in np.flatnonzero((np.abs(points).max(axis=0) > 1 + 1e-9) | (channels > 1)):
        values[index] = _searched(
            Network(int(counts[index]), float(levels[index]), receiver="sic", num_channels=channels)
        )
    return Reference(*values.T)


def reference(network: Network, highest_threshold: float) -> Reference:
    """The reference of a saturated network. It is that of the paper's channel, so scores compare across channels."""
    network = network.on_paper_channel()
    if not network.equal_snrs and network.receiver != "collision":
        return Reference(*_searched(network))
    counts, levels = np.array([network.num_nodes]), np.array([network.mean_snr_db])
    found = equal_snr_references(network.receiver, counts, levels, highest_threshold, network.num_channels)
    return Reference(*(values[0] for values in found))


def reference_name(network: Network) -> str:
    if not network.saturated:
        return "offered load"
    if network.receiver != "capture":
        name = "best memoryless setting"
    elif network.equal_snrs:
        name = "Theorem 3"
    else:
        name = "numerical optimum"
    if network.num_channels > 1:
        name += f" for one of {network.num_channels} channels"
    return name if network.paper_channel else f"{name} on the paper's channel"


@functools.lru_cache(maxsize=4096)
def _searched(network: Network) -> np.ndarray:
    best = theory.memoryless_optimum(network) if network.receiver == "sic" else theory.optimum(network)
    return np.array([best.threshold, best.transmit_probs[0], best.sum_rate])


def _unit_square(counts: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """[2, network]: ln n and the SNR, scaled so that the table's networks lie in [-1, 1]."""
    fewest, most = SIC_NODES
    weakest, strongest = SIC_SNR_DB
    shares = [np.log(counts / fewest) / np.log(most / fewest), (levels - weakest) / (strongest - weakest)]
    return 2 * np.array(shares) - 1


def _basis(points: np.ndarray) -> np.ndarray:
    return chebyshev.chebvander2d(points[0], points[1], _SIC_DEGREES)


@functools.cache
def _sic_fit() -> np.ndarray:
    """A polynomial through tabulated `theory.memoryless_optimum`s, which take too long for a reset."""
    with resources.files("aloha_env.families.common").joinpath("sic_reference.csv").open(encoding="utf-8") as file:
        table = np.loadtxt(file, delimiter=",", skiprows=1)
    basis = _basis(_unit_square(table[:, 0], table[:, 1]))
    return np.linalg.lstsq(basis, np.log(table[:, 2:5]))[0]


@functools.lru_cache(maxsize=4096)
def _memoryless(network: Network) -> float:
    return theory.memoryless_optimum(network).sum_rate


def memoryless_bound(networks: Sequence[Network]) -> Bound:
    """The bound on every controller without backoff, for one steady network in each episode."""
    return Bound("exact memoryless optimum", np.array([_memoryless(network) for network in networks]))


def scheduled_bound(counts: np.ndarray, levels: np.ndarray, channels: int) -> Bound:
    """The bound on every policy, for `counts` nodes at `levels` dB in each [episode, step]."""
    pairs = np.column_stack([counts.ravel(), levels.ravel()]).astype(float)
    return Bound("scheduled ceiling", _ceilings(pairs.tobytes(), channels).reshape(counts.shape).mean(axis=1))


@functools.lru_cache(maxsize=8)  # Every policy of a benchmark meets the same networks.
def _ceilings(pairs: bytes, channels: int) -> np.ndarray:
    distinct, inverse = np.unique(np.frombuffer(pairs).reshape(-1, 2), axis=0, return_inverse=True)
    ceilings = [best_even_schedule(int(count), from_db(snr_db), channels)[2] for count, snr_db in distinct.tolist()]
    return np.array(ceilings)[inverse]
