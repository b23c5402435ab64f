"""From the ways in which a user can name a policy to what the benchmark plays."""

import dataclasses
import functools
import os
import pkgutil

from aloha_agents.external.agent import Agent
from aloha_agents.external.outside_policy import OutsidePolicy
from aloha_agents.loading import load, names_task, reimported
from aloha_agents.policies.trained import TrainedPolicy
from aloha_agents.runs import seed_folders
from aloha_baselines.evaluation.copies import is_sb3_model, is_torch_module
from aloha_baselines.evaluation.policy_spec import Factory, PolicySpec
from aloha_baselines.evaluation.versions import fingerprint, package_digest
from aloha_baselines.policy import Controller
from aloha_baselines.storage import user_path
from aloha_env import checks
from aloha_env.core import View
from aloha_env.task_access import TaskAccess
from aloha_env.tasks import Task


def policy_spec(policy: object, task: Task) -> PolicySpec:
    """How to play a trained policy, an `Agent`, a model or a factory. Raises ValueError if it does not suit."""
    if isinstance(policy, TrainedPolicy):
        policy.fitted_to(task.with_defaults(policy.view.policy_options).view)
        return policy.spec()
    if is_torch_module(policy) or (hasattr(policy, "predict") and not isinstance(policy, type)):
        policy = Agent(policy)
    if isinstance(policy, Agent):
        return with_adapters(policy.spec(task), task)
    if not callable(policy):
        raise ValueError(f"a policy must be a name, a path, a callable or have predict, got {checks.show(policy)}")
    kind = "oracle" if getattr(policy, "oracle", False) else "user"
    return with_adapters(PolicySpec(policy, kind, fingerprint=fingerprint(policy), reusable=False), task)


def with_adapters(spec: PolicySpec, task: Task) -> PolicySpec:
    """`spec`, with a model that its factory returns checked and played like one that was given directly."""
    digest = None
    if spec.fingerprint is not None:  # This package's code stands between the policy and the environment.
        digest = spec.fingerprint + package_digest("aloha_agents")
    return dataclasses.replace(spec, factory=functools.partial(_adapted, spec.factory), fingerprint=digest)


def _adapted(factory: Factory, given: View | TaskAccess) -> object:
    made = reimported(factory(given))
    if isinstance(made, Agent):
        raise ValueError("give an Agent as the policy itself, and not from a factory")
    if is_sb3_model(made):
        from aloha_agents.external.training_envs import TRANSPARENT  # It imports torch.

        # The job's copy of a live model has shed its environment.
        lost = sorted(set(getattr(made, "dropped_wrappers", ())) - TRANSPARENT - {"VecNormalize"})
        if lost:
            raise ValueError(f"its model was trained under {lost[0]}: give the model itself, and not a factory of it")
    is_batched = hasattr(made, "predict") or is_torch_module(made)
    if is_batched and not isinstance(made, Controller | OutsidePolicy):
        return OutsidePolicy(made, given if isinstance(given, View) else given.task.view)
    return made


def open_policies(source: object, trust_pickle: bool, known_names: list[str]) -> list[object]:
    """The policies that `source` stands for: several for a list or a folder of seeds, and else one."""
    if isinstance(source, list | tuple) and source:
        return [policy for part in source for policy in open_policies(part, trust_pickle, known_names)]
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
        named = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"cannot load the policy {name!r}: {error}") from error
    if isinstance(named, list | tuple) and named:
        return [reimported(one) for one in named]
    return [reimported(named)]
