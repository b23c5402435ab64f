"""The base class of controllers that decide in each node."""

import numpy as np

from aloha_baselines.policy import ViewController
from aloha_env.checks import InputError
from aloha_env.families.nodes.view import NodeView


class NodeController(ViewController):
    """A base class for a policy that runs in each node. A subclass gives `act`, and `initial_state` if it has memory.

    Each row of the observations belongs to one node. Its action is 0 to wait, or the channel to send on, from 1.
    Toss a separate coin for each row, with `self.rng`: nodes that share their coins collide for ever.

    Example:
        >>> import aloha_env
        >>> class KeepSendingAfterSuccess(NodeController):
        ...     def act(self, observations, state, deterministic):
        ...         won = self.column(observations, "acknowledged") == 1
        ...         lucky = self.rng.random(len(observations)) < 0.1
        ...         return self.on_any_channel(won | lucky), state
        >>> env = aloha_env.parallel_env("SlottedAlohaNodes-v0", num_nodes=5)
        >>> policy = KeepSendingAfterSuccess(env.task.view)
        >>> observations, infos = env.reset(seed=0)
        >>> actions, state = policy.predict([observations[node] for node in env.agents])
        >>> actions.shape
        (5,)
    """

    view: NodeView

    def column(self, observations: np.ndarray, name: str) -> np.ndarray:
        """One of `view.columns` for each node, such as "sent". With several channels, it is the highest of theirs."""
        return self.view.column(observations, name)

    def on_any_channel(self, sending: np.ndarray) -> np.ndarray:
        """Actions from booleans [row]: a channel that is drawn at random where a node sends, and 0 where it waits."""
        if self.view.num_channels == 1:
            return sending * np.int64(1)
        return sending * self.rng.integers(1, self.view.num_channels + 1, len(sending))

    def require(self, *options: str) -> None:
        """Refuse a task on which "broadcast", "see_fading" or "hear_winner" is off. Call it in `__init__`."""
        for name in options:
            if not self.view.policy_options.get(name):
                raise InputError(f"this baseline needs an environment with {name}=True")
