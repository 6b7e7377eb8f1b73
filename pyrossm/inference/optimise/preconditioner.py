"""The preconditioner of L-BFGS at a point: an approximate curvature, and the active set.

The curvature is the complete-data information with each noise precision S⁻¹ replaced by the mean
precision of the smoothed disturbance. It costs nothing beyond the E-step and has no unit of
measure, so a step along it resembles an EM step, but one that still moves where a noise is zero.
For an objective without EM's sums it is the identity.

Gradients and steps are projected along the active bounds and constraints (Rosen 1961).
"""

import copy
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from pyrossm.inference.objective import Objective, Point
from pyrossm.inference.optimise.cholesky import (
    CholeskyFactor,
    Local,
    VarianceFactors,
    factors,
)
from pyrossm.inference.optimise.common_scale import at_best_scale
from pyrossm.inference.pytree import Array, to_host
from pyrossm.model.parameterisation.constraints import ACTIVE, Constraints, multiplier_map
from pyrossm.model.parameterisation.domains import joined
from pyrossm.model.parameterisation.grouping import LARGEST_ROOT
from pyrossm.model.parameterisation.normal_equations import Curvature, WithDenseBlock

NEAR_CIRCLE = 1 - 1e-3
"""The modulus of a stationary root beyond which a start needs the unit circle as a constraint."""


def circle_constraints(objective: Objective) -> Constraints:
    """The constraints with the unit circle among them.

    A moving average's likelihood is symmetric in that circle, so a constraint there would trap
    starts, and its zeros are reflected instead. A penalty breaks the symmetry and needs one.
    """
    constraints = objective.parameterisation.constraints
    return constraints.with_circle if objective.penalty is None else constraints.invertible


class SearchSpace:
    """An objective with the bounds, constraints and factored groups of its coordinates."""

    def __init__(self, objective: Objective, concentrated: bool = False) -> None:
        self.objective, self.parameterisation = objective, objective.parameterisation
        self.unfactored = self.parameterisation.unfactored
        self.factors = self.parameterisation.factored
        self.low, self.high = self.parameterisation.coordinate_bounds()
        self.boxed = any(group.domain.boxed for group in self.parameterisation.groups)
        self.constraints = self.parameterisation.constraints or None
        self.near_circle = False
        self.concentrated = concentrated

    def rescaled(self, point: Point) -> Point:
        """The point at its best common scale if that is `concentrated` out, else as it is."""
        return at_best_scale(self.objective, point) if self.concentrated else point

    def with_circle(self) -> "SearchSpace":
        """This space with the unit circle as a constraint; see `circle_constraints`."""
        other, constraints = copy.copy(self), circle_constraints(self.objective)
        other.constraints, other.near_circle = constraints or None, bool(constraints.circle)
        return other

    def inside(
        self, coordinates: Tensor, inverse_metric: Tensor, active: Tensor | None
    ) -> tuple[Tensor, Array | bool]:
        """Coordinates brought within the box and the constraints, and where that worked."""
        if self.boxed:
            coordinates = coordinates.clamp(self.low, self.high)
        if self.constraints is None:
            return coordinates, True
        values, worked = self.constraints.retract(
            self.parameterisation.natural(coordinates), inverse_metric, active
        )
        parts = values[:, : self.unfactored], coordinates[:, self.unfactored :]
        return torch.cat(parts, 1), to_host(worked)


