"""`benchmark` and `evaluate`: from the names that a user gives to who plays which task, and where the results go."""

import dataclasses
import itertools
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Unpack

from aloha_agents import runs
from aloha_agents.learner.plans import require_one_experiment, stored_task
from aloha_agents.loading import load, names_task, shipped_seeds
from aloha_baselines import registry, storage
from aloha_baselines.benchmark import protocol
from aloha_baselines.benchmark.agent import Agent, as_played, specs_of, training_of
from aloha_baselines.benchmark.comparison import Comparison, Contest
from aloha_baselines.benchmark.models import reimported
from aloha_baselines.benchmark.policy_spec import PolicySpec, Trained, UnsuitedError
from aloha_baselines.compat import REPLACED_BASELINES
from aloha_baselines.records import Results
from aloha_baselines.registry import BASELINES, SHIPPED
from aloha_baselines.reporting.results_table import ResultsTable
from aloha_baselines.settings import Tuning, check_tuning_applies, read_tuning
from aloha_env import checks, named_modules
from aloha_env.checks import InputError
from aloha_env.option_types import TaskOptions
from aloha_env.tasks import ALL_TASKS, MAIN_TASK, Task, make_task, refuse_misspelt_arguments

_EVERYTHING = (SHIPPED, BASELINES)
# What `evaluate` puts beside its policy: one oracle and the main baselines.
_FEATURED = "featured baselines"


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
    named_tasks = [make_task(task) for task in ([tasks] if isinstance(tasks, str) else tasks or ())]
    refuse_misspelt_arguments(benchmark, options)
    entrants = [_entrant(name, source, trust_pickle) for name, source in _named(policies)]
    opened = [policy for entrant in entrants for policy in entrant.runs]
    distinct = {task.task_id: task for task in (_default_tasks(opened) if tasks is None else named_tasks)}
    played = [as_played(task, [] if standard else opened, options) for task in distinct.values()]
    tuned = None if tuned is None else read_tuning(tuned)
    check_tuning_applies(tuned, played)
    contests = _contests(played, entrants, tuned, policies is _EVERYTHING)
    for task_id in {task.task_id for task in named_tasks} - {contest.task.task_id for contest in contests}:
        raise InputError(f"none of the policies suits {task_id}: leave it out, or add one that does")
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
            raise FileExistsError(
                f"{folder} holds another benchmark: replace it with --overwrite, or choose another --out"
            )
        results = comparison.play(folder / "cells", jobs, scheduler, progress)
        if earlier is not None and not _scores(earlier).items() <= _scores(results).items():
            places = (folder / f"again-{number}" for number in itertools.count(1))
            beside = next(place for place in places if not place.exists())
            beside.mkdir()
            write_report(results, beside, jobs)
            raise FileExistsError(
                f"{folder} holds other scores for these policies, so the new ones are in {beside}. "
                "With --overwrite they would have replaced the old ones"
            )
        write_report(results, folder, jobs)
    return ResultsTable(results)


def evaluate(
    source: object,
    *,
    task: str | None = None,
    episodes: int = protocol.TEST_EPISODES,
    validation: bool = False,
    trust_pickle: bool = False,
    tuned: Tuning | None = None,
    progress: bool | None = None,
    **options: Unpack[TaskOptions],
) -> ResultsTable:
    """Score one policy on the protocol's test episodes, beside an oracle and the main baselines.

    Args:
        source: a run's folder, a folder of seeds, a policy file, the task id of a shipped agent, a model, an `Agent`,
            a factory, or "module:name" for one of the last three.
        task: an id or "module:Id". By default, the task that the policy was trained on.
        episodes: the number of test episodes.
        validation: play validation episodes in their place. Use it while you tune.
        trust_pickle: open a Stable-Baselines3 zip, which runs code from it.
        tuned: settings for the baselines, from `aloha_baselines.tune`.
        progress: whether to show a progress bar. By default, only in a terminal or a notebook.
        **options: the task's options. By default, those that the policy was trained with.

    Returns:
        Results as from `benchmark`, which print as a table. The first row is the policy's, under the name "learned".

    Example:
        >>> results = evaluate("SlottedAlohaPaper-v0", episodes=32)
        >>> round(results["rows"][0]["score"]["value"], 1)
        1.0
    """
    task = task or (str(source) if names_task(source) else None)
    refuse_misspelt_arguments(evaluate, options, task)  # The task's module may define the view of a stored policy.
    opened = _open(source, trust_pickle, list(ALL_TASKS))
    training = training_of(opened[0])
    if task is None and training is None:
        raise InputError(f"the policy names no task: give one, as in --task {MAIN_TASK} (task= in Python)")
    played = make_task(task) if task else _default_tasks(opened)[0]
    if training is not None and training.task["task"] == played.task_id:  # The baselines see what the policy saw.
        seen = training.view.policy_options.keys() - training.view.action_options.keys()
        options = {name: value for name, value in training.task["options"].items() if name in seen} | options  # type: ignore[assignment]
    policies = {"learned": opened, _FEATURED: _FEATURED}
    return benchmark(
        played.task_id,
        policies,
        episodes=episodes,
        grid_episodes=0,
        validation=validation,
        jobs=1,
        tuned=tuned,
        progress=progress,
        **options,
    )


