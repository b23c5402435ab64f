"""A run's picture: who sent in the first and in the last slots of a test episode. It imports Matplotlib."""

import itertools
from typing import cast

import numpy as np
from matplotlib.figure import Figure

from aloha_agents.learner.family import FinishedRun
from aloha_agents.learner.plots import reports_of_episode
from aloha_baselines.reporting.style import styled
from aloha_env.families.common.slot_engine import MARK_COLOURS
from aloha_env.families.nodes.engine import NodeEngine
from aloha_env.families.nodes.task import DecisionTask

_SLOTS_PLAYED, _SLOTS_SHOWN, _NODES_SHOWN = 3000, 200, 60


@styled()
def first_and_last_slots(task: DecisionTask, run: FinishedRun) -> Figure:
    engine = cast(NodeEngine, task.engine(1))
    engine.batch.trace_slots(1, _NODES_SHOWN)
    reports = reports_of_episode(run.policy, engine, run.seeds[0])
    nodes, _ = engine.caption(0, next(reports).info_of(0))
    marks = [engine.marks(0)[0, :nodes].copy() for _ in itertools.islice(reports, _SLOTS_PLAYED)]
    figure = Figure(figsize=(7.2, 4.2))
    for axes, first in zip(figure.subplots(2), (0, max(len(marks) - _SLOTS_SHOWN, 0)), strict=True):
        shown = np.array(marks[first : first + _SLOTS_SHOWN]).T
        extent = (first, first + shown.shape[1], len(shown) - 0.5, -0.5)
        axes.imshow(MARK_COLOURS[shown], aspect="auto", interpolation="nearest", extent=extent)
        axes.set(xlabel="slot", ylabel="node")
        axes.grid(False)
    figure.suptitle(f"{task.task_id}: a test episode. Blue was decoded, and orange lost.", fontsize=10)
    return figure
