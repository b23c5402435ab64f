"""A trained policy: a small network in NumPy, and the file that holds it."""

import hashlib
from collections.abc import Mapping, Set
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium.spaces import Discrete

from aloha_agents.learner.recipes import Recipe
from aloha_agents.policies.features import Features, make_features
from aloha_baselines import storage
from aloha_baselines.controller import Controller, State
from aloha_baselines.evaluation.digests import package_digest
from aloha_baselines.evaluation.policy_spec import PolicySpec
from aloha_env.tasks.views import View, view_from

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
        return self.features.view.is_first(observations)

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

    def __init__(self, view: View, about: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
        recipe = Recipe(**about["recipe"])
        self.view, self.about, self.arrays = view, dict(about), dict(arrays)
        super().__init__(make_features(view, recipe))
        self._squashed, self._rectified = "noise_weight" in arrays, recipe.activation == "relu"
        space: Any = self.features.output_space()
        self._outputs, self._discrete = space, isinstance(space, Discrete)
        depth = len(recipe.hidden) + 1
        self._layers = [(arrays[f"weight_{layer}"], arrays[f"bias_{layer}"]) for layer in range(depth)]
        last = space.n if self._discrete else len(space.low)
        widths = [self.features.size, *recipe.hidden, last]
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
        if self._discrete:
            return self._choice(outputs, deterministic and not self.view.samples_actions)
        if not deterministic:
            log_noise = self.arrays["noise_bias"]
            if self._squashed:
                log_noise = np.clip(hidden @ self.arrays["noise_weight"].T + log_noise, -20, 2)
            outputs = outputs + np.exp(log_noise) * self.rng.standard_normal(outputs.shape)
        low, high = self._outputs.low, self._outputs.high
        return (high + low) / 2 + (high - low) / 2 * np.tanh(outputs) if self._squashed else np.clip(outputs, low, high)

    def _choice(self, logits: np.ndarray, likeliest: bool) -> np.ndarray:
        if likeliest:
            return logits.argmax(axis=1)
        if logits.shape[1] == 2:  # The difference of two Gumbel draws is one logistic draw.
            return (logits[:, 1] - logits[:, 0] > self.rng.logistic(size=len(logits))).astype(np.int64)
        return (logits + self.rng.gumbel(size=logits.shape)).argmax(axis=1)

    def wrap(self, venv: "VecEnv") -> "VecEnv":
        """A Stable-Baselines3 VecEnv as this policy's network sees it, for training an exported model further."""
        from aloha_agents.learner.envs import FeatureWrapper

        return FeatureWrapper(venv, self.features)

    def fitted_to(self, view: View) -> "TrainedPolicy":
        """This policy, if it can read the observations of `view` and its actions mean the same there."""
        check_same_meaning(self.view, view)
        return TrainedPolicy(self.view, self.about, self.arrays)

    def spec(self) -> PolicySpec:
        """This policy for an evaluation, which gives it the feedback that it was trained on."""
        content = storage.to_json([self.view.describe(), self.about["recipe"], package_digest("aloha_agents")]).encode()
        weights = b"".join(self.arrays[name].tobytes() for name in sorted(self.arrays))
        digest = hashlib.sha256(content + weights).hexdigest()
        return PolicySpec(self.fitted_to, self.view.privilege or "learned", self.view.policy_options, digest)

    def save(self, path: Path) -> None:
        storage.write_archive(path, "policy", {"view": self.view.describe(), "about": self.about}, self.arrays)


def check_same_meaning(trained: View, played: View, ignored: Set[str] = frozenset()) -> None:
    ours, theirs = trained.describe(), played.describe()
    for name in ours:
        if name not in {"task_id", *ignored} and ours[name] != theirs.get(name):
            raise ValueError(f"the policy was trained with {name}={ours[name]}, but the task has {theirs.get(name)}")


def read_policy(path: Path) -> TrainedPolicy:
    header, arrays = storage.read_archive(path, "policy")
    try:
        about = header["about"]
        return TrainedPolicy(
            view_from(header["view"]), about | {"task": str(about["task"]), "options": dict(about["options"])}, arrays
        )
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error!r}") from error
