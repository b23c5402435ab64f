"""Reset and step for the tasks in which one agent picks the threshold and the transmission probabilities."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from aloha_env import checks
from aloha_env.batch import Batch, sizes_for
from aloha_env.core.engine import Generators, Info, Report
from aloha_env.families.common.references import equal_snr_references, reference
from aloha_env.families.common.slot_engine import SlotEngine
from aloha_env.families.receiver.observations import FEEDBACK_LEVELS
from aloha_env.families.receiver.rewards import FairSumRate, reward_of_one, rewards_of_all
from aloha_env.families.receiver.rules import ReceiverRules
from aloha_env.families.receiver.scenarios import DriftingNetworks, NetworkRanges, RandomNetworks, checked_network
from aloha_env.families.receiver.threads import StepThreads
from aloha_env.families.receiver.truth import EpisodeTruths, phase_shares, queue_columns
from aloha_env.kernel.state import SUCCESSES
from aloha_env.kernel.step import INFO_KEYS, PROGRESS, QUEUE_INFO_KEYS, STAGE, Episodes, SharedStep
from aloha_env.network import Network, Timeline
from aloha_env.units import from_db, jain_of_sums


class ReceiverEngine(SlotEngine[ReceiverRules]):
    """A reset writes the episode's stages, each with n, the SNR and the reference. A steady network has one stage."""

    def __init__(self, task: ReceiverRules, count: int, delay_bins: int = 0) -> None:
        super().__init__(task, count)
        self.batch = Batch(self.count, task.actions.cutoff_phase + 1, task.fairness_window, delay_bins)
        self._most_nodes = 0
        if isinstance(task.scenario, NetworkRanges):
            self._most_nodes = task.scenario.most_nodes
            self._check_size(task.scenario)
        self._episodes = Episodes(
            np.zeros((self.count, 1), STAGE),
            np.zeros(self.count, PROGRESS),
            np.zeros((self.count, task.actions.size)),
            task.actions.log_range,
        )
        self._drawn: list[Network | Timeline | None] = [None] * self.count
        self._scenarios = [task.scenario] * self.count  # with the options of each episode's reset
        # [env, before and after the last step, (sum rates so far, Jain's index)] of the unfinished fairness window.
        self._open_window: np.ndarray | None = None
        if isinstance(task.reward, FairSumRate) and task.slots_per_step % task.fairness_window:
            self._open_window = np.zeros((self.count, 2, 2))
        self._episode_truths = EpisodeTruths(self.count)
        self._info_keys: tuple[str, ...] = INFO_KEYS
        self._step_threads: StepThreads | None = None

    def _check_size(self, scenario: NetworkRanges) -> None:
        """Refuse now what a later reset could not fit in memory."""
        sizes = sizes_for(scenario.corners()[0], scenario.most_nodes)
        if isinstance(scenario, RandomNetworks) and scenario.queued:
            sizes = sizes._replace(buffer_size=scenario.buffer_size, activations=scenario.num_bursts * sizes.nodes)
        self.batch.check_size(sizes, self.task.num_threads)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_step_threads": None}

    @property
    def steps(self) -> np.ndarray:
        return self._episodes.progress["steps"]

    def network(self, index: int) -> Network:
        drawn = self._drawn[index]
        if drawn is None:
            raise ResetNeeded("there is no network before the first reset")
        return drawn.at(int(self.steps[index])) if isinstance(drawn, Timeline) else drawn

    def state(self) -> np.ndarray:
        self.require_reset()
        coming = self._episodes.stages[np.arange(self.count), self.steps % self._episodes.progress["stages"]]
        columns = [
            np.log(coming["num_nodes"]),
            coming["snr_db"],
            self._episode_truths.columns(self._drawn),
            queue_columns(self.batch, self.task.slots_per_step),
            self._window_columns(coming["reference"]),
            phase_shares(self.batch),
        ]
        if self.task.discrete.discrete_actions == "steps":
            columns.append(self._episodes.actions)
        return np.column_stack(columns).astype(np.float32)

    def _window_columns(self, references: np.ndarray) -> np.ndarray:
        """[env, column] of the unfinished fairness window, or zeros if the reward does not depend on it."""
        if self._open_window is None:
            return np.zeros((self.count, 4))
        header = self.batch.networks.header
        rate, index = self._open_window[:, 1].T
        relative_rate = rate / np.where(references > 0, references, 1)
        return np.column_stack([header["window_slots"] / header["window"], relative_rate, index, header["fairness"]])

    def start_episodes(self, indices: Sequence[int], rngs: Generators, task: ReceiverRules) -> None:
        # Most networks get their references from a formula, in one call for each receiver and number of channels.
        by_formula: dict[tuple[str, int], dict[int, Network]] = defaultdict(dict)
        for index in indices:
            drawn = task.scenario(rngs[index])
            if isinstance(drawn, Timeline):
                self._plan_timeline(index, drawn, rngs[index])
            else:
                network = checked_network(drawn)
                self.batch.load(index, network, rngs[index], self._most_nodes)
                if drawn.saturated and (drawn.equal_snrs or task.in_units_of_c):
                    by_formula[drawn.receiver, drawn.num_channels][index] = drawn
                else:
                    self._plan_network(index, drawn)
            self._drawn[index], self._scenarios[index] = drawn, task.scenario
        for (receiver, channels), networks in by_formula.items():
            self._plan_by_formula(receiver, channels, networks)
        self.steps[indices] = 0
        self._episodes.actions[indices] = 0
        if self._open_window is not None:
            self._open_window[indices] = 0
        # Where a window has one threshold and no queues, all packets are equally large and give the same index.
        packets_differ = task.slots_per_step % task.fairness_window or self.batch.queues is not None
        if task.fairness_over == "bits" and packets_differ:
            self.batch.count_bits()
        self._info_keys = INFO_KEYS if self.batch.queues is None else INFO_KEYS + QUEUE_INFO_KEYS

    def reseed(self, index: int, rng: np.random.Generator) -> None:
        self.batch.reseed(index, self.network(index), rng)
        scenario, drawn = self._scenarios[index], self._drawn[index]
        if isinstance(scenario, DriftingNetworks) and isinstance(drawn, Timeline):
            last_reported = max(int(self.steps[index]) - 1, 0)
            self._drawn[index] = timeline = scenario.continued(drawn, last_reported, rng)
            self._write_stages(index, timeline)

    def _stages(self, receiver: str, channels: int, counts: np.ndarray, levels: np.ndarray) -> np.ndarray:
        stages = np.empty(len(counts), STAGE)
        stages["num_nodes"], stages["snr_db"], stages["snr"] = counts, levels, from_db(levels)
        stages["snr_spread"] = 1
        highest = self.task.actions.highest_threshold
        stages["reference"] = equal_snr_references(receiver, counts, levels, highest, channels).sum_rate
        return stages

    def _plan_by_formula(self, receiver: str, channels: int, networks: dict[int, Network]) -> None:
        counts = np.array([network.num_nodes for network in networks.values()])
        levels = np.array([network.mean_snr_db for network in networks.values()])
        stages = self._stages(receiver, channels, counts, levels)
        stages["snr_spread"] = [1 if one.equal_snrs else from_db(np.ptp(one.snr_db)) for one in networks.values()]
        self._episodes.stages[list(networks), 0] = stages
        self._episodes.progress["stages"][list(networks)] = 1

    def _plan_timeline(self, index: int, timeline: Timeline, rng: np.random.Generator) -> None:
        length, stages = len(timeline.num_nodes), self._episodes.stages
        if length > stages.shape[1]:
            checks.fits_in_memory(self.count * length * STAGE.itemsize, f"timelines of {length:,} steps")
            longer = np.zeros((self.count, length), STAGE)
            longer[:, : stages.shape[1]] = stages
            self._episodes = self._episodes._replace(stages=longer)
        self.batch.load(index, timeline.at(0), rng, max(self._most_nodes, int(timeline.num_nodes.max())))
        self._write_stages(index, timeline)

    def _write_stages(self, index: int, timeline: Timeline) -> None:
        length = len(timeline.num_nodes)
        self._episodes.stages[index, :length] = self._stages(
            timeline.receiver, timeline.num_channels, timeline.num_nodes, timeline.snr_db
        )
        self._episodes.progress["stages"][index] = length

    def _plan_network(self, index: int, network: Network) -> None:
        if network.arrival_rate is None:
            rate = float(reference(network, self.task.actions.highest_threshold).sum_rate)
        else:
            rate = network.nodes_per_channel * network.arrival_rate * (network.packet_bits or 0)
        snrs = network.snr
        stage = (network.num_nodes, snrs.mean(), network.mean_snr_db, snrs.max() / snrs.min(), rate)
        self._episodes.stages[index, 0] = stage
        self._episodes.progress["stages"][index] = 1

    def checked_actions(self, actions: ArrayLike, batch_shape: tuple[int, ...]) -> np.ndarray:
        if self.task.discrete.discrete_actions is not None:
            choices = super().checked_actions(actions, batch_shape)
            return self.task.discrete.to_box(choices, self._episodes.actions, self.task.actions)
        return self.task.actions.check(actions, (*batch_shape, self.task.actions.size))

    def step(self, actions: np.ndarray, playing: np.ndarray | None = None) -> Report:
        self.set_actions(actions, playing)
        return self._report(self.play(True if playing is None else playing))

    def set_actions(self, actions: np.ndarray, playing: np.ndarray | None) -> None:
        if playing is None:
            self._episodes.actions[...] = actions
        else:
            self._episodes.actions[playing] = actions[playing]

    def report(self) -> Report:
        return self._report(self.play(False))

    def rewards(self, report: Report, playing: np.ndarray | None = None) -> np.ndarray:
        return rewards_of_all(self.task.reward, report, playing)

    def single_reward(self, report: Report, info: Info) -> float:
        return reward_of_one(self.task.reward, info)

    def final_figures(self) -> dict[str, np.ndarray]:
        return {"open_fairness": self._open_fairness()}

    def caption(self, index: int, info: Info) -> tuple[int, tuple[str, str]]:
        probs = ", ".join(f"{prob:.2g}" for prob in info["transmit_probs"][:5])
        more = ", ..." if len(info["transmit_probs"]) > 5 else ""
        first = f"step {self.steps[index]}: {info['num_nodes']} nodes at {info['snr_db']:.1f} dB"
        if self.batch.has_several_channels:
            first += f" on {info['num_channels']} channels"
        return info["num_nodes"], (first, f"mu = {info['threshold']:.3g}, q = ({probs}{more})")

    def play(self, playing: np.ndarray | bool) -> SharedStep:
        """Play a step of the actions that were set, where `playing` is true. The result holds until the next."""
        self.require_reset()
        threads = self._step_threads
        if threads is None or not threads.steps(self.batch, self._episodes):
            widths = self.task.observations.size, len(self._info_keys)
            feedback = FEEDBACK_LEVELS.index(self.task.feedback)
            threads = self._step_threads = StepThreads(
                self.batch, self._episodes, self.task.num_threads, self.task.slots_per_step, feedback, widths
            )
        threads.shared.playing[...] = playing
        threads.step()
        return threads.shared

    def _report(self, shared: SharedStep) -> Report:
        networks = self.batch.networks
        extras = {"num_nodes": networks.header["num_nodes"].copy(), "transmit_probs": networks.phases["prob"].copy()}
        if self.batch.has_several_channels:
            extras["num_channels"] = networks.header["num_channels"].copy()
        if self._open_window is not None:
            self._follow_open_window(self._open_window, shared.playing, shared.infos[INFO_KEYS.index("sum_rate")])
            extras["open_window"] = self._open_window.copy()
        return Report(shared.observations.copy(), self._info_keys, shared.infos.copy(), extras)

    def _follow_open_window(self, window: np.ndarray, played: np.ndarray, sum_rates: np.ndarray) -> None:
        header, successes = self.batch.networks.header, self.batch.networks.tally[:, SUCCESSES]
        opened = header["window_slots"] < self.task.slots_per_step
        of_new_window = np.where(
            header["counts_bits"],
            header["window_sum"] / (self.task.slots_per_step * header["num_channels"]),
            sum_rates * header["window_sum"] / np.maximum(successes, 1),
        )
        rates = np.where(opened, of_new_window, window[:, 1, 0] + sum_rates)
        window[played] = np.stack([window[:, 1], np.column_stack([rates, self._open_fairness()])], axis=1)[played]

    def _open_fairness(self) -> np.ndarray:
        header = self.batch.networks.header
        return jain_of_sums(header["window_sum"], header["window_squares"], header["window_nodes"])
