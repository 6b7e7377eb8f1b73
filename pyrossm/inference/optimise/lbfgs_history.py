"""The memory of limited-memory BFGS, for a batch.

It is long, because a factor model has dozens of slow directions and forgetting one means learning
it again: on 261 parameters, 150 pairs take a fifth of the iterations that 50 do.

Nocedal and Wright (2006), section 7.2, in the compact form of Byrd, Nocedal and Schnabel (1994).
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pyrossm.inference.optimise.preconditioner import Preconditioner
from pyrossm.inference.pytree import Array, to_device


def capacity(size: int) -> int:
    """The most pairs that are kept for `size` parameters."""
    return min(200, 3 * size)


class LBFGSHistory(NamedTuple):
    """Pairs of a step and the fall in the gradient over it, oldest first. A zero pair is idle."""

    steps: Tensor  # (batch, slots, size)
    changes: Tensor  # (batch, slots, size)
    products: Tensor  # (batch, slots, slots): the upper triangle of steps changes'
    used: Array  # (batch,): the slots filled, the same for all

    @classmethod
    def empty(cls, like: Tensor) -> "LBFGSHistory":
        batch, size = like.shape
        steps = like.new_zeros(batch, 0, size)
        return cls(steps, steps, like.new_zeros(batch, 0, 0), np.zeros(batch, int))

    def remember(self, step: Tensor, change: Tensor, kept: Array, forget: Array) -> "LBFGSHistory":
        """Add a pair in place, which is idle unless `kept`, after emptying the memory of the
        members in `forget`."""
        steps, changes, products, _ = self
        used, most = int(self.used[0]), capacity(step.shape[1])
        if used == steps.shape[1]:
            lost = 0 if used < most else max(1, most // 8)
            spare = lost or min(max(used, 16), most - used)
            steps, changes = (pad(x[:, lost:], (0, 0, 0, spare)) for x in (steps, changes))
            products, used = pad(products[:, lost:, lost:], (0, spare, 0, spare)), used - lost
        if forget.any():
            rows = to_device(forget, step)
            steps[rows], changes[rows], products[rows] = 0, 0, 0
        if not kept.all():
            idle = to_device(~kept[:, None], step)
            step, change = step.masked_fill(idle, 0), change.masked_fill(idle, 0)
        steps.select(1, used).copy_(step)
        changes.select(1, used).copy_(change)
        products.narrow(2, used, 1).copy_(steps.bmm(change.unsqueeze(2)))
        return LBFGSHistory(steps, changes, products, np.full_like(self.used, used + 1))

    def direction(self, preconditioner: Preconditioner) -> Tensor:
        """The two-loop recursion, each loop written as one triangular solve, on row vectors."""
        used = int(self.used[0]) if len(self.used) else 0
        if not used:
            return preconditioner.solve(preconditioner.gradient)
        steps, changes = self.steps.narrow(1, 0, used), self.changes.narrow(1, 0, used)
        products = self.products.narrow(1, 0, used).narrow(2, 0, used)
        if preconditioner.blocked:
            steps, changes = preconditioner.tangent(steps), preconditioner.along(changes)
            usable = (torch.linalg.vecdot(steps, changes) > 0)[..., None]
            steps, changes = steps * usable, changes * usable
            products = steps @ changes.mT
        curvatures, gradient = products.diagonal(0, 1, 2), preconditioner.gradient.unsqueeze(1)
        products = products + curvatures.logical_not().diag_embed()
        substitute = torch.linalg.solve_triangular
        first = substitute(products.mT, gradient.bmm(steps.mT), upper=False, left=False)
        inner = preconditioner.solve((gradient - first.bmm(changes)).squeeze(1))
        left = curvatures.unsqueeze(1) * first - inner.unsqueeze(1).bmm(changes.mT)
        return inner + substitute(products, left, upper=True, left=False).bmm(steps).squeeze(1)
