"""Hand-made features for a node that decides: the outcomes of the slots that it has seen, and perhaps its fading."""

import dataclasses
from collections.abc import Collection

import numpy as np

from aloha_agents.policies.features import Features
from aloha_agents.recipes.recipe import Recipe
from aloha_baselines.policy import State
from aloha_env.checks import InputError
from aloha_env.families.nodes.view import NodeView
from aloha_env.kernel.jit import compiled

# The codes of a slot's outcomes. Before the node came, a slot has the code 0. A silent node that hears the broadcast
# tells an idle slot from another's success and from a failure, and one that does not knows only that it was silent.
_OWN_SUCCESS, _OWN_FAILURE, _SILENT, _HEARD_SUCCESS, _HEARD_FAILURE = range(1, 6)


def history_features(view: NodeView, recipe: Recipe) -> Features:
    return HistoryFeatures(view, recipe) if view.num_channels == 1 else EachChannel(view, recipe)


class HistoryFeatures(Features[NodeView]):
    """On one channel: the observation, the last `window` outcomes, and their running averages.

    For each of the `periods`, it also has the outcome a period before the coming slot, the shares of outcomes at that
    place in the last `cycles` periods, and their shares in the whole last period. Shares are given as square roots,
    which tell "never" from "rarely".
    """

    def __init__(self, view: NodeView, recipe: Recipe) -> None:
        super().__init__(view)
        self._hears = "idle" in view.columns
        self._outcome_count = _HEARD_FAILURE if self._hears else _SILENT
        self._window, self._cycles = recipe.window, recipe.cycles
        self._periods = np.array(recipe.periods, int)
        self._decays = np.array(recipe.memory, np.float32)
        self._history_length = max(self._window, self._periods.max(initial=0) * self._cycles + 1)
        self._state_shapes = [part.shape[1:] for part in self.initial_state(0)]
        groups = self._window + 3 * len(self._periods) + len(self._decays)
        self.size = self.observation_size + 1 + self._outcome_count * groups

    def used_options(self) -> Collection[str]:
        if len(self._periods):
            return ["window", "memory", "periods", "cycles"]
        return ["window", "memory", "periods"]

    def initial_state(self, rows: int) -> State:
        """The outcomes, newest first; their counts in each period; the running averages; and the slots seen."""
        return (
            np.zeros((rows, self._history_length), np.uint8),
            np.zeros((rows, len(self._periods), self._outcome_count), np.uint8),
            np.zeros((rows, len(self._decays), self._outcome_count), np.float32),
            np.zeros(rows, np.float32),
        )

    def observe(self, observations: np.ndarray, state: State) -> tuple[np.ndarray, State]:
        shapes = [part.shape[1:] for part in state]
        if shapes != self._state_shapes:  # The compiled code does not check them.
            raise InputError(
                f"the state must be this policy's own, with rows of shapes {self._state_shapes}, got {shapes}"
            )
        history, in_period, averages, slots = state
        started = ~self.view.is_first(observations)
        newest = (self._outcomes(observations) * started).astype(np.uint8)
        state = np.hstack([newest[:, None], history[:, :-1]]), in_period.copy(), averages.copy(), slots + started
        seen = np.zeros((len(observations), self.size), np.float32)
        seen[:, : self.observation_size] = observations
        describe_outcomes(*state, self._window, self._periods, self._cycles, self._decays, seen, self.observation_size)
        return seen, state

    def _outcomes(self, observations: np.ndarray) -> np.ndarray:
        def marked(name: str) -> np.ndarray:
            return self.view.column(observations, name) > 0

        if_sent = np.where(marked("acknowledged"), _OWN_SUCCESS, _OWN_FAILURE)
        if not self._hears:
            return np.where(marked("sent"), if_sent, _SILENT)
        if_silent = np.where(marked("success"), _HEARD_SUCCESS, np.where(marked("failure"), _HEARD_FAILURE, _SILENT))
        return np.where(marked("sent"), if_sent, if_silent)


