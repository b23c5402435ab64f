"""Real channels, against a literal simulator, closed forms and the tuned paths."""

import copy
import itertools
import math

import gymnasium
import literal
import mpmath
import numpy as np
import pytest
from helpers import SETTING_IDS, SIGMAS, assert_equal_trees, assert_mean_is, assert_same_mean
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import aloha_env
from aloha_env import Burst, Network, PlacedNetworks, Timeline, simulate, theory
from aloha_env.families.receiver.channels import RandomChannels

ALL = {"rician_k": 3, "fading_correlation": 0.97, "ack_loss": 0.3}
QUEUES = {"arrival_rate": 0.05, "buffer_size": 2}
CASES = {
    "few send": (Network(8, 10, **ALL), 4, [0.4, 0.1, 0.03]),
    "slow Rayleigh": (Network(snr_db=[0, 5, 5, 15], fading_correlation=0.995), 3, [0.9, 0.1]),
    "alternating": (Network(3, 5, rician_k=1, fading_correlation=-0.9), 2, [1, 0.2]),
    "all send": (Network(10, 0, **ALL), 0.1, [1, 0.5]),
    "most send": (Network(snr_db=[-3] * 8 + [6] * 5, **ALL), 0.12, [0.9, 0.7, 0.6]),
    "most send, with SIC": (Network(12, 5, receiver="sic", fading_correlation=-0.99, ack_loss=0.1), 0.2, [0.8]),
    "collision": (Network(5, 0, receiver="collision", **ALL), 1, [0.6, 0.1]),
    "sic": (Network(6, 10, receiver="sic", **ALL), 0.4, [0.8, 0.4]),
    "queues": (Network(5, 8, bursts=[Burst(100, 50)], **QUEUES, **ALL), 2, [0.5, 0.1]),
    "fragments": (Network(4, 8, packet_bits=1.5, **QUEUES, **ALL), 1, [0.5, 0.2]),
    "several packets": (
        Network(4, 15, packet_bits=1, arrival_rate=0.2, buffer_size=4, receiver="sic", **ALL),
        5,
        [0.3],
    ),
    "channels": (Network(snr_db=[0, 5, 5, 15, 10, 10], num_channels=3), 1.5, [0.9, 0.3]),
    "a fade on each channel": (Network(2, 0, fading_correlation=0.999, num_channels=4), 1, [1, 0.05]),
    "channels and SIC": (Network(6, 10, receiver="sic", num_channels=2, max_attempts=2, **ALL), 0.7, [1, 0.4, 0.1]),
    "few attempts": (Network(6, 5, receiver="collision", max_attempts=3), 1, [0.6, 0.3, 0.2, 0.01]),
    "queues give up": (Network(5, 3, num_channels=2, max_attempts=2, **QUEUES, **ALL), 2, [0.9, 0.2]),
    "fragments are given up": (Network(4, 3, packet_bits=1.5, max_attempts=2, **QUEUES, **ALL), 1, [0.5, 0.2]),
}


def measures(run):
    names = ("throughput", "sum_rate", "success_prob", "node_throughput", "phase_occupancy", "fairness", "mean_age")
    found = {name: getattr(run, name) for name in (*names, "given_up")}
    return found | {
        name: getattr(run.traffic, name) for name in ("mean_delay", "mean_backlog", "dropped") if run.traffic
    }


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_general_loop_matches_the_literal_simulator(case):
    ours = [measures(simulate(*CASES[case], 1000, seed, warmup_slots=0, fairness_window=250)) for seed in range(60)]
    theirs = [literal.run(*CASES[case], 1000, seed, window=250) for seed in range(40)]
    for name in ours[0]:
        assert_same_mean([run[name] for run in ours], [run[name] for run in theirs], name)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["few send", "channels and SIC"])
def test_an_environment_shows_what_the_literal_receiver_measures(case):
    network, threshold, probs = CASES[case]
    envs = gymnasium.make_vec(
        "SlottedAloha-v0", 400, scenario=lambda rng: network, cutoff_phase=2, min_backoff_ratio=0.1, slots_per_step=500
    )
    envs.reset(seed=0)
    observations, _, _, _, info = envs.step(np.tile(envs.encode_action(threshold, probs), (400, 1)))
    seen, theirs = (
        envs.decode_observation(observations),
        [literal.run(network, threshold, probs, 500, seed, 500) for seed in range(60)],
    )
    counts = {"idle": seen.idle_slots, "failed": seen.failed_slots, "decoded": seen.decoded_packets}
    ours = {name: count / 500 for name, count in counts.items()} | {
        "power": seen.power,
        "decoded_power": seen.decoded_power,
    }
    for name, values in (ours | {"sum_rate": info["sum_rate"]}).items():
        assert_same_mean(values, [run[name] for run in theirs], name)


