"""The protocol, and the versions that a result records. A change to a constant needs a new PROTOCOL_VERSION."""

import hashlib
import importlib.metadata
import platform
from functools import cache
from importlib import resources
from pathlib import Path

import aloha_env
from aloha_env import checks

PROTOCOL_VERSION = 3

# Episode i of a set has the seed first + i. The sets cannot meet.
MAX_EPISODES = 100_000
VALIDATION_SEEDS, TEST_SEEDS, GRID_SEEDS = 1_000_000, 2_000_000, 3_000_000
MAX_TRAINING_SEED = 2**32 - 1

# The least that a standard result has. More episodes extend the same sequence of seeds.
TEST_EPISODES = 256
GRID_EPISODES = 16
BOOTSTRAP_RESAMPLES = 2000
SETTLED_SHARE = 0.95
# Fewer training runs than this are too few to publish.
LEAST_RUNS = 5
# With fewer episodes, a bootstrap interval would be too narrow.
FEW_EPISODES = 30
# A task is solved once a policy that sees only feedback has this share of the best oracle's score.
SOLVED_SHARE = 0.98
# Two scores match if they differ by less than the first share of the reference, and surely by less than the second.
MATCHING_GAP, MATCHING_REACH = 0.005, 0.02


def training_env_seed(seed: int, steps_done: int = 0) -> int:
    """The seed of a run's first environment. A resumed run gets fresh episodes, far from all other seeds."""
    return ((seed + 1) << 80) + steps_done * checks.MAX_ENVS


def episode_seeds(first: int, episodes: int) -> list[int]:
    return list(range(first, first + checks.whole_number("episodes", episodes, 2, MAX_EPISODES)))


def has_too_few(episodes: int, grid_episodes: int) -> bool:
    """Whether a result has fewer episodes than a standard one. It may have no grid at all."""
    return episodes < TEST_EPISODES or 0 < grid_episodes < GRID_EPISODES


_SOURCE_SUFFIXES = {".py", ".csv", ".json", ".toml"}


@cache
def versions() -> dict[str, str]:
    found = {"aloha-env": aloha_env.__version__, "python": platform.python_version()}
    for package in ("gymnasium", "numpy", "numba", "scipy", "stable-baselines3", "torch"):
        try:
            found[package] = importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            found[package] = "not installed"
    return found


@cache
def package_digest(package: str) -> str:
    """A digest of the code and tables of a top-level package, in all of its folders."""
    files = sorted(file for file in Path(str(resources.files(package))).rglob("*") if file.suffix in _SOURCE_SUFFIXES)
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
