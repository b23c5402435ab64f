"""Coexist: one node learns to share a collision channel with legacy nodes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.core.engine import Generators, Info, Report
from aloha_env.families.nodes.engine import NodeEngine
from aloha_env.families.nodes.lineup import Lineup, lasting_stays
from aloha_env.families.nodes.task import DecisionTask
from aloha_env.families.nodes.view import LoneNodeView
from aloha_env.neighbours import LegacyNode, Mix
from aloha_env.options import Choice, option, same_as
from aloha_env.theory.coexistence import OBJECTIVES, best_coexistence


class CoexistEngine(NodeEngine):
    def __init__(self, task: DecisionTask, count: int, proportional: bool) -> None:
        super().__init__(task, count)
        self._proportional = proportional
        self._merits = np.zeros(self.count)
        self._rewards = np.zeros(self.count)

    def start_episodes(self, indices: Sequence[int], rngs: Generators, task: DecisionTask) -> None:
        super().start_episodes(indices, rngs, task)
        self._merits[indices] = 0
        self._rewards[indices] = 0

    def checked_actions(self, actions: ArrayLike, batch_shape: tuple[int, ...]) -> np.ndarray:
        actions = checks.plain(actions)
        if isinstance(actions, np.ndarray) and actions.shape == (*batch_shape, 1):
            actions = actions[..., 0]
        return super().checked_actions(actions, batch_shape).reshape(self.count, 1)

    def step(self, actions: np.ndarray, playing: np.ndarray | None = None) -> Report:
        report = super().step(actions, playing)
        self._rewards = self._slot.rewards[:, 0].copy()
        if self._proportional:
            # The rise of the objective takes the place of the sum rate, so an episode's rewards add up to its value.
            before, self._merits = self._merits, self._proportional_merits()
            self._rewards += self._merits - before - report.info()["sum_rate"]
        return report

    def _proportional_merits(self) -> np.ndarray:
        """The number of nodes times the geometric mean of their successes so far, for one channel."""
        counts, successes = self.batch.networks.header["num_nodes"], self.batch.networks.nodes["successes"]
        in_network = np.arange(successes.shape[1]) < counts[:, None]
        with np.errstate(divide="ignore"):
            return (
                counts
                * np.exp(np.log(np.where(in_network, successes, 1)).sum(axis=1) / counts)
                / self.task.num_channels
            )

    def report(self) -> Report:
        report = super().report()
        return report._replace(observations=report.observations[:, 0], extras={})

    def single_reward(self, report: Report, info: Info) -> float:
        return self._rewards.item(0)

    def rewards(self, report: Report, playing: np.ndarray | None = None) -> np.ndarray:
        return self._rewards.copy()


TDMA_PROB = 0.6
TDMA_FRAMES = range(2, 11)


def _aloha_mixes(count: int, most_tenths: int) -> list[Mix]:
    return [(LegacyNode(prob=tenths / 10),) * count for tenths in range(1, most_tenths + 1)]


# A drawn mix takes one of these protocols, and then one of its mixes. The last, with no node, needs TDMA beside it.
MIXES_BY_PROTOCOL: tuple[list[Mix], ...] = (
    _aloha_mixes(1, 8) + _aloha_mixes(2, 5) + _aloha_mixes(3, 5),
    [(LegacyNode(window=window),) for window in range(2, 9)],
    [(LegacyNode(window=window, doublings=2),) for window in range(2, 5)],
    [()],
)
# An environment has room for this many, so that `reset` can be given another mix.
_LEGACY_NODES_FOR_RESETS = 8


def random_mix(rng: np.random.Generator) -> Mix:
    """Perhaps a TDMA node that sends in up to half of its frame, and nodes of one other protocol."""
    with_tdma = rng.random() < TDMA_PROB
    protocols = MIXES_BY_PROTOCOL if with_tdma else MIXES_BY_PROTOCOL[:-1]
    mixes = protocols[rng.integers(len(protocols))]
    others = mixes[rng.integers(len(mixes))]
    if not with_tdma:
        return others
    length = int(rng.integers(TDMA_FRAMES.start, TDMA_FRAMES.stop))
    frame = rng.permutation(length) <= rng.integers(length // 2)
    return LegacyNode(frame=tuple(frame.tolist())), *others


@dataclass(frozen=True, kw_only=True)
class CoexistTask(DecisionTask):
    """One agent, which is paid for the successes of all nodes, beside a hidden mix of legacy nodes."""

    legacy: tuple[str, ...] | None = same_as(DecisionTask, "legacy", if_none="drawn")
    objective: str = option(
        "sum", Choice(*OBJECTIVES), "What is rewarded: the sum of all nodes' successes, or their geometric mean."
    )
    broadcast: bool = True
    max_episode_steps: int = 2000

    grid_options = ("legacy",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.packet_bits is not None and self.objective != "sum":
            raise InputError(f"objective={self.objective!r} counts whole transmissions: leave out packet_bits")
        if self.legacy is not None:
            best_coexistence(self.mix, self.objective, self.num_channels)  # It refuses a mix that has no reference.

    @property
    def agents_at_once(self) -> int:
        return 1

    @property
    def most_legacy_nodes(self) -> int:
        return max(len(self.mix), _LEGACY_NODES_FOR_RESETS)

    def lineup(self, rng: np.random.Generator) -> Lineup:
        mix = random_mix(rng) if self.legacy is None else self.mix
        best = best_coexistence(mix, self.objective, self.num_channels)
        return Lineup(self.network_of(1 + len(mix)), lasting_stays(1), mix, best.value / self.num_channels)

    @property
    def view(self) -> LoneNodeView:
        return LoneNodeView(self.task_id, self.columns, self.num_channels)

    def engine(self, count: int) -> CoexistEngine:
        return CoexistEngine(self, count, proportional=self.objective == "proportional")

    def reference_name(self) -> str:
        left_out = {
            "queues": self.arrival_rate is not None,
            "energy costs": self.energy_cost,
            "lost acknowledgements": self.ack_loss,
        }
        names = " or ".join(name for name, is_there in left_out.items() if is_there)
        return f"model-aware optimum without {names}" if names else "model-aware optimum"

    def scored_rewards(self, rewards: np.ndarray, info: Info) -> np.ndarray:
        return rewards

    def reset_option_names(self) -> list[str]:
        return ["legacy", *super().reset_option_names()]
