"""Tuning baselines for a task, by CMA-ES on validation seeds."""

import dataclasses
import os
import warnings
from collections.abc import Callable, Sequence
from typing import Unpack

import numpy as np

from aloha_baselines import own_files, registry, storage
from aloha_baselines.aids import progress_bar
from aloha_baselines.benchmark import protocol
from aloha_baselines.benchmark.jobs import Job, play_job
from aloha_baselines.benchmark.rollouts import PolicyError, compile_for
from aloha_baselines.benchmark.scores import shortfall
from aloha_baselines.benchmark.workers import local_processes, run_calls
from aloha_baselines.records import SettingValues, TunedSettings, ValidationScores
from aloha_baselines.registry import Baseline
from aloha_baselines.settings import Settings, Tuning, differences_from, read_tuning, tunable_fields, with_values
from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.option_types import TaskOptions
from aloha_env.tasks import MAIN_TASK, Task, make_task, refuse_misspelt_arguments

_POPULATION = 10
# What a candidate's score loses for each unit by which it misses the task's limits.
_SHORTFALL_COST = 10
# The merit of a candidate that cannot be played, as when a probability has passed 1.
_UNPLAYABLE = -1e30
# The final choice is made on this many times a generation's episodes, which the search has not seen.
_FINAL_SHARE = 8
# The search can drift off on noise or on a plateau, so this many of its centres are compared at the end.
_FINALISTS = 5


