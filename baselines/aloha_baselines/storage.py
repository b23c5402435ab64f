"""Files that are written whole or not at all, carry a format version, and run nothing when read."""

import contextlib
import dataclasses
import io
import json
import math
import os
import re
import sys
import time
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any, cast
from urllib.parse import unquote

import numpy as np

from aloha_baselines.compat import Content, format_version, migrated
from aloha_baselines.records import Results, Row
from aloha_env import checks

MIB = 2**20
MAX_JSON_BYTES = 64 * MIB
MAX_RESULTS_BYTES = 256 * MIB
MAX_ARCHIVE_BYTES = 1024 * MIB
MAX_MEMBERS = 10_000
MAX_NESTING = 32
_LONGEST_LAST_RECORD = 22 + 2**16
_HEADER = "header"
_SECONDS_BETWEEN_TRIES = (0.01, 0.05, 0.2, 0.5, 1, 2)


def user_path(path: str | os.PathLike[str], folder: Path = Path()) -> Path:
    """The path that a user means, relative to `folder`. A file with the very name that was written always wins.

    No shell has seen a path from Python or from a configuration file, so this expands a leading ~, $NAME or %NAME%.
    It also reads a file:// address, and a relative path with the backslashes of Windows.
    """
    written = text = os.fspath(path)
    if text.startswith("file:///"):
        text = unquote(text.removeprefix("file:///" if os.name == "nt" else "file://"))
    elif "/" not in text:
        text = text.replace("\\", "/")
    if variable := re.match(r"(?:\$(\w+)|\$\{(\w+)\}|%(\w+)%)(?=/|$)", text):
        name = variable[variable.lastindex or 0]
        value = os.environ.get(name) or ("~" if name in ("HOME", "USERPROFILE") else variable[0])
        text = value + text[variable.end() :]
    meant = folder / os.path.expanduser(text)
    if os.path.exists(meant):
        return meant
    if os.path.exists(folder / written):
        return folder / written
    if unknown := re.match(r"(~[^/]*|\$\{?\w+\}?|%\w+%)/", os.path.expanduser(text)):
        raise ValueError(f"the path {written!r} starts with {unknown[1]}, which is not set here: write it out in full")
    if os.name != "nt" and re.match(r"[A-Za-z]:[\\/]|\\\\", written):
        raise ValueError(
            f"the path {written!r} is on a drive of Windows: give a path of this system, or a relative one"
        )
    return meant


def _replace(old: Path, new: Path) -> None:
    """Windows refuses this while any program has either file open, as a virus scanner or a reader does for a moment."""
    if sys.platform == "win32":
        for seconds in _SECONDS_BETWEEN_TRIES:
            try:
                new.replace(old)
                return
            except PermissionError:
                time.sleep(seconds)
    new.replace(old)


