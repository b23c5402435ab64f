"""The features, the training reward and the rows of per-node training."""

import json

import numpy as np
import pytest
import torch
from helpers import CHURN, COEXIST, NODES
from learners import learner_for, next_rollout, rows_for

import aloha_agents
import aloha_env
from aloha_agents.learner import plans
from aloha_agents.policies.features import make_features


@pytest.mark.parametrize("broadcast", [False, True])
def test_history_features_are_what_their_description_says(broadcast):
    settings = {"window": 2, "periods": [3, 5], "cycles": 4, "memory": [1.0], "num_nodes": 3, "broadcast": broadcast}
    plan = plans.make_plan(NODES, None, 0, settings)
    features, envs = (
        make_features(plan.task.view, plan.recipe),
        aloha_env.array_env(1, num_nodes=3, broadcast=broadcast),
    )
    observation, state, rng = envs.reset(seed=0)[0][0, :1], features.initial_state(1), np.random.default_rng(0)
    past = np.zeros((20, 5 if broadcast else 3))  # Newest first.
    for slot in range(60):
        seen, state = features.observe(observation, state)
        shares = [past[period - 1 :: period][:4].mean(axis=0) for period in (3, 5)]
        shares += [past[:3].mean(axis=0), past[:5].mean(axis=0), past.sum(axis=0) / max(slot, 1)]
        expected = [observation, 1 / np.sqrt(1 + slot / 8), past[[0, 1, 2, 4]], 2 * np.sqrt(shares)]
        assert seen[0] == pytest.approx(np.concatenate(expected, axis=None), abs=1e-5)
        observation = envs.step(rng.random((1, 3)) < 0.3)[0][0, :1]
        sent, acknowledged, _, _, *heard = observation[0]
        past = np.vstack([[acknowledged, sent - acknowledged, *(1 - sent) * np.array(heard or [1])], past])


def test_a_turn_pays_while_a_node_is_behind_and_a_fade_costs_nothing():
    settings = {
        "num_nodes": 2,
        "threshold": 1e9,
        "num_envs": 1,
        "periods": [4],
        "collision_cost": 0.7,
        "stagger": False,
    }
    rows = rows_for(NODES, **settings)
    paid = [rows.step(np.array(actions))[1] for actions in ([1, 0], [1, 0], [1, 0], [1, 1], [0, 1], [1, 0])]
    # An equal share is 2 turns in 4 slots.
    expected = [[3, 0], [2 / 1.5 - 1, 0], [2 / 2.5 - 1, 0], [-0.7, -0.7], [0, 3], [2 / 1.5 - 1, 0]]
    assert np.array(paid) == pytest.approx(np.array(expected))


def test_staggered_episodes_end_at_even_times():
    rows = rows_for(COEXIST, num_envs=5, episode_steps=50, stagger=True)
    ends = np.array([rows.step(np.zeros(5, int))[2] for _ in range(100)])
    assert [(np.flatnonzero(row) + 1).tolist() for row in ends.T] == [[50, 100], [10, 60], [20, 70], [30, 80], [40, 90]]


@pytest.mark.parametrize("recipe", ["ppo-memory", "general"])
def test_empty_places_teach_nothing(recipe):
    options = {"schedule": [(0, None), (0, 3), (6, None), (6, 8)], "num_envs": 2, "rollout_steps": 12}
    weights = []
    for junk in (0, 50):
        learner, _ = learner_for(CHURN, recipe, **options)
        rollout = next_rollout(learner)
        assert rollout.present[:, :3].T.int().tolist() == [
            [1] * 12,
            [1] * 3 + [0] * 3 + [1] * 6,
            [0] * 6 + [1] * 2 + [0] * 4,
        ]
        assert rollout.starts[6, 1:3].all()
        rollout.rewards[~rollout.present] = rollout.seen[:-1][~rollout.present] = junk
        learner.learn(rollout, 72)
        weights.append(torch.nn.utils.parameters_to_vector(learner.actor.parameters()))
    assert torch.equal(*weights)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "options", "before", "after"),
    [
        (NODES, {"num_nodes": 4, "periods": [4], "steps": 250_000, "num_envs": 32, "max_episode_steps": 300}, 1.1, 1.6),
        (COEXIST, {"legacy": ["tdma:10010"], "steps": 40_000, "num_envs": 64, "max_episode_steps": 200}, 0.7, 0.95),
    ],
)
def test_the_recipes_learn_a_schedule(tmp_path, task, options, before, after):
    aloha_agents.train(task, tmp_path, episodes=8, batch_size=640, **options)
    results = json.loads((tmp_path / "results.json").read_text())
    assert results["learning_curve"][0]["score"] < before < after < results["rows"][0]["score"]["value"]
    assert results["rows"][0]["fair_enough"]


@pytest.mark.slow
def test_a_run_with_a_schedule_and_neighbours_is_repeated_by_its_command(command, tmp_path):
    options = {"schedule": [(0, None), (5, 20)], "legacy": ["backoff:4,2"], "max_episode_steps": 40, "energy_cost": 0.1}
    first = aloha_agents.load(aloha_agents.train(CHURN, tmp_path / "a", steps=200, num_envs=2, episodes=2, **options))
    assert command(*first.about["command"].split()[1:], "--episodes", 2, "--out", tmp_path / "b")[0] == 0
    assert (aloha_agents.load(tmp_path / "b").arrays["weight_0"] == first.arrays["weight_0"]).all()
    (row, *_) = aloha_agents.evaluate(tmp_path / "a", episodes=2)["rows"]
    assert row["score"]["value"] < row["rate_ratio"]


def test_colliding_with_a_legacy_node_is_no_turn():
    rows = rows_for(CHURN, "ppo-memory", schedule=["0:"], legacy=["aloha:1"], num_envs=1, collision_cost=0.4)
    assert rows.step(np.array([1])).rewards == pytest.approx([-0.4])


def test_another_policys_state_is_refused():
    policy, foreign = aloha_agents.load(CHURN), aloha_agents.load(COEXIST).initial_state(1)
    with pytest.raises(ValueError, match="the state must be this policy's own"):
        policy.predict([1, 0, 0.3, 0.3, 0, 0, 1], foreign)
