"""The tasks by their ids."""

import dataclasses
import sys
import warnings
from collections import ChainMap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

import gymnasium
from gymnasium.spaces import Box, Discrete

from aloha_env import checks, named_modules
from aloha_env.checks import InputError
from aloha_env.core.rules import described
from aloha_env.core.task import Task
from aloha_env.options import Option, OptionValues, declared_options, plain_options

# What is played where no task is named.
MAIN_TASK = "SlottedAloha-v0"
# The ids of `gymnasium.make`, those of `parallel_env`, and both.
TASKS: dict[str, Task] = {}
PARALLEL_TASKS: dict[str, Task] = {}
ALL_TASKS: Mapping[str, Task] = ChainMap(PARALLEL_TASKS, TASKS)


class _CarriedId(str):
    """An id that takes its task along in a pickled env spec, to workers in which nothing registered it."""

    task: Task

    def __deepcopy__(self, memo: object) -> Self:
        return self


def register_task(
    task_id: str,
    base: str | Task = MAIN_TASK,
    *,
    grid: Sequence[OptionValues] | None = None,
    least_fairness: float | None = None,
    longest_wait: float | None = None,
    most_starved: float | None = None,
    least_served: float | None = None,
    **options: object,
) -> None:
    """Give an id to a task, so that it can be made, trained and benchmarked like the built-in ones.

    Args:
        task_id: a new id, such as "MyCell-v0". The module or notebook that registered it may register it again.
        base: the id of the task to start from, whose baselines, recipes and shipped agent it inherits. For a family of
            your own, an instance of its `aloha_env.core.Task`.
        grid: the networks on which the benchmark looks for the worst score, as in [{"num_nodes": 20, "snr_db": 0}].
            By default the base's, unless the options change the networks.
        least_fairness: the mean Jain index that a policy needs for its score to count; by default the base's.
        longest_wait: likewise, the most slots that newcomers may wait for their first success, on average.
        most_starved: likewise, the largest share of the nodes that may go a whole window without a success.
        least_served: likewise, the least share of a burst's devices that must be served.
        **options: any options of the base, `scenario` and `reward` among them. They become the task's defaults.

    Example:
        >>> register_task("SmallCell-v0", base="SlottedAloha-v0", num_nodes=8, max_episode_steps=20)
        >>> gymnasium.make("SmallCell-v0").reset(seed=0)[1]["num_nodes"]
        np.int64(8)
    """
    if not isinstance(task_id, str) or ":" in task_id or not gymnasium.envs.registration.ENV_ID_RE.fullmatch(task_id):
        raise InputError(f"a task id must be a name such as 'MyCell-v0', got {checks.show(task_id)}")
    module = calling_module()
    earlier = ALL_TASKS.get(task_id)
    # A module may register its own task again, as a notebook's cell does.
    is_own = earlier is not None and module is not None and earlier.registration.module == module
    if task_id in gymnasium.registry and not is_own:
        raise InputError(f"the id {task_id!r} is taken: choose another name, or another version after -v")
    if isinstance(base, Task):
        _check_view(base)
        start, inherited = base, _changed_fields(base)
        bases: tuple[str, ...] = ()
    else:
        start = find_task(_imported(base), "base")
        bases, inherited = start.registration.lineage, dict(start.registration.options)
    if task_id in bases:
        raise InputError(f"a task cannot be its own base, got {task_id!r}: choose another id")

    task = make_task(start, options)
    task = _with_limit(task, "least_fairness", least_fairness, 0, 1)
    task = _with_limit(task, "longest_wait", longest_wait, 1, checks.MAX_SLOTS)
    task = _with_limit(task, "most_starved", most_starved, 0, 1)
    task = _with_limit(task, "least_served", least_served, 0, 1)
    registration = task.registration._replace(
        task_id=task_id,
        bases=bases,
        module=module,
        options={**inherited, **plain_options(options)},
        defaults=described(task.options()),
        view=task.view,
        grid=task.grid if grid is None else _checked_grid(task, grid),
    )
    task = dataclasses.replace(task, registration=registration, changes={})
    _register_with_gymnasium(task)
    if earlier is not None:
        del (PARALLEL_TASKS if earlier.agent_shape else TASKS)[task_id]
        if earlier.describe() != task.describe():
            warnings.warn(f"{task_id} has a new definition, but tasks that are based on it keep theirs", stacklevel=2)
    (PARALLEL_TASKS if task.agent_shape else TASKS)[task_id] = task


