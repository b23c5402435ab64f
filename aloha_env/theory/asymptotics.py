"""The paper's Lambert W approximations, its two corollaries, and the analysis of a fixed q."""

import math

import numpy as np
from numpy.typing import ArrayLike

from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.theory import arguments
from aloha_env.theory.arguments import Values
from aloha_env.theory.theorems import theorem_3
from aloha_env.units import bits_per_packet


def lambert_w(value: Values, branch: int = 0) -> Values:
    """Return a real branch of the Lambert W function, for values of at least -1/e."""
    from scipy.special import lambertw  # SciPy is slow to import, and environments do not need it.

    # SciPy gives NaN at the branch point itself.
    return np.where(value <= -1 / math.e, -1.0, lambertw(value, branch).real)[()]


def _crowd_threshold(senders: np.ndarray, name: str) -> Values:
    """Return e^-W0(-1/senders) - 1. `name` is what an error calls `senders`."""
    if (senders < math.e).any():
        raise InputError(f"the Lambert W form is real only for {name} >= e, got {checks.show(senders.min())}")
    return np.expm1(-lambert_w(-1 / senders))


@np.errstate(under="ignore")
def _sum_rate(senders: Values, snr: Values, threshold: Values) -> Values:
    """Return the large-n sum rate for a mean number of senders in a slot, and a linear SNR."""
    throughput = senders * np.exp(-threshold / snr - senders * threshold / (1 + threshold))
    return throughput * bits_per_packet(threshold)


def high_snr_approximation(snr_db: ArrayLike) -> tuple[Values, Values]:
    """Approximate the optimum at high SNR, by (28). The paper finds it good from 15 dB.

        mu* = e^W0(rho)
        C = (1 + 1/mu*) e^(-1 - mu*/rho) log2(1 + mu*)

    Args:
        snr_db: The mean received SNR rho, in dB.

    Returns:
        mu*, linear, and C in bit/s/Hz. Each has the shape of `snr_db`.
    """
    snr = arguments.snrs(snr_db)
    threshold = np.exp(lambert_w(snr))
    return threshold, _sum_rate(1 + 1 / threshold, snr, threshold)


def low_snr_approximation(num_nodes: ArrayLike, snr_db: ArrayLike) -> tuple[Values, Values]:
    """Approximate the optimum of many nodes below rho_0, by (29).

        mu* = e^-W0(-1/n) - 1
        C = n e^(-n mu*/(1+mu*) - mu*/rho) log2(1 + mu*)

    Args:
        num_nodes: n, a whole number from 3. For fewer nodes the Lambert W form is not real.
        snr_db: The mean received SNR rho, in dB.

    Returns:
        mu*, linear, and C in bit/s/Hz. Each has the broadcast shape of the arguments.
    """
    count, snr = np.broadcast_arrays(arguments.counts(num_nodes), arguments.snrs(snr_db))
    threshold = _crowd_threshold(count, "num_nodes")
    return threshold, _sum_rate(count, snr, threshold)


def high_snr_slope(snr_db: ArrayLike = math.inf) -> Values:
    """Return C / log2(rho), whose limit at infinite SNR is 1/e by Corollary 1.

    Args:
        snr_db: The mean received SNR rho, in dB, from 10. The default of inf gives the limit.

    Returns:
        The ratio, in the shape of `snr_db`. It holds for every n from 2.
    """
    checks.numbers_within("snr_db", snr_db, 10, math.inf)
    snr = arguments.snrs(snr_db, infinite=True)
    finite = np.where(np.isinf(snr), 10.0, snr)
    # Above 6.6 dB, C is the same for every n >= 2.
    return np.where(np.isinf(snr), 1 / math.e, theorem_3(2, finite)[1] / np.log2(finite))[()]


def low_snr_limit() -> float:
    """Return the limit of C below rho_0 as n grows, by Corollary 2. A fixed q has the same limit, (32).

    Returns:
        log2(e) / e, in bit/s/Hz.

    Example:
        >>> round(low_snr_limit(), 4)
        0.5307
    """
    return math.log2(math.e) / math.e


def fixed_q_sum_rate(num_nodes: ArrayLike, snr_db: ArrayLike, threshold: ArrayLike, transmit_prob: ArrayLike) -> Values:
    """Return the sum rate of many nodes without backoff (Section VI-A).

        n q e^(-mu/rho - n q mu/(1+mu)) log2(1+mu)

    Args:
        num_nodes: n, a whole number from 1.
        snr_db: The mean received SNR rho, in dB. It may be inf.
        threshold: The SINR threshold mu, linear.
        transmit_prob: q, each node's chance of sending in a slot, in (0, 1].

    Returns:
        The sum rate in bit/s/Hz, in the broadcast shape of the arguments.
    """
    senders = arguments.counts(num_nodes) * arguments.probs("transmit_prob", transmit_prob)
    return _sum_rate(senders, arguments.snrs(snr_db, infinite=True), arguments.thresholds(threshold))


def fixed_q_peak(num_nodes: ArrayLike, transmit_prob: ArrayLike) -> tuple[Values, Values]:
    """Return the peak of `fixed_q_sum_rate` over the threshold at infinite SNR, by (30) and (31).

        mu = e^-W0(-1/(n q)) - 1

    The paper calls it the maximum, but it is a local one. Without noise, the rate n q e^(-n q) log2(1+mu) of lone
    packets grows without bound in mu.

    Args:
        num_nodes: n, a whole number from 1.
        transmit_prob: q, each node's chance of sending in a slot, in (0, 1].

    Returns:
        mu, linear, and the sum rate in bit/s/Hz. Each has the broadcast shape of the arguments.

    Raises:
        ValueError: If n q < e, where the Lambert W form is not real.
    """
    senders = arguments.counts(num_nodes) * arguments.probs("transmit_prob", transmit_prob)
    threshold = _crowd_threshold(senders, "num_nodes * transmit_prob")
    return threshold, _sum_rate(senders, np.inf, threshold)
