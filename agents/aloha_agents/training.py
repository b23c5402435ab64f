"""Training runs from start to finish: plan, fit, save, evaluate, draw."""

import contextlib
import dataclasses
import os
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Unpack

from aloha_agents import runs
from aloha_agents.flags import for_this_shell
from aloha_agents.learner.family import FinishedRun
from aloha_agents.learner.plans import Plan, make_plan, read_plan, require_one_experiment, resumed_plan
from aloha_agents.option_types import TrainOptions
from aloha_agents.recipes.recipe import training_options
from aloha_baselines import storage
from aloha_baselines.aids import optional, progress_bar
from aloha_baselines.benchmark import protocol
from aloha_baselines.benchmark.comparison import Comparison, Contest
from aloha_baselines.benchmark.policy_spec import PolicySpec
from aloha_baselines.benchmark.protocol import versions
from aloha_baselines.benchmark.rollouts import compile_for
from aloha_baselines.benchmark.workers import local_processes, run_calls
from aloha_baselines.registry import featured_baselines
from aloha_env import checks
from aloha_env.checks import InputError, require_torch_stack
from aloha_env.options import OptionValues
from aloha_env.tasks import Task, make_task, refuse_misspelt_arguments

_EPISODES_IN_PICTURES = 64
_MOST_THREADS = 4


class _Run(NamedTuple):
    """A plan, and how its agent is judged. The baselines are looked up here, since a worker may not know them."""

    plan: Plan
    judged_task: Task
    baselines: Mapping[str, PolicySpec]
    episodes: int


def train(
    task: str | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    recipe: str | None = None,
    seed: int | None = None,
    resume: bool = False,
    overwrite: bool = False,
    episodes: int | None = None,
    progress: bool | None = None,
    **options: Unpack[TrainOptions],
) -> Path:
    """Train an agent, and evaluate it beside the main baselines.

    Args:
        task: an id, or "module:Id" for a task that this module registers. By default, SlottedAloha-v0.
        out: the run's folder. By default runs/TASK, with a number added if that exists.
        recipe: "asymmetric", "mappo", "general", "ppo", "sac", "dqn" or a registered one. Each task has its default.
        seed: 0 by default.
        resume: continue the run in `out` from its last checkpoint, with its own options.
        overwrite: replace the run in `out`, once the new one has finished.
        episodes: the test episodes on which the agent is evaluated. By default 256, or a resumed run's own.
        progress: whether to show a progress bar. By default, only in a terminal or a notebook.
        **options: training options, such as `steps` for the length of training, and task options. The manual's
            reference of options lists them all.

    Returns:
        The run's folder, for `load`, `evaluate` and `benchmark`. Its results.json holds the evaluation.

    Example:
        >>> folder = train("SlottedAlohaPaper-v0", steps=2560, episodes=2, snr_db=5)
        >>> sorted(file.name for file in folder.glob("*.json"))
        ['config.json', 'results.json']
    """
    require_torch_stack("training")
    refuse_misspelt_arguments(train, options, task, training_options())
    folder = runs.output_folder(out, task, resume, overwrite)
    if inside := runs.seed_folders(folder):
        seeds = " ".join(run.name.removeprefix("seed-") for run in inside)
        raise InputError(f"{folder} holds a run for each of several seeds: give --seeds {seeds}, or another --out")
    says_what_to_train = options or any(given is not None for given in (task, recipe, seed))
    if resume and not folder.exists() and not says_what_to_train:
        raise FileNotFoundError(f"there is no run to resume in {folder}; to start one, leave out --resume")
    _check_request(resume, overwrite, episodes)
    runs.require_room(folder, may_hold_run=resume or overwrite)
    run = _run_for(runs.workplace(folder), task, recipe, seed, resume, episodes, options)
    with runs.claimed(folder):
        place = _prepared(folder, run, resume, overwrite)
        if resume and progress is not False and not {runs.CHECKPOINT, runs.RESULTS} & set(os.listdir(place)):
            print(f"{folder} has no checkpoint yet, so training starts from the beginning", file=sys.stderr)
        try:
            _fit_and_judge(run, place, local_processes(None), progress)
        except KeyboardInterrupt:
            task_words = (
                ["--task", run.plan.task.registration.qualified_id] if run.plan.task.registration.module else []
            )
            words: list[str | Path] = ["aloha-env", "train", *task_words, "--resume", "--out", folder]
            raise KeyboardInterrupt(f"continue with: {for_this_shell(words)}") from None
        except Exception:
            if not (place / runs.CHECKPOINT).exists():
                runs.drop_replacement(folder)
            raise
        runs.finish_replacement(folder)
    return folder


