"""The training rewards of a base station."""

import numpy as np

from aloha_agents.learner.shaping import Shaping, Transition
from aloha_agents.recipes.recipe import Recipe
from aloha_env.checks import InputError
from aloha_env.families.rach.bursts import SLOT_MS, TICK_SLOTS
from aloha_env.families.rach.task import RachTask
from aloha_env.families.receiver.rewards import DeliveredLessDelay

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

    @staticmethod
    def ignored_task_options(task: RachTask) -> list[str]:
        return [] if type(task.reward) is DeliveredLessDelay else ["reward"]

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

    def __init__(self, task: RachTask, recipe: Recipe) -> None:
        super().__init__(task, recipe)
        if not task.first_attempts_only:
            raise InputError("shaping='admissions' needs first_attempts_only=True: give shaping='attempts'")
        options = task.options()
        self._delay_cost, self._drop_cost = options.get("delay_cost", 0), options.get("drop_cost", 0)
        self._capacity = min(task.num_grants, options["num_channels"] / np.e)  # about the most served in a slot

    @staticmethod
    def ignored_task_options(task: RachTask) -> list[str]:
        return Attempts.ignored_task_options(task)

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
