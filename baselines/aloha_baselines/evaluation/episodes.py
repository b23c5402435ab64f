"""A batch of episodes under way, and the record of their steps."""

import math
from collections.abc import Sequence

import numpy as np

from aloha_baselines.evaluation.players import Turn
from aloha_env.core import Task
from aloha_env.core.engine import REQUIRED_INFO_KEYS
from aloha_env.core.metrics import Steps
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
                raise ValueError(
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