def _check_view(task: Task) -> None:
    """Refuse a new family that training and the benchmark could not serve."""
    view = task.view
    name, seen, acted = type(view).__name__, view.observation_space, view.action_space
    if not isinstance(getattr(view, "kind", None), str):
        raise InputError(f"{name} needs a name of its own for stored policies, as in kind = 'my family'")
    if not isinstance(seen, Box) or len(seen.shape) != 1:
        raise InputError(f"the observation_space of {name} must be a Box with one axis, got {seen}")
    is_discrete = isinstance(acted, Discrete) and acted.start == 0
    is_box = isinstance(acted, Box) and len(acted.shape) == 1 and acted.is_bounded()
    if not (is_discrete or is_box):
        raise InputError(f"the action_space of {name} must be Discrete(n) or a bounded Box with one axis, got {acted}")


def _changed_fields(task: Task) -> dict[str, object]:
    """The options that a task was constructed with, where they are not its class's defaults."""
    values = plain_options(task.options())
    return {name: values[name] for name, option in declared_options(task).items() if values[name] != option.default}


def calling_module() -> str | None:
    """The module that called the function that asks, by the name that imports it. None if it is one of ours."""
    caller = sys._getframe(2).f_globals
    name = caller.get("__name__", "__main__")
    if name.startswith(("aloha_env.", "aloha_baselines.", "aloha_agents.")):
        return None
    if name in ("__main__", "__mp_main__") and "__file__" in caller:
        return Path(caller["__file__"]).stem
    return name


def _checked_grid(task: Task, grid: object) -> tuple[OptionValues, ...]:
    if not isinstance(grid, list | tuple) or not all(isinstance(point, Mapping) and point for point in grid):
        raise InputError(f"grid must be a list of reset options, as in [{{'num_nodes': 20}}], got {checks.show(grid)}")
    for point in grid:
        task.for_episode(point)
    return tuple(plain_options(point) for point in grid)


def _with_limit(task: Task, name: str, value: float | None, low: float, high: float) -> Task:
    """The task with a limit such as `least_fairness`, which one of its metrics must take."""
    if value is None or checks.number(name, value, low, high) == task.registration.limits.get(name):
        return task
    limits = {**task.registration.limits, name: float(value)}
    limited = dataclasses.replace(task, registration=task.registration._replace(limits=limits))
    before, after = ([(metric.at_least, metric.at_most) for metric in one.metrics()] for one in (task, limited))
    if after == before:
        raise InputError(f"{name}={value:g} does nothing on {task.task_id}, which has no such metric")
    return limited


def _register_with_gymnasium(task: Task) -> None:
    task_id = task.task_id
    if task.registration.module is not None:
        task_id = _CarriedId(task_id)
        task_id.task = task
    entry_point = "aloha_env.single:AlohaEnv"
    arguments: dict[str, object] = {"task_id": task_id}
    if task.agent_shape:
        entry_point = "aloha_env.single:refuse_many_agents"
        arguments["team_reward"] = True
    gymnasium.registry.pop(task.task_id, None)
    try:
        gymnasium.register(
            task.task_id,
            entry_point=entry_point,
            vector_entry_point="aloha_env.vector:AlohaVectorEnv",
            max_episode_steps=task.max_episode_steps,
            kwargs=arguments,
        )
    except gymnasium.error.Error as error:
        raise InputError(f"Gymnasium refuses the id {task.task_id!r}: {error}") from error


def _imported(name: str) -> str:
    """The id in "module:Id", after the import that registers it."""
    if not isinstance(name, str) or ":" not in name:
        return name
    module, _, task_id = name.partition(":")
    named_modules.resolve(module, f"module of the task {task_id},")
    return task_id


def find_task(task_id: str, role: str = "task") -> Task:
    """A registered task. It imports nothing, so the id may come from a stored file."""
    if str(task_id) in ALL_TASKS:
        return ALL_TASKS[task_id]
    name, _, version = str(task_id).rpartition("-v")
    if version.isdecimal() and (successor := f"{name}-v{int(version) + 1}") in ALL_TASKS:
        raise InputError(f"{task_id} has been replaced by {successor}: CHANGELOG.md says how they differ")
    known = checks.suggestion(task_id, ALL_TASKS)
    raise InputError(f"unknown {role} {checks.show(task_id)}: {known}. Give a task of your own as MODULE:ID")


def make_task(task: str | Task, options: OptionValues | None = None) -> Task:
    """The task that a user named, as "Id" or "module:Id", with changed options."""
    if isinstance(task, _CarriedId):
        task = task.task
    elif not isinstance(task, Task):
        task = find_task(_imported(task))
    try:
        return task.with_options(options or {})
    except checks.UnknownOptionError as error:
        owners = [task_id for task_id, other in ALL_TASKS.items() if error.name in other.options()]
        if not owners:
            raise
        raise checks.unknown_option(error.name, f" for {task.task_id}: it is for {', '.join(owners)}") from None


def all_task_options() -> dict[str, Option]:
    """The options of all registered tasks. Where several have one name, it is the first task's."""
    found: dict[str, Option] = {}
    for task in ALL_TASKS.values():
        for name, option in task.declared_options().items():
            found.setdefault(name, option)
    return found
