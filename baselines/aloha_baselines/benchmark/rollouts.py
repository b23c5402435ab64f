"""Playing whole episodes of a task with a policy, in batches that fit in memory."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from aloha_baselines.benchmark.copies import Original, copied, isolated, seed_global_generators
from aloha_baselines.benchmark.models import OutsidePolicy
from aloha_baselines.benchmark.players import (
    CopyForEachIndex,
    CopyForNewcomers,
    FunctionForEach,
    OneBatch,
    Packed,
    Player,
    Turn,
)
from aloha_baselines.benchmark.policy_spec import PolicySpec, new_policy, takes_a_batch, with_users_line
from aloha_baselines.benchmark.scores import summarise
from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.core import Task
from aloha_env.core.engine import REQUIRED_INFO_KEYS
from aloha_env.core.metrics import Steps
from aloha_env.core.view import with_rng
from aloha_env.options import OptionValues
from aloha_env.vector import AlohaVectorEnv


class Episodes:
    """An episode for each seed, with its `reset_options` if there are any. One that has ended rests.

    A turn has a row for each agent index of each episode, episode by episode.

    Attributes:
        envs: what an oracle reads.
        running: booleans [episode].
    """

    def __init__(self, task: Task, seeds: Sequence[int], reset_options: Sequence[OptionValues] = ()) -> None:
        self.task, self.envs = task, AlohaVectorEnv(len(seeds), task)
        self.engine, self.action_space = self.envs._engine, task.view.action_space
        self.running = np.ones(len(seeds), bool)
        self._agents = math.prod(task.agent_shape)
        self.envs.reset(seed=seeds)
        for distinct in {repr(options): options for options in reset_options}.values():
            mask = np.array([options == distinct for options in reset_options])
            self.envs.reset(seed=seeds, options={"reset_mask": mask, **distinct})
        report = self.engine.report()
        info = report.info()
        for key in REQUIRED_INFO_KEYS:
            if key not in info:
                raise InputError(
                    f"every info of {task.task_id} needs the keys {REQUIRED_INFO_KEYS}, but it lacks {key!r}"
                )
        present = task.present_agents(info).ravel()
        self.turn = Turn(report.observations.reshape(len(present), -1), present, present)
        self._record: dict[str, np.ndarray] = {}  # arrays [step, episode]

    def indices_in_use(self) -> np.ndarray:
        return self.engine.indices_in_use()

    def checked(self, actions: np.ndarray) -> np.ndarray:
        """The actions of a turn's rows, as `step` takes them. Raises ValueError if one is not in the action space."""
        by_episode = actions.reshape(len(self.running), *self.task.agent_shape, *actions.shape[1:])
        return self.engine.checked_actions(by_episode, self.running.shape)

    def step(self, checked_actions: np.ndarray, only: np.ndarray | None = None) -> None:
        """Play a step in all running episodes, or in those of them that `only` marks."""
        task, engine = self.task, self.engine
        playing = self.running if only is None else only
        mask = None if playing.all() else playing
        report = engine.step(checked_actions, mask)
        info = report.info()
        rewards = task.scored_rewards(engine.rewards(report, mask), info)
        is_cut_off = engine.steps >= task.max_episode_steps
        if is_cut_off.any():
            rewards = rewards + is_cut_off * task.truncation_reward(info)
        figures = info | {"reward": rewards, "played": playing}
        if not self._record:
            shape = (task.max_episode_steps, len(playing))
            self._record = {key: np.zeros(shape, values.dtype) for key, values in figures.items() if values.ndim == 1}
        episodes = np.flatnonzero(playing)
        places = (engine.steps[episodes] - 1) * len(playing) + episodes
        for key, values in self._record.items():
            values.put(places, figures[key][episodes])
        self.running = self.running & ~(engine.terminated | is_cut_off)
        present = task.present_agents(info).ravel() & self.running.repeat(self._agents)
        self.turn = Turn(report.observations.reshape(len(present), -1), present & ~self.turn.present, present)

    def steps(self) -> Steps:
        """The record, once all episodes have ended."""
        played = self._record["played"].T
        steps = {key: values.T.copy() for key, values in self._record.items()}
        is_last = np.arange(played.shape[1]) == played.sum(axis=1, keepdims=True) - 1
        return steps | {key: is_last * values[:, None] for key, values in self.engine.final_figures().items()}


# A policy's coins are seeded this far from the seeds of its episodes.
_COIN_SEED_OFFSET = 10**9
_BYTES_FOR_A_BATCH = 2**30
# The record of a step, with what summarising it takes.
_BYTES_FOR_A_STEP = 400


class PolicyError(InputError):
    """A failure of the policy, and not of the task."""


@contextlib.contextmanager
def _policy_at_work(spec: PolicySpec) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # A user's policy may raise anything.
        if spec.is_ours and not isinstance(error, InputError):
            raise
        raise PolicyError(error if isinstance(error, InputError) else with_users_line(error)) from error


def play_batches(
    task: Task, spec: PolicySpec, seeds: Sequence[int], reset_options: Sequence[OptionValues] = ()
) -> Iterator[tuple[Sequence[int], Steps]]:
    """Play an episode for each seed, with its `reset_options` if there are any. Yields each batch's seeds and steps."""
    task = task.with_options(brought=spec.env_options)
    with isolated():
        size = _episodes_at_once(copied(task), spec, seeds[0])
    # Once it has freed a block this large, glibc keeps a step's temporaries, and does not fault them in anew each time.
    np.empty(30 * 2**20, np.uint8)
    for start in range(0, len(seeds), size):
        batch = slice(start, start + size)
        with isolated():
            steps = _play(task, spec, seeds[batch], reset_options[batch])
        yield seeds[batch], steps


