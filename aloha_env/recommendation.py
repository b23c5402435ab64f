"""The best setting that we know for a network, and what it really gives: by formula, or by a search."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from aloha_env import checks, theory
from aloha_env.checks import InputError
from aloha_env.network import ONE_BIT_THRESHOLD, Network, at_mean_snr, require_network
from aloha_env.search import Search, Trial
from aloha_env.simulation import simulate, student_margin
from aloha_env.theory import Ceiling, Optimum
from aloha_env.theory.arguments import backoff_shape
from aloha_env.theory.fairness import jain_index, memoryless_node_throughput
from aloha_env.units import bits_per_packet

# The share by which a formula must be off to get a note.
NOTABLE_GAP = 0.02
# Under this index, a fairer setting is offered beside the best one.
OFFERED_FLOOR = 0.9
# With backoff, the paper's formula is good for more nodes than this, if none is likelier to send than this.
_MOST_SIMULATED_NODES, _RARELY = 200, 0.02
_SIMULATED_TRANSMISSIONS = 2 * 10**6
# A setting this close to the best one is the same advice.
_NEGLIGIBLE = 0.002

_TRANSMISSIONS_IN_A_TRIAL, _TRANSMISSIONS_IN_A_RUN, FRESH_RUNS = 100_000, 500_000, 16
# Queues deliver their load at many settings, so the delay decides. A packet that waits for a slot costs this many bits.
_DELAY_COST = 1e-3
# Under a floor, a trial's merit falls by this power of its shortfall.
_FLOOR_POWER = 8
# With more nodes, so many may send that a window of the fairness index would take long.
_MOST_NODES_FOR_WINDOWS = 2000


@dataclass(frozen=True)
class BestSetting:
    """A setting, and what it really gives. A field is None where its way of finding the setting was not used.

    Attributes:
        threshold: the linear SINR threshold mu.
        transmit_probs: q_0..q_K.
        sum_rate: in bit/s/Hz, for each channel.
        throughput: packets a slot, over all nodes and channels.
        node_throughput: packets a slot, shape [node].
        fairness: Jain's index of those.
        method: how the figures were found: "exact", "predicted" for many nodes, "simulated" or "search".
        source: where the setting comes from, in words.
        notes: what else a reader should know.
        max_sum_rate: Theorem 3's C.
        paper_optimum: the paper's setting for the shape of backoff, with the rate that its formula promises.
        memoryless_optimum: the best setting without backoff.
        scheduled_ceiling: what a scheduler could do.
        fair_optimum: the best setting without backoff that keeps the floor, or else an index of 0.9.
        sum_rate_interval: after a search, the 95% interval of the sum rate.
        window_fairness: after a search, the mean index over windows of 1,000 slots.
        mean_backlog: after a search, in packets.
        theorem_3_setting: after a search, what the paper's setting for the mean SNR gives.
        theorem_3_loss: the share of the rate which that would lose, as "value", "low" and "high".
    """

    threshold: float
    transmit_probs: np.ndarray
    sum_rate: float
    throughput: float
    node_throughput: np.ndarray = field(repr=False)
    fairness: float
    method: str
    source: str
    notes: list[str] = field(default_factory=list)
    max_sum_rate: float | None = None
    paper_optimum: Optimum | None = field(default=None, repr=False)
    memoryless_optimum: Optimum | None = field(default=None, repr=False)
    scheduled_ceiling: Ceiling | None = field(default=None, repr=False)
    fair_optimum: Optimum | None = field(default=None, repr=False)
    sum_rate_interval: tuple[float, float] | None = None
    window_fairness: float | None = None
    mean_backlog: float | None = None
    theorem_3_setting: "BestSetting | None" = field(default=None, repr=False)
    theorem_3_loss: dict[str, float] | None = None


def best_setting(
    network: Network,
    backoff: ArrayLike = (1.0,),
    *,
    fairness_floor: float | None = None,
    search: bool = False,
    seed: int | None = 0,
    progress: Callable[[], object] = lambda: None,
) -> BestSetting:
    """Recommend a threshold and transmission probabilities, as `aloha-env optimum` does.

    Args:
        backoff: the steepest shape q_i / q_0 to consider, such as [1, 0.5, 0.25]. By default there is no backoff.
        fairness_floor: the least Jain index of the nodes' long-run throughputs.
        search: search on the simulator even where there is a formula. The result is good, but no proven optimum.
        seed: of that search.
        progress: called after each of its trials.

    Example:
        >>> best = best_setting(Network(num_nodes=50, snr_db=20))
        >>> print(f"{best.threshold:.1f} {best.transmit_probs[0]:.4f} {best.sum_rate:.2f}")
        25.6 0.0208 1.41
    """
    require_network(network)
    shape = backoff_shape(backoff)
    has_formulas = network.paper_channel and network.saturated and network.receiver != "collision"
    if checks.flag("search", search) or not has_formulas or (network.receiver == "sic" and fairness_floor is not None):
        best = _by_search(network, shape, fairness_floor, checks.seed(seed), progress)
    else:
        best = _by_formula(network, shape, fairness_floor)
    return dataclasses.replace(best, transmit_probs=np.broadcast_to(best.transmit_probs, len(shape)).copy())


def _by_formula(network: Network, shape: np.ndarray, floor: float | None) -> BestSetting:
    """The better of the paper's setting and the exact optimum without backoff."""
    memoryless = theory.memoryless_optimum(network)
    best = _outcome(network, memoryless)
    if network.receiver == "sic":
        notes = ["Theorems 2-3 and the ceiling do not hold for SIC. This setting has no backoff."]
        return dataclasses.replace(best, notes=notes, memoryless_optimum=memoryless)

    paper, maximum = theory.optimum(network, shape), theory.optimum(network).sum_rate
    by_paper = _outcome(network, paper)
    notes = _notes_on_the_theorems(paper, shape, maximum)
    has_backoff = paper.transmit_probs[0] != paper.transmit_probs[-1]
    error = paper.sum_rate / (by_paper.sum_rate if has_backoff else memoryless.sum_rate) - 1
    if abs(error) > NOTABLE_GAP:
        direction = "low" if error < 0 else "high"
        notes.append(f"The paper's formula assumes many nodes, and is {abs(error):.0%} {direction} here.")
    # Where they tie, the paper's has the shape that was asked for, or the familiar numbers.
    allowance = _NEGLIGIBLE if network.equal_snrs or len(shape) > 1 else 0
    if by_paper.sum_rate > best.sum_rate * (1 - allowance) + 1e-9:
        best = by_paper
    elif len(shape) > 1:
        rate = f"{by_paper.sum_rate:.5g} bit/s/Hz ({by_paper.method})"
        notes.append(f"The paper's setting for this backoff shape gives only {rate}.")
    if len(shape) > 1 and network.num_nodes <= _MOST_SIMULATED_NODES:
        notes.append(
            "With backoff, no formula gives the best setting for so few nodes. --search may find a better one."
        )
    fair = None
    if floor is not None or best.fairness < OFFERED_FLOOR:
        fair = theory.fair_optimum(network, OFFERED_FLOOR if floor is None else floor)
        if floor is not None and best.fairness < floor:
            best = _outcome(network, fair)
    return dataclasses.replace(
        best,
        notes=notes,
        max_sum_rate=maximum,
        paper_optimum=paper,
        memoryless_optimum=memoryless,
        scheduled_ceiling=theory.scheduled_ceiling(network) if network.equal_snrs else None,
        fair_optimum=fair,
    )


