"""Nodes: a fixed set of nodes under fading, each of which decides in each slot whether to send."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from aloha_env import checks, theory
from aloha_env.core.metrics import Steps
from aloha_env.core.task import Bound
from aloha_env.families.common import references
from aloha_env.families.common.references import reference, reference_name
from aloha_env.families.common.slot_task import stored_options_for_new_snrs
from aloha_env.families.nodes.engine import NodeEngine
from aloha_env.families.nodes.lineup import MAX_AGENTS, Lineup, lasting_stays
from aloha_env.families.nodes.task import DecisionTask
from aloha_env.network import CHANNEL_OPTIONS, ONE_BIT_THRESHOLD, THRESHOLD, Network, channel_of
from aloha_env.options import Boolean, Choice, OptionValues, Whole, option, same_as

DEFAULT_NODES = 10


@dataclass(frozen=True, kw_only=True)
class NodeTask(DecisionTask):
    """Every episode has the same network, and all of its nodes but the legacy ones are agents."""

    num_nodes: int | None = same_as(
        Network, "num_nodes", values=Whole(1, MAX_AGENTS), if_none=f"{DEFAULT_NODES}, or one for each value of snr_db"
    )
    snr_db: float | tuple[float, ...] = same_as(Network, "snr_db", default=20.0)
    receiver: str = same_as(Network, "receiver")
    threshold: float | None = option(
        None, THRESHOLD, "The linear SINR threshold mu, common to all nodes.", if_none="the memoryless optimum's"
    )
    see_fading: bool = option(False, Boolean(), "Whether a node sees its own fading gain before it decides.")
    reward: str = option(
        "individual",
        Choice("individual", "shared"),
        "Whether a node is paid for its own delivered bits and energy, or for those of all nodes.",
    )
    max_episode_steps: int = 1000

    grid_options = ("num_nodes", "snr_db")

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole_number("num_nodes", self.network.num_nodes, 1, MAX_AGENTS)

    @cached_property
    def network(self) -> Network:
        """The network of the agents alone."""
        if self.num_nodes is None and not isinstance(self.snr_db, tuple):
            return self.network_of(DEFAULT_NODES, self.snr_db)
        return self.network_of(self.num_nodes, self.snr_db)

    @cached_property
    def saturated_network(self) -> Network:
        """The agents and the legacy nodes, always with a packet and on the paper's channel."""
        agents = self.network
        legacy_snrs = [agents.mean_snr_db if node.snr_db is None else node.snr_db for node in self.mix]
        snrs = np.concatenate([np.broadcast_to(agents.snr_db, agents.num_nodes), legacy_snrs])
        return Network(snr_db=snrs, receiver=self.receiver, num_channels=self.num_channels)

    @property
    def agent_shape(self) -> tuple[int, ...]:
        return (self.network.num_nodes,)

    @property
    def receiver_name(self) -> str:
        return self.receiver

    @property
    def sees_fading(self) -> bool:
        return self.see_fading

    @property
    def shares_reward(self) -> bool:
        return self.reward == "shared"

    @cached_property
    def threshold_in_force(self) -> float:
        if self.threshold is not None:
            return self.threshold
        if self.receiver == "collision":
            return ONE_BIT_THRESHOLD
        return theory.memoryless_optimum(self.saturated_network).threshold

    @cached_property
    def _lineup(self) -> Lineup:
        """Its reference is the saturated network's, as where the receiver acts."""
        everyone = self.saturated_network
        rate = float(reference(everyone, self.threshold_in_force).sum_rate)
        network = self.network_of(everyone.num_nodes, everyone.snr_db)
        return Lineup(network, lasting_stays(self.agents_at_once), self.mix, rate)

    def lineup(self, rng: np.random.Generator) -> Lineup:
        return self._lineup

    def engine(self, count: int) -> NodeEngine:
        return NodeEngine(self, count)

    def reference_name(self) -> str:
        return reference_name(dataclasses.replace(self.saturated_network, **channel_of(self)))

    def strict_bound(self, steps: Steps, seeds: Sequence[int]) -> Bound | None:
        network = self.saturated_network
        if self.see_fading or any(channel_of(self).values()) or network.receiver != "capture" or not network.equal_snrs:
            return None
        counts = np.full((len(seeds), 1), network.num_nodes)
        return references.scheduled_bound(counts, np.full(len(seeds), network.snr_db), self.num_channels)

    def reset_option_names(self) -> list[str]:
        return ["num_nodes", "snr_db", *CHANNEL_OPTIONS, *super().reset_option_names()]

    def _implied_options(self, given: OptionValues) -> dict[str, Any]:
        if checks.is_sequence(given.get("snr_db")):
            return {"num_nodes": None}  # An SNR for each node outranks the task's own n.
        if "snr_db" in given and isinstance(self.snr_db, tuple):
            return {"num_nodes": self.network.num_nodes}
        return {}

    def _stored_options_to_keep(self, stored: OptionValues, given: OptionValues) -> dict[str, Any]:
        return stored_options_for_new_snrs(stored, given)
