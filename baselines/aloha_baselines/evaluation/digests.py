"""Digests of all that a stored result depends on: our code, the libraries, and a user's callables."""

import hashlib
import importlib.metadata
import platform
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

import joblib

import aloha_env
from aloha_baselines.evaluation.copies import fingerprint
from aloha_env.tasks import Task

_SOURCE_SUFFIXES = {".py", ".csv", ".json", ".toml"}


@cache
def versions() -> dict[str, str]:
    packages = ("gymnasium", "numpy", "numba", "scipy", "stable-baselines3", "torch")
    found = {package: importlib.metadata.version(package) for package in packages}
    return {"aloha-env": aloha_env.__version__, "python": platform.python_version(), **found}


@cache
def package_digest(package: str) -> str:
    """A digest of the code and tables of a top-level package, in all of its folders."""
    files = sorted(file for file in Path(str(resources.files(package))).rglob("*") if file.suffix in _SOURCE_SUFFIXES)
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def task_fingerprint(task: Task) -> list[Any] | None:
    """The task's kind and every option, or None if one of a user's callables cannot be told from its edits."""
    options = task.options()
    # The fields of our own scenarios and rewards are options, and their code is in the package's digest.
    callables = {
        name: type(value).__name__ if type(value).__module__.startswith("aloha_env.") else fingerprint(value)
        for name, value in options.items()
        if callable(value)
    }
    shown = {name: joblib.hash(value) for name, value in options.items() if name not in callables}
    kind = fingerprint(type(task))
    return None if None in (kind, *callables.values()) else [task.task_id, kind, sorted((shown | callables).items())]
