"""The public API explains itself: through docstrings whose examples run, and through types that mypy checks."""

import doctest
import importlib
import re
import runpy
import subprocess
import sys

import pytest
from helpers import ROOT

SOURCES = {
    ".".join(file.relative_to(root).with_suffix("").parts).removesuffix(".__init__"): file.read_text()
    for root in (ROOT, ROOT / "baselines", ROOT / "agents")
    for file in root.glob("aloha_*/**/*.py")
}


@pytest.mark.slow
@pytest.mark.parametrize("module", [name for name, source in SOURCES.items() if ">>> " in source])
def test_the_examples_in_docstrings_run(module, registries, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = doctest.testmod(importlib.import_module(module), optionflags=doctest.NORMALIZE_WHITESPACE)
    assert outcome.attempted > 0
    assert outcome.failed == 0


def test_the_types_of_the_options_follow_their_declarations():
    """If this fails, run `make generated`."""
    for path, text in runpy.run_path(ROOT / "scripts" / "write_option_types.py")["contents"]().items():
        assert path.read_text() == text


USERS_CODE = """\
import aloha_agents, aloha_baselines, aloha_env
from aloha_env.sb3 import AlohaVecEnv
aloha_agents.train(steps=1e5, num_nodes=20, hidden=[32, 32], snr_db=[3, 5.5])
aloha_agents.train(step=1e5)  # wrong
aloha_agents.train_seeds(steps="many")  # wrong
aloha_agents.benchmark(num_node=20)  # wrong
aloha_agents.benchmark(num_nodes=20)["rows"][0]["score"]["value"] + 1
aloha_agents.evaluate("run")["rows"][0]["scores"]  # wrong
aloha_baselines.tune(snr=3)  # wrong
aloha_env.parallel_env(broadcast=True, render_mode="ansi")
aloha_env.parallel_env(brodcast=True)  # wrong
aloha_env.array_env(4, energy=0.1)  # wrong
AlohaVecEnv(num_envs=4, feedbak="counts")  # wrong
"""


@pytest.mark.slow
def test_mypy_catches_a_misspelt_option_or_key(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "mine.py").write_text(USERS_CODE)
    done = subprocess.run(
        [sys.executable, "-m", "mypy", tmp_path / "mine.py"], cwd=ROOT, capture_output=True, text=True
    )
    flagged = {int(number) for number in re.findall(r"mine\.py:(\d+): error", done.stdout)}
    assert flagged == {number for number, line in enumerate(USERS_CODE.splitlines(), 1) if line.endswith("# wrong")}
