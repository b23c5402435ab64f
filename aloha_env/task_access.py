"""What the single, vector and Stable-Baselines3 environments all offer beside reset and step."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aloha_env.engines.engine import Engine
from aloha_env.network import Network
from aloha_env.tasks.observations import Feedback


class TaskAccess:
    _engine: Engine

    @property
    def task_id(self) -> str:
        return self.task.task_id

    @property
    def task(self) -> Any:
        return self._engine.task

    @property
    def networks(self) -> list[Network]:
        """The true network of each environment's next step. For oracles and scoring only."""
        return [self._engine.network(index) for index in range(self._engine.count)]

    @property
    def contenders(self) -> np.ndarray:
        """The true number of nodes with a packet to send, in each environment. For oracles and scoring only."""
        return self._engine.batch.contenders()

    def encode_action(self, threshold: float, transmit_probs: ArrayLike) -> np.ndarray:
        """The action that sets the linear threshold mu and q_0..q_K."""
        return self.task.actions.encode(threshold, transmit_probs)

    def decode_action(self, action: ArrayLike) -> tuple[float, np.ndarray]:
        """The (threshold, transmit_probs) that an action sets."""
        actions = self.task.actions
        threshold, probs = actions.decode(actions.check(action, (actions.size,)))
        return float(threshold), probs

    def decode_observation(self, observation: ArrayLike) -> Feedback:
        """The counts and linear powers in an observation, or in a batch of them."""
        return self.task.observations.decode(observation)
