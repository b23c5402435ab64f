"""A ring of turns for a changing crowd on the collision receiver, in which a join wastes only two slots."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aloha_baselines.families.nodes.controller import NodeController
from aloha_baselines.policy import State
from aloha_baselines.settings import probability, tunable
from aloha_env.families.nodes.view import NodeView
from aloha_env.kernel.jit import compiled, inlined
from aloha_env.kernel.state import Record, record_dtype

# What all heard in the last slot. A node that has just come has heard nothing.
_NOTHING, _IDLE, _SUCCESS, _FAILURE = range(4)
# What a node takes the ring to be doing. A newcomer only listens, and does not follow it.
_LISTENING, _TAKING_TURNS, _SPLITTING, _TELLING = range(4)
# A node has a seat once it has had a success in a split, and is a member once it also knows the ring's size.
_OUTSIDE, _SEATED, _MEMBER = range(3)
# A newcomer founds a ring if this many of its first slots are all idle.
_FIRST_SILENCE = 2

NODE = record_dtype(
    phase="i4",
    standing="i4",
    slots_heard="i4",
    streak="i4",  # the successes in a row, or minus the idle slots in a row
    size="i4",  # the number of seats
    rank="i4",  # the turns of others since its own
    told="i4",  # while the size is being told, the count so far
    groups="i4",  # in a split, the groups that have yet to send
    own_group="i4",  # the position of its group among them, from 1; or 0 if it is in none
    founding="i4",  # whether this split founds the ring, so that all can count the seats themselves
    just_hit="i4",  # whether the collision that began the split was in the last slot
    gave_way="i4",  # whether it was the member that was hit there
    just_halved="i4",  # whether the first two groups are the halves of one that collided
)


@dataclass(frozen=True)
class CountingRingSettings:
    """The settings of `CountingRing`.

    Attributes:
        first_groups: the nodes that found a ring begin by drawing one of this many groups.
        calm_slots: a newcomer waits for this many successes in a row, so as not to disturb a split.
        break_in_prob: the chance that it then breaks in, in each slot.
    """

    first_groups: int = tunable(12, 1, 100)
    calm_slots: int = tunable(8, 1, 1000)
    break_in_prob: float = probability(0.4)


class _Rules(NamedTuple):
    """The settings, as compiled code can read them."""

    first_groups: int
    calm_slots: int
    break_in_prob: float


class CountingRing(NodeController):
    """Nodes take turns in a ring, and tell its size by successes, which are not wasted.

    - A member sends once it has heard a success from all others. An idle slot means that one has left.
    - A newcomer breaks in by sending, and the member that it hits gives way. If several broke in, they split by coins,
      as in the stack algorithm of Capetanakis, Tsybakov and Mikhailov, until each has had a success and so a seat.
    - The member whose turn is next then sends once for each seat, and pauses for a slot. All adopt that count.

    So a join costs a collision and a pause, and a departure an idle slot. The teller's extra turns cost some fairness.
    """

    def __init__(self, view: NodeView, settings: CountingRingSettings) -> None:
        super().__init__(view)
        self.require("broadcast")
        self._rules = _Rules(round(settings.first_groups), round(settings.calm_slots), float(settings.break_in_prob))

    def initial_state(self, rows: int) -> State:
        """A `NODE` record for each node, as plain numbers, which are quicker to restart as nodes come and go."""
        return (np.zeros((rows, len(NODE.names or ())), np.int32),)

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        memory = np.array(state[0], np.int32, order="C")
        heard = np.full(len(memory), _NOTHING)
        for name, outcome in (("idle", _IDLE), ("success", _SUCCESS), ("failure", _FAILURE)):
            heard[self.column(observations, name) > 0] = outcome
        sent = self.column(observations, "sent") > 0
        actions = np.zeros(len(memory), np.int64)
        _decide(memory.view(NODE).reshape(len(memory)), heard, sent, self.rng.random(len(memory)), self._rules, actions)
        return actions, (memory,)


@compiled
def _decide(
    nodes: np.ndarray, heard: np.ndarray, sent: np.ndarray, coins: np.ndarray, rules: _Rules, actions: np.ndarray
) -> None:
    """A node needs its coin, uniform in [0, 1), for at most one choice in a slot."""
    for row in range(len(nodes)):
        if heard[row] != _NOTHING:
            _hear(nodes[row], heard[row], sent[row], coins[row], rules)
        actions[row] = _sends(nodes[row], coins[row], rules)


@inlined
def _sends(node: Record, coin: float, rules: _Rules) -> bool:
    if node.phase == _LISTENING:
        return node.streak >= rules.calm_slots and coin < rules.break_in_prob
    if node.phase == _SPLITTING:
        return node.own_group == 1
    is_next = node.standing == _MEMBER and node.rank >= node.size - 1
    if node.phase == _TELLING:
        return is_next and node.told < node.size
    return is_next


@inlined
def _hear(node: Record, heard: int, sent: bool, coin: float, rules: _Rules) -> None:
    _count(node, heard, sent)
    silent_from_the_start = node.slots_heard == _FIRST_SILENCE and node.streak == -_FIRST_SILENCE
    # The empty groups of a founding cannot make a longer silence than this.
    if silent_from_the_start or node.streak < -max(rules.first_groups, _FIRST_SILENCE):
        _found_ring(node, rules.first_groups, coin)
    elif node.phase == _SPLITTING:
        _follow_split(node, heard, sent, coin)
    elif heard == _FAILURE and (sent or node.phase != _LISTENING):
        _begin_split(node, sent)
    elif node.phase == _TELLING:
        _follow_telling(node, heard)
    elif node.phase == _TAKING_TURNS and heard == _IDLE:
        _drop_seat(node)


@inlined
def _count(node: Record, heard: int, sent: bool) -> None:
    node.slots_heard = min(node.slots_heard, _FIRST_SILENCE) + 1
    if heard == _SUCCESS:
        node.streak = max(node.streak, 0) + 1
        if node.phase != _TELLING:
            node.rank = 0 if sent else node.rank + 1
    elif heard == _IDLE:
        node.streak = min(node.streak, 0) - 1
    else:
        node.streak = 0


@inlined
def _drop_seat(node: Record) -> None:
    node.size = max(node.size - 1, 0)


@inlined
def _found_ring(node: Record, groups: int, coin: float) -> None:
    """Nobody is sending, so all who are there split, from several groups at once."""
    node.phase = _SPLITTING
    node.standing = _OUTSIDE
    node.size = node.streak = 0
    node.groups = groups
    node.own_group = 1 + int(coin * groups)
    node.founding = True
    node.just_hit = node.just_halved = False


@inlined
def _begin_split(node: Record, sent: bool) -> None:
    """After a collision in the ring, the newcomers that sent make up the only group."""
    is_newcomer = node.phase == _LISTENING
    node.phase = _SPLITTING
    node.groups = 1
    node.own_group = 1 if is_newcomer else 0
    node.gave_way = sent and not is_newcomer
    node.just_hit = True
    node.founding = node.just_halved = False


@inlined
def _follow_split(node: Record, heard: int, sent: bool, coin: float) -> None:
    half = 1 if coin < 0.5 else 2
    if heard == _FAILURE:
        node.groups += 1
        if sent:
            node.own_group = half
        elif node.own_group > 0:
            node.own_group += 1
        node.just_halved = True
    elif heard == _IDLE and node.just_hit:
        # No newcomer came forward, so members had collided over one seat. They split, and each takes a new one.
        _drop_seat(node)
        node.groups = 2
        node.own_group = half if node.gave_way else 0
        node.just_halved = True
    elif heard == _IDLE and node.just_halved:
        # All are in the second half and would surely collide, so they toss again at once.
        if node.own_group == 2:
            node.own_group = half
    else:
        _finish_group(node, heard, sent)
    node.just_hit = False


@inlined
def _finish_group(node: Record, heard: int, sent: bool) -> None:
    """The first group was empty, or its one node has won a seat."""
    if heard == _SUCCESS:
        node.size += 1
        if sent:
            node.standing = _MEMBER if node.founding else max(node.standing, _SEATED)
    node.groups -= 1
    node.own_group = max(node.own_group - 1, 0)
    node.just_halved = False
    if node.groups > 0:
        return
    node.told = 0
    if node.standing == _OUTSIDE:
        node.phase = _LISTENING
    else:
        node.phase = _TAKING_TURNS if node.founding else _TELLING


@inlined
def _follow_telling(node: Record, heard: int) -> None:
    if heard == _SUCCESS:
        node.told += 1
    elif node.told == 0:  # The teller has left, so the next member tells.
        _drop_seat(node)
    else:
        node.phase = _TAKING_TURNS
        node.standing = _MEMBER
        node.size = node.told
