"""Comparing policies on tasks under the protocol, from jobs to the rows of a result."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import cast

import numpy as np

from aloha_baselines.benchmark import protocol
from aloha_baselines.benchmark.jobs import Job, play_jobs
from aloha_baselines.benchmark.policy_spec import PolicySpec
from aloha_baselines.benchmark.protocol import versions
from aloha_baselines.benchmark.scores import (
    Summary,
    exceeds,
    interquartile_mean_estimate,
    mean_estimate,
    metric_means,
    no_reference,
    score_of,
    settling_slots,
    shortfall,
)
from aloha_baselines.records import BoundCheck, GridPoint, MetricDescription, ProtocolUsed, Results, Row
from aloha_env import checks
from aloha_env.core import Metric, Task

# The kinds that a policy is ranked against: baselines that know no more than an agent does.
RANKED_KINDS = ("feedback", "fixed")
LEARNED_KINDS = ("learned", "user")
_SEES_THE_TRUTH = "learned oracle"


@dataclass(frozen=True)
class Contest:
    """A task and the policies that play it. A name with several specs stands for several training runs.

    Attributes:
        baselines: the names of the policies that are registered baselines.
        minor: the names of those that tables show only if they are the best of their kind.
    """

    task: Task
    policies: Mapping[str, Sequence[PolicySpec]]
    baselines: Collection[str] = ()
    minor: Collection[str] = ()


class Comparison:
    """Contests on the test seeds, and on their tasks' grids unless `grid_episodes` is 0.

    With `validation` they play the validation seeds, and no grid, so that nothing which is reported later is seen.
    """

    def __init__(
        self, contests: Sequence[Contest], episodes: int, grid_episodes: int, validation: bool = False
    ) -> None:
        self._validation = checks.flag("validation", validation)
        self._first_seed = protocol.VALIDATION_SEEDS if self._validation else protocol.TEST_SEEDS
        seeds = protocol.episode_seeds(self._first_seed, episodes)
        self._contests = contests
        self._tasks = [contest.task for contest in contests]
        self._episodes = len(seeds)
        self._grid_episodes = checks.whole_number("grid_episodes", grid_episodes, 0, 1000)
        if self._validation:
            self._grid_episodes = 0
        self.jobs: list[Job] = []
        for contest in contests:
            task = contest.task
            task.require_time_limit("a score")
            grid_seeds = list(range(protocol.GRID_SEEDS, protocol.GRID_SEEDS + self._grid_episodes * len(task.grid)))
            for name, specs in contest.policies.items():
                for spec in specs:
                    self.jobs.append(Job(task, name, spec, seeds))
                    if grid_seeds:
                        self.jobs.append(Job(task, name, spec, grid_seeds, task.grid))

    def _protocol(self) -> ProtocolUsed:
        too_few = protocol.has_too_few(self._episodes, self._grid_episodes)
        return {
            "version": protocol.PROTOCOL_VERSION,
            "standard": not (too_few or self._validation or any(task.altered for task in self._tasks)),
            "episodes": self._episodes,
            "grid_episodes": self._grid_episodes,
            "first_test_seed": self._first_seed,
        }

    def repeats(self, earlier: Results) -> bool:
        """Whether it has a row for each of the earlier ones, on the same episodes of the same task."""
        planned = [(job.task.describe(), job.name) for job in self.jobs]
        for row in earlier["rows"]:
            task_id = row["task"]
            task = {
                "task": task_id,
                "options": earlier["options"][task_id],
                "definition": earlier["definitions"][task_id],
            }
            if (task, row["policy"]) not in planned:
                return False
        return earlier["protocol"] | {"standard": None} == self._protocol() | {"standard": None}

    def play(
        self,
        store: Path | None = None,
        processes: int | None = 1,
        scheduler: str | None = None,
        progress: bool | None = False,
    ) -> Results:
        """Play every job that `store` does not hold yet, and return what a results file holds."""
        played = list(zip(self.jobs, play_jobs(self.jobs, store, processes, scheduler, progress), strict=True))
        rows = []
        for contest in self._contests:
            rows += _rows(contest, [(job, summary) for job, summary in played if job.task is contest.task])
        return {
            "protocol": self._protocol(),
            "versions": versions(),
            "options": {task.task_id: task.describe()["options"] for task in self._tasks},
            "definitions": {task.task_id: task.describe()["definition"] for task in self._tasks},
            "references": {task.task_id: task.reference_name() for task in self._tasks},
            "metrics": {task.task_id: [_described(metric) for metric in task.metrics()] for task in self._tasks},
            "steady": {task.task_id: task.steady for task in self._tasks},
            "rows": rows,
        }


def _described(metric: Metric) -> MetricDescription:
    fields = {name: getattr(metric, name) for name in MetricDescription.__annotations__}
    return cast(MetricDescription, fields)


def _rows(contest: Contest, played: Sequence[tuple[Job, Summary]]) -> list[Row]:
    """A row for each policy, in the order of the jobs."""
    task, rows, scores = contest.task, [], {}
    for name in contest.policies:
        on_test = [summary for job, summary in played if job.name == name and not job.grid]
        on_grid = [summary for job, summary in played if job.name == name and job.grid]
        test = {key: np.array([summary[key] for summary in on_test]) for key in on_test[0]}
        scores[name] = test["score"]
        rows.append(_row(contest, name, test, _grid_scores(task, on_grid)))
        if not test["reference"].any():
            raise no_reference(task, "its reference was always 0")

    ranked = [row["policy"] for row in rows if row["kind"] in RANKED_KINDS and row["fair_enough"]]
    if ranked:
        best = max(ranked, key=lambda name: scores[name].mean())
        for row in rows:
            row["rival"] = best
            if row["policy"] != best:
                row["difference"] = mean_estimate(scores[row["policy"]] - scores[best])
    _show_the_best_of_each_kind(rows)
    return rows


def _show_the_best_of_each_kind(rows: Sequence[Row]) -> None:
    """These are the ones that the overview names. A table also shows any policy that exceeded a bound."""
    for kinds in (["oracle"], ["fixed"], RANKED_KINDS):
        entered = [row for row in rows if row["kind"] in kinds]
        if entered:
            max(entered, key=lambda row: (row["fair_enough"], row["score"]["value"]))["shown"] = True
    for row in rows:
        if row["bound"] is not None and row["bound"]["exceeded"]:
            row["shown"] = True


def _kind_and_labels(task: Task, spec: PolicySpec, is_baseline: bool) -> tuple[str, list[str]]:
    """An agent that is shown more than the task's default gets that as its kind, and so wins nothing.

    A baseline keeps the kind that it was registered with, unless it has asked for more than the others get.
    """
    if spec.kind == "oracle":
        return spec.kind, []
    as_played = task.with_options(brought=spec.env_options)
    labels = as_played.extra_information()
    asked_for_more = not set(labels) <= set(task.extra_information())
    if not labels or (is_baseline and not (spec.kind in RANKED_KINDS and asked_for_more)):
        return spec.kind, labels
    if as_played.view.privilege == _SEES_THE_TRUTH:
        return _SEES_THE_TRUTH, labels
    return ", ".join(labels), labels


def _row(contest: Contest, name: str, test: Summary, grid: list[GridPoint]) -> Row:
    """A policy's row, as yet without a baseline to compare it with. The arrays of `test` are [run, episode]."""
    slots, trace = test["trace_slots"][0], test["trace_score"].mean(axis=0)
    task, is_baseline, specs = contest.task, name in contest.baselines, contest.policies[name]
    spec = specs[-1]
    kind, labels = _kind_and_labels(task, spec, is_baseline)
    metrics = task.metrics()
    runs = [{key: values[run] for key, values in test.items()} for run in range(len(test["score"]))]
    means = metric_means(metrics, test)
    return {
        "task": task.task_id,
        "policy": name,
        "kind": kind,
        "extra_information": labels,
        "hand_made_features": spec.hand_made_features,
        "resumed": None if spec.resumed is None else any(run.resumed for run in specs),
        "baseline": is_baseline,
        "shown": name not in contest.minor,
        "tuned": spec.tuned,
        "sampled": spec.is_sampled(task),
        "policy_options": dict(spec.env_options),
        "runs": len(runs),
        "includes_training_variance": len(runs) > 1,
        "score": mean_estimate(test["score"]),
        "iqm": interquartile_mean_estimate(test["score"]),
        "run_scores": test["score"].mean(axis=1).tolist(),
        "sum_rate": float(test["sum_rate"].mean()),
        "reference": float(test["reference"].mean()),
        "rate_ratio": float(test["rate_ratio"].mean()),
        "regret": float(test["regret"].mean()),
        "slots_to_95": settling_slots(slots, trace) if task.steady else None,
        "trace": {"slots": slots.tolist(), "score": trace.tolist()},
        "metrics": {**means},
        "fair_enough": shortfall(metrics, test) == 0,
        "runs_within_limits": sum(shortfall(metrics, run) == 0 for run in runs),
        "bound": _bound_check(test),
        "rival": None,
        "difference": None,
        "grid": grid,
        "worst_cell": min(grid, key=lambda point: point["score"], default=None),
    }


def _grid_scores(task: Task, runs: Sequence[Summary]) -> list[GridPoint]:
    if not runs:
        return []
    scores = np.array([run["score"].reshape(len(task.grid), -1) for run in runs])
    return [{**options, "score": float(scores[:, index].mean())} for index, options in enumerate(task.grid)]


def _bound_check(test: Summary) -> BoundCheck | None:
    if "bound" not in test:
        return None
    return {
        "name": str(test["bound_name"][0]),
        "ratio": float(score_of(test["bound"], test["reference"]).mean()),
        "exceeded": exceeds(test["sum_rate"], test["bound"]),
    }
