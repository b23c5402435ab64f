"""One mean SNR for each node, from a list with a row for each or from a log with a row for each uplink."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aloha_agents.cli.device_ids import check_ids, device_numbers
from aloha_agents.cli.snr_table import SnrTable, read_snr_table, squeezed
from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.units import from_db, to_db

# Headings, in lower case and without punctuation.
_DEVICE = re.compile(
    r"(end|tx)?(dev|device|node|sensor|mote|ue|station|sender|transmitter|terminal)s?(info|ids)?(dev|device)?"
    r"(id|eui|addr|address|name|mac|no|nr|number|identifier)?|eui|mac(addr|address)?|imei|imsi|rnti"
)
_TIME = re.compile(r"\d{4}-\d\d-\d\d[t ]\d|(\S+ )?\d\d?:\d\d(:\d\d\S*)?$", re.IGNORECASE)
_LETTER = re.compile(r"[^\W\d_]")
_OF_A_LOG = re.compile(r"t|time.*|.*timestamp|date.*|ts|epoch|fcnt.*|(frame)?counter|seq.*|packet.*|received(at)?")
_RECEIVER = re.compile(
    r"(?!n|total)(.*(gateway|basestation|accesspoint)|gw|bs|ap|receiver|rx|cell|enb|enodeb|gnb|sink)(ids?|eui|name|mac)?|bssid"
)
_NODES = r"(node|device|sensor|mote|ue|station|user|terminal|meter|unit)"
_COUNT = re.compile(
    rf"(?!.*(packet|frame|uplink|sample|message|gateway)).*(count|quantity|qty)|amount|population|howmany|anzahl.*"
    rf"|multiplicity|(n|no|nr|num|number|total)(of)?{_NODES}s?"
)
# These may just number the rows.
_PERHAPS_COUNT = re.compile(rf"n|num|number|{_NODES}s")
EACH_ROW, EVERY_RECEIVER = "none", "all"
# Rows beyond each device's first that an estimate of the Rician factor needs.
LEAST_REPEATS = 30
_MOST_K = 1000.0


class Nodes(NamedTuple):
    snr_db: list[float]
    where: str  # in words, how they were found
    rician_k: float | None = None


def read_nodes(
    path: Path,
    device_column: str | None = None,
    snr_column: str | None = None,
    count_column: str | None = None,
    gateway: str | None = None,
) -> Nodes:
    """Each row is one node, unless a column is named. A file that may mean something else is refused."""
    table = _of_one_receiver(path, read_snr_table(path, snr_column), gateway)
    if count_column is not None:
        if device_column is not None:
            raise InputError("give one of device_column and count_column, got both")
        return _counted(path, table, _named_column(table, f"count column of {path},", count_column))
    if device_column is None:
        _require_plain_list(path, table)
    if device_column is None or device_column.lower() == EACH_ROW:
        return Nodes(table.levels, table.where)
    heading = _named_column(table, f"device column of {path},", device_column)
    ids = table.other_columns[heading]
    check_ids(ids, lambda index: f"{path}, row {table.rows[index]}: {heading!r}")
    devices = np.array(device_numbers(ids))
    powers = from_db(np.array(table.levels))
    levels = to_db(np.bincount(devices, powers) / np.bincount(devices))
    merged = f"the {len(devices):,} rows were merged by {heading!r}, each node at the mean of its linear SNRs"
    return Nodes(levels.tolist(), f"{table.where}; {merged}", estimate_rician_k(devices, powers))


def estimate_rician_k(devices: np.ndarray, powers: np.ndarray) -> float | None:
    """The factor at which powers over their own device's mean would vary as much as these do, in expectation.

    It holds for devices with few rows too, if the fading is independent from row to row.
    """
    rows = np.bincount(devices)
    means = np.bincount(devices, powers) / rows
    squares = ((powers / means[devices] - 1) ** 2).sum()
    if (rows - 1).sum() < LEAST_REPEATS or squares < 1e-9 * len(powers):
        return None
    from scipy.optimize import brentq
    from scipy.special import hyp1f1

    m, devices_with_m_rows = np.unique(rows.astype(float), return_counts=True)

    def excess(k: float) -> float:
        # Given a Poisson(m k) count T, the shares of m powers are Dirichlet. E[1 / (T + c)] is 1F1(1; c + 1; -m k) / c.
        first, second = (hyp1f1(1, c + 1, -m * k) / c for c in (m, m + 1))
        return devices_with_m_rows @ (m**2 * ((1 - m) * first + (m + 1 - 2 / m) * second)) - squares

    if excess(0) <= 0:
        return 0.0
    return _MOST_K if excess(_MOST_K) >= 0 else brentq(excess, 0, _MOST_K)


def _headed(table: SnrTable, pattern: re.Pattern[str]) -> list[str]:
    return [heading for heading in table.other_columns if pattern.fullmatch(squeezed(heading))]


def _named_column(table: SnrTable, what: str, name: str) -> str:
    by_squeezed = {squeezed(heading): heading for heading in table.other_columns}
    return by_squeezed.get(squeezed(name)) or checks.choice(what, name, table.other_columns)


def _of_one_receiver(path: Path, table: SnrTable, gateway: str | None) -> SnrTable:
    """The rows of the receiver that the user named. The model has only one."""
    headings = _headed(table, _RECEIVER)
    if gateway is None:
        for heading in headings:
            names = dict.fromkeys(cell.casefold() for cell in table.other_columns[heading] if cell)
            if len(names) > 1:
                raise InputError(
                    f"{path} mixes {len(names)} receivers in the column {heading!r}, but the model has one. Choose one "
                    f"of {checks.show(list(names))} with --gateway, or give --gateway {EVERY_RECEIVER} if they are one"
                )
    if gateway is None or gateway.lower() == EVERY_RECEIVER:
        return table
    for heading in headings:
        kept = [cell.casefold() == gateway.casefold() for cell in table.other_columns[heading]]
        if any(kept):
            return table.only(kept)._replace(where=f"{table.where}, where {heading!r} is {gateway!r}")
    known = dict.fromkeys(cell for heading in headings for cell in table.other_columns[heading])
    raise InputError(f"{path} has no row for the gateway {gateway!r}; it has {checks.show(list(known))}")


def _counted(path: Path, table: SnrTable, heading: str) -> Nodes:
    counts = []
    for row, cell in zip(table.rows, table.other_columns[heading], strict=True):
        number = int(match[1]) if (match := re.fullmatch(r"(\d{1,9})([.,]00?)?", cell)) else cell
        counts.append(checks.whole_number(f"{path}, row {row}: {heading!r}", number, 0, checks.MAX_NODES))
    checks.whole_number(f"the sum of {heading!r} in {path}", sum(counts), 1, checks.MAX_NODES)
    return Nodes(np.repeat(table.levels, counts).tolist(), f"{table.where}, each as often as {heading!r} says")


def _require_plain_list(path: Path, table: SnrTable) -> None:
    or_each_row = f"or give --device-column {EACH_ROW} if each row is one node"
    if heading := _column_of_counts(table):
        raise InputError(
            f"{path} has a column {heading!r}, which may count the nodes of each row. "
            f"Give --count-column {heading!r} if it does, {or_each_row}"
        )
    if sign := _sign_of_a_log(table):
        candidates = ", ".join(map(repr, _headed(table, _DEVICE) or table.other_columns))
        raise InputError(
            f"{path} could be a log with many rows for each device, since {sign}. "
            f"Name the column of device ids with --device-column (one of {candidates}), {or_each_row}"
        )


def _column_of_counts(table: SnrTable) -> str | None:
    row_numbers = [str(number) for number in range(len(table.levels) + 1)]
    for heading in _headed(table, _COUNT) + _headed(table, _PERHAPS_COUNT):
        cells = table.other_columns[heading]
        numbers_the_rows = cells in (row_numbers[:-1], row_numbers[1:]) and not _COUNT.fullmatch(squeezed(heading))
        if any(cell[:1].isdigit() and cell != "1" for cell in cells) and not numbers_the_rows:
            return heading
    return None


def _sign_of_a_log(table: SnrTable) -> str | None:
    def repeats(cells: list[str]) -> bool:
        return len(set(device_numbers(cells))) < len(cells)

    if len(table.levels) == 1:
        return None
    if of_devices := _headed(table, _DEVICE):
        return next((f"{heading!r} repeats" for heading in of_devices if repeats(table.other_columns[heading])), None)
    filled = {heading: [cell for cell in cells if cell] for heading, cells in table.other_columns.items()}
    for heading, cells in filled.items():
        if _OF_A_LOG.fullmatch(squeezed(heading)) or (cells and all(map(_TIME.match, cells))):
            return f"{heading!r} times or counts packets"
    # A list names each of its rows. A number instead may count uplinks.
    if any(all(map(_LETTER.search, cells)) and not repeats(cells) for cells in table.other_columns.values()):
        return None
    return next((f"{heading!r} repeats" for heading, cells in filled.items() if repeats(cells)), None)
