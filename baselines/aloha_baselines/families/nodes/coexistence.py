"""Baselines for one node among legacy nodes: the model-aware oracle, and a Bayes filter that must find the mix out."""

from dataclasses import dataclass

import numpy as np
import scipy  # It imports each of its slow parts on first use.

from aloha_baselines.families.nodes.controller import NodeController
from aloha_baselines.policy import State, truths_for
from aloha_baselines.settings import probability, tunable
from aloha_env.adapter import TaskAccess
from aloha_env.families.nodes.coexist import MIXES_BY_PROTOCOL, TDMA_FRAMES, TDMA_PROB
from aloha_env.families.nodes.view import NodeView
from aloha_env.neighbours import Mix
from aloha_env.theory.coexistence import best_coexistence, state_count, state_number, window_chain

# Slots after which the oracle picks again among the strategies of a proportionally fair optimum. A change has a cost.
_STRATEGY_SLOTS = 200


class ModelAware(NodeController):
    """An oracle that knows the legacy nodes' rules and states, and plays the optimum of `theory.coexistence_optimum`.

    Where that optimum shares its time between strategies, it takes the one that most helps the nodes that are behind.
    """

    def __init__(self, env: TaskAccess) -> None:
        super().__init__(env.task.view)
        self._env = env

    def initial_state(self, rows: int) -> State:
        """The optimum of the episode, and the number of the strategy in force."""
        return np.full(rows, None), np.zeros(rows, int)

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        optima, chosen = (part.copy() for part in state)
        sending = np.zeros(len(observations), np.int64)
        for row, truth in enumerate(truths_for(observations, self._env.neighbours)):
            if optima[row] is None:
                optima[row] = best_coexistence(truth.mix, self._env.task.objective, self._env.task.num_channels)
            strategies = optima[row].strategies
            if truth.slot % _STRATEGY_SLOTS == 0:
                chosen[row] = np.argmax([(one.throughputs / (1 + truth.successes)).sum() for one in strategies])
            joint_state = 0
            for node, doublings, waited in zip(truth.mix, truth.doublings, truth.waited, strict=True):
                joint_state = joint_state * state_count(node) + state_number(node, doublings, waited)
            advantages = strategies[chosen[row]].advantages
            sending[row] = advantages[truth.slot % len(advantages), joint_state] > 0
        return sending, (optima, chosen)


@dataclass(frozen=True)
class MixFilterSettings:
    """The settings of `MixFilter`.

    Attributes:
        doubt: the share of each belief that returns to the prior in a slot, so that no mistake is final.
        caution: the weight of what sending loses in a TDMA slot.
        listening_slots: it only listens for this many slots at first.
        curiosity: after those, its chance to listen in a slot is this over the slots so far.
    """

    doubt: float = probability(1e-5)
    caution: float = 1.0
    listening_slots: float = tunable(4.0, 0.1, 1000)
    curiosity: float = tunable(1.0, 0.01, 100)


def _markov_chain(mix: Mix) -> tuple[np.ndarray, ...]:
    """For each state of a mix: the chances of no sender and of one, and the next state after silence and failure."""
    if len(mix) == 1 and state_count(mix[0]) > 1:
        hazards, after_failure = window_chain(mix[0])
        return 1 - hazards, hazards, np.roll(np.arange(len(hazards)), -1), after_failure
    # Nodes of q-Aloha have a single state.
    count, prob = len(mix), mix[0].prob if mix else 0.0
    quiet, single = (1 - prob) ** count, count * prob * (1 - prob) ** (count - 1)
    return np.array([quiet]), np.array([single]), np.array([0]), np.array([0])


def _transitions(targets: np.ndarray) -> "scipy.sparse.csr_array":
    """The matrix [to, from] that moves each state to its target."""
    count = len(targets)
    return scipy.sparse.csr_array((np.ones(count), (targets, np.arange(count))), (count, count))


