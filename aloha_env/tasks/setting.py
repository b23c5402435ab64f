"""Tasks as data, the options that change them, and their Gymnasium ids."""

import dataclasses
import pkgutil
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import gymnasium
import numpy as np

from aloha_env import checks
from aloha_env.engines.batch import FAIRNESS_WINDOW
from aloha_env.tasks.actions import ActionMap
from aloha_env.tasks.observations import FEEDBACK_LEVELS, ObservationMap
from aloha_env.tasks.references import reference
from aloha_env.tasks.rewards import DeliveredLessDelay, FairSumRate, Reward, SumRate
from aloha_env.tasks.scenarios import DriftingNetworks, NetworkRanges, RandomNetworks, Scenario, TwoGroups

MAIN_TASK = "SlottedAloha-v0"
EPISODE_STEPS = 100
# Each option that pins a value, and the option for the range that it is otherwise drawn from.
PINS = {
    "num_nodes": "num_nodes_range",
    "snr_db": "snr_db_range",
    "snr_ratio_db": "snr_ratio_db_range",
    "arrival_rate": "load_range",
}
_QUEUE_OPTIONS = {"arrivals", "buffer_size", "packet_bits", "burst_slots", "latest_burst_slot"}


@dataclass(frozen=True)
class Task:
    """What an environment does. Its fields, and those of its built-in parts, are its options."""

    scenario: Scenario = field(default_factory=RandomNetworks)
    reward: Reward = field(default_factory=SumRate)
    actions: ActionMap = field(default_factory=ActionMap)
    slots_per_step: int = 200
    feedback: str = "power"
    fairness_window: int = FAIRNESS_WINDOW
    task_id: str = MAIN_TASK

    def __post_init__(self) -> None:
        for name in ("slots_per_step", "fairness_window"):
            self.__dict__[name] = checks.whole_number(name, getattr(self, name), 1, 10**9)
        checks.choice("feedback", self.feedback, FEEDBACK_LEVELS)

    @cached_property
    def observations(self) -> ObservationMap:
        return ObservationMap(self.feedback, self.actions.size, self.slots_per_step)

    def option_names(self) -> list[str]:
        own = [item.name for item in dataclasses.fields(self) if item.name not in ("actions", "task_id")]
        return sorted([*own, *_options(self.scenario), *_options(self.reward), *_options(self.actions)])

    def with_options(self, options: Mapping[str, Any]) -> "Task":
        options = dict(options)
        given = {name: resolve_callable(name, options.pop(name)) for name in ("scenario", "reward") if name in options}
        task = dataclasses.replace(self, **given)
        for name in sorted(options.keys() - set(task.option_names())):
            if name in self.option_names():
                raise ValueError(f"{name} is an option of the built-in scenario or reward, which you replaced")
            if owners := [task_id for task_id, other in TASKS.items() if name in other.option_names()]:
                raise ValueError(f"unknown option {name!r} for {self.task_id}: it is for {', '.join(owners)}")
        checks.known_names("option", options, task.option_names())
        if checks.is_sequence(options.get("snr_db")):
            _check_per_node_snrs(options)
            options.setdefault("num_nodes", None)  # An SNR for each node outranks the task's own n.
        for pin, span in PINS.items():
            # A range undoes the task's own pin. Only a drifting network uses both: it starts at the pin.
            both = options.get(span) is not None and options.setdefault(pin, None) is not None
            if both and not isinstance(task.scenario, DriftingNetworks):
                raise ValueError(f"give {pin} or {span}, got both: a pinned value is not drawn")
        idle = sorted(_QUEUE_OPTIONS & options.keys())
        parts = {name: _take(getattr(task, name), options) for name in ("scenario", "reward", "actions")}
        if idle and not parts["scenario"].queued:
            raise ValueError(f"{idle[0]} needs queues: give an arrival_rate or a load_range")
        return dataclasses.replace(task, **parts, **options)

    def warn_if_optimum_is_out_of_range(self) -> None:
        if not isinstance(self.scenario, NetworkRanges):
            return
        for network in self.scenario.corners():
            best = reference(network, self.actions)
            probs = np.full(self.actions.cutoff_phase + 1, best.transmit_prob)
            if problem := self.actions.out_of_range(float(best.threshold), probs):
                where = f"{network.num_nodes:,} nodes at {network.mean_snr_db:g} dB"
                warnings.warn(f"no action reaches the optimum for {where}: {problem}", stacklevel=3)
                return


def _check_per_node_snrs(options: Mapping[str, Any]) -> None:
    for name in ("num_nodes_range", "snr_ratio_db", "snr_ratio_db_range"):
        if options.get(name) is not None:
            raise ValueError(f"give {name} or an snr_db for each node, got both")
    if len(options["snr_db"]) == 2 and options.get("num_nodes") is None:
        warnings.warn(
            f"snr_db={checks.show(options['snr_db'])} makes a network of 2 nodes. Confirm that with num_nodes=2, "
            "or use snr_db_range for a range",
            stacklevel=2,
        )


def resolve_callable(name: str, value: Any) -> Any:
    """A callable, given as itself or as "module:name"."""
    if isinstance(value, str) and ":" in value:
        try:
            value = pkgutil.resolve_name(value)
        except (ImportError, AttributeError, ValueError) as error:
            raise ValueError(f"cannot load the {name} {value!r}: {error}") from error
    if not callable(value):
        raise ValueError(f"{name} must be a callable or 'module:callable', got {checks.show(value)}")
    return value


def _options(part: Any) -> list[str]:
    built_in = isinstance(part, NetworkRanges | SumRate | ActionMap)
    return [item.name for item in dataclasses.fields(part)] if built_in else []


def _take(part: Any, options: dict[str, Any]) -> Any:
    """`part` with its options applied, which are removed from `options`."""
    own = {name: options.pop(name) for name in _options(part) if name in options}
    return dataclasses.replace(part, **own) if own else part


TASKS = {
    MAIN_TASK: Task(),
    "SlottedAlohaPaper-v0": Task(RandomNetworks(50, 10.0), actions=ActionMap(cutoff_phase=0)),
    "SlottedAlohaDrift-v0": Task(DriftingNetworks()),
    "SlottedAlohaFair-v0": Task(
        RandomNetworks(50, 20.0),
        FairSumRate(),
        ActionMap(cutoff_phase=4, min_backoff_ratio=1e-4),
        slots_per_step=1000,
    ),
    "SlottedAlohaGroups-v0": Task(TwoGroups(), actions=ActionMap(cutoff_phase=0)),
    "SlottedAlohaSIC-v0": Task(RandomNetworks(receiver="sic")),
    "SlottedAlohaTraffic-v0": Task(
        RandomNetworks(num_nodes_range=(200, 1000), snr_db_range=(5, 25), load_range=(0.05, 0.3), num_bursts=2),
        DeliveredLessDelay(),
    ),
}


def make_task(task_id: str, options: Mapping[str, Any]) -> Task:
    return dataclasses.replace(TASKS[checks.choice("task", task_id, TASKS)], task_id=task_id).with_options(options)


def register_tasks() -> None:
    for task_id in TASKS:
        if task_id not in gymnasium.registry:
            gymnasium.register(
                task_id,
                entry_point="aloha_env.single:AlohaEnv",
                vector_entry_point="aloha_env.vector:AlohaVectorEnv",
                max_episode_steps=EPISODE_STEPS,
                kwargs={"task_id": task_id},
            )
