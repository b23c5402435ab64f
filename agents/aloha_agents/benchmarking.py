"""The benchmark: which policies play which tasks, and where the results go."""

import dataclasses
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Unpack

from aloha_agents import runs
from aloha_agents.external.agent import Agent
from aloha_agents.external.outside import open_runs, own_task, specs_of
from aloha_agents.external.trained_options import as_played
from aloha_agents.loading import shipped_seeds
from aloha_baselines import registry, storage
from aloha_baselines.compat import REPLACED_BASELINES
from aloha_baselines.evaluation import protocol
from aloha_baselines.evaluation.comparison import Comparison, Contest
from aloha_baselines.evaluation.policy_spec import PolicySpec, UnsuitedError
from aloha_baselines.records import Results
from aloha_baselines.registry import BASELINES, SHIPPED
from aloha_baselines.reporting.results_table import ResultsTable
from aloha_baselines.tuning_files import Tuning, check_tuning_applies, read_tuning
from aloha_env import checks
from aloha_env.option_types import TaskOptions
from aloha_env.tasks import (
    ALL_TASKS,
    MAIN_TASK,
    Task,
    make_task,
    refuse_misspelt_arguments,
)

_EVERYTHING = (SHIPPED, BASELINES)


class _Entrant(NamedTuple):
    """One item of `policies`. It has either a `keyword` that is looked up for each task, or its opened `runs`."""

    name: str
    keyword: str | None
    runs: list[object]


def benchmark(
    tasks: str | Sequence[str] | None = None,
    policies: Sequence[object] | Mapping[str, object] = _EVERYTHING,
    *,
    out: str | os.PathLike[str] | None = None,
    episodes: int = protocol.TEST_EPISODES,
    grid_episodes: int = protocol.GRID_EPISODES,
    validation: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    standard: bool = False,
    all_baselines: bool = False,
    tuned: Tuning | None = None,
    trust_pickle: bool = False,
    overwrite: bool = False,
    progress: bool | None = None,
    **options: Unpack[TaskOptions],
) -> ResultsTable:
    """Compare policies on the protocol's test episodes.

    Args:
        tasks: ids or "module:Id". By default the tasks of the given runs; else SlottedAloha-v0 if a policy is
            your own; else all.
        policies: a list, or a mapping from names for the tables. Each is "shipped", "baselines", a
            baseline's name, a run's folder, a folder of seeds, a list of runs, a model, an `Agent`, a factory,
            or "module:name" for one of the last three. A list as one value stands for the seeds of one policy.
        out: a folder for the tables and the report, and for finished jobs, which a repeated call reuses.
        episodes: the test episodes for each policy.
        grid_episodes: the episodes for each network of a task's grid. 0 skips the grid.
        validation: play validation episodes in place of the test episodes, and no grid. Use it while you tune.
        jobs: local processes, by default one for each core.
        scheduler: the address of a Dask scheduler, to use instead.
        standard: ignore the task options that the given runs were trained with, which otherwise apply.
        all_baselines: show every baseline in the tables. By default they have the best oracle, the main baselines and
            those that you named. The returned rows, the JSON file and the CSV file always have all.
        tuned: settings for the baselines of one task, from `aloha_baselines.tune`.
        trust_pickle: open Stable-Baselines3 zips, which runs code from them.
        overwrite: replace results in `out` that this benchmark would not repeat.
        progress: whether to show a progress bar. By default, only in a terminal or a notebook.
        **options: task options, for every task.

    Returns:
        A dictionary that prints as a short table, and whose `to_frame()` gives a pandas DataFrame. It holds what
        benchmark.json holds: its "rows" have one for each task and policy. `aloha_baselines.records` has every key.

    Example:
        >>> results = benchmark("SlottedAlohaPaper-v0", ["oracle-theorem", "random"], episodes=32, jobs=1)
        >>> [(row["policy"], row["score"]["value"] > 0.95) for row in results["rows"]]
        [('oracle-theorem', True), ('random', False)]
    """
    # A task's module may register baselines and views, so it is imported before the policies are opened.
    named_tasks = None
    if tasks is not None:
        named_tasks = [make_task(task) for task in ([tasks] if isinstance(tasks, str) else tasks)]
    refuse_misspelt_arguments(benchmark, options)
    entrants = [_open(name, source, trust_pickle) for name, source in _named(policies)]
    opened = [policy for entrant in entrants for policy in entrant.runs]
    registered = _default_tasks(opened) if named_tasks is None else named_tasks
    distinct = {task.task_id: task for task in registered}.values()
    played = [as_played(task, [] if standard else opened, options) for task in distinct]
    tuned = None if tuned is None else read_tuning(tuned)
    check_tuning_applies(tuned, played)
    contests = _contests(played, entrants, tuned, policies is _EVERYTHING)
    if named_tasks is not None:
        for task_id in {task.task_id for task in played} - {contest.task.task_id for contest in contests}:
            raise ValueError(f"none of the policies suits {task_id}: leave it out, or add one that does")
    if checks.flag("all_baselines", all_baselines):
        contests = [dataclasses.replace(contest, minor=()) for contest in contests]
    comparison = Comparison(contests, episodes, grid_episodes, validation)
    if out is None:
        return ResultsTable(comparison.play(None, jobs, scheduler, progress))

    from aloha_baselines.reporting.report import earlier_results, write_report  # It imports Matplotlib.

    folder = storage.user_path(out)
    with runs.claimed(folder):
        earlier = earlier_results(folder, overwrite)
        if earlier is not None and not comparison.repeats(earlier):
            raise _would_lose(folder, "another benchmark")
        results = comparison.play(folder / "cells", jobs, scheduler, progress)
        if earlier is not None and not _scores(earlier).items() <= _scores(results).items():
            raise _would_lose(folder, "other scores for these policies")
        write_report(results, folder, jobs)
    return ResultsTable(results)


