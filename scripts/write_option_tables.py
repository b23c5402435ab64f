"""Write the manual's tables of options from their declarations: python scripts/write_option_tables.py

A page asks for a table with one of these lines, and a later `<!-- end -->`:

    <!-- options of X -->            X is a task id, "training", "network" or "placed"
    <!-- options of X beside ID -->  only what differs from the task ID
    <!-- options of family X -->     all tasks of the family "receiver", "nodes" or "rach"
    <!-- flags of commands -->       a section for each command
"""

import re
from collections.abc import Mapping
from pathlib import Path

from aloha_agents.cli.flag_values import PLACEHOLDERS
from aloha_agents.cli.options import COMMANDS, CONFIG, NETWORK_OPTIONS, NODES_FILE
from aloha_agents.flags import flag_name
from aloha_agents.recipes.recipe import training_options
from aloha_baselines.reporting.formats import markdown_table
from aloha_env.options import Option
from aloha_env.tasks import ALL_TASKS, MAIN_TASK, make_task

ROOT = Path(__file__).parents[1]
REQUEST = re.compile(r"(<!-- ((?:options|flags) of [^>]+) -->\n).*?(?=<!-- end -->)", re.DOTALL)
# Where docs/reference/command.md sends its reader for the options that a command shares with others.
SHARED_OPTIONS = {
    "task": "[task options](options.md#task-options)",
    "training": "[training options](options.md#training-options)",
    "network": "[network options](options.md#network-options)",
}


def options_of(owner: str) -> Mapping[str, Option]:
    if owner == "training":
        return training_options()
    if owner == "network":
        return NETWORK_OPTIONS
    task = make_task(MAIN_TASK, {"scenario": owner}) if owner == "placed" else make_task(owner)
    return {name: option for name, option in task.declared_options().items() if name in task.options()}


def allowed_values(option: Option) -> str:
    return ", in ".join(filter(None, [str(option.values), option.unit]))


def table(owner: str, beside: str | None) -> str:
    options = options_of(owner)
    shared = options_of(beside) if beside else {}
    lines = [["option", "default", "values", "meaning"]]
    for name, option in options.items():
        if name not in shared or option.summary() != shared[name].summary():
            lines.append([f"`{name}`", option.default_text, allowed_values(option), option.help])
    if owner == "training":  # Their defaults are the recipe's.
        lines = [[name, *rest] for name, _, *rest in lines]
    text = markdown_table(lines) + "\n"
    if lacking := [f"`{name}`" for name in shared if name not in options]:
        text += f"\nIt does not have {', '.join(lacking)}.\n"
    return text


def short_name(task_id: str) -> str:
    """Such as "Drift" for SlottedAlohaDrift-v0. The version stays if the task has several."""
    name, _, version = task_id.partition("-")
    versions = [other for other in ALL_TASKS if other.startswith(f"{name}-")]
    short = name.removeprefix("SlottedAloha") or "main"
    return short if len(versions) == 1 else f"{short}-{version}"


def defaults_by_task(options: Mapping[str, Option], family_size: int) -> str:
    """One option's defaults in the tasks that have it. If all do, those that share the usual one go unnamed."""
    tasks_with: dict[str, list[str]] = {}
    for task_id, option in options.items():
        tasks_with.setdefault(option.default_text, []).append(short_name(task_id))
    commonest_first = sorted(tasks_with, key=lambda default: -len(tasks_with[default]))
    parts = [f"*{', '.join(tasks_with[default])}:* {default}" for default in commonest_first]
    if len(options) == family_size and len(tasks_with[commonest_first[0]]) > family_size / 2:
        parts[0] = commonest_first[0]
    return "<br>".join(parts)


def family_table(family: str) -> str:
    """A family's options from A to Z. One that means different things to different tasks has a row for each."""
    task_ids = [key for key, task in ALL_TASKS.items() if type(task).__module__.split(".")[2] == family]
    rows: dict[tuple[str, str, str], dict[str, Option]] = {}
    for task_id in task_ids:
        for name, option in options_of(task_id).items():
            rows.setdefault((name, allowed_values(option), option.help), {})[task_id] = option
    lines = [["option", "default", "values", "meaning"]]
    for name, values, meaning in sorted(rows, key=lambda row: row[0]):
        lines.append([f"`{name}`", defaults_by_task(rows[name, values, meaning], len(task_ids)), values, meaning])
    return markdown_table(lines) + "\n"


def command_sections() -> str:
    sections = []
    for name, command in COMMANDS.items():
        usage = " ".join(["aloha-env", name, *map(str.upper, command.positionals), "[options]"])
        lines = [["argument", "meaning"], *([f"`{word.upper()}`", text] for word, text in command.positionals.items())]
        flags = command.own | (NODES_FILE if command.declared else {}) | CONFIG
        for key, flag in flags.items():
            words = [flag_name(key), PLACEHOLDERS[flag.kind], "..." if flag.nargs else ""]
            lines.append([f"`{' '.join(words).strip()}`", flag.help])
        sections += [f"## {name}", command.summary, f"```text\n{usage}\n```", markdown_table(lines)]
        if command.declared:
            sections.append(f"It also takes the {' and the '.join(SHARED_OPTIONS[kind] for kind in command.declared)}.")
    return "\n\n".join(sections) + "\n"


def answer(request: str) -> str:
    match request.split():
        case ["flags", "of", "commands"]:
            return command_sections()
        case ["options", "of", "family", family]:
            return family_table(family)
        case ["options", "of", owner, "beside", other]:
            return table(owner, other)
        case ["options", "of", owner]:
            return table(owner, None)
    raise ValueError(f"no table is known for {request!r}: the docstring of {Path(__file__).name} lists the requests")


def contents() -> dict[Path, str]:
    """The text of each page."""
    pages = {page: page.read_text(encoding="utf-8") for page in sorted((ROOT / "docs").rglob("*.md"))}
    return {page: REQUEST.sub(lambda found: found[1] + answer(found[2]), text) for page, text in pages.items()}


if __name__ == "__main__":
    for path, text in contents().items():
        path.write_text(text, encoding="utf-8", newline="\n")
