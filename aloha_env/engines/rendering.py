"""Pictures and text of a running environment: the slots, the setting, and the rate against the optimum."""

from collections import deque
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

RENDER_MODES = ("rgb_array", "ansi", "human")
_SLOTS_SHOWN, _NODES_SHOWN, _STEPS_SHOWN = 100, 50, 100
_TEXT_NODES = 20
# Indexed by the kernel's marks: silent, lost, decoded.
_COLOURS = np.array([[245, 245, 245], [213, 94, 0], [0, 114, 178]], np.uint8)
_SYMBOLS = np.array([".", "x", "O"])


class Viewer:
    """Remembers the last slots and steps, and draws them on request."""

    def __init__(self, mode: str, engine: Any) -> None:
        self._mode, self._engine = mode, engine
        engine.batch.trace_slots(min(engine.task.step_slots, _SLOTS_SHOWN), _NODES_SHOWN)
        self._marks = np.zeros((_SLOTS_SHOWN, _NODES_SHOWN), np.uint8)
        self._rates: deque[tuple[int, float, float]] = deque(maxlen=_STEPS_SHOWN)
        self._info: dict[str, Any] = {}
        self._step = 0
        self._window: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_window": None}

    def record(self, info: dict[str, Any]) -> None:
        step, trace = int(self._engine.steps[0]), self._engine.batch.networks.trace[0]
        if step == 0:
            self._rates.clear()
            self._marks[:] = 0
        else:
            self._rates.append((step, info["sum_rate"], info["optimal_sum_rate"]))
            self._marks = np.concatenate([self._marks[len(trace) :], trace])
        self._step, self._info = step, dict(info)
        if self._mode == "human":
            self._display()

    def render(self) -> np.ndarray | str | None:
        if not self._info:
            raise ResetNeeded("call reset() before render()")
        if self._mode == "human":
            return None
        return self._text() if self._mode == "ansi" else self._picture()

    def _caption(self) -> tuple[str, str]:
        info = self._info
        probs = ", ".join(f"{prob:.2g}" for prob in info["transmit_probs"][:5])
        more = ", ..." if len(info["transmit_probs"]) > 5 else ""
        return (
            f"step {self._step}: {info['num_nodes']} nodes at {info['snr_db']:.1f} dB",
            f"mu = {info['threshold']:.3g}, q = ({probs}{more})",
        )

    def _text(self) -> str:
        info = self._info
        rows = _SYMBOLS[self._marks.T[: min(info["num_nodes"], _TEXT_NODES)]]
        return "\n".join(
            [
                "; ".join(self._caption()),
                *(f"{node:3d} {''.join(row)}" for node, row in enumerate(rows)),
                "    O decoded, x sent and lost, . silent",
                f"sum rate {info['sum_rate']:.3f} of {info['optimal_sum_rate']:.3f} bit/s/Hz, "
                f"fairness {info['fairness']:.2f}\n",
            ]
        )

    def _picture(self) -> np.ndarray:
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure
        from matplotlib.patches import Patch

        figure = Figure(figsize=(6.4, 4.8), dpi=100)
        canvas = FigureCanvasAgg(figure)
        slots = figure.add_axes((0.1, 0.47, 0.87, 0.39))
        rates = figure.add_axes((0.1, 0.1, 0.87, 0.26))
        for height, line in zip((0.955, 0.915), self._caption(), strict=True):
            figure.text(0.1, height, line)
        count = self._info["num_nodes"]
        slots.imshow(_COLOURS[self._marks.T[:count]], aspect="auto", interpolation="nearest")
        slots.set(xlabel="slot", ylabel="node" if count <= _NODES_SHOWN else f"first {_NODES_SHOWN} nodes")
        legend = [Patch(color=_COLOURS[mark] / 255, label=name) for mark, name in ((2, "decoded"), (1, "sent, lost"))]
        slots.legend(handles=legend, ncols=2, loc="lower right", bbox_to_anchor=(1.01, 0.97), frameon=False)
        steps, achieved, optimal = np.array(self._rates).reshape(-1, 3).T
        rates.plot(steps, optimal, "k--", label="optimum" if "backlog" not in self._info else "offered")
        rates.plot(steps, achieved, ".-", color=_COLOURS[2] / 255, label="achieved")
        last = max(self._step, 30)
        top = 1.35 * max(self._info["optimal_sum_rate"], optimal.max(initial=1e-9), achieved.max(initial=0) / 1.3)
        rates.set(xlabel="step", ylabel="bit/s/Hz", xlim=(max(0, last - _STEPS_SHOWN), last), ylim=(0, top))
        rates.legend(ncols=2, loc="lower right", bbox_to_anchor=(1.01, 0.95), frameon=False, columnspacing=0.8)
        canvas.draw()
        return np.asarray(canvas.buffer_rgba())[..., :3].copy()

    def _display(self) -> None:
        """Show the picture in a window, or print the text where no window can open."""
        from matplotlib import pyplot

        if self._window is None:
            self._window = pyplot.figure("aloha-env", figsize=(6.4, 4.8))
        if self._window.canvas.required_interactive_framework is None:
            print(self._text())
            return
        self._window.clear()
        axes = self._window.add_axes((0, 0, 1, 1))
        axes.set_axis_off()
        axes.imshow(self._picture())
        pyplot.pause(0.05)

    def close(self) -> None:
        if self._window is not None:
            from matplotlib import pyplot

            pyplot.close(self._window)
            self._window = None
