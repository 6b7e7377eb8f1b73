"""L-BFGS for a batch of maximisations, with a backtracking line search on Armijo's condition
(Nocedal and Wright 2006, sections 7.2 and 3.1). Bounds and constraints are met by projection.

The initial inverse Hessian is the `preconditioner`. It plays the part of the EM step in the
quasi-Newton acceleration of EM by Jamshidian and Jennrich (1997), and the history learns what it
misses. Every round is one pass for each member, whether that member is taking a new step or
shortening one, so no member waits for another's line search.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vecdot

from pyrossm.inference.objective import Point
from pyrossm.inference.optimise.lbfgs_history import LBFGSHistory
from pyrossm.inference.optimise.preconditioner import Preconditioner, SearchSpace
from pyrossm.inference.optimise.trace import Status, Trace
from pyrossm.inference.pytree import Array, choose, take, to_device, to_host

_SUFFICIENT = 1e-4
_RETRIES = 14
_CLOSE_ENOUGH = 1e-4
"""A member that can find no higher point has converged if its predicted gain is below this."""

_FAR, _LONGEST = 2.0, 0.35
"""Whittle's information is a better guide than a pair from a step that gained more than the first
of these, which therefore empties the history. No step moves a lag's coefficient by more than the
second, since few longer ones end inside the stationary region."""


class SearchDirection(NamedTuple):
    """An accepted point and the direction to search from it."""

    coordinates: Tensor
    objective_value: Array
    rounding: Array
    degenerate: Array
    gradient: Tensor
    direction: Tensor
    gain: Array
    inverse_metric: Tensor
    active: Tensor


Watch = Callable[[Array, Point, Array, SearchDirection | None], Array]
"""From members, their points, their predicted gains and any directions to a status for each."""


class LBFGSState(NamedTuple):
    """The members that are still running."""

    members: Array
    search: SearchDirection
    length: Array  # of the next trial step; 0 to start afresh from the accepted point
    failures: Array
    fresh: Array  # whether the direction owes nothing to memory
    history: LBFGSHistory

    def restarted(self, rows: Array, coordinates: Tensor) -> "LBFGSState":
        """This state, with the members at `rows` to start afresh from `coordinates`."""
        moved = self.search.coordinates.index_copy(0, to_device(rows, coordinates), coordinates)
        length = self.length.copy()
        length[rows] = 0
        return self._replace(search=self.search._replace(coordinates=moved), length=length)


@dataclass
class LBFGS:
    """A member converges when the gain that the quadratic model still predicts is below `tol`."""

    space: SearchSpace
    trace: Trace
    tol: float
    max_iter: int
    watch: Watch | None = None
    frozen: Tensor | None = None  # (trace members, size): coordinates that must not move

    def run(self, members: Array, start: Point) -> None:
        """Maximise `members` from `start` until each has a status in the trace."""
        running = self.begin(members, start)
        while len(running.members):
            running = self.step(running)

    def begin(self, members: Array, start: Point) -> LBFGSState:
        history, ones = LBFGSHistory.empty(start.coordinates), np.ones(len(members))
        search = _search_direction(self._preconditioner(members, start), history)
        whittle = self.space.objective.whittle
        length = np.fmin(ones, _longest(search, whittle.at)) if whittle else ones
        running = LBFGSState(members, search, length, 0 * members, ones > 0, history)
        return self.trace.retire(running, self._convergence(running))

    @np.errstate(all="ignore")
    def step(self, running: LBFGSState) -> LBFGSState:
        """One pass for every running member. Returns those that go on."""
        members, old = running.members, running.search
        length = to_device(running.length[:, None], old.coordinates)
        trial = torch.addcmul(old.coordinates, length, old.direction)
        trial, inside = self.space.inside(trial, old.inverse_metric, old.active)
        point = self.space.objective.evaluate(trial, take(self.trace.problem, members))
        point = self.space.rescaled(point)
        running, moved, stuck = _advance(running, self._preconditioner(members, point), inside)
        self.trace.move(members, point, moved, "quasi_newton")
        status, gain = self._convergence(running), running.search.gain
        # Dozens of steps that yield a sliver of what is predicted are a zigzag in a corner.
        stuck |= self.trace.recent_rise(members) < np.minimum(gain / 100, _CLOSE_ENOUGH)
        if stuck.any():
            close = gain < _CLOSE_ENOUGH + 10 * old.rounding
            status = np.where(stuck, np.where(close, Status.CONVERGED, Status.STALLED), status)
        if self.watch is not None:
            seen = self.watch(members, point, gain, running.search)
            heeded = moved & (seen != Status.RUNNING) & (status != Status.CONVERGED)
            status = np.where(heeded, seen, status)
        return self.trace.retire(running, status)

    def _preconditioner(self, members: Array, point: Point) -> Preconditioner:
        frozen = None if self.frozen is None else take(self.frozen, members)
        return Preconditioner(self.space, point, frozen)

    def _convergence(self, running: LBFGSState) -> Array:
        capped = (self.trace.iterations[running.members] >= self.max_iter) * Status.MAX_ITER
        return np.where(running.search.gain <= self.tol, Status.CONVERGED, capped)


def _advance(
    running: LBFGSState, preconditioner: Preconditioner, inside: Array | bool
) -> tuple[LBFGSState, Array, Array]:
    """Accept or reject each trial point. Returns the new state, the mask of the members that moved,
    and that of those whose line search failed with no history left to drop."""
    old, point, length = running.search, preconditioner.point, running.length
    step, change = point.coordinates - old.coordinates, old.gradient - preconditioner.gradient
    before, fall = to_host(vecdot(step, old.gradient)), to_host(vecdot(step, change))
    value = to_host(point.objective_value)
    rise = value - old.objective_value
    valid = inside & (value > -np.inf) & (to_host(point.statistics.degenerate) == old.degenerate)
    # Where rounding hides the rise, the directional derivatives at the step's ends still show it.
    flatter = abs(before - fall) < 0.9 * before
    hidden = (before < 10 * old.rounding) & (rise >= -old.rounding) & flatter
    moved = valid & (before > 0) & ((rise >= _SUFFICIENT * before) | hidden)
    restarted = length == 0
    arrived = moved | restarted

    curved = moved & (fall > 1e-10 * before)
    whittle = preconditioner.space.objective.whittle
    far = moved & (rise > _FAR) if whittle else np.zeros_like(moved)
    history = running.history.remember(step, change, curved & ~far, restarted | far)
    search = old
    if arrived.any():
        search = choose(arrived, _search_direction(preconditioner, history), old)

    # After a step along which the derivative did not fall, go further. After a failed one, go to
    # the top of the parabola through what is known.
    stride = np.where(moved & ~curved, np.maximum(3 * length, 1), 1)
    if whittle:
        stride = np.fmin(stride, _longest(search, whittle.at))
    top = before / (2 * (before - rise))
    shrink = np.where(valid & ~np.isnan(top), np.minimum(np.maximum(top, 0.1), 0.5), 0.25)
    length = np.where(arrived, stride, length * shrink)
    failures = (running.failures + 1) * ~arrived
    futile = (failures > 2) & (length * old.gain < 1e-3 * old.rounding)
    exhausted = futile | (failures > _RETRIES)
    fresh = restarted | (running.fresh & ~moved)
    length[exhausted] = 0
    running = LBFGSState(running.members, search, length, failures, fresh, history)
    return running, moved, exhausted & fresh


def _longest(search: SearchDirection, at: Tensor) -> Array:
    """The length of the step that moves one of the coordinates `at` by `_LONGEST`."""
    return _LONGEST / abs(to_host(search.direction.index_select(1, at))).max(1).clip(1e-9, 1e9)


def _search_direction(preconditioner: Preconditioner, history: LBFGSHistory) -> SearchDirection:
    point, direction = preconditioner.point, history.direction(preconditioner)
    slope = to_host(vecdot(direction, preconditioner.gradient))
    return SearchDirection(
        point.coordinates,
        to_host(point.objective_value),
        preconditioner.space.objective.rounding(point),
        to_host(point.statistics.degenerate),
        preconditioner.gradient,
        direction,
        np.fmin(abs(slope) / 2, np.inf),
        preconditioner.inverse_metric,
        preconditioner.active,
    )
