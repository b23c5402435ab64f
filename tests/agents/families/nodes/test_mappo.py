"""Multi-agent PPO: what its actor and its critic can see, and the team's reward."""

import numpy as np
import pytest
import torch
from helpers import CHURN, MAIN, NODES, assert_equal_trees
from learners import learner_for, next_rollout, rows_for
from stable_baselines3 import PPO

import aloha_agents
import aloha_env
from aloha_agents.families.nodes import own_and_pooled
from aloha_agents.learner import plans
from aloha_agents.learner.envs import AgentRows
from aloha_env.families.nodes.task import DecisionTask

SMALL = {"num_envs": 2, "rollout_steps": 10, "num_nodes_range": (2, 6), "mean_stay": 20, "max_episode_steps": 15}


def first_rollout():
    learner, _ = learner_for(CHURN, **SMALL)
    learner.actor.head[-1].weight.data *= 100
    return next_rollout(learner)


def test_the_hidden_state_reaches_the_critic_but_never_the_actor(monkeypatch):
    honest = first_rollout()
    inputs = AgentRows.critic_inputs
    monkeypatch.setattr(AgentRows, "critic_inputs", lambda rows: inputs(rows) + 5)
    lied_to = first_rollout()
    assert not torch.allclose(honest.truths, lied_to.truths, atol=0.1)
    assert honest.outputs.std() > 0.05
    for name in ("seen", "outputs", "chosen"):
        assert torch.equal(getattr(honest, name), getattr(lied_to, name))


def test_the_critic_reads_its_own_node_and_the_crowd_in_any_order():
    envs = aloha_env.array_env(1, NODES, num_nodes=3, legacy=["tdma:01"], snr_db=[10, 20, 30])
    envs.reset(seed=0)
    envs.step(np.array([[1, 0, 1]]))
    table = envs.state().reshape(4, -1)
    (inputs,) = own_and_pooled(envs.task, envs.state(), None)
    pooled = [table.mean(axis=0), table.max(axis=0), table[[0, 2]].mean(axis=0), np.log([4 / 15, 1 + 2])]
    for node in range(3):
        assert inputs[node] == pytest.approx(np.concatenate([table[node], *pooled]), rel=1e-6)


def team_rewards(actions, **options):
    """Two nodes that are decoded whenever they send alone."""
    rows = rows_for(CHURN, schedule=[(0, None), (0, None)], num_envs=1, stagger=False, **options)
    rewards = np.array([rows.step(np.array(pair))[1] for pair in actions])
    assert np.array_equal(rewards[:, 0], rewards[:, 1])
    return rewards[:, 0] + 0.8


def test_the_team_is_paid_less_for_a_node_that_is_ahead_and_more_for_a_first_success():
    rewards = team_rewards([(1, 0)] * 300 + [(0, 1), (0, 1), (1, 1), (0, 0)])
    # Node 0 gains half a success on its equal share in each slot, and that fades over 500 slots.
    leads = 1 - (1 - 1 / 500) ** np.arange(301)
    assert rewards[0] == pytest.approx(2.5)
    assert rewards[1:300] == pytest.approx(1 - 0.6 * leads[1:300], abs=1e-6)
    assert rewards[300] == pytest.approx(2.5 + 0.6 * leads[300], abs=1e-6)
    assert rewards[301:] == pytest.approx([1 + 0.6 * leads[300], 0, 0], abs=0.003)


@pytest.mark.parametrize(("idle_slots", "bonus"), [(590, 0), (610, 5)])
def test_the_team_is_paid_more_for_a_success_after_a_long_wait(idle_slots, bonus):
    rewards = team_rewards([(1, 0), (0, 1)] + [(0, 0)] * idle_slots + [(1, 0), (1, 0)])
    assert rewards[-2:] == pytest.approx([1 + bonus, 1], abs=0.003)


def test_the_team_pays_for_every_transmission():
    actions = [(1, 0), (1, 1), (0, 0)]
    assert team_rewards(actions) - team_rewards(actions, energy_cost=0.1) == pytest.approx([0.1, 0.2, 0], abs=1e-6)


def test_the_team_loses_by_jamming_a_legacy_node():
    assert team_rewards([(0, 0), (1, 0)], legacy=["aloha:1"]) == pytest.approx([1, 0], abs=1e-6)


@pytest.mark.slow
def test_the_actor_exports(tmp_path):
    run = aloha_agents.train(CHURN, tmp_path / "run", steps=1200, episodes=2, fairness_window=5, **SMALL)
    exported = PPO.load(aloha_agents.export_sb3(run, tmp_path / "agent.zip"))
    assert_equal_trees(exported.policy.as_ours().arrays, aloha_agents.load(run).arrays)


def test_it_refuses_what_it_cannot_train(monkeypatch):
    with pytest.raises(ValueError, match="needs a task with many agents, got SlottedAloha-v0"):
        plans.make_plan(MAIN, "ppo", 0, {"algorithm": "mappo"})
    monkeypatch.setattr(DecisionTask, "state_space", lambda task: None)
    with pytest.raises(ValueError, match=r"needs a task with a state\(\)"):
        plans.make_plan(CHURN, "mappo", 0, {})
