import copy
import math
import warnings

import gymnasium
import literal
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.wrappers.vector import NormalizeReward, RecordEpisodeStatistics
from helpers import assert_equal_trees, assert_mean_is, assert_same_mean, play_at_random
from pettingzoo.test import parallel_api_test

import aloha_env
from aloha_env.families.nodes.fixed_set import NodeTask
from aloha_env.vector import AlohaVectorEnv

EVERYTHING = {"broadcast": True, "see_fading": True, "arrival_rate": 0.1}


@pytest.mark.parametrize("options", [{}, EVERYTHING | {"reward": "shared", "receiver": "sic", "threshold": 0.5}])
def test_pettingzoo_api(options):
    with warnings.catch_warnings(action="error"):
        parallel_api_test(aloha_env.parallel_env(max_episode_steps=50, **options), num_cycles=100)


def whole_episode(env, seed):
    rng, steps = np.random.default_rng(0), [env.reset(seed=seed)]
    while env.agents:
        steps.append(env.step({agent: int(rng.random() < 0.2) for agent in env.agents}))
    return steps


@pytest.mark.slow
def test_a_whole_episode_follows_from_its_seed_and_ends_in_truncation():
    env = aloha_env.parallel_env(**EVERYTHING)
    first, again, other = (whole_episode(env, seed) for seed in (1, 1, 2))
    assert len(first) == 1001
    assert_equal_trees(first, again)
    assert [step[1] for step in first[1:]] != [step[1] for step in other[1:]]
    assert all(first[-1][3].values())
    assert not any(first[-1][2].values())
    assert all(step[0]["node_0"] in env.observation_space("node_0") for step in first)


def test_a_copy_continues_identically():
    env = aloha_env.parallel_env(**EVERYTHING)
    env.reset(seed=0)
    twin, actions = copy.deepcopy(env), dict.fromkeys(env.agents, 1)
    assert_equal_trees([env.step(actions) for _ in range(30)], [twin.step(actions) for _ in range(30)])


@pytest.mark.slow
@pytest.mark.parametrize("receiver", ["capture", "collision", "sic"])
def test_each_slot_follows_the_literal_rules(receiver):
    levels, mu = [20, 10, 10, 0], 0.6
    network = {"num_nodes": 4} if receiver == "collision" else {"snr_db": levels}
    env = aloha_env.parallel_env(receiver=receiver, threshold=mu, broadcast=True, see_fading=True, **network)
    rng, ages = np.random.default_rng(0), np.zeros(4)
    observations, _ = env.reset(seed=0)
    while env.agents:
        agents, sends = env.agents, rng.random(4) < 0.4
        powers = {n: 10 ** (levels[n] / 10) * float(observations[agents[n]][-1]) for n in np.flatnonzero(sends)}
        decoded = literal.decoded_packets(powers, mu, receiver)
        observations, rewards, *_ = env.step(dict(zip(agents, sends, strict=True)))
        outcome = [not powers, bool(decoded), bool(powers) and not decoded]
        for node, agent in enumerate(agents):
            ages[node] = 1 if node in decoded else ages[node] + 1
            expected = [sends[node], node in decoded, math.log10(1 + ages[node]), math.log10(2), *outcome]
            assert observations[agent][:-1] == pytest.approx(np.array(expected, float), rel=1e-6)
            assert rewards[agent] == pytest.approx(math.log2(1 + mu) * (node in decoded))


def persistent(task, prob, slots):
    steps = play_at_random(AlohaVectorEnv(200, task), prob, slots, seed=1)
    return [(observations, rewards, info) for observations, rewards, _, _, info in steps]


def test_q_persistent_nodes_reach_the_exact_memoryless_optimum():
    steps = persistent(NodeTask(reward="shared"), 0.10391, 1000)
    assert_mean_is(np.mean([rewards[:, 7] for _, rewards, _ in steps], axis=0), 1.47507)
    assert steps[-1][2]["optimal_sum_rate"] == pytest.approx(1.400673)


