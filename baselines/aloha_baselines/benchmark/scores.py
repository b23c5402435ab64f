"""From the steps of played episodes to scores, metrics and their intervals."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy  # It imports each of its slow parts on first use.

from aloha_baselines.benchmark.protocol import BOOTSTRAP_RESAMPLES, FEW_EPISODES, SETTLED_SHARE
from aloha_baselines.records import Estimate
from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.core import Metric, Task
from aloha_env.core.metrics import Steps, share_of
from aloha_env.simulation import student_margin

# Arrays [episode], and two arrays along an episode: "trace_slots" and "trace_score".
Summary = dict[str, np.ndarray]


def score_of(reward: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """1 + (reward - reference) / |reference|, which orders costs too. Where there was nothing to be had, it is 1."""
    ratio = np.divide(reward, reference, out=np.ones(np.shape(reward)), where=reference != 0)
    return np.where(reference < 0, 2 - ratio, ratio)


def no_reference(task: Task, problem: str) -> InputError:
    return InputError(
        f"{task.task_id} has no score, since {problem}. That is its {task.reference_name()}, in "
        "info['optimal_sum_rate']: with queues, raise the load or max_episode_steps"
    )


def summarise(task: Task, steps: Steps) -> Summary:
    """The score, the rates, the regret and the trace of some episodes, with each metric under "metric_NAME"."""
    length = steps["reward"].shape[1]
    stretch = task.steps_per_record if length % task.steps_per_record == 0 else 1
    slots = task.step_slots * np.arange(stretch, length + 1, stretch)

    def averaged(key: str) -> np.ndarray:
        return steps[key].reshape(-1, len(slots), stretch).mean(axis=-1)

    reward, reference, sum_rate = averaged("reward"), averaged("optimal_sum_rate"), averaged("sum_rate")
    played = averaged("played").sum(axis=1)
    total = reference.sum(axis=1)
    if reward.sum(axis=1)[total == 0].any():
        raise no_reference(task, "an episode has a reward, but a reference of 0")
    summary = {
        "score": score_of(reward.sum(axis=1), total),
        "rate_ratio": score_of(sum_rate.sum(axis=1), total),
        "sum_rate": sum_rate.sum(axis=1) / played,
        "reference": reference.sum(axis=1) / played,
        "regret": (reference - reward).mean(axis=1) * slots[-1],
        "trace_slots": slots,
        # Over the episode's mean reference, so that the trace averages to the mean score.
        "trace_score": score_of(reward, reference.mean(axis=1, keepdims=True)).mean(axis=0),
    }
    for metric in task.metrics():
        summary[f"metric_{metric.name}"] = _measure(task, metric, steps)
        if metric.weights is not None:
            summary[f"weights_{metric.name}"] = metric.weights(steps)
    return summary


def combined(summaries: Sequence[Summary]) -> Summary:
    """One summary of the episodes of several. It has a bound only if each has."""
    counts = [len(summary["score"]) for summary in summaries]
    whole = {}
    for key in summaries[0]:
        parts = [summary[key] for summary in summaries if key in summary]
        if len(parts) < len(summaries):
            continue
        if key == "trace_score":
            whole[key] = np.average(parts, axis=0, weights=np.divide(counts, sum(counts)))
        else:
            whole[key] = parts[0] if key in ("trace_slots", "bound_name") else np.concatenate(parts)
    return whole


def _measure(task: Task, metric: Metric, steps: Steps) -> np.ndarray:
    what = f"the metric {metric.name!r} of {task.task_id}"
    try:
        values = np.asarray(metric.per_episode(steps), float)
    except KeyError as error:
        raise InputError(f"{what} reads {error}, which is not recorded: {checks.suggestion(error, steps)}") from error
    count = len(steps["reward"])
    if values.shape != (count,) or not np.isfinite(values).all():
        raise InputError(f"{what} must give a finite number for each of {count} episodes, got {checks.show(values)}")
    return values


def metric_means(metrics: Sequence[Metric], summary: Summary) -> dict[str, float]:
    """Each metric's mean over all episodes, by its name."""
    means = {}
    for metric in metrics:
        total, weights = summary[f"metric_{metric.name}"], summary.get(f"weights_{metric.name}")
        means[metric.name] = float(total.mean() if weights is None else share_of(total.sum(), weights.sum()))
    return means


def shortfall(metrics: Sequence[Metric], summary: Summary) -> float:
    """How far a policy is from the limits of these metrics, in all. It is 0 if its score counts."""
    means = metric_means(metrics, summary)
    return sum(metric.shortfall(means[metric.name]) for metric in metrics)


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
        sides = [student_margin(values.mean(axis=0), trimmed)] * 2
    else:
        low, high = _bootstrap(values, statistic)
        sides = [point - low, high - point]
    # Resampling five runs would cover only about 87%.
    below, above = np.hypot(sides, student_margin(statistic(values)) if runs > 1 else 0.0).tolist()
    return {"value": point, "low": point - below, "high": point + above}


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
