"""Background threads that lend a hand in a step.

Numba's own threading layers abort after a fork or under concurrent use, and futures cost a tenth of a step.
"""

import os
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

_jobs: SimpleQueue[tuple[Callable[..., object], tuple[Any, ...]]] = SimpleQueue()
_workers: list[threading.Thread] = []


def _work(jobs: SimpleQueue) -> None:
    while True:
        function, arguments = jobs.get()
        function(*arguments)
        del arguments  # Do not keep a closed environment's memory while waiting.


def run_in_background(workers: int, function: Callable[..., object], arguments: tuple[Any, ...]) -> None:
    """Queue a call for one of at least `workers` threads. Nobody waits for it or hears its result."""
    while len(_workers) < workers:
        _workers.append(threading.Thread(target=_work, args=(_jobs,), name="aloha-env", daemon=True))
        _workers[-1].start()
    _jobs.put((function, arguments))


def _forget_workers() -> None:
    """A forked child inherits the queue but not the threads."""
    global _jobs
    _jobs = SimpleQueue()
    _workers.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_workers)
