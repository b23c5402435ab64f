"""The sizes of a task's observations and rewards, measured under random actions. They make training free of units."""

from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Box, Space
from gymnasium.vector import AutoresetMode

from aloha_agents.learner.family import family_of
from aloha_agents.learner.shaping import Units
from aloha_agents.policies.features import with_log_odds
from aloha_agents.recipes.recipe import Recipe
from aloha_agents.runs import Scaling
from aloha_baselines.benchmark import protocol
from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.core import Task, View
from aloha_env.vector import AlohaVectorEnv

_MOST_ENVS, _STEPS = 24, 100
# The standard deviation that each input gets. A good policy meets a narrower range than a random one.
_SPREAD = 3.0


class Calibration(NamedTuple):
    scaling: Scaling | None
    units: Units


def calibrate(task: Task, recipe: Recipe) -> Calibration:
    """It is the same for every seed, and when a run is resumed."""
    envs = AlohaVectorEnv(min(recipe.num_envs, _MOST_ENVS), task, autoreset_mode=AutoresetMode.DISABLED)
    seed, observed, rewards, references = protocol.training_env_seed(protocol.MAX_TRAINING_SEED + 1), [], [], []
    rng, space = np.random.default_rng(seed), task.view.action_space
    observations, info = envs.reset(seed=seed)
    for _ in range(_STEPS):
        acting = task.present_agents(info)
        observed.append(observations[acting])
        observations, reward, terminated, truncated, info = envs.step(_random_actions(space, acting.shape, rng))
        rewards.append(reward[acting])
        references.append(info["optimal_sum_rate"])
        if (ended := terminated | truncated).any():
            observations, fresh = envs.reset(options={"reset_mask": ended})
            info = {key: np.where(ended, fresh[key].T, values.T).T for key, values in info.items()}
    scaling = _scaling(task.view, np.concatenate(observed).astype(float), with_odds=recipe.features == "general")
    reference = float(np.abs(references).mean()) or 1.0
    reward_unit = 1.0
    if family_of(task).reward_has_own_unit(task):
        reward_unit = float(np.sqrt(np.square(np.concatenate(rewards)).mean())) / reference or 1.0
    return Calibration(scaling, Units(reward_unit, reference))


def _random_actions(space: Space, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    if not isinstance(space, Box):
        return rng.integers(space.n, size=shape)  # type: ignore[attr-defined]
    shares = rng.random(shape + space.shape)
    actions = (1 - shares) * space.low + shares * space.high
    return np.clip(actions if space.dtype.kind == "f" else np.rint(actions), space.low, space.high).astype(space.dtype)


def _scaling(view: View, observations: np.ndarray, with_odds: bool) -> Scaling:
    if not np.isfinite(observations).all():
        raise InputError(f"the observations of {view.task_id} must be finite, got {checks.show(observations)}")
    first = view.is_first(observations)
    first_is_blank = bool(first.any() and not first.all() and (observations[first] == observations[first][0]).all())
    if first_is_blank:
        observations = observations[~first]
    space = view.observation_space
    widths = space.high.astype(float) - space.low
    is_bounded = np.isfinite(widths) & (widths > 0)
    odds_columns = np.flatnonzero(is_bounded).tolist() if with_odds else []
    values = with_log_odds(observations, space, odds_columns)
    centres, spreads = values.mean(axis=0), values.std(axis=0)
    # A column that has not varied may yet do so. Its bounds are the next best hint, and then its size.
    sizes = np.abs(centres[: len(widths)])
    hints = np.r_[np.where(is_bounded, widths, np.where(sizes > 0, sizes, 1)), np.full(len(odds_columns), 4)]
    spreads = np.where(np.ptp(values, axis=0) > 0, spreads, hints)
    gains = (_SPREAD / spreads).tolist()
    return {"odds_columns": odds_columns, "centres": centres.tolist(), "gains": gains, "first_is_blank": first_is_blank}
