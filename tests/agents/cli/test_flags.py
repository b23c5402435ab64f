"""Flags, configuration keys and help, which all come from the options' declarations."""

import functools
import re
import sys
from pathlib import Path

import pytest
from helpers import ROOT, TASK_IDS

import aloha_agents
import aloha_baselines
from aloha_agents.cli.arguments import read_arguments
from aloha_agents.flags import for_this_shell
from aloha_agents.recipes.recipe import training_options
from aloha_env.core.registry import all_task_options
from aloha_env.tasks import ALL_TASKS

TASK_COMMANDS = {"train": "--task", "evaluate": "--task", "benchmark": "--tasks", "tune": "--task"}


@pytest.fixture(autouse=True)
def wide_terminal(monkeypatch):
    monkeypatch.setenv("COLUMNS", "100")


@pytest.fixture
def unimported_family(registries, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    yield "own_family:OneRadio-v0"
    del sys.modules["own_family"]


def options_of(*words):
    return read_arguments([str(word) for word in words])[1]


def entries(command, *words):
    """The text of each flag in a help page, by the option's name."""
    status, output, _ = command(*words)
    assert status == 0
    found = re.findall(r"^  --([\w-]+)(.*(?:\n {3,}.*)*)", output, re.MULTILINE)
    return {name.replace("-", "_"): " ".join(text.split()) for name, text in found}


@pytest.mark.parametrize("name", TASK_COMMANDS)
def test_help_fits_a_screen_and_says_how_to_see_more(command, name):
    lines = command(name, "-h")[1].splitlines()
    assert len(lines) <= 42
    assert max(map(len, lines)) <= 100
    assert f"{TASK_COMMANDS[name]} ID --help" in " ".join(lines[-2:])
    assert "--help-all" in lines[-1]


@pytest.mark.parametrize("name", TASK_COMMANDS)
def test_help_with_a_task_has_its_own_options_defaults_units_and_ranges(command, name):
    shown = entries(command, name, TASK_COMMANDS[name], "SlottedAlohaRach-v0", "--help")
    assert shown["num_channels"].endswith("default: 54]")
    assert shown["backoff_ms"].endswith("[ms; 0 to 1e12; default: 20]")
    assert shown.keys() & all_task_options().keys() == ALL_TASKS["SlottedAlohaRach-v0"].options().keys()


def test_help_all_lists_every_option(command):
    assert {*all_task_options(), *training_options(), "device_column"} <= entries(command, "train", "--help-all").keys()
    shown = entries(command, "train", "--task", "SlottedAlohaFair-v0", "--recipe", "sac", "--help-all")
    assert all_task_options().keys() <= shown.keys()
    assert shown["algorithm"].endswith("default: sac]")


@pytest.mark.parametrize("task_id", TASK_IDS)
def test_none_is_accepted_wherever_an_option_allows_it(task_id, tmp_path):
    names = [name for name, option in ALL_TASKS[task_id].declared_options().items() if option.if_none]
    words = [word for name in names for word in ("--" + name.replace("_", "-"), "None")]
    expected = {"task": task_id, "source": "run", **dict.fromkeys(names)}
    assert options_of("evaluate", "run", "--task", task_id, *words) == expected
    (tmp_path / "c.toml").write_text("".join(f"{name} = 'none'\n" for name in names))
    assert options_of("evaluate", "run", "--task", task_id, "--config", tmp_path / "c.toml") == expected


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("--shaping none", {"shaping": "none"}),
        ("--load-range none --load-range 0.1 0.2", {"load_range": [0.1, 0.2]}),
        ("--snr-db-range -1e1 -.5", {"snr_db_range": [-10, -0.5]}),
        ("--snr-db [3,-5.5]", {"snr_db": [3, -5.5]}),
        ("--hidden --legacy --broadcast", {"hidden": [], "legacy": [], "broadcast": True}),
        ("--broadcast FALSE --steps=1e3", {"broadcast": False, "steps": 1000}),
    ],
)
def test_words_are_read_as_their_option_declares(words, expected):
    assert options_of("train", *words.split()) == expected


@pytest.mark.parametrize("name", ["train", "benchmark"])
def test_the_options_of_a_family_from_outside_are_flags(unimported_family, name):
    assert options_of(name, "--num-bands", 4, TASK_COMMANDS[name], unimported_family)["num_bands"] == 4


@pytest.mark.parametrize("name", ["tune", "benchmark"])
def test_they_are_keys_of_a_file_that_names_the_task(unimported_family, tmp_path, name):
    (tmp_path / "c.toml").write_text(f"num-bands = 4\n[run]\ntask = '{unimported_family}'\n")
    options = options_of(name, "--config", tmp_path / "c.toml", "--num-radios", 2)
    assert (options["num_bands"], options["num_radios"]) == (4, 2)


@pytest.mark.parametrize("words", ["--load-range 0.1 0.2", "--load-range none", "--snr-db 10"])
def test_a_flag_of_fixed_length_leaves_the_next_word_to_be_the_source(words):
    assert options_of("evaluate", *words.split(), "7")["source"] == "7"


@pytest.mark.parametrize(
    "function",
    [
        aloha_agents.train,
        aloha_agents.train_seeds,
        aloha_agents.benchmark,
        aloha_baselines.tune,
        functools.partial(aloha_agents.evaluate, "SlottedAloha-v0"),
    ],
)
def test_in_python_too_a_misspelt_argument_is_not_taken_for_a_task_option(function, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, meant in [("n_episodes", "episodes"), ("n_eval_episodes", "episodes"), ("n_nodes", "num_nodes")]:
        with pytest.raises(ValueError, match=f"did you mean '{meant}'"):
            function(**{name: 2})


def test_a_name_that_only_rhymes_is_not_suggested():
    with pytest.raises(ValueError, match="'validation'") as caught:
        aloha_agents.train(validation=True)
    assert "did you mean" not in str(caught.value)


@pytest.mark.parametrize(("system", "line"), [("win32", '--out "my runs/a"'), ("linux", "--out 'my runs/a'")])
def test_advice_has_the_quotes_of_the_systems_shell(monkeypatch, system, line):
    monkeypatch.setattr(sys, "platform", system)
    assert for_this_shell(["--out", Path("my runs", "a")]) == line
