"""The shape of a policy, and the base classes for controllers."""

from collections.abc import Callable, Sized
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from aloha_env import Network, checks
from aloha_env.checks import InputError, InputTypeError
from aloha_env.core.view import UnseededGenerator, View

# Arrays with one row for each environment, or for each node.
State = tuple[np.ndarray, ...]
Truths = TypeVar("Truths", bound=Sized)


class Policy(Protocol):
    """Anything with Stable-Baselines3's `predict`, which every baseline and agent has."""

    def predict(
        self,
        observation: np.ndarray,
        state: Any = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, Any]:
        """The action for one observation [column], or for each of a batch [row, column], and the next call's state."""


class Controller:
    """A base class for a policy over rows of observations, with a row for each environment or node.

    A subclass gives `act` and `is_first`, and `initial_state` if it has memory. It gets a `predict` that checks its
    input, takes one observation or many, and restarts the memory of each row whose episode begins.

    Attributes:
        rng: the generator for its coin tosses. Draw a separate number for each row. Until `set_random_seed` is called,
            every object and every copy of it tosses other coins.

    Example:
        >>> class EveryThirdSlot(Controller):
        ...     def is_first(self, observations):
        ...         return np.zeros(len(observations), bool)
        ...     def initial_state(self, rows):
        ...         return (np.zeros(rows, int),)
        ...     def act(self, observations, state, deterministic):
        ...         (slot,) = state
        ...         return (slot % 3 == 0).astype(int), (slot + 1,)
        >>> policy, observations = EveryThirdSlot(4), np.zeros((2, 4))
        >>> actions, state = policy.predict(observations, episode_start=[True, True])
        >>> actions, state = policy.predict(observations, state, episode_start=[False, True])
        >>> actions.tolist()
        [0, 1]
    """

    def __init__(self, observation_size: int) -> None:
        self._observation_size = observation_size
        self.rng: np.random.Generator = UnseededGenerator()

    def set_random_seed(self, seed: int | None = None) -> None:
        """Make its coin tosses repeat. None gives fresh ones."""
        self.rng = UnseededGenerator() if seed is None else np.random.default_rng(seed)

    def initial_state(self, rows: int) -> State:
        """The memory with which episodes begin: arrays with a row for each environment or node. By default none."""
        return ()

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        """Actions [row] or [row, action], each from its own row alone, and the next state. `state` is read-only."""
        raise NotImplementedError

    def is_first(self, observations: np.ndarray) -> np.ndarray:
        """Booleans [row]: which observations come straight from a reset."""
        raise NotImplementedError

    def predict(
        self,
        observation: ArrayLike,
        state: State | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, State]:
        """The action for one observation [column], or for each of a batch [row, column], and the next call's state.

        `state` is what the last call returned, or None at first. A row's memory starts afresh where `episode_start` is
        true, and also where its observation comes from a reset.
        """
        array = checks.numbers_within("observation", observation, -1e30, 1e30)
        if array.shape[-1:] != (self._observation_size,):
            raise InputError(
                f"this policy reads observations of {self._observation_size} values, got shape {array.shape}: "
                "make the environment with the options that the policy was built for"
            )
        rows = array.reshape(-1, self._observation_size)
        first = self.is_first(rows)
        if episode_start is not None:
            first = first | np.broadcast_to(np.asarray(episode_start, bool).ravel(), len(rows))
        if state is None or first.all():
            if not first.all():
                self.check_stateless_call(rows)
            state = self.initial_state(len(rows))
        elif any(len(part) != len(rows) for part in state):
            raise InputError(f"the state is for {len(state[0])} observations, got {len(rows)}")
        else:
            state = self.restart(state, first)
        with np.errstate(under="ignore"):  # A tiny likelihood may round to 0, whatever the caller has set.
            actions, state = self.act(rows, state, deterministic)
        return actions.reshape(array.shape[:-1] + actions.shape[1:]), state

    def restart(self, state: State, rows: np.ndarray) -> State:
        """A new state, with `initial_state` in the marked rows."""
        return restart_rows(state, self.initial_state, rows)

    def check_stateless_call(self, observations: np.ndarray) -> None:
        """Refuse a call in mid-episode without the state, if the policy has memory."""
        if self.initial_state(1):
            raise InputError(
                "this policy has memory, but got no state in mid-episode: pass the state that predict returned, or "
                "episode_start=True to begin anew. Its environment needs the slots_per_step that it was built for"
            )


def restart_rows(state: State, initial_state: Callable[[int], State], rows: np.ndarray) -> State:
    """A new state, which has what `initial_state` gives in the marked rows, and is `state` in the others."""
    if not rows.any():
        return state
    restarted = []
    for fresh, old in zip(initial_state(len(rows)), state, strict=True):
        part = old.astype(np.result_type(fresh, old))
        part[rows] = fresh[rows]
        restarted.append(part)
    return tuple(restarted)


class _Several:
    """The single environments inside a `DummyVecEnv` or a `SyncVectorEnv`, as one."""

    def __init__(self, envs: list[object]) -> None:
        self._envs = [own_env(env) for env in envs]
        self.task_id, self.task = self._envs[0].task_id, self._envs[0].task

    @property
    def networks(self) -> list[Network]:
        return [network for env in self._envs for network in env.networks]

    @property
    def neighbours(self) -> list[object]:
        return [one for env in self._envs for one in env.neighbours]

    @property
    def contenders(self) -> np.ndarray:
        return np.concatenate([env.contenders for env in self._envs])


def own_env(env: object) -> Any:
    """What has the `task` and the `networks`, inside any wrappers."""
    inner = getattr(env, "unwrapped", env)
    if hasattr(inner, "envs"):
        return _Several(inner.envs)
    if not hasattr(inner, "task_id"):
        raise InputTypeError(f"expected an aloha-env environment in this process, got {checks.show(env)}")
    return inner


def truths_for(observations: np.ndarray, truths: Truths) -> Truths:
    """What an oracle has read off its environments, if it has one for each observation."""
    if len(truths) != len(observations):
        raise InputError(f"this oracle reads {len(truths)} environment(s), got {len(observations)} observations")
    return truths


class ViewController(Controller):
    """A `Controller` for one task. It is made from what a factory is given, or from `env.unwrapped.task.view`."""

    view: Any

    def __init__(self, view: View) -> None:
        super().__init__(view.observation_space.shape[0])
        self.view = view

    def is_first(self, observations: np.ndarray) -> np.ndarray:
        return self.view.is_first(observations)

    def check_stateless_call(self, observations: np.ndarray) -> None:
        if type(self.view).is_first is not View.is_first:  # Otherwise any observation may be the first.
            super().check_stateless_call(observations)


class EachAgent(ViewController):
    """A function for each row, as one policy. Given a random generator, `make` returns such a function."""

    def __init__(self, view: View, make: Callable[[np.random.Generator], Callable[[np.ndarray], object]]) -> None:
        super().__init__(view)
        self._make = make

    def initial_state(self, rows: int) -> State:
        return (np.full(rows, None),)

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        functions, actions = state[0].copy(), []
        for row, observation in enumerate(observations.astype(np.float32)):
            if functions[row] is None:
                functions[row] = self._make(np.random.default_rng(self.rng.integers(2**63)))
            actions.append(np.array(checks.plain(functions[row](observation))))
        return np.reshape(actions, (len(actions), *self.view.action_space.shape)), (functions,)
