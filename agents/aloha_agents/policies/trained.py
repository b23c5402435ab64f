"""A trained policy: a small network in NumPy, and the file that holds it."""

import dataclasses
import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from aloha_agents.learner.recipes import Recipe
from aloha_agents.policies.features import Features, make_features
from aloha_baselines import storage
from aloha_baselines.controller import Controller, NodeView, PublicView, State
from aloha_baselines.evaluation.digests import package_digest
from aloha_baselines.evaluation.protocol import check_task
from aloha_baselines.evaluation.rollouts import PolicySpec
from aloha_env import checks
from aloha_env.tasks.actions import ActionMap
from aloha_env.tasks.observations import ObservationMap

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv


class FeatureController(Controller):
    """Observation -> features -> a network's outputs -> action."""

    def __init__(self, features: Features) -> None:
        super().__init__(features.observation_size)
        self.features = features

    def outputs(self, seen: np.ndarray, deterministic: bool) -> np.ndarray:
        raise NotImplementedError

    def initial_state(self, rows: int) -> State:
        return self.features.initial_state(rows)

    def is_first(self, observations: np.ndarray) -> np.ndarray:
        return self.features.is_first(observations)

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        seen, state = self.features.observe(observations, state)
        return self.features.action(self.outputs(seen, deterministic), observations, state), state


class TrainedPolicy(FeatureController):
    """Drives a plain environment through `predict`. Its history travels in the `state` that this returns.

    A per-node policy always samples its action, also when `deterministic`: identical nodes that never
    toss a coin would collide for ever.

    Attributes:
        about: the task, options, recipe, seed and command that made it.
    """

    def __init__(self, view: PublicView | NodeView, about: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
        recipe = Recipe(**about["recipe"])
        self.view, self.about, self.arrays = view, dict(about), dict(arrays)
        super().__init__(make_features(view, recipe))
        self._squashed, self._rectified = recipe.algorithm == "sac", recipe.activation == "relu"
        self._outputs: Any = self.features.output_space()
        depth = len(recipe.hidden) + 1
        self._layers = [(arrays[f"weight_{layer}"], arrays[f"bias_{layer}"]) for layer in range(depth)]
        widths = [self.features.size, *recipe.hidden, 2 if isinstance(view, NodeView) else view.actions.size]
        for (weight, bias), inputs, outputs in zip(self._layers, widths, widths[1:], strict=False):
            if (weight.shape, bias.shape) != ((outputs, inputs), (outputs,)):
                raise ValueError(f"a layer has shape {weight.shape}, where {(outputs, inputs)} is needed")
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise ValueError("a weight is not a finite number")

    def outputs(self, seen: np.ndarray, deterministic: bool) -> np.ndarray:
        hidden = seen
        for weight, bias in self._layers[:-1]:
            hidden = hidden @ weight.T + bias
            hidden = np.maximum(hidden, 0) if self._rectified else np.tanh(hidden)
        weight, bias = self._layers[-1]
        outputs = hidden @ weight.T + bias
        if isinstance(self.view, NodeView):
            return (outputs[:, 1] - outputs[:, 0] > self.rng.logistic(size=len(outputs))).astype(np.int64)
        if not deterministic:
            log_noise = self.arrays["noise_bias"]
            if self._squashed:
                log_noise = np.clip(hidden @ self.arrays["noise_weight"].T + log_noise, -20, 2)
            outputs = outputs + np.exp(log_noise) * self.rng.standard_normal(outputs.shape)
        reach = self._outputs.high
        return reach * np.tanh(outputs) if self._squashed else np.clip(outputs, -reach, reach)

    def wrap(self, venv: "VecEnv") -> "VecEnv":
        """A Stable-Baselines3 VecEnv as this policy's network sees it, for training an exported model further."""
        from aloha_agents.learner.envs import FeatureWrapper

        return FeatureWrapper(venv, self.features)

    def fitted_to(self, view: PublicView | NodeView) -> "TrainedPolicy":
        """This policy, if it can read the observations of `view` and its actions mean the same there."""
        ours, theirs = describe_view(self.view), describe_view(view)
        for name in sorted(ours.keys() - {"task_id"}):
            if ours[name] != theirs.get(name):
                raise ValueError(
                    f"the policy was trained with {name}={ours[name]}, but the task has {theirs.get(name)}"
                )
        return TrainedPolicy(self.view, self.about, self.arrays)

    def spec(self) -> PolicySpec:
        """This policy for an evaluation, which gives it the feedback that it was trained on."""
        view = self.view
        if isinstance(view, NodeView):
            needs: dict[str, Any] = {"broadcast": "idle" in view.columns, "see_fading": "fading" in view.columns}
            kind = "sees fading" if needs["see_fading"] else "learned"
        else:
            needs = {"feedback": view.observations.feedback}
            kind = "learned oracle" if needs["feedback"] == "full" else "learned"
        content = storage.to_json(
            [describe_view(self.view), self.about["recipe"], package_digest("aloha_agents")]
        ).encode()
        weights = b"".join(self.arrays[name].tobytes() for name in sorted(self.arrays))
        return PolicySpec(self.fitted_to, kind, needs, hashlib.sha256(content + weights).hexdigest())

    def save(self, path: Path) -> None:
        storage.write_archive(path, "policy", {"view": describe_view(self.view), "about": self.about}, self.arrays)


def describe_view(view: PublicView | NodeView) -> dict[str, Any]:
    if isinstance(view, NodeView):
        return dataclasses.asdict(view)
    observations = {"feedback": view.observations.feedback, "slots_per_step": view.observations.slots_per_step}
    return {"task_id": view.task_id, **dataclasses.asdict(view.actions), **observations}


def view_from(described: Mapping[str, Any]) -> PublicView | NodeView:
    if "columns" in described:
        return NodeView(described["task_id"], tuple(described["columns"]))
    actions = ActionMap(**{item.name: described[item.name] for item in dataclasses.fields(ActionMap)})
    slots = checks.whole_number("slots_per_step", described["slots_per_step"], 1, 10**9)
    return PublicView(described["task_id"], actions, ObservationMap(described["feedback"], actions.size, slots))


def read_policy(path: Path) -> TrainedPolicy:
    header, arrays = storage.read_archive(path, "policy")
    try:
        about = header["about"]
        check_task(about["task"])
        return TrainedPolicy(view_from(header["view"]), about | {"options": dict(about["options"])}, arrays)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error!r}") from error
