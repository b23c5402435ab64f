"""The controller with a rule for each regime, on both versions of Channel."""

import gymnasium
import numpy as np
import pytest
from helpers import SIGMAS, standard_error
from validation_episodes import scores

from aloha_baselines import make_baseline
from aloha_baselines.registry import baselines
from aloha_env import Timeline
from aloha_env.tasks import make_task

V1 = "SlottedAlohaChannel-v1"


@pytest.mark.slow
@pytest.mark.parametrize(("task_id", "channel"), [(V1, {}), ("SlottedAloha-v0", {"rician_k": 10, "ack_loss": 0.05})])
def test_two_rules_beats_the_papers_estimator_on_real_channels(task_id, channel):
    options = {"num_nodes_range": (20, 80), **channel}  # Large crowds take long to simulate.
    gaps = scores(task_id, "two-rules", 96, **options) - scores(task_id, "estimator", 96, **options)
    assert gaps.mean() > SIGMAS * standard_error(gaps)


def test_two_rules_does_not_pad():
    """It earns as much where the fairness index counts bits."""
    options = {"num_nodes": 24, "snr_spread_db": 6, "snr_db_range": (-10, 10)}
    over_packets, over_bits = (
        scores(V1, "two-rules", 16, fairness_over=unit, **options) for unit in ("packets", "bits")
    )
    assert over_bits.mean() == pytest.approx(over_packets.mean(), abs=0.001)


@pytest.mark.parametrize(
    "options",
    [
        {"num_nodes": 8},
        {"num_nodes": 1000, "snr_db": 20},
        pytest.param({"num_nodes": 600, "snr_db": -5, "max_episode_steps": 20}, marks=pytest.mark.slow),
        {"snr_db": -25},
        {"snr_db": 40},
        {"cutoff_phase": 0},
        {"cutoff_phase": 1},
        {"cutoff_phase": 8},
        {"min_backoff_ratio": 0.01},
        {"min_backoff_ratio": 0.9},
        {"num_channels": 3},
        {"slots_per_step": 100},
        {"slots_per_step": 1000, "max_episode_steps": 20},
        {"max_attempts": 4},
        {"feedback": "full"},
    ],
    ids=str,
)
def test_two_rules_stays_ahead_under_other_options(options):
    options = {"num_nodes": 30, "max_episode_steps": 40} | options
    ours, estimator = (scores(V1, name, 12, **options).mean() for name in ("two-rules", "estimator"))
    assert ours > estimator


@pytest.mark.parametrize(
    "options",
    [
        {"feedback": "counts"},
        {"slots_per_step": 20},
        {"discrete_actions": "grid"},
        {"receiver": "sic"},
        {"scenario": lambda rng: Timeline([20, 90], [0, 20], rician_k=3)},
    ],
)
def test_two_rules_stays_out_where_one_probe_cannot_tell_the_network(options):
    assert "two-rules" not in baselines(make_task(V1, options))


@pytest.mark.parametrize("num_nodes", [2, 60, 3000])
def test_two_rules_probes_until_it_knows_the_number_of_nodes(num_nodes):
    envs = gymnasium.make_vec(V1, 32, num_nodes=num_nodes, snr_db=25)
    policy, state = make_baseline("two-rules", envs), None
    observations, _ = envs.reset(seed=0)
    for _ in range(7):
        actions, state = policy.predict(observations, state)
        observations, *_ = envs.step(actions)
    assert np.median(state.nodes) == pytest.approx(num_nodes, rel=0.15)
