"""How the receiver's tasks are trained."""

from typing import TYPE_CHECKING

from aloha_agents.families.common import SlotFamily
from aloha_agents.families.receiver.features import ProbingFeatures, SettingFeatures, SettingOptions
from aloha_agents.families.receiver.shaping import ReceiverRelative
from aloha_agents.learner.family import FinishedRun, register_family
from aloha_agents.policies.features import register_features
from aloha_agents.recipes.recipe import register_training_options
from aloha_agents.recipes.registry import register_family_recipes
from aloha_env.families.receiver.task import ReceiverTask
from aloha_env.families.receiver.view import ReceiverView

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ReceiverFamily(SlotFamily[ReceiverTask]):
    shapings = dict(SlotFamily.shapings, relative=ReceiverRelative)

    def picture(self, task: ReceiverTask, run: FinishedRun) -> "Figure":
        from aloha_agents.families.receiver.picture import settings_beside_oracle

        return settings_beside_oracle(task, run)


def register_receiver_training() -> None:
    kinds = [ReceiverView.kind]
    register_training_options(SettingOptions)
    register_features("setting", SettingFeatures, kinds)
    register_features("probing", ProbingFeatures, kinds)
    register_family(ReceiverFamily(), kinds)
    register_family_recipes("aloha_agents.families.receiver")
