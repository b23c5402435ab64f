"""What `benchmark` and `evaluate` return, and how it shows itself in a terminal or a notebook."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, cast, overload

from aloha_baselines.records import ProtocolUsed, Results, Row
from aloha_baselines.reporting import overview, tables
from aloha_baselines.reporting.formats import flat_row

if TYPE_CHECKING:
    import pandas

_YES_NO_OR_UNKNOWN = ("tuned", "sampled", "hand_made_features", "resumed")
# With more tasks than this, the overview takes the place of their tables.
_MOST_TABLES = 3
# A terminal is narrow, so these columns are left to the report's files.
_ONLY_IN_FILES = (tables.IQM, tables.DIFFERENCE, tables.REGRET, tables.SETTLING)
_MORE = "to_frame() has every policy and every figure."


class ResultsTable(dict[str, Any]):
    """The results of `benchmark` or `evaluate`: a dictionary that prints as a short table, also in a notebook.

    It holds what benchmark.json holds. Its "rows" have an entry for each task and policy, and `aloha_baselines.records`
    describes every key. `dict(results)` is the same as a plain dictionary.

    Example:
        >>> import aloha_agents
        >>> results = aloha_agents.benchmark("SlottedAlohaPaper-v0", ["fixed", "random"], episodes=32, jobs=1)
        >>> print(results)  # doctest: +ELLIPSIS
        SlottedAlohaPaper-v0
        policy  kind   score [95%]  sum rate (bit/s/Hz)  fairness
        fixed   fixed  1.0...
        >>> results.to_frame().set_index("policy")["score"].idxmax()
        'fixed'
    """

    def to_frame(self) -> "pandas.DataFrame":
        """Put the results into a pandas DataFrame.

        Returns:
            A row for each task and policy, minor baselines included, with the columns of benchmark.csv. Among them are
            `task`, `policy`, `score` with its 95% interval from `score_low` to `score_high`, `sum_rate` in bit/s/Hz,
            `difference` from the best baseline, `hand_made_features`, and one for each of the tasks' metrics.
        """
        import pandas

        frame = pandas.DataFrame([flat_row(cast(Results, self), row) for row in self["rows"]])
        # A None among booleans or numbers would leave a column of Python objects.
        types = dict.fromkeys(frame.columns[frame.isna().all()].drop("rival", errors="ignore"), "float64")
        return frame.astype(types | dict.fromkeys(_YES_NO_OR_UNKNOWN, "boolean"))

    def __repr__(self) -> str:
        return f"{as_text(cast(Results, self))}\n{_MORE}" if self._is_whole() else super().__repr__()

    def _is_whole(self) -> bool:
        return Results.__required_keys__ <= self.keys()

    def _repr_html_(self) -> str | None:
        if not self._is_whole():
            return None
        sections, notes = _summary(cast(Results, self))
        return render("summary", sections=sections, notes=[*notes, _MORE])

    if TYPE_CHECKING:

        @overload
        def __getitem__(self, key: Literal["rows"]) -> list[Row]: ...
        @overload
        def __getitem__(self, key: Literal["protocol"]) -> ProtocolUsed: ...
        @overload
        def __getitem__(self, key: str) -> Any: ...
        def __getitem__(self, key: str) -> Any: ...


class _Section(NamedTuple):
    title: str
    table: tables.Table
    notes: list[str]


def as_text(results: Results) -> str:
    sections, notes = _summary(results)
    parts = ["\n".join([section.title, align(section.table), *section.notes]) for section in sections]
    return "\n\n".join([*parts, "\n".join(notes)])


def _summary(results: Results) -> tuple[list[_Section], list[str]]:
    """Some tables, and the sentences that hold for all of them."""
    tasks = tables.by_task(results)
    sections = [_section(task) for task in tasks] if len(tasks) <= _MOST_TABLES else []
    if len(tasks) > 1:
        sections.append(_Section(f"{len(tasks)} tasks", overview.overview(tasks), []))
    return sections, [*tables.bound_warnings(results["rows"]), *tables.footnotes(results)]


def _section(task: tables.TaskResults) -> _Section:
    table, notes = tables.narrow_table(task, _ONLY_IN_FILES)
    for row in task.rows:
        if not row["baseline"] and row["difference"] is not None and row["fair_enough"]:
            verdict = overview.comparison(row, task.protocol)
            notes.append(f"{tables.policy_name(row)} against the best baseline ({row['rival']}): {verdict}")
    return _Section(task.title, table, [*notes, *filter(None, [tables.left_out_note(task)])])


def align(lines: Sequence[Sequence[str]]) -> str:
    """Lines of cells as text, in columns."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def render(template: str, **values: object) -> str:
    """The page of `templates/NAME.html.jinja` with these values."""
    import jinja2

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("aloha_baselines.reporting"), autoescape=True, undefined=jinja2.StrictUndefined
    )
    return templates.get_template(f"{template}.html.jinja").render(values)
