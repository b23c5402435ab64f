"""The methods that every adapter has for the receiver's tasks."""

import numpy as np
from numpy.typing import ArrayLike

from aloha_env import checks
from aloha_env.core import Engine
from aloha_env.families.receiver.observations import Feedback
from aloha_env.families.receiver.view import ReceiverView


class ReceiverHelpers:
    _engine: Engine

    def _receiver_view(self) -> ReceiverView:
        view = self._engine.task.view
        if not isinstance(view, ReceiverView):
            raise AttributeError(
                f"the actions of {view.task_id} are no threshold and backoff: its helpers are on env.task.view"
            )
        return view

    def encode_action(self, threshold: float, transmit_probs: ArrayLike) -> np.ndarray:
        """Turn a setting into an action, in the tasks in which the receiver acts.

        Args:
            threshold: the linear SINR threshold mu.
            transmit_probs: q_0..q_K, shape [K + 1], or one probability for all phases.

        Returns:
            The action, shape [K + 2]. On a grid of discrete actions, it is the nearest one.
        """
        return self._receiver_view().encode_action(threshold, transmit_probs)

    def decode_action(self, action: ArrayLike) -> tuple[float, np.ndarray]:
        """Turn an action into a setting, in the tasks in which the receiver acts.

        Args:
            action: shape [K + 2], or a number on a grid of discrete actions.

        Returns:
            The linear threshold mu, and q_0..q_K with shape [K + 1].
        """
        view, action = self._receiver_view(), checks.plain(action)
        on_grid = view.discrete.discrete_actions == "grid" and np.ndim(action) == 0
        if not on_grid:
            action = view.actions.check(action, (view.actions.size,))
        threshold, probs = view.decode_action(action)
        return float(threshold), probs

    def decode_observation(self, observation: ArrayLike) -> Feedback:
        """Read what the receiver measured, in the tasks in which it acts.

        Args:
            observation: shape [column], or a batch [..., column].

        Returns:
            The step's counts of slots and packets, and its linear powers relative to the noise. The powers are None
            with feedback="counts".
        """
        return self._receiver_view().decode_observation(checks.plain(observation))
