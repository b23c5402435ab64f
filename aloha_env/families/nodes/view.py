"""What a policy in a node may know."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from gymnasium.spaces import Box, Discrete, Space

from aloha_env.core import View
from aloha_env.kernel.decisions import HIGHEST_FADING

# The highest value of each column that is not a share or a flag.
_HIGHEST = {"age": 16.0, "queue": 7.0, "fading": HIGHEST_FADING, "slots_left": 16.0}


@dataclass(frozen=True)
class NodeView(View):
    """The view of a node that picks silence, as the action 0, or a channel from 1.

    An observation has the values that `columns` names, for each channel in turn.
    """

    columns: tuple[str, ...]
    num_channels: int = 1

    kind = "node"
    samples_actions = True  # Identical nodes that never toss a coin collide for ever.

    @property
    def observation_space(self) -> Box:
        high = np.array([_HIGHEST.get(column, 1.0) for column in self.columns] * self.num_channels, np.float32)
        return Box(np.zeros_like(high), high, dtype=np.float32)

    @property
    def action_space(self) -> Space:
        return Discrete(1 + self.num_channels)

    @property
    def action_names(self) -> str:
        if self.num_channels == 1:
            return "0 (wait) or 1 (send)"
        return f"0 (wait) or a channel from 1 to {self.num_channels}"

    def by_channel(self, observations: np.ndarray, name: str) -> np.ndarray:
        """One of the `columns` of observations [..., size], as [..., channel]."""
        return observations[..., self.columns.index(name) :: len(self.columns)]

    def column(self, observations: np.ndarray, name: str) -> np.ndarray:
        """One of the `columns` of observations [..., size]. With several channels, it is the highest of theirs."""
        values = self.by_channel(observations, name)
        return values.max(axis=-1) if self.num_channels > 1 else values[..., 0]

    def is_first(self, observations: np.ndarray) -> np.ndarray:
        return observations[:, self.columns.index("age")] == 0

    @property
    def policy_options(self) -> dict[str, Any]:
        options = {"broadcast": "idle" in self.columns}
        # Not every task has these two, so they are named only where they are on.
        if "fading" in self.columns:
            options["see_fading"] = True
        if "winner" in self.columns:
            options["hear_winner"] = True
        return options

    @property
    def privilege(self) -> str | None:
        labels = {"fading": "sees fading", "winner": "hears names"}
        return ", ".join(label for column, label in labels.items() if column in self.columns) or None

    def extra_information(self, default: Self) -> list[str]:
        labels = {"idle": "hears broadcast", "fading": "sees fading", "winner": "hears names"}
        return [label for column, label in labels.items() if column in self.columns and column not in default.columns]


@dataclass(frozen=True)
class LoneNodeView(NodeView):
    """The view of the only learner on a channel, which has no twin to collide with."""

    kind = "lone node"
    samples_actions = False
