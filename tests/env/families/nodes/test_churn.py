import copy
import math
import warnings

import literal_nodes
import numpy as np
import pytest
from helpers import CHURN, assert_equal_trees, assert_mean_is, assert_same_mean
from hypothesis import given
from hypothesis import strategies as st
from pettingzoo.test import parallel_api_test

import aloha_env
from aloha_env.tasks import make_task

BUSY = {"num_nodes_range": (2, 6), "mean_stay": 40, "max_episode_steps": 300, "fairness_window": 100}


@pytest.mark.parametrize(
    "options", [{}, {"hear_winner": True, "arrival_rate": 0.2, "deadline": 3, "legacy": ["window:9"]}]
)
def test_agents_that_come_and_go_keep_pettingzoos_contract(options):
    with warnings.catch_warnings(action="error"):
        # Its test takes every possible agent that never came for one that should have been terminated.
        warnings.filterwarnings("ignore", "No agents present but not all possible_agents")
        parallel_api_test(aloha_env.parallel_env(CHURN, **BUSY, **options), num_cycles=400)


@pytest.mark.parametrize("reward", ["individual", "shared"])
def test_each_slot_follows_the_literal_rules(reward):
    env = aloha_env.parallel_env(CHURN, hear_winner=True, energy_cost=0.25, reward=reward, **BUSY)
    rng, (observations, _) = np.random.default_rng(0), env.reset(seed=3)
    names = {agent: seen[7] for agent, seen in observations.items()}
    ages, waiting, slots = dict.fromkeys(names, 0), set(), []
    while env.agents:
        agents = list(env.agents)
        senders = [agent for agent in agents if rng.random() < 0.15]
        decoded = senders * (len(senders) == 1)
        observations, rewards, left, truncated, infos = env.step({agent: int(agent in senders) for agent in agents})
        slots.append((agents, decoded))
        come, info = [agent for agent in observations if agent not in agents], infos[agents[0]]
        assert come == [f"node_{len(names)}"] * len(come)
        assert (info["num_nodes"], info["newcomers"]) == (len(agents), len(come))
        assert info["newcomers_waiting"] == len(waiting & {*agents})
        window = slots if len(slots) < 100 else slots[: len(slots) // 100 * 100][-100:]
        assert info["fairness"] == pytest.approx(literal_nodes.weighted_jain(window))
        for agent in agents:
            paid = [agent] if reward == "individual" else agents
            assert rewards[agent] == sum((one in decoded) - 0.25 * (one in senders) for one in paid)
            ages[agent] = 1 if agent in decoded else ages[agent] + 1
            own = [agent in senders, agent in decoded, math.log10(1 + ages[agent]), math.log10(2)]
            heard = [not senders, bool(decoded), len(senders) > 1, names[agent], names[decoded[0]] if decoded else 0]
            assert observations[agent] == pytest.approx(np.array(own + heard, float) * (not left[agent]), rel=1e-6)
            assert (agent in env.agents) == (not left[agent] and not truncated[agent])
        for agent in come:
            assert observations[agent].tolist() == pytest.approx(
                [0, 0, 0, math.log10(2), 0, 0, 0, observations[agent][7], 0]
            )
            assert (rewards[agent], left[agent]) == (0, False)
            names[agent], ages[agent] = observations[agent][7], 0
        waiting = (waiting | {*come}) - {*decoded}
        assert env.state() in env.state_space
    assert len(set(names.values())) == len(names) > 20


def crowds(count, slots, **options):
    """[network, slot] numbers of nodes, and [network] newcomers."""
    envs = aloha_env.array_env(count, CHURN, max_episode_steps=slots, **options)
    present, sizes, newcomers = envs.reset(seed=0)[1]["present"], [], 0
    for _ in range(slots):
        info = envs.step(np.zeros(present.shape, int))[4]
        assert (info["num_nodes"] == present.sum(axis=1)).all()
        # A place is empty for a step between two nodes, so every newcomer shows.
        assert (info["newcomers"] == (info["present"] & ~present).sum(axis=1)).all()
        present, newcomers = info["present"], newcomers + info["newcomers"]
        sizes.append(info["num_nodes"])
    return np.transpose(sizes), newcomers


def test_the_crowd_is_the_literal_birth_death_chain():
    ours, newcomers = crowds(600, 200, num_nodes=4, num_nodes_range=(3, 7), mean_stay=30)
    theirs = np.array([literal_nodes.crowd_sizes(4, 4, 3, 7, 30, 200, seed) for seed in range(600)])
    assert (ours.min(), ours.max()) == (3, 7)
    assert_same_mean(ours[:, [3, 20, 199]], theirs[:, [3, 20, 199]])
    assert_same_mean(ours.var(axis=1), theirs.var(axis=1))
    assert_same_mean(newcomers, (np.diff(theirs) > 0).sum(axis=1))


def test_the_first_crowd_is_log_uniform_from_5_to_50():
    sizes = crowds(3000, 1)[0][:, 0]
    assert (sizes.min(), sizes.max()) == (5, 50)
    assert_mean_is(sizes <= 15, math.log(15.5 / 5) / math.log(10))


@pytest.mark.slow
def test_the_ramp_is_the_published_one():
    (sizes,), _ = crowds(1, 31_000, schedule="ramp")
    blocks = [*[10] * 50, *range(11, 51), *[50] * 100, *range(49, 29, -1), *[30] * 100]
    assert sizes.tolist() == np.repeat(blocks, 100).tolist()
    assert make_task(CHURN, {"schedule": "ramp"}).max_episode_steps == 31_000


@pytest.mark.slow
@given(st.lists(st.tuples(st.integers(0, 12), st.integers(1, 8)), max_size=12))
def test_any_schedule_is_played_as_written(stays):
    schedule = [(0, None), *sorted((joins, joins + length) for joins, length in stays)]
    env = aloha_env.parallel_env(CHURN, schedule=schedule, max_episode_steps=15)
    env.reset()
    for slot in range(15):
        assert env.agents == [
            f"node_{node}" for node, (joins, leaves) in enumerate(schedule) if joins <= slot < (leaves or 99)
        ]
        env.step(dict.fromkeys(env.agents, 0))


def test_a_leaver_takes_its_queue_along():
    env = aloha_env.parallel_env(CHURN, schedule=["0:", "0:4", "5:"], arrival_rate=1, max_episode_steps=9)
    env.reset()
    for _ in range(5):
        observations = env.step(dict.fromkeys(env.agents, 0))[0]
    assert [round(10 ** seen[3] - 1) for seen in observations.values()] == [6, 1]
    assert env.contenders.tolist() == [2]


def test_arrays_dicts_and_copies_agree_and_names_change_nothing():
    arrays, env = aloha_env.array_env(1, CHURN, hear_winner=True, **BUSY), aloha_env.parallel_env(CHURN, **BUSY)
    arrays.reset(seed=5), env.reset(seed=5)
    for slot in range(299):
        env = copy.deepcopy(env) if slot == 100 else env
        observations, _, _, _, info = arrays.step(np.full((1, 6), slot % 2))
        by_agent = env.step(dict.fromkeys(env.agents, slot % 2))[0]
        assert sorted(observations[info["present"]][:, :7].tolist()) == sorted(
            by_agent[one].tolist() for one in env.agents
        )
        assert_equal_trees(arrays.state()[0], env.state())
        assert observations in arrays.observation_space


def test_absent_places_are_drawn_blank():
    env = aloha_env.parallel_env(CHURN, schedule=[(0, None), (3, None)], max_episode_steps=9, render_mode="ansi")
    env.reset()
    for _ in range(5):
        env.step(dict.fromkeys(env.agents, 1))
    caption, first, second = env.render().splitlines()[:3]
    assert (caption, first[-5:], second[-5:]) == ("step 5: 2 nodes; collision receiver", "OOOxx", "   xx")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"schedule": "rmap"}, "schedule must be 'ramp', or a list .* got 'rmap'"),
        ({"schedule": []}, r"got \[\]"),
        ({"schedule": [0, 5]}, "got 0 for node 0"),
        ({"schedule": ["0:x"]}, "slot in which node 0 leaves must be a whole number from 1 .* got 'x'"),
        ({"schedule": [(0, None), (7, 7)]}, "node 1 leaves must be a whole number from 8 .* got 7"),
        ({"schedule": [(-1, None)]}, "node 0 joins .* got -1"),
        ({"schedule": [(0, None), (9, None), (4, None)]}, "node 2 joins in slot 4, before slot 9"),
        ({"schedule": [(0, 10), (11, None)]}, "no node in slot 10 of 3,000"),
        ({"schedule": [(2, None)]}, "no node in slot 0"),
        ({"schedule": "ramp", "mean_stay": 500}, "give schedule or mean_stay, got both"),
        ({"mean_stay": 60}, "mean_stay for 50 nodes must be a number from 100 .* got 60"),
        ({"max_episode_steps": None}, "from 1 for nodes that come and go at random, got -1 or None"),
        ({"max_episode_steps": 10**12}, "lower max_episode_steps or raise mean_stay"),
        ({"num_nodes_range": (9, 3)}, "low <= high"),
        ({"receiver": "capture"}, "unknown option 'receiver' for SlottedAlohaChurn-v0"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        aloha_env.parallel_env(CHURN, **options)


def test_bad_actions():
    env = aloha_env.parallel_env(CHURN, schedule=[(0, None), (0, 1), (1, None)], max_episode_steps=5)
    env.reset()
    env.step({"node_0": 0, "node_1": 0})
    with pytest.raises(ValueError, match=r"got none for \['node_2'\] and one for the absent \['node_1'\]"):
        env.step({"node_0": 0, "node_1": 0})
    arrays = aloha_env.array_env(2, num_nodes=2)
    arrays.reset()
    for actions, message in (
        ([[0, 1], [2, 0]], "from 0 to 1, got 2.0 at index 1, 0"),
        (np.array([[0, -1], [0, 0]]), "got -1.0"),
        ([0, 1], r"shape \(2, 2\), got shape \(2,\)"),
        ([[0, 1], [1]], r"an array, each 0 \(wait\) or 1 \(send\)"),
    ):
        with pytest.raises(ValueError, match=message):
            arrays.step(actions)


def test_options_that_do_nothing_are_refused():
    with pytest.raises(ValueError, match="join after the episode's 3,000 slots"):
        make_task(CHURN, {"schedule": ["0:", "5000:"]})
    with pytest.raises(ValueError, match=r"SNR in legacy=.* does nothing"):
        make_task(CHURN, {"legacy": ["aloha:0.2@3"]})
