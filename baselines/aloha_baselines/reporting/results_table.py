"""What `benchmark` and `evaluate` return: a dictionary that shows itself as a table."""

from typing import TYPE_CHECKING, Any, Literal, cast, overload

from aloha_baselines.records import ProtocolUsed, Results, Row
from aloha_baselines.reporting.console import summary_text
from aloha_baselines.reporting.spreadsheet import flat_row
from aloha_baselines.reporting.summary import Summary, summary

if TYPE_CHECKING:
    import pandas

_YES_NO_OR_UNKNOWN = ("tuned", "sampled", "hand_made_features", "resumed")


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
        short = self._summary()
        return super().__repr__() if short is None else summary_text(short)

    def _repr_html_(self) -> str | None:
        """A notebook calls this, and shows the text if it gives None."""
        from aloha_baselines.reporting.html import render  # It imports Jinja.

        short = self._summary()
        return None if short is None else render("summary", **short._asdict())

    def _summary(self) -> Summary | None:
        """None if the caller has changed the dictionary so that it no longer makes a table."""
        try:
            return summary(cast(Results, self))
        except (LookupError, TypeError, ValueError, AttributeError):
            return None

    if TYPE_CHECKING:

        @overload
        def __getitem__(self, key: Literal["rows"]) -> list[Row]: ...
        @overload
        def __getitem__(self, key: Literal["protocol"]) -> ProtocolUsed: ...
        @overload
        def __getitem__(self, key: str) -> Any: ...
        def __getitem__(self, key: str) -> Any: ...
