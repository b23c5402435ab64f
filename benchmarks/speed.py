"""Print aloha-env's speed as ratios from one run. Run it on an idle machine: `make speed`."""

import importlib.util
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import gymnasium
import numba
import numpy as np
from coin_loop import coin_per_node
from workloads import REAL_CHANNEL, sparse_setting

import aloha_env
from aloha_env import Network, simulate, theory
from aloha_env.kernel.draws import BLOCK, STREAM_WORDS, fill_exponentials, seed_stream

PEER = Path(__file__).parent / ".peer" / "slotted_aloha_simulator" / "jit.py"
ROUNDS = 9
# A piece of work: a function, and how many slots or steps a call does.
Work = tuple[Callable[[], object], float]


@numba.njit
def draw_blocks(stream: np.ndarray, draws: np.ndarray, blocks: int) -> None:
    for _ in range(blocks):
        fill_exponentials(stream, draws, BLOCK)


def nanoseconds(*works: Work, rounds: int = ROUNDS) -> list[float]:
    """The median time for a unit of each work. Rounds interleave them, so that drift hits all alike."""
    times: list[list[float]] = [[] for _ in works]
    for _ in range(rounds + 1):
        for (function, units), record in zip(works, times, strict=True):
            start = time.perf_counter()
            function()
            record.append((time.perf_counter() - start) * 1e9 / units)
    return [statistics.median(record[1:]) for record in times]


def show(work: str, ratio: float, detail: str) -> None:
    print(f"| {work} | {ratio:.3g} | {detail} |", flush=True)


def kernel(network: Network, mu: float, probs: np.ndarray, slots: int = 5 * 10**6) -> Work:
    return lambda: simulate(network, mu, probs, slots, seed=0, warmup_slots=0), slots


def against_coins(name: str, network: Network, mu: float, probs: np.ndarray, slots: int) -> None:
    count = network.num_nodes
    coin_slots = 5 * 10**7 // count
    arguments = (count, network.snr[0], mu, probs, network.receiver == "collision", coin_slots)
    ours, coins = nanoseconds(kernel(network, mu, probs, slots), (lambda: coin_per_node(*arguments), coin_slots))
    run = simulate(network, mu, probs, slots, seed=0)
    load = run.transmissions / slots
    theirs = coin_per_node(*arguments)
    short = simulate(network, mu, probs, coin_slots, seed=1)
    if abs(theirs - short.throughput) > 6 * short.throughput_se:
        raise SystemExit(f"throughputs disagree: {short.throughput} here and {theirs} in the coin loop")
    detail = f"{ours:.1f} against {coins:,.0f} ns a slot; {ours / load:.1f} ns a transmission"
    show(f"{name}, times the coin loop", coins / ours, detail)


def against_peer(count: int) -> None:
    """The peer has no cutoff phase, so both run q_i = q_0 0.9^i, whose phases stay under 200."""
    specification = importlib.util.spec_from_file_location("peer", PEER)
    peer = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(peer)
    network, probs = Network(count, 20, receiver="collision"), 1.2 / count * 0.9 ** np.arange(200)

    def run_peer(doublings: int) -> tuple[np.ndarray, ...]:
        return peer.core_aloha_run(probs[0], 0.9, count, len(probs), doublings)

    doublings = int(np.log2(10**7 / count))
    ours, theirs = nanoseconds(kernel(network, 1, probs), (lambda: run_peer(doublings), 2 ** (doublings + 1) - 1))
    slots = 2 ** (doublings + 4)
    theirs_throughput = run_peer(doublings + 4)[2][-1] / slots
    run = simulate(network, 1, probs, 100 * slots, seed=0, warmup_slots=slots)
    error = run.throughput_se * np.sqrt(101)
    if abs(theirs_throughput - run.throughput) > 4 * error:
        raise SystemExit(f"throughputs disagree: {run.throughput} here and {theirs_throughput} in the peer")
    detail = (
        f"{ours:.1f} against {theirs:,.0f} ns a slot; "
        f"throughput {run.throughput:.4f} against {theirs_throughput:.4f} +- {error:.4f}"
    )
    show(f"n = {count:,}, collision, times the peer", theirs / ours, detail)


def against_capture_only() -> None:
    """What the other receivers cost the saturated capture path. Queues are compiled apart and cost it nothing."""
    with tempfile.TemporaryDirectory() as folder:
        package, copy = Path(aloha_env.__file__).parent, Path(folder, "capture_only")
        shutil.copytree(package, copy, ignore=shutil.ignore_patterns("__pycache__"))
        removed = 0
        for file in copy.rglob("*.py"):
            text, count = re.subn(r"\b(collision|inspect) = header\.receiver.*", r"\1 = False", file.read_text())
            text = re.sub(r"\nregister_\w+_tasks\(\)", "", text)  # The ids are taken.
            # Numba's dispatcher tells tuple classes apart by name, and is slow when two share one.
            file.write_text(re.sub(r"\b(NetworkState|Scratch)\b", r"Lean\1", text).replace("aloha_env", "capture_only"))
            removed += count
        if removed != 2:
            raise SystemExit("the sparse path's tests for other receivers have moved: update this benchmark")
        sys.path.append(folder)
        lean = importlib.import_module("capture_only")
        mu, probs = sparse_setting(50, 3)
        ours, theirs = nanoseconds(
            kernel(Network(50, 20), mu, probs, 10**6),
            (lambda: lean.simulate(lean.Network(50, 20), mu, probs, 10**6, seed=0, warmup_slots=0), 10**6),
            rounds=5 * ROUNDS,
        )
    detail = f"{ours:.1f} against {theirs:.1f} ns a slot"
    show("capture, time over a copy with no other receiver", ours / theirs, detail)


