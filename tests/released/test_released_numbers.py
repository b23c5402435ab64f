"""Seeded episodes and scores are the numbers that the releases gave.

If one of these fails, published results no longer repeat. A task that must change needs a new id.
"""

import numpy as np
import pytest
from released import episodes, rounding, scores
from released.releases import (
    ABSOLUTE,
    NEWEST,
    RELATIVE,
    SUCCESSORS,
    TASK_IDS,
    differences,
    folder_of,
    stored_arrays,
    stored_json,
    without,
)

import aloha_agents
import aloha_baselines
from aloha_baselines.compat import REPLACED_BASELINES

# A controller feeds its rounding back, until a coin falls the other way and the episode takes another course.
SCORE_TOLERANCE = rounding.allowed(0.03)


@pytest.mark.parametrize(("release", "name"), [(one, name) for one, cases in episodes.CASES.items() for name in cases])
def test_seeded_episodes_repeat(release, name):
    now = episodes.play(episodes.CASES[release][name])
    for key, then in stored_arrays(folder_of(release) / "episodes.npz", name).items():
        if then.dtype.kind == "f":
            np.testing.assert_allclose(now[key], then, RELATIVE, ABSOLUTE, err_msg=key, strict=True)
        else:
            np.testing.assert_array_equal(now[key], then, err_msg=key, strict=True)


@pytest.mark.slow
@pytest.mark.parametrize("task_id", sorted(set(TASK_IDS) - set(SUCCESSORS)))
def test_every_baseline_scores_as_it_did(task_id):
    then = without(stored_json(NEWEST, "scores.json")[task_id], *REPLACED_BASELINES)
    assert scores.score_of_each(task_id, list(then)) == pytest.approx(then, abs=SCORE_TOLERANCE)


@pytest.mark.slow
def test_a_benchmark_with_grids_repeats():
    then = scores.measured(stored_json(NEWEST, "benchmark.json"))
    assert differences(then, scores.measured(aloha_agents.benchmark(**scores.STORED_BENCHMARK))) == []


@pytest.mark.slow
def test_tuning_repeats():
    then = scores.comparable(stored_json(NEWEST, "tuned.json"))
    assert differences(then, scores.comparable(aloha_baselines.tune(**scores.TUNING))) == []


@pytest.mark.parametrize("name", scores.JSON_COMMANDS)
def test_a_command_prints_the_json_that_it_did(name):
    then, now = stored_json("0.2.0", "printed.json")[name], scores.printed_json(name)
    if name == "optimum":  # Its rates are measured, now after another warm-up.
        assert now["sum_rate"] == pytest.approx(then["achieved_sum_rate"], rel=0.002)
        then, now = ({key: one[key] for key in ("network", "threshold", "transmit_probs")} for one in (then, now))
    assert differences(then, now) == []