def play_episodes(
    task: Task, spec: PolicySpec, seeds: Sequence[int], reset_options: Sequence[OptionValues] = ()
) -> Steps:
    """Every step of a few episodes."""
    batches = [steps for _, steps in play_batches(task, spec, seeds, reset_options)]
    return {key: np.concatenate([steps[key] for steps in batches]) for key in batches[0]}


def mean_score(task: Task, spec: PolicySpec, seeds: Sequence[int]) -> float:
    return float(summarise(task, play_episodes(task, spec, seeds))["score"].mean())


def compile_for(task: Task) -> None:
    """Make sure that the task's compiled code is ready."""
    AlohaVectorEnv(1, copied(task)).reset(seed=0)


def _play(task: Task, spec: PolicySpec, seeds: Sequence[int], reset_options: Sequence[OptionValues]) -> Steps:
    episodes = _begin(task, spec, seeds, reset_options)
    with _policy_at_work(spec):
        player = _player(spec, episodes, seeds[0] + _COIN_SEED_OFFSET)
    while episodes.running.any():
        with _policy_at_work(spec):
            actions = episodes.checked(player(episodes.turn))
        episodes.step(actions)
    return episodes.steps()


def _begin(task: Task, spec: PolicySpec, seeds: Sequence[int], reset_options: Sequence[OptionValues]) -> Episodes:
    begin = Episodes if spec.wrapping is None else spec.wrapping.episodes
    return begin(task, seeds, reset_options)


def _player(spec: PolicySpec, episodes: Episodes, seed: int) -> Player:
    """The player of all rows of the episodes' turns."""
    seed_global_generators(seed)
    if not spec.is_ours:
        return _UsersPlayers(spec, episodes, seed).for_all_agents(episodes)
    policy = _our_policy(spec, episodes, seed)
    player, most_present = OneBatch(policy, not spec.is_sampled(episodes.task)), episodes.engine.most_present()
    # An oracle reads the environments beside the rows, so it needs them in order.
    if spec.kind == "oracle" or most_present == len(episodes.turn.present):
        return player
    return Packed(player, most_present)


def _our_policy(spec: PolicySpec, episodes: Episodes, seed: int) -> Any:
    view = with_rng(episodes.task.view, np.random.default_rng(seed).spawn(1)[0])
    policy = spec.factory(episodes.envs if spec.kind == "oracle" else view)
    policy.set_random_seed(seed)
    return policy


class _UsersPlayers:
    """Makes players of a user's policy, which share no object, state or coin."""

    def __init__(self, spec: PolicySpec, episodes: Episodes, seed: int) -> None:
        self._spec, self._task, self._factory = spec, episodes.task, Original(spec.factory)
        self._given = episodes.envs if spec.kind == "oracle" else episodes.task.view
        self._action_space = (spec.wrapping or episodes.task.view).action_space
        self._rng = np.random.default_rng(seed)
        self._takes_a_batch = takes_a_batch(new_policy(self._factory, self._given, self._rng.spawn(1)[0]))

    def for_all_agents(self, episodes: Episodes) -> Player:
        if not self._takes_a_batch and self._spec.wrapping is None:
            return self._bare_player()
        if self._spec.kind == "oracle":  # It reads all environments at once, and may well schedule their agents.
            return self._outside_policy()
        return CopyForEachIndex(self.for_one_index, episodes.indices_in_use(), episodes.action_space)

    def for_one_index(self) -> Player:
        wrapping = self._spec.wrapping
        return self._bare_player() if wrapping is None else wrapping.around(self._bare_player(), self._rng)

    def _bare_player(self) -> Player:
        if not self._takes_a_batch:
            return FunctionForEach(self._policy, self._action_space)
        first = self._outside_policy()
        return first if first.is_told_of_starts else CopyForNewcomers(first, self._outside_policy, self._action_space)

    def _outside_policy(self) -> OutsidePolicy:
        return OutsidePolicy(self._policy(), self._spec, self._task)

    def _policy(self) -> Any:
        rng = np.random.default_rng(self._rng.integers(2**63))
        policy = new_policy(self._factory, self._given, rng)
        seed_global_generators(int(rng.integers(2**63)))  # Making it may have set them to a constant.
        return policy


def _episodes_at_once(task: Task, spec: PolicySpec, seed: int) -> int:
    """As many as the task asks for, unless their environments, records and policies would take too much memory."""
    episodes = _begin(task, spec, [seed], ())
    size = Original(episodes).size - Original(task).size + task.max_episode_steps * _BYTES_FOR_A_STEP
    shared = 0
    if spec.kind != "oracle":
        with _policy_at_work(spec):
            two, three = (_size_of_player(spec, episodes, rows) for rows in (2, 3))
        agents = math.prod(task.agent_shape)
        size += agents * max(three - two, 0)
        shared = (1 if spec.is_ours else agents) * (3 * two - 2 * three)
    checks.fits_in_memory(size + shared, f"one episode of {task.task_id}, with its record and its policies,")
    return min(max(_BYTES_FOR_A_BATCH // size, 1), task.episodes_at_once)


def _size_of_player(spec: PolicySpec, episodes: Episodes, rows: int) -> int:
    """The bytes that one agent index takes in this many episodes, once it has acted. Newcomers may need more."""
    task = episodes.task
    if spec.is_ours:
        player: Player = OneBatch(_our_policy(spec, episodes, 0), deterministic=True)
    else:
        player = _UsersPlayers(spec, episodes, 0).for_one_index()
    turn = episodes.turn.of(np.full(rows, episodes.turn.present.argmax()))
    player(turn)
    if task.agents_per_episode > math.prod(task.agent_shape):
        player(turn._replace(starts=np.arange(rows) > 0))
    return Original(player).size
