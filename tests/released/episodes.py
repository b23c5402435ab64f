"""Seeded episodes under seeded random actions, through each adapter."""

from collections import defaultdict
from typing import NamedTuple

import gymnasium
import numpy as np
from released.releases import (
    CHANNEL,
    CHURN,
    COEXIST,
    DRIFT,
    MAIN,
    MANY_AGENTS,
    NEW_IN_0_3,
    NODES,
    RACH,
    SUCCESSORS,
    TASKS_OF_0_2,
    TRAFFIC,
)

import aloha_env

# One environment plays until its episode ends, or until it has passed a whole fairness window of single slots.
MOST_STEPS = 1050
# A batch has short episodes, so that it is seen to start new ones.
BATCH_SIZE, BATCH_STEPS, BATCH_TIME_LIMIT = 3, 20, 8
SEND_PROB = 0.15
FAIRNESS_WAS_OVER_PACKETS = TASKS_OF_0_2[: TASKS_OF_0_2.index(NODES)]


class Case(NamedTuple):
    task_id: str
    options: dict
    reset_options: dict | None = None


_REAL_CHANNEL = {"rician_k": 3.0, "fading_correlation": 0.9, "ack_loss": 0.1}
_SHORT = {"max_episode_steps": 15}
_FEW_SLOTS = {"max_episode_steps": 150, "fairness_window": 50}
_CASES_OF_0_2 = {task_id: Case(task_id, {}) for task_id in TASKS_OF_0_2} | {
    "queues": Case(MAIN, {"arrival_rate": 0.002, "arrivals": "poisson", "buffer_size": 3, "max_attempts": 4, **_SHORT}),
    "channels": Case(MAIN, {"num_channels": 3, "receiver": "collision", "feedback": "full", **_SHORT}),
    "real channel": Case(MAIN, {"snr_db": [0, 5, 10, 20], **_REAL_CHANNEL, **_SHORT}),
    "grid actions": Case(MAIN, {"discrete_actions": "grid", **_SHORT}),
    "step actions": Case(DRIFT, {"discrete_actions": "steps", **_SHORT}),
    "reset options": Case(MAIN, _SHORT, {"num_nodes": 7, "snr_db": 3}),
    "traffic reset options": Case(TRAFFIC, _SHORT, {"num_nodes": 300, "arrival_rate": 0.001}),
    "channel reset options": Case(CHANNEL, _SHORT, {"num_nodes": 30, "rician_k": 2.0}),
    "node queues": Case(NODES, {"arrival_rate": 0.05, "deadline": 20, "reward": "shared", **_FEW_SLOTS}),
    "node channels": Case(NODES, {"num_channels": 2, "broadcast": True, "hear_winner": True, **_FEW_SLOTS}),
    "node fading": Case(NODES, {"see_fading": True, "receiver": "sic", **_REAL_CHANNEL, **_FEW_SLOTS}),
    "node legacy": Case(NODES, {"legacy": ["tdma:10010", "aloha:0.2"], **_FEW_SLOTS}),
    "node reset options": Case(NODES, _FEW_SLOTS, {"snr_db": 5}),
    "schedule": Case(CHURN, {"schedule": [(0, None), (0, 40), (3, 6), (60, 120), (61, None)], **_FEW_SLOTS}),
    "short stays": Case(CHURN, {"mean_stay": 60, "num_nodes_range": (2, 8), **_FEW_SLOTS}),
    "legacy": Case(COEXIST, {"legacy": ["window:4", "backoff:2,2"], "energy_cost": 0.1, **_FEW_SLOTS}),
    "legacy reset options": Case(COEXIST, _FEW_SLOTS, {"legacy": ["tdma:100", "aloha:0.3"]}),
    "small burst": Case(RACH, {"num_channels": 20, "num_grants": 5, "burst_ms": 500}, {"num_nodes": 400}),
}
# By the release that recorded them.
CASES = {"0.2.0": _CASES_OF_0_2, "0.3.0": {task_id: Case(task_id, {}) for task_id in NEW_IN_0_3}}


