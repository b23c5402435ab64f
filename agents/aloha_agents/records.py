"""The types of what a run stores about itself. They are plain dictionaries, as their files hold them."""

from typing import Any

from aloha_baselines.records import CurvePoint
from aloha_env.core.rules import TaskDescription


class PlanDescription(TaskDescription):
    """All that decides a run: its task, its recipe's name, its seed, and the value of every training option."""

    recipe_name: str
    seed: int
    recipe: dict[str, Any]


class About(PlanDescription):
    """Where a trained policy came from.

    Attributes:
        command: a command that trains it again.
        versions: of aloha-env, Python and the libraries.
        steps: the steps that it was trained for.
        resumed_at: the steps at which its run was resumed from a checkpoint.
        curve: its validation scores along the way.
    """

    command: str
    versions: dict[str, str]
    steps: int
    resumed_at: list[int]
    curve: list[CurvePoint]
