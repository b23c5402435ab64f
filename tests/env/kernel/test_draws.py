import numpy as np
import pytest
from scipy import stats

from aloha_env.kernel import draws
from aloha_env.kernel.jit import compiled


@compiled
def fill(stream, out):
    draws.fill_exponentials(stream, out, len(out))


@compiled
def transform(word):
    return draws.exponential_from_word(word)


def seeded_stream():
    stream = np.zeros(draws.STREAM_WORDS, np.uint64)
    draws.seed_stream(stream, np.random.default_rng(0))
    return stream


def exact_exponential(words):
    return -np.log(((words >> np.uint64(12)).astype(float) + 0.5) / 2**52)


def test_every_lane_is_numpys_sfc64_through_an_exact_logarithm():
    stream, out = seeded_stream(), np.zeros(2000 * draws.LANES)
    starts = stream.reshape(4, draws.LANES).T.copy()
    fill(stream, out)
    for start, ours in zip(starts, out.reshape(-1, draws.LANES).T, strict=True):
        generator = np.random.SFC64()
        generator.state = generator.state | {"state": {"state": start}}
        np.testing.assert_allclose(ours, exact_exponential(generator.random_raw(len(ours))), rtol=3e-15)


@pytest.mark.parametrize("word", [0, 2**12, 2**40, 2**63 - 1, 2**63, 2**64 - 2**13, 2**64 - 1])
def test_both_tails_are_exact(word):
    word = np.uint64(word)
    assert 0 < transform(word) < 37
    assert transform(word) == pytest.approx(exact_exponential(word), rel=3e-15, abs=0)


def test_draws_are_exponential_and_uncorrelated():
    out = np.zeros(2**20)
    fill(seeded_stream(), out)
    assert stats.kstest(out, "expon").pvalue > 1e-3
    for lag in (1, 2, draws.LANES):
        assert abs(np.corrcoef(out[lag:], out[:-lag])[0, 1]) < 4 / np.sqrt(len(out))
