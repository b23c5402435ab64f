"""A run's picture: the settings that the agent chose, beside the oracle's. It imports Matplotlib."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from aloha_agents.learner.family import FinishedRun
from aloha_baselines.benchmark.rollouts import play_episodes
from aloha_baselines.reporting.style import COLOURS, styled
from aloha_env.core.metrics import Steps, share_of
from aloha_env.families.receiver.task import ReceiverTask

_LABELS = {"snr_db": "mean SNR (dB)", "num_nodes": "nodes $n$", "slots": "slots into an episode"}


def _sending_prob(steps: Steps) -> np.ndarray:
    """The share of slots in which a node sent. Theorem 2 fixes this, whatever the backoff shape."""
    senders = share_of(steps["throughput"], steps["success_prob"])
    return np.where(senders > 0, senders / steps["num_nodes"], np.nan)


@styled()
def settings_beside_oracle(task: ReceiverTask, run: FinishedRun) -> Figure:
    oracles = {name: spec for name, spec in run.baselines.items() if spec.kind == "oracle"}
    played = {}
    for name, spec in {"learned": run.policy.spec(), **oracles}.items():
        steps = play_episodes(task, spec, run.seeds)
        played[name] = steps | {"slots": task.step_slots * steps["played"].cumsum(axis=1)}
    varying = [key for key in ("snr_db", "num_nodes") if np.ptp(played["learned"][key][:, -1]) > 0]
    # A point for each episode's last step. With a single network, a point for each step of one episode.
    chosen = np.s_[:, -1] if varying else np.s_[0, :]
    keys = varying or ["slots"]

    figure = Figure(figsize=(3.9 * len(keys) + 1, 5.4))
    panels = figure.subplots(2, len(keys), squeeze=False, sharex="col", sharey="row")
    for (upper, lower), key in zip(panels.T, keys, strict=True):
        for name, steps in played.items():
            symbol, colour = ("o", COLOURS[0]) if name == "learned" else ("+", "black")
            look = {"color": colour, "markerfacecolor": "none", "markeredgewidth": 0.8, "label": name}
            upper.plot(steps[key][chosen], steps["threshold"][chosen], symbol, **look)
            lower.plot(steps[key][chosen], _sending_prob(steps)[chosen], symbol, **look)
        lower.set_xlabel(_LABELS[key])
        if key == "num_nodes":
            lower.set_xscale("log")
            lower.xaxis.set_major_formatter(LogFormatter())
            lower.xaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))
    panels[0, 0].set(ylabel=r"threshold $\mu$", yscale="log")
    panels[1, 0].set(ylabel="$q$, averaged over phases", yscale="log")
    panels[0, 0].legend()
    figure.suptitle(f"{task.task_id}: settings on test episodes", fontsize=10)
    return figure
