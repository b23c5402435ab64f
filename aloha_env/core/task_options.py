"""The part of a task that holds its identity and its options, and makes copies with changed ones."""

import dataclasses
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self, TypedDict

from aloha_env import checks
from aloha_env.options import (
    NOT_AN_OPTION,
    Option,
    OptionValues,
    check_options,
    declared_options,
    plain_options,
)


class Origin(NamedTuple):
    """How a task was registered."""

    bases: tuple[str, ...] = ()  # the ids that it inherits from, nearest first
    options: OptionValues = {}
    module: str | None = None  # the module whose import registers it; None for a built-in task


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
class Configurable:
    """A frozen value whose fields, and those of its parts, are its options.

    Attributes:
        task_id: the id under which it is registered.
        origin: how it was registered.
        changes: the options that were given on top of the registered task.
        altered: whether those make it another task, as threads and default values do not.
        grid: the options of each network at which the benchmark looks for a policy's worst score.
        parts: the names of fields that hold a dataclass whose own fields are options too.
        grid_options: the options that change the networks, so that the registered grid no longer spans them.
        drawn_from: for each option that fixes a value, the option with the range that it is otherwise drawn from.
    """

    task_id: str = field(default="", metadata=NOT_AN_OPTION)
    origin: Origin = field(default_factory=Origin, compare=False, metadata=NOT_AN_OPTION)
    changes: OptionValues = field(default_factory=dict, compare=False, metadata=NOT_AN_OPTION)
    altered: bool = field(default=False, compare=False, metadata=NOT_AN_OPTION)
    grid: tuple[OptionValues, ...] = field(default=(), compare=False, repr=False, metadata=NOT_AN_OPTION)

    parts: ClassVar[tuple[str, ...]] = ()
    grid_options: ClassVar[tuple[str, ...]] = ()
    drawn_from: ClassVar[Mapping[str, str]] = {}

    def __post_init__(self) -> None:
        check_options(self)

    # What a family may override.

    def unused_options(self) -> dict[str, str]:
        """Name the options that the values of the others leave without effect. To change one is an error.

        Returns:
            For each, the end of the sentence "NAME does nothing ...".
        """
        return {}

    def reset_option_names(self) -> list[str]:
        """Name the options that `reset` takes for one episode.

        Returns:
            Their names. They must not change the spaces or the keys of the info.
        """
        return []

    def _implied_options(self, given: OptionValues) -> dict[str, Any]:
        """The options that follow from the given ones, unless they are given too."""
        return {}

    def _check_given_options(self, given: OptionValues) -> None:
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

    def _owners(self) -> list[object]:
        return [*(getattr(self, name) for name in self.parts), self]

    def options(self) -> dict[str, Any]:
        """Read the options.

        Returns:
            The value of every option, by its name.
        """
        return {name: getattr(owner, name) for owner in self._owners() for name in declared_options(owner)}

    def option_names(self) -> list[str]:
        """List the options.

        Returns:
            Their names, in alphabetical order.
        """
        return sorted(self.options())

    def declared_options(self) -> dict[str, Option]:
        """Describe the options, for help, flags and the manual.

        Returns:
            Each one's declaration, with this task's value as its default. It includes the options of the built-in
            parts that a user can ask for by name.
        """
        found: dict[str, Option] = {}
        for owner in self._owners():
            for name, option in declared_options(owner).items():
                found[name] = dataclasses.replace(option, default=getattr(owner, name))
        for option in list(found.values()):
            for part in option.values.named_values():
                found |= {name: one for name, one in declared_options(part).items() if name not in found}
        return found

    @property
    def chosen_options(self) -> set[str]:
        """The names of the options that the task's registration or its user has given."""
        return {*self.origin.options, *self.changes}

    @property
    def has_users_code(self) -> bool:
        """Whether a user registered it, or gave it a callable such as a reward."""
        return self.origin.module is not None or bool(self.custom_callables(self.changes))

    def custom_callables(self, options: OptionValues) -> list[str]:
        """Find the options that stand for a user's callable.

        Args:
            options: values by name, as a user gives them or a file holds them.

        Returns:
            Their names.
        """
        of_callables = {name: one for name, one in self.declared_options().items() if callable(one.default)}
        return [name for name, one in of_callables.items() if name in options and options[name] not in one.values.names]

    @property
    def lineage(self) -> tuple[str, ...]:
        """The ids whose baselines and recipes apply, nearest first."""
        return (self.task_id, *self.origin.bases)

    @property
    def qualified_id(self) -> str:
        """The name by which the command finds the task: "Id", or "module:Id" for a user's."""
        return f"{self.origin.module}:{self.task_id}" if self.origin.module else self.task_id

    def describe(self) -> TaskDescription:
        """Describe the task for a stored file.

        Returns:
            Its id, the options that were changed, and how a user registered it, as JSON can hold them.
        """
        definition: Definition | None = None
        if self.origin.module:
            base = self.origin.bases[-1] if self.origin.bases else type(self).__name__
            definition = {"base": base, "options": described(self.origin.options)}
        return {"task": self.task_id, "options": described(self.changes), "definition": definition}

    # Changing them.

    def with_options(self, options: OptionValues) -> Self:
        """Change options. A bad name or value is an error, and so is an option that would have no effect.

        Args:
            options: their new values, by name.

        Returns:
            A new task.
        """
        return self.with_accepted_options(options, typed=options)

    def with_accepted_options(self, options: OptionValues, typed: Collection[str] = ()) -> Self:
        """Change options that were accepted before, perhaps by an earlier release, and so may be without effect.

        Args:
            options: their new values, by name.
            typed: the names of those that a user has just given, which are checked as by `with_options`.

        Returns:
            A new task.
        """
        if not options:
            return self
        given = plain_options(options)
        # A new part comes first, since it decides which other options there are.
        start = self._with_parts(given)
        values = {name: value for name, value in given.items() if name not in self.parts}
        task = start._with_values(start._implied_options(values) | values)
        task._check_given_options({name: value for name, value in values.items() if name in typed})
        before, after = described(start.options()), described(task.options())
        for name, reason in task.unused_options().items():
            if name in typed and after[name] != before[name]:
                raise ValueError(f"{name}={checks.show(given[name])} does nothing {reason}")
        has_callables = any(callable(value) for value in given.values())
        differs = without_threads(after) != without_threads(described(self.options()))
        return dataclasses.replace(
            task,
            changes={**self.changes, **given},
            altered=self.altered or has_callables or differs,
            grid=() if given.keys() & self.grid_options else self.grid,
        )

    def with_defaults(self, options: OptionValues) -> Self:
        """Change options, but not those that the task's registration or its user has chosen.

        Args:
            options: their new values, by name.

        Returns:
            A new task.
        """
        return self.with_accepted_options(
            {name: value for name, value in options.items() if name not in self.chosen_options}
        )

    def with_stored_options(self, stored: OptionValues, given: OptionValues) -> Self:
        """Apply the options of a stored run, and new ones over them. A stored callable is never imported.

        Args:
            stored: the options as the run's file holds them.
            given: the options that the user gives now.

        Returns:
            A new task.
        """
        given = plain_options(given)
        for name in self.custom_callables(stored):
            if name not in given and not callable(stored[name]):
                raise ValueError(
                    f"this policy was trained with a custom {name}, {checks.show(stored[name])}. Loading it imports "
                    f"nothing, so give the {name} again, or give benchmark --standard (standard=True in Python)"
                )
        return self.with_accepted_options(self._stored_options_to_keep(stored, given) | given, typed=given)

    def with_threads(self, count: int) -> Self:
        """Share the steps out over threads, unless the user chose a number. Results do not change.

        Args:
            count: the number of threads.

        Returns:
            A new task, which does not count as altered.
        """
        if "num_threads" in self.chosen_options:
            return self
        return self._with_values({"num_threads": count})

    def for_episode(self, options: OptionValues | None) -> Self:
        """Apply the options that `reset` was given.

        Args:
            options: some of `reset_option_names`, or None.

        Returns:
            The task of that one episode.
        """
        if options is not None and not isinstance(options, Mapping):
            raise TypeError(f"the options of reset must be a dict, got {checks.show(options)}")
        if not options:
            return self
        checks.known_names("reset option", options, self.reset_option_names())
        return self.with_options(options)

    def _with_parts(self, given: OptionValues) -> Self:
        """The task with the parts that are given whole, such as a reward. All other names must then be known."""
        new_parts = {name: given[name] for name in self.parts if name in given and name in declared_options(self)}
        task = dataclasses.replace(self, **new_parts) if new_parts else self
        known = task.option_names()
        for name in sorted(given):
            if name in known:
                continue
            if name in self.options():
                raise ValueError(f"{name} is an option of the built-in {' or '.join(new_parts)}, which you replaced")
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
