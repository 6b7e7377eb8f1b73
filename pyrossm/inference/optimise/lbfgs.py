"""L-BFGS for a batch of maximisations, with a backtracking line search on Armijo's condition
(Nocedal and Wright 2006, sections 7.2 and 3.1). Bounds and constraints are met by projection.

The initial inverse Hessian is the `preconditioner`. It plays the part of the EM step in the
quasi-Newton acceleration of EM by Jamshidian and Jennrich (1997), and the history learns what it
misses. Every round is one pass for each member, whether that member is taking a new step or
shortening one, so no member waits for another's line search.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from pyrossm.inference.objective import Point
from pyrossm.inference.optimise.lbfgs_history import LBFGSHistory
from pyrossm.inference.optimise.preconditioner import Preconditioner, SearchSpace
from pyrossm.inference.optimise.trace import Status, Trace, Watch
from pyrossm.inference.pytree import choose

_SUFFICIENT = 1e-4
_RETRIES = 14
_CLOSE_ENOUGH = 1e-4
"""A member that can find no higher point has converged if its predicted gain is below this."""


class SearchDirection(NamedTuple):
    """An accepted point and the direction to search from it."""

    coordinates: Tensor
    objective_value: Tensor
    rounding: Tensor
    degenerate: Tensor
    gradient: Tensor
    direction: Tensor
    gain: Tensor
    inverse_metric: Tensor
    active: Tensor


class LBFGSState(NamedTuple):
    """The members that are still running."""

    members: Tensor
    search: SearchDirection
    length: Tensor  # of the next trial step; 0 to start afresh from the accepted point
    failures: Tensor
    fresh: Tensor  # whether the direction owes nothing to memory
    history: LBFGSHistory

    def restarted(self, rows: Tensor, coordinates: Tensor) -> "LBFGSState":
        """This state, with the members at `rows` to start afresh from `coordinates`."""
        moved = self.search.coordinates.index_copy(0, rows, coordinates)
        search = self.search._replace(coordinates=moved)
        return self._replace(search=search, length=self.length.index_fill(0, rows, 0))


@dataclass
class LBFGS:
    """A member converges when the gain that the quadratic model still predicts is below `tol`."""

    space: SearchSpace
    trace: Trace
    tol: float
    max_iter: int
    watch: Watch | None = None
    frozen: Tensor | None = None  # (trace members, size): coordinates that must not move

    def run(self, members: Tensor, start: Point) -> None:
        """Maximise `members` from `start` until each has a status in the trace."""
        running = self.begin(members, start)
        while len(running.members):
            running = self.step(running)

    def begin(self, members: Tensor, start: Point) -> LBFGSState:
        history = LBFGSHistory.empty(start.coordinates)
        ones = torch.ones_like(start.objective_value)
        search = _search_direction(self._preconditioner(members, start), history)
        running = LBFGSState(members, search, ones, 0 * members, ones.bool(), history)
        return self.trace.retire(running, self._convergence(running))

    def step(self, running: LBFGSState) -> LBFGSState:
        """One pass for every running member. Returns those that go on."""
        members, old = running.members, running.search
        trial = old.coordinates + running.length[:, None] * old.direction
        trial, inside = self.space.inside(trial, old.inverse_metric, old.active)
        point = self.space.objective.evaluate(trial, self.trace.problem[members])
        running, moved, stuck = _advance(running, self._preconditioner(members, point), inside)
        self.trace.move(members, point, moved, "quasi_newton")
        status, gain = self._convergence(running), running.search.gain
        # Dozens of steps that yield a sliver of what is predicted are a zigzag in a corner.
        stuck |= self.trace.recent_rise(members) < (gain / 100).clamp(max=_CLOSE_ENOUGH)
        if stuck.any():
            close = gain < _CLOSE_ENOUGH + 10 * old.rounding
            status = torch.where(
                stuck, torch.where(close, Status.CONVERGED, Status.STALLED), status
            )
        if self.watch is not None:
            seen = self.watch(members, point, gain)
            heeded = moved & (seen != Status.RUNNING) & (status != Status.CONVERGED)
            status = torch.where(heeded, seen, status)
        return self.trace.retire(running, status)

    def _preconditioner(self, members: Tensor, point: Point) -> Preconditioner:
        return Preconditioner(
            self.space, point, None if self.frozen is None else self.frozen[members]
        )

    def _convergence(self, running: LBFGSState) -> Tensor:
        capped = (self.trace.iterations[running.members] >= self.max_iter) * Status.MAX_ITER
        return torch.where(running.search.gain <= self.tol, Status.CONVERGED, capped)


def _advance(
    running: LBFGSState, preconditioner: Preconditioner, inside: Tensor
) -> tuple[LBFGSState, Tensor, Tensor]:
    """Accept or reject each trial point. Returns the new state, the mask of the members that moved,
    and that of those whose line search failed with no history left to drop."""
    old, point, length = running.search, preconditioner.point, running.length
    step = point.coordinates - old.coordinates
    before, after = vecdot(step, old.gradient), vecdot(step, preconditioner.gradient)
    rise = point.objective_value - old.objective_value
    valid = (
        inside & point.objective_value.isfinite() & (point.statistics.degenerate == old.degenerate)
    )
    # Where rounding hides the rise, the directional derivatives at the step's ends still show it.
    hidden = (before < 10 * old.rounding) & (rise >= -old.rounding) & (after.abs() < 0.9 * before)
    moved = valid & (before > 0) & ((rise >= _SUFFICIENT * before) | hidden)
    restarted = length == 0
    arrived = moved | restarted

    curved = moved & (before - after > 1e-10 * before)
    change = (old.gradient - preconditioner.gradient).where(curved[:, None], 0)
    history = running.history.remember(step.where(curved[:, None], 0), change, restarted)
    search = choose(arrived, _search_direction(preconditioner, history), old)

    # After a step along which the derivative did not fall, go further. After a failed one, go to
    # the top of the parabola through what is known.
    stride = torch.where(moved & ~curved, (3 * length).clamp(min=1), 1)
    shrink = torch.where(valid, before / (2 * (before - rise)), 0.25).nan_to_num(0.25)
    length = torch.where(arrived, stride, length * shrink.clamp(0.1, 0.5))
    failures = torch.where(arrived, 0, running.failures + 1)
    futile = (failures > 2) & (length * old.gain < 1e-3 * old.rounding)
    exhausted = futile | (failures > _RETRIES)
    fresh = restarted | (running.fresh & ~moved)
    length = length.masked_fill(exhausted, 0)
    running = LBFGSState(running.members, search, length, failures, fresh, history)
    return running, moved, exhausted & fresh


def _search_direction(preconditioner: Preconditioner, history: LBFGSHistory) -> SearchDirection:
    point, direction = preconditioner.point, history.direction(preconditioner)
    return SearchDirection(
        point.coordinates,
        point.objective_value,
        preconditioner.space.objective.rounding(point),
        point.statistics.degenerate,
        preconditioner.gradient,
        direction,
        (vecdot(direction, preconditioner.gradient) / 2).abs().nan_to_num(torch.inf),
        preconditioner.inverse_metric,
        preconditioner.active,
    )
