"""From the ways in which a user can name a policy to what the benchmark plays."""

import itertools
import os
from collections.abc import Sequence

from aloha_agents.external.agent import Agent, training_of
from aloha_agents.learner.plans import require_one_experiment, stored_task
from aloha_agents.loading import load, names_task, reimported
from aloha_agents.policies.trained import TrainedPolicy
from aloha_agents.runs import seed_folders
from aloha_baselines.evaluation.copies import Original
from aloha_baselines.evaluation.policy_spec import PolicySpec, takes_a_batch
from aloha_baselines.storage import user_path
from aloha_env import checks, named_modules
from aloha_env.tasks import Task


def open_runs(name: str, source: object, trust_pickle: bool, known_names: list[str]) -> list[object]:
    """The runs of the policy with this `name`: several for a list or a folder of seeds, and else one."""
    runs = _open(source, trust_pickle, known_names)
    abouts = [run.about for run in runs if isinstance(run, TrainedPolicy)]
    require_one_experiment(abouts, f"the policy {name!r}")
    if len({about["seed"] for about in abouts}) < len(abouts):
        raise _repeated_run(name)
    return runs


def _repeated_run(name: str) -> ValueError:
    return ValueError(f"the policy {name!r} has two runs of one seed, which would understate training variance")


def own_task(policy: object) -> Task | None:
    """The registered task that a policy was trained on, if that is known."""
    training = training_of(policy)
    return None if training is None else stored_task(training.task)


def specs_of(name: str, runs: Sequence[object], task: Task) -> list[PolicySpec]:
    """How to play each run of a policy. Raises UnsuitedError if they are not made for the task."""
    specs = [_spec(run, task) for run in runs]
    if len(specs) > 1:
        originals = [Original((spec.factory, spec.wrapping)) for spec in specs]
        if any(one.is_like(other) for one, other in itertools.combinations(originals, 2)):
            raise _repeated_run(name)
    return specs


def _spec(policy: object, task: Task) -> PolicySpec:
    if isinstance(policy, TrainedPolicy):
        policy.fitted_to(task.with_options(brought=policy.view.policy_options).view)
        return policy.spec()
    if takes_a_batch(policy) and not isinstance(policy, type):
        policy = Agent(policy)
    if isinstance(policy, Agent):
        return policy.spec(task)
    if not callable(policy):
        raise ValueError(f"a policy must be a name, a path, a callable or have predict, got {checks.show(policy)}")
    kind = "oracle" if getattr(policy, "oracle", False) else "user"
    return PolicySpec(policy, kind)


def _open(source: object, trust_pickle: bool, known_names: list[str]) -> list[object]:
    if isinstance(source, list | tuple) and source:
        return [policy for part in source for policy in _open(part, trust_pickle, known_names)]
    if not isinstance(source, str | os.PathLike):
        return [reimported(source)]
    name, path = os.fspath(source), user_path(source)
    if names_task(source) or path.exists():
        seeds: list[object] = [load(folder) for folder in seed_folders(path)]
        return seeds or [load(source, trust_pickle=trust_pickle)]
    if ":" not in name or os.path.isabs(name):  # On Windows, a drive has a colon too.
        known = checks.suggestion(name, known_names)
        raise ValueError(f"the policy {name!r} is no run folder, module:name or known name: {known}")
    try:
        named = named_modules.resolve(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"cannot load the policy {name!r}: {error}") from error
    if isinstance(named, list | tuple) and named:
        return [reimported(one) for one in named]
    return [reimported(named)]
