"""The barring check of TS 36.331, which a device must pass before its first attempt.

A check depends on the barring factor, but not on the channel. So all checks of a step are made before its slots are
played. A device that passes is handed to the simulator with the slot in which it may first send. One that is barred
is listed under the step in which its timer ends, and costs nothing until then.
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
from aloha_env.kernel.intrinsics import larger
from aloha_env.kernel.jit import bound_to_types, compiled, helper, inlined
from aloha_env.kernel.queues import enqueue
from aloha_env.kernel.state import NOBODY, Links, NetworkState, Queues, network_at, record_dtype, row_of

_COUNTS = record_dtype(
    barred="i8",  # the devices whose timer runs
    # Of the last step:
    checks="i8",
    woke="i8",
    slots_asleep="i8",  # the slots that passed before each of those devices woke, summed
)


class _Timers(NamedTuple):
    """The barred devices of a batch.

    The simulator does not touch a device before it has passed. So its link's `due` holds the slot in which its timer
    ends, and its node's `next` chains it to the next device of the same list.
    """

    barring_slots: float
    first: np.ndarray  # [env, step]: the first device of each step's list. The steps go round in a ring.
    lengths: np.ndarray  # [env, step]: the devices in each of those lists
    counts: np.ndarray  # [env]
    draws: np.ndarray  # working memory


@inlined
def _timer_slots(barring_slots: float, draw: float) -> int:
    """Return the slots from a failed check to the next, given an Exp(1) draw."""
    share = SHORTEST_TIMER + (LONGEST_TIMER - SHORTEST_TIMER) * math.exp(-draw)
    return larger(int64(math.ceil(share * barring_slots)), 1)


@helper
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
    """Check a device that is due, until it passes or its timer outlasts the step. Returns the cursor of the draws."""
    link, counts = links.nodes[device], timers.counts[index]
    while link.due < network.header.slot + TICK_SLOTS:
        counts.checks += 1
        check_draw, timer_draw, cursor = next_pair(network.stream, timers.draws, cursor)
        if check_draw > least_draw:
            enqueue(network, queues, device, queues.activations[device, 0])  # Its delay runs from when it woke.
            enter_phase(network.phases[0], 0)
            return cursor
        link.due += _timer_slots(timers.barring_slots, timer_draw)
    step = link.due // TICK_SLOTS % timers.first.shape[1]
    network.nodes[device].next = timers.first[index, step]
    timers.first[index, step] = device
    timers.lengths[index, step] += 1
    counts.barred += 1
    return cursor


@compiled
def _check_step(
    networks: NetworkState,
    batch_queues: Queues,
    batch_links: Links,
    timers: _Timers,
    factors: np.ndarray,
    playing: np.ndarray,
) -> None:
    """Check the devices whose timer ends in the coming step, and those that wake in it."""
    for index in range(len(playing)):
        if not playing[index]:
            continue
        network, queues, links = network_at(networks, index), row_of(batch_queues, index), row_of(batch_links, index)
        assert queues is not None and links is not None
        header, counts = network.header, timers.counts[index]
        counts.checks = counts.woke = counts.slots_asleep = 0
        least_draw = -math.log(factors[index])  # An Exp(1) draw exceeds it with the chance of the factor.
        cursor = int64(BLOCK)

        step = header.slot // TICK_SLOTS % timers.first.shape[1]
        device = int64(timers.first[index, step])
        timers.first[index, step] = NOBODY
        timers.lengths[index, step] = 0
        while device != NOBODY:
            following = int64(network.nodes[device].next)
            counts.barred -= 1
            cursor = _check_device(network, queues, links, timers, index, device, least_draw, cursor)
            device = following

        # Devices are numbered as they wake. Moving `next_activation` past them keeps the simulator from waking them.
        while header.next_activation < header.activations:
            device = header.next_activation
            slot = queues.activations[device, 0]
            if slot >= header.slot + TICK_SLOTS:
                break
            header.next_activation += 1
            counts.woke += 1
            counts.slots_asleep += slot - header.slot
            links.nodes[device].due = slot
            cursor = _check_device(network, queues, links, timers, index, device, least_draw, cursor)


class Gate:
    """Holds back the devices of a batch until they pass their check.

    Attributes:
        counts: shape [env], with the fields "barred", and of the last step "checks", "woke" and "slots_asleep".
    """

    def __init__(self, batch: Batch, count: int, barring_time_ms: float) -> None:
        ring_steps = math.ceil(LONGEST_TIMER * barring_time_ms / TICK_MS) + 2
        checks.fits_in_memory(8 * count * ring_steps, f"{count:,} cells with barring_time_ms={barring_time_ms:,.0f}")
        self._batch = batch
        self.counts = np.zeros(count, _COUNTS)
        first = np.full((count, ring_steps), NOBODY, np.uint32)
        self._timers = _Timers(barring_time_ms / SLOT_MS, first, np.zeros_like(first), self.counts, np.zeros(BLOCK))
        self._kernel: Callable[..., None] | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_kernel": None}

    def clear(self, indices: Sequence[int]) -> None:
        """Forget the devices of the environments that begin an episode."""
        self._timers.first[indices] = NOBODY
        self._timers.lengths[indices] = 0
        self.counts[indices] = 0
        if self._kernel is None:  # A reset compiles all that a step will need.
            self.check(np.ones(len(self.counts)), np.zeros(len(self.counts), bool))

    def check(self, factors: np.ndarray, playing: np.ndarray) -> None:
        """Make the checks of the coming step. Both arrays have the shape [env]."""
        batch = self._batch
        arguments = (batch.networks, batch.queues, batch.links, self._timers, factors, playing)
        if self._kernel is None:
            self._kernel = bound_to_types(_check_step, *arguments, announce="the barring check")
        self._kernel(*arguments)

    def returning(self, steps: int) -> np.ndarray:
        """The barred devices whose timer ends within this many steps, shape [env]."""
        lengths = self._timers.lengths
        coming = self._batch.networks.header["slot"][:, None] // TICK_SLOTS + np.arange(min(steps, lengths.shape[1]))
        return np.take_along_axis(lengths, coming % lengths.shape[1], axis=1).sum(axis=1)

    def added_backlog(self) -> np.ndarray:
        """What the simulator's mean backlog of the last step lacks, shape [env].

        It never sees the barred devices, and counts those that passed from the step's start, even if they woke later.
        """
        return self.counts["barred"] - self.counts["slots_asleep"] / TICK_SLOTS
