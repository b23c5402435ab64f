"""Digests of all that a stored result depends on: our code, the libraries, and a user's callables."""

import hashlib
import importlib.metadata
import inspect
import io
import platform
import sys
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

import aloha_env
from aloha_baselines.evaluation.contents import users_file
from aloha_baselines.evaluation.copies import LightPickler, is_a
from aloha_env.tasks import Task

_SOURCE_SUFFIXES = {".py", ".csv", ".json", ".toml"}


@cache
def versions() -> dict[str, str]:
    found = {"aloha-env": aloha_env.__version__, "python": platform.python_version()}
    for package in ("gymnasium", "numpy", "numba", "scipy", "stable-baselines3", "torch"):
        try:
            found[package] = importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            found[package] = "not installed"
    return found


@cache
def package_digest(package: str) -> str:
    """A digest of the code and tables of a top-level package, in all of its folders."""
    files = sorted(file for file in Path(str(resources.files(package))).rglob("*") if file.suffix in _SOURCE_SUFFIXES)
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def task_fingerprint(task: Task) -> list[object] | None:
    """The task's kind and every option, or None if one of a user's callables cannot be told from its edits."""
    import joblib

    digests: dict[str, str | None] = {}
    for name, value in task.options().items():
        if not callable(value):
            digests[name] = joblib.hash(value)
        elif type(value).__module__.startswith("aloha_env."):
            # The fields of our own scenarios and rewards are options, and their code is in the package's digest.
            digests[name] = type(value).__name__
        else:
            digests[name] = fingerprint(value)
    kind = fingerprint(type(task))
    if kind is None or None in digests.values():
        return None
    return [task.task_id, kind, sorted(digests.items())]


class _Digester(LightPickler):
    """Writes the same bytes for the same content in every process. They are never read back."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.sources: set[str] = set()

    def reducer_override(self, thing: Any) -> object:
        if is_a(thing, "torch", "Tensor"):  # Its own pickle holds a memory address.
            return tuple, ([str(thing.dtype), thing.detach().cpu().double().numpy()],)
        self.sources.update(_source_files(thing))
        if isinstance(thing, type) and (thing.__module__ == "__main__" or "<locals>" in thing.__qualname__):
            # cloudpickle would add a random id.
            members = {name: one for name, one in vars(thing).items() if name[0] != "_" or inspect.isfunction(one)}
            return _as_list(thing.__qualname__, thing.__bases__, members)
        reduced = super().reducer_override(thing)
        if reduced is NotImplemented and inspect.isfunction(thing) and users_file(sys.modules.get(thing.__module__)):
            # It would be named only, though it may read variables of its module.
            return _as_list(thing.__qualname__, dict(inspect.getclosurevars(thing).globals))
        return reduced


def _as_list(*items: object) -> object:
    """Tells pickle to write a list in place of an object. The items may refer back to that object."""
    return list, (), None, iter(items)


def _source_files(thing: object) -> list[str]:
    """The user's files that define a class and its bases, a function or a module."""
    modules: list[object] = []
    if isinstance(thing, type):
        modules = [sys.modules.get(base.__module__) for base in thing.__mro__]
    elif inspect.isfunction(thing):
        modules = [sys.modules.get(thing.__module__)]
    elif inspect.ismodule(thing):
        modules = [thing]
    files = [users_file(module) for module in modules]
    return [file for file in files if file is not None]


def fingerprint(thing: object) -> str | None:
    """A digest of an object, of all that it refers to, and of the user's files that define them; or None."""
    buffer = io.BytesIO()
    try:
        digester = _Digester(buffer)
        digester.dump(thing)
        sources = [Path(file).read_bytes() for file in sorted(digester.sources) if Path(file).is_file()]
    except Exception:  # Pickling may raise anything. The job is then simply played again.
        return None
    return hashlib.sha256(b"".join([buffer.getvalue(), *sources])).hexdigest()
