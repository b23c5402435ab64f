"""The barring check of TS 36.331, which a device must pass before its first attempt.

A check depends on the barring factor, but not on the channel. So all checks of a tick are made before its slots are
played. A device that passes is handed to the simulator with the slot in which it may first send. One that is barred
is listed under the tick in which its timer ends, and costs nothing until then.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numba import int64

from aloha_env import checks
from aloha_env.batch import Batch
from aloha_env.families.rach.bursts import LONGEST_TIMER, SHORTEST_TIMER, SLOT_MS, TICK_MS, TICK_SLOTS
from aloha_env.kernel.bookkeeping import enter_phase
from aloha_env.kernel.draws import BLOCK, next_pair
from aloha_env.kernel.intrinsics import larger, prefetch
from aloha_env.kernel.jit import bound_to_types, compiled, inlined
from aloha_env.kernel.queues import enqueue
from aloha_env.kernel.state import Links, NetworkState, Queues, network_at, record_dtype, row_of

_CHAINS = 8
_COUNTS = record_dtype(
    barred="i8",  # the devices whose timer runs
    # Of the last step:
    checks="i8",
    woke="i8",
    # What the simulator's sum of backlogs over the slots lacks. It never sees the barred devices, and counts those
    # that passed from the tick's start, even if they woke later.
    added_backlog="i8",
)


class _Timers(NamedTuple):
    """The barred devices of a batch.

    The simulator does not touch a device before it has passed. So its link's `due` holds the slot in which its timer
    ends, and its node's `next` chains it to another device of the same list. A list is dealt out over several chains,
    so that each device can be fetched from memory while those of the other chains are checked.
    """

    barring_slots: float
    step_slots: int
    first: np.ndarray  # [env, tick, chain]: the first devices of each tick's list. The ticks go round in a ring.
    lengths: np.ndarray  # [env, tick]: the devices in each of those lists
    counts: np.ndarray  # [env]
    draws: np.ndarray  # working memory


@inlined
def _timer_slots(barring_slots: float, draw: float) -> int:
    """Return the slots from a failed check to the next, given an Exp(1) draw."""
    share = SHORTEST_TIMER + (LONGEST_TIMER - SHORTEST_TIMER) * math.exp(-draw)
    return larger(int64(math.ceil(share * barring_slots)), 1)


@inlined
def _check_device(
    network: NetworkState,
    queues: Queues,
    links: Links,
    timers: _Timers,
    index: int,
    device: int,
    least_draw: float,
    cursor: int,
) -> int:
    """Check a device that is due, until it passes or its timer outlasts the tick. Returns the cursor of the draws."""
    link, counts = links.nodes[device], timers.counts[index]
    while link.due < network.header.slot + TICK_SLOTS:
        counts.checks += 1
        check_draw, timer_draw, cursor = next_pair(network.stream, timers.draws, cursor)
        if check_draw > least_draw:
            enqueue(network, queues, device, queues.activations[device, 0])  # Its delay runs from when it woke.
            enter_phase(network.phases[0], 0)
            return cursor
        link.due += _timer_slots(timers.barring_slots, timer_draw)
    tick = link.due // TICK_SLOTS % timers.first.shape[1]
    chain = timers.lengths[index, tick] % _CHAINS
    network.nodes[device].next = timers.first[index, tick, chain]
    timers.first[index, tick, chain] = device
    timers.lengths[index, tick] += 1
    counts.barred += 1
    return cursor


@compiled
def _check_tick(
    networks: NetworkState,
    batch_queues: Queues,
    batch_links: Links,
    timers: _Timers,
    factors: np.ndarray,
    playing: np.ndarray,
) -> None:
    """Check the devices whose timer ends in the coming tick, and those that wake in it."""
    for index in range(len(playing)):
        if not playing[index]:
            continue
        network, queues, links = network_at(networks, index), row_of(batch_queues, index), row_of(batch_links, index)
        assert queues is not None and links is not None
        header, counts = network.header, timers.counts[index]
        if header.slot % timers.step_slots == 0:
            counts.checks = counts.woke = counts.added_backlog = 0
        least_draw = -math.log(factors[index])  # An Exp(1) draw exceeds it with the chance of the factor.
        cursor = int64(BLOCK)

        tick = header.slot // TICK_SLOTS % timers.first.shape[1]
        first, length = timers.first[index, tick], int64(timers.lengths[index, tick])
        timers.lengths[index, tick] = 0
        counts.barred -= length
        for place in range(length - 1, -1, -1):
            device = int64(first[place % _CHAINS])
            first[place % _CHAINS] = following = network.nodes[device].next
            prefetch(network.nodes, following)
            prefetch(links.nodes, following)
            prefetch(queues.nodes, following)
            prefetch(queues.births, following)
            prefetch(queues.activations, 2 * following)
            cursor = _check_device(network, queues, links, timers, index, device, least_draw, cursor)

        # Devices are numbered as they wake. Moving `next_activation` past them keeps the simulator from waking them.
        while header.next_activation < header.activations:
            device = header.next_activation
            slot = queues.activations[device, 0]
            if slot >= header.slot + TICK_SLOTS:
                break
            header.next_activation += 1
            counts.woke += 1
            counts.added_backlog -= slot - header.slot
            links.nodes[device].due = slot
            cursor = _check_device(network, queues, links, timers, index, device, least_draw, cursor)
        counts.added_backlog += TICK_SLOTS * counts.barred


class Gate:
    """Holds back the devices of a batch until they pass their check.

    Attributes:
        counts: shape [env], with the fields "barred", and of the last step "checks", "woke" and "added_backlog".
    """

    def __init__(self, batch: Batch, count: int, barring_time_ms: float, step_slots: int) -> None:
        ring_ticks = math.ceil(LONGEST_TIMER * barring_time_ms / TICK_MS) + 2
        checks.fits_in_memory(
            4 * (_CHAINS + 1) * count * ring_ticks, f"{count:,} cells with barring_time_ms={barring_time_ms:,.0f}"
        )
        self._batch = batch
        self.counts = np.zeros(count, _COUNTS)
        first, lengths = np.zeros((count, ring_ticks, _CHAINS), np.uint32), np.zeros((count, ring_ticks), np.uint32)
        self._timers = _Timers(barring_time_ms / SLOT_MS, step_slots, first, lengths, self.counts, np.zeros(BLOCK))
        self._kernel: Callable[..., None] | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_kernel": None}

    def clear(self, indices: Sequence[int]) -> None:
        """Forget the devices of the environments that begin an episode."""
        self._timers.lengths[indices] = 0
        self.counts[indices] = 0
        if self._kernel is None:  # A reset compiles all that a step will need.
            self.check(np.ones(len(self.counts)), np.zeros(len(self.counts), bool))

    def check(self, factors: np.ndarray, playing: np.ndarray) -> None:
        """Make the checks of the coming tick. Both arrays have the shape [env]."""
        batch = self._batch
        arguments = (batch.networks, batch.queues, batch.links, self._timers, factors, playing)
        if self._kernel is None:
            self._kernel = bound_to_types(_check_tick, *arguments, announce="the barring check")
        self._kernel(*arguments)

    def returning(self, ticks: np.ndarray) -> np.ndarray:
        """The barred devices whose timer ends within each of these numbers of ticks, shape [env, number]."""
        lengths = self._timers.lengths
        ring = np.arange(min(ticks.max(), lengths.shape[1]))
        coming = self._batch.networks.header["slot"][:, None] // TICK_SLOTS + ring
        so_far = np.take_along_axis(lengths, coming % lengths.shape[1], axis=1).cumsum(axis=1, dtype=np.int64)
        return so_far[:, np.minimum(ticks, len(ring)) - 1]
