"""Quasi-Newton ascent of a batch: limited-memory BFGS on top of the curvature in `geometry`.

That curvature plays the part of the EM step in Jamshidian and Jennrich's acceleration of EM, and
the remembered steps learn what it misses. Every round is one pass for each member, whether that
member is taking a new step or shortening one, so no member waits for another's line search.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pyrossm.inference.geometry import Geometry, Terrain
from pyrossm.inference.ledger import Ledger, Status, Watch
from pyrossm.inference.objective import Point
from pyrossm.inference.trees import choose, take, where_true

MEMORY = 50
_SUFFICIENT = 1e-4
_RETRIES = 14
_CLOSE_ENOUGH = 1e-4
"""A member that can find no higher point has converged if its predicted gain is below this."""


class _Heading(NamedTuple):
    """An accepted point and the direction to search from it."""

    coordinates: Tensor
    height: Tensor
    degenerate: Tensor
    gradient: Tensor
    direction: Tensor
    gain: Tensor
    mobility: Tensor
    touch: Tensor


class _State(NamedTuple):
    members: Tensor
    heading: _Heading
    length: Tensor  # of the next trial step; 0 to start afresh from the accepted point
    failures: Tensor
    fresh: Tensor  # whether the direction owes nothing to memory
    steps: Tensor  # (batch, memory, size), oldest first
    changes: Tensor  # the fall in the gradient over each of those steps


def climb(
    terrain: Terrain,
    ledger: Ledger,
    members: Tensor,
    start: Point,
    tol: float,
    max_iter: int,
    watch: Watch | None = None,
    frozen: Tensor | None = None,
) -> None:
    """Raise `members` from `start` until each has a status. `frozen` has a row for each ledger member.

    A member converges when the gain that the quadratic model still predicts is below `tol`.
    """
    surface = terrain.surface
    nothing = start.coordinates[:, None][:, :0]
    geometry = Geometry(terrain, start, None if frozen is None else frozen[members])
    heading, ones = _heading(geometry, nothing, nothing), torch.ones_like(start.height)
    state = _State(members, heading, ones, 0 * members, ones.bool(), nothing, nothing)
    status = _verdict(ledger, state, tol, max_iter)
    while True:
        if status.any():
            ledger.status[state.members] = status
            state = take(state, where_true(status == Status.RUNNING))
            if not len(state.members):
                return
        old = state.heading
        trial = old.coordinates + state.length[:, None] * old.direction
        trial, inside = terrain.inside(trial, old.mobility, old.touch)
        point = surface.evaluate(trial, ledger.problem[state.members])
        geometry = Geometry(terrain, point, None if frozen is None else frozen[state.members])
        state, moved, stuck = _advance(state, geometry, inside, surface.rounding(point))
        ledger.move(state.members, point, moved, "quasi_newton")
        status = _verdict(ledger, state, tol, max_iter)
        if stuck.any():
            close = state.heading.gain < _CLOSE_ENOUGH + 10 * surface.rounding(point).nan_to_num(
                0, 0
            )
            status = torch.where(
                stuck, torch.where(close, Status.CONVERGED, Status.STALLED), status
            )
        if watch is not None:
            seen = watch(state.members, point, state.heading.gain)
            status = torch.where(
                moved & (seen != Status.RUNNING) & (status != Status.CONVERGED), seen, status
            )


def _verdict(ledger: Ledger, state: _State, tol: float, max_iter: int) -> Tensor:
    capped = (ledger.iterations[state.members] >= max_iter) * Status.MAX_ITER
    return torch.where(state.heading.gain <= tol, Status.CONVERGED, capped)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.linalg.vecdot(a, b)


def _advance(
    state: _State, geometry: Geometry, inside: Tensor, rounding: Tensor
) -> tuple[_State, Tensor, Tensor]:
    """Judge the trial points. Returns the new state, who moved, and who can go no further."""
    old, point = state.heading, geometry.point
    step = point.coordinates - old.coordinates
    before, after = _dot(step, old.gradient), _dot(step, geometry.gradient)
    rise = point.height - old.height
    valid = inside & point.height.isfinite() & (point.statistics.degenerate == old.degenerate)
    # Where rounding hides the rise, the mean slope along the step still measures it.
    enough = rise >= _SUFFICIENT * before
    hidden = (before < 10 * rounding) & (rise >= -rounding) & (after.abs() < 0.9 * before)
    moved = valid & (before > 0) & (enough | hidden)
    restarted = state.length == 0

    curved = (moved & (before - after > 1e-10 * before))[:, None]
    steps = _remember(state.steps, torch.where(curved, step, 0), restarted)
    changes = _remember(
        state.changes, torch.where(curved, old.gradient - geometry.gradient, 0), restarted
    )
    heading = choose(moved | restarted, _heading(geometry, steps, changes), old)

    # After a step along which the slope did not fall, stride further; after a failed one, go to
    # the top of the parabola through what is known.
    stride = torch.where(moved & ~curved[:, 0], (3 * state.length).clamp(min=1), 1)
    shrink = torch.where(valid, before / (2 * (before - rise)), 0.25).nan_to_num(0.25)
    length = torch.where(moved | restarted, stride, state.length * shrink.clamp(0.1, 0.5))
    failures = torch.where(moved | restarted, 0, state.failures + 1)
    exhausted = (failures > _RETRIES) | (
        (failures > 2) & (length * old.gain < 1e-3 * rounding.nan_to_num(0, 0))
    )
    fresh = restarted | (state.fresh & ~moved)
    state = _State(
        state.members, heading, length.masked_fill(exhausted, 0), failures, fresh, steps, changes
    )
    return state, moved, exhausted & fresh


def _remember(rows: Tensor, newest: Tensor, forget: Tensor) -> Tensor:
    kept = min(MEMORY, 3 * rows.shape[2]) - 1
    rows = torch.cat([rows[:, -kept:], newest[:, None]], 1)
    return rows.masked_fill(forget[:, None, None], 0) if forget.any() else rows


def _heading(geometry: Geometry, steps: Tensor, changes: Tensor) -> _Heading:
    """The two-loop recursion, each loop written as one triangular solve."""
    point, gradient = geometry.point, geometry.gradient[..., None]
    if not steps.shape[1]:
        direction = geometry.tangent(geometry.solve(gradient))
    else:
        steps, changes = geometry.tangent(steps.mT).mT, geometry.along(changes.mT).mT
        products = steps @ changes.mT
        curvatures = products.diagonal(dim1=1, dim2=2)
        usable = (curvatures > 0)[..., None]
        if geometry.frozen is not None or geometry.terrain.walls is not None:
            steps, changes, products = (
                steps * usable,
                changes * usable,
                products * usable * usable.mT,
            )
        curvatures = torch.where(usable, curvatures[..., None], 1)
        products.diagonal(dim1=1, dim2=2).copy_(curvatures[..., 0])
        first = torch.linalg.solve_triangular(products, steps @ gradient, upper=True)
        inner = geometry.tangent(geometry.solve(gradient - changes.mT @ first))
        second = curvatures * first - changes @ inner
        direction = inner + steps.mT @ torch.linalg.solve_triangular(
            products.mT, second, upper=False
        )
    direction = direction[..., 0]
    gain = (_dot(direction, geometry.gradient) / 2).abs().nan_to_num(torch.inf)
    return _Heading(
        point.coordinates,
        point.height,
        point.statistics.degenerate,
        geometry.gradient,
        direction,
        gain,
        geometry.mobility,
        geometry.touch,
    )
