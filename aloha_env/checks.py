"""Limits, and checks whose errors name the value and what is allowed."""

import difflib
import importlib.util
import math
import numbers
from collections.abc import Collection, Iterable
from typing import Any, TypeGuard, TypeVar

import numpy as np

MAX_NODES = 10**7
MAX_CUTOFF_PHASE = 1000
MAX_CHANNELS = 4096
MAX_ATTEMPTS = 10**6
MAX_ENVS = 65536
MAX_BUFFER_SIZE = 10**6
MAX_SLOTS = 10**15
MAX_BYTES = 8 * 2**30
SNR_DB_RANGE = (-100.0, 150.0)
THRESHOLD_RANGE = (1e-15, 1e15)
LEAST_TRANSMIT_PROB = 1e-15
FAIRNESS_WINDOW = 1000

Name = TypeVar("Name")


class InputError(ValueError):
    """A mistake in what the user gave. The command prints it as one line, and a fault of ours with its traceback."""


class InputTypeError(InputError, TypeError):
    """Input of the wrong type."""


class UnknownOptionError(InputTypeError):
    """An option that the task does not have. It has Python's own words, as libraries such as TorchRL look for them."""

    name = ""


def unknown_option(name: str, advice: str) -> UnknownOptionError:
    """The error for an option. Gymnasium makes it anew from its text alone, so its class takes nothing else."""
    error = UnknownOptionError(f"unknown option {name!r}{advice} (got an unexpected keyword argument {name!r})")
    error.name = name
    return error


def plain(value: Any) -> Any:
    """`value`, with any tensor in it as a NumPy array, and any array of no dimension as a number."""
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    if hasattr(value, "detach"):  # A torch tensor, which may be on a GPU or need gradients.
        value = np.array(value.detach().tolist())
    elif hasattr(value, "__array__"):
        value = np.asarray(value)
    return value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value


def _is_real(value: object) -> TypeGuard[float]:
    return type(value) in (int, float) or (isinstance(value, numbers.Real) and not isinstance(value, bool))


def show(value: object) -> str:
    """A value as it should appear in a one-line message."""
    text = " ".join(repr(value.tolist() if isinstance(value, np.generic | np.ndarray) else value).split())
    return text if len(text) <= 80 else text[:77] + "..."


def whole_number(name: str, value: object, low: int, high: int) -> int:
    """`value` as an int. A float such as 1e6 counts when it is whole."""
    value = value if type(value) is int else plain(value)
    if not (_is_real(value) and low <= value <= high and value == int(value)):
        raise InputError(f"{name} must be a whole number from {low:,} to {high:,}, got {show(value)}")
    return int(value)


def number(name: str, value: object, low: float, high: float) -> float:
    """`value` as a finite float."""
    value = value if type(value) is float else plain(value)
    if not (_is_real(value) and low <= value <= high and math.isfinite(value)):
        raise InputError(f"{name} must be a number from {low:g} to {high:g}, got {show(value)}")
    return float(value)


def numbers_within(name: str, values: object, low: float, high: float, whole: bool = False) -> np.ndarray:
    """`values` as a float array of any shape."""
    allowed = f"{name} must hold {'whole ' if whole else ''}numbers from {low:g} to {high:g}"
    try:
        array = np.asarray(plain(values))
    except ValueError:
        raise InputError(f"{allowed}, got {show(values)}") from None
    if array.dtype.kind not in "iuf":
        raise InputError(f"{allowed}, got {show(values)}")
    array = array.astype(float)
    good = (array >= low) & (array <= high)
    if whole:
        good &= array == np.floor(array)
    if not good.all():
        index = np.argwhere(~np.atleast_1d(good))[0]
        where = f" at index {', '.join(map(str, index))}" if array.ndim else ""
        raise InputError(f"{allowed}, got {show(np.atleast_1d(array)[tuple(index)])}{where}")
    return array


def is_sequence(value: object) -> bool:
    return isinstance(value, list | tuple) or np.ndim(plain(value)) > 0


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, got {show(value)}")
    return bool(value)


