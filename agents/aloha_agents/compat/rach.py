"""The features and shapings with which earlier releases trained a base station."""

import numpy as np
from gymnasium.spaces import Box, Space

from aloha_agents.learner.shaping import Shaping, Transition, Units
from aloha_agents.policies.features import LEAST_SHARE, OUTPUT_REACH, Features, update_averages
from aloha_agents.recipes.recipe import Recipe
from aloha_baselines.policy import State
from aloha_env.families.rach.bursts import LONGEST_TIMER, SHORTEST_TIMER, SLOT_MS, TICK_MS, TICK_SLOTS
from aloha_env.families.rach.task import RachTask
from aloha_env.families.rach.view import BarringView


class BarringFeatures(Features[BarringView]):
    """The shares of the preambles and q on log scales, and how those differ from their running averages.

    One is the load over q, which is nearly the backlog. The output changes ln q, and is rounded to a level.
    """

    def __init__(self, view: BarringView, recipe: Recipe) -> None:
        super().__init__(view)
        self._decays = np.array(recipe.memory)
        self._log_probs = np.log(view.transmit_probs)
        self._measured_size = self._measure(np.zeros((1, self.observation_size))).shape[1]
        self.size = self._measured_size * (1 + len(self._decays))

    def output_space(self) -> Space:
        return Box(-OUTPUT_REACH, OUTPUT_REACH, (1,), np.float32)

    def initial_state(self, rows: int) -> State:
        """The steps that were seen, and the running averages."""
        if not len(self._decays):
            return ()
        return np.zeros(rows), np.zeros((rows, len(self._decays), self._measured_size))

    def _measure(self, observations: np.ndarray) -> np.ndarray:
        idle, collided, served, _ = observations.T
        idle = np.where(self.view.is_first(observations), 1, idle)
        log_load = np.log(LEAST_SHARE - np.log(np.maximum(idle, 1e-4)))
        log_prob = self._log_prob(observations)
        return np.column_stack(
            [2 * log_load + 1, 10 * collided - 1, 10 * served - 2, log_prob / 2 + 1, (log_load - log_prob) / 2 - 1]
        )

    def _log_prob(self, observations: np.ndarray) -> np.ndarray:
        return self._log_probs[self.view.last_level(observations)]

    def observe(self, observations: np.ndarray, state: State) -> tuple[np.ndarray, State]:
        measured = self._measure(observations)
        parts = [measured]
        if state:
            count = state[0] + 1
            averages = update_averages(state[1], self._decays, measured, count)
            parts.append(np.clip(2 * (measured[:, None] - averages), -5, 5).reshape(len(measured), -1))
            state = count, averages
        return np.concatenate(parts, axis=1, dtype=np.float32), state

    def action(self, outputs: np.ndarray, observations: np.ndarray, state: State) -> np.ndarray:
        return self.view.nearest_level(np.exp(self._log_prob(observations) + outputs[:, 0]))

    def overshoot(self, outputs: np.ndarray, observations: np.ndarray, state: State) -> np.ndarray:
        wanted = self._log_prob(observations)[:, None] + outputs
        return np.abs(wanted - np.clip(wanted, self._log_probs[0], 0))


# Added to a factor, which may be 0, before its logarithm is taken or a share is divided by it.
_FACTOR_OFFSET = 0.05
# About the share of its preambles that a busy cell serves.
_BUSY_SHARE = 0.25
# An output moves the factor from a running average of its logarithm. Moves from the last level would be rounded away.
_ANCHOR_DECAY = 0.5
_OUTPUT_UNIT = 0.5


