"""Telling the files that aloha-env wrote from a user's own, which no command may replace or delete."""

import hashlib
import json
import re
from collections.abc import Callable, Mapping
from pathlib import Path

from aloha_baselines import storage

# A picture or a table cannot say who wrote it, so this file holds the digests of those in its folder.
_DIGESTS = ".aloha-env-files.json"


def has_our_format(path: Path) -> bool:
    """Whether a file starts as our JSON files and archives do. One that was cut short still does."""
    with path.open("rb") as file:
        start = file.read(256)
    return bool(re.match(rb'\{\s*"format": "aloha-env |PK.{28}header\.npy', start, re.DOTALL))


def require_ours(path: Path, is_ours: Callable[[Path], bool] = has_our_format) -> None:
    """Refuse to go on if writing `path` would lose something that aloha-env did not write."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, where aloha-env would write a file: choose another place")
    if path.exists() and path.stat().st_size and not is_ours(path):
        raise FileExistsError(
            f"{path} is not a file of this kind as aloha-env wrote it, so it is not replaced, even with --overwrite: "
            "move it away, or choose another place"
        )


def prepare_file(path: Path, overwrite: bool, is_ours: Callable[[Path], bool]) -> None:
    """Make sure, before any long work, that `path` may be written."""
    require_ours(path, is_ours)
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists: replace it with --overwrite, or choose another place")
    path.parent.mkdir(parents=True, exist_ok=True)


def is_of_kind(kind: str) -> Callable[[Path], bool]:
    return lambda path: has_our_format(path) and f'"aloha-env {kind}"'.encode() in storage.read_limited(path)[:256]


def is_as_written(path: Path) -> bool:
    """Whether `write_files` wrote this file, and nobody has changed it since."""
    return _digest(storage.read_limited(path)) in _stored_digests(path.parent).get(path.name, ())


def has_digests(folder: Path) -> bool:
    """Releases up to 0.3.0 kept none."""
    return (folder / _DIGESTS).exists()


def write_files(folder: Path, contents: Mapping[str, bytes]) -> None:
    """Write files that `is_as_written` will know. The old digests stay, in case this is interrupted."""
    digests = _stored_digests(folder)
    for name, content in contents.items():
        digests[name] = [*digests.get(name, [])[-1:], _digest(content)]
    storage.write_atomically(folder / _DIGESTS, json.dumps(digests, indent=2))
    for name, content in contents.items():
        storage.write_atomically(folder / name, content)


def _stored_digests(folder: Path) -> dict[str, list[str]]:
    path = folder / _DIGESTS
    return storage.parse_json(path, storage.read_limited(path)) if path.exists() else {}  # type: ignore[return-value]


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
