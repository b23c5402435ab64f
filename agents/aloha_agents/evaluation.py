"""One policy beside the main baselines, on unseen networks."""

import warnings
from collections.abc import Mapping
from typing import Any

from aloha_agents.learner.runs import stored_options
from aloha_agents.policies.loading import Source, load
from aloha_agents.policies.outside import policy_spec
from aloha_agents.policies.trained import TrainedPolicy
from aloha_baselines.catalogue import baselines, leading_oracle
from aloha_baselines.evaluation import protocol
from aloha_baselines.evaluation.comparison import Contest, compare
from aloha_env.tasks.setting import MAIN_TASK

_COMPANIONS = ("estimator", "aloha-q", "fixed", "random")


def evaluate(
    source: Source,
    *,
    task: str | None = None,
    episodes: int = protocol.TEST_EPISODES,
    trust_pickle: bool = False,
    **options: Any,
) -> dict[str, Any]:
    """Results, as from `benchmark`, for what `load` opens. Task and options default to those of its training."""
    policy = load(source, trust_pickle=trust_pickle)
    if isinstance(policy, TrainedPolicy):
        task = task or policy.about["task"]
        options = stored_options(policy.about["task"], policy.about["options"], options)
    elif task is None:
        warnings.warn(f"{source} names no task, so it plays {MAIN_TASK}; choose another with --task", stacklevel=2)
    return evaluate_trained(policy, protocol.check_task(task or MAIN_TASK), options, episodes)


def evaluate_trained(policy: Any, task_id: str, options: Mapping[str, Any], episodes: int) -> dict[str, Any]:
    found = baselines(task_id, options)
    companions = {name: [found[name].spec()] for name in (*leading_oracle(found), *_COMPANIONS) if name in found}
    contest = Contest(task_id, options, {"learned": [policy_spec(policy)], **companions})
    return compare([contest], episodes, grid_episodes=0)
