"""The training reward that tells a node what its packet did to the others on the SIC receiver."""

import numpy as np

from aloha_agents.families.nodes.features import NodeOptions
from aloha_agents.learner.shaping import Shaping, Transition
from aloha_agents.recipes.recipe import Recipe
from aloha_env.checks import InputError
from aloha_env.families.nodes.noma import NomaTask
from aloha_env.kernel.jit import compiled, inlined
from aloha_env.kernel.receivers import decoded_up_to
from aloha_env.units import bits_per_packet, from_db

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

    def __init__(self, task: NomaTask, recipe: Recipe) -> None:
        super().__init__(task, recipe)
        if not isinstance(task, NomaTask) or not task.see_fading:
            raise InputError(
                "shaping='contribution' needs SlottedAlohaNoma-v0 with see_fading=True: give shaping='turns'"
            )
        self._view = task.view
        self._energy_cost = task.energy_cost / float(bits_per_packet(task.threshold))
        frame = max(recipe.part(NodeOptions).periods, default=1)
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
