"""Tuned settings, as `tune` returns and writes them: reading them, and telling which task they are for."""

import os
from collections.abc import Collection, Mapping, Sequence
from typing import cast

from aloha_baselines import storage
from aloha_baselines.records import TunedSettings
from aloha_env import checks
from aloha_env.core import Task
from aloha_env.core.rules import described, without_threads
from aloha_env.tasks import find_task

# What `tune` returned, or the file that it wrote.
Tuning = Mapping[str, object] | str | os.PathLike[str]


def read_tuning(tuned: Tuning) -> TunedSettings:
    content = tuned if isinstance(tuned, Mapping) else storage.read_json(storage.user_path(tuned), "tuning")
    source = "tuned" if isinstance(tuned, Mapping) else os.fspath(tuned)
    settings = content.get("settings")
    if not isinstance(content.get("task"), str) or not isinstance(settings, dict):
        raise ValueError(f"tuned must be what tune returned or wrote, got {checks.show(tuned)}")
    if not isinstance(content.get("options", {}), dict):
        raise ValueError(f"the options in {source} must be a table, got {checks.show(content['options'])}")
    for baseline, values in settings.items():
        if not isinstance(values, dict):
            raise ValueError(f"the settings of {baseline} in {source} must be a table, got {checks.show(values)}")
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
        raise ValueError(f"the tuned settings are for {checks.show(tuning['task'])}, not for {', '.join(by_id)}")
    for name, (then, now) in differences_from(by_id[tuning["task"]], tuning).items():
        if name not in unknown:
            raise ValueError(
                f"the settings were tuned with {name}={checks.show(then)}, but the task as played has "
                f"{checks.show(now)}: play it with the same options, or tune for these"
            )
