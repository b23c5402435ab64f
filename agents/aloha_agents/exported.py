"""Stable-Baselines3 policies that carry our features. Exported zips refer to these classes by name."""

import io
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium
import numpy as np
import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.vec_env import DummyVecEnv
from stable_baselines3.sac.policies import SACPolicy

from aloha_agents.learner import models
from aloha_agents.learner.recipes import Recipe
from aloha_agents.policies.features import Features, make_features
from aloha_agents.policies.trained import FeatureController, TrainedPolicy
from aloha_baselines import storage
from aloha_baselines.controller import State
from aloha_baselines.migrations import migrated
from aloha_env import checks
from aloha_env.tasks.views import view_from


class _Driver(FeatureController):
    def __init__(self, features: Features, network: Callable[..., tuple[np.ndarray, Any]]) -> None:
        super().__init__(features)
        self._network = network

    def outputs(self, seen: np.ndarray, deterministic: bool) -> np.ndarray:
        return self._network(seen, deterministic=deterministic and not self.features.view.samples_actions)[0]


class _WithFeatures:
    """`predict` takes the environment's observations, or features as any Stable-Baselines3 policy does."""

    def __init__(self, *args: Any, aloha: Mapping[str, Any], **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        aloha = migrated("policy", dict(aloha))
        self._features = make_features(view_from(aloha["view"]), Recipe(**aloha["about"]["recipe"]))

    def predict(
        self, observation: Any, state: State | None = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[np.ndarray, Any]:
        network = super().predict  # type: ignore[misc]
        if np.shape(observation)[-1] == self._features.size:
            return network(observation, state, episode_start, deterministic)
        return _Driver(self._features, network).predict(observation, state, episode_start, deterministic)


class ExportedPPOPolicy(_WithFeatures, ActorCriticPolicy):
    pass


class ExportedSACPolicy(_WithFeatures, SACPolicy):
    pass


_EXPORTED = {"ppo": ExportedPPOPolicy, "sac": ExportedSACPolicy}


class _Spaces(gymnasium.Env):
    """Stands in for an environment while a model is built."""

    def __init__(self, features: Features) -> None:
        self.observation_space, self.action_space = features.space(), features.output_space()


def reimported(model: Any) -> Any:
    """A model from one of our zips as our own policy, which knows its task. Any other model as it is."""
    if not isinstance(model.policy, _WithFeatures):
        return model
    aloha = migrated("policy", model.policy_kwargs["aloha"])
    recipe = Recipe(**aloha["about"]["recipe"])
    arrays = models.LEARNERS[recipe.algorithm](model, recipe).actor_arrays()
    return TrainedPolicy(view_from(aloha["view"]), aloha["about"], arrays)


def as_zip(policy: TrainedPolicy, checkpoint: Mapping[str, np.ndarray] | None) -> bytes:
    """The zip's bytes. Without a checkpoint the critic is untrained."""
    recipe = Recipe(**policy.about["recipe"])
    venv = DummyVecEnv([lambda: _Spaces(policy.features)] * recipe.num_envs)
    aloha = storage.stamped("policy", {"view": policy.view.describe(), "about": policy.about})
    policy_class = _EXPORTED[checks.choice("algorithm to export", recipe.algorithm, _EXPORTED)]
    learner = models.make_learner(recipe, venv, policy.about["seed"], policy_class, aloha=aloha)
    if checkpoint is not None:
        learner.restore(checkpoint)
    for name, tensor in learner.actor_tensors().items():
        tensor.data.copy_(torch.tensor(policy.arrays[name]))
    buffer = io.BytesIO()
    learner.model.save(buffer)
    return buffer.getvalue()
