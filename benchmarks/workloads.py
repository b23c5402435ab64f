"""A short piece of work for each path of the kernel. `startup.py` runs this file in two checkouts, and compares them.

It prints the names of the workloads. Then it runs each one that is named on its input, and prints the CPU seconds.
It uses only public names, so that it runs on earlier releases too.
"""

import os
import sys
import time
from collections.abc import Callable

import gymnasium
import numpy as np

from aloha_env import Network, array_env, simulate, theory

REAL_CHANNEL = {"rician_k": 10, "fading_correlation": 0.99, "ack_loss": 0.05}
Setting = tuple[float, np.ndarray]
Workload = Callable[[], object]


def sparse_setting(count: int, cutoff: int = 3) -> Setting:
    """Return Theorem 2's setting for halving at 20 dB, which gives about one sender a slot."""
    best = theory.optimum(Network(count, 20), 0.5 ** np.arange(cutoff + 1))
    return best.threshold, best.transmit_probs


def simulation(network: Network, setting: Setting, slots: int) -> Workload:
    return lambda: simulate(network, *setting, slots, seed=0, warmup_slots=0)


def episode(env: gymnasium.Env | gymnasium.vector.VectorEnv, action: object, steps: int) -> Workload:
    def run() -> None:
        env.reset(seed=0)
        for _ in range(steps):
            env.step(action)

    return run


def workloads() -> dict[str, Workload]:
    everyone_sends = (0.02, np.ones(4))
    queued = (1.0, np.array([0.04]))
    single = gymnasium.make("SlottedAloha-v0", num_nodes=50, snr_db=20, slots_per_step=1, max_episode_steps=3000)
    action = single.unwrapped.encode_action(*sparse_setting(50))
    vector = gymnasium.make_vec("SlottedAloha-v0", 256, num_nodes=50, snr_db=20)
    rach = gymnasium.make("SlottedAlohaRach-v0", num_nodes=100_000)
    rach.action_space.seed(0)
    senders = np.random.default_rng(0).random((256, 10)) < 0.1
    return {
        "n = 50, capture": simulation(Network(50, 20), sparse_setting(50), 10**6),
        "n = 50, collision": simulation(Network(50, 20, receiver="collision"), sparse_setting(50, 4), 10**6),
        "n = 1,000, capture": simulation(Network(1000, 20), sparse_setting(1000), 10**6),
        "n = 100,000, capture": simulation(Network(10**5, 20), sparse_setting(10**5), 10**6),
        "n = 50, everyone sends": simulation(Network(50, 0), everyone_sends, 10**5),
        "n = 50, everyone sends, SIC": simulation(Network(50, 0, receiver="sic"), everyone_sends, 10**5),
        "n = 50, everyone sends, a real channel": simulation(Network(50, 0, **REAL_CHANNEL), everyone_sends, 50_000),
        "n = 50, a real channel": simulation(Network(50, 20, **REAL_CHANNEL), sparse_setting(50), 400_000),
        "n = 1,000, a real channel": simulation(Network(1000, 20, **REAL_CHANNEL), sparse_setting(1000), 400_000),
        "50 queues": simulation(Network(50, 10, arrival_rate=0.3 / 50), queued, 400_000),
        "30,000 queues": simulation(Network(30_000, 10, arrival_rate=0.3 / 30_000), queued, 400_000),
        "one env, 1 slot a step": episode(single, action, 2000),
        "256 envs": episode(vector, np.tile(action, (256, 1)), 20),
        "Rach, 100,000 devices": episode(rach, rach.action_space.sample(), 60),
        "256 networks of 10 deciding nodes": episode(array_env(256, num_nodes=10), senders.astype(int), 200),
    }


def main() -> None:
    if hasattr(os, "sched_setaffinity"):  # Both sides take one core, since virtual cores differ in speed.
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    by_name = workloads()
    print(";".join(by_name), flush=True)
    for line in sys.stdin:
        start = time.process_time()
        by_name[line.strip()]()
        print(time.process_time() - start, flush=True)


if __name__ == "__main__":
    main()
