"""The asymmetric actor-critic: what its actor can see, what it learns, and its parts."""

import json
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from helpers import MAIN, NODES, PAPER, assert_mean_is, drive, exact_rate
from learners import learner_for, next_rollout
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO

import aloha_agents
from aloha_agents import runs
from aloha_agents.learner import plans
from aloha_agents.learner.asymmetric import _choice_loss
from aloha_agents.learner.critics import RewardCritic
from aloha_agents.learner.envs import AgentRows
from aloha_agents.learner.exploration import adapted_noise, warm_choices
from aloha_agents.learner.networks import Scaler
from aloha_agents.learner.soap import Soap
from aloha_env.families.receiver.task import ReceiverTask
from aloha_env.sb3 import AlohaVecEnv

SMALL = {"recipe": "asymmetric", "num_envs": 16, "batch_size": 80, "recurrent": 16, "hidden": [16]}


def test_the_hidden_state_reaches_the_critics_but_never_the_actor(monkeypatch):
    def first_rollout():
        learner, _ = learner_for(MAIN, num_envs=4)
        learner.actor.head[-1].weight.data *= 300
        return next_rollout(learner)

    honest = first_rollout()
    rng, state = np.random.default_rng(0), AgentRows.state
    monkeypatch.setattr(AgentRows, "state", lambda rows: rng.normal(size=state(rows).shape))
    lied_to = first_rollout()
    assert not torch.allclose(honest.truths, lied_to.truths, atol=0.5)
    assert honest.outputs.std() > 0.1
    for name in ("seen", "outputs", "chosen"):
        assert torch.equal(getattr(honest, name), getattr(lied_to, name))


@dataclass(frozen=True)
class KilobitsLessEnergy:
    """A reward in other units, whose optimum is far from Theorem 3's setting."""

    vectorized = True

    def __call__(self, info):
        return 1000 * (info["sum_rate"] - 0.8 * info["num_nodes"] * info["transmit_probs"][..., 0])


@pytest.mark.slow
@pytest.mark.parametrize("tells_its_truth", [True, False])
def test_it_finds_the_exact_optimum_of_a_users_reward(tells_its_truth, tmp_path, monkeypatch):
    if not tells_its_truth:
        monkeypatch.setattr(ReceiverTask, "state_space", lambda task: None)
    options = {"reward": KilobitsLessEnergy(), "snr_db": 20, "max_episode_steps": 10}
    policy = aloha_agents.load(aloha_agents.train(PAPER, tmp_path, steps=16_000, episodes=2, **SMALL, **options))

    def exact_reward(mu, q):
        return exact_rate(50, 20, mu, q) - 0.8 * 50 * q

    best = exact_reward(np.geomspace(1, 100, 300)[:, None], np.geomspace(1e-3, 0.1, 300)).max()
    mu, q = policy.view.actions.decode(drive(policy, PAPER)[0])
    assert exact_reward(mu, q[0]) > 0.9 * best > exact_reward(mu, 1 / 50)


@pytest.mark.slow
def test_it_learns_discrete_actions(tmp_path):
    options = {
        "num_nodes": 150,
        "snr_db": 25,
        "max_episode_steps": 10,
        "discrete_actions": "grid",
        "grid_levels": (9, 9),
    }
    aloha_agents.train(PAPER, tmp_path, steps=8000, episodes=16, seed=1, **SMALL, **options)
    results = json.loads((tmp_path / runs.RESULTS).read_text())
    assert results["learning_curve"][0]["score"] < 0.5 < 0.85 < results["rows"][0]["score"]["value"]


@pytest.mark.slow
def test_the_actor_exports_and_trains_on(tmp_path):
    options = {"steps": 1600, "episodes": 2, "max_episode_steps": 10}
    run = aloha_agents.train(MAIN, tmp_path / "run", **SMALL, **options)
    exported = RecurrentPPO.load(aloha_agents.export_sb3(run, tmp_path / "agent.zip"))
    assert drive(exported) == drive(aloha_agents.load(run))

    venv = aloha_agents.load(run).wrap(AlohaVecEnv(MAIN, 16))
    assert RecurrentPPO.load(tmp_path / "agent.zip", venv).learn(160).num_timesteps == 160
    as_plain_ppo = PPO.load(tmp_path / "agent.zip", venv)
    assert drive(as_plain_ppo) == drive(exported)
    with pytest.raises(ValueError, match=r"load it with sb3_contrib\.RecurrentPPO"):
        as_plain_ppo.learn(160)


def test_it_refuses_what_it_cannot_train():
    with pytest.raises(ValueError, match="gamma under 1, got 32, 'general' and 1"):
        plans.make_plan(MAIN, "asymmetric", 0, {"gamma": 1})
    with pytest.raises(ValueError, match="needs a task with one agent, got SlottedAlohaNodes-v0"):
        plans.make_plan(NODES, "general", 0, {"algorithm": "asymmetric"})


