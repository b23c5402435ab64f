"""A trained policy: a small network in NumPy, and the file that holds it."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from gymnasium.spaces import Box, flatdim

from aloha_agents.policies.features import make_features
from aloha_agents.recipes.recipe import DqnRecipe, Recipe, stored_recipe
from aloha_agents.runs import About
from aloha_baselines import storage
from aloha_baselines.benchmark.models import check_same_meaning
from aloha_baselines.benchmark.policy_spec import PolicySpec, Trained
from aloha_baselines.benchmark.protocol import package_digest
from aloha_baselines.policy import Controller, State, ViewController
from aloha_env.adapter import origin_of_spaces
from aloha_env.checks import InputError
from aloha_env.core.view import UnknownViewError, View, view_from
from aloha_env.tasks import ALL_TASKS

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv


class NumpyNetwork:
    def __init__(self, recipe: Recipe, arrays: Mapping[str, np.ndarray], inputs: int, outputs: int) -> None:
        shapes = _shapes(recipe, inputs, outputs)
        for name, shape in shapes.items():
            if arrays[name].shape != shape:
                raise InputError(f"{name} has shape {arrays[name].shape}, where {shape} is needed")
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise InputError("a weight is not a finite number")
        self._arrays = arrays
        self._activation = recipe.activation
        self._memory_width = recipe.memory_width
        self._layers_before_memory = len(recipe.hidden)
        count = sum(name.startswith("weight_") for name in shapes)
        self._layers = [(arrays[f"weight_{layer}"], arrays[f"bias_{layer}"]) for layer in range(count)]

    def initial_memory(self, rows: int) -> State:
        """The LSTM's output and its cell, or nothing for a network without one."""
        if not self._memory_width:
            return ()
        empty = np.zeros((rows, self._memory_width), np.float32)
        return empty, empty

    def __call__(self, seen: np.ndarray, memory: State) -> tuple[np.ndarray, np.ndarray, State]:
        """The outputs, the last hidden layer, and the next memory."""
        hidden = seen
        for layer, (weight, bias) in enumerate(self._layers[:-1]):
            if self._memory_width and layer == self._layers_before_memory:
                memory = self._remember(hidden, *memory)
                hidden = memory[0]
            hidden = hidden @ weight.T
            hidden += bias  # In place, since fresh memory for large batches costs more than the arithmetic.
            if self._activation == "relu":
                np.maximum(hidden, np.zeros_like(bias), out=hidden)  # Against a scalar, NumPy does not vectorise it.
            elif self._activation == "silu":
                hidden *= (1 + np.tanh(hidden / 2)) / 2
            else:
                np.tanh(hidden, out=hidden)
        weight, bias = self._layers[-1]
        return hidden @ weight.T + bias, hidden, memory

    def _remember(self, inputs: np.ndarray, output: np.ndarray, cell: np.ndarray) -> State:
        """One step of an LSTM, with torch's order of gates."""
        arrays, width = self._arrays, self._memory_width
        gates = inputs @ arrays["memory_weight_ih"].T + output @ arrays["memory_weight_hh"].T
        gates += arrays["memory_bias_ih"] + arrays["memory_bias_hh"]
        input_gate, forget_gate, _, output_gate = np.split((1 + np.tanh(gates / 2)) / 2, 4, axis=1)
        cell = forget_gate * cell + input_gate * np.tanh(gates[:, 2 * width : 3 * width])
        return output_gate * np.tanh(cell), cell


def _shapes(recipe: Recipe, inputs: int, outputs: int) -> dict[str, tuple[int, ...]]:
    """The shape of each array that the network needs."""
    shapes: dict[str, tuple[int, ...]] = {}
    width_before = inputs
    for layer, width in enumerate(recipe.hidden):
        shapes |= {f"weight_{layer}": (width, width_before), f"bias_{layer}": (width,)}
        width_before = width
    layer = len(recipe.hidden)
    if width := recipe.memory_width:
        shapes |= {"memory_weight_ih": (4 * width, width_before), "memory_bias_ih": (4 * width,)}
        shapes |= {"memory_weight_hh": (4 * width, width), "memory_bias_hh": (4 * width,)}
        shapes |= {f"weight_{layer}": (width, width), f"bias_{layer}": (width,)}
        layer, width_before = layer + 1, width
    return shapes | {f"weight_{layer}": (outputs, width_before), f"bias_{layer}": (outputs,)}


