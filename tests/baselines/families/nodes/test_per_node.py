"""The baselines for nodes that hear only their own acknowledgements."""

import numpy as np
import pytest
from helpers import (
    NODES,
    SIGMAS,
    assert_mean_is,
    standard_error,
    summarise_baseline,
)
from validation_episodes import scores, seeds

import aloha_agents
import aloha_env
from aloha_baselines import make_baseline
from aloha_baselines.registry import baselines
from aloha_env.tasks import make_task


@pytest.mark.slow
def test_per_node_baselines_beat_the_memoryless_optimum():
    for name, least in (("aloha-q", 2.4), ("binary-backoff", 1.18), ("fading-threshold", 1.27)):
        summary = summarise_baseline(NODES, name, seeds())
        assert summary["score"].mean() > least
        assert summary["metric_fairness"].mean() > 0.75
        assert scores(NODES, name, num_nodes=30).mean() > 1
    with pytest.raises(ValueError, match="see_fading=True"):
        make_baseline("fading-threshold", aloha_env.parallel_env())


def test_aloha_q_as_published_and_as_tuned():
    # The first figure is from a separate implementation of the published rules.
    published, tuned = (scores(NODES, name, 48) for name in ("aloha-q-published", "aloha-q"))
    assert published.mean() == pytest.approx(2.08, abs=SIGMAS * standard_error(published))
    assert tuned.mean() > 2.4


def test_ethernets_backoff_doubles_its_window():
    policy = make_baseline("binary-backoff-published", aloha_env.parallel_env())
    failed = np.tile([1, 0, 1, 0.3], (4000, 1))
    state = policy.initial_state(4000)
    for failures in range(1, 18):
        _, state = policy.predict(failed, state)
        assert_mean_is(state[1], (2 ** min(failures % 16, 10) - 1) / 2)


def test_a_baseline_that_is_told_n_says_so_and_is_left_out_of_the_ranking():
    tasks = [make_task("SlottedAlohaNodes-v0", {"num_nodes": count}) for count in (10, 30)]
    for name, baseline in baselines(tasks[0]).items():
        reads_n = len({baseline.spec(task).digest for task in tasks}) > 1
        assert reads_n == ("told n" in baseline.kind), name
    rows = aloha_agents.benchmark("SlottedAlohaNodes-v0", ["aloha-q", "fixed"], episodes=2, jobs=1)["rows"]
    assert [row["rival"] for row in rows] == ["fixed", "fixed"]
