"""Results split by task, each as a table of texts with the notes that explain it. Each format lays this out."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from aloha_baselines.benchmark.protocol import (
    FEW_EPISODES,
    LEAST_RUNS,
    PROTOCOL_VERSION,
    VALIDATION_SEEDS,
    has_too_few,
)
from aloha_baselines.records import Estimate, GridPoint, MetricDescription, ProtocolUsed, Results, Row
from aloha_baselines.registry import baseline_names, featured_baselines
from aloha_env import checks
from aloha_env.core.rules import without_threads
from aloha_env.tasks import ALL_TASKS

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


# A line of headings, and then a line for each row.
Table = list[list[str]]

RATE_UNIT = "bit/s/Hz"
# The headings of the columns that a format may leave out.
SUM_RATE = f"sum rate ({RATE_UNIT})"
SCORE = "score [95%]"
IQM = "IQM [95%]"
DIFFERENCE = "minus best baseline [95%]"
RATE_RATIO = "rate / reference"
REGRET = f"regret ({RATE_UNIT} x slots)"
SETTLING = "slots to 95%"
WORST = "worst network"

HAND_MADE_NOTE = "Hand-made features: the agent's inputs were designed for the task, which gives it part of the answer."
NOTES = (
    "Score: an episode's reward over its reference, unclipped; the reward is the sum rate unless the task says "
    "otherwise. Sum rate: for one channel. Where power plays no part, a packet in a slot counts as 1 bit/s/Hz. "
    "IQM: the interquartile mean of the episodes' scores. Intervals: 95%, over the episodes. They "
    "include training variance only for policies marked with a number of runs. Kind: what a policy knows. A feedback "
    "baseline is a classical controller that sees what an agent sees, a fixed one never adapts, and an oracle reads "
    "the hidden truth. Any other kind names what else a policy is told. Best baseline: the best feedback or fixed "
    "one, paired by episode. Regret: reference less reward, summed over an episode's slots. Worst network: the lowest "
    f"score on the task's grid of fixed networks. {HAND_MADE_NOTE}"
)


def task_table(task: TaskResults, left_out: Collection[str] = ()) -> Table:
    """The task's table, without the columns that are `left_out` or that say nothing here."""
    lines = [_cells(task, row) for row in task.rows]
    headings = []
    for heading in lines[0]:
        says_nothing = heading != "policy" and all(line[heading] in ("-", "never") for line in lines)
        if heading not in left_out and not says_nothing:
            headings.append(heading)
    if not has_penalties(task.rows) and RATE_RATIO in headings:
        headings.remove(RATE_RATIO)
    return [headings, *([line[heading] for heading in headings] for line in lines)]


def narrow_table(task: TaskResults, left_out: Collection[str] = ()) -> tuple[Table, list[str]]:
    """The task's table for a terminal, and a sentence for each score that does not count, to print under it."""
    table, sentences = task_table(task, left_out), []
    kind = table[0].index("kind")
    for row, line in zip(task.rows, table[1:], strict=True):
        if not row["fair_enough"]:
            reason = _why_it_does_not_count(task, row)
            line[kind] = line[kind].removesuffix(f": {reason}")
            sentences.append(f"{policy_name(row)} does not count: {reason}")
    return table, sentences


def has_penalties(rows: list[Row]) -> bool:
    """Whether some score differs from the sum rate over the reference."""
    return any(abs(row["rate_ratio"] - row["score"]["value"]) > 1e-9 for row in rows)


