"""The three references of a network: the paper's optimum, the memoryless optimum and the scheduled ceiling."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from aloha_env.checks import InputError
from aloha_env.network import Network, require_paper_channel
from aloha_env.theory import arguments
from aloha_env.theory.fixed_point import Groups, exact_memoryless_success, solve_groups
from aloha_env.theory.roots import best_schedule
from aloha_env.theory.search import maximise
from aloha_env.theory.sic import best_memoryless_sic
from aloha_env.theory.theorems import theorem_3, unclipped_first_prob
from aloha_env.units import bits_per_packet


@dataclass(frozen=True, eq=False)
class Optimum:
    """A best setting and what it achieves.

    Attributes:
        threshold: The SINR threshold mu, linear.
        transmit_probs: q_0..q_K, of shape [K + 1].
        throughput: The predicted packets per slot, over all channels.
        sum_rate: The predicted rate of one channel, in bit/s/Hz.
        method: Where the numbers come from, in words.
        attains_maximum: False when Theorem 2 asks for q_0 > 1 with the given backoff shape. The setting is then the
            best one that the shape allows, and `sum_rate` is under Theorem 3's C.
        sum_rate_se: The standard error of a Monte Carlo result in bit/s/Hz, and 0 for any other.
    """

    threshold: float
    transmit_probs: np.ndarray
    throughput: float
    sum_rate: float
    method: str
    attains_maximum: bool = True
    sum_rate_se: float = 0.0


@dataclass(frozen=True)
class Ceiling:
    """The best schedule, in which a fixed number of nodes sends in every slot.

    Attributes:
        senders: The nodes that send in a slot, spread evenly over the channels.
        threshold: The SINR threshold mu, linear.
        throughput: The expected packets per slot, over all channels.
        sum_rate: The expected rate of one channel, in bit/s/Hz.
    """

    senders: int
    threshold: float
    throughput: float
    sum_rate: float


def describe_optimum(
    network: Network,
    threshold: float,
    probs: ArrayLike,
    throughput: float,
    method: str,
    attains: bool = True,
    error: float = 0.0,
) -> Optimum:
    """Make an `Optimum` from a setting, its throughput, and the standard error of that throughput."""
    bits = float(bits_per_packet(threshold)) / network.num_channels
    return Optimum(
        float(threshold), np.array(probs, float), throughput, throughput * bits, method, attains, error * bits
    )


def _require_rate_tradeoff(network: Network, what: str) -> None:
    """Refuse a network whose sum rate has no known maximum over the threshold. `what` names the request."""
    require_paper_channel(network, what)
    if not network.saturated:
        raise InputError(f"{what} is for saturated networks, got arrival_rate={network.arrival_rate:g}")
    if network.receiver not in ("capture", "collision", "sic"):
        raise InputError(f"{what} is not known for receiver={network.receiver!r}")
    if network.receiver == "collision":
        raise InputError(
            f"{what} does not exist for receiver='collision': it ignores power, so the sum rate grows "
            "with the threshold without bound. Its best throughput without backoff is at q = 1/n"
        )


def require_capture(network: Network, what: str) -> None:
    """Refuse all but saturated networks with a capture receiver on the paper's channel."""
    _require_rate_tradeoff(network, what)
    if network.receiver == "sic":
        raise InputError(f"{what} does not hold for receiver='sic'; use theory.memoryless_optimum")


