"""Results as CSV, Markdown and LaTeX. Whatever a user has named stays plain text."""

import csv
import io
import json
import re
import unicodedata
from collections.abc import Mapping, Sequence

from aloha_baselines.records import Results, Row
from aloha_baselines.reporting import overview, tables
from aloha_baselines.reporting.tables import RATE_UNIT, broken_limits, by_task, exceeds_bound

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
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    for row in [dict(zip(columns, columns, strict=True)), *rows]:
        writer.writerow({column: _harmless(cell) for column, cell in row.items()})
    return text.getvalue()


def _harmless(cell: object) -> object:
    """A spreadsheet runs a text that starts like a formula, unless an apostrophe comes first."""
    if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell):
        return f"'{cell}"
    return cell


def escaped(text: str) -> str:
    return re.sub(r"([\\`*_<>|&~$!#]|\](?=[(\[:]))", r"\\\1", " ".join(text.split()))


def markdown_table(lines: Sequence[Sequence[str]]) -> str:
    """A table of cells that are Markdown already."""
    headings, *body = lines
    return "\n".join("| " + " | ".join(line) + " |" for line in [headings, ["---"] * len(headings), *body])


def _section(title: str, table: tables.Table, notes: str) -> str:
    cells = [[escaped(cell) for cell in line] for line in table]
    return f"### {escaped(title)}\n\n{markdown_table(cells)}\n\n{escaped(notes)}".strip()


def as_markdown(results: Results) -> str:
    tasks = by_task(results)
    parts = [_section("Overview", overview.overview(tasks), overview.rules(results["protocol"]["version"]))]
    parts += [_section(task.title, tables.task_table(task), tables.task_notes(task)) for task in tasks]
    parts.append(escaped(f"{tables.protocol_line(results)} {tables.NOTES}"))
    return "\n\n".join(parts) + "\n"


_ESCAPES = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # After a line break, these would be read as its arguments.
    "]": "{]}",
    "*": "{*}",
}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc", strict=True)
)
_LETTERS = {"ß": "ss", "ø": "o", "Ø": "O", "ł": "l", "Ł": "L", "æ": "ae", "Æ": "AE", "œ": "oe", "Œ": "OE"}
_DASHES = {"\N{EN DASH}": "--", "\N{EM DASH}": "---", "\N{MINUS SIGN}": "$-$"}
_SYMBOLS = {
    "≤": "leq",
    "≥": "geq",
    "≈": "approx",
    "±": "pm",
    "→": "to",
    "∞": "infty",
    "\N{MULTIPLICATION SIGN}": "times",
}
_GREEK_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"


def _character(character: str) -> str:
    if character.isascii():
        return _ESCAPES.get(character, character if character.isprintable() else " ")
    if character in _LETTERS:
        return f"{{\\{_LETTERS[character]}}}"
    base, *marks = list(unicodedata.normalize("NFD", character))
    if base.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    if symbol := _SYMBOLS.get(character) or _greek_name(character):
        return f"$\\{symbol}$"
    # pdflatex has no font for the rest, so they stand as their code points.
    return _DASHES.get(character, f"{{[}}U+{ord(character):04X}{{]}}")


def _greek_name(character: str) -> str | None:
    """TeX's name for a Greek letter. It has none for those that look like Latin letters."""
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, ""))
    if greek is None:
        return None
    name = greek[2].lower().replace("lamda", "lambda")
    if greek[1] == "CAPITAL":
        return name.title() if name.title() in _GREEK_CAPITALS.split() else None
    is_classical = "\N{GREEK SMALL LETTER ALPHA}" <= character <= "\N{GREEK SMALL LETTER OMEGA}"
    return name if is_classical and name != "omicron" else None


def latex_escaped(text: str) -> str:
    return "".join(map(_character, unicodedata.normalize("NFKC", text)))


def _latex_table(caption: str, lines: Sequence[Sequence[str]]) -> list[str]:
    heading, *body = [" & ".join(map(latex_escaped, line)) + r" \\" for line in lines]
    return [
        r"\begin{table*}",
        rf"\caption{{{latex_escaped(caption)}}}",
        r"\resizebox{\textwidth}{!}{\begin{tabular}{ll" + "r" * (len(lines[0]) - 2) + "}",
        r"\toprule",
        heading,
        r"\midrule",
        *body,
        r"\bottomrule",
        r"\end{tabular}}",
        r"\end{table*}",
    ]


def as_latex(results: Results) -> str:
    tasks, protocol = by_task(results), tables.protocol_line(results)
    rules = overview.rules(results["protocol"]["version"])
    parts = ["% Needs booktabs and graphicx.", *_latex_table(f"{protocol} {rules}", overview.overview(tasks))]
    for task in tasks:
        caption = f"{task.title}. {protocol} {tables.NOTES} {tables.task_notes(task)}"
        parts += _latex_table(caption.strip(), tables.task_table(task))
    return "\n".join(parts) + "\n"
