"""The rows of a CSV file with a column of SNRs, as spreadsheets and loggers save it.

Rows above the header, a row of units under it, and blank rows are skipped. Every other row gives an SNR or an error.
"""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import compress, islice
from pathlib import Path
from typing import NamedTuple

from aloha_agents.cli.text_files import UNICODE, read_text
from aloha_baselines.storage import MIB
from aloha_env import checks
from aloha_env.checks import InputError

# For str.translate: what word processors and spreadsheets put in place of ASCII.
_PLAIN_CHARACTERS = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-")
    | dict.fromkeys("\u00a0\u202f\u3000" + "".join(map(chr, range(0x2000, 0x200B))), " ")
    | dict.fromkeys("\u200b\u200e\u200f\u2060\ufeff\x1a")  # These have no width.
    | {chr(0xFF01 + code): chr(0x21 + code) for code in range(94)}  # These have the full width.
)
_MOST_BYTES = 256 * MIB
_MOST_CELLS = 10**8
_LONGEST_LINE = 100_000
_HEADER_ROWS = 100
# Code pages agree on numbers and separators, so two that have a letter for every byte serve for all.
_ENCODINGS = (*UNICODE, "cp1252", "latin_1")
_DELIMITERS = "\t;,|"
_NO_DELIMITER = "\x1f"
_EXACT_HEADING = re.compile(r"(mean|avg|average)?(rx|received)?snr(in)?(db)?")
_NUMBER = re.compile(r"'?([+-]?) ?((?:\d++[.,]?\d*+|[.,]\d++)(?:e[+-]?\d++)?) ?(?:db)?", re.IGNORECASE)
_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|sum|summe|gesamt|average|avg|mean|median|mittelwert|moyenne|count)"
    r"( of\b.*|\W+(snr|value|db|nodes)\b.*|\W*)",
    re.IGNORECASE,
)
_OTHER_STATISTIC = re.compile(r"std|dev|var|sigma|margin|threshold|ratio|(?<![a-z])(min|max)", re.IGNORECASE)
_UNIT = re.compile(r"[\[(]? ?(in )?(db|decibels?) ?[\])]?", re.IGNORECASE)
# A mean or a sum that was rounded to one decimal is this close to the true one.
_ROUNDING = 0.051


class SnrTable(NamedTuple):
    levels: list[float]  # in dB
    rows: list[int]  # where each stands in the file
    other_columns: dict[str, list[str]]  # by their headings
    where: str  # in words

    def only(self, kept: Sequence[bool]) -> "SnrTable":
        others = {heading: list(compress(cells, kept)) for heading, cells in self.other_columns.items()}
        return SnrTable(list(compress(self.levels, kept)), list(compress(self.rows, kept)), others, self.where)


class _Row(NamedTuple):
    number: int
    cells: list[str]  # up to the last one with content
    width: int  # the number of cells as written

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class _Header(NamedTuple):
    row: _Row
    delimiter: str
    snr_columns: list[int]
    likelihood: tuple[int, ...]  # of being the true header, to compare with others


def read_snr_table(path: Path, snr_column: str | None = None) -> SnrTable:
    text = read_text(path, _MOST_BYTES, checks.MAX_NODES + _HEADER_ROWS, _ENCODINGS)
    _check_line_lengths(path, text)
    text = re.sub(r'\A"?sep=.?"?[\t;,|]*(?=\n)', "", text, flags=re.IGNORECASE)  # Excel's name for the delimiter.
    header = _find_header(path, text, snr_column)
    if header is None or header.delimiter == _NO_DELIMITER:
        text = "\n".join(line.rstrip(_DELIMITERS + " ") for line in text.split("\n"))
    elif (cells := len(header.row.cells) * text.count("\n")) > _MOST_CELLS:
        raise InputError(f"{path} has {cells:,} cells; the limit is {_MOST_CELLS:,}. Delete some columns")
    found = list(_bare_column(path, text) if header is None else _headed_column(path, text, header))
    if not 1 <= len(found) <= checks.MAX_NODES:
        raise InputError(f"{path} must have 1 to {checks.MAX_NODES:,} rows with an SNR, but has {len(found) or 'none'}")
    numbers = [row.number for row, _ in found]
    where = f"rows {numbers[0]} to {numbers[-1]} of {path}"
    others: dict[str, list[str]] = {}
    if header is not None:
        where += f", column {header.row.cells[header.snr_columns[0]]!r}"
        for column, heading in enumerate(header.row.cells):
            if column not in header.snr_columns:
                name = heading if heading and heading not in others else f"column {column + 1}"
                others[name] = [row.cell(column) for row, _ in found]
    if blank := numbers[-1] - numbers[0] + 1 - len(numbers):
        where += f", skipping {blank} blank row(s)"
    return SnrTable([level for _, level in found], numbers, others, where)


def squeezed(heading: str) -> str:
    """A heading in lower case and without punctuation."""
    return re.sub(r"[\W_]", "", heading.casefold())


def _check_line_lengths(path: Path, text: str) -> None:
    start = 0
    while len(text) - start > _LONGEST_LINE:
        end = text.rfind("\n", start, start + _LONGEST_LINE + 1)
        if end < 0:
            line = text.count("\n", 0, start) + 1
            raise InputError(f"{path}, line {line}: it is longer than the limit of {_LONGEST_LINE:,} characters")
        start = end + 1


