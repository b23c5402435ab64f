"""A flag, and how its value is read from the command line or from a configuration file."""

import contextlib
import json
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

from aloha_agents.flags import NONE
from aloha_baselines.storage import user_path
from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.options import Count, Option, Word

# What a command was given, by name. The function that a command calls checks each value.
Given = dict[str, Any]

BACKSLASH_ADVICE = "In double quotes a backslash starts an escape: write / in its place, or use single quotes"
PLACEHOLDERS = {"number": "N", "text": "NAME", "path": "PATH", "boolean": "BOOL", "any": "VALUE", "switch": ""}
_BOOLEANS = {"true": True, "false": False}
# For each kind of flag, the types that a configuration file may hold, and their name in a message.
_STORED_TYPES = {
    "number": ((int, float), "a number"),
    "text": ((str,), "text in quotes"),
    "path": ((str,), "a path in quotes"),
    "boolean": ((bool,), "true or false"),
    "switch": ((bool,), "true or false"),
}


class Flag(NamedTuple):
    """An option of a command. It is a key of the configuration file too.

    Attributes:
        kind: how each word after the flag is read. A switch has none.
        help: what it does.
        nargs: how many words follow it, in the terms of argparse. None means one.
        keywords: the values that single words stand for, such as None for "none".
    """

    kind: Word | Literal["switch"]
    help: str
    nargs: Count = None
    keywords: Mapping[str, object] = {}

    @classmethod
    def declared(cls, option: Option, with_default: bool = True) -> Self:
        """The flag of a task's, a network's or a recipe's option."""
        values = option.values
        keywords: dict[str, object] = {NONE: None} if option.if_none else {}
        keywords |= {name.lower(): name for name in values.names if values.word == "number"}
        return cls(values.word, option.summary(with_default), values.count, keywords)

    def for_argparse(self) -> dict[str, Any]:
        """The arguments of `add_argument`. The words stay texts, for `read_words`."""
        text = self.help.replace("%", "%%")
        if self.kind == "switch":
            return {"action": "store_const", "const": "true", "help": text}
        if self.kind == "boolean" and self.nargs is None:
            return {"nargs": "?", "const": "true", "metavar": "BOOL", "help": text}
        return {"nargs": self.nargs, "metavar": PLACEHOLDERS[self.kind], "help": text}

    def is_keyword(self, word: object) -> bool:
        return isinstance(word, str) and word.lower() in self.keywords

    def read_words(self, name: str, given: list[str] | str) -> object:
        """The value that the words after the flag stand for."""
        words = [given] if isinstance(given, str) else given
        if len(set(words)) == 1 and self.is_keyword(words[0]):
            return self.keywords[words[0].lower()]
        values = [self._read_word(name, word) for word in words]
        return values[0] if self.nargs is None else values

    def _read_word(self, name: str, word: str) -> object:
        if self.kind == "text":
            return word
        if self.kind == "path":
            return str(user_path(word))
        if self.kind in ("boolean", "switch"):
            return _BOOLEANS[checks.choice(f"value of {name},", word.lower(), _BOOLEANS)]
        # A list in brackets gives several numbers to a flag that takes one word, such as an SNR for each node.
        for read in (int, float, _bracketed_list):
            with contextlib.suppress(ValueError, RecursionError):
                return read(word.replace("\N{MINUS SIGN}", "-"))
        if self.kind == "any":
            return (_BOOLEANS | {NONE: None}).get(word, word)
        allowed = " or ".join(["a number such as 50, -2.5 or 1e6", *self.keywords])
        raise InputError(f"{name} takes {allowed}, got {checks.show(word)}")

    def read_stored(self, path: Path, key: str, value: object) -> object:
        """The value of a key in the configuration file at `path`."""
        if self.is_keyword(value):
            return self.keywords[str(value).lower()]
        may_be_list = self.nargs is not None or self.kind in ("number", "any")
        values = value if may_be_list and isinstance(value, list) else [value]
        if self.kind != "any":
            types, allowed = _STORED_TYPES[self.kind]
            if any(type(one) not in types for one in values):
                allowed = allowed if self.nargs is None else f"a list, each {allowed}"
                raise InputError(f"{path}: {key} must be {allowed}, got {checks.show(value)}")
        if self.kind == "path":
            paths = [_stored_path(path, key, str(one)) for one in values]
            return paths[0] if self.nargs is None else paths
        return value if self.nargs is None else values


def _stored_path(path: Path, key: str, text: str) -> str:
    if re.search(r"[\b\t\n\f\r]", text):
        raise InputError(f"{path}: {key} is {checks.show(text)}. {BACKSLASH_ADVICE}")
    return str(user_path(text, path.parent))


def _bracketed_list(word: str) -> list[object]:
    value = json.loads(word)
    if not isinstance(value, list):
        raise InputError(word)
    return value


def say(text: str) -> None:
    """Print one line to the standard error stream."""
    print("aloha-env: " + " ".join(text.split()), file=sys.stderr)


def pop_progress(options: Given) -> bool | None:
    """Take `quiet` out of a command's options, and return the `progress` that it asks for."""
    return False if options.pop("quiet", False) else None
