"""The best fixed setting for any network, by a seeded search on the simulator.

A point of the search is (ln mu, ln load, steepness). The load is 1 at Theorem 2's setting, which lays the rate's ridge
along the first axis. The steepness goes from 0, no backoff, to 1, the given shape. A point may instead have a
steepness for each ratio q_(i+1)/q_i, and its ladder of q then need not be a power of that shape.
"""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aloha_env import checks
from aloha_env.kernel import state
from aloha_env.network import Network
from aloha_env.simulation import Player
from aloha_env.theory.fixed_point import mean_wait
from aloha_env.units import bits_per_packet, whole_packet_threshold

Seed = int | np.random.SeedSequence

_SCAN_STEP = 0.7  # in ln mu and in ln load
# A second climb starts from a point of the scan that is this far from the best in ln mu, and has this share of it.
_SECOND_PEAK_DISTANCE, _SECOND_PEAK_SHARE = 2.0, 0.85
_REACHES = np.array([[0.7, 0.6, 0.5], [0.5, 0.35, 0.5], [0.3, 0.2, 0.3], [0.2, 0.15, 0.2]])  # [round, axis]
# The rounds that free the ladder. Each tries mirrored pairs of random points, and keeps the best few.
_LADDER_DEVIATIONS = (0.15, 0.15, 0.35)  # of the points in ln mu, ln load and each steepness
_LADDER_SHRINKING = np.geomspace(1, 0.4, 10)  # the factor on those deviations in each round
_LADDER_PAIRS, _LADDER_KEPT = 16, 8
# With queues, the calmest setting within this share of the best one is chosen.
_CALM_MARGIN = 0.01


class Trial(NamedTuple):
    """What a short run gave.

    Attributes:
        sum_rate: in bit/s/Hz, for each channel.
        fairness: the mean of Jain's index over windows.
        backlog: the mean number of waiting packets, or 0 for saturated nodes.
        node_throughput: packets a slot, shape [node].
        slots: the slots that were counted.
    """

    sum_rate: float
    fairness: float
    backlog: float
    node_throughput: np.ndarray
    slots: int


