"""The features and the training reward of nodes that see their fading."""

import numpy as np
import pytest
from helpers import NODES
from learners import rows_for
from literal import decoded_packets

import aloha_agents
import aloha_env
from aloha_agents.families.nodes.shaping import added_packets
from aloha_agents.learner import plans
from aloha_agents.policies.features import make_features

NOMA = "SlottedAlohaNoma-v0"


def rewards_of_a_lone_node(actions, **options):
    """It is so strong that it is always decoded."""
    rows = rows_for(NOMA, num_nodes=1, snr_db=100, num_envs=1, stagger=False, **options)
    return np.array([rows.step(np.array([action]))[1][0] for action in actions])


@pytest.mark.parametrize("threshold", [0.4, 1.0])
def test_the_added_packets_are_what_the_literal_receiver_loses_without_a_node(threshold):
    rng = np.random.default_rng(0)
    powers = 10 ** rng.uniform(-1, 2, (200, 6)) * (rng.random((200, 6)) < 0.6)

    def decoded(slot, silent=None):
        senders = {node: power for node, power in enumerate(powers[slot]) if power and node != silent}
        return len(decoded_packets(senders, threshold, "sic"))

    expected = np.array([[decoded(slot) - decoded(slot, node) for node in range(6)] for slot in range(200)])
    assert expected.min() < 0 < expected.max()
    assert np.array_equal(added_packets(powers, threshold), expected)


def test_repeats_within_a_frame_and_energy_are_charged():
    actions = np.array([1, 1, 1, 0, 0, 1, 0, 1])
    plain = rewards_of_a_lone_node(actions, periods=[])
    assert plain == pytest.approx(actions)
    repeats = np.array([0, 1, 2, 0, 0, 0, 0, 1])
    assert rewards_of_a_lone_node(actions) - plain == pytest.approx(actions * (0.1 - 0.15 * repeats), abs=1e-6)
    assert plain - rewards_of_a_lone_node(actions, periods=[], energy_cost=0.2) == pytest.approx(0.2 * actions)


def test_the_features_show_the_record_of_the_coming_slot_first():
    plan = plans.make_plan(NOMA, None, 0, {"memory": [0.0]})
    features, envs = make_features(plan.task.view, plan.recipe), aloha_env.array_env(1, NOMA)
    observations, state, rng = envs.reset(seed=0)[0][0], features.initial_state(10), np.random.default_rng(0)
    past = np.zeros((10, 3, 2))  # The outcomes of the last three slots, oldest first.
    for _ in range(20):
        seen, state = features.observe(observations, state)
        assert seen.shape == (10, features.size)
        assert seen[:, -6:] == pytest.approx(3 * past.reshape(10, 6))
        observations = envs.step(rng.random((1, 10)) < 0.4)[0][0]
        sent, won = observations[:, :2].T
        past = np.concatenate([past[:, 1:], np.column_stack([won, sent - won])[:, None]], axis=1)


@pytest.mark.parametrize(
    ("task", "options", "message"),
    [
        (NOMA, {"num_channels": 2}, "give features='history'"),
        (NOMA, {"see_fading": False, "features": "history"}, "give shaping='turns'"),
        (NODES, {"shaping": "contribution"}, "needs SlottedAlohaNoma-v0"),
    ],
)
def test_a_recipe_that_cannot_work_names_one_that_can(task, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        aloha_agents.train(task, tmp_path, **options)


@pytest.mark.slow
def test_the_shipped_agent_beats_the_best_fixed_probability():
    learned, fixed = aloha_agents.benchmark(NOMA, [NOMA, "fixed"], episodes=32, jobs=1)["rows"]
    assert learned["fair_enough"]
    assert learned["score"]["value"] > fixed["score"]["value"] + 0.55