@np.errstate(under="ignore")
def optimum(network: Network, backoff: ArrayLike = (1.0,)) -> Optimum:
    """Return the paper's maximum sum rate and its setting, for a shape of backoff.

    Equal SNRs use Theorems 2 and 3: the threshold of (23), the probabilities of (17) and the rate C of (22). Below
    rho_0 they set every q_i to 1, whatever the shape. Unequal SNRs use the numerical maximum of Section VI-B, within
    the shape. On M channels, n/M takes the place of n.

    That search refines every peak of a grid, on at most 32 groups of SNRs, and then compares the peaks on the real
    network. More than 1,024 distinct SNRs are merged into 1,024 bins.

    Args:
        network: A saturated network with a capture receiver, on the paper's channel.
        backoff: The shape Q_i = q_i / q_0, of shape [K + 1]. It starts with 1 and does not increase.

    Returns:
        The setting and what it gives, by the paper's approximation for many nodes.

    Raises:
        ValueError: For any other network.

    Example:
        >>> best = optimum(Network(num_nodes=50, snr_db=20), backoff=[1, 0.5, 0.25])
        >>> print(f"{best.threshold:.1f} {best.sum_rate:.3f}", best.transmit_probs.round(3).tolist())
        25.6 1.401 [0.057, 0.028, 0.014]
    """
    require_capture(network, "the optimum of Theorems 2-3")
    shape = arguments.backoff_shape(backoff)
    if network.equal_snrs:
        count, snr = network.nodes_per_channel, network.snr[0]
        threshold, sum_rate = theorem_3(count, snr)
        throughput = float(sum_rate / bits_per_packet(threshold)) * network.num_channels
        if threshold * (count - 1) <= 1:
            return describe_optimum(network, threshold, np.ones_like(shape), throughput, "Theorems 2-3, below rho_0")
        first_prob = unclipped_first_prob(count, snr, threshold, shape)
        if first_prob <= 1:
            return describe_optimum(network, threshold, first_prob * shape, throughput, "Theorems 2-3")

    def throughputs(groups: Groups, thresholds: np.ndarray, first_probs: np.ndarray) -> np.ndarray:
        success, attempts = solve_groups(groups, thresholds, first_probs, shape)
        return (success * attempts) @ groups.sizes

    threshold, first_prob, throughput = maximise(network, throughputs, shape[-1])
    if network.equal_snrs:
        method = "best feasible setting: Theorem 3's maximum is out of reach for this backoff shape"
        return describe_optimum(network, threshold, first_prob * shape, throughput, method, attains=False)
    return describe_optimum(network, threshold, first_prob * shape, throughput, "numerical maximum for unequal SNRs")


@np.errstate(under="ignore")
def memoryless_optimum(network: Network) -> Optimum:
    """Return the best setting without backoff (K = 0), with no approximation for many nodes.

    For capture and equal SNRs it is the maximum over mu and q of the exact form of (12), with q/M for q on M channels:

        n q e^(-mu/rho) (1 - q mu/(1+mu))^(n-1) log2(1+mu)

    It bounds the expected rate of every controller with K = 0, however adaptive. Unequal SNRs use the exact form of
    (36). For SIC it is a seeded Monte Carlo estimate, which takes about a second.

    Args:
        network: A saturated network with a capture or SIC receiver, on the paper's channel. SIC takes up to 10,000
            nodes.

    Returns:
        The setting, whose `transmit_probs` has the shape [1], and what it gives.

    Raises:
        ValueError: For any other network.

    Example:
        >>> network = Network(num_nodes=5, snr_db=20)
        >>> print(f"{memoryless_optimum(network).sum_rate:.3f} against the paper's {optimum(network).sum_rate:.3f}")
        1.560 against the paper's 1.401
    """
    _require_rate_tradeoff(network, "the memoryless optimum")
    if network.receiver == "sic":
        threshold, prob, throughput, error = best_memoryless_sic(network)
        return describe_optimum(
            network, threshold, [prob], throughput, "best memoryless setting, by Monte Carlo", error=error
        )

    def throughputs(groups: Groups, thresholds: np.ndarray, probs: np.ndarray) -> np.ndarray:
        return probs * (exact_memoryless_success(groups, thresholds, probs) @ groups.sizes)

    if not network.equal_snrs or network.num_channels > 1:
        threshold, prob, throughput = maximise(network, throughputs)
        return describe_optimum(network, threshold, [prob], throughput, "exact memoryless optimum, found numerically")
    # Where q < 1 the rate is a constant times Theorem 3's, so it peaks at the same threshold.
    # Where q = 1 the best threshold is that of a schedule with every node in it.
    count, snr = network.num_nodes, network.snr[0]
    contending = _memoryless_at(network, float(theorem_3(count, snr)[0]))
    all_sending = _memoryless_at(network, best_schedule(count, count, snr)[1])
    return max(contending, all_sending, key=lambda one: one.throughput * math.log1p(one.threshold))


