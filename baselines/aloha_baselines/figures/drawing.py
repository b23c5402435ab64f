"""Running a figure's simulations, and writing it as PNG, PDF and CSV."""

import itertools
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import joblib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from aloha_baselines import own_files, storage
from aloha_baselines.aids import progress_bar
from aloha_baselines.benchmark.workers import run_calls
from aloha_baselines.figures import beyond, paper
from aloha_baselines.figures.parts import Marker, Panel, Series
from aloha_baselines.reporting.formats import dictionaries_as_csv
from aloha_baselines.reporting.style import COLOURS, MARKERS, as_bytes, styled
from aloha_env import Network, SimulationResult, checks, simulate

DEFAULT_SLOTS = 1_000_000
# Each figure's name, with the function that lays out its panels.
FIGURES: dict[str, Callable[[], list[Panel]]] = {
    "3": paper.figure_3,
    "4": paper.figure_4,
    "5": paper.figure_5,
    "6": paper.figure_6,
    "7": paper.figure_7,
    "8": paper.figure_8,
    "9": paper.figure_9,
    "approximation": beyond.approximation_error,
    "sic": beyond.capture_and_sic,
    "channel": beyond.real_channels,
}
_COLUMNS = ("panel", "series", "source", "x", "y", "standard_error", "slots", "threshold", "transmit_probs")
Setting = tuple[Network, float, tuple[float, ...]]
Runs = Mapping[Setting, SimulationResult]


def _setting(marker: Marker) -> Setting:
    return marker.network, marker.threshold, marker.transmit_probs


def _simulate(setting: Setting, slots: int, seed: int) -> SimulationResult:
    network, threshold, probs = setting
    # The seed comes from the setting itself, and not from its turn among the runs.
    own_seed = int(joblib.hash(repr((setting, seed))), 16)
    warmup = int(50 / probs[-1]) if len(probs) > 1 else 0
    return simulate(network, threshold, probs, slots, own_seed, warmup_slots=warmup)


def _settings_in(panels: Sequence[Panel]) -> list[Setting]:
    """All that must be simulated for a figure."""
    markers = [marker for panel in panels for series in panel.series for marker in series.markers]
    markers += [marker.lost_from for marker in markers if marker.lost_from is not None]
    return [_setting(marker) for marker in markers]


def _value_and_error(marker: Marker, runs: Runs) -> tuple[float, float]:
    """Where a marker stands on the vertical axis, and the standard error of that."""
    run = runs[_setting(marker)]
    value, error = getattr(run, marker.measure) / marker.unit, getattr(run, f"{marker.measure}_se") / marker.unit
    if marker.lost_from is None:
        return value, error
    best, best_error = _value_and_error(marker.lost_from, runs)
    if best == 0:
        return 0.0, np.inf
    return 1 - value / best, np.hypot(error, best_error * value / best) / best


def _draw_series(axes: Axes, series: Series, colour: int, runs: Runs) -> Line2D:
    """Draw a curve and its markers, and return their entry for the legend."""
    look: dict[str, Any] = {"color": COLOURS[colour], "markerfacecolor": "none", "markeredgewidth": 0.9}
    axes.plot(series.x, series.y, series.line, **look)
    if series.markers:
        x = [marker.x for marker in series.markers]
        y, error = np.transpose([_value_and_error(marker, runs) for marker in series.markers])
        look["marker"] = MARKERS[colour]
        if np.size(series.x):
            axes.errorbar(x, y, linestyle="none", **look)
        else:
            look["linestyle"] = ":"
            axes.errorbar(x, y, 1.96 * error, **look)
    look.setdefault("linestyle", series.line)
    return Line2D([], [], label=series.label, **look)


@styled()
def _draw(panels: Sequence[Panel], runs: Runs) -> Figure:
    figure = Figure(figsize=(7.16 if len(panels) > 1 else 4.4, 3.1))
    for axes, panel in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        handles = []
        for index, series in enumerate(panel.series):
            handle = _draw_series(axes, series, index if series.colour is None else series.colour, runs)
            if series.in_legend:
                handles.append(handle)
        axes.set(title=panel.title, **panel.axes)
        axes.legend(handles=handles, **panel.legend)
    if any(series.markers and np.size(series.x) for panel in panels for series in panel.series):
        caption = "lines: analysis (the paper's formulas assume many nodes); markers: simulation"
        figure.supxlabel(caption, fontsize=7, color="#555555")
    return figure


