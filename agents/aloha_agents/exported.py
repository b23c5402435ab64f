"""Stable-Baselines3 policies that carry our features. Exported zips refer to these classes by name."""

import io
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
import torch
from sb3_contrib import RecurrentPPO
from sb3_contrib.common.recurrent.policies import RecurrentActorCriticPolicy
from stable_baselines3 import PPO
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv
from stable_baselines3.dqn.policies import DQNPolicy
from stable_baselines3.sac.policies import SACPolicy

from aloha_agents.learner.family import TRUTH_COUNT
from aloha_agents.learner.fast_ppo import Encoder
from aloha_agents.learner.networks import ACTIVATIONS, actor_names
from aloha_agents.learner.off_policy import common_arguments, off_policy_model
from aloha_agents.policies.features import Features, make_features
from aloha_agents.policies.trained import TrainedPolicy
from aloha_agents.recipes.recipe import DqnRecipe, PpoRecipe, SacRecipe, stored_recipe
from aloha_baselines import storage
from aloha_baselines.benchmark.copies import seed_global_generators
from aloha_baselines.compat import migrated
from aloha_baselines.policy import State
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
        self._recipe = stored_recipe(self._about["recipe"])
        self._size = make_features(self._view, self._recipe, self._about["scaling"]).size
        self._ours: TrainedPolicy | None = None
        self._addresses: list[int] = []

    def _get_constructor_parameters(self) -> dict[str, object]:
        """What `save` stores for `load`. sb3-contrib leaves out the arguments of an LSTM."""
        return self._own_arguments | super()._get_constructor_parameters()

    def as_ours(self, frozen: bool = False) -> TrainedPolicy:
        """Our own policy. Unless it is `frozen`, it is on the same memory, and so follows further training."""
        arrays, tensors = {}, self.state_dict()
        for ours, theirs in actor_names(self._recipe).items():
            if theirs in tensors:  # Discrete actions have no noise.
                array = tensors[theirs].cpu().numpy()
                arrays[ours] = array.copy() if frozen else array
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


class ExportedRecurrentPolicy(WithFeatures, RecurrentActorCriticPolicy):
    def _build_mlp_extractor(self) -> None:
        super()._build_mlp_extractor()
        self.truth_net = torch.nn.Linear(self.lstm_output_dim, TRUTH_COUNT)  # Nothing acts on it, but zips hold it.

    def forward(self, obs: torch.Tensor, *memory_and_starts: Any, **options: Any) -> Any:
        if not memory_and_starts and "lstm_states" not in options:  # This is how plain PPO calls a policy.
            raise InputError("this agent has an LSTM: to train it further, load it with sb3_contrib.RecurrentPPO")
        return super().forward(obs, *memory_and_starts, **options)


class _Spaces(gymnasium.Env):
    """Stands in for an environment while a model is built."""

    def __init__(self, features: Features) -> None:
        self.observation_space, self.action_space = features.space(), features.output_space()


def _ppo_model(recipe: PpoRecipe, venv: VecEnv, aloha: Mapping[str, object]) -> PPO | RecurrentPPO:
    arguments: dict[str, Any] = {
        "n_steps": recipe.rollout_steps,
        "batch_size": max(min(recipe.batch_size, recipe.num_envs * recipe.rollout_steps), 2),
        "n_epochs": recipe.epochs,
        "gae_lambda": recipe.gae_lambda,
        "ent_coef": recipe.entropy,
    }
    if not recipe.recurrent:
        return PPO(ExportedPPOPolicy, venv, **arguments | common_arguments(recipe, aloha=aloha))
    network = {
        "features_extractor_class": Encoder,
        "features_extractor_kwargs": {"hidden": list(recipe.hidden), "activation": ACTIVATIONS[recipe.activation]},
        "net_arch": [recipe.recurrent],
        "lstm_hidden_size": recipe.recurrent,
        "shared_lstm": True,
        "enable_critic_lstm": False,
    }
    return RecurrentPPO(ExportedRecurrentPolicy, venv, **arguments | common_arguments(recipe, aloha=aloha, **network))


def as_zip(policy: TrainedPolicy, checkpoint: Mapping[str, np.ndarray] | None) -> bytes:
    """The zip's bytes. Without a checkpoint the critic is untrained."""
    recipe = stored_recipe(policy.about["recipe"])
    venv = DummyVecEnv([lambda: _Spaces(policy.features)] * recipe.num_envs)
    aloha = storage.stamped("policy", {"view": policy.view.describe(), "about": policy.about})
    seed_global_generators(policy.about["seed"])
    model: Any
    if isinstance(recipe, SacRecipe | DqnRecipe):
        policy_class = ExportedSACPolicy if isinstance(recipe, SacRecipe) else ExportedDQNPolicy
        model = off_policy_model(recipe, policy_class, venv, aloha=aloha)
    else:
        if recipe.algorithm != "ppo":
            # Its critics need the truth, which a user's environments do not tell. PPO can train the same actor on.
            recipe, checkpoint = recipe.with_values(_FOR_FURTHER_TRAINING), None
        assert isinstance(recipe, PpoRecipe)
        model = _ppo_model(recipe, venv, aloha)
    arrays = {name.removeprefix("network/"): array for name, array in (checkpoint or {}).items()}
    arrays |= {actor_names(recipe)[name]: array for name, array in policy.arrays.items()}
    model.policy.load_state_dict({name: torch.tensor(array) for name, array in arrays.items()}, strict=False)
    buffer = io.BytesIO()
    model.save(buffer)
    return buffer.getvalue()
