import math
import signal
import subprocess
import sys
import tracemalloc

import literal
import numpy as np
import pytest
from helpers import SIGMAS, assert_mean_is, assert_same_mean, reference_rows, standard_error
from hypothesis import given
from hypothesis import strategies as st

from aloha_env import Network, simulate

MEASURES = ("throughput", "sum_rate", "success_prob", "node_throughput", "phase_occupancy", "fairness", "mean_age")


@pytest.mark.parametrize("row", reference_rows("exact_small_networks"))
def test_matches_the_exact_markov_chain(row):
    network = Network(snr_db=row["snr_db"])
    runs = [
        simulate(network, row["threshold"], row["transmit_probs"], 100_000, seed, warmup_slots=500)
        for seed in range(30)
    ]
    assert_mean_is([run.node_throughput for run in runs], row["node_throughput"])


@pytest.mark.parametrize(
    ("count", "level", "mu", "prob", "slots"),
    [
        (1, 0, 1, 1, 10**6),
        (1, 10, 2, 0.3, 10**6),
        (50, 10, 2.9, 0.027, 10**7),
        (50, 0, 0.02, 1, 10**5),
        (37, 0, 0.05, 0.6, 2 * 10**5),
        (50, 5, 0.1, 0.2, 10**6),
        (10**5, 20, 25, 1e-5, 10**7),
        (5000, -10, 2e-4, 1, 2000),
        (10, 100, 5e8, 0.1, 10**6),
        (10, -60, 1e-6, 1, 10**5),
    ],
)
def test_matches_the_closed_form_without_backoff(count, level, mu, prob, slots):
    run = simulate(Network(count, level), mu, prob, slots, seed=1)
    success = math.exp(-mu / 10 ** (level / 10)) * (1 - prob * mu / (1 + mu)) ** (count - 1)
    assert run.success_prob == pytest.approx(success, abs=SIGMAS * run.success_prob_se)
    assert run.throughput == pytest.approx(count * prob * success, abs=SIGMAS * run.throughput_se)
    assert run.sum_rate == pytest.approx(run.throughput * math.log1p(mu) / math.log(2))
    assert run.throughput_se < 0.005 * run.throughput


@pytest.mark.parametrize(("count", "prob", "slots"), [(64, 1.0, 10**6), (64, 0.15, 6 * 10**6)], ids=["dense", "sparse"])
def test_a_success_probability_near_1e_5_from_the_fading_tail(count, prob, slots):
    mu, level = 1e-3, -40.6
    success = math.exp(-mu / 10 ** (level / 10)) * (1 - prob * mu / (1 + mu)) ** (count - 1)
    run = simulate(Network(count, level), mu, prob, slots, seed=2)
    expected = success * run.transmissions
    assert 0.8e-5 < success < 1.2e-5
    assert run.throughput * slots == pytest.approx(expected, abs=SIGMAS * math.sqrt(expected))


@pytest.mark.slow
def test_a_rare_sender_is_not_rounded_away():
    run = simulate(Network(10**6, 30), 1, 1e-12, 2 * 10**8, seed=0, warmup_slots=0)
    assert run.transmissions == pytest.approx(200, abs=SIGMAS * math.sqrt(200))


@pytest.mark.parametrize(("count", "prob"), [(50, 0.02), (3, 0.9), (1, 1.0)])
def test_collision_receiver(count, prob):
    run = simulate(Network(count, -40, receiver="collision"), 100, prob, 10**6, seed=3)
    assert run.throughput == pytest.approx(count * prob * (1 - prob) ** (count - 1), abs=SIGMAS * run.throughput_se)