def _memoryless_at(network: Network, mu: float) -> Optimum:
    """Return the best q at a threshold, and its exact throughput, for equal SNRs on one channel."""
    count = network.num_nodes
    prob = min((1 + 1 / mu) / count, 1.0)
    log_unharmed = (count - 1) * math.log1p(-min(prob * mu / (1 + mu), 1 - 2.0**-53))
    throughput = count * prob * math.exp(log_unharmed - mu / network.snr[0])
    return describe_optimum(network, mu, [prob], throughput, "exact memoryless optimum")


@np.errstate(under="ignore")
def scheduled_ceiling(network: Network) -> Ceiling:
    """Return the best that a scheduler could do, which picks k nodes to send in every slot.

    This is not in the paper. It follows from (9), as the maximum over mu and k <= n of

        k e^(-mu/rho) (1+mu)^(1-k) log2(1+mu)

    It bounds the expected rate of every policy, per-node ones too, that has a common threshold, a capture receiver and
    no knowledge of the fading. On M channels it is the mean over them, with n nodes to share out.

    Args:
        network: A saturated network of equal SNRs with a capture receiver, on the paper's channel.

    Returns:
        The schedule and what it gives.

    Raises:
        ValueError: For any other network.

    Example:
        >>> ceiling = scheduled_ceiling(Network(num_nodes=50, snr_db=20))
        >>> print(ceiling.senders, f"{ceiling.sum_rate:.3f}")
        1 3.672
    """
    require_capture(network, "the scheduled ceiling")
    if not network.equal_snrs:
        raise InputError("the scheduled ceiling needs equal SNRs, since no formula picks the best unequal senders")
    senders, threshold, sum_rate = best_even_schedule(network.num_nodes, network.snr[0], network.num_channels)
    throughput = sum_rate * math.log(2) / math.log1p(threshold) * network.num_channels
    return Ceiling(senders, threshold, throughput, sum_rate)


def best_even_schedule(count: int, snr: float, channels: int) -> tuple[int, float, float]:
    """Return the ceiling's senders, threshold and sum rate, for a linear SNR.

    Up to its peak a channel's rate is concave in k. So either every channel has the best k, or all nodes send.
    """
    each, spare = divmod(count, channels)
    senders, threshold, sum_rate = best_schedule(1, each, snr)
    if spare:
        uneven_threshold, uneven_rate = _uneven_schedule(each, spare / channels, snr)
        if uneven_rate > sum_rate:
            return count, uneven_threshold, uneven_rate
    return senders * channels, threshold, sum_rate


def _uneven_schedule(senders: int, share: float, snr: float) -> tuple[float, float]:
    """Return the best threshold and its rate, where a `share` of the channels has `senders` + 1 and not `senders`."""
    # The peak lies between those for the two numbers alone.
    fewer, more = max(senders, 1), senders + 1
    low, high = best_schedule(more, more, snr)[1], best_schedule(fewer, fewer, snr)[1]
    for _ in range(5):
        mu = np.geomspace(low, high, 101)
        success_among_more = np.exp(-mu / snr - senders * np.log1p(mu))
        decoded = ((1 - share) * senders * (1 + mu) + share * more) * success_among_more
        rates = decoded * bits_per_packet(mu)
        best = int(rates.argmax())
        low, high = mu[max(best - 1, 0)], mu[min(best + 1, 100)]
    return float(mu[best]), float(rates[best])
