"""A run's pictures: its learning curve, and its family's picture of how it acts. It imports Matplotlib."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from aloha_agents import runs
from aloha_agents.learner.family import FinishedRun, family_of
from aloha_agents.policies.trained import TrainedPolicy
from aloha_baselines import storage
from aloha_baselines.reporting.style import COLOURS, as_bytes, plain_text, styled
from aloha_baselines.reporting.tables import HAND_MADE
from aloha_env.core import Engine, Report, Task


def draw_run(folder: Path, task: Task, run: FinishedRun) -> None:
    storage.write_atomically(folder / runs.LEARNING_CURVE, as_bytes(_learning_curve(task, run), dpi=150))
    storage.write_atomically(folder / runs.SETTINGS, as_bytes(family_of(task).picture(task, run), dpi=150))


@styled()
def _learning_curve(task: Task, run: FinishedRun) -> Figure:
    about = run.policy.about
    figure = Figure(figsize=(5.5, 3.8))
    axes = figure.subplots()
    steps, scores = np.array([(point["steps"], point["score"]) for point in about["curve"]]).T
    name = f"learned with {HAND_MADE}" if run.policy.features.hand_made else "learned"
    axes.plot(steps, scores, "o-", label=f"{name}, on validation episodes")
    axes.axhline(1, color="black", linestyle="--", linewidth=0.9, label=plain_text(task.reference_name()))
    for row in run.results["rows"]:
        if row["policy"] == row["rival"]:
            label = f"best baseline ({plain_text(row['policy'])}), on test episodes"
            axes.axhline(row["score"]["value"], color=COLOURS[1], linewidth=0.9, label=label)
    title = f"{about['task']}, {about['recipe_name']}, seed {about['seed']}"
    axes.set(xlabel="training steps", ylabel="score", title=plain_text(title))
    axes.xaxis.set_major_formatter(EngFormatter())
    figure.legend(loc="outside lower center")
    return figure


def reports_of_episode(policy: TrainedPolicy, engine: Engine, seed: int) -> Iterator[Report]:
    """Play one episode on an engine of one environment, and yield the report of its reset and of each step."""
    engine.reset([0], [np.random.default_rng(seed)])
    policy.set_random_seed(seed)
    report, state = engine.report(), None
    yield report
    while not engine.terminated[0] and engine.steps[0] < engine.task.max_episode_steps:
        actions, state = policy.predict(report.observations, state)
        report = engine.step(engine.checked_actions(actions, (1,)))
        yield report
