"""Asking a torch module for actions, as the actors of common PPO, SAC and DQN code give them. It imports torch."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box, Discrete
from torch.distributions import Distribution

from aloha_baselines.benchmark.actors import (
    GAUSSIAN_MEANINGS,
    WRITE_PREDICT,
    Outputs,
    call_with_tensors,
    extra_parameters,
    require_optional,
)
from aloha_baselines.benchmark.copies import copied
from aloha_baselines.benchmark.players import as_array
from aloha_env import checks
from aloha_env.checks import InputError

# CleanRL's actors of SAC and of PPO.
_SAMPLING_METHODS = ("get_action", "get_action_and_value")
# Optional parameters through which an actor is known not to take its memory back.
_NO_MEMORY = {"deterministic", "action", "actions", "act", "with_logprob"}
_WRITE_FUNCTION = "aloha_agents.Agent(lambda observation: ...) with a function from one observation to one action"


class ModuleActor:
    """Calls a torch module in evaluation mode, and finds the actions in what it returns."""

    def __init__(self, module: Any, outputs: Outputs) -> None:
        self._module, self._outputs = module.eval(), outputs
        self._method_name = ""
        self._parameters: Sequence[str] = ()

    def __call__(self, seen: object, starts: np.ndarray, deterministic: bool) -> object:
        if not self._method_name:
            self._choose_method(seen)
        rows = len(starts)
        if deterministic and self._method_name == "get_action_and_value":
            likeliest = self._likeliest_of_ppo(seen, rows)
            if likeliest is not None:
                return likeliest
        coins = torch.get_rng_state() if deterministic else None
        result = self._call(seen, deterministic=deterministic)
        if isinstance(result, tuple | list):
            self._require_no_memory(result)
            if self._outputs.meaning in GAUSSIAN_MEANINGS:
                return self._gaussian(result, deterministic)
            if self._is_sample_and_mean(result):
                return result[2] if deterministic else result[0]
            result = self._action_part(result, rows)
            if coins is not None and not torch.equal(coins, torch.get_rng_state()):
                raise InputError(
                    "it returns samples, and cannot be asked for its likeliest action. "
                    "To score the samples, write aloha_agents.Agent(module, deterministic=False)"
                )
        if isinstance(result, Distribution):
            return _from_distribution(result, deterministic)
        if not isinstance(result, torch.Tensor | np.ndarray | int):
            raise InputError(f"its {self._method_name} returns a {type(result).__name__}: write {_WRITE_FUNCTION}")
        actions = self._outputs.actions(result, rows, deterministic)
        return self._clipped(actions) if self._method_name == "get_action_and_value" else actions

    def _choose_method(self, seen: object) -> None:
        """Take `forward`, unless it is missing or gives only the makings of what a sampling method returns."""
        module = self._module
        sampling = next((name for name in _SAMPLING_METHODS if hasattr(module, name)), None)
        self._method_name = "forward"
        if sampling is not None and not self._forward_acts(seen, sampling):
            self._method_name = sampling
        parameters = extra_parameters(getattr(module, self._method_name)) or {}
        require_optional(self._method_name, parameters, ("deterministic",))
        self._parameters = list(parameters)

    def _forward_acts(self, seen: object, sampling: str) -> bool:
        if type(self._module).forward is torch.nn.Module.forward:
            return False
        if self._outputs.meaning is not None:
            return True
        spare = copied(self._module)
        result = call_with_tensors(spare, spare, seen)
        if isinstance(result, torch.Tensor) and isinstance(self._outputs.space, Box):
            raise InputError(
                f"it has both forward and {sampling}. If forward returns its actions, write "
                f'aloha_agents.Agent(module, returns="actions"), and else {_WRITE_FUNCTION}'
            )
        return not isinstance(result, tuple | list)

    def _call(self, seen: object, **offered: object) -> Any:
        module = self._module
        method = module if self._method_name == "forward" else getattr(module, self._method_name)
        taken = {name: value for name, value in offered.items() if name in self._parameters}
        return call_with_tensors(module, method, seen, **taken)

    def _likeliest_of_ppo(self, seen: object, rows: int) -> np.ndarray | None:
        """CleanRL's method always samples, but it also tells the log-probability of an action that it is given."""
        space = self._outputs.space
        if "deterministic" in self._parameters or "action" not in self._parameters:
            return None
        if isinstance(space, Discrete):
            device = next(self._module.parameters(), torch.zeros(0)).device
            given = [torch.full((rows,), action, device=device) for action in range(space.n)]
            return np.argmax([as_array(self._call(seen, action=action)[1]).reshape(rows) for action in given], axis=0)
        if hasattr(self._module, "actor_mean"):
            return self._clipped(as_array(call_with_tensors(self._module, self._module.actor_mean, seen)))
        return None

    def _clipped(self, actions: np.ndarray) -> np.ndarray:
        """PPO's samples are unbounded, and its environment clips them."""
        space = self._outputs.space
        return np.clip(actions, space.low, space.high) if isinstance(space, Box) else actions

    def _require_no_memory(self, result: Sequence[object]) -> None:
        unknown = [name for name in self._parameters if name not in _NO_MEMORY]
        if unknown and any(part is not None for part in result[1:]):
            raise InputError(
                f"its {self._method_name} takes {unknown[0]!r} and we got a tuple from it, so it may have a state to "
                f"carry from step to step: {WRITE_PREDICT}"
            )

    def _gaussian(self, result: Sequence[object], deterministic: bool) -> np.ndarray:
        if len(result) < 2 or not (self._has_action_shape(result[0]) and self._has_action_shape(result[1])):
            raise InputError(f"returns={self._outputs.meaning!r} needs (mean, log_std), got {_shapes(result)}")
        return self._outputs.gaussian_actions(result[0], result[1], deterministic)

    def _has_action_shape(self, part: object) -> bool:
        """Whether a tensor ends in the axis of a continuous action."""
        space = self._outputs.space
        return isinstance(space, Box) and isinstance(part, torch.Tensor) and part.shape[-1:] == space.shape

    def _is_sample_and_mean(self, result: Sequence[object]) -> bool:
        """Whether it is the (action, log_prob, mean) of CleanRL's SAC."""
        if self._method_name != "get_action" or len(result) != 3:
            return False
        return self._has_action_shape(result[0]) and self._has_action_shape(result[2])

    def _action_part(self, result: Sequence[object], rows: int) -> object:
        """The one member of a tuple that can stand for the actions, beside such as a value or a log-probability."""
        if self._outputs.meaning is not None or self._method_name == "get_action_and_value":
            return result[0]
        space = self._outputs.space
        tensors = [part for part in result if isinstance(part, torch.Tensor)]
        candidates: list[object] = [part for part in result if isinstance(part, Distribution)]
        if not candidates and isinstance(space, Discrete):
            candidates = [part for part in tensors if not part.is_floating_point() and part.numel() == rows]
            candidates = candidates or [part for part in tensors if part.shape == (rows, space.n)]
        elif not candidates:
            candidates = [part for part in tensors if self._has_action_shape(part)]
            if space.shape == (rows,):  # Then a value for each row has that shape too.
                candidates = [part for part in tensors if part.shape == (rows, rows)]
        if len(candidates) == 1:
            return candidates[0]
        if isinstance(space, Discrete):
            choices = 'returns="actions", "logits", "probabilities" or "values" for the first of them'
        else:
            choices = (
                'returns="squashed gaussian" for the (mean, log_std) of SAC, "gaussian" for that of PPO, or "actions" '
                "if they come first"
            )
        raise InputError(
            f"its {self._method_name} returns {_shapes(result)}, which leaves the actions unclear. "
            f"Write aloha_agents.Agent(module, returns=...), with {choices}"
        )


def _shapes(result: Sequence[object]) -> str:
    parts = [str(tuple(part.shape)) if isinstance(part, torch.Tensor) else type(part).__name__ for part in result]
    return f"a tuple of {', '.join(parts)}"


def _from_distribution(distribution: Distribution, deterministic: bool) -> torch.Tensor:
    if not deterministic:
        return distribution.sample()
    try:
        return distribution.mode
    except NotImplementedError:
        raise InputError(
            f"its distribution, {checks.show(distribution)}, does not know its likeliest action. Score its samples "
            f"with aloha_agents.Agent(module, deterministic=False), or write {_WRITE_FUNCTION}"
        ) from None