@pytest.mark.slow
def test_fades_and_lost_acknowledgements_outlast_a_change_of_path():
    """Eight nodes take the dense path at q = 1, and the general one at q = 0.5."""
    network = Network(8, 0, fading_correlation=0.9, ack_loss=0.4)
    options = {"cutoff_phase": 0, "slots_per_step": 1, "threshold_range": (1e-6, 1)}
    envs = gymnasium.make_vec("SlottedAloha-v0", 20_000, scenario=lambda rng: network, **options)
    envs.reset(seed=0)
    probs = np.array([1, 0.5, 0.5, 1, 1])
    steps = [envs.step(np.tile(envs.encode_action(1e-6, prob), (envs.num_envs, 1))) for prob in probs]
    excess = [envs.decode_observation(step[0]).power - 8 * prob for step, prob in zip(steps, probs, strict=True)]
    for first, second in itertools.combinations(range(len(probs)), 2):
        covariance = 8 * probs[first] * probs[second] * 0.9 ** (2 * (second - first))
        assert_mean_is(excess[first] * excess[second], covariance, (first, second))
    for step, prob in zip(steps[1:], probs[1:], strict=True):
        assert_mean_is(step[4]["throughput"], 8 * prob * 0.6)


def assert_within_errors(run, throughput):
    assert run.throughput == pytest.approx(throughput, abs=SIGMAS * run.throughput_se)
    assert run.throughput_se < 0.01 * throughput


@pytest.mark.parametrize(("k", "threshold"), [(0.5, 3), (10, 0.6), (10, 1.8), (200, 1.1)])
def test_a_lone_node_has_the_rician_tail(k, threshold):
    run = simulate(Network(1, 0, rician_k=k), threshold, 1, 10**6, 0)
    assert_within_errors(run, stats.ncx2.sf(2 * (k + 1) * threshold, 2, 2 * k))


def test_without_backoff_correlation_changes_nothing_and_lost_acknowledgements_their_share():
    best = theory.memoryless_optimum(Network(20, 10))
    network = Network(20, 10, fading_correlation=0.99, ack_loss=0.2)
    assert_within_errors(simulate(network, best.threshold, best.transmit_probs, 10**6, 0), 0.8 * best.throughput)


@pytest.mark.parametrize("options", [{}, {"receiver": "sic"}, {"arrival_rate": 0.015, "packet_bits": 1.5}])
@pytest.mark.parametrize("probs", [[0.1, 0.03], [1, 0.7]])
def test_the_general_loop_agrees_with_the_tuned_paths(options, probs):
    threshold = 1 if probs[0] < 1 else 0.05
    tuned, general = (
        [measures(simulate(Network(20, 10, rician_k=k, **options), threshold, probs, 4000, seed)) for seed in range(30)]
        for k in (0, 1e-300)
    )
    for name in tuned[0].keys() - {"node_throughput"}:
        assert_same_mean([run[name] for run in general], [run[name] for run in tuned], name)


@pytest.mark.slow
@pytest.mark.parametrize(("correlation", "slots"), [(0.9, 5000), (0.9995, 10_000), (1, 500)])
def test_standard_errors_cover_when_fading_outlasts_a_batch(correlation, slots):
    network, truth = Network(2, 0, fading_correlation=correlation), 2 * 0.1 * math.exp(-1) * 0.95
    runs = [simulate(network, 1, 0.1, slots, seed) for seed in range(150)]
    covered = np.mean([abs(run.throughput - truth) < 1.96 * run.throughput_se for run in runs])
    assert covered > 0.95 - SIGMAS * math.sqrt(0.95 * 0.05 / 150)
    spread = np.std([run.throughput for run in runs], ddof=1)
    assert np.mean([run.throughput_se for run in runs]) == pytest.approx(spread, rel=0.3)


@pytest.mark.slow
@given(st.floats(0, 50), st.floats(-1, 1), st.floats(0, 1), st.sampled_from(["capture", "collision", "sic"]))
def test_no_packet_is_lost_or_counted_twice(k, correlation, loss, receiver):
    channel = {"rician_k": k, "fading_correlation": correlation, "ack_loss": loss}
    run = simulate(Network(4, 5, receiver=receiver, **QUEUES, **channel), 0.7, [0.6, 0.2], 300, 0, warmup_slots=0)
    assert run.traffic.arrived == run.traffic.delivered + run.traffic.dropped + run.traffic.final_backlog
    assert run.traffic.delivered == round(300 * run.throughput)


