"""The recipes of each task, by name."""

import functools
import tomllib
from collections.abc import Sequence
from importlib import resources
from typing import Any, NamedTuple, Unpack

from aloha_agents.option_types import TrainingOptions
from aloha_agents.recipes.recipe import Recipe
from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.core.registry import calling_module
from aloha_env.tasks import ALL_TASKS, Task, make_task

# The recipe that every task has, and the default of a user's task with many agents.
GENERAL = "general"
# The default of a user's task with one agent. It is the same for all tasks, but for its discount and its steps.
ASYMMETRIC = "asymmetric"
# The recipe with a central critic, for the tasks with many agents that have a table for it.
MAPPO = "mappo"


class _Origin(NamedTuple):
    """Where a user's recipe came from.

    Attributes:
        module: the module that registered it.
        earlier_default: the task's default recipe before that.
    """

    module: str | None
    earlier_default: str


_RECIPES: dict[str, dict[str, Recipe]] = {}
_DEFAULTS: dict[str, str] = {}
# By task id and name.
_ORIGINS: dict[tuple[str, str], _Origin] = {}


def register_recipe(
    name: str,
    tasks: str | Sequence[str],
    *,
    base: str | Recipe | None = None,
    default: bool = False,
    **settings: Unpack[TrainingOptions],
) -> None:
    """Give a name to training options for some tasks, and for every task that is based on them.

    Args:
        name: what `train` takes as its `recipe`.
        tasks: one id or several.
        base: the name of the recipe to start from. By default, each task's default.
        default: make it what `train` uses on these tasks when no recipe is named.
        **settings: any training options, such as `steps`.

    Example:
        >>> register_recipe("long", "SlottedAloha-v0", base="general", steps=10_000_000)
    """
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"a recipe needs a name, got {checks.show(name)}")
    checks.flag("default", default)
    module = calling_module()
    made = {}
    for task in map(make_task, [tasks] if isinstance(tasks, str) else tasks):
        # A module may register its own recipe again, as a notebook's cell does. That must not build on the earlier one.
        earlier = _ORIGINS.get((task.task_id, name))
        if name in _registered_for(task) and (module is None or earlier is None or module != earlier.module):
            raise InputError(f"{task.task_id} already has a recipe called {name!r}: choose another name")
        earlier_default = earlier.earlier_default if earlier else default_recipe(task)
        start = base if isinstance(base, Recipe) else find_recipe(task, base or earlier_default)
        made[task.task_id] = start.with_values(settings), _Origin(module, earlier_default)
    if not made:
        raise InputError("tasks must name at least one task, got none")
    for task_id, (recipe, origin) in made.items():
        _RECIPES.setdefault(task_id, {})[name] = recipe
        _ORIGINS[task_id, name] = origin
        if default:
            _DEFAULTS[task_id] = name


def register_family_recipes(package: str) -> None:
    """Register every built-in recipe for each task in the recipes.toml of a family's package."""
    tables = _read_tables(package)
    for task_id, of_task in tables["tasks"].items():
        for name, of_recipe in _read_tables("aloha_agents.recipes")["recipes"].items():
            values = tables.get("family", {}) | of_recipe | of_task.get("all", {}) | of_task.get(name, {})
            _RECIPES.setdefault(task_id, {})[name] = Recipe.from_values(values)
        if not make_task(task_id).agent_shape:
            values = _read_tables("aloha_agents.recipes")[ASYMMETRIC] | of_task.get(ASYMMETRIC, {})
            _RECIPES[task_id][ASYMMETRIC] = Recipe.from_values(values)
        if MAPPO in of_task:
            _RECIPES[task_id][MAPPO] = Recipe.from_values(of_task["all"] | of_task[MAPPO])
        _DEFAULTS[task_id] = of_task["default"]


@functools.cache
def _read_tables(package: str) -> dict[str, Any]:
    return tomllib.loads(resources.files(package).joinpath("recipes.toml").read_text(encoding="utf-8"))


def _registered_for(task: Task) -> dict[str, Recipe]:
    return {
        name: recipe
        for task_id in reversed(task.registration.lineage)
        for name, recipe in _RECIPES.get(task_id, {}).items()
    }


def recipes_of(task: Task) -> dict[str, Recipe]:
    """The recipes of a task and of its bases. A task of a new family starts with some that suit any task."""
    registered = _registered_for(task)
    if ALL_TASKS[task.registration.lineage[-1]].registration.module is None:
        return registered
    tables = _read_tables("aloha_agents.recipes")
    for_any = {
        name: Recipe.from_values(tables["recipes"][name] | values) for name, values in tables["new_family"].items()
    }
    if not task.agent_shape:
        for_any[ASYMMETRIC] = Recipe.from_values(tables[ASYMMETRIC] | tables["new_family_asymmetric"])
    return for_any | registered


def default_recipe(task: Task) -> str:
    for task_id in task.registration.lineage:
        # A built-in task's default suits that task only, so a user's task does not inherit it.
        applies = task_id == task.task_id or ALL_TASKS[task_id].registration.module is not None
        if applies and task_id in _DEFAULTS:
            return _DEFAULTS[task_id]
    return GENERAL if task.agent_shape else ASYMMETRIC


def comes_with_task(task: Task, name: str) -> bool:
    """Whether a new process has this recipe once it has imported the task."""
    modules = {_ORIGINS[task_id, name].module for task_id in task.registration.lineage if (task_id, name) in _ORIGINS}
    return name in recipes_of(task) and modules <= {task.registration.module}


def find_recipe(task: Task, name: str) -> Recipe:
    recipes = recipes_of(task)
    return recipes[checks.choice(f"recipe for {task.task_id}", name, recipes)]
