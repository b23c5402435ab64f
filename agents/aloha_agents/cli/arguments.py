"""Reading a command's options from its flags, its configuration file and its nodes file."""

import argparse
import itertools
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NoReturn

import aloha_env
from aloha_agents.cli.config_file import config_options, read_config
from aloha_agents.cli.flag_values import Flag, Given, say
from aloha_agents.cli.nodes_file import LEAST_REPEATS, read_nodes
from aloha_agents.cli.options import (
    COMMANDS,
    CONFIG,
    FROM_LOG,
    NETWORK_OPTIONS,
    NODES_FILE,
    Flags,
    declared_flags,
    did_you_mean,
)
from aloha_agents.flags import flag_name
from aloha_agents.loading import names_task
from aloha_agents.recipes.recipe import training_options
from aloha_agents.recipes.registry import default_recipe, find_recipe
from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.core.registry import all_task_options
from aloha_env.options import declared_options
from aloha_env.tasks import ALL_TASKS, MAIN_TASK, Task, make_task

_COMMON_TASK_OPTIONS = ("num_nodes", "snr_db", "max_episode_steps")
_HELP = {"help": Flag("switch", ""), "help_all": Flag("switch", "")}
# Two ways to say one thing. A flag for either displaces both from a configuration file.
_ALTERNATIVES = (("nodes", "snr_db"), ("seed", "seeds"), ("backoff", "cutoff_phase"), ("backoff", "backoff_ratio"))


def read_arguments(words: Sequence[str]) -> tuple[str, Given | str]:
    """The command, and either the options that were given for it or a text that was asked for, such as its help."""
    name, *words = ["--help" if word == "-h" else word for word in words or ["--help"]]
    if name in ("--help", "--help-all"):
        return name, _overview()
    if name == "--version":
        return name, f"aloha-env {aloha_env.__version__}"
    command = COMMANDS[checks.choice("command", name, COMMANDS)]

    # The tasks come first, since their modules may declare more flags.
    deciding = {key: flag for key, flag in command.own.items() if key in ("task", "tasks", "recipe")}
    early, _ = _parse(name, words, deciding | CONFIG | _HELP)
    config = Path(early.get("config", ""))
    stored = read_config(config, name) if "config" in early else {}
    early = config_options(config, {key: stored[key] for key in deciding if key in stored}, name, deciding) | early
    tasks = _named_tasks(early, words) if "task" in command.declared else []
    if early.keys() & _HELP:
        return name, _help(name, tasks, early.get("recipe"), everything="help_all" in early)

    flags = _flags_of_parts(name, words, stored, tasks) | command.flags(tasks)
    given, unknown = _parse(name, words, flags, command.positionals)
    given.pop("config", None)
    if unknown and "snr_db" in given and re.match(r"-?\d", unknown[0]):
        raise InputError(
            f"unexpected {unknown[0]!r}: --snr-db takes one number. "
            "For one SNR for each node, give a list such as '[10,5,-3]', or --nodes FILE"
        )
    if unknown:
        hint = _commands_with(unknown[0]) or did_you_mean(unknown[0], flags, flag_name)
        raise InputError(f"unknown argument {checks.show(unknown[0])}: {hint}See aloha-env {name} --help-all")
    options = _merged(config_options(config, stored, name, flags), given)
    _apply_nodes_file(options, given)
    return name, options


def _commands_with(word: str) -> str:
    """A sentence that names the commands whose own flag this is, or "" if there are none."""
    names = [name for name, command in COMMANDS.items() if word in map(flag_name, command.own)]
    return f"it is a flag of {', '.join(names)}. " if names else ""


class _Parser(argparse.ArgumentParser):
    def __init__(self, command: str, groups: Mapping[str, Flags], positionals: Mapping[str, str]) -> None:
        usage = " ".join(["%(prog)s", *map(str.upper, positionals), "[options]"])
        super().__init__(f"aloha-env {command}", usage, COMMANDS[command].summary, add_help=False, allow_abbrev=False)
        self._negative_number_matcher = re.compile(r"^-\.?\d")  # Also -1e1, which older Pythons take for a flag.
        for name, text in positionals.items():
            self.add_argument(name, metavar=name.upper(), help=text)
        for title, flags in groups.items():
            group = self.add_argument_group(title)
            for name, flag in flags.items():
                group.add_argument(flag_name(name), default=argparse.SUPPRESS, **flag.for_argparse())

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _parse(
    command: str, words: Sequence[str], flags: Flags, positionals: Mapping[str, str] = {}
) -> tuple[Given, list[str]]:
    """The values of these flags and positional arguments, and the words that are left over."""
    parser = _Parser(command, {"options": flags}, positionals)
    found, unknown = parser.parse_known_args(_with_keywords_repeated(words, flags))
    values = vars(found)
    for name in values:
        if name in flags:
            values[name] = flags[name].read_words(flag_name(name), values[name])
    return values, unknown


def _with_keywords_repeated(words: Sequence[str], flags: Flags) -> list[str]:
    """argparse wants two words after a flag that takes a pair, so a single "none" there has to count for both."""
    by_spelling = {flag_name(name): flag for name, flag in flags.items()}
    repeated = []
    for previous, word in itertools.pairwise(["", *words]):
        flag = by_spelling.get(previous)
        if flag is not None and isinstance(flag.nargs, int) and flag.is_keyword(word):
            repeated += [word] * flag.nargs
        else:
            repeated.append(word)
    return repeated


