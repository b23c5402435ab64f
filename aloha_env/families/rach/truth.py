"""The columns of `state()`: what a critic in training is told of a cell, and a policy never is."""

import numpy as np
from gymnasium.spaces import Box

from aloha_env.batch import Batch
from aloha_env.families.rach.bursts import TICK_SLOTS
from aloha_env.families.rach.gate import Gate

# "Soon" is within two seconds.
_SOON_TICKS = 25
# Numbers of devices. The state has each over the number of preambles, and then ln(1 + that share).
_COUNTS = ("contending", "barred", "asleep", "waking in the step", "waking soon", "back in the step", "back soon")
_COUNTS_WITH_NOTICE = ("checked in the 1st step", "in the 2nd", "in the 3rd", "passing in the 1st")


def state_space(notice: bool) -> Box:
    """After the counts come the mean attempts of the contending devices and, with notice, the announced q."""
    size = 2 * len(_COUNTS) + 1
    if notice:
        size += 2 * len(_COUNTS_WITH_NOTICE) + 1
    return Box(0, np.inf, (size,), np.float32)


def describe_cells(
    batch: Batch, gate: Gate | None, step_ticks: int, failed_attempts: np.ndarray, announced_prob: np.ndarray | None
) -> np.ndarray:
    """The state, shape [env, column]. `failed_attempts` are those of all contending devices together."""
    header = batch.networks.header
    contending, asleep = header["backlog"], header["activations"] - header["next_activation"]
    horizons = np.array([_SOON_TICKS, step_ticks, 2 * step_ticks, 3 * step_ticks])
    waking = _waking(batch, horizons)
    back = np.zeros_like(waking) if gate is None else gate.returning(horizons)
    barred = np.zeros_like(asleep) if gate is None else gate.counts["barred"]
    counts = [contending, barred, asleep, waking[:, 1], waking[:, 0], back[:, 1], back[:, 0]]
    others = [failed_attempts / np.maximum(contending, 1)]
    if announced_prob is not None:
        checks = np.diff((waking + back)[:, 1:], prepend=0)
        counts += [checks, announced_prob * checks[:, 0]]
        others.append(announced_prob)
    shares = np.column_stack(counts) / header["num_channels"][:, None]
    return np.column_stack([shares, np.log1p(shares), *others]).astype(np.float32)


def _waking(batch: Batch, ticks: np.ndarray) -> np.ndarray:
    """The devices that wake within each of these numbers of ticks, shape [env, number]."""
    header, queues = batch.networks.header, batch.queues
    assert queues is not None
    # With ends of another type, each search would first convert every device's slot.
    ends = (header["slot"][:, None] + TICK_SLOTS * ticks).astype(queues.activations.dtype)
    asleep = zip(queues.activations, header["next_activation"].tolist(), header["activations"].tolist(), strict=True)
    return np.array(
        [devices[first:last, 0].searchsorted(ends[index]) for index, (devices, first, last) in enumerate(asleep)]
    )
