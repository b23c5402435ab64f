"""The benchmark: which policies play which tasks, and where the results go."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from aloha_agents.learner import runs
from aloha_agents.policies.loading import load
from aloha_agents.policies.outside import open_policies, policy_spec
from aloha_agents.policies.trained import TrainedPolicy
from aloha_baselines import baseline_names, storage
from aloha_baselines.catalogue import baselines, pick
from aloha_baselines.controller import public_view
from aloha_baselines.evaluation import protocol
from aloha_baselines.evaluation.comparison import Contest, compare, plan_jobs
from aloha_baselines.evaluation.rollouts import PolicySpec, make_envs, task_option_names
from aloha_env import checks
from aloha_env.tasks.setting import MAIN_TASK

SHIPPED, BASELINES = "shipped", "baselines"
_OBSERVING = ("feedback", "broadcast", "see_fading")


def benchmark(
    tasks: str | Sequence[str] | None = None,
    policies: Sequence[Any] | Mapping[str, Any] = (SHIPPED, BASELINES),
    *,
    out: str | os.PathLike[str] | None = None,
    episodes: int = protocol.TEST_EPISODES,
    grid_episodes: int = protocol.GRID_EPISODES,
    jobs: int | None = None,
    scheduler: str | None = None,
    standard: bool = False,
    trust_pickle: bool = False,
    overwrite: bool = False,
    progress: bool = False,
    **options: Any,
) -> dict[str, Any]:
    """Compare policies on the protocol's test episodes, and return what benchmark.json holds.

    Args:
        tasks: by default the tasks of the given runs; else SlottedAloha-v0 if a policy is the user's;
            else all.
        policies: a list, or a mapping from names for the tables. Each is "shipped", "baselines", a
            baseline's name, a run's folder, a folder of seeds, a list of runs, "module:callable", such a
            callable itself, or an object with `predict`.
        out: a folder for the tables and the report, and for finished cells, which a repeated call reuses.
        grid_episodes: for each point of the n x SNR grid. 0 skips the grid.
        jobs: local processes; all cores by default.
        scheduler: the address of a Dask scheduler, to use instead.
        standard: ignore the task options that the given runs were trained with, which otherwise apply.
        overwrite: replace results in `out` that this benchmark would not repeat.
        options: task options, for every task.
    """
    known = [SHIPPED, BASELINES, *dict.fromkeys(name for task in protocol.TASK_IDS for name in baseline_names(task))]
    # Built-in names are looked up for each task. Everything else is opened once.
    opened = [
        (name, source if isinstance(source, str) and source in known else open_policies(source, trust_pickle, known))
        for name, source in _named(policies)
    ]
    given = [policy for _, source in opened if isinstance(source, list) for policy in source]
    trained = [] if standard else [policy.about for policy in given if isinstance(policy, TrainedPolicy)]
    contests = _contests({task: _options(task, trained, options) for task in _tasks(tasks, given)}, opened)
    episodes = checks.whole_number("episodes", episodes, 2, protocol.MAX_EPISODES)
    grid_episodes = checks.whole_number("grid_episodes", grid_episodes, 0, 1000)
    if out is None:
        return compare(contests, episodes, grid_episodes, None, jobs, scheduler, progress)

    from aloha_baselines.reporting.report import write_report

    folder = Path(out)
    with runs.claimed(folder):
        keys, path = [cell.key() for cell in plan_jobs(contests, episodes, grid_episodes)], folder / "benchmark.json"
        # Repeating a benchmark, or adding to it, loses nothing. Any other would.
        if (
            path.exists()
            and not overwrite
            and not set(storage.read_json(path, "results").get("cells", [None])) <= set(keys) - {None}
        ):
            raise FileExistsError(
                f"{path} holds another benchmark: replace it with --overwrite, or choose another --out"
            )
        (folder / "cells").mkdir(exist_ok=True)
        results = compare(contests, episodes, grid_episodes, folder / "cells", jobs, scheduler, progress)
        write_report(results | {"cells": keys}, folder)
    return results


def _named(policies: Any) -> list[tuple[str, Any]]:
    if isinstance(policies, Mapping):
        pairs = [(str(name), source) for name, source in policies.items()]
    else:
        sources = policies if isinstance(policies, list | tuple) else [policies]
        pairs = [(_default_name(source), source) for source in sources]
    if not pairs:
        raise ValueError("policies must name at least one policy, got none")
    return pairs


def _default_name(source: Any) -> str:
    if isinstance(source, str | os.PathLike):
        return os.fspath(source)
    return getattr(source, "__name__", type(source).__name__)


def _tasks(tasks: str | Sequence[str] | None, policies: list[Any]) -> list[str]:
    if tasks is None:
        trained = [policy.about["task"] for policy in policies if isinstance(policy, TrainedPolicy)]
        tasks = trained or ([MAIN_TASK] if policies else protocol.TASK_IDS)
    return list(dict.fromkeys(map(protocol.check_task, [tasks] if isinstance(tasks, str) else tasks)))


def _options(task_id: str, trained: list[dict[str, Any]], given: Mapping[str, Any]) -> dict[str, Any]:
    """The given options, over those that all runs of this task were trained with."""
    # What a policy observes is its own affair, and the others are not made to share it.
    stored = [
        {name: value for name, value in about["options"].items() if name not in _OBSERVING}
        for about in trained
        if about["task"] == task_id
    ]
    if any(options != stored[0] for options in stored):
        raise ValueError(f"the runs of {task_id} were trained with different task options: give --standard")
    return runs.stored_options(task_id, stored[0] if stored else {}, given)


def _contests(options: Mapping[str, Mapping[str, Any]], opened: list[tuple[str, Any]]) -> list[Contest]:
    """A policy plays the tasks that it suits, which must be at least one."""
    lineups: dict[str, dict[str, list[PolicySpec]]] = {task_id: {} for task_id in options}
    for task_id in options:
        make_envs(task_id, options[task_id], 1)
    for name, source in opened:
        _check_pooling(name, source)
        refusals = []
        for task_id, lineup in lineups.items():
            try:
                entries = _entries(name, source, task_id, options[task_id])
            except ValueError as refusal:
                refusals.append(f"on {task_id}, {refusal}")
                continue
            for label, specs in entries.items():
                digests = [spec.fingerprint for spec in specs]
                if label in lineup and (None in digests or digests != [old.fingerprint for old in lineup[label]]):
                    raise ValueError(f"two policies are called {label!r}: give them different names")
                lineup[label] = specs
        if len(refusals) == len(lineups):
            raise ValueError(f"the policy {name!r} suits none of the tasks: {''.join(refusals[:1]) or 'none given'}")
    return [Contest(task_id, options[task_id], lineup) for task_id, lineup in lineups.items() if lineup]


def _check_pooling(name: str, source: Any) -> None:
    abouts = [policy.about for policy in source if isinstance(policy, TrainedPolicy)]
    if abouts:
        runs.require_one_experiment(abouts, f"the policy {name!r}")
    if len({about["seed"] for about in abouts}) < len(abouts):
        raise ValueError(f"the policy {name!r} has two runs of one seed, which would understate training variance")


def _entries(name: str, source: Any, task_id: str, options: Mapping[str, Any]) -> dict[str, list[PolicySpec]]:
    if isinstance(source, str) and source != SHIPPED:
        found = baselines(task_id, options)
        if source == BASELINES:
            return {label: [baseline.spec()] for label, baseline in found.items()}
        return {name: [pick(found, source, task_id).spec()]}
    policies = [load(task_id)] if source == SHIPPED else source
    specs = list(map(policy_spec, policies))
    for policy, spec in zip(policies, specs, strict=True):
        if isinstance(policy, TrainedPolicy):
            checks.known_names("option", spec.env_options, task_option_names(task_id))
            policy.fitted_to(public_view(make_envs(task_id, {**spec.env_options, **options}, 1)))
    return {name: specs}
