"""Churn: nodes join and leave a collision channel, and each decides in each slot whether to send."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.core import Metric
from aloha_env.core.metrics import sum_of
from aloha_env.families.nodes import schedules
from aloha_env.families.nodes.engine import NodeEngine
from aloha_env.families.nodes.fixed_set import NodeTask
from aloha_env.families.nodes.lineup import MAX_AGENTS, Lineup, lasting_stays
from aloha_env.families.nodes.task import DecisionTask
from aloha_env.options import Interval, Number, OptionValues, Whole, option, same_as


@dataclass(frozen=True, kw_only=True)
class ChurnTask(DecisionTask):
    """Nodes come and go by a schedule, or at random.

    At random, each episode draws a first size and a target size. Nodes arrive and stay for `mean_stay` slots on
    average, so that their number drifts toward the target. It never leaves `num_nodes_range`.
    """

    num_nodes: int | None = same_as(
        NodeTask, "num_nodes", help="Fixes both the first number of nodes and its target.", if_none="drawn"
    )
    num_nodes_range: tuple[float, float] = option(
        (5, 50),
        Interval(Whole(1, MAX_AGENTS)),
        "Where the first number of nodes and its target are drawn from, on a log scale. The number stays inside.",
    )
    mean_stay: float = option(3000.0, Number(2, 1e15), "How long a node stays, on average.", "slots")
    schedule: schedules.Schedule | None = option(
        None,
        schedules.Schedules(),
        "When each node joins and leaves, in order of joining. Some node must be there in every slot.",
        "slots",
        if_none="at random",
    )
    reward: str = same_as(NodeTask, "reward")
    broadcast: bool = True
    max_episode_steps: int = 3000

    grid_options = ("schedule", "num_nodes", "num_nodes_range")
    drawn_from = {"num_nodes": "num_nodes_range"}

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.schedule is None:
            self.require_time_limit("nodes that come and go at random")
            # At most one node joins or leaves in a slot.
            most = self._size_limits[1]
            checks.number(f"mean_stay for {most} nodes", self.mean_stay, 2 * most, 1e15)
        if self.agents_per_episode > MAX_AGENTS:
            raise InputError(
                f"an episode could see {self.agents_per_episode:,} nodes, and the limit is {MAX_AGENTS:,}: "
                "lower max_episode_steps or raise mean_stay"
            )

    @property
    def _size_limits(self) -> tuple[int, int]:
        """The fewest and the most nodes at once, without a schedule."""
        fewest, most = self.num_nodes_range
        if self.num_nodes is not None:
            fewest, most = min(fewest, self.num_nodes), max(most, self.num_nodes)
        return int(fewest), int(most)

    @cached_property
    def _scheduled_stays(self) -> np.ndarray | None:
        return None if self.schedule is None else schedules.scheduled_stays(self.schedule, self.max_episode_steps)

    @property
    def agent_shape(self) -> tuple[int, ...]:
        if self._scheduled_stays is None:
            return (self._size_limits[1],)
        return (int(self._scheduled_stays[:, 2].max()) + 1,)

    @property
    def agents_per_episode(self) -> int:
        if self._scheduled_stays is None:
            return schedules.most_random_stays(self._size_limits[1], self.mean_stay, self.max_episode_steps)
        return len(self._scheduled_stays)

    @property
    def shares_reward(self) -> bool:
        return self.reward == "shared"

    @property
    def info_keys(self) -> tuple[str, ...]:
        return (*super().info_keys, "num_nodes", "newcomers", "newcomers_waiting")

    def lineup(self, rng: np.random.Generator) -> Lineup:
        network = self.network_of(self.agents_at_once + len(self.mix))
        if self._scheduled_stays is not None:
            return Lineup(network, self._scheduled_stays, self.mix, reference=1.0)
        first, target = self._draw_size(rng), self._draw_size(rng)
        chain = schedules.BirthsAndDeaths(target, self._size_limits, self.mean_stay, self.max_episode_steps)
        stays = chain.stays_after(0, lasting_stays(first), rng)
        return Lineup(network, stays, self.mix, reference=1.0, stays_after=chain.stays_after)

    def _draw_size(self, rng: np.random.Generator) -> int:
        # It is always drawn, so that fixing it leaves the later draws as they were.
        fewest, most = self.num_nodes_range
        drawn = round(fewest * (most / fewest) ** rng.random())
        return self.num_nodes or drawn

    def engine(self, count: int) -> NodeEngine:
        return NodeEngine(self, count)

    def reference_name(self) -> str:
        if self.num_channels > 1:
            return "a packet in every slot on every channel"
        return "a packet in every slot"

    def metrics(self) -> Sequence[Metric]:
        newcomer_wait = Metric(
            "newcomer_wait",
            sum_of("newcomers_waiting"),
            "The mean time to a first success, of all nodes that joined after the start.",
            weights=sum_of("newcomers"),
            unit="slots",
            heading="newcomer wait",
            number_format=",.0f",
            at_most=self.registration.limits.get("longest_wait"),
        )
        return [*super().metrics(), newcomer_wait]

    def reset_option_names(self) -> list[str]:
        if self.schedule is None:
            return ["num_nodes", *super().reset_option_names()]
        return super().reset_option_names()

    def unused_options(self) -> dict[str, str]:
        unused = super().unused_options()
        fewest, most = self._size_limits
        if fewest == most:
            unused["mean_stay"] = "while num_nodes_range leaves no room to come or go"
        return unused

    def _implied_options(self, given: OptionValues) -> dict[str, Any]:
        for name in ("mean_stay", "num_nodes", "num_nodes_range"):
            if name in given:
                if given.get("schedule") is not None:
                    raise InputError(f"give schedule or {name}, got both: a schedule is not drawn")
                return {"schedule": None}
        if schedules.is_ramp(given.get("schedule")) and "max_episode_steps" not in self.chosen_options:
            return {"max_episode_steps": schedules.RAMP_SLOTS}
        return {}

    def _check_given_options(self, given: OptionValues) -> None:
        super()._check_given_options(given)
        only_schedule = "schedule" in given and "max_episode_steps" not in given
        if only_schedule and self.agents_per_episode < len(self.schedule or ()):
            raise InputError(
                f"some nodes of the schedule would join after the episode's {self.max_episode_steps:,} slots: "
                "give the max_episode_steps that you want"
            )