def train_seeds(
    task: str | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    seeds: Sequence[int] = range(5),
    recipe: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    episodes: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
    **options: Unpack[TrainOptions],
) -> Path:
    """Train a run for each of several seeds, side by side.

    Args:
        task: as for `train`.
        out: the folder that gets a folder seed-N for each run. By default runs/TASK.
        seeds: different whole numbers.
        recipe: as for `train`.
        resume: continue the runs in `out`, and start those that are missing.
        overwrite: replace the runs in `out`, once all new ones have finished.
        episodes: as for `train`.
        jobs: local processes, by default one for each core.
        scheduler: the address of a Dask scheduler, to use instead.
        progress: whether to show a progress bar. By default, only in a terminal or a notebook.
        **options: training options and task options.

    Returns:
        The folder `out`. Given to `benchmark`, it is one policy whose intervals include training variance.
    """
    if scheduler is None:  # On a cluster, only the workers need it.
        require_torch_stack("training")
    refuse_misspelt_arguments(train_seeds, options, task, training_options())
    root = runs.output_folder(out, task, resume, overwrite)
    seeds = [checks.whole_number("seed", seed, 0, protocol.MAX_TRAINING_SEED) for seed in seeds]
    if not seeds or len(set(seeds)) < len(seeds):
        raise InputError(f"seeds must be one or more different numbers, got {checks.show(seeds)}")
    if runs.holds_run(root):
        raise FileExistsError(f"{root} holds a single run: choose another --out for several seeds")
    _check_request(resume, overwrite, episodes)
    places = {folder: runs.workplace(folder) for folder in runs.seed_folders(root)}
    started = {folder: place for folder, place in places.items() if (place / runs.CONFIG).exists()}
    planned = {}
    for seed in seeds:
        folder = root / f"seed-{seed}"
        runs.require_room(folder, may_hold_run=resume or overwrite)
        if resume and started and folder not in started:  # It takes its options from a seed that did start.
            like = _run_for(next(iter(started.values())), task, recipe, None, resume, episodes, options)
            planned[folder] = like._replace(plan=dataclasses.replace(like.plan, seed=seed))
        else:
            planned[folder] = _run_for(runs.workplace(folder), task, recipe, seed, resume, episodes, options)
    others = [read_plan(place / runs.CONFIG) for folder, place in started.items() if folder not in planned]
    require_one_experiment([*(run.plan.describe() for run in planned.values()), *others], str(root))
    with contextlib.ExitStack() as claims:
        pending = {}
        # Every seed gets its configuration now, so that a resumed set cannot hold runs from before an overwrite.
        for folder, run in planned.items():
            claims.enter_context(runs.claimed(folder))
            place = _prepared(folder, run, resume, overwrite)
            if not (place / runs.RESULTS).exists():
                pending[place] = run
        if pending and scheduler is None:
            _execute_on_cores(pending, jobs, progress)
        elif pending:
            _execute_on_cluster(pending, jobs, scheduler, progress)
        for folder in planned:
            runs.finish_replacement(folder)
    return root


def _check_request(resume: bool, overwrite: bool, episodes: int | None) -> None:
    if episodes is not None:
        protocol.episode_seeds(protocol.TEST_SEEDS, episodes)
    if resume and overwrite:
        raise InputError("choose one of resume and overwrite, got both")


def _run_for(
    place: Path,
    task: str | None,
    recipe: str | None,
    seed: int | None,
    resume: bool,
    episodes: int | None,
    options: OptionValues,
) -> _Run:
    if resume and (place / runs.CONFIG).exists():
        plan = resumed_plan(place / runs.CONFIG, task, recipe, seed, options)
        return _judged(plan, episodes or storage.read_json(place / runs.CONFIG, "run")["episodes"])
    if resume and runs.holds_run(place):
        raise InputError(f"{place} has no {runs.CONFIG}, so its run cannot be resumed")
    return _judged(make_plan(task, recipe, seed, options), episodes or protocol.TEST_EPISODES)


