"""Asking an object with `predict`, and turning what a network puts out into actions."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete, Space

from aloha_baselines.benchmark.copies import is_torch_module
from aloha_baselines.benchmark.players import as_array
from aloha_env import checks
from aloha_env.checks import InputError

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
            raise InputError(f"returns={self.meaning!r} does not suit actions in {self.space}; these do: {suited}")

    def actions(self, output: object, rows: int, deterministic: bool) -> np.ndarray:
        """The actions for one array: they themselves, or a number for each discrete action."""
        array = as_array(output)
        if self.meaning in GAUSSIAN_MEANINGS:
            raise InputError(f"returns={self.meaning!r} needs a torch module that returns (mean, log_std)")
        if not isinstance(self.space, Discrete) or self.meaning == "actions":
            return array
        if array.shape == (rows, self.space.n):
            if np.isnan(array).any():
                raise InputError(f"its outputs must be numbers, got {checks.show(array)}")
            return array.argmax(axis=1) if deterministic else self._sample(array)
        if self.meaning is not None:
            raise InputError(f"its {self.meaning} must have shape {(rows, int(self.space.n))}, got {array.shape}")
        return array

    def _sample(self, array: np.ndarray) -> np.ndarray:
        if self.meaning is None:
            raise InputError(
                "its outputs could be logits, probabilities or values, so they cannot be sampled. Write "
                'aloha_agents.Agent(policy, returns="logits") or returns="probabilities", or play the highest with '
                "Agent(policy, deterministic=True)"
            )
        if self.meaning == "values":
            raise InputError('values cannot be sampled: write Agent(policy, returns="values", deterministic=True)')
        if self.meaning == "probabilities":
            if (array < 0).any() or not np.allclose(array.sum(axis=1), 1, atol=1e-2):
                raise InputError(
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


# What a `predict` is given, by name, if it takes it.
_OFFERED: tuple[str, ...] = ("state", "episode_start", "deterministic")
WRITE_PREDICT = (
    "give an object with `def predict(self, observation, state, episode_start, deterministic): return actions, state`, "
    "or aloha_agents.Agent(function) with a function from one observation to one action"
)


def extra_parameters(method: Callable[..., object]) -> dict[str, inspect.Parameter] | None:
    """A method's parameters after the observations, or None if it does not tell them."""
    try:
        parameters = list(inspect.signature(method).parameters.items())
    except (TypeError, ValueError):
        return None
    return dict(parameters[1:])


def require_optional(method_name: str, parameters: dict[str, inspect.Parameter], offered: tuple[str, ...]) -> None:
    """Refuse a method that needs an argument which we do not have."""
    for name, parameter in parameters.items():
        is_variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        if parameter.default is parameter.empty and not is_variadic and name not in offered:
            raise InputError(f"its {method_name} needs the argument {name!r}: {WRITE_PREDICT}")


def call_with_tensors(module: Any, method: Callable[..., object], seen: object, **arguments: object) -> Any:
    """Call a method of a torch module without gradients, on observations of the module's own type and device."""
    import torch

    like = next(module.parameters(), torch.zeros(0))
    if isinstance(seen, dict):
        tensors: object = {key: torch.as_tensor(part).to(like) for key, part in seen.items()}
    else:
        tensors = torch.as_tensor(seen).to(like)
    with torch.no_grad():
        return method(tensors, **arguments)


class Predictor:
    """Calls `predict` with those of Stable-Baselines3's arguments that it takes, and carries its state.

    Attributes:
        takes_starts: whether it takes `episode_start`.
        takes_masks: whether it takes `action_masks`.
    """

    def __init__(self, policy: Any, outputs: Outputs) -> None:
        self._policy, self._action_shape, self._outputs = policy, outputs.space.shape or (), outputs
        self._state: object = None
        parameters = extra_parameters(policy.predict)
        if parameters is None or any(one.kind is one.VAR_KEYWORD for one in parameters.values()):
            self._taken = _OFFERED
        else:
            require_optional("predict", parameters, (*_OFFERED, "action_masks"))
            self._taken = tuple(name for name in _OFFERED if name in parameters)
        self.takes_starts = "episode_start" in (parameters or ())
        self.takes_masks = "action_masks" in (parameters or ())
        self._needs_tensors = False
        if is_torch_module(policy):
            policy.eval()

    def __call__(self, seen: object, starts: np.ndarray, deterministic: bool, **masks: object) -> object:
        offered = {"state": self._state, "episode_start": starts, "deterministic": deterministic}
        result = self._predict(seen, {name: offered[name] for name in self._taken} | masks)
        if self._is_pair(result, len(starts)):
            result, self._state = result
            if self._state is not None and "state" not in self._taken:
                raise InputError(f"its predict returns a second value, but takes no `state`: {WRITE_PREDICT}")
        elif isinstance(result, tuple):
            raise InputError(f"its predict returns {len(result)} values: {WRITE_PREDICT}")
        return self._outputs.actions(result, len(starts), deterministic)

    def _is_pair(self, result: object, rows: int) -> bool:
        """Whether a result is (actions, state). A list of two may also be the actions of two rows."""
        if not isinstance(result, tuple | list) or len(result) != 2:
            return False
        return isinstance(result, tuple) or np.shape(checks.plain(result[0])) == (rows, *self._action_shape)

    def _predict(self, seen: object, arguments: dict[str, object]) -> Any:
        if not self._needs_tensors:
            try:
                return self._policy.predict(seen, **arguments)
            except (TypeError, AttributeError):
                if not is_torch_module(self._policy):
                    raise
                self._needs_tensors = True  # The signature does not say whether it takes arrays or tensors.
        return call_with_tensors(self._policy, self._policy.predict, seen, **arguments)
