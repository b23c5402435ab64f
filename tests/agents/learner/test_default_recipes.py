"""Which recipe a run starts from when none is named."""

import re

import pytest
from helpers import CHURN, MAIN, NODES, ROOT

import aloha_agents
import aloha_env
from aloha_agents.learner.plans import make_plan
from aloha_agents.recipes.registry import default_recipe, find_recipe, recipes_of
from aloha_env.tasks import TASKS


def test_the_manual_names_all_that_differs_between_tasks_in_the_asymmetric_recipe():
    main = find_recipe(TASKS[MAIN], "asymmetric").values()
    differing = set()
    for task in TASKS.values():
        differing |= {name for name, value in find_recipe(task, "asymmetric").values().items() if value != main[name]}
    page = (ROOT / "docs" / "background" / "learners.md").read_text(encoding="utf-8")
    section = page.partition("### What differs between tasks")[2].partition("\n#")[0]
    assert differing == set(re.findall(r"^\| `(\w+)` \|", section, re.MULTILINE))


@pytest.mark.parametrize("task_id", [key for key, task in TASKS.items() if default_recipe(task) == "asymmetric"])
def test_no_recipe_has_hand_made_features_where_the_general_learner_is_the_default(task_id):
    features = {name: recipe.features for name, recipe in recipes_of(TASKS[task_id]).items()}
    assert features == {"asymmetric": "general", "general": "general", "dqn": "general", "ppo": "plain", "sac": "plain"}
    for name in ("setting", "probing", "barring", "timers"):
        with pytest.raises(ValueError, match=f"unknown features '{name}'"):
            make_plan(task_id, "ppo", 0, {"features": name})


def test_a_named_recipe_never_gives_way():
    with pytest.raises(ValueError, match="algorithm='asymmetric' needs recurrent above 0"):
        make_plan(MAIN, "asymmetric", 0, {"recurrent": 0})


def test_a_users_task_gets_a_recipe_without_hand_made_features(registries):
    aloha_env.register_task("Mine-v0", base="SlottedAlohaLte-v1", num_nodes=9000)
    aloha_env.register_task("Ours-v0", base=NODES, num_nodes=4)
    mine = make_plan("Mine-v0", None, 0, {})
    assert (mine.recipe_name, mine.recipe.gamma) == ("asymmetric", 0.9)
    assert make_plan("Ours-v0", None, 0, {}).recipe_name == "general"


@pytest.mark.parametrize(
    ("task", "options"),
    [
        (MAIN, {"features": "plain"}),
        (MAIN, {"memory": [0.9]}),
        (MAIN, {"final_noise": 0.3}),
        (MAIN, {"recurrent": 0}),
        (CHURN, {"replay_size": 5000}),
        (CHURN, {"collision_cost": 0.4}),
    ],
)
def test_an_option_of_another_learner_does_not_switch_to_it(task, options):
    with pytest.raises(ValueError, match="--recipe"):
        make_plan(task, None, 0, options)


def test_a_cell_that_runs_again_does_not_build_on_its_earlier_recipe(registries):
    for settings in ({"gamma": 0.25}, {"steps": 64_000}):
        aloha_agents.register_recipe("edited", MAIN, default=True, **settings)
    recipe = make_plan(MAIN, None, 0, {}).recipe
    assert (recipe.gamma, recipe.steps) == (find_recipe(TASKS[MAIN], "asymmetric").gamma, 64_000)


def test_the_period_of_a_nodes_features_has_a_slot_for_each_node():
    assert make_plan(NODES, None, 0, {"num_nodes": 12}).recipe.values()["periods"] == (12,)
