"""The edges of the parameter space."""

import torch
from torch import Tensor

from pyrossm.inference.objective import Point
from pyrossm.inference.optimise.preconditioner import Geometry, Terrain
from pyrossm.inference.optimise.trace import Ledger
from pyrossm.inference.pytree import put, take, where_true
from pyrossm.model.parameterisation.constraints import TOUCHING
from pyrossm.model.parameterisation.linear import Layout


def settle(terrain: Terrain, ledger: Ledger, members: Tensor, point: Point) -> tuple[Point, Tensor]:
    """Move variances off zero if they do not belong there, and onto it if they do.

    The gradient in a root vanishes at zero either way, so the climb cannot tell. Returns the
    points, and the mask of those that changed.
    """
    surface, changed = terrain.surface, torch.zeros_like(point.height, dtype=torch.bool)
    for release in (True, False) if terrain.roots else ():
        moved = [g.released() if release else g.snapped() for g in Geometry(terrain, point).roots]
        coordinates = torch.cat([point.coordinates[:, : terrain.plain], *moved], 1)
        trying = where_true((coordinates != point.coordinates).any(1) & ~changed)
        if not len(trying):
            continue
        old = take(point, trying)
        trial = surface.evaluate(coordinates[trying], old.problem)
        taken = trial.height - old.height >= surface.rounding(old) * (1 if release else -1)
        taken &= trial.statistics.degenerate == old.statistics.degenerate
        ledger.move(members[trying], trial, taken, "boundary")
        point = put(point, trying[taken], take(trial, where_true(taken)))
        changed[trying[taken]] = True
    return point, changed


def on_boundary(layout: Layout, coordinates: Tensor) -> Tensor:
    """The parameters (batch, size) at a bound, in a singular block, or stopped by a wall."""
    values = layout.natural(coordinates)
    out = torch.cat([group.domain.on_edge(values[:, group.at]) for group in layout.groups], 1)
    if walls := layout.walls.with_circle:
        beyond, slopes = walls.measure(values)
        touched = beyond > -TOUCHING
        if walls.exact:
            touched[:, : layout.states] = False
        out |= ((slopes != 0) & touched[..., None]).any(1)
    return out
