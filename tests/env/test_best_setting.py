"""`best_setting` reports what its setting really gives."""

import pytest
from helpers import exact_rate

from aloha_env import Network, best_setting, simulate


@pytest.mark.parametrize(("count", "level"), [(2, 20), (50, 10), (50, -5)])
def test_without_backoff_the_rate_has_its_closed_form_and_no_neighbour_is_better(count, level):
    best = best_setting(Network(count, level))
    mu, (prob,) = best.threshold, best.transmit_probs
    assert best.sum_rate == pytest.approx(exact_rate(count, level, mu, prob))
    for factor in (0.8, 1.25):
        assert exact_rate(count, level, factor * mu, prob) < best.sum_rate
        assert exact_rate(count, level, mu, min(factor * prob, 1)) <= best.sum_rate * (1 + 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("network", [Network(10, 20), Network(20, 10, rician_k=10)], ids=["formula", "search"])
def test_with_backoff_a_simulation_bears_the_rate_out(network):
    best = best_setting(network, [1, 0.5, 0.25])
    run = simulate(network, best.threshold, best.transmit_probs, seed=1)
    assert best.sum_rate == pytest.approx(run.sum_rate, rel=0.01)


def test_a_floor_buys_fairness_with_rate():
    free, fair = (best_setting(Network(snr_db=[25, 10, -5]), fairness_floor=floor) for floor in (None, 0.8))
    assert free.fairness < 0.8 <= fair.fairness + 1e-9
    assert fair.sum_rate < free.sum_rate