def _cells(task: TaskResults, row: Row) -> dict[str, str]:
    cells = {
        "policy": f"{policy_name(row)} (EXCEEDS BOUND)" if exceeds_bound(row) else policy_name(row),
        "kind": _kind(task, row),
        SCORE: with_interval(row["score"], ".4f"),
        SUM_RATE: f"{row['sum_rate']:.4f}",
        IQM: with_interval(row["iqm"], ".4f"),
        DIFFERENCE: with_interval(row["difference"], "+.4f"),
        RATE_RATIO: f"{row['rate_ratio']:.3f}",
        REGRET: f"{row['regret']:,.0f}",
        SETTLING: "never" if row["slots_to_95"] is None else f"{row['slots_to_95']:,.0f}",
        WORST: _grid_point(row["worst_cell"]),
    }
    if row["rival"] == row["policy"]:
        cells[DIFFERENCE] = "best"
    for metric in task.metrics:
        value = row["metrics"][metric["name"]]
        if metric["in_tables"]:
            heading = metric_heading(metric)
            if heading in cells:
                heading = f"metric {metric['name']}"
            cells[heading] = "-" if value is None else format(value, metric["number_format"])
    return cells


def metric_heading(metric: MetricDescription) -> str:
    """The metric's heading, with its unit unless it names that already."""
    heading, unit = metric["heading"], metric["unit"]
    return heading if not unit or f"({unit})" in heading else f"{heading} ({unit})"


def with_interval(estimate: Estimate | None, form: str) -> str:
    if estimate is None:
        return "-"
    return f"{estimate['value']:{form}} [{estimate['low']:{form}}, {estimate['high']:{form}}]"


def _grid_point(point: GridPoint | None) -> str:
    if point is None:
        return "-"
    options = []
    for name, value in point.items():
        if name != "score":
            options.append(f"{name}={' '.join(map(str, value)) if isinstance(value, list) else value}")
    return f"{point['score']:.3f} ({', '.join(options)})"


def _kind(task: TaskResults, row: Row) -> str:
    """The policy's kind, and whatever else a reader must know before comparing its score."""
    parts = [row["kind"], *(label for label in row["extra_information"] if label not in row["kind"])]
    if row["hand_made_features"]:
        parts.append(HAND_MADE)
    if row["resumed"]:
        parts.append("resumed")
    if row["kind"] == "user" and row["sampled"]:
        parts.append("sampled")
    if row["runs"] >= LEAST_RUNS:
        parts.append(f"{row['runs']} runs")
    elif row["runs"] > 1:
        parts.append(f"only {row['runs']} runs")
    if not row["fair_enough"]:
        parts.append(f"does not count: {_why_it_does_not_count(task, row)}")
    elif row["runs_within_limits"] is not None and row["runs_within_limits"] < row["runs"]:
        parts.append(f"{row['runs'] - row['runs_within_limits']} of which would not count alone")
    return ", ".join(parts)


def _why_it_does_not_count(task: TaskResults, row: Row) -> str:
    # Files of earlier releases do not say which limit it was.
    return " and ".join(broken_limits(task.metrics, row)) or "too unfair"


def broken_limits(metrics: list[MetricDescription], row: Row) -> list[str]:
    texts = [_broken_limit(metric, row["metrics"][metric["name"]]) for metric in metrics]
    return [text for text in texts if text is not None]


def _broken_limit(metric: MetricDescription, value: float | None) -> str | None:
    """Such as "fairness 0.620 is 0.180 under 0.800". None if the value keeps the metric's limits."""
    least, most, form = metric["at_least"], metric["at_most"], metric["number_format"]
    if value is not None and least is not None and value < least:
        side, limit = "under", least
    elif value is not None and most is not None and value > most:
        side, limit = "over", most
    else:
        return None
    if format(abs(value - limit), form) == format(0, form):
        form = ".6g"
    return f"{metric['heading']} {value:{form}} is {abs(value - limit):{form}} {side} {limit:{form}}"


def left_out_note(task: TaskResults) -> str:
    if not task.left_out:
        return ""
    return f"{len(task.left_out)} more baseline(s) played. The CSV file has them, and --all-baselines shows them."


def task_notes(task: TaskResults) -> str:
    """A sentence or two for each metric in the task's table, and one for the baselines that it leaves out."""
    sentences = []
    for metric in task.metrics:
        if not (metric["in_tables"] and metric["help"]):
            continue
        heading = metric["heading"]
        sentences.append(f"{heading[0].upper()}{heading[1:]}: {metric['help']}")
        for words, limit in (("at least", metric["at_least"]), ("at most", metric["at_most"])):
            if limit is not None:
                sentences.append(f"A score counts only if this is {words} {limit:{metric['number_format']}}.")
    return " ".join([*sentences, left_out_note(task)]).strip()


