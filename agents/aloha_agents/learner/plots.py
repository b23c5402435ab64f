"""A run's pictures: its learning curve, and its settings beside the oracle's."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogFormatter

from aloha_agents.learner import runs
from aloha_agents.policies.trained import TrainedPolicy
from aloha_baselines import storage
from aloha_baselines.controller import NodeView, PublicView
from aloha_baselines.evaluation import protocol
from aloha_baselines.evaluation.policy_spec import PolicySpec
from aloha_baselines.evaluation.rollouts import play_episodes, share_of
from aloha_baselines.reporting.plots import traces
from aloha_baselines.reporting.style import COLOURS, as_bytes, styled
from aloha_env.tasks import Task
from aloha_env.tasks.task import Steps
from aloha_env.vector import AlohaVectorEnv

_EPISODES = 128
Rivals = Mapping[str, PolicySpec]


def draw_run(folder: Path, policy: TrainedPolicy, task: Task, rivals: Rivals, results: Mapping[str, Any]) -> None:
    seeds = protocol.episode_seeds(protocol.TEST_SEEDS, min(_EPISODES, results["protocol"]["episodes"]))
    draw_actions = {PublicView.kind: _settings, NodeView.kind: _send_probs}.get(task.view.kind)
    for name, figure in (
        (runs.LEARNING_CURVE, _learning_curve(policy, results["references"][task.task_id])),
        (runs.SETTINGS, draw_actions(policy, task, rivals, seeds) if draw_actions else traces(results["rows"])),
    ):
        storage.write_atomically(folder / name, as_bytes(figure, dpi=150))


@styled()
def _learning_curve(policy: TrainedPolicy, reference_name: str) -> Figure:
    about = policy.about
    figure = Figure(figsize=(5.5, 3.4))
    axes = figure.subplots()
    steps, scores = np.array([(point["steps"], point["score"]) for point in about["curve"]]).T
    axes.plot(steps, scores, "o-", label="learned, on validation episodes")
    axes.axhline(1, color="black", linestyle="--", linewidth=0.9, label=reference_name)
    axes.set(
        xlabel="training steps", ylabel="score", title=f"{about['task']}, {about['recipe_name']}, seed {about['seed']}"
    )
    axes.xaxis.set_major_formatter(EngFormatter())
    axes.legend(loc="lower right")
    return figure


def _sending_prob(steps: Steps) -> np.ndarray:
    """The share of slots in which a node sent. Theorem 2 fixes this, whatever the backoff shape."""
    senders = share_of(steps["throughput"], steps["success_prob"])
    return np.where(senders > 0, senders / steps["num_nodes"], np.nan)


@styled()
def _settings(policy: TrainedPolicy, task: Task, rivals: Rivals, seeds: list[int]) -> Figure:
    oracles = {name: spec for name, spec in rivals.items() if spec.kind == "oracle"}
    played = {name: play_episodes(task, spec, seeds) for name, spec in {"learned": policy.spec(), **oracles}.items()}
    traits = [key for key in ("snr_db", "num_nodes") if np.ptp(played["learned"][key][:, -1]) > 0] or ["slots"]
    figure = Figure(figsize=(3.9 * len(traits) + 1, 5.4))
    panels = figure.subplots(2, len(traits), squeeze=False, sharex="col", sharey="row")
    for column, trait in zip(panels.T, traits, strict=True):
        # One point for each episode's last step; with a single network, one for each step of an episode.
        chosen = np.s_[0] if trait == "slots" else np.s_[:, -1]
        for name, steps in played.items():
            look: Any = {"color": COLOURS[0], "markerfacecolor": "none"} if name == "learned" else {"color": "black"}
            symbol = "o" if name == "learned" else "+"
            for axes, values in zip(column, (steps["threshold"], _sending_prob(steps)), strict=True):
                axes.plot(steps[trait][chosen], values[chosen], symbol, markeredgewidth=0.8, label=name, **look)
        labels = {"snr_db": "mean SNR (dB)", "num_nodes": "nodes $n$", "slots": "slots into an episode"}
        column[1].set(xlabel=labels[trait], xscale="log" if trait == "num_nodes" else "linear")
        if trait == "num_nodes":
            column[1].xaxis.set_major_formatter(LogFormatter())
            column[1].xaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))
    panels[0, 0].set(ylabel=r"threshold $\mu$", yscale="log")
    panels[1, 0].set(ylabel="$q$, averaged over phases", yscale="log")
    panels[0, 0].legend()
    figure.suptitle(f"{task.task_id}: settings on test episodes", fontsize=10)
    return figure


@styled()
def _send_probs(policy: TrainedPolicy, task: Task, rivals: Rivals, seeds: list[int]) -> Figure:
    envs = AlohaVectorEnv(len(seeds), task)
    observations, _ = envs.reset(seed=seeds)
    longest = 4 * observations.shape[1]
    visits, sends, state = np.zeros(longest + 1), np.zeros(longest + 1), None
    for _ in range(min(task.max_episode_steps, 1000)):
        ages = np.rint(10.0 ** observations[..., envs.task.columns.index("age")].ravel() - 1)
        actions, state = policy.predict(observations, state)
        np.add.at(visits, np.minimum(ages, longest).astype(int), 1)
        np.add.at(sends, np.minimum(ages, longest).astype(int), actions.ravel())
        observations, *_ = envs.step(actions)
    figure = Figure(figsize=(5.5, 3.4))
    axes = figure.subplots()
    axes.bar(np.arange(longest + 1), share_of(sends, visits), label="learned")
    axes.axhline(1 / observations.shape[1], color="black", linestyle="--", linewidth=0.9, label="$q = 1/n$")
    axes.set(xlabel="age in slots (the last bar holds all older)", ylabel="probability of sending")
    axes.legend()
    return figure
