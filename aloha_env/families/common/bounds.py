"""The strict bounds on saturated networks with a capture receiver, which only a bug can exceed."""

import functools
from collections.abc import Sequence

import numpy as np

from aloha_env import theory
from aloha_env.core.task import Bound
from aloha_env.network import Network
from aloha_env.theory.references import best_even_schedule
from aloha_env.units import from_db


@functools.lru_cache(maxsize=4096)
def _memoryless(network: Network) -> float:
    return theory.memoryless_optimum(network).sum_rate


def memoryless(networks: Sequence[Network]) -> Bound:
    """The bound on every controller without backoff, for one steady network in each episode."""
    return Bound("exact memoryless optimum", np.array([_memoryless(network) for network in networks]))


def scheduled(counts: np.ndarray, levels: np.ndarray, channels: int) -> Bound:
    """The bound on every policy, for `counts` nodes at `levels` dB in each [episode, step]."""
    pairs = np.column_stack([counts.ravel(), levels.ravel()]).astype(float)
    return Bound("scheduled ceiling", _ceilings(pairs.tobytes(), channels).reshape(counts.shape).mean(axis=1))


@functools.lru_cache(maxsize=8)  # Every policy of a benchmark meets the same networks.
def _ceilings(pairs: bytes, channels: int) -> np.ndarray:
    distinct, inverse = np.unique(np.frombuffer(pairs).reshape(-1, 2), axis=0, return_inverse=True)
    ceilings = [best_even_schedule(int(count), from_db(snr_db), channels)[2] for count, snr_db in distinct.tolist()]
    return np.array(ceilings)[inverse]
