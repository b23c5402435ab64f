"""Networks without power control, and the numerical references."""

import math

import literal
import numpy as np
import pytest
from helpers import SIGMAS, assert_mean_is
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from aloha_env import Network, simulate, theory
from aloha_env.families.common.references import reference
from aloha_env.families.common.slot_task import two_group_levels
from aloha_env.families.receiver.actions import ActionMap

GROUPS = st.lists(st.tuples(st.integers(-20, 50), st.integers(1, 80)), min_size=2, max_size=4, unique_by=lambda g: g[0])


def network_of(groups):
    return Network(snr_db=np.repeat(*zip(*groups, strict=True)))


def test_two_groups_without_backoff():
    state = theory.steady_state(network_of([(20, 10), (10, 40)]), 2, 0.03)
    strong = math.exp(-2 / 100 - 10 * 2 * 0.03 / 3 - 40 * 2 * 0.03 / (2 + 10))
    weak = math.exp(-2 / 10 - 10 * 2 * 0.03 / (2 + 0.1) - 40 * 2 * 0.03 / 3)
    assert state.group_success_prob == pytest.approx([weak, strong], rel=1e-12)
    assert state.group_throughput == pytest.approx([40 * 0.03 * weak, 10 * 0.03 * strong], rel=1e-12)
    assert state.node_throughput[[0, -1]] == pytest.approx([0.03 * strong, 0.03 * weak], rel=1e-12)


@given(GROUPS, st.floats(-3, 3), st.lists(st.floats(-6, 0), min_size=1, max_size=10))
def test_the_roots_solve_equation_37(groups, log_mu, log_probs):
    mu, probs = 10**log_mu, 10 ** np.sort(log_probs)[::-1]
    state = theory.steady_state(network_of(groups), mu, probs)
    success, snrs, cutoff = state.group_success_prob, 10 ** (state.group_snr_db / 10), len(probs) - 1
    waits = sum(success * (1 - success) ** i / probs[i] for i in range(cutoff)) + (1 - success) ** cutoff / probs[-1]
    expected = [math.exp(-mu / snr - np.sum(state.group_size * mu / (mu + snr / snrs) / waits)) for snr in snrs]
    assert success == pytest.approx(expected, rel=1e-7, abs=1e-290)


def test_large_groups_with_backoff_match_simulation():
    network, probs = network_of([(0, 900), (10, 600), (20, 500)]), [0.004, 0.002, 0.001]
    runs = [simulate(network, 0.8, probs, 10**5, seed, warmup_slots=10**4) for seed in range(20)]
    measured = [np.add.reduceat(run.node_throughput, [0, 900, 1500]) for run in runs]
    assert_mean_is(measured, theory.steady_state(network, 0.8, probs).group_throughput)


def rates_without_backoff(groups, mu, prob):
    snrs, sizes = 10 ** (np.array(groups)[:, 0] / 10), np.array(groups)[:, 1]
    exponents = [
        mu / own + prob * sum(n * mu / (mu + own / snr) for snr, n in zip(snrs, sizes, strict=True)) for own in snrs
    ]
    return prob * np.log2(1 + mu) * sum(size * np.exp(-x) for size, x in zip(sizes, exponents, strict=True))


@given(GROUPS)
def test_the_search_is_never_beaten_by_a_dense_grid(groups):
    best = theory.optimum(network_of(groups))
    grid = rates_without_backoff(groups, np.geomspace(1e-4, 1e5, 700)[:, None], np.geomspace(1e-3, 1, 300))
    assert best.sum_rate >= grid.max() * (1 - 1e-7)
    assert best.sum_rate == pytest.approx(rates_without_backoff(groups, best.threshold, best.transmit_probs[0]))


@pytest.mark.parametrize("strong_db", [18, 21, 24])
def test_the_search_picks_the_higher_of_two_peaks(strong_db):
    groups = [(-8, 400), (strong_db, 1)]
    profile = rates_without_backoff(groups, np.geomspace(1e-4, 1e3, 900)[:, None], np.geomspace(1e-3, 1, 400)).max(
        axis=1
    )
    rising = np.diff(profile[::15]) > 0
    assert np.sum(rising[:-1] & ~rising[1:]) >= 2, "this network should have several local maxima"
    assert theory.optimum(network_of(groups)).sum_rate >= profile.max() * (1 - 1e-7)


def test_the_search_with_backoff():
    network, shape = Network(50, two_group_levels(50, 15, 12)), np.array([1, 0.5, 0.25])
    best = theory.optimum(network, shape)

    def loss(point):
        return -theory.steady_state(network, math.exp(point[0]), min(math.exp(point[1]), 1) * shape).sum_rate

    found = optimize.brute(loss, [(-5, 5), (-6, 0)], Ns=20, full_output=True)
    assert best.sum_rate == pytest.approx(-found[1], rel=1e-6)


def test_thousands_of_distinct_snrs_are_merged_with_little_error():
    levels = np.random.default_rng(0).uniform(-10, 30, 3000)
    snrs = 10 ** (levels / 10)
    exact = 1e-3 * np.exp(-2 / snrs - 1e-3 * (2 / (2 + snrs[:, None] / snrs)).sum(axis=1)).sum()
    assert theory.steady_state(Network(snr_db=levels), 2, 1e-3).throughput == pytest.approx(exact, rel=1e-5)


def test_the_exact_memoryless_optimum_for_unequal_snrs():
    network = Network(snr_db=[25, 12, 10, 3, 0])
    best = theory.memoryless_optimum(network)
    run = simulate(network, best.threshold, best.transmit_probs, 10**6, seed=0)
    assert best.sum_rate == pytest.approx(run.sum_rate, abs=SIGMAS * run.sum_rate_se)
    for mu_scale, prob_scale in ((1.5, 1), (1 / 1.5, 1), (1, 0.7)):
        other = simulate(network, best.threshold * mu_scale, best.transmit_probs * prob_scale, 10**6, seed=0)
        assert other.sum_rate < best.sum_rate


def test_sic_gains_what_the_model_says():
    sic, capture = (simulate(Network(10, 10, receiver=name), 0.3, 0.5, 10**6, seed=0) for name in ("sic", "capture"))
    assert sic.throughput == pytest.approx(4.70, abs=0.005 + SIGMAS * sic.throughput_se)
    assert capture.throughput == pytest.approx(1.61, abs=0.005 + SIGMAS * capture.throughput_se)


@pytest.mark.slow
def test_the_sic_optimum_is_reached_and_is_a_maximum():
    network = Network(8, 10, receiver="sic")
    best = theory.memoryless_optimum(network)
    assert "Monte Carlo" in best.method
    runs = [literal.run(network, best.threshold, best.transmit_probs, 1000, seed)["sum_rate"] for seed in range(20)]
    assert_mean_is(runs, best.sum_rate)
    for mu in best.threshold * np.array([0.8, 1, 1.25, 2, 10]):
        for prob in (0.12, 0.4, 0.8, 1):
            run = simulate(network, mu, prob, 10**5, seed=0)
            assert run.sum_rate < best.sum_rate + SIGMAS * math.hypot(run.sum_rate_se, best.sum_rate_se)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "level"), [(23, -8.3), (75, 1.7), (170, 21)])
def test_the_tabulated_sic_reference_matches_a_fresh_search(count, level):
    network = Network(count, level, receiver="sic")
    assert reference(network, ActionMap().highest_threshold).sum_rate == pytest.approx(
        theory.memoryless_optimum(network).sum_rate, rel=3e-3
    )
