"""`simulate` reports the steady state, and not the way there."""

import numpy as np
import pytest
from helpers import SIGMAS

from aloha_env import Network, simulate, theory


def test_phases_have_settled_in_a_short_run_of_a_large_network():
    network = Network(5000, 10)
    best = theory.optimum(network, 0.5 ** np.arange(6))
    settled, fresh = (
        simulate(network, best.threshold, best.transmit_probs, 20_000, seed=0, warmup_slots=slots)
        for slots in (None, 0)
    )
    assert settled.sum_rate == pytest.approx(best.sum_rate, abs=SIGMAS * settled.sum_rate_se)
    assert fresh.sum_rate < 0.9 * best.sum_rate
    assert fresh.warmup_slots == 0 < settled.warmup_slots


def test_ages_have_settled_without_backoff():
    count, prob = 2000, 1 / 2000
    run = simulate(Network(count, 10, receiver="collision"), 1, prob, 3000, seed=0)
    assert run.mean_age == pytest.approx(1 / (prob * (1 - prob) ** (count - 1)), rel=0.1)


def test_overloaded_queues_are_full_from_the_first_measured_slot():
    network = Network(10, 10, receiver="collision", arrival_rate=0.045, buffer_size=200)
    run = simulate(network, 1, 0.1, 2000, seed=0)
    assert run.traffic.mean_backlog > 0.95 * 10 * 200


def test_a_steady_state_that_is_out_of_reach_is_refused():
    with pytest.raises(ValueError, match="give the warmup_slots"):
        simulate(Network(10, 10), 1, [0.1, 1e-12], 100)
