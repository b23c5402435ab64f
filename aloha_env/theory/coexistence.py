"""The best that one saturated node can do among legacy nodes, on the collision receiver, if it knows their rules.

It is the optimum of a Markov decision process. A state holds the slot of the TDMA frames and, for each node with a
window, its doublings and the slots that it has waited. With one such node, no q-Aloha node beside it and one channel,
a node that hears each slot's outcome can keep to the optimal policy. Else it may not always know who sent, and the
optimum is a bound.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.neighbours import LegacyNode, Mix, legacy_mix

OBJECTIVES = ("sum", "proportional")
# The limit is a few seconds, and admits the backoff of IEEE 802.11, "backoff:16,6".
_MOST_WORK = 5_000_000
_FEW_ITERATIONS = 25
_PRECISION = 1e-10
# The fates of a node with a window in a slot.
_SILENT, _LOST, _WON = range(3)


class Strategy(NamedTuple):
    """A deterministic policy, and what it gives in the long run."""

    advantages: np.ndarray  # [slot of the frame, state]: of sending over waiting; it sends where this is positive
    throughputs: np.ndarray  # [node], its own first


@dataclass(frozen=True, eq=False)
class Coexistence:
    """The best that a learner can do among legacy nodes, if it knows their rules.

    Attributes:
        value: The objective, in packets per slot. For "sum" it is the sum of `node_throughput`. For "proportional" it
            is the number of nodes times their geometric mean.
        node_throughput: Packets per slot, of shape [1 + legacy nodes]. The learner's comes first.
        strategies: The deterministic policies between which the optimum shares its time.
    """

    value: float
    node_throughput: np.ndarray
    strategies: tuple[Strategy, ...]


def coexistence_optimum(legacy: Sequence[str], objective: str = "sum", num_channels: int = 1) -> Coexistence:
    """Return the best that one saturated learner can do among legacy nodes, on the collision receiver.

    This is not in the paper. It is the long-run optimum of a Markov decision process whose state holds the slot of the
    TDMA frames and every node's backoff. A learner that cannot infer that state may fall short of it.

    Args:
        legacy: The other nodes, each as "tdma:10010", "aloha:0.2", "window:4" or "backoff:4,2".
        objective: "sum" maximises the total throughput, and "proportional" the sum of the nodes' log throughputs.
        num_channels: The number of channels. Each sender picks one at random.

    Returns:
        The optimum. Its throughputs are over all channels.

    Raises:
        ValueError: If the mix has too many states to solve in a few seconds, or if the objective is "proportional"
            and some node can never succeed.

    Example:
        >>> best = coexistence_optimum(["tdma:10000"])  # The learner takes the four free slots of every five.
        >>> best.node_throughput.round(3).tolist()
        [0.8, 0.2]
    """
    channels = checks.whole_number("num_channels", num_channels, 1, checks.MAX_CHANNELS)
    return best_coexistence(legacy_mix(legacy), checks.choice("objective", objective, OBJECTIVES), channels)


@functools.lru_cache(maxsize=8192)
def best_coexistence(mix: Mix, objective: str, channels: int = 1) -> Coexistence:
    """Do as `coexistence_optimum` for checked arguments, and remember the result."""
    process = _Process(mix, channels)
    if objective == "proportional":
        return _proportionally_fair(process)
    best = process.best(np.ones(1 + len(mix)))
    return Coexistence(float(best.throughputs.sum()), best.throughputs, (best,))


def state_count(node: LegacyNode) -> int:
    """Count the pairs of doublings and slots waited that a node can be in."""
    return node.window * (2 ** (node.doublings + 1) - 1)


def state_number(node: LegacyNode, doublings: int, waited: int) -> int:
    """Number a node's states, by doublings first and then by slots waited."""
    return node.window * (2**doublings - 1) + waited


def window_chain(node: LegacyNode) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each state, the chance that the wait ends and the state after a failure.

    Silence leads to the next state, and a success to the first.
    """
    states = [(stage, waited) for stage in range(node.doublings + 1) for waited in range(node.window << stage)]
    hazards = [1 / ((node.window << stage) - waited) for stage, waited in states]
    after_failure = [state_number(node, min(stage + 1, node.doublings), 0) for stage, _ in states]
    return np.array(hazards), np.array(after_failure)


def _win_prob(others: np.ndarray, fates: tuple[int, ...], channels: int) -> np.ndarray:
    """Return, for each slot, the chance that exactly the winners among these senders are alone on their channels.

    `others` holds the chances, as [slot, node], that the nodes without a window send.
    """
    won = fates.count(_WON)
    senders = len(fates) - fates.count(_SILENT)
    total = np.zeros(len(others))
    for alone in range(won, min(senders, channels) + 1):  # By inclusion and exclusion over sets of lone senders.
        apart = math.perm(channels, alone) / channels**alone * (1 - alone / channels) ** (senders - alone)
        ways = (-1) ** (alone - won) * math.comb(senders - won, alone - won)
        total += ways * apart * (1 - others * alone / channels).prod(axis=1)
    return total


def _require_little_work(mix: Mix, sizes: list[int], frame: int, channels: int) -> None:
    """Refuse a mix that would take long to solve. `sizes` are the state counts of its nodes with windows."""
    iterations = max([_FEW_ITERATIONS, *(node.window << node.doublings for node in mix)])
    branches = min(channels + 1, 3) ** len(sizes)
    work = frame * math.prod(sizes) * max(branches, len(mix)) * iterations
    if work > _MOST_WORK:
        raise InputError(
            f"the optimum of this mix would take {work / _MOST_WORK:,.1f} times the most work that is allowed: "
            "use fewer nodes with windows, shorter windows, or TDMA frames of one length"
        )


def _expected_successes(chances: np.ndarray, channels: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each node's chance of a success if the learner sends, and if it waits.

    `chances` holds the legacy nodes' chances of sending, as [slot, state, node]. The results put the learner first.
    """
    frame, states, legacy = chances.shape
    elsewhere = 1 - chances / channels  # the chance that a node stays off a given channel
    if_waiting = np.zeros((frame, states, 1 + legacy))
    for index in range(legacy):
        if_waiting[..., 1 + index] = chances[..., index] * np.delete(elsewhere, index, -1).prod(axis=-1)
    if_sending = if_waiting * (1 - 1 / channels)
    if_sending[..., 0] = elsewhere.prod(axis=-1)
    return if_sending, if_waiting


