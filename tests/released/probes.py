"""Measurements of a release's behaviour. They use public names only, so that every release can run them."""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import re

import gymnasium
import numpy as np

import aloha_env
from aloha_agents.cli import main

NODES = "SlottedAlohaNodes-v0"
ENV_IDS = [f"SlottedAloha{name}-v0" for name in ("", "Paper", "Drift", "Fair", "Groups", "SIC", "Traffic")]
MODULES = (
    "aloha_env",
    "aloha_env.theory",
    "aloha_env.sb3",
    "aloha_baselines",
    "aloha_baselines.figures",
    "aloha_agents",
    "aloha_agents.cli",
)
# Not in an `__all__`, but documented or named in users' files.
OTHER_NAMES = (
    "aloha_env.single:AlohaEnv",
    "aloha_env.vector:AlohaVectorEnv",
    "aloha_env.tasks:TASKS",
    *(f"aloha_baselines.controller:{name}" for name in ("Policy", "Controller", "SettingController", "NodeController")),
    *(f"aloha_baselines.controller:{name}" for name in ("PublicView", "NodeView")),
    "aloha_agents.exported:ExportedPPOPolicy",
    "aloha_agents.exported:ExportedSACPolicy",
    "aloha_agents.learner:_falling",
)
COMMANDS = ("train", "evaluate", "benchmark", "optimum", "simulate", "figures", "export")


def public_names():
    listed = [f"{module}:{name}" for module in MODULES for name in importlib.import_module(module).__all__]
    return [*listed, *OTHER_NAMES]


def parameters(function):
    """[name, kind, default] of each argument. A default that is not a plain value shows as "given"."""
    found = []
    for one in inspect.signature(function).parameters.values():
        plain = isinstance(one.default, int | float | str | None)
        default = "required" if one.default is one.empty else repr(one.default) if plain else "given"
        found.append([one.name, one.kind.name, default])
    return found


def members(thing):
    """The public attributes that the project itself gives to a class."""
    ours = [cls for cls in thing.__mro__ if cls.__module__.startswith("aloha_")]
    fields = [item.name for item in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    return sorted({name for name in [*fields, *(name for cls in ours for name in vars(cls))] if name[0] != "_"})


def flags(command):
    text = io.StringIO()
    with contextlib.redirect_stdout(text), contextlib.suppress(SystemExit):
        main([command, "--help"])
    return sorted(set(re.findall(r"^  (--[\w-]+)", text.getvalue(), re.MULTILINE)))


def option_values(task):
    """What a task's options are when none is given, as JSON holds them."""
    parts = [task, *(getattr(task, name, None) for name in ("scenario", "reward", "actions"))]
    values = {name: getattr(part, name) for part in parts for name in task.option_names() if hasattr(part, name)}
    return json.loads(json.dumps({name: None if callable(value) else value for name, value in values.items()}))


def spaces(task_id):
    if task_id == NODES:
        env = aloha_env.parallel_env()
        pair, length = (env.observation_space("node_0"), env.action_space("node_0")), len(env.possible_agents)
    else:
        env = gymnasium.make(task_id)
        pair, length = (env.observation_space, env.action_space), env.spec.max_episode_steps
    boxes = [[one.low.tolist(), one.high.tolist(), str(one.dtype)] if one.shape else int(one.n) for one in pair]
    return [*boxes, length]


def observed_episode(policy, task_id):
    """The observations that a policy meets in the first steps of an episode, as [step, row, column]."""
    seen, state = [], None
    if task_id == NODES:
        env = aloha_env.parallel_env()
        observations = env.reset(seed=0)[0]
        for _ in range(40):
            seen.append(np.array(list(observations.values())))
            actions, state = policy.predict(seen[-1], state)
            observations = env.step(dict(zip(env.agents, actions, strict=True)))[0]
        return np.array(seen)
    envs = gymnasium.make_vec(task_id, 2)
    observations = envs.reset(seed=0)[0]
    for _ in range(10):
        seen.append(observations)
        actions, state = policy.predict(observations, state, deterministic=True)
        observations = envs.step(actions)[0]
    return np.array(seen)


def replayed_actions(policy, observations):
    policy.set_random_seed(0)
    actions, state = [], None
    for rows in observations:
        action, state = policy.predict(rows, state, deterministic=True)
        actions.append(action)
    return np.array(actions)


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
    envs = gymnasium.make_vec(task_id, 96, **options)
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
