"""The options with which a task is played: those that were given, over those that its policies were trained with."""

from collections.abc import Sequence

from aloha_agents.external.agent import Training, training_of
from aloha_agents.policies.trained import TrainedPolicy
from aloha_baselines.evaluation.copies import Original
from aloha_env import checks
from aloha_env.core import Task
from aloha_env.core.rules import without_threads
from aloha_env.options import OptionValues


def as_played(task: Task, policies: Sequence[object], given: OptionValues, shares_feedback: bool = False) -> Task:
    """The registered `task` with its options. Policies that were trained on another task have no say.

    With `shares_feedback`, the baselines see what the policy saw, as beside a single run.
    """
    candidates = []
    for policy in policies:
        training = training_of(policy)
        if training is not None and training.task["task"] == task.task_id:
            _require_same_definition(task, training)
            own = training.view.action_options if shares_feedback else training.view.policy_options
            shared = {
                name: value for name, value in without_threads(training.task["options"]).items() if name not in own
            }
            if shared.get("max_episode_steps") in (None, -1, checks.MAX_SLOTS):  # A score needs a time limit.
                shared.pop("max_episode_steps", None)
            candidates.append(task.with_options(given, stored=shared))
    played, *others = candidates or [task.with_options(given)]
    for other in others:
        if differing := _differences(played, other):
            raise ValueError(
                f"the policies of {task.task_id} were trained with different values of {', '.join(differing)}: "
                "give the values that all should play with, or --standard (standard=True in Python)"
            )
    # A stored run is scored as it was, also under options that an earlier release accepted.
    if given or not (candidates and all(isinstance(policy, TrainedPolicy) for policy in policies)):
        played.check_scoring()
    played.engine(1)  # It refuses a task that cannot be played, before any job starts.
    return played


def _require_same_definition(task: Task, training: Training) -> None:
    then, now = training.task["definition"], task.describe()["definition"]
    if then != now:
        raise ValueError(
            f"{task.task_id} was {then} in training, but is now {now}. Register it as it was, "
            "or give benchmark --standard (standard=True in Python) to play it as it is now"
        )


def _differences(one: Task, other: Task) -> list[str]:
    ours, theirs = one.options(), other.options()
    names = sorted(without_threads({**one.changes, **other.changes}))
    return [name for name in names if not _are_alike(ours.get(name), theirs.get(name))]


def _are_alike(one: object, other: object) -> bool:
    """Each of several live environments may have made its own reward from the same code."""
    return one == other or (callable(one) and Original(one).is_like(Original(other)))
