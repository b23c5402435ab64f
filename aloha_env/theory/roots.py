"""Compiled roots of the optimality conditions, in terms of the rate y = ln(1 + mu).

An environment solves these at every reset, where a general solver's overhead would dominate.
"""

import math

import numpy as np

from aloha_env.kernel.jit import compiled, helper

_TOLERANCE = 1e-14
_MAX_STEPS = 200


@helper
def _excess(rate: float) -> float:
    """Return 1/y - 1/(e^y - 1), by its series where the two terms cancel."""
    if rate < 0.1:
        square = rate * rate
        return 0.5 - rate * (1 / 12 - square * (1 / 720 - square * (1 / 30240 - square / 1209600)))
    return 1 / rate - 1 / math.expm1(rate)


@helper
def _switch_snr(num_nodes: float) -> float:
    """Return rho_0. It is where the high-SNR root reaches mu = 1/(n-1), and this form does not cancel."""
    if num_nodes <= 1:
        return np.inf
    rate = math.log1p(1 / (num_nodes - 1))
    return math.exp(rate) / _excess(rate)


@helper
def _contention_rate(snr: float) -> float:
    """Return the root of (1+mu)^((1+mu)/rho + 1/mu) = e for rho > 2, which is y = ln(rho * _excess(y))."""
    rate = math.log(snr / 2)
    for _ in range(_MAX_STEPS):
        # The residual's slope lies in [1, 1.22], so a fixed slope converges quickly from anywhere.
        step = (rate - math.log(snr * _excess(rate))) / 1.15
        rate -= step
        if abs(step) <= _TOLERANCE * max(rate, 0.1):
            break
    return rate


@helper
def _persistent_rate(snr: float, fading_load: float, steady_load: float) -> float:
    """Return the root of y (e^y / rho + fading_load e^-y + steady_load) = 1, by Newton's method in a bracket."""
    low = 0.0
    high = math.log1p(snr)
    if fading_load >= 2:
        high = min(high, math.log1p(1 / (fading_load - 1)))
    rate = min(high, 1 / (1 / snr + fading_load + steady_load))
    for _ in range(_MAX_STEPS):
        growth = math.exp(rate)
        noise, crowd = growth / snr, fading_load / growth
        total = noise + crowd + steady_load
        residual = math.log(rate * total)
        if residual > 0:
            high = rate
        else:
            low = rate
        step = residual / (1 / rate + (noise - crowd) / total)
        if abs(step) <= _TOLERANCE * rate:
            return rate - step
        rate = rate - step if low < rate - step < high else (low + high) / 2
    return rate


@compiled
def solve_switch_snrs(num_nodes: np.ndarray, snrs: np.ndarray) -> None:
    """Fill `snrs` with the linear rho_0 of each number of nodes."""
    for index in range(len(num_nodes)):
        snrs[index] = _switch_snr(num_nodes[index])


@compiled
def solve_theorem_3(num_nodes: np.ndarray, snrs: np.ndarray, thresholds: np.ndarray, sum_rates: np.ndarray) -> None:
    """Fill `thresholds` and `sum_rates` with mu* and C, for each number of nodes and linear SNR."""
    for index in range(len(num_nodes)):
        count, snr = num_nodes[index], snrs[index]
        if snr >= _switch_snr(count):
            rate = _contention_rate(snr)
            threshold = math.expm1(rate)
            throughput = (1 + 1 / threshold) * math.exp(-1 - threshold / snr)
        else:
            rate = _persistent_rate(snr, count, 0.0)
            threshold = math.expm1(rate)
            throughput = count * math.exp(-count * threshold / (1 + threshold) - threshold / snr)
        thresholds[index] = threshold
        sum_rates[index] = throughput * rate / math.log(2)


@compiled
def best_schedule(fewest: int, most: int, snr: float) -> tuple[int, float, float]:
    """Maximise k e^(-mu/rho) (1+mu)^(1-k) log2(1+mu) over k in fewest..most. Returns k, mu and that rate."""
    best = (fewest, 0.0, -1.0)
    for senders in range(fewest, most + 1):
        rate = _persistent_rate(snr, 0.0, senders - 1.0)
        threshold = math.expm1(rate)
        sum_rate = senders * math.exp(-threshold / snr - (senders - 1) * rate) * rate / math.log(2)
        if sum_rate > best[2]:
            best = (senders, threshold, sum_rate)
    return best
