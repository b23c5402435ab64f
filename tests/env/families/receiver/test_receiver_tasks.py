import math
import warnings

import gymnasium
import literal
import numpy as np
import pytest
from helpers import MAIN, SETTING_IDS, SIGMAS, assert_mean_is, assert_same_mean
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from aloha_env import Network, Timeline, theory

ACTIONS = st.lists(st.sampled_from([-1.0, 1.0]) | st.floats(-1, 1), min_size=5, max_size=5)


def drawn_networks(env_id, count, **options):
    envs = gymnasium.make_vec(env_id, count, **options)
    envs.reset(seed=0)
    return envs.networks


def test_the_documented_interface():
    env = gymnasium.make(MAIN, num_nodes=50, snr_db=10, cutoff_phase=3, slots_per_step=200)
    env.reset(seed=0)
    _, reward, terminated, truncated, info = env.step(env.unwrapped.encode_action(2.9, [0.027] * 4))
    assert reward == info["sum_rate"] == pytest.approx(info["throughput"] * math.log2(3.9))
    assert (terminated, truncated, info["num_nodes"], info["snr_db"]) == (False, False, 50, 10)
    assert info["optimal_sum_rate"] == pytest.approx(0.7268619107575, rel=1e-9)
    assert (info["threshold"], *info["transmit_probs"]) == pytest.approx((2.9, *[0.027] * 4), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "mu", "probs", "slots_per_step"),
    [
        (Network(12, 5), 0.3, [0.4, 0.2, 0.1, 0.1], 1),
        (Network(30, 15), 8, [0.1, 0.05, 0.025, 0.02], 7),
        (Network(snr_db=[20, 10, 0] * 7), 0.08, [1, 0.8, 0.6, 0.6], 50),
    ],
)
def test_steps_of_any_length_sample_the_literal_process(network, mu, probs, slots_per_step):
    steps = 350 // slots_per_step
    envs = gymnasium.make_vec(
        MAIN,
        300,
        scenario=lambda rng: network,
        slots_per_step=slots_per_step,
        max_episode_steps=steps,
        fairness_window=350,
    )
    envs.reset(seed=0)
    played = [envs.step(np.tile(envs.encode_action(mu, probs), (300, 1))) for _ in range(steps)]
    feedback = envs.decode_observation(np.array([step[0] for step in played]))
    packets = feedback.decoded_packets.sum(axis=0)
    ours = {
        "idle": feedback.idle_slots.sum(axis=0) / 350,
        "failed": feedback.failed_slots.sum(axis=0) / 350,
        "throughput": packets / 350,
        "power": feedback.power.mean(axis=0),
        "decoded_power": (feedback.decoded_power * feedback.decoded_packets).sum(axis=0) / packets,
        "sum_rate": np.mean([step[1] for step in played], axis=0),
        "fairness": played[-1][4]["fairness"],
    }
    theirs = [literal.run(network, mu, probs, 350, seed, window=350) for seed in range(80)]
    for name, values in ours.items():
        assert_same_mean(values, [run[name] for run in theirs], name)


def test_a_new_setting_takes_effect_in_its_first_slot():
    envs = gymnasium.make_vec("SlottedAlohaPaper-v0", 4000, slots_per_step=1)
    envs.reset(seed=0)
    for prob in (1e-4, 0.05, 1, 0.002):
        *_, info = envs.step(np.tile(envs.encode_action(0.01, prob), (4000, 1)))
        assert_mean_is(info["throughput"], 50 * prob * math.exp(-0.001) * (1 - prob / 101) ** 49)


@given(ACTIONS)
def test_every_action_is_a_valid_setting_and_encodes_back(action):
    env = gymnasium.make(MAIN, slots_per_step=1).unwrapped
    env.reset(seed=0)
    threshold, probs = env.decode_action(action)
    ratios = probs[1:] / probs[:-1]
    assert probs[0] <= 1
    assert ((ratios <= 1) & (ratios >= 0.5 - 1e-12)).all()
    assert env.encode_action(threshold, probs) == pytest.approx(action, abs=1e-6)
    info = env.step(action)[4]
    assert (info["threshold"], *info["transmit_probs"]) == pytest.approx((threshold, *probs), rel=1e-12)


