"""Options, each declared once, as a field of the dataclass that uses it.

A declaration gives the type, default, range, unit and help. The option's check, its flag, its key in a configuration
file and its row in the manual all come from there.
"""

import dataclasses
import functools
import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import numpy as np

from aloha_env import checks, named_modules
from aloha_env.checks import InputError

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
        """The value in its standard form, such as an int for 1e6. A ValueError says what is allowed."""

    @abstractmethod
    def __str__(self) -> str:
        """What is allowed, in a few words."""

    def named_values(self) -> list[object]:
        """The objects that `names` stand for, such as built-in reward functions."""
        return []


class Number(Values):
    """A finite number from `low` to `high`."""

    type_hint = "float"

    def __init__(self, low: float, high: float) -> None:
        self.low, self.high = low, high

    def check(self, name: str, value: object) -> float:
        return checks.number(name, value, self.low, self.high)

    def __str__(self) -> str:
        return f"{_readable(self.low)} to {_readable(self.high)}"


class Whole(Number):
    """A whole number from `low` to `high`. A float such as 1e6 counts, and becomes an int."""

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
    """One of a few names."""

    type_hint = "str"
    word = "text"

    def __init__(self, *names: str) -> None:
        self.names = names

    def check(self, name: str, value: object) -> object:
        return checks.choice(name, value, self.names)

    def __str__(self) -> str:
        return _either(self.names)


class ListOf(Values):
    """A list of `fewest` to `most` numbers, which becomes a tuple."""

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
            raise InputError(f"{name} must be {self._length()}, got {checks.show(value)}")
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
    """A pair (low, high) with low <= high, such as the range that a value is drawn from."""

    def __init__(self, end: Number) -> None:
        super().__init__(end, 2, 2)

    def check(self, name: str, value: object) -> tuple[float, ...]:
        low, high = super().check(name, value)
        if low > high:
            raise InputError(f"{name} must be a pair (low, high) with low <= high, got {checks.show(value)}")
        return low, high


class Function(Values):
    """A callable, given as itself, as "module:name", or by its key in `named`."""

    type_hint = "Callable[..., object] | str"
    word = "text"

    def __init__(self, named: Mapping[str, Callable[..., object]] | None = None) -> None:
        self._named = named or {}
        self.names = tuple(self._named)

    def check(self, name: str, value: object) -> Callable[..., object]:
        if isinstance(value, str) and ":" in value:
            value = named_modules.resolve(value, name)
        elif isinstance(value, str) and self.names:
            what = f"{name}, which must be a callable, 'module:callable' or a built-in one, got"
            value = self._named[checks.choice(what, value, self.names)]
        if not callable(value):
            raise InputError(f"{name} must be a callable or 'module:callable', got {checks.show(value)}")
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


# The values of some options, by their names.
OptionValues = Mapping[str, Any]
# The metadata of a field that users cannot set, as in `field(default=0, metadata=NOT_AN_OPTION)`.
NOT_AN_OPTION = {"option": None}


@dataclass(frozen=True)
class Option:
    """All that is known of an option but its name. `option` describes the fields."""

    default: Any
    values: Values
    help: str
    unit: str = ""
    if_none: str = ""

    def check(self, name: str, value: object) -> Any:
        """Return `value` in its standard form, or raise a ValueError that says what is allowed."""
        if value is None and self.if_none:
            return None
        return self.values.check(name, value)

    @property
    def default_text(self) -> str:
        """The default, as help and the manual show it."""
        if self.default is None:
            return self.if_none
        if callable(self.default):
            return "the task's own"
        return _as_text(self.default)

    def summary(self, with_default: bool = True) -> str:
        """The help, followed by the unit, the range and the default in brackets."""
        details = [self.unit, str(self.values)]
        if with_default and self.default_text:
            details.append(f"default: {self.default_text}")
        return f"{self.help} [{'; '.join(filter(None, details))}]".strip()


def _as_text(value: object) -> str:
    if isinstance(value, list | tuple):
        return f"({', '.join(map(_as_text, value))})"
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, float):
        return f"{value:.10g}"
    return str(value)


