from types import SimpleNamespace

import gymnasium
import literal
import numpy as np
import pytest
from helpers import SIGMAS, TRAFFIC, assert_mean_is, assert_same_mean
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from aloha_env import Burst, Network, simulate, theory
from aloha_env.kernel.queues import DELAY_BINS, p95_delays

CASES = {
    "bernoulli": (Network(8, 10, arrival_rate=0.04), 1, [0.3, 0.15]),
    "poisson with drops": (Network(5, 5, arrival_rate=0.3, arrivals="poisson", buffer_size=2), 0.4, [0.6, 0.3]),
    "fragments": (Network(6, 0, arrival_rate=0.03, packet_bits=1), 0.3, [0.5]),
    "several packets at once": (Network(6, 20, arrival_rate=0.08, packet_bits=1, buffer_size=6), 9, [0.2]),
    "bursts": (Network(12, 10, arrival_rate=0.002, bursts=[Burst(50, 100), Burst(100, 400)]), 1, [0.4, 0.1]),
    "sic": (Network(8, 10, receiver="sic", arrival_rate=0.15), 0.6, [0.5, 0.3]),
    "collision": (Network(6, 10, receiver="collision", arrival_rate=0.04), 1, [0.4, 0.2]),
}


@pytest.mark.slow
@pytest.mark.parametrize(("network", "mu", "probs"), CASES.values(), ids=CASES)
def test_matches_the_literal_simulator(network, mu, probs):
    ours = [simulate(network, mu, probs, 1000, seed) for seed in range(200)]
    ours = [vars(run) | vars(run.traffic) for run in ours]
    theirs = [literal.run(network, mu, probs, 1000, seed) for seed in range(50)]
    shared = ours[0].keys() & theirs[0].keys()
    assert len(shared) == 14
    for name in shared:
        assert_same_mean([run[name] for run in ours], [run[name] for run in theirs], name)


@given(
    count=st.integers(1, 40),
    rate=st.floats(0, 1),
    arrivals=st.sampled_from(["bernoulli", "poisson"]),
    buffer_size=st.integers(1, 5),
    packet_bits=st.sampled_from([None, 0.3, 4.0]),
    bursts=st.lists(st.builds(Burst, st.integers(0, 300), st.integers(1, 300)), max_size=2),
    prob=st.floats(0.001, 1),
    warmup=st.sampled_from([0, 100]),
)
def test_packets_are_conserved(count, rate, arrivals, buffer_size, packet_bits, bursts, prob, warmup):
    network = Network(
        count, 10, arrival_rate=rate, arrivals=arrivals, buffer_size=buffer_size, packet_bits=packet_bits, bursts=bursts
    )
    traffic = simulate(network, 0.5, [prob, prob / 2], 700, seed=0, warmup_slots=warmup).traffic
    assert traffic.initial_backlog + traffic.arrived == traffic.delivered + traffic.dropped + traffic.final_backlog
    assert 0 <= traffic.final_backlog <= count * buffer_size


def test_littles_law_is_exact_once_the_queues_have_emptied():
    network = Network(200, 10, arrival_rate=0, bursts=[Burst(0, 300), Burst(100, 300)], buffer_size=1)
    traffic = simulate(network, 1, 0.02, 20_000, seed=0).traffic
    assert traffic.final_backlog == 0 < traffic.dropped
    assert traffic.mean_backlog * 20_000 == pytest.approx(traffic.mean_delay * traffic.delivered, rel=1e-12)


def test_one_node_is_a_geometric_queue():
    arrival, service = 0.2, 0.5 * np.exp(-0.1)
    delays = [
        simulate(Network(1, 10, arrival_rate=arrival), 1, 0.5, 10**5, seed).traffic.mean_delay for seed in range(30)
    ]
    assert_mean_is(delays, (1 - arrival) / (service - arrival))


