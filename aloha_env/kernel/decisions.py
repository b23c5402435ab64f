"""One slot in which the caller says who sends. It shares the receivers, queues and books of the other paths."""

import math
from typing import NamedTuple

import numpy as np

from aloha_env.kernel import state
from aloha_env.kernel.bookkeeping import close_segment, credit_successes, latest_fairness, refresh_age
from aloha_env.kernel.draws import BLOCK, next_pair
from aloha_env.kernel.jit import compiled, helper
from aloha_env.kernel.queues import arrival_spacing, enqueue, next_arrival, serve
from aloha_env.kernel.receivers import decoding_bar, is_decoded
from aloha_env.kernel.state import NetworkState, Queues, Scratch, network_at, queues_at

# Columns of what a node could know. The environment shows a selection.
NODE_COLUMNS = ("sent", "acknowledged", "age", "queue", "idle", "success", "failure", "fading")
NODE_INFO_KEYS = ("sum_rate", "optimal_sum_rate", "throughput", "fairness", "threshold")
# What a call does in a network: nothing, open the first slot after a reset, or play a slot and open the next.
WAIT, OPEN, PLAY = range(3)


class Slot(NamedTuple):
    """The inputs and outputs of a call. Outputs stay as they are in a network that waits."""

    moves: np.ndarray  # [network]
    sending: np.ndarray  # [network, node]
    present: np.ndarray  # [network, node]
    seen: np.ndarray  # [network, node, column]
    bits: np.ndarray  # [network, node]
    infos: np.ndarray  # [key, network]


@helper
def _resolve(
    network: NetworkState,
    queues: Queues | None,
    scratch: Scratch,
    sending: np.ndarray,
    seen: np.ndarray,
    bits: np.ndarray,
) -> None:
    header, nodes, powers = network.header, network.nodes, scratch.columns[0]
    total = 0.0
    senders = 0
    for index in range(header.num_nodes):
        sends = sending[index]
        if queues is not None:
            sends = sends and queues.nodes[index].length > 0
        powers[index] = nodes[index].power if sends else 0.0
        seen[index, 0] = sends
        total += powers[index]
        senders += sends
    floor, slope = decoding_bar(header.receiver, header.threshold, senders == 1, powers, header.num_nodes)
    successes = 0
    for index in range(header.num_nodes):
        if is_decoded(powers[index], total, floor, slope):
            successes += 1
            seen[index, 1] = 1
            credit_successes(network, index, 1)
            bits[index] = math.log1p(header.threshold) / math.log(2)
            if queues is None:
                refresh_age(network, index, header.slot, header.slot)
            else:
                completed = serve(network, queues, index, header.slot)
                if header.packet_bits:
                    bits[index] = completed * header.packet_bits
    seen[: header.num_nodes, 4 if senders == 0 else 5 if successes else 6] = 1
    network.tally[state.ATTEMPTS] += senders
    network.tally[state.SUCCESSES] += successes
    close_segment(network, 1)


@helper
def _open_slot(network: NetworkState, queues: Queues | None, scratch: Scratch, seen: np.ndarray) -> None:
    """Draw the coming slot's arrivals and fading, which nodes may see before they decide."""
    header, cursor = network.header, BLOCK
    if queues is not None:
        spacing = arrival_spacing(header)
        draw, _, cursor = next_pair(network.stream, scratch.draws, cursor)
        index, place, cursor = next_arrival(
            network, queues, scratch.draws, header.slot, draw * spacing, spacing, cursor
        )
        while index >= 0:
            enqueue(network, queues, index, header.slot)
            index, place, cursor = next_arrival(network, queues, scratch.draws, header.slot, place, spacing, cursor)
    for index in range(header.num_nodes):
        node = network.nodes[index]
        fading, _, cursor = next_pair(network.stream, scratch.draws, cursor)
        node.power = node.snr * fading
        waiting = 1
        if queues is not None:
            waiting = queues.nodes[index].length
        seen[index, 2] = math.log10(1 + header.slot - node.newest)
        seen[index, 3] = math.log10(1 + waiting)
        seen[index, 7] = fading


@compiled
def decide_batch(networks: NetworkState, batch_queues: Queues | None, scratch: Scratch, slot: Slot) -> None:
    """Make each network's move."""
    for index in range(len(slot.moves)):
        if slot.moves[index] == WAIT:
            continue
        network, queues = network_at(networks, index), queues_at(batch_queues, index)
        seen, bits, infos = slot.seen[index], slot.bits[index], slot.infos[:, index]
        network.tally[:] = 0
        seen[:] = 0
        bits[:] = 0
        if slot.moves[index] == PLAY:
            _resolve(network, queues, scratch, slot.sending[index], seen, bits)
        _open_slot(network, queues, scratch, seen)
        infos[0] = 0
        for node in range(len(bits)):
            infos[0] += bits[node]
        infos[2] = network.tally[state.SUCCESSES]
        infos[3] = latest_fairness(network.header)
        infos[4] = network.header.threshold