def tune(
    task: str = MAIN_TASK,
    baselines: str | Sequence[str] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    tuned: Tuning | None = None,
    generations: int = 20,
    episodes: int = 64,
    jobs: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
    **options: Unpack[TaskOptions],
) -> TunedSettings:
    """Search for the settings with which baselines do best on a task. Give the result to `benchmark` as `tuned`.

    The search starts from a baseline's present settings, and keeps them unless it finds better ones.

    Args:
        task: an id, or "module:Id" for a task that this module registers.
        baselines: their names. By default, all that have settings.
        out: a JSON file for the result.
        tuned: an earlier result to start from, and to add to.
        generations: rounds of the search, each with 10 candidates on fresh validation episodes.
        episodes: for each candidate.
        jobs: local processes, by default one for each core. Each baseline is one job.
        scheduler: the address of a Dask scheduler, to use instead.
        overwrite: replace `out` if it exists.
        progress: whether to show a progress bar. By default, only in a terminal or a notebook.
        **options: the task's options.

    Returns:
        A dictionary with each baseline's "settings" and its "validation_scores" before and after.

    Example:
        >>> found = tune("SlottedAlohaPaper-v0", "fixed", generations=2, episodes=2, jobs=1, snr_db=0)
        >>> scores = found["validation_scores"]["fixed"]
        >>> scores["after"] > scores["before"]
        True
    """
    refuse_misspelt_arguments(tune, options, task)
    played = make_task(task, options)
    played.require_time_limit("a score")
    played.check_scoring()
    played.engine(1)  # It refuses a task that cannot be played, before any file is made.
    generations = checks.whole_number("generations", generations, 1, 10_000)
    episodes = checks.whole_number("episodes", episodes, 2, protocol.MAX_EPISODES // (generations + _FINAL_SHARE))
    earlier = None if tuned is None else read_tuning(tuned)
    if earlier is not None and earlier["task"] != played.task_id:
        raise InputError(f"the tuned settings are for {checks.show(earlier['task'])}, not for {played.task_id}")
    chosen = _chosen(played, baselines, earlier)
    if out is not None:
        own_files.prepare_file(storage.user_path(out), overwrite, own_files.is_of_kind("tuning"))
    compile_for(played)
    calls = [(played, name, baseline, generations, episodes) for name, baseline in chosen.items()]
    finished = {}
    with progress_bar(progress, "tuning", "generation", generations * len(calls)) as bar:
        if scheduler is None and min(local_processes(jobs), len(calls)) == 1:
            for index, call in enumerate(calls):
                finished[index] = _search(*call, after_generation=bar.update)
        else:  # A worker is heard from only when its search is done.
            for index, found in run_calls(_search, calls, jobs, scheduler):
                finished[index] = found
                bar.update(generations)

    tuning: TunedSettings = {
        **played.describe(),
        "generations": generations,
        "episodes": episodes,
        "settings": {},
        "validation_scores": {},
    }
    if earlier is not None and not differences_from(played, earlier):
        tuning["settings"] |= earlier["settings"]
    for index, name in enumerate(chosen):
        tuning["settings"][name], tuning["validation_scores"][name] = finished[index]
    if out is not None:
        storage.write_json(storage.user_path(out), "tuning", tuning)
    return tuning


def _chosen(task: Task, names: str | Sequence[str] | None, tuned: Tuning | None) -> dict[str, Baseline]:
    tunable = [name for name, one in registry.baselines(task, tuned).items() if tunable_fields(one.settings)]
    if names is None:
        names = tunable
    elif isinstance(names, str):
        names = [names]
    chosen = {name: registry.find_baseline(task, name, tuned) for name in names}
    untunable = sorted(chosen.keys() - set(tunable))
    if untunable or not chosen:
        raise InputError(f"there are no settings to tune in {untunable}; these have some: {', '.join(tunable)}")
    for name, baseline in chosen.items():
        for field in tunable_fields(baseline.settings):
            checks.numbers_within(f"{name}'s {field.name}", getattr(baseline.settings, field.name), 1e-300, 1e300)
    return chosen


class _Coordinates:
    """A baseline's settings as a point: the logarithms of their numbers over those at the start."""

    def __init__(self, task: Task, settings: Settings) -> None:
        self._fields = tunable_fields(settings)
        self.start: SettingValues = {
            field.name: np.asarray(getattr(settings, field.name)).tolist() for field in self._fields
        }
        numbers, lows, highs, spreads = [], [], [], []
        for field in self._fields:
            low = field.metadata.get("low", 1e-12)
            for number in np.atleast_1d(self.start[field.name]):
                numbers.append(number)
                lows.append(low(task) if callable(low) else low)
                highs.append(field.metadata.get("high", 1e12))
                spreads.append(field.metadata.get("spread", 1.0))
        lowest, highest = np.log(lows), np.log(highs)
        self._origin = np.clip(np.log(numbers), lowest, highest)
        # A spare coordinate, since CMA-ES needs at least two; and a margin, since it needs room in each.
        self.bounds = [[*(lowest - self._origin - 1e-6), -1], [*(highest - self._origin), 1]]
        self.spreads = [*spreads, 1.0]

    def values_at(self, point: np.ndarray) -> SettingValues:
        """The settings at a point, to four digits."""
        numbers = iter(float(f"{number:.4g}") for number in np.exp(self._origin + point[:-1]))
        values: SettingValues = {}
        for field in self._fields:
            start = self.start[field.name]
            if isinstance(start, list):
                values[field.name] = [next(numbers) for _ in start]
            elif field.type in (int, "int"):
                values[field.name] = max(round(next(numbers)), 1)
            else:
                values[field.name] = next(numbers)
        return values


def _search(
    task: Task,
    name: str,
    baseline: Baseline,
    generations: int,
    episodes: int,
    after_generation: Callable[[], object] | None = None,
) -> tuple[SettingValues, ValidationScores]:
    """The best settings for one baseline."""
    with warnings.catch_warnings(action="ignore"):  # It warns at import where it cannot plot.
        import cma

    space = _Coordinates(task, baseline.settings)

    def merit(values: SettingValues, first_episode: int, count: int) -> float:
        spec = dataclasses.replace(baseline, settings=with_values(baseline.settings, values)).spec(task)
        seeds = protocol.episode_seeds(protocol.VALIDATION_SEEDS + first_episode, count)
        try:
            summary = play_job(Job(task, name, spec, seeds), with_bound=False)
        except PolicyError:
            if values is space.start:
                raise
            return _UNPLAYABLE
        return float(summary["score"].mean() - _SHORTFALL_COST * shortfall(task.metrics(), summary))

    final_episodes = _FINAL_SHARE * episodes
    before = merit(space.start, 0, final_episodes)
    rng = np.random.default_rng(1)
    options = {"popsize": _POPULATION, "CMA_stds": space.spreads, "bounds": space.bounds, "CMA_mirrors": 0}
    # It must neither print, nor seed or use NumPy's global generator.
    options |= {"verbose": -9, "seed": np.nan, "randn": lambda *shape: rng.standard_normal(shape)}
    search = cma.CMAEvolutionStrategy(np.zeros(len(space.spreads)), 0.3, options)
    centres = []
    for generation in range(generations):
        points = search.ask()
        first_episode = final_episodes + generation * episodes
        search.tell(points, [-merit(space.values_at(point), first_episode, episodes) for point in points])
        centres.append(space.values_at(search.result.xfavorite))
        if after_generation is not None:
            after_generation()

    best, after = space.start, before
    # Early generations move the most, so they are sampled more densely.
    for count in np.unique(np.geomspace(1, generations, _FINALISTS).round().astype(int)):
        score = merit(centres[count - 1], 0, final_episodes)
        if score > after:
            best, after = centres[count - 1], score
    return best, {"before": before, "after": after}
