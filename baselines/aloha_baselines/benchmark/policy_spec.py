"""How the benchmark gets hold of a policy: anew for each batch of episodes, from a factory."""

import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from gymnasium.spaces import Space

from aloha_baselines.benchmark.copies import Original, is_torch_module
from aloha_baselines.benchmark.players import Player
from aloha_env import checks
from aloha_env.adapter import TaskAccess
from aloha_env.checks import InputError
from aloha_env.core.view import View, with_rng
from aloha_env.options import OptionValues
from aloha_env.tasks import Task

# Given a task's view, it returns an object with `predict`, a torch module, or a function of one observation.
Factory = Callable[..., Any]

_FACTORY = (
    "A policy callable is a factory, as in `lambda view: lambda observation: action`, and must return a function or "
    "an object with predict. Give a function of an observation as aloha_agents.Agent(function)"
)


class UnsuitedError(InputError):
    """A policy is not made for a task, though it may be for another."""


@dataclass(frozen=True)
class Given:
    """The factory of a policy that a user has made already."""

    policy: Any

    def __call__(self, view: View) -> Any:
        return self.policy


class Wrapping(Protocol):
    """The wrappers that a user's policy was trained under, and the spaces that it has behind them."""

    observation_space: Space
    action_space: Space
    normalises: bool

    def episodes(self, task: Task, seeds: Sequence[int], reset_options: Sequence[OptionValues]) -> Any:
        """`Episodes` behind the Gymnasium wrappers."""

    def around(self, player: Player, rng: np.random.Generator) -> Player:
        """A player behind the VecEnv wrappers."""


@dataclass(frozen=True)
class PolicySpec:
    """A way to make a policy, and what the benchmark must know about it.

    Attributes:
        kind: "oracle", "feedback", "fixed", "learned" or "user", or a label for what else it sees.
            Only an "oracle" is given the environment itself.
        env_options: what the policy needs of the environment, such as a feedback level. Given options win.
        digest: only a policy of ours has one. It changes when the policy does, so its results can be kept.
        tuned: for a baseline with settings, whether they were tuned for the task as it is played.
        sampled: whether it is asked for a sample, and not for its likeliest action. None leaves that to the task.
        hand_made_features: for one of our trained agents, whether its inputs were designed for the task.
        resumed: likewise, whether its run was resumed from a checkpoint.
        returns: what the outputs of a user's model mean, as for `Agent`.
        wrapping: the wrappers of a user's policy, if it has any.
        wrappers_are_known: whether anybody has said what they were, even if that is none.
    """

    factory: Factory
    kind: str
    env_options: Mapping[str, object] = field(default_factory=dict)
    digest: str | None = None
    tuned: bool | None = None
    sampled: bool | None = None
    hand_made_features: bool | None = None
    resumed: bool | None = None
    returns: str | None = None
    wrapping: Wrapping | None = None
    wrappers_are_known: bool = False

    @property
    def is_ours(self) -> bool:
        return self.digest is not None

    def is_sampled(self, task: Task) -> bool:
        return task.samples_actions if self.sampled is None else self.sampled


class Trained(ABC):
    """A policy that aloha-env trained. `about` describes its run, and so its task."""

    about: Any
    view: Any

    @abstractmethod
    def fitted_to(self, view: View) -> "Trained":
        """A fresh copy, if observations and actions mean in this view what they meant in training."""

    @abstractmethod
    def spec(self) -> PolicySpec: ...


def takes_a_batch(policy: object) -> bool:
    return hasattr(policy, "predict") or is_torch_module(policy)


def new_policy(factory: Original[Factory], given: View | TaskAccess, rng: np.random.Generator) -> Any:
    """What a user's factory makes of a view, or an oracle's of the environment. It shares nothing with any other."""
    factory.require_no_coroutine()
    own_factory = factory.copy(rng)
    if isinstance(own_factory, Given):
        return own_factory.policy
    try:
        made = own_factory(with_rng(given, rng.spawn(1)[0]) if isinstance(given, View) else given)
    except (TypeError, IndexError) as error:  # As when a function of an observation is given a view.
        raise InputError(f"{with_users_line(error)}. {_FACTORY}") from error
    if not takes_a_batch(made) and not callable(made):
        raise InputError(f"{_FACTORY}. This one returned {checks.show(made)}")
    if not isinstance(given, View):
        return made
    # The factory may have set a constant seed. A copy has other coins, but would lose its ties to a coroutine.
    original = Original(made)
    return made if original.unpicklable else original.copy(rng)


def with_users_line(error: Exception) -> str:
    """The error, and where it left the code of a user's policy."""
    for frame, line in traceback.walk_tb(error.__traceback__):
        if not frame.f_globals.get("__name__", "").startswith(("aloha_env.", "aloha_baselines.", "aloha_agents.")):
            file = frame.f_globals.get("__file__", frame.f_code.co_filename)  # A copied function's code names none.
            return f"{error!r} at {file}, line {line}"
    return repr(error)
