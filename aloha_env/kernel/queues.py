"""Per-node first-in first-out queues: arrivals, drops and deliveries."""

import math

import numpy as np
from numba import int64, uint64

from aloha_env.kernel.bookkeeping import credit_window, refresh_age
from aloha_env.kernel.draws import next_pair
from aloha_env.kernel.intrinsics import larger, smaller
from aloha_env.kernel.jit import compiled, helper, inlined
from aloha_env.kernel.state import ARRIVALS, DELAY_SUM, DELIVERIES, DROPS, NetworkState, Queues, Record

# Delays under 2 * _BINS_PER_OCTAVE slots have a bin each; longer ones share bins 0.1% wide.
_BINS_PER_OCTAVE = 1024
DELAY_BINS = 42 * _BINS_PER_OCTAVE
# log2(1 + mu) is rounded, so a packet that fits but for the last digits counts as fitting.
_FIT = 1 + 1e-12


@inlined
def _delay_bin(delay: int) -> int:
    octave = 0
    while delay >= 2 * _BINS_PER_OCTAVE:
        delay >>= 1
        octave += 1
    return octave * _BINS_PER_OCTAVE + delay


@compiled
def _fill_quantiles(histograms: np.ndarray, ranks: np.ndarray, delays: np.ndarray) -> None:
    """For each histogram, write the longest delay of the bin in which its count reaches its rank."""
    for row in range(len(ranks)):
        found = 0
        counted = histograms[row, 0]
        while counted < ranks[row] and found < histograms.shape[1] - 1:
            found += 1
            counted += histograms[row, found]
        octave = larger(0, found // _BINS_PER_OCTAVE - 1)
        delays[row] = ((found - octave * _BINS_PER_OCTAVE + 1) << octave) - 1


def p95_delays(queues: Queues, delivered: np.ndarray) -> np.ndarray:
    """Return, for each network, the least delay in slots that 95% of its `delivered` packets do not exceed."""
    delays = np.zeros(len(delivered))
    _fill_quantiles(queues.delays, 0.95 * delivered, delays)
    return delays


@inlined
def arrival_spacing(header: Record) -> float:
    """Return the mean distance between arrivals, on a line that gives each node a unit of length in each slot."""
    if header.arrival_rate == 0:
        return np.inf
    if header.poisson:
        return 1 / header.arrival_rate
    return -1 / math.log1p(-header.arrival_rate)


@inlined
def first_arrival(header: Record, stream: np.ndarray, draws: np.ndarray, cursor: int) -> tuple[float, int]:
    """Draw the distance to the first arrival on the line of `arrival_spacing`. Returns it and the moved cursor."""
    draw, _, cursor = next_pair(stream, draws, cursor)
    return draw * arrival_spacing(header), cursor


@inlined
def next_arrival(
    network: NetworkState, queues: Queues, draws: np.ndarray, slot: int, arrival: float, spacing: float, cursor: int
) -> tuple[int, float, int]:
    """Return the next node that gets a packet in `slot`, or -1 if none does, and the moved `arrival` and `cursor`.

    `arrival` is the next arrival's distance from the start of the slot, on the line of `arrival_spacing`. The packets
    of bursts come first.
    """
    header = network.header
    if header.next_activation < header.activations and queues.activations[header.next_activation, 0] == slot:
        header.next_activation += 1
        return queues.activations[header.next_activation - 1, 1], arrival, cursor
    if arrival >= header.num_nodes:
        return -1, arrival - header.num_nodes, cursor
    node = int64(arrival)
    draw, _, cursor = next_pair(network.stream, draws, cursor)
    if not header.poisson:
        arrival = node + 1.0  # A Bernoulli source has at most one packet a slot, so go on from the next node.
    return node, arrival + draw * spacing, cursor


@helper
def enqueue(network: NetworkState, queues: Queues, index: int, slot: int) -> bool:
    """Give a node a packet, or drop it if the buffer is full. Returns whether that woke an idle node."""
    header, queue = network.header, queues.nodes[index]
    size = queues.births.shape[1]
    network.tally[ARRIVALS] += 1
    if queue.length == size:
        network.tally[DROPS] += 1
        return False
    queues.births[index, (queue.first + queue.length) % size] = slot
    queue.length += 1
    header.backlog += 1
    if queue.length > 1:
        return False
    queue.position = header.backlogged
    queues.nodes[header.backlogged].member = index
    header.backlogged += 1
    return True


@helper
def serve(network: NetworkState, queues: Queues, index: int, slot: int) -> None:
    """Take a decoded and acknowledged transmission's worth from a node's queue."""
    discard(network.header, queues, index, deliver(network, queues, index, slot))


@inlined
def deliver(network: NetworkState, queues: Queues, index: int, slot: int) -> int:
    """Count the packets that a newly decoded transmission completes, and return how many. They stay in the queue."""
    header, queue = network.header, queues.nodes[index]
    if header.packet_bits == 0:
        completed = 1
    else:
        bits = queue.bits_sent + math.log1p(header.threshold) / math.log(2)
        completed = int64(smaller(bits * _FIT / header.packet_bits, queue.length))
        queue.bits_sent = larger(bits - completed * header.packet_bits, 0.0)
    for number in range(completed):
        birth = queues.births[index, (queue.first + number) % queues.births.shape[1]]
        network.tally[DELAY_SUM] += slot + 1 - birth
        if len(queues.delays):
            queues.delays[_delay_bin(slot + 1 - birth)] += 1
        refresh_age(header, network.tally, network.nodes[uint64(index)], birth, slot)
    if header.counts_bits:
        credit_window(header, network.nodes, index, completed * header.packet_bits)
    network.tally[DELIVERIES] += completed
    header.backlog -= completed
    queue.held = completed
    return completed


@inlined
def discard(header: Record, queues: Queues, index: int, count: int) -> None:
    """Take a node's first `count` packets out of its queue."""
    queue = queues.nodes[index]
    queue.first = (queue.first + count) % queues.births.shape[1]
    header.backlog -= larger(count - queue.held, 0)
    queue.held = larger(queue.held - count, 0)
    queue.length -= count
    if count and queue.length == 0:
        # The rest of a transmission was padding, which later packets cannot use.
        queue.bits_sent = 0.0
        queue.first = 0
        header.backlogged -= 1
        moved = queues.nodes[header.backlogged].member
        queues.nodes[queue.position].member = moved
        queues.nodes[moved].position = queue.position


@inlined
def drop_first(header: Record, queues: Queues, index: int) -> int:
    """Drop the packet that a node is sending, or those that await their acknowledgement. Returns how many are lost."""
    queue = queues.nodes[index]
    backlog = header.backlog
    if queue.held == 0:
        queue.bits_sent = 0.0
    discard(header, queues, index, larger(queue.held, 1))
    return backlog - header.backlog


@inlined
def expire(header: Record, queues: Queues, index: int, oldest_birth: int) -> int:
    """Drop a node's packets that were made before `oldest_birth`, and return how many were not delivered."""
    queue = queues.nodes[index]
    lost = 0
    while queue.length and queues.births[index, queue.first] < oldest_birth:
        lost += drop_first(header, queues, index)
    return lost
