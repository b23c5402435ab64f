"""What the built-in families share in training, because they all run on the slot simulator."""

import numpy as np

from aloha_agents.learner.family import Family
from aloha_agents.learner.shaping import Shaping, Transition
from aloha_agents.recipes.recipe import Recipe
from aloha_env.core import Task
from aloha_env.core.engine import Info
from aloha_env.core.task import TaskType

# The keys of the info that an LSTM learns to guess, each with its way to a scale of about 1.
_TRUTHS = {
    "num_nodes": lambda count: np.log(np.maximum(count, 1) / 60),
    "snr_db": lambda level: (level - 10) / 10,
    "backlog": lambda packets: np.log1p(packets / 10) / 2,
}


class SlotFamily(Family[TaskType]):
    def truths(self, info: Info) -> np.ndarray | None:
        """The number of nodes, their SNR and the backlog, with 0 for those that the task does not report."""
        if not _TRUTHS.keys() & info.keys():
            return None
        absent = np.zeros(len(info["sum_rate"]))
        return np.column_stack([scaled(info[key]) if key in info else absent for key, scaled in _TRUTHS.items()])

    def reward_has_own_unit(self, task: TaskType) -> bool:
        return False

    def fitted_to_queues(self, task: TaskType, recipe: Recipe) -> Recipe:
        """`LessArrivals` needs a reward in bits, and could change which policy is best under a user's."""
        if self.reward_has_own_unit(task) and recipe.shaping == "relative" and "shaping" not in recipe.chosen:
            return recipe.with_values({"shaping": "scaled"})
        return recipe


class LessArrivals(Shaping[Task]):
    """For queues, whose reference is the offered load and may be 0: the reward less that load, compressed by asinh.

    Arrivals do not depend on the action, so taking them out only removes noise. The asinh tames rare large losses.
    """

    def __call__(self, step: Transition) -> np.ndarray:
        return np.arcsinh(step.rewards / self.units.reward - step.info["optimal_sum_rate"])
