"""Who owns an environment's randomness: reseeding an episode under way, and copies that nobody has seeded."""

import copy
import multiprocessing
import pickle

import gymnasium
import numpy as np
import pytest
from helpers import assert_mean_is, assert_same_mean
from pettingzoo.test import parallel_seed_test
from scipy import stats

import aloha_env
from aloha_env.vector import AlohaVectorEnv

MAIN, COEXIST, CHURN, NODES = (f"SlottedAloha{name}-v0" for name in ("", "Coexist", "Churn", "Nodes"))


def branch(env, seed):
    copied = copy.deepcopy(env)
    copied.unwrapped.np_random = np.random.default_rng(seed)
    return copied


def clones(task_id, steps, action, count=400, **options):
    """Environments that have all played the same `steps` steps, and are then reseeded."""
    envs = AlohaVectorEnv(count, task_id, **options)
    envs.reset(seed=[3] * count)
    actions = np.full(envs.action_space.shape, action)
    for _ in range(steps):
        *_, info = envs.step(actions)
    envs.np_random = np.random.default_rng(0)
    return envs, actions, info


def test_a_reseeded_copy_has_a_future_of_its_own_which_its_seed_repeats():
    env = gymnasium.make(MAIN, num_nodes=30, snr_db=10)
    env.reset(seed=0)
    action = env.unwrapped.encode_action(2, 0.05)
    envs = [branch(env, 1), branch(env, 1), branch(env, 2), copy.deepcopy(env), env]
    first, again, other, unchanged, real = ([one.step(action)[1] for _ in range(5)] for one in envs)
    assert (first, unchanged) == (again, real)
    assert len({tuple(first), tuple(other), tuple(real)}) == 3


def test_a_reseeded_pettingzoo_environment_has_a_future_of_its_own():
    env = aloha_env.parallel_env(NODES, num_nodes=1, threshold=100)
    env.reset(seed=0)
    successes = [branch(env, seed).step({"node_0": 1})[1]["node_0"] > 0 for seed in range(150)]
    assert_mean_is(np.array(successes, float), np.exp(-1))


@pytest.mark.parametrize(
    ("task_id", "options", "action", "chance"),
    [
        (COEXIST, {"legacy": ["aloha:0.4"]}, 0, 0.4),
        (COEXIST, {"legacy": ["aloha:1"], "num_channels": 4}, 1, 2 * 0.75),
        (NODES, {"num_nodes": 1, "threshold": 50, "rician_k": 2}, 1, stats.ncx2.sf(2 * 3 * 0.5, 2, 2 * 2)),
    ],
)
def test_not_even_the_next_slot_is_known_after_reseeding(task_id, options, action, chance):
    envs, actions, _ = clones(task_id, 3, action, **options)
    assert_mean_is(envs.step(actions)[4]["throughput"], chance)


def test_the_next_acknowledgement_is_not_known_but_a_fade_that_was_seen_stays():
    envs, actions, _ = clones(NODES, 1, 0, num_nodes=1, receiver="collision", ack_loss=0.3)
    assert_mean_is(envs.task.view.column(envs.step(actions + 1)[0], "acknowledged").ravel(), 0.7)
    envs, actions, _ = clones(NODES, 1, 0, num_nodes=1, threshold=70, see_fading=True)
    assert np.ptp(envs.step(actions + 1)[4]["throughput"]) == 0


def test_after_reseeding_nodes_come_and_go_anew_by_the_same_law():
    options = {"num_nodes": 10, "num_nodes_range": (1, 30), "mean_stay": 100, "max_episode_steps": 200}
    envs, actions, info = clones(CHURN, 60, 0, **options)
    before = info["num_nodes"][0]
    for _ in range(50):
        *_, info = envs.step(actions)
    assert np.ptp(info["num_nodes"]) > 5
    assert_mean_is(info["present"].sum(axis=1), 10 + (before - 10) * 0.99**51)


