"""Copies of a user's objects, closures and live models included, and the global state that they play in.

Only copies ever play. So judging changes nothing of the caller's, and no agent can reach another.
"""

import contextlib
import copy
import io
import pickle
import random
import sys
import threading
from collections.abc import Iterator
from types import FunctionType
from typing import Any, Generic, TypeVar

import cloudpickle
import numpy as np
from gymnasium.spaces import Space
from threadpoolctl import threadpool_limits

from aloha_env.checks import InputError

Thing = TypeVar("Thing")

# What a Stable-Baselines3 model needs for training only. These hold files, processes and gigabytes.
_TRAINING_ONLY = ("env", "replay_buffer", "rollout_buffer", "_logger")


def is_a(thing: object, module: str, name: str) -> bool:
    """isinstance, for a class whose module is slow to import. Nothing is an instance before the import."""
    return isinstance(thing, getattr(sys.modules.get(module), name, ()))


def is_sb3_model(thing: object) -> bool:
    return is_a(thing, "stable_baselines3.common.base_class", "BaseAlgorithm")


def is_torch_module(thing: object) -> bool:
    return is_a(thing, "torch.nn", "Module")


def _is_generator(thing: object) -> bool:
    if isinstance(thing, random.SystemRandom):
        return False
    is_torchs = is_a(thing, "torch", "Generator")
    return is_torchs or isinstance(thing, np.random.Generator | np.random.RandomState | random.Random)


def _seeded_like(generator: Any, seed: int) -> object:
    if isinstance(generator, np.random.Generator):
        return np.random.Generator(type(generator.bit_generator)(seed))
    if isinstance(generator, np.random.RandomState):
        return np.random.RandomState(seed % 2**32)
    if isinstance(generator, random.Random):
        return random.Random(seed)
    return type(generator)(generator.device).manual_seed(seed)


def _global_generators() -> list[object]:
    """The generators behind the functions of `random`, of `numpy.random` and, once it is imported, of torch."""
    generators = [random.seed.__self__, np.random.random.__self__]  # type: ignore[attr-defined]
    if torch := sys.modules.get("torch"):
        generators.append(torch.default_generator)
    return generators


def _global_generator(index: int) -> object:
    return _global_generators()[index]


def _wrapper_names(env: object) -> list[str]:
    """The classes of the wrappers of a VecEnv in this process, and of its first environment."""
    own = getattr(env, "__dict__", {})
    if inner := own.get("venv") or own.get("env"):
        return [type(env).__name__, *_wrapper_names(inner)]
    return _wrapper_names(own["envs"][0]) if "envs" in own else []


def _passes_attributes_on(thing: object) -> bool:
    """Whether it is a plain object with a `__getattr__`, which would recurse while its pickle is read."""
    kind = type(thing)
    is_plain = kind.__new__ is object.__new__ and kind.__reduce_ex__ is object.__reduce_ex__
    return (
        is_plain and hasattr(kind, "__getattr__") and not hasattr(kind, "__setstate__") and hasattr(thing, "__dict__")
    )


def _by_attributes(thing: object, changes: dict[str, object]) -> object:
    return object.__new__, (type(thing),), vars(thing) | changes, None, None, _set_attributes


def _set_attributes(thing: object, attributes: dict[str, object]) -> None:
    vars(thing).update(attributes)


class _LightPickler(cloudpickle.Pickler):
    """Leaves out what a model needs for training only."""

    def reducer_override(self, thing: Any) -> object:
        if is_sb3_model(thing):
            wrappers = getattr(thing, "dropped_wrappers", _wrapper_names(thing.env))
            return _by_attributes(thing, dict.fromkeys(_TRAINING_ONLY) | {"dropped_wrappers": wrappers})
        if is_a(thing, "stable_baselines3.common.vec_env", "VecEnvWrapper"):
            is_around_stand_in = thing.venv is not None and hasattr(thing.unwrapped, "is_stand_in")
            return _by_attributes(thing, {} if is_around_stand_in else {"venv": None, "class_attributes": {}})
        if _passes_attributes_on(thing):
            return _by_attributes(thing, {})
        if _is_generator(thing) and thing in _global_generators():
            # After `from random import random`, a copy would draw from a generator that the benchmark does not seed.
            return _global_generator, (_global_generators().index(thing),)
        return super().reducer_override(thing)


def _part(number: int) -> object:
    """Stands in a pickle for what was set aside. `_Reader` answers in its place."""


