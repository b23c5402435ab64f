"""The actors of common PPO, SAC and DQN code are scored as they act, or refused with the line to write."""

import numpy as np
import pytest
import torch
from helpers import MAIN, NODES, SIGMAS, exact_rate
from outside_scoring import native_score, row, score
from torch.distributions import Categorical, Normal

from aloha_agents import Agent

_rng = np.random.default_rng(0)
WEIGHTS = _rng.normal(0, 0.1, (10, 5)).astype(np.float32)
STEP_WEIGHTS = _rng.normal(0, 1, (10, 25)).astype(np.float32)
LOG_STD = torch.full((5,), -2.0)


def mean(seen):
    return seen @ torch.tensor(WEIGHTS)


def logits(seen):
    return seen @ torch.tensor(STEP_WEIGHTS)


def value(seen):
    return seen.sum(dim=1, keepdim=True)


def module(**methods):
    return type("Actor", (torch.nn.Module,), methods)()


def returning(outputs):
    return module(forward=lambda self, seen: outputs(seen))


def with_predict(predict):
    return type("Model", (), {"predict": predict})()


def sac_action(self, seen):
    normal = Normal(mean(seen), LOG_STD.exp())
    sample = normal.rsample()
    return sample.tanh(), normal.log_prob(sample).sum(1, keepdim=True), normal.mean.tanh()


def ppo_actor(distribution, **methods):
    def get_action_and_value(self, seen, action=None):
        chances = distribution(seen)
        action = chances.sample() if action is None else action
        return action, chances.log_prob(action).reshape(len(seen), -1).sum(1), chances.entropy(), value(seen)

    return module(get_action_and_value=get_action_and_value, **methods)


def squashing_on_request(self, seen, deterministic=False, with_logprob=True):
    return (mean(seen) + (0 if deterministic else torch.randn(len(seen), 5))).tanh(), value(seen)[:, 0]


MEAN_AND_LOG_STD = returning(lambda seen: (mean(seen), LOG_STD.expand(len(seen), 5)))


@pytest.fixture(scope="module")
def truths():
    return {
        "tanh": native_score(lambda seen, **_: (np.tanh(seen @ WEIGHTS), None)),
        "clip": native_score(lambda seen, **_: (np.clip(seen @ WEIGHTS, -1, 1), None)),
        "argmax": native_score(lambda seen, **_: ((seen @ STEP_WEIGHTS).argmax(1), None), discrete_actions="steps"),
    }


@pytest.mark.parametrize(
    ("policy", "returns", "truth"),
    [
        (with_predict(lambda self, x: np.tanh(x @ WEIGHTS)), None, "tanh"),
        (with_predict(lambda self, x, deterministic: (np.tanh(x @ WEIGHTS), None)), None, "tanh"),
        (with_predict(lambda self, x, **_: np.tanh(x @ WEIGHTS).tolist()), None, "tanh"),
        (with_predict(lambda self, x: x @ STEP_WEIGHTS), None, "argmax"),
        (module(predict=lambda self, x: torch.tanh(torch.matmul(x, torch.tensor(WEIGHTS)))), None, "tanh"),
        (MEAN_AND_LOG_STD, "squashed gaussian", "tanh"),
        (returning(lambda seen: (mean(seen), LOG_STD, value(seen))), "gaussian", "clip"),
        (returning(lambda seen: (mean(seen).tanh(), value(seen)[:, 0], value(seen))), None, "tanh"),
        (returning(lambda seen: (Normal(mean(seen).tanh(), 1), value(seen))), None, "tanh"),
        (returning(lambda seen: (logits(seen), value(seen))), None, "argmax"),
        (returning(lambda seen: (value(seen), logits(seen).argmax(1), logits(seen))), None, "argmax"),
        (module(forward=squashing_on_request), None, "tanh"),
        (module(forward=lambda self, seen: (mean(seen), mean(seen)), get_action=sac_action), None, "tanh"),
        (ppo_actor(lambda seen: Normal(mean(seen), 1), actor_mean=staticmethod(mean)), None, "clip"),
        (ppo_actor(lambda seen: Categorical(logits=logits(seen))), None, "argmax"),
    ],
)
def test_an_actor_plays_its_likeliest_action(policy, returns, truth, truths):
    options = {"discrete_actions": "steps"} if truth == "argmax" else {}
    assert score(Agent(policy, returns=returns, **options)) == pytest.approx(truths[truth], rel=1e-4)


def test_two_rows_of_actions_are_not_taken_for_actions_and_a_state():
    model = with_predict(lambda self, x, **_: np.tanh(x @ WEIGHTS))
    assert score(lambda view: model, episodes=2) == pytest.approx(
        score(Agent(lambda seen: np.tanh(seen @ WEIGHTS)), episodes=2), rel=1e-4
    )


def chances(seen):
    return torch.tensor([0.9, 0.1]).expand(len(seen), 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "agent",
    [
        Agent(returning(chances), returns="probabilities"),
        Agent(returning(lambda seen: (chances(seen).log() + 3, value(seen))), returns="logits"),
        Agent(ppo_actor(lambda seen: Categorical(chances(seen)))),
    ],
)
def test_an_actor_of_nodes_is_sampled(agent):
    rate = row(agent, NODES, max_episode_steps=50, episodes=32)["sum_rate"]
    assert rate == pytest.approx(exact_rate(10, 20, 25.5775, 0.1), abs=SIGMAS * 2.2 / 1600**0.5)


@pytest.mark.slow
def test_a_gaussian_is_sampled_with_its_spread():
    sac = module(get_action=sac_action)
    ours, theirs = (
        row(Agent(policy, returns=returns, deterministic=False), episodes=256)["score"]
        for policy, returns in ((MEAN_AND_LOG_STD, "squashed gaussian"), (sac, None))
    )
    assert theirs["low"] < ours["value"] < theirs["high"]
    assert ours["value"] != score(sac, episodes=256)


def test_samples_in_place_of_the_likeliest_action_are_scored_only_as_such():
    sampler = returning(lambda seen: (torch.rand(len(seen), 5), value(seen)))
    with pytest.raises(ValueError, match=r"returns samples.*Agent\(module, deterministic=False\)"):
        score(sampler, MAIN)
    assert row(Agent(sampler, deterministic=False))["sampled"]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: MEAN_AND_LOG_STD, 'returns="squashed gaussian" for the .mean, log_std. of SAC'),
        (lambda: module(forward=lambda self, x, h=None: (mean(x), value(x))), "takes 'h' .* may have a state"),
        (lambda: module(get_action_and_value=lambda self, x, lstm_state, done: x), "needs the argument 'lstm_state'"),
        (lambda: module(forward=lambda self, x: mean(x), get_action=sac_action), "both forward and get_action"),
        (lambda: with_predict(lambda self, x, goal: x), "needs the argument 'goal'"),
        (lambda: with_predict(lambda self, x: (x, x)), "second value, but takes no `state`"),
        (lambda: returning(lambda seen: {"action": mean(seen)}), r"returns a dict: write aloha_agents.Agent\(lambda"),
        (lambda: Agent(returning(mean), returns="logits"), "does not suit actions in Box.*'gaussian'"),
        (lambda: Agent(returning(mean), returns="logit"), "did you mean 'logits'"),
        (lambda: Agent(np.tanh, returns="actions"), "a function must return the action"),
    ],
)
def test_what_is_ambiguous_is_refused_with_the_line_to_write(make, message):
    with pytest.raises(ValueError, match=message):
        score(make())
