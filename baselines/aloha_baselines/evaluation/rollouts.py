"""Playing whole episodes of a task with a policy, on given seeds."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aloha_baselines.controller import Policy, public_view
from aloha_env import Network, Timeline, checks
from aloha_env.engines.nodes import NODE_TASK, NodeEngine, NodeTask
from aloha_env.engines.setting import checked_network
from aloha_env.tasks.setting import TASKS, Task, make_task
from aloha_env.vector import AlohaVectorEnv

VECTOR_OPTIONS = ("max_episode_steps", "num_threads")
# Episodes played side by side. A policy's coin tosses depend on it, so it is part of the protocol.
_BATCH = 256
# Per-node episodes are summarised in stretches of this many slots.
_NODE_STRETCH = 10
# [episode, step] arrays, by the keys of `info` and "reward".
Steps = dict[str, np.ndarray]


@dataclass(frozen=True)
class PolicySpec:
    """A recipe for a policy.

    Attributes:
        make: given a view of the environment without its networks, returns an object with `predict`.
        kind: "oracle", "feedback", "fixed", "learned" or "user", or a label for what else it sees.
            Only an "oracle" is given the environment itself.
        env_options: what the policy needs of the environment, such as a feedback level. Given options win.
        fingerprint: changes when the policy does. Stored results are reused only if it is known and the same.
    """

    make: Callable[[Any], Policy]
    kind: str
    env_options: Mapping[str, Any] = field(default_factory=dict)
    fingerprint: str | None = None


def setting_task(task_id: str, options: Mapping[str, Any]) -> Task:
    """The task of `gymnasium.make_vec(task_id, **options)`."""
    return make_task(task_id, {name: value for name, value in options.items() if name not in VECTOR_OPTIONS})


def task_option_names(task_id: str) -> list[str]:
    return NodeTask.option_names() if task_id == NODE_TASK else [*TASKS[task_id].option_names(), *VECTOR_OPTIONS]


def sample_network(task: Task) -> Network:
    drawn = task.scenario(np.random.default_rng(0))
    return drawn.at(0) if isinstance(drawn, Timeline) else checked_network(drawn)


def make_envs(task_id: str, options: Mapping[str, Any], count: int) -> AlohaVectorEnv | NodeEngine:
    if task_id == NODE_TASK:
        return NodeEngine(NodeTask.from_options(options), count)
    setting_task(task_id, options)  # Options such as autoreset_mode would change what an episode is.
    return AlohaVectorEnv(count, task_id, **options)


def play_episodes(task_id: str, options: Mapping[str, Any], spec: PolicySpec, seeds: Sequence[int]) -> Steps:
    """One episode for each seed. The networks depend on the seeds alone, so every policy meets the same."""
    batches = []
    for start in range(0, len(seeds), _BATCH):
        batch = seeds[start : start + _BATCH]
        envs = make_envs(task_id, {**spec.env_options, **options}, len(batch))
        policy = spec.make(envs if spec.kind == "oracle" else public_view(envs))
        if hasattr(policy, "set_random_seed"):
            policy.set_random_seed(batch[0] + 10**9)  # Apart from the episodes' own seeds.
        play = _play_nodes if isinstance(envs, NodeEngine) else _play_settings
        batches.append(play(envs, policy, batch))  # type: ignore[arg-type]
    return {key: np.concatenate([steps[key] for steps in batches]) for key in batches[0]}


def _by_step(records: list[dict[str, np.ndarray]]) -> Steps:
    return {key: np.stack([record[key] for record in records], axis=1) for key in records[0]}


def _check_length(count: int, steps: int) -> None:
    checks.fits_in_memory(count * steps * 400, f"recording {count} episodes of max_episode_steps={steps:,}")


def _play_settings(envs: AlohaVectorEnv, policy: Policy, seeds: Sequence[int]) -> Steps:
    _check_length(envs.num_envs, envs.max_episode_steps)
    observations, _ = envs.reset(seed=seeds)
    state, records = None, []
    for step in range(envs.max_episode_steps):
        starts = np.full(len(seeds), step == 0)
        actions, state = policy.predict(observations, state=state, episode_start=starts, deterministic=True)
        observations, rewards, _, _, info = envs.step(actions)
        record = {key: values for key, values in info.items() if not key.startswith("_")}
        record["first_prob"] = record.pop("transmit_probs")[:, 0]
        records.append(record | {"reward": rewards})
    steps = _by_step(records)
    slots = envs.task.slots_per_step * np.arange(1, envs.max_episode_steps + 1)
    return _timed(steps, slots, envs.task.fairness_window)


def _play_nodes(envs: NodeEngine, policy: Policy, seeds: Sequence[int]) -> Steps:
    length = envs.task.max_episode_steps
    _check_length(envs.count, length)
    observations, _ = envs.reset([np.random.default_rng(seed) for seed in seeds])
    state, records = None, []
    for slot in range(length):
        rows = observations.reshape(-1, observations.shape[-1])
        starts = np.full(len(rows), slot == 0)
        actions, state = policy.predict(rows, state=state, episode_start=starts, deterministic=True)
        if np.shape(actions) != (len(rows),):
            raise ValueError(
                f"the policy must return one action for each of {len(rows)} nodes, got {np.shape(actions)}"
            )
        observations, _, info = envs.step(np.reshape(actions, observations.shape[:2]))
        records.append(info | {"reward": info["sum_rate"]})
    by_slot = _by_step(records)
    stretch = _NODE_STRETCH if length % _NODE_STRETCH == 0 else 1
    steps = {key: values.reshape(len(seeds), -1, stretch).mean(axis=-1) for key, values in by_slot.items()}
    steps["fairness"] = by_slot["fairness"][:, stretch - 1 :: stretch]
    return _timed(steps, np.arange(stretch, length + 1, stretch), envs.task.fairness_window)


def _timed(steps: Steps, slots: np.ndarray, window: int) -> Steps:
    """Add the slots played by the end of each step, and mark the steps in which a fairness window closed."""
    closes = np.diff(slots // window, prepend=0) > 0
    closes[-1] |= not closes.any()
    shape = steps["reward"].shape
    return steps | {"slots": np.broadcast_to(slots, shape), "window_closed": np.broadcast_to(closes, shape)}


def share_of(values: np.ndarray, references: np.ndarray) -> np.ndarray:
    """values / references, and 0 where nothing was there to be had."""
    return np.divide(values, references, out=np.zeros(np.shape(values)), where=references > 0)


def summarise(steps: Steps) -> dict[str, np.ndarray]:
    """One number for each episode and measure, and mean traces over the steps under "trace_" keys."""
    reward, reference, slots = steps["reward"], steps["optimal_sum_rate"], steps["slots"][0]
    summary = {
        "score": share_of(reward.sum(axis=1), reference.sum(axis=1)),
        "rate_ratio": share_of(steps["sum_rate"].sum(axis=1), reference.sum(axis=1)),
        "sum_rate": steps["sum_rate"].mean(axis=1),
        "reference": reference.mean(axis=1),
        "regret": (reference - reward).mean(axis=1) * slots[-1],
        "fairness": steps["fairness"][:, steps["window_closed"][0]].mean(axis=1),
        "trace_slots": slots.copy(),
        # Over the episode's mean reference, so that the trace averages to the mean score.
        "trace_score": share_of(reward, reference.mean(axis=1, keepdims=True)).mean(axis=0),
    }
    if "delay" in steps:
        delivered = steps["deliveries"]
        summary["delay"] = share_of((steps["delay"] * delivered).sum(axis=1), delivered.sum(axis=1))
        summary["drop_share"] = share_of(steps["drops"].sum(axis=1), steps["arrivals"].sum(axis=1))
    return summary


def mean_score(task_id: str, options: Mapping[str, Any], spec: PolicySpec, seeds: Sequence[int]) -> float:
    return float(summarise(play_episodes(task_id, options, spec, seeds))["score"].mean())
