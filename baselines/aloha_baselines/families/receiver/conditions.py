"""Which baselines apply to a receiver's task as it is played. Each function answers one question about the task."""

import numpy as np

from aloha_baselines.families.receiver import backoff_search
from aloha_env import Network
from aloha_env.families.receiver.rewards import FairSumRate, SumRate
from aloha_env.families.receiver.scenarios import NetworkRanges, RandomNetworks, TwoGroups
from aloha_env.families.receiver.task import ReceiverTask


def has_queues(task: ReceiverTask) -> bool:
    return not task.sample_network().saturated


def has_backoff(task: ReceiverTask) -> bool:
    return task.actions.cutoff_phase > 0


def theorems_hold(task: ReceiverTask) -> bool:
    """Whether the nodes are saturated and the receiver captures, as the paper's theorems assume."""
    network = task.sample_network()
    return network.saturated and network.receiver == "capture"


def has_formulas(task: ReceiverTask) -> bool:
    """Whether the best setting without backoff is known: nodes are saturated, and the score is not in units of C."""
    return task.sample_network().saturated and not task.in_units_of_c


def without_sic(task: ReceiverTask) -> bool:
    return task.sample_network().receiver != "sic"


def sic_with_power(task: ReceiverTask) -> bool:
    return task.sample_network().receiver == "sic" and task.feedback != "counts"


def one_probe_is_enough(task: ReceiverTask) -> bool:
    """Whether one step can measure a real channel's network for good, and any setting can follow."""
    is_precise = task.feedback != "counts" and task.slots_per_step >= 100 and not task.discrete
    return theorems_hold(task) and not _on_paper_channel(task) and _is_steady(task) and is_precise


def one_channel_with_counts(task: ReceiverTask) -> bool:
    return _theorems_on_one_channel(task) and task.feedback == "counts"


def one_channel_with_power(task: ReceiverTask) -> bool:
    return _theorems_on_one_channel(task) and task.feedback != "counts"


def has_unequal_snrs(task: ReceiverTask) -> bool:
    return _snrs_differ(task) and _theorems_on_one_channel(task) and has_formulas(task)


def needs_search(task: ReceiverTask) -> bool:
    """Whether no formula gives the optimum, and a search can: of a steady network, for a reward that it knows."""
    return _is_steady(task) and not _on_paper_channel(task) and type(task.reward) in (SumRate, FairSumRate)


def best_backoff_is_at_hand(task: ReceiverTask) -> bool:
    """Whether the best backoff is tabulated, or takes only one search."""
    scenario = task.scenario
    if not (isinstance(scenario, NetworkRanges) and has_backoff(task) and _theorems_on_one_channel(task)):
        return False
    if _snrs_differ(task) or not _on_paper_channel(task):
        return False
    if isinstance(scenario, RandomNetworks) and len(scenario.corners()) == 1:
        return True
    return backoff_search.is_tabulated(task.actions) and _within_default_ranges(scenario)


def _is_steady(task: ReceiverTask) -> bool:
    return isinstance(task.scenario(np.random.default_rng(0)), Network) and not has_queues(task)


def _theorems_on_one_channel(task: ReceiverTask) -> bool:
    return theorems_hold(task) and task.sample_network().num_channels == 1


def _on_paper_channel(task: ReceiverTask) -> bool:
    return task.sample_network().paper_channel and not task.in_units_of_c


def _snrs_differ(task: ReceiverTask) -> bool:
    return isinstance(task.scenario, TwoGroups) or not task.sample_network().equal_snrs


def _within_default_ranges(scenario: NetworkRanges) -> bool:
    fewest, most = NetworkRanges.num_nodes_range
    weakest, strongest = NetworkRanges.snr_db_range
    return all(
        fewest <= corner.num_nodes <= most and weakest <= corner.mean_snr_db <= strongest
        for corner in scenario.corners()
    )
