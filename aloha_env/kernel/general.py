"""The slot dynamics beyond the paper's one channel, except where the dense path serves. Cost follows transmissions.

In a slot, the calendar names the senders, and they spread over the channels. On each channel their powers are drawn,
and the receiver answers them.
"""

# ruff: noqa: SIM102

import math

import numpy as np
from numba import int64, uint32, uint64

from aloha_env.kernel import state
from aloha_env.kernel.bookkeeping import (
    close_occupancy,
    close_segment,
    credit_successes,
    enter_phase,
    leave_phase,
    refresh_age,
    slots_left_in_window,
    work_done,
)
from aloha_env.kernel.calendar import admit, book, plan, work_to_stop_at
from aloha_env.kernel.draws import BLOCK, next_gaussian, next_pair
from aloha_env.kernel.intrinsics import rarely, smaller
from aloha_env.kernel.jit import helper, inlined
from aloha_env.kernel.links import answer, give_up, is_last_attempt, next_gain, pick
from aloha_env.kernel.queues import deliver, discard, first_arrival
from aloha_env.kernel.receivers import decoding_bar, is_decoded
from aloha_env.kernel.state import NOBODY, Links, NetworkState, Queues, Record, Scratch, longest_horizon


@inlined
def _spread(network: NetworkState, links: Links, scratch: Scratch, first: int, cursor: int) -> tuple[int, int]:
    """Chain a slot's senders by channel, and list the busy channels in random order.

    Returns the number of busy channels and the moved cursor.
    """
    channels = links.channels
    if network.header.num_channels == 1:
        channels[0].first = first + 1
        channels[0].busy = 0
        return int64(first != NOBODY), cursor
    busy = 0
    index = first
    while index != NOBODY:
        draw, _, cursor = next_pair(network.stream, scratch.draws, cursor)
        channel, uniform = pick(network.header.num_channels, draw)
        if channels[channel].first == 0:
            position = uint64(smaller(int64(uniform * (busy + 1)), busy))
            channels[busy].busy = channels[position].busy
            channels[position].busy = channel
            busy += 1
        node = network.nodes[index]
        following = node.next
        node.next = channels[channel].first - 1  # -1 wraps to NOBODY.
        channels[channel].first = index + 1
        index = following
    return busy, cursor


@inlined
def _gather(
    network: NetworkState, links: Links, scratch: Scratch, channel: int, now: int, cursor: int
) -> tuple[int, float, int]:
    """List a channel's senders and their powers. Returns their number, their total power and the moved cursor."""
    draws, powers = scratch.draws[BLOCK:], scratch.columns[0]
    fading = links.medium[0].grants == 0  # Under the cellular rules nothing depends on power.
    index = uint64(uint32(links.channels[channel].first - 1))
    links.channels[channel].first = 0
    count = uint64(0)
    total = 0.0
    while index != NOBODY:
        node = network.nodes[index]
        power = node.snr
        if fading:
            real, imaginary, cursor = next_gaussian(network.stream, draws, cursor)
            power *= next_gain(links, index, channel, now, real, imaginary)
        scratch.successes[count].node = index
        powers[count] = power
        count += uint64(1)
        total += power
        index = uint64(node.next)
    return int64(count), total, cursor