class MixFilter(NodeController):
    """A Bayes filter over the mixes that the task draws from, which aims at the sum throughput.

    It believes that it shares the channel with at most one TDMA node, and with nodes of one other protocol. It keeps
    two beliefs, as if they were independent: one over TDMA's frame and its slots, and one over the other protocol and
    its state. It sends where the expected advantage of sending, under each protocol's optimum, is positive.
    """

    def __init__(self, view: NodeView, settings: MixFilterSettings) -> None:
        super().__init__(view)
        self.require("broadcast")
        self._settings = settings

        # The states of all mixes stand in one row, and `firsts` gives each the first state of its own mix.
        mixes = [mix for protocol in MIXES_BY_PROTOCOL for mix in protocol]
        chains = [_markov_chain(mix) for mix in mixes]
        sizes = [len(chain[0]) for chain in chains]
        firsts = np.repeat(np.cumsum(sizes) - sizes, sizes)
        self._quiet, self._single, silent, failed = (np.concatenate(parts) for parts in zip(*chains, strict=True))
        self._after_silence = _transitions(firsts + silent)
        self._after_failure = _transitions(firsts + failed)
        self._after_success = _transitions(firsts)
        self._advantages = np.concatenate([best_coexistence(mix, "sum").strategies[0].advantages[0] for mix in mixes])
        shares = [1 / len(protocol) for protocol in MIXES_BY_PROTOCOL for _ in protocol]
        mix_prior = np.repeat(shares, sizes) / len(MIXES_BY_PROTOCOL)
        self._first_belief = np.where(np.arange(len(firsts)) == firsts, mix_prior, 0)
        self._prior = mix_prior / np.repeat(sizes, sizes)

        # A frame of 1 stands for no TDMA node. The duty is the share of a frame's slots that TDMA takes on average.
        self._frames = np.array([1, *TDMA_FRAMES])
        self._frame_prior = np.r_[1 - TDMA_PROB, np.full(len(TDMA_FRAMES), TDMA_PROB / len(TDMA_FRAMES))]
        self._duty = np.where(self._frames > 1, (self._frames // 2 + 1) / 2 / self._frames, 0)

    def initial_state(self, rows: int) -> State:
        """The clock, and the beliefs in each frame, in each of its slots being TDMA's, and in the others' states."""
        beliefs = self._frame_prior, np.repeat(self._duty, self._frames), self._first_belief
        return np.zeros(rows, int), *(np.tile(belief, (rows, 1)) for belief in beliefs)

    def act(self, observations: np.ndarray, state: State, deterministic: bool) -> tuple[np.ndarray, State]:
        settings, clock = self._settings, state[0]
        frames, slots, others = self._updated_beliefs(observations, state)
        tdma = (frames * slots[self._slot_in_each_frame(clock)]).sum(axis=1)
        gain = (1 - tdma) * (others @ self._advantages) - settings.caution * tdma * (others @ self._quiet)
        listening = (clock < settings.listening_slots) | (self.rng.random(len(clock)) * clock < settings.curiosity)
        return ((gain > 0) & ~listening).astype(np.int64), (clock + 1, frames, slots, others)

    def _slot_in_each_frame(self, clock: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The index that picks, from the beliefs about slots, the one that each frame is at: [row, frame]."""
        return np.arange(len(clock))[:, None], np.cumsum(self._frames) - self._frames + clock[:, None] % self._frames

    def _updated_beliefs(self, observations: np.ndarray, state: State) -> State:
        """The three beliefs after the outcome of the last slot."""
        clock, frames, slots, others = state
        doubt = self._settings.doubt
        sent, idle, success, failure = (
            self.column(observations, name)[:, None] for name in ("sent", "idle", "success", "failure")
        )
        # The likelihood of the outcome, if 0, 1 or more legacy nodes sent.
        none, one, more = idle + sent * success, np.where(sent, failure, success), failure

        # Was it TDMA's slot? The other protocol is averaged out.
        last_slot = self._slot_in_each_frame(clock - 1)
        taken = slots[last_slot]
        quiet, single = others @ self._quiet[:, None], others @ self._single[:, None]
        if_taken = quiet * one + (1 - quiet) * more + 1e-12
        if_free = quiet * none + single * one + np.maximum(1 - quiet - single, 0) * more + 1e-12
        evidence = taken * if_taken + (1 - taken) * if_free
        new_slots = slots.copy()
        new_slots[last_slot] = (1 - doubt) * taken * if_taken / evidence + doubt * self._duty
        new_frames = self._normalised(frames * evidence, self._frame_prior)

        # Was the other protocol silent, alone or in a collision? TDMA is averaged out.
        tdma = (frames * taken).sum(axis=1, keepdims=True)
        silent = others * self._quiet * (tdma * one + (1 - tdma) * none)
        alone = others * self._single * (1 - tdma) * one
        lost = others * (1 - self._quiet) * tdma * more + others * (1 - self._quiet - self._single) * (1 - tdma) * more
        failed, won = lost + alone * sent, alone * (1 - sent)
        moved = self._after_silence @ silent.T + self._after_failure @ failed.T + self._after_success @ won.T
        new_others = self._normalised(moved.T, self._prior)

        changes = (frames, new_frames), (slots, new_slots), (others, new_others)
        first = clock[:, None] == 0  # Nothing has been heard yet.
        return tuple(np.where(first, old, new) for old, new in changes)

    def _normalised(self, weights: np.ndarray, prior: np.ndarray) -> np.ndarray:
        """A belief in proportion to `weights`, of which the share `doubt` has returned to the prior."""
        doubt = self._settings.doubt
        return weights / (weights.sum(axis=1, keepdims=True) + 1e-300) * (1 - doubt) + doubt * prior
