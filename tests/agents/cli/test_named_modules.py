"""Code runs from the current folder only if the user named its module."""

import json
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from helpers import PAPER

# Our libraries try to import these, and do without them.
STRAYS = ("lz4", "uarray", "sksparse", "psutil_extras", "backports_abc")
BENCHMARK = ("benchmark", "--tasks", PAPER, "--episodes", "2", "--max-episode-steps", "2", "--out", "out")


def installed_command(folder, *words):
    """`python -m` would put the folder on the path by itself."""
    program = Path(sys.executable).with_name("aloha-env")
    done = subprocess.run([program, *words], cwd=folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_a_named_module_and_its_helper_run_in_workers_but_no_stray_file_does(tmp_path):
    for name in STRAYS:
        (tmp_path / f"{name}.py").write_text(f"open('{name}.ran', 'w').close()\nraise ImportError\n")
    (tmp_path / "settings_of_mine.py").write_text("SETTING = 3, 0.02\n")
    (tmp_path / "mine.py").write_text(
        "from settings_of_mine import SETTING\n"
        "def steady(view):\n"
        "    return lambda observation: view.encode_action(*SETTING)\n"
    )
    installed_command(tmp_path, *BENCHMARK, "--policies", "mine:steady", "fixed", "--jobs", "2")
    assert json.loads((tmp_path / "out" / "benchmark.json").read_text())["rows"][0]["score"]["value"] > 0.8
    assert list(tmp_path.glob("*.ran")) == []


def test_the_command_leaves_the_import_path_and_the_hook_for_threads_as_they_were(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = list(sys.path), threading.excepthook
    assert command("optimum", "--num-nodes", 5, "--snr-db", 10)[0] == 0
    assert (sys.path, threading.excepthook) == before
