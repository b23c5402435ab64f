"""Playing a policy behind the wrappers that it was trained under. Importing this module imports torch.

Gymnasium's wrappers go around each agent's `Seat` in a real episode. Those of a VecEnv go around the rows of one agent
index. Neither sort is shown the truth: a constant stands for the reward and for each value of the info.
"""

import copy
import math
import pickle
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector.utils import concatenate, create_empty_array
from gymnasium.wrappers import NormalizeObservation
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecNormalize
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from aloha_baselines.benchmark.copies import Original, copied, isolated, seed_global_generators
from aloha_baselines.benchmark.players import CopyForEachIndex, Player, Turn, joined, rows_of
from aloha_baselines.benchmark.protocol import VALIDATION_SEEDS
from aloha_baselines.benchmark.rollouts import Episodes
from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.core import Task
from aloha_env.core.engine import Info
from aloha_env.core.metrics import Steps
from aloha_env.options import OptionValues


class FrozenVecEnv(VecEnv):
    """The plumbing of a VecEnv that has no separate environments inside it, and whose task is fixed."""

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def close(self) -> None:
        """There is nothing to release."""

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise AttributeError(f"cannot set {attr_name!r}: a task is frozen, so give options when you make it")

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        raise AttributeError(f"cannot call {method_name!r}: there are no separate environments inside")

    def env_is_wrapped(self, wrapper_class: type[gymnasium.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


# It takes a Gymnasium environment or a VecEnv, and returns the same kind.
Wrapper = Callable[..., Any]

_STEPS_FOR_BLINDNESS = 12
# The steps of a table's agents lie on Python's stack together.
_AGENTS_AT_A_TABLE, _SPARE_FRAMES = 32, 300


def layers(env: object) -> Iterator[Any]:
    """A Gymnasium environment's or a VecEnv's wrappers, from the outside in."""
    while isinstance(env, gymnasium.Wrapper | VecEnvWrapper):
        yield env
        env = env.env if isinstance(env, gymnasium.Wrapper) else env.venv


class Seat(gymnasium.Env):
    """One agent's environment, with the spaces and the view's helpers but no network."""

    table: "_Table"
    row: int

    def __init__(self, task: Task, hidden: float) -> None:
        self._view, self.hidden = task.view, hidden
        self.spec = EnvSpec(task.task_id, max_episode_steps=task.max_episode_steps)
        self.observation_space, self.action_space = self._view.observation_space, self._view.action_space
        self.np_random = np.random.default_rng(0)  # Each copy's is seeded anew.
        info = Episodes(task, [VALIDATION_SEEDS]).engine.report().info_of(0)
        self.hidden_info = {key: np.full(np.shape(value), hidden)[()] for key, value in info.items()}

    def __getattr__(self, name: str) -> object:
        if name.startswith("_") or not hasattr(self._view, name):
            raise AttributeError(f"the wrappers of a policy under evaluation cannot read {name!r} of the environment")
        return getattr(self._view, name)

    def reset(self, *, seed: int | None = None, options: OptionValues | None = None) -> tuple[np.ndarray, Info]:
        return self.table.episodes.turn.observations[self.row], self.hidden_info.copy()

    def step(self, action: object) -> tuple[np.ndarray, float, bool, bool, Info]:
        self.table.take(self.row, action)
        turn = self.table.episodes.turn
        return turn.observations[self.row], self.hidden, False, not turn.present[self.row], self.hidden_info.copy()


class _Table:
    """A few episodes, in which each agent has its own copy of the Gymnasium wrappers.

    A seat's `step` can return only once all have acted. So it starts the next agent's, and the last one plays the step.
    """

    def __init__(self, episodes: Episodes, stack: Original[Any], rng: np.random.Generator) -> None:
        self.episodes, self._stack, self._rng = episodes, stack, rng
        self.stacks: dict[int, Any] = {}
        self.seen: dict[int, object] = {}
        self._seat_newcomers()

    def _seat_newcomers(self) -> None:
        for row in np.flatnonzero(self.episodes.turn.starts).tolist():
            self.stacks[row] = stack = self._stack.copy(self._rng)
            stack.unwrapped.table, stack.unwrapped.row = self, row
            self.seen[row] = stack.reset()[0]

    def step(self, actions: np.ndarray) -> None:
        self._waiting = [(row, actions[row]) for row in np.flatnonzero(self.episodes.turn.present).tolist()]
        self._taken: dict[int, object] = {}
        self._has_played = False
        self._go_on()
        if not self._has_played:
            raise InputError("a wrapper answered an action without stepping its environment")
        self._seat_newcomers()

    def take(self, row: int, action: object) -> None:
        if self._has_played and self.episodes.task.agent_shape:
            raise InputError("with many agents, a wrapper cannot repeat an action: let the policy repeat it")
        if self.episodes.turn.present[row]:
            self._taken[row] = action
            self._go_on()

    def _go_on(self) -> None:
        if self._waiting:
            row, action = self._waiting.pop()
            self.seen[row] = self.stacks[row].step(action)[0]
            return
        episodes, rows = self.episodes, np.array(list(self._taken))
        actions = np.array(checks.plain(list(self._taken.values())))
        has_acted = np.bincount(rows, minlength=len(episodes.turn.present)) > 0
        checked = episodes.checked(joined([(rows, actions)], len(has_acted), episodes.action_space))
        episodes.step(checked, only=has_acted.reshape(len(episodes.running), -1).max(axis=1))
        self._taken, self._has_played = {}, True


class _WrappedEpisodes:
    """`Episodes` as agents see them through Gymnasium's wrappers."""

    def __init__(self, parts: list[Episodes], stack: gymnasium.Env, rng: np.random.Generator) -> None:
        self.task, self.action_space, self._observation_space = (
            parts[0].task,
            stack.action_space,
            stack.observation_space,
        )
        self._has_masks = any(hasattr(layer, "action_masks") for layer in layers(stack))
        original = Original(stack)
        self._tables = [_Table(episodes, original, rng) for episodes in parts]
        self._look()

    def _look(self) -> None:
        tables, space = self._tables, self._observation_space
        self.running = np.concatenate([table.episodes.running for table in tables])
        starts = np.concatenate([table.episodes.turn.starts for table in tables])
        present = np.concatenate([table.episodes.turn.present for table in tables])
        seats = []
        for table in tables:
            anybody = min(table.seen)  # A row that nobody has held yet shows what another does.
            seats += [(table, row if row in table.seen else anybody) for row in range(len(table.episodes.turn.present))]
        masks = None
        if self._has_masks:
            masks = np.array([table.stacks[row].get_wrapper_attr("action_masks")() for table, row in seats])
        empty: Any = create_empty_array(space, len(seats))
        self.turn = Turn(concatenate(space, [table.seen[row] for table, row in seats], empty), starts, present, masks)

    def indices_in_use(self) -> np.ndarray:
        return np.concatenate([table.episodes.indices_in_use() for table in self._tables])

    def checked(self, actions: np.ndarray) -> np.ndarray:
        return actions

    def step(self, actions: np.ndarray) -> None:
        ends = np.cumsum([len(table.episodes.turn.present) for table in self._tables])
        for table, own_actions in zip(self._tables, np.split(actions, ends[:-1]), strict=True):
            if table.episodes.running.any():
                table.step(own_actions)
        self._look()

    def steps(self) -> Steps:
        records = [table.episodes.steps() for table in self._tables]
        return {key: np.concatenate([steps[key] for steps in records]) for key in records[0]}


class _Rows(FrozenVecEnv):
    """Shows the rows of a turn to the wrappers of a VecEnv, and keeps the actions that they pass on."""

    render_mode, is_stand_in = None, True
    turn: Turn

    def __init__(self, count: int, stack: Any) -> None:
        self._hidden, self._info = stack.unwrapped.hidden, stack.unwrapped.hidden_info
        super().__init__(count, stack.observation_space, stack.action_space)

    def reset(self) -> Any:
        return self.turn.observations

    def step_wait(self) -> VecEnvStepReturn:
        infos = [self._info.copy() for _ in range(self.num_envs)]
        for row in np.flatnonzero(self.turn.starts).tolist():
            infos[row]["terminal_observation"] = rows_of(self.turn.observations, row)
        return self.turn.observations, np.full(self.num_envs, self._hidden), self.turn.starts, infos


class _BehindVecWrappers:
    def __init__(self, player: Player, make_venv: Callable[[int], VecEnv], rng: np.random.Generator) -> None:
        self._player, self._make_venv, self._rng = player, make_venv, rng
        self._venv: Any = None

    def __call__(self, turn: Turn) -> np.ndarray:
        is_first = self._venv is None
        if is_first:
            self._venv = copied(self._make_venv(len(turn.starts)), self._rng)
        rows = self._venv.unwrapped
        rows.turn = turn
        seen = self._venv.reset() if is_first else self._venv.step_wait()[0]
        self._venv.step_async(self._player(turn._replace(observations=seen)))
        return np.asarray(rows._actions)


class Wrappers:
    """A policy's wrappers on a task. They are listed innermost first, Gymnasium's before those of a VecEnv."""

    def __init__(self, task: Task, wrappers: Sequence[Wrapper], hidden: float = 1.0) -> None:
        self._stack: Any = Seat(copied(task), hidden)
        self._of_vec_env = list(copied(wrappers))
        self._refusal = ""
        # The first wrapper that does not take a Gymnasium environment must take a VecEnv.
        while self._of_vec_env and not self._refusal:
            try:
                self._stack = _wrapped(self._stack, self._of_vec_env[0], gymnasium.Env)
                del self._of_vec_env[0]
            except Exception as error:  # A wrapper may raise anything.
                self._refusal = repr(error)
        venv = self._venv(1)
        depth = len(list(layers(self._stack)))
        most_agents = (sys.getrecursionlimit() - _SPARE_FRAMES) // (depth + 3)
        if depth and math.prod(task.agent_shape) > most_agents:
            raise InputError(
                f"its Gymnasium wrappers can serve {most_agents} agents at once, got {task.agent_shape[0]}: "
                "use those of a VecEnv, or call sys.setrecursionlimit and give jobs=1"
            )
        for layer in layers(self._stack):
            _freeze_statistics(layer)
        self.observation_space, self.action_space = venv.observation_space, venv.action_space
        self.normalises = any("Normal" in type(layer).__name__ for layer in (*layers(venv), *layers(self._stack)))

    def _venv(self, rows: int) -> VecEnv:
        venv: VecEnv = _Rows(rows, self._stack)
        for wrapper in self._of_vec_env:
            try:
                venv = _wrapped(venv, wrapper, VecEnv)
            except Exception as error:  # A wrapper may raise anything.
                raise InputError(
                    f"the wrapper {checks.show(wrapper)} gave {error!r} for a VecEnv, and the first wrapper that took "
                    f"no Gymnasium environment gave {self._refusal}. List Gymnasium wrappers of a single environment, "
                    "then VecEnv wrappers, and leave out DummyVecEnv and its like"
                ) from error
            if type(venv).step is not VecEnv.step:
                raise InputError(f"{type(venv).__name__} overrides step: a VecEnv wrapper must use step_wait")
            _freeze_statistics(venv)
        return venv

    def episodes(self, task: Task, seeds: Sequence[int], reset_options: Sequence[OptionValues]) -> Any:
        if isinstance(self._stack, Seat):
            return Episodes(task, seeds, reset_options)
        size = max(_AGENTS_AT_A_TABLE // math.prod(task.agent_shape), 1)
        parts = [
            Episodes(task, seeds[start : start + size], reset_options[start : start + size])
            for start in range(0, len(seeds), size)
        ]
        return _WrappedEpisodes(parts, self._stack, np.random.default_rng(seeds[0]).spawn(1)[0])

    def around(self, player: Player, rng: np.random.Generator) -> Player:
        return _BehindVecWrappers(player, self._venv, rng) if self._of_vec_env else player


def _wrapped(env: Any, wrapper: Wrapper, kind: Any) -> Any:
    wrapped = wrapper(env)
    if not isinstance(wrapped, kind):
        raise TypeError(f"it returned {checks.show(wrapped)}")
    if wrapped.unwrapped is not env.unwrapped:
        raise TypeError("each wrapper must wrap the environment that it is given, and not one of its own")
    return wrapped


def _freeze_statistics(layer: object) -> None:
    if isinstance(layer, VecNormalize):
        layer.training = False
    elif isinstance(layer, NormalizeObservation):
        layer.update_running_mean = False
    else:
        return
    statistics = layer.obs_rms if getattr(layer, "norm_obs", True) else {}
    if any(one.count < 1 for one in (statistics.values() if isinstance(statistics, dict) else [statistics])):
        raise InputError(
            f"its {type(layer).__name__} has no statistics. Give those of training, as in "
            "wrappers=[lambda venv: VecNormalize.load(path, venv)], or the training environment itself as wrappers"
        )


def require_blind(task: Task, wrappers: Sequence[Wrapper]) -> None:
    """Refuse wrappers that pass the reward or the info on. With constants there, it would not act as trained."""
    usual, again, high, low = (_shown_under(task, Wrappers(task, wrappers, value)) for value in (1.0, 1.0, 1e3, -1e3))
    if usual == again and not usual == high == low:  # Wrappers with unseeded coins differ even from themselves.
        raise InputError(
            "its wrappers show it the reward or the info, but a policy under evaluation sees observations only. "
            "Compute what it needs from those, or give a factory with the attribute oracle = True"
        )


def _shown_under(task: Task, wrappers: Wrappers) -> bytes:
    """What a random policy sees in a few steps."""
    shown, space = [], copy.deepcopy(wrappers.action_space)
    space.seed(0)

    def at_random(turn: Turn) -> np.ndarray:
        shown.append(pickle.dumps(turn))
        return np.array([space.sample()])

    with isolated(), np.errstate(invalid="ignore"):
        seed_global_generators(0)
        episodes, rng = wrappers.episodes(copied(task), [VALIDATION_SEEDS], ()), np.random.default_rng(0)
        player = CopyForEachIndex(
            lambda: wrappers.around(at_random, rng), episodes.indices_in_use(), episodes.action_space
        )
        for _ in range(_STEPS_FOR_BLINDNESS):
            if episodes.running.any():
                episodes.step(episodes.checked(player(episodes.turn)))
    return b"".join(shown)
