"""A loss that is not finite stops a run, and spoils nothing that was stored."""

import itertools

import numpy as np
import pytest
from helpers import PAPER

import aloha_agents
from aloha_agents import runs
from aloha_agents.learner.envs import AgentRows
from aloha_baselines import storage


@pytest.mark.slow
@pytest.mark.parametrize("recipe", ["ppo", "sac", "dqn", "asymmetric"])
def test_the_run_stops_and_keeps_its_last_checkpoint(recipe, tmp_path, monkeypatch):
    steps, step = itertools.count(), AgentRows.step

    def spoilt_after_40_steps(rows, actions):
        outcome = step(rows, actions)
        return outcome if next(steps) < 40 else outcome._replace(rewards=outcome.rewards * np.nan)

    monkeypatch.setattr(AgentRows, "step", spoilt_after_40_steps)
    options = {"steps": 400, "num_envs": 4, "rollout_steps": 10, "batch_size": 20, "checkpoint_seconds": 0}
    if recipe == "dqn":
        options["discrete_actions"] = "grid"
    with pytest.raises(ValueError, match=r"a loss was not a finite number\. .*checkpoint\.npz is from before that"):
        aloha_agents.train(PAPER, tmp_path, recipe=recipe, max_episode_steps=5, episodes=2, **options)
    header, arrays = storage.read_archive(tmp_path / runs.CHECKPOINT, "checkpoint")
    assert header["steps"] >= 120
    assert all(np.isfinite(array).all() for array in arrays.values())
    assert not (tmp_path / runs.POLICY).exists()
