"""The task in which a base station bars a burst of devices from the LTE random-access channel."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from aloha_env.checks import InputError
from aloha_env.core import Metric, last_of
from aloha_env.core.engine import Info
from aloha_env.core.metrics import PerEpisode, Steps
from aloha_env.core.task import Bound
from aloha_env.families.rach.bursts import DRAWN_FROM, LONGEST_TIMER
from aloha_env.families.rach.engine import RachEngine
from aloha_env.families.rach.rules import RachRules
from aloha_env.families.receiver.scenarios import values_to_draw
from aloha_env.options import OptionValues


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


@dataclass(frozen=True, kw_only=True)
class RachTask(RachRules):
    """In each step the base station picks a barring level, until every device is served or has given up."""

    parts = ("scenario", "reward")
    grid_options = _BURST_OPTIONS
    drawn_from = DRAWN_FROM
    uses_threads = True
    episodes_at_once = 32  # Each holds megabytes of devices.
    steady = False

    def engine(self, count: int) -> RachEngine:
        return RachEngine(self, count)

    def reference_name(self) -> str:
        return "offered load"

    def metrics(self) -> Sequence[Metric]:
        served = dataclasses.replace(SERVED_SHARE, at_least=self.registration.limits.get("least_served"))
        return [served, *OTHER_METRICS]

    def strict_bound(self, steps: Steps, seeds: Sequence[int]) -> Bound:
        return Bound("offered load", steps["optimal_sum_rate"].sum(axis=1) / steps["played"].sum(axis=1))

    def truncation_reward(self, info: Info) -> np.ndarray:
        """Those who still wait count as given up, or barring them past the time limit would be cheaper than a jam."""
        drop_cost = getattr(self.reward, "drop_cost", 0)  # A user's reward may have no price for that.
        return -drop_cost * info["waiting"] / (self.step_slots * info["num_channels"])

    def check_scoring(self) -> None:
        for task in (self, *map(self.for_episode, self.grid)):
            burst_end = task.scenario.range_of("burst_start_ms")[1] + task.scenario.range_of("burst_ms")[1]
            last_return = burst_end + LONGEST_TIMER * self.barring_time_ms
            if last_return > self.max_episode_steps * self.period_ms:
                needed = math.ceil(last_return / self.period_ms)
                raise InputError(
                    f"a device may wake or return from barring after {last_return:,.0f} ms, so a score needs "
                    f"max_episode_steps={needed} or more, got {self.max_episode_steps}"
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
