import pytest
from helpers import TASK_IDS, assert_equal_trees

import aloha_agents
from aloha_agents.cli.arguments import read_arguments
from aloha_agents.learner.plans import make_plan
from aloha_agents.loading import SHIPPED_FOLDER, shipped_seeds
from aloha_env.tasks import ALL_TASKS


@pytest.mark.parametrize("task", TASK_IDS)
def test_five_small_seeds_name_the_commands_that_made_them(task):
    seeds, best = shipped_seeds(ALL_TASKS[task]), aloha_agents.load(task)
    assert [policy.about["seed"] for policy in seeds] == [0, 1, 2, 3, 4]
    assert_equal_trees(best.arrays, seeds[best.about["seed"]].arrays)
    assert (SHIPPED_FOLDER / task / "seed-0.npz").stat().st_size < 300_000
    for about in (policy.about for policy in seeds):
        command, options = read_arguments(about["command"].split()[1:])
        plan = make_plan(options.pop("task"), options.pop("recipe"), options.pop("seed"), options)
        assert (command, plan.task.task_id, about["resumed_at"]) == ("train", task, [])
        if about["scaling"] is not None:  # An agent of release 0.3.0 has that release's recipe.
            assert plan.describe().items() <= about.items()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "measure", "least", "fairness"),
    [
        ("", "score", 1.0, 0),
        ("Paper", "score", 0.995 * 1.01015, 0),
        ("Drift", "score", 0.99, 0),
        ("Counts", "score", 0.97, 0),
        ("Traffic", "score", 0.89, 0),
        ("Fair", "rate_ratio", 1.35, 0.5),
        ("Groups", "score", 1.005, 0),
        ("SIC", "score", 0.992, 0),
        ("Channel", "score", 0.98, 0.5),
        ("Nodes", "score", 2.1, 0.9),
        ("Churn", "score", 0.9, 0.8),
        ("Coexist", "score", 0.95, 0),
        ("Rach", "score", 0.82, 0),
        ("Lte", "score", 0.78, 0),
    ],
)
def test_the_agent_that_load_gives_keeps_its_score(name, measure, least, fairness):
    task = f"SlottedAloha{name}-v{int(name in ('Channel', 'Lte'))}"
    episodes = 32 if name in ("Churn", "Rach") else 256
    (row,) = aloha_agents.benchmark(task, [task], episodes=episodes, grid_episodes=0, jobs=1)["rows"]
    assert (row["score"]["value"] if measure == "score" else row[measure]) >= least
    assert row["metrics"].get("fairness", 0) >= fairness
    assert row["fair_enough"]
    assert not (row["bound"] and row["bound"]["exceeded"])


@pytest.mark.slow
def test_no_churn_seed_starves_nodes_in_the_largest_crowd():
    crowd = {"num_nodes": 50, "episodes": 4, "grid_episodes": 0, "jobs": 1}
    (row,) = aloha_agents.benchmark("SlottedAlohaChurn-v0", ["shipped"], **crowd)["rows"]
    assert row["metrics"]["starved_share"] < 0.002


@pytest.mark.slow
def test_every_traffic_seed_beats_the_best_fixed_setting():
    results = aloha_agents.benchmark(
        "SlottedAlohaTraffic-v0", ["shipped", "fixed"], episodes=64, grid_episodes=0, jobs=1
    )
    learned, fixed = results["rows"]
    assert (learned["runs"], min(learned["run_scores"]) > fixed["score"]["value"] + 0.03) == (5, True)
