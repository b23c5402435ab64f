"""The baselines for barring of first attempts, against what the environment really does."""

import gymnasium
import numpy as np
import pytest
from helpers import RACH, SIGMAS, summarise_baseline

from aloha_baselines import baseline_names, make_baseline
from aloha_baselines.families.rach.admission import return_shares
from aloha_baselines.families.rach.cell import TickTable, cell_of
from aloha_baselines.families.rach.idle_grants import IdleGrants, IdleGrantsSettings
from aloha_baselines.registry import baselines
from aloha_env.tasks import make_task
from aloha_env.vector import AlohaVectorEnv

LTE = "SlottedAlohaLte-v1"
CLOSED = 0
AT_ONCE = {"period_ms": 80, "notice": False}


@pytest.mark.parametrize("barring_time_ms", [130, 4000])
def test_the_forecast_of_returns_is_the_law_of_the_real_timers(barring_time_ms):
    shares, devices = return_shares(barring_time_ms), 50_000
    env = gymnasium.make(
        LTE, num_nodes=devices, burst_ms=80, traffic_model=1, barring_time_ms=barring_time_ms, **AT_ONCE
    )
    env.reset(seed=0)
    assert env.step(CLOSED)[4]["barred"] == devices
    checks = np.array([16 * env.step(16)[4]["checks"] for _ in shares])
    assert checks.sum() == devices
    assert np.all(np.abs(checks - devices * shares) <= SIGMAS * np.sqrt(devices * shares))


@pytest.mark.parametrize("name", ["oracle-returns", "returns"])
def test_a_controller_knows_how_many_it_has_barred(name):
    envs = AlohaVectorEnv(4, LTE, num_nodes=30_000)
    policy, (observations, _), state = make_baseline(name, envs), envs.reset(seed=0), None
    policy.set_random_seed(0)
    for _ in range(13):
        actions, state = policy.predict(observations, state)
        observations, *_, info = envs.step(actions)
    _, (returns, *_) = policy.predict(observations, state)
    assert info["barred"].min() > 5000
    assert returns.sum(axis=1) == pytest.approx(info["barred"], rel=0.1)


def test_idle_grants_bars_by_its_filtered_share():
    policy = IdleGrants(make_task(LTE, AT_ONCE).view, IdleGrantsSettings(step_size=0.5, gain=2, exponent=2))
    four_fifths_of_the_grants = [0.7, 12 / 54, 1]
    levels, state = [], None
    for observation in [[0, 0, 1], *[four_fifths_of_the_grants] * 3]:
        level, state = policy.predict(observation, state)
        levels.append(level)
    # The filter gives 1, 0.6, 0.4 and 0.3, and so the factors 2, 0.72, 0.32 and 0.18.
    assert policy.view.transmit_probs[levels].tolist() == [1, 0.7, 0.3, 0.2]


@pytest.mark.slow
def test_on_the_standard_burst_the_filter_is_near_its_oracle_and_far_above_the_simple_rules():
    names = ("oracle-returns", "returns", "idle-grants", "fixed")
    oracle, best, simple, fixed = (
        summarise_baseline(LTE, name, range(4), num_nodes=30_000)["score"].mean() for name in names
    )
    assert oracle > best > oracle - 0.05
    assert best - 0.05 > max(simple, fixed)


@pytest.mark.slow
@pytest.mark.parametrize("timing", [AT_ONCE, {"period_ms": 240}, {"notice": False}, {"period_ms": 1280}])
def test_the_filter_stays_near_its_oracle_with_other_timings(timing):
    oracle, best = (summarise_baseline(LTE, name, range(16), **timing) for name in ("oracle-returns", "returns"))
    assert best["score"].mean() > oracle["score"].mean() - 0.15 > 0.6
    assert best["metric_served_share"].mean() > 0.98


def test_a_fixed_burst_is_not_told_to_the_filter():
    tasks = [make_task(LTE, options) for options in ({}, {"num_nodes": 30_000}, {"num_nodes_range": (100, 900)})]
    usual, fixed, narrow = (baselines(task)["returns"].settings.for_task(task).prior for task in tasks)
    assert fixed == usual
    assert narrow.range_of("num_nodes") == (100, 900)


@pytest.mark.parametrize("admitted", [50, 150, 190, 500])
def test_the_model_of_a_tick_settles_where_the_cell_does(admitted):
    env = gymnasium.make(LTE, num_nodes=50 * admitted, burst_ms=4000, traffic_model=1, **AT_ONCE)
    env.reset(seed=0)
    infos = [env.step(16)[4] for _ in range(49)][10:]
    tick, contending = TickTable(cell_of(env.unwrapped.task)), np.zeros(1)
    for _ in range(20):
        contending, _, served, given_up = tick(contending, np.full(1, admitted))
    real = [np.mean([info[key] for info in infos]) for key in ("waiting", "throughput", "drops")]
    assert [contending[0], served[0] / 16, given_up[0] / 16] == pytest.approx(real, rel=0.15, abs=0.3)


def test_the_filter_does_not_take_the_steepest_burst_for_a_quiet_cell():
    summary = summarise_baseline(LTE, "returns", range(4), num_nodes=40_000, burst_ms=5000, **AT_ONCE)
    assert summary["metric_served_share"].min() > 0.97


def test_baselines_follow_the_barring_and_not_the_id():
    names = ("barring_factors", "first_attempts_only", "barring_time_ms", "see_collisions", "period_ms", "notice")
    for from_id, to_id in ((RACH, LTE), (LTE, RACH)):
        target = make_task(to_id)
        turned = baselines(make_task(from_id, {name: getattr(target, name) for name in names}))
        assert list(turned) == baseline_names(to_id)
        assert [one.settings for one in turned.values()] == [one.settings for one in baselines(target).values()]
    assert list(baselines(make_task(LTE, {"barring_time_ms": 100}))) == ["fixed", "no-barring"]
