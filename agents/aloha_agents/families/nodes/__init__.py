"""How the tasks in which nodes decide are trained."""

import math
from typing import TYPE_CHECKING

import numpy as np

from aloha_agents.compat.nodes import Age, NodeFeatures
from aloha_agents.families.common import SlotFamily
from aloha_agents.families.nodes.features import FadingFeatures, history_features
from aloha_agents.families.nodes.shaping import Contribution, Team, Turns
from aloha_agents.learner.family import FinishedRun
from aloha_agents.recipes.recipe import Recipe
from aloha_env.families.nodes.task import DecisionTask
from aloha_env.families.nodes.view import LoneNodeView, NodeView

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# The first and the last of a node's columns in `state()`.
_SENT, _PRESENT = 0, -1
_USUAL_NODES = 15


def own_and_pooled(task: DecisionTask, state: np.ndarray, of_shaping: np.ndarray | None) -> np.ndarray:
    """For each agent: its own columns, their mean and maximum over all nodes, and their mean over the last senders.

    Args:
        task: the task.
        state: its `state()`, shape [env, column].
        of_shaping: more columns [env, agent, column], if the shaping has any.

    Returns:
        Shape [env, agent, column]. The last two are the logarithms of the numbers of nodes and of senders.
    """
    agents = task.agents_at_once
    table = state.reshape(len(state), agents + task.most_legacy_nodes, -1)
    present, sent = table[..., [_PRESENT]], table[..., [_SENT]]
    if of_shaping is not None:
        for_all_nodes = np.pad(of_shaping, [(0, 0), (0, task.most_legacy_nodes), (0, 0)])
        table = np.concatenate([table, for_all_nodes * present], axis=-1, dtype=np.float32)
    nodes, senders = np.maximum(present.sum(axis=1), 1), sent.sum(axis=1)
    pooled = np.hstack(
        [
            table.sum(axis=1) / nodes,
            table.max(axis=1),
            (table * sent).sum(axis=1) / np.maximum(senders, 1),
            np.log(nodes / _USUAL_NODES),
            np.log1p(senders),
        ]
    )
    return np.concatenate([table[:, :agents], np.repeat(pooled[:, None], agents, axis=1)], axis=-1)


class LoneNodeFamily(SlotFamily[DecisionTask]):
    kind = LoneNodeView.kind
    features = {"history": history_features, "node": NodeFeatures}

    def picture(self, task: DecisionTask, run: FinishedRun) -> "Figure":
        from aloha_agents.families.nodes.picture import first_and_last_slots

        return first_and_last_slots(task, run)


class NodeFamily(LoneNodeFamily):
    kind = NodeView.kind
    features = dict(LoneNodeFamily.features, fading=FadingFeatures)
    recipes = __name__
    shapings = dict(SlotFamily.shapings, turns=Turns, age=Age, contribution=Contribution, team=Team)

    def critic_inputs(self, task: DecisionTask, state: np.ndarray, of_shaping: np.ndarray | None) -> np.ndarray:
        return own_and_pooled(task, state, of_shaping)

    def fitted(self, task: DecisionTask, recipe: Recipe) -> Recipe:
        """A period must have a turn for each node."""
        periods, turns = recipe.periods, math.ceil(task.agents_at_once / task.num_channels)
        has_one_turn_a_slot = task.receiver_name != "sic" or recipe.shaping == "turns"
        if periods and has_one_turn_a_slot and turns > max(periods) and "periods" not in recipe.chosen:
            return recipe.with_values({"periods": [turns]})
        return recipe