LITERAL_CASES = {
    "several decoded, with backoff": (Network(12, 5), 0.3, [0.4, 0.2, 0.1]),
    "most nodes send": (Network(21, 0), 0.08, [1, 0.8, 0.6]),
    "switching between the paths": (Network(18, 10), 0.2, [1, 0.6, 0.35]),
    "steep backoff": (Network(10, 20), 20, [1, 1, 0.02]),
    "unequal SNRs": (Network(snr_db=[20, 15, 10, 5, 0, -5]), 0.5, [0.7, 0.2]),
    "collision": (Network(8, 0, receiver="collision"), 1, [0.5, 0.25, 0.125, 0.0625]),
    "SIC, few senders": (Network(snr_db=[20, 20, 10, 10, 10, 0, 0], receiver="sic"), 0.8, [0.6, 0.3]),
    "SIC, most nodes send": (Network(20, 10, receiver="sic"), 0.14, [1, 0.8]),
}


@pytest.mark.slow
@pytest.mark.parametrize(("network", "mu", "probs"), LITERAL_CASES.values(), ids=LITERAL_CASES)
def test_matches_the_literal_simulator(network, mu, probs):
    ours = [simulate(network, mu, probs, 1000, seed, warmup_slots=0, fairness_window=100) for seed in range(200)]
    theirs = [literal.run(network, mu, probs, 1000, seed, window=100) for seed in range(25)]
    for name in MEASURES:
        assert_same_mean([getattr(run, name) for run in ours], [run[name] for run in theirs], name)


@pytest.mark.parametrize(("prob", "mu"), [(0.1, 1.0), (1.0, 0.1)], ids=["sparse", "dense"])
def test_age_is_one_over_a_nodes_throughput(prob, mu):
    per_node = prob * math.exp(-mu / 10) * (1 - prob * mu / (1 + mu)) ** 19
    ages = [simulate(Network(20, 10), mu, prob, 20_000, seed, warmup_slots=1000).mean_age for seed in range(30)]
    assert_mean_is(ages, 1 / per_node)


@pytest.mark.parametrize(
    ("mu", "probs", "ratio", "jain"),
    [(25.5775, [0.020782], 1.010, 0.86), (20, [1, 1, 0.008, 0.008, 0.008], 1.39, 0.51)],
)
def test_the_optimum_can_be_exceeded_as_documented(mu, probs, ratio, jain):
    run = simulate(Network(50, 20), mu, probs, 10**7, seed=0, warmup_slots=10**4)
    assert run.sum_rate / 1.400673 == pytest.approx(ratio, abs=0.005 + SIGMAS * run.sum_rate_se)
    assert run.fairness == pytest.approx(jain, abs=0.01)


@pytest.mark.slow
def test_the_standard_error_allows_for_correlation():
    slots = 200_000
    runs = [simulate(Network(20, 20), 5, [1, 1, 1, 0.005], slots, seed, warmup_slots=5000) for seed in range(120)]
    true_error = np.std([run.throughput for run in runs], ddof=1)
    mean = np.mean([run.throughput for run in runs])
    assert true_error > 1.7 * math.sqrt(mean * (1 - mean) / slots), "this setting should be strongly correlated"
    reported = math.sqrt(np.mean([run.throughput_se**2 for run in runs]))
    assert reported / true_error == pytest.approx(1, abs=SIGMAS / math.sqrt(2 * len(runs)))
    assert np.mean([run.success_prob_se for run in runs]) == pytest.approx(
        standard_error([run.success_prob for run in runs]) * math.sqrt(len(runs)), rel=0.3
    )


def test_a_seed_decides_the_result():
    first, again, other = (simulate(Network(20, 10), 1, [0.2, 0.1], 5000, seed) for seed in (7, 7, 8))
    assert np.array_equal(first.node_throughput, again.node_throughput)
    assert not np.array_equal(first.node_throughput, other.node_throughput)


