"""An index over packets can be padded with tiny ones, and one over bits cannot."""

import itertools

import gymnasium
import numpy as np
import pytest
from helpers import SIGMAS, standard_error

CHANNEL = "SlottedAlohaChannel-v1"
UNEQUAL_NODES = {"num_nodes": 30, "snr_db": 0, "snr_spread_db": 6, "rician_k": 10, "fading_correlation": 0}


def play_both(actions):
    """The observations, rewards and indices [step, env] over packets and over bits, on the same seeds."""
    played = []
    for counted in ("packets", "bits"):
        envs = gymnasium.make_vec(
            CHANNEL, actions.shape[1], fairness_over=counted, slots_per_step=30, fairness_window=100
        )
        envs.reset(seed=0)
        steps = [envs.step(action) for action in actions]
        observations, rewards, _, _, infos = zip(*steps, strict=True)
        played.append((np.array(observations), np.array(rewards), np.array([info["fairness"] for info in infos])))
    return played


def test_the_two_indices_differ_only_where_the_threshold_changes():
    actions = np.random.default_rng(0).uniform(-0.5, 1, (12, 16, 5))
    actions[:, :8, 0] = -0.3
    (seen_packets, rewards_packets, fairness_packets), (seen_bits, rewards_bits, fairness_bits) = play_both(actions)
    assert np.array_equal(seen_packets, seen_bits)
    assert fairness_bits[:, :8] == pytest.approx(fairness_packets[:, :8])
    assert rewards_bits[:, :8] == pytest.approx(rewards_packets[:, :8])
    assert np.abs(fairness_bits - fairness_packets)[:, 8:].max() > 0.1


def scores_of_best_setting(counted, padded, episodes=8):
    """Scores [episode] of the best of many settings with q_0 = 1. Padding gives the fifth step a tiny mu."""
    settings = list(itertools.product(np.geomspace(0.006, 0.4, 13), (1, 0.5)))
    thresholds, ratios = np.repeat(settings, episodes, axis=0).T
    envs = gymnasium.make_vec(CHANNEL, len(thresholds), fairness_over=counted, ack_loss=0, **UNEQUAL_NODES)
    actions = envs.unwrapped.task.view.actions
    usual = actions.nearest(thresholds, ratios[:, None] ** np.arange(4))
    tiny = np.tile(actions.encode(0.003, 1), (len(thresholds), 1))
    _, info = envs.reset(seed=0)
    rewards = [envs.step(action)[1] for action in [usual] * 4 + [tiny if padded else usual]]
    scores = (np.mean(rewards, axis=0) / info["optimal_sum_rate"]).reshape(len(settings), episodes)
    return scores[scores.mean(axis=1).argmax()]


@pytest.mark.parametrize(("counted", "pays"), [("packets", True), ("bits", False)])
def test_padding_with_a_tiny_threshold_pays_only_where_packets_are_counted(counted, pays):
    gains = scores_of_best_setting(counted, padded=True) - scores_of_best_setting(counted, padded=False)
    assert abs(gains.mean()) > SIGMAS * standard_error(gains)
    assert (gains.mean() > 0) == pays
