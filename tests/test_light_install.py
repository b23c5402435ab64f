"""The install without torch, as docs/guides/install.md describes it.

`make test-light` runs this file in such an install. In a full one, the libraries are hidden from a new interpreter.
"""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
ONLY_FOR_TRAINING = {"torch", "stable-baselines3", "sb3-contrib", "tensorboard"}
ADVICE = "pip install torch stable-baselines3 sb3-contrib tensorboard"

HIDE_THEM = """
import sys
from importlib.machinery import PathFinder

class Forgetful(PathFinder):
    @classmethod
    def find_spec(cls, name, *arguments):
        is_hidden = name in ("torch", "stable_baselines3", "sb3_contrib", "tensorboard")
        return None if is_hidden else super().find_spec(name, *arguments)

sys.meta_path[sys.meta_path.index(PathFinder)] = Forgetful
"""
ALL_BUT_TRAINING = """
import gymnasium, aloha_agents, aloha_baselines, aloha_env
from aloha_agents.cli import main

env = gymnasium.make("SlottedAloha-v0")
observation, _ = env.reset(seed=0)
for policy in (aloha_agents.load("SlottedAloha-v0", env), aloha_baselines.make_baseline("estimator", env)):
    env.step(policy.predict(observation)[0])
aloha_env.parallel_env().reset(seed=0)
print(f"optimum {aloha_env.theory.max_sum_rate(50, 10):.3f}")

tasks = [f"SlottedAloha{name}-v0" for name in ("", "Nodes", "Rach")]
results = aloha_agents.benchmark(tasks, ["shipped"], episodes=2, grid_episodes=0, jobs=1)
print("tasks", len(results["rows"]))
words = "benchmark --tasks SlottedAlohaPaper-v0 --episodes 2 --grid-episodes 0 --jobs 1 --out results"
assert main(words.split()) == 0
"""
TRAINING = """
import aloha_agents
from aloha_agents.cli import main

for function in (aloha_agents.train, aloha_agents.train_seeds):
    try:
        function()
    except ModuleNotFoundError as error:
        print(error)
try:
    import aloha_env.sb3
except ModuleNotFoundError as error:
    print(error)
print([main(words.split()) for words in ("train", "train --seeds 0 1", "export SlottedAloha-v0 out/agent.zip")])
"""


def without_torch(code, folder):
    # Our own code must also name the encoding of every text file, since the default is not UTF-8 on Windows.
    strict = "import warnings; warnings.filterwarnings('error', category=EncodingWarning, module='aloha_')"
    done = subprocess.run(
        [sys.executable, "-c", "\n".join([HIDE_THEM, strict, code])],
        cwd=folder,
        env=os.environ | {"PYTHONWARNDEFAULTENCODING": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done


def test_the_light_requirements_are_the_default_ones_without_those_for_training():
    default = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["dependencies"]
    light = re.findall(r"^[^#\n].*", (ROOT / "requirements-light.txt").read_text(encoding="utf-8"), re.MULTILINE)
    assert set(light) < set(default)
    assert {line.partition(">=")[0] for line in set(default) - set(light)} == ONLY_FOR_TRAINING


@pytest.mark.slow
def test_environments_theory_baselines_shipped_agents_and_the_benchmark_work(tmp_path):
    done = without_torch(ALL_BUT_TRAINING, tmp_path)
    assert "optimum 0.727\ntasks 3\n" in done.stdout
    assert "going on without" not in done.stderr
    report = (tmp_path / "results" / "benchmark.html").read_text(encoding="utf-8")
    assert "shipped" in report and "estimator" in report


@pytest.mark.slow
def test_training_and_export_say_what_to_install_and_leave_no_folder(tmp_path):
    done = without_torch(TRAINING, tmp_path)
    *raised, statuses = done.stdout.splitlines()
    assert [ADVICE in line for line in raised] == [True] * 3
    assert statuses == "[2, 2, 2]"
    assert [ADVICE in line for line in done.stderr.splitlines() if line.startswith("aloha-env: error")] == [True] * 3
    assert list(tmp_path.iterdir()) == []
