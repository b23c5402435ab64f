"""Planning who sends when on the SIC receiver, for nodes whose mean SNRs are known but who see only their own fading.

A plan for one slot gives each node a band of its own gain in which it sends. The best ones let about four nodes send,
so they are unfair, and a frame of several plans shares the channel out.
"""

import functools

import numpy as np

from aloha_baselines.families.nodes.crowds import CrowdOracle
from aloha_baselines.policy import State
from aloha_env import Network
from aloha_env.adapter import TaskAccess
from aloha_env.checks import InputError
from aloha_env.families.nodes.engine import draw_gains
from aloha_env.families.nodes.noma import NomaTask
from aloha_env.kernel.jit import compiled
from aloha_env.kernel.receivers import decoded_up_to

# The ends of a band lie between these bins of the gain, which are equally likely under Rayleigh fading.
_BINS = 32
_BIN_EDGES = np.append(-np.log1p(-np.arange(_BINS) / _BINS), np.inf)
_CANDIDATES_FOR_A_NODE = 10
# The slots of fading on which a candidate is made, on which it is compared with others, and on which it is polished.
_ROUGH_SLOTS, _COMPARING_SLOTS, _POLISHING_SLOTS = 512, 2048, 8192
_SWEEPS = 2
_PASSES_OVER_THE_FRAME = 4
# A frame should stay this far above the least fairness, and give each node this share of the mean rate.
_FAIRNESS_MARGIN, _LEAST_SHARE = 0.01, 0.1
# What a frame's merit loses for each unit by which it misses one of those, as a share of its rate.
_SHORTFALL_COST = 3.0
_NOBODY = -1


@functools.lru_cache(maxsize=1024)
def plan_frame(network: Network, threshold: float, length: int, least_fairness: float) -> np.ndarray:
    """Search for a frame that delivers many packets and is fair enough. The same arguments give the same frame.

    Args:
        network: nodes on one channel. They are taken to have a packet always.
        threshold: the linear SINR threshold.
        length: the number of slots in the frame.
        least_fairness: Jain's index that the nodes' rates should keep.

    Returns:
        Shape [slot, node, 2]. A node sends if its gain is at least the first number, and under the second.
    """
    rng = np.random.default_rng(0)
    rough = [_FadingSample(network, threshold, _ROUGH_SLOTS, rng) for _ in range(_SWEEPS)]
    plans = []
    for _ in range(_CANDIDATES_FOR_A_NODE * network.num_nodes):
        plan = _plan_with(rng.permutation(network.num_nodes)[: rng.integers(3, 6)], network.num_nodes)
        for sample in rough:
            sample.improve(plan, rng.permutation(network.num_nodes))
        plans.append(plan)
    comparing = _FadingSample(network, threshold, _COMPARING_SLOTS, rng)
    chosen = _choose_frame([comparing.rates(plan) for plan in plans], length, least_fairness)

    # Polishing may drop a weak node, so the unpolished plans and a slot for each node alone stay to choose from.
    finalists = [plans[index] for index in np.unique(chosen)]
    polished = [plan.copy() for plan in finalists]
    for _ in range(_SWEEPS):
        sample = _FadingSample(network, threshold, _POLISHING_SLOTS, rng)
        for plan in polished:
            sample.improve(plan, rng.permutation(network.num_nodes))
    finalists += polished + [_plan_with(np.array([node]), network.num_nodes) for node in range(network.num_nodes)]
    chosen = _choose_frame([sample.rates(plan) for plan in finalists], length, least_fairness)
    return _BIN_EDGES[np.array(finalists)[chosen]]


def _plan_with(senders: np.ndarray, count: int) -> np.ndarray:
    """The plan in which these nodes always send. A plan is [node, 2]: a band's first bin, and the one after it."""
    plan = np.zeros((count, 2), int)
    plan[senders, 1] = _BINS
    return plan


def _choose_frame(rates_of_plans: list[np.ndarray], length: int, least_fairness: float) -> np.ndarray:
    """The index of a plan for each slot. One slot at a time takes the plan that goes best with those of the others."""
    rates = np.array(rates_of_plans)
    chosen = np.arange(length) % len(rates)
    for slot in list(range(length)) * _PASSES_OVER_THE_FRAME:
        in_other_slots = rates[np.delete(chosen, slot)].sum(axis=0)
        chosen[slot] = _merits(in_other_slots + rates, least_fairness).argmax()
    return chosen


def _merits(rates: np.ndarray, least_fairness: float) -> np.ndarray:
    """For frames with these rates [frame, node], the mean rate less a charge for being unfair."""
    mean_rates = rates.mean(axis=1)
    shares = rates / np.maximum(mean_rates, 1e-12)[:, None]
    fairness = 1 / np.maximum((shares**2).mean(axis=1), 1)
    shortfall = np.maximum(least_fairness + _FAIRNESS_MARGIN - fairness, 0)
    shortfall += np.maximum(_LEAST_SHARE - shares, 0).mean(axis=1)
    return mean_rates - _SHORTFALL_COST * mean_rates.max() * shortfall


