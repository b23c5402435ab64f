"""The baselines' model of a cell: the mean flows of its devices, in a steady state and from tick to tick.

A device contends from its first attempt until it is served or gives up.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy  # It imports each of its slow parts on first use.

from aloha_env.families.rach.bursts import LEAST_PAUSE_MS, SLOT_MS, TICK_SLOTS
from aloha_env.families.rach.task import RachTask

# Beyond this many attempts, next to nobody gives up at a load worth choosing.
_MOST_ATTEMPTS = 100
# The points of the table of ticks: for the devices that contend, and for those that are admitted.
_TABLE_SHAPE = (192, 768)
# It reaches to this many admitted devices for each preamble, far into a jam.
_MOST_ADMITTED = 1.5


class Cell(NamedTuple):
    """What a base station knows of itself and of its reward.

    Attributes:
        preambles: the preambles in a slot.
        grants: the most devices that it can serve in a slot.
        attempts: a device gives up after this many.
        paused_slots: the mean pause after a failure.
        delay_cost, drop_cost: the reward's prices for a device's waiting, and for its giving up.
    """

    preambles: int
    grants: int
    attempts: int
    paused_slots: float
    delay_cost: float
    drop_cost: float


def cell_of(task: RachTask) -> Cell:
    options = RachTask().options() | task.options()  # A reward of the user's has no prices to read.
    preambles, grants = options["num_channels"], min(task.num_grants, options["num_channels"])
    attempts = min(options["max_attempts"] or _MOST_ATTEMPTS, _MOST_ATTEMPTS)
    pauses = np.ceil((LEAST_PAUSE_MS + task.backoff_ms * np.linspace(0.0005, 0.9995, 1000)) / SLOT_MS) - 1
    return Cell(preambles, grants, attempts, float(pauses.mean()), options["delay_cost"], options["drop_cost"])


class Flows(NamedTuple):
    """The steady state of a cell at each of many loads, as arrays of shape [load].

    Attributes:
        senders, served, given_up: the devices a slot that send, that get a grant, and that fail their last attempt.
        decoded: those whose preamble is heard, with or without a grant.
        paused: the devices that have failed and are not yet due.
        crowding: the share of preambles that are not idle, plus the share that collided.
    """

    senders: np.ndarray
    served: np.ndarray
    given_up: np.ndarray
    decoded: np.ndarray
    paused: np.ndarray
    crowding: np.ndarray


@functools.cache
def steady_flows(cell: Cell) -> Flows:
    """Iterate to a fixed point of the senders' shares by attempt, and the share of the detected that get a grant.

    The senders on a preamble are Poisson, and their mean is the load. One that is alone in its i-th attempt is heard
    with the chance 1 - e^-i.
    """
    loads = np.geomspace(1e-4, 12, 300)
    alone = np.exp(-loads)[:, None]
    heard = -np.expm1(-np.arange(1.0, cell.attempts + 1))
    granted = np.ones(len(loads))
    for _ in range(20):
        failures = 1 - alone * heard * granted[:, None]
        shares = np.cumprod(np.column_stack([np.ones(len(loads)), failures[:, :-1]]), axis=1)
        shares = shares / shares.sum(axis=1, keepdims=True)
        detected = loads * (shares * alone * heard).sum(axis=1)
        # The mean of min(detected preambles, grants), as a sum of the binomial's tails.
        served = scipy.special.bdtrc(np.arange(cell.grants), cell.preambles, detected[:, None]).sum(axis=1)
        granted = served / (detected * cell.preambles)
    senders = loads * cell.preambles
    given_up = senders * shares[:, -1] * failures[:, -1]
    collided = 1 - np.exp(-loads) * (1 + loads)
    retrying = senders - served - given_up
    return Flows(
        senders,
        served,
        given_up,
        decoded=detected * cell.preambles,
        paused=retrying * cell.paused_slots,
        crowding=detected + 2 * collided,
    )


class TickTable:
    """What a tick makes of the devices that contend and those that are admitted.

    In each slot, the flows are taken to be those of the steady state with as many senders.
    """

    def __init__(self, cell: Cell) -> None:
        flows, cycle = steady_flows(cell), cell.paused_slots + 1
        self._most_admitted = most_admitted = _MOST_ADMITTED * TICK_SLOTS * cell.preambles
        most_contending = most_admitted / TICK_SLOTS * min(cell.attempts, 10) * cycle
        # The points are even in the square root, and so finer where the cell works.
        self._spacing = np.sqrt([most_contending, most_admitted], dtype=np.float32) / np.array(_TABLE_SHAPE, np.float32)
        contending, admitted = (self._spacing[:, None, None] * np.indices(_TABLE_SHAPE)) ** 2
        totals = np.zeros((3, *_TABLE_SHAPE))
        for _ in range(TICK_SLOTS):
            senders = admitted / TICK_SLOTS + contending / cycle
            decoded, served, given_up = (
                senders * np.interp(senders, flows.senders, flow / flows.senders)
                for flow in (flows.decoded, flows.served, flows.given_up)
            )
            contending = contending + admitted / TICK_SLOTS - served - given_up
            totals += decoded, served, given_up
        self._table = np.array([contending, *totals], np.float32).reshape(4, -1)

    def __call__(self, contending: np.ndarray, admitted: np.ndarray) -> np.ndarray:
        """The devices that contend afterwards, and those decoded, served and given up, along a new first axis."""
        row, column = (
            np.minimum(np.sqrt(devices) / spacing + 0.5, points - 1).astype(np.int32)
            for devices, spacing, points in zip((contending, admitted), self._spacing, _TABLE_SHAPE, strict=True)
        )
        outcome = self._table.take(row * _TABLE_SHAPE[1] + column, axis=1)
        outcome[-1] += np.maximum(admitted - self._most_admitted, 0)  # Those beyond the table all give up.
        return outcome


tick_table = functools.cache(TickTable)
