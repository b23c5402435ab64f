"""The registered tasks. Importing this module registers those that come with aloha-env.

A change to a released task's dynamics, spaces or reward needs a new id.
"""

import inspect
from collections.abc import Callable, Iterable
from typing import TypeVar

from aloha_env import checks
from aloha_env.core.registry import ALL_TASKS, MAIN_TASK, TASKS, all_task_options, find_task, make_task
from aloha_env.core.task import Task
from aloha_env.families.nodes import NODE_TASK, register_node_tasks
from aloha_env.families.rach import register_rach_tasks
from aloha_env.families.receiver import register_receiver_tasks
from aloha_env.options import OptionValues, add_to_docstring

__all__ = ["ALL_TASKS", "MAIN_TASK", "NODE_TASK", "TASKS", "Task", "find_task", "make_task"]

register_receiver_tasks()
register_node_tasks()
register_rach_tasks()

_BUILT_IN_OPTIONS = all_task_options()
Documented = TypeVar("Documented")


def lists_task_options(function: Documented) -> Documented:
    """Add the options of the built-in tasks to a docstring, so that `help()` names them."""
    add_to_docstring(function, "Task options (each task has some of them)", _BUILT_IN_OPTIONS, with_defaults=False)
    return function


def refuse_misspelt_arguments(
    function: Callable[..., object], options: OptionValues, task: str | None = None, others: Iterable[str] = ()
) -> None:
    """Refuse an unknown option that is most like an argument of `function`, since a task would suggest one of its own.

    The options of `task`, of all registered tasks, and the `others` are known.
    """
    if task is not None:
        make_task(task)
    if any(name in registered.parts for registered in ALL_TASKS.values() for name in options):
        return  # A user's own part, such as a reward, may bring any option.
    known = [*all_task_options(), *others]
    arguments = [name for name in inspect.signature(function).parameters if name != "options"]
    for name in options:
        nearest = checks.closest(name, arguments + known)
        if nearest in arguments and name not in known:
            raise checks.unknown_option(name, f": did you mean {nearest!r}?")
