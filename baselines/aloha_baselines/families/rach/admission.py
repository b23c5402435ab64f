"""Barring of first attempts by planning: each factor is tried on a model of the cell, and the best is announced.

A factor acts twice: it lets some devices in now, and it sends the others to a later tick. A base station knows its own
past factors and the law of the timer. So if it can tell how many it has barred, it knows when they will return.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from aloha_baselines.families.rach.cell import Cell, cell_of, steady_flows, tick_table
from aloha_baselines.policy import State, ViewController, truths_for
from aloha_baselines.settings import from_task, tunable
from aloha_env.adapter import TaskAccess
from aloha_env.families.rach.bursts import LONGEST_TIMER, SHORTEST_TIMER, SLOT_MS, TICK_MS, TICK_SLOTS
from aloha_env.families.rach.task import RachTask
from aloha_env.families.rach.view import BarringView

# Each factor is tried on this many guesses.
PLANNED_GUESSES = 64


def has_long_timer(task: RachTask) -> bool:
    """Whether a barred device always returns in a later tick, as the forecast assumes."""
    return SHORTEST_TIMER * task.barring_time_ms >= TICK_MS


def return_shares(barring_time_ms: float) -> np.ndarray:
    """Of the devices barred in one tick, the shares that are checked again 1, 2, ... ticks later."""
    timers = np.ceil(barring_time_ms / SLOT_MS * np.linspace(SHORTEST_TIMER, LONGEST_TIMER, 20_000)).astype(np.int64)
    ticks_later = (np.arange(TICK_SLOTS)[:, None] + timers).ravel() // TICK_SLOTS  # from each slot, with each timer
    return np.bincount(ticks_later)[1:] / len(ticks_later)


@dataclass(frozen=True)
class AdmissionSettings:
    """What a plan is worth, in served devices. An admitted device is spared a wait, which the reward prices.

    Attributes:
        patience: the constant part of that wait, in barring times.
        urgency: the weight of the time that it takes to serve all who are still to be admitted.
        caution: the charge for each device that contends at the step's end, when they are as many as a tick can serve.
        steepness: the power with which the whole charge grows with them.
        randomness: the standard deviation of a tick's admitted devices, over that of a Poisson count in a full cell.
        optimism: scales the devices that the model admits. Under 1, the cell is taken to hold more.
        cell: the model of the base station.
        traffic_model: the law by which devices wake.
    """

    patience: float = 1.0
    urgency: float = 1.0
    caution: float = 0.25
    steepness: float = tunable(1.5, high=5, spread=0.5)
    randomness: float = tunable(1.2, high=10, spread=0.7)
    optimism: float = tunable(1.045, low=0.5, high=2, spread=0.05)
    cell: Cell = from_task(cell_of(RachTask()))
    traffic_model: int = from_task(2)

    def for_task(self, task: RachTask) -> Self:
        return replace(self, cell=cell_of(task), traffic_model=task.scenario.traffic_model)


class Guesses(NamedTuple):
    """Guesses at the burst and the cell, as arrays [row, guess]. Times are in ticks.

    Attributes:
        log_devices, start, log_length: the burst.
        forecast_error: the logarithm of the devices that return, over those that were forecast.
        contending: the devices that contend.
    """

    log_devices: np.ndarray
    start: np.ndarray
    log_length: np.ndarray
    forecast_error: np.ndarray
    contending: np.ndarray


class Course(NamedTuple):
    """What some ticks bring under each guess. All but the first two are devices, as arrays [..., row, guess].

    Attributes:
        returns: the forecast afterwards, shape [..., row, tick].
        checked: for each tick, the devices that wake or return.
    """

    returns: np.ndarray
    checked: list[np.ndarray]
    contending: np.ndarray
    decoded: np.ndarray
    served: np.ndarray
    given_up: np.ndarray


class Admission(ViewController):
    """Plays guesses forward, and picks the level that does best on average. A subclass makes the guesses.

    A forecast holds the devices that will return in each of the coming ticks, shape [..., row, tick].
    """

    def __init__(self, view: BarringView, settings: AdmissionSettings) -> None:
        super().__init__(view)
        self._settings, self._tick = settings, tick_table(settings.cell)
        self._capacity = TICK_SLOTS * float(steady_flows(settings.cell).served.max())
        self._return_shares = return_shares(view.barring_time_ms).astype(np.float32)
        self._factors = view.transmit_probs.astype(np.float32)
        self._least_open_factor = self._factors[self._factors > 0][0]
        # With more checks than this in mind it would bar everyone, and so never learn that it was wrong.
        self._most_checked = 0.8 * self._capacity / self._least_open_factor

    def no_returns(self, rows: int) -> np.ndarray:
        return np.zeros((rows, len(self._return_shares)), np.float32)

    def moved_on(self, returns: np.ndarray, barred: np.ndarray) -> np.ndarray:
        """The forecast one tick later, with the devices that were barred in that tick."""
        later = barred[..., None] * self._return_shares
        later[..., :-1] += returns[..., 1:]
        return later

    def asleep(self, guesses: Guesses, ticks: np.ndarray) -> np.ndarray:
        """The mean number of devices that have yet to wake at the times `ticks` [..., row], under each guess."""
        done = np.clip((ticks[..., None] - guesses.start) * np.exp(-guesses.log_length), 0, 1)
        left = 1 - done
        if self._settings.traffic_model == 2:  # the upper tail of Beta(3, 4)
            left = np.square(left * left) * (1 + done * (4 + 10 * done))
        return np.exp(guesses.log_devices) * left

    def course(self, guesses: Guesses, returns: np.ndarray, now: np.ndarray, factor: np.ndarray, ticks: int) -> Course:
        """Play some ticks from `now` [row], under factors [..., row]."""
        settings = self._settings
        asleep = self.asleep(guesses, now + np.arange(ticks + 1, dtype=np.float32)[:, None])
        draws = self.rng.standard_normal((ticks, *guesses.start.shape), np.float32)
        scales = settings.optimism * np.exp(settings.randomness / self._capacity**0.5 * draws)
        contending, error, all_checked, flows = guesses.contending, np.exp(guesses.forecast_error), [], []
        for waking, scale in zip(np.maximum(asleep[:-1] - asleep[1:], 0), scales, strict=True):
            checked = np.minimum(waking + returns[..., :1] * error, self._most_checked)
            outcome = self._tick(contending, factor[..., None] * (scale * checked))
            contending = outcome[0]
            flows.append(outcome[1:])
            returns = self.moved_on(returns, (1 - factor) * checked.mean(axis=-1))
            all_checked.append(checked)
        return Course(returns, all_checked, contending, *functools.reduce(np.add, flows))

    def best_level(
        self, observations: np.ndarray, guesses: Guesses, returns: np.ndarray, now: np.ndarray
    ) -> np.ndarray:
        settings, cell, ticks = self._settings, self._settings.cell, self.view.ticks
        if self.view.notice:
            coming = self.course(guesses, returns, now, self._factors[self.view.announced_level(observations)], ticks)
            guesses, returns, now = guesses._replace(contending=coming.contending), coming.returns, now + ticks
        plans = self.course(guesses, returns, now, self._factors[:, None], ticks)  # [level, row, guess]

        outside = self.asleep(guesses, now).mean(axis=1) + returns.sum(axis=1)
        barring_slots = self.view.barring_time_ms / SLOT_MS
        spared_wait = settings.patience * barring_slots + settings.urgency * TICK_SLOTS * outside / self._capacity
        # Where giving up costs less than the wait that it saves, a jam would win. Nobody wants that from a baseline.
        worth = np.clip(cell.delay_cost * spared_wait / (1 + cell.drop_cost), 1e-3, 0.5)
        admitted = self._factors[:, None] * sum(checked.mean(axis=-1) for checked in plans.checked)
        charge = settings.caution * self._capacity * (plans.contending / self._capacity) ** settings.steepness
        merits = worth * admitted - (plans.given_up + charge).mean(axis=-1)
        return self.view.levels - 1 - merits[::-1].argmax(axis=0)  # Of equal levels, the highest.


class KnownBurst(Admission):
    """An oracle that reads the true number of contenders, and the burst's size, start and length."""

    def __init__(self, env: TaskAccess, settings: AdmissionSettings) -> None:
        super().__init__(env.task.view, settings)
        self._env = env

    def initial_state(self, rows: int) -> State:
        """The forecast of returns, and the ticks played."""
        return self.no_returns(rows), np.zeros(rows, np.float32)

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        (returns, now), ticks = state, self.view.ticks
        truths = []
        for network, contending in zip(truths_for(observations, self._env.networks), self._env.contenders, strict=True):
            burst = network.bursts[0]
            start, length = burst.start_slot / TICK_SLOTS, burst.duration_slots / TICK_SLOTS
            truths.append((np.log(network.num_nodes), start, np.log(length), 0, contending))
        columns = np.array(truths, np.float32).T[..., None]
        factor = self._factors[self.view.last_level(observations)]
        returns = self.course(Guesses(*columns), returns, now - ticks, factor, ticks).returns
        level = self.best_level(observations, Guesses(*columns.repeat(PLANNED_GUESSES, axis=-1)), returns, now)
        return level, (returns, now + ticks)
