"""The active set of an estimate: the bounds and constraints that it meets with equality.

At a maximum on an edge the gradient is not zero. The other parameters then vary along the active
set, and their information is the Hessian of the Lagrangian, which includes the constraints' own
curvature.
"""

import torch
from torch import Tensor

from pyrossm.analysis.uncertainty.identification import spectrum, unit_rows
from pyrossm.kalman.devices import on_host
from pyrossm.model.parameterisation.constraints import multiplier_map
from pyrossm.model.parameterisation.domains import Equicorrelated, SemiDefinite
from pyrossm.model.parameterisation.grouping import LARGEST_ROOT
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.parameterisation.signs import vanished

_NEAR, _ACTIVE = 1e-3, 1e-7


def _pressed(gap: Tensor, outward: Tensor) -> Tensor:
    """Whether an edge is reached, or so nearly that a Newton step would go far through it.

    The gap and the gradient towards the edge are in the parameter's own units.
    """
    return (gap < _ACTIVE) | ((gap < _NEAR) & (outward > 10 * gap))


class SingularBlock:
    """A free covariance S = basis diag(eigenvalues) basis', some of which are zero.

    A change E, in that basis, keeps the rank if its null block is Z Z', where Z is its block of
    null rows and other columns divided by the roots of the eigenvalues.
    """

    def __init__(
        self, at: slice, domain: SemiDefinite, values: Tensor, score: Tensor, units: Tensor
    ) -> None:
        self.at, self.domain = at, domain
        scale = domain.triangle(units[:, at]).diagonal(dim1=1, dim2=2).sqrt()[..., None]
        eigenvalues, vectors = on_host(
            torch.linalg.eigh, domain.matrix(values[:, at]) / scale / scale.mT
        )
        self.basis, self.inverse = scale * vectors, (vectors / scale).mT
        self.score = self.basis.mT @ domain.gradient_matrix(score[:, at]) @ self.basis
        self.null = _pressed(eigenvalues, -self.score.diagonal(dim1=1, dim2=2))
        self.singular = self.null.any(1, keepdim=True)
        self.reach = self.null[..., None] * torch.where(self.null, 0, eigenvalues.rsqrt())[:, None]
        exact = (self.basis * eigenvalues.masked_fill(self.null, 0)[:, None]) @ self.basis.mT
        self.values = torch.where(self.singular, domain.pack(exact), values[:, at])

    def normals(self) -> Tensor:
        """The gradient of each entry of the null block, (batch, entries, block parameters)."""
        row, column = self.domain.row, self.domain.column
        both = self.null[:, row] & self.null[:, column]
        used = both.any(0).cpu()
        outer = self.inverse[:, row[used], :, None] * self.inverse[:, column[used], None]
        gradients = self.domain.pack(outer + outer.mT) / (1 + (row == column)).to(outer)
        return gradients * both[:, used, None]

    def _couplings(self, steps: Tensor, members: Tensor | slice) -> Tensor:
        inverse = self.inverse[members, None]
        change = inverse @ self.domain.matrix(steps[..., self.at]) @ inverse.mT
        return change * self.reach[members, None]

    def bend(self, steps: Tensor, members: Tensor) -> Tensor:
        """What to add to steps (batch, k, size) so that S stays semi-definite, with a margin."""
        lifted = self.basis[members, None] @ self._couplings(steps, members)
        return 2 * self.domain.pack(lifted @ lifted.mT)

    def curvature(self, steps: Tensor) -> Tensor:
        """What the constraints' curvature adds to the Hessian between steps (batch, k, size)."""
        Z = self._couplings(steps, slice(None))
        return 2 * (self.score[:, None] @ Z).flatten(2) @ Z.flatten(2).mT


