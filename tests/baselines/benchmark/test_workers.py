"""Worker processes outlive a call. They must not go on with a user's old code, folders or search path."""

import importlib
import os

import pytest

from aloha_baselines.benchmark.workers import run_calls

pytestmark = pytest.mark.slow


def on_two_workers(function):
    return {result for _, result in run_calls(function, [()] * 4, jobs=2)}


def test_workers_follow_a_new_search_path_an_edit_and_a_new_folder(tmp_path, monkeypatch):
    first_workers = on_two_workers(os.getpid)
    assert len(first_workers | on_two_workers(os.getpid)) <= 2, "while nothing changes, workers are kept"

    source = tmp_path / "my_gain.py"
    source.write_text("def gain(): return 1")
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("my_gain")
    assert on_two_workers(module.gain) == {1}

    source.write_text("def gain(): return 2.5")
    assert on_two_workers(importlib.reload(module).gain) == {2.5}

    monkeypatch.chdir(tmp_path)
    assert on_two_workers(os.getcwd) == {str(tmp_path)}
