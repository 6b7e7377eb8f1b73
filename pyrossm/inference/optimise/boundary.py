"""Maxima on the edge of the parameter space: finding them, and naming the parameters there.

A variance belongs at zero if its gradient there is negative, which is the Karush-Kuhn-Tucker
condition (Nocedal and Wright 2006, section 12.3). `cholesky` proposes the moves that test it.
"""

import torch
from torch import Tensor

from pyrossm.inference.objective import Point
from pyrossm.inference.optimise.preconditioner import Preconditioner, SearchSpace
from pyrossm.inference.optimise.trace import Trace
from pyrossm.inference.pytree import put, take, where_true
from pyrossm.model.parameterisation.constraints import ACTIVE
from pyrossm.model.parameterisation.interface import Parameterisation


def settle(space: SearchSpace, trace: Trace, members: Tensor, point: Point) -> tuple[Point, Tensor]:
    """Move variances off zero if they do not belong there, and onto it if they do.

    The gradient in a Cholesky factor vanishes at zero either way, so L-BFGS cannot tell. Returns
    the points, and the mask of those that changed.
    """
    objective, changed = space.objective, torch.zeros_like(point.objective_value, dtype=torch.bool)
    for release in (True, False) if space.factors else ():
        moved = [
            g.released() if release else g.snapped() for g in Preconditioner(space, point).factors
        ]
        coordinates = torch.cat([point.coordinates[:, : space.unfactored], *moved], 1)
        trying = where_true((coordinates != point.coordinates).any(1) & ~changed)
        if not len(trying):
            continue
        old = take(point, trying)
        trial = objective.evaluate(coordinates[trying], old.problem)
        taken = trial.objective_value - old.objective_value >= objective.rounding(old) * (
            1 if release else -1
        )
        taken &= trial.statistics.degenerate == old.statistics.degenerate
        trace.move(members[trying], trial, taken, "boundary")
        point = put(point, trying[taken], take(trial, where_true(taken)))
        changed[trying[taken]] = True
    return point, changed


def on_boundary(parameterisation: Parameterisation, coordinates: Tensor) -> Tensor:
    """The parameters (batch, size) at a bound, in a singular block, or stopped by a constraint."""
    values = parameterisation.natural(coordinates)
    out = torch.cat(
        [group.domain.on_edge(values[:, group.at]) for group in parameterisation.groups], 1
    )
    if constraints := parameterisation.constraints.with_circle:
        violation, gradients = constraints.measure(values)
        active = violation > -ACTIVE
        if constraints.exact:
            active[:, : parameterisation.states] = False
        out |= ((gradients != 0) & active[..., None]).any(1)
    return out
