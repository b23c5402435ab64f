"""The picture of the LTE random-access channel: the backlog, the barring and the preambles, since the reset."""

from typing import TYPE_CHECKING

import numpy as np

from aloha_env.core.engine import Info, Scene
from aloha_env.families.common.slot_engine import MARK_COLOURS
from aloha_env.families.rach.bursts import STEP_MS
from aloha_env.families.rach.view import BarringView

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STEP_SECONDS = STEP_MS / 1000
_LEAST_SECONDS_SHOWN = 15


class RachScene(Scene):
    def __init__(self, view: BarringView) -> None:
        self._view = view
        self._steps: list[tuple[float, ...]] = []

    def add(self, step: int, observation: np.ndarray, info: Info) -> None:
        self._seconds = step * _STEP_SECONDS
        self._info = info
        self._shares = dict(zip(self._view.columns[:-1], observation[:-1].tolist(), strict=True))
        self._steps.append((self._seconds, info["backlog"], info["transmit_prob"], *self._shares.values()))

    def _caption(self) -> str:
        info = self._info
        return (
            f"{self._seconds:.2f} s: of {info['num_nodes']:,} devices, {info['served']:,} are served and "
            f"{info['given_up']:,} gave up\nq = {info['transmit_prob']:.2g}, mean delay {info['delay_ms']:,.0f} ms"
        )

    def text(self) -> str:
        shares = ", ".join(f"{share:.0%} {name}" for name, share in self._shares.items())
        return f"{self._caption()}, {self._info['waiting']:,} waiting\npreambles: {shares}\n"

    def draw(self, figure: "Figure") -> None:
        seconds, backlog, probs, *undecoded, served = np.array(self._steps).T
        grey, orange, blue, _ = MARK_COLOURS / 255
        layout = {"left": 0.16, "right": 0.97, "top": 0.88, "bottom": 0.1, "hspace": 0.3}
        waiting, barring, shares = figure.subplots(3, sharex=True, gridspec_kw=layout)
        figure.text(0.16, 0.91, self._caption())
        waiting.plot(seconds, backlog, color="black")
        waiting.set(ylabel="backlog\n(devices)", ylim=(0, 1.1 * max(backlog.max(), 10)))
        barring.step(seconds, probs, color="black")
        if self._view.barring_factors is None:
            barring.set(ylabel="chance to\npass, q", yscale="log", ylim=(self._view.min_transmit_prob / 1.5, 1.5))
        else:
            barring.set(ylabel="chance to\npass, q", ylim=(-0.05, 1.05))
        without_grant = np.where(seconds > 0, 1 - served - sum(undecoded), 0)  # A reset has measured nothing.
        parts = {"served": (served, blue), "no grant": (without_grant, "#56B4E9")}
        if self._view.see_collisions:
            parts |= {"collided": (undecoded[1], orange), "idle": (undecoded[0], grey)}
        else:
            parts["undecoded"] = (undecoded[0], grey)
        heights, colours = zip(*parts.values(), strict=True)
        shares.stackplot(seconds, *heights, colors=colours, labels=list(parts))
        shares.set(
            xlabel="seconds",
            ylabel="share of\npreambles",
            xlim=(0, max(seconds[-1], _LEAST_SECONDS_SHOWN)),
            ylim=(0, 1),
        )
        shares.legend(ncols=4, loc="lower right", bbox_to_anchor=(1.01, 0.92), frameon=False)
