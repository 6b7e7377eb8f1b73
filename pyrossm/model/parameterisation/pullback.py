"""Gradients in several linear matrices, carried to the parameters in a few operations."""

from itertools import accumulate

import torch
from torch import Tensor

from pyrossm.model.parameterisation.domains import joined
from pyrossm.model.parameterisation.linear import Terms


class Pullback:
    """The transposed designs of some matrices, as one gather and one scatter for all of them.

    Args:
        matrices: the terms of each, and its number of entries.
        size: the number of parameters.
    """

    def __init__(self, matrices: list[tuple[Terms, int]], size: int) -> None:
        self.size = size
        shifts = accumulate((count for _, count in matrices), initial=0)
        each = [
            (terms.entry + shift, terms.parameter, terms.weight)
            for (terms, _), shift in zip(matrices, shifts, strict=False)
        ]
        self.parts = [torch.cat(part) for part in zip(*each, strict=True)]

    def __call__(self, gradients: list[Tensor], like: Tensor) -> Tensor:
        """The gradient (batch, size) for one (batch, ...) in each matrix. If there is no matrix,
        `like` (batch, ...) gives the batch."""
        if not gradients:
            return like.new_zeros(like.shape[0], self.size)
        entry, parameter, weight = self.parts
        each = joined([x.flatten(1) for x in gradients]).index_select(1, entry).mul_(weight)
        return each.new_zeros(each.shape[0], self.size).index_add_(1, parameter, each)
