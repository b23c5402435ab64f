"""A benchmark's units of work, and the store of finished ones from which a killed benchmark resumes."""

import contextlib
import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from aloha_baselines import storage
from aloha_baselines.aids import optional, progress_bar
from aloha_baselines.benchmark.copies import Original, Parcel, copied
from aloha_baselines.benchmark.policy_spec import PolicySpec
from aloha_baselines.benchmark.protocol import package_digest, versions
from aloha_baselines.benchmark.rollouts import PolicyError, compile_for, play_batches
from aloha_baselines.benchmark.scores import Summary, combined, summarise
from aloha_baselines.benchmark.workers import run_calls
from aloha_env.options import OptionValues
from aloha_env.tasks import Task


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
        """A digest of all that the result depends on. A user's code has none, since it may read anything."""
        task = self.task.with_options(brought=self.spec.env_options)
        if not self.spec.is_ours or task.registration.module or task.custom_callables(task.changes):
            return None
        code = package_digest("aloha_env"), package_digest("aloha_baselines"), versions()
        text = storage.to_json([code, task.describe(), self.spec.digest, self.seeds, self.grid])
        return hashlib.sha256(text.encode()).hexdigest()[:32]


def play_job(job: Job, with_bound: bool = True) -> Summary:
    reset_options = [point for point in job.grid for _ in range(len(job.seeds) // len(job.grid))]
    task, summaries = copied(job.task), []
    try:
        for seeds, steps in play_batches(task, job.spec, job.seeds, reset_options):
            summaries.append(summarise(task, steps))
            if with_bound and not job.grid:
                bound = task.with_options(brought=job.spec.env_options).strict_bound(steps, seeds)
                if bound is not None:
                    summaries[-1] |= {"bound_name": np.array(bound.name), "bound": bound.sum_rates}
    except PolicyError as error:  # A worker's traceback would not name the policy.
        raise PolicyError(f"the policy {job.name!r} failed on {job.task.task_id}: {error}") from error
    return combined(summaries)


def play_jobs(
    jobs: Sequence[Job], store: Path | None, processes: int | None, scheduler: str | None, progress: bool | None
) -> list[Summary]:
    """Every job's summary. Only this process touches `store`, so workers need no shared disk."""
    paths = {}
    if store is not None:
        paths = {index: store / f"{job.key}.npz" for index, job in enumerate(jobs) if job.key}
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
    sent = []
    for index, job in jobs.items():
        if Original(job).unpicklable:
            yield index, play_job(job)
        else:
            sent.append(index)
    calls = [(Parcel(jobs[index]),) for index in sent]
    runs_users_code = any(jobs[index].key is None for index in sent)
    for number, summary in run_calls(_play_parcel, calls, processes, scheduler, runs_users_code):
        yield sent[number], summary


def _play_parcel(parcel: Parcel[Job]) -> Summary:
    return play_job(parcel.content)
