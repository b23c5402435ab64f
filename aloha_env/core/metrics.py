"""Metrics: what a task reports of a policy beside its score, and the limits that the policy must keep."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import numpy as np

from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.options import set_fields

# What a batch of episodes recorded, as arrays [episode, step]. There is one for each key of `info` that holds a single
# number, one for "reward", and "played", which is true until the episode ends. All are 0 after that.
Steps = dict[str, np.ndarray]
PerEpisode = Callable[[Steps], np.ndarray]


@dataclass(frozen=True)
class Metric:
    """A figure that results show for each policy: the mean, over episodes, of one number for each.

    Args:
        name: its key in results and its column in the CSV file, such as "delay_ms".
        per_episode: turns the recorded steps into an array [episode]. It gets a dictionary with an array
            [episode, step] for each number in `info`. `mean_of`, `last_of` and `ratio_of` make the usual ones.
        help: a sentence that defines it.
        weights: for counts that may be 0 in an episode. The figure is then the total of `per_episode` over all
            episodes, divided by the total of this.
        unit: such as "slots" or "ms".
        heading: its heading in tables. By default, its name and unit.
        number_format: a format specification for its values, such as ".2%".
        at_least: a policy's score counts only if the metric is at least this.
        at_most: a policy's score counts only if the metric is at most this.
        headline: if given, the overview shows the value beside the score, in this template, such as "{:.1%} served".
        in_tables: whether tables show it. The JSON and CSV files always have it.
        trades_with_rate: whether the report plots the rate against it. More of it must be better.

    Example:
        >>> energy = Metric("energy", mean_of("joules"), "The energy that a step takes.", unit="J", at_most=2.0)
        >>> energy.shortfall(1.5), energy.shortfall(3.0)
        (0.0, 0.5)
    """

    name: str
    per_episode: PerEpisode
    help: str
    _: KW_ONLY
    weights: PerEpisode | None = None
    unit: str = ""
    heading: str = ""
    number_format: str = ".3f"
    at_least: float | None = None
    at_most: float | None = None
    headline: str = ""
    in_tables: bool = True
    trades_with_rate: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.isidentifier():
            raise InputError(f"a metric's name must be a word such as 'delay_ms', got {checks.show(self.name)}")
        if not self.heading:
            words = self.name.replace("_", " ")
            set_fields(self, heading=f"{words} ({self.unit})" if self.unit else words)

    def shortfall(self, value: float) -> float:
        """0 within the limits. Else the distance from the broken limit, as a share of it if it is above 1."""
        if self.at_least is not None and value < self.at_least:
            return (self.at_least - value) / max(abs(self.at_least), 1)
        if self.at_most is not None and value > self.at_most:
            return (value - self.at_most) / max(abs(self.at_most), 1)
        return 0.0


def share_of(values: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """values / totals, and 0 where there was nothing to be had."""
    return np.divide(values, totals, out=np.zeros(np.shape(values)), where=totals > 0)


def mean_of(key: str) -> PerEpisode:
    """A metric's `per_episode` that averages a key of `info` over an episode's steps."""
    return ratio_of(key, "played")


def last_of(key: str) -> PerEpisode:
    """A metric's `per_episode` that takes a key of `info` in an episode's last step."""

    def last(steps: Steps) -> np.ndarray:
        lengths = steps["played"].sum(axis=1)
        return steps[key][np.arange(len(lengths)), lengths - 1]

    return last


def ratio_of(numerator: str, denominator: str) -> PerEpisode:
    """A metric's `per_episode` that divides the sums of two keys of `info`. Where the second is 0, so is the ratio."""

    def ratio(steps: Steps) -> np.ndarray:
        return share_of(steps[numerator].sum(axis=1), steps[denominator].sum(axis=1))

    return ratio


def sum_of(*keys: str) -> PerEpisode:
    """A metric's `per_episode` or `weights` that adds up some keys of `info` over an episode's steps."""
    return lambda steps: np.sum([steps[key].sum(axis=1) for key in keys], axis=0)
