"""A benchmark's units of work, and the store of finished ones from which a killed benchmark resumes."""

import contextlib
import dataclasses
import hashlib
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from aloha_baselines import storage
from aloha_baselines.aids import optional
from aloha_baselines.evaluation.copies import Parcel, copy_if_possible
from aloha_baselines.evaluation.isolation import isolated
from aloha_baselines.evaluation.policy_spec import PolicySpec
from aloha_baselines.evaluation.rollouts import PolicyError, PolicyWarning, compile_for, play_episodes
from aloha_baselines.evaluation.summaries import Summary, summarise
from aloha_baselines.evaluation.versions import package_digest, task_fingerprint, versions
from aloha_baselines.evaluation.workers import run_calls
from aloha_baselines.progress import progress_bar
from aloha_env.options import OptionValues
from aloha_env.tasks import Task

# A warning's text and category.
_Heard = tuple[str, type[Warning]]


@dataclass(frozen=True)
class Job:
    """One policy on one set of episodes: the task's own, or an equal share for each network of the `grid`.

    It carries the task and the policy themselves, so a worker needs nothing registered.
    """

    task: Task
    name: str
    spec: PolicySpec
    seeds: list[int]
    grid: Sequence[OptionValues] = ()

    @cached_property
    def key(self) -> str | None:
        """A digest of all that the result depends on, or None if that cannot be told from its edits."""
        task = task_fingerprint(self.task.with_defaults(self.spec.env_options))
        if task is None or self.spec.fingerprint is None:
            return None
        code = package_digest("aloha_env"), package_digest("aloha_baselines"), versions()
        text = storage.to_json([code, task, self.name, self.spec.kind, self.spec.fingerprint, self.seeds, self.grid])
        return hashlib.sha256(text.encode()).hexdigest()[:32]


def play_job(job: Job, with_bound: bool = True) -> Summary:
    reset_options = [point for point in job.grid for _ in range(len(job.seeds) // len(job.grid))]
    try:
        steps = play_episodes(copy_if_possible(job.task), copy_if_possible(job.spec), job.seeds, reset_options)
    except PolicyError as error:  # A worker's traceback would not name the policy.
        raise PolicyError(f"the policy {job.name!r} failed on {job.task.task_id}: {error}") from error
    summary = summarise(job.task, steps)
    if with_bound and not job.grid:
        bound = job.task.with_defaults(job.spec.env_options).strict_bound(steps, job.seeds)
        if bound is not None:
            summary |= {"bound_name": np.array(bound.name), "bound": bound.sum_rates}
    return summary


def play_jobs(
    jobs: Sequence[Job], store: Path | None, processes: int | None, scheduler: str | None, progress: bool | None
) -> list[Summary]:
    """Every job's summary. Only this process touches `store`, so workers need no shared disk."""
    paths = {}
    if store is not None:
        paths = {index: store / f"{job.key}.npz" for index, job in enumerate(jobs) if job.spec.reusable and job.key}
    done = {}
    for index, path in paths.items():
        with contextlib.suppress(OSError, ValueError):  # A job can always be played again.
            done[index] = storage.read_archive(path, "cell")[1]
    pending = {index: job for index, job in enumerate(jobs) if index not in done}
    # Compiling comes first, or the progress bar would predict that every job takes as long.
    for task in {job.task.task_id: job.task for job in pending.values()}.values():
        compile_for(task)
    with progress_bar(progress, "scoring", "job", len(jobs), initial=len(done)) as bar:
        for index, summary in _as_they_finish(pending, processes, scheduler):
            done[index] = summary
            if index in paths:
                header = {"task": jobs[index].task.task_id, "policy": jobs[index].name}
                with optional(f"keeping finished jobs in {store}"):
                    paths[index].parent.mkdir(exist_ok=True)
                    storage.write_archive(paths[index], "cell", header, summary)
            bar.update()
    return [done[index] for index in range(len(jobs))]


def _as_they_finish(
    jobs: dict[int, Job], processes: int | None, scheduler: str | None
) -> Iterator[tuple[int, Summary]]:
    """Play the jobs on workers. Those that cannot be sent there are played in this process."""
    sent, kept = {}, {}
    for index, job in jobs.items():
        # The copy has shed what a live model holds for training.
        light = dataclasses.replace(job, spec=copy_if_possible(job.spec))
        if light.spec is job.spec:
            warnings.warn(
                f"the policy {job.name!r} cannot be copied, so it plays as it is, in this process", stacklevel=1
            )
            kept[index] = job
        elif Parcel(light).can_travel():
            sent[index] = light
        else:
            kept[index] = job
    for index, job in kept.items():
        yield index, _after_warning(*_play_and_listen(Parcel(job)))
    indices = list(sent)
    calls = [(Parcel(job),) for job in sent.values()]
    for number, outcome in run_calls(_play_and_listen, calls, processes, scheduler):
        yield indices[number], _after_warning(*outcome)


def _play_and_listen(parcel: Parcel[Job]) -> tuple[Summary, list[_Heard]]:
    """A job's summary, and the warnings of a user's policy. Those of a worker would not reach the caller."""
    job = parcel.content
    if not job.spec.is_users_code:
        return play_job(job), []
    with isolated(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default", UserWarning)
        summary = play_job(job)
    heard: list[_Heard] = []
    for warning in caught:
        text = str(warning.message)
        if warning.category is PolicyWarning:
            text = f"the policy {job.name!r} on {job.task.task_id}: {text}"
        # A library's own category may need arguments, or be unknown to the caller's process.
        category = next(base for base in warning.category.__mro__ if base.__module__ == "builtins")
        heard.append((text, category))
    return summary, list(dict.fromkeys(heard))


def _after_warning(summary: Summary, heard: list[_Heard]) -> Summary:
    for text, category in heard:
        warnings.warn(text, category, stacklevel=1)
    return summary
