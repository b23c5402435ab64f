"""Write the files that later releases must keep reading.

With the release installed, from tests/: python -m released.record FOLDER
"""

import inspect
import json
import pkgutil
import shutil
import subprocess
import sys
import time
from pathlib import Path

import gymnasium
import numpy as np
from released import probes

import aloha_agents
import aloha_baselines
import aloha_env
from aloha_env.tasks import TASKS

SMALL = {"hidden": [8], "num_envs": 8, "episodes": 4, "batch_size": 100}
RUNS = {
    "ppo": {"task": "SlottedAloha-v0", "steps": 8000, "num_nodes_range": [30, 90]},
    "sac": {"task": "SlottedAlohaPaper-v0", "steps": 2000, "recipe": "sac"},
    "nodes": {"task": probes.NODES, "steps": 40_000},
}
KILLED = "train --hidden 8 --num-envs 8 --steps 12000 --checkpoint-seconds 0 --snr-db 10 --quiet --out"


def record_files(folder):
    for name, options in RUNS.items():
        aloha_agents.train(out=folder / name, **SMALL, **options)
    for name in ("ppo", "sac"):
        aloha_agents.export_sb3(folder / name, folder / f"{name}.zip")
    with subprocess.Popen([sys.executable, "-m", "aloha_agents", *KILLED.split(), folder / "killed"]) as process:
        checkpoint = folder / "killed" / "checkpoint.npz"
        while not checkpoint.exists() or json.loads(np.load(checkpoint)["header"].tobytes())["steps"] < 4000:
            time.sleep(0.01)
        process.kill()
    aloha_agents.benchmark(out=folder / "benchmark", episodes=4, grid_episodes=1)
    (folder / "benchmark" / "benchmark.json").rename(folder / "benchmark.json")
    for extra in [folder / "benchmark", *folder.glob("*/tensorboard")]:  # The logs' names hold the host's.
        shutil.rmtree(extra)
    for hidden in folder.glob("*/.*"):
        hidden.unlink()
    env = gymnasium.make("SlottedAlohaDrift-v0", num_nodes=30, feedback="counts", max_episode_steps=7)
    (folder / "spec.json").write_text(env.spec.to_json())


def record_behaviour(folder):
    acted = {}
    for name, options in RUNS.items():
        policy = aloha_agents.load(folder / name)
        acted[f"{name} observations"] = seen = probes.observed_episode(policy, options["task"])
        acted[f"{name} actions"] = probes.replayed_actions(policy, seen)
    np.savez_compressed(folder / "actions.npz", **acted)
    laws = {
        f"{task_id}/{name}": values.astype(np.float32)
        for task_id in [*probes.ENV_IDS, probes.NODES]
        for name, values in probes.episode_statistics(task_id).items()
    }
    np.savez_compressed(folder / "laws.npz", **laws)


def record_surface(folder):
    things = {name: pkgutil.resolve_name(name) for name in probes.public_names()}
    options = {task_id: probes.option_values(task) for task_id, task in TASKS.items()}
    options[probes.NODES] = probes.option_values(aloha_env.parallel_env().task)
    surface = {
        "names": list(things),
        "parameters": {name: probes.parameters(thing) for name, thing in things.items() if callable(thing)},
        "members": {name: probes.members(thing) for name, thing in things.items() if inspect.isclass(thing)},
        "flags": {command: probes.flags(command) for command in probes.COMMANDS},
        "options": options,
        "baselines": {task_id: aloha_baselines.baseline_names(task_id) for task_id in options},
        "spaces": {task_id: probes.spaces(task_id) for task_id in options},
    }
    (folder / "surface.json").write_text(json.dumps(surface) + "\n")


if __name__ == "__main__":
    for record in (record_files, record_behaviour, record_surface):
        record(Path(sys.argv[1]))
