"""The options of the receiver's tasks, and what their engine needs to know of them."""

from dataclasses import dataclass, field
from functools import cached_property

from gymnasium.spaces import Box

from aloha_env import checks
from aloha_env.families.common.slot_task import TaskWithFairness
from aloha_env.families.receiver import truth
from aloha_env.families.receiver.actions import ActionMap
from aloha_env.families.receiver.channels import PlacedNetworks
from aloha_env.families.receiver.discrete import DiscreteActions
from aloha_env.families.receiver.observations import ObservationMap
from aloha_env.families.receiver.rewards import Reward, SumRate
from aloha_env.families.receiver.scenarios import (
    RandomNetworks,
    Scenario,
)
from aloha_env.families.receiver.view import ReceiverView
from aloha_env.options import NOT_AN_OPTION, Choice, Function, option, same_as


@dataclass(frozen=True, kw_only=True)
class ReceiverRules(TaskWithFairness):
    """What is played. `ReceiverTask` adds the engine and the scoring."""

    scenario: Scenario = option(
        RandomNetworks(),
        Function(named={"placed": PlacedNetworks()}),
        "Draws each episode's Network or Timeline from a random generator.",
    )
    reward: Reward = option(SumRate(), Function(), "Turns a step's info into its reward.")
    actions: ActionMap = field(default=ActionMap(), metadata=NOT_AN_OPTION)
    discrete: DiscreteActions = field(default=DiscreteActions(), metadata=NOT_AN_OPTION)
    slots_per_step: int = same_as(ObservationMap, "slots_per_step")
    feedback: str = same_as(ObservationMap, "feedback")
    fairness_over: str = option(
        "bits",
        Choice("bits", "packets"),
        "What the fairness index counts for each node. An index over packets can be padded with tiny ones.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.discrete:
            checks.number("discrete_ratio", self.discrete.discrete_ratio, self.actions.min_backoff_ratio, 1)

    @cached_property
    def observations(self) -> ObservationMap:
        return ObservationMap(self.actions.size, self.feedback, self.slots_per_step)

    @property
    def step_slots(self) -> int:
        return self.slots_per_step

    @property
    def view(self) -> ReceiverView:
        return ReceiverView(self.task_id, self.actions, self.observations, self.discrete)

    def state_space(self) -> Box:
        steps_from_last_action = self.discrete.discrete_actions == "steps"
        return truth.state_space(self.actions.cutoff_phase, self.actions.size if steps_from_last_action else 0)

    @property
    def in_units_of_c(self) -> bool:
        """Whether the reference is Theorem 3 at the mean SNR, also where SNRs differ."""
        return getattr(self.scenario, "in_units_of_c", False)
