"""The tasks of release 0.1.0 keep their laws. Its episodes were recorded as statistics, not step by step."""

import numpy as np
import pytest
from helpers import SIGMAS, standard_error
from released import laws
from released.releases import TASKS_OF_0_2, folder_of, stored_arrays

from aloha_env import batch

pytestmark = pytest.mark.slow


@pytest.fixture
def other_draws(monkeypatch):
    """The same networks with other fading and coins, as after a change that keeps the law."""
    honest = batch.seed_stream
    monkeypatch.setattr(batch, "seed_stream", lambda stream, rng: honest(stream, rng.spawn(1)[0]))


def departures(task_id, **options):
    """The statistics that differ from the release's, paired by episode."""
    then = stored_arrays(folder_of("0.1.0") / "laws.npz", task_id)
    now = laws.episode_statistics(task_id, **options)
    assert len(then) > 15
    gaps = {name: now[name] - then[name] for name in then}
    rounding = {name: 1e-6 * np.abs(then[name]).max() for name in then}
    return [name for name, gap in gaps.items() if abs(gap.mean()) > SIGMAS * standard_error(gap) + rounding[name]]


@pytest.mark.parametrize("task_id", [*TASKS_OF_0_2[:7], laws.NODES])
def test_reward_and_dynamics_keep_their_law(task_id, other_draws):
    """If this fails, published results no longer compare: give the changed task a new id."""
    assert departures(task_id) == []


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("", {"reward": lambda info: 1.03 * info["sum_rate"]}),
        ("", {"fairness_window": 900}),
        ("Paper", {"slots_per_step": 170}),
        ("Drift", {"jump_prob": 0.05}),
        ("Fair", {"fairness_floor": 0.52}),
        ("Groups", {"snr_ratio_db_range": (0, 28)}),
        ("SIC", {"receiver": "capture"}),
        ("Traffic", {"delay_cost": 1.1e-3}),
        ("Traffic", {"buffer_size": 7}),
        ("Nodes", {"threshold": 25}),
    ],
)
def test_a_small_change_of_law_is_noticed(name, change, other_draws):
    assert departures(f"SlottedAloha{name}-v0", **change)
