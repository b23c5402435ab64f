"""Checked array arguments of the theory's functions."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.units import from_db

# A float for scalar arguments, else an array of their broadcast shape.
Values = Any


def counts(num_nodes: ArrayLike, name: str = "num_nodes", least: int = 1) -> np.ndarray:
    """Check numbers of nodes, and return them as an array of floats."""
    return checks.numbers_within(name, num_nodes, least, 1e12, whole=True)


def snrs(snr_db: ArrayLike, infinite: bool = False) -> np.ndarray:
    """Check SNRs in dB, and return them as linear ones. The range is wider than a `Network`'s, to approach limits."""
    return from_db(checks.numbers_within("snr_db", snr_db, -300, np.inf if infinite else 3000))


def thresholds(threshold: ArrayLike) -> np.ndarray:
    return checks.numbers_within("threshold", threshold, *checks.THRESHOLD_RANGE)


def probs(name: str, values: ArrayLike) -> np.ndarray:
    return checks.numbers_within(name, values, 1e-300, 1)


def backoff_shape(backoff: ArrayLike) -> np.ndarray:
    """Check and return the shape Q_0..Q_K, which starts at 1 and does not increase."""
    shape = checks.transmit_probs(backoff, "backoff")
    if shape[0] != 1:
        raise InputError(f"backoff lists q_i / q_0, so it must start with 1, got {checks.show(shape)}")
    return shape
