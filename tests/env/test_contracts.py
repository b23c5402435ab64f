"""The corners of the interfaces that we implement, and requests that must never be ignored."""

import functools
import os
import subprocess
import sys

import gymnasium
import numpy as np
import pytest
import torch
from helpers import FAIR, MAIN, assert_equal_trees, python
from pettingzoo.test import parallel_api_test
from pettingzoo.utils import parallel_to_aec
from stable_baselines3.common.vec_env import DummyVecEnv

import aloha_env
from aloha_env.families.receiver import threads
from aloha_env.sb3 import AlohaVecEnv

FRONT_DOORS = {
    "single": lambda **options: gymnasium.make(MAIN, **options).unwrapped,
    "vector": functools.partial(gymnasium.make_vec, MAIN),
    "sb3": functools.partial(AlohaVecEnv, MAIN),
    "parallel": aloha_env.parallel_env,
}


@pytest.mark.parametrize("make", FRONT_DOORS.values(), ids=FRONT_DOORS)
def test_an_unknown_keyword_is_both_errors_in_pythons_words(make):
    for error in (TypeError, ValueError):
        with pytest.raises(error, match="unexpected keyword argument 'frameskip'"):
            make(frameskip=1)


@pytest.mark.parametrize("make", FRONT_DOORS.values(), ids=FRONT_DOORS)
def test_options_read_as_attributes_and_refuse_to_change(make):
    env = make(num_nodes=50)
    for name, value in [("num_nodes", 20), ("snr_db", [1, 2]), ("receiver", "sic"), ("fairness_window", 5)]:
        with pytest.raises(AttributeError, match=f"cannot set {name} to"):
            setattr(env, name, value)
    env.notes = "mine"
    assert (env.num_nodes, env.notes, hasattr(env, "nothing")) == (50, "mine", False)


def test_an_option_cannot_be_set_through_wrappers_either():
    for change in (
        functools.partial(gymnasium.make(MAIN).set_wrapper_attr, "num_nodes"),
        functools.partial(gymnasium.make_vec(MAIN, 2, "sync").set_attr, "num_nodes"),
        functools.partial(gymnasium.make_vec(MAIN, 2).set_attr, "num_nodes"),
        functools.partial(AlohaVecEnv(MAIN).set_attr, "num_nodes"),
    ):
        with pytest.raises(AttributeError, match="change one episode"):
            change(20)


def test_an_option_that_would_do_nothing_is_refused():
    with pytest.raises(ValueError, match="buffer_size=3 does nothing without queues"):
        aloha_env.parallel_env(buffer_size=3)
    with pytest.raises(ValueError, match="num_bursts is 0"):
        gymnasium.make(MAIN, arrival_rate=0.001, burst_slots=5)


@pytest.mark.parametrize("env_id", [MAIN, "SlottedAlohaDrift-v0", "SlottedAlohaGroups-v0", "SlottedAlohaTraffic-v0"])
def test_reset_pins_one_episode_as_the_options_of_make_do(env_id):
    pins, env = {"num_nodes": 1500, "snr_db": 5}, gymnasium.make(env_id)
    pinned, action = gymnasium.make(env_id, **pins), np.zeros(env.action_space.shape)
    env.reset(seed=0)
    assert_equal_trees(env.reset(seed=1, options=pins), pinned.reset(seed=1))
    assert_equal_trees(env.step(action), pinned.step(action))
    assert_equal_trees(env.reset(seed=2), gymnasium.make(env_id).reset(seed=2))


def test_pins_reach_vector_envs_and_last_one_episode():
    envs = gymnasium.make_vec(MAIN, 3, max_episode_steps=1)
    assert envs.reset(seed=0, options={"num_nodes_range": (5, 5)})[1]["num_nodes"].tolist() == [5] * 3
    envs.reset(options={"reset_mask": np.array([False, True, False]), "num_nodes": 7})
    assert envs.step(np.zeros((3, 5)))[4]["num_nodes"].tolist() == [5, 7, 5]
    assert envs.step(np.zeros((3, 5)))[4]["num_nodes"].min() >= 20
    native, looped = AlohaVecEnv(MAIN, 2), DummyVecEnv([functools.partial(gymnasium.make, MAIN)] * 2)
    for venv in (native, looped):
        venv.seed(0)
        venv.set_options([{"num_nodes": 3}, {"snr_db": 7}])
    for _ in range(2):
        assert_equal_trees((native.reset(), native.reset_infos), (looped.reset(), looped.reset_infos))


