"""Which of a slot's packets are decoded.

Every receiver is reduced to a bar (floor, slope): a packet is decoded when its power is at least
floor + slope * the other senders' power. The floor is positive, so a silent node never passes.
"""

import numpy as np

from aloha_env.kernel.intrinsics import smaller
from aloha_env.kernel.jit import inlined, summing
from aloha_env.units import Numeric

RECEIVERS = ("capture", "collision", "sic")
# Those after the first two are given the power of every sender in the slot.
CAPTURE, COLLISION, SIC = range(len(RECEIVERS))
_ANY_POWER, _NO_POWER = 1e-300, 1e300


@inlined
def is_decoded(power: float, total: float, floor: float, slope: float) -> bool:
    return power >= floor + slope * (total - power)


@inlined
def collision_bar(alone: bool) -> tuple[float, float]:
    """Return a bar that any power passes if its sender is alone, and none otherwise. It needs no branch."""
    return _ANY_POWER + (1 - alone) * _NO_POWER, 0.0


@inlined
def decoding_bar(receiver: int, threshold: float, alone: bool, powers: np.ndarray, count: int) -> tuple[float, float]:
    """Return a slot's bar. Only the collision receiver reads `alone`, and only SIC reads `powers[:count]`."""
    if receiver == CAPTURE:
        return threshold, threshold
    if receiver == COLLISION:
        return collision_bar(alone)
    return _cancellation_floor(threshold, powers, count), 0.0


@summing
def _cancellation_floor(threshold: float, powers: np.ndarray, count: int) -> float:
    """Return the least power that ordered SIC decodes.

    A packet that passes against everything not yet cancelled also passes after the stronger ones are
    gone. So cancelling all that pass at once, until none does, decodes the same packets as going one by
    one, without a sort.
    """
    floor = np.inf
    before = np.inf
    while True:
        remaining = 0.0
        for index in range(count):
            remaining += powers[index] if powers[index] < floor else 0.0
        if remaining == before or remaining == 0:
            return floor
        before = remaining
        floor = smaller(floor, threshold / (1 + threshold) * (1 + remaining))


@inlined
def decoded_up_to(decoded_below: Numeric, power: Numeric, noise_and_weaker: Numeric, threshold: Numeric) -> Numeric:
    """Count the packets that SIC decodes among sorted ones, from the weakest up. Return the count after one more.

    A packet that does not clear the noise and the weaker ones stops the receiver before it reaches those.
    """
    return decoded_below + np.float32(1) if power >= threshold * noise_and_weaker else np.float32(0)