def option(default: object, values: Values, help: str, unit: str = "", if_none: str = "") -> Any:
    """Declare an option, as the value of a field in a dataclass.

    A subclass changes only the default by giving the field a plain value.

    Args:
        default: its value when the user gives none.
        values: its type and range, such as `Number(0, 1)` or `Choice("capture", "sic")`.
        help: a sentence that says what it does.
        unit: its unit, such as "slots" or "dB".
        if_none: what None means, such as "no limit". Without this, None is refused.

    Example:
        >>> from aloha_env.core import Number
        >>> @dataclass(frozen=True)
        ... class Radio:
        ...     power_dbm: float = option(14.0, Number(-30, 30), "The transmit power.", unit="dBm")
        >>> Radio().power_dbm
        14.0
    """
    return dataclasses.field(default=default, metadata={"option": Option(default, values, help, unit, if_none)})


def same_as(owner: type, name: str, **changes: object) -> Any:
    """Declare an option like the one of that name in another dataclass, with changes such as `default=8`."""
    fields: dict[str, Any] = vars(declared_options(owner)[name]) | changes
    return option(**fields)


def declared_options(owner: object) -> Mapping[str, Option]:
    """The options of a dataclass or of an instance of one, by their names. Anything else has none."""
    return _declared_in(owner if isinstance(owner, type) else type(owner))


@functools.cache
def _declared_in(cls: type) -> dict[str, Option]:
    if not dataclasses.is_dataclass(cls):
        return {}
    found = {}
    for field in dataclasses.fields(cls):
        default = None if field.default is dataclasses.MISSING else field.default
        declaration = _nearest_declaration(cls, field.name, default)
        if field.init and declaration is not None:
            found[field.name] = dataclasses.replace(declaration, default=default)
    return found


def _nearest_declaration(cls: type, name: str, default: object) -> Option | None:
    """The field's declaration in the class or in its nearest base that has one. None if it is no option."""
    for base in filter(dataclasses.is_dataclass, cls.__mro__):
        for field in dataclasses.fields(base):
            if field.name == name and "option" in field.metadata:
                return field.metadata["option"]
    return Option(default, Unchecked(default), help="")


def check_options(instance: object) -> None:
    """Check every option of a new dataclass instance, and put each in its standard form. For `__post_init__`."""
    for name, declaration in declared_options(instance).items():
        value = getattr(instance, name)
        # Every reset makes a Network, so it pays not to check the defaults again.
        if value is None or value is not declaration.default:
            try:
                object.__setattr__(instance, name, declaration.check(name, value))
            except InputError as error:
                if isinstance(value, tuple | list) and f"{name}_range" in declared_options(instance):
                    raise InputError(f"{error}. For a range, give {name}_range") from None
                raise


def set_fields(instance: object, **values: object) -> None:
    """Set fields of a frozen dataclass while it is being made."""
    for name, value in values.items():
        object.__setattr__(instance, name, value)


def plain_options(options: OptionValues) -> dict[str, Any]:
    """The options, with lists and numbers in place of arrays, tensors, ranges and NumPy's scalars."""
    return {name: value if callable(value) else _plain(value) for name, value in options.items()}


def _plain(value: object) -> object:
    value = checks.plain(value)
    if isinstance(value, list | range):
        return [_plain(item) for item in value]
    if isinstance(value, tuple):
        return tuple(_plain(item) for item in value)
    if isinstance(value, np.ndarray):
        return value.tolist()
    return value


Class = TypeVar("Class", bound=type)


def lists_its_options(cls: Class) -> Class:
    """Give a dataclass's docstring, before its example, the Args section that its declarations imply."""
    text, example_heading, example = inspect.cleandoc(cls.__doc__ or "").partition("\n\nExample:")
    lines = [f"    {name}: {declared.summary()}" for name, declared in declared_options(cls).items()]
    cls.__doc__ = "\n".join([text, "", "Args:", *lines]) + example_heading + example
    return cls
