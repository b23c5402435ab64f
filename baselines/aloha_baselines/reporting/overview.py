"""A line for each task and agent: who scores what, who wins, and whether anything is left to win."""

from collections.abc import Sequence

from aloha_baselines.benchmark.comparison import LEARNED_KINDS, RANKED_KINDS
from aloha_baselines.benchmark.protocol import LEAST_RUNS, MATCHING_GAP, MATCHING_REACH, SOLVED_SHARE
from aloha_baselines.records import Estimate, Row
from aloha_baselines.reporting.tables import TaskResults, labels, policy_name

HEADINGS = ("task", "fixed", "best classical", "agent [95%]", "oracle", "agent against classical", "status")


def rules(protocol: int) -> str:
    """How the overview is read, under a version of the protocol."""
    sentences = [
        "Each agent, and each policy of your own whether learned or not, has a line.",
        "The columns of baselines have the best one of that kind that played and kept the task's limits.",
        "Best classical leaves out baselines that are told more than an agent.",
    ]
    if protocol > 1:
        sentences.append(
            f"Two scores match if they differ by less than {MATCHING_GAP:.1%} of the reference, "
            f"and the interval lies within {MATCHING_REACH:.0%}."
        )
    sentences += [
        "One side wins if the 95% interval of the paired difference excludes 0, and else the result is inconclusive.",
        f"A task is solved once either side has {SOLVED_SHARE:.0%} of the best oracle's score, and is open until then.",
        "It has no status if that oracle is clearly beaten.",
    ]
    if protocol > 1:
        sentences.append("A policy that sees or hears more than the task's default solves nothing.")
    return " ".join(sentences)


def overview(tasks: Sequence[TaskResults]) -> list[list[str]]:
    """The line of headings, and a line for each task and each policy that is not a baseline."""
    return [list(HEADINGS), *(line for task in tasks for line in _lines(task))]


def _lines(task: TaskResults) -> list[list[str]]:
    fixed, classical, oracle = best(task, ["fixed"]), best(task, RANKED_KINDS), best(task, ["oracle"])
    agents: list[Row | None] = [row for row in task.rows if not row["baseline"]]
    return [
        [
            task.task_id,
            _score(task, fixed),
            _score(task, classical, named=True),
            _score(task, agent, named=True, with_interval=True),
            _score(task, oracle),
            comparison(agent, task.protocol),
            status(task),
        ]
        for agent in agents or [None]
    ]


def best(task: TaskResults, kinds: Sequence[str]) -> Row | None:
    """The best policy of these kinds that kept the task's limits."""
    entered = [row for row in task.rows if row["kind"] in kinds and row["fair_enough"]]
    return max(entered, key=lambda row: row["score"]["value"], default=None)


def _score(task: TaskResults, row: Row | None, named: bool = False, with_interval: bool = False) -> str:
    if row is None:
        return "-"
    score = row["score"]
    text = f"{score['value']:.3f}"
    if with_interval:
        text += f" [{score['low']:.3f}, {score['high']:.3f}]"
    notes = [policy_name(row)] if named else []
    notes += labels(row)
    for metric in task.metrics:
        value = row["metrics"][metric["name"]]
        if metric["headline"] and value is not None:
            notes.append(metric["headline"].format(value))
    return f"{text} ({', '.join(notes)})" if notes else text


def verdict(gap: Estimate, protocol: int) -> str:
    """A word for a policy's paired difference from the best baseline."""
    if protocol > 1 and abs(gap["value"]) < MATCHING_GAP and max(-gap["low"], gap["high"]) < MATCHING_REACH:
        return "matches"
    if gap["low"] > 0:
        return "wins"
    if gap["high"] < 0:
        return "loses"
    return "inconclusive"


def comparison(learned: Row | None, protocol: int) -> str:
    if learned is not None and not learned["fair_enough"]:
        return "does not count"
    if learned is None or learned["difference"] is None:
        return "-"
    gap, runs = learned["difference"], learned["runs"]
    text = f"{verdict(gap, protocol)}, {gap['value']:+.4f} [{gap['low']:+.4f}, {gap['high']:+.4f}]"
    if learned["kind"] not in LEARNED_KINDS:
        text += f" ({learned['kind']})"
    if runs < LEAST_RUNS:
        text += " (only 1 run)" if runs == 1 else f" (only {runs} runs)"
    return text


def status(task: TaskResults) -> str:
    """Whether the task is "solved" or "open", or "-" if these results cannot tell."""
    oracle, scores = best(task, ["oracle"]), []
    for row in task.rows:
        if row["kind"] in (*RANKED_KINDS, *LEARNED_KINDS) and row["fair_enough"] and not row["extra_information"]:
            scores.append(row["score"]["value"])
    # An oracle aims at the task's own reward, so it bounds nothing under another.
    if oracle is None or not scores or oracle["score"]["value"] <= 0 or task.has_custom_reward:
        return "-"
    if max(scores) >= oracle["score"]["value"] + MATCHING_GAP:
        return "-"
    word = "solved" if max(scores) >= SOLVED_SHARE * oracle["score"]["value"] else "open"
    return f"{word}, with changed options" if task.is_changed else word
