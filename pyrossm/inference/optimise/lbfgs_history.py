"""The memory of limited-memory BFGS, for a batch.

It is long, because a factor model has dozens of slow directions and forgetting one means learning
it again: on 261 parameters, 150 pairs take a fifth of the iterations that 50 do.

Nocedal and Wright (2006), section 7.2, in the compact form of Byrd, Nocedal and Schnabel (1994).
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from pyrossm.inference.optimise.preconditioner import Preconditioner


def capacity(size: int) -> int:
    """The most pairs that are kept for `size` parameters."""
    return min(200, 3 * size)


class LBFGSHistory(NamedTuple):
    """Pairs of a step and the fall in the gradient over it, oldest first. A zero pair is idle."""

    steps: Tensor  # (batch, slots, size)
    changes: Tensor  # (batch, slots, size)
    products: Tensor  # (batch, slots, slots): the upper triangle of steps changes'
    used: Tensor  # (batch,): the slots filled, the same for all

    @classmethod
    def empty(cls, like: Tensor) -> "LBFGSHistory":
        batch, size = like.shape
        steps, used = like.new_zeros(batch, 0, size), like.new_zeros(batch, dtype=torch.int64)
        return cls(steps, steps, like.new_zeros(batch, 0, 0), used)

    def remember(self, step: Tensor, change: Tensor, forget: Tensor) -> "LBFGSHistory":
        """Add a pair in place, after emptying the memory of the members in `forget`."""
        steps, changes, products, _ = self
        used, most = int(self.used[0]), capacity(step.shape[1])
        if used == steps.shape[1]:
            lost = 0 if used < most else max(1, most // 8)
            spare = lost or min(max(used, 16), most - used)
            steps, changes = (pad(x[:, lost:], (0, 0, 0, spare)) for x in (steps, changes))
            products, used = pad(products[:, lost:, lost:], (0, spare, 0, spare)), used - lost
        if forget.any():
            steps[forget], changes[forget], products[forget] = 0, 0, 0
        steps[:, used], changes[:, used] = step, change
        products[:, : used + 1, used] = _times(steps[:, : used + 1], change)
        return LBFGSHistory(steps, changes, products, torch.full_like(self.used, used + 1))

    def direction(self, preconditioner: Preconditioner) -> Tensor:
        """The two-loop recursion, each loop written as one triangular solve."""
        used = int(self.used[0]) if len(self.used) else 0
        if not used:
            return preconditioner.solve(preconditioner.gradient)
        steps, changes = self.steps[:, :used], self.changes[:, :used]
        products = self.products[:, :used, :used]
        if preconditioner.blocked:
            steps, changes = preconditioner.tangent(steps), preconditioner.along(changes)
            usable = (torch.linalg.vecdot(steps, changes) > 0)[..., None]
            steps, changes = steps * usable, changes * usable
            products = steps @ changes.mT
        curvatures = products.diagonal(dim1=1, dim2=2)
        products = products + torch.diag_embed(curvatures == 0)
        first = _substitute(products, _times(steps, preconditioner.gradient), upper=True)
        inner = preconditioner.solve(preconditioner.gradient - _times(changes.mT, first))
        second = _substitute(products.mT, curvatures * first - _times(changes, inner), upper=False)
        return inner + _times(steps.mT, second)


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (vector[:, None] @ matrix.mT)[:, 0]


def _substitute(triangle: Tensor, vector: Tensor, upper: bool) -> Tensor:
    return torch.linalg.solve_triangular(triangle, vector[..., None], upper=upper)[..., 0]
