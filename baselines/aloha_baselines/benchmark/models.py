"""A user's model or module as a player, once it is clear that it would act as it did in training."""

from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium.spaces import Space

from aloha_baselines.benchmark.actors import Outputs, Predictor
from aloha_baselines.benchmark.copies import is_a, is_sb3_model
from aloha_baselines.benchmark.players import Turn, as_actions
from aloha_baselines.benchmark.policy_spec import PolicySpec, UnsuitedError
from aloha_env import checks
from aloha_env.adapter import origin_of_spaces
from aloha_env.checks import InputError
from aloha_env.core import Task, View
from aloha_env.core.view import view_from

if TYPE_CHECKING:
    from aloha_baselines.benchmark.torch_modules import ModuleActor

# Wrappers that change neither observations nor actions.
TRANSPARENT = {
    *("TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "Autoreset", "Monitor", "RecordEpisodeStatistics"),
    *("RecordVideo", "RenderCollection", "HumanRendering", "NormalizeReward", "ClipReward", "TransformReward"),
    *("VecMonitor", "VecCheckNan", "VecVideoRecorder"),
}
_SAY = "aloha_agents.Agent(model, wrappers=[...])"


class OutsidePolicy:
    """Asks a copy of a user's policy that takes a batch.

    Attributes:
        is_told_of_starts: whether it takes `episode_start`, and so can forget one row's past.
    """

    def __init__(self, policy: Any, spec: PolicySpec, task: Task) -> None:
        self.policy = policy = as_ours(policy)
        self._deterministic, self._wrappers_are_known = not spec.is_sampled(task), spec.wrappers_are_known
        view = task.view
        self._action_space = (spec.wrapping or view).action_space
        if is_sb3_model(policy) or is_a(policy, "stable_baselines3.common.policies", "BasePolicy"):
            _check_model(policy, spec, view)
        elif hasattr(policy, "set_random_seed"):
            policy.set_random_seed(int(np.random.randint(2**31)))  # noqa: NPY002 (the benchmark has just seeded it)
        if hasattr(policy, "fitted_to"):
            policy.fitted_to(view)
        self._actor = _actor_for(policy, Outputs(self._action_space, spec.returns))
        self.is_told_of_starts = isinstance(self._actor, Predictor) and self._actor.takes_starts
        self._draws_noise_once = getattr(policy, "use_sde", False) and not self._deterministic

    def __call__(self, turn: Turn) -> np.ndarray:
        rows = len(turn.starts)
        if self._draws_noise_once:
            network = getattr(self.policy, "policy", self.policy)
            getattr(network, "actor", network).reset_noise(rows)
            self._draws_noise_once = False
        masks = {}
        if isinstance(self._actor, Predictor) and self._actor.takes_masks:
            if turn.action_masks is None and not self._wrappers_are_known:
                raise InputError(f"it was trained with action masks: give the wrapper that has action_masks, in {_SAY}")
            masks["action_masks"] = turn.action_masks
        chosen = self._actor(turn.observations, turn.starts, self._deterministic, **masks)
        return as_actions(chosen, rows, self._action_space.shape or ())


def _actor_for(policy: Any, outputs: Outputs) -> "Predictor | ModuleActor":
    if hasattr(policy, "predict"):
        return Predictor(policy, outputs)
    from aloha_baselines.benchmark.torch_modules import ModuleActor  # It imports torch.

    return ModuleActor(policy, outputs)


def as_ours(model: Any) -> Any:
    """A model from one of our zips, or its network, as our own policy with its present weights. Else as it is."""
    network = model.policy if is_sb3_model(model) else model
    if not is_a(network, "aloha_agents.exported", "WithFeatures"):
        return model
    normaliser = model.get_vec_normalize_env() if is_sb3_model(model) else None
    if normaliser is not None and normaliser.norm_obs:
        raise InputError(
            "this exported model was trained on under a VecNormalize of its observations, which its predict does not "
            "apply. Its features are scaled already: train on with VecNormalize(venv, norm_obs=False)"
        )
    return network.as_ours(frozen=True)


def was_trained_further(model: Any) -> bool:
    """Whether this is a model from one of our zips that has met an environment since."""
    is_exported = is_sb3_model(model) and is_a(model.policy, "aloha_agents.exported", "WithFeatures")
    return is_exported and model.num_timesteps > 0


def reimported(model: Any) -> Any:
    """A model from one of our zips as the policy that was exported, if it still is that. Anything else as it is."""
    return as_ours(model) if is_sb3_model(model) and not was_trained_further(model) else model


def check_same_meaning(trained: View, played: View, ignored: tuple[str, ...] = ()) -> None:
    """Refuse a view whose observations or actions mean something else than those of training."""
    ours, theirs = trained.describe(), played.describe()
    for name in ours:
        if name not in ("task_id", *ignored) and ours[name] != theirs.get(name):
            raise UnsuitedError(f"the policy was trained with {name}={ours[name]}, but the task has {theirs.get(name)}")


def _check_model(model: Any, spec: PolicySpec, view: View) -> None:
    """Refuse a model of Stable-Baselines3 that keeps a sign of other wrappers or options than it would get."""
    behind_wrappers = spec.wrapping or view
    if not spec.wrappers_are_known:
        if lost := set(getattr(model, "dropped_wrappers", ())) - TRANSPARENT - {"VecNormalize"}:
            raise InputError(f"its model was trained under {min(lost)}: give the model itself, and not a factory of it")
        if origin := origin_of_spaces(model):
            check_same_meaning(view_from(origin["view"]), view, ignored=("slots_per_step",))
    _check_spaces(model, behind_wrappers.observation_space, behind_wrappers.action_space, spec.wrappers_are_known)
    if spec.wrapping is None or not spec.wrapping.normalises:
        _check_not_normalised(model, spec, view)


def _check_spaces(model: Any, seen: Space, acted: Space, wrappers_are_known: bool) -> None:
    theirs = model.observation_space
    if theirs.shape != seen.shape or (theirs != seen and not wrappers_are_known):
        raise InputError(
            f"it was trained on observations in {checks.show(theirs)}, but would get {checks.show(seen)}. Say which "
            f"wrappers (such as a frame stack, or [] for none) and which feedback it had: {_SAY}"
        )
    if model.action_space != acted:
        raise InputError(
            f"it was trained with actions in {checks.show(model.action_space)}, but would have {checks.show(acted)}. "
            "Say which it had, as in aloha_agents.Agent(model, discrete_actions='grid'), or which wrappers"
        )


def _check_not_normalised(model: Any, spec: PolicySpec, view: View) -> None:
    """A saved model does not name its VecNormalize, but it keeps the last observations that it was given."""
    last, raw = getattr(model, "_last_obs", None), getattr(model, "_last_original_obs", None)
    is_on_policy = is_a(model, "stable_baselines3.common.on_policy_algorithm", "OnPolicyAlgorithm")
    if isinstance(last, np.ndarray) and spec.wrapping is None:
        was_normalised = not view.could_show(last, like=raw)
    elif isinstance(last, np.ndarray) and spec.wrapping is not None:
        space = spec.wrapping.observation_space
        was_normalised = raw is not None and raw[0] in space and not all(row in space for row in last)
    elif spec.wrappers_are_known:
        was_normalised = False
    elif is_on_policy or not getattr(model, "num_timesteps", True):
        was_normalised = raw is not None  # Only under VecNormalize does such an algorithm keep raw observations too.
    else:
        raise InputError(f"it keeps no sign of whether it had a VecNormalize. Say so, or [] for none: {_SAY}")
    if was_normalised:
        raise InputError(
            "it seems to have been trained on changed observations, as under VecNormalize. "
            "Say so: aloha_agents.Agent(model, wrappers=[lambda venv: VecNormalize.load(path, venv)])"
        )
