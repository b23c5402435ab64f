"""Several channels and a limit on attempts: closed forms, dense grids, and literal nodes that decide."""

import itertools
import json

import gymnasium
import literal_nodes
import numpy as np
import pytest
from helpers import (
    COEXIST,
    SETTING_IDS,
    SIGMAS,
    assert_equal_trees,
    assert_mean_is,
    assert_same_mean,
    exact_rate,
    mean_info,
    play_at_random,
)
from hypothesis import given
from hypothesis import strategies as st
from pettingzoo.test import parallel_api_test

import aloha_agents
import aloha_env
from aloha_env import Network, simulate, theory

THRESHOLDS = np.geomspace(1e-3, 1e4, 4000)[:, None]


def test_without_backoff_each_channel_sees_q_over_m():
    run = simulate(Network(30, 10, num_channels=4), 2, 0.3, 10**5, 0)
    assert run.sum_rate == pytest.approx(exact_rate(30, 10, 2, 0.3, 4), abs=SIGMAS * run.sum_rate_se)
    assert run.throughput == pytest.approx(4 * run.sum_rate / np.log2(3))


def test_a_packet_is_given_up_after_its_last_failure():
    network, failure = Network(1, 0, max_attempts=3), 1 - np.exp(-1)
    runs = [simulate(network, 1, 1, 5000, seed) for seed in range(30)]
    assert_mean_is([run.given_up / (run.given_up + 5000 * run.throughput) for run in runs], failure**3)


@given(st.integers(1, 5), st.integers(1, 4), st.sampled_from([None, 0.6, 1.5]), st.sampled_from([0, 0.4]))
def test_every_packet_is_accounted_for(channels, attempts, bits, ack_loss):
    options = {"num_channels": channels, "max_attempts": attempts, "packet_bits": bits, "ack_loss": ack_loss}
    run = simulate(Network(6, 3, arrival_rate=0.2, buffer_size=3, **options), 1, [0.9, 0.5], 500, 0, warmup_slots=0)
    assert run.traffic.arrived == run.traffic.delivered + run.traffic.dropped + run.traffic.final_backlog
    assert 0 < run.given_up <= run.traffic.dropped


@pytest.mark.parametrize(("count", "channels"), [(50, 4), (5, 4), (3, 54), (7, 2)])
@pytest.mark.parametrize("snr_db", [-10, 4, 25])
def test_the_yardsticks_against_dense_grids(count, channels, snr_db):
    network, snr = Network(count, snr_db, num_channels=channels), 10 ** (snr_db / 10)
    mu, q = THRESHOLDS, np.geomspace(0.02, 1, 400)
    best = theory.memoryless_optimum(network)
    assert best.sum_rate == pytest.approx(exact_rate(count, snr_db, mu, q, channels).max(), rel=1e-4)
    assert best.sum_rate == pytest.approx(exact_rate(count, snr_db, best.threshold, best.transmit_probs[0], channels))
    load = count * q / channels
    large_n = load * np.exp(-load * mu / (1 + mu) - mu / snr) * np.log2(1 + mu)
    assert theory.optimum(network).sum_rate == pytest.approx(large_n.max(), rel=1e-4)
    reference = gymnasium.make("SlottedAloha-v0", num_nodes=count, snr_db=snr_db, num_channels=channels).reset()[1]
    assert reference["optimal_sum_rate"] == pytest.approx(large_n.max(), rel=1e-4)
    # The best of all ways to seat at most n nodes, one channel after another.
    senders = np.arange(count + 1)
    one = senders * np.exp(-mu / snr + np.minimum(1 - senders, 0) * np.log1p(mu)) * np.log2(1 + mu)
    seated = np.zeros_like(one)
    for _ in range(channels):
        seated = np.column_stack([(seated[:, total::-1] + one[:, : total + 1]).max(axis=1) for total in senders])
    assert theory.scheduled_ceiling(network).sum_rate == pytest.approx(seated.max() / channels, rel=1e-4)


@pytest.mark.parametrize(
    "options", [{}, {"receiver": "collision"}, {"arrival_rate": 0.003}, {"snr_db": [5] * 100 + [15] * 100}], ids=str
)
def test_the_steady_state_predicts_a_large_network(options):
    network = Network(**{"num_nodes": 200, "snr_db": 10, "num_channels": 3} | options)
    run, predicted = simulate(network, 1, [0.04, 0.02], 10**5, 0), theory.steady_state(network, 1, [0.04, 0.02])
    assert (run.sum_rate, run.success_prob) == pytest.approx((predicted.sum_rate, predicted.success_prob), rel=0.02)


