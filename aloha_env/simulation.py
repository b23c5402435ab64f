"""Long runs of one network at one setting."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from aloha_env import checks
from aloha_env.batch import Batch
from aloha_env.checks import InputError
from aloha_env.kernel import state
from aloha_env.kernel.jit import bound_to_types
from aloha_env.kernel.queues import DELAY_BINS, p95_delays
from aloha_env.kernel.run import play_setting
from aloha_env.network import Network, require_network
from aloha_env.units import bits_per_packet

_BATCHES = 32
_WAITS_TO_SETTLE, _MOST_DEFAULT_WARMUP = 20, 10**10
# Queues have settled once twice the time adds less than this factor to their backlog.
_STILL_GROWING = 1.02
# Where a batch is shorter than this many times 1 / (1 - |fading_correlation|), errors come from other runs.
_FADES, _OTHER_RUNS = 10, 16
# Student's 97.5% quantile for those runs, over the normal one, so that 1.96 errors still cover 95%.
_STUDENT = 2.131 / 1.96


@dataclass(frozen=True)
class TrafficResult:
    """What queues add to a `SimulationResult`. Counts are in packets, delays in slots.

    Attributes:
        arrived: the packets that arrived in the measured slots.
        delivered: those that were delivered in them.
        dropped: those that were dropped in them.
        initial_backlog: the packets that were queued before them.
        final_backlog: the packets that were queued after them.
        mean_backlog: packets in all queues during a slot, on average.
        mean_delay: of the delivered packets, or None without any. It is 1 for a delivery in the slot of arrival.
        p95_delay: its 95th percentile, exact up to 2,047 and within 0.1% above.
        transmissions_per_delivery: None when nothing was delivered.
    """

    arrived: int
    delivered: int
    dropped: int
    initial_backlog: int
    final_backlog: int
    mean_backlog: float
    mean_delay: float | None
    p95_delay: float | None
    transmissions_per_delivery: float | None


@dataclass(frozen=True, eq=False)
class SimulationResult:
    """Averages over the measured slots.

    Attributes:
        slots: how many were measured.
        transmissions: how many there were in them.
        success_prob: the share of transmissions that were decoded; 0 if there were none.
        throughput: decoded transmissions per slot, over all channels.
        sum_rate: delivered bit/s/Hz. It is throughput * log2(1 + threshold) / num_channels, unless the network has
            `packet_bits`: then only whole packets count, and padding does not.
        sum_rate_se: its standard error, by 32 batch means. That allows for correlation between slots that is much
            shorter than a batch. Where fading lasts longer, it comes from 16 more runs, and covers the fading's luck
            too. It is infinite for a single slot.
        success_prob_se: the standard error of `success_prob`, likewise.
        throughput_se: the standard error of `throughput`, likewise.
        node_throughput: [n] decoded transmissions per slot.
        phase_occupancy: [K + 1] the share of nodes in each phase. Nodes with empty queues are in none.
        fairness: Jain's index of per-node successes, averaged over complete windows. A window without
            a success counts as 0. A run shorter than a window is one window.
        mean_age: age of information in slots, over nodes and slots. It is 1 after a slot that delivers
            a packet made in it; a saturated node makes its packet when it sends.
        traffic: queue statistics, or None for a saturated network.
        given_up: packets lost to `max_attempts`. With queues they are among the dropped ones too.
        warmup_slots: how many slots were played before the measured ones.
    """

    slots: int
    transmissions: int
    success_prob: float
    success_prob_se: float
    throughput: float
    throughput_se: float
    sum_rate: float
    sum_rate_se: float
    node_throughput: np.ndarray
    phase_occupancy: np.ndarray
    fairness: float
    mean_age: float
    traffic: TrafficResult | None
    given_up: int = 0
    warmup_slots: int = 0


def simulate(
    network: Network,
    threshold: float,
    transmit_probs: ArrayLike,
    slots: int = 10**6,
    seed: int | None = None,
    *,
    warmup_slots: int | None = None,
    fairness_window: int = checks.FAIRNESS_WINDOW,
    progress: Callable[[int], object] | None = None,
) -> SimulationResult:
    """Sample the slot process in its steady state.

    Args:
        network: the nodes and their receiver.
        threshold: the linear SINR threshold mu.
        transmit_probs: q_0..q_K, non-increasing, each in (0, 1]. One number means no backoff.
        slots: how many slots to measure.
        seed: the same arguments and seed give the same result. None draws fresh entropy.
        warmup_slots: slots to play first, unmeasured, from phase 0 and empty queues. By default, enough for phases,
            ages and queues to settle. A network with bursts gets none, since a burst's start counts from slot 0.
        fairness_window: slots in a window of the fairness index.
        progress: called often, with the number of slots played since the last call, in any further runs too.

    Returns:
        The averages over the measured slots, with their standard errors.

    Example:
        >>> run = simulate(Network(num_nodes=50, snr_db=10), threshold=2.9, transmit_probs=0.027, seed=0)
        >>> print(f"{run.sum_rate:.2f} bit/s/Hz")
        0.73 bit/s/Hz
    """
    require_network(network)
    threshold, probs = checks.threshold(threshold), checks.transmit_probs(transmit_probs)
    slots = checks.whole_number("slots", slots, 1, checks.MAX_SLOTS)
    window = min(checks.whole_number("fairness_window", fairness_window, 1, 10**9), slots)
    rng = np.random.default_rng(checks.seed(seed))
    player = Player(network, len(probs), window, rng)
    if warmup_slots is None:
        warmup_slots = _settle(network, probs, slots, lambda count: player.play(threshold, probs, count, progress))
    else:
        warmup_slots = checks.whole_number("warmup_slots", warmup_slots, 0, checks.MAX_SLOTS)
        player.play(threshold, probs, warmup_slots, progress)
    if warmup_slots:
        player.batch.forget_history()
    networks, queues = player.batch.networks, player.batch.queues
    initial_backlog = int(networks.header["backlog"][0])
    parts = min(_BATCHES, slots)
    lengths = np.diff([slots * part // parts for part in range(parts + 1)])
    tallies = np.array([player.play(threshold, probs, int(length), progress) for length in lengths]).T
    totals = tallies.sum(axis=1)
    values, errors = _estimates(network, threshold, tallies, lengths).T
    if count := other_runs(network, slots):
        others = []
        for _ in range(count):
            other = Player(network, len(probs), window, rng)
            other.play(threshold, probs, warmup_slots, progress)
            others.append(other.play(threshold, probs, slots, progress))
        errors_of_their_mean = _estimates(network, threshold, np.transpose(others), np.full(count, slots))[:, 1]
        errors = _STUDENT * errors_of_their_mean * math.sqrt(count)
    traffic = None
    if queues is not None:
        traffic = _traffic(totals, queues, slots, initial_backlog, int(networks.header["backlog"][0]))
    success_prob, throughput, sum_rate = values.tolist()
    success_prob_se, throughput_se, sum_rate_se = errors.tolist()
    return SimulationResult(
        slots=slots,
        transmissions=int(totals[state.TRANSMISSIONS]),
        success_prob=success_prob,
        success_prob_se=success_prob_se,
        throughput=throughput,
        throughput_se=throughput_se,
        sum_rate=sum_rate,
        sum_rate_se=sum_rate_se,
        node_throughput=networks.nodes["successes"][0] / slots,
        phase_occupancy=totals[state.TALLIES :] / slots / network.num_nodes,
        fairness=float(totals[state.FAIRNESS_SUM] / totals[state.WINDOWS]),
        mean_age=float(totals[state.AGE_SUM] / slots / network.num_nodes),
        traffic=traffic,
        given_up=int(totals[state.GIVEN_UP]),
        warmup_slots=warmup_slots,
    )


def settling_slots(network: Network, probs: np.ndarray, slots: int) -> int:
    """The warm-up after which every node has sent often. Queues may need more."""
    wait = 1 / probs[-1] + (1 / network.arrival_rate if network.arrival_rate else 0)
    only_ages_settle = network.saturated and probs[0] == probs[-1]
    if network.bursts or (only_ages_settle and wait < slots / 500):
        return 0
    return int(_WAITS_TO_SETTLE * wait)


def _settle(network: Network, probs: np.ndarray, slots: int, play: Callable[[int], np.ndarray]) -> int:
    """Play until the start is forgotten, and return the slots that this took."""
    stretch, played, backlog = settling_slots(network, probs, slots), 0, 0.0
    while stretch:
        if played + stretch > _MOST_DEFAULT_WARMUP:
            raise InputError(
                f"with q_K = {probs[-1]:g} and this load, the steady state is more than {_MOST_DEFAULT_WARMUP:,} slots "
                "away: give the warmup_slots to play, or 0 to measure from the start"
            )
        earlier, backlog = backlog, play(stretch)[state.BACKLOG_SUM] / stretch
        played += stretch
        stretch = played if backlog > _STILL_GROWING * earlier else 0
    return played


def other_runs(network: Network, slots: int) -> int:
    """How many more runs the standard errors need. Batches within one fade would agree only with each other."""
    if not network.fading_correlation or network.receiver == "collision":
        return 0
    fades_in_a_batch = slots / _BATCHES * (1 - abs(network.fading_correlation))
    return _OTHER_RUNS if fades_in_a_batch < _FADES else 0


def _estimates(network: Network, threshold: float, tallies: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Rows of (value, standard error) for the success probability, the throughput and the sum rate."""
    successes = tallies[state.SUCCESSES]
    bits = successes * bits_per_packet(threshold)
    if network.packet_bits is not None:
        bits = tallies[state.DELIVERIES] * network.packet_bits
    pairs = (successes, tallies[state.TRANSMISSIONS]), (successes, lengths), (bits / network.num_channels, lengths)
    return np.array([_ratio_and_error(*pair) for pair in pairs])