def _named_tasks(early: Given, words: Sequence[str]) -> list[Task]:
    """The tasks of --task or --tasks, or else the task whose shipped agent is the first argument."""
    if "task" in early:
        return [make_task(early["task"])]
    return [make_task(task) for task in early.get("tasks", filter(names_task, words[:1]))]


def _flags_of_parts(command: str, words: Sequence[str], stored: Mapping[str, object], tasks: list[Task]) -> Flags:
    """The flags of a user's own scenario or reward, if it is a dataclass."""
    parts = {name: option for task in tasks for name, option in task.declared_options().items() if name in task.parts}
    flags: Flags = {}
    for name, value in {**stored, **_parse(command, words, declared_flags(parts))[0]}.items():
        if name in parts:
            flags |= declared_flags(declared_options(parts[name].check(name, value)))
    return flags


def _merged(stored: Given, given: Given) -> Given:
    """The options of the configuration file, with those of the flags over them."""
    displaced = {"num_nodes"} if "nodes" in given else set()
    for first, second in _ALTERNATIVES:
        if any(first in layer and second in layer for layer in (given, stored)):
            raise InputError(f"give one of {first} and {second}, got both")
        if first in given or second in given:
            displaced |= {first, second}
    return {name: value for name, value in stored.items() if name not in displaced} | given


def _apply_nodes_file(options: Given, given: Given) -> None:
    """Replace the options that name a nodes file by a list under "snr_db", and `FROM_LOG` by its estimate."""
    columns = {name: options.pop(name) for name in NODES_FILE if name in options and name != "nodes"}
    estimate = None
    if "nodes" in options:
        path = Path(options.pop("nodes"))
        levels, where, estimate = read_nodes(path, **columns)
        if options.get("num_nodes") not in (None, len(levels)):
            raise InputError(f"num_nodes is {options['num_nodes']}, but {path} has {len(levels)} nodes")
        options["snr_db"] = levels
        if len(levels) == 2:
            options["num_nodes"] = 2  # Two SNRs alone might be meant as a range.
        say(f"read {len(levels):,} nodes from {where}")
    elif columns.keys() & given:
        raise InputError(f"{flag_name(min(columns.keys() & given))} needs --nodes FILE")
    if estimate is not None:
        advice = "" if "rician_k" in options else f"To use it, give --rician-k {FROM_LOG}."
        say(f"their uplinks vary as with a Rician factor of {estimate:.3g}. {advice}")
    if options.get("rician_k") == FROM_LOG:
        if estimate is None:
            raise InputError(
                f"rician_k={FROM_LOG!r} needs --nodes with a log in which devices repeat, "
                f"at least {LEAST_REPEATS} times in all and with SNRs that vary"
            )
        options["rician_k"] = float(f"{estimate:.3g}")


def _overview() -> str:
    parser = argparse.ArgumentParser("aloha-env", description="Slotted Aloha with capture: learn, simulate and judge.")
    parser.add_argument("--version", action="version")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", help="Each has a --help of its own.")
    for name, command in COMMANDS.items():
        commands.add_parser(name, help=command.summary)
    return parser.format_help().rstrip()


def _help(name: str, tasks: Sequence[Task], recipe_name: str | None, everything: bool) -> str:
    """A command's common flags and the options of the given tasks, or else `everything` that it takes."""
    command = COMMANDS[name]
    groups = {"options": command.own | CONFIG}
    if "network" in command.declared:
        groups["the network"] = declared_flags(NETWORK_OPTIONS) | NODES_FILE
    if "task" in command.declared:
        groups |= _task_groups(tasks[:1], everything)
    if "training" in command.declared:
        task = tasks[0] if tasks else ALL_TASKS[MAIN_TASK]
        recipe_name = recipe_name or default_recipe(task)
        training = declared_flags(find_recipe(task, recipe_name).declared_options())
        of_others = {name: one for name, one in training_options().items() if name not in training}
        groups["options"]["steps"] = training.pop("steps")
        if everything:
            groups[f"training options, with the defaults of the recipe {recipe_name} on {task.task_id}"] = training
            groups["training options of other learners"] = declared_flags(of_others, with_defaults=False)
    parser = _Parser(name, groups, command.positionals)
    if "task" in command.declared:
        parser.epilog = (
            f"The tasks are {', '.join(sorted(ALL_TASKS))}. {'--tasks' if 'tasks' in command.own else '--task'} ID "
            "--help adds a task's options and defaults. --help-all lists every option."
        )
    return parser.format_help().rstrip()


def _task_groups(tasks: Sequence[Task], everything: bool) -> dict[str, Flags]:
    """Each task's options with its defaults, and then those of other tasks, whose defaults differ."""
    groups = {f"options of {task.task_id}": declared_flags(task.declared_options()) for task in tasks}
    listed = {name for flags in groups.values() for name in flags}
    others = {name: option for name, option in all_task_options().items() if name not in listed}
    if everything:
        title = "options of other tasks" if tasks else "task options (each task has some of them)"
        groups[title] = declared_flags(others, with_defaults=False)
    elif not tasks:
        common = declared_flags({name: others[name] for name in _COMMON_TASK_OPTIONS}, with_defaults=False)
        return {"common task options": common | {"nodes": NODES_FILE["nodes"]}}
    return groups | {"a file of nodes, in place of --snr-db": NODES_FILE}