def test_nodes_that_decide_see_the_fading_law_and_not_the_lost_acknowledgements():
    envs = aloha_env.array_env(3000, num_nodes=1, receiver="collision", see_fading=True, **ALL)
    gains, steps = [envs.reset(seed=0)[0][:, 0, 4]], [envs.step(np.ones((3000, 1), int)) for _ in range(10)]
    gains += [step[0][:, 0, 4] for step in steps]
    assert stats.kstest(8 * gains[0], stats.ncx2(2, 6).cdf).pvalue > 1e-4
    assert_mean_is((gains[0] - 1) * (gains[10] - 1), (2 * 3 * 0.97**10 + 0.97**20) / 16)
    (before, *_), (seen, rewards, *_) = steps[-2:]
    assert_mean_is(seen[:, 0, 1], 0.7)
    assert (rewards[:, 0] == before[:, 0, 1]).all(), "only a packet that follows an acknowledgement is new"
    assert (seen[:, 0, 2] > before[:, 0, 2])[seen[:, 0, 1] == 0].all()


def test_a_delivered_packet_that_expires_unacknowledged_is_not_dropped():
    envs = aloha_env.array_env(
        1, num_nodes=1, receiver="collision", arrival_rate=1, buffer_size=1, deadline=3, ack_loss=1
    )
    envs.reset(seed=0)
    infos = [envs.step([[1]])[4] for _ in range(6)]
    assert [(info["throughput"][0], info["expired"][0]) for info in infos] == [(1, 0), (0, 0), (0, 0)] * 2


@pytest.mark.parametrize("env_id", SETTING_IDS)
def test_every_environment_takes_a_channel_as_an_option_and_as_a_pin(env_id):
    made, pinned = gymnasium.make(env_id, **ALL), gymnasium.make(env_id)
    pinned.reset(seed=1)
    assert_equal_trees(made.reset(seed=0), pinned.reset(seed=0, options=ALL))
    action = made.action_space.sample()
    twin = copy.deepcopy(pinned)
    assert_equal_trees(*([env.step(action) for _ in range(3)] for env in (made, twin)))
    (network,) = made.unwrapped.networks
    assert (network.rician_k, network.fading_correlation, network.ack_loss) == (3, 0.97, 0.3)


def test_a_network_on_the_papers_channel_is_not_changed_by_its_neighbours_in_a_batch():
    runs = []
    for pins in ({}, ALL):
        envs = gymnasium.make_vec("SlottedAloha-v0", 2)
        envs.reset(seed=0)
        envs.reset(options={"reset_mask": np.array([False, True]), **pins})
        runs.append(envs.step(np.zeros((2, 5)))[1])
    assert (runs[0] == runs[1]).tolist() == [True, False]


def test_a_newcomer_to_a_timeline_has_fading_of_its_own():
    timeline = Timeline([2, 1], 0, fading_correlation=1)
    envs = gymnasium.make_vec("SlottedAloha-v0", 200, scenario=lambda rng: timeline)
    envs.reset(seed=0)
    both, first, again, same = (envs.decode_observation(envs.step(np.ones((200, 5)))[0]).power for _ in range(4))
    assert first == pytest.approx(same, rel=1e-4)
    assert_mean_is((both - first - 1) * (again - first - 1), 0)


@pytest.mark.parametrize("name", ALL)
def test_theory_refuses_what_it_cannot_predict(name):
    network = Network(10, 10, **{name: ALL[name]})
    for function in (theory.optimum, theory.memoryless_optimum, theory.scheduled_ceiling):
        with pytest.raises(ValueError, match=f"paper's channel only, got {name}={ALL[name]}"):
            function(network)
    for refused in (lambda: theory.steady_state(network, 1, 0.1), lambda: theory.fair_optimum(network, 0.9)):
        with pytest.raises(ValueError, match="paper's channel only"):
            refused()
    assert network.on_paper_channel() == Network(10, 10)


@pytest.mark.parametrize("speed", [0.1, 1.5, 30])
def test_matching_the_coherence_time_halves_the_correlation_where_clarkes_is_halved(speed):
    angle = 2 * math.pi * speed * 2e9 / 299_792_458 * 1e-3
    lag = float(mpmath.findroot(lambda x: mpmath.besselj(0, x) - 0.5, 1.5)) / angle
    assert aloha_env.doppler_correlation(speed, 2e9, 1e-3) ** lag == pytest.approx(0.5)