def _rows(panels: Sequence[Panel], runs: Runs) -> list[dict[str, object]]:
    """The rows of a figure's CSV file: one for each point of a curve, and one for each marker."""
    rows: list[tuple[object, ...]] = []
    for letter, panel in zip("ab", panels, strict=False):
        for series in panel.series:
            label = series.label.replace("$", "").replace("\\", "")
            for x, y in zip(np.ravel(series.x), np.ravel(series.y), strict=True):
                rows.append((letter, label, series.source, x, y, None, None, None, None))
            for marker in series.markers:
                y, error = _value_and_error(marker, runs)
                slots, probs = runs[_setting(marker)].slots, " ".join(str(prob) for prob in marker.transmit_probs)
                rows.append((letter, label, "simulation", float(marker.x), y, error, slots, marker.threshold, probs))
    return [dict(zip(_COLUMNS, row, strict=True)) for row in rows]


def draw_figures(
    out: str | os.PathLike[str],
    names: Sequence[str] = tuple(FIGURES),
    *,
    slots: int = DEFAULT_SLOTS,
    seed: int = 0,
    jobs: int | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
) -> list[Path]:
    """Draw figures, with curves from `theory` and markers from `simulate`.

    Each is written as figure_NAME.png, figure_NAME.pdf, and figure_NAME.csv with the numbers behind it: every curve
    and marker, with the marker's setting and standard error.

    Where a caption of the paper leaves a parameter open, the legend or the title shows our choice. The paper has
    markers only in Figures 6 to 8. Those added to the others use K = 0. They lie above the curves, by 5% for 10 nodes,
    because the curves assume many nodes. Figure 4(a) has none, since the best threshold is not a measured quantity.
    "approximation" leaves out the settings that would need q_0 > 1, and "sic" is without backoff.

    Args:
        out: the folder for the files. It is made if need be.
        names: keys of `FIGURES`: "3" to "9" for the paper's figures, and "approximation", "sic" and "channel".
        slots: the slots that are simulated for each marker, at least 100.
        seed: of the simulations. Their results do not depend on `jobs`.
        jobs: local processes, by default one for each core.
        overwrite: replace figures that were drawn there earlier.
        progress: whether to show a progress bar. By default, only in a terminal or a notebook.

    Returns:
        The paths of the PNG files, in the order of `names`.
    """
    checks.known_names("figure", names, FIGURES)
    slots = checks.whole_number("slots", slots, 100, checks.MAX_SLOTS)
    checks.seed(seed)
    folder = storage.user_path(out)
    folder.mkdir(parents=True, exist_ok=True)
    for name, kind in itertools.product(names, ("csv", "png", "pdf")):
        own_files.prepare_file(folder / f"figure_{name}.{kind}", overwrite, own_files.is_as_written)
    waiting = {name: FIGURES[name]() for name in names}
    needs = {name: _settings_in(panels) for name, panels in waiting.items()}
    settings = list(dict.fromkeys(setting for needed in needs.values() for setting in needed))
    finished = run_calls(_simulate, [(setting, slots, seed) for setting in settings], jobs, runs_users_code=False)
    runs = {}
    for index, run in progress_bar(progress, "simulating", "run", len(settings), iterable=finished):
        runs[settings[index]] = run
        # Each figure is written as soon as it can be, so that an interrupted long run leaves something.
        for name in [name for name in waiting if all(setting in runs for setting in needs[name])]:
            panels = waiting.pop(name)
            files = {f"figure_{name}.{kind}": as_bytes(_draw(panels, runs), kind) for kind in ("png", "pdf")}
            files[f"figure_{name}.csv"] = dictionaries_as_csv(_rows(panels, runs)).encode()
            own_files.write_files(folder, files)
    return [folder / f"figure_{name}.png" for name in names]
