"""An occasional check of each start's roots and zeros, which would cost too much in every pass.

A moving average that has become non-invertible moves to its invertible image. A start that needs
dearer steps stops as `STALLED`, and `multistart` takes it up again in the `careful` search space.
Such a start is near the unit circle, or is a slow one in which a drift passes through a moving
average: as a zero nears 1, the drift must grow without limit to keep the mean of y.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from pyrossm.inference.objective import Likelihood, Point
from pyrossm.inference.optimise.lbfgs import LBFGSState
from pyrossm.inference.optimise.mean_parameters import Concentrated, solve_means
from pyrossm.inference.optimise.preconditioner import NEAR_CIRCLE, SearchSpace, circle_constraints
from pyrossm.inference.optimise.trace import Status, Trace
from pyrossm.inference.pytree import Array, take, to_host
from pyrossm.inference.starts.moving_averages import moving_averages

_PASSES = 6
"""The passes between two checks of a start."""

_FAR_OUTSIDE = 1.05
"""The modulus beyond which a zero is reflected during the search. A nearer one often comes back."""

_SLOW = 100
"""The iterations after which a start with a drift in a moving average counts as slow."""


class RootMonitor:
    """Methods take `members`, which are positions in the trace, and at least one."""

    def __init__(self, likelihood: Likelihood, trace: Trace, max_iter: int) -> None:
        self.likelihood, self.trace, self.max_iter = likelihood, trace, max_iter
        self.parameterisation = parameterisation = likelihood.parameterisation
        self.constraints = circle_constraints(likelihood)
        self.averages = moving_averages(parameterisation)
        self.concentrate = bool(self.averages) and parameterisation.drifting_start
        self.has_roots = bool(self.constraints.circle or self.constraints.averages)
        self.may_stop = self.has_roots or self.concentrate

    @cached_property
    def careful(self) -> SearchSpace:
        """The search space with the unit circle as a constraint, and if need be the means
        concentrated out."""
        objective = Concentrated(self.likelihood) if self.concentrate else self.likelihood
        return SearchSpace(objective).with_circle()

    def check(self, running: LBFGSState, careful: bool) -> LBFGSState:
        """The members that go on. If they are in the `careful` space already, all do."""
        trace, stopping = self.trace, self.may_stop and not careful
        if not (stopping or self.averages):
            return running
        rows = np.flatnonzero(trace.passes[running.members] % _PASSES == 0)
        if not len(rows):
            return running
        members = running.members[rows]
        if len(moved := self.invert(members, _FAR_OUTSIDE)):
            running = running.restarted(rows[moved], take(trace.coordinates, members[moved]))
        if not stopping:
            return running
        status = np.zeros_like(running.members)
        status[rows] = self.needs_care(members) * Status.STALLED
        return trace.retire(running, status)

    def needs_care(self, members: Array) -> Array:
        """Which members must go on in the `careful` search space."""
        out = (self.trace.iterations[members] > _SLOW) & self.concentrate
        if self.has_roots:
            out |= to_host(self.constraints.largest_root(self._values(members))) > NEAR_CIRCLE
        return out

    def inside_circle(self, members: Array, space: SearchSpace) -> Point:
        """The members' points. One that a long step took beyond `LARGEST_ROOT` is moved back."""
        old, problem = self.trace.position(members)
        inverse_metric = torch.zeros_like(old)
        inverse_metric[:, : space.unfactored] = 1
        coordinates = space.inside(old, inverse_metric, None)[0]
        point = self.likelihood.evaluate(coordinates, problem)
        self.trace.move(members, point, to_host((coordinates != old).any(1)), "boundary")
        return point

    def invert(self, members: Array, modulus: float) -> Array:
        """Move those with a zero beyond `modulus` to their invertible image, where the declaration
        allows that and the objective value is no lower. Returns their positions in `members`."""
        likelihood, parameterisation, trace = self.likelihood, self.parameterisation, self.trace
        if not self.averages:
            return members[:0]
        values = self._values(members)
        zeros = torch.stack([block.largest_zero(values) for block in self.averages]).amax(0)
        rows = np.flatnonzero(
            (to_host(zeros) > modulus) & (trace.iterations[members] < self.max_iter)
        )
        if not len(rows):
            return rows
        members, values = members[rows], take(values, rows)
        for block in self.averages:
            values = block.inverted(values)
        point = likelihood.at_values(values, take(trace.problem, members))
        if {"m0", "drift", "B"} & set(parameterisation.estimated):
            point = solve_means(likelihood, point)
        value = to_host(point.objective_value)
        taken = np.isfinite(value)
        if not parameterisation.polynomials or likelihood.penalty is not None:
            # A named polynomial's image is exact, so there a fall is rounding.
            taken &= value >= trace.objective_value[members] - 1000 * likelihood.rounding(point)
        for group in parameterisation.groups:
            taken &= to_host(group.domain.check(point.values[:, group.at]))
        if parameterisation.constraints:
            taken &= to_host(parameterisation.constraints.hold(point.values))
        trace.move(members, point, taken, "direct")
        return rows[taken]

    def _values(self, members: Array) -> Tensor:
        return self.parameterisation.natural(take(self.trace.coordinates, members))