def _ratio_and_error(numerators: np.ndarray, denominators: np.ndarray) -> tuple[float, float]:
    """The ratio of two sums over batches, and its standard error by the delta method."""
    total, count = denominators.sum(), len(denominators)
    ratio = numerators.sum() / total if total else 0.0
    if count == 1:
        return float(ratio), math.inf
    if np.count_nonzero(denominators) == 1:  # All transmissions fell in one batch: only the binomial error is known.
        return float(ratio), math.sqrt(ratio * (1 - ratio) / total)
    spread = math.sqrt(np.sum((numerators - ratio * denominators) ** 2) * count / (count - 1))
    return float(ratio), float(spread / total) if total else 0.0


def _traffic(totals: np.ndarray, queues: state.Queues, slots: int, initial: int, final: int) -> TrafficResult:
    delivered = int(totals[state.DELIVERIES])
    return TrafficResult(
        arrived=int(totals[state.ARRIVALS]),
        delivered=delivered,
        dropped=int(totals[state.DROPS]),
        initial_backlog=initial,
        final_backlog=final,
        mean_backlog=float(totals[state.BACKLOG_SUM] / slots),
        mean_delay=float(totals[state.DELAY_SUM] / delivered) if delivered else None,
        p95_delay=p95_delays(queues, np.array([delivered])).item() if delivered else None,
        transmissions_per_delivery=float(totals[state.TRANSMISSIONS] / delivered) if delivered else None,
    )