def real_channels() -> None:
    for count in (50, 1000):
        setting = sparse_setting(count, 3)
        paper, real = Network(count, 20), Network(count, 20, **REAL_CHANNEL)
        tuned, general = nanoseconds(kernel(paper, *setting), kernel(real, *setting))
        detail = f"{general:.1f} against {tuned:.1f} ns; k = 10, a = 0.99 and 5% of acknowledgements lost"
        show(f"n = {count:,}, a real channel's time a slot over the paper's", general / tuned, detail)


def python(code: str) -> str:
    return subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout


def large_networks() -> None:
    small, large = nanoseconds(
        *(kernel(Network(count, 20), *sparse_setting(count, 3), 2 * 10**7) for count in (50, 10**5))
    )
    show("n = 100,000, time a slot over n = 50", large / small, f"{large:.1f} against {small:.1f} ns")
    status = python(
        "from aloha_env import Network, simulate\n"
        "simulate(Network(10**6, 20), 25.6, [4.3e-6, 2.2e-6, 1.1e-6, 5e-7], 10**8, seed=0, warmup_slots=0)\n"
        "print(open('/proc/self/status').read())"
    )
    show("n = 10^6, peak memory in MB", int(status.split("VmHWM:")[1].split()[0]) / 1000, "10^8 slots")
    few, many = nanoseconds(
        *(kernel(Network(count, 10, arrival_rate=0.3 / count), 1, np.array([0.04]), 10**6) for count in (50, 30000))
    )
    detail = f"{many:.1f} against {few:.1f} ns, at 0.3 arrivals a slot"
    show("30,000 mostly idle queues, time a slot over n = 50", many / few, detail)


def stepping(env: gymnasium.Env, action: np.ndarray, steps: int, units: float) -> Work:
    env.reset(seed=0)

    def run() -> None:
        for _ in range(steps):
            if env.step(action)[3] is True:
                env.reset()

    return run, units


def environments() -> None:
    mu, probs = sparse_setting(50, 3)
    fixed = {"num_nodes": 50, "snr_db": 20}
    single = gymnasium.make("SlottedAloha-v0", slots_per_step=1, **fixed)
    action = single.unwrapped.encode_action(mu, probs)
    ours, pendulum = nanoseconds(
        stepping(single, action, 4000, 4000),
        stepping(gymnasium.make("Pendulum-v1"), np.zeros(1, np.float32), 4000, 4000),
    )
    detail = f"{ours / 1e3:.1f} against {pendulum / 1e3:.1f} us a step"
    show("one env, 1 slot a step, times Pendulum-v1", pendulum / ours, detail)

    # 101 steps: a whole episode and its reset.
    actions, slots = np.tile(action, (256, 1)), 256 * 100 * 200
    vectors = [gymnasium.make_vec("SlottedAloha-v0", 256, num_threads=threads, **fixed) for threads in (1, 2)]
    bare, one, two = nanoseconds(
        kernel(Network(50, 20), mu, probs),
        *(stepping(envs, actions, 101, slots) for envs in vectors),
        rounds=5 * ROUNDS,
    )
    if not np.array_equal(*(envs.step(actions)[0] for envs in vectors)):
        raise SystemExit("the number of threads changed the results")
    show("256 envs, share of the bare kernel", bare / one, f"{one:.1f} against {bare:.1f} ns a slot")
    show("256 envs, 2 threads over 1", one / two, f"{two:.1f} ns a slot, identical results")


def floors() -> None:
    stream, rng, draws = np.zeros(STREAM_WORDS, np.uint64), np.random.default_rng(0), np.zeros(2**14)
    seed_stream(stream, rng)
    levels = rng.uniform(-10, 30, 256)
    ours, numpys, optimum = nanoseconds(
        (lambda: draw_blocks(stream, draws, 10**5), BLOCK * 10**5),
        (lambda: [rng.standard_exponential(out=draws) for _ in range(100)], 100 * len(draws)),
        (lambda: [theory.max_sum_rate(50, levels) for _ in range(100)], 100 * len(levels)),
    )
    show("one exponential draw in ns, the floor", ours, f"NumPy's takes {numpys:.1f} ns")
    show("Theorem 3 at a reset, in ns", optimum, "for each of 256 networks")


def main() -> None:
    print("| work | measured | detail |\n|---|---|---|")
    for count in (50, 1000):
        for receiver, cutoff in (("capture", 3), ("collision", 4)):
            network, name = Network(count, 20, receiver=receiver), f"n = {count:,}, {receiver}, K = {cutoff}"
            against_coins(name, network, *sparse_setting(count, cutoff), 5 * 10**6)
        if PEER.exists():
            against_peer(count)
        else:
            print(f"| n = {count:,}, times the peer | skipped | `make speed` installs it |")
    against_coins("n = 50, everyone sends, K = 3", Network(50, 0), 0.02, np.ones(4), 500_000)
    against_capture_only()
    real_channels()
    large_networks()
    environments()
    floors()


if __name__ == "__main__":
    main()
