"""Conditioning a state on its own row of y, for all rows at once.

A row is cut into blocks with independent noise, which are taken in turn: single cells if R is
diagonal, so that the cost is linear in N, and the whole row otherwise. Nothing divides by R. A
missing cell has zeros for its loadings and its variance, and is skipped like any other null pivot.

Single cells are the univariate treatment of Durbin and Koopman (2012), section 6.4. The covariance
is updated in Joseph's form.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pyrossm.kalman.linalg import diagonal, eliminate, identity, rounding, symmetric


class CellBlock(NamedTuple):
    """m cells of each row."""

    C: Tensor  # (b, T, m, n)
    gain: Tensor  # (b, T, m, n): the transposed Kalman gain, given the blocks before
    inverse: Tensor  # (b, T, m, m): makes the block's innovations independent


def _times(inverse: Tensor, x: Tensor) -> Tensor:
    return x if inverse.shape[-1] == 1 else inverse @ x


class Update(NamedTuple):
    """With K the gain of the whole row, the filtered covariance is `keep P keep' + noise`.

    A cell's innovation is its error given the past and the cells to its left.
    """

    keep: Tensor  # (b, T, n, n): I - K C
    noise: Tensor  # (b, T, n, n): K R K'
    design: Tensor  # (b, T, N, n): minus the slope of the innovations in the predicted mean
    variances: Tensor  # (b, T, N): of the innovations, 0 at a missing or degenerate cell
    weights: Tensor  # (b, T, N, 1): their reciprocals, 0 there too
    floors: Tensor  # (b, T, N): their rounding errors
    blocks: list[CellBlock]

    def information(self) -> Tensor:
        """C' F^-1 C, where F is the covariance of the row."""
        return self.design.mT @ (self.weights * self.design)

    def absorb(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The innovations of y (b, T, N, k) and K y, for a predicted mean of zero."""
        mean, innovations = y.new_zeros(self.keep.shape[-1], y.shape[-1]), []
        for block, cells in zip(self.blocks, self._cut(y), strict=True):
            error = cells - block.C @ mean
            mean = mean + block.gain.mT @ error
            innovations.append(_times(block.inverse, error))
        return torch.cat(innovations, -2), mean

    def disturbances(self, innovations: Tensor, r: Tensor) -> Tensor:
        """u = F^-1 error - K' r, where r (b, T, n, k) is the gradient in the filtered mean."""
        found = []
        scaled = self._cut(self.weights * innovations)
        for block, cells in zip(self.blocks[::-1], scaled[::-1], strict=True):
            found.append(_times(block.inverse.mT, cells) - block.gain @ r)
            r = r + block.C.mT @ found[-1]
        return torch.cat(found[::-1], -2)

    def gain(self) -> Tensor:
        """K', of shape (b, T, N, n)."""
        return self.disturbances(torch.zeros_like(self.weights), -identity(self.keep))

    def precisions(self, curvature: Tensor) -> Tensor:
        """The diagonal blocks of Var(u) = F^-1 + K' Var(r) K, stacked as (b, T, N, m)."""
        found = []
        for block, weights in zip(self.blocks[::-1], self._cut(self.weights)[::-1], strict=True):
            pulled = block.gain @ curvature
            own = _times(block.inverse.mT, weights * block.inverse)
            found.append(own + pulled @ block.gain.mT)
            curvature = curvature + block.C.mT @ (found[-1] @ block.C - pulled)
            curvature = curvature - pulled.mT @ block.C
        return torch.cat(found[::-1], -2)

    def _cut(self, x: Tensor) -> tuple[Tensor, ...]:
        return _cut(x, len(self.blocks))


def _cut(x: Tensor, count: int) -> tuple[Tensor, ...]:
    """x (b, T, N, k) as `count` blocks of cells, each contiguous in memory."""
    return x.unflatten(-2, (count, -1)).movedim(-3, 0).contiguous().unbind(0)


def condition(P: Tensor, C: Tensor, R: Tensor, scale: Tensor) -> Update:
    """Update covariances P (b, t, n, n) by loadings C (b, T, N, n).

    R is (b, T, N, N), or (b, T, N, 1) if diagonal. `scale` (b, 1, n) bounds the variances from
    which P was computed: a cell without noise is degenerate if it has only their rounding error.

    The two terms of Joseph's form are carried apart. That gives the accuracy of a square-root
    filter after a nearly exact cell, and has derivatives where a square root of P has none.
    """
    count = R.shape[-2] // R.shape[-1]
    predicted = diagonal(P.detach()).abs()[..., None]
    own = (R[..., 0] if count > 1 else diagonal(R)).detach().abs()[..., None]
    inherited = (C.detach().abs() @ torch.maximum(predicted, scale[..., None]).sqrt()).square()
    # Earlier exact cells amplify that error and nothing damps it, so it gets a wider margin.
    inherited = inherited * (torch.finfo(P.dtype).eps ** 0.75 / rounding(P))
    sizes, sd = torch.where(own == 0, inherited, own), predicted.sqrt()

    keep, noise, blocks, cells = identity(P), torch.zeros_like(identity(P)), [], []
    for c, r, size in zip(_cut(C, count), _cut(R, count), _cut(sizes, count), strict=True):
        design = c @ keep
        from_prior, from_noise = design @ P, c @ noise
        F = from_prior @ design.mT + from_noise @ c.mT + r
        found = eliminate(F, (size + (design.detach().abs() @ sd).square())[..., 0])
        weights = found.weights[..., None]
        cross = _times(found.inverse, from_prior @ keep.mT + from_noise)
        gain = _times(found.inverse.mT, weights * cross)
        keep = keep - gain.mT @ design
        noise = noise - gain.mT @ from_noise
        noise = noise - (noise @ c.mT - gain.mT @ r) @ gain
        blocks.append(CellBlock(c, gain, found.inverse))
        cells.append((_times(found.inverse, design), found.pivots, weights, found.floors))
    design, variances, weights, floors = (torch.cat(x, 2) for x in zip(*cells, strict=True))
    return Update(keep, symmetric(noise), design, variances, weights, floors, blocks)
