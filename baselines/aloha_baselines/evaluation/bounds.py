"""What a task's rates are judged by: its reference, and the strict bound that only a bug can exceed."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

from aloha_baselines.evaluation.rollouts import Steps, sample_network, setting_task
from aloha_env import Network, theory
from aloha_env.engines.nodes import NODE_TASK, NodeTask
from aloha_env.network import from_db
from aloha_env.tasks.scenarios import NetworkRanges, TwoGroups
from aloha_env.theory.roots import best_schedule

# How many standard errors a mean must exceed its bound by. A benchmark makes about a hundred such checks.
FLAG_ERRORS = 4.0


def _ceiling(count: int, level: float) -> float:
    return best_schedule(1, count, from_db(level))[2]


@functools.lru_cache(maxsize=4096)
def _memoryless(network: Network) -> float:
    return theory.memoryless_optimum(network).sum_rate


def reference_name(task_id: str, options: Mapping[str, Any]) -> str:
    """What the task's scores are measured against, judging by one of its networks."""
    if task_id == NODE_TASK:
        network = NodeTask.from_options(options).saturated_network
    else:
        network = sample_network(setting_task(task_id, options))
    if not network.saturated:
        return "offered load"
    if network.receiver != "capture":
        return "best memoryless setting"
    return "Theorem 3" if network.equal_snrs else "numerical optimum"


def strict_bound(
    task_id: str, options: Mapping[str, Any], steps: Steps, seeds: list[int]
) -> tuple[str, np.ndarray] | None:
    """The tightest known bound's name and its value for each episode, in bit/s/Hz. None if none is known."""
    if task_id == NODE_TASK:
        node_task = NodeTask.from_options(options)
        network = node_task.saturated_network
        if node_task.see_fading or network.receiver != "capture" or not network.equal_snrs:
            return None
        return "scheduled ceiling", np.full(len(seeds), theory.scheduled_ceiling(network).sum_rate)
    if "backlog" in steps:
        return "offered load", steps["optimal_sum_rate"].mean(axis=1)
    task = setting_task(task_id, options)
    if not isinstance(task.scenario, NetworkRanges) or task.scenario.receiver != "capture":
        return None
    first_networks = [task.scenario(np.random.default_rng(seed)) for seed in seeds]
    if task.actions.cutoff_phase == 0 and isinstance(first_networks[0], Network):
        return "exact memoryless optimum", np.array(list(map(_memoryless, first_networks)))
    if isinstance(task.scenario, TwoGroups) or isinstance(task.scenario.snr_db, tuple):
        return None
    pairs = np.column_stack([steps["num_nodes"].ravel(), steps["snr_db"].ravel()])
    distinct, places = np.unique(pairs, axis=0, return_inverse=True)
    ceilings = np.array([_ceiling(int(count), level) for count, level in distinct.tolist()])
    return "scheduled ceiling", ceilings[places].reshape(steps["snr_db"].shape).mean(axis=1)


def exceeds(sum_rates: np.ndarray, bounds: np.ndarray) -> bool:
    """Whether the mean of [run, episode] sum rates is above that of their bounds, beyond its error."""
    excess = ((sum_rates - bounds) / np.maximum(bounds, 1e-300)).mean(axis=0)
    # Student's t keeps the false-alarm rate when there are few episodes.
    errors = stats.t.isf(stats.norm.sf(FLAG_ERRORS), len(excess) - 1)
    return bool(excess.mean() > errors * excess.std(ddof=1) / np.sqrt(len(excess)) + 1e-9)
