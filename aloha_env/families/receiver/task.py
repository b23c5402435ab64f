"""The task in which one agent, the receiver, sets the threshold and the transmission probabilities of a network."""

import dataclasses
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from aloha_env.checks import InputError
from aloha_env.core import Metric, ratio_of
from aloha_env.core.metrics import Steps, share_of
from aloha_env.core.task import Bound
from aloha_env.families.common import references
from aloha_env.families.common.references import reference, reference_name
from aloha_env.families.common.slot_task import refuse_unconfirmed_pair, stored_options_for_new_snrs
from aloha_env.families.receiver.engine import ReceiverEngine
from aloha_env.families.receiver.rules import ReceiverRules
from aloha_env.families.receiver.scenarios import (
    DRAWN_FROM,
    NetworkRanges,
    RandomNetworks,
    TwoGroups,
    checked_network,
)
from aloha_env.network import Network, Timeline, at_mean_snr, channel_of
from aloha_env.options import OptionValues, declared_options


def _mean_delay(steps: Steps) -> np.ndarray:
    delivered = steps["deliveries"]
    return share_of((steps["delay"] * delivered).sum(axis=1), delivered.sum(axis=1))


QUEUE_METRICS = (
    Metric(
        "delay",
        _mean_delay,
        "The mean delay of the delivered packets.",
        unit="slots",
        heading="delay",
        number_format=",.0f",
        headline="delay {:,.0f} slots",
    ),
    Metric("drop_share", ratio_of("drops", "arrivals"), "The share of packets that were dropped.", in_tables=False),
)


@dataclass(frozen=True, kw_only=True)
class ReceiverTask(ReceiverRules):
    """The scenario draws each episode's network. In each step, the agent picks a setting for a number of slots."""

    parts = ("scenario", "reward", "actions", "discrete")
    grid_options = ("scenario", "num_nodes", "snr_db", "num_nodes_range", "snr_db_range")
    drawn_from = DRAWN_FROM
    uses_threads = True

    def engine(self, count: int) -> ReceiverEngine:
        engine = ReceiverEngine(self, count)
        if isinstance(self.scenario, NetworkRanges) and (problem := self._out_of_range(self.scenario.corners())):
            warnings.warn(problem, stacklevel=2)
        return engine

    def sample_network(self) -> Network:
        """One of the task's networks, which stands for their receiver and their traffic."""
        drawn = self.scenario(np.random.default_rng(0))
        return drawn.at(0) if isinstance(drawn, Timeline) else checked_network(drawn)

    # Scoring.

    def reference_name(self) -> str:
        network = self.sample_network()
        if not self.in_units_of_c:
            return reference_name(network)
        equal_nodes = Network(1, 0, receiver=network.receiver, num_channels=network.num_channels)
        return f"{reference_name(equal_nodes)} at the mean SNR"

    def fairness_metric(self) -> Metric:
        metric = super().fairness_metric()
        if self.fairness_over == "packets":
            return metric
        return dataclasses.replace(
            metric, help="Jain's index of the nodes' delivered bits, averaged over windows of fairness_window slots."
        )

    def metrics(self) -> Sequence[Metric]:
        if self.sample_network().saturated:
            return [self.fairness_metric()]
        return [self.fairness_metric(), *QUEUE_METRICS]

    def strict_bound(self, steps: Steps, seeds: Sequence[int]) -> Bound | None:
        if not self.sample_network().saturated:
            return Bound("offered load", steps["optimal_sum_rate"].mean(axis=1))
        scenario = self.scenario
        if not isinstance(scenario, NetworkRanges) or scenario.receiver != "capture":
            return None
        drawn = [self.scenario(np.random.default_rng(seed)) for seed in seeds]
        if any(any(channel_of(one).values()) for one in drawn):
            return None
        steady = [one for one in drawn if isinstance(one, Network)]
        if steady and self.actions.cutoff_phase == 0:
            # Without backoff, a limit on attempts changes no rate.
            return references.memoryless_bound([network.on_paper_channel() for network in steady])
        if isinstance(scenario, TwoGroups) or not all(network.equal_snrs for network in steady):
            return None
        return references.scheduled_bound(steps["num_nodes"], steps["snr_db"], scenario.num_channels)

    def check_scoring(self) -> None:
        for task in (self, *map(self.for_episode, self.grid)):
            if isinstance(task.scenario, NetworkRanges):
                networks = task.scenario.corners()
            else:
                networks = [at_mean_snr(task.sample_network())]
            if problem := self._out_of_range(networks):
                raise InputError(problem)

    def _out_of_range(self, networks: Sequence[Network]) -> str | None:
        """Why no action reaches the optimum of one of the networks. A range that the user chose is meant as it is."""
        for network in networks:
            best = reference(network, self.actions.highest_threshold)
            probs = np.full(self.actions.cutoff_phase + 1, best.transmit_prob)
            if problem := self.actions.out_of_range(float(best.threshold), probs, ignored=self.chosen_options):
                where = f"{network.num_nodes:,} nodes at {network.mean_snr_db:g} dB"
                return f"no action reaches the optimum for {where}: {problem}"
        return None

    # Options.

    def policy_option_names(self) -> list[str]:
        return ["feedback", *declared_options(self.discrete)]

    def reset_option_names(self) -> list[str]:
        names = {*DRAWN_FROM, *DRAWN_FROM.values()}
        if isinstance(self.scenario, RandomNetworks) and not self.scenario.queued:
            names -= {"arrival_rate", "load_range"}  # Queues add keys to the info, so an episode cannot turn them on.
        return [name for name in declared_options(self.scenario) if name in names]

    def unused_options(self) -> dict[str, str]:
        unused: dict[str, str] = {}
        if isinstance(self.scenario, NetworkRanges):
            unused |= self.scenario.unused_options()
        if self.actions.cutoff_phase == 0:
            unused |= dict.fromkeys(("min_backoff_ratio", "discrete_ratio"), "without backoff: give a cutoff_phase")
        return unused

    def _implied_options(self, given: OptionValues) -> dict[str, Any]:
        return self.scenario.implied_options(given) if isinstance(self.scenario, NetworkRanges) else {}

    def _check_given_options(self, given: OptionValues) -> None:
        refuse_unconfirmed_pair(given)
        for name in declared_options(self.discrete):
            if name in given and name not in self.discrete.options():
                raise InputError(f"{name} does nothing with discrete_actions={self.discrete.discrete_actions!r}")
        if isinstance(self.scenario, RandomNetworks) and not self.scenario.queued:
            for name in ("arrivals", "buffer_size", "burst_slots", "latest_burst_slot", "packet_bits"):
                if name in given:
                    raise InputError(f"{name} needs queues: give an arrival_rate or a load_range")

    def _stored_options_to_keep(self, stored: OptionValues, given: OptionValues) -> dict[str, Any]:
        return super()._stored_options_to_keep(stored_options_for_new_snrs(stored, given), given)
