"""Running independent jobs through joblib: on local cores, or on a Dask cluster."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from aloha_env import checks, named_modules
from aloha_env.checks import InputError

Result = TypeVar("Result")
_CONNECT_SECONDS = 10
_generation = 0


def _numbered(index: int, function: Callable[..., Result], arguments: Sequence[Any]) -> tuple[int, Result]:
    return index, function(*arguments)


def local_processes(jobs: int | None) -> int:
    import joblib

    return joblib.cpu_count() if jobs is None else checks.whole_number("jobs", jobs, 1, 4096)


def _start_worker(named_folders: dict[str, str], generation: int) -> None:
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
        with (
            _safe_path_for_children(),
            joblib.parallel_config(
                "loky",
                n_jobs=min(local_processes(jobs), count),
                inner_max_num_threads=1,
                initializer=_start_worker,
                initargs=(dict(named_modules.FOLDERS), _generation),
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
    function: Callable[..., Result],
    calls: Sequence[Sequence[Any]],
    jobs: int | None,
    scheduler: str | None = None,
    runs_users_code: bool = True,
) -> Iterator[tuple[int, Result]]:
    """Yield (index of the call, its result) as each finishes. `jobs=None` uses every core.

    A user's code gets new local workers, since old ones would run it as it was before an edit.
    """
    import joblib

    global _generation
    if not calls:
        return
    if runs_users_code:
        _generation += 1
    with _backend(jobs, len(calls), scheduler):
        parallel = joblib.Parallel(return_as="generator_unordered", batch_size=1)
        yield from parallel(joblib.delayed(_numbered)(index, function, call) for index, call in enumerate(calls))
