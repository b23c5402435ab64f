"""An agent is scored behind the wrappers that it was trained under, or refused with the reason."""

import functools
import importlib
import sys
import warnings

import gymnasium
import numpy as np
import pytest
import sb3_contrib
import stable_baselines3 as sb3
from gymnasium import wrappers as gym_wrappers
from helpers import MAIN, NODES, ROOT, SIGMAS, exact_rate
from outside_scoring import Presets, native_score, row, score, stack, trained
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3.common.vec_env import (
    VecCheckNan,
    VecFrameStack,
    VecNormalize,
)

from aloha_agents import Agent
from aloha_env.sb3 import AlohaVecEnv


def frozen(path, venv):
    venv = VecNormalize.load(path, venv)
    venv.training = False
    return venv


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [sb3.PPO, sb3.SAC])
def test_vec_normalize_and_a_frame_stack_live_and_from_files(algorithm, tmp_path):
    frames = functools.partial(VecFrameStack, n_stack=3)
    order = 1 if algorithm is sb3.PPO else -1  # A replay buffer needs VecNormalize on the outside.
    model = trained(algorithm, stack(outer=[VecNormalize, frames][::order]))
    model.save(tmp_path / "model.zip")
    model.get_vec_normalize_env().save(tmp_path / "stats.pkl")
    expected = native_score(model.predict, outer=[functools.partial(frozen, tmp_path / "stats.pkl"), frames][::order])
    loaded = algorithm.load(tmp_path / "model.zip")
    from_files = Agent(loaded, [functools.partial(VecNormalize.load, tmp_path / "stats.pkl"), frames][::order])
    assert [score(model), score(from_files), score(Agent(loaded, model.get_env()))] == pytest.approx([expected] * 3)
    with pytest.raises(ValueError, match="such as a frame stack"):
        score(loaded)
    with pytest.raises(ValueError, match="VecNormalize has no statistics"):
        score(Agent(loaded, [VecNormalize, frames]))


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [sb3.PPO, sb3.TD3])
def test_a_model_that_has_lost_its_vec_normalize_is_refused(algorithm, tmp_path):
    model = trained(algorithm, VecNormalize(AlohaVecEnv(MAIN, 1)))
    model.save(tmp_path / "model.zip")
    lost = [tmp_path / "model.zip", algorithm.load(tmp_path / "model.zip"), lambda env: model]
    if algorithm is sb3.PPO:
        lost.append(algorithm.load(tmp_path / "model.zip", AlohaVecEnv(MAIN, 1)))
    for policy in lost:
        with pytest.raises(ValueError, match="as under VecNormalize"):
            score(policy, trust_pickle=True)
    only_rewards = trained(algorithm, VecNormalize(AlohaVecEnv(MAIN, 1), norm_obs=False))
    assert score(lambda env: only_rewards) == pytest.approx(native_score(only_rewards.predict))


class Repeat(gymnasium.Wrapper):
    def step(self, action):
        super().step(action)
        return super().step(action)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "inner"),
    [
        (
            sb3.PPO,
            [functools.partial(gym_wrappers.FrameStackObservation, stack_size=2), gym_wrappers.FlattenObservation],
        ),
        (
            sb3.A2C,
            [
                gym_wrappers.TimeAwareObservation,
                lambda env: gym_wrappers.RescaleAction(env, np.float32(-2), np.float32(2)),
            ],
        ),
        (sb3.DQN, [Presets, Repeat]),
    ],
)
def test_gymnasium_wrappers_live_and_listed(algorithm, inner):
    model = trained(algorithm, stack(inner))
    expected = native_score(model.predict, inner)
    assert [score(model), score(Agent(model.policy, inner))] == pytest.approx([expected] * 2)
    assert expected > 0.01


def test_gymnasiums_normalisation_keeps_the_statistics_of_training(tmp_path):
    env = gym_wrappers.NormalizeObservation(gymnasium.make(MAIN))
    model = trained(sb3.PPO, env)
    mean, spread = env.obs_rms.mean.copy(), np.sqrt(env.obs_rms.var + 1e-8)
    by_hand = native_score(lambda seen, **rest: model.predict((seen - mean) / spread, **rest))
    assert score(model) == pytest.approx(by_hand, rel=0.02)
    assert np.array_equal(env.obs_rms.mean, mean)
    model.save(tmp_path / "model.zip")
    with pytest.raises(ValueError, match="Say which wrappers"):
        score(sb3.PPO.load(tmp_path / "model.zip"))


def test_action_masks():
    inner = [Presets, lambda env: ActionMasker(env, lambda env: np.array([False, False, True]))]
    model = trained(sb3_contrib.MaskablePPO, stack(inner))
    assert score(model) == pytest.approx(score(lambda env: lambda seen: env.encode_action(1, 0.05)))


def test_wrappers_cannot_show_a_policy_the_truth():
    class Peek(gymnasium.Wrapper):
        def step(self, action):
            seen, reward, *ends, info = super().step(action)
            return seen + np.float32(self.leak(reward, info)), reward, *ends, info

    for leak in (
        lambda reward, info: reward,
        lambda reward, info: reward > 0,
        lambda reward, info: info.get("num_nodes", 0),
    ):
        with pytest.raises(ValueError, match="sees observations only"):
            score(Agent(lambda seen: np.zeros(5), type("Leaky", (Peek,), {"leak": staticmethod(leak)})))
    with pytest.raises(ValueError, match="cannot read 'networks'"):
        score(Agent(lambda seen: np.zeros(5), lambda env: env.unwrapped.networks and env))


@pytest.mark.parametrize("raises", [True, False])
def test_a_wrapper_that_checks_for_nan_is_shown_none(raises):
    model = trained(sb3.PPO, AlohaVecEnv(MAIN, 4))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        checked = score(Agent(model, [functools.partial(VecCheckNan, raise_exception=raises)]))
    assert checked == pytest.approx(native_score(model.predict))
    assert [warning for warning in caught if "nan" in str(warning.message)] == []


@pytest.mark.slow
def test_wrappers_with_a_constant_seed_toss_other_coins_in_each_row():
    class Thinned(gymnasium.ActionWrapper):
        def __init__(self, env):
            super().__init__(env)
            self.rng = np.random.default_rng(0)

        def action(self, action):
            return int(self.rng.random() < 0.1)

    found = row(Agent(lambda seen: 1, [Thinned]), NODES, max_episode_steps=100, episodes=4)
    assert found["sum_rate"] == pytest.approx(exact_rate(10, 20, 25.5775, 0.1), abs=SIGMAS * 2.2 / 400**0.5)


def test_a_wrapper_cannot_repeat_the_action_of_one_of_many_agents():
    with pytest.raises(ValueError, match="cannot repeat an action"):
        score(Agent(lambda seen: 1, [Repeat]), NODES)


def test_wrappers_meet_the_info_of_a_family_from_outside(registries, monkeypatch):
    class Logged(gymnasium.Wrapper):
        def step(self, action):
            result = super().step(action)
            self.last = result[4]["retunes"]
            return result

    class Peeking(Logged):
        def step(self, action):
            seen, *rest = super().step(action)
            return seen * np.float32(self.last > 0), *rest

    monkeypatch.syspath_prepend(ROOT / "examples")
    importlib.import_module("own_family")
    del sys.modules["own_family"]
    assert score(Agent(lambda seen: 1, [Logged]), "OneRadio-v0") == score(Agent(lambda seen: 1), "OneRadio-v0") > 0
    with pytest.raises(ValueError, match="sees observations only"):
        score(Agent(lambda seen: 1, [Peeking]), "OneRadio-v0")
