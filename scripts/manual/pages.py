"""The tables of the README, the scoreboard and the tasks' pages, from the stored results."""

import dataclasses
import re
from collections import Counter
from pathlib import Path

from aloha_baselines import registry
from aloha_baselines.benchmark.comparison import RANKED_KINDS
from aloha_baselines.benchmark.protocol import MATCHING_GAP
from aloha_baselines.records import Row
from aloha_baselines.registry import SHIPPED
from aloha_baselines.reporting import overview, tables
from aloha_baselines.reporting.formats import escaped, markdown_table
from aloha_baselines.reporting.tables import TaskResults, by_task, labels
from aloha_env.tasks import ALL_TASKS
from manual.names import ROOT, short_name
from manual.stored import FOLDER, Board, read_board

# The README's tasks, each with its name there and what an agent must do.
CORE_TASKS = {
    "SlottedAloha-v0": ("Main", "find the best setting of an unknown network"),
    "SlottedAlohaCounts-v0": ("Counts", "follow a changing network from packet counts alone"),
    "SlottedAlohaChannel-v1": ("Channel", "be fast and fair on a realistic channel"),
    "SlottedAlohaLte-v1": ("Lte", "admit a burst of devices to a base station"),
    "SlottedAlohaChurn-v0": ("Churn", "take turns, as nodes that come and go"),
}
_NOT_ON_A_TASKS_PAGE = (tables.SUM_RATE, tables.IQM, tables.DIFFERENCE, tables.REGRET, tables.SETTLING)
_DESCRIPTIONS = {
    "learned": "trained agent",
    "user": "contributed policy",
    "feedback": "classical controller",
    "fixed": "does not adapt",
    "oracle": "oracle",
}
_STANDINGS = {"wins": "ahead", "matches": "level", "inconclusive": "too close to call", "loses": "behind"}
_BLOCK = re.compile(r"(?s)(<!-- written by scripts/update_manual\.py -->\n).*?(?=<!-- end -->)")


def contents(folder: Path = FOLDER) -> dict[Path, str]:
    """Each page that shows results, with the text that it should have."""
    boards = {task_id: read_board(task_id, folder) for task_id in ALL_TASKS}
    tasks = {task_id: _with_every_row(board) for task_id, board in boards.items()}
    every_task = list(tasks.values())
    rankings = "\n\n".join(_ranking(task, boards[task.task_id]) for task in tasks.values())
    blocks = {
        ROOT / "README.md": [_readme([tasks[task_id] for task_id in CORE_TASKS], every_task)],
        ROOT / "docs" / "scoreboard.md": [_all_tasks(every_task), rankings],
    }
    for task in tasks.values():
        blocks[ROOT / "docs" / "tasks" / f"{short_name(task.task_id)}.md"] = [_task_page(task)]
    return {page: _filled(page, texts) for page, texts in blocks.items()}


def _filled(page: Path, texts: list[str]) -> str:
    old, waiting = page.read_text(encoding="utf-8"), iter(texts)
    if len(_BLOCK.findall(old)) != len(texts):
        raise ValueError(f"{page} must have {len(texts)} block(s) that are marked as written by this script")
    return _BLOCK.sub(lambda block: f"{block[1]}{next(waiting)}\n", old)


def _with_every_row(board: Board) -> TaskResults:
    (task,) = by_task(board)
    return dataclasses.replace(task, rows=board["rows"], left_out=())


def _shipped(task: TaskResults) -> Row:
    return next(row for row in task.rows if row["policy"] == SHIPPED)


def _score(row: Row | None) -> str:
    return "-" if row is None else f"{row['score']['value']:.3f}"


def _marks(row: Row) -> str:
    """What follows our agent's score in a table of many tasks."""
    dagger = " \N{DAGGER}" if row["hand_made_features"] else ""
    return dagger if row["fair_enough"] else f"{dagger} (breaks a limit)"


def _dagger_note(tasks: list[TaskResults]) -> str:
    if not any(_shipped(task)["hand_made_features"] for task in tasks):
        return "None of these agents has inputs that were designed for its task."
    return "\N{DAGGER} This agent has hand-made features: inputs that were designed for the task."


def _standing(task: TaskResults) -> str:
    """Where our agent stands against the best classical policy. One that breaks a limit is behind."""
    row = _shipped(task)
    if row["difference"] is None:
        raise ValueError(f"on {task.task_id}, {SHIPPED} was stored without a baseline to compare with")
    return _STANDINGS[overview.verdict(row["difference"], task.protocol)] if row["fair_enough"] else "behind"


def _tally(tasks: list[TaskResults]) -> str:
    counts = Counter(map(_standing, tasks))
    ahead, level, behind = (counts[word] or "none" for word in ("ahead", "level", "behind"))
    text = (
        f"Of all {len(tasks)} tasks, our agents are ahead of the best classical policy on {ahead}, "
        f"level with it (within {MATCHING_GAP}) on {level}, and behind it on {behind}."
    )
    undecided = counts[_STANDINGS["inconclusive"]]
    return f"{text} On {undecided} more, it is too close to call." if undecided else text


def _readme(core: list[TaskResults], every_task: list[TaskResults]) -> str:
    lines = [["task", "the agent must", "fixed setting", "best classical", "our agent", "oracle"]]
    for task in core:
        name, job = CORE_TASKS[task.task_id]
        fixed, classical, oracle = (overview.best(task, kinds) for kinds in (["fixed"], RANKED_KINDS, ["oracle"]))
        ours = _score(_shipped(task)) + _marks(_shipped(task))
        link = f"[{name}](docs/tasks/{short_name(task.task_id)}.md)"
        lines.append([link, job, _score(fixed), _score(classical), ours, _score(oracle)])
    more = "[The scoreboard](docs/scoreboard.md) has them all, with confidence intervals and the command behind each."
    return f"{markdown_table(lines)}\n\n{_dagger_note(core)}\n\n{_tally(every_task)}\n{more}"