class ActiveSet:
    """For a batch of estimates. `boundary` marks the parameters that an inequality holds."""

    def __init__(
        self,
        parameterisation: Parameterisation,
        bounds: Tensor,
        values: Tensor,
        score: Tensor,
        units: Tensor,
        held: Tensor,
    ) -> None:
        """`bounds` is (2, size). `held` (batch, size) marks what must not move, wherever it is."""
        self.parameterisation = parameterisation
        self.constraints = parameterisation.constraints.with_circle
        self.values, self.units, self.score = values.clone(), units, score
        self.boundary = _pressed((values - bounds[0]) / units, -score * units)
        self.boundary |= _pressed((bounds[1] - values) / units, score * units)
        self.boundary |= vanished(parameterisation, values, units)
        self.held = self.boundary | held
        self.blocks: list[SingularBlock] = []
        self._normals: list[Tensor] = []
        for group in parameterisation.groups:
            if isinstance(group.domain, SemiDefinite):
                self._meet_block(SingularBlock(group.at, group.domain, values, score, units), held)
            elif isinstance(group.domain, Equicorrelated):
                self._meet_eigenvalues(group.at, group.domain)
        self.multipliers: Tensor | None = None
        if self.constraints:
            self._find_active_constraints()

    def _add_normals(self, at: slice, gradients: Tensor) -> None:
        normals = self.values.new_zeros(*gradients.shape[:2], self.parameterisation.size)
        normals[..., at] = gradients
        self._normals.append(normals)

    def _meet_block(self, block: SingularBlock, held: Tensor) -> None:
        self.held[:, block.at], self.boundary[:, block.at] = held[:, block.at], block.singular
        if block.singular.any():
            self.blocks.append(block)
            self.values[:, block.at] = block.values
            self._add_normals(block.at, block.normals())

    def _meet_eigenvalues(self, at: slice, domain: Equicorrelated) -> None:
        basis, unit = domain.basis(self.values), self.units[:, at][:, :1]
        eigenvalues = domain.eigenvalues(self.values[:, at])
        null = _pressed(eigenvalues / unit, -(self.score[:, at] @ basis.T) * unit)
        singular = null.any(1, keepdim=True)
        self.boundary[:, at] |= singular
        exact = eigenvalues.masked_fill(null, 0) @ basis
        self.values[:, at] = torch.where(singular, exact, self.values[:, at])
        self._add_normals(at, torch.linalg.inv(basis).T * null[..., None])

    def _find_active_constraints(self) -> None:
        constraints = self.constraints
        violation, gradients = constraints.measure(self.values)
        active = (violation > -1e-6) | constraints.held(violation)
        if constraints.circle:
            # A pair's constraint is the product of two gaps, which is small before either root is.
            reached = constraints.largest_root(self.values) > LARGEST_ROOT - 5 * _ACTIVE
            active[:, -constraints.circle_size :] &= reached[:, None]
        if not active.any():
            return
        loose = active & ~constraints.held(violation)
        first = (
            self.parameterisation.states
            if constraints.radius is not None and (constraints.exact or constraints.cyclic)
            else 0
        )
        loose[:, :first] &= not constraints.exact
        self.boundary |= ((gradients != 0) & loose[..., None]).any(1)
        for name, rows in self.parameterisation.patterned:
            # A block with two zero eigenvalues, or a zero variance, is a corner and not smooth.
            terms = self.parameterisation.dependence[name]
            timed = self.parameterisation.declared[name].covariates
            count = len(rows) * (len(self.parameterisation.reference_rows()) if timed else 1)
            nullity = active[:, first : first + count].unflatten(1, (-1, len(rows))).sum(2).amax(1)
            own = terms.parameter[torch.isin(terms.row, torch.as_tensor(rows).to(terms.row))]
            corner = (nullity > 1) | ((nullity > 0) & self.held[:, own].any(1))
            self.held[:, own] |= corner[:, None]
            self.boundary[:, own] |= corner[:, None]
            first += count
        normals = gradients.nan_to_num(0, 0, 0) * active[..., None]
        self._normals.append(normals)
        # P0 feels a root's distance from the circle, so a step must keep that exactly.
        self.keep = active.clone()
        self.keep[:, : -constraints.circle_size if constraints.circle else None] = False
        self.inverse_metric = self.units.square() * ~self.held
        self.multipliers = (multiplier_map(normals, self.inverse_metric) @ self.score[..., None]).mT

    def near_circle(self) -> Tensor:
        """The parameters (batch, size) of A and Q in stationary states with a root near the circle.

        Rounding in P0 can swamp their curvature, most of all where two such roots meet.
        """
        out, circle = torch.zeros_like(self.held), self.constraints.circle
        if circle:
            for terms in (
                self.parameterisation.dependence["A"],
                self.parameterisation.dependence["Q"],
            ):
                out[:, terms.parameter[torch.isin(terms.row, terms.row.new_tensor(circle))]] = True
            out &= (self.constraints.largest_root(self.values) > 1 - _NEAR)[:, None]
        return out

    def tangent(self, directions: Tensor) -> Tensor:
        """Directions (size, k), in units, projected along the active set: (batch, size, k)."""
        free = ~self.held[..., None]
        directions = directions * free
        if not any(normals.any() for normals in self._normals):
            return directions
        normals = unit_rows(torch.cat(self._normals, 1) * self.units[:, None]) * free.mT
        strength, vectors = spectrum(normals)
        across = vectors * (strength > 1e-9)[:, None]
        return (directions - across @ (across.mT @ directions)) * free

    def along(self, steps: Tensor, members: Tensor) -> Tensor:
        """Valid values a tangent step (members, k, size) away, to first order."""
        values = self.values[members, None] + steps
        for block in self.blocks:
            values[..., block.at] += block.bend(steps, members)
        curved = self.parameterisation.patterned or not self.parameterisation.is_linear
        if self.multipliers is not None and (curved or self.keep.any()):
            each = members.repeat_interleave(steps.shape[1])
            values = self.constraints.retract(
                values.flatten(0, 1), self.inverse_metric[each], self.keep[each]
            )[0].view_as(values)
        return values

    def push(self, values: Tensor, members: Tensor) -> Tensor:
        """The active constraints' normals at `values`, weighted by their Lagrange multipliers and
        summed. The Lagrangian's gradient is the likelihood's less this."""
        if self.multipliers is None:
            return torch.zeros_like(values)
        gradients = self.constraints.measure(values)[1].nan_to_num(0, 0, 0)
        return (self.multipliers[members] @ gradients)[:, 0]