def test_a_bad_pin_changes_nothing():
    env, twin = FRONT_DOORS["single"](), FRONT_DOORS["single"]()
    for one in (env, twin):
        one.reset(seed=0)
    for pins, message in [({"num_nodes": 0}, "got 0"), ({"arrival_rate": 0.1}, "unknown reset option")]:
        with pytest.raises(ValueError, match=message):
            env.reset(seed=5, options=pins)
    assert_equal_trees([env.step(np.zeros(5)), env.reset()], [twin.step(np.zeros(5)), twin.reset()])


def test_pins_for_nodes():
    env, small = aloha_env.parallel_env(), aloha_env.parallel_env(num_nodes=3, snr_db=5)
    assert_equal_trees(env.reset(seed=0, options={"num_nodes": 3, "snr_db": 5}), small.reset(seed=0))
    for _ in range(20):
        assert_equal_trees(*(one.step({"node_0": 1, "node_1": 0, "node_2": 0}) for one in (env, small)))
    assert env.state().reshape(10, -1)[:, -1].tolist() == [1] * 3 + [0] * 7
    with pytest.raises(ValueError, match="at most the 10 nodes"):
        env.reset(options={"num_nodes": 11})
    with pytest.raises(ValueError, match="did you mean 'num_nodes'"):
        env.reset(options={"num_node": 3})


def test_tensors_are_actions_seeds_and_options():
    def outcome(convert):
        env = gymnasium.make(MAIN, num_nodes=convert(30), snr_db_range=convert([0, 5])).unwrapped
        env.reset(seed=convert(3))
        nodes = aloha_env.parallel_env(num_nodes=2)
        nodes.reset(seed=0)
        return [
            env.step(convert([0.5] * 5)),
            env.step([convert(0.5)] * 5),
            env.encode_action(convert(2.0), convert(0.5)),
            nodes.step({"node_0": convert(1), "node_1": convert([0])}),
        ]

    def needing_gradients(value):
        return torch.tensor(value, dtype=torch.bfloat16, requires_grad=True)

    for convert in (torch.tensor, needing_gradients, np.array):
        assert_equal_trees(outcome(convert), outcome(lambda value: value))


def test_rounding_past_the_edge_of_the_box_is_forgiven():
    env = FRONT_DOORS["single"]()
    env.reset()
    assert env.step(np.full(5, np.nextafter(np.float32(1), 2)))[4]["transmit_probs"].tolist() == [1] * 4


def test_the_vector_envs_generator_and_masks():
    envs = gymnasium.make_vec(MAIN, 2)
    info = envs.reset(seed=5)[1]
    assert (envs.np_random_seed, envs.np_random.random()) == (5, np.random.default_rng(5).random())
    for masks in (info, envs.step(np.zeros((2, 5)))[4]):
        masks["_sum_rate"][:] = False
        assert masks["_fairness"].all()
    drawn = []
    for _ in range(2):
        envs.np_random = np.random.default_rng(1)
        drawn.append(envs.reset()[1]["snr_db"].tolist())
    assert drawn[0] == drawn[1] != drawn[0][::-1]


def test_vector_envs_answer_as_the_looped_ones_do():
    options = {"render_mode": "ansi", "max_episode_steps": 2, "num_nodes": 8}
    native, looped = (gymnasium.make_vec(MAIN, 2, how, **options) for how in ("vector_entry_point", "sync"))
    native.reset(seed=0), looped.reset(seed=0)
    for _ in range(4):
        native.step(np.zeros((2, 5))), looped.step(np.zeros((2, 5)))
        assert native.render() == looped.render()
    for name in ("num_nodes", "action_space", "networks", "task_id", "contenders", "np_random_seed"):
        assert native.get_attr(name) == looped.get_attr(name)
    assert_equal_trees(native.call("encode_action", 1, 0.1), looped.call("encode_action", 1, 0.1))


