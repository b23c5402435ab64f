"""Results split by task, which is how every table and picture shows them."""

import re
from dataclasses import dataclass

from aloha_baselines.evaluation.protocol import PROTOCOL_VERSION
from aloha_baselines.records import MetricDescription, Results, Row
from aloha_env import checks
from aloha_env.core.rules import without_threads

# The label of an agent of ours whose inputs were designed for its task.
HAND_MADE = "hand-made features"


@dataclass(frozen=True)
class TaskResults:
    """One task's part of some results.

    Attributes:
        base: the task that a user's task was registered on. None for a built-in one.
        options: how it differs from that base, or from the built-in task.
        rows: those that tables show.
        left_out: the names of the baselines that played too, but are not shown.
        is_changed: whether it was played with other options than it was registered with.
        protocol: the version of the protocol that judged it.
    """

    task_id: str
    base: str | None
    options: dict[str, object]
    reference: str
    metrics: list[MetricDescription]
    steady: bool
    rows: list[Row]
    left_out: tuple[str, ...] = ()
    is_changed: bool = False
    protocol: int = PROTOCOL_VERSION

    @property
    def title(self) -> str:
        """The id, and how the task differs from a built-in one."""
        changes = ", ".join(f"{name}={checks.show(value)}" for name, value in without_threads(self.options).items())
        details = " with ".join(filter(None, [self.base, changes]))
        return f"{self.task_id} ({details})" if details else self.task_id

    @property
    def has_custom_reward(self) -> bool:
        """Whether the reward is a user's callable, which is stored as "<name>" or "module:name"."""
        return bool(re.search("[<:]", str(self.options.get("reward", ""))))


def by_task(results: Results) -> list[TaskResults]:
    return [_of_task(results, task_id) for task_id in dict.fromkeys(row["task"] for row in results["rows"])]


def _of_task(results: Results, task_id: str) -> TaskResults:
    base, options = None, results["options"][task_id]
    if definition := results["definitions"][task_id]:
        base, options = definition["base"], definition["options"] | options
    rows = [row for row in results["rows"] if row["task"] == task_id]
    return TaskResults(
        task_id=task_id,
        base=base,
        options=options,
        reference=results["references"][task_id],
        metrics=results["metrics"][task_id],
        steady=results["steady"][task_id],
        rows=[row for row in rows if row["shown"]],
        left_out=tuple(row["policy"] for row in rows if not row["shown"]),
        is_changed=bool(without_threads(results["options"][task_id])),
        protocol=results["protocol"]["version"],
    )


def policy_name(row: Row) -> str:
    """The policy's name on one line."""
    return " ".join(row["policy"].split())


def labels(row: Row) -> list[str]:
    """What a policy had beyond the task's plain observations."""
    return [*row["extra_information"], HAND_MADE] if row["hand_made_features"] else row["extra_information"]


def exceeds_bound(row: Row) -> bool:
    return row["bound"] is not None and row["bound"]["exceeded"]
