"""A benchmark's files: JSON, CSV, Markdown, LaTeX and one self-contained HTML page. It imports Matplotlib."""

import base64
import warnings
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from aloha_baselines import own_files, storage
from aloha_baselines.benchmark.workers import run_calls
from aloha_baselines.records import Results, Row
from aloha_baselines.reporting import overview, plots, results_table, tables
from aloha_baselines.reporting.formats import as_csv, as_latex, as_markdown
from aloha_baselines.reporting.style import as_bytes
from aloha_baselines.reporting.tables import TaskResults, by_task, exceeds_bound


class _Section(NamedTuple):
    """A task's part of the page. A picture is the text of an image's `src`, and `pictures` has them by caption."""

    task: TaskResults
    table: tables.Table
    notes: str
    flagged: list[Row]
    pictures: dict[str, str]
    heat_maps: str | None


_TEXTS = ("benchmark.csv", "benchmark.md", "benchmark.tex", "benchmark.html")
RESULTS = "benchmark.json"


def earlier_results(folder: Path, overwrite: bool) -> Results | None:
    """The results in a folder that a new report must not lose. It refuses to let one replace a user's files."""
    path = folder / RESULTS
    own_files.require_ours(path, own_files.is_of_kind("results"))
    is_before_digests = overwrite and path.exists() and not own_files.has_digests(folder)
    for name in _TEXTS:
        own_files.require_ours(folder / name, lambda text: is_before_digests or own_files.is_as_written(text))
    return storage.read_results(path) if path.exists() and not overwrite else None


def write_report(results: Results, folder: Path, processes: int | None = 1) -> None:
    texts = as_csv(results), as_markdown(results), as_latex(results), as_html(results, processes)
    storage.write_json(folder / RESULTS, "results", results)
    own_files.write_files(
        folder, {name: text.encode(errors="backslashreplace") for name, text in zip(_TEXTS, texts, strict=True)}
    )


def as_html(results: Results, processes: int | None = 1) -> str:
    tasks = by_task(results)
    # Each takes a second to draw.
    sections = dict(run_calls(_section, [(task,) for task in tasks], processes, runs_users_code=False))
    return results_table.render(
        "report",
        sections=[sections[index] for index in range(len(tasks))],
        overview=overview.overview(tasks),
        rules=overview.rules(results["protocol"]["version"]),
        protocol=tables.protocol_line(results),
        notes=tables.NOTES,
        versions=results["versions"],
    )


def _section(task: TaskResults) -> _Section:
    if task.steady:
        caption = "Adaptation: the score in each step"
    else:
        caption = "The course of an episode: the reward in each step"
    pictures = {f"{caption}, averaged over episodes": _inline(plots.traces(task.rows, task.steady))}
    for metric in task.metrics:
        if metric["trades_with_rate"]:
            pictures[f"Rate against {metric['heading']}"] = _inline(plots.frontier(task, metric))
    axes = plots.grid_axes(task.rows[0]["grid"])
    heat_maps = _inline(plots.heat_maps(task.rows, *axes)) if axes else None
    flagged = [row for row in task.rows if exceeds_bound(row)]
    return _Section(task, tables.task_table(task), tables.task_notes(task), flagged, pictures, heat_maps)


def _inline(figure: Figure) -> str:
    with warnings.catch_warnings():
        # A name in another script shows as boxes in a picture, and correctly in the table above it.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        return "data:image/png;base64," + base64.b64encode(as_bytes(figure, dpi=120)).decode()
