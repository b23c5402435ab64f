"""A benchmark's units of work, and the store of finished ones from which a killed benchmark resumes."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from aloha_baselines import storage
from aloha_baselines.evaluation.bounds import strict_bound
from aloha_baselines.evaluation.digests import fingerprint, package_digest, versions
from aloha_baselines.evaluation.rollouts import PolicySpec, play_episodes, setting_task, summarise
from aloha_baselines.evaluation.workers import run_calls
from aloha_env import Network, Timeline
from aloha_env.engines.nodes import NODE_TASK
from aloha_env.tasks.scenarios import Scenario
from aloha_env.tasks.setting import resolve_callable

Summary = dict[str, np.ndarray]


@dataclass(frozen=True)
class Job:
    """One policy on one set of episodes: the task's own, or an equal share for each of the `grid`'s pins."""

    task_id: str
    options: Mapping[str, Any]
    name: str
    spec: PolicySpec
    seeds: list[int]
    grid: Sequence[Mapping[str, int]] = ()

    def key(self) -> str | None:
        """A digest of all that the result depends on, or None if the policy cannot be told from its edits."""
        custom = {"scenario", "reward"} & self.options.keys() if self.task_id != NODE_TASK else set()
        digests = {name: fingerprint(resolve_callable(name, self.options[name])) for name in sorted(custom)}
        if None in (self.spec.fingerprint, *digests.values()):
            return None
        parts = {**self.options, **digests}
        code = package_digest("aloha_env"), package_digest("aloha_baselines"), versions()
        policy = self.name, self.spec.kind, self.spec.fingerprint, dict(self.spec.env_options)
        text = storage.to_json([code, self.task_id, sorted(parts.items()), policy, self.seeds, self.grid])
        return hashlib.sha256(text.encode()).hexdigest()[:32]


class _GridScenario:
    """Draws from each scenario in turn, so that all points of a grid are played in one batch."""

    def __init__(self, scenarios: Sequence[Scenario], episodes_each: int) -> None:
        self._scenarios, self._episodes_each, self._drawn = scenarios, episodes_each, 0

    def __call__(self, rng: np.random.Generator) -> Network | Timeline:
        self._drawn += 1
        return self._scenarios[(self._drawn - 1) // self._episodes_each](rng)


def _grid_options(job: Job) -> dict[str, Any]:
    scenarios = [setting_task(job.task_id, {**job.options, **pins}).scenario for pins in job.grid]
    kept = {name: value for name, value in job.options.items() if not hasattr(scenarios[0], name)}
    return kept | {"scenario": _GridScenario(scenarios, len(job.seeds) // len(job.grid))}


def play_job(job: Job) -> Summary:
    try:
        # One thread, so that results do not depend on a worker's settings.
        with threadpool_limits(1):
            steps = play_episodes(job.task_id, _grid_options(job) if job.grid else job.options, job.spec, job.seeds)
    except Exception as error:  # A user's policy may raise anything, and a worker's traceback does not name it.
        cause = error if isinstance(error, ValueError) else repr(error)
        raise ValueError(f"the policy {job.name!r} failed on {job.task_id}: {cause}") from error
    summary = summarise(steps)
    options = {**job.spec.env_options, **job.options}
    if not job.grid and (bound := strict_bound(job.task_id, options, steps, job.seeds)):
        summary |= {"bound_name": np.array(bound[0]), "bound": bound[1]}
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
    paths = [store / f"{key}.npz" if store and (key := job.key()) else None for job in jobs]
    done = {index: summary for index, path in enumerate(paths) if (summary := _stored(path)) is not None}
    pending = [index for index in range(len(jobs)) if index not in done]
    with tqdm(total=len(jobs), initial=len(done), unit="job", disable=not progress) as bar:
        for number, summary in run_calls(play_job, [(jobs[index],) for index in pending], processes, scheduler):
            index = pending[number]
            done[index] = summary
            if path := paths[index]:
                storage.write_archive(path, "cell", {"task": jobs[index].task_id, "policy": jobs[index].name}, summary)
            bar.update()
    return [done[index] for index in range(len(jobs))]
