"""The best setting without backoff whose nodes share the channel fairly enough."""

import numpy as np

from aloha_env import checks
from aloha_env.network import Network
from aloha_env.theory.fixed_point import Groups, exact_memoryless_success, group_nodes
from aloha_env.theory.references import Optimum, describe_optimum, memoryless_optimum, require_capture
from aloha_env.units import bits_per_packet, jain_of_sums

_SEARCH_GROUPS = 32
# A search along the threshold narrows a grid of this many points this many times.
_POINTS, _ROUNDS = 41, 6


def jain_index(shares: np.ndarray, sizes: np.ndarray | None = None) -> np.ndarray:
    """Return (sum x)^2 / (n sum x^2) along the last axis, whose entries may each stand for `sizes` nodes."""
    sizes = np.ones(shares.shape[-1]) if sizes is None else sizes
    shares = shares / np.maximum(shares.max(axis=-1, keepdims=True), 1e-300)
    return jain_of_sums(shares @ sizes, shares**2 @ sizes, sizes.sum())


def memoryless_node_throughput(network: Network, threshold: float, prob: float) -> np.ndarray:
    """Return each node's exact throughput with a capture receiver and K = 0."""
    groups = group_nodes(network)
    return prob * exact_memoryless_success(groups, np.array([threshold]), np.array([prob]))[0, groups.of_node]


@np.errstate(under="ignore")
def fair_optimum(network: Network, fairness_floor: float) -> Optimum:
    """Return the best setting without backoff (K = 0) under which the nodes share the channel fairly enough.

    This is not in the paper. It maximises the exact sum rate, by (36) before its limit, while Jain's index
    (sum x)^2 / (n sum x^2) of the nodes' long-run throughputs x stays at or above a floor. A low enough threshold lets
    every node through, so any floor under 1 can be met.

    Args:
        network: A saturated network with a capture receiver, on the paper's channel.
        fairness_floor: The least Jain index, from 0 to 0.9999.

    Returns:
        The setting, whose `transmit_probs` has the shape [1], and what it gives.

    Raises:
        ValueError: For any other network.

    Example:
        >>> network = Network(snr_db=[0, 0, 20, 20])
        >>> print(f"{memoryless_optimum(network).sum_rate:.2f} falls to {fair_optimum(network, 0.9).sum_rate:.2f}")
        1.60 falls to 0.20
    """
    require_capture(network, "the optimum under a fairness floor")
    floor = checks.number("fairness_floor", fairness_floor, 0, 0.9999)
    best = memoryless_optimum(network)
    if jain_index(memoryless_node_throughput(network, best.threshold, best.transmit_probs[0])) >= floor:
        return best
    groups = group_nodes(network, _SEARCH_GROUPS)
    # The floor cuts through the rate's ridge, so each q gets its own search along the threshold.
    least_threshold = 1e-3 / (network.num_nodes * groups.snrs[-1] + 1) * groups.snrs[0]
    low, high = np.log(max(least_threshold, checks.THRESHOLD_RANGE[0])), np.log(groups.snrs[-1]) + 1
    log_probs = np.linspace(np.log(0.05 / network.num_nodes), 0, _POINTS)
    for _ in range(3):
        found = [_best_threshold(groups, prob, floor, low, high) for prob in np.exp(log_probs)]
        peak = int(np.argmax([rate for _, rate in found]))
        threshold = found[peak][0]
        prob = float(np.exp(log_probs[peak]))
        log_probs = np.linspace(log_probs[max(peak - 1, 0)], log_probs[min(peak + 1, len(found) - 1)], 11)
    # Merging nodes into groups may have hidden a little unfairness.
    shares = memoryless_node_throughput(network, threshold, prob)
    while jain_index(shares) < floor:
        threshold *= 0.99
        shares = memoryless_node_throughput(network, threshold, prob)
    method = f"best memoryless setting with a Jain index of {floor:g}"
    return describe_optimum(network, threshold, [prob], shares.sum(), method)


def _best_threshold(groups: Groups, prob: float, floor: float, low: float, high: float) -> tuple[float, float]:
    """Return the best fair threshold between e^low and e^high, and its sum rate."""
    for _ in range(_ROUNDS):
        levels = np.linspace(low, high, _POINTS)
        shares = prob * exact_memoryless_success(groups, np.exp(levels), np.full(_POINTS, prob))
        is_fair = jain_index(shares, groups.sizes) >= floor
        rates = np.where(is_fair, shares @ groups.sizes * bits_per_packet(np.exp(levels)), 0.0)
        best = int(rates.argmax())
        low, high = levels[max(best - 1, 0)], levels[min(best + 1, _POINTS - 1)]
    return float(np.exp(levels[best])), float(rates[best])
