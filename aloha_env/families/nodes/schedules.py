"""When the nodes of a churning network join and leave: by a user's schedule, or at random."""

import heapq
import math
from dataclasses import dataclass

import numpy as np

from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.families.nodes.lineup import MAX_AGENTS
from aloha_env.kernel.crowd import FOREVER
from aloha_env.options import Values

# For each node, its first slot and the slot after its last; None if it never leaves.
Schedule = tuple[tuple[int, int | None], ...]

# The ramp of MollyZhang/PolicyTreeProtocol: 10 nodes, 40 more in turn, and later the oldest 20 leave in turn.
RAMP_SLOTS = 31_000
_RAMP: Schedule = tuple(
    (0 if node < 10 else 4000 + 100 * node, 19_000 + 100 * node if node < 20 else None) for node in range(50)
)
_FORMS = "'ramp', or a list with (first slot, slot of leaving or None) or 'FIRST:LEAVING' for each node"


def is_ramp(schedule: object) -> bool:
    return schedule in ("ramp", ["ramp"], ("ramp",))


class Schedules(Values):
    type_hint = "Sequence[Sequence[int | None] | str]"
    word = "text"
    count = "+"

    def check(self, name: str, value: object) -> Schedule:
        if is_ramp(value):
            return _RAMP
        if not isinstance(value, list | tuple) or not 0 < len(value) <= MAX_AGENTS:
            raise InputError(f"schedule must be {_FORMS}, got {checks.show(value)}")
        stays = tuple(_checked_stay(node, stay) for node, stay in enumerate(value))
        for node in range(1, len(stays)):
            if stays[node][0] < stays[node - 1][0]:
                raise InputError(
                    f"schedule must list the nodes in order of joining, but node {node} joins in slot "
                    f"{stays[node][0]}, before slot {stays[node - 1][0]}"
                )
        return stays

    def __str__(self) -> str:
        return "ramp, or a pair FIRST:LEAVING for each node, such as 0:500 or 200:"


def _checked_stay(node: int, stay: object) -> tuple[int, int | None]:
    ends = stay
    if isinstance(stay, str):
        ends = [int(end) if end.strip().isdecimal() else end or None for end in stay.split(":")]
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise InputError(f"schedule must be {_FORMS}, got {checks.show(stay)} for node {node}")
    joins = checks.whole_number(f"the slot in which node {node} joins", ends[0], 0, checks.MAX_SLOTS)
    if ends[1] is None:
        return joins, None
    return joins, checks.whole_number(f"the slot in which node {node} leaves", ends[1], joins + 1, checks.MAX_SLOTS)


def scheduled_stays(schedule: Schedule, slots: int) -> np.ndarray:
    """The stays of a `Lineup`, in as few agent indices as leave each empty for a slot between two nodes."""
    stays: list[tuple[int, int, int]] = []
    taken: list[tuple[int, int]] = []  # A heap of (slot of leaving, index).
    covered = 0
    for joins, leaves in schedule:
        if joins >= slots or joins > covered:
            break
        leaves = FOREVER if leaves is None or leaves >= slots else leaves
        index = heapq.heappop(taken)[1] if taken and taken[0][0] < joins else len(taken)
        heapq.heappush(taken, (leaves, index))
        stays.append((joins, leaves, index))
        covered = max(covered, leaves)
    if covered < slots:
        raise InputError(
            f"the schedule has no node in slot {covered:,} of {slots:,}: let one stay, or change max_episode_steps"
        )
    return np.array(stays)


def most_random_stays(most_nodes: int, mean_stay: float, slots: int) -> int:
    """A limit, which PettingZoo needs, that is 8 standard deviations above the most newcomers to expect."""
    newcomers = most_nodes * slots / mean_stay
    return most_nodes + math.ceil(newcomers + 8 * math.sqrt(newcomers) + 10)


@dataclass(frozen=True)
class BirthsAndDeaths:
    """The chain by which the number of nodes drifts towards `target`, within `limits`, for an episode of `slots`.

    In a slot, one node joins with the chance target / mean_stay, or else each leaves with the chance 1 / mean_stay.
    """

    target: int
    limits: tuple[int, int]
    mean_stay: float
    slots: int

    def stays_after(self, slot: int, earlier: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The stays of a `Lineup`: as in the `earlier` ones up to and with `slot`, and drawn from then on."""
        fewest, most = self.limits
        most_stays = most_random_stays(most, self.mean_stay, self.slots)
        stays = [stay for stay in earlier.tolist() if stay[0] <= slot]
        present = [stay for stay in stays if stay[1] > slot]
        for stay in present:
            stay[1] = FOREVER
        free_indices = sorted(set(range(most)) - {stay[2] for stay in present})
        while True:
            # The chances of the two kinds of event, each times mean_stay.
            joining = self.target if free_indices and len(stays) < most_stays else 0
            leaving = len(present) if len(present) > fewest else 0
            if joining + leaving == 0:
                break
            slot += int(rng.geometric((joining + leaving) / self.mean_stay))
            if slot >= self.slots:
                break
            event = int(rng.integers(joining + leaving))
            if event < leaving:
                stay = present.pop(event)
                stay[1] = slot
                heapq.heappush(free_indices, stay[2])
            else:
                stays.append([slot, FOREVER, heapq.heappop(free_indices)])
                present.append(stays[-1])
        return np.array(stays)
