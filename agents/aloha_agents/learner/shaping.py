"""Rewards and truths for training only. A policy never sees them, and scores always use the task's own reward."""

from collections.abc import Callable, Mapping

import numpy as np

from aloha_env import checks
from aloha_env.tasks.views import NodeView, View

_MOST_WEIGHT = 1.3
Info = Mapping[str, np.ndarray]


def _relative(view: View, before: np.ndarray, after: np.ndarray, rewards: np.ndarray, info: Info) -> np.ndarray:
    """The reward over the network's reference rate, so that weak and strong networks count alike.

    With queues the reference is the offered load, which may be 0 in a step. The reward is then left
    unscaled, and its rare large losses are compressed by asinh.
    """
    rewards = rewards.astype(np.float32)
    reference = info["optimal_sum_rate"].reshape(-1, *[1] * (rewards.ndim - 1))
    # Arrivals do not depend on the action, so taking them out only removes noise.
    return np.arcsinh(rewards - reference) if "backlog" in info else rewards / reference - 1


def _age(view: NodeView, before: np.ndarray, after: np.ndarray, rewards: np.ndarray, info: Info) -> np.ndarray:
    """For all nodes of a network, the packets delivered, each weighted by age / n of its sender, up to a cap.

    Unweighted, one node that keeps the channel would be a perfect policy.
    """
    ages, acknowledged = before[..., view.columns.index("age")], after[..., view.columns.index("acknowledged")]
    weights = np.minimum((10.0**ages - 1) / ages.shape[1], _MOST_WEIGHT)
    return np.broadcast_to((weights * acknowledged).sum(axis=1, keepdims=True), rewards.shape)


def _none(view: View, before: np.ndarray, after: np.ndarray, rewards: np.ndarray, info: Info) -> np.ndarray:
    return rewards


# Each takes the observations before and after a step, and that step's rewards and info.
SHAPINGS: dict[str, Callable[..., np.ndarray]] = {"relative": _relative, "age": _age, "none": _none}


def check_shaping(view: View, name: str) -> None:
    suited = [other for other in SHAPINGS if other != "age" or "age" in getattr(view, "columns", ())]
    checks.choice(f"shaping for {view.task_id}", name, suited)


# What a network with memory learns to guess in training, each on a scale of about 1.
TRUTHS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "num_nodes": lambda count: np.log(np.maximum(count, 1) / 60),
    "snr_db": lambda level: (level - 10) / 10,
    "backlog": lambda packets: np.log1p(packets / 10) / 2,
}


def truths(info: Info) -> np.ndarray:
    """[env, truth], with 0 for those that the task's info lacks."""
    absent = np.zeros(len(info["optimal_sum_rate"]))
    return np.column_stack([scaled(info[key]) if key in info else absent for key, scaled in TRUTHS.items()])