@inlined
def _receive(
    network: NetworkState,
    queues: Queues | None,
    links: Links,
    scratch: Scratch,
    senders: int,
    total: float,
    slot: int,
    now: int,
    horizon: int,
    trace_row: int,
    cursor: int,
) -> int:
    """Answer the listed senders, who interfere with each other, and book their next transmissions.

    `slot` counts from the start of the calendar, and `now` is the same slot on the network's clock.
    """
    header, nodes, phases, tally = network.header, network.nodes, network.phases, network.tally
    powers, log = scratch.columns[0], scratch.successes
    medium = links.medium[0]
    floor, slope = decoding_bar(header.receiver, header.threshold, senders == 1, powers, senders)
    decodes = successes = 0
    decoded_power = 0.0
    for number in range(senders):
        index = log[number].node
        node, link = nodes[index], links.nodes[index]
        due = slot + 1
        decoded = is_decoded(powers[number], total, floor, slope)
        wait, ack_draw, cursor = next_pair(network.stream, scratch.draws, cursor)
        if queues is not None:
            if medium.grants:
                detection, retry, cursor = next_pair(network.stream, scratch.draws, cursor)
                if decoded:
                    decoded = is_served(medium, link, tally, detection)
                if not decoded:
                    due = slot + slots_to_retry(medium, retry)
                link.due = now + due - slot
        new, acknowledged = answer(medium, link, decoded, ack_draw)
        # The list of senders becomes the list of winners, who are credited below.
        log[uint64(successes)].node = index
        successes += new
        decodes += decoded
        decoded_power += decoded * powers[number]
        if rarely(trace_row < len(network.trace)) and index < network.trace.shape[1]:
            network.trace[trace_row, index] = state.DECODED if decoded else state.LOST
        if queues is not None:
            if new:
                deliver(network, queues, index, now)
        leave_phase(phases[node.phase], slot + 1)
        node.phase = smaller(node.phase + 1, len(phases) - 1) & (acknowledged - 1)  # Phase 0 if acknowledged.
        if rarely(is_last_attempt(medium, link)):
            lost = give_up(header, queues, link, index)
            node.phase = 0
            tally[state.GIVEN_UP] += lost
            tally[state.DROPS] += lost
        if queues is not None:
            discard(header, queues, index, queues.nodes[index].held * acknowledged)
            if queues.nodes[index].length == 0:
                continue
        phase = phases[node.phase]
        enter_phase(phase, slot + 1)
        book(scratch.calendar, horizon, node, index, due, wait * phase.wait, 0.0)
    for number in range(successes):
        credit_successes(header, nodes, log[number].node, 1)
        if queues is None:
            refresh_age(header, tally, nodes[log[number].node], now, now)
    tally[state.DECODING_SLOTS] += decodes > 0
    tally[state.TRANSMISSIONS] += senders
    tally[state.SUCCESSES] += successes
    tally[state.REPEATS] += decodes - successes
    tally[state.POWER] += total
    tally[state.DECODED_POWER] += decoded_power
    return cursor


@helper
def run_general(
    network: NetworkState, queues: Queues | None, links: Links, scratch: Scratch, slots: int, played_before: int
) -> int:
    """Play at most `slots` slots from one calendar, and return how many. `played_before` is their row in the trace."""
    header, tally = network.header, network.tally
    horizon = smaller(slots, longest_horizon(header.num_nodes))
    origin = header.slot
    cursor = plan(network, queues, links, scratch, horizon)
    gaussian_cursor = BLOCK
    arrival = 0.0
    if queues is not None:
        arrival, cursor = first_arrival(header, network.stream, scratch.draws, cursor)
    enough = work_to_stop_at(header, tally)
    slot = 0
    while slot < horizon and work_done(tally) < enough:
        start = slot
        stop = smaller(horizon, slot + slots_left_in_window(header))
        while slot < stop and work_done(tally) < enough:
            now = origin + slot
            row = played_before + slot
            if queues is not None:
                arrival, cursor = admit(network, queues, scratch, horizon, slot, now, arrival, cursor)
                tally[state.BACKLOG_SUM] += header.backlog
            busy, cursor = _spread(network, links, scratch, scratch.calendar[uint64(slot)].first, cursor)
            tally[state.IDLE_SLOTS] += header.num_channels - busy
            links.medium[0].grants_left = links.medium[0].grants
            for entry in range(busy):
                channel = links.channels[entry].busy
                senders, total, gaussian_cursor = _gather(network, links, scratch, channel, now, gaussian_cursor)
                cursor = _receive(network, queues, links, scratch, senders, total, slot, now, horizon, row, cursor)
            slot += 1
        close_segment(header, network.nodes, tally, slot - start)
    close_occupancy(network.phases, slot)
    return slot


@inlined
def is_served(medium: Record, link: Record, tally: np.ndarray, draw: float) -> bool:
    """Decide whether a device that is alone on its preamble is detected and granted, given an Exp(1) draw.

    Preambles are answered in random order, so the first that are detected are a fair sample of all.
    """
    attempt = link.attempts + 1
    if draw >= attempt:  # Attempt i is missed with the chance e^-i, and then looks like an idle preamble.
        tally[state.IDLE_SLOTS] += 1
        return False
    if medium.grants_left == 0:
        tally[state.DECODING_SLOTS] += 1  # The base station heard it, so it does not count as a collision.
        return False
    medium.grants_left -= 1
    tally[state.SERVED_ATTEMPTS] += attempt
    return True


@inlined
def slots_to_retry(medium: Record, draw: float) -> int:
    """Return the slots from a failed attempt until the device may send again, given an Exp(1) draw."""
    return math.ceil(medium.least_pause + medium.backoff * math.exp(-draw))
