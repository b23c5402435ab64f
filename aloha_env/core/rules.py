"""A task's rules, which are all that an engine needs: its options, its spaces and its steps."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self, TypedDict

from gymnasium.spaces import Box

from aloha_env import checks
from aloha_env.checks import InputError, InputTypeError
from aloha_env.core.view import View
from aloha_env.options import (
    NOT_AN_OPTION,
    Option,
    OptionValues,
    Whole,
    check_options,
    declared_options,
    option,
    plain_options,
    set_fields,
)

_NONE: OptionValues = {}


class Registration(NamedTuple):
    """What `register_task` knows of a task."""

    task_id: str = ""
    bases: tuple[str, ...] = ()  # the ids that it inherits from, nearest first
    module: str | None = None  # the module whose import registers it; None for a built-in task
    options: OptionValues = {}  # those that were given to `register_task`, for it or for its bases
    defaults: OptionValues = {}  # the value of every option, as `described` gives it
    view: View | None = None
    grid: tuple[OptionValues, ...] = ()
    limits: Mapping[str, float] = {}  # by the names of `register_task`'s arguments

    @property
    def lineage(self) -> tuple[str, ...]:
        """The ids whose baselines, recipes and shipped agent apply, nearest first."""
        return (self.task_id, *self.bases)

    @property
    def qualified_id(self) -> str:
        """The name by which the command finds the task."""
        return f"{self.module}:{self.task_id}" if self.module else self.task_id


class Definition(TypedDict):
    """How a user registered a task: what it started from, and the options that it changed."""

    base: str
    options: dict[str, Any]


class TaskDescription(TypedDict):
    """A task as stored files hold it: its id, the options that were given, and None for a built-in definition."""

    task: str
    options: dict[str, Any]
    definition: Definition | None


@dataclass(frozen=True, kw_only=True)
class Rules(ABC):
    """A frozen value whose fields, and those of its parts, are its options.

    Attributes:
        changes: the options that were given on top of the registered task.
        parts: the names of fields that hold a dataclass whose own fields are options too.
        drawn_from: for each option that fixes a value, the option with the range that it is otherwise drawn from.
        uses_threads: whether the engine uses `num_threads`.
    """

    max_episode_steps: int = option(
        100, Whole(1, checks.MAX_SLOTS), "The length of an episode.", "steps", if_none="no limit"
    )
    num_threads: int = option(
        1, Whole(1, 256), "The threads that share a step of a vector environment. Results do not depend on it."
    )
    registration: Registration = field(default=Registration(), compare=False, repr=False, metadata=NOT_AN_OPTION)
    changes: OptionValues = field(default_factory=dict, compare=False, metadata=NOT_AN_OPTION)

    parts: ClassVar[tuple[str, ...]] = ()
    drawn_from: ClassVar[Mapping[str, str]] = {}
    uses_threads: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.max_episode_steps in (None, -1):  # Gymnasium's -1 stands for no time limit.
            set_fields(self, max_episode_steps=checks.MAX_SLOTS)
        check_options(self)

    # What a family gives or may override.

    @property
    @abstractmethod
    def view(self) -> View:
        """What a policy may know."""

    @property
    def agent_shape(self) -> tuple[int, ...]:
        """The axes after the environment's in observations, actions and rewards: () or (most agents at once,)."""
        return ()

    @property
    def agents_per_episode(self) -> int:
        """The most agents that one episode can see, counting those that join late."""
        return math.prod(self.agent_shape)

    @property
    def step_slots(self) -> int:
        """The slots in a step."""
        return 1

    def state_space(self) -> Box | None:
        """The space of one environment's `state`, or None if the engine has none."""
        return None

    def unused_options(self) -> dict[str, str]:
        """The options that the others leave without effect, each with the end of the sentence "NAME does nothing"."""
        return {} if self.uses_threads else {"num_threads": "on a task that is played on one thread"}

    def reset_option_names(self) -> list[str]:
        """The options that `reset` takes for one episode. They must not change the spaces or the keys of the info."""
        return []

    def _implied_options(self, given: OptionValues) -> dict[str, Any]:
        """The options that follow from the given ones, unless they are given too."""
        return {}

    def _check_given_options(self, given: OptionValues) -> None:  # noqa: B027 (most families need none)
        """Refuse options that were just given and do not fit the task that they led to."""

    def _stored_options_to_keep(self, stored: OptionValues, given: OptionValues) -> dict[str, Any]:
        """A run's options, without those that the newly given ones displace."""
        kept = dict(stored)
        for fixed, span in self.drawn_from.items():
            for name, displaced in ((fixed, span), (span, fixed)):
                if name in given and given[name] != stored.get(name):
                    kept.pop(displaced, None)
        return kept

    # Reading the options.

    @property
    def task_id(self) -> str:
        """The id under which it is registered."""
        return self.registration.task_id

    def _owners(self) -> list[object]:
        return [*(getattr(self, name) for name in self.parts), self]

    def options(self) -> dict[str, Any]:
        """The value of every option, by its name."""
        return {name: getattr(owner, name) for owner in self._owners() for name in declared_options(owner)}

    def declared_options(self) -> dict[str, Option]:
        """Each option's declaration, with this task's value as its default. So too for parts that have a name."""
        found: dict[str, Option] = {}
        for owner in self._owners():
            for name, declared in declared_options(owner).items():
                found[name] = dataclasses.replace(declared, default=getattr(owner, name))
        for declared in list(found.values()):
            for part in declared.values.named_values():
                found |= {name: one for name, one in declared_options(part).items() if name not in found}
        return found

    @property
    def chosen_options(self) -> set[str]:
        """The names of the options that the task's registration or its user has given."""
        return {*self.registration.options, *self.changes}

    @property
    def altered(self) -> bool:
        """Whether its options make it another task than the registered one, as threads and default values do not."""
        differs = without_threads(described(self.options())) != without_threads(self.registration.defaults)
        return differs or bool(self.custom_callables(self.changes))

    def custom_callables(self, options: OptionValues) -> list[str]:
        """The names of those of `options` that stand for a user's callable."""
        of_callables = {name: one for name, one in self.declared_options().items() if callable(one.default)}
        return [name for name, one in of_callables.items() if name in options and options[name] not in one.values.names]

    def describe(self) -> TaskDescription:
        """Its id, the options that were changed, and how a user registered it, as JSON can hold them."""
        definition: Definition | None = None
        if self.registration.module:
            base = self.registration.bases[-1] if self.registration.bases else type(self).__name__
            definition = {"base": base, "options": described(self.registration.options)}
        return {"task": self.task_id, "options": described(self.changes), "definition": definition}

    # Changing them.

    def with_options(
        self, given: OptionValues = _NONE, *, stored: OptionValues = _NONE, brought: OptionValues = _NONE
    ) -> Self:
        """The task with other options. Each argument outranks the next.

        Args:
            given: what a user asks for now. An option that would have no effect is an error.
            stored: what a run was trained with. A callable that its file names is never imported.
            brought: what a policy needs, such as its feedback. These also give way to the `chosen_options`.
        """
        given = plain_options(given)
        for name in self.custom_callables(stored) if stored else ():
            if name not in given and not callable(stored[name]):
                raise InputError(
                    f"this policy was trained with a custom {name}, {checks.show(stored[name])}. Loading it imports "
                    f"nothing, so give the {name} again, or give benchmark --standard (standard=True in Python)"
                )
        options = {name: value for name, value in brought.items() if name not in self.chosen_options}
        options = plain_options(options | self._stored_options_to_keep(stored, given)) | given
        if not options:
            return self
        # A new part comes first, since it decides which other options there are.
        start = self._with_parts(options)
        values = {name: value for name, value in options.items() if name not in self.parts}
        task = start._with_values(start._implied_options(values) | values)
        task._check_given_options({name: value for name, value in values.items() if name in given})
        before, after = described(start.options()), described(task.options())
        for name, reason in task.unused_options().items():
            if name in given and after[name] != before[name]:
                raise InputError(f"{name}={checks.show(given[name])} does nothing {reason}")
        return dataclasses.replace(task, changes={**self.changes, **options})

    def for_episode(self, options: OptionValues | None) -> Self:
        """The task of one episode, whose `reset` was given some of `reset_option_names`."""
        if options is not None and not isinstance(options, Mapping):
            raise InputTypeError(f"the options of reset must be a dict, got {checks.show(options)}")
        if not options:
            return self
        checks.known_names("reset option", options, self.reset_option_names())
        return self.with_options(options)

    def _with_parts(self, given: OptionValues) -> Self:
        """The task with the parts that are given whole, such as a reward. All other names must then be known."""
        new_parts = {name: given[name] for name in self.parts if name in given and name in declared_options(self)}
        task = dataclasses.replace(self, **new_parts) if new_parts else self
        known = sorted(task.options())
        for name in sorted(given):
            if name in known:
                continue
            if name in self.options():
                raise InputError(f"{name} is an option of the built-in {' or '.join(new_parts)}, which you replaced")
            raise checks.unknown_option(name, f": {checks.suggestion(name, known)}")
        return task

    def _with_values(self, values: OptionValues) -> Self:
        """The task with each value in the field of that name: its own, or else that of the first part that has one."""
        own = {name: value for name, value in values.items() if name in declared_options(self)}
        remaining = {name: value for name, value in values.items() if name not in own}
        for part_name in self.parts:
            part = getattr(self, part_name)
            of_part = {name: remaining.pop(name) for name in declared_options(part) if name in remaining}
            if of_part:
                own[part_name] = dataclasses.replace(part, **of_part)
        return dataclasses.replace(self, **own)


def without_threads(options: OptionValues) -> dict[str, Any]:
    """The options that can change a result."""
    return {name: value for name, value in options.items() if name != "num_threads"}


def described(options: OptionValues) -> dict[str, Any]:
    return {name: _as_json(value) for name, value in options.items()}


def _as_json(value: object) -> object:
    """A callable becomes a description, which nothing ever imports. A user's dataclass may hold values of any type."""
    if callable(value):
        return f"<{getattr(value, '__qualname__', type(value).__qualname__)}>"
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    if isinstance(value, int | float | str | None):
        return value
    return repr(value)
