"""What has broken for users of similar packages: one group of tests for each area."""

import copy
import functools
import multiprocessing
import os
import pickle
import shutil
import sys
import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers.vector import DictInfoToList, RecordEpisodeStatistics
from helpers import ENV_IDS, MAIN, ROOT, SETTING_IDS, assert_equal_trees, python
from stable_baselines3.common import env_checker
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

from aloha_env import Network
from aloha_env.sb3 import AlohaVecEnv


def random_actions(space, steps):
    space.seed(0)
    return [space.sample() for _ in range(steps)]


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_both_checkers_pass_without_a_warning(env_id):
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", module="matplotlib|pyparsing")  # An old Matplotlib calls a new pyparsing.
        check_env(gymnasium.make(env_id).unwrapped)
        env_checker.check_env(gymnasium.make(env_id))


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("env_id", ENV_IDS)
def test_the_native_vector_env_matches_sync_over_three_episodes(env_id, mode):
    options = {"num_envs": 3, "max_episode_steps": 4} | ({"slots_per_step": 30} if env_id in SETTING_IDS else {})
    native = gymnasium.make_vec(env_id, autoreset_mode=mode, **options)
    looped = gymnasium.make_vec(env_id, vectorization_mode="sync", vector_kwargs={"autoreset_mode": mode}, **options)
    assert native.metadata["autoreset_mode"] is mode
    assert not hasattr(native, "envs")
    assert_equal_trees(native.reset(seed=5), looped.reset(seed=5))
    episodes = 0
    for step, actions in enumerate(random_actions(native.action_space, 15)):
        result = native.step(actions)
        assert_equal_trees(result, looped.step(actions))
        assert not result[2].any(), "an episode's end is a truncation"
        episodes += result[3][0]
        # One early reset puts the environments out of step with each other.
        mask = np.array([False, True, False]) if step == 1 else result[3] * (mode is AutoresetMode.DISABLED)
        if mask.any():
            assert_equal_trees(*(envs.reset(options={"reset_mask": mask}) for envs in (native, looped)))
    assert episodes == 3


def test_a_scenario_may_outgrow_the_running_networks():
    def scenario(rng):
        return Network(int(rng.integers(2, 3000)), 10, arrival_rate=1e-3, packet_bits=1, buffer_size=2)

    options = {"num_envs": 2, "scenario": scenario, "autoreset_mode": AutoresetMode.DISABLED}
    disturbed, calm = gymnasium.make_vec(MAIN, **options), gymnasium.make_vec(MAIN, **options)
    disturbed.reset(seed=3)
    calm.reset(seed=3)
    for actions in random_actions(calm.action_space, 20):
        assert np.array_equal(disturbed.step(actions)[0][0], calm.step(actions)[0][0])
        disturbed.reset(options={"reset_mask": np.array([False, True])})
    assert disturbed._engine.batch.capacity > calm._engine.batch.capacity


@pytest.mark.parametrize("env_id", ["SlottedAloha-v0", "SlottedAlohaTraffic-v0"])
def test_the_sb3_adapter_matches_dummy_vec_env(env_id):
    native = AlohaVecEnv(env_id, 3, max_episode_steps=4)
    looped = DummyVecEnv([functools.partial(gymnasium.make, env_id, max_episode_steps=4)] * 3)
    assert native.seed(1) == looped.seed(1)
    assert_equal_trees(native.reset(), looped.reset())
    for step in range(12):
        actions = np.random.default_rng(step).uniform(-1, 1, (3, 5))
        result = native.step(actions)
        assert_equal_trees(result, looped.step(actions))
        assert_equal_trees(native.reset_infos, looped.reset_infos)
        info = result[3][0]
        assert info["TimeLimit.truncated"] == ("terminal_observation" in info) == (step % 4 == 3)
    assert native.decode_observation(info["terminal_observation"]).started


