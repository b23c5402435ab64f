"""How the receiver's tasks are trained."""

from typing import TYPE_CHECKING

from aloha_agents.compat.receiver import ProbingFeatures, SettingFeatures, SettingOptions
from aloha_agents.families.common import SlotFamily
from aloha_agents.families.receiver.shaping import ReceiverRelative
from aloha_agents.learner.family import FinishedRun
from aloha_env.families.receiver.task import ReceiverTask
from aloha_env.families.receiver.view import ReceiverView

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ReceiverFamily(SlotFamily[ReceiverTask]):
    kind = ReceiverView.kind
    features = {"setting": SettingFeatures, "probing": ProbingFeatures}
    options = SettingOptions
    recipes = __name__
    shapings = dict(SlotFamily.shapings, relative=ReceiverRelative)

    def picture(self, task: ReceiverTask, run: FinishedRun) -> "Figure":
        from aloha_agents.families.receiver.picture import settings_beside_oracle

        return settings_beside_oracle(task, run)
