"""The README's figure: the sum rate that the shipped agents reach, over Theorem 3's curve."""

import numpy as np
from matplotlib.figure import Figure

from aloha_agents.loading import shipped_seeds
from aloha_baselines.benchmark import protocol
from aloha_baselines.benchmark.policy_spec import PolicySpec
from aloha_baselines.benchmark.rollouts import play_episodes
from aloha_baselines.registry import find_baseline
from aloha_baselines.reporting.style import COLOURS, as_bytes, styled
from aloha_baselines.reporting.tables import HAND_MADE
from aloha_env import theory
from aloha_env.tasks import MAIN_TASK, Task, make_task

NODES, EPISODES = 50, 32
SNRS_DB = np.linspace(-10, 30, 17)


def measured_rates(task: Task, spec: PolicySpec) -> np.ndarray:
    """The mean sum rate at each of the SNRs, over whole test episodes. The policy is not told the network."""
    networks = [{"num_nodes": NODES, "snr_db": float(level)} for level in SNRS_DB for _ in range(EPISODES)]
    steps = play_episodes(task, spec, protocol.episode_seeds(protocol.TEST_SEEDS, len(networks)), networks)
    return steps["sum_rate"].reshape(len(SNRS_DB), -1).mean(axis=1)


@styled()
def picture() -> bytes:
    task = make_task(MAIN_TASK)
    agents = shipped_seeds(task)
    learned = np.mean([measured_rates(task, agent.spec()) for agent in agents], axis=0)
    fixed = measured_rates(task, find_baseline(task, "fixed").spec(task))
    levels = np.linspace(SNRS_DB[0], SNRS_DB[-1], 200)

    figure = Figure(figsize=(5.6, 3.3))
    axes = figure.subplots()
    axes.plot(levels, theory.max_sum_rate(NODES, levels), color="black", label="the optimum, by Theorem 3")
    notes = f"mean of {len(agents)} seeds" + (f", {HAND_MADE}" if agents[0].features.hand_made else "")
    axes.plot(SNRS_DB, learned, "o", color=COLOURS[0], markersize=6, label=f"our agent ({notes})")
    axes.plot(SNRS_DB, fixed, "s", color=COLOURS[1], markerfacecolor="none", label="one fixed setting for all networks")
    axes.set(xlabel="mean signal-to-noise ratio (dB)", ylabel="sum rate (bit/s/Hz)", ylim=(0, None))
    axes.set_title(f"{NODES} nodes. The agent is told neither their number nor their signal strength.")
    axes.legend(loc="upper left", fontsize=9)
    return as_bytes(figure, dpi=130)
