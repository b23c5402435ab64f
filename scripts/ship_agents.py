"""Train five seeds of each task's default recipe and ship them, with the best on validation seeds for `load`.

Usage: python scripts/ship_agents.py [TASK ...]. Finished runs in runs/ are kept, so it can be restarted.
"""

import json
import shutil
import sys
from pathlib import Path

import aloha_agents
from aloha_agents import runs
from aloha_agents.loading import BEST_SEEDS, SHIPPED_FOLDER
from aloha_agents.recipes.registry import default_recipe, find_recipe
from aloha_baselines.benchmark import protocol
from aloha_baselines.benchmark.rollouts import play_episodes
from aloha_baselines.benchmark.scores import shortfall, summarise
from aloha_env.tasks import ALL_TASKS, Task


def merit(task: Task, file: Path) -> tuple[bool, float]:
    """Whether a policy keeps its task's limits, and then its score, on validation seeds."""
    seeds = protocol.episode_seeds(protocol.VALIDATION_SEEDS, protocol.TEST_EPISODES)
    summary = summarise(task, play_episodes(task, aloha_agents.load(file).spec(), seeds))
    return shortfall(task.metrics(), summary) == 0, summary["score"].mean()


def ship(task: Task) -> None:
    # Given in full, so that runs from an outdated recipe are refused.
    settings = find_recipe(task, default_recipe(task)).values()
    folder = Path("runs", "shipping", task.task_id)
    aloha_agents.train_seeds(task.task_id, folder, resume=True, episodes=protocol.FEW_EPISODES, **settings)
    (SHIPPED_FOLDER / task.task_id).mkdir(exist_ok=True)
    merits = {}
    for run in runs.seed_folders(folder):
        file = shutil.copyfile(run / runs.POLICY, SHIPPED_FOLDER / task.task_id / f"{run.name}.npz")
        merits[file] = merit(task, file)
    best = json.loads(BEST_SEEDS.read_bytes()) | {task.task_id: max(merits, key=merits.__getitem__).name}
    BEST_SEEDS.write_text(json.dumps(best, indent=2) + "\n", encoding="utf-8")
    print(task.task_id, "validation scores:", *(f"{score:.4f}" for _, score in merits.values()), flush=True)


if __name__ == "__main__":
    for task_id in sys.argv[1:] or ALL_TASKS:
        ship(ALL_TASKS[task_id])
