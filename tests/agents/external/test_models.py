"""Whatever was trained is scored as it acts in its own stack, or refused with the reason."""

import gymnasium
import numpy as np
import pytest
import sb3_contrib
import stable_baselines3 as sb3
import torch
from helpers import COEXIST, MAIN, NODES, SIGMAS, exact_rate
from outside_scoring import QUICK, Presets, native_score, row, score, stack, trained
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnvWrapper

import aloha_agents
import aloha_env
from aloha_agents import Agent
from aloha_env.sb3 import AlohaVecEnv


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "policy", "options"),
    [
        (sb3_contrib.RecurrentPPO, "MlpLstmPolicy", {}),
        (sb3_contrib.TRPO, "MlpPolicy", {"feedback": "counts"}),
        (sb3_contrib.TQC, "MlpPolicy", {}),
        (sb3_contrib.QRDQN, "MlpPolicy", {"discrete_actions": "steps"}),
        (sb3.DQN, "MlpPolicy", {"discrete_actions": "grid", "grid_levels": (5, 4)}),
    ],
)
def test_other_algorithms_live_and_from_a_zip(algorithm, policy, options, tmp_path):
    model = trained(algorithm, AlohaVecEnv(MAIN, 4, **options), policy)
    model.save(tmp_path / "model.zip")
    loaded, expected = (
        aloha_agents.load(tmp_path / "model.zip", trust_pickle=True),
        native_score(model.predict, **options),
    )
    assert type(loaded) is algorithm
    assert [score(model), score(Agent(loaded, **options))] == pytest.approx([expected] * 2)
    assert options.items() <= row(model)["policy_options"].items()
    assert score(loaded) == pytest.approx(expected)


@pytest.mark.slow
def test_a_stochastic_policy_is_sampled_where_it_must_be_or_on_request():
    class OneNode(gymnasium.Env):
        observation_space, action_space = (
            aloha_env.parallel_env().observation_space("node_0"),
            gymnasium.spaces.Discrete(2),
        )

    class Coin(torch.nn.Module):
        def forward(self, seen):
            return torch.distributions.Categorical(torch.tensor([0.9, 0.1]).expand(len(seen), 2))

    model = sb3.PPO("MlpPolicy", OneNode(), seed=0)
    model.policy.action_net.weight.data.zero_()
    model.policy.action_net.bias.data = torch.tensor([0.9, 0.1]).log()
    rate = exact_rate(10, 20, 25.5775, 0.1) / 1.400673
    for policy in (model, Coin(), lambda env: model):
        found = row(policy, NODES, max_episode_steps=300, episodes=16)
        assert (found["sampled"], found["score"]["value"]) == (True, pytest.approx(rate, abs=SIGMAS * 1.55 / 4800**0.5))
    assert score(Agent(model, deterministic=False), NODES) > 0 == score(Agent(model, deterministic=True), NODES)
    noisy = trained(sb3.PPO, AlohaVecEnv(MAIN, 4))
    assert score(Agent(noisy, deterministic=False)) == score(Agent(noisy, deterministic=False)) != score(noisy)


def test_torch_modules_and_functions():
    torch.manual_seed(0)
    module = torch.nn.Sequential(torch.nn.Linear(10, 5), torch.nn.Dropout(), torch.nn.Tanh())
    weight, bias = (tensor.detach().numpy() for tensor in module[0].parameters())
    expected = native_score(lambda seen, **_: (np.tanh(seen @ weight.T + bias), None))
    policies = [module, Agent(lambda seen: module[2](module[0](torch.tensor(seen))))]
    assert list(map(score, policies)) == pytest.approx([expected] * 2, rel=1e-4)
    assert module.training
    values = torch.nn.Linear(10, 25)
    greedy = native_score(
        lambda seen, **_: (values(torch.tensor(seen)).argmax(1).numpy(), None), discrete_actions="steps"
    )
    assert score(Agent(values, discrete_actions="steps")) == pytest.approx(greedy)


class Unknown(VecEnvWrapper):
    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        return self.venv.step_wait()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lambda seen: seen[:5], r"Agent\(function\)"),
        (lambda: lambda seen: np.zeros(5), r"Agent\(function\)"),
        (lambda: (lambda model: lambda env: model)(sb3.DQN("MlpPolicy", stack([Presets]))), "trained under Presets"),
        (lambda: torch.nn.LSTM(10, 5), "got a tuple"),
        (lambda: Agent(torch.nn.Linear(10, 25), deterministic=False, discrete_actions="steps"), "cannot be sampled"),
        (lambda: Agent(np.tanh, num_nodes=5), "unknown option of an Agent 'num_nodes'"),
        (lambda: Agent("model.zip"), "a loaded model"),
        (lambda: Agent(np.tanh, ["VecNormalize"]), "must be callables"),
        (lambda: Agent(np.tanh, [lambda env: DummyVecEnv([lambda: env])]), "leave out DummyVecEnv"),
        (lambda: Agent(np.tanh, [lambda env: gymnasium.make(MAIN)]), "not one of its own"),
        (lambda: sb3.PPO("MlpPolicy", Unknown(AlohaVecEnv())), "trained under Unknown"),
        (lambda: [Agent(np.tanh), Agent(np.tanh)], "two runs of one seed"),
    ],
)
def test_what_cannot_be_scored_is_refused_with_the_reason(make, message):
    with pytest.raises(ValueError, match=message):
        score(make())


