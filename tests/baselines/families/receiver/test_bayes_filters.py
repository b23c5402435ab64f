"""The Bayes filters for two groups of nodes, and for counts alone."""

import gymnasium
import numpy as np
import pytest
from helpers import (
    assert_mean_is,
    drive,
)
from validation_episodes import scores

from aloha_baselines import make_baseline
from aloha_baselines.families.receiver import groups_filter

DRIFT, GROUPS = "SlottedAlohaDrift-v0", "SlottedAlohaGroups-v0"


def test_the_two_group_model_matches_the_simulator():
    envs = gymnasium.make_vec(GROUPS, 400, snr_db=10, snr_ratio_db=12)
    envs.reset(seed=0)
    seen = envs.decode_observation(envs.step(np.tile(envs.encode_action(0.7, 0.08), (400, 1)))[0])
    halves = groups_filter._Halves.at(np.log(50), np.log(10), 10**1.2)
    packets, power, _ = halves.decoded_moments(0.7, 0.08)
    assert_mean_is(seen.decoded_packets / 200, packets)
    assert_mean_is(seen.decoded_power * seen.decoded_packets / 200, power * packets)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"num_nodes": 400},
        {"num_nodes": 10, "snr_db": 28},
        {"snr_db": -8},
        {"cutoff_phase": 2, "slots_per_step": 50},
    ],
)
def test_the_groups_filter_stays_near_its_oracle(options):
    filtered, oracle = (scores(GROUPS, name, 16, **options).mean() for name in ("bayes-groups", "oracle-memoryless"))
    assert filtered > 0.975 * oracle


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"num_nodes_range": (3, 12), "snr_db_range": (25, 38)},
        pytest.param({"num_nodes_range": (500, 700)}, marks=pytest.mark.slow),
        {"cutoff_phase": 0, "jump_prob": 0.1},
    ],
)
def test_the_counts_filter_beats_the_estimator_on_counts(options):
    options = options | {"feedback": "counts"}
    filtered, estimator = (scores(DRIFT, name, 16, **options).mean() for name in ("bayes-counts", "estimator"))
    assert filtered > max(estimator, 0.9)


def test_a_filter_is_not_told_the_network_that_an_option_fixes():
    for task, name in (("", "bayes-counts"), ("Groups", "bayes-groups")):
        envs = [gymnasium.make(f"SlottedAloha{task}-v0", num_nodes=count, snr_db=count / 10) for count in (30, 150)]
        for_few, for_many = (drive(make_baseline(name, env), env.spec.id, steps=4) for env in envs)
        assert for_few == for_many
