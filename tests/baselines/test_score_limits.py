"""A score counts only within its task's limits, and no choice of options hides a broken one."""

import gymnasium
import numpy as np
import pytest
from helpers import MAIN, NODES, RACH

import aloha_agents
import aloha_env
from aloha_baselines import make_baseline

LTE = "SlottedAlohaLte-v1"
QUICK = {"episodes": 2, "grid_episodes": 0, "jobs": 1}


def row(task_id, policy, **options):
    return aloha_agents.benchmark(task_id, {"it": policy}, **QUICK | options)["rows"][0]


def turns(slots_for_all):
    """An oracle that gives four nodes their turns for a while, and then only the first two."""

    class Turns:
        def predict(self, observation, state=None):
            slot = state or 0
            return (np.arange(len(observation)) % 4 == slot % (4 if slot < slots_for_all else 2)).astype(int), slot + 1

    def factory(env):
        return Turns()

    factory.oracle = True
    return factory


@pytest.mark.parametrize(
    ("slots_for_all", "steps", "fairness", "starved"),
    [
        (0, 20, 0.5, 2 / 4),  # The episode is shorter than a window.
        (100, 100, 1, 0),
        (100, 180, (1 + 0.8 * 0.5) / 1.8, 2 / 8),
        (100, 120, (1 + 0.2 * 0.5) / 1.2, 0),  # So short a rest does not show that a node starves.
    ],
)
def test_an_unfinished_window_is_judged(slots_for_all, steps, fairness, starved):
    network = {"num_nodes": 4, "receiver": "collision", "fairness_window": 100}
    metrics = row(NODES, turns(slots_for_all), max_episode_steps=steps, **network)["metrics"]
    assert (metrics["fairness"], metrics["starved_share"]) == pytest.approx((fairness, starved))


def test_the_receivers_unfinished_window_is_judged_too():
    def late_silence(view):
        steps = iter(range(99))
        return lambda observation: view.encode_action(1e-4, 1) if next(steps) < 5 else view.encode_action(1e4, 1)

    network = {"num_nodes": 2, "snr_db": 30, "cutoff_phase": 0, "threshold_range": (1e-4, 1e4)}
    whole, longer = (row(MAIN, late_silence, max_episode_steps=steps, **network) for steps in (5, 9))
    assert whole["metrics"]["fairness"] > 0.99
    assert longer["metrics"]["fairness"] == pytest.approx(1 / 1.8, abs=0.01)


@pytest.mark.parametrize("task_id", [RACH, LTE])
def test_a_jam_does_not_count(task_id):
    jam, calm = (row(task_id, "no-barring", num_nodes=count) for count in (30_000, 3000))
    assert jam["metrics"]["served_share"] < 0.5
    assert (jam["fair_enough"], calm["fair_enough"]) == (False, True)


def test_a_users_task_may_lower_the_floor_where_there_is_one(registries):
    aloha_env.register_task("Jammed-v0", RACH, num_nodes=30_000, least_served=0.2)
    assert row("Jammed-v0", "no-barring")["fair_enough"]
    with pytest.raises(ValueError, match=r"least_served=0\.2 does nothing"):
        aloha_env.register_task("Odd-v0", MAIN, least_served=0.2)


@pytest.mark.parametrize(
    ("task_id", "options", "message"),
    [
        (RACH, {"max_episode_steps": 100}, "needs max_episode_steps=213 or more, got 100"),
        (LTE, {"barring_time_ms": 512_000, "max_episode_steps": 1000}, "needs max_episode_steps=1067 or more"),
        (MAIN, {"num_nodes": 100_000}, "no action reaches the optimum for 100,000 nodes"),
        (MAIN, {"scenario": lambda rng: aloha_env.Network(50, 70)}, "no action reaches the optimum.*threshold_range"),
    ],
)
@pytest.mark.filterwarnings("ignore:no action reaches")
def test_options_under_which_a_score_would_mislead_are_refused(task_id, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        row(task_id, "random", **options)
    with pytest.raises(ValueError, match=message):
        aloha_agents.train(task_id, tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


def test_a_range_of_actions_that_the_user_chose_is_played_as_it_is():
    assert row(MAIN, "random", threshold_range=(0.5, 2), max_episode_steps=2)["score"]["value"] > 0


def test_a_filters_prior_does_not_follow_a_fixed_network():
    """A policy meets a grid's network unawares. So it must act alike where options fix that network."""

    def actions(env, **reset_options):
        policy, state, chosen = make_baseline("bayes-counts", env), None, []
        observation, _ = env.reset(seed=0, options=reset_options)
        for _ in range(3):
            action, state = policy.predict(observation, state)
            chosen.append(action.tolist())
            observation = env.step(action)[0]
        return chosen

    fixed = {"num_nodes": 700, "snr_db": 35}
    assert actions(gymnasium.make(MAIN, **fixed)) == actions(gymnasium.make(MAIN), **fixed)