def _all_tasks(tasks: list[TaskResults]) -> str:
    lines = [
        ["task", "fixed setting", "best classical", "our agent", "oracle", "agent minus classical [95%]", "status"]
    ]
    for task in tasks:
        fixed, classical, oracle = (overview.best(task, kinds) for kinds in (["fixed"], RANKED_KINDS, ["oracle"]))
        ours = _shipped(task)
        lines.append(
            [
                f"[{task.task_id}](#{task.task_id.lower()})",
                _score(fixed),
                f"{_score(classical)} `{classical['policy']}`" if classical else "-",
                _score(ours) + _marks(ours),
                _score(oracle),
                f"{_standing(task)}: {tables.with_interval(ours['difference'], '+.4f')}",
                overview.status(task),
            ]
        )
    return f"**{_tally(tasks)}**\n\n{markdown_table(lines)}\n\n{_dagger_note(tasks)}"


def _competes(row: Row) -> bool:
    """Whether it knows no more than the task shows, and keeps the task's limits."""
    return row["kind"] in ("learned", "user", *RANKED_KINDS) and row["fair_enough"] and not row["extra_information"]


def _description(task: TaskResults, row: Row) -> str:
    parts = [_DESCRIPTIONS.get(row["kind"], row["kind"])]
    if row["kind"] not in _DESCRIPTIONS:
        parts.insert(0, _DESCRIPTIONS["feedback" if row["baseline"] else "user"])
    parts += [label for label in labels(row) if label not in row["kind"]]
    if row["runs"] > 1:
        parts.append(f"mean of {row['runs']} seeds")
    elif row["kind"] == "learned":
        parts.append("one seed only")
    if not row["fair_enough"]:
        parts.append(f"does not count: {' and '.join(tables.broken_limits(task.metrics, row))}")
    elif row["runs_within_limits"] is not None and row["runs_within_limits"] < row["runs"]:
        parts.append(f"{row['runs'] - row['runs_within_limits']} of which would not count alone")
    return escaped(", ".join(parts))


def _ranking(task: TaskResults, board: Board) -> str:
    """A task's section of the scoreboard."""
    rows = sorted(task.rows, key=lambda row: (not _competes(row), -row["score"]["value"]))
    lines, notes = [["rank", "policy", "what it is", tables.SCORE]], []
    for rank, row in enumerate(rows, 1):
        name, score = f"`{row['policy']}`", tables.with_interval(row["score"], ".4f")
        lines.append([str(rank) if _competes(row) else "-", name, _description(task, row), score])
        if about := board["entries"][row["policy"]]["about"]:
            gap = tables.with_interval(row["difference"], "+.4f")
            notes.append(f"{name}: {escaped(about)} Its score minus that of `{row['rival']}` is {gap}.")
    commands = "\n".join(board["entries"][row["policy"]]["command"] for row in rows)
    versions = ", ".join(sorted({entry["version"] for entry in board["entries"].values()}))
    parts = [
        f"### {task.task_id}",
        f"[The task's page](tasks/{short_name(task.task_id)}.md) has its rules. Reference: {task.reference}.",
        markdown_table(lines),
        *notes,
        f"<details><summary>The command behind each row (aloha-env {versions})</summary>",
        f"```sh\n{commands}\n```",
        "</details>",
    ]
    return "\n\n".join(parts)


def _task_page(task: TaskResults) -> str:
    """The shipped agent and the main baselines in a table, and the other baselines in a line."""
    baselines = registry.baselines(ALL_TASKS[task.task_id])
    ours = dataclasses.replace(task, rows=[row for row in task.rows if row["policy"] in (SHIPPED, *baselines)])
    main = {SHIPPED, *(name for name, one in baselines.items() if one.featured and one.kind != "oracle")}
    for kinds in (["oracle"], ["fixed"], RANKED_KINDS):
        if best := overview.best(ours, kinds):
            main.add(best["policy"])
    shown = dataclasses.replace(task, rows=[row for row in ours.rows if row["policy"] in main])
    shipped = _shipped(task)
    sentences = [
        f"The {shipped['runs']} seeds of `{SHIPPED}` score from {min(shipped['run_scores']):.4f} to "
        f"{max(shipped['run_scores']):.4f}. Their mean minus the score of the best baseline, `{shipped['rival']}`, is "
        f"{tables.with_interval(shipped['difference'], '+.4f')}."
    ]
    if others := [_in_a_line(row) for row in ours.rows if row["policy"] not in main]:
        sentences.append(f"Other baselines: {', '.join(others)}.")
    sentences.append(
        "See [how to read the table](index.md#reading-the-results), and "
        f"[the scoreboard](../scoreboard.md#{task.task_id.lower()}) for the command behind each row."
    )
    return "\n".join([markdown_table(tables.task_table(shown, _NOT_ON_A_TASKS_PAGE)), "", *sentences])


def _in_a_line(row: Row) -> str:
    notes = [] if row["kind"] in (*RANKED_KINDS, "oracle") else [row["kind"]]
    notes += [label for label in row["extra_information"] if label not in row["kind"]]
    if not row["fair_enough"]:
        notes.append("does not count")
    score = f"`{row['policy']}` {_score(row)}"
    return f"{score} ({', '.join(notes)})" if notes else score
