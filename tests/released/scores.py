"""Small seeded benchmarks and commands, whose every number is recorded."""

import contextlib
import io
import json

from released.releases import CHURN, COEXIST, MAIN, NODES, NOMA, RACH, as_json, without

import aloha_agents
from aloha_agents.cli import main

# Whole episodes of these tasks would take too long with every policy.
SHORTENED = {
    NODES: {"max_episode_steps": 200, "fairness_window": 100},
    CHURN: {"max_episode_steps": 200, "fairness_window": 100, "mean_stay": 300},
    COEXIST: {"max_episode_steps": 200, "fairness_window": 100},
    NOMA: {"max_episode_steps": 200, "fairness_window": 100},
}
# One task of each family, with the grids.
STORED_BENCHMARK = {
    "tasks": [MAIN, NODES, RACH],
    "policies": ["fixed"],
    "episodes": 2,
    "grid_episodes": 1,
    "jobs": 1,
}
TUNING = {"task": MAIN, "baselines": "fixed", "generations": 2, "episodes": 2, "jobs": 1, "snr_db": 0}
_SIMULATE = "simulate --num-nodes 20 --snr-db 10 --slots 20000 --json --quiet"
JSON_COMMANDS = {
    "optimum": "optimum --num-nodes 50 --snr-db 10 --cutoff-phase 2 --json",
    "simulate": f"{_SIMULATE} --seed 3",
    "simulate queues": f"{_SIMULATE} --arrival-rate 0.01 --threshold 1 --transmit-probs 0.1 --warmup-slots 0",
}


def comparable(results):
    """Results as JSON holds them, without what names the code and the protocol that made them."""
    if "protocol" in results:
        results = results | {"protocol": without(results["protocol"], "version")}
    return as_json(without(results, "format", "format_version", "versions", "cells"))


def score_of_each(task_id, policies):
    results = aloha_agents.benchmark(
        task_id, policies, episodes=2, grid_episodes=0, jobs=1, **SHORTENED.get(task_id, {})
    )
    return {row["policy"]: row["score"]["value"] for row in results["rows"]}


def baseline_scores(task_id):
    return score_of_each(task_id, ["baselines"])


def measured(results):
    """Each policy's figures, without the intervals, limits and verdicts that follow the protocol's version."""
    figures = ("sum_rate", "reference", "rate_ratio", "regret", "trace", "grid", "bound")
    by_policy = {}
    for row in results["rows"]:
        by_policy[f"{row['task']} {row['policy']}"] = {name: row[name] for name in figures} | {
            "score": row["score"]["value"]
        }
    return as_json(by_policy)


def tuned_scores(path):
    """The results of the baseline that `TUNING` tunes, with the settings in the file at `path`."""
    results = aloha_agents.benchmark(MAIN, ["fixed"], tuned=path, episodes=2, grid_episodes=0, jobs=1, snr_db=0)
    return comparable(results)


def printed_json(name):
    text = io.StringIO()
    with contextlib.redirect_stdout(text):
        assert main(JSON_COMMANDS[name].split()) == 0
    return comparable(json.loads(text.getvalue()))