@pytest.mark.parametrize("vector", [False, True])
def test_what_the_caller_kept_does_not_change(vector):
    env = gymnasium.make_vec(MAIN, 2, max_episode_steps=3) if vector else gymnasium.make(MAIN)
    kept, copies = [], []
    for call in [
        functools.partial(env.reset, seed=0),
        *(functools.partial(env.step, a) for a in random_actions(env.action_space, 8)),
        env.reset,
    ]:
        kept.append(call())
        copies.append(copy.deepcopy(kept[-1]))
    assert_equal_trees(kept, copies)


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_reset_and_step_give_the_same_kind_of_info(env_id):
    for env in (gymnasium.make(env_id), gymnasium.make_vec(env_id, 2)):
        infos = env.reset(seed=0)[1], env.step(env.action_space.sample())[4]
        first, second = (
            {key: (type(v), np.shape(v), np.asarray(v).dtype) for key, v in info.items()} for info in infos
        )
        assert first == second


def test_the_vector_info_wrappers_work():
    theirs = DictInfoToList(RecordEpisodeStatistics(gymnasium.make_vec("CartPole-v1", 2, "sync", max_episode_steps=1)))
    theirs.reset()
    try:
        theirs.step([0, 0])
    except KeyError:
        pytest.skip("in this Gymnasium, the two wrappers fail together on its own environments too")
    envs = DictInfoToList(RecordEpisodeStatistics(gymnasium.make_vec(MAIN, 2, max_episode_steps=3)))
    envs.reset(seed=0)
    steps = [envs.step(np.zeros((2, 5))) for _ in range(3)]
    assert steps[-1][4][1]["episode"]["r"] == pytest.approx(sum(step[4][1]["sum_rate"] for step in steps))


def test_interleaved_envs_reproduce_their_solo_runs():
    def started(seed):
        env = gymnasium.make(MAIN)
        env.reset(seed=seed)
        return env

    actions, pair = random_actions(started(0).action_space, 10), [started(0), started(1)]
    together = [[env.step(action) for env in pair] for action in actions]
    for seed in (0, 1):
        solo = started(seed)
        assert_equal_trees([solo.step(action) for action in actions], [both[seed] for both in together])


@pytest.mark.parametrize("env_id", ["SlottedAlohaDrift-v0", "SlottedAlohaTraffic-v0"])
def test_results_do_not_depend_on_the_number_of_threads(env_id, monkeypatch):
    monkeypatch.setattr("aloha_env.families.receiver.threads.usable_cores", lambda: 5)
    runs = []
    for threads in (1, 2, 5):
        envs = gymnasium.make_vec(env_id, 131, num_threads=threads, max_episode_steps=10, slots_per_step=20)
        envs.reset(seed=0)
        runs.append([envs.step(actions) for actions in random_actions(envs.action_space, 25)])
    assert_equal_trees(runs[1:], runs[:2])


@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))], ids=["deepcopy", "pickle"]
)
@pytest.mark.parametrize("env_id", ENV_IDS)
def test_a_copy_continues_identically_and_independently(env_id, duplicate):
    threads = {"num_threads": 2} if env_id in SETTING_IDS else {}
    for env in (gymnasium.make(env_id), gymnasium.make_vec(env_id, 2, max_episode_steps=5, **threads)):
        actions = random_actions(env.action_space, 8)
        env.reset(seed=0)
        env.step(actions[0])
        twin = duplicate(env)
        first = [*map(env.step, actions), env.reset()]
        assert_equal_trees([*map(twin.step, actions), twin.reset()], first)


def threaded_step(queue):
    envs = gymnasium.make_vec(MAIN, 64, num_threads=2)
    envs.reset(seed=0)
    queue.put(envs.step(np.zeros((64, 5)))[1].tolist())


