"""From the ways in which a user can name a policy to specs of the benchmark."""

import functools
import os
from pathlib import Path
from typing import Any

from aloha_agents.learner.runs import seed_folders
from aloha_agents.policies.loading import load, names_task
from aloha_agents.policies.trained import TrainedPolicy
from aloha_baselines.controller import Policy
from aloha_baselines.evaluation.digests import fingerprint, package_digest
from aloha_baselines.evaluation.policy_spec import PolicySpec
from aloha_env import checks
from aloha_env.tasks.task import resolve_callable


def _same(policy: Policy, env: Any) -> Policy:
    return policy


def _fingerprint(policy: Any) -> str | None:
    # This package's code stands between the policy and the environment.
    digest = fingerprint(policy)
    return digest and digest + package_digest("aloha_agents")


def policy_spec(policy: Any) -> PolicySpec:
    """A spec from a trained policy, any object with `predict`, or a factory."""
    if isinstance(policy, TrainedPolicy):
        return policy.spec()
    if hasattr(policy, "predict") and not isinstance(policy, type):
        return PolicySpec(functools.partial(_same, policy), "user", fingerprint=_fingerprint(policy))
    if not callable(policy):
        raise ValueError(f"a policy must be a name, a path, a callable or have predict, got {checks.show(policy)}")
    kind = "oracle" if getattr(policy, "oracle", False) else "user"
    return PolicySpec(policy, kind, fingerprint=_fingerprint(policy))


def open_policies(source: Any, trust_pickle: bool, known_names: list[str]) -> list[Any]:
    """The policies that `source` stands for: several for a list or a folder of seeds, and else one."""
    if isinstance(source, list | tuple) and source:
        return [policy for part in source for policy in open_policies(part, trust_pickle, known_names)]
    if not isinstance(source, str | os.PathLike):
        return [source]
    name, path = os.fspath(source), Path(source)
    if names_task(source) or path.exists():
        return list(map(load, seed_folders(path))) or [load(source, trust_pickle=trust_pickle)]
    if ":" in name:
        return [resolve_callable("policy", name)]
    raise ValueError(
        f"the policy {name!r} is no run folder, module:callable or known name: {checks.suggestion(name, known_names)}"
    )
