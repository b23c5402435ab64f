"""Stable-Baselines3 models: building one from a recipe, and moving its parameters to and from plain arrays."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv

from aloha_agents.learner import _falling
from aloha_agents.learner.recipes import Recipe

Model = PPO | SAC
_ACTIVATIONS = {"tanh": torch.nn.Tanh, "relu": torch.nn.ReLU}


def make_model(recipe: Recipe, venv: VecEnv, seed: int, policy: Any = "MlpPolicy", **policy_options: Any) -> Model:
    network: dict[str, Any] = {
        "net_arch": list(recipe.hidden),
        "activation_fn": _ACTIVATIONS[recipe.activation],
        **policy_options,
    }
    shared: dict[str, Any] = {
        "learning_rate": functools.partial(_falling, recipe.learning_rate),
        "gamma": recipe.gamma,
        "ent_coef": recipe.entropy,
        "seed": seed,
        "device": "cpu",  # These networks are too small to gain from a GPU.
    }
    if recipe.algorithm == "sac":
        return SAC(
            policy,
            venv,
            buffer_size=recipe.replay_size,
            learning_starts=min(2000, recipe.steps // 10),
            batch_size=recipe.batch_size,
            train_freq=recipe.rollout_steps,
            gradient_steps=recipe.epochs,
            policy_kwargs=network,
            **shared,
        )
    return PPO(
        policy,
        venv,
        n_steps=recipe.rollout_steps,
        batch_size=min(recipe.batch_size, venv.num_envs * recipe.rollout_steps),
        n_epochs=recipe.epochs,
        gae_lambda=recipe.gae_lambda,
        policy_kwargs=network | {"log_std_init": float(np.log(recipe.initial_noise))},
        **shared,
    )


def learn(model: Model, steps: int, callback: BaseCallback) -> None:
    """Take `steps` more steps, with schedules that go on from the model's own count."""
    if isinstance(model, SAC) and model.num_timesteps:
        # A checkpoint has no replay buffer. The policy refills it, where a fresh start would act at random.
        model.learning_starts = 0
    model.learn(steps, callback, log_interval=1 if isinstance(model, PPO) else 10**9, reset_num_timesteps=False)


def limit_noise(model: Model, recipe: Recipe) -> None:
    """Cap PPO's exploration on a geometric schedule. Left alone, it falls too slowly for the last percent."""
    if isinstance(model, PPO) and hasattr(model.policy, "log_std"):
        done = min(model.num_timesteps / recipe.steps, 1.0)
        ceiling = (1 - done) * np.log(recipe.initial_noise) + done * np.log(recipe.final_noise)
        model.policy.log_std.data.clamp_(max=float(ceiling))


def actor_tensors(model: Model) -> dict[str, torch.Tensor]:
    """The parameters that `TrainedPolicy` needs, under its names for them."""
    policy: Any = model.policy
    if isinstance(model, SAC):
        modules = [*policy.actor.latent_pi, policy.actor.mu]
        tensors = {"noise_weight": policy.actor.log_std.weight, "noise_bias": policy.actor.log_std.bias}
    else:
        modules = [*policy.mlp_extractor.policy_net, policy.action_net]
        tensors = {"noise_bias": policy.log_std} if hasattr(policy, "log_std") else {}
    for layer, linear in enumerate(module for module in modules if isinstance(module, torch.nn.Linear)):
        tensors |= {f"weight_{layer}": linear.weight, f"bias_{layer}": linear.bias}
    return tensors


def actor_arrays(model: Model) -> dict[str, np.ndarray]:
    return {name: tensor.detach().numpy().copy() for name, tensor in actor_tensors(model).items()}


def _optimizers(model: Model) -> dict[str, torch.optim.Optimizer]:
    if isinstance(model, SAC):
        return {"actor": model.actor.optimizer, "critic": model.critic.optimizer}
    return {"policy": model.policy.optimizer}


def learner_arrays(model: Model) -> dict[str, np.ndarray]:
    """All networks and optimiser moments."""
    tensors = {f"network/{name}": tensor for name, tensor in model.policy.state_dict().items()}
    for owner, optimizer in _optimizers(model).items():
        for index, moments in optimizer.state_dict()["state"].items():
            tensors |= {f"{owner}/{index}/{name}": tensor for name, tensor in moments.items()}
    return {name: tensor.numpy().copy() for name, tensor in tensors.items()}


def restore_learner(model: Model, arrays: Mapping[str, np.ndarray]) -> None:
    def under(owner: str) -> dict[str, torch.Tensor]:
        prefix = owner + "/"
        return {name[len(prefix) :]: torch.tensor(array) for name, array in arrays.items() if name.startswith(prefix)}

    model.policy.load_state_dict(under("network"))
    for owner, optimizer in _optimizers(model).items():
        moments: dict[int, dict[str, torch.Tensor]] = {}
        for path, tensor in under(owner).items():
            index, name = path.split("/")
            moments.setdefault(int(index), {})[name] = tensor
        optimizer.load_state_dict(optimizer.state_dict() | {"state": moments})
