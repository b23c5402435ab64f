"""A user's model, module or function behind its wrappers, as a batched policy on the task's own observations."""

import functools
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium.spaces import Space

from aloha_baselines.evaluation.actors import Predictor, RowByRow
from aloha_baselines.evaluation.copies import is_a, is_sb3_model, is_torch_module
from aloha_baselines.evaluation.each_agent import as_array
from aloha_baselines.evaluation.outputs import Outputs
from aloha_env import checks
from aloha_env.core.view import View

if TYPE_CHECKING:
    from aloha_agents.external.wrapping import Wrapped, Wrapping
    from aloha_baselines.evaluation.modules import ModuleActor

_SAY = "aloha_agents.Agent(model, wrappers=[...])"


class OutsidePolicy:
    """Gives a user's policy Stable-Baselines3's `predict`. It holds the state of one batch of episodes itself.

    Args:
        policy: a model, a module or a function.
        view: the task's view.
        wrapping: the wrappers to play it behind, if it has any.
        stated: whether anybody has said what its wrappers were, even if that is none.
        returns: what its outputs mean, as for `Agent`.
    """

    def __init__(
        self,
        policy: Any,
        view: View,
        wrapping: "Wrapping | None" = None,
        stated: bool = False,
        returns: str | None = None,
    ) -> None:
        self._policy, self._view = policy, view
        self._wrapping, self._stated, self._returns = wrapping, stated, returns
        self._wrapped: Wrapped | None = None
        self._seed = 0

    def set_random_seed(self, seed: int) -> None:
        self._seed = seed
        # A Stable-Baselines3 model draws from the global generators, which the benchmark seeds.
        if hasattr(self._policy, "set_random_seed") and not is_sb3_model(self._policy):
            self._policy.set_random_seed(seed)
        elif isinstance(space := getattr(self._policy, "action_space", None), Space):
            space.seed(seed)  # DQN explores with it.

    def predict(
        self,
        observation: np.ndarray,
        state: object = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, object]:
        if state is None:
            self._begin(len(observation), deterministic)
        starts = np.full(len(observation), state is None) if episode_start is None else episode_start
        choose = functools.partial(self._choose, deterministic=deterministic)
        if self._wrapped is None:
            return choose(observation, starts), ()
        return as_array(self._wrapped.actions(observation, starts, choose)), ()

    def _begin(self, rows: int, deterministic: bool) -> None:
        policy = self._policy
        seen_space: Space = self._view.observation_space
        action_space, normalises = self._view.action_space, False
        if self._wrapping is not None:
            self._wrapped = self._wrapping.around(rows, self._seed)
            seen_space, action_space = self._wrapped.venv.observation_space, self._wrapped.venv.action_space
            normalises = any("Normal" in type(layer).__name__ for layer in self._wrapped.layers)
        if is_sb3_model(policy) or is_a(policy, "stable_baselines3.common.policies", "BasePolicy"):
            _check_spaces(policy, seen_space, action_space, self._stated)
            if not normalises:
                _check_last_observations(policy, self._view, self._stated)
            if getattr(policy, "use_sde", False) and not deterministic:
                network = getattr(policy, "policy", policy)
                getattr(network, "actor", network).reset_noise(rows)
        self._actor = _actor_for(policy, Outputs(action_space, self._returns))

    def _choose(self, seen: object, starts: np.ndarray, deterministic: bool) -> np.ndarray:
        if isinstance(self._actor, Predictor) and self._actor.takes_masks:
            return as_array(self._actor(seen, starts, deterministic, action_masks=self._action_masks()))
        return as_array(self._actor(seen, starts, deterministic))

    def _action_masks(self) -> np.ndarray | None:
        masks = None if self._wrapped is None else self._wrapped.action_masks()
        if masks is None and not self._stated:
            raise ValueError(f"it was trained with action masks: give the wrapper that has action_masks, in {_SAY}")
        return masks


def _actor_for(policy: Any, outputs: Outputs) -> "Predictor | ModuleActor | RowByRow":
    if hasattr(policy, "predict"):
        return Predictor(policy, outputs)
    if not is_torch_module(policy):
        return RowByRow(policy)
    from aloha_baselines.evaluation.modules import ModuleActor  # It imports torch.

    return ModuleActor(policy, outputs)


def _check_spaces(model: Any, seen: Space, acted: Space, stated: bool) -> None:
    theirs = model.observation_space
    if theirs.shape != seen.shape or (theirs != seen and not stated):
        raise ValueError(
            f"it was trained on observations in {checks.show(theirs)}, but would get {checks.show(seen)}. Say which "
            f"wrappers (such as a frame stack, or [] for none) and which feedback it had: {_SAY}"
        )
    if model.action_space != acted:
        raise ValueError(
            f"it was trained with actions in {checks.show(model.action_space)}, but would have {checks.show(acted)}. "
            "Say which it had, as in aloha_agents.Agent(model, discrete_actions='grid'), or which wrappers"
        )


def _check_last_observations(model: Any, view: View, stated: bool) -> None:
    """A saved model does not name its VecNormalize, but it keeps the last observations that it was given."""
    last, raw = getattr(model, "_last_obs", None), getattr(model, "_last_original_obs", None)
    if isinstance(last, np.ndarray) and last.shape[1:] == view.observation_space.shape and not stated:
        normalised = not view.could_show(last, like=raw)
    else:
        # Only under VecNormalize does an on-policy algorithm keep raw observations too.
        is_on_policy = is_a(model, "stable_baselines3.common.on_policy_algorithm", "OnPolicyAlgorithm")
        normalised = is_on_policy and raw is not None
    if last is None and not (normalised or stated) and getattr(model, "num_timesteps", True):
        warnings.warn(
            f"a policy keeps no sign of whether it had a VecNormalize. Say so, or [] for none: {_SAY}", stacklevel=1
        )
    problem = "it seems to have been trained on changed observations, as under VecNormalize"
    if normalised and stated:
        warnings.warn(f"a policy's wrappers do not normalise, but {problem}", stacklevel=1)
    elif normalised:
        raise ValueError(
            f"{problem}. Say so: aloha_agents.Agent(model, wrappers=[lambda venv: VecNormalize.load(path, venv)])"
        )
