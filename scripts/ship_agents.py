"""Train five seeds of each recipe, ship each task's best agent, and print the table of docs/training.md.

Usage: python scripts/ship_agents.py [TASK ...]. Finished runs in runs/ are kept, so it can be restarted.
"""

import dataclasses
import shutil
import sys
from pathlib import Path

import aloha_agents
from aloha_agents.learner import runs
from aloha_agents.learner.recipes import default_recipe, recipes_of
from aloha_agents.policies.loading import SHIPPED
from aloha_baselines.evaluation import protocol
from aloha_baselines.evaluation.rollouts import play_episodes, summarise
from aloha_baselines.reporting.tables import COLUMNS
from aloha_env.tasks import ALL_TASKS, MAIN_TASK

VALIDATION_EPISODES = 1024
# Where the last tenth of a percent decides against the estimator, one longer run competes too.
LONG_RUNS = {
    MAIN_TASK: {"steps": 1e7, "num_envs": 256, "batch_size": 3200, "final_noise": 0.1, "memory": [0.6, 0.93]},
    "SlottedAlohaDrift-v0": {"steps": 1.2e7, "num_envs": 256, "batch_size": 3200, "final_noise": 0.12},
}


def merit(task_id: str, file: Path) -> tuple[bool, float]:
    """Whether a policy is fair enough for its task, and then its score, on validation seeds."""
    seeds = protocol.episode_seeds(protocol.VALIDATION_SEEDS, VALIDATION_EPISODES)
    summary = summarise(play_episodes(ALL_TASKS[task_id], aloha_agents.load(file).spec(), seeds))
    return summary["fairness"].mean() >= ALL_TASKS[task_id].least_fairness, summary["score"].mean()


def main(task_ids: list[str]) -> None:
    print("| task | recipe | steps | untrained | score [95%] | worst and best seed | fairness |\n" + "|---" * 7 + "|")
    for task_id in task_ids:
        recipes = recipes_of(ALL_TASKS[task_id])
        for recipe in recipes if task_id == MAIN_TASK else [default_recipe(ALL_TASKS[task_id])]:
            # Given in full, so that runs from an outdated recipe are refused.
            settings = dataclasses.asdict(recipes[recipe])
            folder = aloha_agents.train_seeds(
                task_id, Path("runs", "shipping", task_id, recipe), recipe=recipe, resume=True, **settings
            )
            (row,) = aloha_agents.benchmark(task_id, [folder], grid_episodes=0)["rows"]
            abouts = [aloha_agents.load(run).about for run in runs.seed_folders(folder)]
            untrained = sum(about["curve"][0]["score"] for about in abouts) / len(abouts)
            print(
                f"| {task_id} | {recipe} | {abouts[0]['recipe']['steps']:,} | {untrained:.2f} "
                f"| {COLUMNS['score [95%]'](row)} "
                f"| {min(row['run_scores']):.4f}, {max(row['run_scores']):.4f} | {row['fairness']:.2f} |",
                flush=True,
            )
        if task_id in LONG_RUNS:
            aloha_agents.train(task_id, Path("runs", "shipping", task_id, "long"), resume=True, **LONG_RUNS[task_id])
        candidates = sorted(Path("runs", "shipping", task_id).rglob(runs.POLICY))
        best = max(candidates, key=lambda file: merit(task_id, file))
        shutil.copyfile(best, SHIPPED / f"{task_id}.npz")


if __name__ == "__main__":
    main(sys.argv[1:] or list(ALL_TASKS))