def _scores(results: Results) -> dict[tuple[str, str], list[float]]:
    return {(row["task"], row["policy"]): row["run_scores"] for row in results["rows"]}


def _named(policies: object) -> list[tuple[str, object]]:
    if isinstance(policies, Mapping):
        pairs = [(str(name), source) for name, source in policies.items()]
    else:
        sources = policies if isinstance(policies, list | tuple) else [policies]
        pairs = [(_default_name(source), source) for source in sources]
    if not pairs:
        raise InputError("policies must name at least one policy, got none")
    return pairs


def _default_name(source: object) -> str:
    if isinstance(source, str | os.PathLike):
        return os.fspath(source)
    if isinstance(source, Agent):
        source = source.policy
    return getattr(source, "__name__", type(source).__name__)


def _entrant(name: str, source: object, trust_pickle: bool) -> _Entrant:
    keywords = [SHIPPED, BASELINES, *registry.all_baseline_names()]
    if isinstance(source, str) and source in (*keywords, _FEATURED, *REPLACED_BASELINES):
        return _Entrant(name, source, [])
    opened = _open(source, trust_pickle, keywords)
    require_one_experiment([run.about for run in opened if isinstance(run, Trained)], f"the policy {name!r}")
    return _Entrant(name, None, opened)


def _open(source: object, trust_pickle: bool, known_names: list[str]) -> list[object]:
    """The runs of a policy: several for a list or a folder of seeds, and else one."""
    if isinstance(source, list | tuple) and source:
        return [policy for part in source for policy in _open(part, trust_pickle, known_names)]
    if not isinstance(source, str | os.PathLike):
        return [reimported(source)]
    name, path = os.fspath(source), storage.user_path(source)
    if names_task(source) or path.exists():
        folders: list[Any] = runs.seed_folders(path) or [source]
        return [load(folder, trust_pickle=trust_pickle) for folder in folders]
    if ":" not in name or os.path.isabs(name):  # On Windows, a drive has a colon too.
        known = checks.suggestion(name, known_names)
        raise InputError(f"the policy {name!r} is no run folder, module:name or known name: {known}")
    named = named_modules.resolve(name, "policy")
    return [reimported(one) for one in (named if isinstance(named, list | tuple) and named else [named])]


def _default_tasks(opened: Sequence[object]) -> list[Task]:
    if not opened:
        return list(ALL_TASKS.values())
    return [stored_task(training.task) for training in map(training_of, opened) if training] or [ALL_TASKS[MAIN_TASK]]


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
                source = name if entrant.keyword in (BASELINES, _FEATURED) else entrant.keyword or id(entrant.runs[0])
                if sources.setdefault((task.task_id, name), source) != source:
                    raise InputError(f"two policies are called {name!r}: give them different names")
                lineup[name] = specs
        if len(refusals) == len(tasks):
            problem = f"the policy {entrant.name!r} suits none of the tasks: {refusals[0] if tasks else 'none given'}"
            if not (by_default and entrant.keyword == SHIPPED):
                raise InputError(problem)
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
    if entrant.keyword in (None, SHIPPED):
        return {entrant.name: specs_of(entrant.name, entrant.runs or shipped_seeds(task), task)}
    if entrant.keyword == _FEATURED:
        return {name: [spec] for name, spec in registry.featured_baselines(task, tuned).items()}
    if entrant.keyword == BASELINES:
        return {name: [baseline.spec(task)] for name, baseline in registry.baselines(task, tuned).items()}
    return {entrant.name: [registry.find_baseline(task, str(entrant.keyword), tuned).spec(task)]}