@pytest.mark.parametrize("options", [{"receiver": "sic"}, {"snr_db": [0] * 6 + [20] * 6}], ids=str)
def test_searched_optima_are_reached(options):
    network = Network(**{"num_nodes": 12, "snr_db": 10, "num_channels": 3} | options)
    found = [theory.memoryless_optimum(network)]
    for best in found if "receiver" in options else [*found, theory.fair_optimum(network, 0.9)]:
        run = simulate(network, best.threshold, best.transmit_probs, 10**5, 0)
        assert run.sum_rate == pytest.approx(best.sum_rate, abs=SIGMAS * (run.sum_rate_se + best.sum_rate_se))


@pytest.mark.parametrize("env_id", SETTING_IDS)
def test_every_setting_task_takes_channels_and_one_changes_nothing(env_id):
    plain, one, three = (gymnasium.make(env_id, **given) for given in ({}, {"num_channels": 1}, {"num_channels": 3}))
    action = np.zeros(plain.action_space.shape)
    assert_equal_trees([one.reset(seed=0), one.step(action)], [plain.reset(seed=0), plain.step(action)])
    three.reset(seed=0, options={"num_nodes": 20})
    observation, _, _, _, info = three.step(three.unwrapped.encode_action(1, 0.1))
    assert (observation in plain.observation_space, info["num_channels"]) == (True, 3)
    decoded = three.unwrapped.decode_observation(observation).decoded_packets
    assert decoded * 3 >= info["throughput"] * three.unwrapped.slots_per_step * (1 - 1e-5)
    assert info["sum_rate"] == pytest.approx(info["throughput"] / 3)


@pytest.mark.parametrize(("channels", "slots"), [(1, 1), (2, 1), (8, 1), (3, 5), (54, 200), (1, 10**6)])
@pytest.mark.parametrize("prob", [1e-3, 0.05, 1])
def test_feedback_is_decoded_without_knowing_the_channels(channels, slots, prob):
    options = {"scenario": lambda rng: Network(20, 10, num_channels=channels), "slots_per_step": slots}
    envs = gymnasium.make_vec("SlottedAloha-v0", 40 if slots < 1000 else 1, **options)
    first = envs.decode_observation(envs.reset(seed=0)[0])
    assert not (first.started.any() or first.decoded_packets.any())
    observations, *_, info = envs.step(np.tile(envs.encode_action(2, prob), (envs.num_envs, 1)))
    seen = envs.decode_observation(observations)
    assert seen.started.all()
    assert seen.decoded_packets * channels == pytest.approx(info["throughput"] * slots, rel=1e-5)
    # At this threshold, a channel yields one packet at most.
    assert seen.idle_slots + seen.failed_slots + seen.decoded_packets == pytest.approx(slots, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("queues", [{}, {"arrival_rate": 0.3, "buffer_size": 3, "deadline": 6, "max_attempts": 2}])
def test_nodes_that_decide_match_the_literal_simulator(queues):
    legacy, network = ["backoff:2,2", "aloha:0.5@25"], {"receiver": "capture", "threshold": 3.0}
    envs = aloha_env.array_env(100, num_nodes=4, num_channels=3, legacy=legacy, **network, **queues)
    ours = mean_info(play_at_random(envs, 0.7, 400))
    theirs = [literal_nodes.run(4, 0.7, legacy, 400, seed, channels=3, **network, **queues) for seed in range(40)]
    for name in theirs[0].keys() - {"transmissions"}:
        assert_same_mean(ours[name], [run[name] for run in theirs], name)
    assert ours["sum_rate"] == pytest.approx(2 * ours["throughput"] / 3)


def test_a_node_picks_silence_or_a_channel_and_hears_each():
    env = aloha_env.parallel_env(num_nodes=4, num_channels=3, receiver="collision", broadcast=True, see_fading=True)
    gains = env.reset(seed=0)[0]["node_0"].reshape(3, -1)[:, -1]
    assert (env.action_space("node_0").n, len(set(gains)), env.state() in env.state_space) == (4, 3, True)
    assert env.state()[4:7].tolist() == gains.tolist()
    seen, rewards, *_ = env.step(dict(zip(env.agents, [3, 1, 1, 0], strict=True)))
    # For each channel: sent, acknowledged, idle, success, failure.
    assert seen["node_0"].reshape(3, -1)[:, [0, 1, 4, 5, 6]].tolist() == [
        [0, 0, 0, 0, 1],
        [0, 0, 1, 0, 0],
        [1, 1, 0, 1, 0],
    ]
    assert list(rewards.values()) == [1 / 3, 0, 0, 0]
    with pytest.raises(ValueError, match="a channel from 1 to 3, got 4"):
        env.step(dict.fromkeys(env.agents, 4))
    parallel_api_test(aloha_env.parallel_env("SlottedAlohaChurn-v0", num_channels=2, mean_stay=100), num_cycles=50)


@pytest.mark.slow
def test_the_optimum_beside_legacy_nodes_on_several_channels():
    def total(probs):
        return sum(p * np.prod([1 - other / 2 for other in np.delete(probs, i)]) for i, p in enumerate(probs))

    for probs in ([0.3], [0.9, 0.8, 0.9]):
        best = theory.coexistence_optimum([f"aloha:{prob}" for prob in probs], num_channels=2)
        assert best.value == pytest.approx(max(total(probs), total([*probs, 1])))
    mix = ["backoff:1,2", "backoff:2,1", "aloha:0.6"]
    options = {"legacy": mix, "num_channels": 2, "max_episode_steps": 1000, "episodes": 64, "jobs": 1}
    for objective in ("sum", "proportional"):
        (row,) = aloha_agents.benchmark(COEXIST, ["oracle-model-aware"], objective=objective, **options)["rows"]
        assert row["score"]["value"] == pytest.approx(1, abs=0.015)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "options", "least"),
    [
        ("", {"num_nodes": 120, "snr_db": 15}, {"oracle-memoryless": 0.99, "estimator": 0.97, "shipped": 0.97}),
        ("Traffic", {"max_attempts": 50, "num_nodes": 300, "snr_db": 15}, {"oracle-backlog": 0.9, "backlog": 0.9}),
        ("Nodes", {"num_nodes": 9}, {"oracle-round-robin": 2.5, "oracle-persistent": 1, "aloha-q": 2}),
        ("Churn", {"max_episode_steps": 300}, {"oracle-schedule": 0.999, "oracle-persistent": 0.36}),
    ],
)
def test_baselines_play_several_channels(task, options, least):
    policies = ["baselines", *["shipped"] * ("shipped" in least)]
    few = {"episodes": 30, "grid_episodes": 0, "jobs": 1}
    rows = aloha_agents.benchmark(f"SlottedAloha{task}-v0", policies, num_channels=3, **few, **options)["rows"]
    scores = {row["policy"]: row["score"]["value"] for row in rows}
    assert {name: scores[name] for name in least if scores[name] < least[name]} == {}
    assert not any(row["bound"] and row["bound"]["exceeded"] for row in rows)