@pytest.mark.slow
@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods())
def test_worker_processes_after_the_kernel_has_run(method):
    context = multiprocessing.get_context(method)
    queue = context.SimpleQueue()
    threaded_step(queue)
    expected, actions = queue.get(), np.zeros((2, 5), np.float32)

    envs = gymnasium.make_vec(f"aloha_env:{MAIN}", 2, vectorization_mode="async", vector_kwargs={"context": method})
    envs.reset(seed=0)
    assert envs.step(actions)[1].tolist() == expected[:2]
    envs.close()

    venv = SubprocVecEnv([functools.partial(gymnasium.make, f"aloha_env:{MAIN}")], start_method=method)
    venv.seed(0)
    venv.reset()
    assert venv.step(actions[:1])[1].tolist() == expected[:1]
    venv.close()

    if method == "fork":
        child = context.Process(target=threaded_step, args=(queue,))
        child.start()
        assert queue.get() == expected
        child.join()


def copy_of_the_package(folder):
    shutil.copytree(ROOT / "aloha_env", folder / "aloha_env", ignore=shutil.ignore_patterns("__pycache__"))
    return folder / "aloha_env"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="the user's cache folder does not follow HOME there")
def test_a_step_works_where_no_cache_can_be_written(tmp_path):
    # Permissions do not stop root. A file where each cache folder should be stops everyone.
    package = copy_of_the_package(tmp_path)
    for folder in (package, package / "kernel", package / "theory"):
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    settings = {key: value for key, value in os.environ.items() if key not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    code = "import sys; sys.stderr = sys.stdout\n"
    code += f"import gymnasium, aloha_env; env = gymnasium.make('{MAIN}'); env.reset(seed=0)\n"
    code += "print(aloha_env.__file__, env.step([0] * 5)[1])"
    output = python("-c", code, cwd=tmp_path, env=settings | {"HOME": str(tmp_path / "home")})
    notice, (file, reward) = output.splitlines()[0], output.split()[-2:]
    assert "compiling the simulator" in notice
    env = gymnasium.make(MAIN)
    env.reset(seed=0)
    assert (file, float(reward)) == (str(package / "__init__.py"), env.step([0] * 5)[1])
    assert not list(tmp_path.rglob("*.nbi"))


@pytest.mark.slow
def test_editing_a_helper_leaves_no_stale_caller(tmp_path):
    header = "from aloha_env.kernel.jit import compiled, helper\n"
    (tmp_path / "caller.py").write_text(header + "from callee import value\n@compiled\ndef call(): return value()\n")
    code = "from caller import call; print(call(), sum(call.stats.cache_hits.values()))"
    outputs = []
    for value in (1, 1, 22):
        (tmp_path / "callee.py").write_text(header + f"@helper\ndef value(): return {value}\n")
        outputs.append(python("-c", code, cwd=tmp_path).split())
    assert outputs == [["1", "0"], ["1", "1"], ["22", "0"]]


def test_wrapper_attributes_are_read_and_set_as_in_a_dummy_vec_env():
    def answers(venv):
        venv.set_attr("note", "all")
        venv.set_attr("note", "second", indices=1)
        venv.env_method("set_wrapper_attr", "mark", 7, indices=[0, 2])
        asked = [("get_wrapper_attr", "task_id"), ("get_wrapper_attr", "note"), ("has_wrapper_attr", "nothing")]
        return [venv.env_method(*call) for call in asked], venv.env_method("get_wrapper_attr", "mark", indices=2)

    assert answers(AlohaVecEnv(MAIN, 3)) == answers(DummyVecEnv([lambda: gymnasium.make(MAIN)] * 3))


def test_a_generator_can_be_given_to_one_environment():
    ours, same = AlohaVecEnv(MAIN, 2), AlohaVecEnv(MAIN, 2)
    for venv in (ours, same):
        venv.seed(0)
        venv.reset()
    ours.set_attr("np_random", np.random.default_rng(9), indices=1)
    equal = ours.step(np.zeros((2, 5)))[0] == same.step(np.zeros((2, 5)))[0]
    assert equal.all(axis=1).tolist() == [True, False]
