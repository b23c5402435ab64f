"""The features with which earlier releases trained an agent that picks mu and q."""

import numpy as np
from gymnasium.spaces import Box, Space

from aloha_agents.policies.features import FEATURE_LIMIT, Features, update_averages
from aloha_agents.recipes.recipe import Recipe
from aloha_baselines.policy import State
from aloha_env.families.receiver.view import ReceiverView
from aloha_env.units import whole_packet_threshold

_MILD_RATIO = 0.5**0.5
# The natural logarithms of mu and q_K are shown in units of this.
_SETTING_UNIT = 3.0


class SettingFeatures(Features[ReceiverView]):
    """The setting in force, the measurements and their ratios on log scales, and how those differ from their averages.

    Outputs are the logarithms of mu, q_K and the backoff ratios. Most nodes wait in phase K, so q_K sets the
    load whatever the ratios are, and the corner where everyone sends takes one output instead of K + 1.
    """

    def __init__(self, view: ReceiverView, recipe: Recipe) -> None:
        super().__init__(view)
        self._decays = np.array(recipe.memory)
        self._relative = recipe.relative
        self._whole_bits = recipe.retired["whole_bits"]
        self._low, self._high = view.actions.log_range
        self._half_width = (self._high - self._low) / 2
        # An output of 0 asks for a mild backoff. The middle of a wide range would silence nodes for good.
        self._neutral = np.r_[self._high[:2] - self._half_width[:2], np.maximum(self._low[2:], np.log(_MILD_RATIO))]
        self._opening = np.log(recipe.retired["opening"]) - self._neutral[:2]
        # A narrow range, such as the main task's backoff ratios, is spread over a unit of output each way.
        self._output_scale = np.minimum(self._half_width, 1.0)
        blank = np.zeros((1, self.observation_size))
        self._measured_size = self._measure(blank)[0].shape[1]
        self.size = self.observe(blank, self.initial_state(1))[0].shape[1]

    def output_space(self) -> Space:
        if self.view.discrete:
            return self.view.action_space
        reach = np.clip(1.5 * self._half_width, 1.5, None).astype(np.float32)
        return Box(-reach, reach, dtype=np.float32)

    def initial_state(self, rows: int) -> State:
        """The steps that were measured, and the running averages."""
        if not len(self._decays):
            return ()
        return np.zeros(rows), np.zeros((rows, len(self._decays), self._measured_size))

    def _measure(self, observations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values of one step, and which rows have played one."""
        layout = self.view.observations
        feedback, slots = layout.decode(observations), layout.slots_per_step
        threshold, probs = self.view.actions.decode(feedback.action)
        log_last_prob = np.log(np.maximum(probs[:, -1], 1e-15))
        idle = (feedback.idle_slots + 0.5) / (slots + 1)
        failed = (feedback.failed_slots + 0.5) / (slots + 1)
        packets = np.maximum(feedback.decoded_packets, 0.5) / slots
        columns = [np.log(-np.log(idle)), 2 * failed - 1, np.log(packets) / 2, np.log(packets * np.log1p(threshold))]
        if feedback.power is not None and feedback.decoded_power is not None:
            # No decoded packet is weaker than the threshold, which so stands in when there is none.
            decoded_power = np.maximum(feedback.decoded_power, threshold)
            senders = np.maximum(feedback.power, 1e-3) / decoded_power
            columns += [
                np.log(decoded_power) / 3,
                np.log(decoded_power / threshold) / 2,
                np.log(senders) / 2,
                np.log(senders * threshold / (1 + threshold)),
                np.log(senders) - log_last_prob - 4,
            ]
        truth = 2 * observations[:, layout.action_columns.stop :]  # Only feedback="full" has these columns.
        setting = (np.column_stack([np.log(threshold), log_last_prob]) - self._neutral[:2]) / _SETTING_UNIT
        measured = np.column_stack([setting, feedback.action[:, 2:], *columns, truth])
        return measured * feedback.started[:, None], feedback.started

    def observe(self, observations: np.ndarray, state: State) -> tuple[np.ndarray, State]:
        measured, started = self._measure(observations)
        parts = [measured, 2.0 * ~started[:, None]]
        if len(self._decays):
            count = state[0] + started
            # The first step is played blind, so the averages start again with the second.
            averages = update_averages(state[1], self._decays, measured, count - 1)
            changes = 2 * (measured[:, None] - averages)
            parts += [changes.reshape(len(measured), -1), 2 / np.maximum(count, 1)[:, None]]
            state = count, averages
        return np.clip(np.hstack(parts), -FEATURE_LIMIT, FEATURE_LIMIT).astype(np.float32), state

    def _wanted_logs(self, outputs: np.ndarray, observations: np.ndarray, state: State) -> np.ndarray:
        """The logarithms of mu, q_K and the ratios that the outputs ask for, which may be out of range."""
        logs = self._neutral + outputs * self._output_scale
        if not self._relative:
            logs[:, :2] += self._opening
            return logs
        if state:
            count, averages = state
            recent, first = averages[:, 0], count == 0
        else:
            recent, first = self._measure(observations)[0], self.view.is_first(observations)
        logs[:, :2] += np.where(first[:, None], self._opening, _SETTING_UNIT * recent[:, :2])
        return logs

    def overshoot(self, outputs: np.ndarray, observations: np.ndarray, state: State) -> np.ndarray:
        if self.view.discrete:
            return super().overshoot(outputs, observations, state)
        logs = self._wanted_logs(outputs, observations, state)
        return np.abs(logs - np.clip(logs, self._low, self._high)) / np.maximum(self._output_scale, 1e-9)

    def action(self, outputs: np.ndarray, observations: np.ndarray, state: State) -> np.ndarray:
        if self.view.discrete:
            return outputs
        logs = np.clip(self._wanted_logs(outputs, observations, state), self._low, self._high)
        threshold = np.exp(logs[:, 0])
        if self._whole_bits:
            threshold = whole_packet_threshold(threshold, self._whole_bits)
        # From q_K back to q_0, each q is the next one over its ratio, up to 1.
        log_probs = np.cumsum(np.column_stack([logs[:, 1], -logs[:, :1:-1]]), axis=1)[:, ::-1]
        return self.view.actions.nearest(threshold, np.exp(np.minimum(log_probs, 0)))


class ProbingFeatures(SettingFeatures):
    """The first step plays the recipe's `opening`, and what it measured stays in view.

    Where the channel is unknown, only idle slots tell n, and a setting at which all nodes send has none.
    """

    def initial_state(self, rows: int) -> State:
        return *super().initial_state(rows), np.zeros((rows, self._measured_size), np.float32)

    def observe(self, observations: np.ndarray, state: State) -> tuple[np.ndarray, State]:
        seen, averages = super().observe(observations, state[:-1])
        has_probed = state[-1].any(axis=1, keepdims=True)
        probe = np.where(has_probed, state[-1], seen[:, : self._measured_size])
        return np.hstack([seen, probe[:, self.view.actions.size :]]), (*averages, probe)

    def _wanted_logs(self, outputs: np.ndarray, observations: np.ndarray, state: State) -> np.ndarray:
        logs = super()._wanted_logs(outputs, observations, state[:-1])
        has_probed = state[-1].any(axis=1, keepdims=True)
        opening = np.r_[self._opening + self._neutral[:2], np.zeros(logs.shape[1] - 2)]
        return np.where(has_probed, logs, opening)
