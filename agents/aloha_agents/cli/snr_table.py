"""The rows of a CSV file with a column of SNRs, as spreadsheets and loggers save it.

Rows above the header, a row of units under it, and blank rows are skipped. Every other row gives an SNR or an error.
"""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from aloha_agents.cli.text_files import read_text
from aloha_env import checks

_DELIMITERS = "\t;,|"
_NO_DELIMITER = "\x1f"
_HEADER_ROWS = 100
_EXACT_HEADING = re.compile(r"(mean|avg|average)?(rx|received)?snr(in)?(db)?")
_NUMBER = re.compile(r"'?([+-]?) ?((?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?) ?(?:db)?", re.IGNORECASE)
_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|sum|summe|gesamt|average|avg|mean|median|mittelwert|moyenne|count)"
    r"( of\b.*|\W+(snr|value|db|nodes)\b.*|\W*)",
    re.IGNORECASE,
)
_OTHER_STATISTIC = re.compile(r"std|dev|var|sigma|margin|threshold|ratio|(?<![a-z])(min|max)", re.IGNORECASE)
_UNIT = re.compile(r"[\[(]? ?(in )?(db|decibels?) ?[\])]?", re.IGNORECASE)
_PLAIN = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-")
    | dict.fromkeys("\u200b\u200e\u200f\u2060")
    | {chr(0xFF01 + code): chr(0x21 + code) for code in range(94)}  # Full-width forms.
)


class SnrTable(NamedTuple):
    levels: list[float]  # in dB
    rows: list[int]  # where each stands in the file
    other_columns: dict[str, list[str]]  # by their headings
    where: str  # in words


class _Header(NamedTuple):
    exact: bool
    width: int
    above_a_number: bool
    row: int
    delimiter: str
    cells: list[str]
    columns: list[int]


def _number(cell: str) -> float | None:
    match = _NUMBER.fullmatch(cell)
    return float(match[1] + match[2].replace(",", ".")) if match else None


def _could_be_an_snr(cell: str) -> bool:
    level = _number(cell)
    return level is not None and checks.SNR_DB_RANGE[0] <= level <= checks.SNR_DB_RANGE[1]


