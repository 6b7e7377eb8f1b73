"""EM iterations on a batch: a few to open an accelerated fit, or textbook EM to the end."""

import torch
from torch import Tensor

from pyrossm.inference.ascent import climb
from pyrossm.inference.expectation import Expectation
from pyrossm.inference.geometry import Geometry, Terrain
from pyrossm.inference.ledger import Ledger, Status, Watch
from pyrossm.inference.mstep import m_step
from pyrossm.inference.objective import Point
from pyrossm.inference.trees import choose, take, where_true

OPENING = 5


def open_with_em(
    terrain: Terrain, ledger: Ledger, members: Tensor, point: Point, rounds: int
) -> Point:
    """EM takes long and safe strides from a rough start. A step that fails to gain is not taken."""
    surface = terrain.surface
    for _ in range(rounds):
        trial = surface.at_values(m_step(surface, point, exact=False), point.problem)
        gained = (trial.height > point.height) & _same_rank(trial, point)
        ledger.move(members, trial, gained, "em")
        point = choose(gained, trial, point)
    return point


def _same_rank(a: Point, b: Point) -> Tensor:
    return a.statistics.degenerate == b.statistics.degenerate


def textbook_em(
    terrain: Terrain,
    ledger: Ledger,
    members: Tensor,
    point: Point,
    tol: float,
    max_iter: int,
    watch: Watch,
) -> None:
    """Iterate until each member has a status. What EM cannot move is climbed directly (ECME).

    EM's rises shrink geometrically, so the gain that remains is their sum, not the last of them.
    """
    surface, last = terrain.surface, torch.full_like(point.height, torch.nan)
    ledger.status[members] = Status.RUNNING if max_iter else Status.MAX_ITER
    while max_iter and len(members):
        trial = surface.at_values(m_step(surface, point), point.problem)
        trial = _climb_stuck(terrain, ledger, members, trial)
        rise, rounding = trial.height - point.height, surface.rounding(point)
        held = (rise >= -1000 * rounding) & _same_rank(trial, point)
        ledger.move(members, trial, held, "em")
        point = choose(held, trial, point)

        geometry = Geometry(terrain, point)
        direction = geometry.solve(geometry.gradient[..., None])[..., 0]
        gain = torch.linalg.vecdot(direction, geometry.gradient) / 2
        remaining = torch.where(rise < last, rise.square() / (last - rise), torch.inf)
        settled = (gain < tol) & ((remaining < tol) | (rise.abs() <= rounding))
        status = watch(members, point, gain)
        capped = (ledger.iterations[members] >= max_iter) & (status == Status.RUNNING)
        status = torch.where(settled, Status.CONVERGED, status.masked_fill(capped, Status.MAX_ITER))
        ledger.status[members] = status = status.masked_fill(~held, Status.DESCENDED)
        last = rise
        if status.any():
            going = where_true(status == Status.RUNNING)
            members, point, last = members[going], take(point, going), last[going]


def _climb_stuck(terrain: Terrain, ledger: Ledger, members: Tensor, point: Point) -> Point:
    stuck = Expectation(terrain.surface, point).stuck()
    if not stuck.any():
        return point
    inner = Ledger(point)
    running = inner.running()
    climb(terrain, inner, running, take(point, running), 0.0, 1, frozen=~stuck)
    ledger.passes[members] += inner.passes
    ledger.count(members[inner.iterations > 0], "direct")
    return terrain.surface.evaluate(inner.coordinates, point.problem)