def test_after_reseeding_a_drifting_network_walks_on_anew():
    envs, actions, info = clones("SlottedAlohaDrift-v0", 5, 0.0, snr_db=10, jump_prob=0, slots_per_step=1)
    moves = envs.step(actions)[4]["snr_db"] - info["snr_db"]
    assert_mean_is(moves, 0)
    assert_mean_is(moves**2, 0.5**2)


def test_after_reseeding_the_other_devices_of_a_burst_wake_anew_by_the_same_law():
    envs, actions, info = clones("SlottedAlohaRach-v0", 4, 0, num_nodes=200, burst_ms=800)
    asleep = 200 - (info["served"] + info["given_up"] + info["waiting"])[0]
    woke = envs.step(actions)[4]["arrivals"] * 16
    burst = stats.beta(3, 4)
    chance = (burst.cdf(0.5) - burst.cdf(0.4)) / burst.sf(0.4)
    assert_mean_is(woke, asleep * chance)
    assert_mean_is((woke - asleep * chance) ** 2, asleep * chance * (1 - chance))


def test_reseeding_keeps_the_law_of_queues_under_bursts():
    options = {"num_nodes": 50, "snr_db": 10, "arrival_rate": 0, "num_bursts": 2, "latest_burst_slot": 0}
    delivered = []
    for reseed in (False, True):
        envs = AlohaVectorEnv(300, "SlottedAlohaTraffic-v0", **options)
        envs.reset(seed=1000 * reseed)
        envs.step(np.zeros((300, 5)))
        if reseed:
            envs.np_random = np.random.default_rng(0)
        infos = [envs.step(np.zeros((300, 5)))[4] for _ in range(4)]
        delivered.append(infos[1]["deliveries"])
    assert_same_mean(*delivered)


def first_snr(env):
    return float(np.ravel(env.reset()[1]["snr_db"])[0])


def first_crowds(env):
    return tuple(len(env.reset()[0]) for _ in range(8))


@pytest.mark.parametrize("was_reset", [False, True])
@pytest.mark.parametrize(
    ("make", "draw"),
    [
        (lambda: gymnasium.make(MAIN), first_snr),
        (lambda: gymnasium.make_vec(MAIN, 2), first_snr),
        (lambda: aloha_env.parallel_env(CHURN), first_crowds),
    ],
    ids=["single", "vector", "parallel"],
)
def test_copies_share_their_later_episodes_only_if_they_were_seeded(make, draw, was_reset):
    env = make()
    if was_reset:
        env.reset()
    pickled = pickle.dumps(env)
    assert len({draw(pickle.loads(pickled)), draw(pickle.loads(pickled)), draw(copy.deepcopy(env)), draw(env)}) == 4
    env.reset(seed=0)
    assert draw(pickle.loads(pickle.dumps(env))) == draw(env)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded")
def test_a_fork_of_an_unseeded_environment_plays_other_episodes():
    env, context = gymnasium.make(MAIN), multiprocessing.get_context("fork")
    env.reset()
    drawn = context.SimpleQueue()
    child = context.Process(target=lambda: drawn.put(first_snr(env)))
    child.start()
    child.join()
    assert drawn.get() != first_snr(env)


def test_the_spaces_of_newcomers_follow_the_seed_unless_the_user_has_seeded_them():
    options = {"schedule": ["0:", "5:", "6:"], "max_episode_steps": 100}
    parallel_seed_test(lambda: aloha_env.parallel_env(CHURN, **options))
    env = aloha_env.parallel_env(CHURN, **options)
    env.action_space("node_2").seed(7)
    samples = []
    for _ in range(2):
        env.reset(seed=0)
        samples.append([[env.action_space(agent).sample() for _ in range(40)] for agent in ("node_1", "node_2")])
    own = gymnasium.spaces.Discrete(2, seed=7)
    assert samples[0][0] == samples[1][0]
    assert samples[0][1] + samples[1][1] == [own.sample() for _ in range(80)]


def test_np_random_must_be_a_generator():
    with pytest.raises(TypeError, match=r"np_random must be a generator, .* got 5"):
        gymnasium.make(MAIN).unwrapped.np_random = 5
