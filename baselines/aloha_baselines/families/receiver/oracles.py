"""Oracles that read the true network, and play one setting for it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aloha_baselines.families.receiver.controller import SettingController
from aloha_baselines.families.receiver.static import Fixed, FixedSettings
from aloha_baselines.policy import State, truths_for
from aloha_baselines.settings import probability
from aloha_env import Network, theory
from aloha_env.adapter import TaskAccess
from aloha_env.families.common.references import reference
from aloha_env.families.receiver.actions import ActionMap
from aloha_env.network import at_mean_snr
from aloha_env.search import Search, Trial

# A linear threshold, and q_0..q_K or one q for all phases.
Setting = tuple[float | np.ndarray, np.ndarray]
_TRIAL_TRANSMISSIONS = 8000


class Oracle(SettingController):
    """Reads each environment's true network, and plays the setting that `choose` gives for it."""

    def __init__(self, env: TaskAccess, choose: Callable[[Network, ActionMap], Setting]) -> None:
        super().__init__(env.task.view)
        self._env = env
        self._setting = functools.lru_cache(maxsize=4096)(lambda network: choose(network, self.view.actions))

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        networks = truths_for(observations, self._env.networks)
        thresholds, probs = np.empty(len(networks)), np.empty((len(networks), self.view.actions.cutoff_phase + 1))
        for row, network in enumerate(networks):
            thresholds[row], probs[row] = self._setting(network)
        return self.view.actions.nearest(thresholds, probs), state


def theorem_oracle(env: TaskAccess) -> Oracle:
    """Plays the setting of the task's reference: Theorems 2-3, or the numerical optimum for unequal SNRs."""
    ignores_spread = env.task.in_units_of_c

    def choose(network: Network, actions: ActionMap) -> Setting:
        return reference(at_mean_snr(network) if ignores_spread else network, actions.highest_threshold)[:2]

    return Oracle(env, choose)


def memoryless_setting(network: Network, actions: ActionMap) -> Setting:
    """The exact memoryless optimum. For SIC and collisions, that is the task's reference."""
    if network.receiver != "capture":
        return reference(network, actions.highest_threshold)[:2]
    best = theory.memoryless_optimum(network.on_paper_channel())
    return best.threshold, best.transmit_probs


@dataclass(frozen=True)
class StaticOracleSettings(FixedSettings):
    """A fixed setting, scaled by three traits of the true network.

    The traits are ln(n / 450), (SNR - 15 dB) / 10 dB, and (arrivals a slot - 0.175) / 0.125.
    On Traffic, tuning found a use only for n.

    Attributes:
        threshold_factors: mu is multiplied by these, for each unit of each trait.
        prob_factors: the same for every q_i.
    """

    threshold: float = 2.0
    first_prob: float = probability(0.01)
    threshold_factors: tuple[float, ...] = (1.0, 1.0, 1.0)
    prob_factors: tuple[float, ...] = (1.0, 1.0, 1.0)

    def choose(self, network: Network, actions: ActionMap) -> Setting:
        count = network.nodes_per_channel
        load = count * (network.arrival_rate or 0)
        traits = np.array([np.log(count / 450), (network.mean_snr_db - 15) / 10, (load - 0.175) / 0.125])
        scale = min(np.prod(np.power(self.prob_factors, traits)), 1 / min(self.first_prob, 1))
        threshold = self.threshold * np.prod(np.power(self.threshold_factors, traits))
        return threshold, scale * self.transmit_probs(actions.cutoff_phase)


def static_oracle(env: TaskAccess, settings: StaticOracleSettings) -> Oracle:
    """Plays a setting that follows from the network by a tuned rule, and ignores its queues."""
    return Oracle(env, settings.choose)


def fixed_oracle(env: TaskAccess, settings: FixedSettings) -> Fixed:
    """Plays a fixed setting. It counts as an oracle on a task with one network, for which that setting was tuned."""
    return Fixed(env.task.view, settings)


def search_oracle(env: TaskAccess) -> Oracle:
    """Searches for each network, on the simulator, the fixed setting that earns the most of the task's reward.

    It ends by moving each ratio q_(i+1)/q_i on its own, which adds 0.003 to the score on Channel (standard error
    0.002, 96 validation networks).

    It is no bound. Without that last stage, on 64 validation networks, trials ten times as long find 0.4% more (error
    0.3%). Very slow fading misleads it most: with 100 nodes at 20 dB, snr_spread_db=2, rician_k=1, ack_loss=0 and
    fading_correlation=0.998, it scores 1.03 where a longer search finds 1.08.

    The reward matters to what it finds. On those 64 networks it gets 1.11 C for the rate alone, with Jain's index down
    to 0.11, and 1.07 C under the fairness rule, with an index of at least 0.43.
    """
    task = env.task

    def merit(trial: Trial) -> float:
        return task.reward({"sum_rate": trial.sum_rate, "fairness": trial.fairness})

    def choose(network: Network, actions: ActionMap) -> Setting:
        shape = np.maximum(actions.min_backoff_ratio ** np.arange(actions.cutoff_phase + 1), 1e-9)
        window, thresholds = task.fairness_window, actions.threshold_range
        return Search(network, shape, merit, _TRIAL_TRANSMISSIONS, window, thresholds, free_ladder=True).best()

    return Oracle(env, choose)
