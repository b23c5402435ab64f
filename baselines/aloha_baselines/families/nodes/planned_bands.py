"""The oracle for nodes of unequal SNR that see their own fading, on the SIC receiver."""

import numpy as np

from aloha_baselines.families.nodes.crowds import CrowdOracle
from aloha_baselines.families.nodes.planning import plan_frame
from aloha_baselines.policy import State
from aloha_env.adapter import TaskAccess
from aloha_env.families.nodes.noma import NomaTask

_SHORTEST_FRAME = 10


class PlannedBands(CrowdOracle):
    """An oracle that knows every mean SNR, and plans a frame for each episode. A node then acts on its own gain.

    The frame has 10 slots, or one for each node if there are more. A local search on simulated fading gives each node a
    band of its gain in each slot, and keeps Jain's index just above the task's limit in every episode. So nodes that
    know the means can reach its score, but it is not their best: on 32 validation episodes, a search with eight times
    the candidates finds 1% more.
    """

    def __init__(self, env: TaskAccess) -> None:
        super().__init__(env)
        self._task: NomaTask = env.task
        self._frame = max(self._task.agents_at_once, _SHORTEST_FRAME)

    def initial_state(self, rows: int) -> State:
        """The band of gains in which the node sends in each slot of the frame, and the clock."""
        return np.zeros((rows, self._frame, 2)), np.zeros(rows, int)

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        bands, clock = state
        starting = np.flatnonzero(self.by_network(clock)[:, 0] == 0)
        if len(starting):
            bands = self._with_new_plans(bands, starting)
        lowest, highest = bands[np.arange(len(bands)), clock % self._frame].T
        gains = self.column(observations, "fading")
        return ((lowest <= gains) & (gains < highest)).astype(np.int64), (bands, clock + 1)

    def _with_new_plans(self, bands: np.ndarray, indices: np.ndarray) -> np.ndarray:
        networks, rows = self._env.networks, self.by_network(np.arange(len(bands)))
        bands = bands.copy()
        for index in indices:
            count = networks[index].num_nodes
            if rows.shape[1] < count:
                raise ValueError(f"this oracle needs the observations of all {count} nodes at once, got {len(bands)}")
            frame = plan_frame(networks[index], self._task.threshold, self._frame, self._task.least_fairness)
            bands[rows[index, :count]] = frame.swapaxes(0, 1)
        return bands