def test_the_default_actions_cover_the_optimum():
    env = gymnasium.make(MAIN).unwrapped
    for count in (2, 10, 1000):
        for level in (-20, 0, 4, 40):
            best = theory.optimum(Network(count, level), [1, 1, 1, 1])
            assert env.decode_action(env.encode_action(best.threshold, best.transmit_probs))[0] == pytest.approx(
                best.threshold, rel=1e-5
            )


@pytest.mark.parametrize(
    ("pins", "option", "wider"),
    [({"snr_db": 60}, "threshold_range", (1e-4, 1e6)), ({"num_nodes": 10**5, "snr_db": 20}, "min_transmit_prob", 1e-6)],
)
def test_an_optimum_out_of_range_names_the_option_to_widen(pins, option, wider):
    with pytest.warns(UserWarning, match=option):
        gymnasium.make(MAIN, **pins)
    with warnings.catch_warnings(action="error"):
        gymnasium.make(MAIN, **pins, **{option: wider})


def test_nothing_but_feedback_depends_on_the_network():
    small, large = gymnasium.make(MAIN, num_nodes=2, snr_db=-20), gymnasium.make(MAIN, num_nodes=1000, snr_db=40)
    assert (small.observation_space, small.action_space) == (large.observation_space, large.action_space)
    assert np.array_equal(small.reset(seed=0)[0], large.reset(seed=1)[0])
    assert small.step([0.3] * 5)[4]["threshold"] == large.step([0.3] * 5)[4]["threshold"]


def test_feedback_levels_show_the_same_process():
    seen = {}
    for level in ("counts", "power", "full"):
        env = gymnasium.make(MAIN, feedback=level, num_nodes=100, snr_db=20)
        env.reset(seed=0)
        seen[level] = env.step(np.full(5, 0.25))[0]
    assert seen["counts"].tolist() == np.delete(seen["power"], [3, 4]).tolist()
    assert seen["full"][:10].tolist() == seen["power"].tolist()
    assert seen["full"][10:14] == pytest.approx([1, 1, 0, 0])
    assert seen["full"][14:].sum() == pytest.approx(1)


def test_the_main_task_draws_its_documented_networks():
    networks = drawn_networks(MAIN, 3000)
    counts, levels = np.array([(network.num_nodes, network.snr_db) for network in networks]).T
    assert (counts.min(), counts.max()) == (20, 200)
    assert stats.kstest(levels, stats.uniform(-10, 40).cdf).pvalue > 1e-3
    assert_mean_is(np.log(counts), math.log(20 * 200) / 2)
    assert [network.snr_db for network in drawn_networks(MAIN, 5, num_nodes=7)] == levels[:5].tolist()


def test_two_snrs_may_be_a_slip_for_a_range():
    with pytest.raises(ValueError, match="network of 2 nodes"):
        gymnasium.make(MAIN, snr_db=(0, 20))


def test_a_range_undoes_the_tasks_own_pin():
    networks = drawn_networks("SlottedAlohaPaper-v0", 20, num_nodes_range=(5, 6))
    assert {(network.num_nodes, network.snr_db) for network in networks} == {(5, 10), (6, 10)}


def test_groups_have_the_drawn_mean_and_ratio():
    (network,) = drawn_networks("SlottedAlohaGroups-v0", 1, snr_db=10, snr_ratio_db=20)
    assert network.snr == pytest.approx([2000 / 101] * 25 + [20 / 101] * 25)
    info = gymnasium.make("SlottedAlohaGroups-v0", snr_db=10, snr_ratio_db=20).reset()[1]
    assert info["optimal_sum_rate"] == theory.optimum(network).sum_rate


def test_drift_moves_within_its_ranges_and_the_reference_follows():
    envs = gymnasium.make_vec("SlottedAlohaDrift-v0", 64, slots_per_step=5)
    envs.reset(seed=0)
    infos = []
    for _ in range(100):
        announced = envs.networks[3]
        infos.append(envs.step(np.zeros((64, 5)))[4])
        assert (announced.num_nodes, announced.snr_db) == (infos[-1]["num_nodes"][3], infos[-1]["snr_db"][3])
    counts, levels, rates = (
        np.array([info[key] for info in infos]) for key in ("num_nodes", "snr_db", "optimal_sum_rate")
    )
    assert 20 <= counts.min() < counts.max() <= 200
    assert -10 <= levels.min() < levels.max() <= 30
    assert rates == pytest.approx(theory.max_sum_rate(counts, levels))
    moves = np.abs(np.diff(levels, axis=0))
    assert np.median(moves) == pytest.approx(0.6745 * 0.5, rel=0.1)
    assert 0.01 < np.mean(moves > 3) < 0.03


