"""Hand-made features for a base station that picks a barring level."""

from collections.abc import Collection

import numpy as np
from gymnasium.spaces import Box, Space

from aloha_agents.policies.features import LEAST_SHARE, OUTPUT_REACH, Features, update_averages
from aloha_agents.recipes.recipe import Recipe
from aloha_baselines.policy import State
from aloha_env.checks import InputError
from aloha_env.families.rach.view import BarringView


class BarringFeatures(Features[BarringView]):
    """The shares of the preambles and q on log scales, and how those differ from their running averages.

    One is the load over q, which is nearly the backlog. The output changes ln q, and is rounded to a level.
    """

    def __init__(self, view: BarringView, recipe: Recipe) -> None:
        super().__init__(view)
        if not view.see_collisions or view.transmit_probs[0] == 0:
            raise InputError(
                "features='barring' needs see_collisions=True and barring factors above 0: "
                "give features='timers' or 'general'"
            )
        self._decays = np.array(recipe.memory)
        self._log_probs = np.log(view.transmit_probs)
        self._measured_size = self._measure(np.zeros((1, self.observation_size))).shape[1]
        self.size = self._measured_size * (1 + len(self._decays))

    def used_options(self) -> Collection[str]:
        return ["memory", "overshoot_cost"]

    def output_space(self) -> Space:
        return Box(-OUTPUT_REACH, OUTPUT_REACH, (1,), np.float32)

    def initial_state(self, rows: int) -> State:
        """The steps that were seen, and the running averages."""
        if not len(self._decays):
            return ()
        return np.zeros(rows), np.zeros((rows, len(self._decays), self._measured_size))

    def _measure(self, observations: np.ndarray) -> np.ndarray:
        idle, collided, served, _ = observations.T
        idle = np.where(self.view.is_first(observations), 1, idle)
        log_load = np.log(LEAST_SHARE - np.log(np.maximum(idle, 1e-4)))
        log_prob = self._log_prob(observations)
        return np.column_stack(
            [2 * log_load + 1, 10 * collided - 1, 10 * served - 2, log_prob / 2 + 1, (log_load - log_prob) / 2 - 1]
        )

    def _log_prob(self, observations: np.ndarray) -> np.ndarray:
        return self._log_probs[self.view.last_level(observations)]

    def observe(self, observations: np.ndarray, state: State) -> tuple[np.ndarray, State]:
        measured = self._measure(observations)
        parts = [measured]
        if state:
            count = state[0] + 1
            averages = update_averages(state[1], self._decays, measured, count)
            parts.append(np.clip(2 * (measured[:, None] - averages), -5, 5).reshape(len(measured), -1))
            state = count, averages
        return np.concatenate(parts, axis=1, dtype=np.float32), state

    def action(self, outputs: np.ndarray, observations: np.ndarray, state: State) -> np.ndarray:
        return self.view.nearest_level(np.exp(self._log_prob(observations) + outputs[:, 0]))

    def overshoot(self, outputs: np.ndarray, observations: np.ndarray, state: State) -> np.ndarray:
        wanted = self._log_prob(observations)[:, None] + outputs
        return np.abs(wanted - np.clip(wanted, self._log_probs[0], 0))
