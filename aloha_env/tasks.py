"""The registered tasks. Importing this module registers those that come with aloha-env.

A change to a released task's dynamics, spaces or reward needs a new id.
"""

import inspect
from collections.abc import Callable, Iterable

from aloha_env import checks
from aloha_env.core.registry import ALL_TASKS, MAIN_TASK, TASKS, all_task_options, find_task, make_task
from aloha_env.core.task import Task
from aloha_env.families.nodes import NODE_TASK, register_node_tasks
from aloha_env.families.rach import register_rach_tasks
from aloha_env.families.receiver import register_receiver_tasks
from aloha_env.options import OptionValues

__all__ = ["ALL_TASKS", "MAIN_TASK", "NODE_TASK", "TASKS", "Task", "find_task", "make_task"]

register_receiver_tasks()
register_node_tasks()
register_rach_tasks()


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
