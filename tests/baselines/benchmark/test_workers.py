"""Worker processes may outlive a call. They must not go on with a user's old code, folders or search path."""

import os

import pytest
from helpers import PAPER

import aloha_agents
from aloha_baselines.benchmark.workers import run_calls

pytestmark = pytest.mark.slow


def test_workers_are_kept_for_our_own_code():
    calls = [run_calls(os.getpid, [()] * 4, jobs=2, runs_users_code=False) for _ in range(2)]
    assert len({worker for call in calls for _, worker in call}) <= 2


def test_an_edit_counts_even_in_a_module_that_only_the_workers_import(tmp_path, monkeypatch):
    def factory(view):
        from my_setting import PROB

        return lambda observation: view.encode_action(3, PROB)

    def sum_rates(prob):
        (tmp_path / "my_setting.py").write_text(f"PROB = {prob}")
        results = aloha_agents.benchmark(PAPER, {"a": factory, "b": factory}, episodes=2, grid_episodes=0, jobs=2)
        return {row["sum_rate"] for row in results["rows"]}

    monkeypatch.syspath_prepend(tmp_path)
    assert min(sum_rates(0.02)) > 0.5
    assert max(sum_rates(1)) < 0.01
