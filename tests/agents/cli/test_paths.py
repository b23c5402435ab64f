"""Paths as people write them where no shell expands them: in Python, in a configuration file, or after NAME=."""

import shutil
import sys

import pytest

import aloha_agents
import aloha_baselines
from aloha_agents.cli.arguments import read_arguments
from aloha_agents.loading import SHIPPED_FOLDER

PAPER = "SlottedAlohaPaper-v0"


@pytest.fixture
def home(tmp_path, monkeypatch):
    """An empty home folder. The current folder is another one, and must stay empty."""
    for name in ("home", "work"):
        (tmp_path / name).mkdir()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    for name in ("USERPROFILE", "NOWHERE"):
        monkeypatch.delenv(name, raising=False)
    if sys.platform == "win32":
        monkeypatch.setenv("USERPROFILE", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path / "work")
    yield tmp_path / "home"
    assert not list((tmp_path / "work").iterdir())


@pytest.mark.parametrize("written", ["~/a/b c", "$HOME/a/b c", "${HOME}/a/b c", "a/b c"])
def test_a_path_in_a_configuration_file(home, written):
    (home / "c.toml").write_text(f"out = '{written}'")
    assert read_arguments(["train", "--config", "~/c.toml"])[1] == {"out": str(home / "a" / "b c")}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("out = '$NOWHERE/runs'", "starts with $NOWHERE, which means nothing here"),
        ("out = '~no-such-user/runs'", "starts with ~, which means nothing here"),
        ("out = 'file:///runs'", "starts with file:, which means nothing here"),
        (r'out = "runs\test"', "use single quotes"),
    ],
)
@pytest.mark.skipif(sys.platform == "win32", reason="other users' names mean something there")
def test_a_path_that_cannot_be_meant_makes_no_folder(home, refusal, line, message):
    (home / "c.toml").write_text(line)
    assert message in refusal("train", "--config", home / "c.toml")
    assert [file.name for file in home.iterdir()] == ["c.toml"]


@pytest.mark.slow
def test_every_function_takes_the_home_folder(home, command):
    from aloha_baselines.figures import draw_figures

    small = {"episodes": 2, "max_episode_steps": 3}
    run = aloha_agents.train(PAPER, "~/run", steps=120, num_envs=2, batch_size=40, **small)
    aloha_baselines.tune(PAPER, "fixed", out="~/tuned.json", generations=1, jobs=1, **small)
    assert aloha_agents.load("~/run").about == aloha_agents.load(run).about
    assert aloha_agents.evaluate("~/run", tuned="~/tuned.json", episodes=2)["rows"]
    aloha_agents.export_sb3("~/run", "~/run.zip")
    draw_figures("~/figures", [])
    shutil.copy(SHIPPED_FOLDER / PAPER / "seed-0.npz", home / "a=b.npz")
    words = ["--policies", "mine=~/run", "~/a=b.npz", "--standard", "--episodes", 2, "--grid-episodes", 0, "--jobs", 1]
    assert command("benchmark", *words, "--out=~/results")[0] == 0
    written = {"run", "tuned.json", "run.zip", "figures", "a=b.npz", "results"}
    assert {file.name for file in home.iterdir() if not file.name.startswith(".")} == written
