"""The pictures of a report: heat maps of the score, its course in an episode, and the rate against a metric."""

import itertools
import math
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure

from aloha_baselines.benchmark.comparison import LEARNED_KINDS, RANKED_KINDS
from aloha_baselines.records import GridPoint, MetricDescription, Row
from aloha_baselines.reporting.style import COLOURS, MARKERS, plain_text, styled
from aloha_baselines.reporting.tables import TaskResults, labels, metric_heading

_MANY_COLOURS = (*COLOURS, "#882255", "#999933", "#332288", "#44AA99", "#AA7744", "#BBBBBB")
# By a policy's kind. Any other kind is told more than an agent, and gets dashes and dots.
_LINE_STYLES = {"oracle": "--", "fixed": ":", "feedback": "-", "learned": "-", "user": "-"}
# Markers this near, as a share of the axes, hide each other.
_CROWD_RADIUS = 0.08
_LEAST_MARGIN = 0.001
_TITLE_WIDTH = 34
# A trace has died out below this share of its peak.
_QUIET_SHARE = 0.01


class GridAxis(NamedTuple):
    """An option, and its values along one side of a grid."""

    name: str
    values: list[float]


def _colour(index: int) -> str:
    return _MANY_COLOURS[index % len(_MANY_COLOURS)]


def _label(row: Row) -> str:
    notes = labels(row) if row["fair_enough"] else [*labels(row), "does not count"]
    return ", ".join(map(plain_text, [row["policy"], *notes]))


def grid_axes(grid: Sequence[GridPoint]) -> tuple[GridAxis, GridAxis] | None:
    """The two sides of a grid that has every pair of two numeric options, in order. None for any other grid."""
    names = list(dict.fromkeys(name for point in grid for name in point if name != "score"))
    if len(names) != 2 or not all(isinstance(point.get(name), int | float) for point in grid for name in names):
        return None
    up, across = (GridAxis(name, list(dict.fromkeys(point[name] for point in grid))) for name in names)
    pairs = [(point[up.name], point[across.name]) for point in grid]
    return (up, across) if pairs == list(itertools.product(up.values, across.values)) else None


@styled()
def heat_maps(rows: Sequence[Row], up: GridAxis, across: GridAxis) -> Figure:
    """A map of the score over the grid for each policy."""
    columns = 3 if len(rows) in (5, 6, 9) else min(len(rows), 4)
    lines = math.ceil(len(rows) / columns)
    figure = Figure(figsize=(2.7 * columns + 0.8, (0.75 + 0.35 * len(up.values)) * lines + 0.3))
    panels = figure.subplots(lines, columns, squeeze=False).ravel()
    scale = TwoSlopeNorm(1.0, 0.4, 1.1)
    for axes, row in zip(panels, rows, strict=False):
        scores = np.array([point["score"] for point in row["grid"]]).reshape(len(up.values), len(across.values))
        image = axes.imshow(scores, cmap="RdBu", norm=scale, origin="lower", aspect="auto")
        for (y, x), score in np.ndenumerate(scores):
            colour = "black" if 0.6 < score < 1.06 else "white"
            axes.text(x, y, f"{score:.2f}", ha="center", va="center", fontsize=8, color=colour)
        axes.set_xticks(range(len(across.values)), [str(value) for value in across.values])
        axes.set_yticks(range(len(up.values)), [str(value) for value in up.values])
        axes.set_title(textwrap.fill(_label(row), _TITLE_WIDTH))
        axes.grid(False)
    for axes in panels[len(rows) :]:
        axes.set_axis_off()
    figure.supxlabel(plain_text(across.name), fontsize=9)
    figure.supylabel(plain_text(up.name), fontsize=9)
    figure.colorbar(image, ax=panels, label="score", extend="both", aspect=30, ticks=[0.4, 0.7, 1, 1.05, 1.1])
    return figure


@styled()
def traces(rows: Sequence[Row], steady: bool = True) -> Figure:
    """The score in each step of an episode, averaged over the test episodes. See `Task.steady`."""
    figure = Figure(figsize=(7.2, 3.4))
    axes = figure.subplots()
    for index, row in enumerate(rows):
        axes.plot(
            row["trace"]["slots"],
            row["trace"]["score"],
            _LINE_STYLES.get(row["kind"], "-."),
            color=_colour(index),
            linewidth=2.2 if row["kind"] in LEARNED_KINDS else 1.2,
            label=_label(row),
        )
    axes.set_xlabel("slots into the episode")
    if steady:
        axes.set(xscale="log", ylabel="score in the step")
    else:
        axes.set(xlim=(0, 1.05 * max(map(_last_busy_slot, rows))), ylabel="reward / the episode's mean reference")
    # One policy's deep losses must not flatten the other curves.
    peak = max(max(row["trace"]["score"]) for row in rows)
    floor = -0.5 if steady else -max(0.5, peak)
    if axes.get_ylim()[0] < floor < peak:
        axes.set_ylim(floor, peak + 0.05 * (peak - floor))
    figure.legend(loc="outside right center")
    return figure