def _scores(results: Results) -> dict[tuple[str, str], list[float]]:
    return {(row["task"], row["policy"]): row["run_scores"] for row in results["rows"]}


def _would_lose(folder: Path, what: str) -> FileExistsError:
    return FileExistsError(f"{folder} holds {what}: replace it with --overwrite, or choose another --out")


def _named(policies: object) -> list[tuple[str, object]]:
    if isinstance(policies, Mapping):
        pairs = [(str(name), source) for name, source in policies.items()]
    else:
        sources = policies if isinstance(policies, list | tuple) else [policies]
        pairs = [(_default_name(source), source) for source in sources]
    if not pairs:
        raise ValueError("policies must name at least one policy, got none")
    return pairs


def _default_name(source: object) -> str:
    if isinstance(source, str | os.PathLike):
        return os.fspath(source)
    if isinstance(source, Agent):
        source = source.policy
    return getattr(source, "__name__", type(source).__name__)


def _open(name: str, source: object, trust_pickle: bool) -> _Entrant:
    keywords = [SHIPPED, BASELINES, *registry.all_baseline_names()]
    if isinstance(source, str) and source in (*keywords, *REPLACED_BASELINES):
        return _Entrant(name, source, [])
    return _Entrant(name, None, open_runs(name, source, trust_pickle, keywords))


def _default_tasks(opened: Sequence[object]) -> list[Task]:
    if not opened:
        return list(ALL_TASKS.values())
    return [task for task in map(own_task, opened) if task is not None] or [ALL_TASKS[MAIN_TASK]]


def _contests(tasks: list[Task], entrants: list[_Entrant], tuned: Tuning | None, by_default: bool) -> list[Contest]:
    """A policy plays the tasks that it suits. One that the user named must suit at least one."""
    lineups: list[dict[str, list[PolicySpec]]] = [{} for _ in tasks]
    sources: dict[tuple[str, str], object] = {}
    for entrant in entrants:
        refusals = []
        for task, lineup in zip(tasks, lineups, strict=True):
            try:
                found = _specs(entrant, task, tuned)
            except UnsuitedError as refusal:
                refusals.append(f"on {task.task_id}, {refusal}")
                continue
            for name, specs in found.items():
                # A baseline may be named beside "baselines".
                source = name if entrant.keyword == BASELINES else entrant.keyword or id(entrant.runs[0])
                if sources.setdefault((task.task_id, name), source) != source:
                    raise ValueError(f"two policies are called {name!r}: give them different names")
                lineup[name] = specs
        if len(refusals) == len(tasks):
            problem = f"the policy {entrant.name!r} suits none of the tasks: {refusals[0] if tasks else 'none given'}"
            if not (by_default and entrant.keyword == SHIPPED):
                raise ValueError(problem)
            warnings.warn(problem, stacklevel=3)
        elif refusals and entrant.runs:
            warnings.warn(f"the policy {entrant.name!r} is left out {refusals[0]}", stacklevel=3)
    return [_contest(task, lineup, entrants) for task, lineup in zip(tasks, lineups, strict=True) if lineup]


def _contest(task: Task, lineup: dict[str, list[PolicySpec]], entrants: list[_Entrant]) -> Contest:
    agents = [entrant.name for entrant in entrants if entrant.keyword in (None, SHIPPED)]
    named = [entrant.name for entrant in entrants if entrant.keyword != BASELINES]
    minor = []
    for name, baseline in registry.baselines(task).items():
        if name not in named and (baseline.kind == "oracle" or not baseline.featured):
            minor.append(name)
    return Contest(task, lineup, baselines=[name for name in lineup if name not in agents], minor=minor)


def _specs(entrant: _Entrant, task: Task, tuned: Tuning | None) -> dict[str, list[PolicySpec]]:
    """What an entrant stands for on a task, by the names in the tables. Raises UnsuitedError if it does not suit."""
    if entrant.keyword is None:
        return {entrant.name: specs_of(entrant.name, entrant.runs, task)}
    if entrant.keyword == SHIPPED:
        return {entrant.name: specs_of(entrant.name, shipped_seeds(task), task)}
    if entrant.keyword == BASELINES:
        found = registry.baselines(task, tuned)
    else:
        found = {entrant.name: registry.find_baseline(task, entrant.keyword, tuned)}
    return {name: [baseline.spec(task)] for name, baseline in found.items()}
