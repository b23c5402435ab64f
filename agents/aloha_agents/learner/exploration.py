"""How the asymmetric actor-critic tries other actions than those that its actor intends.

Actions are vectors, as critics.py describes. Some copies of the environment explore widely, and some hardly, as in a
test: each has an `amount`.
"""

from collections.abc import Callable

import numpy as np
import torch

from aloha_agents.policies.features import OUTPUT_REACH
from aloha_agents.policies.trained import sampled_choices

# The edges of the Box, in units of output.
EDGE = OUTPUT_REACH / 2
# The amounts reach from 0 to this.
_WIDEST_EXPLORATION = 1.6
# What the noise on one coordinate may cost, in units of scaled reward, at the start and at the end.
_FIRST_NOISE_COST, _LAST_NOISE_COST = 0.2, 0.04
# In a longer run than this, the last cost falls with the square root of the steps, as the critics' error does.
_SHORT_RUN = 300_000
_COST_POWER = 4
_LEAST_NOISE, _MOST_NOISE = 0.01, 3.0
# The usual chance of a random discrete action, at the start and at the end. It is low, as one may ruin an episode.
_FIRST_RANDOM_SHARE, _LAST_RANDOM_SHARE = 0.01, 0.001
# The usual rise in the temperature of the softmax, which tries the actions that look nearly as good as the best.
_EXTRA_TEMPERATURE = 0.5


def _between(first: float, last: float, done: float) -> float:
    """A value that goes from `first` to `last` geometrically, over the run."""
    return first * (last / first) ** done


def exploration_amounts(rows: int, rng: np.random.Generator) -> np.ndarray:
    """Shape [row, 1]."""
    return rng.permutation(np.linspace(0, _WIDEST_EXPLORATION, rows, dtype=np.float32))[:, None]


def noisy_outputs(outputs: np.ndarray, origins: np.ndarray, noise: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Continuous outputs with Gaussian noise, which stay in the Box. They move the actions from their `origins`."""
    intended = (origins + outputs).clip(-EDGE, EDGE)
    return (intended + noise * rng.standard_normal(outputs.shape, np.float32)).clip(-EDGE, EDGE) - origins


def warm_choices(outputs: np.ndarray, amounts: np.ndarray, done: float, rng: np.random.Generator) -> np.ndarray:
    """Discrete actions, drawn from a warmer softmax of the outputs, or now and then at random."""
    at_random = rng.random(amounts.shape) < amounts * _between(_FIRST_RANDOM_SHARE, _LAST_RANDOM_SHARE, done)
    return sampled_choices(np.where(at_random, 0, outputs / (1 + _EXTRA_TEMPERATURE * amounts)), rng)


def adapted_noise(
    noise: torch.Tensor,
    value_of: Callable[[torch.Tensor], torch.Tensor],
    intended: torch.Tensor,
    done: float,
    run_steps: int,
) -> torch.Tensor:
    """The noise, wider on coordinates that hardly matter, and narrower where it costs much.

    `value_of` takes actions [..., row, coordinate], like the `intended` ones.
    """
    allowed = _between(_FIRST_NOISE_COST, _LAST_NOISE_COST * min(_SHORT_RUN / run_steps, 1) ** 0.5, done)
    shifts = torch.cat([torch.zeros(1, len(noise)), noise.diag(), -noise.diag()])
    values = value_of((intended + shifts[:, None]).clamp(-EDGE, EDGE))
    costs = values[0] - values[1:].unflatten(0, (2, -1)).mean(dim=0)
    # A high power, so that the few situations in which a coordinate matters decide, such as a burst.
    cost = costs.pow(_COST_POWER).mean(dim=1).pow(1 / _COST_POWER)
    return (noise * (allowed / cost).clamp(0.5, 2) ** 0.1).clamp(_LEAST_NOISE, _MOST_NOISE)
