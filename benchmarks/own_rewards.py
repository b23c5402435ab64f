"""Train the default recipe, untuned, on users' tasks whose optimum is known, and print its share of that optimum.

Usage: python benchmarks/own_rewards.py [TASK ...]. Finished runs in runs/ are kept, so it can be restarted.
"""

import functools
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import gymnasium
import numpy as np
from scipy.optimize import minimize

import aloha_agents
import aloha_env
from aloha_agents import runs
from aloha_agents.policies.trained import TrainedPolicy
from aloha_baselines.benchmark import protocol

EPISODES = 1024
# From the packets that are decoded in a slot, the bits in each, and the senders that the setting asks for.
Formula = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Reward:
    formula: Formula
    vectorized = True

    def __call__(self, info: Mapping[str, np.ndarray]) -> np.ndarray:
        senders = info["num_nodes"] * info["transmit_probs"][..., 0]
        return self.formula(info["throughput"], np.log2(1 + info["threshold"]), senders)


def rate_less_energy(packets: np.ndarray, bits: np.ndarray, senders: np.ndarray) -> np.ndarray:
    return packets * bits - 0.2 * senders


def capped_kilobits(packets: np.ndarray, bits: np.ndarray, senders: np.ndarray) -> np.ndarray:
    return 1000 * packets * np.minimum(bits, 2)


def long_packets(packets: np.ndarray, bits: np.ndarray, senders: np.ndarray) -> np.ndarray:
    return packets * bits**2


TASKS = {
    "Energy-v0": (rate_less_energy, {"snr_db_range": (3, 30)}),
    "Capped-v0": (capped_kilobits, {"num_nodes_range": (200, 3000), "snr_db_range": (0, 20)}),
    "LongPackets-v0": (long_packets, {"num_nodes_range": (5, 50), "snr_db_range": (0, 25)}),
}
for task_id, (formula, ranges) in TASKS.items():
    # Without backoff, the mean reward of a setting has a closed form.
    aloha_env.register_task(task_id, reward=Reward(formula), cutoff_phase=0, **ranges)


@functools.cache
def best_reward(formula: Formula, num_nodes: int, snr_db: float) -> float:
    """The highest mean reward of any setting, from a fine grid and a search around its best point."""

    def loss(logs: np.ndarray) -> np.ndarray:
        threshold, prob = np.exp(logs)
        # A packet beats the noise, and each other node is either silent or too weak.
        success = np.exp(-threshold / 10 ** (snr_db / 10)) * (1 - prob * threshold / (1 + threshold)) ** (num_nodes - 1)
        return -formula(num_nodes * prob * success, np.log2(1 + threshold), num_nodes * prob)

    bounds = np.log([[1e-4, 1e4], [1e-4, 1]])
    grid = np.reshape(np.meshgrid(*np.linspace(*bounds.T, 200).T), (2, -1))
    return -minimize(loss, grid[:, loss(grid).argmin()], method="Nelder-Mead", bounds=bounds).fun


def shares_of_optimum(task_id: str, policy: TrainedPolicy, seeds: list[int]) -> np.ndarray:
    """For each episode, the mean reward over the best for its network. Its blind first steps count too."""
    envs = gymnasium.make_vec(task_id, len(seeds))
    observations, info = envs.reset(seed=seeds)
    networks = zip(info["num_nodes"], info["snr_db"], strict=True)
    best = [best_reward(TASKS[task_id][0], num_nodes, snr_db) for num_nodes, snr_db in networks]
    state, rewards, truncated = None, [], np.zeros(len(seeds), bool)
    while not truncated.all():
        actions, state = policy.predict(observations, state, deterministic=True)
        observations, reward, _, truncated, _ = envs.step(actions)
        rewards.append(reward)
    return np.mean(rewards, axis=0) / best


if __name__ == "__main__":
    print("| task | share of the optimum | lowest and highest seed |\n|---|---|---|")
    test_seeds = protocol.episode_seeds(protocol.TEST_SEEDS, EPISODES)
    for task_id in sys.argv[1:] or TASKS:
        folder = Path("runs", "own-rewards", task_id)
        aloha_agents.train_seeds(task_id, folder, resume=True, episodes=2, progress=False)
        policies = [aloha_agents.load(run) for run in runs.seed_folders(folder)]
        shares = [shares_of_optimum(task_id, policy, test_seeds).mean() for policy in policies]
        print(f"| {task_id} | {np.mean(shares):.4f} | {min(shares):.4f}, {max(shares):.4f} |", flush=True)
