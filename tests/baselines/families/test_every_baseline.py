"""What holds for all baselines, and how they are played."""

import functools

import gymnasium
import numpy as np
import pytest
from helpers import (
    ENV_IDS,
    MAIN,
    TASK_IDS,
)
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv
from validation_episodes import seeds

from aloha_baselines import baseline_names, make_baseline
from aloha_baselines.benchmark.policy_spec import PolicySpec
from aloha_baselines.benchmark.rollouts import play_episodes
from aloha_baselines.registry import baselines
from aloha_env.tasks import make_task


# On Channel, an oracle searches each network on the simulator.
@pytest.mark.parametrize(
    "env_id", [pytest.param(one, marks=pytest.mark.slow) if "Channel" in one else one for one in ENV_IDS]
)
def test_every_baseline_works_in_evaluate_policy(env_id):
    def monitored():
        return Monitor(gymnasium.make(env_id, max_episode_steps=3))

    for name in baseline_names(env_id):
        for env in (monitored(), DummyVecEnv([monitored] * 2)):
            returns, lengths = evaluate_policy(make_baseline(name, env), env, 4, return_episode_rewards=True)
            assert lengths == [3] * 4
            assert np.isfinite(returns).all()


def test_only_oracles_are_shown_the_network():
    def check_and_play(given, kind):
        if kind == "oracle":
            assert given.networks[0].num_nodes == 77
        else:
            assert given == gymnasium.make(MAIN).unwrapped.task.view
        return lambda observation: np.zeros(5)

    for kind in ("oracle", "feedback", "user"):
        spec = PolicySpec(functools.partial(check_and_play, kind=kind), kind)
        play_episodes(make_task(MAIN, {"num_nodes": 77, "max_episode_steps": 1}), spec, seeds())
    for task in TASK_IDS:
        assert all(
            (baseline.kind == "oracle") == name.startswith("oracle")
            for name, baseline in baselines(make_task(task)).items()
        )


def test_state_is_not_written_to_and_restarts_with_an_episode():
    envs = gymnasium.make_vec(MAIN, 2)
    policy, (first, _) = make_baseline("estimator", envs), envs.reset(seed=0)
    opening, state = policy.predict(first)
    second = envs.step(opening)[0]
    call = functools.partial(policy.predict, state=state)
    assert np.array_equal(call(second)[0], call(second)[0])
    _, later = call(second)
    mixed = policy.predict(np.array([first[0], second[1]]), later)
    assert np.array_equal(mixed[0][0], opening[0])
    assert np.array_equal(mixed[1][0][0], state[0][0])
    with pytest.raises(ValueError, match="pass the state"):
        policy.predict(second)
    with pytest.raises(ValueError, match=r"10 values, got shape \(3,\)"):
        policy.predict(np.zeros(3))
