"""The face of the parameter space on which an estimate lies.

At a maximum on an edge the gradient is not zero. The other parameters then vary along the face,
and their information is the Hessian of the Lagrangian, which includes the face's own curvature.
"""

import torch
from torch import Tensor

from pyrossm.analysis.uncertainty.identification import spectrum, unit_rows
from pyrossm.model.parameterisation.constraints import normal_map
from pyrossm.model.parameterisation.domains import Equicorrelated, SemiDefinite
from pyrossm.model.parameterisation.grouping import LARGEST_ROOT
from pyrossm.model.parameterisation.linear import Layout

_NEAR, _TOUCHING = 1e-3, 1e-7


def _pressed(gap: Tensor, outward: Tensor) -> Tensor:
    """Whether an edge is reached, or so nearly that a Newton step would go far through it.

    The gap and the slope towards the edge are in the parameter's own units.
    """
    return (gap < _TOUCHING) | ((gap < _NEAR) & (outward > 10 * gap))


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
        eigenvalues, vectors = torch.linalg.eigh(domain.matrix(values[:, at]) / scale / scale.mT)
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
        slopes = self.domain.pack(outer + outer.mT) / (1 + (row == column)).to(outer)
        return slopes * both[:, used, None]

    def _couplings(self, steps: Tensor, members: Tensor | slice) -> Tensor:
        inverse = self.inverse[members, None]
        change = inverse @ self.domain.matrix(steps[..., self.at]) @ inverse.mT
        return change * self.reach[members, None]

    def bend(self, steps: Tensor, members: Tensor) -> Tensor:
        """What to add to steps (batch, k, size) so that S stays semi-definite, with a margin."""
        lifted = self.basis[members, None] @ self._couplings(steps, members)
        return 2 * self.domain.pack(lifted @ lifted.mT)

    def curvature(self, steps: Tensor) -> Tensor:
        """What the face's curvature adds to the Hessian between steps (batch, k, size)."""
        Z = self._couplings(steps, slice(None))
        return 2 * (self.score[:, None] @ Z).flatten(2) @ Z.flatten(2).mT


class Face:
    """For a batch of estimates. `boundary` marks the parameters that an inequality holds."""

    def __init__(
        self,
        layout: Layout,
        bounds: Tensor,
        values: Tensor,
        score: Tensor,
        units: Tensor,
        held: Tensor,
    ) -> None:
        """`bounds` is (2, size). `held` (batch, size) marks what must not move, wherever it is."""
        self.layout, self.walls = layout, layout.walls.with_circle
        self.values, self.units, self.score = values.clone(), units, score
        self.boundary = _pressed((values - bounds[0]) / units, -score * units)
        self.boundary |= _pressed((bounds[1] - values) / units, score * units)
        self.held = self.boundary | held
        self.blocks: list[SingularBlock] = []
        self._normals: list[Tensor] = []
        for group in layout.groups:
            if isinstance(group.domain, SemiDefinite):
                self._meet_block(SingularBlock(group.at, group.domain, values, score, units), held)
            elif isinstance(group.domain, Equicorrelated):
                self._meet_eigenvalues(group.at, group.domain)
        self.multipliers: Tensor | None = None
        if self.walls:
            self._meet_walls()

    def _add_normals(self, at: slice, slopes: Tensor) -> None:
        normals = self.values.new_zeros(*slopes.shape[:2], self.layout.size)
        normals[..., at] = slopes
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

    def _meet_walls(self) -> None:
        walls = self.walls
        beyond, slopes = walls.measure(self.values)
        touch = (beyond > -1e-6) | walls.held(beyond)
        if walls.circle:
            # A pair's constraint is the product of two gaps, which is small before either root is.
            reached = walls.largest_root(self.values) > LARGEST_ROOT - 5 * _TOUCHING
            touch[:, -self.layout.states :] &= reached[:, None]
        if not touch.any():
            return
        loose = touch & ~walls.held(beyond)
        first = (
            self.layout.states if walls.radius is not None and (walls.exact or walls.cyclic) else 0
        )
        loose[:, :first] &= not walls.exact
        self.boundary |= ((slopes != 0) & loose[..., None]).any(1)
        for name, rows in self.layout.patterned:
            # A block with two zero eigenvalues, or a zero variance, is a corner, not a smooth face.
            terms, nullity = self.layout.terms[name], touch[:, first : first + len(rows)].sum(1)
            own = terms.parameter[torch.isin(terms.row, torch.as_tensor(rows).to(terms.row))]
            corner = (nullity > 1) | ((nullity > 0) & self.held[:, own].any(1))
            self.held[:, own] |= corner[:, None]
            self.boundary[:, own] |= corner[:, None]
            first += len(rows)
        normals = slopes.nan_to_num(0, 0, 0) * touch[..., None]
        self._normals.append(normals)
        # P0 feels a root's distance from the circle, so a step must keep that exactly.
        self.keep = touch.clone()
        self.keep[:, : -self.layout.states if walls.circle else None] = False
        self.mobility = self.units.square() * ~self.held
        self.multipliers = (normal_map(normals, self.mobility) @ self.score[..., None]).mT

    def near_circle(self) -> Tensor:
        """The parameters (batch, size) of A and Q in stationary states with a root near the circle.

        Rounding in P0 can swamp their curvature, most of all where two such roots meet.
        """
        out, circle = torch.zeros_like(self.held), self.walls.circle
        if circle:
            for terms in (self.layout.terms["A"], self.layout.terms["Q"]):
                out[:, terms.parameter[torch.isin(terms.row, terms.row.new_tensor(circle))]] = True
            out &= (self.walls.largest_root(self.values) > 1 - _NEAR)[:, None]
        return out

    def tangent(self) -> Tensor:
        """The projection (batch, size, size) onto the face, in units."""
        free = torch.diag_embed((~self.held).to(self.units))
        if not any(normals.any() for normals in self._normals):
            return free
        normals = unit_rows(torch.cat(self._normals, 1) * self.units[:, None]) @ free
        strength, directions = spectrum(normals)
        across = directions * (strength > 1e-9)[:, None]
        return free @ (free - across @ across.mT) @ free

    def along(self, steps: Tensor, members: Tensor) -> Tensor:
        """Valid values a tangent step (members, k, size) away, to first order."""
        values = self.values[members, None] + steps
        for block in self.blocks:
            values[..., block.at] += block.bend(steps, members)
        if self.multipliers is not None and (self.layout.patterned or self.keep.any()):
            each = members.repeat_interleave(steps.shape[1])
            values = self.walls.retract(values.flatten(0, 1), self.mobility[each], self.keep[each])[
                0
            ].view_as(values)
        return values

    def push(self, values: Tensor, members: Tensor) -> Tensor:
        """What the walls take from the gradient at `values`, by their multipliers."""
        if self.multipliers is None:
            return torch.zeros_like(values)
        slopes = self.walls.measure(values)[1].nan_to_num(0, 0, 0)
        return (self.multipliers[members] @ slopes)[:, 0]
