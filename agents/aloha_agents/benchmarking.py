"""The benchmark: which policies play which tasks, and where the results go."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from aloha_agents import runs
from aloha_agents.entrants import object_entrant, open_policies
from aloha_agents.loading import load
from aloha_agents.policy import TrainedPolicy
from aloha_baselines import baseline_names, protocol, storage
from aloha_baselines.catalogue import baselines
from aloha_baselines.comparison import Contest, compare, describe_options
from aloha_baselines.controller import public_view
from aloha_baselines.episodes import Entrant, make_envs, task_option_names
from aloha_env import checks
from aloha_env.tasks import MAIN_TASK

SHIPPED, BASELINES = "shipped", "baselines"


def benchmark(
    tasks: str | Sequence[str] | None = None,
    policies: Sequence[Any] | Mapping[str, Any] = (SHIPPED, BASELINES),
    *,
    out: str | os.PathLike[str] | None = None,
    episodes: int = protocol.TEST_EPISODES,
    grid_episodes: int = protocol.GRID_EPISODES,
    jobs: int | None = None,
    scheduler: str | None = None,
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
        overwrite: replace results in `out` that are of other tasks, policies or options.
        options: task options, for every task.
    """
    known = [SHIPPED, BASELINES, *dict.fromkeys(name for task in protocol.TASK_IDS for name in baseline_names(task))]
    # Built-in names are looked up for each task. Everything else is opened once.
    opened = [
        (name, source if isinstance(source, str) and source in known else open_policies(source, trust_pickle, known))
        for name, source in _named(policies)
    ]
    task_ids = _tasks(tasks, [policy for _, source in opened if isinstance(source, list) for policy in source])
    contests = _contests(task_ids, opened, options)
    episodes = checks.whole_number("episodes", episodes, 2, protocol.MAX_EPISODES)
    grid_episodes = checks.whole_number("grid_episodes", grid_episodes, 0, 1000)
    if out is None:
        return compare(contests, episodes, grid_episodes, None, jobs, scheduler, progress)

    from aloha_baselines.report import write_report

    folder = Path(out)
    with runs.claimed(folder):
        if not overwrite:
            _protect_other_results(folder / "benchmark.json", contests, episodes)
        (folder / "cells").mkdir(exist_ok=True)
        results = compare(contests, episodes, grid_episodes, folder / "cells", jobs, scheduler, progress)
        write_report(results, folder)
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


def _contests(task_ids: list[str], opened: list[tuple[str, Any]], options: Mapping[str, Any]) -> list[Contest]:
    """A policy plays the tasks that it suits, which must be at least one."""
    lineups: dict[str, dict[str, list[Entrant]]] = {task_id: {} for task_id in task_ids}
    for task_id in task_ids:
        make_envs(task_id, options, 1)
    for name, source in opened:
        refusals = []
        for task_id, lineup in lineups.items():
            try:
                entries = _entries(name, source, task_id, options)
            except ValueError as refusal:
                refusals.append(f"on {task_id}, {refusal}")
                continue
            for label, entrants in entries.items():
                if label in lineup and not (isinstance(source, str) and source in (label, BASELINES)):
                    raise ValueError(f"two policies are called {label!r}: give them different names")
                lineup[label] = entrants
        if len(refusals) == len(lineups):
            raise ValueError(
                f"the policy {name!r} suits none of the tasks: {''.join(refusals[:1]) or 'none was given'}"
            )
    return [Contest(task_id, options, lineup) for task_id, lineup in lineups.items() if lineup]


def _entries(name: str, source: Any, task_id: str, options: Mapping[str, Any]) -> dict[str, list[Entrant]]:
    if isinstance(source, str) and source != SHIPPED:
        found = baselines(task_id, options)
        if source == BASELINES:
            return {label: [baseline.entrant()] for label, baseline in found.items()}
        return {name: [found[checks.choice("baseline", source, found)].entrant()]}
    policies = [load(task_id)] if source == SHIPPED else source
    entrants = list(map(object_entrant, policies))
    for policy, entrant in zip(policies, entrants, strict=True):
        if isinstance(policy, TrainedPolicy):
            checks.known_names("option", entrant.env_options, task_option_names(task_id))
            policy.fitted_to(public_view(make_envs(task_id, {**entrant.env_options, **options}, 1)))
    return {name: entrants}


def _protect_other_results(path: Path, contests: list[Contest], episodes: int) -> None:
    """Repeating a benchmark, or adding to it, loses nothing. Any other would."""
    if not path.exists():
        return
    old = storage.read_json(path, "results")
    rows = {(contest.task_id, name) for contest in contests for name in contest.policies}
    options = json.loads(storage.to_json(describe_options(contests[0].options)))
    if (
        any((row["task"], row["policy"]) not in rows for row in old["rows"])
        or any(stored != options for stored in old["options"].values())
        or old["protocol"]["episodes"] > episodes
    ):
        raise FileExistsError(f"{path} holds another benchmark: replace it with --overwrite, or choose another --out")