class TimerFeatures(Features[BarringView]):
    """The decoded and served shares and the factor, how they differ from their running averages, and who may return.

    Each served device is taken to stand for (1 - factor) / factor barred ones, which return evenly over the range of
    the timer. The output changes the logarithm of the recent factor, and is rounded to a level.
    """

    def __init__(self, view: BarringView, recipe: Recipe) -> None:
        super().__init__(view)
        self._decays = np.array(recipe.memory)
        self._log_factors = np.log(view.transmit_probs + _FACTOR_OFFSET)
        self._soonest = round(SHORTEST_TIMER * view.barring_time_ms / TICK_MS)
        self._latest = round(LONGEST_TIMER * view.barring_time_ms / TICK_MS)
        self._measured_size = self._measure(np.zeros((1, self.observation_size))).shape[1]
        self.size = self._measured_size * (1 + len(self._decays)) + 4

    def output_space(self) -> Space:
        return Box(-OUTPUT_REACH, OUTPUT_REACH, (1,), np.float32)

    def initial_state(self, rows: int) -> State:
        """The recent log factor, the steps seen, the running averages, and the returns of each coming step."""
        return (
            np.full(rows, self._log_factors[-1]),
            np.zeros(rows),
            np.zeros((rows, len(self._decays), self._measured_size)),
            np.zeros((rows, self._latest + 1)),
        )

    def _measure(self, observations: np.ndarray) -> np.ndarray:
        decoded = self.view.decoded_share(observations) / _BUSY_SHARE
        served = self.view.served_share(observations) / _BUSY_SHARE
        log_factor = self._log_factors[self.view.last_level(observations)]
        busy = np.maximum(decoded - 0.7, 0)  # Finer, where the choice is hard.
        return np.column_stack([decoded - 1, 5 * busy - 1, 10 * (decoded - served) - 1, 2 * log_factor + 1])

    def observe(self, observations: np.ndarray, state: State) -> tuple[np.ndarray, State]:
        anchor, count, averages, returns = state
        level = self.view.last_level(observations)
        anchor = _ANCHOR_DECAY * anchor + (1 - _ANCHOR_DECAY) * self._log_factors[level]
        measured = self._measure(observations)
        averages = update_averages(averages, self._decays, measured, count + 1)
        changes = np.clip(2 * (measured[:, None] - averages), -5, 5).reshape(len(measured), -1)

        factor = self.view.transmit_probs[level]
        barred = self.view.served_share(observations) / _BUSY_SHARE * (1 - factor) / np.maximum(factor, _FACTOR_OFFSET)
        returned = returns[:, 0]
        returns = np.column_stack([returns[:, 1:], np.zeros(len(returns))])
        returns[:, self._soonest :] += barred[:, None] / (self._latest + 1 - self._soonest)
        returning = returns[:, 0]
        outlook = [
            2 * anchor + 1,
            np.log1p(returning),
            np.clip(20 * (returning - returned) * np.exp(anchor), -5, 5),  # the change in those admitted
            np.log1p(returns.sum(axis=1)) / 3,
        ]
        return np.column_stack([measured, changes, *outlook]).astype(np.float32), (anchor, count + 1, averages, returns)

    def action(self, outputs: np.ndarray, observations: np.ndarray, state: State) -> np.ndarray:
        return np.abs(self._wanted(outputs, state) - self._log_factors).argmin(axis=1)

    def overshoot(self, outputs: np.ndarray, observations: np.ndarray, state: State) -> np.ndarray:
        wanted = self._wanted(outputs, state)
        return np.abs(wanted - np.clip(wanted, self._log_factors[0], self._log_factors[-1])) / _OUTPUT_UNIT

    def _wanted(self, outputs: np.ndarray, state: State) -> np.ndarray:
        """The log factor that the outputs ask for, shape [row, 1]."""
        anchor = state[0]
        return anchor[:, None] + _OUTPUT_UNIT * outputs


# The wait, in slots, that a service is taken to spare even when nobody else is left.
_LEAST_WAIT = 200
# The chance that each attempt is detected, over its mean in a busy cell.
_DETECTED = -np.expm1(-np.arange(1.0, 101)) / 0.8
# Contenders beyond what this many steps can serve may start a jam. Each counts as this share of one that gives up.
_SAFE_STEPS, _RISK = 0.5, 0.15


class Attempts(Shaping[RachTask]):
    """The devices served, less those who would give up if the step's chance of success lasted.

    Under barring, a device gives up long after most of the collisions that used up its attempts, and an early service
    pays only as the backlog drains. This settles both at once: a service is worth the wait that it spares the others,
    which follows from the true number that are yet to be served.
    """

    def __call__(self, step: Transition) -> np.ndarray:
        info, grants, options = step.info, self.task.num_grants, self.task.options()
        served = info["throughput"]
        success = np.maximum(info["success_prob"], 1e-6)
        senders = np.where(served > 0, served / success, info["backlog"] * info["transmit_prob"])
        chance_of_giving_up = np.maximum(1 - success[:, None] * _DETECTED[: options["max_attempts"]], 0).prod(axis=1)

        unserved = info["num_nodes"] - info["served"] - info["given_up"]
        worth_of_a_service = options.get("delay_cost", 0) * (_LEAST_WAIT + unserved / grants)
        # What it costs that a device gives up, in services.
        cost = np.minimum((1 + options.get("drop_cost", 0)) / np.maximum(worth_of_a_service, 1e-9), 100)
        gain = served - cost * senders * success * chance_of_giving_up / (1 - chance_of_giving_up)
        return np.arcsinh(4 * (gain / grants - 1))


class Admissions(Shaping[RachTask]):
    """Under barring of first attempts: the devices served, less the cost of those that give up, in services.

    A device that is barred is charged for seconds after the step that barred it, far beyond a learner's horizon. This
    settles that at once: a service is worth a barring time, and the wait of all the devices that are truly barred.
    A jam builds up over several steps, so too many contenders are charged for before any gives up.
    The services that the step's checks could have led to are taken off, since no recent action changes them.
    """

    def __init__(self, task: RachTask, recipe: Recipe, units: Units) -> None:
        super().__init__(task, recipe, units)
        options = task.options()
        self._delay_cost, self._drop_cost = options.get("delay_cost", 0), options.get("drop_cost", 0)
        self._capacity = min(task.num_grants, options["num_channels"] / np.e)  # about the most served in a slot

    def __call__(self, step: Transition) -> np.ndarray:
        info = step.info
        spared_wait = self.task.barring_time_ms / SLOT_MS + info["barred"] / self._capacity
        worth_of_a_service = np.maximum(self._delay_cost * spared_wait, 1e-9)
        # A device that gives up has left too, and spares the others as much as one that is served.
        cost = np.clip((1 + self._drop_cost) / worth_of_a_service - 1, 1, 100)
        contending = (info["waiting"] - info["barred"]) / TICK_SLOTS
        at_risk = _RISK * np.maximum(contending - _SAFE_STEPS * self._capacity, 0)
        gain = info["throughput"] - cost * (info["drops"] + at_risk) - np.minimum(info["checks"], self._capacity)
        return 2 * np.arcsinh(2 * gain / self._capacity)
