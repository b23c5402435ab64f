"""The best setting with backoff inside the action range, by a seeded search on the simulator.

Backoff gains on the memoryless optimum only because n is finite, which no formula captures. A search takes a second
or two, so it is made on a lattice of networks, and gives a correction to Theorems 2-3 that nearby networks share.
backoff_search.csv holds the results for the default actions and networks.
"""

import functools
import math
from importlib import resources
from typing import NamedTuple

import numpy as np

from aloha_baselines.families.receiver.oracles import Setting, memoryless_setting
from aloha_env import Network, simulate, theory
from aloha_env.families.receiver.actions import ActionMap
from aloha_env.search import climb
from aloha_env.theory.fixed_point import mean_wait
from aloha_env.theory.theorems import theorem_3, unclipped_first_prob

# Close around rho_0, where the optimum leaves q = 1.
LATTICE_SNRS_DB = np.array([-20, -10, -4, -2, 0, 1, 2, 3, 4, 6, 9, 14, 22, 30, 40])
_TRANSMISSIONS = 300_000
_REACHES = np.array([[0.6, 0.3], [0.4, 0.25], [0.25, 0.2]])  # in ln mu and ln q_0, for each round of a climb


class Correction(NamedTuple):
    """How a setting differs from that of Theorems 2-3.

    Attributes:
        falls: the last this many phases back off as steeply as allowed. 0 stands for the exact memoryless optimum.
        log_threshold, log_load: what is added to ln mu and to ln q_0.
    """

    falls: int
    log_threshold: float = 0.0
    log_load: float = 0.0

    def setting(self, network: Network, actions: ActionMap) -> Setting:
        if not self.falls:
            return memoryless_setting(network, actions)
        count, snr = network.num_nodes, network.snr[0]
        falls_so_far = np.maximum(np.arange(-actions.cutoff_phase, 1) + self.falls, 0)
        shape = np.maximum(actions.min_backoff_ratio**falls_so_far, 1e-9)
        # Under this threshold, Theorem 2 would ask for q_0 > 1.
        least = 1 / max(count / mean_wait(np.array(1 - 1 / math.e), shape) - 1, 1)
        threshold = float(max(theorem_3(count, snr)[0], least) * np.exp(self.log_threshold))
        return threshold, min(unclipped_first_prob(count, snr, threshold, shape) * np.exp(self.log_load), 1) * shape


def lattice_nodes(count: int) -> int:
    """The nearest number of nodes on the lattice, which has all under 20, and from there two for each doubling."""
    return count if count < 20 else round(20 * 2 ** (round(2 * np.log2(count / 20)) / 2))


def _rate(network: Network, actions: ActionMap, correction: Correction, effort: int, seed: int) -> tuple[float, float]:
    """The simulated sum rate and its standard error. The run's length is in proportion to `effort`."""
    threshold, probs = correction.setting(network, actions)
    slots = int(effort * _TRANSMISSIONS / min(network.num_nodes, 1 + 1 / threshold) ** 0.75)
    run = simulate(network, float(threshold), np.maximum(probs, 1e-15), slots, seed, warmup_slots=slots // 50)
    return run.sum_rate, run.sum_rate_se


def _climb(network: Network, actions: ActionMap, falls: int) -> Correction:
    """The best correction with this many falls. The runs of one round share a seed, which steadies their contrast."""

    def rate(point: np.ndarray, turn: int) -> float:
        return _rate(network, actions, Correction(falls, *point), 1, turn)[0]

    return Correction(falls, *climb(rate, np.zeros(2), _REACHES).round(3).tolist())


@functools.cache
def search(count: int, snr_db: float, actions: ActionMap) -> Correction:
    """The best correction for a network, of three shapes of backoff and none."""
    network, cutoff = Network(count, snr_db), actions.cutoff_phase
    best, best_rate = Correction(0), theory.memoryless_optimum(network).sum_rate
    for falls in sorted({1, (cutoff + 1) // 2, cutoff}):
        correction = _climb(network, actions, falls)
        # A fresh run decides, and backoff must win by more than its error.
        rate, error = _rate(network, actions, correction, effort=10, seed=99)
        if rate - error > best_rate:
            best, best_rate = correction, rate - error
    return best


@functools.cache
def _table() -> dict[tuple[int, float], Correction]:
    """The stored searches, by the number of nodes and the SNR in dB."""
    table = resources.files("aloha_baselines.families.receiver") / "backoff_search.csv"
    rows = np.loadtxt(table.read_text(encoding="utf-8").splitlines(), delimiter=",", skiprows=1).tolist()
    return {(int(count), snr_db): Correction(int(falls), *logs) for count, snr_db, falls, *logs in rows}


def is_tabulated(actions: ActionMap) -> bool:
    return (actions.cutoff_phase, actions.min_backoff_ratio) == (ActionMap.cutoff_phase, ActionMap.min_backoff_ratio)


def backoff_setting(network: Network, actions: ActionMap) -> Setting:
    """The setting for a network, with the correction of the nearest one on the lattice."""
    count = lattice_nodes(network.num_nodes)
    snr_db = float(LATTICE_SNRS_DB[abs(LATTICE_SNRS_DB - network.snr_db).argmin()])
    if is_tabulated(actions) and (count, snr_db) in _table():
        return _table()[count, snr_db].setting(network, actions)
    return search(count, snr_db, actions).setting(network, actions)
