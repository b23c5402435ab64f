"""The best memoryless setting for ordered SIC, by Monte Carlo. No formula for it is known here."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from aloha_env.checks import InputError
from aloha_env.network import Network
from aloha_env.units import bits_per_packet

MAX_SIC_NODES = 10_000
# The final estimate samples this many packets, in chunks of about _CHUNK.
_PACKETS = 2e7
_CHUNK = 2**17


def _limits(network: Network, prob: float, packets: float, seed: int) -> Iterator[np.ndarray]:
    """Sample slots, and yield chunks [slot, rank] of the highest threshold at which each packet is decoded.

    That is the least SINR among the packet and all stronger ones, so one sample serves every threshold.
    """
    rng = np.random.default_rng(seed)
    count = network.num_nodes
    load = count * prob
    width = min(count, int(load + 5 * math.sqrt(load) + 5)) if network.equal_snrs else count
    slots = max(8, _CHUNK // width)
    for _ in range(math.ceil(packets / (slots * width))):
        if network.equal_snrs:
            senders = rng.binomial(count, prob, slots)
            sending = np.arange(max(senders.max(), 1)) < senders[:, None]
        else:
            sending = rng.random((slots, count)) < prob
        powers = np.sort(network.snr * rng.standard_exponential(sending.shape) * sending, axis=1)
        weaker = np.cumsum(powers, axis=1) - powers
        yield np.minimum.accumulate((powers / (1 + weaker))[:, ::-1], axis=1)


def _best_threshold(network: Network, prob: float, packets: float) -> tuple[float, float]:
    """Return the sum rate and the threshold at the peak of one sample's rate."""
    chunks = list(_limits(network, prob, packets, seed=0))
    limits = np.sort(np.concatenate([chunk.ravel() for chunk in chunks]))
    slots = sum(len(chunk) for chunk in chunks)
    rates = bits_per_packet(limits) * np.arange(len(limits), 0, -1) / slots
    return float(rates.max()), float(limits[rates.argmax()])


@functools.lru_cache(maxsize=256)
def best_memoryless_sic(network: Network) -> tuple[float, float, float, float]:
    """Return the best threshold and q, their throughput, and its standard error.

    The setting is chosen on one sample and measured on another, so the maximum adds no upward bias.
    """
    count = network.num_nodes
    if count > MAX_SIC_NODES:
        raise InputError(f"the SIC reference is computed for at most {MAX_SIC_NODES:,} nodes, got {count:,}")
    # The search is over a node's chance of sending on one given channel.
    channels = network.num_channels
    most, least = 1 / channels, 1 / max(count, channels)
    coarse = np.geomspace(most, least, 2 + int(2 * math.log(count)))
    centre = max(coarse, key=lambda prob: _best_threshold(network, prob, _PACKETS / 100))
    # The rate has one peak where everyone sends and one near a sender a slot. Both stay in the running.
    fine = np.unique(np.minimum([most, least, *(centre * np.geomspace(1 / 1.5, 1.5, 7))], most))
    (_, threshold), prob = max((_best_threshold(network, prob, _PACKETS / 10), prob) for prob in fine)
    decoded = np.concatenate([(chunk >= threshold).sum(axis=1) for chunk in _limits(network, prob, _PACKETS, 1)])
    error = decoded.std() / math.sqrt(len(decoded))
    return threshold, min(float(prob) * channels, 1.0), float(decoded.mean()) * channels, float(error) * channels
