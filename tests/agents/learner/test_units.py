"""Training does not depend on the units of observations, states and rewards, and takes every legal space."""

import itertools
from dataclasses import dataclass

import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from helpers import TRAFFIC
from learners import rows_for

import aloha_agents
import aloha_env
from aloha_env.core import Episode, EpisodeEngine, Task, View

BOXES = {
    "float64": Box(0, 0.1, (1,), np.float64),
    "float16": Box(-3, 0.1, (1,), np.float16),
    "whole": Box(2, 9, (1,), np.int64),
    "bytes": Box(0, 255, (1,), np.uint8),
    "tiny": Box(1e-12, 3e-12, (1,), np.float32),
    "widest": Box(np.finfo(np.float32).min, np.finfo(np.float32).max, (1,), np.float32),
    "far from 0": Box(1e9, 1e9 + 1, (1,), np.float64),
    "one coordinate fixed": Box(np.float32([0, 5]), np.float32([1, 5])),
}


@dataclass(frozen=True)
class LevelView(View):
    """It shows shift + scale * level, for a level from 0 to 1."""

    scale: float
    shift: float
    bounded: bool
    box: str

    kind = "level"

    @property
    def observation_space(self):
        low, high = (self.shift, self.shift + self.scale) if self.bounded else (-np.inf, np.inf)
        return Box(np.float32(low), np.float32(high), (1,), np.float32)

    @property
    def action_space(self):
        return BOXES[self.box] if self.box else Discrete(2)


class Level(Episode):
    """The best action is the top of the range if the level is over a half, and else its bottom."""

    def __init__(self, task, rng):
        self.task, self.rng, self.level, self.earned = task, rng, rng.random(), 0.0

    def observe(self):
        return np.broadcast_to(self.state(), (*self.task.agent_shape, 1))

    def state(self):
        return [self.task.shift + self.task.scale * self.level]

    def step(self, action):
        if box := BOXES.get(self.task.box):
            assert action.astype(box.dtype) in box
            low, high = float(box.low[0]), float(box.high[0])
            action = (float(action[0]) - low) / (high - low)
        self.earned = 1 - np.abs(action - float(self.level > 0.5))
        self.level = self.rng.random()
        return self.task.reward_unit * self.earned

    def info(self):
        return {"sum_rate": np.mean(self.earned), "optimal_sum_rate": 1.0}


@dataclass(frozen=True, kw_only=True)
class LevelTask(Task):
    scale: float = 1.0
    shift: float = 0.0
    reward_unit: float = 1.0
    bounded: bool = True
    box: str = ""
    agents: int = 0
    max_episode_steps: int = 10

    @property
    def view(self):
        return LevelView(self.task_id, self.scale, self.shift, self.bounded, self.box)

    @property
    def agent_shape(self):
        return (self.agents,) if self.agents else ()

    def engine(self, count):
        return EpisodeEngine(self, count, Level)

    def reference_name(self):
        return "the best choice"

    def state_space(self):
        return Box(-np.inf, np.inf, (1,), np.float32)


@pytest.fixture
def share_earned(registries, tmp_path):
    """Trains on a LevelTask. A coin toss earns a half."""
    numbers = itertools.count()

    def train(recipe, steps=3200, **fields):
        task_id = f"Level{next(numbers)}-v0"
        aloha_env.register_task(task_id, LevelTask(**fields))
        small = {"steps": steps, "num_envs": 8, "batch_size": 80, "hidden": [16], "gamma": 0.1, "learning_rate": 0.02}
        small |= {"steps": steps // 2} if recipe in ("sac", "dqn") else {"epochs": 3, "rollout_steps": 10}
        run = aloha_agents.train(task_id, tmp_path / task_id, recipe=recipe, episodes=16, **small)
        return aloha_agents.evaluate(run, episodes=32)["rows"][0]["sum_rate"]

    return train


@pytest.fixture(autouse=True)
def without_pictures_or_curve(monkeypatch):
    monkeypatch.setattr("aloha_agents.learner.plots.draw_run", lambda *arguments: None)
    monkeypatch.setattr("aloha_agents.learner.monitor._CURVE_POINTS", 1)


UNITS = [
    {"scale": 1e-9, "reward_unit": 1e9},
    {"scale": 1e9, "shift": -3e9, "reward_unit": 1e-9, "bounded": False},
    {"scale": 60, "shift": -120},
    {"scale": 1e4, "shift": 1e9},
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("recipe", "fields"),
    [
        ("asymmetric", {}),
        ("ppo", {"box": "float64"}),
        ("mappo", {"agents": 2}),
        ("sac", {"box": "float64"}),
        ("dqn", {}),
    ],
)
def test_every_learner_does_as_well_in_any_units(share_earned, recipe, fields):
    usual = share_earned(recipe, **fields)
    others = [share_earned(recipe, **fields, **units) for units in (UNITS if recipe == "asymmetric" else UNITS[:2])]
    assert usual > 0.8
    assert others == pytest.approx([usual] * len(others), abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("box", BOXES)
def test_every_box_of_actions_trains(share_earned, box):
    assert share_earned("asymmetric", box=box) > 0.85


@pytest.mark.parametrize("task_id", ["SlottedAloha-v0", TRAFFIC, "SlottedAlohaRach-v0"])
def test_a_users_reward_trains_alike_in_any_unit(task_id):
    def first_rewards(unit):
        rows = rows_for(task_id, num_envs=2, num_nodes=100, reward=lambda info: unit * info["sum_rate"])
        space = rows.task.view.action_space
        actions = np.zeros((2, *space.shape)) if space.shape else np.full(2, 15)
        return np.array([rows.step(actions).rewards for _ in range(60)])

    usual = first_rewards(1)
    assert usual.std() > 0.01
    for unit in (1e-9, 1e9):
        assert first_rewards(unit) == pytest.approx(usual, abs=1e-5)