class _Writer(_LightPickler):
    """Pickles for copies within this process. It sets aside generators, and what need not or cannot be pickled."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.parts: list[object] = []
        self.unpicklable: list[object] = []

    def reducer_override(self, thing: Any) -> object:
        if isinstance(thing, FunctionType):
            return super().reducer_override(thing)
        is_constant = isinstance(thing, type) or (isinstance(thing, np.ndarray) and not thing.flags.writeable)
        if is_constant or (_is_generator(thing) and thing not in _global_generators()):
            return self._set_aside(thing)
        if _is_plain_tensor(thing):  # torch's own pickle takes ten times as long, and holds a memory address.
            return sys.modules["torch"].from_numpy, (thing.numpy(),)
        if isinstance(thing, Space):
            thing.np_random  # noqa: B018 (a space makes its generator at the first use)
        reduced = super().reducer_override(thing)
        is_file = isinstance(thing, io.TextIOWrapper)
        if reduced is not NotImplemented or (type(thing) in self.dispatch_table and not is_file):
            return reduced
        try:
            return thing.__reduce_ex__(cloudpickle.DEFAULT_PROTOCOL)
        except Exception:  # Pickling may raise anything.
            self.unpicklable.append(thing)
            return self._set_aside(thing)

    def _set_aside(self, thing: object) -> object:
        self.parts.append(thing)
        return _part, (len(self.parts) - 1,)


def _is_plain_tensor(thing: Any) -> bool:
    torch = sys.modules.get("torch")
    if torch is None or type(thing) is not torch.Tensor or thing.requires_grad or vars(thing):
        return False
    return thing.is_cpu and thing.layout == torch.strided and thing.dtype in (torch.float32, torch.float64)


class _Reader(pickle.Unpickler):
    def __init__(self, content: bytes, parts: list[object]) -> None:
        super().__init__(io.BytesIO(content))
        self._parts = parts

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == (__name__, _part.__name__):
            return self._parts.__getitem__
        return super().find_class(module, name)


class Original(Generic[Thing]):
    """A thing as it is now, from which copies are made.

    Copies share only classes, read-only arrays, and what no library can copy, such as a lock or an open file.

    Attributes:
        size: roughly, the bytes that a copy takes.
        unpicklable: the parts of that last sort.
    """

    def __init__(self, thing: Thing) -> None:
        buffer = io.BytesIO()
        writer = _Writer(buffer)
        writer.dump(thing)
        self._content, self._parts = buffer.getvalue(), writer.parts
        self.size, self.unpicklable = len(self._content), writer.unpicklable

    def copy(self, rng: np.random.Generator | None = None) -> Thing:
        """With `rng`, each random generator in the copy is seeded anew from it."""
        return _Reader(self._content, [self._copied(part, rng) for part in self._parts]).load()

    @staticmethod
    def _copied(part: object, rng: np.random.Generator | None) -> object:
        if _is_generator(part):
            return copy.deepcopy(part) if rng is None else _seeded_like(part, int(rng.integers(2**63)))
        return copy.deepcopy(part) if is_torch_module(part) else part  # TorchScript can be copied, but not pickled.

    def is_like(self, other: "Original[Any]") -> bool:
        """Whether the two things were in the same state, apart from their random generators."""
        pairs = zip(self._parts, other._parts, strict=False)
        same_parts = all(one is another or _is_generator(one) for one, another in pairs)
        return same_parts and self._content == other._content and not any(map(is_torch_module, self.unpicklable))

    def require_no_coroutine(self) -> None:
        for part in self.unpicklable:
            if isinstance(part, Iterator) and not isinstance(part, io.IOBase):
                raise InputError(
                    f"it holds a {type(part).__name__}, which cannot be copied for each agent and episode: "
                    "give a factory that makes it anew"
                )


def copied(thing: Thing, rng: np.random.Generator | None = None) -> Thing:
    return Original(thing).copy(rng)


class Parcel(Generic[Thing]):
    """Something for a worker. If it has to travel, `_LightPickler` packs it, and not the library that sends it."""

    def __init__(self, content: Thing) -> None:
        self.content = content

    def __reduce__(self) -> tuple[object, ...]:
        buffer = io.BytesIO()
        _LightPickler(buffer).dump(self.content)
        return _unpacked, (buffer.getvalue(),)


def _unpacked(packed: bytes) -> Parcel[object]:
    return Parcel(pickle.loads(packed))


# The generators and thread counts are the process's, so the threads of a Dask worker must take turns.
_TURN = threading.RLock()


def seed_global_generators(seed: int) -> None:
    """Outside policies draw from these. Call it only inside `isolated`."""
    random.seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        # Seeding all devices takes a millisecond even where there are none.
        seed_torch = torch.manual_seed if torch.accelerator.is_available() else torch.default_generator.manual_seed
        seed_torch(seed)


@contextlib.contextmanager
def isolated() -> Iterator[None]:
    """Compute on one thread, and leave the global generators of Python, NumPy and torch as they were."""
    with _TURN, contextlib.ExitStack() as undo:
        undo.callback(random.setstate, random.getstate())
        undo.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            gpus = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
            undo.enter_context(torch.random.fork_rng(gpus))
            undo.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        undo.enter_context(threadpool_limits(1))
        undo.enter_context(np.errstate(all="warn", under="ignore"))  # As on a worker, whatever the caller has set.
        yield
