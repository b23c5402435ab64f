"""However a policy keeps its state and tosses its coins, it scores as a separate copy for each agent does."""

import functools
import itertools
import random
import warnings

import numpy as np
import pytest
import torch
from gymnasium.wrappers import TimeAwareObservation
from helpers import CHURN, NODES, RACH, SIGMAS, exact_rate
from stable_baselines3.common.vec_env import VecFrameStack

import aloha_agents
import aloha_baselines
import aloha_env
from aloha_agents import Agent
from aloha_baselines.benchmark.protocol import TEST_SEEDS

# A node leaves, and the next one takes over its row.
COMING_AND_GOING = {"schedule": ["0:", "3:40", "11:", "46:", "57:"], "max_episode_steps": 100}
TEN_NODES = {"max_episode_steps": 100, "episodes": 8}
# The sum rate of ten nodes that each send with the chance 0.1. That of one slot has a spread of 2.2.
SLOTTED_ALOHA = pytest.approx(exact_rate(10, 20, 25.5775, 0.1), abs=SIGMAS * 2.2 / 800**0.5)
AGE = aloha_env.parallel_env(CHURN).task.view.columns.index("age")


def played(policy, task=CHURN, **options):
    options = {"episodes": 2, "grid_episodes": 0, "jobs": 1} | options
    with warnings.catch_warnings(action="error"):
        return aloha_agents.benchmark(task, {"mine": policy}, **options)["rows"][0]["sum_rate"]


def by_hand(sends):
    """The sum rate if a node sends when `sends(slots since it joined)`, in a plain PettingZoo loop."""
    env, rates = aloha_env.parallel_env(CHURN, **COMING_AND_GOING), []
    for seed in (TEST_SEEDS, TEST_SEEDS + 1):
        env.reset(seed=seed)
        clocks = {}
        while env.agents:
            ages = {node: next(clocks.setdefault(node, itertools.count())) for node in env.agents}
            infos = env.step({node: int(sends(age)) for node, age in ages.items()})[4]
            rates.append(infos["node_0"]["sum_rate"])
    return pytest.approx(np.mean(rates))


def every_tenth(age):
    return age % 10 == 0


class ClockModule(torch.nn.Module):
    hidden = None

    def forward(self, observations):
        self.hidden = torch.zeros(len(observations)) if self.hidden is None else self.hidden + 1
        return every_tenth(self.hidden).long()


class ClockCallable:
    age = -1

    def __call__(self, observation):
        self.age += 1
        return int(every_tenth(self.age))


def clock_closure():
    ages = itertools.count()
    return lambda observation: int(every_tenth(next(ages)))


class ClockInItself:
    age = -1

    def predict(self, observations):
        self.age += 1
        return np.full(len(observations), int(every_tenth(self.age)))


class ClockInState:
    def predict(self, observation, state, episode_start, deterministic):
        ages = np.zeros(len(observation)) if state is None else np.where(episode_start, 0, state + 1)
        return every_tenth(ages).astype(int), ages


class Delegate:
    """Such an object recurses when it is unpickled in the usual way."""

    def __init__(self, inner):
        self.inner = inner

    def __getattr__(self, name):
        return getattr(self.inner, name)


def coroutine_factory(view):
    latest = []

    def protocol():
        for age in itertools.count():
            yield int(every_tenth(age) and len(latest) == age + 1)

    actions = protocol()
    return lambda observation: latest.append(observation) or next(actions)


@pytest.mark.parametrize(
    "make",
    [
        ClockModule,
        lambda: lambda view: ClockModule(),
        lambda: Agent(ClockCallable()),
        lambda: Agent(clock_closure()),
        lambda: lambda view: clock_closure(),
        lambda: lambda view, one=clock_closure(): one,  # noqa: B008
        ClockInItself,
        lambda: Delegate(ClockInItself()),
        ClockInState,
        lambda: coroutine_factory,
        lambda: Agent(ClockInItself(), [functools.partial(VecFrameStack, n_stack=2)]),
        lambda: Agent(clock_closure(), [functools.partial(VecFrameStack, n_stack=2)]),
        lambda: Agent(lambda seen: int(every_tenth(seen[-1])), [TimeAwareObservation]),
    ],
)
def test_each_agent_has_a_state_of_its_own(make):
    assert played(make(), **COMING_AND_GOING) == by_hand(every_tenth)


def test_a_coroutine_that_all_agents_would_share_is_refused():
    with pytest.raises(ValueError, match=r"holds a generator.* give a factory"):
        played(Agent(coroutine_factory(None)))


