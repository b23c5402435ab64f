"""Decoding the text files that users bring."""

import math
from collections.abc import Sequence
from pathlib import Path

from aloha_baselines.storage import read_limited
from aloha_env.checks import InputError

UNICODE = ("utf_8", "utf_16", "utf_32")


def read_text(path: Path, most_bytes: int, most_lines: int, encodings: Sequence[str]) -> str:
    """The file's text in whichever of the `encodings` fits it best, with "\\n" line ends."""
    from charset_normalizer import from_bytes

    raw = read_limited(path, most_bytes)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive, not text: save it as CSV")
    lines = raw.count(b"\n") or raw.count(b"\r")
    if lines > most_lines:
        raise InputError(f"{path} has {lines:,} lines; the limit is {most_lines:,}")
    # A table of ids looks like noise to the library, and a short one may look better in a code page than in UTF-8.
    matches = from_bytes(raw, cp_isolation=list(encodings), threshold=math.inf)
    if not matches:
        raise InputError(f"{path} is not text in a known encoding: save it as UTF-8")
    text = min(matches, key=lambda match: "utf_8" not in match.could_be_from_charset)
    # Without its byte-order mark, UTF-16 reads as text with zeros between the letters.
    return str(text).replace("\0", "").replace("\r\n", "\n").replace("\r", "\n")
