"""What a network does at a given setting, according to the paper's fixed points."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.network import Network, require_paper_channel
from aloha_env.theory import arguments
from aloha_env.theory.arguments import Values
from aloha_env.theory.asymptotics import lambert_w
from aloha_env.theory.fixed_point import group_nodes, mean_wait, phase_shares, solve_groups
from aloha_env.units import bits_per_packet, to_db


@dataclass(frozen=True, eq=False)
class SteadyState:
    """A predicted operating point. Groups are the sets of nodes with one mean SNR, weakest first.

    Attributes:
        success_prob: The share of all transmissions that are decoded.
        throughput: Packets per slot, over all nodes and channels.
        sum_rate: The rate of one channel, in bit/s/Hz.
        node_throughput: Each node's packets per slot, of shape [n].
        phase_occupancy: The share of nodes in each phase, of shape [K + 1]. Nodes with empty queues are in none.
        group_snr_db: Each group's mean SNR in dB, of shape [groups].
        group_size: Each group's number of nodes, of shape [groups].
        group_success_prob: The share of each group's transmissions that are decoded, of shape [groups].
        group_throughput: Packets per slot, summed over each group, of shape [groups].
        bistable: True for queues that are stable here, but would stay full if they ever filled.
    """

    success_prob: float
    throughput: float
    sum_rate: float
    node_throughput: np.ndarray
    phase_occupancy: np.ndarray
    group_snr_db: np.ndarray
    group_size: np.ndarray
    group_success_prob: np.ndarray
    group_throughput: np.ndarray
    bistable: bool


@np.errstate(under="ignore")
def steady_state(network: Network, threshold: float, transmit_probs: ArrayLike) -> SteadyState:
    """Predict what a network does at a setting, taking the nodes' phases as independent.

    It solves for the success probability p. Let g(p) = sum over i < K of p (1-p)^i / q_i + (1-p)^K / q_K.

    - Saturated, capture: p = exp(-mu/rho - n mu / ((1+mu) g(p))), which is Theorem 1's (13). Unequal SNRs have the
      coupled roots of (37).
    - Saturated, collision: p = (1 - 1/g(p))^(n-1), which is exact for K = 0.
    - Queues, capture, equal SNRs: the good root of `unsaturated_success_prob`, with no drops.

    Each of several channels sees an equal share of the senders.

    Args:
        network: A network of one of these kinds, on the paper's channel.
        threshold: The SINR threshold mu, linear.
        transmit_probs: q_0..q_K, of shape [K + 1].

    Returns:
        The operating point.

    Raises:
        ValueError: For any other network, and for queues that cannot keep up. `simulate` runs them all.

    Example:
        >>> point = steady_state(Network(num_nodes=50, snr_db=10), threshold=1, transmit_probs=[0.04])
        >>> print(f"{point.success_prob:.4f} {point.throughput:.4f}")  # p = e^-1.1, and n q p
        0.3329 0.6657
    """
    require_paper_channel(network, "the steady state")
    mu = checks.threshold(threshold)
    probs = checks.transmit_probs(transmit_probs)
    if network.receiver not in ("capture", "collision"):
        raise InputError(f"there is no steady-state formula for receiver={network.receiver!r}; use simulate")
    groups = group_nodes(network)
    if network.receiver == "collision":
        success = np.full(len(groups.sizes), _collision_success_prob(network, probs))
        attempts = 1 / mean_wait(1 - success, probs)
    else:
        successes, attempt_rates = solve_groups(groups, np.array([mu]), probs[:1], probs / probs[0])
        success, attempts = successes[0], attempt_rates[0]
    busy = 1.0
    bistable = False
    if network.arrival_rate is not None:
        bistable = bool(success[0] * attempts[0] < network.arrival_rate)
        success, busy = _unsaturated(network, network.arrival_rate, mu, probs)
        attempts = busy / mean_wait(1 - success, probs)
    served = success * attempts
    throughput = float(groups.sizes @ served)
    load = float(groups.sizes @ attempts)
    return SteadyState(
        success_prob=throughput / load if load else float(success[0]),
        throughput=throughput,
        sum_rate=throughput * float(bits_per_packet(mu)) / network.num_channels,
        node_throughput=served[groups.of_node],
        phase_occupancy=busy * groups.sizes @ phase_shares(success, probs) / network.num_nodes,
        group_snr_db=to_db(groups.snrs),
        group_size=groups.sizes,
        group_success_prob=success,
        group_throughput=groups.sizes * served,
        bistable=bistable,
    )


@np.errstate(under="ignore")
def unsaturated_success_prob(
    total_arrival_rate: ArrayLike, snr_db: ArrayLike, threshold: ArrayLike, *, good: bool = True
) -> Values:
    """Return the success probability of many nodes whose queues keep up with their arrivals.

        p = exp(W(-L mu/(1+mu) e^(mu/rho)) - mu/rho)

    This is not in the paper. It is the fixed point (12), with the arrival rate L in place of the throughput n pi_T.

    Args:
        total_arrival_rate: L, in packets per slot over all nodes.
        snr_db: The mean received SNR rho, in dB. It may be inf.
        threshold: The SINR threshold mu, linear.
        good: True for the stable operating point, on the branch `W_0`. False for the unstable one, on `W_-1`.

    Returns:
        p, in the broadcast shape of the arguments.

    Raises:
        ValueError: If L exceeds what the channel can carry, (1+mu)/mu e^(-1 - mu/rho).
    """
    load = checks.numbers_within("total_arrival_rate", total_arrival_rate, 0, 1e12)
    mu = arguments.thresholds(threshold)
    noise = mu / arguments.snrs(snr_db, infinite=True)
    load, capacity = np.broadcast_arrays(load, (1 + 1 / mu) * np.exp(-1 - noise))
    over = load > capacity
    if over.any():
        raise InputError(
            f"a total arrival rate of {load[over].flat[0]:g} has no steady state: at this threshold and SNR "
            f"the channel carries at most {capacity[over].flat[0]:g} packets a slot"
        )
    share = load / np.maximum(capacity, 1e-300)
    return np.exp(lambert_w(-share / math.e, 0 if good else -1) - noise)


def _unsaturated(network: Network, rate: float, mu: float, probs: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the success probability of a network with queues, and the share of time that a node has a packet."""
    unknown = {
        f"receiver={network.receiver!r}": network.receiver != "capture",
        "unequal SNRs": not network.equal_snrs,
        "bursts": network.bursts,
        "packet_bits": network.packet_bits,
    }
    for feature, present in unknown.items():
        if present:
            raise InputError(f"there is no steady-state formula for queues with {feature}; use simulate")
    success = np.array([unsaturated_success_prob(rate * network.nodes_per_channel, network.snr_db, mu)])
    service_rate = float((success / mean_wait(1 - success, probs))[0])
    if rate >= service_rate:
        raise InputError(
            f"the queues saturate: arrival_rate={rate:g} is not under a node's service rate of "
            f"{service_rate:g}; predict the network without queues"
        )
    return success, rate / service_rate


def _collision_success_prob(network: Network, probs: np.ndarray) -> float:
    """Solve p = (1 - 1 / (M g(p)))^(n-1), for M channels."""
    from scipy.optimize import brentq  # SciPy is slow to import, and only this receiver needs it.

    def excess(success: float) -> float:
        clash = 1 / float(mean_wait(np.array(1 - success), probs)) / network.num_channels
        return success - max(1 - clash, 0.0) ** (network.num_nodes - 1)

    return float(brentq(excess, 0.0, 1.0, xtol=1e-300, rtol=1e-14, maxiter=2000))