def test_a_timeline_changes_the_process_and_repeats():
    envs = gymnasium.make_vec(
        MAIN, 500, scenario=lambda rng: Timeline([40, 5, 90], [0, 20, 10]), cutoff_phase=1, feedback="full"
    )
    envs.reset(seed=0)
    for count, snr in [(40, 1), (5, 100), (90, 10), (40, 1)]:
        observations, *_, info = envs.step(np.tile(envs.encode_action(1, 0.03), (500, 1)))
        assert_mean_is(info["throughput"], count * 0.03 * math.exp(-1 / snr) * 0.985 ** (count - 1))
        assert observations[:, -2:].sum(axis=1) == pytest.approx(1)
        assert (info["fairness"] <= 1).all()


def test_the_fair_reward_falls_under_the_floor():
    env = gymnasium.make("SlottedAlohaFair-v0")
    env.reset(seed=0)
    _, reward, _, _, info = env.step(env.unwrapped.encode_action(25, 0.02))
    assert info["fairness"] > 0.5
    assert reward == info["sum_rate"]
    _, reward, _, _, info = env.step(env.unwrapped.encode_action(20, [1, 1, 1, 1, 0.001]))
    assert info["sum_rate"] > 1.5 * info["optimal_sum_rate"]
    assert reward == pytest.approx(info["sum_rate"] * (2 * info["fairness"]) ** 1.5)
    assert reward < 0.2 * info["optimal_sum_rate"]


@pytest.mark.parametrize("receiver", ["sic", "collision"])
def test_other_receivers_score_one_at_their_reference(receiver):
    envs = gymnasium.make_vec(MAIN, 200, num_nodes=30, snr_db=10, receiver=receiver)
    envs.reset(seed=0)
    best = theory.memoryless_optimum(Network(30, 10, receiver="sic")) if receiver == "sic" else None
    action = envs.encode_action(best.threshold, best.transmit_probs) if best else envs.encode_action(1e4, 1 / 30)
    _, rewards, _, _, info = envs.step(np.tile(action, (200, 1)))
    scores = rewards / info["optimal_sum_rate"]
    assert scores.mean() == pytest.approx(1, abs=0.002 + SIGMAS * stats.sem(scores))


def test_a_plain_reward_callable_gets_plain_numbers_in_a_vector_env():
    envs = gymnasium.make_vec(MAIN, 8, reward=lambda info: 1.0 if info["snr_db"] > 10 else -info["num_nodes"])
    envs.reset(seed=0)
    _, rewards, _, _, info = envs.step(np.zeros((8, 5)))
    assert rewards.tolist() == np.where(info["snr_db"] > 10, 1, -info["num_nodes"]).tolist()