class Preconditioner:
    """At one point. `gradient` is in coordinates, without the parts that constraints absorb."""

    def __init__(self, space: SearchSpace, point: Point, frozen: Tensor | None = None) -> None:
        self.space, self.point = space, point
        self._coordinates = space.parameterisation.by_group(point.coordinates)
        x, gradient = point.coordinates, self._in_coordinates(point.score)
        if space.boxed:
            pressed = ((x <= space.low) & (gradient < 0)) | ((x >= space.high) & (gradient > 0))
            frozen = pressed if frozen is None else frozen | pressed
        self.frozen = frozen if frozen is not None and frozen.any() else None
        self.inverse_metric = x.narrow(1, 0, 0)
        self.active = self.inverse_metric.bool()
        if space.constraints is not None:
            self._find_active_constraints(space.constraints, gradient)
        # Whether a bound or a constraint restricts the moves of any member.
        self.blocked = self.frozen is not None or bool(self.active.numel() and self.active.any())
        self.gradient = self.along(gradient[:, None])[:, 0] if self.blocked else gradient

    def _in_coordinates(self, score: Tensor) -> Tensor:
        parts, first = (
            list(self.space.parameterisation.by_group(score)),
            bool(self.space.unfactored),
        )
        for k, (_, domain) in enumerate(self.space.factors, first):
            parts[k] = domain.pullback(self._coordinates[k], parts[k])
        return joined(parts)

    @cached_property
    def curvature(self) -> Curvature | WithDenseBlock | None:
        """The curvature in the unfactored parameters. None if there are none, or no EM sums."""
        if not (self.space.objective.has_sums and self.space.unfactored):
            return None
        regressions, statistics = self.space.objective.regressions, self.point.statistics
        sides, block = [], self.point.dense_curvature
        covered = isinstance(block, Tensor) and block.shape[1] == self.space.unfactored
        for regression in () if covered else regressions.with_coefficients:
            sums = regression.sums(statistics)
            sides.append((sums.precision, sums.gram / sums.count.clamp(min=1).view(-1, 1, 1)))
        for regression in () if covered else regressions.patterned:
            sums = regression.sums(statistics)
            count = sums.count.clamp(min=1).view(-1, *[1] * (sums.precision.ndim - 1))
            sides.append((sums.precision, sums.precision / (2 * count)))
        equations, space = regressions.normal_equations, self.space
        curvature: Any = equations.curvature(sides) if equations and sides else None
        if isinstance(block, Tensor) or not space.parameterisation.is_linear:
            at = space.objective.dense
            if not isinstance(block, Tensor):  # an M-step, which moves only the linear parameters
                at, block = at[:0], self.point.values.new_zeros(len(self.point.values), 0, 0)
            curvature = WithDenseBlock(curvature, at, block, space.unfactored)
        if (
            curvature is None
            or not self.space.parameterisation.stationary
            or self.space.near_circle
        ):
            return curvature
        own = self.point.stationary_curvature.narrow(1, 0, space.unfactored)
        return curvature.plus_diagonal(own * own / 2)

    @cached_property
    def factors(self) -> list[VarianceFactors | CholeskyFactor]:
        regressions, point = self.space.objective.regressions, self.point
        if not self.space.factors:
            return []
        freedom = regressions.freedom(point.statistics).clamp(min=1)
        precision = regressions.precision(point.statistics)
        if self.space.parameterisation.stationary:
            precision = precision + point.stationary_curvature
        parts = (
            self._coordinates,
            *map(self.space.parameterisation.by_group, (point.score, precision, freedom)),
        )
        return [
            factors(domain, Local(*(x[k] for x in parts)))
            for k, (_, domain) in enumerate(self.space.factors, bool(self.space.unfactored))
        ]

    def solve(self, gradient: Tensor) -> Tensor:
        """The step (batch, size) that the curvature gives for a gradient from `along`."""
        step = self._solve(gradient)
        if not self.space.near_circle:
            return step
        # P0 gives a large curvature towards the circle only. As a diagonal, it would forbid a move
        # along the circle too, so here it is a term of low rank (Woodbury's formula).
        stationary_term = self._in_coordinates(self.point.stationary_curvature)[:, None]
        stationary_term = self.along(torch.cat([stationary_term, self._contrasts], 1))
        images = torch.stack([self._solve(one) for one in stationary_term.unbind(1)], 2)
        inner = 2 * torch.eye(stationary_term.shape[1]).to(step) + stationary_term @ images
        return (
            step
            - (images @ torch.linalg.solve_ex(inner, stationary_term @ step[..., None]).result)[
                ..., 0
            ]
        )

    def _solve(self, gradient: Tensor) -> Tensor:
        if not self.space.objective.has_sums:
            return self.tangent(gradient[:, None])[:, 0]
        parts, unfactored = (
            list(self.space.parameterisation.by_group(gradient)),
            self.space.unfactored,
        )
        if unfactored:
            frozen = None if self.frozen is None else self.frozen[:, :unfactored]
            parts[0] = self.curvature.solve(parts[0], frozen)  # type: ignore[union-attr]
        for k, group in enumerate(self.factors, bool(unfactored)):
            parts[k] = group.solve(parts[k])
        return self.tangent(joined(parts)[:, None])[:, 0] if self.blocked else joined(parts)

    def _find_active_constraints(self, constraints: Constraints, gradient: Tensor) -> None:
        """Find the constraints that hold with equality and have a positive Lagrange multiplier."""
        unfactored = self.space.unfactored
        self.inverse_metric = torch.zeros_like(gradient)
        if not self.space.objective.has_sums:
            self.inverse_metric[:, :unfactored] = 1
        elif self.curvature is not None:
            diagonal = self.curvature.diagonal()
            self.inverse_metric[:, :unfactored] = torch.where(
                diagonal > 0, 1 / diagonal, 0
            ).nan_to_num(0, 0)
        if self.frozen is not None:
            self.inverse_metric *= ~self.frozen
        violation, gradients = constraints.measure(self.point.values)
        held, active = constraints.held(violation), violation > -ACTIVE
        self._activate(gradients, active)
        if active.any():
            pressing = (self._multiplier_map @ gradient[..., None])[..., 0] >= 0
            if not (kept := active & (held | pressing)).equal(active):
                self._activate(gradients, kept)
        if self.space.near_circle:
            circle = slice(-constraints.circle_size, None)
            self._contrasts = _contrasts(violation[:, circle], gradients[:, circle])

    def _activate(self, gradients: Tensor, active: Tensor) -> None:
        """Take these constraints as active. `_multiplier_map` times a gradient gives their Lagrange
        multipliers."""
        self.active, self.gradients = active, gradients * active[..., None]
        self._multiplier_map = torch.zeros_like(gradients)
        if active.any():
            self._multiplier_map = multiplier_map(self.gradients, self.inverse_metric)

    def along(self, gradients: Tensor) -> Tensor:
        """Gradients (batch, k, size) less the active constraints' normals, weighted by their
        Lagrange multipliers, and with zero for the coordinates that are frozen."""
        if self.space.constraints is not None:
            gradients = gradients - gradients @ self._multiplier_map.mT @ self.gradients
        return gradients if self.frozen is None else gradients.masked_fill(self.frozen[:, None], 0)

    def tangent(self, steps: Tensor) -> Tensor:
        """Steps (batch, k, size) projected along the active set: the transpose of `along`."""
        if self.frozen is not None:
            steps = steps.masked_fill(self.frozen[:, None], 0)
        if self.space.constraints is not None:
            steps = steps - steps @ self.gradients.mT @ self._multiplier_map
        return steps


def _contrasts(violation: Tensor, gradients: Tensor) -> Tensor:
    """Where several roots are near the unit circle, the gradient (batch, k, size) in the log of
    each one's distance, less their mean. The point's stationary curvature covers only that mean."""
    near = violation > 10 * (NEAR_CIRCLE - 1)
    count = near.sum(1)[:, None, None]
    rates = (
        gradients.nan_to_num(0, 0, 0)
        * (near / (1 - LARGEST_ROOT - violation.clamp(max=0)))[..., None]
    )
    contrasts = (rates - rates.sum(1, keepdim=True) / count.clamp(min=1)) * near[..., None]
    return contrasts[:, (near & (count[..., 0] > 1)).any(0)]
