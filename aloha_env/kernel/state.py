"""The arrays that hold networks in mid-run, and the kernel's working memory."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numba import njit, types
from numba.extending import overload

from aloha_env.kernel.draws import LANES, STREAM_WORDS
from aloha_env.kernel.jit import inlined

# One element of a structured array, whose fields compiled code reads as attributes.
Record = Any

NOBODY = 2**32 - 1
# The sparse path settles its books after this many transmissions.
SEGMENT_ATTEMPTS = 2048
# The dense path draws about this many exponentials at once.
DENSE_DRAWS = 1024
# Gaps between a node's transmissions under this many slots have their decay in a table.
DECAYS = 256
# Rows of Scratch.columns.
COLUMNS = 10
# Marks in a trace. 0 is silence.
LOST, DECODED, ABSENT = 1, 2, 3

# Positions in a tally: sums since the caller last cleared it. The first two count each channel of a slot.
(
    IDLE_SLOTS,
    DECODING_SLOTS,
    TRANSMISSIONS,
    SUCCESSES,
    POWER,
    DECODED_POWER,
    FAIRNESS_SUM,
    WINDOWS,
    AGE_SUM,
    ARRIVALS,
    DROPS,
    DELIVERIES,
    DELAY_SUM,
    BACKLOG_SUM,
    REPEATS,  # decoded again after a lost acknowledgement, and not among the SUCCESSES
    GIVEN_UP,  # also among the DROPS
    SERVED_ATTEMPTS,  # under the cellular rules, the attempts that the SUCCESSES took
) = range(17)
TALLIES = 17


def record_dtype(**fields: str) -> np.dtype:
    return np.dtype(list(fields.items()), align=True)


HEADER = record_dtype(
    num_nodes="i8",
    num_channels="i8",
    receiver="i8",
    threshold="f8",
    slot="i8",
    total_age="f8",
    fairness="f8",  # Jain's index of the last complete window
    window="i8",
    window_slots="i8",
    window_nodes="i8",
    window_winners="i8",
    window_sum="f8",
    window_squares="f8",
    counts_bits="i8",  # whether a window counts each node's delivered bits, and not its decoded transmissions
    success_credit="f8",  # what a decoded transmission adds to its window; 0 if a queue counts its own bits
    arrival_rate="f8",
    poisson="i8",
    packet_bits="f8",  # 0: a packet fills one transmission at any threshold
    backlog="i8",
    backlogged="i8",
    next_activation="i8",
    activations="i8",
)
NODE = record_dtype(
    snr="f8",
    power="f8",  # of the transmission that is planned or under way
    next="u4",  # the next sender in the same slot
    phase="u4",
    window_credit="f8",  # its bits or its decoded transmissions in this fairness window
    winner="u4",  # entry of the list of nodes with credit in this window
    successes="i8",
    newest="i8",  # the slot in which the newest delivered packet was made
)
PHASE = record_dtype(
    prob="f8",
    wait="f8",  # -1 / ln(1 - prob): times an Exp(1) draw and rounded down, a geometric wait
    cut="f8",  # -ln(prob)
    count="i8",
    occupancy="i8",  # node-slots
    entries="i8",  # moves that the sparse path has yet to add to count and occupancy
    departures="i8",
)
QUEUE = record_dtype(
    length="i8",
    first="i8",
    bits_sent="f8",  # of the first packet that is not yet delivered
    held="i8",  # packets that are delivered, but stay until they are acknowledged
    position="u4",  # of this node in the list of backlogged nodes
    member="u4",  # entry of that list
)
MEDIUM = record_dtype(
    general="?",  # whether the network needs the general path
    # A gain is |sight + scatter x g|^2, where g is a unit complex Gaussian with this correlation from slot to slot.
    sight="f8",
    scatter="f8",
    correlation="f8",
    decay="f8",
    ack_cut="f8",
    max_attempts="i8",  # 0: no limit
    # The cellular rules, which hold where there are grants. Times are in slots.
    grants="i8",
    grants_left="i8",
    least_pause="f8",
    backoff="f8",
)
LINK = record_dtype(
    due="i8",  # the first slot in which the node may send
    attempts="u4",  # unacknowledged transmissions in a row
    repeating="?",  # whether the node is sending what was already decoded
)
FADE = record_dtype(
    real="f8",
    imaginary="f8",
    drawn="i8",  # one more than the slot of this Gaussian; 0 before the first
)
CHANNEL = record_dtype(
    first="u4",  # one more than its first sender in the slot under way; 0 without one
    busy="u4",  # entry of the list of channels with a sender
)
PLANNED_SLOT = record_dtype(power="f8", first="u4")
SUCCESS = record_dtype(node="u4", slot="u4", power="f8")


class NetworkState(NamedTuple):
    """One network, or a batch of them along a first axis."""

    header: Record
    nodes: np.ndarray
    phases: np.ndarray
    tally: np.ndarray
    stream: np.ndarray
    trace: np.ndarray  # [slot, node] marks for the first slots of a call; empty unless rendering


class Queues(NamedTuple):
    """The queues of one unsaturated network, or a batch of them along a first axis."""

    nodes: np.ndarray
    births: np.ndarray  # [node, position] ring buffers of arrival slots
    activations: np.ndarray  # rows of (slot, node), sorted by slot
    delays: np.ndarray  # histogram; empty when nobody reads it


class Links(NamedTuple):
    """What the general path adds to a network, or a batch of them along a first axis."""

    medium: np.ndarray  # [1]
    nodes: np.ndarray
    fades: np.ndarray  # [node, channel]; one column serves all channels where fading does not last
    channels: np.ndarray
    decays: np.ndarray  # [slots]: the shares of a gain that are kept and fresh after so many, once they were needed


Extra = TypeVar("Extra", Queues | None, Links | None)


class Scratch(NamedTuple):
    """Working memory of one thread. Nothing in it outlives a call, so networks share it."""

    calendar: np.ndarray
    successes: np.ndarray
    draws: np.ndarray
    columns: np.ndarray
    gaussians: np.ndarray  # [real or imaginary, draw], for the dense path on a real channel


def _calendar_slots(nodes: int) -> int:
    """Return the longest span of a calendar. Drawing one may touch every node, so it has more slots than nodes."""
    # Large calendars are kept shorter, for the processor's cache and for Ctrl-C.
    return min(max(2048, 6 * nodes), max(2**17, 3 * nodes), 2**21)


longest_horizon = inlined(_calendar_slots)  # the same, for compiled code


def _on_huge_pages(length: int, dtype: np.dtype) -> np.ndarray:
    """Return zeros for random access. NumPy asks for huge pages from 4 MiB up, and gets only whole aligned ones."""
    size = length * dtype.itemsize
    page = 2**21
    if size < page // 2:
        return np.zeros(length, dtype)
    memory = np.zeros(size + 2 * page, np.uint8)
    start = -memory.ctypes.data % page
    return memory[start : start + size].view(dtype)


def allocate_networks(count: int, nodes: int, phases: int, trace_shape: tuple[int, ...] = (0, 0)) -> NetworkState:
    return NetworkState(
        np.zeros(count, HEADER),
        _on_huge_pages(count * nodes, NODE).reshape(count, nodes),
        np.zeros((count, phases), PHASE),
        np.zeros((count, TALLIES)),
        np.zeros((count, STREAM_WORDS), np.uint64),
        np.zeros((count, *trace_shape), np.uint8),
    )


def allocate_queues(count: int, nodes: int, buffer_size: int, activations: int, delay_bins: int) -> Queues:
    return Queues(
        np.zeros((count, nodes), QUEUE),
        np.zeros((count, nodes, buffer_size), np.int64),
        np.zeros((count, activations, 2), np.int64),
        np.zeros((count, delay_bins), np.int64),
    )


def allocate_links(count: int, nodes: int, channels: int, fades: int) -> Links:
    return Links(
        np.zeros((count, 1), MEDIUM),
        np.zeros((count, nodes), LINK),
        np.zeros((count, nodes, fades), FADE),
        np.zeros((count, channels), CHANNEL),
        np.zeros((count, DECAYS, 2)),
    )


def allocate_scratch(nodes: int) -> Scratch:
    return Scratch(
        _on_huge_pages(_calendar_slots(nodes) + 1, PLANNED_SLOT),
        np.zeros(SEGMENT_ATTEMPTS + nodes + 1, SUCCESS),
        np.zeros(max(DENSE_DRAWS, nodes) + 2 * LANES),
        np.zeros((COLUMNS, nodes + LANES)),
        np.zeros((2, max(DENSE_DRAWS, nodes) + 2 * LANES)),
    )


class Sizes(NamedTuple):
    """What the arrays of a batch have room for. Without queues or links, theirs are 0."""

    nodes: int = 0
    buffer_size: int = 0
    activations: int = 0
    channels: int = 0
    fades: int = 0


def bytes_needed(count: int, phases: int, sizes: Sizes, threads: int) -> int:
    """Estimate the memory of `count` networks, and of the working memory of `threads` threads."""
    per_node = NODE.itemsize + sizes.fades * FADE.itemsize
    per_network = HEADER.itemsize + 8 * (TALLIES + STREAM_WORDS) + phases * PHASE.itemsize + 16 * sizes.activations
    per_thread = _calendar_slots(sizes.nodes) * PLANNED_SLOT.itemsize + sizes.nodes * (SUCCESS.itemsize + 7 * 8)
    if sizes.buffer_size:
        per_node += QUEUE.itemsize + 8 * sizes.buffer_size
    if sizes.channels:
        per_node += LINK.itemsize
        per_network += sizes.channels * CHANNEL.itemsize + 16 * DECAYS
        per_thread += sizes.nodes * 6 * 8  # These rows stay untouched on the paper's channel.
    return count * (sizes.nodes * per_node + per_network) + threads * per_thread


@njit(inline="always")  # Numba cannot return a tuple that holds a record.
def network_at(networks: NetworkState, index: int) -> NetworkState:
    return NetworkState(
        networks.header[index],
        networks.nodes[index],
        networks.phases[index],
        networks.tally[index],
        networks.stream[index],
        networks.trace[index],
    )


def row_of(batch: Extra, index: int) -> Extra:
    """Return row `index` of a batch of queues or links, or None for None. Only compiled code can call it."""
    raise NotImplementedError("row_of runs only inside compiled code")


@overload(row_of, strict=False)
def _row_of(batch: types.NoneType | types.BaseNamedTuple, index: types.Integer) -> Callable[..., object]:
    # Chosen by type, so that the paper's networks compile to code with no trace of either.
    if isinstance(batch, types.NoneType):
        return lambda batch, index: None
    if batch.instance_class is Links:
        return lambda batch, index: Links(
            batch.medium[index], batch.nodes[index], batch.fades[index], batch.channels[index], batch.decays[index]
        )
    return lambda batch, index: Queues(
        batch.nodes[index], batch.births[index], batch.activations[index], batch.delays[index]
    )
