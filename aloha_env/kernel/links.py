"""A node's link beyond the paper's channel: a line of sight, fading that lasts, and acknowledgements that get lost."""

import math

from aloha_env.kernel.jit import inlined
from aloha_env.kernel.state import Record


@inlined
def next_gain(channel: Record, link: Record, slot: int, real: float, imaginary: float) -> float:
    """The power gain in `slot`, given a fresh unit complex Gaussian.

    Over d slots, g becomes a^d g + sqrt(1 - a^2d) w. So it needs drawing only in the slots in which it is used.
    """
    gap, kept, fresh = slot + 1 - link.drawn, channel.correlation, channel.fresh
    if link.drawn == 0:
        kept, fresh = 0.0, 1.0
    elif kept != 0 and gap > 1:
        kept = math.exp(-channel.decay * gap) * (-1 if kept < 0 and gap & 1 else 1)
        fresh = math.sqrt(1 - kept * kept)
    link.real, link.imaginary = kept * link.real + fresh * real, kept * link.imaginary + fresh * imaginary
    link.drawn = slot + 1
    return (channel.sight + channel.scatter * link.real) ** 2 + (channel.scatter * link.imaginary) ** 2


@inlined
def answer(channel: Record, link: Record, decoded: bool, draw: float) -> tuple[bool, bool]:
    """Whether a transmission is decoded for the first time, and whether its node hears so, given an Exp(1) draw."""
    new, acknowledged = decoded & ~link.repeating, decoded & (draw < channel.ack_cut)
    link.repeating = (link.repeating | decoded) & ~acknowledged
    return new, acknowledged


@inlined
def forget(link: Record) -> None:
    """Make the link that of a new node."""
    link.drawn, link.repeating = 0, False
