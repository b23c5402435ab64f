"""Noma: nodes of hidden, unequal SNR see their own fading, and share a receiver that cancels interference."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.core.engine import Generators, Report
from aloha_env.core.metrics import Steps
from aloha_env.core.task import Bound
from aloha_env.families.common.slot_task import stored_options_for_new_snrs
from aloha_env.families.nodes.engine import NodeEngine, draw_gains
from aloha_env.families.nodes.fixed_set import DEFAULT_NODES, NodeTask
from aloha_env.families.nodes.lineup import MAX_AGENTS, Lineup, lasting_stays
from aloha_env.families.nodes.task import DecisionTask
from aloha_env.network import CHANNEL_OPTIONS, ONE_BIT_THRESHOLD, SNR_DB, THRESHOLD, Network
from aloha_env.options import Interval, OptionValues, option, same_as
from aloha_env.units import bits_per_packet, from_db, to_db

# The strict bound of an episode is a mean over this many slots. By default its standard error is under 0.5%.
_BOUND_SLOTS = 2000


class NomaEngine(NodeEngine):
    """Its info also has the hidden "node_snr_db", shape [env, agent], which is 0 at an index without a node."""

    def __init__(self, task: DecisionTask, count: int) -> None:
        super().__init__(task, count)
        self._levels = np.zeros((self.count, task.agents_at_once))

    def start_episodes(self, indices: Sequence[int], rngs: Generators, task: DecisionTask) -> None:
        super().start_episodes(indices, rngs, task)
        agents = task.agents_at_once
        self._levels[indices] = 0
        self._levels[indices, :agents] = to_db(self.batch.networks.nodes["snr"][indices, :agents])

    def report(self) -> Report:
        report = super().report()
        report.extras["node_snr_db"] = self._levels.copy()
        return report


@dataclass(frozen=True, kw_only=True)
class NomaTask(DecisionTask):
    """Each episode draws a mean SNR for each node. The receiver decodes the strongest packet first, and cancels it."""

    num_nodes: int | None = same_as(NodeTask, "num_nodes")
    snr_db: float | tuple[float, ...] | None = same_as(
        Network, "snr_db", help="Fixes the mean received SNR: one number, or one for each node.", if_none="drawn"
    )
    snr_db_range: tuple[float, float] = option(
        (5.0, 25.0), Interval(SNR_DB), "Where each node's mean SNR is drawn from, uniformly and independently.", "dB"
    )
    threshold: float = option(ONE_BIT_THRESHOLD, THRESHOLD, "The linear SINR threshold mu, common to all nodes.")
    see_fading: bool = same_as(NodeTask, "see_fading", default=True)
    reward: str = same_as(NodeTask, "reward")
    max_episode_steps: int = 1000

    grid_options = ("num_nodes", "snr_db", "snr_db_range")
    drawn_from = {"snr_db": "snr_db_range"}

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.snr_db, tuple):
            network = self.network_of(self.num_nodes, self.snr_db)  # It checks that the two options agree.
            checks.whole_number("num_nodes", network.num_nodes, 1, MAX_AGENTS)

    @property
    def agent_shape(self) -> tuple[int, ...]:
        if isinstance(self.snr_db, tuple):
            return (len(self.snr_db),)
        return (self.num_nodes or DEFAULT_NODES,)

    @property
    def receiver_name(self) -> str:
        return "sic"

    @property
    def threshold_in_force(self) -> float:
        return self.threshold

    @property
    def sees_fading(self) -> bool:
        return self.see_fading

    @property
    def shares_reward(self) -> bool:
        return self.reward == "shared"

    def lineup(self, rng: np.random.Generator) -> Lineup:
        # They are always drawn, so that fixing them leaves the later draws as they were.
        levels = rng.uniform(*self.snr_db_range, self.agents_at_once)
        if self.snr_db is not None:
            levels[:] = self.snr_db
        mean_level = to_db(from_db(levels).mean())
        legacy_levels = [mean_level if node.snr_db is None else node.snr_db for node in self.mix]
        network = self.network_of(None, [*levels, *legacy_levels])
        one_packet = float(bits_per_packet(self.threshold))
        return Lineup(network, lasting_stays(self.agents_at_once), self.mix, reference=one_packet)

    def engine(self, count: int) -> NomaEngine:
        return NomaEngine(self, count)

    def reference_name(self) -> str:
        if self.num_channels > 1:
            return "a packet in every slot on every channel"
        return "a packet in every slot"

    def strict_bound(self, steps: Steps, seeds: Sequence[int]) -> Bound:
        """No channel carries more than if one scheduler saw all gains, and had every node for that channel."""
        packets = []
        for seed in seeds:
            rng = np.random.default_rng(seed)
            network = self.lineup(rng).network
            powers = network.snr * draw_gains(rng, self.rician_k, (_BOUND_SLOTS, network.num_nodes))
            packets.append(most_decodable(powers, self.threshold).mean())
        return Bound("rate of a scheduler that sees all gains", np.array(packets) * bits_per_packet(self.threshold))

    def reset_option_names(self) -> list[str]:
        return ["num_nodes", "snr_db", "snr_db_range", *CHANNEL_OPTIONS, *super().reset_option_names()]

    def _implied_options(self, given: OptionValues) -> dict[str, object]:
        if "snr_db_range" in given and given.get("snr_db") is not None:
            raise InputError("give snr_db or snr_db_range, got both: a fixed value is not drawn")
        if checks.is_sequence(given.get("snr_db")):
            return {"num_nodes": None}  # An SNR for each node outranks the task's own n.
        if "snr_db" in given or "snr_db_range" in given:
            return {"num_nodes": self.agents_at_once, "snr_db": None}
        return {}

    def _stored_options_to_keep(self, stored: OptionValues, given: OptionValues) -> dict[str, object]:
        return super()._stored_options_to_keep(stored_options_for_new_snrs(stored, given), given)


def most_decodable(powers: np.ndarray, threshold: float) -> np.ndarray:
    """The most packets that SIC can decode in each slot, if the senders are chosen freely. Powers are [slot, node].

    It is best to go from the weakest node up, and to let each send that can be decoded over those chosen before it.
    """
    noise_and_weaker = np.ones(len(powers))
    packets = np.zeros(len(powers), int)
    for power in np.sort(powers, axis=1).T:
        sends = power >= threshold * noise_and_weaker
        noise_and_weaker[sends] += power[sends]
        packets += sends
    return packets
