"""From the steps of played episodes to one number for each episode: the score, the rates and the task's metrics."""

from collections.abc import Sequence

import numpy as np

from aloha_env import checks
from aloha_env.core import Metric, Task
from aloha_env.core.metrics import Steps, share_of

# Arrays [episode], and two arrays along an episode: "trace_slots" and "trace_score".
Summary = dict[str, np.ndarray]


def score_of(reward: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """1 + (reward - reference) / |reference|, which orders costs too. Where there was nothing to be had, it is 1."""
    ratio = np.divide(reward, reference, out=np.ones(np.shape(reward)), where=reference != 0)
    return np.where(reference < 0, 2 - ratio, ratio)


def no_reference(task: Task, problem: str) -> ValueError:
    return ValueError(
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
        raise ValueError(f"{what} reads {error}, which is not recorded: {checks.suggestion(error, steps)}") from error
    count = len(steps["reward"])
    if values.shape != (count,) or not np.isfinite(values).all():
        raise ValueError(f"{what} must give a finite number for each of {count} episodes, got {checks.show(values)}")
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