def test_a_live_model_plays_its_own_task_and_a_bare_policy_is_asked_about_its_wrappers():
    model = sb3.PPO("MlpPolicy", AlohaVecEnv("SlottedAlohaPaper-v0"))
    assert (
        row(model, None)["task"]
        == aloha_agents.evaluate(model, episodes=2)["rows"][0]["task"]
        == "SlottedAlohaPaper-v0"
    )
    with pytest.raises(ValueError, match="no sign of whether it had a VecNormalize"):
        row(model.policy, "SlottedAlohaPaper-v0")


def test_a_live_model_keeps_the_options_of_its_training():
    options = {"legacy": ["tdma:10010"], "objective": "proportional", "max_episode_steps": 20}
    model = sb3.PPO("MlpPolicy", gymnasium.make(COEXIST, **options))
    few = {"episodes": 2, "grid_episodes": 0, "jobs": 1}
    assert aloha_agents.evaluate(model, episodes=2)["options"][COEXIST] == options
    assert aloha_agents.benchmark(None, [model], **few)["options"][COEXIST] == options
    overridden = aloha_agents.benchmark(None, [Agent(model, [])], **few, max_episode_steps=9)
    assert overridden["options"][COEXIST] == options | {"max_episode_steps": 9}
    assert aloha_agents.benchmark(None, [model], standard=True, **QUICK)["options"][COEXIST].keys() == {
        "max_episode_steps"
    }


def test_models_with_different_options_need_to_be_told_which_to_play():
    models = {count: sb3.PPO("MlpPolicy", AlohaVecEnv(MAIN, num_nodes=count)) for count in (20, 30)}
    with pytest.raises(ValueError, match="different values of num_nodes"):
        aloha_agents.benchmark(MAIN, models, **QUICK)
    assert aloha_agents.benchmark(MAIN, models, **QUICK, num_nodes=9)["options"][MAIN]["num_nodes"] == 9


RANGES = {"threshold_range": (1, 1000), "min_transmit_prob": 4e-4, "num_nodes": 50, "snr_db": 25}


@pytest.mark.parametrize("make_env", [lambda: AlohaVecEnv(MAIN, 4, **RANGES), lambda: stack(**RANGES)])
def test_a_saved_model_plays_under_the_options_of_its_training(make_env, tmp_path):
    model, path = trained(sb3.PPO, make_env()), tmp_path / "model.zip"
    model.save(path)
    expected = pytest.approx(native_score(model.predict, **RANGES))
    assert score(path, None, trust_pickle=True) == score(Agent(sb3.PPO.load(path), [])) == expected
    for policy, options in [
        (sb3.PPO.load(path), {"standard": True}),
        (sb3.PPO.load(path, AlohaVecEnv(MAIN, 4)), {}),
        (lambda view: sb3.PPO.load(path), {}),
    ]:
        with pytest.raises(ValueError, match="trained with threshold_range"):
            score(policy, **options)


@pytest.mark.slow
def test_an_export_that_was_trained_further_is_not_taken_for_its_origin(tmp_path):
    exported, policy = aloha_agents.export_sb3(MAIN, tmp_path / "agent.zip"), aloha_agents.load(MAIN)
    model = sb3_contrib.RecurrentPPO.load(exported, env=policy.wrap(AlohaVecEnv(MAIN, 32, snr_db=-5))).learn(64)
    results = aloha_agents.benchmark(MAIN, [model], **QUICK)
    assert (results["options"][MAIN]["snr_db"], results["rows"][0]["kind"]) == (-5, "user")
    model.save(tmp_path / "further.zip")
    with pytest.raises(ValueError, match="was trained further"):
        score(tmp_path / "further.zip", trust_pickle=True)
    stated = Agent(aloha_agents.load(tmp_path / "further.zip", trust_pickle=True), [])
    assert score(stated, snr_db=-5) == results["rows"][0]["score"]["value"]
    with pytest.raises(ValueError, match="trained with threshold_range"):
        policy.wrap(AlohaVecEnv(MAIN, 1, **RANGES))


def test_a_live_model_is_refused_where_its_actions_mean_something_else():
    model = trained(sb3.PPO, AlohaVecEnv(MAIN, 4, threshold_range=(1e-3, 1e3), feedback="full"))
    with pytest.raises(ValueError, match="trained with threshold_range"):
        score(model, standard=True)
    assert row(model)["kind"] == "learned oracle"
