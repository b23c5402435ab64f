"""The frozen evaluation protocol. A change to anything here, or to a task's grid, needs a new PROTOCOL_VERSION."""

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
