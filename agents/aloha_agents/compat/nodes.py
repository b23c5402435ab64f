"""The `node` features and the `age` shaping, with which release 0.1.0 trained nodes. No recipe uses them now."""

import numpy as np

from aloha_agents.learner.shaping import Shaping, Transition
from aloha_agents.policies.features import Features, update_averages
from aloha_agents.recipes.recipe import Recipe
from aloha_baselines.policy import State
from aloha_env.families.nodes.task import DecisionTask
from aloha_env.families.nodes.view import NodeView

_AGE_STEPS = 32
_MOST_WEIGHT = 1.3


class NodeFeatures(Features[NodeView]):
    """The observation, the age as a one-hot code, and the observation's running averages."""

    def __init__(self, view: NodeView, recipe: Recipe) -> None:
        super().__init__(view)
        self._decays = np.array(recipe.memory)
        self.size = self.observation_size * (1 + len(recipe.memory)) + _AGE_STEPS

    def initial_state(self, rows: int) -> State:
        if not len(self._decays):
            return ()
        return (np.zeros((rows, len(self._decays), self.observation_size)),)

    def observe(self, observations: np.ndarray, state: State) -> tuple[np.ndarray, State]:
        rows = len(observations)
        age = np.rint(10.0 ** observations[:, self.view.columns.index("age")] - 1)
        parts = [observations, age[:, None] == np.arange(_AGE_STEPS)]
        if state:
            state = (update_averages(state[0], self._decays, observations, np.full(rows, np.inf)),)
            parts.append(state[0].reshape(rows, -1))
        return np.concatenate(parts, axis=1, dtype=np.float32), state


class Age(Shaping[DecisionTask]):
    """For all nodes of a network, the packets delivered, each weighted by its sender's age over n, up to a cap.

    Unweighted, one node that keeps the channel would be a perfect policy.
    """

    def __call__(self, step: Transition) -> np.ndarray:
        view = self.task.view
        ages = 10.0 ** view.column(step.before, "age") - 1
        weights = np.minimum(ages / step.acted.sum(axis=1, keepdims=True), _MOST_WEIGHT)
        delivered = (weights * view.column(step.after, "acknowledged")).sum(axis=1, keepdims=True)
        return np.broadcast_to(delivered, step.rewards.shape)
