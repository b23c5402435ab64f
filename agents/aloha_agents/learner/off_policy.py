"""Stable-Baselines3's own soft actor-critic and deep Q-network, on our environments."""

import functools
from typing import Any

import numpy as np
from stable_baselines3 import DQN, SAC
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from aloha_agents.learner import _falling
from aloha_agents.learner.envs import AgentRows
from aloha_agents.learner.monitor import Monitor, Tensors, finite_arrays
from aloha_agents.learner.networks import ACTIVATIONS, actor_names
from aloha_agents.policies.feature_wrapper import FeatureWrapper
from aloha_agents.policies.features import Features
from aloha_agents.recipes.recipe import DqnRecipe, Recipe, SacRecipe
from aloha_baselines.benchmark.wrapping import FrozenVecEnv
from aloha_env.core.engine import Info


def common_arguments(recipe: Recipe, **policy_arguments: Any) -> dict[str, Any]:
    """What every algorithm of Stable-Baselines3 takes from a recipe."""
    network = {"net_arch": list(recipe.hidden), "activation_fn": ACTIVATIONS[recipe.activation]}
    return {
        "policy_kwargs": network | policy_arguments,
        "learning_rate": functools.partial(_falling, recipe.learning_rate),
        "gamma": recipe.gamma,
        "device": "cpu",  # These networks are too small to gain from a GPU.
    }


def off_policy_model(recipe: SacRecipe | DqnRecipe, policy: Any, venv: VecEnv, **policy_arguments: Any) -> SAC | DQN:
    arguments: dict[str, Any] = {
        **common_arguments(recipe, **policy_arguments),
        "buffer_size": recipe.replay_size,
        "learning_starts": min(2000, recipe.steps // 10),
        "batch_size": recipe.batch_size,
        "train_freq": recipe.rollout_steps,
        "gradient_steps": recipe.epochs,
    }
    if isinstance(recipe, SacRecipe):
        return SAC(policy, venv, ent_coef=recipe.entropy, **arguments)
    # The chance of a random action falls from 1 to `final_noise` in the first third of the run.
    arguments |= {"exploration_fraction": 1 / 3, "exploration_final_eps": min(recipe.final_noise, 1)}
    return DQN(policy, venv, target_update_interval=100 * recipe.rollout_steps * venv.num_envs, **arguments)


class _RowsAsVecEnv(FrozenVecEnv):
    render_mode = None

    def __init__(self, rows: AgentRows) -> None:
        self._rows = rows
        super().__init__(rows.count, rows.task.view.observation_space, rows.task.view.action_space)

    def reset(self) -> np.ndarray:
        return self._rows.observations

    def step_wait(self) -> VecEnvStepReturn:
        last, rewards, ended, cut_short = self._rows.step(self._actions)
        infos: list[Info] = [{}] * self.num_envs  # Rows with nothing to say share one.
        for row in np.flatnonzero(ended):
            infos[row] = {"terminal_observation": last[row], "TimeLimit.truncated": bool(cut_short[row])}
        return self._rows.observations, rewards, ended, infos


class OffPolicyLearner(BaseCallback):
    """As the model's callback, it reports to the monitor between two updates."""

    def __init__(
        self, recipe: SacRecipe | DqnRecipe, rows: AgentRows, features: Features, rng: np.random.Generator
    ) -> None:
        super().__init__()
        self._recipe = recipe
        venv = FeatureWrapper(_RowsAsVecEnv(rows), features, recipe.overshoot_cost)
        self._model = off_policy_model(recipe, "MlpPolicy", venv)
        self._model.action_space.seed(int(rng.integers(2**63)))
        self._model.set_logger(Logger(None, []))

    def tensors(self) -> Tensors:
        return self._model.policy.state_dict(prefix="network/")

    def actor_arrays(self) -> dict[str, np.ndarray]:
        names = actor_names(self._recipe)
        return finite_arrays({ours: self._model.policy.get_parameter(theirs) for ours, theirs in names.items()})

    def fit(self, monitor: Monitor, cores: int) -> None:
        self._monitor, self._model.num_timesteps = monitor, monitor.steps
        if monitor.steps:  # A checkpoint has no replay buffer. The policy refills it, and not random actions.
            self._model.learning_starts = 0
        try:
            self._model.learn(self._recipe.steps - monitor.steps, self, log_interval=10**9, reset_num_timesteps=False)
        except ValueError:  # torch's distributions refuse a NaN so, but a task may raise it for other reasons.
            finite_arrays(self.tensors())
            raise
        self._advance()

    def _advance(self) -> None:
        logged = self._model.logger.name_to_value
        names = {"actor": "train/actor_loss", "critic": "train/critic_loss", "value": "train/loss"}
        losses = {name: logged[key] for name, key in names.items() if key in logged}
        self._monitor.advance(self._model.num_timesteps, losses)

    def _on_rollout_start(self) -> None:
        self._advance()
        if self._monitor.checkpoint_is_due:
            self._monitor.save(self.tensors())
        if self._monitor.validation_is_due:
            self._monitor.validate(self.actor_arrays())

    def _on_step(self) -> bool:
        return True