def test_both_matches_agree_where_a_fade_is_over_within_a_slot():
    assert aloha_env.doppler_correlation(60, 2e9, 1e-3, "slot") == aloha_env.doppler_correlation(60, 2e9, 1e-3)


def test_the_doppler_correlation():
    assert aloha_env.doppler_correlation(0, 2e9, 1e-3) == 1
    # 10 Hz of Doppler; and the first zero of J0.
    assert aloha_env.doppler_correlation(1.49896229, 2e9, 1e-3, "slot") == pytest.approx(
        1 - (0.02 * math.pi) ** 2 / 4, abs=1e-6
    )
    assert aloha_env.doppler_correlation(2.404826 / (2 * math.pi), 299_792_458, 1) == pytest.approx(0, abs=1e-6)


def test_placed_nodes_have_the_law_of_their_path_loss_and_shadowing():
    scenario = PlacedNetworks(num_nodes=20_000, snr_db=3, path_loss_exponent=4, power_control=0.5, least_distance=1e-4)
    levels = np.array(scenario(np.random.default_rng(0)).snr_db)
    # -ln r^2 is Exp(1), so the path gain in dB is exponential.
    scale = 0.5 * 20 / math.log(10)
    assert stats.kstest(levels, stats.exponnorm(scale / 4, 3, 4).cdf).pvalue > 1e-4
    env = gymnasium.make("SlottedAloha-v0", scenario="placed", power_control=1, num_nodes=50, snr_db=10, rician_k=2)
    assert env.reset(seed=0)[1]["optimal_sum_rate"] == pytest.approx(theory.max_sum_rate(50, 10))
    assert env.unwrapped.networks == [Network(50, 10, rician_k=2)]


def test_the_channel_task_draws_its_hidden_values_and_scores_in_units_of_c():
    envs = gymnasium.make_vec("SlottedAlohaChannel-v1", 500)
    info, networks = envs.reset(seed=0)[1], envs.networks
    assert info["optimal_sum_rate"] == pytest.approx(theory.max_sum_rate(info["num_nodes"], info["snr_db"]))
    shares = [
        [math.log1p(one.rician_k) / math.log(21), -math.log10(1 - one.fading_correlation) / 3, 10 * one.ack_loss]
        for one in networks
    ]
    assert stats.kstest(np.ravel(shares), "uniform").pvalue > 1e-4
    assert_mean_is([np.std(one.snr_db) / 0.99 for one in networks], 3)
    pinned = RandomChannels(num_nodes=2, snr_db=10, snr_spread_db=4)(np.random.default_rng(0))
    assert (pinned.mean_snr_db, np.ptp(pinned.snr_db)) == pytest.approx((10, 8 * stats.norm.ppf(0.75)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Network(5, 0, rician_k=-1), "rician_k must be a number from 0 .* got -1"),
        (lambda: Network(5, 0, fading_correlation=1.1), "fading_correlation must be a number from -1 to 1, got 1.1"),
        (lambda: Timeline(5, 0, ack_loss="5%"), "ack_loss must be a number from 0 to 1, got '5%'"),
        (lambda: gymnasium.make("SlottedAlohaDrift-v0", ack_loss=5), "ack_loss must be"),
        (lambda: aloha_env.parallel_env(rician_k=math.nan), "rician_k must be"),
        (lambda: aloha_env.doppler_correlation(3, 2.4, 1e-3), "carrier must be a number from 1000"),
        (lambda: gymnasium.make("SlottedAloha-v0", scenario="placed", power_control=70), "power_control must be"),
        (lambda: gymnasium.make("SlottedAloha-v0", scenario="plced"), "did you mean 'placed'"),
        (lambda: gymnasium.make("SlottedAlohaChannel-v1", rician_k=1, rician_k_range=(0, 3)), "got both"),
        (lambda: gymnasium.make("SlottedAlohaChannel-v1", fading_correlation_range=(0, 1)), "fading_correlation_range"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.slow
def test_standard_errors_allow_for_slow_backoff_too():
    network, probs = Network(100, 10, fading_correlation=0.9), 0.5 ** np.arange(9)
    runs = [simulate(network, 3, probs, 1500, seed, warmup_slots=4000) for seed in range(60)]
    spread = np.std([run.sum_rate for run in runs], ddof=1)
    assert np.mean([run.sum_rate_se for run in runs]) == pytest.approx(1.07 * spread, rel=SIGMAS / math.sqrt(2 * 59))
