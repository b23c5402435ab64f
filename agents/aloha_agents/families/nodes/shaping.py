"""The training rewards that lead identical nodes to take turns, or to share a slot on the SIC receiver."""

import math

import numpy as np

from aloha_agents.learner.shaping import Shaping, Transition, Units
from aloha_agents.recipes.recipe import Recipe
from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.families.nodes.noma import NomaTask
from aloha_env.families.nodes.task import DecisionTask
from aloha_env.kernel.jit import compiled, inlined
from aloha_env.kernel.receivers import decoded_up_to
from aloha_env.units import bits_per_packet, from_db

_MOST_WORTH = 3.0
# A node starves once it has had no success for this many slots for each node.
_STARVING_ROUNDS = 8


class Turns(Shaping[DecisionTask]):
    """For each node, its turns, each worth the less the more it has had in a frame; and a charge for its collisions.

    A turn is a transmission that met no other or was decoded, so a fade does not count against it. Its worth is the
    slope of a logarithmic utility, less that at an equal share: a node that is ahead loses by another turn.
    The frame is the recipe's longest period, or else has a slot and channel for each agent.

    The task's `energy_cost` is charged for each transmission that is not acknowledged, as a share of what an
    acknowledged one nets. With `reward="shared"`, every node gets the sum of all nodes' rewards.
    """

    used_options = ("collision_cost", "periods")

    def __init__(self, task: DecisionTask, recipe: Recipe, units: Units) -> None:
        super().__init__(task, recipe, units)
        agents = math.prod(task.agent_shape)
        self._view = task.view
        self._collision_cost = recipe.collision_cost
        self._net_bits = float(bits_per_packet(task.threshold_in_force)) - task.energy_cost
        self._frame = max(math.ceil(agents / task.num_channels), *recipe.periods, 2)
        shape = (recipe.num_envs, agents)
        checks.fits_in_memory(self._frame * math.prod(shape), f"the turns of {agents:,} nodes in a frame")
        # The turns in the other slots of the frame that ends with the coming one, as a ring, and their sum.
        self._ring = np.zeros((self._frame - 1, *shape), bool)
        self._oldest = 0
        self._counts = np.zeros(shape)

    def __call__(self, step: Transition) -> np.ndarray:
        sent = self._view.column(step.after, "sent") > 0
        acknowledged = self._view.column(step.after, "acknowledged") > 0
        turns = sent & (acknowledged | self._was_alone(step))
        newcomers = step.acted & (self._view.column(step.before, "age") == 0)
        self._ring[:, newcomers] = False
        self._counts[newcomers] = 0
        rewards = np.where(turns, self._worth_of_a_turn(step), -self._collision_cost * sent)
        self._remember(turns)
        if self._net_bits <= 0:  # Not even a success pays for its energy.
            rewards = -1.0 * sent
        elif self.task.energy_cost:
            rewards -= min(self.task.energy_cost / self._net_bits, _MOST_WORTH) * (sent & ~acknowledged)
        if self.task.shares_reward:
            return np.broadcast_to(rewards.sum(axis=1, keepdims=True), rewards.shape)
        return rewards

    def _was_alone(self, step: Transition) -> np.ndarray:
        if self.task.most_legacy_nodes:  # The agents' own transmissions then do not tell.
            return np.zeros_like(step.acted)
        used = self._view.by_channel(step.after, "sent") > 0
        return (used & (used.sum(axis=1, keepdims=True) == 1)).any(axis=-1)

    def _worth_of_a_turn(self, step: Transition) -> np.ndarray:
        # A low threshold leaves room for several turns in a slot.
        room = np.maximum(self._counts.sum(axis=1, keepdims=True), self._frame * self._view.num_channels)
        present = np.maximum(step.acted.sum(axis=1, keepdims=True), 1)
        worth = np.minimum(room / present / (self._counts + 0.5), _MOST_WORTH + 1) - 1
        # Else a node that has lost every slot to others would not find it worth looking for a free one.
        worth[10.0 ** self._view.column(step.before, "age") > _STARVING_ROUNDS * present] = _MOST_WORTH
        return worth

    def _remember(self, turns: np.ndarray) -> None:
        self._counts += turns
        self._counts -= self._ring[self._oldest]
        self._ring[self._oldest] = turns
        self._oldest = (self._oldest + 1) % len(self._ring)


# A node's lead is its recent successes less its equal share, in units of that share over this many slots.
_SLOTS_REMEMBERED = 500
# A success is worth 1, less the cost times its sender's lead, within these limits.
_LEAD_COST, _WORTH_LIMITS = 0.6, (-1.0, 2.0)
_FIRST_SUCCESS_BONUS = 1.5
# A success after this many slots without one earns this bonus. It must be large, or some seeds starve nodes.
_OVERDUE_SLOTS, _OVERDUE_BONUS = 600, 5.0
# It is taken off each slot's reward, so that the critic's values are near 0.
_USUAL_REWARD = 0.8


