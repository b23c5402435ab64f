"""Baselines for the LTE random-access channel: fixed barring, and barring by the backlog, estimated or known."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from aloha_baselines.families.rach.cell import Cell, cell_of, steady_flows
from aloha_baselines.policy import State, ViewController, truths_for
from aloha_baselines.settings import from_task, probability, tunable
from aloha_env.adapter import TaskAccess
from aloha_env.families.rach.bursts import TICK_SLOTS
from aloha_env.families.rach.task import RachTask
from aloha_env.families.rach.view import BarringView


@dataclass(frozen=True)
class FixedBarringSettings:
    """`prob` is the chance q that a device which is due may send."""

    prob: float = probability(1.0)


class FixedBarring(ViewController):
    """Keeps the barring level that is nearest to one q, whatever happens. By default it bars nobody."""

    def __init__(self, view: BarringView, settings: FixedBarringSettings = FixedBarringSettings()) -> None:
        super().__init__(view)
        self._level = view.nearest_level(settings.prob)

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        return np.full(len(observations), self._level), state


@dataclass(frozen=True)
class BarringSettings:
    """The settings of `BacklogBarring`. The first three add up to the wait that a device spares others by leaving.

    Attributes:
        least_wait: the constant part of that wait, in slots.
        patience: the weight of the slots that the backlog takes to drain.
        foresight: the weight of the arrivals over what can be served.
        lead: the backlog is foreseen this many steps ahead.
        stale_load: scales the load where all devices have tried before.
        fresh_load: scales it where none has. First attempts are often missed, and are far from the last.
        cell: the model of the base station.
    """

    least_wait: float = 100.0
    patience: float = 1.2
    foresight: float = 1000.0
    lead: float = 0.1
    stale_load: float = tunable(0.77, spread=0.4)
    fresh_load: float = tunable(1.4, spread=0.4)
    cell: Cell = from_task(cell_of(RachTask()))

    def for_task(self, task: RachTask) -> Self:
        return replace(self, cell=cell_of(task))


@dataclass(frozen=True)
class BacklogFilterSettings(BarringSettings):
    """The settings of `BacklogFilter`, beside those of its rule.

    Attributes:
        drift: the standard deviation of a step's change in the arrivals, as a share of what a step can serve.
        noise: the relative error of a measurement of the backlog.
    """

    drift: float = 0.1
    noise: float = tunable(0.05, high=10)


def suits_backlog_barring(task: RachTask) -> bool:
    """Whether a level bars every attempt of the next tick, and the preambles always tell of the backlog.

    They do not at q = 0.
    """
    is_ideal = not task.first_attempts_only and task.view.ticks == 1 and not task.notice
    return is_ideal and task.see_collisions and task.view.transmit_probs[0] > 0


class BacklogBarring(ViewController):
    """Bars by the backlog and the arrivals, which a subclass finds.

    It takes the cell to be in a steady state. It picks the load at which the devices that leave are worth the most,
    less the loss by those that give up, and sets the q that draws this load from the backlog.
    """

    def __init__(self, view: BarringView, settings: BarringSettings) -> None:
        super().__init__(view)
        self._settings = settings
        self._flows = steady_flows(settings.cell)
        self._capacity = self._flows.served.max()

    def initial_state(self, rows: int) -> State:
        """The devices that have yet to try, and then what `track` keeps: the backlog and the arrivals a step."""
        return np.zeros(rows), np.zeros(rows), np.zeros(rows)

    def track(self, observations: np.ndarray, served: np.ndarray, tracked: State) -> State:
        """The backlog and the arrivals after a step that served these devices, and whatever else it keeps."""
        raise NotImplementedError

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        settings, cell, flows = self._settings, self._settings.cell, self._flows
        served = self.view.served_share(observations) * cell.preambles * TICK_SLOTS
        fresh, tracked = state[0], self.track(observations, served, state[1:])
        backlog, arrivals = tracked[:2]

        ahead = np.maximum(backlog + settings.lead * (arrivals - served), 0)
        queued = settings.patience * ahead + settings.foresight * arrivals / TICK_SLOTS
        spared_wait = settings.least_wait + queued / self._capacity
        # Where giving up costs less than the wait that it saves, a jam would win. Nobody wants that from a baseline.
        worth = np.clip(cell.delay_cost * spared_wait / (1 + cell.drop_cost), 1e-3, 0.5)
        best = (worth[:, None] * (flows.served + flows.given_up) - flows.given_up).argmax(axis=1)
        prob = flows.senders[best] / np.maximum(ahead - flows.paused[best], 1)

        barred_for_half_a_step = (1 - self.view.transmit_probs[self.view.last_level(observations)]) ** (TICK_SLOTS / 2)
        fresh = np.minimum((fresh * barred_for_half_a_step + arrivals) * barred_for_half_a_step, backlog)
        scale = settings.stale_load + (settings.fresh_load - settings.stale_load) * fresh / np.maximum(backlog, 1)
        return self.view.nearest_level(scale * prob), (fresh, *tracked)


class BacklogFilter(BacklogBarring):
    """Finds the backlog and the arrivals by a Kalman filter. The idle and collided preambles tell it how many sent."""

    _settings: BacklogFilterSettings

    def initial_state(self, rows: int) -> State:
        """As for the rule, and the covariance of the backlog and the arrivals."""
        return *super().initial_state(rows), np.zeros((rows, 2, 2))

    def track(self, observations: np.ndarray, served: np.ndarray, tracked: State) -> State:
        backlog, arrivals, covariance = tracked
        flows = self._flows
        idle, collided = observations[:, 0], observations[:, 1]
        crowding = np.where(self.view.is_first(observations), 0, 1 - idle + collided)
        prob = self.view.transmit_probs[self.view.last_level(observations)]
        seen = np.interp(crowding, flows.crowding, flows.senders) / prob
        seen += np.interp(crowding, flows.crowding, flows.paused)
        left = served + np.interp(crowding, flows.crowding, flows.given_up) * TICK_SLOTS

        # Predict: the arrivals join the backlog, and change at random.
        backlog = backlog + arrivals - left
        move = np.array([[1.0, 1.0], [0.0, 1.0]])
        drift = self._settings.drift * self._capacity * TICK_SLOTS
        covariance = move @ covariance @ move.T + np.diag([0, drift**2])
        covariance[:, 0, 0] += arrivals

        # Correct by the step's mean backlog. A count of senders has a Poisson error, which decides where they are few.
        expected, sensed = backlog + (left - arrivals) / 2, np.array([1.0, -0.5])
        error = (self._settings.noise * expected) ** 2 + (np.maximum(expected, 0) + 1 / prob) / prob / TICK_SLOTS
        shared = covariance @ sensed
        gain = shared / (shared @ sensed + error)[:, None]
        backlog, arrivals = np.maximum([backlog, arrivals] + gain.T * (seen - expected), 0)
        return backlog, arrivals, covariance - gain[:, :, None] * shared[:, None]


class KnownBacklog(BacklogBarring):
    """An oracle that reads the true backlog, and takes the arrivals from a running mean of its changes."""

    def __init__(self, env: TaskAccess, settings: BarringSettings) -> None:
        super().__init__(env.task.view, settings)
        self._env = env

    def track(self, observations: np.ndarray, served: np.ndarray, tracked: State) -> State:
        last_backlog, arrivals = tracked
        backlog = truths_for(observations, self._env.contenders).astype(float)
        return backlog, (arrivals + np.maximum(backlog - last_backlog + served, 0)) / 2
