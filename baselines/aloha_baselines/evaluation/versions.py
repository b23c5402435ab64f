"""What a stored result depends on beside its job: the versions of the libraries, and our own code."""

import hashlib
import importlib.metadata
import platform
from functools import cache
from importlib import resources
from pathlib import Path

import aloha_env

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
