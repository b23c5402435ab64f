"""Legacy nodes: neighbours that keep to a fixed protocol, and always have a packet."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from aloha_env import checks

MOST_LEGACY_NODES, LONGEST_FRAME, _LONGEST_WINDOW, _MOST_DOUBLINGS = 1000, 63, 4096, 10
_FORMS = "'tdma:10010', 'aloha:0.2', 'window:4' or 'backoff:4,2'"


@dataclass(frozen=True)
class LegacyNode:
    """All four protocols as one rule. Each leaves the others' fields at their defaults.

    Attributes:
        frame: for each slot of a repeating frame, whether the node may send in it.
        prob: its chance of doing so.
        window: after it has sent, it waits a uniform 0 to window - 1 slots.
        doublings: how often failures in a row may double that window. A success restores it.
        snr_db: its mean SNR, or None for that of the agents.
    """

    frame: tuple[bool, ...] = (True,)
    prob: float = 1.0
    window: int = 1
    doublings: int = 0
    snr_db: float | None = None


Mix = tuple[LegacyNode, ...]


def legacy_mix(descriptions: str | Sequence[str]) -> Mix:
    """The nodes of a list such as ["tdma:10010", "aloha:0.2"]."""
    listed: Any = [descriptions] if isinstance(descriptions, str) else descriptions
    if not isinstance(listed, list | tuple) or not all(isinstance(one, str) for one in listed):
        raise ValueError(f"legacy must be a list of texts such as {_FORMS}, got {checks.show(descriptions)}")
    checks.whole_number("the number of legacy nodes", len(listed), 0, MOST_LEGACY_NODES)
    return tuple(map(_legacy_node, listed))


def _legacy_node(description: str) -> LegacyNode:
    rule, at, level = "".join(description.split()).partition("@")
    protocol, _, values = rule.partition(":")
    try:
        fields = _fields(protocol.lower(), values)
        snr_db = checks.number("the SNR after @", _number(level), *checks.SNR_DB_RANGE) if at else None
    except ValueError as error:
        raise ValueError(f"bad legacy node {checks.show(description)}: {error}. Write {_FORMS}") from None
    return LegacyNode(**fields, snr_db=snr_db)


def _fields(protocol: str, values: str) -> dict[str, Any]:
    checks.choice("protocol", protocol, ("tdma", "aloha", "window", "backoff"))
    if protocol == "tdma":
        if not ("1" in values and set(values) <= {"0", "1"} and len(values) <= LONGEST_FRAME):
            raise ValueError(f"a frame is up to {LONGEST_FRAME} digits 0 (silent) and 1 (sends), with at least one 1")
        return {"frame": tuple(digit == "1" for digit in values)}
    if protocol == "aloha":
        return {"prob": checks.number("q", _number(values), checks.LEAST_TRANSMIT_PROB, 1)}
    window, _, doublings = values.partition(",") if protocol == "backoff" else (values, "", "0")
    return {
        "window": checks.whole_number("the window", _number(window), 1, _LONGEST_WINDOW),
        "doublings": checks.whole_number("the number of doublings", _number(doublings), 0, _MOST_DOUBLINGS),
    }


def _number(text: str) -> float | str:
    """Any other text is left for a check to name."""
    try:
        return float(text)
    except ValueError:
        return text
