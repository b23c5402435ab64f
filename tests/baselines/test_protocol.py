"""A policy cannot win by starving nodes, or by hearing more than the task's default."""

import csv

import numpy as np
import pytest
from helpers import assert_mean_is
from released.releases import folder_of

import aloha_agents
import aloha_baselines
import aloha_env
from aloha_baselines import storage
from aloha_baselines.controller import NodeController
from aloha_baselines.reporting.formats import as_markdown
from aloha_baselines.reporting.overview import overview
from aloha_baselines.reporting.results_table import as_text
from aloha_baselines.reporting.tables import by_task

MAIN, NODES, CHURN, COUNTS = (f"SlottedAloha{name}-v0" for name in ("", "Nodes", "Churn", "Counts"))
QUICK = {"episodes": 2, "grid_episodes": 0, "jobs": 1}


@pytest.mark.parametrize("options", [{}, {"arrival_rate": 0.15}, {"legacy": ["aloha:0.02"], "ack_loss": 0.3}])
def test_the_starved_are_those_that_a_literal_count_finds(options):
    window, rng = 12, np.random.default_rng(0)
    options = {"num_nodes_range": (2, 6), "mean_stay": 40, "fairness_window": window, **options}
    envs = aloha_env.array_env(1, CHURN, max_episode_steps=900, **options)
    envs.reset(seed=1)
    always_busy, successes_before, totals = True, 0, np.zeros(2)
    for slot in range(1, 901):
        table = envs.state().reshape(-1, 7)
        always_busy = always_busy & (table[:, 6] > 0) & (table[:, 3] > 0)
        *_, info = envs.step(rng.random((1, 6)) < 0.2)
        expected = (0, 0)
        if slot % window == 0:
            successes = envs.neighbours[0].successes
            expected = always_busy.sum(), (always_busy & (successes == successes_before)).sum()
            always_busy, successes_before = True, successes
        assert (info["window_nodes"][0], info["starved_nodes"][0]) == expected
        totals += expected
    assert 0 < totals[1] < totals[0]


def test_the_share_that_coins_starve_has_its_closed_form():
    envs = aloha_env.array_env(2000, NODES, num_nodes=4, receiver="collision", fairness_window=20)
    envs.reset(seed=0)
    for actions in np.random.default_rng(0).random((20, 2000, 4)) < 0.1:
        *_, info = envs.step(actions)
    assert_mean_is(info["starved_nodes"] / info["window_nodes"], (1 - 0.1 * 0.9**3) ** 20)


def turns_without_the_last(env):
    """An oracle's round robin that leaves one of ten nodes out, which keeps Jain's index at 0.9."""

    class Turns:
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            slot = 0 if state is None else state + 1
            return (np.arange(len(observation)) % 10 == slot % 9).astype(int), slot

    return Turns()


turns_without_the_last.oracle = True


def test_a_policy_that_shuts_a_node_out_does_not_count_and_is_told_by_how_much(tmp_path):
    results = aloha_agents.benchmark(NODES, [turns_without_the_last, "fixed"], out=tmp_path, **QUICK)
    shut_out, coins = results["rows"]
    assert shut_out["metrics"]["fairness"] > 0.85
    assert (shut_out["metrics"]["starved_share"], shut_out["fair_enough"], coins["fair_enough"]) == (0.1, False, True)
    for suffix in ("csv", "md", "html"):
        assert "starved 10.00% is 9.00% over 1.00%" in (tmp_path / f"benchmark.{suffix}").read_text()


def test_a_users_task_may_lift_the_limit(registries):
    aloha_env.register_task("Harsh-v0", NODES, most_starved=0.1)
    assert aloha_agents.benchmark("Harsh-v0", [turns_without_the_last], **QUICK)["rows"][0]["fair_enough"]


