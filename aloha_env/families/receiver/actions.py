"""The map between points of the action Box and settings (mu, q_0..q_K)."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from aloha_env import checks
from aloha_env.checks import InputError
from aloha_env.network import PROBABILITY, THRESHOLD
from aloha_env.options import Interval, Whole, check_options, option

# Rounding may put an encoded setting, or a rescaled action, this far outside the Box.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class ActionMap:
    """An action is (mu, q_0, q_1/q_0, ..., q_K/q_(K-1)), each mapped from [-1, 1] on a log scale."""

    cutoff_phase: int = option(
        3, Whole(0, checks.MAX_CUTOFF_PHASE), "The last backoff phase, K. With 0 there is no backoff."
    )
    threshold_range: tuple[float, float] = option(
        (1e-4, 1e4), Interval(THRESHOLD), "The lowest and the highest linear threshold that an action can set."
    )
    min_transmit_prob: float = option(1e-4, PROBABILITY, "The lowest q_0 that an action can set.")
    min_backoff_ratio: float = option(0.5, PROBABILITY, "The lowest ratio q_(i+1)/q_i that an action can set.")

    def __post_init__(self) -> None:
        check_options(self)

    @property
    def highest_threshold(self) -> float:
        return self.threshold_range[1]

    @property
    def size(self) -> int:
        return self.cutoff_phase + 2

    def space(self) -> Box:
        return Box(-1.0, 1.0, (self.size,), np.float32)

    @cached_property
    def log_range(self) -> np.ndarray:
        """[2, size]: the natural logarithms of the values at -1 and at 1."""
        low = [self.threshold_range[0], self.min_transmit_prob, *[self.min_backoff_ratio] * self.cutoff_phase]
        return np.log([low, [self.threshold_range[1], *[1.0] * (self.size - 1)]])

    def check(self, actions: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
        """`actions` as an array, which must have `shape` and lie in the Box."""
        try:
            array = actions if type(actions) is np.ndarray else np.asarray(checks.plain(actions))
        except ValueError:
            array = np.array(None)
        if array.dtype.kind not in "fiu":
            raise InputError(f"an action must be an array of numbers in [-1, 1], got {checks.show(actions)}")
        if array.shape != shape:
            raise InputError(f"the action must have shape {shape}, got shape {array.shape}")
        if array.ndim == 1:  # For a single action, Python is quicker than two calls of NumPy.
            inside = all([-1 <= value <= 1 for value in array.tolist()])  # noqa: C419 (a generator is slower)
        else:
            inside = bool((np.abs(array) <= 1).all())
        return array if inside else _rounded_into_box(array)

    def decode(self, actions: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """(threshold [...], transmit_probs [..., K + 1]) of actions [..., size]."""
        low, high = self.log_range
        logs = high - (high - low) * (1 - np.asarray(actions, float)) / 2
        return np.exp(logs[..., 0]), np.exp(np.cumsum(logs[..., 1:], axis=-1))

    def _unclipped(self, threshold: ArrayLike, transmit_probs: ArrayLike) -> np.ndarray:
        log_probs = np.log(transmit_probs)
        logs = np.concatenate([np.log(threshold)[..., None], np.diff(log_probs, prepend=0.0)], axis=-1)
        low, high = self.log_range
        return 1 - 2 * (high - logs) / np.maximum(high - low, 1e-8)

    def nearest(self, threshold: ArrayLike, transmit_probs: ArrayLike) -> np.ndarray:
        """The actions nearest to settings [...] and [..., K + 1], which may be out of range."""
        return np.clip(self._unclipped(threshold, transmit_probs), -1, 1).astype(np.float32)

    def encode(self, threshold: float, transmit_probs: ArrayLike) -> np.ndarray:
        """The action for one setting. A single probability stands for all phases."""
        mu, probs = checks.threshold(threshold), checks.transmit_probs(transmit_probs)
        if len(probs) not in (1, self.cutoff_phase + 1):
            raise InputError(
                f"transmit_probs must have {self.cutoff_phase + 1} values for cutoff_phase={self.cutoff_phase}, "
                f"or one for all phases, got {len(probs)}"
            )
        probs = np.broadcast_to(probs, self.cutoff_phase + 1)
        if problem := self.out_of_range(mu, probs):
            raise InputError(problem)
        return self.nearest(mu, probs)

    def out_of_range(self, threshold: float, transmit_probs: np.ndarray, ignored: Collection[str] = ()) -> str | None:
        """What keeps a setting out of the Box, and which option lets it in. None if it is inside."""
        outside = np.abs(self._unclipped(threshold, transmit_probs)) > 1 + _ROUNDING
        problems = []
        if outside[0] and "threshold_range" not in ignored:
            problems.append(f"threshold {threshold:.4g} is outside threshold_range={self.threshold_range}")
        if outside[1] and "min_transmit_prob" not in ignored:
            problems.append(f"q_0 = {transmit_probs[0]:.4g} is under min_transmit_prob={self.min_transmit_prob:g}")
        if outside[2:].any():
            ratio = math.exp(np.diff(np.log(transmit_probs)).min())
            problems.append(f"q_(i+1)/q_i = {ratio:.4g} is under min_backoff_ratio={self.min_backoff_ratio:g}")
        return " and ".join(problems) + "; widen that option" if problems else None


def _rounded_into_box(actions: np.ndarray) -> np.ndarray:
    """Clip actions that only rounding has put outside the Box, and refuse any others."""
    if not (np.abs(actions) <= 1 + _ROUNDING).all():
        try:
            checks.numbers_within("an action", actions, -1, 1)
        except InputError as error:
            hint = "Use encode_action for a setting, or the ClipAction wrapper for an unbounded policy"
            raise InputError(f"{error}. {hint}" if np.isfinite(actions).all() else error) from None
    return np.clip(actions, -1, 1)
