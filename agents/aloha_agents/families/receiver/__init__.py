"""How the receiver's tasks are trained."""

from typing import TYPE_CHECKING

from aloha_agents.compat.receiver import ProbingFeatures, SettingFeatures
from aloha_agents.families.common import SlotFamily
from aloha_agents.families.receiver.shaping import ReceiverRelative
from aloha_agents.learner.family import FinishedRun
from aloha_agents.recipes.recipe import Recipe
from aloha_env.families.receiver.rewards import BUILT_IN_REWARDS
from aloha_env.families.receiver.task import ReceiverTask
from aloha_env.families.receiver.view import ReceiverView

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ReceiverFamily(SlotFamily[ReceiverTask]):
    kind = ReceiverView.kind
    features = {"setting": SettingFeatures, "probing": ProbingFeatures}
    recipes = __name__
    shapings = dict(SlotFamily.shapings, relative=ReceiverRelative)

    def reward_has_own_unit(self, task: ReceiverTask) -> bool:
        return type(task.reward) not in BUILT_IN_REWARDS

    def fitted(self, task: ReceiverTask, recipe: Recipe) -> Recipe:
        return recipe if task.sample_network().saturated else self.fitted_to_queues(task, recipe)

    def picture(self, task: ReceiverTask, run: FinishedRun) -> "Figure":
        from aloha_agents.families.receiver.picture import settings_beside_oracle

        return settings_beside_oracle(task, run)
