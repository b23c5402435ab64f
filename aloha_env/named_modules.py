"""Importing the modules that a user names, as in "my_protocol:factory", also from the current folder.

That folder is never put on the search path, where a library's optional import would run any stray file in it.
"""

import importlib.util
import os
import pkgutil
import sys
from collections.abc import Mapping, Sequence
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

from aloha_env.checks import InputError

# The folder of each top-level module that a user has named, or that such a module has imported from beside it.
FOLDERS: dict[str, str] = {}


class _Finder:
    """It comes last among the finders, so that a local file shadows no installed package."""

    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        folder = None if path is not None else FOLDERS.get(name) or FOLDERS.get(_importer())
        spec = None if folder is None else PathFinder.find_spec(name, [folder])
        if folder is not None and spec is not None:
            FOLDERS[name] = folder
        return spec


def _importer() -> str:
    """The top-level name of the module whose import statement is being carried out."""
    frame: Any = sys._getframe(2)
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("importlib"):
        frame = frame.f_back
    return frame.f_globals.get("__name__", "").partition(".")[0]


def allow(folders: Mapping[str, str]) -> None:
    """Let these modules be imported from their folders. A worker is given the `FOLDERS` of its caller."""
    FOLDERS.update(folders)
    if _Finder not in sys.meta_path:
        sys.meta_path.append(_Finder)


def resolve(name: str, role: str) -> Any:
    """The module of "module", or the object of "module:name", which a user gave as this `role`, such as "policy"."""
    package = name.partition(":")[0].partition(".")[0]
    importlib.invalidate_caches()
    try:
        if package not in sys.modules and (package in FOLDERS or importlib.util.find_spec(package) is None):
            allow({package: os.getcwd()})
        return pkgutil.resolve_name(name if ":" in name else f"{name}:")
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"cannot load the {role} {name!r}: {error}") from error
