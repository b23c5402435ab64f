"""Showing a running environment as a picture, as text or in a window. Its engine says what is drawn."""

from typing import TYPE_CHECKING

import numpy as np

from aloha_env.core.engine import Engine, Report, Scene

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RENDER_MODES = ("rgb_array", "ansi", "human")


class Viewer:
    """Keeps a scene for each of an engine's environments, and shows one on request."""

    def __init__(self, mode: str, engine: Engine) -> None:
        self.mode = mode
        self._engine = engine
        self._scenes = [engine.scene(index) for index in range(engine.count)]
        self._last_shown: list[int | None] = [None] * engine.count
        self._window: Figure | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_window": None}

    def record(self, report: Report) -> None:
        """Show each scene its environment's newest step, unless it has seen it."""
        for index, step in enumerate(self._engine.steps.tolist()):
            if step == 0:
                self._scenes[index] = self._engine.scene(index)
            elif step == self._last_shown[index]:
                continue
            self._scenes[index].add(step, report.observations[index], report.info_of(index))
            self._last_shown[index] = step
        if self.mode == "human":
            self._display(self._scenes[0])

    def render(self, index: int) -> np.ndarray | str | None:
        if self._last_shown[index] is None:
            self.record(self._engine.report())
        if self.mode == "human":
            return None
        return self._scenes[index].text() if self.mode == "ansi" else _picture(self._scenes[index])

    def _display(self, scene: Scene) -> None:
        """Show the picture in a window, or print the text where no window can open."""
        from matplotlib import pyplot

        if self._window is None:
            self._window = pyplot.figure("aloha-env", figsize=(6.4, 4.8))
        if self._window.canvas.required_interactive_framework is None:
            print(scene.text())
            return
        self._window.clear()
        axes = self._window.add_axes((0, 0, 1, 1))
        axes.set_axis_off()
        axes.imshow(_picture(scene))
        pyplot.pause(0.05)

    def close(self) -> None:
        if self._window is not None:
            from matplotlib import pyplot

            pyplot.close(self._window)
            self._window = None


def _picture(scene: Scene) -> np.ndarray:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4.8), dpi=100)
    canvas = FigureCanvasAgg(figure)
    scene.draw(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()
