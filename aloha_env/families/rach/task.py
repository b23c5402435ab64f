"""The task in which a base station bars a burst of devices from the LTE random-access channel."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from aloha_env import checks
from aloha_env.core import Metric, Task, last_of
from aloha_env.core.engine import Info
from aloha_env.core.metrics import PerEpisode, Steps
from aloha_env.core.task import Bound
from aloha_env.families.rach import truth
from aloha_env.families.rach.bursts import (
    DRAWN_FROM,
    LONGEST_TIMER,
    MOST_BARRING_MS,
    MOST_MS,
    STEP_MS,
    STEP_SLOTS,
    DeviceBursts,
)
from aloha_env.families.rach.engine import RachEngine
from aloha_env.families.rach.view import BarringView
from aloha_env.families.receiver.actions import ActionMap
from aloha_env.families.receiver.rewards import DeliveredLessDelay, Reward
from aloha_env.families.receiver.scenarios import values_to_draw
from aloha_env.families.receiver.task import ReceiverTask
from aloha_env.network import ONE_BIT_THRESHOLD
from aloha_env.options import NOT_AN_OPTION, Boolean, ListOf, Number, OptionValues, Whole, option, same_as


def _for_each_device(key: str) -> PerEpisode:
    def share(steps: Steps) -> np.ndarray:
        return last_of(key)(steps) / last_of("num_nodes")(steps)

    return share


SERVED_SHARE = Metric(
    "served_share",
    _for_each_device("served"),
    "The share of the devices that were served.",
    heading="served",
    number_format=".2%",
    headline="{:.1%} served",
)
OTHER_METRICS = (
    Metric(
        "delay_ms",
        last_of("delay_ms"),
        "The mean time from waking to service, of the served devices.",
        unit="ms",
        heading="delay (ms)",
        number_format=",.0f",
        headline="delay {:,.0f} ms",
    ),
    Metric(
        "p95_delay_ms",
        last_of("p95_delay_ms"),
        "The 95th percentile of the served devices' delays.",
        unit="ms",
        heading="95% delay (ms)",
        number_format=",.0f",
    ),
    Metric("attempts", last_of("attempts"), "The mean attempts of the served devices.", number_format=".2f"),
    # As a share of all preambles, a slow policy's collisions would look fewer.
    Metric(
        "collisions_per_device",
        _for_each_device("collisions"),
        "The preambles that had several senders, over the number of devices.",
        heading="collisions a device",
        number_format=".2f",
    ),
)


_BURST_OPTIONS = (*DRAWN_FROM, *DRAWN_FROM.values())
# A tenth of a served device for each second of waiting. Giving up must cost more than any wait that it saves.
_REWARD = DeliveredLessDelay(delay_cost=5e-4, drop_cost=4.0)
_MIN_TRANSMIT_PROB = 1e-3


@dataclass(frozen=True, kw_only=True)
class RachTask(Task):
    """In each step the base station picks a barring level, until every device is served or has given up."""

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
    max_episode_steps: int = 500

    parts = ("scenario", "reward")
    grid_options = _BURST_OPTIONS
    drawn_from = DRAWN_FROM
    uses_threads = True
    episodes_at_once = 32  # Each holds megabytes of devices.
    steady = False

    def __post_init__(self) -> None:
        super().__post_init__()
        factors = self.barring_factors
        if factors is not None and any(low >= high for low, high in itertools.pairwise([*factors, 1])):
            raise ValueError(
                f"barring_factors must rise and stay under 1, got {checks.show(factors)}: "
                "the level that bars nobody is added for you"
            )
        if self.barring_time_ms > 0 and not self.first_attempts_only:
            raise ValueError(
                f"barring_time_ms={self.barring_time_ms:g} needs first_attempts_only=True. "
                "To bar every attempt, give barring_time_ms=0"
            )

    @cached_property
    def as_receiver_task(self) -> ReceiverTask:
        """The same networks under a receiver that sets q, without the rules that only a cell has."""
        return ReceiverTask(
            scenario=self.scenario,
            actions=ActionMap(0, (ONE_BIT_THRESHOLD, ONE_BIT_THRESHOLD), self.view.min_transmit_prob),
            slots_per_step=STEP_SLOTS,
            feedback="counts",
            fairness_over="packets",
            num_threads=self.num_threads,
        )

    @property
    def step_slots(self) -> int:
        return STEP_SLOTS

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
        )

    def engine(self, count: int) -> RachEngine:
        return RachEngine(self, count)

    def state_space(self) -> Box:
        return truth.state_space()

    def reference_name(self) -> str:
        return "offered load"

    def metrics(self) -> Sequence[Metric]:
        return [dataclasses.replace(SERVED_SHARE, at_least=self.least_served), *OTHER_METRICS]

    def strict_bound(self, steps: Steps, seeds: Sequence[int]) -> Bound:
        return Bound("offered load", steps["optimal_sum_rate"].sum(axis=1) / steps["played"].sum(axis=1))

    def truncation_reward(self, info: Info) -> np.ndarray:
        """Those who still wait count as given up, or barring them past the time limit would be cheaper than a jam."""
        drop_cost = getattr(self.reward, "drop_cost", 0)  # A user's reward may have no price for that.
        return -drop_cost * info["waiting"] / (STEP_SLOTS * info["num_channels"])

    def check_scoring(self) -> None:
        for task in (self, *map(self.for_episode, self.grid)):
            burst_end = task.scenario.range_of("burst_start_ms")[1] + task.scenario.range_of("burst_ms")[1]
            last_return = burst_end + LONGEST_TIMER * self.barring_time_ms
            if last_return > self.max_episode_steps * STEP_MS:
                raise ValueError(
                    f"a device may wake or return from barring after {last_return:,.0f} ms, so a score needs "
                    f"max_episode_steps={math.ceil(last_return / STEP_MS)} or more, got {self.max_episode_steps}"
                )

    def reset_option_names(self) -> list[str]:
        return list(_BURST_OPTIONS)

    def unused_options(self) -> dict[str, str]:
        unused = {}
        if self.scenario.max_attempts == 1:
            unused["backoff_ms"] = "with max_attempts=1, since no device tries again"
        if self.barring_factors is not None:
            unused["min_transmit_prob"] = "with barring_factors, which give each level's q"
        return unused

    def _implied_options(self, given: OptionValues) -> dict[str, Any]:
        return values_to_draw(given, DRAWN_FROM)
