"""Covariance blocks as variances and correlations, in which their priors are independent.

Under LKJ(η) the canonical partial correlations of a d x d matrix are independent, and those of
column j are Beta(b, b) on (-1, 1) with b = η + (d - 2 - j) / 2 (Lewandowski, Kurowicka and Joe,
2009). "Parts" are a block's packed values with each covariance replaced by such a correlation.
"""

from typing import Any

import torch
from torch import Tensor

from pyrossm.kalman.linalg import identity
from pyrossm.model.parameterisation.domains import Equicorrelated, SemiDefinite
from pyrossm.model.parameterisation.interface import Parameterisation


class Full:
    """A free covariance block, whose parts are its variances and partial correlations."""

    def __init__(self, at: slice, domain: SemiDefinite) -> None:
        self.at, self.domain = at, domain
        self.diagonal = domain.row == domain.column
        self.variances = (at.start + self.diagonal.nonzero()[:, 0]).tolist()
        self.correlations = (at.start + (~self.diagonal).nonzero()[:, 0]).tolist()

    def scalar_prior(self, k: int, eta: float, of_matrix: bool) -> tuple[Any, ...]:
        """The prior of part `k`. `of_matrix` leaves out the correlation matrix's Jacobian."""
        column = int(self.domain.column[k - self.at.start])
        shape = eta if of_matrix else eta + (self.domain.size - 2 - column) / 2
        return "beta", -1.0, 2.0, shape, shape

    def _factor(self, parts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The Cholesky factor, the correlations, and the length that each row has left."""
        whole = self.domain.triangle(parts)
        partial, sizes = whole.tril(-1), whole.diagonal(dim1=-2, dim2=-1).sqrt()
        kept = (1 - partial[..., :-1].square()).sqrt()
        left = torch.cat([sizes[..., None], kept], -1).cumprod(-1)
        return (partial + identity(partial)) * left, partial, left

    def values(self, parts: Tensor) -> Tensor:
        factor = self._factor(parts)[0]
        return self.domain.pack(factor @ factor.mT)

    def pullback(self, parts: Tensor, gradient: Tensor) -> Tensor:
        """A gradient in the values, as a gradient in the parts."""
        factor, partial, left = self._factor(parts)
        derivative = 2 * self.domain.gradient_matrix(gradient) @ factor
        so_far = (derivative * factor).cumsum(-1)
        total = so_far[..., -1:]
        in_correlations = derivative * left - partial / (1 - partial.square()) * (total - so_far)
        in_variances = total[..., self.domain.row, 0] / (2 * parts)
        return torch.where(self.diagonal, in_variances, self.domain.pack(in_correlations))

    def parts(self, values: Tensor) -> Tensor:
        """The correlations are NaN where the block is singular."""
        factor, failed = torch.linalg.cholesky_ex(self.domain.matrix(values))
        left = self.domain.pack(factor.square().flip(-1).cumsum(-1).flip(-1))
        partial = (self.domain.pack(factor) / left.sqrt()).masked_fill(
            failed[..., None] > 0, torch.nan
        )
        return torch.where(self.diagonal.to(values.device), values, partial)


class Equal:
    """One variance and one correlation, whose density is LKJ's along the equicorrelated line."""

    def __init__(self, at: slice, domain: Equicorrelated) -> None:
        self.at, self.size = at, domain.size
        self.variances, self.correlations = [at.start], [at.start + 1]

    def scalar_prior(self, k: int, eta: float, of_matrix: bool) -> tuple[Any, ...]:
        others = self.size - 1
        return "beta", -1 / others, 1 + 1 / others, eta, max(others * (eta - 1) + 1, min(eta, 1))

    def values(self, parts: Tensor) -> Tensor:
        return parts.cumprod(-1)

    def pullback(self, parts: Tensor, gradient: Tensor) -> Tensor:
        both = gradient[..., 1:] * parts.flip(-1)
        both[..., 0] += gradient[..., 0]
        return both

    def parts(self, values: Tensor) -> Tensor:
        return torch.stack([values[..., 0], values[..., 1] / values[..., 0]], -1)


Block = Full | Equal


def correlated_blocks(parameterisation: Parameterisation) -> list[Block]:
    """The free and the equicorrelated covariance blocks."""
    return [
        Full(at, domain) if isinstance(domain, SemiDefinite) else Equal(at, domain)
        for _, _, at, domain in parameterisation.groups
        if isinstance(domain, SemiDefinite | Equicorrelated)
    ]


def blockwise(blocks: list[Block], method: str, *vectors: Tensor) -> Tensor:
    """The last of `vectors` (..., size), with each block replaced by what its method gives."""
    out = vectors[-1].clone() if blocks else vectors[-1]
    for block in blocks:
        out[..., block.at] = getattr(block, method)(*(x[..., block.at] for x in vectors))
    return out