@pytest.mark.parametrize(("run_steps", "cost"), [(1000, 0.04), (300_000, 0.04), (1_200_000, 0.02)])
def test_the_noise_ends_where_it_costs_a_set_amount(run_steps, cost):
    curvatures, noise = torch.tensor([8.0, 0.5, 0.0]), torch.ones(3)
    for _ in range(200):
        noise = adapted_noise(noise, lambda points: -(curvatures * points**2).sum(-1), torch.zeros(4, 3), 1, run_steps)
    assert noise.tolist() == pytest.approx([(cost / 8) ** 0.5, (cost / 0.5) ** 0.5, 3], rel=1e-3)


def test_discrete_exploration_tries_the_second_best_action_far_more_than_a_ruinous_one():
    amounts = np.linspace(0, 1.6, 20_000)
    outputs = np.tile(np.log([0.99, 0.01, 1e-30]), (len(amounts), 1))
    taken = np.eye(3)[warm_choices(outputs, amounts[:, None], 0, np.random.default_rng(0))]
    second_best = 1 / (1 + 99 ** (1 / (1 + amounts / 2)))
    assert_mean_is(taken[:, 1], np.mean((1 - amounts / 100) * second_best + amounts / 300))
    assert_mean_is(taken[:, 2], amounts.mean() / 300)


def test_the_rewards_critic_learns_the_mean_of_rare_large_rewards():
    torch.manual_seed(0)
    critic, situations = RewardCritic(1, 3, discrete=True, width=64, depth=1), torch.zeros(300, 1)
    taken, rewards = torch.eye(3).repeat_interleave(100, dim=0), torch.zeros(3, 100)
    rewards[0, :50], rewards[1, 0], rewards[2, :10] = 2, 200, -3000
    optimizer = torch.optim.Adam(critic.parameters(), 0.05, betas=(0.9, 0.9))
    for step in range(600):
        optimizer.param_groups[0]["lr"] = 0.05 * (1 - step / 600)
        optimizer.zero_grad()
        critic.loss(situations, taken, rewards.ravel()).backward()
        optimizer.step()
    assert critic(situations[:3], torch.eye(3)).tolist() == pytest.approx([1, 2, -300], rel=0.02)


def test_the_scaler_has_the_mean_and_variance_of_all_its_rows():
    rows = torch.tensor(np.random.default_rng(0).normal([5, -300], [0.1, 40], (100, 2)), dtype=torch.float32)
    scaler = Scaler(2)
    for part in rows.tensor_split([3, 50]):
        scaler.take_in(part)
    assert scaler.mean.numpy() == pytest.approx(rows.numpy().mean(axis=0), rel=1e-5)
    assert scaler.variance.numpy() == pytest.approx(rows.numpy().var(axis=0), rel=1e-4)


@pytest.mark.parametrize("rows", [4, 130])
def test_soap_solves_a_badly_conditioned_regression_that_adam_does_not(rows):
    generator = torch.Generator().manual_seed(0)
    mixing = torch.linalg.qr(torch.randn(8, 8, generator=generator)).Q * torch.logspace(0, -2.5, 8)[:, None]
    inputs, true = torch.randn(64, 8, generator=generator) @ mixing, torch.randn(rows, 8, generator=generator)

    def error_after_training(with_soap):
        weights = torch.zeros(rows, 8, requires_grad=True)
        optimizer = Soap([weights]) if with_soap else torch.optim.Adam([weights])
        for step in range(400):
            (weights.grad,) = torch.autograd.grad((inputs @ (weights - true).T).square().mean(), weights)
            if with_soap:
                optimizer.step([weights.grad.ravel()], 0.1 * (1 - step / 400))
            else:
                optimizer.param_groups[0]["lr"] = 0.1 * (1 - step / 400)
                optimizer.step()
        return (weights - true).norm() / true.norm()

    assert error_after_training(with_soap=True) < 0.05 < 0.3 < error_after_training(with_soap=False)


def test_soap_moves_biases_as_adam_does():
    generator = torch.Generator().manual_seed(0)
    matrix, ours, theirs = torch.zeros(3, 40), torch.zeros(5), torch.zeros(5)
    soap, adam = Soap([matrix, ours]), torch.optim.Adam([theirs], 0.1, (0.9, 0.99))
    for _ in range(50):
        theirs.grad = torch.randn(5, generator=generator)
        soap.step([torch.randn(120, generator=generator), theirs.grad], 0.1)
        adam.step()
    assert ours.numpy() == pytest.approx(theirs.numpy(), abs=1e-5)


def test_an_action_that_has_died_out_comes_back_where_it_is_best():
    logits, merits = torch.tensor([[30.0, 0.0]], requires_grad=True), torch.tensor([[0.0, 2.0]])
    with_pull, without = (torch.autograd.grad(_choice_loss(logits, merits, 0, pull), logits)[0] for pull in (0.3, 0))
    assert with_pull[0].tolist() == pytest.approx([0.3, -0.3])
    assert without.abs().max() < 1e-9
