import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import gymnasium
import numpy as np

from aloha_baselines.benchmark.policy_spec import PolicySpec
from aloha_baselines.benchmark.rollouts import play_episodes
from aloha_baselines.benchmark.scores import summarise
from aloha_baselines.registry import find_baseline
from aloha_env.tasks import ALL_TASKS, TASKS, make_task

ROOT = Path(__file__).parents[1]
ENV_IDS, TASK_IDS = list(TASKS), list(ALL_TASKS)
SETTING_IDS = [task_id for task_id, task in TASKS.items() if task.view.kind == "setting"]
MAIN, PAPER, FAIR, TRAFFIC, NODES, CHURN, COEXIST, RACH = (
    f"SlottedAloha{name}-v0" for name in ("", "Paper", "Fair", "Traffic", "Nodes", "Churn", "Coexist", "Rach")
)
# Standard errors allowed. The suite makes some hundreds of comparisons, a few with 30 degrees of freedom.
SIGMAS = 4.5


def reference_rows(name):
    """Rows of tests/reference/NAME.csv. A cell is a float, or a list if it holds several."""
    with (ROOT / "tests" / "reference" / f"{name}.csv").open() as file:
        rows = list(csv.DictReader(file))
    return [
        {key: list(map(float, cell.split())) if " " in cell else float(cell) for key, cell in row.items()}
        for row in rows
    ]


def standard_error(samples):
    return np.std(samples, axis=0, ddof=1) / np.sqrt(len(samples))


def assert_mean_is(samples, expected, what=""):
    gap, error = np.abs(np.mean(samples, axis=0) - expected), standard_error(samples)
    assert np.all(gap <= SIGMAS * error + 1e-9), f"{what}: {np.mean(samples, axis=0)} is not {expected} +- {error}"


def assert_same_mean(ours, theirs, what=""):
    gap = np.abs(np.mean(ours, axis=0) - np.mean(theirs, axis=0))
    # Were the laws equal, our many runs would give the better estimate of the spread of both.
    spread = np.maximum(np.std(ours, axis=0, ddof=1), np.std(theirs, axis=0, ddof=1))
    error = spread * np.sqrt(1 / len(ours) + 1 / len(theirs))
    assert np.all(gap <= SIGMAS * error + 1e-9), f"{what}: {np.mean(ours, 0)} against {np.mean(theirs, 0)} +- {error}"


def assert_equal_trees(ours, theirs):
    """Equality of nested tuples, lists, dicts and arrays, dtypes included."""
    if isinstance(ours, dict):
        assert ours.keys() == theirs.keys()
        for key in ours:
            assert_equal_trees(ours[key], theirs[key])
    elif isinstance(ours, tuple | list) or getattr(ours, "dtype", None) == np.dtype(object):
        for left, right in zip(ours, theirs, strict=True):
            assert_equal_trees(left, right)
    else:
        np.testing.assert_array_equal(ours, theirs, strict=True)


def python(*arguments, **settings):
    """The output of a fresh interpreter, which must succeed."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, timeout=300, **settings
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def drive(policy, env_id="SlottedAloha-v0", steps=20):
    """The actions of a policy in a plain environment."""
    env = gymnasium.make(env_id)
    observation, state, actions = env.reset(seed=0)[0], None, []
    for _ in range(steps):
        action, state = policy.predict(observation, state=state, deterministic=True)
        observation = env.step(action)[0]
        actions.append(action.tolist())
    return actions


def printed_scores(example):
    """The lines "name: number" that a script in examples/ prints."""
    output = python(ROOT / "examples" / f"{example}.py", env=os.environ | {"OMP_NUM_THREADS": "1"})
    return {name: float(value) for name, value in (line.rsplit(": ", 1) for line in output.splitlines())}


def exact_rate(count, snr_db, mu, q, channels=1):
    """The sum rate without backoff, in closed form."""
    spared = (1 - q / channels * mu / (1 + mu)) ** (count - 1)
    return count * q / channels * np.exp(-mu / 10 ** (snr_db / 10)) * spared * np.log2(1 + mu)


def play_baseline(task_id, name, seeds, **options):
    """The steps of a baseline, given by its name or as a factory."""
    task = make_task(task_id, options)
    spec = find_baseline(task, name).spec(task) if isinstance(name, str) else PolicySpec(name, "feedback")
    return play_episodes(task, spec, list(seeds))


def summarise_baseline(task_id, name, seeds, **options):
    return summarise(make_task(task_id, options), play_baseline(task_id, name, seeds, **options))


def mean_wait(summary):
    return summary["metric_newcomer_wait"].sum() / summary["weights_newcomer_wait"].sum()


def play_at_random(envs, prob, slots, seed=0):
    """The steps of nodes that each send with `prob`, on a random channel."""
    rng, shape = np.random.default_rng(0), envs.reset(seed=seed)[0].shape[:-1]
    return [
        envs.step((rng.random(shape) < prob) * rng.integers(1, envs.task.num_channels + 1, shape)) for _ in range(slots)
    ]


def mean_info(steps):
    return {key: np.mean([step[4][key] for step in steps], axis=0) for key in steps[0][4]}


def as_json(command, *words):
    status, output, errors = command(*words, "--json")
    assert status == 0, errors
    return json.loads(output)