def test_the_unsaturated_fixed_point():
    network = Network(50, 10, arrival_rate=0.3 / 50)
    predicted, run = theory.steady_state(network, 1, 0.04), simulate(network, 1, 0.04, 4 * 10**6, seed=0)
    assert predicted.success_prob == pytest.approx(0.7385, abs=5e-5)
    assert run.success_prob == pytest.approx(0.741, abs=5e-4 + SIGMAS * run.success_prob_se)
    assert run.throughput == pytest.approx(predicted.throughput, abs=SIGMAS * run.throughput_se)
    assert run.phase_occupancy == pytest.approx(predicted.phase_occupancy, rel=0.02)


def test_a_burst_follows_beta_3_4():
    env = gymnasium.make(
        "SlottedAloha-v0",
        scenario=lambda rng: Network(
            30_000, 10, arrival_rate=0, packet_bits=1, bursts=[Burst(400, 2000)], buffer_size=1
        ),
        slots_per_step=100,
    )
    env.reset(seed=0)
    counts = np.rint([100 * env.step(-np.ones(5))[4]["arrivals"] for _ in range(30)])
    assert counts[:4].sum() == counts[24:].sum() == 0
    expected = 30_000 * np.diff(stats.beta(3, 4).cdf(np.linspace(0, 1, 21)))
    assert stats.chisquare(counts[4:24], expected).pvalue > 1e-3


def test_a_long_delays_percentile_is_within_a_thousandth():
    network = Network(2000, 30, arrival_rate=0, bursts=[Burst(0, 1)])
    # With hardly any contention each delay is geometric, and the sample's percentile has a 2.5% error.
    traffic = simulate(network, 1e-3, 1e-5, 2 * 10**6, seed=0).traffic
    assert traffic.p95_delay == pytest.approx(-np.log(0.05) / 1e-5, rel=SIGMAS * 0.033)
    histograms = np.zeros((4, DELAY_BINS), int)
    histograms[:, [0, -1]] = 94, 5
    histograms[range(4), [7, 2047, 2048, 3072]] = 1
    assert list(p95_delays(SimpleNamespace(delays=histograms), np.full(4, 100))) == [7, 2047, 2049, 4099]


def episode_totals(choose, **options):
    """Sums over 16 episodes of the reward and of the info, for a policy from the step to a setting."""
    envs = gymnasium.make_vec(TRAFFIC, 16, num_nodes=200, snr_db=15, **options)
    envs.reset(seed=0)
    steps = [envs.step(np.tile(envs.encode_action(*choose(step)), (16, 1))) for step in range(100)]
    totals = {key: np.sum([step[4][key] for step in steps]) for key in ("sum_rate", "optimal_sum_rate", "throughput")}
    return totals | {"reward": np.sum([step[1] for step in steps])}


def honest(step):
    return 2, 0.02


@pytest.mark.slow
def test_empty_packets_earn_nothing():
    cheat = episode_totals(lambda step: (1e-4, 1))
    assert cheat["throughput"] > 100 * episode_totals(honest)["throughput"]
    assert cheat["reward"] < 0 < episode_totals(honest)["reward"]


def test_padding_earns_nothing():
    totals = episode_totals(lambda step: (30, 0.02), load_range=(0.02, 0.02), num_bursts=0)
    assert totals["throughput"] * np.log2(31) > 4 * totals["optimal_sum_rate"]
    assert totals["sum_rate"] <= totals["optimal_sum_rate"]


def test_dropping_everything_does_not_escape_the_delay_charge():
    assert episode_totals(lambda step: (1e4, 1e-4), buffer_size=1)["reward"] < -0.9 * episode_totals(honest)["sum_rate"]


def test_hoarding_packets_to_the_end_does_not_pay():
    hoarder = episode_totals(lambda step: (1e4, 1e-4) if step >= 70 else honest(step))
    assert hoarder["reward"] < 0.7 * episode_totals(honest)["reward"]


def test_an_environment_refuses_packets_without_a_size():
    env = gymnasium.make(TRAFFIC, scenario=lambda rng: Network(5, 10, arrival_rate=0.1))
    with pytest.raises(ValueError, match="needs packet_bits"):
        env.reset()
