"""Training settings as data: recipes.toml gives them by task and algorithm."""

import dataclasses
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import resources
from typing import Any

from aloha_env import checks
from aloha_env.engines.nodes import NODE_TASK

ALGORITHMS = ("ppo", "sac")
RECIPES = ("ppo", "ppo-memory", "sac")

_WHOLE = {
    "steps": (1, 10**12),
    "num_envs": (1, checks.MAX_ENVS),
    "episode_steps": (0, 10**9),
    "rollout_steps": (1, 10**5),
    "batch_size": (2, 10**7),
    "epochs": (1, 1000),
    "replay_size": (1000, 10**7),
}
_REAL = {
    "learning_rate": (1e-9, 1.0),
    "gamma": (0.0, 1.0),
    "gae_lambda": (0.0, 1.0),
    "entropy": (0.0, 10.0),
    "overshoot_cost": (0.0, 10.0),
    "initial_noise": (1e-3, 100.0),
    "final_noise": (1e-3, 100.0),
    "checkpoint_seconds": (0.0, 1e9),
}


@dataclass(frozen=True)
class Recipe:
    """How to train. docs/training.md describes each field."""

    algorithm: str
    steps: int
    num_envs: int
    episode_steps: int
    rollout_steps: int
    batch_size: int
    epochs: int
    replay_size: int
    learning_rate: float
    gamma: float
    gae_lambda: float
    entropy: float
    overshoot_cost: float
    initial_noise: float
    final_noise: float
    hidden: tuple[int, ...]
    activation: str
    memory: tuple[float, ...]
    relative: bool
    opening: tuple[float, ...]
    checkpoint_seconds: float

    def __post_init__(self) -> None:
        checks.choice("algorithm", self.algorithm, ALGORITHMS)
        checks.choice("activation", self.activation, ("tanh", "relu"))
        checks.flag("relative", self.relative)
        for name, bounds in _WHOLE.items():
            self.__dict__[name] = checks.whole_number(name, getattr(self, name), *bounds)
        for name, limits in _REAL.items():
            self.__dict__[name] = checks.number(name, getattr(self, name), *limits)
        self.__dict__.update(
            hidden=tuple(map(int, _short_list("hidden", self.hidden, 1, 2048, whole=True))),
            memory=_short_list("memory", self.memory, 0, 1),
            opening=_short_list("opening", self.opening, *checks.THRESHOLD_RANGE),
        )
        if len(self.opening) != 2 or self.opening[1] > 1:
            raise ValueError(f"opening must be a threshold and a probability, got {checks.show(self.opening)}")

    @classmethod
    def option_names(cls) -> list[str]:
        return [item.name for item in dataclasses.fields(cls)]


def _short_list(name: str, values: Any, low: float, high: float, whole: bool = False) -> tuple[float, ...]:
    array = checks.numbers_within(name, values, low, high, whole)
    if array.ndim != 1 or len(array) > 8:
        raise ValueError(f"{name} must be a list of at most 8 numbers, got {checks.show(values)}")
    return tuple(array.tolist())


def _tables() -> dict[str, Any]:
    return tomllib.loads(resources.files("aloha_agents.learner").joinpath("recipes.toml").read_text())


def default_recipe(task_id: str) -> str:
    return _tables()[task_id]["default"]


def make_recipe(task_id: str, name: str, overrides: Mapping[str, Any]) -> Recipe:
    """The common settings, then the recipe's, the task's, the task's for this recipe, and `overrides`."""
    tables = _tables()
    checks.choice("recipe", name, RECIPES)
    checks.known_names("training option", overrides, Recipe.option_names())
    task = tables[task_id]
    layers = [tables["common"], tables[name], task.get("all", {}), task.get(name, {}), overrides]
    recipe = Recipe(**{key: value for layer in layers for key, value in layer.items()})
    if task_id == NODE_TASK and (recipe.algorithm != "ppo" or recipe.relative):
        raise ValueError(f"{NODE_TASK} has discrete actions: it needs algorithm='ppo' and relative=False")
    return recipe
