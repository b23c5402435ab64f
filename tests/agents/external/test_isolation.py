"""Judging an agent changes nothing of its owner's, and gives the same numbers wherever it runs."""

import functools
import random
import sys
import threading

import gymnasium
import numpy as np
import pytest
import stable_baselines3 as sb3
import torch
from helpers import COEXIST, MAIN, assert_equal_trees, python
from outside_scoring import QUICK, score, trained
from stable_baselines3.common.vec_env import (
    SubprocVecEnv,
    VecNormalize,
)

import aloha_agents
from aloha_agents import Agent


class Counting:
    def __init__(self):
        self.calls, self.rng = 0, np.random.default_rng(0)

    def predict(self, observation, state, **_):
        self.calls += 1
        self.age = 1 if state is None else self.age + 1
        return self.rng.uniform(-1, 1, (len(observation), 5)) / self.age, ()


@pytest.mark.slow
def test_judging_changes_nothing_and_is_the_same_on_any_number_of_jobs(tmp_path):
    start_method = "fork" if sys.platform == "linux" else "spawn"
    venv = VecNormalize(SubprocVecEnv([functools.partial(gymnasium.make, "aloha_env:" + MAIN)], start_method))
    model, counting, rng = trained(sb3.PPO, venv, tensorboard_log=str(tmp_path)), Counting(), np.random.default_rng(0)
    policies = {
        "live": model,
        "sampled": Agent(model, deterministic=False),
        "object": counting,
        "closure": lambda env: lambda seen: rng.uniform(-0.3, 0.3, 5),
        "imported": Agent(lambda seen, draw=random.random: np.full(5, draw())),
        "stateful": Agent(lambda seen, seen_so_far=[]: seen_so_far.append(seen) or np.full(5, 1 / len(seen_so_far))),
        "globals": Agent(lambda seen: torch.rand(5) * random.random() * np.random.rand()),  # noqa: NPY002
    }

    def callers_state():
        generators = random.getstate(), np.random.get_state()[1], torch.get_rng_state().numpy()  # noqa: NPY002
        ours = venv.obs_rms.mean.copy(), venv.training, venv.unwrapped._seeds, model.policy.training
        return [*generators, *ours, counting.calls, str(rng.bit_generator.state), torch.get_num_threads()]

    before = callers_state()
    shared = aloha_agents.benchmark(MAIN, policies, **QUICK | {"grid_episodes": 1, "jobs": 2})
    alone = aloha_agents.benchmark(MAIN, policies, **QUICK | {"grid_episodes": 1})
    aloha_agents.train(out=tmp_path / "run", steps=100, num_envs=2, episodes=2, max_episode_steps=2)
    aloha_agents.load(aloha_agents.export_sb3(tmp_path / "run", tmp_path / "run.zip"), trust_pickle=True)
    assert [one["policy"] for one, other in zip(alone["rows"], shared["rows"], strict=True) if one != other] == []
    assert_equal_trees(callers_state(), before)
    venv.close()


@pytest.mark.slow
def test_a_policy_that_reads_a_file_is_never_given_an_old_score(tmp_path):
    def from_file(env):
        return lambda seen: env.encode_action(2.9, float((tmp_path / "prob").read_text()))

    scores = []
    for prob in ("0.027", "0.3"):
        (tmp_path / "prob").write_text(prob)
        scores.append(score(from_file, "SlottedAlohaPaper-v0", out=tmp_path / "out", overwrite=True))
    assert scores == pytest.approx([1, 0], abs=0.1)


def test_a_policy_may_hold_what_cannot_be_pickled(tmp_path):
    locked = Counting()
    with (tmp_path / "log").open("w") as locked.log:
        locked.lock = threading.Lock()
        assert score(locked, jobs=2) == score(Counting())
    layer = torch.nn.Sequential(torch.nn.Linear(10, 5), torch.nn.Tanh())
    assert score(torch.jit.script(layer)) == pytest.approx(score(layer))


@pytest.mark.slow
def test_a_plain_function_needs_no_torch():
    code = (
        "import sys, aloha_agents\n"
        "policies = {'function': aloha_agents.Agent(lambda seen: 1), 'factory': lambda view: lambda seen: 0}\n"
        f"aloha_agents.benchmark({COEXIST!r}, policies, **{QUICK})\n"
        "print(*sys.modules)"
    )
    assert not {"torch", "stable_baselines3"} & set(python("-c", code).split())
