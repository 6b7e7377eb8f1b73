"""Maxima on the edge of the parameter space: finding them, and naming the parameters there.

A variance belongs at zero if its gradient there is negative, which is the Karush-Kuhn-Tucker
condition (Nocedal and Wright 2006, section 12.3). `cholesky` proposes the moves that test it.
"""

import numpy as np
import torch
from torch import Tensor

from pyrossm.inference.objective import Point
from pyrossm.inference.optimise.preconditioner import NEAR_CIRCLE, Preconditioner, SearchSpace
from pyrossm.inference.optimise.trace import Trace
from pyrossm.inference.pytree import Array, put, take, to_host, where
from pyrossm.model.parameterisation.constraints import ACTIVE
from pyrossm.model.parameterisation.interface import Parameterisation


def settle(space: SearchSpace, trace: Trace, members: Array, point: Point) -> tuple[Point, Array]:
    """Move variances off zero if they do not belong there, and onto it if they do.

    The gradient in a Cholesky factor vanishes at zero either way, so L-BFGS cannot tell. Returns
    the points, and the mask of those that changed.
    """
    objective, changed = space.objective, np.zeros(len(members), bool)
    start, factors = point, Preconditioner(space, point).factors
    for release in (True, False) if factors else ():
        moved = [group.released() if release else group.snapped() for group in factors]
        coordinates = torch.cat([start.coordinates[:, : space.unfactored], *moved], 1)
        trying = to_host((coordinates != start.coordinates).any(1)) & ~changed
        if not trying.any():
            continue
        old, rows = where(trying, start), trying.nonzero()[0]
        trial = objective.evaluate(take(coordinates, rows), old.problem)
        rise = to_host(trial.objective_value - old.objective_value)
        taken = rise >= objective.rounding(old) * (1 if release else -1)
        taken &= to_host(trial.statistics.degenerate == old.statistics.degenerate)
        trace.move(members[rows], trial, taken, "boundary")
        point = put(point, rows[taken], where(taken, trial))
        changed[rows[taken]] = True
    return point, changed


def on_boundary(parameterisation: Parameterisation, coordinates: Tensor) -> Tensor:
    """The parameters (batch, size) at a bound, in a singular block, or stopped by a constraint."""
    values = parameterisation.natural(coordinates)
    out = torch.cat(
        [group.domain.on_edge(values[:, group.at]) for group in parameterisation.groups], 1
    )
    constraints = parameterisation.constraints.with_circle
    only_circle = constraints.circle and not parameterisation.constraints
    if constraints and not (only_circle and constraints.largest_root(values).max() < NEAR_CIRCLE):
        violation, gradients = constraints.measure(values)
        active = violation > -ACTIVE
        if constraints.exact:
            active[:, : parameterisation.states] = False
        out |= ((gradients != 0) & active[..., None]).any(1)
    return out
