"""How the random-access channel's tasks are trained."""

from typing import TYPE_CHECKING

from aloha_agents.compat.rach import Admissions, Attempts, BarringFeatures, TimerFeatures
from aloha_agents.families.common import LessArrivals, SlotFamily
from aloha_agents.learner.family import FinishedRun
from aloha_env.families.rach.task import RachTask
from aloha_env.families.rach.view import BarringView

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class RachFamily(SlotFamily[RachTask]):
    kind = BarringView.kind
    features = {"barring": BarringFeatures, "timers": TimerFeatures}
    recipes = __name__
    shapings = dict(SlotFamily.shapings, relative=LessArrivals, attempts=Attempts, admissions=Admissions)

    def picture(self, task: RachTask, run: FinishedRun) -> "Figure":
        from aloha_agents.families.rach.picture import course_of_a_burst

        return course_of_a_burst(task, run)
