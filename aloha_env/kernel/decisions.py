"""One slot in which the caller says who sends. It shares the receivers, queues and books of the other paths."""

import math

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


@helper
def _resolve(
    network: NetworkState,
    queues: Queues | None,
    scratch: Scratch,
    sending: np.ndarray,
    view: np.ndarray,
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
        view[index, 0] = sends
        total += powers[index]
        senders += sends
    floor, slope = decoding_bar(header.receiver, header.threshold, senders == 1, powers, header.num_nodes)
    successes = 0
    for index in range(header.num_nodes):
        if is_decoded(powers[index], total, floor, slope):
            successes += 1
            view[index, 1] = 1
            credit_successes(network, index, 1)
            bits[index] = math.log1p(header.threshold) / math.log(2)
            if queues is None:
                refresh_age(network, index, header.slot, header.slot)
            else:
                completed = serve(network, queues, index, header.slot)
                if header.packet_bits:
                    bits[index] = completed * header.packet_bits
    view[:, 4 if senders == 0 else 5 if successes else 6] = 1
    network.tally[state.ATTEMPTS] += senders
    network.tally[state.SUCCESSES] += successes
    close_segment(network, 1)


@helper
def _open_slot(network: NetworkState, queues: Queues | None, scratch: Scratch, view: np.ndarray) -> None:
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
        view[index, 2] = math.log10(1 + header.slot - node.newest)
        view[index, 3] = math.log10(1 + waiting)
        view[index, 7] = fading


@compiled
def decide_batch(
    networks: NetworkState,
    batch_queues: Queues | None,
    scratch: Scratch,
    playing: bool,
    sending: np.ndarray,
    views: np.ndarray,
    bits: np.ndarray,
    fairness: np.ndarray,
) -> None:
    """Play one slot in each network, unless it has just been reset, and open the next. Outputs start at 0."""
    for index in range(len(sending)):
        network, queues = network_at(networks, index), queues_at(batch_queues, index)
        network.tally[:] = 0
        if playing:
            _resolve(network, queues, scratch, sending[index], views[index], bits[index])
        _open_slot(network, queues, scratch, views[index])
        fairness[index] = latest_fairness(network.header)