def _rows(path: Path, text: str, delimiter: str, strict: bool = True) -> Iterator[tuple[int, list[str]]]:
    """(row number, cells up to the last one with content) of each row that is not blank."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)
    number = 0
    try:
        for number, row in enumerate(reader, start=1):
            cells = [" ".join(cell.translate(_PLAIN).split()) for cell in row]
            while cells and not cells[-1].strip(_DELIMITERS + " "):
                cells.pop()
            if cells:
                yield number, cells
    except csv.Error as error:
        raise ValueError(f"{path}, row {number + 1}: a quotation mark is misplaced or not closed ({error})") from error


def squeezed(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.casefold())


def _headers(path: Path, text: str, delimiter: str, named: str | None) -> Iterator[_Header]:
    """Rows that could be the header, if this is the delimiter. A title may mention the SNR too."""
    rows = list(islice(_rows(path, text, delimiter, strict=False), _HEADER_ROWS))
    for (number, cells), (_, below) in zip(rows, [*rows[1:], (0, [])], strict=False):
        names = list(map(squeezed, cells))
        wanted = _EXACT_HEADING if named is None else re.compile(squeezed(named))
        exact = [column for column, name in enumerate(names) if wanted.fullmatch(name)]
        loose = [
            column
            for column, name in enumerate(names[: len(below)])
            if (column in exact or (named is None and "snr" in name and not _OTHER_STATISTIC.search(cells[column])))
            and (_number(below[column]) is not None or _UNIT.fullmatch(below[column]))
        ]
        if exact or loose:
            yield _Header(bool(exact), len(cells), bool(loose), number, delimiter, cells, exact or loose)


def _find_header(path: Path, text: str, named: str | None) -> _Header | None:
    found = [header for delimiter in _DELIMITERS for header in _headers(path, text, delimiter, named)]
    if not found and named is not None:
        raise ValueError(f"{path} has no column {named!r} in its first {_HEADER_ROWS} rows")
    if not found:
        return None
    header = max(found, key=lambda header: (header.exact, header.width, header.above_a_number, -header.row))
    names = [header.cells[column] for column in header.columns]
    if len(names) > 1:
        raise ValueError(
            f"{path}, row {header.row}: several columns could hold the SNR, {names}; name one with --snr-column"
        )
    if re.search(r"lin(ear)?\b|dbm", names[0], re.IGNORECASE):
        raise ValueError(f"{path}, row {header.row}: the column {names[0]!r} is not in dB, which is needed")
    # In a file of one column, a comma can only be a decimal one.
    return header._replace(delimiter=_NO_DELIMITER) if header.width == 1 else header


def _level(path: Path, row: int, cell: str) -> float:
    level = _number(cell)
    if level is None:
        problem = f"{cell[:40]!r} is not a number" if cell else "the SNR is missing"
        raise ValueError(f"{path}, row {row}: {problem}; expected an SNR such as 12.5 or -3 dB")
    return checks.number(f"{path}, row {row}: the SNR in dB", level, *checks.SNR_DB_RANGE)


def _bare_column(path: Path, text: str) -> Iterator[tuple[int, float, list[str]]]:
    for row, (cell, *_) in _rows(path, text, _NO_DELIMITER, strict=False):
        if "," in cell or _number(cell) is None:
            raise ValueError(
                f"{path}, row {row}: {cell[:40]!r} is not one plain number, and no header names the SNR column; "
                "head the column of mean SNRs in dB with snr_db"
            )
        yield row, _level(path, row, cell), []


def _is_row_of_units(snr_cell: str, cells: list[str]) -> bool:
    return bool(_UNIT.fullmatch(snr_cell)) or {*cells} <= {"", "-"}


def _headed_column(path: Path, text: str, header: _Header) -> Iterator[tuple[int, float, list[str]]]:
    (column,) = header.columns
    total, labelled, first = 0.0, 0, True
    # Quoted cells may be followed by spaces, which the strict reader refuses.
    for row, cells in _rows(path, re.sub(r'" +(?=[\t;,|\n]|$)', '"', text), header.delimiter):
        cell = cells[column] if column < len(cells) else ""
        if row < header.row and len(cells) == header.width and _could_be_an_snr(cell):
            raise ValueError(
                f"{path}, row {row}: this looks like a node, but it is above the header in row {header.row}"
            )
        if row <= header.row or (first and _is_row_of_units(cell, cells)):
            first = row <= header.row
            continue
        first = False
        if len(cells) > header.width:
            raise ValueError(
                f"{path}, row {row}: {len(cells)} cells, but the header has {header.width}; "
                "a decimal comma needs quotes, or semicolons between cells"
            )
        if _SUMMARY.fullmatch(label := next(filter(None, cells))):
            raise ValueError(f"{path}, row {row}: {label!r} looks like a summary, not a node; delete the row")
        level = _level(path, row, cell)
        if any(cells[:column] + cells[column + 1 :]):
            total, labelled = total + level, labelled + 1
        elif column and labelled > 1 and min(abs(level - total), abs(level - total / labelled)) < 0.051:
            raise ValueError(
                f"{path}, row {row}: {cell!r} has no label and looks like the mean or sum of the rows above"
            )
        yield row, level, cells


def read_snr_table(path: Path, snr_column: str | None = None) -> SnrTable:
    text = read_text(path, code_pages=True)
    text = re.sub(r'\A"?sep=.?"?[\t;,|]*(?=\n)', "", text, flags=re.IGNORECASE)
    header = _find_header(path, text, snr_column)
    if header is None or header.delimiter == _NO_DELIMITER:
        text = "\n".join(line.rstrip(_DELIMITERS + " ") for line in text.split("\n"))
    column = _bare_column(path, text) if header is None else _headed_column(path, text, header)
    found = list(islice(column, checks.MAX_NODES + 1))
    if not 1 <= len(found) <= checks.MAX_NODES:
        count = "more" if found else "none"
        raise ValueError(f"{path} must have 1 to {checks.MAX_NODES:,} rows with an SNR, but has {count}")
    first, last = found[0][0], found[-1][0]
    where = f"rows {first} to {last} of {path}"
    others: dict[str, list[str]] = {}
    if header is not None:
        where += f", column {header.cells[header.columns[0]]!r}"
        for place, heading in enumerate(header.cells):
            if place != header.columns[0]:
                name = heading if heading and heading not in others else f"column {place + 1}"
                others[name] = [cells[place] if place < len(cells) else "" for *_, cells in found]
    if blank := last - first + 1 - len(found):
        where += f", skipping {blank} blank row(s)"
    return SnrTable([level for _, level, _ in found], [row for row, *_ in found], others, where)