# Slots and transmissions between returns to Python, which is where Ctrl-C is heard.
_WORK_PER_CALL = 2e6


class Player:
    def __init__(self, network: Network, phases: int, fairness_window: int, rng: np.random.Generator) -> None:
        self.batch = batch = Batch(1, phases, fairness_window, delay_bins=DELAY_BINS)
        batch.load(0, network, rng)
        self._arrays = batch.networks, batch.queues, batch.links, state.allocate_scratch(network.num_nodes)
        samples = 1.0, np.ones(phases), 1, _WORK_PER_CALL
        self._kernel = bound_to_types(play_setting, *self._arrays, *samples, announce=batch.kernel_name)

    def play(
        self, threshold: float, probs: np.ndarray, slots: int, progress: Callable[[int], object] | None = None
    ) -> np.ndarray:
        """The tallies of `slots` more slots, followed by the phases' occupancy."""
        networks, totals = self.batch.networks, np.zeros(state.TALLIES + len(probs))
        probs = np.array(probs, float)  # The kernel does not check its layout.
        while slots:
            played = self._kernel(*self._arrays, threshold, probs, slots, _WORK_PER_CALL)
            totals[: state.TALLIES] += networks.tally[0]
            totals[state.TALLIES :] += networks.phases["occupancy"][0]
            slots -= played
            if progress is not None:
                progress(played)
        return totals


def student_margin(samples: np.ndarray, trimmed: float = 0.0) -> float:
    """Half the width of Student's 95% interval, or of Tukey and McLaughlin's for a trimmed mean."""
    from scipy import stats

    count, cut = len(samples), int(trimmed * len(samples))
    ordered = np.sort(samples)
    error = stats.sem(ordered.clip(ordered[cut], ordered[count - 1 - cut])) * count / (count - 2 * cut)
    return float(stats.t.ppf(0.975, count - 2 * cut - 1) * error)
