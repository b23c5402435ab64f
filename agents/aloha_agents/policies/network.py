"""A trained network in NumPy: hidden layers, perhaps an LSTM and a layer after it, and the outputs."""

from collections.abc import Mapping

import numpy as np

from aloha_agents.recipes.recipe import Recipe
from aloha_baselines.policy import State
from aloha_env.checks import InputError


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
        self._memory_width = recipe.recurrent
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
    if width := recipe.recurrent:
        shapes |= {"memory_weight_ih": (4 * width, width_before), "memory_bias_ih": (4 * width,)}
        shapes |= {"memory_weight_hh": (4 * width, width), "memory_bias_hh": (4 * width,)}
        shapes |= {f"weight_{layer}": (width, width), f"bias_{layer}": (width,)}
        layer, width_before = layer + 1, width
    return shapes | {f"weight_{layer}": (outputs, width_before), f"bias_{layer}": (outputs,)}
