"""The shape of a surface around a point: gradient, approximate curvature, and what blocks a move.

The curvature is the complete-data information with each noise precision S⁻¹ replaced by the mean
precision of the smoothed disturbance. It costs nothing beyond the E-step and has no unit of
measure, so a step along it resembles an EM step, but one that still moves where a noise is zero.
"""

import copy
from functools import cached_property

import torch
from torch import Tensor

from pyrossm.inference.objective import Point, Surface
from pyrossm.inference.optimise.cholesky import BlockRoots, Local, VarianceRoots, root_groups, roots
from pyrossm.model.parameterisation.constraints import TOUCHING, Walls, normal_map
from pyrossm.model.parameterisation.grouping import LARGEST_ROOT
from pyrossm.model.parameterisation.normal_equations import Curvature

NEAR_CIRCLE = 1 - 1e-3
"""The modulus of a stationary root beyond which a climb needs the unit circle as a wall."""


class Terrain:
    """The parts that are the same at every point."""

    def __init__(self, surface: Surface) -> None:
        self.surface, self.layout = surface, surface.layout
        self.plain = surface.regressions.plain
        self.roots = root_groups(self.layout)
        like = self.layout.fixed["A"]
        self.low = torch.cat([group.domain.low for group in self.layout.groups]).to(like)
        self.high = torch.cat([group.domain.high for group in self.layout.groups]).to(like)
        self.boxed = any(group.domain.boxed for group in self.layout.groups)
        self.walls = self.layout.walls or None
        self.near_circle = False

    def with_circle(self) -> "Terrain":
        """The same with the unit circle as a wall; see `Walls.with_circle`."""
        other, walls = copy.copy(self), self.layout.walls.with_circle
        other.walls, other.near_circle = walls or None, bool(walls.circle)
        return other

    def inside(
        self, coordinates: Tensor, mobility: Tensor, touch: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Coordinates brought within the box and the walls, and where that worked."""
        if self.boxed:
            coordinates = coordinates.clamp(self.low, self.high)
        if self.walls is None:
            return coordinates, torch.ones_like(coordinates[:, 0], dtype=torch.bool)
        values, worked = self.walls.retract(self.layout.natural(coordinates), mobility, touch)
        return torch.cat([values[:, : self.plain], coordinates[:, self.plain :]], 1), worked


class Geometry:
    """At one point. `gradient` is in coordinates, without the parts that constraints absorb."""

    def __init__(self, terrain: Terrain, point: Point, frozen: Tensor | None = None) -> None:
        self.terrain, self.point = terrain, point
        x, gradient = point.coordinates, self._in_coordinates(point.score)
        if terrain.boxed:
            pressed = ((x <= terrain.low) & (gradient < 0)) | ((x >= terrain.high) & (gradient > 0))
            frozen = pressed if frozen is None else frozen | pressed
        self.frozen = frozen if frozen is not None and frozen.any() else None
        self.mobility, self.touch = x[:, :0], x[:, :0].bool()
        if terrain.walls is not None:
            self._meet_walls(terrain.walls, gradient)
        self.gradient = self.along(gradient[:, None])[:, 0]

    def _in_coordinates(self, score: Tensor) -> Tensor:
        x, terrain = self.point.coordinates, self.terrain
        parts = [domain.pullback(x[:, at], score[:, at]) for at, domain in terrain.roots]
        return torch.cat([score[:, : terrain.plain], *parts], 1)

    @cached_property
    def curvature(self) -> Curvature | None:
        """In the plain parameters."""
        regressions, statistics = self.terrain.surface.regressions, self.point.statistics
        sides = []
        for regression in regressions.with_coefficients:
            sums = regression.sums(statistics)
            sides.append((sums.precision, sums.gram / sums.count.clamp(min=1)[:, None, None]))
        for regression in regressions.patterned:
            sums = regression.sums(statistics)
            count = sums.count.clamp(min=1).view(-1, *[1] * (sums.precision.ndim - 1))
            sides.append((sums.precision, sums.precision / (2 * count)))
        if regressions.normal is None:
            return None
        curvature = regressions.normal.curvature(sides)
        if not self.terrain.layout.stationary or self.terrain.near_circle:
            return curvature
        return curvature.stiffened(self.point.stiffness[:, : self.terrain.plain].square() / 2)

    @cached_property
    def roots(self) -> list[VarianceRoots | BlockRoots]:
        regressions, point = self.terrain.surface.regressions, self.point
        if not self.terrain.roots:
            return []
        freedom = regressions.freedom(point.statistics).clamp(min=1)
        precision = regressions.precision(point.statistics)
        if self.terrain.layout.stationary:
            precision = precision + point.stiffness
        whole = (point.coordinates, point.score, precision, freedom)
        return [roots(d, Local(*(x[:, at] for x in whole))) for at, d in self.terrain.roots]

    @property
    def blocked(self) -> bool:
        """Whether a bound or a wall restricts the moves of any member."""
        return self.frozen is not None or bool(self.touch.any())

    def solve(self, gradient: Tensor) -> Tensor:
        """The step (batch, size) that the curvature gives for a gradient from `along`."""
        step = self._solve(gradient)
        if not self.terrain.near_circle:
            return step
        # P0 is stiff towards the circle only. As a diagonal, its stiffness would forbid a move
        # along the circle too, so here it is a term of low rank (Woodbury's formula).
        stiff = self._in_coordinates(self.point.stiffness)[:, None]
        stiff = self.along(torch.cat([stiff, self._contrasts], 1))
        images = torch.stack([self._solve(one) for one in stiff.unbind(1)], 2)
        inner = 2 * torch.eye(stiff.shape[1]).to(step) + stiff @ images
        return (
            step - (images @ torch.linalg.solve_ex(inner, stiff @ step[..., None]).result)[..., 0]
        )

    def _solve(self, gradient: Tensor) -> Tensor:
        plain, parts = self.terrain.plain, []
        if self.curvature is not None:
            frozen = None if self.frozen is None else self.frozen[:, :plain]
            parts.append(self.curvature.solve(gradient[:, :plain], frozen))
        for (at, _), group in zip(self.terrain.roots, self.roots, strict=True):
            parts.append(group.solve(gradient[:, at]))
        return self.tangent(torch.cat(parts, 1)[:, None])[:, 0]

    def _meet_walls(self, walls: Walls, gradient: Tensor) -> None:
        """Find the walls that the gradient presses on: touched, with a positive multiplier."""
        plain = self.terrain.plain
        self.mobility = torch.zeros_like(gradient)
        if self.curvature is not None:
            diagonal = self.curvature.diagonal()
            self.mobility[:, :plain] = torch.where(diagonal > 0, 1 / diagonal, 0).nan_to_num(0, 0)
        if self.frozen is not None:
            self.mobility *= ~self.frozen
        beyond, slopes = walls.measure(self.point.values)
        held, touch = walls.held(beyond), beyond > -TOUCHING
        self._face(slopes, touch)
        self._face(slopes, touch & (held | ((self._normal @ gradient[..., None])[..., 0] >= 0)))
        if self.terrain.near_circle:
            circle = slice(-self.terrain.layout.states, None)
            self._contrasts = _contrasts(beyond[:, circle], slopes[:, circle])

    def _face(self, slopes: Tensor, touch: Tensor) -> None:
        """Take these walls as touched. `_normal` times a gradient gives their multipliers."""
        self.touch, self.slopes = touch, slopes * touch[..., None]
        self._normal = normal_map(self.slopes, self.mobility)

    def along(self, gradients: Tensor) -> Tensor:
        """Gradients (batch, k, size) without what the bounds and the walls push back."""
        if self.terrain.walls is not None:
            gradients = gradients - gradients @ self._normal.mT @ self.slopes
        return gradients if self.frozen is None else gradients.masked_fill(self.frozen[:, None], 0)

    def tangent(self, steps: Tensor) -> Tensor:
        """Steps (batch, k, size) turned along the bounds and walls: the transpose of `along`."""
        if self.frozen is not None:
            steps = steps.masked_fill(self.frozen[:, None], 0)
        if self.terrain.walls is not None:
            steps = steps - steps @ self.slopes.mT @ self._normal
        return steps


def _contrasts(beyond: Tensor, slopes: Tensor) -> Tensor:
    """Where several roots are near the unit circle, the gradient (batch, k, size) in the log of
    each one's distance, less their mean. The point's stiffness covers only that mean."""
    near = beyond > 10 * (NEAR_CIRCLE - 1)
    count = near.sum(1)[:, None, None]
    rates = (
        slopes.nan_to_num(0, 0, 0) * (near / (1 - LARGEST_ROOT - beyond.clamp(max=0)))[..., None]
    )
    contrasts = (rates - rates.sum(1, keepdim=True) / count.clamp(min=1)) * near[..., None]
    return contrasts[:, (near & (count[..., 0] > 1)).any(0)]
