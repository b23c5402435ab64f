"""The frozen evaluation protocol. A change to anything here needs a new PROTOCOL_VERSION."""

from collections.abc import Mapping
from typing import Any

from aloha_env import checks
from aloha_env.engines.nodes import NODE_TASK
from aloha_env.tasks.setting import TASKS

PROTOCOL_VERSION = 1
TASK_IDS = (*TASKS, NODE_TASK)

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

# (n, SNR in dB) pins of the grid cells. Tasks that fix their network have no grid.
_WIDE = ((20, 63, 200), (-10, 0, 5, 15, 30))
GRIDS: Mapping[str, tuple[tuple[int, ...], tuple[int, ...]]] = {
    "SlottedAloha-v0": _WIDE,
    "SlottedAlohaDrift-v0": _WIDE,
    "SlottedAlohaSIC-v0": _WIDE,
    "SlottedAlohaGroups-v0": ((50,), (0, 5, 10, 15, 20)),
    "SlottedAlohaTraffic-v0": ((200, 450, 1000), (5, 15, 25)),
}


def check_task(task_id: str) -> str:
    return checks.choice("task", str(task_id).removeprefix("aloha_env:"), TASK_IDS)


def training_env_seed(seed: int, steps_done: int = 0) -> int:
    """The seed of a run's first environment. A resumed run gets fresh episodes, far from all other seeds."""
    return ((seed + 1) << 80) + steps_done * checks.MAX_ENVS


def episode_seeds(first: int, episodes: int) -> list[int]:
    return list(range(first, first + checks.whole_number("episodes", episodes, 2, MAX_EPISODES)))


def grid_points(task_id: str, options: Mapping[str, Any]) -> list[dict[str, int]]:
    """The pins of each grid cell; none if the options choose other networks than the task's."""
    if task_id not in GRIDS or {"scenario", "num_nodes", "snr_db", "num_nodes_range", "snr_db_range"} & set(options):
        return []
    counts, levels = GRIDS[task_id]
    return [{"num_nodes": count, "snr_db": level} for count in counts for level in levels]