def test_the_sb3_adapter_has_a_spec_and_images():
    options = {"render_mode": "rgb_array", "num_nodes": 8, "max_episode_steps": 5}
    native, looped = AlohaVecEnv(MAIN, 2, **options), DummyVecEnv([lambda: gymnasium.make(MAIN, **options)] * 2)
    for venv in (native, looped):
        venv.seed(0), venv.reset(), venv.step(np.zeros((2, 5)))
    assert_equal_trees(native.render(), looped.render())
    assert native.get_attr("spec", [1])[0].to_json() == native.spec.to_json()
    assert gymnasium.make(native.spec).spec == looped.envs[0].spec
    assert (native.metadata["render_fps"], native.has_attr("nothing")) == (10, False)


def test_a_render_mode_can_be_set_later():
    env = FRONT_DOORS["single"](num_nodes=5)
    env.reset(seed=0)
    env.render_mode = "ansi"
    env.step(env.encode_action(0.01, 1))
    assert env.render().count("O") > 300


def test_nodes_have_a_state_and_a_picture():
    env = aloha_env.parallel_env(snr_db=[60, 50, 0], threshold=1, render_mode="ansi")
    env.reset(seed=0)
    for sends in ([1, 0, 0], [1, 0, 1], [0, 1, 0]):
        observations = env.step(dict(zip(env.agents, sends, strict=True)))[0]
    assert [line[-3:] for line in env.render().splitlines()[1:4]] == ["OO.", "..O", ".x."]
    assert env.state() in env.state_space
    state = env.state().reshape(3, -1)
    assert (state[:, :4].tolist(), state[:, -2].tolist()) == (np.array([*observations.values()]).tolist(), [6, 5, 0])
    parallel_api_test(env, num_cycles=20)
    turns = parallel_to_aec(aloha_env.parallel_env(render_mode="rgb_array"))
    turns.reset(seed=0)
    assert (turns.render().shape, turns.state().shape) == ((480, 640, 3), (70,))


@pytest.mark.parametrize("slots", [200, 300, 1500])
def test_fair_pays_each_bit_on_the_window_in_which_it_was_sent(slots):
    """Turning greedy at the end must not escape the penalty, whatever the length of a step."""

    def total(greedy_slots):
        envs = gymnasium.make_vec(FAIR, 300, slots_per_step=slots, max_episode_steps=3600 // slots)
        envs.reset(seed=0)
        fair, greedy = envs.encode_action(22, [1, 1, *[0.0085] * 3]), envs.encode_action(20, [1, 1, 1, 1, 0.001])
        starts = range(0, envs.max_episode_steps * slots, slots)
        steps = [
            envs.step(np.tile(greedy if start >= starts.stop - greedy_slots else fair, (300, 1))) for start in starts
        ]
        return sum(step[1] for step in steps), steps

    steady, steps = total(0)
    assert total(max(slots, 600))[0].mean() < steady.mean()
    if slots == 200:
        rates, fairness = (np.array([step[4][key] for step in steps[:15]]) for key in ("sum_rate", "fairness"))
        by_window = rates.reshape(3, 5, -1).sum(axis=1) * np.minimum(2 * fairness[4::5], 1) ** 1.5
        assert sum(step[1] for step in steps[:15]) == pytest.approx(by_window.sum(axis=0))


def test_no_more_threads_than_cores(monkeypatch):
    monkeypatch.setattr(threads, "usable_cores", lambda: 1)
    monkeypatch.setattr(threads._HELPERS, "call", lambda *_: pytest.fail("a thread was called in"))
    envs = gymnasium.make_vec(MAIN, 64, num_threads=32)
    envs.reset(seed=0)
    assert envs.step(np.zeros((64, 5)))[1].any()


@pytest.mark.slow
def test_a_process_ends_while_a_daemon_thread_steps():
    code = f"""
import threading, time, gymnasium, numpy, aloha_env.families.receiver.threads
aloha_env.families.receiver.threads.usable_cores = lambda: 8
envs = gymnasium.make_vec({MAIN!r}, 64, num_threads=8)
envs.reset()
def forever():
    while True: envs.step(numpy.zeros((64, 5)))
threading.Thread(target=forever, daemon=True).start()
time.sleep(0.2)
print("done")
"""
    assert [python("-c", code) for _ in range(3)] == ["done\n"] * 3


@pytest.mark.slow
def test_without_the_compiler_there_is_a_clear_error():
    words = [sys.executable, "-m", "aloha_agents", "simulate", "--num-nodes", "5", "--snr-db", "0"]
    done = subprocess.run(words, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, capture_output=True, text=True)
    assert done.returncode != 0
    assert done.stderr.endswith("unset NUMBA_DISABLE_JIT\n")
