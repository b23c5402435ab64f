"""What the tasks on the slot simulator share: fairness over windows of slots, and an SNR for each node."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.core import Metric, Task, Whole, last_of, option
from aloha_env.core.metrics import Steps
from aloha_env.options import OptionValues
from aloha_env.units import from_db, to_db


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
            at_least=self.registration.limits.get("least_fairness") or None,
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


def two_group_levels(num_nodes: int, mean_snr_db: float, ratio_db: float) -> np.ndarray:
    """Each node's SNR in dB, the strong half first."""
    offsets = np.where(np.arange(num_nodes) < num_nodes / 2, 0.0, -ratio_db)
    return mean_snr_db + offsets - to_db(from_db(offsets).mean())


def stored_options_for_new_snrs(stored: OptionValues, given: OptionValues) -> dict[str, Any]:
    """A run's options, with the number of nodes that fits the SNRs that are given now."""
    kept = dict(stored)
    if isinstance(stored.get("snr_db"), list):
        count = len(stored["snr_db"])
        resized = "num_nodes_range" in given or given.get("num_nodes") not in (None, count)
        if resized and "snr_db" not in given and "snr_db_range" not in given:
            raise InputError(f"this run has an SNR for each of {count} nodes: give a new snr_db too")
        if "snr_db" in given:
            kept.setdefault("num_nodes", count)  # A new common SNR keeps the number of nodes.
    if checks.is_sequence(given.get("snr_db")):
        kept.pop("num_nodes", None)
    return kept


def refuse_unconfirmed_pair(given: OptionValues) -> None:
    """Two SNRs are far more often meant as a range than as two nodes."""
    if checks.is_sequence(given.get("snr_db")) and len(given["snr_db"]) == 2 and given.get("num_nodes") is None:
        raise InputError(
            f"snr_db={checks.show(given['snr_db'])} would make a network of 2 nodes. Confirm that with num_nodes=2, "
            "or give a range as snr_db_range, if the task has that option"
        )
