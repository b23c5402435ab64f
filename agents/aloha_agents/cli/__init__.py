"""The `aloha-env` command."""

import io
import logging
import os
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import Any

from aloha_agents.cli.arguments import read_arguments
from aloha_agents.cli.commands import HANDLERS

__all__ = ["main"]


def _say(text: str) -> None:
    print("aloha-env: " + " ".join(text.split()), file=sys.stderr)


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error) or type(error).__name__


def _quiet_disk_errors(failure: Any) -> None:
    # TensorBoard's writer hands its error to the main thread, which reports it.
    if not isinstance(failure.exc_value, OSError):
        threading.__excepthook__(failure)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 0, 1 if a result broke a strict bound, 2 for an error."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # For module:callable. Last, so that a local folder shadows no package.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # A user's names may not fit the console's code page.
    threading.excepthook = _quiet_disk_errors
    with warnings.catch_warnings():
        said: set[str] = set()

        def warn_once(message: Any, *_: Any, **__: Any) -> None:
            if str(message) not in said:
                said.add(str(message))
                _say(f"warning: {message}")

        warnings.showwarning = warn_once
        try:
            command, options = read_arguments(sys.argv[1:] if arguments is None else arguments)
            logging.getLogger("aloha_env").setLevel(logging.ERROR if options.get("quiet") else logging.NOTSET)
            return HANDLERS[command](options) or 0
        except KeyboardInterrupt as interrupt:
            _say(f"interrupted; {interrupt}" if interrupt.args else "interrupted")
            return 130
        except (ValueError, TypeError, OSError, MemoryError) as error:
            if os.environ.get("ALOHA_ENV_TRACEBACK"):
                raise
            _say(f"error: {_describe(error)}")
            return 2
