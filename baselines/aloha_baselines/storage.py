"""Files that are written whole or not at all, carry a format version, and run nothing when read."""

import contextlib
import dataclasses
import io
import json
import math
import os
import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from tokenize import TokenError
from typing import Any, cast

import numpy as np

from aloha_baselines.compat import Content, format_version, migrated
from aloha_baselines.records import Results, Row
from aloha_env import checks
from aloha_env.checks import InputError

MIB = 2**20
MAX_JSON_BYTES = 64 * MIB
MAX_RESULTS_BYTES = 256 * MIB
MAX_ARCHIVE_BYTES = 1024 * MIB
MAX_MEMBERS = 10_000
MAX_NESTING = 32
_LONGEST_LAST_RECORD = 22 + 2**16
_HEADER = "header"


def user_path(path: str | os.PathLike[str], folder: Path = Path()) -> Path:
    """The path that a user means, relative to `folder`. No shell has expanded one from Python or from a file."""
    text = os.path.expanduser(os.path.expandvars(path))
    if unknown := re.match(r"~|\$\{?\w+|%\w+%|file:", text):
        raise InputError(
            f"the path {os.fspath(path)!r} starts with {unknown[0]}, which means nothing here: write it out"
        )
    return folder / text


def write_atomically(path: Path, content: bytes | str) -> None:
    """Replace `path`. Whatever goes wrong, and whenever, the old file stays as it was."""
    partial = path.with_name(f".{path.name}.aloha-env-partial")
    try:
        with partial.open("wb") as file:
            file.write(content.encode(errors="backslashreplace") if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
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
        raise InputError(
            f"{path} is not an aloha-env {kind} file: its format must be 'aloha-env {kind}', got {checks.show(found)}"
        )
    version = content.get("format_version")
    if type(version) is not int or version < 1:
        raise InputError(f"{path} is damaged: its format_version is {checks.show(version)}")
    newest = format_version(kind)
    if version > newest:
        raise InputError(
            f"{path} has format version {version}, but this release reads up to {newest}: upgrade aloha-env"
        )
    try:
        return migrated(kind, content)
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged: {error!r}") from error


def check_size(what: Path | str, size: int, limit: int) -> None:
    if size > limit:
        raise InputError(f"{what} holds {math.ceil(size / MIB):,} MiB; the limit is {limit // MIB:,} MiB")


def read_limited(path: Path, limit: int = MAX_ARCHIVE_BYTES) -> bytes:
    """A file's content, if it has at most `limit` bytes."""
    check_size(path, path.stat().st_size, limit)
    with path.open("rb") as file:
        content = file.read() if path.is_file() else file.read(limit + 1)  # A pipe has no size.
    if len(content) > limit:
        raise InputError(f"{path} holds more than the limit of {limit // MIB:,} MiB")
    return content


def nesting_error(path: Path) -> InputError:
    return InputError(f"{path} has lists or tables inside each other beyond the limit of {MAX_NESTING} levels")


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
        raise InputError(f"{path} is truncated or damaged: {error}") from error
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
        raise InputError(f"{path} is damaged: its rows are {checks.show(rows)}")
    missing = {key for key in Results.__required_keys__ - {"rows"} if not isinstance(content.get(key), dict)}
    for row in rows:
        missing |= Row.__required_keys__ - row.keys()
    if missing:
        raise InputError(f"{path} is damaged: it lacks {', '.join(sorted(missing))}")
    return cast(Results, content)


def write_archive(path: Path, kind: str, header: Mapping[str, object], arrays: Mapping[str, np.ndarray]) -> None:
    """An .npz file of plain arrays and a JSON header."""
    text = np.frombuffer(to_json(stamped(kind, header)).encode(), np.uint8)
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **{_HEADER: text, **arrays})  # type: ignore[arg-type]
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
            raise InputError(f"{path} holds more than the limit of {MAX_MEMBERS:,} files")
        try:
            with zipfile.ZipFile(file) as archive:
                unpacked = sum(member.file_size for member in archive.infolist())
                check_size(f"{path}, unpacked,", unpacked, MAX_ARCHIVE_BYTES)
                yield archive
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, UnicodeError) as error:
            raise InputError(f"{path} is truncated or damaged: {error}") from error


def _unpacked_size(archive: zipfile.ZipFile, name: str) -> int:
    return archive.getinfo(name).file_size if name in archive.namelist() else 0


def read_json_member(path: Path, name: str) -> object:
    """The value of a zip file's member that holds JSON, or None if there is no such member."""
    with open_zip(path) as archive:
        size = _unpacked_size(archive, name)
        check_size(f"the {name} of {path}", size, MAX_JSON_BYTES)
        return parse_json(path, archive.read(name)) if size else None


def read_archive(path: Path, kind: str) -> tuple[Content, dict[str, np.ndarray]]:
    """The header and the arrays of a file from `write_archive`."""
    with open_zip(path) as archive:
        check_size(f"the header of {path}", _unpacked_size(archive, f"{_HEADER}.npy"), MAX_JSON_BYTES)
        try:
            # Release 0.1.0 stored the argument allow_pickle as an array under NumPy 2.0 and 2.1.
            names = [name for name in archive.namelist() if name != "allow_pickle.npy"]
            arrays = {name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name)) for name in names}
        except (ValueError, TypeError, TokenError, SyntaxError, OverflowError, MemoryError) as error:
            raise InputError(f"{path} is truncated or damaged: {error}") from error
    header = parse_json(path, arrays.pop(_HEADER).tobytes()) if _HEADER in arrays else None
    return _checked(path, kind, header), arrays
