"""Running independent jobs through joblib: on local cores, or on a Dask cluster."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import Any, TypeVar

from aloha_env import checks, named_modules
from aloha_env.checks import InputError

Result = TypeVar("Result")
_CONNECT_SECONDS = 10


def _numbered(index: int, function: Callable[..., Result], arguments: Sequence[Any]) -> tuple[int, Result]:
    return index, function(*arguments)


def local_processes(jobs: int | None) -> int:
    import joblib

    return joblib.cpu_count() if jobs is None else checks.whole_number("jobs", jobs, 1, 4096)


def _last_edit_of_users_code() -> int:
    """The latest time of change, in ns, among the imported files that are not part of this Python's installation."""
    latest = 0
    for module in list(sys.modules.values()):
        file = vars(module).get("__file__") if isinstance(module, ModuleType) else None
        if isinstance(file, str) and not file.startswith((sys.prefix, sys.base_prefix)):
            with contextlib.suppress(OSError):
                latest = max(latest, os.stat(file).st_mtime_ns)
    return latest


def _start_worker(named_folders: dict[str, str], *surroundings: object) -> None:
    """joblib keeps its workers between calls, unless this function's arguments have changed."""
    named_modules.allow(named_folders)


@contextlib.contextmanager
def _safe_path_for_children() -> Iterator[None]:
    """joblib starts Python in a way that puts the current folder first on its search path, unless this is set."""
    was_set = "PYTHONSAFEPATH" in os.environ
    os.environ.setdefault("PYTHONSAFEPATH", "1")
    try:
        yield
    finally:
        if not was_set:
            os.environ.pop("PYTHONSAFEPATH", None)


@contextlib.contextmanager
def _backend(jobs: int | None, count: int, scheduler: str | None) -> Iterator[None]:
    import joblib

    if scheduler is None:
        # Old workers would score a policy as it was before an edit, or not find it at all.
        surroundings = (dict(named_modules.FOLDERS), tuple(sys.path), os.getcwd(), _last_edit_of_users_code())
        with (
            _safe_path_for_children(),
            joblib.parallel_config(
                "loky",
                n_jobs=min(local_processes(jobs), count),
                inner_max_num_threads=1,
                initializer=_start_worker,
                initargs=surroundings,
            ),
        ):
            yield
        return
    if jobs is not None:
        raise InputError(f"jobs={jobs} does nothing beside a scheduler, whose workers take the jobs")
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a scheduler needs Dask: install the extra, as in pip install '.[dask]'") from None
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise OSError(f"no Dask scheduler answered at {scheduler!r}: {error}") from error
    with client, joblib.parallel_config("dask", client=client, n_jobs=-1):
        yield


def run_calls(
    function: Callable[..., Result], calls: Sequence[Sequence[Any]], jobs: int | None, scheduler: str | None = None
) -> Iterator[tuple[int, Result]]:
    """Yield (index of the call, its result) as each finishes. `jobs=None` uses every core."""
    import joblib

    if not calls:
        return
    with _backend(jobs, len(calls), scheduler):
        parallel = joblib.Parallel(return_as="generator_unordered", batch_size=1)
        yield from parallel(joblib.delayed(_numbered)(index, function, call) for index, call in enumerate(calls))
