"""The options of the random-access channel's tasks, and what their engine needs to know of them."""

import itertools
from dataclasses import dataclass, field
from functools import cached_property

from gymnasium.spaces import Box

from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.core import Task
from aloha_env.families.rach import truth
from aloha_env.families.rach.bursts import (
    MOST_BARRING_MS,
    MOST_MS,
    MOST_PERIOD_MS,
    SLOT_MS,
    TICK_MS,
    TICK_SLOTS,
    DeviceBursts,
)
from aloha_env.families.rach.view import BarringView
from aloha_env.families.receiver.actions import ActionMap
from aloha_env.families.receiver.rewards import DeliveredLessDelay, Reward
from aloha_env.families.receiver.task import ReceiverTask
from aloha_env.network import ONE_BIT_THRESHOLD
from aloha_env.options import NOT_AN_OPTION, Boolean, ListOf, Number, Whole, option, same_as

# A tenth of a served device for each second of waiting. Giving up must cost more than any wait that it saves.
_REWARD = DeliveredLessDelay(delay_cost=5e-4, drop_cost=4.0)
_MIN_TRANSMIT_PROB = 1e-3


@dataclass(frozen=True, kw_only=True)
class RachRules(Task):
    """What is played. `RachTask` adds the engine and the scoring."""

    scenario: DeviceBursts = field(default=DeviceBursts(), metadata=NOT_AN_OPTION)
    reward: Reward = same_as(ReceiverTask, "reward", default=_REWARD)
    num_grants: int = option(15, Whole(1, checks.MAX_CHANNELS), "The most devices that can be served in a slot.")
    backoff_ms: float = option(20.0, Number(0, MOST_MS), "The longest backoff after a failure.", "ms")
    min_transmit_prob: float = same_as(
        ActionMap,
        "min_transmit_prob",
        default=_MIN_TRANSMIT_PROB,
        help="The q of barring level 0. Lower it for backlogs beyond 40,000, and train anew.",
    )
    barring_factors: tuple[float, ...] | None = option(
        None,
        ListOf(Number(0, 1), 1, 255),
        "The q of each barring level, in rising order and under 1. One more level bars nobody.",
        if_none="16 levels on a log scale",
    )
    first_attempts_only: bool = option(
        False, Boolean(), "Whether a device is barred only before its first attempt, and not before each."
    )
    barring_time_ms: float = option(
        0.0,
        Number(0, MOST_BARRING_MS),
        "The mean wait of a barred device. With 0 it is checked in every slot. More needs first_attempts_only.",
        "ms",
    )
    see_collisions: bool = option(
        True, Boolean(), "Whether the base station can tell collided preambles from idle ones."
    )
    period_ms: int = option(
        TICK_MS, Whole(TICK_MS, MOST_PERIOD_MS), "The length of a step, in which a level holds. A multiple of 80.", "ms"
    )
    notice: bool = option(
        False, Boolean(), "Whether a level is announced first, and holds in the step after the coming one."
    )
    max_episode_steps: int = 500

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.period_ms % TICK_MS:
            raise InputError(f"period_ms must be a multiple of {TICK_MS}, got {self.period_ms}")
        factors = self.barring_factors
        if factors is not None and any(low >= high for low, high in itertools.pairwise([*factors, 1])):
            raise InputError(
                f"barring_factors must rise and stay under 1, got {checks.show(factors)}: "
                "the level that bars nobody is added for you"
            )
        if self.barring_time_ms > 0 and not self.first_attempts_only:
            raise InputError(
                f"barring_time_ms={self.barring_time_ms:g} needs first_attempts_only=True. "
                "To bar every attempt, give barring_time_ms=0"
            )

    @cached_property
    def as_receiver_task(self) -> ReceiverTask:
        """The same networks under a receiver that sets q in each tick, without the rules that only a cell has."""
        return ReceiverTask(
            scenario=self.scenario,
            actions=ActionMap(0, (ONE_BIT_THRESHOLD, ONE_BIT_THRESHOLD), self.view.min_transmit_prob),
            slots_per_step=TICK_SLOTS,
            feedback="counts",
            fairness_over="packets",
            num_threads=self.num_threads,
        )

    @property
    def step_slots(self) -> int:
        return self.period_ms // SLOT_MS

    @property
    def view(self) -> BarringView:
        return BarringView(
            self.task_id,
            # Where it does nothing, it must not keep a stored policy from playing.
            self.min_transmit_prob if self.barring_factors is None else _MIN_TRANSMIT_PROB,
            self.barring_factors,
            self.first_attempts_only,
            self.barring_time_ms,
            self.see_collisions,
            self.period_ms,
            self.notice,
        )

    def state_space(self) -> Box:
        return truth.state_space(self.notice)