@pytest.mark.slow
def test_nodes_train_on_several_channels(tmp_path):
    options = {"num_nodes": 4, "num_channels": 2, "max_episode_steps": 100}
    run = aloha_agents.train("SlottedAlohaNodes-v0", tmp_path, steps=5120, episodes=2, **options)
    envs = aloha_env.array_env(20, **options)
    assert set(aloha_agents.load(run, envs).predict(envs.reset(seed=0)[0])[0].ravel()) == {0, 1, 2}
    with pytest.raises(ValueError, match="trained with num_channels=1"):
        aloha_agents.load("SlottedAlohaNodes-v0", envs)


@pytest.mark.slow
@pytest.mark.parametrize("more", [[], ["--rician-k", 1e-9]], ids=["formula", "search"])
def test_the_commands_take_channels(command, more):
    words = ["--num-nodes", 40, "--snr-db", 10, "--num-channels", 4, "--json", *more]
    best = exact_rate(40, 10, THRESHOLDS, np.geomspace(0.02, 1, 400), 4).max()
    assert json.loads(command("optimum", *words)[1])["achieved_sum_rate"] == pytest.approx(best, rel=0.01)
    for setting in ([], ["--threshold", 2.9]):
        run = json.loads(command("simulate", *words, *setting, "--slots", 1e5)[1])
        assert run["measured"]["sum_rate"] == pytest.approx(best, rel=0.02)


@pytest.mark.parametrize(
    ("name", "value"), list(itertools.product(["num_channels", "max_attempts"], [0, 1.5, "2", True, 10**7]))
)
def test_bad_counts_are_refused(name, value):
    for make in (lambda **given: Network(5, 0, **given), aloha_env.parallel_env):
        with pytest.raises(ValueError, match=f"{name} must be a whole number from 1 to"):
            make(**{name: value})


def test_what_cannot_be_done_is_refused():
    with pytest.raises(ValueError, match="got max_attempts=3; use simulate"):
        theory.optimum(Network(5, 0, max_attempts=3))
    with pytest.raises(ValueError, match="max_attempts=3 needs packets that arrive"):
        aloha_env.parallel_env(max_attempts=3)
    with pytest.raises(ValueError, match="on 4,000 channels would need"):
        simulate(Network(10**6, 0, num_channels=4000, fading_correlation=0.9), 1, 1, 1)
