"""The shape of a policy, and the base classes for controllers."""

from collections.abc import Callable, Sized
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from aloha_env import Network, checks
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
        """Choose actions.

        Args:
            observation: shape [column], or [row, column] with a row for each environment or node.
            state: what the last call returned, or None at first. It holds the policy's memory.
            episode_start: booleans of shape [row], true where a row's episode begins.
            deterministic: ask for the likeliest action, and not for a sample.

        Returns:
            The action, or one for each row, and the `state` for the next call.
        """


class Controller:
    """A base class for a policy over rows of observations, with a row for each environment or node.

    A subclass gives `act` and `is_first`, and `initial_state` if it has memory. It gets a `predict` that checks its
    input, takes one observation or many, and restarts the memory of each row whose episode begins.

    Args:
        observation_size: the number of values in one observation.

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
        """Seed the policy's own coin tosses.

        Args:
            seed: a whole number, after which the tosses repeat exactly; or None for fresh ones.
        """
        self.rng = UnseededGenerator() if seed is None else np.random.default_rng(seed)

    def initial_state(self, rows: int) -> State:
        """Make the memory with which episodes begin.

        Args:
            rows: the number of environments or nodes.

        Returns:
            Arrays whose first axis has the length `rows`. By default there are none.
        """
        return ()

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        """Choose an action for each row, from that row alone.

        Args:
            observations: shape [row, column].
            state: the memory, as from `initial_state` or the last call. Do not write into it.
            deterministic: whether the likeliest action is asked for, and not a sample.

        Returns:
            Actions of shape [row] if they are discrete, and else [row, action]; and the next state.
        """
        raise NotImplementedError

    def is_first(self, observations: np.ndarray) -> np.ndarray:
        """Tell which observations come straight from a reset.

        Args:
            observations: shape [row, column].

        Returns:
            Booleans of shape [row].
        """
        raise NotImplementedError

    def predict(
        self,
        observation: ArrayLike,
        state: State | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, State]:
        """Choose the action for an observation, or for each of a batch.

        Args:
            observation: shape [column], or [row, column] with a row for each environment or node.
            state: what the last call returned, or None at first.
            episode_start: booleans of shape [row]. A row's memory starts afresh where this is true, and also where
                its observation comes from a reset.
            deterministic: ask for the likeliest action, and not for a sample.

        Returns:
            The action, or one for each row, and the `state` for the next call.
        """
        array = checks.numbers_within("observation", observation, -1e30, 1e30)
        if array.shape[-1:] != (self._observation_size,):
            raise ValueError(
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
            raise ValueError(f"the state is for {len(state[0])} observations, got {len(rows)}")
        else:
            state = self.restart(state, first)
        with np.errstate(under="ignore"):  # A tiny likelihood may round to 0, whatever the caller has set.
            actions, state = self.act(rows, state, deterministic)
        return actions.reshape(array.shape[:-1] + actions.shape[1:]), state

    def restart(self, state: State, rows: np.ndarray) -> State:
        """Forget what some rows remember.

        Args:
            state: the memory of all rows. It is left as it is.
            rows: booleans of shape [row], true for those that start afresh.

        Returns:
            The state with `initial_state` in those rows.
        """
        return restart_rows(state, self.initial_state, rows)

    def check_stateless_call(self, observations: np.ndarray) -> None:
        """Refuse a call in mid-episode without the state, if the policy has memory.

        Args:
            observations: shape [row, column], from a call of `predict` without a state.
        """
        if self.initial_state(1):
            raise ValueError(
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
        raise TypeError(f"expected an aloha-env environment in this process, got {checks.show(env)}")
    return inner


def truths_for(observations: np.ndarray, truths: Truths) -> Truths:
    """What an oracle has read off its environments, if it has one for each observation."""
    if len(truths) != len(observations):
        raise ValueError(f"this oracle reads {len(truths)} environment(s), got {len(observations)} observations")
    return truths


class ViewController(Controller):
    """A `Controller` for one task, which learns the size of an observation and `is_first` from the task's view.

    Args:
        view: what a factory is given, or `env.unwrapped.task.view`. It is kept as the attribute `view`.
    """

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
