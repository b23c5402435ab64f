"""The `aloha-env` command."""

import atexit
import contextlib
import gc
import io
import logging
import os
import sys
import threading
import warnings
from collections.abc import Sequence

from aloha_agents.cli.arguments import read_arguments
from aloha_agents.cli.commands import HANDLERS
from aloha_agents.cli.flag_values import say
from aloha_env.checks import InputError

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. A mistake in its input is printed as one line, unless the variable ALOHA_ENV_TRACEBACK is set.

    Args:
        arguments: the words after `aloha-env`. By default, those that this process was started with.

    Returns:
        The exit status: 0, or 1 if a result broke a strict bound, 2 for an error and 130 after Ctrl-C.

    Example:
        >>> main(["--version"])  # doctest: +ELLIPSIS
        aloha-env ...
        0
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # A user's names may not fit the console's code page.
    said: set[str] = set()

    def warn_once(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            say(f"warning: {message}")

    with warnings.catch_warnings(), contextlib.ExitStack() as undo:
        warnings.showwarning = warn_once
        undo.callback(setattr, threading, "excepthook", threading.excepthook)
        threading.excepthook = _quiet_disk_errors
        try:
            return _run(sys.argv[1:] if arguments is None else arguments)
        except KeyboardInterrupt as interrupt:
            say(f"interrupted; {interrupt}" if interrupt.args else "interrupted")
            return 130
        except (InputError, OSError, MemoryError, ModuleNotFoundError) as error:
            if os.environ.get("ALOHA_ENV_TRACEBACK"):
                raise
            say(f"error: {_describe(error)}")
            return 2


def _run(words: Sequence[str]) -> int:
    command, options = read_arguments(words)
    if isinstance(options, str) or command in ("optimum", "simulate"):
        # Python's last search for cycles is a fifth of these short runs, and they leave it nothing to close.
        atexit.register(gc.freeze)
    if isinstance(options, str):
        print(options)
        return 0
    logger = logging.getLogger("aloha_env")
    callers_level = logger.level
    if options.get("quiet"):
        logger.setLevel(logging.ERROR)
    try:
        return HANDLERS[command](options) or 0
    finally:
        logger.setLevel(callers_level)


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error) or type(error).__name__


def _quiet_disk_errors(failure: threading.ExceptHookArgs) -> None:
    # TensorBoard's writer hands its error to the main thread, which reports it.
    if not isinstance(failure.exc_value, OSError):
        threading.__excepthook__(failure)
