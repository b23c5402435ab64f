"""Hand-made features for a node that sees its fading: its gain, and how its tries fared by slot and by gain."""

from collections.abc import Collection

import numpy as np

from aloha_agents.families.nodes.features import NodeOptions
from aloha_agents.policies.features import Features
from aloha_agents.recipes.recipe import Recipe
from aloha_baselines.policy import State
from aloha_env.checks import InputError
from aloha_env.families.nodes.view import NodeView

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
        self._periods = recipe.part(NodeOptions).periods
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
