"""A baseline's settings: a frozen dataclass of positive numbers, which tuning searches on a log scale."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping
from typing import Any

from aloha_env import checks


def tunable(default: Any, low: float | Callable[[Any], float] = 1e-5, high: float = 1e6, spread: float = 1.0) -> Any:
    """A field with limits, beyond which it would be clipped and the search would drift on a plateau.

    `low` may be a function of the task. A `spread` under 1 suits a setting in which the score is sharp.
    """
    return dataclasses.field(default=default, metadata={"low": low, "high": high, "spread": spread})


def probability(default: float) -> Any:
    return tunable(default, high=1)


def ratio_between_phases(default: float | tuple[float, ...]) -> Any:
    return tunable(default, lambda task: task.actions.min_backoff_ratio, 1)


def from_task(default: Any) -> Any:
    """A field that the baseline's `adapt` fills in, and that tuning leaves alone."""
    return dataclasses.field(default=default, metadata={"tuned": False})


def tunable_fields(settings: Any) -> list[dataclasses.Field]:
    """The fields that hold a number or a tuple of numbers."""

    def numeric(value: Any) -> bool:
        return all(
            isinstance(one, numbers.Real) and not isinstance(one, bool)
            for one in (value if isinstance(value, tuple) and value else [value])
        )

    fields = dataclasses.fields(settings) if settings is not None else ()
    return [item for item in fields if item.metadata.get("tuned", True) and numeric(getattr(settings, item.name))]


def with_values(settings: Any, values: Mapping[str, Any]) -> Any:
    """`settings` with values as JSON holds them."""
    checks.known_names("setting", values, [item.name for item in tunable_fields(settings)])
    for name, value in values.items():
        if checks.numbers_within(name, value, 1e-300, 1e300).ndim != isinstance(getattr(settings, name), tuple):
            raise ValueError(f"{name} must be like {checks.show(getattr(settings, name))}, got {checks.show(value)}")
    return dataclasses.replace(
        settings, **{name: tuple(value) if isinstance(value, list) else value for name, value in values.items()}
    )
