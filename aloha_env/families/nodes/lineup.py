"""Who takes part in an episode, and the truth about its legacy nodes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aloha_env.kernel.crowd import FOREVER
from aloha_env.neighbours import Mix
from aloha_env.network import Network

MAX_AGENTS = 100_000


class Lineup(NamedTuple):
    """What a reset draws."""

    network: Network  # a node for each agent index, then the legacy nodes
    stays: np.ndarray  # a row of (first slot, slot after the last, agent index) for each agent, in order of coming
    legacy: Mix
    reference: float
    # Where the stays are random: given a slot, the stays and a generator, it draws those after that slot anew.
    stays_after: Callable[[int, np.ndarray, np.random.Generator], np.ndarray] | None = None


class Neighbours(NamedTuple):
    """The truth about one network's legacy nodes, before the next slot."""

    mix: Mix
    slot: int
    doublings: list[int]  # of each one's window
    waited: list[int]  # slots since each one sent
    successes: np.ndarray  # so far, for each agent index and then for each legacy node


def lasting_stays(count: int) -> np.ndarray:
    """The stays of agents that are there from the first slot to the last."""
    return np.column_stack([np.zeros(count, int), np.full(count, FOREVER), np.arange(count)])
