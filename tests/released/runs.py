"""Tiny training runs, one for each set of features and each algorithm, and the actions that their policies give."""

import gymnasium
import numpy as np
from released.releases import LTE, MAIN, MANY_AGENTS, NEWEST, NODES, NOMA

import aloha_agents
import aloha_env

_SMALL = {"hidden": [8], "num_envs": 4, "batch_size": 40, "episodes": 2}
_FEW_STEPS = {"max_episode_steps": 10, "episode_steps": 0, "rollout_steps": 10, "steps": 160}
_FEW_SLOTS = {"max_episode_steps": 40, "fairness_window": 20, "steps": 1600}

# What `record` trains. The last two are named after their features.
NEWEST_RUNS = {
    "asymmetric": {"task": MAIN, "recurrent": 8, "num_nodes_range": [30, 90], **_FEW_STEPS},
    "mappo": {"task": NODES, **_FEW_SLOTS},
    "timers": {"task": LTE, "num_nodes": 2000, "burst_ms": 1000, **_FEW_STEPS, "max_episode_steps": 100},
    "fading": {"task": NOMA, **_FEW_SLOTS},
}
# The folders of each release's runs, and those that it exported too.
RUNS = {
    "0.1.0": ["ppo", "sac", "nodes"],
    "0.2.0": [
        *("ppo", "sac", "dqn", "lstm", "probing", "barring"),
        *("history", "history-channels", "history-churn", "node"),
    ],
    NEWEST: list(NEWEST_RUNS),
}
EXPORTED = {"0.1.0": ["ppo", "sac"], "0.2.0": ["ppo", "sac", "dqn", "lstm"], NEWEST: ["asymmetric"]}


def train(name, out):
    return aloha_agents.train(out=out, seed=3, **_SMALL, **NEWEST_RUNS[name])


def observed_episode(policy):
    """The observations that a policy meets in the first steps of an episode, as [step, row, column]."""
    task_id, options = policy.about["task"], policy.about["options"]
    if task_id in MANY_AGENTS:
        envs = aloha_env.array_env(1, task_id, **options)
    else:
        envs = gymnasium.make_vec(task_id, 2, **options)
    observations = envs.reset(seed=0)[0]
    seen, state = [], None
    for _ in range(options["max_episode_steps"]):
        seen.append(observations.reshape(-1, observations.shape[-1]))
        actions, state = policy.predict(seen[-1], state, deterministic=True)
        observations = envs.step(actions.reshape(envs.action_space.shape))[0]
    return np.array(seen)


def replayed_actions(policy, observations, deterministic=True):
    policy.set_random_seed(0)
    actions, state = [], None
    for rows in observations:
        action, state = policy.predict(rows, state, deterministic=deterministic)
        actions.append(action)
    return np.array(actions)


def assert_same_weights(policy, path):
    with np.load(path) as stored:
        assert policy.arrays.keys() == set(stored) - {"header"}
        for name, weights in policy.arrays.items():
            np.testing.assert_array_equal(weights, stored[name], err_msg=name)
