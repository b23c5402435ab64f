"""The barring of TS 36.331, against a literal simulator, closed forms and a published figure."""

import copy
import itertools
import pickle

import gymnasium
import literal_rach
import numpy as np
import pytest
from helpers import RACH, assert_equal_trees, assert_mean_is, assert_same_mean, summarise_baseline
from hypothesis import given
from hypothesis import strategies as st

from aloha_env import Burst, Network, simulate
from aloha_env.vector import AlohaVectorEnv

LTE = "SlottedAlohaLte-v1"
FACTORS = [0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.7, 0.75, 0.8, 0.85, 0.9, 0.95, 1]
CLOSED, HALF, OPEN = 0, 8, 16
IDEAL = {"first_attempts_only": False, "barring_time_ms": 0}
AT_ONCE = {"period_ms": 80, "notice": False}


def episodes(count, levels, task_id=LTE, seed=0, **options):
    """Each episode's last info, with its steps, its return, its checks and the mean of its first observed share."""
    envs = AlohaVectorEnv(count, task_id, **options)
    envs.reset(seed=seed)
    sums, last = np.zeros((3, count)), {}
    for steps, level in enumerate(itertools.cycle(levels), 1):
        observations, rewards, terminated, truncated, info = envs.step(np.full(count, level))
        idle = envs.task.view.shares(observations)[..., 0].mean(axis=1)
        sums += rewards, envs.task.step_slots * info.get("checks", np.zeros(count)), idle
        for index in set(np.flatnonzero(terminated | truncated)) - last.keys():
            totals = {"return": sums[0, index], "checks": sums[1, index], "idle": sums[2, index] / steps}
            last[index] = {key: values[index] for key, values in info.items()} | totals | {"steps": steps}
        if len(last) == count:
            return {key: np.array([one[key] for one in last.values()]) for key in last[0]}


def test_its_defaults_are_the_standards():
    env = gymnasium.make(LTE)
    view = env.unwrapped.task.view
    assert (env.action_space, view.transmit_probs.tolist()) == (gymnasium.spaces.Discrete(17), FACTORS)
    assert (view.barring_time_ms, view.first_attempts_only) == (4000, True)
    assert view.nearest_level([0, 0.02, 0.44, 0.46, np.inf]).tolist() == [0, 0, 7, 8, 16]
    assert (view.period_ms, env.unwrapped.task.step_slots) == (640, 128)
    assert env.reset(seed=0)[0].tolist() == [0] * 8 + [1, 1]


def test_an_action_is_announced_for_the_step_after_the_coming_one():
    env = gymnasium.make(LTE, num_nodes=30_000)
    env.reset(seed=0)
    for level, in_force in zip(range(17), [OPEN, *range(16)], strict=True):
        observation, *_, info = env.step(level)
        assert info["transmit_prob"] == FACTORS[in_force]
        assert observation[-2:].tolist() == [in_force / 16, level / 16]
        assert (info["barred"] == 0) == (level == 0)


def test_a_reset_takes_back_what_was_announced():
    env = gymnasium.make(LTE, num_nodes=30_000)
    env.reset(seed=0)
    env.step(CLOSED)
    env.reset(seed=0)
    assert env.step(CLOSED)[4]["barred"] == 0


