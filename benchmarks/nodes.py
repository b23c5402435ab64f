"""Print the speed of the per-node interfaces. Give the folder of another checkout to compare with it, in turn.

Usage: python benchmarks/nodes.py [CHECKOUT]. `make speed` gives it release 0.1.0.
"""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

NETWORKS, NODES, SLOTS, ROUNDS = 256, 10, 1000, 5


def microseconds(reset: Callable[[], object], step: Callable[[int], object]) -> float:
    """For a step of whole episodes, without their resets."""
    times = []
    for _ in range(6):
        reset()
        start = time.perf_counter()
        for slot in range(SLOTS):
            step(slot)
        times.append((time.perf_counter() - start) * 1e6 / SLOTS)
    return statistics.median(times[1:])


def measure() -> list[float]:
    """Microseconds for each node and slot, through dicts and through arrays."""
    import aloha_env

    rng, env = np.random.default_rng(0), aloha_env.parallel_env(num_nodes=NODES)
    actions = (rng.random((SLOTS, NETWORKS, NODES)) < 1 / NODES).astype(int)
    by_name = [dict(zip(env.possible_agents, row, strict=True)) for row in actions[:, 0].tolist()]
    if hasattr(aloha_env, "array_env"):
        arrays = aloha_env.array_env(NETWORKS, num_nodes=NODES)
        start = {"seed": 0}
    else:  # Release 0.1.0 has only a private engine.
        arrays = type(env._engine)(env.task, NETWORKS)
        start = {"rngs": [rng] * NETWORKS}
    return [
        microseconds(lambda: env.reset(seed=0), lambda slot: env.step(by_name[slot])) / NODES,
        microseconds(lambda: arrays.reset(**start), lambda slot: arrays.step(actions[slot])) / NODES / NETWORKS,
    ]


def measured_in(checkout: Path) -> list[float]:
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    return json.loads(subprocess.check_output([sys.executable, __file__, "--measure"], env=environment))


def main(others: list[str]) -> None:
    checkouts = [Path(__file__).parents[1], *map(Path, others)]
    ours, *theirs = np.median([list(map(measured_in, checkouts)) for _ in range(ROUNDS)], axis=0)
    print("\n| per-node work | measured | detail, for a node and slot |\n|---|---|---|")
    rows = [(f"{NETWORKS} networks on arrays, times the dicts", ours[0], ours[1])]
    for dicts, arrays in theirs:
        rows += [("arrays, times the other's engine", arrays, ours[1]), ("dicts, times the other's", dicts, ours[0])]
    for work, slower, faster in rows:
        print(f"| {work} | {slower / faster:.3g} | {1000 * faster:,.0f} against {1000 * slower:,.0f} ns |")


if __name__ == "__main__":
    if sys.argv[1:] == ["--measure"]:
        print(json.dumps(measure()))
    else:
        main(sys.argv[1:])
