"""The layers before the LSTM of an exported model. The zips of every release refer to them by this path."""

import torch
from gymnasium.spaces import Box
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor, create_mlp


class Encoder(BaseFeaturesExtractor):
    def __init__(self, observation_space: Box, hidden: list[int], activation: type[torch.nn.Module]) -> None:
        super().__init__(observation_space, hidden[-1])
        self.layers = torch.nn.Sequential(*create_mlp(observation_space.shape[0], 0, hidden, activation))

    def forward(self, seen: torch.Tensor) -> torch.Tensor:
        return self.layers(seen)
