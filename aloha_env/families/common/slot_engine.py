"""The base of the engines that run on the slot simulator, and their picture of who sent in the last slots."""

from abc import abstractmethod
from collections import deque
from typing import TYPE_CHECKING

import numpy as np

from aloha_env.batch import Batch
from aloha_env.core.engine import Engine, Info, Scene
from aloha_env.core.task import TaskType

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class SlotEngine(Engine[TaskType]):
    batch: Batch

    def contenders(self) -> np.ndarray:
        return self.batch.contenders()

    def scene(self, index: int) -> "SlotScene":
        return SlotScene(self, index)

    def marks(self, index: int) -> np.ndarray:
        """[slot, node] for the last step, once the batch traces slots: silent, lost, decoded or absent, from 0."""
        return self.batch.networks.trace[index]

    @abstractmethod
    def caption(self, index: int, info: Info) -> tuple[int, tuple[str, str]]:
        """The number of nodes to draw, and two lines that describe the last step."""


# Both are indexed by the kernel's marks: silent, lost, decoded, absent.
MARK_COLOURS = np.array([[238, 238, 238], [213, 94, 0], [0, 114, 178], [255, 255, 255]], np.uint8)
_ORANGE, _BLUE = MARK_COLOURS[1:3] / 255
_SYMBOLS = np.array([".", "x", "O", " "])
_SLOTS_SHOWN = 100
_NODES_SHOWN = 50
_STEPS_SHOWN = 100
_TEXT_NODES = 20
_LEFT = 0.12


class SlotScene(Scene):
    def __init__(self, engine: SlotEngine, index: int) -> None:
        self._engine, self._index = engine, index
        engine.batch.trace_slots(min(engine.task.step_slots, _SLOTS_SHOWN), _NODES_SHOWN)
        self._marks = np.zeros((_SLOTS_SHOWN, _NODES_SHOWN), np.uint8)
        # The step, the sum rate, the reference and the backlog.
        self._records: deque[tuple[int, float, float, float]] = deque(maxlen=_STEPS_SHOWN)
        # Short steps are averaged, since one slot's rate is all or nothing.
        self._recent_rates: deque[float] = deque(maxlen=_SLOTS_SHOWN)

    def add(self, step: int, observation: np.ndarray, info: Info) -> None:
        engine = self._engine
        if step:
            marks, stretch = engine.marks(self._index), engine.task.steps_per_record
            self._marks = np.concatenate([self._marks[len(marks) :], marks])
            self._recent_rates.append(info["sum_rate"])
            if stretch > 1:
                info["sum_rate"] = np.mean(self._recent_rates)
            if step % stretch == 0:
                self._records.append((step, info["sum_rate"], info["optimal_sum_rate"], info.get("backlog", 0)))
        self._step, self._info = step, info
        self._num_nodes, self._caption = engine.caption(self._index, info)

    def text(self) -> str:
        info = self._info
        rows = _SYMBOLS[self._marks.T[: min(self._num_nodes, _TEXT_NODES)]]
        return "\n".join(
            [
                "; ".join(self._caption),
                *(f"{node:3d} {''.join(row)}" for node, row in enumerate(rows)),
                "    O decoded, x sent and lost, . silent",
                f"sum rate {info['sum_rate']:.3f} of {info['optimal_sum_rate']:.3f} bit/s/Hz, "
                f"fairness {info['fairness']:.2f}\n",
            ]
        )

    def draw(self, figure: "Figure") -> None:
        for height, line in zip((0.955, 0.915), self._caption, strict=True):
            figure.text(_LEFT, height, line)
        has_queues = "backlog" in self._info
        width = 0.78 if has_queues else 0.86
        self._draw_slots(figure.add_axes((_LEFT, 0.5, width, 0.36)))
        rates = figure.add_axes((_LEFT, 0.1, width, 0.25))
        entries = self._draw_rates(rates)
        if has_queues:
            entries.append(self._draw_backlog(rates))
        rates.legend(
            handles=entries,
            ncols=3,
            bbox_to_anchor=(1.01, 0.96),
            columnspacing=0.8,
            loc="lower right",
            frameon=False,
            fontsize=9,
        )

    def _draw_slots(self, axes: "Axes") -> None:
        from matplotlib.patches import Patch

        count = self._num_nodes
        axes.imshow(MARK_COLOURS[self._marks.T[:count]], aspect="auto", interpolation="nearest")
        axes.set_xlabel(f"the last {_SLOTS_SHOWN} slots", labelpad=1)
        axes.set_ylabel("node" if count <= _NODES_SHOWN else f"first {_NODES_SHOWN} nodes")
        axes.locator_params(axis="y", integer=True, min_n_ticks=1)
        entries = [Patch(color=_BLUE, label="decoded"), Patch(color=_ORANGE, label="sent, lost")]
        axes.legend(handles=entries, ncols=2, bbox_to_anchor=(1.01, 0.97), loc="lower right", frameon=False, fontsize=9)

    def _draw_rates(self, axes: "Axes") -> list["Artist"]:
        task = self._engine.task
        steps, achieved, optimal, _ = np.array(self._records).reshape(-1, 4).T
        (reference,) = axes.plot(steps, optimal, "k--", label=f"reference: {task.reference_name()}")
        (rate,) = axes.plot(steps, achieved, ".-", color=_BLUE, label="achieved")
        last = max(self._step, 30 * task.steps_per_record)
        first = max(0, last - _STEPS_SHOWN * task.steps_per_record)
        top = max(
            1.35 * self._info["optimal_sum_rate"], 1.35 * optimal.max(initial=1e-9), 1.1 * achieved.max(initial=0)
        )
        axes.set(xlabel="step", ylabel="sum rate\n(bit/s/Hz)", xlim=(first, last), ylim=(0, top))
        return [reference, rate]

    def _draw_backlog(self, rates: "Axes") -> "Artist":
        steps, *_, backlog = np.array(self._records).reshape(-1, 4).T
        axes = rates.twinx()
        axes.set(ylabel="backlog (packets)", ylim=(0, 1.1 * backlog.max(initial=10)))
        return axes.fill_between(steps, backlog, color=_ORANGE, alpha=0.25, linewidth=0, label="backlog")