class _Process:
    """The decision process of a mix.

    A joint state counts through the states of the nodes with windows, the last node fastest. A branch gives each of
    these nodes a fate in a slot: it is silent, it loses or it wins.
    """

    def __init__(self, mix: Mix, channels: int) -> None:
        self.nodes = 1 + len(mix)
        windowed = [index for index, node in enumerate(mix) if state_count(node) > 1]
        sizes = [state_count(mix[index]) for index in windowed]
        frame = math.lcm(*(len(node.frame) for node in mix))
        _require_little_work(mix, sizes, frame, channels)
        states = math.prod(sizes)
        branches = [fates for fates in itertools.product(range(3), repeat=len(sizes)) if fates.count(_WON) <= channels]

        # [slot, state, node]: each node's chance of sending.
        chances = np.zeros((frame, states, len(mix)))
        for index, node in enumerate(mix):
            chances[..., index] = node.prob * np.resize(node.frame, frame)[:, None]

        # [slot, whether the learner waits, branch]: the chance of the branch's wins, given its senders.
        unwindowed = np.delete(chances[:, 0], windowed, axis=1)
        win_probs = []
        for learner_sends in (1, 0):
            others = np.column_stack([unwindowed, np.full(frame, learner_sends)])
            win_probs.append([_win_prob(others, fates, channels) for fates in branches])
        self._win_probs = np.array(win_probs).transpose(2, 0, 1)

        # [state, branch]: the chance of the branch's senders, and the state that it leads to.
        self._sender_probs = np.ones((states, len(branches)))
        self._after = np.zeros((states, len(branches)), int)
        for axis, index in enumerate(windowed):
            own_state = np.unravel_index(np.arange(states), sizes)[axis][:, None]
            fate = np.array(branches)[:, axis]
            hazards, after_failure = window_chain(mix[index])
            hazard = hazards[own_state]
            chances[..., index] = hazard[:, 0]
            self._sender_probs *= np.where(fate == _SILENT, 1 - hazard, hazard)
            own_next = np.choose(fate, [(own_state + 1) % sizes[axis], after_failure[own_state], 0])
            self._after = self._after * sizes[axis] + own_next
        self._if_sending, self._if_waiting = _expected_successes(chances, channels)

    def best(self, weights: np.ndarray) -> Strategy:
        """Find the strategy with the highest weighted throughput, by relative value iteration over whole frames."""
        frame, states = self._if_sending.shape[:2]
        values = np.zeros((states, self.nodes))
        gains = np.zeros((states, self.nodes))
        advantages = np.zeros((frame, states))
        while True:
            before = values
            for slot in reversed(range(frame)):
                by_branch = self._sender_probs[..., None] * values[self._after]
                future = np.tensordot(self._win_probs[slot], by_branch, (1, 1))
                sending = self._if_sending[slot] + future[0]
                waiting = self._if_waiting[slot] + future[1]
                # In a tie it waits, which leaves the slot to a neighbour.
                advantages[slot] = (sending - waiting) @ weights - _PRECISION * weights.max()
                values = np.where(advantages[slot, :, None] > 0, sending, waiting)
            earlier = gains
            gains = (values - before) / frame
            if max(np.ptp(gains @ weights) / weights.max(), np.abs(gains - earlier).max()) < 10 * _PRECISION:
                return Strategy(advantages, gains[0].clip(0))
            values = 0.9 * values + 0.1 * before  # Damping makes periodic chains converge too.
            values -= values[0]


def _proportionally_fair(process: _Process) -> Coexistence:
    """Maximise the sum of log throughputs over mixtures of strategies, adding the best reply until none helps."""
    from scipy.optimize import minimize  # SciPy is slow to import, and the other objective does not need it.

    strategies = [process.best(weights) for weights in np.eye(process.nodes)]
    if min(one.throughputs[node] for node, one in enumerate(strategies)) < 100 * _PRECISION:
        raise InputError("a node of this mix can never get a packet through, so no share is proportionally fair")

    def loss(shares: np.ndarray, corners: np.ndarray) -> tuple[float, np.ndarray]:
        # The second term makes the best shares add up to 1, without a constraint.
        throughputs = shares @ corners + 1e-300
        return process.nodes * shares.sum() - np.log(throughputs).sum(), process.nodes - corners @ (1 / throughputs)

    for _ in range(200):
        corners = np.array([one.throughputs for one in strategies])
        count = len(strategies)
        even = np.full(count, 1 / count)
        shares = minimize(
            loss, even, args=(corners,), method="L-BFGS-B", jac=True, bounds=[(1e-9, 2)] * count, tol=1e-14
        ).x
        throughputs = shares / shares.sum() @ corners
        reply = process.best(1 / throughputs)
        if (reply.throughputs / throughputs).mean() < 1 + 1e-5:  # This bounds the best value over the present one.
            break
        strategies.append(reply)
    used = tuple(one for one, share in zip(strategies, shares, strict=False) if share > 1e-6)
    return Coexistence(process.nodes * float(np.exp(np.log(throughputs).mean())), throughputs, used)