def _judged(plan: Plan, episodes: int) -> _Run:
    """The baselines play without the run's form of actions, to which they would have to round their own."""
    usual, own = make_task(plan.task.task_id).options(), plan.task.view.action_options
    task = plan.task.with_options(stored={name: usual[name] for name in own})
    task = dataclasses.replace(
        task, changes={name: plan.task.changes[name] for name in plan.task.changes if name not in own}
    )
    return _Run(plan, task, featured_baselines(task), episodes)


def _prepared(folder: Path, run: _Run, resume: bool, overwrite: bool) -> Path:
    """Where to train the run of a folder that has been claimed. That place has the run's configuration."""
    runs.require_room(folder, may_hold_run=resume or overwrite)
    place = runs.workplace(folder) if resume else runs.new_workplace(folder)
    if not (resume and (place / runs.CONFIG).exists()):
        own = {"episodes": int(run.episodes), "command": run.plan.command, "versions": versions()}
        storage.write_json(place / runs.CONFIG, "run", {**run.plan.describe(), **own})
    return place


def _fit_and_judge(run: _Run, folder: Path, cores: int, progress: bool | None = False) -> None:
    if (folder / runs.RESULTS).exists():
        return
    # These import torch and Matplotlib.
    from aloha_agents.learner.loop import fit
    from aloha_agents.learner.plots import draw_run

    if "num_threads" in run.plan.task.chosen_options:
        cores = run.plan.task.num_threads
    compile_for(run.plan.task)
    policy = fit(run.plan, folder, cores, progress)
    policy.save(folder / runs.POLICY)
    lineup = {name: [spec] for name, spec in {"learned": policy.spec(), **run.baselines}.items()}
    task = dataclasses.replace(run.judged_task, num_threads=min(cores, _MOST_THREADS))
    contest = Contest(task, lineup, baselines=list(run.baselines))
    results = Comparison([contest], run.episodes, grid_episodes=0).play(progress=progress)
    results["learning_curve"] = policy.about["curve"]
    storage.write_json(folder / runs.RESULTS, "results", results)  # It marks the run as finished.
    seeds = protocol.episode_seeds(protocol.TEST_SEEDS, min(run.episodes, _EPISODES_IN_PICTURES))
    with optional("the pictures of the run"):
        draw_run(folder, task, FinishedRun(policy, run.baselines, results, seeds))


def _execute_on_cores(pending: Mapping[Path, _Run], jobs: int | None, progress: bool | None) -> None:
    at_once = min(len(pending), local_processes(jobs))
    cores = max(local_processes(None) // at_once, 1)
    calls = [(run, folder.absolute(), cores) for folder, run in pending.items()]
    compile_for(calls[0][0].plan.task)
    for _ in progress_bar(progress, "training", "run", len(calls), iterable=run_calls(_fit_and_judge, calls, jobs)):
        pass


def _execute_on_cluster(
    pending: Mapping[Path, _Run], jobs: int | None, scheduler: str | None, progress: bool | None
) -> None:
    """The workers need no shared disk: each is sent its checkpoint, and sends back its files."""
    folders, calls = list(pending), []
    for folder, run in pending.items():
        checkpoint = folder / runs.CHECKPOINT
        calls.append((run, storage.read_limited(checkpoint) if checkpoint.exists() else None))
    finished = run_calls(_execute_remotely, calls, jobs, scheduler)
    for index, files in progress_bar(progress, "training", "run", len(calls), iterable=finished):
        (folders[index] / runs.TENSORBOARD).mkdir(exist_ok=True)
        for name in sorted(files, key=lambda name: (name.endswith(".png"), name == runs.RESULTS)):  # As a run does.
            storage.write_atomically(folders[index] / name, files[name])


def _execute_remotely(run: _Run, checkpoint: bytes | None) -> dict[str, bytes]:
    """Train on a worker's own disk, and return the run's files by their names."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
        folder = Path(name)
        if checkpoint is not None:
            (folder / runs.CHECKPOINT).write_bytes(checkpoint)
        _fit_and_judge(run, folder, cores=1)
        files = [file for file in folder.rglob("*") if file.is_file() and not file.name.startswith(".")]
        return {file.relative_to(folder).as_posix(): file.read_bytes() for file in files}
