"""Conversions between decibels, thresholds, bits and speeds."""

from typing import Any

import numpy as np

from aloha_env import checks

# A number, or an array of them. These functions return what they are given.
Numeric = Any

_SPEED_OF_LIGHT = 299_792_458
_J0_IS_HALF_AT = 1.5211440576687651


def from_db(level_db: Numeric) -> Numeric:
    return 10.0 ** (level_db / 10)


def to_db(level: Numeric) -> Numeric:
    return 10 * np.log10(level)


def bits_per_packet(threshold: Numeric) -> Numeric:
    """The encoding rate log2(1 + mu), in bit/s/Hz."""
    return np.log1p(threshold) / np.log(2)


def threshold_carrying(bits: Numeric) -> Numeric:
    """The threshold for this many bits. It is a hair over the exact one, so that rounding leaves no bit behind."""
    return 1.0001 * np.expm1(bits * np.log(2))


def whole_packet_threshold(threshold: Numeric, packet_bits: float) -> Numeric:
    """The nearest threshold that carries whole packets, or an equal piece of one.

    Just under such a threshold every packet needs one more transmission: a cliff for any search or exploration.
    """
    packets = bits_per_packet(threshold) / packet_bits
    packets = np.where(packets >= 1, np.rint(packets), 1 / np.maximum(np.rint(1 / packets), 1))
    return threshold_carrying(packets * packet_bits)


def doppler_correlation(speed: float, carrier: float, slot_length: float, match: str = "coherence") -> float:
    """The `fading_correlation` of a moving node.

    In Clarke's model, the complex gain's correlation over d slots is J0(2 pi f_D T d). The simulator's is a^d, which
    can agree with that at only one lag.

    Args:
        speed: the node's speed, in m/s.
        carrier: the carrier frequency, in Hz.
        slot_length: the length T of a slot, in seconds.
        match: "coherence" agrees at the lag at which Clarke's correlation is 1/2, so that fades last about as long.
            "slot" agrees at a lag of one slot, and makes slow fades last many times too long. Where the correlation
            is under 1/2 after one slot already, both give the same.

    Returns:
        The correlation a of the complex gain from one slot to the next.

    Example:
        >>> round(doppler_correlation(speed=1.5, carrier=2e9, slot_length=1e-3), 3)
        0.972
    """
    from scipy.special import j0  # SciPy is slow to import, and environments do not need it.

    checks.choice("match", match, ("slot", "coherence"))
    doppler = checks.number("speed", speed, 0, 1e5) * checks.number("carrier", carrier, 1e3, 1e15) / _SPEED_OF_LIGHT
    angle = 2 * np.pi * doppler * checks.number("slot_length", slot_length, 1e-12, 1e6)
    if match == "coherence" and angle < _J0_IS_HALF_AT:
        return 0.5 ** (angle / _J0_IS_HALF_AT)
    return float(j0(angle))


def jain_of_sums(total: Numeric, squares: Numeric, count: Numeric) -> Numeric:
    """Jain's index of `count` shares, from their sum and the sum of their squares. The kernel compiles this too."""
    return total * total / (count * squares + 1e-300)  # It is 0 where nobody got anything.
