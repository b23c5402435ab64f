"""The asymmetric actor-critic: what its actor can see, what it learns, and its parts."""

import json
import time
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from helpers import MAIN, NODES, PAPER, assert_equal_trees, assert_mean_is, drive, exact_rate
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger

import aloha_agents
from aloha_agents import runs
from aloha_agents.learner import loop, models, plans
from aloha_agents.learner.asymmetric import AsymmetricActorCritic
from aloha_agents.learner.critics import RewardCritic, Scaler
from aloha_agents.learner.envs import AgentRows, training_env
from aloha_agents.learner.exploration import NoisyPoints, RandomChoices
from aloha_agents.learner.soap import Soap
from aloha_baselines import storage
from aloha_env.families.receiver.task import ReceiverTask
from aloha_env.sb3 import AlohaVecEnv

SMALL = {"recipe": "asymmetric", "num_envs": 16, "batch_size": 80, "recurrent": 16, "hidden": [16]}


def small_learner():
    plan = plans.make_plan(MAIN, "asymmetric", 0, {"num_envs": 4})
    venv = training_env(plan.task, plan.recipe)
    learner = models.make_learner(plan.recipe, venv, 0)
    learner.model.set_logger(Logger(None, []))
    venv.seed(1)
    return learner


def first_rollout():
    """The rollout of an actor with large random weights."""
    model = small_learner().model
    model.policy.action_net.weight.data *= 100
    return model.learn(40)._rollout


def test_the_hidden_state_reaches_the_critics_but_never_the_actor(monkeypatch):
    honest = first_rollout()
    rng, state = np.random.default_rng(0), AgentRows.state
    monkeypatch.setattr(AgentRows, "state", lambda rows: rng.normal(size=state(rows).shape))
    lied_to = first_rollout()
    assert not torch.allclose(honest.truths, lied_to.truths, atol=0.5)
    assert honest.intended.std() > 0.1
    for name in ("seen", "memories", "intended", "taken"):
        assert torch.equal(getattr(honest, name), getattr(lied_to, name))


@pytest.mark.slow
def test_the_result_is_the_same_whether_the_critics_or_the_actor_run_ahead(monkeypatch):
    def weights_after_delaying(method_name):
        method = getattr(AsymmetricActorCritic, method_name)

        def delayed(*arguments, **keywords):
            time.sleep(0.03)
            return method(*arguments, **keywords)

        with monkeypatch.context() as patch:
            patch.setattr(AsymmetricActorCritic, method_name, delayed)
            learner = small_learner()
            learner.model.learn(320)
        return learner.arrays()

    assert_equal_trees(weights_after_delaying("_actor_loss"), weights_after_delaying("_teach_critics"))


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
    policy = aloha_agents.load(aloha_agents.train(PAPER, tmp_path, steps=24_000, episodes=2, **SMALL, **options))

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
    aloha_agents.train(PAPER, tmp_path, steps=16_000, episodes=16, **SMALL, **options)
    results = json.loads((tmp_path / runs.RESULTS).read_text())
    assert results["learning_curve"][0]["score"] < 0.5 < 0.85 < results["rows"][0]["score"]["value"]


@pytest.mark.slow
def test_a_checkpoint_holds_the_critics_and_the_actor_exports(tmp_path):
    options = {"steps": 1600, "episodes": 2, "max_episode_steps": 10}
    run = aloha_agents.train(MAIN, tmp_path / "run", **SMALL, **options)
    _, stored = storage.read_archive(run / runs.CHECKPOINT, "checkpoint")
    trainer = loop.Trainer(plans.resumed_plan(run / runs.CONFIG, None, None, None, {}))
    assert trainer._learner.arrays()["critics/truth_scaler.count"] == 0
    trainer.restore(run / runs.CHECKPOINT)
    assert_equal_trees(trainer._learner.arrays(), dict(stored))
    assert stored["critics/truth_scaler.count"] == 1600
    trainer._model.set_logger(Logger(None, []))
    assert trainer._model.learn(160, reset_num_timesteps=False).critics.truth_scaler.count == 1760

    exported = RecurrentPPO.load(aloha_agents.export_sb3(run, tmp_path / "agent.zip"))
    assert drive(exported) == drive(aloha_agents.load(run))

    venv = aloha_agents.load(run).wrap(AlohaVecEnv(MAIN, 16))
    assert RecurrentPPO.load(tmp_path / "agent.zip", venv).learn(160).num_timesteps == 160
    as_plain_ppo = PPO.load(tmp_path / "agent.zip", venv)
    assert drive(as_plain_ppo) == drive(exported)
    with pytest.raises(ValueError, match=r"load it with sb3_contrib\.RecurrentPPO"):
        as_plain_ppo.learn(160)


def test_it_refuses_what_it_cannot_train():
    with pytest.raises(ValueError, match="gamma under 1, got 64, 'general' and 1"):
        plans.make_plan(MAIN, "asymmetric", 0, {"gamma": 1})
    with pytest.raises(ValueError, match="needs a task with one agent, got SlottedAlohaNodes-v0"):
        plans.make_plan(NODES, "general", 0, {"algorithm": "asymmetric"})


@pytest.mark.parametrize(("run_steps", "cost"), [(1000, 0.04), (300_000, 0.04), (1_200_000, 0.02)])
def test_the_noise_ends_where_it_costs_a_set_amount(run_steps, cost):
    curvatures, log_noise = torch.tensor([8.0, 0.5, 0.0]), torch.zeros(3)
    exploration = NoisyPoints(4, log_noise)
    for _ in range(200):
        exploration.adapt(lambda points: -(curvatures * points**2).sum(dim=-1), torch.zeros(4, 3), 0.0, run_steps)
    assert log_noise.exp().tolist() == pytest.approx([(cost / 8) ** 0.5, (cost / 0.5) ** 0.5, 3], rel=1e-3)


def test_discrete_exploration_tries_the_second_best_action_far_more_than_a_ruinous_one():
    torch.manual_seed(0)
    rows = 20_000
    intended = torch.tensor([[0.99, 0.01, 0.0]]).expand(rows, 3)
    taken, _ = RandomChoices(rows).explore(intended, torch.zeros(rows, 0), progress_remaining=1.0)
    amounts = np.linspace(0, 1.6, rows)
    second_best = 1 / (1 + 99 ** (1 / (1 + amounts / 2)))
    assert_mean_is(taken[:, 1].numpy(), np.mean((1 - amounts / 100) * second_best + amounts / 300))
    assert_mean_is(taken[:, 2].numpy(), amounts.mean() / 300)


def test_the_rewards_critic_learns_the_mean_of_rare_large_rewards():
    torch.manual_seed(0)
    critic, situations = RewardCritic(1, 3, discrete=True, layers=1), torch.zeros(300, 1)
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

    def error_after_training(make_optimizer):
        weights = torch.zeros(rows, 8, requires_grad=True)
        optimizer = make_optimizer([weights], 0.1)
        for step in range(400):
            optimizer.param_groups[0]["lr"] = 0.1 * (1 - step / 400)
            optimizer.zero_grad()
            (inputs @ (weights - true).T).square().mean().backward()
            optimizer.step()
        return (weights - true).norm() / true.norm()

    assert error_after_training(Soap) < 0.05 < 0.3 < error_after_training(torch.optim.Adam)