def _outcome(network: Network, setting: Optimum) -> BestSetting:
    """What a setting really gives. A formula for many nodes may promise otherwise."""
    threshold, probs = setting.threshold, setting.transmit_probs
    if network.receiver == "capture" and probs[0] == probs[-1]:
        method, throughputs = "exact", memoryless_node_throughput(network, threshold, probs[0])
    elif network.receiver == "capture" and network.num_nodes > _MOST_SIMULATED_NODES and probs[0] < _RARELY:
        method, throughputs = "predicted", theory.steady_state(network, threshold, probs).node_throughput
    else:
        slots = int(_SIMULATED_TRANSMISSIONS / max(network.num_nodes * probs[-1], 1))
        method, throughputs = "simulated", simulate(network, threshold, probs, slots, seed=0).node_throughput
    throughput, fairness = float(throughputs.sum()), float(jain_index(throughputs))
    sum_rate = float(throughput * bits_per_packet(threshold)) / network.num_channels
    return BestSetting(threshold, probs, sum_rate, throughput, throughputs, fairness, method, setting.method)


def _notes_on_the_theorems(paper: Optimum, shape: np.ndarray, maximum: float) -> list[str]:
    """Where the paper's answer for this shape of backoff needs a word. `maximum` is its C."""
    notes = []
    if not paper.attains_maximum:
        notes.append(
            f"Theorem 2 asks for q_0 > 1, so its maximum is out of reach with this shape. "
            f"A milder backoff reaches C = {maximum:.5g} bit/s/Hz."
        )
    if paper.transmit_probs[-1] == 1 and shape[-1] < 1:
        notes.append("At this SNR the optimum is to send in every slot, so the backoff shape is not used.")
    return notes


