"""Which cells of a column of ids name the same device.

- One device: ids that differ in case, or two forms of an accent or of an address, such as 70B3D57E and 70-b3-d5-7e.
- Two devices: padded Base64 that differs in case.
- An error, since they may be one device or two: ids that differ only in leading zeros or a final full stop.
- An error, since it may hide several devices: a repeated id that is rounded (1.23456E+14) or a placeholder (n/a, NULL).
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence

from aloha_env.checks import InputError

_HEXADECIMAL = re.compile(r"(0x)?([0-9a-f]{2}[-: ]?){4,}", re.IGNORECASE)
_CONTROL_CODES = re.compile(r"\x1b\[[\d;]*m|[\x00-\x1f]")
_BASE_64 = re.compile(r"[\w+/-]{6,}={1,2}")
_WHOLE_NUMBER = re.compile(r"0*(0|[1-9]\d*+)(\.0+)?")
_NO_ID = re.compile(r"-+|\?+|#.*[!?]|#+|#?n/?a|nan|null|none|unknown", re.IGNORECASE)
_SCIENTIFIC = re.compile(r"\d(?:[.,](\d+))?e\+(\d{1,3})", re.IGNORECASE)
# A spreadsheet keeps 15 digits of a number, and writes zeros for the rest. One or two may be chance.
_PERHAPS_ROUNDED = re.compile(r"[1-9]\d{14}000+")


def device_numbers(ids: Sequence[str]) -> list[int]:
    """For each id, the number of its device, in the order of first appearance."""
    devices: dict[str, int] = {}
    numbers = {id_: devices.setdefault(_likely_name(id_), len(devices)) for id_ in dict.fromkeys(ids)}
    return [numbers[id_] for id_ in ids]


def check_ids(ids: Sequence[str], where: Callable[[int], str]) -> None:
    """Refuse ids that cannot surely tell devices apart. `where` describes the cell at an index."""
    spellings: dict[str, str] = {}
    for id_, rows in Counter(ids).items():
        if not id_:
            raise InputError(f"{where(ids.index(id_))} is empty")
        if rows > 1 and (_NO_ID.fullmatch(id_) or _PERHAPS_ROUNDED.fullmatch(id_) or _is_rounded(id_)):
            raise InputError(
                f"{where(ids.index(id_))} is {id_!r}, which could stand for several devices. Give each row its whole "
                "id (in a spreadsheet, import them as text), or give --device-column none if each row is one node"
            )
        first = spellings.setdefault(_likely_name(id_), id_)
        if _sure_name(first) != _sure_name(id_):
            raise InputError(
                f"{where(ids.index(id_))} is {id_!r}, and an earlier row has {first!r}. Spell them alike if they are "
                "one device, and else further apart"
            )


def _sure_name(id_: str) -> str:
    """The id without what never tells two apart: control codes, case, and how accents or addresses are stored."""
    name = unicodedata.normalize("NFC", _CONTROL_CODES.sub("", id_)).removeprefix("'")
    if _HEXADECIMAL.fullmatch(name):
        return re.sub(r"^0x|[-: ]", "", name.lower())
    return name if _BASE_64.fullmatch(name) else name.casefold()


def _likely_name(id_: str) -> str:
    """The id without what seldom tells two apart: leading zeros and a final stop."""
    name = _sure_name(id_)
    if number := _WHOLE_NUMBER.fullmatch(name):
        return number[1]
    return name.rstrip(".")


def _is_rounded(id_: str) -> bool:
    number = _SCIENTIFIC.fullmatch(id_)
    return number is not None and len(number[1] or "") < int(number[2])
