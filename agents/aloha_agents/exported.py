"""Stable-Baselines3 policies that carry our features. Exported zips refer to these classes by name."""

import io
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
import torch
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.vec_env import DummyVecEnv
from stable_baselines3.dqn.policies import DQNPolicy
from stable_baselines3.sac.policies import SACPolicy

from aloha_agents.learner import models
from aloha_agents.learner.memory import MemoryPolicy
from aloha_agents.policies.features import Features, make_features
from aloha_agents.policies.trained import TrainedPolicy
from aloha_agents.recipes.recipe import ALGORITHMS, Recipe
from aloha_baselines import storage
from aloha_baselines.compat import migrated
from aloha_baselines.policy import State
from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.core.view import view_from

# Far more steps than any features look back.
_MOST_MISSED = 1000
# Stable-Baselines3's own gentle defaults, since a new critic's first advice is poor.
_FOR_FURTHER_TRAINING = {"algorithm": "ppo", "learning_rate": 3e-4, "entropy": 0.0}


class WithFeatures(BasePolicy):
    """A policy whose `predict` takes the environment's observations, or features as its network does."""

    def __init__(self, *args: Any, aloha: Mapping[str, object], **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._own_arguments = {**kwargs, "aloha": aloha}
        header = migrated("policy", dict(aloha))
        self._view, self._about = view_from(header["view"]), header["about"]
        self._recipe = Recipe.from_values(self._about["recipe"])
        self._size = make_features(self._view, self._recipe).size
        self._ours: TrainedPolicy | None = None
        self._addresses: list[int] = []

    def _get_constructor_parameters(self) -> dict[str, object]:
        """What `save` stores for `load`. sb3-contrib leaves out the arguments of an LSTM."""
        return self._own_arguments | super()._get_constructor_parameters()

    def as_ours(self, frozen: bool = False) -> TrainedPolicy:
        """Our own policy. Unless it is `frozen`, it is on the same memory, and so follows further training."""
        arrays = {}
        for name, tensor in models.LEARNERS[self._recipe.algorithm].actor_tensors(self, self._recipe).items():
            array = tensor.detach().cpu().numpy()
            arrays[name] = array.copy() if frozen else array
        return TrainedPolicy(self._view, self._about, arrays)

    def _current(self) -> TrainedPolicy:
        """Our policy on the present weights. Copying or converting a module moves them to other memory."""
        addresses = [tensor.data_ptr() for tensor in self.parameters()]
        if self._ours is None or addresses != self._addresses or self.device.type != "cpu":
            self._ours, self._addresses = self.as_ours(), addresses
        return self._ours

    def _is_features(self, observation: Any) -> bool:
        """Whether these are the network's inputs. Where their number is the observation's too, their range tells."""
        if np.shape(observation)[-1:] != (self._size,):
            return False
        if self._view.observation_space.shape != (self._size,):
            return True
        return not self._view.could_show(np.reshape(observation, (-1, self._size)))

    def predict(
        self,
        observation: np.ndarray | dict[str, np.ndarray],
        state: State | None = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = False,
    ) -> tuple[np.ndarray, State | None]:
        if self._is_features(observation):
            return super().predict(observation, state, episode_start, deterministic)
        return self._predict_plain(np.asarray(observation), state, episode_start, deterministic)

    def _predict_plain(
        self, observation: np.ndarray, state: State | None, episode_start: np.ndarray | None, deterministic: bool
    ) -> tuple[np.ndarray, State]:
        ours = self._current()
        ours.set_random_seed(int(torch.randint(2**62, ())))  # Like any model's, its coins follow torch's generator.
        return ours.predict(observation, state, episode_start, deterministic)


class ExportedPPOPolicy(WithFeatures, ActorCriticPolicy):
    pass


class ExportedSACPolicy(WithFeatures, SACPolicy):
    pass


class ExportedDQNPolicy(WithFeatures, DQNPolicy):
    """When a DQN model explores, it calls `is_vectorized_observation` in place of `predict`, and keeps the old state.

    So the observations of those steps are noted, and the next `predict` with that state takes them in.
    """

    _missed: tuple[np.ndarray, ...] = ()
    _last_state: State | None = None

    def is_vectorized_observation(self, observation: np.ndarray | dict[str, np.ndarray]) -> bool:
        if self._is_features(observation):
            return super().is_vectorized_observation(observation)
        self._missed = (*self._missed[-_MOST_MISSED:], np.array(observation))
        return np.ndim(self._missed[-1]) > 1

    def _predict_plain(
        self, observation: np.ndarray, state: State | None, episode_start: np.ndarray | None, deterministic: bool
    ) -> tuple[np.ndarray, State]:
        missed, self._missed = self._missed, ()
        if self._view.samples_actions:  # Many agents take turns here, so the missed steps may be anybody's.
            return super()._predict_plain(observation, state, episode_start, deterministic)
        if state is None or state is self._last_state:
            for earlier in missed:
                opens_episode = self._view.is_first(np.atleast_2d(earlier)).all()
                if earlier.shape == observation.shape and (state is not None or opens_episode):
                    _, state = self._current().predict(earlier, state)
        # It is the model that explores, at its `exploration_rate`.
        actions, self._last_state = super()._predict_plain(observation, state, episode_start, deterministic=True)
        return actions, self._last_state


class ExportedRecurrentPolicy(WithFeatures, MemoryPolicy):
    def forward(self, obs: torch.Tensor, *memory_and_starts: Any, **options: Any) -> Any:
        if not memory_and_starts and "lstm_states" not in options:  # This is how plain PPO calls a policy.
            raise InputError("this agent has an LSTM: to train it further, load it with sb3_contrib.RecurrentPPO")
        return super().forward(obs, *memory_and_starts, **options)


_EXPORTED: dict[str, type[WithFeatures]] = {
    "ppo": ExportedPPOPolicy,
    "sac": ExportedSACPolicy,
    "dqn": ExportedDQNPolicy,
}


class _Spaces(gymnasium.Env):
    """Stands in for an environment while a model is built."""

    def __init__(self, features: Features) -> None:
        self.observation_space, self.action_space = features.space(), features.output_space()


def as_zip(policy: TrainedPolicy, checkpoint: Mapping[str, np.ndarray] | None) -> bytes:
    """The zip's bytes. Without a checkpoint the critic is untrained."""
    recipe = Recipe.from_values(policy.about["recipe"])
    if ALGORITHMS[recipe.algorithm].reads_state:
        # Its critics need the truth, which a user's environments do not tell. PPO can train the same actor on.
        recipe, checkpoint = recipe.with_values(_FOR_FURTHER_TRAINING), None
    venv = DummyVecEnv([lambda: _Spaces(policy.features)] * recipe.num_envs)
    aloha = storage.stamped("policy", {"view": policy.view.describe(), "about": policy.about})
    policy_class = _EXPORTED[checks.choice("algorithm to export", recipe.algorithm, _EXPORTED)]
    if recipe.recurrent:
        policy_class = ExportedRecurrentPolicy
    learner = models.make_learner(recipe, venv, policy.about["seed"], policy_class, aloha=aloha)
    if checkpoint is not None:
        learner.restore(checkpoint)
    for name, tensor in learner.actor_tensors(learner.model.policy, recipe).items():
        tensor.data.copy_(torch.tensor(policy.arrays[name]))
    # With the run's seed in the zip, every process that loads it would toss the same coins.
    learner.model.seed = None
    learner.model.action_space = policy.features.output_space()
    buffer = io.BytesIO()
    learner.model.save(buffer)
    return buffer.getvalue()
