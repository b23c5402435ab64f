"""Barring of first attempts: the rule that admits as many devices as the cell has room for, and its oracle.

A factor acts twice: it lets some devices in now, and it sends the others to a later step. A base station knows its own
past factors and the law of the timer. So if it can tell how many it has barred, it knows when they will return.

A device contends from when it is admitted until it is served or gives up. Flows of devices are counted per step.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy  # It imports each of its slow parts on first use.

from aloha_baselines.families.rach.barring import Cell, cell_of, steady_flows
from aloha_baselines.policy import State, ViewController, truths_for
from aloha_baselines.settings import from_task, tunable
from aloha_env import Network
from aloha_env.adapter import TaskAccess
from aloha_env.families.rach.bursts import LONGEST_TIMER, SHORTEST_TIMER, SLOT_MS, TICK_MS, TICK_SLOTS
from aloha_env.families.rach.task import RachTask
from aloha_env.families.rach.view import BarringView


def has_long_timer(task: RachTask) -> bool:
    """Whether a barred device always returns in a later step, as the forecast assumes."""
    return SHORTEST_TIMER * task.barring_time_ms >= TICK_MS


def return_shares(barring_time_ms: float) -> np.ndarray:
    """Of the devices barred in one step, the shares that are checked again 1, 2, ... steps later."""
    timers = np.ceil(barring_time_ms / SLOT_MS * np.linspace(SHORTEST_TIMER, LONGEST_TIMER, 20_000)).astype(np.int64)
    steps_later = (np.arange(TICK_SLOTS)[:, None] + timers).ravel() // TICK_SLOTS  # from each slot, with each timer
    return np.bincount(steps_later)[1:] / len(steps_later)


@dataclass(frozen=True)
class AdmissionSettings:
    """How many devices to admit in a step. The unit is the capacity: the most that the cell can serve in one.

    Attributes:
        room: what is admitted when no device contends and none is barred.
        caution: how many fewer are admitted for each device that contends.
        urgency: how many more are admitted as the devices still to be admitted grow from none to very many. A service
            then spares more waiting, and is worth a greater risk that some give up.
        half_urgency_steps: half of that is reached when serving those devices would take this many steps.
        cell: the model of the base station.
    """

    room: float = tunable(1.2, spread=0.2)
    caution: float = tunable(0.7, spread=0.5)
    urgency: float = 0.1
    half_urgency_steps: float = 30.0
    cell: Cell = from_task(cell_of(RachTask()))

    def for_task(self, task: RachTask) -> Self:
        return replace(self, cell=cell_of(task))


class Admission(ViewController):
    """Forecasts the returns, and finds the factor that fills the cell. A subclass tracks the devices."""

    def __init__(self, view: BarringView, settings: AdmissionSettings) -> None:
        super().__init__(view)
        self._settings = settings
        self._flows = steady_flows(settings.cell)
        self._capacity = TICK_SLOTS * self._flows.served.max()
        self._return_shares = return_shares(view.barring_time_ms)

    def no_returns(self, rows: int) -> np.ndarray:
        """An empty forecast: the devices that will return in each of the coming steps, shape [row, step]."""
        return np.zeros((rows, len(self._return_shares)))

    def moved_on(self, returns: np.ndarray, barred: np.ndarray) -> np.ndarray:
        """The forecast one step later, with the devices that were barred in that step."""
        later = barred[:, None] * self._return_shares
        later[:, :-1] += returns[:, 1:]
        return later

    def last_factor(self, observations: np.ndarray) -> np.ndarray:
        return self.view.transmit_probs[self.view.last_level(observations)]

    def filling_factor(self, contending: np.ndarray, checked: np.ndarray, outside: np.ndarray) -> np.ndarray:
        """The factor, given the contenders, the coming step's checks, and all devices that are still to be admitted."""
        settings = self._settings
        steps_of_work = outside / self._capacity
        room = settings.room + settings.urgency * steps_of_work / (steps_of_work + settings.half_urgency_steps)
        admitted = room * self._capacity - settings.caution * contending
        return np.maximum(admitted, 0) / np.maximum(checked, 1)


class KnownBurst(Admission):
    """An oracle that reads the true number of contenders, and the burst's size, start and length."""

    def __init__(self, env: TaskAccess, settings: AdmissionSettings) -> None:
        super().__init__(env.task.view, settings)
        self._env = env

    def initial_state(self, rows: int) -> State:
        """The forecast of returns, the steps played, and the devices that were expected to wake in the last."""
        return self.no_returns(rows), np.zeros(rows), np.zeros(rows)

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        returns, steps, woke = state
        returns = self.moved_on(returns, (1 - self.last_factor(observations)) * (woke + returns[:, 0]))
        networks = truths_for(observations, self._env.networks)
        asleep, asleep_next = _expected_asleep(networks, np.array([steps, steps + 1]))
        waking = asleep - asleep_next
        factor = self.filling_factor(self._env.contenders, waking + returns[:, 0], asleep + returns.sum(axis=1))
        return self.view.nearest_level(factor), (returns, steps + 1, waking)


def _expected_asleep(networks: list[Network], steps: np.ndarray) -> np.ndarray:
    """The mean number of devices that have yet to wake after some steps. Both arrays have the shape [..., network]."""
    bursts = [network.bursts[0] for network in networks]
    starts = np.array([burst.start_slot for burst in bursts])
    lengths = np.array([burst.duration_slots for burst in bursts])
    awake = np.clip((TICK_SLOTS * steps - starts) / lengths, 0, 1)
    if bursts[0].traffic_model == 2:
        awake = scipy.special.betainc(3, 4, awake)
    return np.array([network.num_nodes for network in networks]) * (1 - awake)
