"""The one interface to reset and step, which every family has. The adapters are thin layers over it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box, Discrete
from numpy.typing import ArrayLike

from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.core.rules import Rules

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RulesType = TypeVar("RulesType", bound=Rules)
# A random generator for each environment, by its index.
Generators = Mapping[int, np.random.Generator] | Sequence[np.random.Generator]
# Gymnasium's info: of one environment, or of a batch, with arrays [env, ...].
Info = dict[str, Any]
# Every info has these: what was achieved in the step, and the reference that the score divides by.
REQUIRED_INFO_KEYS = ("sum_rate", "optimal_sum_rate")


class Report(NamedTuple):
    """What the environments show after a step or a reset. The arrays must be fresh, since the caller may keep them.

    Attributes:
        observations: float32, shape [env, column], or [env, agent, column] with many agents.
        keys: the names of the floats in the info. "sum_rate" and "optimal_sum_rate" are among them.
        values: those floats, shape [key, env].
        extras: the rest of the info, as arrays [env, ...]. With many agents, "present" marks those who act next.
    """

    observations: np.ndarray
    keys: tuple[str, ...]
    values: np.ndarray
    extras: dict[str, np.ndarray]

    def info(self) -> Info:
        """The info of all environments, with an array [env, ...] for each key."""
        return dict(zip(self.keys, self.values, strict=True)) | self.extras

    def info_of(self, index: int) -> Info:
        """The info of one environment. Numbers are NumPy's scalars, which TorchRL needs."""
        info = dict(zip(self.keys, self.values[:, index].flat))  # noqa: B905 (a check would take as long again)
        for key, values in self.extras.items():
            info[key] = values[index]
        return info


class Scene(ABC):
    """What is shown of one episode."""

    @abstractmethod
    def add(self, step: int, observation: np.ndarray, info: Info) -> None:
        """Take in the reset, which is step 0, or a step."""

    @abstractmethod
    def text(self) -> str: ...

    @abstractmethod
    def draw(self, figure: "Figure") -> None: ...


class Engine(ABC, Generic[RulesType]):
    """Plays `count` environments of one task on whole arrays. It knows nothing of time limits or autoreset.

    With many agents, each keeps one index along the agent axis. An index without an agent shows zeros and its action
    is ignored, and it stays empty for at least one step between two agents.

    For oracles, an engine may have the methods `network(index)`, `neighbours(index)` and `contenders()`.

    Attributes:
        terminated: booleans [env], which `step` sets where an episode has come to an end of its own.
    """

    def __init__(self, task: RulesType, count: int) -> None:
        self.task = task
        self.count = checks.whole_number("num_envs", count, 1, checks.MAX_ENVS)
        self.terminated = np.zeros(self.count, bool)
        self._action_space = task.view.action_space
        self._never_reset = set(range(self.count))

    @property
    @abstractmethod
    def steps(self) -> np.ndarray:
        """The steps played in each environment's episode, shape [env]."""

    @abstractmethod
    def start_episodes(self, indices: Sequence[int], rngs: Generators, task: RulesType) -> None:
        """Draw and start episodes of `task`, which has any options of `reset`. Each uses only `rngs[index]`."""

    @abstractmethod
    def step(self, actions: np.ndarray, playing: np.ndarray | None = None) -> Report:
        """Play what `checked_actions` returned. With `playing`, booleans [env], the others stay as they are."""

    @abstractmethod
    def report(self) -> Report:
        """The report of each environment's last step or reset."""

    @abstractmethod
    def rewards(self, report: Report, playing: np.ndarray | None = None) -> np.ndarray:
        """The rewards of the last step, shape [env] or [env, agent]. They are 0 where nothing was played."""

    def single_reward(self, report: Report, info: Info) -> float:
        """`rewards` for a lone environment with one agent, which a subclass can make quicker."""
        return float(self.rewards(report)[0])

    def reset(self, indices: Sequence[int], rngs: Generators, task: RulesType | None = None) -> None:
        """The adapters call this, and it calls `start_episodes`."""
        self.start_episodes(indices, rngs, task or self.task)
        self.terminated[indices] = False
        self._never_reset.difference_update(indices)

    def reseed(self, index: int, rng: np.random.Generator) -> None:
        """Give an episode under way a new future. Its state stays, and whatever was drawn ahead is drawn again."""
        raise NotImplementedError(
            f"the engine of {self.task.task_id} has no reseed(), so call reset() after you give it a new np_random"
        )

    def require_reset(self) -> None:
        """Raise Gymnasium's ResetNeeded unless every environment has been reset."""
        if self._never_reset:
            raise ResetNeeded("call reset() on every environment before step()")

    def checked_actions(self, actions: ArrayLike, batch_shape: tuple[int, ...]) -> np.ndarray:
        """A caller's actions as an array [env, ...]. `batch_shape` is (count,), or () for a single environment."""
        space, shape = self._action_space, (*batch_shape, *self.task.agent_shape)
        if isinstance(space, Discrete):
            array = checks.discrete_actions(actions, int(space.n), shape)
        else:
            assert isinstance(space, Box)  # Registration refuses other spaces.
            array = checks.numbers_within("an action", actions, -np.inf, np.inf)
            if array.shape != shape + space.shape:
                raise InputError(f"the action must have shape {shape + space.shape}, got shape {array.shape}")
            if ((array.astype(space.dtype) < space.low) | (array.astype(space.dtype) > space.high)).any():
                raise InputError(f"an action must be in {space}, got {checks.show(array)}")
        return array.reshape(self.count, *array.shape[len(batch_shape) :])

    def agent_numbers(self, index: int) -> np.ndarray:
        """For each agent index of one environment, how many agents came before its present one in the episode."""
        return np.arange(math.prod(self.task.agent_shape))

    def most_present(self) -> int:
        """The most agents, over all environments, that will act in one step of the episodes that have just begun."""
        return self.count * math.prod(self.task.agent_shape)

    def indices_in_use(self) -> np.ndarray:
        """Booleans [env, agent]: the agent indices that the episodes which have just begun may ever use."""
        return np.ones((self.count, math.prod(self.task.agent_shape)), bool)

    def final_figures(self) -> dict[str, np.ndarray]:
        """Arrays [env] by name, beyond the last info. A metric finds each in its episode's last step."""
        return {}

    def state(self) -> np.ndarray:
        """The hidden truth, shape [env, column], for an oracle or for a critic in training."""
        raise NotImplementedError(f"{self.task.task_id} has no state beside its info")

    def scene(self, index: int) -> Scene:
        """A new picture, which will be shown each step of one environment's episode."""
        raise InputError(f"{self.task.task_id} has no picture: leave out render_mode")