class Team(Shaping[DecisionTask]):
    """For every node, the worth of all the packets that were acknowledged in the slot.

    A packet is worth the less, the further its sender is ahead of an equal share. At equal worths, one node that keeps
    the channel would be a perfect policy. A node's first success earns a bonus, so that newcomers are let in. So does
    one after a long wait, or else a large crowd may learn to leave some nodes out. The task's `energy_cost` is charged
    for every transmission, as a share of a packet. Any other packet that is delivered, such as a legacy node's, is
    worth 1.
    """

    def __init__(self, task: DecisionTask, recipe: Recipe, units: Units) -> None:
        super().__init__(task, recipe, units)
        self._view = task.view
        self._energy_cost = task.energy_cost / float(bits_per_packet(task.threshold_in_force))
        shape = (recipe.num_envs, *task.agent_shape)
        self._surplus = np.zeros(shape)
        self._has_succeeded = np.zeros(shape, bool)
        self._worths = np.ones(shape)

    def __call__(self, step: Transition) -> np.ndarray:
        log_ages = self._view.column(step.before, "age")
        newcomers = log_ages == 0
        self._surplus[newcomers] = 0
        self._has_succeeded[newcomers] = False
        nodes = np.maximum(step.acted.sum(axis=1, keepdims=True), 1)
        leads = self._surplus * nodes / _SLOTS_REMEMBERED
        overdue = 10.0**log_ages > _OVERDUE_SLOTS
        bonuses = _FIRST_SUCCESS_BONUS * ~self._has_succeeded + _OVERDUE_BONUS * overdue
        self._worths = np.clip(1 - _LEAD_COST * leads, *_WORTH_LIMITS) + bonuses

        won = step.acted & (self._view.column(step.after, "acknowledged") > 0)
        sent = step.acted & (self._view.column(step.after, "sent") > 0)
        self._has_succeeded |= won
        self._surplus *= 1 - 1 / _SLOTS_REMEMBERED
        self._surplus += won - won.sum(axis=1, keepdims=True) / nodes
        rewards = (self._worths * won - self._energy_cost * sent).sum(axis=1, keepdims=True)
        of_others = step.info["throughput"][:, None] - won.sum(axis=1, keepdims=True)
        return np.broadcast_to(rewards + of_others - _USUAL_REWARD, won.shape)

    def hidden_values(self) -> np.ndarray:
        return np.stack([self._worths, self._has_succeeded], axis=-1)


# A transmission earns the bonus, less the cost for each earlier one of that node in the frame that it ends.
_TURN_BONUS, _REPEAT_COST = 0.1, 0.15
_NOBODY = -1


class Contribution(Shaping[NomaTask]):
    """For each node, the packets that were decoded, less those that would have been without it.

    This difference reward has the same best response as the sum over all nodes, but none of the noise from slots in
    which the node was silent. So it is the same whether or not the task's reward is shared. It is computed from the
    true powers of the agents, which the policy never sees, as if there were no legacy nodes. Two things are added:

    - Sending once in a frame, which is the longest of the recipe's periods, pays a little better than sending more
      often. Without this hint, nodes never fall into a schedule, and a few of them keep the channel.
    - A transmission costs the task's `energy_cost`.
    """

    used_options = ("periods",)

    def __init__(self, task: NomaTask, recipe: Recipe, units: Units) -> None:
        super().__init__(task, recipe, units)
        if not isinstance(task, NomaTask) or not task.see_fading:
            raise InputError(
                "shaping='contribution' needs SlottedAlohaNoma-v0 with see_fading=True: give shaping='turns'"
            )
        self._view = task.view
        self._energy_cost = task.energy_cost / float(bits_per_packet(task.threshold))
        frame = max(recipe.periods, default=1)
        shape = (recipe.num_envs, task.agents_at_once)
        self._sent_in_frame = np.zeros((frame - 1, *shape), bool)  # newest first

    def __call__(self, step: Transition) -> np.ndarray:
        starting = self._view.column(step.before, "age") == 0
        self._sent_in_frame[:, starting] = False

        sent = self._view.column(step.after, "sent") > 0
        rewards = self._added_packets(step) - self._energy_cost * sent
        if len(self._sent_in_frame):
            rewards += sent * (_TURN_BONUS - _REPEAT_COST * self._sent_in_frame.sum(axis=0))
            self._sent_in_frame = np.concatenate([sent[None], self._sent_in_frame[:-1]])
        return rewards

    def _added_packets(self, step: Transition) -> np.ndarray:
        gains = self._view.by_channel(step.before, "fading") * self._view.by_channel(step.after, "sent")
        powers = from_db(step.info["node_snr_db"]) * np.moveaxis(gains, 2, 0)  # [channel, env, agent]
        return np.sum([added_packets(on_channel, self.task.threshold) for on_channel in powers], axis=0)


def added_packets(powers: np.ndarray, threshold: float) -> np.ndarray:
    """The packets that SIC decodes, less those that it would without each node.

    Arrays are [slot, node], and silence is a power of 0.
    """
    added = np.zeros(powers.shape)
    _write_added_packets(powers, powers.argsort(axis=1), threshold, added)
    return added


@compiled
def _write_added_packets(powers: np.ndarray, weakest_first: np.ndarray, threshold: float, added: np.ndarray) -> None:
    for slot in range(len(powers)):
        with_all = _decoded_without(_NOBODY, powers[slot], weakest_first[slot], threshold)
        for node in range(powers.shape[1]):
            if powers[slot, node] > 0:
                added[slot, node] = with_all - _decoded_without(node, powers[slot], weakest_first[slot], threshold)


@inlined
def _decoded_without(silent: int, powers: np.ndarray, weakest_first: np.ndarray, threshold: float) -> float:
    decoded, noise = 0.0, 1.0
    for node in weakest_first:
        if node != silent:
            decoded = decoded_up_to(decoded, powers[node], noise, threshold)
            noise += powers[node]
    return decoded
