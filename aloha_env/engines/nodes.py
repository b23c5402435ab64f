"""Reset and step for the tasks in which every node decides whether to send."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aloha_env import checks
from aloha_env.engines.batch import Batch
from aloha_env.engines.engine import Engine, Generators, Report
from aloha_env.kernel import state
from aloha_env.kernel.decisions import NODE_COLUMNS, NODE_INFO_KEYS, OPEN, PLAY, WAIT, Slot, decide_batch
from aloha_env.kernel.jit import bound_to_types
from aloha_env.network import Network
from aloha_env.tasks.nodes import NodeTask


class NodeEngine(Engine):
    task: NodeTask

    def __init__(self, task: NodeTask, count: int) -> None:
        super().__init__(task, count)
        self.batch = Batch(self.count, 1, task.fairness_window)
        self.batch.check_network(task.network)
        shape = (self.count, task.network.num_nodes)
        self._scratch = state.allocate_scratch(task.network.num_nodes)
        self._shown = [NODE_COLUMNS.index(column) for column in task.columns]
        self._networks = [task.network] * self.count
        self._kernel: Any = None
        self._slot = Slot(
            np.zeros(self.count, np.int8),
            np.zeros(shape, bool),
            np.zeros(shape, bool),
            np.zeros((*shape, len(NODE_COLUMNS)), np.float32),
            np.zeros(shape),
            np.zeros((len(NODE_INFO_KEYS), self.count)),
        )

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_kernel": None}

    @property
    def steps(self) -> np.ndarray:
        return self.batch.networks.header["slot"]

    def network(self, index: int) -> Network:
        return self._networks[index]

    def _start(self, indices: Sequence[int], rngs: Generators, task: NodeTask) -> None:
        most = self.task.network.num_nodes
        if task.network.num_nodes > most:
            raise ValueError(
                f"an episode can have at most the {most} nodes that the environment was made with, "
                f"got {task.network.num_nodes}: make it with a larger num_nodes"
            )
        for index in indices:
            self.batch.load(index, task.network, rngs[index], most)
            self._networks[index] = task.network
        self.batch.networks.header["threshold"][indices] = task.threshold_in_force
        self._slot.infos[NODE_INFO_KEYS.index("optimal_sum_rate"), indices] = task.reference_rate
        self._slot.present[indices] = np.arange(most) < task.network.num_nodes
        self._slot.moves[:] = WAIT
        self._slot.moves[indices] = OPEN
        self._decide()

    def _decide(self) -> None:
        arguments = (self.batch.networks, self.batch.queues, self._scratch, self._slot)
        if self._kernel is None:
            self._kernel = bound_to_types(decide_batch, *arguments, announce=self.batch.kernel_name)
        self._kernel(*arguments)

    def checked_actions(self, actions: ArrayLike, batch_shape: tuple[int, ...]) -> np.ndarray:
        sending, shape = np.asarray(checks.plain(actions)), (*batch_shape, *self.task.agent_shape)
        if sending.shape != shape:
            raise ValueError(f"actions must have shape {shape}, got shape {sending.shape}")
        return sending if sending.dtype == bool else checks.numbers_within("actions", sending, 0, 1, whole=True)

    def step(self, actions: np.ndarray, playing: np.ndarray | None = None) -> Report:
        self.require_reset()
        self._slot.moves[:] = PLAY if playing is None else np.where(playing, PLAY, WAIT)
        self._slot.sending[:] = actions
        self._decide()
        return self.report()

    def report(self) -> Report:
        self.require_reset()
        slot = self._slot
        observations = np.take(slot.seen, self._shown, axis=-1)
        return Report(observations, NODE_INFO_KEYS, slot.infos.copy(), {"present": slot.present.copy()})

    def marks(self, index: int) -> np.ndarray:
        marks = super().marks(index)
        outcomes = self._slot.seen[index, : marks.shape[1], :2]  # Sent, and acknowledged.
        marks[0, : len(outcomes)] = outcomes.sum(axis=1)
        return marks

    def state(self) -> np.ndarray:
        self.require_reset()
        present = self._slot.present[..., None]
        levels = np.log10(np.where(present[..., 0], self.batch.networks.nodes["snr"], 1))[..., None]
        return np.concatenate([self._slot.seen, levels, present], axis=-1, dtype=np.float32).reshape(self.count, -1)

    def rewards(self, report: Report, info: dict[str, np.ndarray], playing: np.ndarray | None = None) -> np.ndarray:
        rewards = self._slot.bits if self.task.reward == "individual" else info["sum_rate"][:, None] * info["present"]
        return rewards.copy() if playing is None else rewards * playing[:, None]
