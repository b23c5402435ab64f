"""Book-keeping that every path shares: phases, successes, fairness windows and age of information."""

import numpy as np
from numba import uint64

from aloha_env.kernel.intrinsics import jain_index, larger
from aloha_env.kernel.jit import helper, inlined
from aloha_env.kernel.state import AGE_SUM, ARRIVALS, FAIRNESS_SUM, TRANSMISSIONS, WINDOWS, Record


@inlined
def work_done(tally: np.ndarray) -> float:
    """Count the events that cost time: transmissions and arrivals."""
    return tally[TRANSMISSIONS] + tally[ARRIVALS]


@inlined
def enter_phase(phase: Record, slot: int) -> None:
    """Count a node in `phase` from `slot` on. `close_occupancy` adds the time to the end of the run."""
    phase.count += 1
    phase.occupancy -= slot


@inlined
def leave_phase(phase: Record, slot: int) -> None:
    phase.count -= 1
    phase.occupancy += slot


@inlined
def close_occupancy(phases: np.ndarray, slots: int) -> None:
    """Complete each phase's occupancy at the end of a run of `slots` slots."""
    for number in range(len(phases)):
        phases[number].occupancy += phases[number].count * slots


@inlined
def credit_successes(header: Record, nodes: np.ndarray, index: int, count: int) -> None:
    """Credit a node with `count` > 0 decoded transmissions."""
    nodes[uint64(index)].successes += count
    credit_window(header, nodes, index, count * header.success_credit)


@inlined
def credit_window(header: Record, nodes: np.ndarray, index: int, amount: float) -> None:
    """Add to what a node has had in the open fairness window."""
    if amount == 0:
        return
    node = nodes[uint64(index)]
    earlier = node.window_credit
    if earlier == 0:
        nodes[uint64(header.window_winners)].winner = index
        header.window_winners += 1
    node.window_credit = earlier + amount
    header.window_sum += amount
    header.window_squares += amount * (2 * earlier + amount)


@inlined
def refresh_age(header: Record, tally: np.ndarray, node: Record, birth: int, slot: int) -> None:
    """Lower the age of information for a packet that was made in slot `birth` and is delivered in `slot`."""
    gain = float(birth - node.newest)
    node.newest = birth
    header.total_age -= gain
    # close_segment will count the lower age from the segment's start: give back the slots before this one.
    tally[AGE_SUM] += gain * (slot - header.slot)


@inlined
def _window_fairness(header: Record) -> float:
    """Return Jain's index (sum x)^2 / (n sum x^2) of the open window, or 0 if nothing was decoded."""
    if header.window_sum == 0:
        return 0.0
    return jain_index(header.window_sum, header.window_squares, header.window_nodes)


@inlined
def latest_fairness(header: Record) -> float:
    """Return Jain's index of the last complete window, or of the slots so far while there is none."""
    return header.fairness if header.slot >= header.window else _window_fairness(header)


@inlined
def slots_left_in_window(header: Record) -> int:
    return header.window - header.window_slots


@helper
def close_segment(header: Record, nodes: np.ndarray, tally: np.ndarray, slots: int) -> None:
    """Move the clock over `slots` slots, which must not cross the end of a fairness window."""
    tally[AGE_SUM] += slots * (header.total_age + header.num_nodes * (slots + 1) / 2)
    header.total_age += header.num_nodes * slots
    header.slot += slots
    header.window_slots += slots
    header.window_nodes = larger(header.window_nodes, header.num_nodes)
    if header.window_slots == header.window:
        header.fairness = _window_fairness(header)
        tally[FAIRNESS_SUM] += header.fairness
        tally[WINDOWS] += 1
        open_window(header, nodes)


@inlined
def open_window(header: Record, nodes: np.ndarray) -> None:
    """Start a new fairness window. Only the nodes that had credit in the last one need clearing."""
    for entry in range(header.window_winners):
        nodes[nodes[entry].winner].window_credit = 0.0
    header.window_slots = header.window_nodes = header.window_winners = 0
    header.window_sum = header.window_squares = 0.0