def _by_search(
    network: Network, shape: np.ndarray, floor: float | None, seed: int | None, progress: Callable[[], object]
) -> BestSetting:
    """What a search finds, or else Theorem 3's setting for the mean SNR, each measured in runs with fresh seeds."""
    if network.ack_loss == 1 and not network.max_attempts:
        raise InputError("with ack_loss=1 a node sends its first packet for ever, so no setting has a rate")
    least = 0 if floor is None else checks.number("fairness_floor", floor, 1e-9, 1)
    search_seed, runs_seed = np.random.SeedSequence(seed).spawn(2)
    search = _search(network, shape, least)
    window = checks.FAIRNESS_WINDOW if network.num_nodes <= _MOST_NODES_FOR_WINDOWS else 1
    longer = dataclasses.replace(search, transmissions=_TRANSMISSIONS_IN_A_RUN, window=window)
    if len(shape) == 1 and network.saturated and not network.max_attempts:
        # Without backoff, queues or a limit on attempts, lasting fades change no mean, and would only add noise.
        search = dataclasses.replace(search, network=dataclasses.replace(network, fading_correlation=0))

    def measure(threshold: float, probs: np.ndarray) -> tuple[BestSetting, np.ndarray]:
        runs = longer.trials(threshold, probs, FRESH_RUNS, runs_seed, progress)
        return _measured(threshold, probs, runs, window), np.array([run.sum_rate for run in runs])

    best, rates = measure(*search.best(search_seed, progress))
    if network.saturated and network.receiver != "collision":
        theorem_3 = theory.optimum(at_mean_snr(network))
        paper, papers_rates = measure(theorem_3.threshold, theorem_3.transmit_probs)
        if paper.sum_rate > best.sum_rate and paper.fairness >= least:
            best, rates = paper, papers_rates
        loss = _estimate((rates - papers_rates) / best.sum_rate) if best.sum_rate > 0 else None
        best = dataclasses.replace(best, theorem_3_setting=paper, theorem_3_loss=loss)
    return dataclasses.replace(best, notes=_notes_on_the_search(network, best, floor))


def _search(network: Network, shape: np.ndarray, floor: float) -> Search:
    def merit(trial: Trial) -> float:
        value = trial.sum_rate - _DELAY_COST * trial.backlog / network.num_channels
        if not floor or network.equal_snrs:
            return value
        shortfall = 1 - min(_long_run_fairness(trial.node_throughput, trial.slots) / floor, 1) ** _FLOOR_POWER
        return value - shortfall * abs(value)

    thresholds = (ONE_BIT_THRESHOLD, ONE_BIT_THRESHOLD) if network.receiver == "collision" else checks.THRESHOLD_RANGE
    return Search(network, shape, merit, _TRANSMISSIONS_IN_A_TRIAL, threshold_range=thresholds)


def _measured(threshold: float, probs: np.ndarray, runs: list[Trial], window: int) -> BestSetting:
    throughputs = np.mean([run.node_throughput for run in runs], axis=0)
    rate = _estimate(np.array([run.sum_rate for run in runs]))
    return BestSetting(
        threshold,
        probs,
        rate["value"],
        float(throughputs.sum()),
        throughputs,
        _long_run_fairness(throughputs, sum(run.slots for run in runs)),
        method="search",
        source=f"by a search on the simulator; the figures are from {FRESH_RUNS} runs with fresh seeds",
        sum_rate_interval=(rate["low"], rate["high"]),
        window_fairness=float(np.mean([run.fairness for run in runs])) if window > 1 else None,
        mean_backlog=float(np.mean([run.backlog for run in runs])),
    )


def _estimate(values: np.ndarray) -> dict[str, float]:
    mean, margin = float(values.mean()), student_margin(values)
    return {"value": mean, "low": mean - margin, "high": mean + margin}


def _long_run_fairness(throughputs: np.ndarray, slots: int) -> float:
    """Jain's index, less the spread that counting a finite run adds."""
    if not throughputs.any():
        return 0.0
    inverse = 1 / float(jain_index(throughputs)) - 1 / (slots * throughputs.mean())
    return 1 / max(inverse, 1.0)


def _notes_on_the_search(network: Network, best: BestSetting, floor: float | None) -> list[str]:
    notes, loss = [], best.theorem_3_loss
    if loss is not None and loss["value"] <= 0:
        reason = "the search found nothing better" if loss["value"] == 0 else "but it is under the fairness floor"
        notes.append(f"Theorem 3's setting would lose no rate: {reason}.")
    elif loss is not None:
        notes.append("Theorem 3's setting would lose {value:.1%} [{low:.1%}, {high:.1%}] of the rate.".format(**loss))
    if floor is not None and network.equal_snrs:
        notes.append("The fairness floor was not applied: on average, nodes with equal SNRs get equal shares.")
    elif floor is not None and best.fairness < floor - 0.02:
        notes.append(f"The search found no setting with a fairness of {floor:g}. This one is nearest at a good rate.")
    if network.receiver == "collision":
        notes.append("This receiver ignores power, so the threshold is 1 and only q was searched.")
    if not network.saturated:
        notes.append(
            f"With queues the search charges {_DELAY_COST:g} bit/s/Hz for each waiting packet and slot. "
            f"In runs from empty queues, the mean backlog is {best.mean_backlog:.4g} packets."
        )
    return notes
