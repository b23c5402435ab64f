"""Statistics of each task under fixed actions, which stay the same when only the order of random draws changes."""

import gymnasium
import numpy as np

import aloha_env

NODES = "SlottedAlohaNodes-v0"


def episode_statistics(task_id, **options):
    """{name: [episode]} under fixed actions: the mean reward, observation and info of each part of an episode."""
    parts = _node_parts(options) if task_id == NODES else _setting_parts(task_id, options)
    found = {}
    for number, steps in enumerate(parts):
        for name in steps[0]:
            values = np.array([step[name] for step in steps], float)
            found[f"{number} {name}"] = values.mean(axis=0)
            if name in ("reward", "num_nodes", "snr_db"):
                found[f"{number} change of {name}"] = np.abs(np.diff(values, axis=0)).mean(axis=0)
    return found


def _setting_parts(task_id, options):
    envs = gymnasium.make_vec(task_id, 96, fairness_over="packets", **options)
    envs.reset(seed=500)
    # Few senders without backoff; backoff that starts in phase 2, which on Fair is just unfair; and nearly everyone.
    for steps, action in [(40, [0.1, -0.1, 1, 1, 1, 1]), (40, [0.3, 1, 1, -0.2, 1, 1]), (20, [-0.4, 1, *[0.5] * 4])]:
        action = action[: envs.single_action_space.shape[0]]
        part = []
        for _ in range(steps):
            observations, rewards, _, _, info = envs.step(np.tile(action, (96, 1)))
            info["transmit_probs"] = info["transmit_probs"][:, -1]
            measured = {name: values for name, values in info.items() if name[0] != "_"}
            columns = {f"column {index}": column for index, column in enumerate(observations.T)}
            part.append({"reward": rewards, "penalty": info["sum_rate"] - rewards, **columns, **measured})
        yield part


def _node_parts(options):
    envs, rng = [aloha_env.parallel_env(**options) for _ in range(24)], np.random.default_rng(0)
    for seed, env in enumerate(envs):
        env.reset(seed=500 + seed)
    for prob in (0.1, 0.3):
        part = []
        for _ in range(300):
            steps = [env.step(dict(zip(env.agents, rng.random(10) < prob, strict=True))) for env in envs]
            columns = np.array([np.mean(list(step[0].values()), axis=0) for step in steps]).T
            part.append(
                {"reward": [sum(step[1].values()) for step in steps]}
                | {f"column {index}": column for index, column in enumerate(columns)}
                | {name: [step[4]["node_0"][name] for step in steps] for name in steps[0][4]["node_0"]}
            )
        yield part
