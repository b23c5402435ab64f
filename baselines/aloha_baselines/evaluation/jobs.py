"""A benchmark's units of work, and the store of finished ones from which a killed benchmark resumes."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from aloha_baselines import storage
from aloha_baselines.evaluation.digests import package_digest, task_fingerprint, versions
from aloha_baselines.evaluation.policy_spec import PolicySpec
from aloha_baselines.evaluation.rollouts import play_episodes, summarise
from aloha_baselines.evaluation.workers import run_calls
from aloha_env.tasks import Task
from aloha_env.tasks.task import Pins

Summary = dict[str, np.ndarray]


@dataclass(frozen=True)
class Job:
    """One policy on one set of episodes: the task's own, or an equal share for each of the `grid`'s pins.

    It carries the task and the policy themselves, so a worker needs nothing registered.
    """

    task: Task
    name: str
    spec: PolicySpec
    seeds: list[int]
    grid: Sequence[Pins] = ()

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
    pins = [point for point in job.grid for _ in range(len(job.seeds) // len(job.grid))]
    try:
        # One thread, so that results do not depend on a worker's settings.
        with threadpool_limits(1):
            steps = play_episodes(job.task, job.spec, job.seeds, pins)
    except Exception as error:  # A user's policy may raise anything, and a worker's traceback does not name it.
        cause = error if isinstance(error, ValueError) else repr(error)
        raise ValueError(f"the policy {job.name!r} failed on {job.task.task_id}: {cause}") from error
    summary = summarise(steps)
    task = job.task.with_defaults(job.spec.env_options)
    if with_bound and not job.grid and (bound := task.strict_bound(steps, job.seeds)):
        summary |= {"bound_name": np.array(bound.name), "bound": bound.sum_rates}
    return summary


def _stored(path: Path | None) -> Summary | None:
    try:
        return storage.read_archive(path, "cell")[1] if path else None
    except (FileNotFoundError, ValueError):  # A job can always be played again.
        return None


def play_jobs(
    jobs: Sequence[Job], store: Path | None, processes: int | None, scheduler: str | None, progress: bool
) -> list[Summary]:
    """Every job's summary. Only this process touches `store`, so workers need no shared disk."""
    paths = [store / f"{job.key}.npz" if store and job.key else None for job in jobs]
    done = {index: summary for index, path in enumerate(paths) if (summary := _stored(path)) is not None}
    pending = [index for index in range(len(jobs)) if index not in done]
    with tqdm(total=len(jobs), initial=len(done), unit="job", disable=not progress) as bar:
        for number, summary in run_calls(play_job, [(jobs[index],) for index in pending], processes, scheduler):
            index = pending[number]
            done[index] = summary
            if path := paths[index]:
                storage.write_archive(
                    path, "cell", {"task": jobs[index].task.task_id, "policy": jobs[index].name}, summary
                )
            bar.update()
    return [done[index] for index in range(len(jobs))]