class Central:
    """It would schedule ten nodes, if they were the rows of its batch."""

    slot = 0

    def predict(self, observations, state=None, episode_start=None, deterministic=True):
        self.slot += 1
        return (np.arange(len(observations)) % 10 == self.slot % 10).astype(int), None


def numbering_factory():
    numbers = itertools.count()

    def factory(view):
        ages = itertools.count(next(numbers))
        return lambda observation: int(every_tenth(next(ages)))

    return factory


@pytest.mark.parametrize("policy", [Central(), lambda view: Central(), numbering_factory()])
def test_nothing_can_hand_the_nodes_a_schedule(policy):
    """Its nodes are alike and toss no coins, so all ten send together, and capture saves next to nothing."""
    assert played(policy, NODES, **TEN_NODES) < 1e-2


def test_a_module_without_memory_is_not_copied_for_each_newcomer():
    class Counted(torch.nn.Module):
        batches = []  # Copies share a class.

        def forward(self, observations):
            self.batches.append(len(observations))
            return (observations[:, AGE] == 0).long()

    assert played(Counted(), **COMING_AND_GOING) == by_hand(lambda age: age == 0)
    assert 1 not in Counted.batches


@pytest.mark.slow
def test_state_is_not_carried_into_the_next_batch_of_episodes():
    class OpensLate:
        steps = 0

        def predict(self, observations):
            self.steps += 1
            return np.full(len(observations), 0 if self.steps < 5 else 12)

    options = {"episodes": 34, "max_episode_steps": 10, "num_nodes": 500, "burst_ms": 20, "burst_start_ms": 0}
    assert played(OpensLate(), RACH, **options) == played(lambda view: OpensLate(), RACH, **options) > 0


class Batched:
    def __init__(self, rule):
        self.rule = rule

    def predict(self, observations):
        return np.broadcast_to(self.rule(observations), len(observations)).astype(int)


class Tossing:
    """`draw(rng, observations)` gives numbers from 0 to 1."""

    def __init__(self, draw, prob=0.1):
        self.draw, self.prob, self.rng = draw, prob, np.random.default_rng(0)

    def predict(self, observations):
        return np.broadcast_to(self.draw(self.rng, observations) < self.prob, len(observations)).astype(int)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, seen: rng.random(len(seen)),
        lambda rng, seen: rng.random(),
        lambda rng, seen: random.random(),
        lambda rng, seen: torch.rand(1).item(),
    ],
)
def test_the_nodes_of_a_batch_share_no_coin(draw):
    """One coin for a whole batch makes its episodes alike, so a few long ones are played."""
    assert played(Tossing(draw), NODES, max_episode_steps=800) == SLOTTED_ALOHA


def with_generator(make_generator):
    def factory(view):
        generator = make_generator(view)
        return lambda observation: int(generator.random() < 0.1)

    return factory


def batch_with_generator(make_generator):
    def factory(view):
        generator = make_generator(view)
        return Batched(lambda seen: np.array([generator.random() for _ in seen]) < 0.1)

    return factory


@pytest.mark.parametrize("form", [with_generator, batch_with_generator])
@pytest.mark.parametrize(
    "make_generator",
    [
        lambda view: view.rng,
        lambda view: np.random.default_rng(),
        lambda view: np.random.default_rng(0),
        lambda view: np.random.RandomState(0),
        lambda view: random.Random(0),
        lambda view: random.seed(0) or random,
    ],
)
def test_each_node_of_a_factory_has_coins_of_its_own_that_repeat(form, make_generator):
    rate = played(form(make_generator), NODES, **TEN_NODES)
    assert rate == SLOTTED_ALOHA
    assert played(form(make_generator), NODES, **TEN_NODES) == rate


def test_a_policy_of_ours_inside_a_users_is_seeded():
    def wrapped():
        inner = aloha_baselines.make_baseline("fixed", aloha_env.parallel_env())
        return Batched(lambda seen: inner.predict(seen)[0])

    assert played(wrapped(), NODES, **TEN_NODES) == played(wrapped(), NODES, **TEN_NODES) == SLOTTED_ALOHA


def test_a_function_may_reuse_the_array_of_its_action():
    action = np.zeros(1, int)

    def first_slot_only(observation):
        action[0] = observation[AGE] == 0
        return action

    assert played(Agent(first_slot_only), **COMING_AND_GOING) == by_hand(lambda age: age == 0)
