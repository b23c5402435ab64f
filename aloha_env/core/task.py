"""What every task answers. Training, the benchmark and the command know no more of a task than this."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np

from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.core.engine import Engine, Info
from aloha_env.core.metrics import Metric, Steps
from aloha_env.core.rules import Rules
from aloha_env.options import OptionValues


class Bound(NamedTuple):
    """A sum rate that no policy exceeds in expectation, in bit/s/Hz, for each episode."""

    name: str
    sum_rates: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Task(Rules):
    """A task: its options, how to play it, and how to score it.

    A family subclasses it as a frozen dataclass with `kw_only=True`, declares its options as fields with `option`, and
    gives `view`, `engine` and `reference_name`. `register_task` gives an instance an id.

    Attributes:
        grid_options: the options that change the networks, so that the registered grid no longer spans them.
        steps_per_record: the steps that the benchmark averages into one point of a trace.
        episodes_at_once: the most episodes that the benchmark plays side by side. A policy's coin tosses depend on
            this, so it is part of the protocol.
        steady: whether the score of a step shows how well a policy has adapted. It does not where it mainly follows
            the course of the episode, as in a burst.
    """

    grid_options: ClassVar[tuple[str, ...]] = ()
    steps_per_record: ClassVar[int] = 1
    episodes_at_once: ClassVar[int] = 256
    steady: ClassVar[bool] = True

    @abstractmethod
    def engine(self, count: int) -> Engine:
        """An engine for `count` environments, which has yet to be reset."""

    @abstractmethod
    def reference_name(self) -> str:
        """A few words for `info["optimal_sum_rate"]`, such as "Theorem 3"."""

    def metrics(self) -> Sequence[Metric]:
        """What results show beside the score, in the order of their columns, each with any limit."""
        return ()

    @property
    def grid(self) -> tuple[OptionValues, ...]:
        """The options of each network at which the benchmark looks for a policy's worst score."""
        return () if self.changes.keys() & self.grid_options else self.registration.grid

    @property
    def samples_actions(self) -> bool:
        """Whether a policy is judged by its samples. Identical agents that never toss a coin would all act alike."""
        return bool(self.agent_shape) or self.view.samples_actions

    def present_agents(self, info: Info) -> np.ndarray:
        """Who acts next, from a vector environment's info: booleans [env, agent], or [env] with one agent."""
        if self.agent_shape:
            return info["present"]
        return np.ones(len(info["sum_rate"]), bool)

    def scored_rewards(self, rewards: np.ndarray, info: Info) -> np.ndarray:
        """What a step adds to the score, shape [env]. By default, the sum of the agents' rewards [env, agent]."""
        return rewards.sum(axis=1) if self.agent_shape else rewards

    def truncation_reward(self, info: Info) -> np.ndarray | float:
        """What the score adds where the time limit cuts an episode off after this info: a number, or shape [env]."""
        return 0.0

    def strict_bound(self, steps: Steps, seeds: Sequence[int]) -> Bound | None:
        """The tightest known bound on the sum rate. The benchmark reports a policy that exceeds it as a bug.

        Among the built-in tasks, it is the exact memoryless optimum for a steady network with K = 0, and else the
        scheduled ceiling. With queues at the receiver's tasks, and on Rach and Lte, it is the offered load. On Noma it
        is a scheduler that sees all gains. Elsewhere none is known for SIC, realistic channels, Churn, Coexist, unequal
        SNRs with backoff or nodes that see their fading, and none is checked for a user's scenario without queues.
        """
        return None

    def require_time_limit(self, purpose: str) -> None:
        """Refuse episodes without a time limit, which the `purpose` needs."""
        if self.max_episode_steps == checks.MAX_SLOTS:
            raise InputError(
                f"max_episode_steps must be a whole number from 1 for {purpose}, got -1 or None, which mean no limit"
            )

    def check_scoring(self) -> None:
        """Refuse options under which a score would mislead. Training, tuning and the benchmark call this."""

    def policy_option_names(self) -> list[str]:
        """The options that a policy may bring along, since they change only what it sees or how it acts."""
        return list(self.view.policy_options)

    def extra_information(self) -> list[str]:
        """Labels such as "hears broadcast", for what a policy is shown here but not in the task as registered."""
        return self.view.extra_information(self.registration.view or self.view)


TaskType = TypeVar("TaskType", bound=Task)
