"""The base class of controllers that set the threshold and the transmission probabilities."""

import numpy as np
from numpy.typing import ArrayLike

from aloha_baselines.policy import State, ViewController
from aloha_env.families.receiver.view import ReceiverView


class SettingController(ViewController):
    """A base class for a policy that runs in the receiver, and sets the threshold mu and the probabilities q_0..q_K.

    A subclass gives `act`, and `initial_state` if it has memory. Each row of the observations belongs to one
    environment. `act` returns points of the action Box, of shape [row, K + 2], even if the task's actions are discrete.

    Example:
        >>> import gymnasium
        >>> class HalveWhenCrowded(SettingController):
        ...     def initial_state(self, rows):
        ...         return (np.full(rows, 0.5),)
        ...     def act(self, observations, state, deterministic):
        ...         (prob,) = state
        ...         feedback = self.view.decode_observation(observations)
        ...         prob = np.where(feedback.started & (feedback.idle_slots == 0), prob / 2, prob)
        ...         return self.geometric_action(np.ones(len(prob)), prob), (prob,)
        >>> env = gymnasium.make("aloha_env:SlottedAloha-v0", num_nodes=100)
        >>> policy = HalveWhenCrowded(env.unwrapped.task.view)
        >>> action, state = policy.predict(env.reset(seed=0)[0])
        >>> action, state = policy.predict(env.step(action)[0], state)
        >>> policy.view.decode_action(action)[1].round(3).tolist()
        [0.25, 0.25, 0.25, 0.25]
    """

    view: ReceiverView

    def predict(
        self,
        observation: ArrayLike,
        state: State | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, State]:
        """As `Controller.predict`. A discrete action is the one nearest to the point that `act` asked for."""
        actions, state = super().predict(observation, state, episode_start, deterministic)
        if self.view.discrete and actions.ndim == np.ndim(observation):  # Else `act` chose discrete ones itself.
            current = self.view.observations.decode(observation).action
            actions = self.view.discrete.nearest(actions, current, self.view.actions)
        return actions, state

    def geometric_action(self, threshold: np.ndarray, first_prob: np.ndarray, ratio: ArrayLike = 1.0) -> np.ndarray:
        """Points of the Box for arrays [row] of settings with q_i = first_prob x ratio^i, clipped to its range."""
        shape = np.asarray(ratio)[..., None] ** np.arange(self.view.actions.cutoff_phase + 1)
        return self.view.actions.nearest(threshold, first_prob[:, None] * shape)
