"""A baseline's settings, which are a frozen dataclass of positive numbers, and the files of tuned ones."""

import dataclasses
import numbers
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeVar, cast

from aloha_baselines import storage
from aloha_baselines.records import TunedSettings
from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.core import Task
from aloha_env.core.rules import described, without_threads
from aloha_env.tasks import find_task

# An instance of a baseline's own dataclass.
Settings = Any
Value = TypeVar("Value")


def tunable(default: Value, low: float | Callable[..., float] = 1e-5, high: float = 1e6, spread: float = 1.0) -> Value:
    """A field with limits. Without them the baseline would clip it, and the search would drift on a plateau.

    Args:
        default: a positive number, or a tuple of them.
        low: the lowest value to try, or a function that finds it from the task.
        high: the highest value to try.
        spread: scales the first steps of the search. Under 1 suits a setting to which the score is sensitive.
    """
    return dataclasses.field(default=default, metadata={"low": low, "high": high, "spread": spread})


def probability(default: float) -> float:
    """A field that tuning keeps at 1 or under."""
    return tunable(default, high=1)


def ratio_between_phases(default: Value) -> Value:
    """A field of ratios q_(i+1)/q_i, which tuning keeps within the range of the task's actions."""
    return tunable(default, lambda task: task.actions.min_backoff_ratio, 1)


def from_task(default: Value) -> Value:
    """A field that the baseline's `adapt` fills in, and that tuning leaves alone."""
    return dataclasses.field(default=default, metadata={"tuned": False})


def for_task(settings: Settings, task: object) -> Settings:
    """The `adapt` of a baseline whose settings fit themselves to a task, by a method of this name."""
    return settings.for_task(task)


def tunable_fields(settings: Settings | None) -> list[dataclasses.Field]:
    """The fields that hold a number or a tuple of numbers."""
    if settings is None:
        return []
    open_to_tuning = [field for field in dataclasses.fields(settings) if field.metadata.get("tuned", True)]
    return [field for field in open_to_tuning if _is_numeric(getattr(settings, field.name))]


def _is_numeric(value: object) -> bool:
    parts = value if isinstance(value, tuple) else (value,)
    return len(parts) > 0 and all(isinstance(part, numbers.Real) and not isinstance(part, bool) for part in parts)


def with_values(settings: Settings, values: Mapping[str, object]) -> Settings:
    """`settings` with new values, which are given as JSON holds them."""
    checks.known_names("setting", values, [field.name for field in tunable_fields(settings)])
    changes = {}
    for name, value in values.items():
        present = getattr(settings, name)
        dimensions = 1 if isinstance(present, tuple) else 0
        if checks.numbers_within(name, value, 1e-300, 1e300).ndim != dimensions:
            raise InputError(f"{name} must be like {checks.show(present)}, got {checks.show(value)}")
        changes[name] = tuple(value) if isinstance(value, list) else value
    return dataclasses.replace(settings, **changes)


# What `tune` returned, or the file that it wrote.
Tuning = Mapping[str, object] | str | os.PathLike[str]


def read_tuning(tuned: Tuning) -> TunedSettings:
    content = tuned if isinstance(tuned, Mapping) else storage.read_json(storage.user_path(tuned), "tuning")
    source = "tuned" if isinstance(tuned, Mapping) else os.fspath(tuned)
    settings = content.get("settings")
    if not isinstance(content.get("task"), str) or not isinstance(settings, dict):
        raise InputError(f"tuned must be what tune returned or wrote, got {checks.show(tuned)}")
    if not isinstance(content.get("options", {}), dict):
        raise InputError(f"the options in {source} must be a table, got {checks.show(content['options'])}")
    for baseline, values in settings.items():
        if not isinstance(values, dict):
            raise InputError(f"the settings of {baseline} in {source} must be a table, got {checks.show(values)}")
        for name, value in values.items():
            checks.numbers_within(f"in {source}, {baseline}'s {name}", value, 1e-300, 1e300)
    return cast(TunedSettings, {"options": {}, "definition": None, **content})


def differences_from(task: Task, tuning: TunedSettings) -> dict[str, tuple[object, object]]:
    """The values in tuning and now, of each option in which the task is not the one that was tuned on."""
    if task.describe()["definition"] != tuning["definition"]:
        return {"definition": (tuning["definition"], task.describe()["definition"])}
    usual, then, now = described(find_task(task.task_id).options()), tuning["options"], task.describe()["options"]
    values = {name: (then.get(name, usual.get(name)), now.get(name, usual.get(name))) for name in {**then, **now}}
    return {name: pair for name, pair in without_threads(values).items() if pair[0] != pair[1]}


def check_tuning_applies(tuned: Tuning | None, tasks: Sequence[Task], unknown: Collection[str] = ()) -> None:
    """Refuse settings that were tuned for none of these tasks as they are played, apart from `unknown` options."""
    if tuned is None:
        return
    tuning = read_tuning(tuned)
    by_id = {task.task_id: task for task in tasks}
    if tuning["task"] not in by_id:
        raise InputError(f"the tuned settings are for {checks.show(tuning['task'])}, not for {', '.join(by_id)}")
    for name, (then, now) in differences_from(by_id[tuning["task"]], tuning).items():
        if name not in unknown:
            raise InputError(
                f"the settings were tuned with {name}={checks.show(then)}, but the task as played has "
                f"{checks.show(now)}: play it with the same options, or tune for these"
            )