@pytest.mark.slow
def test_queues_match_the_literal_simulator():
    task = NodeTask(
        num_nodes=5, snr_db=10, arrival_rate=0.15, arrivals="poisson", buffer_size=3, packet_bits=1.5, threshold=1
    )
    steps = persistent(task, 0.4, 1000)
    ours = {
        "sum_rate": np.mean([info["sum_rate"] for *_, info in steps], axis=0),
        "mean_backlog": np.mean([(10.0 ** seen[..., 3] - 1).sum(axis=1) for seen, *_ in steps], axis=0),
        "mean_age": np.mean([(10.0 ** seen[..., 2] - 1).mean(axis=1) for seen, *_ in steps], axis=0),
        "fairness": steps[-1][2]["fairness"],
    }
    theirs = [literal.run(task.network, 1, [0.4], 1000, seed) for seed in range(50)]
    for name, values in ours.items():
        assert_same_mean(values, [run[name] for run in theirs], name)


def test_bad_input():
    with pytest.raises(ValueError, match="did you mean 'broadcast'"):
        aloha_env.parallel_env(brodcast=True)
    with pytest.raises(ValueError, match="1 to 100,000, got 200000"):
        aloha_env.parallel_env(num_nodes=200_000)
    env = aloha_env.parallel_env(num_nodes=2)
    with pytest.raises(ResetNeeded):
        env.step({})
    env.reset()
    with pytest.raises(ValueError, match=r"each of node_0\.\.node_1"):
        env.step({"node_0": 1})
    with pytest.raises(ValueError, match=r"action of node_1 must be 0 .* got 0.5"):
        env.step({"node_0": 1, "node_1": 0.5})


def test_each_agent_has_spaces_of_its_own():
    env = aloha_env.parallel_env()
    for seed, agent in enumerate(env.possible_agents):
        env.action_space(agent).seed(seed)
    assert [env.action_space(agent).sample() for agent in env.possible_agents] == [1, 0, 1, 1, 1, 1, 0, 1, 1, 0]


@pytest.mark.parametrize("task_id", ["SlottedAlohaNodes-v0", "SlottedAlohaChurn-v0"])
def test_gymnasium_make_points_to_the_makers_for_many_agents(task_id):
    with pytest.raises(ValueError, match=rf"has many agents: make it with aloha_env.parallel_env\('{task_id}'\)"):
        gymnasium.make(f"aloha_env:{task_id}")


@pytest.mark.parametrize("mode", ["NEXT_STEP", "SAME_STEP"])
def test_with_a_team_reward_gymnasiums_vector_wrappers_work(mode):
    options = {"energy_cost": 0.1, "max_episode_steps": 20, "autoreset_mode": gymnasium.vector.AutoresetMode[mode]}
    apart = aloha_env.array_env(3, **options)
    team = RecordEpisodeStatistics(gymnasium.make_vec("SlottedAlohaNodes-v0", 3, **options))
    assert team.reset(seed=0)[1].keys() - apart.reset(seed=0)[1].keys() == {"agent_rewards", "_agent_rewards"}
    total = np.zeros(3)
    for actions in np.random.default_rng(0).random((20, 3, 10)) < 0.1:
        total += apart.step(actions)[1].sum(axis=1)
        *_, info = team.step(actions)
    assert info["episode"]["r"] == pytest.approx(total)
    normalised = NormalizeReward(aloha_env.array_env(3, team_reward=True))
    normalised.reset(seed=0)
    assert normalised.step(actions)[1].shape == (3,)


def test_under_same_step_autoreset_the_nodes_rewards_are_those_of_the_last_step():
    options = {"num_nodes": 2, "receiver": "collision", "max_episode_steps": 1}
    envs = gymnasium.make_vec("SlottedAlohaNodes-v0", 1, autoreset_mode="SameStep", **options)
    envs.reset(seed=0)
    _, reward, _, truncated, info = envs.step(np.array([[1, 0]]))
    assert truncated[0] and reward[0] > 0
    assert info["agent_rewards"].tolist() == [[reward[0], 0]]
