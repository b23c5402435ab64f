"""The one implementation of reset and step. The single, vector and Stable-Baselines3 envs are views of it."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from gymnasium.error import ResetNeeded

from aloha_env import checks
from aloha_env.engines.batch import Batch
from aloha_env.engines.threads import StepThreads
from aloha_env.kernel.step import INFO_KEYS, PROGRESS, QUEUE_INFO_KEYS, STAGE, Episodes
from aloha_env.network import Network, Timeline, from_db
from aloha_env.tasks.observations import FEEDBACK_LEVELS
from aloha_env.tasks.references import equal_snr_references, reference
from aloha_env.tasks.scenarios import NetworkRanges, RandomNetworks
from aloha_env.tasks.setting import Task


class Report(NamedTuple):
    """Fresh arrays, which the caller may keep."""

    observations: np.ndarray
    values: np.ndarray  # [key, env], with keys as in Engine.info_keys
    num_nodes: np.ndarray
    transmit_probs: np.ndarray


class Engine:
    """`count` environments of one task. It knows nothing of time limits or autoreset."""

    def __init__(self, task: Task, count: int, threads: int = 1, trace_shape: tuple[int, int] = (0, 0)) -> None:
        self.task, self.count = task, checks.whole_number("num_envs", count, 1, checks.MAX_ENVS)
        self._threads = checks.whole_number("num_threads", threads, 1, 256)
        self.batch = Batch(self.count, task.actions.cutoff_phase + 1, task.fairness_window, trace_shape)
        self._most_nodes = 0
        if isinstance(scenario := task.scenario, NetworkRanges):
            self._most_nodes = scenario.most_nodes
            queues = (0, 0)
            if isinstance(scenario, RandomNetworks) and scenario.queued:
                queues = (scenario.buffer_size, scenario.num_bursts * self._most_nodes)
            self.batch.check_size(self._most_nodes, *queues, threads=self._threads)
        task.warn_if_optimum_is_out_of_range()
        self._episodes = Episodes(
            np.zeros((self.count, 1), STAGE),
            np.zeros(self.count, PROGRESS),
            np.zeros((self.count, task.actions.size)),
            task.actions.log_range,
        )
        self._drawn: list[Network | Timeline | None] = [None] * self.count
        self.info_keys: tuple[str, ...] = INFO_KEYS
        self._step_threads: StepThreads | None = None
        self.started = False

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_step_threads": None}

    @property
    def steps(self) -> np.ndarray:
        """Steps played in each environment's episode."""
        return self._episodes.progress["steps"]

    def network(self, index: int) -> Network:
        """The network in which the next step will be played."""
        drawn = self._drawn[index]
        if drawn is None:
            raise ResetNeeded("there is no network before the first reset")
        return drawn.at(int(self.steps[index])) if isinstance(drawn, Timeline) else drawn

    def reset(
        self, indices: Iterable[int], rngs: Mapping[int, np.random.Generator] | list[np.random.Generator]
    ) -> None:
        """Draw and start a new episode in some environments."""
        indices = list(indices)
        plain: dict[str, list[tuple[int, int, Any]]] = {}
        for index in indices:
            drawn = self.task.scenario(rngs[index])
            if isinstance(drawn, Timeline):
                self._plan_timeline(index, drawn, rngs[index])
            else:
                self.batch.load(index, checked_network(drawn), rngs[index], self._most_nodes)
                if drawn.saturated and drawn.equal_snrs:
                    plain.setdefault(drawn.receiver, []).append((index, drawn.num_nodes, drawn.snr_db))
                else:
                    self._plan_network(index, drawn)
            self._drawn[index] = drawn
        # The common case gets its references in one call.
        for receiver, rows in plain.items():
            places, counts, levels = map(np.array, zip(*rows, strict=True))
            self._episodes.stages[places, 0] = self._stages(receiver, counts, levels)
            self._episodes.progress["stages"][places] = 1
        self.steps[indices] = 0
        self._episodes.actions[indices] = 0
        self.info_keys = INFO_KEYS if self.batch.queues is None else INFO_KEYS + QUEUE_INFO_KEYS
        self.started = self.started or all(drawn is not None for drawn in self._drawn)

    def _stages(self, receiver: str, counts: np.ndarray, levels: np.ndarray) -> np.ndarray:
        stages = np.empty(len(counts), STAGE)
        stages["num_nodes"], stages["snr_db"], stages["snr"] = counts, levels, from_db(levels)
        stages["snr_spread"] = 1
        stages["reference"] = equal_snr_references(receiver, counts, levels, self.task.actions).sum_rate
        return stages

    def _plan_timeline(self, index: int, timeline: Timeline, rng: np.random.Generator) -> None:
        length, stages = len(timeline.num_nodes), self._episodes.stages
        if length > stages.shape[1]:
            checks.fits_in_memory(self.count * length * STAGE.itemsize, f"timelines of {length:,} steps")
            longer = np.zeros((self.count, length), STAGE)
            longer[:, : stages.shape[1]] = stages
            self._episodes = self._episodes._replace(stages=longer)
        self.batch.load(index, timeline.at(0), rng, max(self._most_nodes, int(timeline.num_nodes.max())))
        self._episodes.stages[index, :length] = self._stages(timeline.receiver, timeline.num_nodes, timeline.snr_db)
        self._episodes.progress["stages"][index] = length

    def _plan_network(self, index: int, network: Network) -> None:
        if network.arrival_rate is None:
            rate = float(reference(network, self.task.actions).sum_rate)
        else:
            rate = network.num_nodes * network.arrival_rate * (network.packet_bits or 0)
        snrs = network.snr
        stage = (network.num_nodes, snrs.mean(), network.mean_snr_db, snrs.max() / snrs.min(), rate)
        self._episodes.stages[index, 0] = stage
        self._episodes.progress["stages"][index] = 1

    def step(self, actions: np.ndarray, playing: np.ndarray | None = None) -> Report:
        """Play checked actions, in every environment or in those marked `playing`."""
        if playing is None:
            self._episodes.actions[:] = actions
        else:
            self._episodes.actions[playing] = actions[playing]
        return self._run(True if playing is None else playing)

    def report(self) -> Report:
        """Describe each environment's last step or reset again."""
        return self._run(False)

    def _run(self, playing: np.ndarray | bool) -> Report:
        if not self.started:
            raise ResetNeeded("call reset() on every environment before step()")
        threads, networks = self._step_threads, self.batch.networks
        if threads is None or threads.networks is not networks or threads.episodes is not self._episodes:
            widths = self.task.observations.size, len(self.info_keys)
            feedback = FEEDBACK_LEVELS.index(self.task.feedback)
            threads = self._step_threads = StepThreads(
                self.batch, self._episodes, self._threads, self.task.slots_per_step, feedback, widths
            )
        shared = threads.shared
        shared.playing[:] = playing
        threads.step()
        return Report(
            shared.observations.copy(),
            shared.infos.copy(),
            networks.header["num_nodes"].copy(),
            networks.phases["prob"].copy(),
        )

    def info(self, report: Report) -> dict[str, np.ndarray]:
        """The info of all environments, as arrays."""
        info = dict(zip(self.info_keys, report.values, strict=True))
        return info | {"num_nodes": report.num_nodes, "transmit_probs": report.transmit_probs}

    def info_of(self, report: Report, index: int) -> dict[str, Any]:
        """The info of one environment."""
        info = dict(zip(self.info_keys, report.values[:, index].tolist(), strict=True))
        info["num_nodes"] = report.num_nodes.item(index)
        info["transmit_probs"] = report.transmit_probs[index]
        return info

    def reward(self, info: dict[str, Any]) -> float:
        reward = self.task.reward(info)
        if not (isinstance(reward, int | float | np.number) and math.isfinite(reward)):
            raise ValueError(f"the reward callable must return a finite number, got {checks.show(reward)}")
        return float(reward)

    def rewards(self, report: Report, info: dict[str, np.ndarray], playing: np.ndarray | None = None) -> np.ndarray:
        """Each environment's reward, and 0 for those that did not play."""
        if not getattr(self.task.reward, "vectorized", False):
            rows = enumerate([True] * self.count if playing is None else playing)
            return np.array([self.reward(self.info_of(report, row)) if played else 0.0 for row, played in rows])
        rewards = np.array(self.task.reward(info), float)
        if rewards.shape != (self.count,) or np.count_nonzero(np.isfinite(rewards)) < self.count:
            raise ValueError(f"a vectorized reward must return {self.count} finite numbers, got {checks.show(rewards)}")
        return rewards if playing is None else rewards * playing


def checked_network(network: Any) -> Network:
    if not isinstance(network, Network):
        raise TypeError(f"a scenario must return a Network or a Timeline, got {checks.show(network)}")
    if not network.saturated and network.packet_bits is None:
        raise ValueError(
            "a network with queues needs packet_bits in an environment: "
            "otherwise the threshold would decide how much data its packets hold"
        )
    return network
