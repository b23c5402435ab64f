"""Neither a broken aid nor the caller's global settings may stop a job, or change its numbers."""

import contextlib
import errno
import importlib.metadata
import os
import sys

import matplotlib
import numpy as np
import pytest
import torch
from helpers import assert_equal_trees
from torch.utils.tensorboard import SummaryWriter

import aloha_agents
from aloha_agents import runs
from aloha_agents.learner import plots
from aloha_baselines.benchmark.protocol import versions

pytestmark = pytest.mark.slow
TINY = {"steps": 128, "num_envs": 4, "rollout_steps": 16, "batch_size": 32, "episodes": 2, "max_episode_steps": 3}
ONE_JOB = {"episodes": 2, "grid_episodes": 0, "jobs": 1, "max_episode_steps": 3}


def failing(code):
    def fail(*arguments, **keywords):
        raise OSError(code, os.strerror(code))

    return fail


def weights_of_a_run(folder):
    assert (aloha_agents.train(out=folder, **TINY) / runs.RESULTS).exists()
    return aloha_agents.load(folder).arrays


@pytest.fixture(scope="module")
def usual_weights(tmp_path_factory):
    return weights_of_a_run(tmp_path_factory.mktemp("usual"))


@pytest.mark.skipif(sys.platform == "win32", reason="needs flock")
def test_a_run_goes_on_without_a_lock_a_log_or_pictures(tmp_path, monkeypatch, usual_weights):
    monkeypatch.setattr("fcntl.flock", failing(errno.ENOLCK))
    monkeypatch.setattr(SummaryWriter, "add_scalar", failing(errno.EDQUOT))
    monkeypatch.setattr(plots, "as_bytes", failing(errno.EIO))
    with pytest.warns(UserWarning) as caught:
        assert_equal_trees(weights_of_a_run(tmp_path), usual_weights)
    said = [str(warning.message) for warning in caught]
    for aid in (f"a lock on {tmp_path}", "the TensorBoard log", "the pictures"):
        assert sum(text.startswith(f"going on without {aid}") for text in said) == 1, said


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_a_folders_name_need_not_be_utf8(tmp_path, usual_weights):
    folder = tmp_path / os.fsdecode(b"r\xe9sultats")
    with pytest.warns(UserWarning, match="without the TensorBoard log"):
        assert_equal_trees(weights_of_a_run(folder), usual_weights)


def test_a_benchmark_goes_on_if_it_cannot_keep_its_jobs(tmp_path):
    (tmp_path / "cells").write_text("not a folder")
    with pytest.warns(UserWarning, match="without keeping finished jobs"):
        results = aloha_agents.benchmark("SlottedAlohaPaper-v0", ["fixed"], out=tmp_path, **ONE_JOB)
    assert f"{results['rows'][0]['score']['value']:.4f}" in (tmp_path / "benchmark.md").read_text()


def test_a_library_that_is_not_installed_is_recorded_as_such(monkeypatch):
    installed = importlib.metadata.version
    monkeypatch.setattr(importlib.metadata, "version", lambda name: installed(name.replace("torch", "absent-torch")))
    found = versions.__wrapped__()
    assert (found["torch"], found["numpy"]) == ("not installed", np.__version__)


@contextlib.contextmanager
def doubles():
    torch.set_default_dtype(torch.float64)
    try:
        yield
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


@contextlib.contextmanager
def gradients_off():
    with torch.no_grad():
        yield
        assert not torch.is_grad_enabled()


@pytest.mark.parametrize(
    "settings",
    [
        lambda: [doubles(), gradients_off(), np.errstate(all="raise")],
        lambda: [torch.inference_mode(), torch.autocast("cpu"), matplotlib.rc_context({"text.usetex": True})],
        lambda: [torch.device("meta")],
    ],
    ids=["doubles", "inference", "device"],
)
def test_the_callers_settings_do_not_reach_training_or_export(settings, tmp_path, usual_weights):
    with contextlib.ExitStack() as stack:
        for setting in settings():
            stack.enter_context(setting)
        weights = weights_of_a_run(tmp_path / "run")
        exported = aloha_agents.export_sb3(tmp_path / "run", tmp_path / "run.zip")
    assert_equal_trees(weights, usual_weights)
    assert_equal_trees(aloha_agents.load(exported, trust_pickle=True).arrays, usual_weights)
    assert (tmp_path / "run" / runs.SETTINGS).exists()