class EachChannel(Features[NodeView]):
    """The history features of each of several channels, side by side."""

    def __init__(self, view: NodeView, recipe: Recipe) -> None:
        super().__init__(view)
        self._one = HistoryFeatures(dataclasses.replace(view, num_channels=1), recipe)
        self._channels = view.num_channels
        self.size = self._channels * self._one.size

    def used_options(self) -> Collection[str]:
        return self._one.used_options()

    def _by_row(self, state: State) -> State:
        return tuple(part.reshape(len(part) // self._channels, self._channels, *part.shape[1:]) for part in state)

    def initial_state(self, rows: int) -> State:
        return self._by_row(self._one.initial_state(rows * self._channels))

    def observe(self, observations: np.ndarray, state: State) -> tuple[np.ndarray, State]:
        count = len(observations) * self._channels
        by_channel = tuple(part.reshape(count, *part.shape[2:]) for part in state)
        seen, by_channel = self._one.observe(observations.reshape(count, -1), by_channel)
        return seen.reshape(len(observations), -1), self._by_row(by_channel)


@compiled
def describe_outcomes(
    history: np.ndarray,
    in_period: np.ndarray,
    averages: np.ndarray,
    slots: np.ndarray,
    window: int,
    periods: np.ndarray,
    cycles: int,
    decays: np.ndarray,
    seen: np.ndarray,
    first_column: int,
) -> None:
    """Count each row's newest outcome into `in_period` and `averages`, and fill the zeros of `seen`.

    Outcomes are codes from 1, and any other counts as none.
    """
    kinds, one, two = averages.shape[2], np.float32(1), np.float32(2)
    block = kinds * len(periods)
    for row in range(len(seen)):
        past, out = history[row], seen[row, first_column + 1 :]
        seen[row, first_column] = one / np.sqrt(one + slots[row] / np.float32(8))
        for lag in range(window):
            if 0 < past[lag] <= kinds:
                out[lag * kinds + past[lag] - 1] = 1
        out = out[window * kinds :]
        for number, period in enumerate(periods):
            for kind in range(kinds):
                code, place, in_place = kind + 1, number * kinds + kind, 0
                for cycle in range(1, cycles + 1):
                    in_place += past[cycle * period - 1] == code
                in_period[row, number, kind] += int(past[0] == code) - int(past[period] == code)
                out[place] = past[period - 1] == code
                out[block + place] = two * np.sqrt(np.float32(in_place) / np.float32(cycles))
                out[2 * block + place] = two * np.sqrt(np.float32(in_period[row, number, kind]) / np.float32(period))
        for number, decay in enumerate(decays):
            weight = max(one - decay, one / max(slots[row], one))
            for kind in range(kinds):
                average = averages[row, number, kind]
                averages[row, number, kind] = average = average + weight * (np.float32(past[0] == kind + 1) - average)
                out[3 * block + number * kinds + kind] = two * np.sqrt(average)


# Tries are sorted into bins with these gains between them.
_GAIN_EDGES = np.array([0.15, 0.5, 1.2])
_GAIN_BINS = len(_GAIN_EDGES) + 1
_TRIES_REMEMBERED = 50
_PRESENT_COLUMNS = 5
_OUTCOMES = 2  # a success, and a failure


class FadingFeatures(Features[NodeView]):
    """The gain and the time, and running averages of the node's successes and failures.

    For each of the `periods`, it has an average for each slot of such a frame, from the coming slot on, with each decay
    of `memory`. They show which slot suits the node. It also has the share of successes in each of four bins of the
    gain, which shows how strong the node is.
    """

    def __init__(self, view: NodeView, recipe: Recipe) -> None:
        super().__init__(view)
        if "fading" not in view.columns or view.num_channels > 1:
            raise InputError(
                "features='fading' need see_fading=True and one channel: give features='history' for these options"
            )
        self._periods = recipe.periods
        self._decays = np.array(recipe.memory, np.float32)
        by_slot = sum(self._periods) * len(self._decays) * _OUTCOMES
        self.size = self.observation_size + _PRESENT_COLUMNS + _GAIN_BINS + by_slot

    def used_options(self) -> Collection[str]:
        return ["periods", "memory"]

    def initial_state(self, rows: int) -> State:
        """The slots seen; the bin of the last gain; the tries and the share of successes in each bin; the frames."""
        frames = (np.zeros((rows, period, len(self._decays), _OUTCOMES), np.float32) for period in self._periods)
        by_gain = np.zeros((rows, _GAIN_BINS), np.float32)
        return np.zeros(rows, np.float32), np.zeros(rows, int), by_gain, by_gain + 0.5, *frames

    def observe(self, observations: np.ndarray, state: State) -> tuple[np.ndarray, State]:
        slots, last_bin, tries, success_shares, *frames = state
        sent, won = self.view.column(observations, "sent"), self.view.column(observations, "acknowledged")
        gains = self.view.column(observations, "fading")

        tried = (np.arange(_GAIN_BINS) == last_bin[:, None]) & (sent[:, None] > 0)
        tries = np.minimum(tries + tried, _TRIES_REMEMBERED)
        success_shares = success_shares + tried * (won[:, None] - success_shares) / (tries + 2)
        outcomes = np.column_stack([won, sent - won])
        frames = [self._turned(frame, outcomes, slots) for frame in frames]
        new_bin = np.searchsorted(_GAIN_EDGES, gains)

        of_new_bin = success_shares[np.arange(len(gains)), new_bin]
        present = [np.log(gains + 0.01) / 2, 2 * np.exp(-gains), 2 * np.exp(-4 * gains), 4 * of_new_bin - 2]
        present.append(2 / np.sqrt(1 + slots / 30))
        by_slot = (3 * frame.reshape(len(gains), -1) for frame in frames)
        seen = np.column_stack([observations, *present, 4 * success_shares - 2, *by_slot])
        return seen.astype(np.float32), (slots + 1, new_bin, tries, success_shares.astype(np.float32), *frames)

    def _turned(self, frame: np.ndarray, outcomes: np.ndarray, slots: np.ndarray) -> np.ndarray:
        """Average the last slot's outcomes into the first entry of a frame, and move that entry to the end."""
        visits = 1 + slots // frame.shape[1]
        weights = np.maximum(1 - self._decays, 1 / (visits[:, None] + 3))
        turned = np.roll(frame, -1, axis=1)
        turned[:, -1] += weights[..., None] * (outcomes[:, None] - frame[:, 0])
        return turned
