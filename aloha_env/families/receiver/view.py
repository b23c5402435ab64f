"""What a policy in the receiver may know."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from gymnasium.spaces import Box, Discrete, Space
from numpy.typing import ArrayLike

from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.core import View
from aloha_env.families.receiver.actions import ActionMap
from aloha_env.families.receiver.discrete import DiscreteActions
from aloha_env.families.receiver.observations import FEEDBACK_LEVELS, Feedback, ObservationMap
from aloha_env.options import OptionValues, declared_options


@dataclass(frozen=True)
class ReceiverView(View):
    """The view of an agent that sets the threshold mu and the transmission probabilities q_0..q_K."""

    actions: ActionMap
    observations: ObservationMap
    discrete: DiscreteActions = dataclasses.field(default_factory=DiscreteActions)

    kind = "setting"
    helpers = ("encode_action", "decode_action", "decode_observation")

    @property
    def observation_space(self) -> Box:
        return self.observations.space()

    @property
    def action_space(self) -> Space:
        return Discrete(self.discrete.count) if self.discrete else self.actions.space()

    def is_first(self, observations: np.ndarray) -> np.ndarray:
        return ~self.observations.decode(observations).started

    def last_action(self, observations: np.ndarray) -> np.ndarray:
        return observations[:, self.observations.action_columns]

    def could_show(self, observations: np.ndarray, like: np.ndarray | None = None) -> bool:
        if not super().could_show(observations):
            return False
        # On several channels, the task's own observations are means, and not whole counts.
        if like is None or not self._counts_whole_slots(like):
            return True
        return self._counts_whole_slots(observations)

    def _counts_whole_slots(self, observations: np.ndarray) -> bool:
        slots = observations[:, :2] * self.observations.slots_per_step
        return np.allclose(slots, np.rint(slots), atol=1e-3)

    @property
    def policy_options(self) -> dict[str, Any]:
        return {"feedback": self.observations.feedback, **self.action_options}

    @property
    def action_options(self) -> dict[str, Any]:
        return self.discrete.options()

    @property
    def privilege(self) -> str | None:
        return "learned oracle" if self.observations.feedback == "full" else None

    def extra_information(self, default: Self) -> list[str]:
        feedback = self.observations.feedback
        if FEEDBACK_LEVELS.index(feedback) <= FEEDBACK_LEVELS.index(default.observations.feedback):
            return []
        return ["sees powers" if feedback == "power" else "sees the truth"]

    def encode_action(self, threshold: float, transmit_probs: ArrayLike) -> np.ndarray:
        """The action for a linear threshold, and for q_0..q_K or one q for all. On a grid, it is the nearest one."""
        point = self.actions.encode(threshold, transmit_probs)
        if self.discrete.discrete_actions == "steps":
            raise InputError("with discrete_actions='steps' no action stands for a setting: each changes the last one")
        return self.discrete.nearest(point, point, self.actions) if self.discrete else point

    def decode_action(self, action: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The linear thresholds [...] and q_0..q_K [..., K + 1] of points of the Box, or of one action of a grid."""
        action = checks.plain(action)
        if self.discrete.discrete_actions == "grid" and np.ndim(action) == 0:
            choice = checks.discrete_actions(action, self.discrete.count, ())
            action = self.discrete.to_box(choice, np.zeros(self.actions.size), self.actions)
        return self.actions.decode(self.actions.check(action, (*np.shape(action)[:-1], self.actions.size)))

    def decode_observation(self, observation: ArrayLike) -> Feedback:
        """What the receiver measured, from one observation or a batch [..., column]."""
        return self.observations.decode(checks.plain(observation))

    def describe(self) -> dict[str, Any]:
        observations = {**self.policy_options, "slots_per_step": self.observations.slots_per_step}
        return {"kind": self.kind, "task_id": self.task_id, **dataclasses.asdict(self.actions), **observations}

    @classmethod
    def from_description(cls, described: OptionValues) -> Self:
        actions = ActionMap(**{name: described[name] for name in declared_options(ActionMap)})
        observations = ObservationMap(actions.size, described["feedback"], described["slots_per_step"])
        of_discrete = {name: described[name] for name in declared_options(DiscreteActions) if name in described}
        return cls(described["task_id"], actions, observations, DiscreteActions(**of_discrete))
