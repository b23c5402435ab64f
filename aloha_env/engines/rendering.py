"""Pictures and text of a running environment: the slots, the setting, and the rate against the optimum."""

from collections import deque
from typing import Any

import numpy as np

from aloha_env.engines.engine import Engine, Report

RENDER_MODES = ("rgb_array", "ansi", "human")
_SLOTS_SHOWN, _NODES_SHOWN, _STEPS_SHOWN = 100, 50, 100
_TEXT_NODES = 20
# Indexed by the kernel's marks: silent, lost, decoded, absent.
MARK_COLOURS = np.array([[238, 238, 238], [213, 94, 0], [0, 114, 178], [255, 255, 255]], np.uint8)
_SYMBOLS = np.array([".", "x", "O", " "])


class _History:
    """The last slots and steps of one environment."""

    def __init__(self) -> None:
        self.marks = np.zeros((_SLOTS_SHOWN, _NODES_SHOWN), np.uint8)
        self.rates: deque[tuple[int, float, float]] = deque(maxlen=_STEPS_SHOWN)
        # Short steps are averaged, since one slot's rate is all or nothing.
        self.recent_rates: deque[float] = deque(maxlen=_SLOTS_SHOWN)
        self.step, self.num_nodes, self.caption = -1, 0, ("", "")
        self.info: dict[str, Any] = {}


class Viewer:
    """Remembers the last slots and steps of an engine's environments, and draws one on request."""

    def __init__(self, mode: str, engine: Engine) -> None:
        self.mode, self._engine = mode, engine
        engine.batch.trace_slots(min(engine.task.step_slots, _SLOTS_SHOWN), _NODES_SHOWN)
        self._histories = [_History() for _ in range(engine.count)]
        self._window: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_window": None}

    def record(self, report: Report) -> None:
        for index, step in enumerate(self._engine.steps.tolist()):
            if step == 0:
                self._histories[index] = _History()
            if step != self._histories[index].step:
                self._add(self._histories[index], index, step, report.info_of(index))
        if self.mode == "human":
            self._display(self._histories[0])

    def _add(self, history: _History, index: int, step: int, info: dict[str, Any]) -> None:
        engine = self._engine
        if step:
            marks, stretch = engine.marks(index), engine.task.steps_per_record
            history.marks = np.concatenate([history.marks[len(marks) :], marks])
            history.recent_rates.append(info["sum_rate"])
            if stretch > 1:
                info["sum_rate"] = np.mean(history.recent_rates)
            if step % stretch == 0:
                history.rates.append((step, info["sum_rate"], info["optimal_sum_rate"]))
        history.step, history.info = step, info
        history.num_nodes, history.caption = engine.caption(index, info)

    def render(self, index: int) -> np.ndarray | str | None:
        if self._histories[index].step < 0:
            self.record(self._engine.report())
        if self.mode == "human":
            return None
        return (self._text if self.mode == "ansi" else self._picture)(self._histories[index])

    def _text(self, history: _History) -> str:
        info = history.info
        rows = _SYMBOLS[history.marks.T[: min(history.num_nodes, _TEXT_NODES)]]
        return "\n".join(
            [
                "; ".join(history.caption),
                *(f"{node:3d} {''.join(row)}" for node, row in enumerate(rows)),
                "    O decoded, x sent and lost, . silent",
                f"sum rate {info['sum_rate']:.3f} of {info['optimal_sum_rate']:.3f} bit/s/Hz, "
                f"fairness {info['fairness']:.2f}\n",
            ]
        )

    def _picture(self, history: _History) -> np.ndarray:
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure
        from matplotlib.patches import Patch

        figure = Figure(figsize=(6.4, 4.8), dpi=100)
        canvas = FigureCanvasAgg(figure)
        slots = figure.add_axes((0.1, 0.47, 0.87, 0.39))
        rates = figure.add_axes((0.1, 0.1, 0.87, 0.26))
        for height, line in zip((0.955, 0.915), history.caption, strict=True):
            figure.text(0.1, height, line)
        count = history.num_nodes
        slots.imshow(MARK_COLOURS[history.marks.T[:count]], aspect="auto", interpolation="nearest")
        slots.set(xlabel="slot", ylabel="node" if count <= _NODES_SHOWN else f"first {_NODES_SHOWN} nodes")
        legend = [
            Patch(color=MARK_COLOURS[mark] / 255, label=name) for mark, name in ((2, "decoded"), (1, "sent, lost"))
        ]
        slots.legend(handles=legend, ncols=2, loc="lower right", bbox_to_anchor=(1.01, 0.97), frameon=False)
        steps, achieved, optimal = np.array(history.rates).reshape(-1, 3).T
        rates.plot(steps, optimal, "k--", label="optimum" if "backlog" not in history.info else "offered")
        rates.plot(steps, achieved, ".-", color=MARK_COLOURS[2] / 255, label="achieved")
        stretch = self._engine.task.steps_per_record
        last = max(history.step, 30 * stretch)
        top = 1.35 * max(history.info["optimal_sum_rate"], optimal.max(initial=1e-9), achieved.max(initial=0) / 1.3)
        rates.set(xlabel="step", ylabel="bit/s/Hz", xlim=(max(0, last - _STEPS_SHOWN * stretch), last), ylim=(0, top))
        rates.legend(ncols=2, loc="lower right", bbox_to_anchor=(1.01, 0.95), frameon=False, columnspacing=0.8)
        canvas.draw()
        return np.asarray(canvas.buffer_rgba())[..., :3].copy()

    def _display(self, history: _History) -> None:
        """Show the picture in a window, or print the text where no window can open."""
        from matplotlib import pyplot

        if self._window is None:
            self._window = pyplot.figure("aloha-env", figsize=(6.4, 4.8))
        if self._window.canvas.required_interactive_framework is None:
            print(self._text(history))
            return
        self._window.clear()
        axes = self._window.add_axes((0, 0, 1, 1))
        axes.set_axis_off()
        axes.imshow(self._picture(history))
        pyplot.pause(0.05)

    def close(self) -> None:
        if self._window is not None:
            from matplotlib import pyplot

            pyplot.close(self._window)
            self._window = None
