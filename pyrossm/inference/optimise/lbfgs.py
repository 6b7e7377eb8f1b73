"""Quasi-Newton ascent of a batch: limited-memory BFGS on top of the curvature in `geometry`.

That curvature plays the part of the EM step in Jamshidian and Jennrich's acceleration of EM, and
the remembered steps learn what it misses. Every round is one pass for each member, whether that
member is taking a new step or shortening one, so no member waits for another's line search.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from pyrossm.inference.objective import Point
from pyrossm.inference.optimise.lbfgs_history import Secants
from pyrossm.inference.optimise.preconditioner import Geometry, Terrain
from pyrossm.inference.optimise.trace import Ledger, Status, Watch
from pyrossm.inference.pytree import choose

_SUFFICIENT = 1e-4
_RETRIES = 14
_CLOSE_ENOUGH = 1e-4
"""A member that can find no higher point has converged if its predicted gain is below this."""


class Heading(NamedTuple):
    """An accepted point and the direction to search from it."""

    coordinates: Tensor
    height: Tensor
    rounding: Tensor
    degenerate: Tensor
    gradient: Tensor
    direction: Tensor
    gain: Tensor
    mobility: Tensor
    touch: Tensor


class Climbers(NamedTuple):
    """The members that are still climbing."""

    members: Tensor
    heading: Heading
    length: Tensor  # of the next trial step; 0 to start afresh from the accepted point
    failures: Tensor
    fresh: Tensor  # whether the direction owes nothing to memory
    secants: Secants

    def restarted(self, rows: Tensor, coordinates: Tensor) -> "Climbers":
        """The same, with the members at `rows` to start afresh from `coordinates`."""
        moved = self.heading.coordinates.index_copy(0, rows, coordinates)
        heading = self.heading._replace(coordinates=moved)
        return self._replace(heading=heading, length=self.length.index_fill(0, rows, 0))


@dataclass
class Ascent:
    """A member converges when the gain that the quadratic model still predicts is below `tol`."""

    terrain: Terrain
    ledger: Ledger
    tol: float
    max_iter: int
    watch: Watch | None = None
    frozen: Tensor | None = None  # (ledger members, size): coordinates that must not move

    def run(self, members: Tensor, start: Point) -> None:
        """Raise `members` from `start` until each has a status in the ledger."""
        climbers = self.begin(members, start)
        while len(climbers.members):
            climbers = self.step(climbers)

    def begin(self, members: Tensor, start: Point) -> Climbers:
        secants, ones = Secants.empty(start.coordinates), torch.ones_like(start.height)
        heading = _heading(self._geometry(members, start), secants)
        climbers = Climbers(members, heading, ones, 0 * members, ones.bool(), secants)
        return self.ledger.retire(climbers, self._verdict(climbers))

    def step(self, climbers: Climbers) -> Climbers:
        """One pass for every climber. Returns those that go on."""
        members, old = climbers.members, climbers.heading
        trial = old.coordinates + climbers.length[:, None] * old.direction
        trial, inside = self.terrain.inside(trial, old.mobility, old.touch)
        point = self.terrain.surface.evaluate(trial, self.ledger.problem[members])
        climbers, moved, stuck = _advance(climbers, self._geometry(members, point), inside)
        self.ledger.move(members, point, moved, "quasi_newton")
        status, gain = self._verdict(climbers), climbers.heading.gain
        # Dozens of steps that yield a sliver of what is predicted are a zigzag in a corner.
        stuck |= self.ledger.recent_rise(members) < (gain / 100).clamp(max=_CLOSE_ENOUGH)
        if stuck.any():
            close = gain < _CLOSE_ENOUGH + 10 * old.rounding
            status = torch.where(
                stuck, torch.where(close, Status.CONVERGED, Status.STALLED), status
            )
        if self.watch is not None:
            seen = self.watch(members, point, gain)
            heeded = moved & (seen != Status.RUNNING) & (status != Status.CONVERGED)
            status = torch.where(heeded, seen, status)
        return self.ledger.retire(climbers, status)

    def _geometry(self, members: Tensor, point: Point) -> Geometry:
        return Geometry(self.terrain, point, None if self.frozen is None else self.frozen[members])

    def _verdict(self, climbers: Climbers) -> Tensor:
        capped = (self.ledger.iterations[climbers.members] >= self.max_iter) * Status.MAX_ITER
        return torch.where(climbers.heading.gain <= self.tol, Status.CONVERGED, capped)


def _advance(
    climbers: Climbers, geometry: Geometry, inside: Tensor
) -> tuple[Climbers, Tensor, Tensor]:
    """Judge the trial points. Returns the climbers, who moved, and who can go no further."""
    old, point, length = climbers.heading, geometry.point, climbers.length
    step = point.coordinates - old.coordinates
    before, after = vecdot(step, old.gradient), vecdot(step, geometry.gradient)
    rise = point.height - old.height
    valid = inside & point.height.isfinite() & (point.statistics.degenerate == old.degenerate)
    # Where rounding hides the rise, the slopes at the two ends of the step still show it.
    hidden = (before < 10 * old.rounding) & (rise >= -old.rounding) & (after.abs() < 0.9 * before)
    moved = valid & (before > 0) & ((rise >= _SUFFICIENT * before) | hidden)
    restarted = length == 0
    arrived = moved | restarted

    curved = moved & (before - after > 1e-10 * before)
    change = (old.gradient - geometry.gradient).where(curved[:, None], 0)
    secants = climbers.secants.remember(step.where(curved[:, None], 0), change, restarted)
    heading = choose(arrived, _heading(geometry, secants), old)

    # After a step along which the slope did not fall, stride further. After a failed one, go to
    # the top of the parabola through what is known.
    stride = torch.where(moved & ~curved, (3 * length).clamp(min=1), 1)
    shrink = torch.where(valid, before / (2 * (before - rise)), 0.25).nan_to_num(0.25)
    length = torch.where(arrived, stride, length * shrink.clamp(0.1, 0.5))
    failures = torch.where(arrived, 0, climbers.failures + 1)
    futile = (failures > 2) & (length * old.gain < 1e-3 * old.rounding)
    exhausted = futile | (failures > _RETRIES)
    fresh = restarted | (climbers.fresh & ~moved)
    length = length.masked_fill(exhausted, 0)
    climbers = Climbers(climbers.members, heading, length, failures, fresh, secants)
    return climbers, moved, exhausted & fresh


def _heading(geometry: Geometry, secants: Secants) -> Heading:
    point, direction = geometry.point, secants.direction(geometry)
    return Heading(
        point.coordinates,
        point.height,
        geometry.terrain.surface.rounding(point),
        point.statistics.degenerate,
        geometry.gradient,
        direction,
        (vecdot(direction, geometry.gradient) / 2).abs().nan_to_num(torch.inf),
        geometry.mobility,
        geometry.touch,
    )
