"""Machine code on disk. It cannot go stale, and no fault of the disk or its files costs more than compiling again.

Numba's own cache watches only a function's own file, and not its helpers'. It trusts what it reads, and its index can
give two versions one file when two processes write at once. Here each version has a file that is named after all that
it depends on, starts with a checksum, and appears in one step. So no lock is needed.
"""

import contextlib
import functools
import hashlib
import logging
import pickle
import sys
import uuid
from pathlib import Path

import numba
from numba.core.caching import FunctionCache, NullCache
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

# Its notices are no warnings of Python's, so that no filter turns them into errors.
LOGGER = logging.getLogger("aloha_env")
Signature = tuple[object, ...]

_CHECKSUM_BYTES = hashlib.sha256().digest_size


@functools.cache
def _source_digest(folder: Path) -> str:
    """Hash the files that compiled code may come from. An editor's lock is a broken link, and is skipped."""
    kernel = Path(__file__).parent
    files = sorted({*folder.glob("*.py"), *kernel.glob("*.py"), kernel.with_name("units.py")})
    return hashlib.sha256(b"".join(file.read_bytes() for file in files if file.is_file())).hexdigest()


class DiskCache(NullCache):
    """The stored versions of one compiled function. Numba calls `load_overload` and `save_overload`."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        function = dispatcher.py_func
        source = Path(function.__code__.co_filename)
        self._folder = Path(FunctionCache(function).cache_path)  # Numba picks the first folder that it can write to.
        self._name = f"{source.stem}.{function.__name__}"
        self._context = dispatcher.targetctx
        processor = self._context.codegen().magic_tuple()
        self._origin = (_source_digest(source.parent), function.__qualname__, numba.__version__, sys.version, processor)

    def _file(self, signature: Signature) -> Path:
        key = hashlib.sha256(repr((self._origin, signature)).encode()).hexdigest()
        return self._folder / f"{self._name}-{key[:24]}.nbc"

    def _read(self, signature: Signature) -> bytes | None:
        """Return a version's stored bytes, or None if they are missing or damaged."""
        try:
            content = self._file(signature).read_bytes()
        except OSError:
            return None
        checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        return payload if hashlib.sha256(payload).digest() == checksum else None

    def holds(self, signature: Signature) -> bool:
        return self._read(signature) is not None

    def load_overload(self, signature: Signature, context: object) -> CompileResult | None:
        payload = self._read(signature)
        if payload is None:
            return None
        rtsys.initialize(context)  # Numba's own cache would first import its whole compiler, and SciPy with it.
        return CompileResult._rebuild(context, *pickle.loads(payload))

    def save_overload(self, signature: Signature, result: CompileResult) -> None:
        if result.library.has_dynamic_globals:  # The code holds addresses that are valid in this process only.
            return
        payload, draft = dumps(result._reduce()), self._folder / f"{uuid.uuid4().hex}.tmp"
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(hashlib.sha256(payload).digest() + payload)
            draft.replace(self._file(signature))
        except OSError as error:
            LOGGER.warning(f"aloha-env: compiled code cannot be saved, so the next run compiles again ({error})")
            with contextlib.suppress(OSError):
                draft.unlink()
