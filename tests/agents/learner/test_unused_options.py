"""An option of training either has its effect, or is refused by its name."""

import warnings

import numpy as np
import pytest
from learners import rows_for

import aloha_agents
from aloha_agents.learner.plans import make_plan
from aloha_agents.recipes.registry import recipes_of
from aloha_env.tasks import ALL_TASKS

MAIN, RACH, NODES, COEXIST = (f"SlottedAloha{name}-v0" for name in ("", "Rach", "Nodes", "Coexist"))


def first_rewards(task_id, options, steps=12):
    """The training rewards [step, row] of the same actions on the same episodes."""
    rows = rows_for(task_id, num_envs=2, stagger=False, **options)
    actions = (np.random.default_rng(0).random((steps, rows.count)) < 0.2).astype(int)
    return np.array([rows.step(row).rewards for row in actions]), actions


@pytest.mark.parametrize(
    ("task_id", "recipe", "name", "value"),
    [
        (RACH, "ppo", "truth_weight", 1),
        (RACH, None, "periods", [4]),
        (RACH, "general", "relative", False),
        (MAIN, "ppo", "relative", False),
        (MAIN, None, "collision_cost", 1),
        (MAIN, None, "entropy", 0.5),
        (RACH, "asymmetric", "initial_noise", 1),
        (MAIN, "general", "memory", [0.5]),
        (NODES, None, "initial_noise", 2),
        (NODES, None, "overshoot_cost", 1),
        (COEXIST, None, "collision_cost", 1),
        (COEXIST, "ppo", "cycles", 3),
        (COEXIST, "general", "truth_cost", 1),
    ],
)
def test_an_option_without_effect_is_named(task_id, recipe, name, value):
    with pytest.raises(ValueError, match=f"^{name} does nothing"):
        make_plan(task_id, recipe, 0, {name: value})


@pytest.mark.parametrize(
    ("recipe", "name", "owners"),
    [("ppo", "replay_size", "asymmetric and sac and dqn"), ("sac", "truth_cost", "ppo and mappo")],
)
def test_an_option_of_another_learner_names_those_that_have_it(recipe, name, owners):
    with pytest.raises(ValueError, match=f"^{name} is an option of {owners}, but the learner is {recipe}: .*--recipe"):
        make_plan(MAIN, recipe, 0, {name: 1000})


def test_a_users_recipe_may_not_hold_an_option_without_effect(registries):
    aloha_agents.register_recipe("wide", RACH, base="ppo", cycles=4)
    with pytest.raises(ValueError, match=r"^cycles does nothing"):
        make_plan(RACH, "wide", 0, {})


@pytest.mark.parametrize(
    ("task_id", "recipe", "options"),
    [
        (MAIN, "general", {"window": 3, "truth_weight": 1, "relative": False}),
        (NODES, None, {"periods": [12], "cycles": 2, "collision_cost": 1, "window": 3}),
    ],
)
def test_options_with_an_effect_are_accepted(task_id, recipe, options):
    with warnings.catch_warnings(action="error"):
        make_plan(task_id, recipe, 0, options)


def test_steps_that_are_rounded_far_up_are_announced():
    with pytest.warns(UserWarning, match="steps=100 becomes 1,280"):
        make_plan(MAIN, None, 0, {"steps": 100})


def test_stable_baselines3s_name_for_the_steps_leads_to_ours():
    with pytest.raises(ValueError, match="'total_timesteps': did you mean 'steps'"):
        make_plan(MAIN, None, 0, {"total_timesteps": 100})


def test_training_on_rach_follows_a_custom_reward():
    burst = {"num_nodes": 20_000, "burst_ms": 500}
    plain, _ = first_rewards(RACH, {"reward": lambda info: info["throughput"], **burst})
    turned, _ = first_rewards(RACH, {"reward": lambda info: -2 * info["throughput"], **burst})
    assert plain.max() > 0
    assert turned == pytest.approx(-plain)


def test_turns_charge_for_energy():
    free, sent = first_rewards(NODES, {"receiver": "collision"})
    costly, _ = first_rewards(NODES, {"receiver": "collision", "energy_cost": 0.2})
    by_network = sent.reshape(len(sent), 2, 10)
    collided = (by_network * (by_network.sum(axis=-1, keepdims=True) > 1)).reshape(sent.shape)
    assert collided.any()
    assert free - costly == pytest.approx(0.2 / (1 - 0.2) * collided, abs=1e-3)
    ruinous, _ = first_rewards(NODES, {"receiver": "collision", "energy_cost": 2})
    assert ruinous == pytest.approx(-sent), "where no packet pays for its energy, silence is best"


def test_turns_are_shared_where_the_reward_is():
    own, _ = first_rewards(NODES, {})
    shared, _ = first_rewards(NODES, {"reward": "shared"})
    totals = own.reshape(len(own), 2, 10).sum(axis=-1)
    assert shared == pytest.approx(np.repeat(totals, 10, axis=1), abs=1e-5)


@pytest.mark.parametrize("task_id", ALL_TASKS)
def test_the_recipes_with_a_replay_buffer_do_not_take_ppos_values(task_id):
    dqn = recipes_of(ALL_TASKS[task_id])["dqn"]
    assert (dqn.rollout_steps, dqn.batch_size, dqn.features) == (1, 256, "general")
