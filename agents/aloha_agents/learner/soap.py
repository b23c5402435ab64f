"""The optimiser SOAP (Vyas et al., arXiv:2409.11321): Adam, in the eigenbasis of each weight matrix's gradients.

Small networks that must be precise need several times fewer steps with it than with Adam. Libraries that offer it are
made for large ones: their steps cost half as much again here, and their state is more than plain tensors.

It departs from the authors' code in two ways. Its first step moves the weights, where theirs only fills the bases. And
it finds each new basis by a whole eigendecomposition, where they take one power iteration from the old one and reorder
the second moments to match.
"""

import math
from collections.abc import Iterable

import torch

_MEAN_DECAY, _SQUARE_DECAY = 0.9, 0.99
# The bases are worked out anew at these early steps, and then this often.
_EARLY_STEPS, _STEPS_A_BASIS = (1, 3, 8, 20), 40
# A matrix with more rows than this is rotated on its right only, since an eigenbasis costs their cube.
_MOST_ROTATED_ROWS = 128


class Soap(torch.optim.Optimizer):
    """For matrices only. Give biases to Adam, which this would be for them."""

    def __init__(self, matrices: Iterable[torch.Tensor], learning_rate: float) -> None:
        super().__init__(matrices, {"lr": learning_rate})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for matrix in group["params"]:
                if not self.state[matrix]:
                    self.state[matrix] = _first_state(matrix)
                _update(matrix, self.state[matrix], group["lr"])


def _first_state(matrix: torch.Tensor) -> dict[str, torch.Tensor]:
    rows, columns = matrix.shape
    state = {
        "step": torch.zeros(()),
        "mean": torch.zeros_like(matrix),
        "rotated_square": torch.zeros_like(matrix),
        "right_covariance": torch.zeros(columns, columns),
    }
    if rows <= _MOST_ROTATED_ROWS:
        state["left_covariance"] = torch.zeros(rows, rows)
    return state


def _eigenbasis(covariance: torch.Tensor) -> torch.Tensor:
    return torch.linalg.eigh(covariance.double()).eigenvectors.float()


def _update(matrix: torch.Tensor, state: dict[str, torch.Tensor], learning_rate: float) -> None:
    gradient, rotates_rows = matrix.grad, "left_covariance" in state
    assert gradient is not None
    step = int(state["step"].add_(1))
    state["mean"].lerp_(gradient, 1 - _MEAN_DECAY)
    state["right_covariance"].addmm_(gradient.T, gradient, beta=_SQUARE_DECAY, alpha=1 - _SQUARE_DECAY)
    if rotates_rows:
        state["left_covariance"].addmm_(gradient, gradient.T, beta=_SQUARE_DECAY, alpha=1 - _SQUARE_DECAY)
    if step in _EARLY_STEPS or step % _STEPS_A_BASIS == 0:
        state["right"] = _eigenbasis(state["right_covariance"])
        if rotates_rows:
            state["left"] = _eigenbasis(state["left_covariance"])

    both = torch.stack([gradient, state["mean"]]) @ state["right"]
    if rotates_rows:
        both = state["left"].T @ both
    rotated, rotated_mean = both
    state["rotated_square"].mul_(_SQUARE_DECAY).addcmul_(rotated, rotated, value=1 - _SQUARE_DECAY)
    direction = rotated_mean / (state["rotated_square"].sqrt() + 1e-9)
    if rotates_rows:
        direction = state["left"] @ direction
    unbiased_rate = learning_rate * math.sqrt(1 - _SQUARE_DECAY**step) / (1 - _MEAN_DECAY**step)
    matrix.addmm_(direction, state["right"].T, alpha=-unbiased_rate)
