"""Intervals over episodes, widened by the spread of training runs where there are several."""

from collections.abc import Callable

import numpy as np
import scipy  # It imports each of its slow parts on first use.

from aloha_baselines.evaluation.protocol import BOOTSTRAP_RESAMPLES, FEW_EPISODES, SETTLED_SHARE
from aloha_baselines.records import Estimate

# How many standard errors a mean must exceed its bound by. A benchmark makes about a hundred such checks.
FLAG_ERRORS = 4.0


def _estimate(values: np.ndarray, trimmed: float) -> Estimate:
    """The mean without a share at each end. `values` is [run, episode], and every run met the same episodes."""

    def statistic(samples: np.ndarray) -> np.ndarray:
        return scipy.stats.trim_mean(samples, trimmed, axis=-1) if trimmed else samples.mean(axis=-1)

    values = np.atleast_2d(values)
    point, runs = float(statistic(values.ravel())), len(values)
    if np.ptp(values) == 0:
        return {"value": point, "low": point, "high": point}
    if values.shape[1] < FEW_EPISODES:
        sides = [_student_margin(values.mean(axis=0), trimmed)] * 2
    else:
        low, high = _bootstrap(values, statistic)
        sides = [point - low, high - point]
    # Resampling five runs would cover only about 87%.
    below, above = np.hypot(sides, _student_margin(statistic(values)) if runs > 1 else 0.0).tolist()
    return {"value": point, "low": point - below, "high": point + above}


def _student_margin(samples: np.ndarray, trimmed: float = 0.0) -> float:
    """Half the width of Student's 95% interval, or of Tukey and McLaughlin's for a trimmed mean."""
    count, cut = len(samples), int(trimmed * len(samples))
    ordered = np.sort(samples)
    error = scipy.stats.sem(ordered.clip(ordered[cut], ordered[count - 1 - cut])) * count / (count - 2 * cut)
    return float(scipy.stats.t.ppf(0.975, count - 2 * cut - 1) * error)


def _bootstrap(values: np.ndarray, statistic: Callable[[np.ndarray], np.ndarray]) -> tuple[float, float]:
    def of_resample(episodes: np.ndarray, axis: int = -1) -> np.ndarray:
        return statistic(values.T[episodes.astype(int)].reshape(*episodes.shape[:-1], -1))

    return scipy.stats.bootstrap(
        [np.arange(values.shape[1])],
        of_resample,
        n_resamples=BOOTSTRAP_RESAMPLES,
        batch=max(1, 10**6 // values.size),
        vectorized=True,
        method="percentile",
        rng=np.random.default_rng(0),
    ).confidence_interval


def settling_slots(slots: np.ndarray, trace: np.ndarray) -> int | None:
    """The slots before a mean trace reaches SETTLED_SHARE and holds it on average, or None if it never does.

    A crossing in the last quarter has too few steps after it to tell from noise.
    """
    rest = np.cumsum(trace[::-1])[::-1] / np.arange(len(trace), 0, -1)
    settled = (np.minimum(trace, rest) >= SETTLED_SHARE)[: max(1, 3 * len(trace) // 4)]
    return int(np.r_[0, slots][settled.argmax()]) if settled.any() else None


def mean_estimate(values: np.ndarray) -> Estimate:
    return _estimate(values, trimmed=0)


def interquartile_mean_estimate(values: np.ndarray) -> Estimate:
    return _estimate(values, trimmed=0.25)


def exceeds(sum_rates: np.ndarray, bounds: np.ndarray) -> bool:
    """Whether the mean of [run, episode] sum rates is above that of their bounds, beyond its error."""
    excess = ((sum_rates - bounds) / np.maximum(bounds, 1e-300)).mean(axis=0)
    # Student's t keeps the false-alarm rate when there are few episodes.
    errors = scipy.stats.t.isf(scipy.stats.norm.sf(FLAG_ERRORS), len(excess) - 1)
    return bool(excess.mean() > errors * excess.std(ddof=1) / np.sqrt(len(excess)) + 1e-9)
