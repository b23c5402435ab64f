"""Comparing policies on tasks under the protocol, from cells to the rows of a result."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from aloha_baselines.evaluation import protocol
from aloha_baselines.evaluation.bounds import exceeds, reference_name
from aloha_baselines.evaluation.digests import versions
from aloha_baselines.evaluation.jobs import Job, Summary, play_jobs
from aloha_baselines.evaluation.rollouts import PolicySpec, share_of
from aloha_baselines.evaluation.statistics import interquartile_mean_estimate, mean_estimate, settling_slots

# The kinds that a policy is compared with: baselines that know no more than an agent does.
RIVAL_KINDS = ("feedback", "fixed")


@dataclass(frozen=True)
class Contest:
    """A task and the policies that play it. A name with several specs stands for several training runs."""

    task_id: str
    options: Mapping[str, Any]
    policies: Mapping[str, Sequence[PolicySpec]]


def describe_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Options as JSON can hold them. A callable becomes a description, which nothing ever imports."""

    def describe(value: Any) -> Any:
        if callable(value):
            return f"<{getattr(value, '__qualname__', type(value).__qualname__)}>"
        return value

    return {name: describe(value) for name, value in options.items()}


def _grid(contest: Contest, grid_episodes: int) -> list[dict[str, int]]:
    return protocol.grid_points(contest.task_id, contest.options) if grid_episodes else []


def plan_jobs(contests: Sequence[Contest], episodes: int, grid_episodes: int) -> list[Job]:
    """For each spec in turn, its test cell and then its grid cell, if there is a grid."""
    test_seeds, cells = protocol.episode_seeds(protocol.TEST_SEEDS, episodes), []
    for contest in contests:
        grid = _grid(contest, grid_episodes)
        for name, specs in contest.policies.items():
            for spec in specs:
                cells.append(Job(contest.task_id, contest.options, name, spec, test_seeds))
                if grid:
                    seeds = protocol.episode_seeds(protocol.GRID_SEEDS, grid_episodes * len(grid))
                    cells.append(Job(contest.task_id, contest.options, name, spec, seeds, grid))
    return cells


def compare(
    contests: Sequence[Contest],
    episodes: int = protocol.TEST_EPISODES,
    grid_episodes: int = protocol.GRID_EPISODES,
    store: Path | None = None,
    jobs: int | None = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> dict[str, Any]:
    """Play every contest on the test seeds, and on its grid unless `grid_episodes` is 0."""
    cells = plan_jobs(contests, episodes, grid_episodes)
    summaries = iter(play_jobs(cells, store, jobs, scheduler, progress))
    rows = []
    for contest in contests:
        grid = _grid(contest, grid_episodes)
        played = {
            name: [(next(summaries), next(summaries) if grid else None) for _ in specs]
            for name, specs in contest.policies.items()
        }
        rows += _rows(contest, played, grid)
    enough = episodes >= protocol.TEST_EPISODES and not 0 < grid_episodes < protocol.GRID_EPISODES
    return {
        "protocol": {
            "version": protocol.PROTOCOL_VERSION,
            "standard": enough and not any(contest.options for contest in contests),
            "episodes": episodes,
            "grid_episodes": grid_episodes,
            "first_test_seed": protocol.TEST_SEEDS,
        },
        "versions": versions(),
        "options": {contest.task_id: describe_options(contest.options) for contest in contests},
        "references": {contest.task_id: reference_name(contest.task_id, contest.options) for contest in contests},
        "rows": rows,
    }


def _rows(
    contest: Contest, played: Mapping[str, list[tuple[Summary, Summary | None]]], grid: list[dict[str, int]]
) -> list[dict[str, Any]]:
    tests = {
        name: {key: np.array([test[key] for test, _ in runs]) for key in runs[0][0]} for name, runs in played.items()
    }
    if not any(test["reference"].any() for test in tests.values()):
        warnings.warn(f"no packet arrived on {contest.task_id}, so its scores of 0 mean nothing", stacklevel=2)
    rivals = [name for name, specs in contest.policies.items() if specs[0].kind in RIVAL_KINDS]
    rival = max(rivals, key=lambda name: tests[name]["score"].mean(), default=None)
    rows = []
    for name, test in tests.items():
        row = {"task": contest.task_id, "policy": name, "kind": contest.policies[name][0].kind, **_measures(test)}
        row["rival"] = rival
        row["difference"] = None if rival in (None, name) else mean_estimate(test["score"] - tests[rival]["score"])
        scores = np.array([cells["score"].reshape(len(grid), -1) for _, cells in played[name] if cells])
        row["grid"] = [pins | {"score": float(scores[:, place].mean())} for place, pins in enumerate(grid)]
        row["worst_cell"] = min(row["grid"], key=lambda cell: cell["score"], default=None)
        rows.append(row)
    return rows


def _measures(test: Summary) -> dict[str, Any]:
    """The columns of a row, from arrays [run, episode]."""
    slots, trace = test["trace_slots"][0], test["trace_score"].mean(axis=0)
    measures: dict[str, Any] = {
        "runs": len(test["score"]),
        "includes_training_variance": len(test["score"]) > 1,
        "score": mean_estimate(test["score"]),
        "iqm": interquartile_mean_estimate(test["score"]),
        "run_scores": test["score"].mean(axis=1).tolist(),
        "slots_to_95": settling_slots(slots, trace),
        "trace": {"slots": slots.tolist(), "score": trace.tolist()},
        "bound": None,
    }
    for key in ("rate_ratio", "sum_rate", "reference", "regret", "fairness", "delay", "drop_share"):
        measures[key] = float(test[key].mean()) if key in test else None
    if "bound" in test:
        measures["bound"] = {
            "name": str(test["bound_name"][0]),
            "ratio": float(share_of(test["bound"], test["reference"]).mean()),
            "exceeded": exceeds(test["sum_rate"], test["bound"]),
        }
    return measures
