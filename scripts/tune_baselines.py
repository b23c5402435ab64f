"""Tune the baselines by CMA-ES on validation seeds, and write aloha_baselines/tuned.json.

Usage: python scripts/tune_baselines.py [TASK:BASELINE ...], where either part may be `*`.
The search starts from the stored settings, and replaces them only with ones that score better.
"""

import dataclasses
import fnmatch
import json
import sys
from pathlib import Path

import cma
import numpy as np
from filelock import FileLock

import aloha_baselines
from aloha_baselines.catalogue import FAIR_TASK, Baseline, baselines, with_values
from aloha_baselines.evaluation import protocol
from aloha_baselines.evaluation.rollouts import play_episodes, summarise
from aloha_env.engines.nodes import NODE_TASK
from aloha_env.tasks.setting import TASKS

TUNED = Path(aloha_baselines.__file__).with_name("tuned.json")
GENERATIONS, POPULATION, EPISODES = 14, 10, 64
# Binary backoff can starve all nodes but one. Per-node baselines must be as fair as the agent has to be.
NODE_FAIRNESS = 0.8


def objective(task_id: str, baseline: Baseline, values: dict, first_episode: int, episodes: int) -> float:
    spec = dataclasses.replace(baseline, settings=with_values(baseline.settings, values)).spec()
    seeds = protocol.episode_seeds(protocol.VALIDATION_SEEDS + first_episode, episodes)
    summary = summarise(play_episodes(task_id, {}, spec, seeds))
    unfairness = max(NODE_FAIRNESS - summary["fairness"].mean(), 0) if task_id == NODE_TASK else 0
    return summary["score"].mean() - 10 * unfairness


def allowed_range(task_id: str, name: str) -> tuple[float, float]:
    """Beyond these ends a setting is clipped, and the search would drift on a plateau."""
    if "ratio" in name:
        return TASKS[task_id].actions.min_backoff_ratio, 1
    return 1e-5, 1 if name.endswith("_prob") else 1e6


def tune(task_id: str, baseline: Baseline) -> tuple[dict, float, float]:
    start = dataclasses.asdict(baseline.settings)
    names = [name for name, value in start.items() for _ in np.atleast_1d(value)]
    lowest, highest = np.log([allowed_range(task_id, name) for name in names]).T
    origin = np.clip(np.log(np.hstack(list(start.values()))), lowest, highest)

    def values_at(point: np.ndarray) -> dict:
        numbers = iter(float(f"{number:.4g}") for number in np.exp(origin + point[: len(origin)]))
        return {
            name: [next(numbers) for _ in value] if isinstance(value, tuple) else next(numbers)
            for name, value in start.items()
        }

    # Scales sit near their optimum of 1, and the score is sharp in them.
    widths = [0.1 if name.endswith("_scale") or name == "frame_slots" else 1.0 for name in names] + [1.0]
    bounds = [[*(lowest - origin), -1], [*(highest - origin), 1]]
    options = {"seed": 1, "popsize": POPULATION, "verbose": -9, "CMA_stds": widths, "bounds": bounds}
    # The spare coordinate is there because CMA-ES needs at least two.
    search = cma.CMAEvolutionStrategy(np.zeros(len(widths)), 0.3, options)
    episodes = EPISODES // 8 if task_id == FAIR_TASK else EPISODES
    for generation in range(GENERATIONS * (1 if baseline.kind == "feedback" else 2)):
        points = search.ask()
        first = 1000 + generation * episodes
        search.tell(points, [-objective(task_id, baseline, values_at(point), first, episodes) for point in points])
    candidates = [start, values_at(search.result.xfavorite)]
    scores = [objective(task_id, baseline, values, 0, 8 * episodes) for values in candidates]
    return candidates[np.argmax(scores)], *scores


def main(patterns: list[str]) -> None:
    for task_id in protocol.TASK_IDS:
        for name, baseline in baselines(task_id, {}).items():
            wanted = any(fnmatch.fnmatch(f"{task_id}:{name}", pattern) for pattern in patterns)
            if not wanted or baseline.settings is None or (task_id, name) == (FAIR_TASK, "oracle-static"):
                continue
            values, before, after = tune(task_id, baseline)
            print(f"{task_id} {name}: {before:.4f} -> {after:.4f} {values}", flush=True)
            with FileLock(TUNED.with_suffix(".lock")):
                stored = json.loads(TUNED.read_text())
                stored.setdefault(task_id, {})[name] = values
                TUNED.write_text(json.dumps(stored, indent=1, sort_keys=True) + "\n")


if __name__ == "__main__":
    main(sys.argv[1:] or ["*"])
