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
    factor_groups,
    factors,
)
from pyrossm.model.parameterisation.constraints import ACTIVE, Constraints, multiplier_map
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

    def __init__(self, objective: Objective) -> None:
        self.objective, self.parameterisation = objective, objective.parameterisation
        self.unfactored = self.parameterisation.unfactored
        self.factors = factor_groups(self.parameterisation)
        self.low, self.high = self.parameterisation.coordinate_bounds()
        self.boxed = any(group.domain.boxed for group in self.parameterisation.groups)
        self.constraints = self.parameterisation.constraints or None
        self.near_circle = False

    def with_circle(self) -> "SearchSpace":
        """This space with the unit circle as a constraint; see `circle_constraints`."""
        other, constraints = copy.copy(self), circle_constraints(self.objective)
        other.constraints, other.near_circle = constraints or None, bool(constraints.circle)
        return other

    def inside(
        self, coordinates: Tensor, inverse_metric: Tensor, active: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Coordinates brought within the box and the constraints, and where that worked."""
        if self.boxed:
            coordinates = coordinates.clamp(self.low, self.high)
        if self.constraints is None:
            return coordinates, torch.ones_like(coordinates[:, 0], dtype=torch.bool)
        values, worked = self.constraints.retract(
            self.parameterisation.natural(coordinates), inverse_metric, active
        )
        return torch.cat(
            [values[:, : self.unfactored], coordinates[:, self.unfactored :]], 1
        ), worked


class Preconditioner:
    """At one point. `gradient` is in coordinates, without the parts that constraints absorb."""

    def __init__(self, space: SearchSpace, point: Point, frozen: Tensor | None = None) -> None:
        self.space, self.point = space, point
        x, gradient = point.coordinates, self._in_coordinates(point.score)
        if space.boxed:
            pressed = ((x <= space.low) & (gradient < 0)) | ((x >= space.high) & (gradient > 0))
            frozen = pressed if frozen is None else frozen | pressed
        self.frozen = frozen if frozen is not None and frozen.any() else None
        self.inverse_metric, self.active = x[:, :0], x[:, :0].bool()
        if space.constraints is not None:
            self._find_active_constraints(space.constraints, gradient)
        self.gradient = self.along(gradient[:, None])[:, 0]

    def _in_coordinates(self, score: Tensor) -> Tensor:
        x, space = self.point.coordinates, self.space
        parts = [domain.pullback(x[:, at], score[:, at]) for at, domain in space.factors]
        return torch.cat([score[:, : space.unfactored], *parts], 1)

    @cached_property
    def curvature(self) -> Curvature | WithDenseBlock | None:
        """The curvature in the unfactored parameters. None if there are none, or no EM sums."""
        if not self.space.objective.has_sums:
            return None
        regressions, statistics = self.space.objective.regressions, self.point.statistics
        sides = []
        for regression in regressions.with_coefficients:
            sums = regression.sums(statistics)
            sides.append((sums.precision, sums.gram / sums.count.clamp(min=1)[:, None, None]))
        for regression in regressions.patterned:
            sums = regression.sums(statistics)
            count = sums.count.clamp(min=1).view(-1, *[1] * (sums.precision.ndim - 1))
            sides.append((sums.precision, sums.precision / (2 * count)))
        equations, space = regressions.normal_equations, self.space
        curvature: Any = None if equations is None else equations.curvature(sides)
        if not space.parameterisation.is_linear and space.unfactored:
            at, block = space.objective.dense, self.point.dense_curvature
            if not isinstance(block, Tensor):  # an M-step, which moves only the linear parameters
                at, block = at[:0], self.point.values.new_zeros(len(self.point.values), 0, 0)
            curvature = WithDenseBlock(curvature, at, block, space.unfactored)
        if (
            curvature is None
            or not self.space.parameterisation.stationary
            or self.space.near_circle
        ):
            return curvature
        return curvature.plus_diagonal(
            self.point.stationary_curvature[:, : self.space.unfactored].square() / 2
        )

    @cached_property
    def factors(self) -> list[VarianceFactors | CholeskyFactor]:
        regressions, point = self.space.objective.regressions, self.point
        if not self.space.factors:
            return []
        freedom = regressions.freedom(point.statistics).clamp(min=1)
        precision = regressions.precision(point.statistics)
        if self.space.parameterisation.stationary:
            precision = precision + point.stationary_curvature
        whole = (point.coordinates, point.score, precision, freedom)
        return [factors(d, Local(*(x[:, at] for x in whole))) for at, d in self.space.factors]

    @property
    def blocked(self) -> bool:
        """Whether a bound or a constraint restricts the moves of any member."""
        return self.frozen is not None or bool(self.active.any())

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
        unfactored, parts = self.space.unfactored, []
        if self.curvature is not None:
            frozen = None if self.frozen is None else self.frozen[:, :unfactored]
            parts.append(self.curvature.solve(gradient[:, :unfactored], frozen))
        for (at, _), group in zip(self.space.factors, self.factors, strict=True):
            parts.append(group.solve(gradient[:, at]))
        return self.tangent(torch.cat(parts, 1)[:, None])[:, 0]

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
        self._activate(
            gradients, active & (held | ((self._multiplier_map @ gradient[..., None])[..., 0] >= 0))
        )
        if self.space.near_circle:
            circle = slice(-constraints.circle_size, None)
            self._contrasts = _contrasts(violation[:, circle], gradients[:, circle])

    def _activate(self, gradients: Tensor, active: Tensor) -> None:
        """Take these constraints as active. `_multiplier_map` times a gradient gives their Lagrange
        multipliers."""
        self.active, self.gradients = active, gradients * active[..., None]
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
