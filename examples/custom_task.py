"""A scenario and a reward of your own, as plain callables.

From this folder:
aloha-env train --cutoff-phase 0 --scenario custom_task:rush_hour --reward custom_task:rate_less_energy
"""

import gymnasium
import numpy as np

from aloha_baselines import make_baseline
from aloha_env import Timeline


def rush_hour(rng):
    """A crowd that builds up and leaves. A scenario may also return a fixed `Network`."""
    crowd = 20 + rng.uniform(50, 150) * np.sin(np.linspace(0, np.pi, 100)) ** 2
    return Timeline(num_nodes=crowd.round(), snr_db=rng.uniform(5, 25))


def rate_less_energy(info):
    """The sum rate, less a charge for each sender. With backoff there would be fewer, so it needs cutoff_phase=0."""
    return info["sum_rate"] - 0.02 * info["num_nodes"] * info["transmit_probs"][0]


if __name__ == "__main__":
    env = gymnasium.make("SlottedAloha-v0", cutoff_phase=0, scenario=rush_hour, reward=rate_less_energy)
    policy = make_baseline("estimator", env)
    observation, info = env.reset(seed=0)
    state, truncated, rewards = None, False, []
    while not truncated:
        action, state = policy.predict(observation, state=state)
        observation, reward, _, truncated, info = env.step(action)
        rewards.append(reward)
    print(f"mean reward: {np.mean(rewards):.3f}")