@pytest.mark.parametrize(("period_ms", "parts"), [(160, 2), (240, 1), (640, 4), (1280, 4)])
def test_a_period_shows_and_pays_what_its_ticks_would(period_ms, parts):
    long, short = (
        gymnasium.make(LTE, num_nodes=9000, burst_ms=3000, **at) for at in ({"period_ms": period_ms}, AT_ONCE)
    )
    long.reset(seed=0)
    short.reset(seed=0)
    for in_force, announced in itertools.pairwise([OPEN, 3, CLOSED, HALF, OPEN, 5, 5]):
        observation, reward, *_, info = long.step(announced)
        seen, rewards, _, _, infos = zip(*(short.step(in_force) for _ in range(period_ms // 80)), strict=True)
        assert observation[:-2] == pytest.approx(np.reshape(seen, (parts, -1, 3)).mean(axis=1)[:, :2].ravel())
        assert reward == pytest.approx(np.mean(rewards))
        for key in ("sum_rate", "optimal_sum_rate", "backlog", "drops", "checks"):
            assert info[key] == pytest.approx(np.mean([one[key] for one in infos])), key
        for key in ("served", "given_up", "waiting", "delay_ms", "collisions"):
            assert info[key] == infos[-1][key], key


@pytest.mark.slow
@pytest.mark.parametrize(
    ("levels", "options"),
    [
        ([HALF], {"barring_time_ms": 300}),
        ([CLOSED, OPEN, 4], {"barring_time_ms": 130, "traffic_model": 1}),
        ([CLOSED, 5], {"barring_time_ms": 12}),
        ([CLOSED, 1, 2], {"barring_time_ms": 0}),
        ([CLOSED, 1, 6], IDEAL),
        ([2, OPEN, HALF], {"barring_time_ms": 700, "burst_ms": 1600, "period_ms": 640, "notice": True}),
        ([CLOSED, 6], {"barring_time_ms": 130, "period_ms": 240, "notice": True}),
        ([1, 6], {**IDEAL, "period_ms": 160, "notice": True}),
    ],
)
def test_it_matches_the_literal_simulator(levels, options):
    options = {**AT_ONCE, "burst_ms": 400, **options}
    ours = episodes(200, levels, num_nodes=300, num_channels=10, num_grants=3, see_collisions=True, **options)
    rules = {"preambles": 10, "grants": 3, "first_attempts_only": True, **options}
    slots = rules.pop("burst_ms") // 5
    theirs = [literal_rach.run(300, slots, [FACTORS[level] for level in levels], seed, **rules) for seed in range(40)]
    for name in theirs[0]:
        assert_same_mean(ours[name], [run[name] for run in theirs], name)


@pytest.mark.slow
@pytest.mark.parametrize("timing", [{"notice": False}, {"burst_start_ms": 640}])
@pytest.mark.parametrize(("level", "low", "high"), [(HALF, 0.9735, 0.9745), (OPEN, 0.305, 0.315)])
def test_it_serves_the_published_shares_of_30000_devices(level, low, high, timing):
    """97.4% at a factor of 0.5 and 4 s, and 31% without barring, each with its rounding.

    The figures are those of Tello-Oquendo et al., IEEE Trans. Veh. Technol. 67(4), 2018, quoted at second hand.
    Their factor holds from the first device on, so here the burst must not begin in a step that bars nobody.
    """
    served = episodes(32, [level], num_nodes=30_000, **timing)["served"] / 30_000
    assert_mean_is(served, np.clip(served.mean(), low, high))


def test_barred_devices_return_evenly_from_70_to_130_percent_of_the_barring_time():
    env = gymnasium.make(LTE, num_nodes=48_000, burst_ms=5, **AT_ONCE)
    env.reset(seed=0)
    checks = np.array([16 * env.step(CLOSED)[4]["checks"] for _ in range(70)])
    assert (checks[0], checks[1:35].sum(), checks[35:66].sum(), checks[66:].sum()) == (48_000, 0, 48_000, 0)
    assert_mean_is(checks[36:65], 48_000 * 80 / 2400)


def test_a_device_that_has_passed_is_not_barred_again():
    env = gymnasium.make(LTE, num_nodes=300, burst_ms=5, backoff_ms=200, **AT_ONCE)
    env.reset(seed=0)
    assert env.step(OPEN)[4]["waiting"] > 100
    *_, (_, _, drained, _, info) = (env.step(CLOSED) for _ in range(30))
    assert (drained, info["served"] + info["given_up"]) == (True, 300)


@given(st.integers(1, 400), st.sampled_from([0, 3, 61, 62, 500]), st.lists(st.integers(0, 16), min_size=1, max_size=4))
def test_every_device_is_accounted_for(devices, barring_time_ms, levels):
    options = {"num_nodes": devices, "burst_ms": 200, "num_channels": 8, "barring_time_ms": barring_time_ms}
    env, woke = gymnasium.make(LTE, **options), 0
    env.reset(seed=0)
    for level in itertools.islice(itertools.cycle(levels), 30):
        observation, _, drained, _, info = env.step(level)
        woke += 128 * info["arrivals"]
        assert observation in env.observation_space
        assert info["served"] + info["given_up"] + info["waiting"] == woke
        assert info["waiting"] == info["barred"] + env.unwrapped.contenders[0]
        assert drained == (info["served"] + info["given_up"] == devices)
    assert woke == devices


def test_without_collisions_it_shows_only_what_the_decoded_preambles_tell():
    blind, seeing = (
        AlohaVectorEnv(2, LTE, num_nodes=3000, burst_ms=800, see_collisions=see, **AT_ONCE) for see in (False, True)
    )
    assert blind.task.view.is_first(blind.reset(seed=0)[0]).all()
    seeing.reset(seed=0)
    for level in [CLOSED] + [OPEN] * 10:
        less, more = (envs.step(np.full(2, level))[0] for envs in (blind, seeing))
        assert less == pytest.approx(np.column_stack([more[:, 0] + more[:, 1], more[:, 2:]]))
        assert blind.task.view.decoded_share(less) == pytest.approx(1 - more[:, 0] - more[:, 1], abs=1e-6)
        assert not blind.task.view.is_first(less).any()
    assert (blind.task.extra_information(), seeing.task.extra_information()) == ([], ["sees collisions"])


@pytest.mark.parametrize(("from_id", "to_id"), [(RACH, LTE), (LTE, RACH)])
def test_options_turn_either_task_into_the_other(from_id, to_id):
    target = AlohaVectorEnv(2, to_id, num_nodes=500, burst_ms=300)
    names = ("barring_factors", "first_attempts_only", "barring_time_ms", "see_collisions", "period_ms", "notice")
    turned = AlohaVectorEnv(2, from_id, num_nodes=500, burst_ms=300, **{name: getattr(target, name) for name in names})
    assert_equal_trees(turned.reset(seed=0), target.reset(seed=0))
    for actions in np.random.default_rng(0).integers(8, 16, (70, 2)):
        assert_equal_trees(turned.step(actions), target.step(actions))


def test_episodes_end_alike_in_all_vector_envs_and_leave_no_timer_behind():
    options = {"num_nodes_range": (20, 900), "burst_ms": 900, "burst_start_ms": 0, "barring_time_ms": 100}
    options["period_ms"] = 160
    native, looped = (
        gymnasium.make_vec(LTE, 3, how, max_episode_steps=7, **options) for how in ("vector_entry_point", "sync")
    )
    assert_equal_trees(native.reset(seed=1), looped.reset(seed=1))
    drained = cut_with_timers = 0
    for actions in np.random.default_rng(0).choice([3, OPEN, OPEN], (60, 3)):
        assert_equal_trees(result := native.step(actions), looped.step(actions))
        drained += result[2].sum()
        cut_with_timers += (result[3] & (result[4]["barred"] > 0)).sum()
    assert min(drained, cut_with_timers) > 0
    fresh = gymnasium.make_vec(LTE, 3, max_episode_steps=7, **options)
    assert_equal_trees(*(envs.reset(seed=2, options={"num_nodes": 2000}) for envs in (native, fresh)))
    for _ in range(7):
        assert_equal_trees(native.step(np.full(3, HALF)), fresh.step(np.full(3, HALF)))


def test_a_copy_goes_on_with_the_same_timers():
    env = gymnasium.make(LTE, num_nodes=500, burst_ms=100, barring_time_ms=300, **AT_ONCE)
    env.reset(seed=0)
    env.step(CLOSED)
    envs = [env, copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    original, *copies = ([one.step(HALF) for _ in range(10)] for one in envs)
    assert_equal_trees(copies, [original, original])


def reseeded_clones(steps, **options):
    envs = AlohaVectorEnv(300, LTE, **options, **AT_ONCE)
    envs.reset(seed=[3] * 300)
    for _ in range(steps):
        *_, info = envs.step(np.full(300, CLOSED))
    envs.np_random = np.random.default_rng(0)
    return envs, info


def test_reseeding_keeps_the_running_timers_but_not_the_next_check():
    envs, _ = reseeded_clones(2, num_nodes=200, burst_ms=100, barring_time_ms=800)
    infos = [envs.step(np.full(300, HALF))[4] for _ in range(12)]
    checks = np.array([16 * info["checks"] for info in infos])
    assert (np.ptp(checks, axis=1).max(), checks[:, 0].sum()) == (0, pytest.approx(200, abs=5))
    passed = 200 - infos[-1]["barred"]
    assert_mean_is(passed, checks[:, 0].sum() / 2)
    assert_mean_is((passed - passed.mean()) ** 2, checks[:, 0].sum() / 4)


@pytest.mark.parametrize(("traffic_model", "chance"), [(1, 0.1 / 0.6), (2, (0.65625 - 0.45568) / (1 - 0.45568))])
def test_after_reseeding_the_other_devices_wake_anew_by_the_same_law(traffic_model, chance):
    """The chance of waking in the fifth tenth of the burst, for a device that slept through the first four."""
    envs, info = reseeded_clones(4, num_nodes=200, burst_ms=800, traffic_model=traffic_model)
    asleep = 200 - info["barred"][0]
    woke = 16 * envs.step(np.full(300, CLOSED))[4]["arrivals"]
    assert_mean_is(woke, asleep * chance)
    assert_mean_is((woke - asleep * chance) ** 2, asleep * chance * (1 - chance))


def test_traffic_model_1_wakes_devices_evenly_over_a_minute():
    env = gymnasium.make(LTE, num_nodes=30_000, traffic_model=1, **AT_ONCE)
    env.reset(seed=0)
    infos = [env.step(OPEN)[4] for _ in range(760)]
    woke = np.array([16 * info["arrivals"] for info in infos])
    assert_mean_is(woke[:750].reshape(5, 150).T, 40)
    assert (woke[:750].sum(), infos[-1]["served"]) == (30_000, 30_000)


def test_any_network_can_have_a_uniform_burst():
    network = Network(4000, 10, arrival_rate=0, packet_bits=1, bursts=[Burst(0, 1000, traffic_model=1)])
    assert simulate(network, 1, 0.001, 100, seed=0).traffic.arrived == pytest.approx(400, abs=4.5 * 19)


def held_then_opened(steps):
    def factory(view):
        played = itertools.count()
        return lambda observation: CLOSED if next(played) < steps else OPEN

    return factory


def test_no_stalling_pays():
    """Devices that are barred for good, or until the last moment, cost more than those lost in a jam."""
    burst = {"num_nodes": 4000, "burst_ms": 500, "max_episode_steps": 150, **AT_ONCE}
    jam, for_good, until_late = (
        summarise_baseline(LTE, held_then_opened(steps), [0], **burst)["score"][0] for steps in (0, 150, 149)
    )
    assert for_good == pytest.approx(-4 - 0.1 * (12 - 0.5 * 3 / 7), abs=0.002)
    assert for_good < until_late < jam


def test_a_factor_of_0_bars_every_attempt_for_good():
    env = gymnasium.make(LTE, num_nodes=20_000, burst_ms=5, **IDEAL, **AT_ONCE)
    env.reset(seed=0)
    assert [env.step(CLOSED)[4]["transmissions"] for _ in range(3)] == [0, 0, 0]


def test_the_log_scales_lowest_q_does_nothing_beside_factors():
    with pytest.raises(ValueError, match=r"min_transmit_prob=0\.5 does nothing with barring_factors"):
        gymnasium.make(LTE, min_transmit_prob=0.5)


def test_it_renders():
    text, picture = (
        gymnasium.make(LTE, render_mode=mode, num_nodes=900, burst_ms=80, notice=False)
        for mode in ("ansi", "rgb_array")
    )
    for env in (text, picture):
        env.reset(seed=0)
        env.step(CLOSED)
    assert "900 waiting\npreambles: 100% undecoded, 0% served" in text.render()
    for _ in range(70):
        picture.step(OPEN)
    assert (picture.render() == (0, 114, 178)).all(axis=-1).sum() > 100


@pytest.mark.parametrize(
    ("task_id", "options", "message"),
    [
        (RACH, {"barring_time_ms": 4000}, "barring_time_ms=4000 needs first_attempts_only=True"),
        (LTE, {"first_attempts_only": False}, "To bar every attempt, give barring_time_ms=0"),
        (LTE, {"barring_time_ms": 600_000}, "barring_time_ms must be a number from 0 to 512"),
        (LTE, {"barring_factors": [0.5, 0.2]}, "barring_factors must rise and stay under 1"),
        (LTE, {"barring_factors": [0.5, 1]}, "the level that bars nobody is added for you"),
        (LTE, {"barring_factors": []}, "barring_factors must be a list of 1 to"),
        (LTE, {"period_ms": 100}, "period_ms must be a multiple of 80, got 100"),
        (LTE, {"period_ms": 0}, "period_ms must be a whole number from 80 to 40"),
        (LTE, {"traffic_model": 3}, "traffic_model must be a whole number from 1 to 2"),
    ],
)
def test_bad_options_are_refused(task_id, options, message):
    with pytest.raises(ValueError, match=message):
        gymnasium.make_vec(task_id, **options)


def test_barring_until_the_time_limit_costs_the_same_with_any_period():
    burst = {"num_nodes": 500, "burst_ms": 500, "burst_start_ms": 1000}
    long, short = (
        summarise_baseline(LTE, held_then_opened(200), [0], **burst, **timing)["score"][0]
        for timing in ({"max_episode_steps": 20}, {"max_episode_steps": 160, **AT_ONCE})
    )
    assert long == pytest.approx(short) == pytest.approx(-4 - 0.1 * (11.8 - 0.5 * 3 / 7), abs=0.002)
