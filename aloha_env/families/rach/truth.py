"""The columns of `state()`: what a critic in training is told of a cell, and a policy never is."""

import numpy as np
from gymnasium.spaces import Box

from aloha_env.batch import Batch
from aloha_env.families.rach.bursts import TICK_SLOTS

# "Soon" is within this many steps, which is two seconds.
SOON_STEPS = 25
# Numbers of devices. The state has each over the number of preambles, and then ln(1 + that share).
_COUNTS = ("contending", "barred", "asleep", "waking in the step", "waking soon", "back in the step", "back soon")
# The last column is the mean number of attempts that the contending devices have made.
_SIZE = 2 * len(_COUNTS) + 1


def state_space() -> Box:
    return Box(0, np.inf, (_SIZE,), np.float32)


def describe_cells(batch: Batch, barred: np.ndarray, failed_attempts: np.ndarray) -> np.ndarray:
    """The state, shape [env, column].

    Args:
        batch: the simulator.
        barred: shape [env, 3]: the devices whose timer runs, ends in the coming step, and ends soon.
        failed_attempts: shape [env]: the attempts of all the contending devices together.
    """
    header = batch.networks.header
    contending, asleep = header["backlog"], header["activations"] - header["next_activation"]
    counts = np.column_stack([contending, barred[:, 0], asleep, _waking(batch), barred[:, 1:]])
    shares = counts / header["num_channels"][:, None]
    return np.column_stack([shares, np.log1p(shares), failed_attempts / np.maximum(contending, 1)]).astype(np.float32)


def _waking(batch: Batch) -> np.ndarray:
    """[env, 2]: the devices that wake in the coming step, and those that wake soon."""
    header, queues = batch.networks.header, batch.queues
    assert queues is not None
    # With ends of another type, each search would first convert every device's slot.
    ends = (header["slot"][:, None] + TICK_SLOTS * np.array([1, SOON_STEPS])).astype(queues.activations.dtype)
    asleep = zip(queues.activations, header["next_activation"].tolist(), header["activations"].tolist(), strict=True)
    return np.array(
        [devices[first:last, 0].searchsorted(ends[index]) for index, (devices, first, last) in enumerate(asleep)]
    )
