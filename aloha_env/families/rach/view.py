"""What a policy in the base station may know."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from gymnasium.spaces import Box, Discrete, Space
from numpy.typing import ArrayLike

from aloha_env.core import View
from aloha_env.families.rach.bursts import TICK_MS

_LOG_SCALE_LEVELS = 16
_MOST_PARTS = 4


@dataclass(frozen=True)
class BarringView(View):
    """The view of a base station that picks a barring level. It sees the shares of its preambles, and that level.

    Args:
        task_id: the id of its task.
        min_transmit_prob: the chance q of passing the barring at level 0, unless there are `barring_factors`.
        barring_factors: that chance at each level but the last, which bars nobody. None means 16 levels on a log scale.
        first_attempts_only: whether a device that has passed once is not barred again.
        barring_time_ms: the mean time for which a barred device waits. With 0 it is checked again in the next slot.
        see_collisions: whether idle and collided preambles are told apart.
        period_ms: the length of a step.
        notice: whether an action sets the level of the step after the coming one.
    """

    min_transmit_prob: float
    barring_factors: tuple[float, ...] | None = None
    first_attempts_only: bool = False
    barring_time_ms: float = 0.0
    see_collisions: bool = True
    period_ms: int = TICK_MS
    notice: bool = False

    kind = "barring"

    @property
    def ticks(self) -> int:
        """The length of a step, in units of 80 ms."""
        return self.period_ms // TICK_MS

    @property
    def parts(self) -> int:
        """The equal parts of a step that are measured: 4, or fewer where its ticks do not divide so."""
        return math.gcd(self.ticks, _MOST_PARTS)

    @property
    def share_names(self) -> tuple[str, ...]:
        """The shares of the preambles that are shown for each part."""
        return ("idle", "collided", "served") if self.see_collisions else ("undecoded", "served")

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The names of an observation's values: the shares of each part of the last step, and then the levels."""
        shares = self.share_names
        if self.parts > 1:
            shares = tuple(f"{name} {part + 1}" for part in range(self.parts) for name in shares)
        return (*shares, "level", "announced level") if self.notice else (*shares, "level")

    @property
    def levels(self) -> int:
        """The number of actions."""
        return len(self.transmit_probs)

    @property
    def observation_space(self) -> Box:
        return Box(0.0, 1.0, (len(self.columns),), np.float32)

    @property
    def action_space(self) -> Space:
        return Discrete(self.levels)

    @cached_property
    def transmit_probs(self) -> np.ndarray:
        """Each level's q, or barring factor: the chance of passing a check. Shape [level], rising to 1."""
        if self.barring_factors is None:
            return np.geomspace(self.min_transmit_prob, 1, _LOG_SCALE_LEVELS)
        return np.array([*self.barring_factors, 1.0])

    def nearest_level(self, transmit_prob: ArrayLike) -> np.ndarray:
        """The levels whose q is nearest. Without `barring_factors`, that is on a log scale."""
        wanted = np.asarray(transmit_prob)[..., None]
        if self.barring_factors is None:
            return np.abs(np.log(wanted / self.transmit_probs)).argmin(axis=-1)
        return np.abs(np.minimum(wanted, 1) - self.transmit_probs).argmin(axis=-1)

    def last_level(self, observations: np.ndarray) -> np.ndarray:
        """The level that was in force in the last step, for observations [..., column]."""
        return self._level_in(observations[..., self.columns.index("level")])

    def announced_level(self, observations: np.ndarray) -> np.ndarray:
        """The last action. With notice, it is the level of the coming step."""
        return self._level_in(observations[..., -1])

    def _level_in(self, column: np.ndarray) -> np.ndarray:
        return np.rint(column * (self.levels - 1)).astype(np.int64)

    def shares(self, observations: np.ndarray) -> np.ndarray:
        """The shares of `share_names`, shape [row, part, share]."""
        return observations[:, : self.columns.index("level")].reshape(-1, self.parts, len(self.share_names))

    def decoded_shares(self, observations: np.ndarray) -> np.ndarray:
        """The shares of the preambles that were decoded, with or without a grant, shape [row, part]."""
        undecoded = self.shares(observations)[..., :-1].sum(axis=2)
        return np.where(self.is_first(observations)[:, None], 0, np.maximum(1 - undecoded, 0))

    def decoded_share(self, observations: np.ndarray) -> np.ndarray:
        """For each row, the share of the last step's preambles that were decoded."""
        return self.decoded_shares(observations).mean(axis=1)

    def served_share(self, observations: np.ndarray) -> np.ndarray:
        """For each row, the share of the last step's preambles whose device was served."""
        return self.shares(observations)[..., -1].mean(axis=1)

    def is_first(self, observations: np.ndarray) -> np.ndarray:
        return self.shares(observations).sum(axis=(1, 2)) == 0

    def extra_information(self, default: Self) -> list[str]:
        if self.see_collisions and not default.see_collisions:
            return ["sees collisions"]
        return []
