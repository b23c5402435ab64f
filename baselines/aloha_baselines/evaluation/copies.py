"""Copies and digests of a user's objects, closures and live models included.

Every job plays a copy, as it would on a worker. So judging changes nothing of the caller's, and no job sees what
another left behind.
"""

import hashlib
import inspect
import io
import pickle
import random
import sys
import sysconfig
from pathlib import Path
from typing import Any, TypeVar

import cloudpickle
import numpy as np

Thing = TypeVar("Thing")
# What a Stable-Baselines3 model needs for training only. These hold files, processes and gigabytes.
_TRAINING_ONLY = ("env", "replay_buffer", "rollout_buffer", "_logger")
_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


def is_a(thing: Any, module: str, name: str) -> bool:
    """isinstance, for a class whose module is slow to import. Nothing is an instance before the import."""
    return isinstance(thing, getattr(sys.modules.get(module), name, ()))


def is_sb3_model(thing: Any) -> bool:
    return is_a(thing, "stable_baselines3.common.base_class", "BaseAlgorithm")


def is_torch_module(thing: Any) -> bool:
    return is_a(thing, "torch.nn", "Module")


def _wrapper_names(env: Any) -> list[str]:
    """The classes of the wrappers of a VecEnv in this process, and of its first environment."""
    own = getattr(env, "__dict__", {})
    if inner := own.get("venv") or own.get("env"):
        return [type(env).__name__, *_wrapper_names(inner)]
    return _wrapper_names(own["envs"][0]) if "envs" in own else []


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        if is_sb3_model(thing):
            state = vars(thing) | dict.fromkeys(vars(thing).keys() & _TRAINING_ONLY)
            state.setdefault("dropped_wrappers", _wrapper_names(thing.env))
            return object.__new__, (type(thing),), state
        if is_a(thing, "stable_baselines3.common.vec_env", "VecNormalize"):
            # Its own pickle can be made only once, and the result recurses when asked for an attribute.
            state = {name: value for name, value in vars(thing).items() if name != "venv"}
            return object.__new__, (type(thing),), state | {"class_attributes": {}}
        return super().reducer_override(thing)


def copied(thing: Thing) -> Thing:
    """A deep copy. It raises whatever pickling does."""
    # Classes stay themselves: cloudpickle would overwrite the methods of the caller's own.
    classes: list[type] = []

    class Writer(_Pickler):
        def persistent_id(self, part: Any) -> int | None:
            if not isinstance(part, type):
                return None
            classes.append(part)
            return len(classes) - 1

    class Reader(pickle.Unpickler):
        def persistent_load(self, number: int) -> type:
            return classes[number]

    buffer = io.BytesIO()
    Writer(buffer).dump(thing)
    return Reader(io.BytesIO(buffer.getvalue())).load()


def copy_if_possible(thing: Thing) -> Thing:
    try:
        return copied(thing)
    except Exception:  # Pickling may raise anything.
        return thing


def can_travel(thing: Any) -> bool:
    """Whether another process can be given it."""
    try:
        cloudpickle.dumps(thing)
    except Exception:  # Pickling may raise anything.
        return False
    return True


class _Digester(_Pickler):
    """Writes the same bytes for the same content in every process. They are never read back."""

    def __init__(self, file: io.BytesIO, with_generators: bool) -> None:
        super().__init__(file)
        self._with_generators = with_generators
        self.sources: set[str] = set()

    def reducer_override(self, thing: Any) -> Any:
        if is_a(thing, "torch", "Tensor"):  # Its own pickle holds a memory address.
            return tuple, ([str(thing.dtype), thing.detach().cpu().double().numpy()],)
        if isinstance(thing, np.random.Generator | np.random.RandomState | random.Random) and not self._with_generators:
            return tuple, ()
        if isinstance(thing, type) or inspect.isfunction(thing) or inspect.ismodule(thing):
            for owner in getattr(thing, "__mro__", [thing]) if isinstance(thing, type) else [thing]:
                self._note_source(owner if inspect.ismodule(owner) else sys.modules.get(owner.__module__))
        if isinstance(thing, type) and (thing.__module__ == "__main__" or "<locals>" in thing.__qualname__):
            # cloudpickle would add a random id.
            members = {name: one for name, one in vars(thing).items() if name[0] != "_" or inspect.isfunction(one)}
            return list, (), None, iter([thing.__qualname__, thing.__bases__, members])
        reduced = super().reducer_override(thing)
        if reduced is NotImplemented and inspect.isfunction(thing) and _users_file(sys.modules.get(thing.__module__)):
            # It would be named only, though it may keep state in its module.
            return list, (), None, iter([thing.__qualname__, dict(inspect.getclosurevars(thing).globals)])
        return reduced

    def _note_source(self, module: Any) -> None:
        if file := _users_file(module):
            self.sources.add(file)


def _users_file(module: Any) -> str | None:
    file = getattr(module, "__file__", None)
    return file if file and not file.startswith(_LIBRARIES) and not module.__name__.startswith("aloha_") else None


def fingerprint(thing: Any, with_generators: bool = True) -> str | None:
    """A digest of an object, of all that it refers to, and of the user's files that define them; or None."""
    buffer = io.BytesIO()
    try:
        digester = _Digester(buffer, with_generators)
        digester.dump(thing)
        sources = [Path(file).read_bytes() for file in sorted(digester.sources) if Path(file).is_file()]
    except Exception:  # Pickling may raise anything. The job is then simply played again.
        return None
    return hashlib.sha256(b"".join([buffer.getvalue(), *sources])).hexdigest()
