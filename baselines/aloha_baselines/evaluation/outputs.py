"""From what a network puts out to actions."""

from dataclasses import dataclass

import numpy as np
from gymnasium.spaces import Box, Discrete, Space

from aloha_baselines.evaluation.players import as_array
from aloha_env import checks

DISCRETE_MEANINGS = ("values", "logits", "probabilities")
GAUSSIAN_MEANINGS = ("gaussian", "squashed gaussian")
MEANINGS = ("actions", *DISCRETE_MEANINGS, *GAUSSIAN_MEANINGS)


@dataclass(frozen=True)
class Outputs:
    """Reads a network's outputs. Samples come from NumPy's global generator, which the benchmark seeds.

    Attributes:
        space: the actions that the network was trained to choose from.
        meaning: one of `MEANINGS`, or None if the user has not said.
    """

    space: Space
    meaning: str | None

    def __post_init__(self) -> None:
        unsuited = GAUSSIAN_MEANINGS if isinstance(self.space, Discrete) else DISCRETE_MEANINGS
        if self.meaning in unsuited:
            suited = ", ".join(repr(meaning) for meaning in MEANINGS if meaning not in unsuited)
            raise ValueError(f"returns={self.meaning!r} does not suit actions in {self.space}; these do: {suited}")

    def actions(self, output: object, rows: int, deterministic: bool) -> np.ndarray:
        """The actions for one array: they themselves, or a number for each discrete action."""
        array = as_array(output)
        if self.meaning in GAUSSIAN_MEANINGS:
            raise ValueError(f"returns={self.meaning!r} needs a torch module that returns (mean, log_std)")
        if not isinstance(self.space, Discrete) or self.meaning == "actions":
            return array
        if array.shape == (rows, self.space.n):
            if np.isnan(array).any():
                raise ValueError(f"its outputs must be numbers, got {checks.show(array)}")
            return array.argmax(axis=1) if deterministic else self._sample(array)
        if self.meaning is not None:
            raise ValueError(f"its {self.meaning} must have shape {(rows, int(self.space.n))}, got {array.shape}")
        return array

    def _sample(self, array: np.ndarray) -> np.ndarray:
        if self.meaning is None:
            raise ValueError(
                "its outputs could be logits, probabilities or values, so they cannot be sampled. Write "
                'aloha_agents.Agent(policy, returns="logits") or returns="probabilities", or play the highest with '
                "Agent(policy, deterministic=True)"
            )
        if self.meaning == "values":
            raise ValueError('values cannot be sampled: write Agent(policy, returns="values", deterministic=True)')
        if self.meaning == "probabilities":
            if (array < 0).any() or not np.allclose(array.sum(axis=1), 1, atol=1e-2):
                raise ValueError(
                    f"the probabilities of a row must be at least 0 and sum to 1, got {checks.show(array)}"
                )
            with np.errstate(divide="ignore"):
                array = np.log(array)
        return (array + np.random.gumbel(size=array.shape)).argmax(axis=1)  # noqa: NPY002

    def gaussian_actions(self, mean: object, log_std: object, deterministic: bool) -> np.ndarray:
        """The actions of a normal distribution, which are clipped to the Box or squashed into it."""
        box = self.space
        assert isinstance(box, Box)
        point = as_array(mean)
        if not deterministic:
            point = point + np.exp(as_array(log_std)) * np.random.standard_normal(point.shape)  # noqa: NPY002
        if self.meaning == "squashed gaussian":
            point = (box.high + box.low) / 2 + (box.high - box.low) / 2 * np.tanh(point)
        return np.clip(point, box.low, box.high)