def sampled_choices(logits: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each row, a choice with the probabilities that are the softmax of its logits."""
    if logits.shape[1] == 2:  # The difference of two Gumbel draws is one logistic draw.
        return (logits[:, 1] - logits[:, 0] > rng.logistic(size=len(logits))).astype(np.int64)
    return (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)


class TrainedPolicy(ViewController, Trained):
    """What `load` returns. It drives a plain environment through `predict`, whose `state` carries its memory.

    With many agents it always samples its action, also when `deterministic`: identical nodes that never toss a coin
    would collide for ever.

    Attributes:
        about: the task, options, recipe, seed and command that made it.
        arrays: its network's weights, by name.
    """

    def __init__(self, view: View, about: About, arrays: Mapping[str, np.ndarray]) -> None:
        self._recipe = stored_recipe(about["recipe"])
        self.about: About = about.copy()
        self.arrays = dict(arrays)
        self.features = make_features(view, self._recipe, about["scaling"])
        super().__init__(view)
        task = ALL_TASKS.get(about["task"])
        self._always_samples = view.samples_actions if task is None else task.samples_actions
        self._last_call_was_stateless = False
        self._output_space = self.features.output_space()
        self._network = NumpyNetwork(self._recipe, arrays, self.features.size, flatdim(self._output_space))

    def initial_state(self, rows: int) -> State:
        return *self._network.initial_memory(rows), *self.features.initial_state(rows)

    def check_stateless_call(self, observations: np.ndarray) -> None:
        """Where observations do not show an episode's start, a second such call in a row gives the mistake away."""
        if self._last_call_was_stateless and not self._always_samples:
            Controller.check_stateless_call(self, observations)
        super().check_stateless_call(observations)
        self._last_call_was_stateless = True

    def restart(self, state: State, rows: np.ndarray) -> State:
        self._last_call_was_stateless = False  # `predict` calls this whenever it is given a state.
        return super().restart(state, rows)

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        split = len(self._network.initial_memory(0))
        seen, history = self.features.observe(observations, state[split:])
        outputs, hidden, memory = self._network(seen, state[:split])
        deterministic = deterministic and not self._always_samples
        if isinstance(self._output_space, Box):
            outputs = self._point(self._output_space, outputs, hidden, deterministic)
        else:
            outputs = self._choice(outputs, deterministic)
        return self.features.action(outputs, observations, history), (*memory, *history)

    def _point(self, box: Box, outputs: np.ndarray, hidden: np.ndarray, deterministic: bool) -> np.ndarray:
        is_sac = "noise_weight" in self.arrays  # SAC learns its noise from the input, and squashes its outputs.
        if not deterministic:
            log_noise = self.arrays["noise_bias"]
            if is_sac:
                log_noise = np.clip(hidden @ self.arrays["noise_weight"].T + log_noise, -20, 2)
            outputs = outputs + np.exp(log_noise) * self.rng.standard_normal(outputs.shape)
        if is_sac:
            return (box.high + box.low) / 2 + (box.high - box.low) / 2 * np.tanh(outputs)
        return np.clip(outputs, box.low, box.high)

    def _choice(self, logits: np.ndarray, likeliest: bool) -> np.ndarray:
        if likeliest:
            return logits.argmax(axis=1)
        if isinstance(self._recipe, DqnRecipe):  # Its outputs are values, and it explores as it last did in training.
            exploring = self.rng.random(len(logits)) < self._recipe.final_noise
            return np.where(exploring, self.rng.integers(logits.shape[1], size=len(logits)), logits.argmax(axis=1))
        return sampled_choices(logits, self.rng)

    def wrap(self, venv: "VecEnv") -> "VecEnv":
        """A VecEnv of its task as its network sees it, on which to train an exported model further."""
        from aloha_agents.policies.feature_wrapper import FeatureWrapper  # It imports torch.

        if origin := origin_of_spaces(venv):
            check_same_meaning(self.view, view_from(origin["view"]))
        spaces = venv.observation_space, venv.action_space
        if spaces != (self.view.observation_space, self.view.action_space):
            raise InputError(f"wrap needs environments with the plain spaces of {self.view.task_id}, got {spaces}")
        return FeatureWrapper(venv, self.features)

    def fitted_to(self, view: View) -> "TrainedPolicy":
        check_same_meaning(self.view, view)
        return TrainedPolicy(self.view, self.about, self.arrays)

    def spec(self) -> PolicySpec:
        code, about = package_digest("aloha_agents"), self.about
        content = storage.to_json([self.view.describe(), about["recipe"], about["scaling"], code]).encode()
        weights = b"".join(self.arrays[name].tobytes() for name in sorted(self.arrays))
        digest = hashlib.sha256(content + weights).hexdigest()
        options, hand_made, resumed = self.view.policy_options, self.features.hand_made, bool(self.about["resumed_at"])
        return PolicySpec(self.fitted_to, "learned", options, digest, hand_made_features=hand_made, resumed=resumed)

    def save(self, path: Path) -> None:
        """Write an .npz file for `load`."""
        storage.write_archive(path, "policy", {"view": self.view.describe(), "about": self.about}, self.arrays)


def read_policy(path: Path) -> TrainedPolicy:
    header, arrays = storage.read_archive(path, "policy")
    try:
        about = header["about"]
        about |= {"task": str(about["task"]), "options": dict(about["options"])}
        return TrainedPolicy(view_from(header["view"]), about, arrays)
    except UnknownViewError as error:
        raise InputError(f"cannot open {path}: {error}") from error
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged: {error!r}") from error
