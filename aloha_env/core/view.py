"""What a policy may know of its environment: the spaces and how to read them, but never the hidden state."""

import copy
import dataclasses
import os
import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self, SupportsIndex

import numpy as np
from gymnasium.spaces import Box, Space

from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.options import OptionValues, set_fields


class UnseededGenerator(np.random.Generator):
    """A generator that is seeded by the operating system, and so is each copy of it, whether pickled or forked.

    Copies of an ordinary generator repeat its draws, and nodes that toss the same coins collide in every slot.
    """

    def __init__(self, bit_generator: np.random.BitGenerator | None = None) -> None:
        super().__init__(bit_generator or np.random.PCG64())
        _ALIVE.add(self)

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[type["UnseededGenerator"], tuple[()]]:
        return UnseededGenerator, ()


_ALIVE: weakref.WeakSet[UnseededGenerator] = weakref.WeakSet()


def _seed_all_anew() -> None:
    for generator in _ALIVE:
        np.random.Generator.__init__(generator, np.random.PCG64())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_seed_all_anew)


@dataclass(frozen=True)
class View(ABC):
    """One agent's interface to a task. It depends on no hidden value.

    A subclass is a frozen dataclass whose fields are numbers, texts or tuples. A trained policy stores them, to check
    that its observations and actions mean the same wherever it plays.

    Attributes:
        kind: a name for the subclass, by which a stored policy finds it again.
        samples_actions: whether our trained policies sample their actions even when asked for the likeliest.
        helpers: the names of the methods that environments offer too.
    """

    task_id: str

    kind: ClassVar[str]
    samples_actions: ClassVar[bool] = False
    helpers: ClassVar[tuple[str, ...]] = ()

    @property
    @abstractmethod
    def observation_space(self) -> Box:
        """One agent's observations: a float32 Box with one axis."""

    @property
    @abstractmethod
    def action_space(self) -> Space:
        """One agent's actions: Discrete, or a bounded Box with one axis."""

    @cached_property
    def rng(self) -> np.random.Generator:
        """A generator for a policy's coin tosses. It is no part of the view's equality, hash or description.

        In the benchmark it is seeded, and each call of a factory gets its own: one for each agent and episode if the
        factory returns a function, and one for each agent index if it returns an object with `predict`.
        """
        return UnseededGenerator()

    def is_first(self, observations: np.ndarray) -> np.ndarray:
        """Which of the observations [row, column] open an agent's episode. By default none shows that."""
        return np.zeros(len(observations), bool)

    def last_action(self, observations: np.ndarray) -> np.ndarray | None:
        """The continuous actions in force, shape [row, action], or None if observations do not show them."""
        return None

    def could_show(self, observations: np.ndarray, like: np.ndarray | None = None) -> bool:
        """Whether all rows could be the task's own, and not normalised ones. `like` are known to be its own."""
        space = self.observation_space
        return bool(((observations >= space.low) & (observations <= space.high)).all())

    @property
    def action_names(self) -> str:
        """The valid actions in words, for an error message."""
        return f"in {self.action_space}"

    @property
    def policy_options(self) -> dict[str, Any]:
        """The task options that are a policy's own affair, such as its feedback. Baselines need not share them."""
        return {}

    @property
    def action_options(self) -> dict[str, Any]:
        """Those of `policy_options` that choose the form of the actions."""
        return {}

    @property
    def privilege(self) -> str | None:
        """The label of a policy that is shown more than ordinary feedback, or None."""
        return None

    def extra_information(self, default: Self) -> list[str]:
        """A short label for each thing that this view shows beyond the `default` one, apart from the actions."""
        changed = {name: value for name, value in self.policy_options.items() if name not in self.action_options}
        return [f"{name}={value}" for name, value in changed.items() if value != default.policy_options.get(name)]

    def describe(self) -> dict[str, Any]:
        """Its kind and its fields, as JSON can hold them."""
        return {"kind": self.kind, **dataclasses.asdict(self)}

    @classmethod
    def from_description(cls, described: OptionValues) -> Self:
        """The view that `describe` gave this for."""
        fields: dict[str, Any] = {}
        for field in dataclasses.fields(cls):
            if field.name in described:
                fields[field.name] = _with_tuples(described[field.name])
        return cls(**fields)


def with_rng(view: View, rng: np.random.Generator) -> View:
    """An equal view whose `rng` is the given one."""
    own = copy.copy(view)
    set_fields(own, rng=rng)
    return own


class UnknownViewError(InputError):
    """A stored view is of a family that has not been imported."""


def _with_tuples(value: object) -> object:
    if isinstance(value, list):
        return tuple(_with_tuples(item) for item in value)
    return value


def _subclasses(cls: type[Any]) -> Iterator[type[View]]:
    for subclass in cls.__subclasses__():
        yield subclass
        yield from _subclasses(subclass)


def view_from(described: OptionValues) -> View:
    """The view, of any imported family, that `describe` gave this for."""
    # A class that only inherits its kind does not stand for it. Of two definitions, the later one counts.
    by_kind = {cls.kind: cls for cls in _subclasses(View) if "kind" in vars(cls)}
    if described["kind"] not in by_kind:
        raise UnknownViewError(
            f"its kind of task, {checks.show(described['kind'])}, is none of {', '.join(by_kind)}: "
            "import the module that defines it, or give MODULE:ID as --task (for benchmark, as --tasks)"
        )
    return by_kind[described["kind"]].from_description(described)