def write_atomically(path: Path, content: bytes | str) -> None:
    """Replace `path`. Whatever goes wrong, and whenever, the old file stays as it was."""
    partial = path.with_name(f".{path.name}.aloha-env-partial")
    try:
        with partial.open("wb") as file:
            file.write(content.encode(errors="backslashreplace") if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        _replace(path, partial)
    except OSError as error:
        partial.unlink(missing_ok=True)
        raise OSError(error.errno, f"{error.strerror} (any earlier version is intact)", str(path)) from error


def _plain(item: Any) -> object:
    return item.tolist() if isinstance(item, np.ndarray | np.generic) else dataclasses.asdict(item)


def to_json(value: object, ensure_ascii: bool = False) -> str:
    """Strict JSON, in which arrays are lists and numbers that are not finite are null."""
    loose = json.dumps(value, default=_plain)
    return json.dumps(json.loads(loose, parse_constant=lambda _: None), indent=2, ensure_ascii=ensure_ascii) + "\n"


def stamped(kind: str, content: Mapping[str, object]) -> Content:
    return {"format": f"aloha-env {kind}", "format_version": format_version(kind), **content}


def to_ascii_json(kind: str, content: Mapping[str, object]) -> str:
    """For a console or a pipe, whose encoding may be any."""
    return to_json(stamped(kind, content), ensure_ascii=True)


def _checked(path: Path, kind: str, content: object) -> Content:
    if not isinstance(content, dict) or content.get("format") != f"aloha-env {kind}":
        found = content.get("format") if isinstance(content, dict) else None
        raise ValueError(
            f"{path} is not an aloha-env {kind} file: its format must be 'aloha-env {kind}', got {checks.show(found)}"
        )
    version = content.get("format_version")
    if type(version) is not int or version < 1:
        raise ValueError(f"{path} is damaged: its format_version is {checks.show(version)}")
    newest = format_version(kind)
    if version > newest:
        raise ValueError(
            f"{path} has format version {version}, but this release reads up to {newest}: upgrade aloha-env"
        )
    try:
        return migrated(kind, content)
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is damaged: {error!r}") from error


def check_size(what: Path | str, size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(f"{what} holds {math.ceil(size / MIB):,} MiB; the limit is {limit // MIB:,} MiB")


def read_limited(path: Path, limit: int = MAX_ARCHIVE_BYTES) -> bytes:
    """A file's content, if it has at most `limit` bytes."""
    check_size(path, path.stat().st_size, limit)
    with path.open("rb") as file:
        content = file.read() if path.is_file() else file.read(limit + 1)  # A pipe has no size.
    if len(content) > limit:
        raise ValueError(f"{path} holds more than the limit of {limit // MIB:,} MiB")
    return content


def nesting_error(path: Path) -> ValueError:
    return ValueError(f"{path} has lists or tables inside each other beyond the limit of {MAX_NESTING} levels")


def check_nesting(path: Path, content: object) -> None:
    """Refuse lists and dictionaries that lie too deep inside each other."""
    level = [content]
    for _ in range(MAX_NESTING):
        deeper: list[object] = []
        for container in level:
            if isinstance(container, dict | list):
                deeper += container.values() if isinstance(container, dict) else container
        level = deeper
    if any(isinstance(item, dict | list) for item in level):
        raise nesting_error(path)


def parse_json(path: Path, raw: bytes) -> object:
    """The value of some JSON from the file at `path`."""
    try:
        content = json.loads(raw)
    except RecursionError:
        raise nesting_error(path) from None
    except ValueError as error:
        raise ValueError(f"{path} is truncated or damaged: {error}") from error
    check_nesting(path, content)
    return content


def write_json(path: Path, kind: str, content: Mapping[str, object]) -> None:
    text = to_json(stamped(kind, content))
    if kind == "run":  # It is written before training, so nobody waits for a run that could not be opened.
        check_size(f"the description of this run, {path},", len(text), MAX_JSON_BYTES)
    write_atomically(path, text)


def read_json(path: Path, kind: str) -> Content:
    raw = read_limited(path, MAX_RESULTS_BYTES if kind == "results" else MAX_JSON_BYTES)
    return _checked(path, kind, parse_json(path, raw))


def read_results(path: Path) -> Results:
    content = read_json(path, "results")
    rows = content.get("rows")
    if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
        raise ValueError(f"{path} is damaged: its rows are {checks.show(rows)}")
    missing = {key for key in Results.__required_keys__ - {"rows"} if not isinstance(content.get(key), dict)}
    for row in rows:
        missing |= Row.__required_keys__ - row.keys()
    if missing:
        raise ValueError(f"{path} is damaged: it lacks {', '.join(sorted(missing))}")
    return cast(Results, content)


class _ZipInMemory(zipfile.ZipFile):
    def __del__(self) -> None:
        """It has nothing to release, and closing it after an interrupt would print a traceback."""


def write_archive(path: Path, kind: str, header: Mapping[str, object], arrays: Mapping[str, np.ndarray]) -> None:
    """An .npz file of plain arrays and a JSON header."""
    text = np.frombuffer(to_json(stamped(kind, header)).encode(), np.uint8)
    buffer = io.BytesIO()
    try:
        with _ZipInMemory(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, array in {_HEADER: text, **arrays}.items():
                with archive.open(f"{name}.npy", "w") as member:
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
    except ValueError as error:  # A zip file that is interrupted complains of its open member instead.
        raise error.__context__ if isinstance(error.__context__, KeyboardInterrupt) else error from None
    write_atomically(path, buffer.getvalue())


@contextlib.contextmanager
def open_zip(path: Path) -> Iterator[zipfile.ZipFile]:
    """A zip file within the limits. Damage that shows while it is read raises a ValueError that names it."""
    size = path.stat().st_size
    check_size(path, size, MAX_ARCHIVE_BYTES)
    with path.open("rb") as file:
        # Opening lists every member, so their number comes first. The last record has it in bytes 10 and 11.
        file.seek(max(size - _LONGEST_LAST_RECORD, 0))
        _, is_zip, record = file.read().rpartition(b"PK\x05\x06")
        if is_zip and len(record) >= 18 and int.from_bytes(record[6:8], "little") > MAX_MEMBERS:
            raise ValueError(f"{path} holds more than the limit of {MAX_MEMBERS:,} files")
        try:
            with zipfile.ZipFile(file) as archive:
                unpacked = sum(member.file_size for member in archive.infolist())
                check_size(f"{path}, unpacked,", unpacked, MAX_ARCHIVE_BYTES)
                yield archive
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, UnicodeError) as error:
            raise ValueError(f"{path} is truncated or damaged: {error}") from error


def read_member(path: Path, archive: zipfile.ZipFile, name: str) -> bytes:
    """The content of a member that holds JSON, or nothing if there is no such member."""
    if name not in archive.namelist():
        return b""
    check_size(f"the {name} of {path}", archive.getinfo(name).file_size, MAX_JSON_BYTES)
    return archive.read(name)


def _read_array(path: Path, member: IO[bytes]) -> np.ndarray:
    try:
        return np.lib.format.read_array(member, allow_pickle=False)
    except (ValueError, TypeError, TokenError, SyntaxError, OverflowError, MemoryError) as error:
        raise ValueError(f"{path} is truncated or damaged: {error}") from error


def read_archive(path: Path, kind: str) -> tuple[Content, dict[str, np.ndarray]]:
    """The header and the arrays of a file from `write_archive`."""
    with open_zip(path) as archive:
        header = None
        if raw := read_member(path, archive, f"{_HEADER}.npy"):
            header = parse_json(path, _read_array(path, io.BytesIO(raw)).tobytes())
        content = _checked(path, kind, header)
        # Release 0.1.0 stored the argument allow_pickle as an array under NumPy 2.0 and 2.1.
        names = [name for name in archive.namelist() if name not in (f"{_HEADER}.npy", "allow_pickle.npy")]
        return content, {name.removesuffix(".npy"): _read_array(path, archive.open(name)) for name in names}
