"""Results as CSV, with a line for each task and policy. Whatever a user has named stays plain text."""

import csv
import io
import json
import re
from collections.abc import Mapping, Sequence

from aloha_baselines.records import Results, Row
from aloha_baselines.reporting.by_task import exceeds_bound
from aloha_baselines.reporting.tables import RATE_UNIT, broken_limits

# A row's single values. Its estimates, its worst network and its metrics follow them.
_COLUMNS = (
    *("task", "policy", "kind", "runs", "includes_training_variance", "tuned", "sampled", "fair_enough"),
    *("hand_made_features", "resumed", "rival", "sum_rate", "reference", "rate_ratio", "regret", "slots_to_95"),
)


def as_csv(results: Results) -> str:
    return dictionaries_as_csv([flat_row(results, row) for row in results["rows"]])


def flat_row(results: Results, row: Row) -> dict[str, object]:
    """A row as single values, with a column for each of its task's metrics and for each option of its grid."""
    flat: dict[str, object] = {column: row.get(column) for column in _COLUMNS}
    for name, estimate in (("score", row["score"]), ("iqm", row["iqm"]), ("difference", row["difference"])):
        for column, part in ((name, "value"), (f"{name}_low", "low"), (f"{name}_high", "high")):
            flat[column] = None if estimate is None else estimate.get(part)
    for name, value in (row["worst_cell"] or {}).items():
        flat[f"worst_cell_{name}"] = json.dumps(value) if isinstance(value, list | tuple) else value
    flat |= {
        "exceeds_bound": exceeds_bound(row),
        "extra_information": ", ".join(row["extra_information"]),
        "rate_unit": RATE_UNIT,
        "broken_limits": " and ".join(broken_limits(results["metrics"][row["task"]], row)),
        "protocol_version": results["protocol"]["version"],
        "protocol_standard": results["protocol"]["standard"],
        "protocol_episodes": results["protocol"]["episodes"],
        "options": json.dumps(results["options"][row["task"]]),
    }
    for name, value in row["metrics"].items():
        flat[f"metric_{name}" if name in flat else name] = value
    return flat


def dictionaries_as_csv(rows: Sequence[Mapping[str, object]]) -> str:
    """A column for every key of any row."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_harmless, columns))
    writer.writerows([_harmless(row.get(column)) for column in columns] for row in rows)
    return text.getvalue()


def _harmless(cell: object) -> object:
    """A spreadsheet runs a text that starts like a formula, unless an apostrophe comes first."""
    if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell):
        return f"'{cell}"
    return cell
