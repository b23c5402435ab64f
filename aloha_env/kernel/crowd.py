"""The nodes of a network in which each decides for itself: who is present, legacy rules, and fairness.

A network has a fixed number of node indices, and a `PLACE` record describes whoever holds one now. Agents hold the
first indices, one agent after another as they come and go. Legacy nodes hold the rest.
"""

import math
from typing import NamedTuple

import numpy as np

from aloha_env.kernel.intrinsics import jain_index, larger, smaller
from aloha_env.kernel.jit import compiled, helper, inlined
from aloha_env.kernel.links import forget
from aloha_env.kernel.queues import discard
from aloha_env.kernel.state import Links, NetworkState, Queues, Record, record_dtype

FOREVER = 2**62

CENSUS = record_dtype(
    agent_places="i8",
    present="i8",
    next_stay="i8",
    fair_share="f8",  # the sum of 1 / present over the slots of the fairness window
    departed_squares="f8",  # what those who left in this window add to the index's denominator
)
PLACE = record_dtype(
    present="?",
    decoded="?",
    acknowledged="?",
    waiting="?",  # a newcomer with no success yet
    paused="?",  # whether it was absent, or had no packet, in some slot of this fairness window
    name="f4",
    channel="i4",  # on which it sent, from 1; 0 if it did not
    random_channel="i4",  # a legacy node's in the coming slot, from 0
    ack_draw="f8",
    newest="i8",  # as the receiver has it, but only once the node has heard so
    stay="i8",
    leaves="i8",
    window_successes="f8",
    share_before="f8",  # the census's fair_share when the node came
)
# Sorted by `joins`, and closed by one that never does. A node is present from `joins` up to, not including, `leaves`.
STAY = record_dtype(joins="i8", leaves="i8", place="i8", name="f4")
LEGACY = record_dtype(
    frame_bits="i8", frame="i8", prob="f8", window="i8", doublings="i8", stage="i8", waited="i8", draw="f8"
)


class Crowds(NamedTuple):
    """Who is in each network of a batch, along a first axis."""

    census: np.ndarray
    places: np.ndarray
    stays: np.ndarray
    legacy: np.ndarray
    gains: np.ndarray  # [place, channel] in the coming slot
    outcomes: np.ndarray  # [channel] of the last slot: the name of a node that was decoded; else 0 if idle, or -1


@inlined
def _weighted_square(census: Record, place: Record) -> float:
    """Return x^2 / w, where x is a node's successes in the window and w its equal share of the slots of its stay."""
    if place.window_successes == 0:
        return 0.0
    return place.window_successes**2 / (census.fair_share - place.share_before)


@helper
def _open_window_fairness(header: Record, census: Record, places: np.ndarray) -> float:
    """Return (sum x)^2 / (sum w * sum x^2 / w), where sum w is the slots. If nobody comes or goes, it is Jain's."""
    if header.window_sum == 0:
        return 0.0
    squares = census.departed_squares
    for index in range(header.num_nodes):
        squares += _weighted_square(census, places[index])
    return smaller(jain_index(header.window_sum, squares, header.window_slots), 1.0)


@inlined
def _steady_and_starved(header: Record, places: np.ndarray) -> tuple[int, int]:
    """Return the nodes that have had a packet all through the open window, and those of them without a success."""
    steady = starved = 0
    for index in range(header.num_nodes):
        if not places[index].paused:
            steady += 1
            starved += places[index].window_successes == 0
    return steady, starved


@inlined
def close_slot(header: Record, census: Record, places: np.ndarray) -> tuple[int, int]:
    """Move the clock. `header.fairness` is the last complete window's, or that of the slots so far before one.

    If a window ends, returns its steady and its starved nodes.
    """
    steady = starved = 0
    header.slot += 1
    header.window_slots += 1
    census.fair_share += 1 / larger(census.present, 1)
    if header.window_slots == header.window or header.slot < header.window:
        header.fairness = _open_window_fairness(header, census, places)
    if header.window_slots == header.window:
        steady, starved = _steady_and_starved(header, places)
        header.window_slots = 0
        header.window_sum = census.fair_share = census.departed_squares = 0.0
        for index in range(header.num_nodes):
            places[index].window_successes = places[index].share_before = 0.0
            places[index].paused = False
    return steady, starved


@compiled
def judge_open_windows(headers: np.ndarray, crowds: Crowds, figures: np.ndarray) -> None:
    """Write each network's index, steady nodes and starved nodes of its unfinished window into figures[:, network]."""
    for row in range(len(headers)):
        figures[0, row] = _open_window_fairness(headers[row], crowds.census[row], crowds.places[row])
        figures[1, row], figures[2, row] = _steady_and_starved(headers[row], crowds.places[row])


@inlined
def come_and_go(
    network: NetworkState,
    queues: Queues | None,
    links: Links | None,
    census: Record,
    places: np.ndarray,
    stays: np.ndarray,
) -> None:
    """Remove the agents whose stay ends before the coming slot, and add those whose stay begins with it."""
    slot = network.header.slot
    for index in range(census.agent_places):
        place = places[index]
        if place.leaves == slot and place.present:
            census.departed_squares += _weighted_square(census, place)
            census.present -= 1
            place.present = place.acknowledged = place.waiting = False
            place.channel = 0
            place.window_successes = 0.0
            if queues is not None:
                discard(network.header, queues, index, queues.nodes[index].length)
    while stays[census.next_stay].joins == slot:
        stay = stays[census.next_stay]
        place = places[stay.place]
        place.present = True
        place.waiting = slot > 0
        place.share_before = census.fair_share
        place.stay = census.next_stay
        place.leaves, place.name = stay.leaves, stay.name
        network.nodes[stay.place].newest = place.newest = slot
        if links is not None:
            forget(links, stay.place)
        census.present += 1
        census.next_stay += 1


@inlined
def legacy_sends(node: Record, slot: int) -> bool:
    """Decide by its Exp(1) draw whether a legacy node sends. A wait ends with the chance 1 / (the slots left)."""
    allowed = (node.frame_bits >> (slot % node.frame)) & 1
    slots_left = (node.window << node.stage) - node.waited
    return math.exp(-node.draw) * slots_left < node.prob * allowed


@inlined
def legacy_hears(node: Record, sent: bool, acknowledged: bool) -> None:
    """Move a legacy node's backoff on by one slot."""
    if sent:
        node.stage = 0 if acknowledged else smaller(node.stage + 1, node.doublings)
        node.waited = 0
    else:
        node.waited = smaller(node.waited + 1, (node.window << node.stage) - 1)
