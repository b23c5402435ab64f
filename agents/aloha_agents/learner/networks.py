"""The networks that both of our learners are built from, and their names in Stable-Baselines3."""

import itertools
import math
from collections.abc import Sequence

import torch
from gymnasium.spaces import Box, flatdim
from torch import nn

from aloha_agents.policies.features import Features
from aloha_agents.recipes.recipe import DqnRecipe, Recipe, SacRecipe

ACTIVATIONS = {"tanh": nn.Tanh, "relu": nn.ReLU, "silu": nn.SiLU}
# An LSTM's (h, c), each [row, width]; empty for a network without one.
Memory = tuple[torch.Tensor, ...]
# Scaled values are cut off this many standard deviations from their mean.
_MOST_DEVIATIONS = 10.0


def layers(widths: Sequence[int], activation: str, output_gain: float | None = None) -> nn.Sequential:
    """Linear layers from each width to the next, with orthogonal weights. With `output_gain`, the last is an output."""
    modules = nn.Sequential()
    for inputs, outputs in itertools.pairwise(widths):
        linear = nn.Linear(inputs, outputs)
        nn.init.orthogonal_(linear.weight, math.sqrt(2))
        nn.init.zeros_(linear.bias)
        modules.extend([linear, ACTIVATIONS[activation]()])
    if output_gain is not None:
        del modules[-1]
        linear.weight.data *= output_gain / math.sqrt(2)
    return modules


class Actor(nn.Module):
    """The policy's network: hidden layers, any LSTM with one more layer, and the outputs. `NumpyNetwork` is its twin.

    Attributes:
        log_noise: for continuous outputs, the logarithm of each one's standard deviation in exploration.
    """

    def __init__(self, recipe: Recipe, features: Features, initial_noise: float) -> None:
        super().__init__()
        space, width, before = features.output_space(), recipe.memory_width, [features.size, *recipe.hidden]
        self.encoder = layers(before, recipe.activation)
        self.lstm = nn.LSTM(before[-1], width) if width else None
        after = [width, width] if width else before[-1:]
        self.head = layers([*after, flatdim(space)], recipe.activation, output_gain=0.01)
        self.is_continuous = isinstance(space, Box)
        noises = flatdim(space) if self.is_continuous else 0
        self.log_noise = nn.Parameter(torch.full((noises,), math.log(initial_noise)))

    def forward(self, seen: torch.Tensor, starts: torch.Tensor, memory: Memory) -> tuple[torch.Tensor, torch.Tensor]:
        """The outputs, and what the LSTM remembers after each step, with the leading axes of `seen`.

        `starts` is [step, row]. `seen` may have those two axes as one, which is quicker.
        """
        hidden = self.encoder(seen)
        if self.lstm is None:
            return self.head(hidden), seen
        hidden = hidden.view(*starts.shape, -1)
        # One call for each stretch in which no episode starts.
        cuts = [0, *(torch.nonzero(starts[1:].any(dim=1)).ravel() + 1).tolist(), len(starts)]
        pieces, memory = [], tuple(part[None] for part in memory)
        for first, last in itertools.pairwise(cuts):
            kept = ~starts[first, :, None]
            piece, memory = self.lstm(hidden[first:last], tuple(part * kept for part in memory))
            pieces.append(piece)
        remembered = torch.cat(pieces).view(*seen.shape[:-1], -1)
        return self.head(remembered), remembered

    def tensors(self) -> dict[str, torch.Tensor]:
        """Its parameters, under a `TrainedPolicy`'s names for them."""
        tensors = {"noise_bias": self.log_noise} if self.is_continuous else {}
        if self.lstm is not None:
            tensors |= {f"memory_{name.removesuffix('_l0')}": one for name, one in self.lstm.named_parameters()}
        return tensors | linear_tensors([*self.encoder, *self.head])


def linear_tensors(modules: Sequence[nn.Module]) -> dict[str, torch.Tensor]:
    linears = [module for module in modules if isinstance(module, nn.Linear)]
    return {f"{name}_{layer}": getattr(one, name) for layer, one in enumerate(linears) for name in ("weight", "bias")}


class Scaler(nn.Module):
    """Keeps the mean and the standard deviation of all rows so far, to bring each column to a scale of about 1."""

    count: torch.Tensor
    mean: torch.Tensor
    variance: torch.Tensor

    def __init__(self, columns: int) -> None:
        super().__init__()
        self.register_buffer("count", torch.zeros((), dtype=torch.float64))
        self.register_buffer("mean", torch.zeros(columns, dtype=torch.float64))
        self.register_buffer("variance", torch.zeros(columns, dtype=torch.float64))

    def take_in(self, rows: torch.Tensor) -> None:
        self.count += len(rows)
        share, mean = len(rows) / self.count, rows.double().mean(dim=0)
        variance = (rows - mean).square().mean(dim=0)
        self.variance += share * (variance - self.variance + (1 - share) * (mean - self.mean).square())
        self.mean += share * (mean - self.mean)

    def forward(self, values: torch.Tensor) -> torch.Tensor:
        # The floor keeps rounding errors in a constant column small.
        spread = self.variance.sqrt() + 1e-6 * self.mean.abs() + 1e-30
        return ((values - self.mean.float()) / spread.float()).clamp(-_MOST_DEVIATIONS, _MOST_DEVIATIONS)


def _named_layers(paths: Sequence[str]) -> dict[str, str]:
    return {f"{name}_{layer}": f"{path}.{name}" for layer, path in enumerate(paths) for name in ("weight", "bias")}


def _in_sequence(path: str, count: int) -> list[str]:
    """The paths of the linear layers of a sequence, in which each has an activation after it."""
    return [f"{path}.{2 * layer}" for layer in range(count)]


def actor_names(recipe: Recipe) -> dict[str, str]:
    """For each name that a `TrainedPolicy`'s arrays may have, that parameter's name in Stable-Baselines3's policy.

    Checkpoints and exported zips use those names.
    """
    depth = len(recipe.hidden)
    if isinstance(recipe, DqnRecipe):
        return _named_layers(_in_sequence("q_net.q_net", depth + 1))
    if isinstance(recipe, SacRecipe):
        noise = {"noise_weight": "actor.log_std.weight", "noise_bias": "actor.log_std.bias"}
        return noise | _named_layers([*_in_sequence("actor.latent_pi", depth), "actor.mu"])
    names = {"noise_bias": "log_std"}
    if not recipe.memory_width:
        return names | _named_layers([*_in_sequence("mlp_extractor.policy_net", depth), "action_net"])
    names |= {f"memory_{part}": f"lstm_actor.{part}_l0" for part in ("weight_ih", "weight_hh", "bias_ih", "bias_hh")}
    paths = [*_in_sequence("features_extractor.layers", depth), "mlp_extractor.policy_net.0", "action_net"]
    return names | _named_layers(paths)


def critic_names(recipe: Recipe) -> dict[str, str]:
    """Likewise for the `linear_tensors` of the critic of a PPO policy."""
    depth = 1 if recipe.memory_width else len(recipe.hidden)
    return _named_layers([*_in_sequence("mlp_extractor.value_net", depth), "value_net"])
