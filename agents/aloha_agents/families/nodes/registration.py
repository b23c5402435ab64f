"""How the tasks in which nodes decide are trained."""

import math
from typing import TYPE_CHECKING

import numpy as np

from aloha_agents.compat.first_node_agents import Age, NodeFeatures
from aloha_agents.families.common import SlotFamily
from aloha_agents.families.nodes.contribution import Contribution
from aloha_agents.families.nodes.critic_inputs import own_and_pooled
from aloha_agents.families.nodes.fading_features import FadingFeatures
from aloha_agents.families.nodes.features import history_features
from aloha_agents.families.nodes.options import NodeOptions
from aloha_agents.families.nodes.shaping import Turns
from aloha_agents.families.nodes.team import Team
from aloha_agents.learner.family import FinishedRun, register_family
from aloha_agents.policies.features import register_features
from aloha_agents.recipes.recipe import Recipe, register_training_options
from aloha_agents.recipes.registry import register_family_recipes
from aloha_env.families.nodes.task import DecisionTask
from aloha_env.families.nodes.view import LoneNodeView, NodeView

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class LoneNodeFamily(SlotFamily[DecisionTask]):
    def picture(self, task: DecisionTask, run: FinishedRun) -> "Figure":
        from aloha_agents.families.nodes.picture import first_and_last_slots

        return first_and_last_slots(task, run)


class NodeFamily(LoneNodeFamily):
    shapings = dict(SlotFamily.shapings, turns=Turns, age=Age, contribution=Contribution, team=Team)

    def critic_inputs(self, task: DecisionTask, state: np.ndarray, of_shaping: np.ndarray | None) -> np.ndarray:
        return own_and_pooled(task, state, of_shaping)

    def fitted(self, task: DecisionTask, recipe: Recipe) -> Recipe:
        """A period must have a turn for each node."""
        periods, turns = recipe.part(NodeOptions).periods, math.ceil(task.agents_at_once / task.num_channels)
        has_one_turn_a_slot = task.receiver_name != "sic" or recipe.shaping == "turns"
        if periods and has_one_turn_a_slot and turns > max(periods) and "periods" not in recipe.chosen:
            return recipe.with_values({"periods": [turns]})
        return recipe


def register_node_training() -> None:
    kinds = [NodeView.kind, LoneNodeView.kind]
    register_training_options(NodeOptions)
    register_features("history", history_features, kinds)
    register_features("node", NodeFeatures, kinds)
    register_features("fading", FadingFeatures, [NodeView.kind])
    register_family(NodeFamily(), [NodeView.kind])
    register_family(LoneNodeFamily(), [LoneNodeView.kind])
    register_family_recipes("aloha_agents.families.nodes")
