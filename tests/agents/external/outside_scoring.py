"""Scoring an outside agent in the benchmark, and in its own stack without any of the benchmark's code."""

import functools

import gymnasium
import numpy as np
import stable_baselines3 as sb3
import torch
from helpers import MAIN
from stable_baselines3.common.vec_env import DummyVecEnv

import aloha_agents
from aloha_baselines.benchmark.protocol import TEST_SEEDS

STEPS, EPISODES = 12, 4
QUICK = {"episodes": EPISODES, "grid_episodes": 0, "max_episode_steps": STEPS, "jobs": 1}


def row(policy, task=MAIN, **options):
    return aloha_agents.benchmark(task, {"mine": policy}, **QUICK | options)["rows"][0]


def score(policy, task=MAIN, **options):
    return row(policy, task, **options)["score"]["value"]


class Scored(gymnasium.Wrapper):
    """Records the score of an episode, under all other wrappers."""

    def reset(self, **arguments):
        self.rewards = self.references = 0
        return super().reset(**arguments)

    def step(self, action):
        result = super().step(action)
        self.rewards, self.references = self.rewards + result[1], self.references + result[4]["optimal_sum_rate"]
        if result[3]:
            self.score = self.rewards / self.references
        return result


def stack(inner=(), outer=(), base=lambda env: env, **options):
    def one():
        env = base(gymnasium.make(MAIN, max_episode_steps=STEPS, **options))
        return functools.reduce(lambda env, wrapper: wrapper(env), inner, env)

    return functools.reduce(lambda venv, wrapper: wrapper(venv), outer, DummyVecEnv([one] * EPISODES))


def native_score(predict, inner=(), outer=(), **options):
    """The score in a real stack of wrappers, with none of the benchmark's code."""
    venv = stack(inner, outer, Scored, **options)
    venv.seed(TEST_SEEDS)
    observations, state, ended = venv.reset(), None, np.ones(EPISODES, bool)
    while True:
        actions, state = predict(observations, state=state, episode_start=ended, deterministic=True)
        observations, _, ended, _ = venv.step(actions)
        if ended.all():
            return np.mean(venv.get_attr("score"))


def trained(algorithm, venv, policy="MlpPolicy", **settings):
    """A briefly trained model, shaken so that its actions depend on what it sees."""
    on_policy = algorithm.__name__.endswith(("PO", "A2C"))
    settings = ({"n_steps": 16} if on_policy else {"buffer_size": 99}) | settings
    if algorithm is not sb3.A2C:
        settings["batch_size"] = 16
    if algorithm.__name__.endswith("PPO"):
        settings["n_epochs"] = 1
    model = algorithm(policy, venv, seed=0, device="cpu", **settings)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # Threads only wait for each other on networks this small.
    model.learn(40)
    torch.set_num_threads(threads)
    for tensor in model.policy.parameters():
        tensor.data += 0.03 * torch.randn_like(tensor)
    return model


class Presets(gymnasium.ActionWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.action_space, self.codec = gymnasium.spaces.Discrete(3), env.unwrapped

    def action(self, action):
        return self.codec.encode_action(1, [0.01, 0.02, 0.05][action])
