"""A task, a baseline and a recipe of your own: register them, tune the baseline, train, and benchmark.

From this folder, the command finds them too: aloha-env train --task own_task:MyCell-v0
"""

import tempfile
from dataclasses import dataclass

import aloha_agents
import aloha_baselines
import aloha_env


def rate_less_energy(info):
    """The sum rate, less a charge for each sender. With backoff there would be fewer, so it needs cutoff_phase=0."""
    return info["sum_rate"] - 0.1 * info["num_nodes"] * info["transmit_probs"][0]


@dataclass(frozen=True)
class Setting:
    threshold: float = 10.0
    prob: float = 0.02


def steady(env, setting):
    action = env.encode_action(setting.threshold, min(setting.prob, 1))
    return lambda observation: action


aloha_env.register_task(
    "MyCell-v0",
    base="SlottedAlohaPaper-v0",
    num_nodes=80,
    snr_db=20,
    cutoff_phase=0,
    reward=rate_less_energy,
    max_episode_steps=20,
)
aloha_baselines.register_baseline("steady", steady, tasks=["MyCell-v0"], kind="fixed", settings=Setting())
aloha_agents.register_recipe("quick", tasks=["MyCell-v0"], base="ppo", default=True, steps=40_000, num_envs=16)

if __name__ == "__main__":
    tuned = aloha_baselines.tune("MyCell-v0", "steady", generations=10, episodes=16)
    with tempfile.TemporaryDirectory() as folder:
        run = aloha_agents.train("MyCell-v0", folder)
        results = aloha_agents.benchmark("MyCell-v0", {"agent": run, "baselines": "baselines"}, tuned=tuned)
    for row in results["rows"]:
        print(f"{row['policy']}: {row['score']['value']:.4f}")
