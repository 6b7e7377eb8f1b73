"""The preconditioner for covariances, whose coordinates are their Cholesky factors.

With P the summed precision of the disturbances and G the gradient, both in a covariance S that
governs `freedom` noise terms, the curvature in S is near P ⊗ P / (2 freedom). Unlike EM's own S⁻¹ ⊗
S⁻¹, that stays finite as S goes to zero. In a factor of S, 2 |G| is added, which is all that
remains at the boundary, where a Newton step therefore lands on zero.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pyrossm.kalman.devices import on_host
from pyrossm.model.parameterisation.domains import Domain, Equicorrelated, SemiDefinite

_NEGLIGIBLE = 1e-3
"""A variance is tried at zero when it times its summed precision is below this."""

_WORTH_RELEASING = 1e-5
"""A variance is moved off zero when that promises this gain in log-likelihood."""


class Local(NamedTuple):
    """One group's slices, each (batch, group size)."""

    coordinates: Tensor
    score: Tensor
    precision: Tensor
    freedom: Tensor


class VarianceFactors:
    """Variances, or the eigenvalues of an equicorrelated block."""

    def __init__(self, domain: Domain, local: Local) -> None:
        self.domain = domain
        self.root, self.score, self.precision, self.freedom = local
        if isinstance(domain, Equicorrelated):
            basis = domain.basis(self.root)
            self.score, self.precision = self.score @ basis.T, self.precision @ basis.T
            self.freedom = self.freedom[:, :1] * basis[:, 0]

    def solve(self, gradient: Tensor) -> Tensor:
        """The inverse curvature times a gradient (batch, group size)."""
        share = self.root * self.precision
        half = torch.addcdiv(self.score.abs(), share * share, self.freedom)
        return (gradient / (half + half)).nan_to_num_(0, 0, 0)

    def snapped(self) -> Tensor:
        """The coordinates with the negligible and shrinking ones at zero."""
        small = (self.root.square() * self.precision < _NEGLIGIBLE) & (self.score < 0)
        return torch.where(small & (self.domain.low.to(self.root) <= 0), 0, self.root)

    def released(self) -> Tensor:
        """The coordinates with those moved out that sit near zero and should grow."""
        share = self.score / self.precision
        wanted = (share > 0) & (self.freedom * share.square() > _WORTH_RELEASING)
        grown = (self.root.square() + 2 * share / self.precision).sqrt()
        return torch.where(wanted, grown.minimum(self.domain.high.to(grown)), self.root)


class CholeskyFactor:
    """The triangular root L of a free block, seen where P is the identity."""

    def __init__(self, domain: SemiDefinite, local: Local) -> None:
        self.domain, self.freedom = domain, local.freedom[:, :1, None]
        self.root = domain.triangle(local.coordinates)
        self.precision = precision = domain.gradient_matrix(local.precision).nan_to_num(0, 0, 0)
        diagonal = precision.diagonal(dim1=-2, dim2=-1)
        padded = precision + torch.diag_embed(torch.where(diagonal > 0, 1e-10 * diagonal, 1))
        # P = U U' with U upper, so that each trailing block of U is the root of that of P, and
        # one factor serves every column of L.
        upper = torch.linalg.cholesky_ex(padded.flip(1, 2)).L.flip(1, 2)
        unit = torch.eye(domain.size).to(upper)
        self.whiten = torch.linalg.solve_triangular(upper, unit, upper=True).nan_to_num(0, 0, 0)
        self.score = self.whiten @ domain.gradient_matrix(local.score) @ self.whiten.mT
        self.shares = (self.root * (precision @ self.root)).sum(1)

    def solve(self, gradient: Tensor) -> Tensor:
        unit = torch.eye(self.domain.size).to(gradient)
        curvature = self.shares[:, None] / self.freedom * (1 + unit)
        curvature = curvature + 2 * self.score.norm(dim=2, keepdim=True)
        white = (self.whiten @ self.domain.triangle(gradient)).tril()
        return self.domain.pack(self.whiten.mT @ torch.where(curvature > 0, white / curvature, 0))

    def snapped(self) -> Tensor:
        sizes = self.root.square() * self.precision.diagonal(dim1=-2, dim2=-1)[..., None]
        empty_row = sizes.sum(2, keepdim=True) < _NEGLIGIBLE
        empty_column = self.shares[:, None] < _NEGLIGIBLE
        root = self.root.masked_fill(empty_row | empty_column, 0)
        return self.domain.pack(root)

    def released(self) -> Tensor:
        growth, directions = on_host(torch.linalg.eigh, self.score.nan_to_num(0, 0, 0))
        growth, direction = growth[:, -1:, None], self.whiten.mT @ directions[..., -1:]
        wanted = (growth > 0) & (self.freedom * growth.square() > _WORTH_RELEASING)
        grown = self.root @ self.root.mT + 2 * growth.clamp(min=0) * direction @ direction.mT
        grown = self.domain.coordinates(self.domain.pack(grown))
        return torch.where(wanted[:, 0], grown, self.domain.pack(self.root))


def factors(domain: Domain, local: Local) -> VarianceFactors | CholeskyFactor:
    """The preconditioner of one group of covariance parameters at a point."""
    if isinstance(domain, SemiDefinite):
        return CholeskyFactor(domain, local)
    return VarianceFactors(domain, local)
