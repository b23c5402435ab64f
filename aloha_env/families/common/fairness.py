"""Fairness as a metric: Jain's index of the nodes' successes, over windows of slots."""

from dataclasses import dataclass

import numpy as np

from aloha_env import checks
from aloha_env.core import Metric, Task, Whole, last_of, option
from aloha_env.core.metrics import Steps


@dataclass(frozen=True, kw_only=True)
class TaskWithFairness(Task):
    """A task whose info has the "fairness" of the last complete window, and whose engine has "open_fairness"."""

    fairness_window: int = option(
        checks.FAIRNESS_WINDOW, Whole(1, 10**9), "The length of a window of the fairness index.", "slots"
    )

    def fairness_metric(self) -> Metric:
        return Metric(
            "fairness",
            self._mean_over_windows,
            "Jain's index of the nodes' successes, averaged over windows of fairness_window slots.",
            at_least=self.least_fairness or None,
            trades_with_rate=True,
        )

    def _mean_over_windows(self, steps: Steps) -> np.ndarray:
        """The unfinished window at an episode's end counts by its share of a whole one."""
        slots = self.step_slots * steps["played"].cumsum(axis=1)
        windows_in_step = np.diff(slots // self.fairness_window, axis=1, prepend=0)
        whole, rest = np.divmod(slots[:, -1], self.fairness_window)
        share = rest / self.fairness_window
        total = (steps["fairness"] * windows_in_step).sum(axis=1) + share * last_of("open_fairness")(steps)
        return total / (whole + share)
