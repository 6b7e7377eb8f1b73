"""The normal equations of generalised least squares in the parameters.

For a matrix M = fixed + design θ and a quadratic tr(M' left M right), the curvature in θ is design'
(left ⊗ right) design. Only terms whose rows share a block of `left` interact, so the system falls
into small independent pieces, and no Kronecker product is ever built.

Within bounds it is solved by the primal active-set method of Nocedal and Wright (2006), section
16.5.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pyrossm.model import memory
from pyrossm.model.parameterisation.domains import joined
from pyrossm.model.parameterisation.grouping import components

_SMALL = 16
"""Pieces up to this size are padded to one size and solved together."""


class Form(NamedTuple):
    """The terms of one matrix. A side of size 0 is given as a vector, holding its diagonal."""

    row: np.ndarray
    column: np.ndarray
    parameter: np.ndarray
    weight: np.ndarray
    block: np.ndarray  # of each term's row
    left_size: int
    right_size: int


def _pairs(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All ordered pairs of terms in the same block."""
    order = np.argsort(block, stable=True)
    _, begins, counts = np.unique(block[order], return_index=True, return_counts=True)
    size = 80.0 * (counts.astype(float) ** 2).sum()
    memory.require(size, torch.device("cpu"), "Fitting this model", "Estimate fewer entries.")
    partners = np.repeat(counts, counts)
    first = np.repeat(np.arange(len(block)), partners)
    within = np.arange(len(first)) - np.repeat(partners.cumsum() - partners, partners)
    return order[first], order[np.repeat(begins, counts)[first] + within]