def bound_warnings(rows: Sequence[Row]) -> list[str]:
    """A line for each policy that exceeded a strict bound."""
    lines = []
    for row in rows:
        if row["bound"] is not None and row["bound"]["exceeded"]:
            lines.append(f"{row['policy']} exceeds the {row['bound']['name']} on {row['task']}: that is a bug")
    return lines


def footnotes(results: Results) -> list[str]:
    """The least that a reader of some tables must be told, in a few lines."""
    rows, references = results["rows"], set(results["references"].values())
    meaning = f"sum rate / reference ({references.pop()})" if len(references) == 1 else "sum rate / task's reference"
    if any(task.has_custom_reward for task in by_task(results)):
        meaning = meaning.replace("sum rate", "reward", 1)
    elif has_penalties(rows):
        meaning += ", less the reward's penalties"
    lines = [f"Score: {meaning}. {protocol_line(results)}"]
    if any(row["includes_training_variance"] for row in rows):
        lines.append("Intervals are over episodes, and over runs where there are several.")
    else:
        lines.append("Intervals are over episodes only, without training variance.")
    if any(row["hand_made_features"] for row in rows):
        lines.append(HAND_MADE_NOTE)
    for task in by_task(results):
        if absent := _absent_controllers(task):
            lines.append(
                f"These controllers did not play on {task.task_id}: {', '.join(absent)}. "
                'To compare with all, add "baselines" to the policies.'
            )
    return lines


def _absent_controllers(task: TaskResults) -> list[str]:
    """The main classical controllers of a standard task, if a policy was compared with baselines but not with them."""
    is_compared = any(not row["baseline"] and row["difference"] is not None for row in task.rows)
    if task.task_id not in ALL_TASKS or task.is_changed or not is_compared:
        return []
    played = {*task.left_out, *(row["policy"] for row in task.rows if row["baseline"])}
    if not played <= set(baseline_names(task.task_id)):
        return []  # A baseline under another name may be any of them.
    main_baselines = featured_baselines(ALL_TASKS[task.task_id])
    return [name for name, spec in main_baselines.items() if spec.kind == "feedback" and name not in played]


def _episodes_played(protocol: ProtocolUsed, options_changed: bool) -> str:
    version, episodes = protocol["version"], protocol["episodes"]
    if protocol["first_test_seed"] == VALIDATION_SEEDS:
        return f"Protocol {version}, for tuning and not for publishing: {episodes} validation episodes for each policy."
    if protocol["standard"]:
        caveat = ""
    elif not has_too_few(episodes, protocol["grid_episodes"]):
        caveat = ", with changed options"
    elif options_changed:
        caveat = ", with changed options and fewer episodes than the standard"
    else:
        caveat = ", with fewer episodes than the standard"
    return f"Protocol {version}{caveat}: {episodes} test episodes for each policy."


def protocol_line(results: Results) -> str:
    """How the results were measured, and what keeps them from being standard."""
    protocol = results["protocol"]
    sentences = [_episodes_played(protocol, any(task.is_changed for task in by_task(results)))]
    if protocol["version"] < 3 and protocol["episodes"] < FEW_EPISODES:
        sentences.append(f"Under that protocol, intervals from fewer than {FEW_EPISODES} episodes are too narrow.")
    changed_tasks = [task for task in by_task(results) if results["options"][task.task_id]]
    without_grid = [task.task_id for task in changed_tasks if not task.rows[0]["grid"]]
    if without_grid and protocol["grid_episodes"]:
        sentences.append(f"No grid of networks for {', '.join(without_grid)}.")
    untuned = dict.fromkeys(row["policy"] for row in results["rows"] if row["tuned"] is False)
    if untuned:
        sentences.append(f"Not tuned for the task as played (see aloha-env tune): {', '.join(untuned)}.")
    return " ".join(sentences)
