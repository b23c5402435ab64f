"""Legacy nodes: neighbours that keep to a fixed protocol, and always have a packet."""

from dataclasses import dataclass, replace

from aloha_env import checks
from aloha_env.checks import InputError

MOST_LEGACY_NODES = 1000
LONGEST_FRAME = 63
_LONGEST_WINDOW = 4096
_MOST_DOUBLINGS = 10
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


def legacy_mix(descriptions: object) -> Mix:
    """The nodes of a list such as ["tdma:10010", "aloha:0.2"]."""
    listed = [descriptions] if isinstance(descriptions, str) else descriptions
    if not isinstance(listed, list | tuple) or not all(isinstance(one, str) for one in listed):
        raise InputError(f"legacy must be a list of texts such as {_FORMS}, got {checks.show(descriptions)}")
    checks.whole_number("the number of legacy nodes", len(listed), 0, MOST_LEGACY_NODES)
    return tuple(map(_legacy_node, listed))


def _legacy_node(description: str) -> LegacyNode:
    rule, has_snr, snr_text = "".join(description.split()).partition("@")
    protocol, _, values = rule.partition(":")
    try:
        node = _node_with_protocol(protocol.lower(), values)
        if has_snr:
            node = replace(node, snr_db=checks.number("the SNR after @", _number(snr_text), *checks.SNR_DB_RANGE))
    except InputError as error:
        raise InputError(f"bad legacy node {checks.show(description)}: {error}. Write {_FORMS}") from None
    return node


def _node_with_protocol(protocol: str, values: str) -> LegacyNode:
    checks.choice("protocol", protocol, ("tdma", "aloha", "window", "backoff"))
    if protocol == "tdma":
        if not ("1" in values and set(values) <= {"0", "1"} and len(values) <= LONGEST_FRAME):
            raise InputError(f"a frame is up to {LONGEST_FRAME} digits 0 (silent) and 1 (sends), with at least one 1")
        return LegacyNode(frame=tuple(digit == "1" for digit in values))
    if protocol == "aloha":
        return LegacyNode(prob=checks.number("q", _number(values), checks.LEAST_TRANSMIT_PROB, 1))
    window, doublings = values, "0"
    if protocol == "backoff":
        window, _, doublings = values.partition(",")
    return LegacyNode(
        window=checks.whole_number("the window", _number(window), 1, _LONGEST_WINDOW),
        doublings=checks.whole_number("the number of doublings", _number(doublings), 0, _MOST_DOUBLINGS),
    )


def _number(text: str) -> float | str:
    """Any other text is left for a check to name."""
    try:
        return float(text)
    except ValueError:
        return text
