"""`state()` of a cell announces what the next steps' info then shows."""

import numpy as np
import pytest
from helpers import RACH

from aloha_env.vector import AlohaVectorEnv

LTE = "SlottedAlohaLte-v1"
PREAMBLES, STEP_SLOTS, SOON = 54, 16, 25


def played(task_id, level, steps, **options):
    """The states before each step as [step, env, column], and the info of each step as arrays [step, env]."""
    envs = AlohaVectorEnv(2, task_id, burst_ms=3000, **options)
    envs.reset(seed=0)
    states, infos = [], []
    for _ in range(steps):
        states.append(envs.state())
        assert states[-1][0] in envs.single_state_space
        infos.append(envs.step(np.full(2, level))[4])
    return np.array(states), {key: np.array([info[key] for info in infos]) for key in infos[0]}


@pytest.mark.parametrize("task_id", [RACH, LTE])
def test_the_state_counts_the_devices_that_wait_and_that_will_wake(task_id):
    states, info = played(task_id, 6, 45, num_nodes=9000, period_ms=80, notice=False)
    contending, barred, asleep, waking, waking_soon = np.rint(PREAMBLES * states[..., :5]).transpose(2, 0, 1)
    woke = np.rint(STEP_SLOTS * info["arrivals"])
    assert (waking == woke).all()
    assert (asleep == 9000 - woke.cumsum(axis=0) + woke).all()
    assert (waking_soon[10] == woke[10 : 10 + SOON].sum(axis=0)).all()
    assert (contending[1:] + barred[1:] == info["waiting"][:-1]).all()
    assert (barred[1:] == info.get("barred", 0 * woke)[:-1]).all()
    assert states[..., 7:14] == pytest.approx(np.log1p(states[..., :7]), rel=1e-5)


def test_the_state_announces_the_barred_devices_that_come_back():
    states, info = played(LTE, 6, 80, num_nodes=9000, period_ms=80, notice=False)
    back, back_soon = np.rint(PREAMBLES * states[..., 5:7]).transpose(2, 0, 1)
    assert (back == np.rint(STEP_SLOTS * (info["checks"] - info["arrivals"]))).all()
    # No timer is as short as "soon", so nobody is added meanwhile.
    assert (back_soon[50] == back[50 : 50 + SOON].sum(axis=0)).all()
    assert back_soon[50].min() > 1000


def test_the_last_column_is_the_mean_number_of_attempts_of_those_who_contend():
    states, info = played(RACH, 15, 30, num_nodes=9000, max_attempts=2)
    assert states[..., 14].max() > 0.2
    # With two attempts it is the share that has made one, and never more than 1.
    assert states[..., 14].max() <= 1
    states, info = played(RACH, 15, 30, num_nodes=9000, max_attempts=1)
    assert info["given_up"][-1].min() > 100
    assert (states[..., 14] == 0).all()


def test_with_notice_it_announces_the_checks_of_three_steps():
    states, info = played(LTE, 6, 16, num_nodes=9000)
    checks = np.rint(128 * info["checks"])
    for ahead in range(3):
        assert (np.rint(PREAMBLES * states[:13, :, 7 + ahead]) == checks[ahead : 13 + ahead]).all()
    assert states[..., -1] == pytest.approx(info["transmit_prob"])
    assert PREAMBLES * states[..., 10] == pytest.approx(checks * info["transmit_prob"])