class HeardTurns(NodeController):
    """With the broadcast, the k-th node to be heard takes the k-th slot of a frame of ten."""

    def initial_state(self, rows):
        return np.full(rows, -1), np.zeros(rows, int), np.zeros(rows, int)

    def act(self, observations, state, deterministic):
        turn, seated, slot = state
        heard = (self.view.column(observations, "success") > 0) & (seated < 10)
        turn = np.where(heard & (self.view.column(observations, "acknowledged") > 0), seated, turn)
        seated = seated + heard
        contends = (turn < 0) & (self.rng.random(len(turn)) * (10 - seated) < 1)
        return np.where(seated < 10, contends, slot % 10 == turn).astype(int), (turn, seated, slot + 1)


@pytest.mark.slow
@pytest.mark.parametrize("asked_by", ["agent", "baseline", "task"])
def test_hearing_more_is_labelled_everywhere_and_solves_nothing(asked_by, registries, tmp_path):
    policy, options = HeardTurns, {}
    if asked_by == "agent":
        policy = aloha_agents.Agent(HeardTurns(aloha_env.parallel_env(broadcast=True).task.view), broadcast=True)
    elif asked_by == "baseline":
        policy = "turns"
        aloha_baselines.register_baseline("turns", HeardTurns, NODES, env_options={"broadcast": True})
    else:
        options = {"broadcast": True}
    policies = {"mine": policy, "oracle": "oracle-round-robin", "fixed": "fixed"}
    results = aloha_agents.benchmark(NODES, policies, out=tmp_path, **QUICK | {"episodes": 8}, **options)
    mine, oracle, _ = results["rows"]
    assert mine["fair_enough"]
    assert mine["score"]["value"] > 0.97 * oracle["score"]["value"]
    oracle["score"]["value"] = mine["score"]["value"]
    assert (mine["kind"], mine["extra_information"], mine["rival"]) == ("hears broadcast", ["hears broadcast"], "fixed")
    line = overview(by_task(results))[1]
    assert "solved" not in line[-1]
    assert asked_by == "baseline" or "hears broadcast" in line[3]
    assert "hears broadcast" in as_text(results)
    for suffix in ("json", "csv", "md", "tex", "html"):
        assert "hears broadcast" in (tmp_path / f"benchmark.{suffix}").read_text()


@pytest.mark.parametrize(
    ("task_id", "of_agent", "of_task", "kind"),
    [
        (COUNTS, {}, {"feedback": "power"}, "sees powers"),
        (MAIN, {"feedback": "full"}, {}, "learned oracle"),
        (MAIN, {"feedback": "counts"}, {}, "user"),
    ],
)
def test_richer_feedback_is_labelled_and_poorer_is_not(task_id, of_agent, of_task, kind):
    agent = aloha_agents.Agent(lambda observation: np.zeros(5), **of_agent)
    results = aloha_agents.benchmark(task_id, [agent], max_episode_steps=2, **QUICK, **of_task)
    assert results["rows"][0]["kind"] == kind


def test_stored_results_say_which_protocol_judged_them():
    then = as_markdown(storage.read_results(folder_of("0.2.0") / "benchmark.json"))
    now = as_markdown(aloha_agents.benchmark(NODES, ["fixed"], **QUICK))
    assert ["Protocol 1" in then, "starved" in then, "scores match" in then] == [True, False, False]
    assert ["Protocol 3" in now, "starved" in now, "scores match" in now] == [True, True, True]


@pytest.mark.slow
def test_tables_show_one_oracle_and_the_main_baselines_unless_asked(tmp_path):
    def shown(*policies, **options):
        results = aloha_agents.benchmark(MAIN, policies, max_episode_steps=10, **QUICK, **options)
        return [line.split()[0] for line in as_text(results).split("\n\n")[0].splitlines()[2:]]

    oracle, *others, note = shown("baselines", out=tmp_path)
    assert oracle.startswith("oracle-")
    assert {"estimator", "fixed"} <= set(others)
    assert not [name for name in others if name.startswith(("oracle", "hill"))]
    every = aloha_baselines.baseline_names(MAIN)
    assert int(note) == len(every) - len(others) - 1
    assert [row["policy"] for row in csv.DictReader((tmp_path / "benchmark.csv").read_text().splitlines())] == every
    assert "hill-climber" in shown("baselines", "hill-climber")
    assert shown("baselines", all_baselines=True) == every