def test_memory_does_not_grow_with_the_slots():
    def peak(slots):
        tracemalloc.start()
        simulate(Network(50, 10), 1, [0.04, 0.02], slots, seed=0)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(100)
    assert peak(2 * 10**7) < peak(10**3) + 20_000


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("arguments", ["Network(50, 20), 25, 0.02", "Network(10**5, 0), 1e-5, 1"])
def test_ctrl_c_stops_a_run_that_would_take_years(arguments):
    code = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "from aloha_env import *\n"
        f"simulate({arguments}, 10**15, progress=lambda slots: print(flush=True))"
    )
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]


@given(
    count=st.sampled_from([1, 2, 7, 33, 300]),
    level=st.sampled_from([-100, -60, 0, 20, 100, 150]),
    mu=st.sampled_from([1e-15, 1e-3, 0.5, 30, 1e15]),
    probs=st.lists(st.sampled_from([1e-15, 1e-12, 0.01, 0.3, 1.0]), min_size=1, max_size=6),
    receiver=st.sampled_from(["capture", "collision", "sic"]),
    arrival_rate=st.sampled_from([None, None, 0.0, 1e-12, 0.05, 1.0]),
    slots=st.sampled_from([2, 33, 2500]),
)
def test_extreme_settings_give_finite_and_consistent_results(count, level, mu, probs, receiver, arrival_rate, slots):
    queues = {} if arrival_rate is None else {"arrival_rate": arrival_rate, "buffer_size": 3}
    network = Network(count, level, receiver=receiver, **queues)
    run = simulate(network, mu, sorted(probs, reverse=True), slots, seed=0, warmup_slots=0)
    assert all(np.isfinite(value).all() for name, value in vars(run).items() if name != "traffic")
    assert 0 <= run.success_prob <= 1
    assert 0 <= run.fairness <= 1 + 1e-12
    assert 1 - 1e-9 <= run.mean_age <= slots
    assert run.node_throughput.sum() == pytest.approx(run.throughput)
    assert (run.phase_occupancy >= 0).all()
    assert run.phase_occupancy.sum() == pytest.approx(1) or not network.saturated
    if receiver == "collision" or (receiver == "capture" and mu >= 1):
        assert run.throughput <= 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"threshold": 0}, "threshold must be a number from 1e-15 to 1e\\+15, got 0"),
        ({"threshold": math.nan}, "threshold .* got nan"),
        ({"transmit_probs": [0.1, 0.2]}, r"must not increase .* \[0.1, 0.2\]"),
        ({"transmit_probs": [1.5]}, "transmit_probs .* got 1.5 at index 0"),
        ({"transmit_probs": []}, "1 to 1001 values"),
        ({"transmit_probs": [0.1] * 2000}, "1 to 1001 values"),
        ({"transmit_probs": "0.1"}, "transmit_probs .* got '0.1'"),
        ({"slots": 2.5}, "slots must be a whole number .* got 2.5"),
        ({"seed": -1}, "seed .* got -1"),
        ({"network": Network(10**7, 0, arrival_rate=0.1, buffer_size=10**6)}, "would need .* GiB; the limit is 8 GiB"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        simulate(**{"network": Network(5, 10), "threshold": 1, "transmit_probs": [0.1], "slots": 10} | change)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_nodes": 0}, "num_nodes must be a whole number from 1 to 10,000,000, got 0"),
        ({"num_nodes": 10**12}, "got 1000000000000"),
        ({"num_nodes": True}, "got True"),
        ({"snr_db": None}, "snr_db must be a number"),
        ({"snr_db": math.inf}, "from -100 to 150, got inf"),
        ({"snr_db": [1, 2]}, r"got 2 for num_nodes=3"),
        ({"snr_db": [1, math.nan, 2]}, "got nan at index 1"),
        ({"receiver": "SIC"}, "did you mean 'sic'"),
        ({"arrival_rate": 1.5}, "arrival_rate must be a number from 0 to 1, got 1.5"),
        ({"packet_bits": 1}, "need queues"),
    ],
)
def test_bad_networks(options, message):
    with pytest.raises(ValueError, match=message):
        Network(**{"num_nodes": 3, "snr_db": 10} | options)
