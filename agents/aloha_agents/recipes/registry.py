"""The recipes of each task, by name."""

import dataclasses
import tomllib
from collections.abc import Sequence
from importlib import resources
from typing import NamedTuple, Unpack

from aloha_agents.option_types import TrainingOptions
from aloha_agents.recipes.recipe import AsymmetricRecipe, DqnRecipe, MappoRecipe, PpoRecipe, Recipe, SacRecipe
from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.core.registry import calling_module
from aloha_env.tasks import ALL_TASKS, Task, make_task

# The recipes that suit any task. A built-in task has its own values for them, in its family's recipes.toml.
_GENERAL_RECIPES: dict[str, Recipe] = {
    "asymmetric": AsymmetricRecipe(),
    "mappo": MappoRecipe(features="general", window=4),
    "general": PpoRecipe(
        features="general",
        recurrent=64,
        truth_weight=0.5,
        truth_cost=0.3,
        steps=1_500_000,
        rollout_steps=50,
        batch_size=400,
        learning_rate=2e-3,
        initial_noise=0.35,
        overshoot_cost=0.002,
    ),
    "ppo": PpoRecipe(),
    "sac": SacRecipe(),
    "dqn": DqnRecipe(),
}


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
    """Register the recipes of the built-in tasks in the recipes.toml of a family's package.

    Each task has a table there. It names its `default` recipe, and its other plain values hold for all of its recipes.
    A table inside it changes one recipe, which starts from the general one of its name, or from its `base`.
    """
    tables = tomllib.loads(resources.files(package).joinpath("recipes.toml").read_text(encoding="utf-8"))
    for task_id, table in tables.items():
        _DEFAULTS[task_id] = table.pop("default")
        for_all = {name: value for name, value in table.items() if not isinstance(value, dict)}
        recipes = {name: one.with_values(for_all) for name, one in _general_recipes(make_task(task_id)).items()}
        for name, changes in table.items():
            if name not in for_all:
                recipes[name] = recipes[changes.pop("base", name)].with_values(changes)
        _RECIPES[task_id] = {name: dataclasses.replace(one, chosen=frozenset()) for name, one in recipes.items()}


def _general_recipes(task: Task) -> dict[str, Recipe]:
    return {name: one for name, one in _GENERAL_RECIPES.items() if one.many_agents in (None, bool(task.agent_shape))}


def _registered_for(task: Task) -> dict[str, Recipe]:
    return {
        name: recipe
        for task_id in reversed(task.registration.lineage)
        for name, recipe in _RECIPES.get(task_id, {}).items()
    }


def recipes_of(task: Task) -> dict[str, Recipe]:
    """The general recipes that suit a task, and over them its own and those of its bases."""
    return _general_recipes(task) | _registered_for(task)


def default_recipe(task: Task) -> str:
    for task_id in task.registration.lineage:
        # A built-in task's default suits that task only, so a user's task does not inherit it.
        applies = task_id == task.task_id or ALL_TASKS[task_id].registration.module is not None
        if applies and task_id in _DEFAULTS:
            return _DEFAULTS[task_id]
    return "general" if task.agent_shape else "asymmetric"


def comes_with_task(task: Task, name: str) -> bool:
    """Whether a new process has this recipe once it has imported the task."""
    modules = {_ORIGINS[task_id, name].module for task_id in task.registration.lineage if (task_id, name) in _ORIGINS}
    return name in recipes_of(task) and modules <= {task.registration.module}


def find_recipe(task: Task, name: str) -> Recipe:
    recipes = recipes_of(task)
    return recipes[checks.choice(f"recipe for {task.task_id}", name, recipes)]
