"""The optimiser SOAP (Vyas et al., arXiv:2409.11321): Adam, in the eigenbasis of each weight matrix's gradients.

Small networks that must be precise need several times fewer steps with it than with Adam. Libraries that offer it are
made for large ones, and take one matrix at a time. Here all matrices are cut into square tiles, which are stacked.

It departs from the authors' code in three ways. Each tile has bases of its own. The first step moves the weights, where
theirs only fills the bases. And each new basis comes from a whole eigendecomposition, where they take one power
iteration from the old one and reorder the second moments to match.
"""

import math
from collections.abc import Sequence

import torch

_MEAN_DECAY, _SQUARE_DECAY = 0.9, 0.99
# The bases are worked out anew at these early steps, and then this often.
_EARLY_STEPS, _STEPS_A_BASIS = (1, 3, 8, 20), 40
_TILE = 32


class Soap:
    """It makes the parameters views of one flat tensor. Those with one axis get plain Adam."""

    def __init__(self, parameters: Sequence[torch.Tensor]) -> None:
        self._flat = torch.cat([parameter.detach().ravel() for parameter in parameters])
        size, sizes = len(self._flat), [parameter.numel() for parameter in parameters]
        tiles, vectors = [], []
        for parameter, data, places in zip(
            parameters, self._flat.split(sizes), torch.arange(size).split(sizes), strict=True
        ):
            parameter.data = data.view_as(parameter)
            if parameter.ndim == 2:
                tiles.append(_tiled(places.view_as(parameter), filler=size))
            else:
                vectors.append(places)
        # For each entry of the tiles and then of the vectors, its place in the flat tensor; and the way back.
        self._places = torch.cat([torch.cat(tiles).ravel(), *vectors])
        self._way_back = self._places.argsort(stable=True)[:size]
        self._shape = (sum(map(len, tiles)), _TILE, _TILE)
        self._left_covariance, self._right_covariance = torch.zeros(2, *self._shape)
        self._left = self._right = torch.eye(_TILE).expand(self._shape)
        self._mean, self._square = torch.zeros(2, len(self._places))  # in the rotated basis
        self._steps = 0

    def _tiles_of(self, entries: torch.Tensor) -> torch.Tensor:
        return entries[: math.prod(self._shape)].view(self._shape)

    def step(self, gradients: Sequence[torch.Tensor], learning_rate: float) -> None:
        """`gradients` are flat, and together hold those of all parameters in their order."""
        self._steps += 1
        gradient = torch.cat([*gradients, torch.zeros(1)]).index_select(0, self._places)
        tiles = self._tiles_of(gradient)
        self._left_covariance.baddbmm_(tiles, tiles.mT, beta=_SQUARE_DECAY, alpha=1 - _SQUARE_DECAY)
        self._right_covariance.baddbmm_(tiles.mT, tiles, beta=_SQUARE_DECAY, alpha=1 - _SQUARE_DECAY)
        if self._steps in _EARLY_STEPS or self._steps % _STEPS_A_BASIS == 0:
            self._renew_bases()

        torch.bmm(self._left.mT @ tiles, self._right, out=tiles)
        self._mean.lerp_(gradient, 1 - _MEAN_DECAY)
        self._square.lerp_(gradient.square_(), 1 - _SQUARE_DECAY)
        direction = self._mean / self._square.sqrt().add_(1e-9)
        tiles = self._tiles_of(direction)
        torch.bmm(self._left @ tiles, self._right.mT, out=tiles)
        unbiased_rate = learning_rate * math.sqrt(1 - _SQUARE_DECAY**self._steps) / (1 - _MEAN_DECAY**self._steps)
        self._flat.sub_(direction.index_select(0, self._way_back), alpha=unbiased_rate)

    def _renew_bases(self) -> None:
        mean = self._tiles_of(self._mean)
        unrotated = self._left @ mean @ self._right.mT
        self._left, self._right = (
            torch.linalg.eigh(covariance.double()).eigenvectors.float().contiguous()
            for covariance in (self._left_covariance, self._right_covariance)
        )
        mean.copy_(self._left.mT @ unrotated @ self._right)


def _tiled(matrix: torch.Tensor, filler: int) -> torch.Tensor:
    """Shape [tile, row, column]. Tiles at the edges are filled up."""
    rows, columns = matrix.shape
    padded = torch.nn.functional.pad(matrix, (0, -columns % _TILE, 0, -rows % _TILE), value=filler)
    return padded.unfold(0, _TILE, _TILE).unfold(1, _TILE, _TILE).flatten(0, 1)