class NormalEquations:
    """The sparsity of the system for the first `size` parameters, worked out once."""

    def __init__(self, forms: list[Form], size: int, device: torch.device) -> None:
        self.size = size
        lefts, rights, weights, firsts, seconds = [], [], [], [], []
        left_at = right_at = 0
        for form in forms:
            a, b = _pairs(form.block)
            lefts.append(left_at + form.row[a] * form.left_size + form.row[b])
            rights.append(right_at + form.column[a] * form.right_size + form.column[b])
            weights.append(form.weight[a] * form.weight[b])
            firsts.append(form.parameter[a])
            seconds.append(form.parameter[b])
            left_at += form.left_size**2 or int(form.row.max()) + 1
            right_at += form.right_size**2 or int(form.column.max()) + 1
        self.forms = forms
        first, second = np.concatenate(firsts), np.concatenate(seconds)
        row_start, position, buckets = self._arrange(components(size, first, second))
        self.buckets = [torch.from_numpy(bucket).to(device) for bucket in buckets]
        self.cells = [bucket.size * bucket.shape[1] for bucket in buckets]
        self.left, self.right, self.weight, self.target = (
            torch.from_numpy(part).to(device)
            for part in (
                *map(np.concatenate, (lefts, rights, weights)),
                row_start[first] + position[second],
            )
        )
        flat = np.concatenate([bucket.ravel() for bucket in buckets])
        # Whether one bucket holds the parameters in their own order, so that no index is needed.
        self.in_order = len(buckets) == 1 and np.array_equal(flat, np.arange(size))
        self.home = torch.from_numpy(np.argsort(flat, stable=True)[:size]).to(device)

    def _arrange(self, label: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """Pack pieces of like size into buckets of parameter numbers, padded with `size`."""
        _, piece, counts = np.unique(label, return_inverse=True, return_counts=True)
        order = np.argsort(piece, stable=True)
        position = np.empty(self.size, int)
        position[order] = np.arange(self.size) - np.repeat(counts.cumsum() - counts, counts)
        grade = np.ceil(np.log2(np.maximum(counts, _SMALL)))
        row_start, buckets, filled = np.empty(self.size, int), [], 0
        for chosen in (grade == g for g in np.unique(grade)):
            width, mine = counts[chosen].max(), np.flatnonzero(chosen[piece])
            slot = (chosen.cumsum() - 1)[piece[mine]]
            bucket = np.full((chosen.sum(), width), self.size)
            bucket[slot, position[mine]] = mine
            row_start[mine] = filled + (slot * width + position[mine]) * width
            filled += bucket.size * width
            buckets.append(bucket)
        return row_start, position, buckets

    def curvature(self, sides: list[tuple[Tensor, Tensor]]) -> "Curvature":
        """The system for a batch of (left, right) matrices, one pair for each form."""
        lefts, rights = [], []
        for form, (left, right) in zip(self.forms, sides, strict=True):
            lefts.append(left.flatten(1) if form.left_size else left[:, : form.row.max() + 1])
            rights.append(right.flatten(1) if form.right_size else right[:, : form.row.max() + 1])
        products = joined(lefts).index_select(1, self.left) * self.weight
        products *= joined(rights).index_select(1, self.right)
        flat = products.new_zeros(len(products), sum(self.cells)).index_add_(
            1, self.target, products
        )
        pieces = zip(flat.split_with_sizes(self.cells, 1), self.buckets, strict=True)
        return Curvature(self, [x.reshape(-1, *at.shape, at.shape[1]) for x, at in pieces])

    def split(self, vectors: Tensor, fill: float = 0) -> list[Tensor]:
        """(batch, size) as (batch, pieces, width) for each bucket."""
        if self.in_order:
            return [vectors.view(-1, *self.buckets[0].shape)]
        padded = pad(vectors, (0, 1), value=fill)
        return [padded.index_select(1, at.flatten()).unflatten(1, at.shape) for at in self.buckets]

    def join(self, parts: list[Tensor]) -> Tensor:
        flat = joined([part.flatten(1, 2) for part in parts])
        return flat if self.in_order else flat.index_select(1, self.home)


class Curvature(NamedTuple):
    """A batch of assembled systems H. A parameter with a zero diagonal in H does not move."""

    equations: NormalEquations
    pieces: list[Tensor]

    def diagonal(self) -> Tensor:
        return self.equations.join([H.diagonal(dim1=-2, dim2=-1) for H in self.pieces])

    def plus_diagonal(self, diagonal: Tensor) -> "Curvature":
        parts = zip(self.pieces, self.equations.split(diagonal), strict=True)
        return self._replace(pieces=[H + torch.diag_embed(extra) for H, extra in parts])

    def solve(self, gradient: Tensor, frozen: Tensor | None) -> Tensor:
        """H⁻¹ gradient for a gradient (batch, size), with the `frozen` parameters left out."""
        split = self.equations.split
        masks = [None] * len(self.pieces) if frozen is None else split(frozen, True)
        parts = zip(self.pieces, split(gradient), masks, strict=True)
        return self.equations.join([_solve(H, rhs, mask) for H, rhs, mask in parts])

    def maximise(self, gradient: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        """The step within [lower, upper] that maximises gradient' step - step' H step / 2."""
        if lower.isinf().all() and upper.isinf().all():
            return self.solve(gradient, None)
        split = self.equations.split
        parts = zip(self.pieces, split(gradient), split(lower), split(upper), strict=True)
        return self.equations.join([_in_box(*part) for part in parts])


class WithDenseBlock(NamedTuple):
    """A `Curvature`, or none, in which the parameters `at` have the curvature `block` instead."""

    rest: Curvature | None
    at: Tensor  # (k,)
    block: Tensor  # (batch, k, k)
    size: int

    def _joined(self, rest: Tensor | None, own: Tensor) -> Tensor:
        if len(self.at) == self.size:
            return own
        rest = own.new_zeros(len(own), self.size) if rest is None else rest
        return rest.index_copy(1, self.at, own)

    def diagonal(self) -> Tensor:
        return self._joined(self.rest and self.rest.diagonal(), self.block.diagonal(0, 1, 2))

    def plus_diagonal(self, diagonal: Tensor) -> "WithDenseBlock":
        block = self.block + torch.diag_embed(diagonal.index_select(1, self.at))
        return self._replace(rest=self.rest and self.rest.plus_diagonal(diagonal), block=block)

    def solve(self, gradient: Tensor, frozen: Tensor | None) -> Tensor:
        """As `Curvature.solve`."""
        own = gradient.index_select(1, self.at)
        if len(self.at):
            own = _solve(self.block, own, None if frozen is None else frozen[:, self.at])
        if self.rest is None or len(self.at) == self.size:
            return self._joined(None, own)
        frozen = torch.zeros_like(gradient, dtype=torch.bool) if frozen is None else frozen
        return self._joined(self.rest.solve(gradient, frozen.index_fill(1, self.at, True)), own)


def _solve(H: Tensor, rhs: Tensor, frozen: Tensor | None) -> Tensor:
    scale = H.diagonal(0, -2, -1).rsqrt().nan_to_num_(0, 0, 0)
    scale = scale if frozen is None else scale.masked_fill_(frozen, 0)
    if H.shape[-1] == 1:
        return rhs * scale * scale
    scale = scale.unsqueeze(-1)
    unit = H * scale * scale.mT
    # Collinear regressors make H singular. Damping shortens a step, and moves no fixed point.
    damping: Any = 50 * torch.finfo(H.dtype).eps
    diagonal = unit.diagonal(0, -2, -1).fill_(1 + damping)
    for _ in range(9):
        factor, failed = torch.linalg.cholesky_ex(unit)
        if not failed.any():
            break
        damping = damping * (1 + 99 * (failed > 0).to(H))
        diagonal.copy_((1 + damping)[..., None])
    return (scale * torch.cholesky_solve(scale * rhs.unsqueeze(-1), factor)).squeeze(-1)


def _in_box(H: Tensor, gradient: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """The primal active-set method, from the feasible step zero. Every round gains."""
    step, derivative = torch.zeros_like(gradient), gradient
    fixed = lower == upper
    held = fixed | ((lower == 0) & (derivative < 0)) | ((upper == 0) & (derivative > 0))
    size = H.diagonal(dim1=-2, dim2=-1).clamp(min=torch.finfo(H.dtype).tiny).rsqrt()
    for _ in range(4 * H.shape[-1] + 4):
        move = _solve(H, derivative, held)
        edge = torch.where(move > 0, upper, lower)
        room = torch.where(move != 0, (edge - step) / move, torch.inf)
        share = room.amin(-1, keepdim=True).clamp(0, 1)
        blocked = room <= share
        step = torch.where(blocked, edge, step + share * move)
        held = held | blocked
        if not (held & ~fixed).any():
            break
        derivative = gradient - (H @ step[..., None])[..., 0]
        inward = torch.where(step <= lower, derivative, -derivative) * size * (held & ~fixed)
        freed = (inward > 1e-10) & (inward == inward.amax(-1, keepdim=True)) & (share == 1)
        if not (freed | blocked).any():
            break
        held = held & ~freed
    return step