@functools.cache
def _cube(side: int, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced points from -1 to 1, and for each the terms of a quadratic: 1, x, y, xx, xy and so on."""
    points = np.array(list(itertools.product(np.linspace(-1, 1, side), repeat=dimensions)))
    factors = [np.ones(len(points)), *points.T]
    return points, np.column_stack([a * b for a, b in itertools.combinations_with_replacement(factors, 2)])


def climb(merit: Callable[[np.ndarray, int], float], centre: np.ndarray, reaches: np.ndarray) -> np.ndarray:
    """In each round, move to the top of a quadratic through a pattern of runs, which averages out their noise.

    `merit` is given a point and the number of the round. `reaches` [round, axis] says how far the pattern extends.
    """
    pattern, pattern_terms = _cube(3, len(centre))
    fine, fine_terms = _cube(21, len(centre))
    for turn, reach in enumerate(reaches):
        merits = [merit(point, turn) for point in centre + reach * pattern]
        coefficients = np.linalg.lstsq(pattern_terms, merits)[0]
        centre = centre + reach * fine[(fine_terms @ coefficients).argmax()]
    return centre


@dataclass(frozen=True)
class Search:
    """A search among the settings of one network.

    Attributes:
        network: the one to play.
        shape: the steepest q_i / q_0 to try.
        merit: what is maximised.
        transmissions: about how many a trial has.
        window: slots in a window of the fairness index, of which a trial has whole ones; 1 if the merit needs none.
        threshold_range: the lowest and the highest mu to try.
        free_ladder: whether the search ends by moving each ratio q_(i+1)/q_i on its own.
    """

    network: Network
    shape: np.ndarray
    merit: Callable[[Trial], float]
    transmissions: float
    window: int = 1
    threshold_range: tuple[float, float] = checks.THRESHOLD_RANGE
    free_ladder: bool = False

    def setting(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The mu and q_0..q_K at a point of the search. Without backoff, a point has no steepness."""
        least, most = self.threshold_range
        threshold = float(min(max(math.exp(point[0]), least), most))
        if self.network.packet_bits and self.network.receiver != "collision":
            threshold = float(whole_packet_threshold(threshold, self.network.packet_bits))
        shape = self._shape_at(point[2:])
        room = 1 if self.network.receiver == "collision" else 1 + 1 / threshold
        first_prob = (
            math.exp(point[1]) * room / self.network.nodes_per_channel * float(mean_wait(1 - 1 / math.e, shape))
        )
        return threshold, np.clip(first_prob * shape, checks.LEAST_TRANSMIT_PROB, 1)

    def _shape_at(self, coordinates: np.ndarray) -> np.ndarray:
        """q_i / q_0 for no steepness, for one, or for one of each ratio."""
        # A sine folds a steepness back into its range, so that a best value at either end is a smooth peak.
        steepness = [(1 + math.sin(math.pi * (coordinate - 0.5))) / 2 for coordinate in coordinates]
        if len(steepness) > 1:
            ratios = (self.shape[1:] / self.shape[:-1]) ** steepness
            return np.cumprod([1.0, *ratios])
        return self.shape ** (steepness[0] if steepness else 0)

    def best(self, seed: Seed = 0, progress: Callable[[], object] = lambda: None) -> tuple[float, np.ndarray]:
        """The best mu and q_0..q_K that the search finds. It calls `progress` before each trial."""
        rng = np.random.default_rng(seed)
        player = Player(self.network, len(self.shape), self.window, rng)

        def merit(point: np.ndarray, luck: np.random.Generator = rng) -> float:
            progress()
            return self.merit(self._trial(player, luck, *self.setting(point)))

        point = self._best_with_one_steepness(merit)
        if self.free_ladder and len(self.shape) > 2:
            point = self._with_free_ladder(point, merit, rng)
        return self.setting(point)

    def _best_with_one_steepness(self, merit: Callable[[np.ndarray], float]) -> np.ndarray:
        """Scan the thresholds, climb from the best one and from a distant second, and let longer trials decide."""
        points = self._scan()
        merits = np.array([merit(point) for point in points])
        starts = [points[merits.argmax()]]
        distant = np.where(np.abs(points[:, 0] - starts[0][0]) > _SECOND_PEAK_DISTANCE, merits, -np.inf)
        if distant.max() > _SECOND_PEAK_SHARE * merits.max():
            starts.append(points[distant.argmax()])
        peaks = [climb(lambda point, turn: merit(point), start, _REACHES[:, : len(start)]) for start in starts]
        if not self.network.saturated:
            # Queues have cliffs, which can mislead a quadratic, and an eager setting may take long to collapse.
            peaks += [points[index] for index in np.argsort(-merits)[:3]]
            load_axis = np.eye(points.shape[1])[1]
            peaks = [peak - calmer * load_axis for peak in peaks for calmer in (0, 0.5, 1)]
        if len(peaks) == 1:
            return peaks[0]
        merits = np.array([sum(merit(peak) for _ in range(10)) for peak in peaks])
        margin = 0 if self.network.saturated else _CALM_MARGIN * abs(merits.max())
        finalists = [peaks[index] for index in np.flatnonzero(merits >= merits.max() - margin)]
        return min(finalists, key=lambda point: self.setting(point)[1][-1])  # The calmest has the lowest q_K.

    def _with_free_ladder(
        self, start: np.ndarray, merit: Callable[[np.ndarray, np.random.Generator], float], rng: np.random.Generator
    ) -> np.ndarray:
        """Give each ratio its own steepness. In each round, move to the mean of the best of some random points.

        A pattern like that of `climb` would need three times the trials for each further ratio.
        """
        repeats = [1, 1, len(self.shape) - 1]
        centre, deviations = np.repeat(start, repeats), np.repeat(_LADDER_DEVIATIONS, repeats)
        for shrinking in _LADDER_SHRINKING:
            offsets = shrinking * deviations * rng.standard_normal((_LADDER_PAIRS, len(centre)))
            points = centre + np.concatenate([offsets, -offsets])
            # The trials of a round share their seed, so that a lucky fade favours none of them.
            seed = rng.integers(2**63)
            merits = [merit(point, np.random.default_rng(seed)) for point in points]
            centre = points[np.argsort(merits)[-_LADDER_KEPT:]].mean(axis=0)
        return centre

    def trials(
        self, threshold: float, probs: np.ndarray, count: int, seed: Seed, progress: Callable[[], object]
    ) -> list[Trial]:
        """Independent runs of one setting."""
        rng, trials = np.random.default_rng(seed), []
        player = Player(self.network, len(probs), self.window, rng)
        for _ in range(count):
            trials.append(self._trial(player, rng, threshold, probs))
            progress()
        return trials

    def _scan(self) -> np.ndarray:
        """A coarse grid [point, axis] over all settings that could be good."""
        network, snrs = self.network, self.network.snr
        crowd = max(network.nodes_per_channel, 1)
        ends = np.clip([0.5 / (crowd + 1 / snrs.mean()), 2 * snrs.max()], *self.threshold_range)
        log_thresholds = np.arange(np.log(ends.min()), np.log(ends.max()) + _SCAN_STEP / 2, _SCAN_STEP)
        # The best load is higher where weak nodes hardly count, with SIC, and where queues leave most nodes idle.
        most_load = np.mean(snrs**2) / snrs.mean() ** 2 * (5 if network.receiver == "sic" else 1)
        if not network.saturated:
            most_load = crowd
        axes = [log_thresholds, np.arange(0, np.log(most_load) + 0.1, _SCAN_STEP)]
        if len(self.shape) > 1:
            axes.append(np.array([0.2, 0.8]))
        return np.array(list(itertools.product(*axes)))

    def _trial(self, player: Player, rng: np.random.Generator, threshold: float, probs: np.ndarray) -> Trial:
        """Play one setting for about `transmissions`, after a warm-up."""
        network = self.network
        if not network.saturated:
            return self._queued_trial(player, rng, threshold, probs)
        slots = max(self.transmissions / max(network.num_nodes * math.sqrt(probs[0] * probs[-1]), 1), 20)
        warmup = int(min(3 / probs[-1], 30 * network.num_nodes)) + 1
        pieces = 1
        if slots * (1 - abs(network.fading_correlation)) < 100:
            # So few fades would decide the trial, so it is played in up to 40 pieces with fades of their own.
            pieces = int(np.clip(slots // max(10 * warmup, 4 * self.window, 100), 1, 40))
        length = math.ceil(slots / pieces / self.window) * self.window
        tally = successes = np.zeros(1)
        for _ in range(pieces):
            player.batch.load(0, network, rng)
            if player.batch.links is not None:  # As in the long run, or every node's first decoding would count.
                player.batch.links.nodes["repeating"] = rng.random(network.num_nodes) < network.ack_loss
            player.play(threshold, probs, warmup)
            player.batch.forget_history()
            tally = tally + player.play(threshold, probs, length)
            successes = successes + player.batch.networks.nodes["successes"][0]
        packets = tally[state.SUCCESSES]
        if not network.max_attempts:  # In the long run, a decoding is new whenever the one before it was acknowledged.
            packets = (packets + tally[state.REPEATS]) * (1 - network.ack_loss)
        played = pieces * length
        sum_rate = packets * bits_per_packet(threshold) / network.num_channels / played
        return Trial(sum_rate, tally[state.FAIRNESS_SUM] / tally[state.WINDOWS], 0.0, successes / played, played)

    def _queued_trial(self, player: Player, rng: np.random.Generator, threshold: float, probs: np.ndarray) -> Trial:
        """Play from empty queues. A run that has collapsed is dear, so it is cut short, and its backlog carried on."""
        network, batch = self.network, player.batch
        batch.load(0, network, rng)
        slots = max([self.transmissions / 4, *(one.start_slot + 2 * one.duration_slots for one in network.bursts)])
        chunk = math.ceil(slots / 100 / self.window) * self.window
        budget = 2 * self.transmissions + 20 * network.num_nodes * (1 + len(network.bursts))
        tally, played = player.play(threshold, probs, chunk), chunk
        while played < slots and tally[state.TRANSMISSIONS] + tally[state.ARRIVALS] < budget:
            tally = tally + player.play(threshold, probs, chunk)
            played += chunk
        bits = tally[state.SUCCESSES] * bits_per_packet(threshold)
        if network.packet_bits:
            bits = tally[state.DELIVERIES] * network.packet_bits
        unplayed = max(slots - played, 0)
        mean, last = tally[state.BACKLOG_SUM] / played, batch.networks.header["backlog"][0]
        later = np.clip(last + (last - mean) * unplayed / played, 0, network.num_nodes * network.buffer_size)
        backlog = (mean * played + later * unplayed) / (played + unplayed)
        fairness = tally[state.FAIRNESS_SUM] / tally[state.WINDOWS]
        node_throughput = batch.networks.nodes["successes"][0] / played
        return Trial(bits / played / network.num_channels, fairness, backlog, node_throughput, played)
