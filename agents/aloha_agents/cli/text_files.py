"""Decoding the text files that users bring."""

import codecs
from pathlib import Path

from aloha_baselines.storage import read_limited

MAX_TEXT_BYTES = 256 * 2**20
# UTF-32's mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each ASCII character.
    even, odd = raw[0:4096:2].count(0), raw[1:4096:2].count(0)
    if max(even, odd) > min(len(raw), 4096) / 8 + min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def read_text(path: Path, code_pages: bool) -> str:
    """The file's text, with "\\n" line ends.

    With `code_pages`, text that is not Unicode is read as Windows-1252. That suits a file in which only
    numbers matter, since code pages agree on those.
    """
    raw = read_limited(path, MAX_TEXT_BYTES)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook or an archive, not text: save it as CSV")
    encoding = _marked_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding or not code_pages:
            row = raw[: error.start].count(b"\n") + 1
            raise ValueError(f"{path}, row {row}: not valid {encoding or 'utf-8'} text; save it as UTF-8") from error
        text = raw.decode("cp1252", errors="replace")
    text = text.replace("\N{ZERO WIDTH NO-BREAK SPACE}", "").rstrip("\x1a\0")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
