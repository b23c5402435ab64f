"""The configuration file: TOML whose keys are a command's flags."""

import re
import tomllib
from pathlib import Path

from aloha_agents.cli.flag_values import BACKSLASH_ADVICE, Given, say
from aloha_agents.cli.options import COMMANDS, Flags, did_you_mean
from aloha_agents.cli.text_files import UNICODE, read_text
from aloha_baselines import storage
from aloha_env import checks
from aloha_env.checks import InputError

_SECTIONS = ("run", "network", "env", "task", "training")
_MOST_BYTES = 4 * storage.MIB
_MOST_LINES = 10**6
_MOST_KEYS = 1000
# tomllib's time and memory grow with the square of a dotted key's length, so this is checked first.
_DEEP_KEY = re.compile(rf"""(?:\.[ \t]*+["']?[\w-]++["']?[ \t]*+){{{storage.MAX_NESTING}}}""")


def read_config(path: Path, command: str) -> dict[str, object]:
    """The file's values as it has them, by the names of the command's options."""
    content = _parse(path, read_text(path, _MOST_BYTES, _MOST_LINES, UNICODE))
    pairs: list[tuple[str, object]] = []
    for key, value in content.items():
        if isinstance(value, dict):  # Sections only group keys for the reader.
            checks.choice(f"section of {path},", key, _SECTIONS)
            pairs += value.items()
        else:
            pairs.append((key, value))
    checks.whole_number(f"the number of keys in {path}", len(pairs), 0, _MOST_KEYS)
    values = {}
    for key, value in pairs:
        name = key.replace("-", "_")
        if name == "task" and "tasks" in COMMANDS[command].own:
            name = "tasks"
        if name in values:
            raise InputError(f"{path} sets {name} twice")
        values[name] = value
    return values


def _parse(path: Path, text: str) -> dict[str, object]:
    if _DEEP_KEY.search(text):
        raise storage.nesting_error(path)
    try:
        content = tomllib.loads(text)
    except RecursionError:
        raise storage.nesting_error(path) from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}{_faulty_line(text, error)}") from error
    storage.check_nesting(path, content)
    return content


def _faulty_line(text: str, error: ValueError) -> str:
    """The end of a message, with the line that tomllib complains of and how to write it."""
    number = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(number[1]) - 1] if number else text.rstrip().rpartition("\n")[2]
    advice = BACKSLASH_ADVICE if "\\" in line else 'Write lines such as snr_db = -2.5, receiver = "sic" or quiet = true'
    return f", in {checks.show(line)}. {advice}"


def config_options(path: Path, values: dict[str, object], command: str, flags: Flags) -> Given:
    """The options that the file's values give. Those of other commands are reported, and left out."""
    if "config" in values:
        raise InputError(f"{path} sets config, but one configuration file cannot name another")
    unused = [name for name in values if name not in flags]
    if unused:
        known = [*flags, *(name for other in COMMANDS.values() for name in other.flags())]
        for name in unused:
            if name not in known:
                hint = did_you_mean(name, known)
                raise InputError(
                    f"{path}: unknown key {checks.show(name)}: {hint}"
                    f"The keys are the flags of aloha-env {command} --help-all"
                )
        say(f"{command} does not use these keys of {path}: {', '.join(unused)}")
    return {name: flags[name].read_stored(path, name, value) for name, value in values.items() if name in flags}
