"""Record what the newest release does and stores, for later code to be held to.

With that release installed, from tests/: python -m released.record [PART ...]
The parts are episodes, scores, runs and files; all by default. They use public names only, so that the release and
today's code can both run them. Never record a folder again with later code.
"""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import gymnasium
import numpy as np
from released import episodes, rounding, runs, scores
from released.releases import DRIFT, NEWEST, TASK_IDS, folder_of, header_of

import aloha_agents
import aloha_baselines

KILLED = (
    "train --hidden 8 --recurrent 8 --num-envs 8 --steps 1600 --max-episode-steps 10 "
    "--checkpoint-seconds 0 --snr-db 10 --quiet"
)


def write_json(path, content):
    path.write_text(json.dumps(content) + "\n")


def save_groups(path, groups):
    """Write {group: {name: array}} as the arrays "GROUP/NAME"."""
    flat = {f"{group}/{name}": array for group, arrays in groups.items() for name, array in arrays.items()}
    np.savez_compressed(path, **flat)


def record_episodes(folder):
    save_groups(folder / "episodes.npz", {name: episodes.play(case) for name, case in episodes.CASES[NEWEST].items()})


def record_scores(folder):
    write_json(folder / "scores.json", {task_id: scores.baseline_scores(task_id) for task_id in TASK_IDS})


def record_runs(folder):
    acted = {}
    with tempfile.TemporaryDirectory() as scratch:
        for name in runs.NEWEST_RUNS:
            run = runs.train(name, Path(scratch, name))
            _keep_run(run, folder / name)
            policy = aloha_agents.load(run)
            seen = runs.observed_episode(policy)
            acted[f"{name} observations"] = seen
            acted[f"{name} actions"] = runs.replayed_actions(policy, seen)
            acted[f"{name} sampled actions"] = runs.replayed_actions(policy, seen, deterministic=False)
        _keep_run(_killed_run(Path(scratch, "killed")), folder / "killed")
    np.savez_compressed(folder / "actions.npz", **acted)
    for name in runs.EXPORTED[NEWEST]:
        aloha_agents.export_sb3(folder / name, folder / f"{name}.zip", overwrite=True)


def _keep_run(run, destination):
    """Copy the files that are read again. Pictures are large, and the names of TensorBoard's logs hold the host's."""
    ignored = shutil.ignore_patterns("*.png", "tensorboard", ".*")
    shutil.copytree(run, destination, ignore=ignored, dirs_exist_ok=True)


def _killed_run(run):
    checkpoint = run / "checkpoint.npz"
    with subprocess.Popen([sys.executable, "-m", "aloha_agents", *KILLED.split(), "--out", run]) as process:
        while not checkpoint.exists() or header_of(checkpoint)["steps"] < 800:
            assert process.poll() is None, "the run ended before it could be killed"
            time.sleep(0.005)
        process.kill()
    assert not (run / "policy.npz").exists(), "the run finished before it was killed"
    return run


def record_files(folder):
    with tempfile.TemporaryDirectory() as scratch:
        aloha_agents.benchmark(out=scratch, **scores.STORED_BENCHMARK)
        shutil.copy(Path(scratch, "benchmark.json"), folder)
        shutil.copy(Path(scratch, "benchmark.csv"), folder)
        shutil.copy(min(Path(scratch, "cells").glob("*.npz")), folder / "cell.npz")
    aloha_baselines.tune(out=folder / "tuned.json", overwrite=True, **scores.TUNING)
    write_json(folder / "tuned_scores.json", scores.tuned_scores(folder / "tuned.json"))
    env = gymnasium.make(DRIFT, num_nodes=30, feedback="counts", max_episode_steps=7)
    (folder / "spec.json").write_text(env.spec.to_json())


PARTS = {"episodes": record_episodes, "scores": record_scores, "runs": record_runs, "files": record_files}

if __name__ == "__main__":
    folder_of(NEWEST).mkdir(exist_ok=True)
    write_json(folder_of(NEWEST) / "platform.json", rounding.this_platform())
    for part in sys.argv[1:] or PARTS:
        PARTS[part](folder_of(NEWEST))
