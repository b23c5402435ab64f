"""The training reward of an agent in the receiver."""

import numpy as np

from aloha_agents.families.common import LessArrivals
from aloha_agents.learner.shaping import Relative, Shaping, Transition, Units
from aloha_agents.recipes.recipe import Recipe
from aloha_env.families.receiver.rewards import FairSumRate
from aloha_env.families.receiver.task import ReceiverTask


class ReceiverRelative(Shaping[ReceiverTask]):
    """The reward relative to the reference. An unfinished fairness window is paid on the last one's index.

    A window's own index is always low at first, which would make rewards swing with the place in the window. So the
    difference is lent to the agent, and taken back in the next step.
    """

    def __init__(self, task: ReceiverTask, recipe: Recipe, units: Units) -> None:
        super().__init__(task, recipe, units)
        kind = Relative if task.sample_network().saturated else LessArrivals
        self._relative = kind(task, recipe, units)
        self._lent = np.zeros(recipe.num_envs)
        self._slots_played = np.zeros(recipe.num_envs)

    def __call__(self, step: Transition) -> np.ndarray:
        reward = self.task.reward
        if isinstance(reward, FairSumRate) and "open_window" in step.info:
            step = step._replace(rewards=step.rewards + self._loan_less_repayment(reward, step))
        return self._relative(step)

    def _loan_less_repayment(self, reward: FairSumRate, step: Transition) -> np.ndarray:
        same_episode = ~self.task.view.is_first(step.before)
        self._slots_played = self._slots_played * same_episode + self.task.step_slots
        rate, fairness_so_far = step.info["open_window"][:, 1].T
        expected_fairness = np.where(self._slots_played < self.task.fairness_window, 1, step.info["fairness"])
        repaid = self._lent * same_episode
        self._lent = reward.paid(rate, expected_fairness) - reward.paid(rate, fairness_so_far)
        return self._lent - repaid
