"""The types and ranges that an option can have."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Literal

from aloha_env import checks, named_modules

# How the command line reads a word. "any" is a number, true, false or none where it can be, and else text.
Word = Literal["number", "text", "boolean", "path", "any"]
Count = int | Literal["+", "*"] | None


def _readable(limit: float) -> str:
    """A limit such as 0.5, 65,536 or 1e9."""
    if limit == 0 or 1e-4 <= abs(limit) < 1e6 or not math.isfinite(limit):
        return f"{limit:,.10g}"
    digits, exponent = f"{limit:.9e}".split("e")
    return f"{float(digits):.10g}e{int(exponent)}"


def _either(names: Sequence[str]) -> str:
    """Names as in "a, b or c"."""
    if len(names) <= 1:
        return "".join(names)
    return f"{', '.join(names[:-1])} or {names[-1]}"


class Values(ABC):
    """The values that an option allows.

    Attributes:
        type_hint: their type as Python source, for editors and mypy.
        word: how the command line reads each word after the option's flag.
        count: how many words follow the flag, in the terms of argparse's `nargs`. None means one.
        names: the words that stand for a value by themselves.
    """

    type_hint: str
    word: Word = "number"
    count: Count = None
    names: tuple[str, ...] = ()

    @abstractmethod
    def check(self, name: str, value: object) -> object:
        """Check a value, or raise a ValueError that says what is allowed.

        Args:
            name: the option's name, for the error.
            value: what the user gave.

        Returns:
            The value in its standard form, such as an int for 1e6 or a tuple for a list.
        """

    @abstractmethod
    def __str__(self) -> str:
        """What is allowed, in a few words."""

    def named_values(self) -> list[object]:
        """List the objects that `names` stand for.

        Returns:
            Those that are more than text, such as built-in reward functions.
        """
        return []


class Number(Values):
    """A finite number.

    Args:
        low: the least that is allowed.
        high: the most that is allowed.
    """

    type_hint = "float"

    def __init__(self, low: float, high: float) -> None:
        self.low, self.high = low, high

    def check(self, name: str, value: object) -> float:
        return checks.number(name, value, self.low, self.high)

    def __str__(self) -> str:
        return f"{_readable(self.low)} to {_readable(self.high)}"


class Whole(Number):
    """A whole number. A float such as 1e6 counts, and becomes an int.

    Args:
        low: the least that is allowed.
        high: the most that is allowed.
    """

    def check(self, name: str, value: object) -> int:
        return checks.whole_number(name, value, int(self.low), int(self.high))

    def __str__(self) -> str:
        return f"whole, {super().__str__()}"


class Boolean(Values):
    """True or False."""

    type_hint = "bool"
    word = "boolean"

    def check(self, name: str, value: object) -> bool:
        return checks.flag(name, value)

    def __str__(self) -> str:
        return "true or false"


class Choice(Values):
    """One of a few names.

    Args:
        *names: the names that are allowed.
    """

    type_hint = "str"
    word = "text"

    def __init__(self, *names: str) -> None:
        self.names = names

    def check(self, name: str, value: object) -> object:
        return checks.choice(name, value, self.names)

    def __str__(self) -> str:
        return _either(self.names)


class ListOf(Values):
    """A list of numbers, which becomes a tuple.

    Args:
        item: what each number may be.
        fewest: the least length of the list.
        most: its greatest length.
    """

    type_hint = "Sequence[float]"

    def __init__(self, item: Number, fewest: int, most: int) -> None:
        self.item, self.fewest, self.most = item, fewest, most
        if fewest == most:
            self.count = most
        else:
            self.count = "+" if fewest else "*"

    def check(self, name: str, value: object) -> tuple[float, ...]:
        whole = isinstance(self.item, Whole)
        numbers = checks.numbers_within(name, value, self.item.low, self.item.high, whole)
        if numbers.ndim == 0 and self.fewest == 1:
            numbers = numbers.reshape(1)
        if numbers.ndim != 1 or not self.fewest <= len(numbers) <= self.most:
            raise ValueError(f"{name} must be {self._length()}, got {checks.show(value)}")
        return tuple(numbers.astype(int if whole else float).tolist())

    def _length(self) -> str:
        if self.count == 2:
            return "a pair"
        if self.fewest == 0:
            return f"a list of at most {self.most:,} numbers"
        return f"a list of {self.fewest} to {self.most:,} numbers"

    def __str__(self) -> str:
        return f"{self._length()}, each {self.item}"


class Interval(ListOf):
    """A pair (low, high) with low <= high, such as the range that a value is drawn from.

    Args:
        end: what each of its ends may be.
    """

    def __init__(self, end: Number) -> None:
        super().__init__(end, 2, 2)

    def check(self, name: str, value: object) -> tuple[float, ...]:
        low, high = super().check(name, value)
        if low > high:
            raise ValueError(f"{name} must be a pair (low, high) with low <= high, got {checks.show(value)}")
        return low, high


class Function(Values):
    """A callable, given as itself or as "module:name".

    Args:
        named: built-in callables, which may be given by these names.
    """

    type_hint = "Callable[..., object] | str"
    word = "text"

    def __init__(self, named: Mapping[str, Callable[..., object]] | None = None) -> None:
        self._named = named or {}
        self.names = tuple(self._named)

    def check(self, name: str, value: object) -> Callable[..., object]:
        if isinstance(value, str) and ":" in value:
            try:
                value = named_modules.resolve(value)
            except (ImportError, AttributeError, ValueError) as error:
                raise ValueError(f"cannot load the {name} {value!r}: {error}") from error
        elif isinstance(value, str) and self.names:
            what = f"{name}, which must be a callable, 'module:callable' or a built-in one, got"
            value = self._named[checks.choice(what, value, self.names)]
        if not callable(value):
            raise ValueError(f"{name} must be a callable or 'module:callable', got {checks.show(value)}")
        return value

    def named_values(self) -> list[object]:
        return list(self._named.values())

    def __str__(self) -> str:
        return _either([*self.names, "module:callable"])


class Unchecked(Values):
    """Anything at all. A plain field of a user's dataclass allows this, and its flag reads values like its default."""

    type_hint = "object"

    def __init__(self, default: object) -> None:
        if isinstance(default, list | tuple):
            self.count = "*"
            default = default[0] if default else None
        if isinstance(default, bool):
            self.word = "boolean"
        elif isinstance(default, str):
            self.word = "text"
        else:
            self.word = "any"

    def check(self, name: str, value: object) -> object:
        return value

    def __str__(self) -> str:
        return "any value"
