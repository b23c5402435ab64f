"""The easy way to an engine: write one episode in plain Python, and let `EpisodeEngine` play a batch of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.core.engine import REQUIRED_INFO_KEYS, Engine, Generators, Report, RulesType


class Episode(ABC):
    """One episode of one environment. It must draw all of its randomness from the generator that it was made with.

    Draw each step's randomness in that step. What is drawn ahead stays as it is when a user reseeds the episode.

    Attributes:
        terminated: set it when the episode comes to an end of its own. The time limit is not its concern.
        present: with many agents, booleans [agent] that mark who acts next. By default all do.
    """

    terminated: bool = False
    present: ArrayLike = True

    @abstractmethod
    def observe(self) -> ArrayLike:
        """What the agents see now: shape [column], or [agent, column] with many agents."""

    @abstractmethod
    def step(self, action: np.ndarray) -> ArrayLike:
        """Play a valid action, or one for each agent. Return the reward: a number, or shape [agent]."""

    @abstractmethod
    def info(self) -> Mapping[str, float]:
        """The truth about the last step, under the same keys before the first step and after each. No policy sees it.

        "sum_rate" is what the step achieved, which results show as bit/s/Hz. "optimal_sum_rate" is the reference,
        against which the score measures the reward.
        """

    def state(self) -> ArrayLike:
        """The hidden truth for a critic in training, shape [column]. Write it if the task has a `state_space`.

        It should hold all that the coming reward depends on, beside the action.
        """
        raise NotImplementedError(f"{type(self).__name__} has no state(): write one, or give its task no state_space")


class EpisodeEngine(Engine[RulesType]):
    """An engine that keeps an `Episode` for each environment. `make_episode` is usually that episode's class."""

    def __init__(
        self, task: RulesType, count: int, make_episode: Callable[[RulesType, np.random.Generator], Episode]
    ) -> None:
        super().__init__(task, count)
        self._make_episode = make_episode
        self._episodes: dict[int, Episode] = {}
        self._rngs: dict[int, np.random.Generator] = {}
        self._steps = np.zeros(self.count, np.int64)
        self._rewards = np.zeros((self.count, *task.agent_shape))
        self._observation_shape = (*task.agent_shape, *task.view.observation_space.shape)
        self._info_keys: tuple[str, ...] = ()

    @property
    def steps(self) -> np.ndarray:
        return self._steps

    def start_episodes(self, indices: Sequence[int], rngs: Generators, task: RulesType) -> None:
        for index in indices:
            self._rngs[index] = _offspring(rngs[index])
            self._episodes[index] = self._make_episode(task, self._rngs[index])
            self._steps[index] = 0

    def reseed(self, index: int, rng: np.random.Generator) -> None:
        # The episode holds its generator, so that is changed in place.
        self._rngs[index].bit_generator.state = _offspring(rng).bit_generator.state

    def step(self, actions: np.ndarray, playing: np.ndarray | None = None) -> Report:
        self.require_reset()
        self._rewards = np.zeros_like(self._rewards)
        for index, episode in self._episodes.items():
            if playing is None or playing[index]:
                reward = episode.step(actions[index])
                self._require_shape("the reward", reward, self.task.agent_shape)
                self._rewards[index] = reward
                self._steps[index] += 1
                self.terminated[index] = episode.terminated
        if not np.isfinite(self._rewards).all():
            raise InputError(f"the rewards of {self.task.task_id} must be finite, got {checks.show(self._rewards)}")
        return self.report()

    def report(self) -> Report:
        self.require_reset()
        episodes = [self._episodes[index] for index in range(self.count)]
        observations = np.array([episode.observe() for episode in episodes], np.float32)
        self._require_shape("an observation", observations[0], self._observation_shape)
        values = np.array([self._info_values(episode) for episode in episodes], float)
        extras = {}
        if self.task.agent_shape:
            present = np.array([np.broadcast_to(episode.present, self.task.agent_shape) for episode in episodes], bool)
            observations[~present] = 0
            extras["present"] = present
        return Report(observations, self._info_keys, values.T, extras)

    def rewards(self, report: Report, playing: np.ndarray | None = None) -> np.ndarray:
        return self._rewards

    def state(self) -> np.ndarray:
        space = self.task.state_space()
        if space is None:
            return super().state()
        self.require_reset()
        states = np.array([self._episodes[index].state() for index in range(self.count)], np.float32)
        self._require_shape("the state", states[0], space.shape)
        return states

    def _info_values(self, episode: Episode) -> list[float]:
        info = episode.info()
        if not self._info_keys:
            self._info_keys = tuple(dict.fromkeys([*REQUIRED_INFO_KEYS, *info]))
        if info.keys() != set(self._info_keys):
            raise InputError(f"every info of {self.task.task_id} must have the keys {self._info_keys}, got {(*info,)}")
        return [info[key] for key in self._info_keys]

    def _require_shape(self, what: str, values: ArrayLike, shape: tuple[int, ...]) -> None:
        if np.shape(values) != shape:
            raise InputError(f"{what} of {self.task.task_id} must have shape {shape}, got shape {np.shape(values)}")


def _offspring(rng: np.random.Generator) -> np.random.Generator:
    return np.random.default_rng(rng.integers(2**63, size=2))