def _last_busy_slot(row: Row) -> int:
    """Where the policy's trace has died out. An episode may last much longer than its burst."""
    sizes = np.abs(np.nan_to_num(row["trace"]["score"]))
    return row["trace"]["slots"][np.flatnonzero(sizes >= _QUIET_SHARE * sizes.max())[-1]]


@styled()
def frontier(task: TaskResults, metric: MetricDescription) -> Figure:
    """Each policy's rate against a metric of which more is better, with a close-up of those that overlap."""
    points = np.array([(row["metrics"][metric["name"]] or 0.0, row["rate_ratio"]) for row in task.rows])
    figure = Figure(figsize=(7.2, 3.9))
    crowd = _largest_crowd(points)
    whole, *close_up = figure.subplots(1, 2 if len(crowd) > 2 else 1, squeeze=False)[0]
    _draw_frontier(whole, task, metric, points)
    whole.set(ylabel="sum rate / reference", ylim=(-0.04 * points[:, 1].max(), None))
    figure.legend(loc="outside lower center", ncols=3)
    for axes in close_up:
        _draw_frontier(axes, task, metric, points)
        margin = np.maximum(0.2 * np.ptp(crowd, axis=0), _LEAST_MARGIN)
        (left, bottom), (right, top) = crowd.min(axis=0) - margin, crowd.max(axis=0) + margin
        axes.set(xlim=(left, right), ylim=(bottom, top), title=f"close-up of {len(crowd)} that lie together")
        axes.locator_params(nbins=5)
        axes.ticklabel_format(useOffset=False)
        whole.set_title("all policies")
    return figure


def _largest_crowd(points: np.ndarray) -> np.ndarray:
    """The most of the points [policy, 2] that lie too near one of them to be told apart in a plot of all."""
    extent = np.array([np.ptp(points[:, 0]), points[:, 1].max()])
    near = (np.abs(points[:, None] - points) <= _CROWD_RADIUS * extent).all(axis=-1)
    return points[near[near.sum(axis=1).argmax()]]


def _draw_frontier(axes: Axes, task: TaskResults, metric: MetricDescription, points: np.ndarray) -> None:
    contenders = []
    for index, (row, point) in enumerate(zip(task.rows, points.tolist(), strict=True)):
        is_learned = row["kind"] in LEARNED_KINDS
        if (is_learned or row["kind"] in RANKED_KINDS) and row["fair_enough"]:
            contenders.append(tuple(point))
        axes.plot(
            *point,
            "*" if is_learned else MARKERS[index % 7],
            color=_colour(index),
            markersize=13 if is_learned else 7,
            zorder=4 if is_learned else 3,
            markerfacecolor="none" if row["kind"] == "oracle" else _colour(index),
            label=_label(row),
        )
    corners = _unbeaten(contenders)
    if len(corners) > 1:
        axes.plot(*np.array(corners).T, color="#999999", zorder=1, label="best trade-off without an oracle")
    reference = f"reference: {plain_text(task.reference)}"
    axes.axhline(1, color="black", linestyle="--", linewidth=0.9, zorder=1, label=reference)
    bound = next((row["bound"] for row in task.rows if row["bound"]), None)
    if bound and bound["name"] != task.reference:
        label = f"bound: {plain_text(bound['name'])}"
        axes.axhline(bound["ratio"], color="black", linestyle=":", zorder=1, label=label)
    if metric["at_least"] is not None:
        label = f"least {plain_text(metric['heading'])} that counts"
        axes.axvline(metric["at_least"], color=COLOURS[1], linewidth=0.9, zorder=1, label=label)
    axes.set_xlabel(plain_text(metric_heading(metric)))


def _unbeaten(points: Sequence[tuple[float, float]]) -> list[tuple[float, float]]:
    """The points that no other matches or beats in both coordinates, from right to left."""
    corners: list[tuple[float, float]] = []
    for point in sorted(points, reverse=True):
        if not corners or point[1] > corners[-1][1]:
            corners.append(point)
    return corners