def _rows(path: Path, text: str, delimiter: str, strict: bool = False) -> Iterator[_Row]:
    """The rows that are not blank."""
    lines = (match[0] for match in re.finditer(r".*\n|.+", text))
    number = 0
    try:
        for written in csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict):
            number += 1
            cells = [" ".join(cell.translate(_PLAIN_CHARACTERS).split()) for cell in written]
            while cells and not cells[-1].strip(_DELIMITERS + " "):
                cells.pop()
            if cells:
                yield _Row(number, cells, len(written))
    except csv.Error as error:
        raise InputError(f"{path}, row {number + 1}: a quotation mark is misplaced or not closed ({error})") from error


def _find_header(path: Path, text: str, named: str | None) -> _Header | None:
    candidates = []
    for delimiter in _DELIMITERS:
        rows = list(islice(_rows(path, text, delimiter), 2 * _HEADER_ROWS))
        for index, row in enumerate(rows[:_HEADER_ROWS]):
            if candidate := _as_header(row, rows[index + 1 :], delimiter, named):
                candidates.append(candidate)
    if not candidates:
        if named is not None:
            raise InputError(f"{path} has no column {named!r} in its first {_HEADER_ROWS} rows")
        return None
    header = max(candidates, key=lambda candidate: candidate.likelihood)
    where, names = f"{path}, row {header.row.number}", [header.row.cells[column] for column in header.snr_columns]
    if len(names) > 1:
        raise InputError(f"{where}: several columns could hold the SNR, {names}; name one with --snr-column")
    if re.search(r"lin(ear)?\b|dbm", names[0], re.IGNORECASE):
        raise InputError(f"{where}: the column {names[0]!r} is not in dB, which is needed")
    # In a file of one column, a comma can only be a decimal one.
    return header._replace(delimiter=_NO_DELIMITER) if len(header.row.cells) == 1 else header


def _as_header(row: _Row, below: list[_Row], delimiter: str, named: str | None) -> _Header | None:
    """The row as a header, if it could be one. A title may mention the SNR too, so the rows below have a say."""
    wanted = _EXACT_HEADING if named is None else re.compile(squeezed(named))
    exact = [column for column, cell in enumerate(row.cells) if wanted.fullmatch(squeezed(cell))]
    columns = exact
    if not exact and named is None:
        columns = [
            column
            for column, cell in enumerate(row.cells)
            if "snr" in squeezed(cell)
            and not _OTHER_STATISTIC.search(cell)
            and (not below or any(_number(other.cell(column)) is not None for other in below))
        ]
    if not columns:
        return None
    under = below[0].cell(columns[0]) if below else ""
    is_above_data = _number(under) is not None or bool(_UNIT.fullmatch(under))
    fitting = sum(other.width == row.width and _number(other.cell(columns[0])) is not None for other in below)
    return _Header(row, delimiter, columns, (bool(exact), is_above_data, fitting, len(row.cells), -row.number))


def _number(cell: str) -> float | None:
    match = _NUMBER.fullmatch(cell)
    return float(match[1] + match[2].replace(",", ".")) if match else None


def _level(where: str, cell: str) -> float:
    level = _number(cell)
    if level is None:
        problem = f"{cell[:40]!r} is not a number" if cell else "the SNR is missing"
        raise InputError(f"{where}: {problem}; expected an SNR such as 12.5 or -3 dB")
    return checks.number(f"{where}: the SNR in dB", level, *checks.SNR_DB_RANGE)


def _bare_column(path: Path, text: str) -> Iterator[tuple[_Row, float]]:
    """Each row with its SNR, in a file without a header."""
    for row in _rows(path, text, _NO_DELIMITER):
        where, cell = f"{path}, row {row.number}", row.cells[0]
        if "," in cell or _number(cell) is None:
            raise InputError(
                f"{where}: {cell[:40]!r} is not one plain number, and no header names the SNR column in the first "
                f"{_HEADER_ROWS} rows; head the column of mean SNRs in dB with snr_db"
            )
        yield row, _level(where, cell)


def _rows_under(path: Path, text: str, header: _Header) -> Iterator[_Row]:
    """The rows under the header, without a row of units."""
    (column,) = header.snr_columns
    least, most = checks.SNR_DB_RANGE
    text = re.sub(r'" ++(?=[\t;,|\n]|$)', '"', text)  # The strict reader refuses spaces after a quoted cell.
    rows = _rows(path, text, header.delimiter, strict=True)
    for row in rows:
        if row.number >= header.row.number:
            break
        level = _number(row.cell(column))
        if len(row.cells) == len(header.row.cells) and level is not None and least <= level <= most:
            raise InputError(
                f"{path}, row {row.number}: this looks like a node, but is above the header in row {header.row.number}"
            )
    first = next(rows, None)
    if first is not None and not (_UNIT.fullmatch(first.cell(column)) or set(first.cells) <= {"", "-"}):
        yield first
    yield from rows


def _headed_column(path: Path, text: str, header: _Header) -> Iterator[tuple[_Row, float]]:
    """Each row with its SNR, in a file with a header."""
    (column,) = header.snr_columns
    total, labelled = 0.0, 0
    for row in _rows_under(path, text, header):
        where, cell = f"{path}, row {row.number}", row.cell(column)
        filled = [one for one in row.cells if one]
        if len(row.cells) > len(header.row.cells):
            raise InputError(
                f"{where}: {len(row.cells)} cells, but the header has {len(header.row.cells)}; "
                "a decimal comma needs quotes, or semicolons between cells"
            )
        if _SUMMARY.fullmatch(filled[0]):
            raise InputError(f"{where}: {filled[0]!r} looks like a summary, not a node; delete the row")
        level = _level(where, cell)
        if len(filled) > 1:
            total += level
            labelled += 1
        elif column > 0 and labelled > 1 and min(abs(level - total), abs(level - total / labelled)) < _ROUNDING:
            raise InputError(f"{where}: {cell!r} has no label and looks like the mean or sum of the rows above")
        yield row, level