class _Log:
    """Collects values by name. The number of agents varies, so each name's values are joined into one flat array."""

    def __init__(self):
        self._values = defaultdict(list)

    def add(self, info, **values):
        for name, value in values.items():
            self._values[name].append(np.ravel(value))
        for key, value in info.items():
            if not key.startswith("_"):  # Gymnasium's masks.
                self._values[f"info {key}"].append(np.ravel(value))

    def arrays(self):
        return {name: np.concatenate(values) for name, values in self._values.items()}


def _random_actions(space, rng):
    if isinstance(space, gymnasium.spaces.Box):
        return rng.uniform(space.low, space.high).astype(space.dtype)
    if isinstance(space, gymnasium.spaces.Discrete):
        return rng.integers(space.n)
    return rng.integers(space.nvec)


def _random_sends(shape, num_channels, rng):
    sends = rng.random(shape) < SEND_PROB
    return np.where(sends, rng.integers(1, num_channels + 1, shape), 0)


def play_single(case):
    log, rng = _Log(), np.random.default_rng(1)
    env = gymnasium.make(case.task_id, **case.options)
    observation, info = env.reset(seed=7, options=case.reset_options)
    log.add(info, observation=observation, shape=observation.shape)
    for _ in range(MOST_STEPS):
        observation, reward, terminated, truncated, info = env.step(_random_actions(env.action_space, rng))
        log.add(info, observation=observation, reward=reward, terminated=terminated, truncated=truncated)
        if terminated or truncated:
            break
    return log.arrays()


def play_parallel(case):
    log, rng = _Log(), np.random.default_rng(1)
    env = aloha_env.parallel_env(case.task_id, **case.options)
    observations, infos = env.reset(seed=7, options=case.reset_options)
    log.add(infos["node_0"], observation=list(observations.values()))
    for _ in range(MOST_STEPS):
        sends = _random_sends(len(env.agents), case.options.get("num_channels", 1), rng)
        observations, rewards, terminated, truncated, infos = env.step(dict(zip(env.agents, sends, strict=True)))
        agents = list(observations)
        log.add(
            infos[agents[0]],
            agent=[int(agent.removeprefix("node_")) for agent in agents],
            observation=[observations[agent] for agent in agents],
            reward=[rewards[agent] for agent in agents],
            terminated=[terminated[agent] for agent in agents],
            truncated=[truncated[agent] for agent in agents],
        )
        if not env.agents:
            break
    log.add({}, state=env.state())
    return log.arrays()


def play_batch(case):
    log, rng = _Log(), np.random.default_rng(2)
    options = case.options | {"max_episode_steps": BATCH_TIME_LIMIT}
    if case.task_id in MANY_AGENTS:
        envs = aloha_env.array_env(BATCH_SIZE, case.task_id, **options)
    else:
        envs = gymnasium.make_vec(case.task_id, BATCH_SIZE, **options)
    observations, info = envs.reset(seed=11, options=case.reset_options)
    log.add(info, observation=observations, shape=observations.shape)
    for _ in range(BATCH_STEPS):
        if case.task_id in MANY_AGENTS:
            actions = _random_sends(observations.shape[:-1], options.get("num_channels", 1), rng)
        else:
            actions = _random_actions(envs.action_space, rng)
        observations, rewards, terminated, truncated, info = envs.step(actions)
        log.add(info, observation=observations, reward=rewards, terminated=terminated, truncated=truncated)
    return log.arrays()


def play(case):
    """{"ADAPTER/NAME": values} of a case, in one environment and in a batch."""
    if case.task_id in FAIRNESS_WAS_OVER_PACKETS:
        case = case._replace(options=case.options | {"fairness_over": "packets"})
    if case.task_id in SUCCESSORS:
        successor, options = SUCCESSORS[case.task_id]
        case = case._replace(task_id=successor, options=case.options | options)
    if case.task_id in MANY_AGENTS:
        played = {"parallel_env": play_parallel(case), "array_env": play_batch(case)}
    else:
        played = {"make": play_single(case), "make_vec": play_batch(case)}
    return {f"{adapter}/{name}": values for adapter, arrays in played.items() for name, values in arrays.items()}