@pytest.mark.filterwarnings("ignore:no action reaches")
@given(
    count=st.sampled_from([1, 2, 50, 3000]),
    level=st.sampled_from([-100, -60, 10, 100, 150]),
    action=ACTIONS,
    slots=st.sampled_from([1, 30]),
    traffic=st.sampled_from([{}, {"arrival_rate": 0}, {"arrival_rate": 1}]),
)
def test_extreme_settings_stay_finite_and_in_the_space(count, level, action, slots, traffic):
    extremes = {"min_transmit_prob": 1e-12, "threshold_range": (1e-12, 1e12), "min_backoff_ratio": 1e-15}
    env = gymnasium.make(
        MAIN, num_nodes=count, snr_db=level, slots_per_step=slots, feedback="full", **extremes, **traffic
    )
    assert env.reset(seed=0)[0] in env.observation_space
    for _ in range(3):
        observation, reward, _, _, info = env.step(action)
        assert observation in env.observation_space
        assert np.isfinite(np.hstack([reward, *info.values()])).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_node": 5}, "unknown option 'num_node': did you mean 'num_nodes'"),
        ({"jump_prob": 0.1}, "unknown option 'jump_prob' .* it is for SlottedAlohaDrift-v0"),
        ({"num_nodes": 0}, "num_nodes .* got 0"),
        ({"snr_db": "high"}, "snr_db .* got 'high'"),
        ({"snr_db": [[1, 2], [3]]}, "snr_db"),
        ({"num_nodes": 4, "snr_db": [1, 2]}, "one for each node"),
        ({"cutoff_phase": 5000}, "cutoff_phase .* 0 to 1,000, got 5000"),
        ({"slots_per_step": 0}, "slots_per_step .* got 0"),
        ({"feedback": "al"}, "Allowed: counts, power, full"),
        ({"threshold_range": (2, 1)}, "low <= high"),
        ({"min_backoff_ratio": 2}, "min_backoff_ratio .* got 2"),
        ({"scenario": 3}, "must be a callable"),
        ({"scenario": "no_such_module:draw"}, "cannot load the scenario"),
        ({"scenario": print, "num_nodes": 3}, "which you replaced"),
        ({"num_bursts": 1}, "needs queues"),
        ({"snr_db": [1, 2, 3], "num_nodes_range": (5, 9)}, "num_nodes_range or an snr_db for each node"),
        ({"buffer_size": 3}, "buffer_size needs queues"),
        ({"snr_db": 3, "snr_db_range": (0, 5)}, "give snr_db or snr_db_range"),
        ({"num_envs": 10**6}, "num_envs .* 1 to 65,536"),
        ({"num_envs": 60_000, "num_nodes": 10**6}, "would need .* GiB"),
        ({"autoreset_mode": "never"}, "Allowed: NextStep"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        gymnasium.make_vec(MAIN, **options)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        ([0, math.nan, 0, 0, 0], "got nan at index 1"),
        ([2.9, 0, 0, 0, 0], "got 2.9 at index 0. Use encode_action"),
        ([0, 0], r"shape \(5,\), got shape \(2,\)"),
        ([[0] * 5], r"got shape \(1, 5\)"),
        (None, "got None"),
    ],
)
def test_a_bad_action_is_refused_and_changes_nothing(action, message):
    env, twin = gymnasium.make(MAIN).unwrapped, gymnasium.make(MAIN).unwrapped
    env.reset(seed=0)
    twin.reset(seed=0)
    with pytest.raises(ValueError, match=message):
        env.step(action)
    assert np.array_equal(env.step(np.zeros(5))[0], twin.step(np.zeros(5))[0])


def test_other_misuse():
    env = gymnasium.make(MAIN).unwrapped
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(np.zeros(5))
    with pytest.raises(ValueError, match="unknown reset option 'cutoff_phase'"):
        env.reset(options={"cutoff_phase": 3})
    with pytest.raises(ValueError, match="min_backoff_ratio"):
        env.encode_action(1, [1, 0.1, 0.1, 0.1])
    with pytest.raises(ValueError, match="must have 4 values"):
        env.encode_action(1, [0.2, 0.1])
    with pytest.raises(TypeError, match="must return a Network or a Timeline"):
        gymnasium.make(MAIN, scenario=lambda rng: 5).reset()
    env = gymnasium.make(MAIN, reward=lambda info: math.nan)
    env.reset()
    with pytest.raises(ValueError, match="finite number, got nan"):
        env.step(np.zeros(5))


@pytest.mark.parametrize("env_id", SETTING_IDS)
def test_an_snr_for_each_node(env_id):
    if "Drift" in env_id or "Counts" in env_id:
        with pytest.raises(ValueError, match="one snr_db for all nodes"):
            gymnasium.make(env_id, snr_db=[3, 9, 15])
    else:
        assert drawn_networks(env_id, 1, snr_db=[3, 9, 15])[0].snr_db == (3, 9, 15)


def test_a_pair_for_one_number_points_to_the_range():
    with pytest.raises(ValueError, match=r"got \(5, 30\)\. For a range, give num_nodes_range"):
        gymnasium.make("SlottedAloha-v0", num_nodes=(5, 30))