def closest(word: object, known: Iterable[Name]) -> Name | None:
    """The valid name that `word` misspells, or ends with."""
    lowered, text = {str(name).lower(): name for name in known}, str(word).lower()
    found = difflib.get_close_matches(text, list(lowered), 1, cutoff=0.72)
    found += [name for name in lowered if text.endswith(f"_{name}")]
    return lowered[found[0]] if found else None


def nearest(word: object, known: Iterable[object]) -> str:
    """A question that names the nearest valid name, or "" if none is near."""
    name = closest(word, known)
    return "" if name is None else f"did you mean {name!r}? "


def suggestion(word: object, known: Collection[object]) -> str:
    """The nearest valid name, if there is one, and then all of them."""
    return f"{nearest(word, known)}Allowed: {', '.join(map(str, known)) or 'none'}"


def choice(name: str, value: object, allowed: Collection[Name]) -> Name:
    """The one of the `allowed` names that `value` is."""
    for candidate in allowed:
        if value is candidate or (isinstance(value, str) and value == candidate):
            return candidate
    raise InputError(f"unknown {name} {show(value)}: {suggestion(value, allowed)}")


def known_names(kind: str, given: Iterable[str], allowed: Collection[str]) -> None:
    """Refuse the first of the `given` names that is not allowed."""
    for name in given:
        choice(kind, name, allowed)


def seed(value: object) -> int | None:
    return None if value is None else whole_number("seed", value, 0, 2**128)


def threshold(value: object) -> float:
    return number("threshold", value, *THRESHOLD_RANGE)


def transmit_probs(values: object, name: str = "transmit_probs") -> np.ndarray:
    """q_0..q_K as a flat array. One number means K = 0."""
    probs = np.atleast_1d(numbers_within(name, values, LEAST_TRANSMIT_PROB, 1.0))
    if probs.ndim != 1 or not 1 <= len(probs) <= MAX_CUTOFF_PHASE + 1:
        raise InputError(f"{name} must be a list of 1 to {MAX_CUTOFF_PHASE + 1} values, got shape {probs.shape}")
    if (np.diff(probs) > 0).any():
        raise InputError(f"{name} must not increase from one phase to the next, got {show(probs)}")
    return probs


def fits_in_memory(size: int, what: str) -> None:
    """Refuse to allocate `size` bytes for `what`, if that is over the limit."""
    if size > MAX_BYTES:
        raise InputError(f"{what} would need {size / 2**30:,.1f} GiB; the limit is {MAX_BYTES // 2**30} GiB")


def discrete_actions(actions: object, count: int, shape: tuple[int, ...]) -> np.ndarray:
    """Actions of Discrete(count), as integers of this shape."""
    array = numbers_within("an action", actions, 0, count - 1, whole=True)
    if array.shape not in (shape, (*shape, 1)):
        raise InputError(f"the action must have shape {shape}, got shape {array.shape}")
    return array.reshape(shape).astype(np.int64)


# Their names for pip, by their names for import.
_LIBRARIES = {"torch": "torch", "stable_baselines3": "stable-baselines3", "sb3_contrib": "sb3-contrib"}
_CPU_INDEX = "https://download.pytorch.org/whl/cpu"


def _is_installed(module: str) -> bool:
    """Look for a module without importing it, which would take seconds."""
    try:
        return importlib.util.find_spec(module) is not None
    except ImportError:
        return False


def require_torch_stack(job: str) -> None:
    """Raise a ModuleNotFoundError unless PyTorch and Stable-Baselines3 are there for the `job`, such as "training"."""
    missing = [module for module in _LIBRARIES if not _is_installed(module)]
    if not missing:
        return
    names = " ".join(_LIBRARIES[module] for module in missing)
    message = f"{job} needs libraries that are not installed. Add them with: pip install {names} tensorboard"
    if "torch" in missing:
        message += f" (on Linux, first run this to save gigabytes: pip install torch --index-url {_CPU_INDEX})"
    raise ModuleNotFoundError(message, name=missing[0])
