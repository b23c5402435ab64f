"""Seeded bootstrap intervals over episodes and, where a policy has several, over its training runs."""

from collections.abc import Callable
from typing import TypedDict

import numpy as np
from scipy import stats

from aloha_baselines.protocol import BOOTSTRAP_RESAMPLES


class Estimate(TypedDict):
    """A statistic and its 95% percentile interval."""

    value: float
    low: float
    high: float


def _mean(values: np.ndarray) -> np.ndarray:
    return values.mean(axis=-1)


def _interquartile_mean(values: np.ndarray) -> np.ndarray:
    return stats.trim_mean(values, 0.25, axis=-1)


def _bootstrap(values: np.ndarray, statistic: Callable[[np.ndarray], np.ndarray]) -> Estimate:
    """`values` is [run, episode]. Every run met the same episodes, so the two axes are resampled crosswise."""
    values = np.atleast_2d(values)
    point = float(statistic(values.ravel()))
    if np.ptp(values) == 0:
        return {"value": point, "low": point, "high": point}

    def of_resample(episodes: np.ndarray, runs: np.ndarray | None = None, axis: int = -1) -> np.ndarray:
        chosen_runs = np.zeros((*episodes.shape[:-1], 1), int) if runs is None else runs.astype(int)
        table = values[chosen_runs[..., :, None], episodes.astype(int)[..., None, :]]
        return statistic(table.reshape(*episodes.shape[:-1], -1))

    indices = [np.arange(values.shape[1]), np.arange(len(values))][: 1 + (len(values) > 1)]
    interval = stats.bootstrap(
        indices,
        of_resample,
        n_resamples=BOOTSTRAP_RESAMPLES,
        batch=max(1, 10**6 // values.size),
        vectorized=True,
        method="percentile",
        rng=np.random.default_rng(0),
    ).confidence_interval
    return {"value": point, "low": float(interval.low), "high": float(interval.high)}


def mean_estimate(values: np.ndarray) -> Estimate:
    return _bootstrap(values, _mean)


def interquartile_mean_estimate(values: np.ndarray) -> Estimate:
    return _bootstrap(values, _interquartile_mean)
