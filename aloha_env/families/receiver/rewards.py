"""Rewards, which are callables from a step's `info` to a number: the built-in ones, and how any of them is called."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.core.engine import Info, Report
from aloha_env.options import Number, check_options, option
from aloha_env.units import Numeric

# A reward with a true `vectorized` attribute gets arrays with one entry for each environment.
Reward = Callable[[Info], Numeric]
_NUMBERS = (float, int, np.number)


@dataclass(frozen=True)
class SumRate:
    """The step's sum rate, in bit/s/Hz."""

    vectorized: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_options(self)

    def __call__(self, info: Info) -> Numeric:
        return info["sum_rate"]


@dataclass(frozen=True)
class FairSumRate(SumRate):
    """sum_rate * min(1, fairness / fairness_floor)^1.5.

    A step's index is noisy. With this power the best setting's mean index is just above the floor; with 1 it
    would be just under.

    Bits are paid on the fairness of the window in which they were sent. Where steps end inside a window, its bits
    so far are paid on its index so far, and the next step takes that payment back. `info["open_window"]` then
    holds that window's summed rate and its index, before and after the step.
    """

    fairness_floor: float = option(0.5, Number(1e-9, 1), "The Jain index under which the reward falls.")

    def __call__(self, info: Info) -> Numeric:
        if "open_window" not in info:
            return self.paid(info["sum_rate"], info["fairness"])
        window = info["open_window"]
        rate_before, fairness_before = window[..., 0, 0], window[..., 0, 1]
        rate_now, fairness_now = window[..., 1, 0], window[..., 1, 1]
        for_closed_windows = self.paid(rate_before + info["sum_rate"] - rate_now, info["fairness"])
        return for_closed_windows + self.paid(rate_now, fairness_now) - self.paid(rate_before, fairness_before)

    def paid(self, rate: Numeric, fairness: Numeric) -> Numeric:
        share = np.minimum(fairness / self.fairness_floor, 1)
        return rate * share * np.sqrt(share)  # A power would round differently for arrays.


@dataclass(frozen=True)
class DeliveredLessDelay(SumRate):
    """sum_rate - delay_cost * backlog - drop_cost * drops.

    Summed over slots, the backlog is the total delay, so a packet is charged while it waits and not only
    if it is ever delivered. Like the sum rate, both charges are for one channel.
    """

    delay_cost: float = option(1e-3, Number(0, 1e9), "The charge for each waiting packet in each slot.", "bits")
    drop_cost: float = option(1.0, Number(0, 1e9), "The charge for each packet that is dropped or given up.", "bits")

    def __call__(self, info: Info) -> Numeric:
        if "backlog" not in info:
            raise InputError("this task's reward needs queues: give its networks an arrival_rate")
        channels = info.get("num_channels", 1)
        return (
            info["sum_rate"] - self.delay_cost / channels * info["backlog"] - self.drop_cost / channels * info["drops"]
        )


BUILT_IN_REWARDS = (SumRate, FairSumRate, DeliveredLessDelay)


def reward_of_one(reward: Reward, info: Info) -> float:
    """Call a reward on the info of one environment."""
    value = reward(info)
    if not (isinstance(value, _NUMBERS) and math.isfinite(value)):
        raise InputError(f"the reward callable must return a finite number, got {checks.show(value)}")
    return float(value)


def rewards_of_all(reward: Reward, report: Report, playing: np.ndarray | None) -> np.ndarray:
    """Call a reward for a batch. Environments that did not play get 0."""
    count = len(report.observations)
    if getattr(reward, "vectorized", False):
        values = np.array(reward(report.info()), float)
        if values.shape != (count,) or np.count_nonzero(np.isfinite(values)) < count:
            raise InputError(f"a vectorized reward must return {count} finite numbers, got {checks.show(values)}")
        return values if playing is None else values * playing
    values = np.zeros(count)
    for index in range(count):
        if playing is None or playing[index]:
            values[index] = reward_of_one(reward, report.info_of(index))
    return values
