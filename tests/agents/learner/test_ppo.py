"""Our PPO against that of Stable-Baselines3, and what both of our learners share."""

import time

import numpy as np
import pytest
import torch
from helpers import MAIN, NODES, assert_equal_trees, assert_mean_is
from learners import learner_for, next_rollout
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger

import aloha_agents
from aloha_agents.exported import as_zip
from aloha_agents.learner.asymmetric import AsymmetricActorCritic
from aloha_agents.learner.monitor import finite_arrays
from aloha_agents.learner.ppo import Ppo
from aloha_agents.policies.trained import sampled_choices

ACROSS_EPISODES = {"num_envs": 3, "episode_steps": 5, "rollout_steps": 7, "batch_size": 999, "epochs": 3}


@pytest.mark.parametrize("task", [MAIN, NODES])
def test_an_update_is_that_of_stable_baselines3(task, tmp_path):
    ours, monitor = learner_for(task, "ppo", **ACROSS_EPISODES)
    before = finite_arrays(ours.tensors())
    (tmp_path / "twin.zip").write_bytes(as_zip(monitor.policy(ours.actor_arrays()), before))
    theirs = PPO.load(tmp_path / "twin.zip", custom_objects={"n_envs": ours.rows.count, "batch_size": 999})
    theirs.set_logger(Logger(None, []))
    rollout, policy, buffer = next_rollout(ours), theirs.policy, theirs.rollout_buffer
    assert rollout.cut_short.any()
    with torch.no_grad():
        for step, (seen, chosen) in enumerate(zip(rollout.seen, rollout.chosen, strict=False)):
            values, log_probs, _ = policy.evaluate_actions(seen, chosen)
            rewards = rollout.rewards[step] + theirs.gamma * rollout.cut_short[step] * values[:, 0]
            buffer.add(seen.numpy(), chosen.numpy(), rewards.numpy(), rollout.starts[step].numpy(), values, log_probs)
        buffer.compute_returns_and_advantage(policy.predict_values(rollout.seen[-1]), rollout.starts[-1].numpy())
    theirs.train()
    ours.learn(rollout, rollout.rewards.numel())
    their_tensors = policy.state_dict(prefix="network/")
    for name, array in finite_arrays(ours.tensors()).items():
        if name != "network/log_std":  # We cap it.
            move, their_move = array - before[name], their_tensors[name].numpy() - before[name]
            assert np.abs(move - their_move).max() < 0.02 * np.abs(their_move).max(), name


@pytest.mark.parametrize(("task", "recipe"), [(MAIN, "general"), (MAIN, "asymmetric"), (NODES, "mappo")])
def test_the_actor_learns_from_what_its_twin_in_numpy_played(task, recipe):
    learner, _ = learner_for(task, recipe, **ACROSS_EPISODES)
    learner.actor.head[-1].weight.data *= 100
    _, rollout = next_rollout(learner), next_rollout(learner)
    assert rollout.starts[1:-1].any()
    outputs, _ = learner.actor(rollout.seen[:-1], rollout.starts[:-1], rollout.first_memory)
    assert outputs.detach().numpy() == pytest.approx(rollout.outputs.numpy(), abs=1e-4)


@pytest.mark.parametrize("probs", [[0.1, 0.6, 0.3], [0.8, 0.2]])
def test_discrete_actions_are_sampled_by_their_probabilities(probs):
    choices = sampled_choices(np.tile(np.log(probs), (20_000, 1)), np.random.default_rng(0))
    assert_mean_is(np.eye(len(probs))[choices], probs)


@pytest.mark.slow
@pytest.mark.parametrize(("recipe", "learner"), [("asymmetric", AsymmetricActorCritic), ("ppo", Ppo)])
def test_the_weights_depend_neither_on_the_cores_nor_on_which_is_faster(recipe, learner, tmp_path, monkeypatch):
    def weights(cores, delayed_method):
        method = getattr(learner, delayed_method)
        quick = {"steps": 1792, "num_envs": 64, "rollout_steps": 4, "episodes": 2, "max_episode_steps": 3}
        with monkeypatch.context() as patch:
            patch.setattr("aloha_agents.learner.plots.draw_run", lambda *arguments: None)
            patch.setattr("joblib.cpu_count", lambda: cores)
            patch.setattr(learner, delayed_method, lambda *arguments: time.sleep(0.02) or method(*arguments))
            run = aloha_agents.train(MAIN, tmp_path / str(cores), recipe=recipe, **quick)
        return aloha_agents.load(run).arrays

    alone = weights(1, "play")
    assert_equal_trees([weights(2, "play"), weights(4, "learn")], [alone, alone])
