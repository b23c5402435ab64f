"""What every task answers. Training, the benchmark and the command know no more of a task than this."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np
from gymnasium.spaces import Box

from aloha_env import checks
from aloha_env.core.engine import Engine, Info
from aloha_env.core.metrics import Metric, Steps
from aloha_env.core.task_options import Configurable
from aloha_env.core.view import View
from aloha_env.options import NOT_AN_OPTION, Whole, option, set_fields


class Bound(NamedTuple):
    """A sum rate that no policy exceeds in expectation, in bit/s/Hz, for each episode."""

    name: str
    sum_rates: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Task(Configurable, ABC):
    """A task: its options, how to play it, and how to score it.

    A family subclasses it as a frozen dataclass with `kw_only=True`, declares its options as fields with `option`, and
    gives `view`, `engine` and `reference_name`. `register_task` gives an instance an id.

    Args:
        max_episode_steps: the steps after which an episode is truncated.
        num_threads: the threads that share a step, where the engine can use several.

    Attributes:
        least_fairness: what `register_task` was given, for the family to put in its `metrics`.
        longest_wait: likewise.
        most_starved: likewise.
        least_served: likewise.
        uses_threads: whether the engine uses `num_threads`.
        steps_per_record: the steps that the benchmark averages into one point of a trace.
        episodes_at_once: the episodes that the benchmark plays side by side. A policy's coin tosses depend on this,
            so it is part of the protocol.
        steady: whether the score of a step shows how well a policy has adapted. It does not where it mainly follows
            the course of the episode, as in a burst.
    """

    max_episode_steps: int = option(
        100, Whole(1, checks.MAX_SLOTS), "The length of an episode.", "steps", if_none="no limit"
    )
    num_threads: int = option(
        1, Whole(1, 256), "The threads that share a step of a vector environment. Results do not depend on it."
    )
    least_fairness: float = field(default=0.0, metadata=NOT_AN_OPTION)
    longest_wait: float | None = field(default=None, metadata=NOT_AN_OPTION)
    most_starved: float | None = field(default=None, metadata=NOT_AN_OPTION)
    least_served: float | None = field(default=None, metadata=NOT_AN_OPTION)
    # The view of the task as it was registered.
    default_view: View | None = field(default=None, compare=False, repr=False, metadata=NOT_AN_OPTION)

    uses_threads: ClassVar[bool] = False
    steps_per_record: ClassVar[int] = 1
    episodes_at_once: ClassVar[int] = 256
    steady: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.max_episode_steps in (None, -1):  # Gymnasium's -1 stands for no time limit.
            set_fields(self, max_episode_steps=checks.MAX_SLOTS)
        super().__post_init__()

    @property
    @abstractmethod
    def view(self) -> View:
        """What a policy may know."""

    @abstractmethod
    def engine(self, count: int) -> Engine:
        """Make the environments.

        Args:
            count: how many.

        Returns:
            An engine that has yet to be reset.
        """

    @abstractmethod
    def reference_name(self) -> str:
        """Say what the score is measured against.

        Returns:
            A few words for `info["optimal_sum_rate"]`, such as "Theorem 3".
        """

    def metrics(self) -> Sequence[Metric]:
        """Declare what results show beside the score.

        Returns:
            The metrics in the order of their columns, each with any limit that a policy must keep.
        """
        return ()

    @property
    def agent_shape(self) -> tuple[int, ...]:
        """The axes after the environment's in observations, actions and rewards: () or (most agents at once,)."""
        return ()

    @property
    def agents_per_episode(self) -> int:
        """The most agents that one episode can see, counting those that join late."""
        return math.prod(self.agent_shape)

    @property
    def samples_actions(self) -> bool:
        """Whether a policy is judged by its samples. Identical agents that never toss a coin would all act alike."""
        return bool(self.agent_shape) or self.view.samples_actions

    @property
    def step_slots(self) -> int:
        """The slots in a step."""
        return 1

    def present_agents(self, info: Info) -> np.ndarray:
        """Tell who acts in the next step.

        Args:
            info: the info of a vector environment.

        Returns:
            Booleans [env, agent] with many agents. With one, booleans [env] that are all true.
        """
        if self.agent_shape:
            return info["present"]
        return np.ones(len(info["sum_rate"]), bool)

    def state_space(self) -> Box | None:
        """Describe the engine's `state`.

        Returns:
            The space of one environment's state, or None if the engine has none.
        """
        return None

    def scored_rewards(self, rewards: np.ndarray, info: Info) -> np.ndarray:
        """What a step adds to the score.

        Args:
            rewards: shape [env], or [env, agent] with many agents.
            info: the info of the vector environment.

        Returns:
            Shape [env]. By default, the sum of the agents' rewards.
        """
        return rewards.sum(axis=1) if self.agent_shape else rewards

    def truncation_reward(self, info: Info) -> np.ndarray | float:
        """What the score adds for an episode that the time limit cuts off.

        Args:
            info: the info of the vector environment, after the last step.

        Returns:
            A number, or shape [env].
        """
        return 0.0

    def strict_bound(self, steps: Steps, seeds: Sequence[int]) -> Bound | None:
        """The tightest known bound on the sum rate. The benchmark reports a policy that exceeds it as a bug.

        Among the built-in tasks, it is the exact memoryless optimum for a steady network with K = 0, and else the
        scheduled ceiling. With queues at the receiver's tasks, and on Rach and Lte, it is the offered load. On Noma it
        is a scheduler that sees all gains. Elsewhere none is known for SIC, realistic channels, Churn, Coexist, unequal
        SNRs with backoff or nodes that see their fading, and none is checked for a user's scenario without queues.

        Args:
            steps: arrays [episode, step], as a metric gets them.
            seeds: each episode's seed.

        Returns:
            The bound's name and its value for each episode, or None if no bound is known.
        """
        return None

    def require_time_limit(self, purpose: str) -> None:
        """Refuse episodes without a time limit.

        Args:
            purpose: what needs one, for the error.
        """
        if self.max_episode_steps == checks.MAX_SLOTS:
            raise ValueError(
                f"max_episode_steps must be a whole number from 1 for {purpose}, got -1 or None, which mean no limit"
            )

    def check_scoring(self) -> None:
        """Refuse options under which a score would mislead. Training, tuning and the benchmark call this."""

    def policy_option_names(self) -> list[str]:
        """Name the options that a policy may bring along, since they change only what it sees or how it acts.

        Returns:
            Their names.
        """
        return list(self.view.policy_options)

    def extra_information(self) -> list[str]:
        """Say what a policy sees or hears here that it would not in the task as it was registered.

        Returns:
            A label for each, such as "hears broadcast".
        """
        return [] if self.default_view is None else self.view.extra_information(self.default_view)

    def unused_options(self) -> dict[str, str]:
        if self.uses_threads:
            return {}
        return {"num_threads": "on a task that is played on one thread"}
