"""Who answers for which agent. For a user's policy, the rows of a batch are always different episodes."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box, Discrete, Space

from aloha_baselines.benchmark.copies import Original
from aloha_baselines.policy import Policy
from aloha_env import checks
from aloha_env.checks import InputError


class Turn(NamedTuple):
    """What some agents are shown before they act, with a row for each.

    Attributes:
        observations: an array [row, ...]. Wrappers may make it a dictionary of such arrays.
        starts: booleans [row], true where an agent's episode begins.
        present: booleans [row]. The other rows show zeros or old values, and their actions are ignored.
        action_masks: booleans [row, action], if a wrapper has any.
    """

    observations: Any
    starts: np.ndarray
    present: np.ndarray
    action_masks: np.ndarray | None = None

    def of(self, rows: np.ndarray) -> "Turn":
        return Turn(*[rows_of(part, rows) for part in self])


# It returns the actions [row, ...] of a turn, and keeps its own memory.
Player = Callable[[Turn], np.ndarray]


def rows_of(values: Any, rows: int | np.ndarray) -> Any:
    if isinstance(values, dict):
        return {key: rows_of(part, rows) for key, part in values.items()}
    return None if values is None else values.take(rows, axis=0)


def as_array(output: object) -> np.ndarray:
    return output if type(output) is np.ndarray else np.asarray(checks.plain(output))


def as_actions(chosen: object, count: int, shape: tuple[int, ...]) -> np.ndarray:
    """What a policy returned for `count` observations, as an array [count, *shape].

    Discrete actions may come as a column, and a single action may come without the batch's axis.
    """
    actions = as_array(chosen)
    allowed = [(count, *shape), (count, *(shape or (1,)))]
    if count == 1:
        allowed.append(shape)
    if actions.shape not in allowed:
        raise InputError(
            f"the policy must return an action of shape {shape} for each of {count} observations, "
            f"got shape {actions.shape}"
        )
    return actions.reshape(count, *shape)


def joined(parts: Sequence[tuple[Any, np.ndarray]], count: int, space: Space) -> np.ndarray:
    """The actions of `count` rows, from those of some. The others get a valid action, which does not matter."""
    if isinstance(space, Box):
        idle = space.low
    else:
        idle = np.array(space.start) if isinstance(space, Discrete) else np.zeros(space.shape or (), int)
    dtype = np.result_type(idle, *{actions.dtype for _, actions in parts})
    all_actions = np.full((count, *idle.shape), idle, dtype)
    for rows, actions in parts:
        all_actions[rows] = actions
    return all_actions


class OneBatch:
    """A policy of ours, which plays all agents at once. Tests hold each to keeping its rows apart."""

    def __init__(self, policy: Policy, deterministic: bool) -> None:
        self._policy, self._deterministic = policy, deterministic
        self._state: object = None

    def __call__(self, turn: Turn) -> np.ndarray:
        actions, self._state = self._policy.predict(turn.observations, self._state, turn.starts, self._deterministic)
        return actions


class Packed:
    """Gives a player only `count` rows, for tasks in which most agent indices are empty.

    An agent keeps its row while it stays, and a spare row shows zeros.
    """

    _NOBODY = -1

    def __init__(self, player: Player, count: int) -> None:
        self._player = player
        self._agents = np.full(count, self._NOBODY)  # for each of the player's rows, the row of the turn

    def __call__(self, turn: Turn) -> np.ndarray:
        agents = self._agents
        agents[~turn.present[agents]] = self._NOBODY
        newcomers = np.flatnonzero(turn.starts)
        starts = np.zeros(len(agents), bool)
        starts[np.flatnonzero(agents == self._NOBODY)[: len(newcomers)]] = True
        agents[starts] = newcomers
        present = agents != self._NOBODY
        observations = turn.observations.take(agents, axis=0)
        observations[~present] = 0
        actions = self._player(Turn(observations, starts, present))
        # The actions of the spare rows land in an extra entry at the end.
        spread = np.zeros((len(turn.present) + 1, *actions.shape[1:]), actions.dtype)
        spread[agents] = actions
        return spread[:-1]


class FunctionForEach:
    """Calls `make` for each agent and episode. It returns a function from one observation to one action."""

    def __init__(self, make: Callable[[], Any], action_space: Space) -> None:
        self._make, self._space = make, action_space
        self._functions: dict[int, Callable[[Any], object]] = {}

    def __call__(self, turn: Turn) -> np.ndarray:
        for row in np.flatnonzero(turn.starts).tolist():
            self._functions[row] = self._make()
        rows, seen = np.flatnonzero(turn.present), turn.observations
        chosen = []
        for row in rows.tolist():
            action = self._functions[row](rows_of(seen, row) if type(seen) is dict else seen[row])
            # A copy, as the function may write its next action into the same array.
            chosen.append(action if type(action) is int else np.array(checks.plain(action)))
        actions = as_actions(np.array(chosen), len(rows), self._space.shape or ())
        return joined([(rows, actions)], len(turn.present), self._space)


class CopyForEachIndex:
    """Calls `make` for each agent index. That player has the index in all episodes that use it.

    `in_use` are booleans [episode, agent].
    """

    def __init__(self, make: Callable[[], Player], in_use: np.ndarray, action_space: Space) -> None:
        self._make, self._space = make, action_space
        agents = in_use.shape[1]
        self._rows = [agents * np.flatnonzero(in_use[:, index]) + index for index in range(agents)]
        self._players: dict[int, Player] = {}

    def __call__(self, turn: Turn) -> np.ndarray:
        parts = []
        for index in np.flatnonzero(turn.present.reshape(-1, len(self._rows)).any(axis=0)).tolist():
            if index not in self._players:
                self._players[index] = self._make()
            parts.append((self._rows[index], self._players[index](turn.of(self._rows[index]))))
        return joined(parts, len(turn.present), self._space)


class CopyForNewcomers:
    """Plays something that is not told when an agent's episode starts, so no agent may inherit what it remembers.

    The first copy has all rows. Those who come later get a copy of their own, unless the first is still as new.
    """

    def __init__(self, first: Any, make: Callable[[], Player], action_space: Space) -> None:
        self._first, self._make, self._space = first, make, action_space
        self._as_new: Original[object] | None = None
        self._later: list[tuple[np.ndarray, Player]] = []

    def __call__(self, turn: Turn) -> np.ndarray:
        if self._as_new is None:
            self._as_new = Original(self._first.policy)
        elif turn.starts.any() and not self._as_new.is_like(Original(self._first.policy)):
            self._later += [(row, self._make()) for row in np.flatnonzero(turn.starts)[:, None]]
        self._later = [(row, player) for row, player in self._later if turn.present[row]]
        if not self._later:
            return self._first(turn)
        parts = [(slice(None), self._first(turn)), *((row, player(turn.of(row))) for row, player in self._later)]
        return joined(parts, len(turn.present), self._space)