class _FadingSample:
    """Some slots of fading, on which plans are tried. A node's rank in a slot counts from the weakest power up."""

    def __init__(self, network: Network, threshold: float, slots: int, rng: np.random.Generator) -> None:
        gains = draw_gains(rng, network.rician_k, (network.num_nodes, slots))
        powers = (network.snr[:, None] * gains).astype(np.float32)
        self._threshold = np.float32(threshold)
        self._bins = np.minimum(-_BINS * np.expm1(-gains), _BINS - 1).astype(np.int32)  # [node, slot]
        self._ranks = powers.argsort(axis=0).argsort(axis=0).astype(np.int32)  # [node, slot]
        self._powers = np.sort(powers, axis=0)  # [rank, slot]
        self._sending = np.zeros(powers.shape, bool)  # [rank, slot]
        self._nobody = np.full(slots, _NOBODY, np.int32)
        self._scratch = np.zeros((3, slots), np.float32)

    def improve(self, plan: np.ndarray, nodes: np.ndarray) -> None:
        """Give each of these nodes in turn the band that decodes the most packets, beside the bands of the others."""
        self._follow(plan)
        noise, packets, packets_if_changed = self._scratch
        _count_decoded(self._powers, self._sending, self._nobody, self._threshold, noise, packets)
        benefits = np.zeros(_BINS)
        for node in nodes:
            bins, ranks = self._bins[node], self._ranks[node]
            _count_decoded(self._powers, self._sending, ranks, self._threshold, noise, packets_if_changed)
            _move_band(plan[node], bins, ranks, self._sending, packets, packets_if_changed, benefits)

    def rates(self, plan: np.ndarray) -> np.ndarray:
        """Each node's packets a slot."""
        self._follow(plan)
        noise, packets, _ = self._scratch
        _count_decoded(self._powers, self._sending, self._nobody, self._threshold, noise, packets)
        successes = np.zeros(len(plan))
        _count_successes(self._ranks, self._sending, packets, successes)
        return successes / len(packets)

    def _follow(self, plan: np.ndarray) -> None:
        _mark_senders(plan, self._bins, self._ranks, self._sending)


@compiled
def _mark_senders(plan: np.ndarray, bins: np.ndarray, ranks: np.ndarray, sending: np.ndarray) -> None:
    for node in range(len(plan)):
        first, end = plan[node, 0], plan[node, 1]
        for slot in range(bins.shape[1]):
            sending[ranks[node, slot], slot] = (first <= bins[node, slot]) & (bins[node, slot] < end)


@compiled
def _count_decoded(
    powers: np.ndarray,
    sending: np.ndarray,
    contrary: np.ndarray,
    threshold: np.float32,
    noise: np.ndarray,
    packets: np.ndarray,
) -> None:
    """Write each slot's decoded packets into `packets`, were the node of rank `contrary[slot]` to do the opposite."""
    zero, one = np.float32(0), np.float32(1)
    noise[:] = one
    packets[:] = zero
    for rank in range(len(powers)):
        for slot in range(len(packets)):
            sends = sending[rank, slot] != (contrary[slot] == rank)
            if_sent = decoded_up_to(packets[slot], powers[rank, slot], noise[slot], threshold)
            packets[slot] = if_sent if sends else packets[slot]
            noise[slot] += powers[rank, slot] if sends else zero


@compiled
def _count_successes(ranks: np.ndarray, sending: np.ndarray, packets: np.ndarray, successes: np.ndarray) -> None:
    """Add up each node's successes, given that a slot's `packets` are those of its strongest senders."""
    for slot in range(len(packets)):
        weakest_decoded, left = len(ranks), packets[slot]
        while left > 0:
            weakest_decoded -= 1
            left -= sending[weakest_decoded, slot]
        for node in range(len(ranks)):
            successes[node] += sending[ranks[node, slot], slot] & (ranks[node, slot] >= weakest_decoded)


@compiled
def _move_band(
    band: np.ndarray,
    bins: np.ndarray,
    ranks: np.ndarray,
    sending: np.ndarray,
    packets: np.ndarray,
    packets_if_changed: np.ndarray,
    benefits: np.ndarray,
) -> None:
    """Move one node's band to the run of bins in which its sending adds the most. `sending` and `packets` follow."""
    benefits[:] = 0
    for slot in range(len(bins)):
        benefits[bins[slot]] += packets_if_changed[slot] - packets[slot]
    old_first, old_end = band[0], band[1]
    for index in range(old_first, old_end):
        benefits[index] = -benefits[index]  # There, the change would be to fall silent.

    band[:] = 0
    best, total, start = 0.0, 0.0, 0
    for index in range(len(benefits)):
        total += benefits[index]
        if total <= 0:
            total, start = 0.0, index + 1
        elif total > best:
            best = total
            band[0], band[1] = start, index + 1

    first, end = band[0], band[1]
    for slot in range(len(bins)):
        sends = (first <= bins[slot]) & (bins[slot] < end)
        if sends != sending[ranks[slot], slot]:
            sending[ranks[slot], slot] = sends
            packets[slot] = packets_if_changed[slot]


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
                raise InputError(f"this oracle needs the observations of all {count} nodes at once, got {len(bands)}")
            least_fairness = self._task.registration.limits.get("least_fairness", 0.0)
            frame = plan_frame(networks[index], self._task.threshold, self._frame, least_fairness)
            bands[rows[index, :count]] = frame.swapaxes(0, 1)
        return bands
