"""How the random-access channel's tasks are trained."""

from typing import TYPE_CHECKING

from aloha_agents.compat.rach import Admissions, Attempts, BarringFeatures, TimerFeatures
from aloha_agents.families.common import LessArrivals, SlotFamily
from aloha_agents.learner.family import FinishedRun
from aloha_agents.recipes.recipe import Recipe
from aloha_env.families.rach.task import RachTask
from aloha_env.families.rach.view import BarringView
from aloha_env.families.receiver.rewards import BUILT_IN_REWARDS

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class RachFamily(SlotFamily[RachTask]):
    kind = BarringView.kind
    features = {"barring": BarringFeatures, "timers": TimerFeatures}
    recipes = __name__
    shapings = dict(SlotFamily.shapings, relative=LessArrivals, attempts=Attempts, admissions=Admissions)

    def reward_has_own_unit(self, task: RachTask) -> bool:
        return type(task.reward) not in BUILT_IN_REWARDS

    def fitted(self, task: RachTask, recipe: Recipe) -> Recipe:
        return self.fitted_to_queues(task, recipe)

    def picture(self, task: RachTask, run: FinishedRun) -> "Figure":
        from aloha_agents.families.rach.picture import course_of_a_burst

        return course_of_a_burst(task, run)
