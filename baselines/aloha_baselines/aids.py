"""Aids: whatever only helps a job, such as a cache, a lock, a log, a picture or a progress bar."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm


@contextlib.contextmanager
def optional(aid: str) -> Iterator[None]:
    """Turn any failure inside into a warning that the job goes on without this `aid`."""
    try:
        yield
    except Exception as error:  # Other libraries may raise anything.
        warnings.warn(f"going on without {aid}: {error!r}", stacklevel=3)


def progress_bar(wanted: bool | None, doing: str, unit: str, total: int | None = None, **looks: object) -> "tqdm":
    """A bar on the standard error stream. Unless it is `wanted` or not, it shows in a terminal or a notebook only."""
    from tqdm import tqdm

    if wanted is None and "ipykernel.zmqshell" in sys.modules:
        wanted = True
    return tqdm(desc=doing, unit=unit, total=total, disable=None if wanted is None else not wanted, **looks)
