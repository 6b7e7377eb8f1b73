"""An occasional look at the roots and zeros of each climb, which would cost too much in every pass.

A moving average that has become non-invertible moves to its invertible image. A climb that needs
dearer steps stops as `STALLED`, and the search takes it up again on the `careful` terrain. That is
one near the unit circle, and a slow one in which a drift passes through a moving average: as a
zero nears 1, the drift must grow without limit to keep the mean of y.
"""

import torch
from torch import Tensor

from pyrossm.inference.objective import Likelihood, Point
from pyrossm.inference.optimise.lbfgs import Climbers
from pyrossm.inference.optimise.mean_parameters import Concentrated, solve_means
from pyrossm.inference.optimise.preconditioner import NEAR_CIRCLE, Terrain
from pyrossm.inference.optimise.trace import Ledger, Status
from pyrossm.inference.pytree import where_true
from pyrossm.inference.starts.moving_averages import moving_averages

_PASSES = 6
"""Between two looks at a climb."""

_FAR_OUTSIDE = 1.05
"""The modulus beyond which a zero is reflected during a climb. From nearer it often comes back."""

_SLOW = 100
"""Iterations."""


class RootMonitor:
    """Methods take `members`, which are positions in the ledger, and at least one."""

    def __init__(self, likelihood: Likelihood, ledger: Ledger, max_iter: int) -> None:
        self.likelihood, self.ledger, self.max_iter = likelihood, ledger, max_iter
        self.layout = layout = likelihood.layout
        self.walls, self.averages = layout.walls.with_circle, moving_averages(layout)
        self.concentrate = bool(self.averages) and layout.drifting_start
        self.may_stop = bool(self.walls.circle) or self.concentrate

    def careful(self) -> Terrain:
        surface = Concentrated(self.likelihood) if self.concentrate else self.likelihood
        return Terrain(surface).with_circle()

    def check(self, climbers: Climbers, careful: bool) -> Climbers:
        """The climbers that go on. Those that are on the careful terrain already all do."""
        ledger, stopping = self.ledger, self.may_stop and not careful
        if not (stopping or self.averages):
            return climbers
        rows = where_true(ledger.passes[climbers.members] % _PASSES == 0)
        if not len(rows):
            return climbers
        members = climbers.members[rows]
        if len(moved := self.invert(members, _FAR_OUTSIDE)):
            climbers = climbers.restarted(rows[moved], ledger.coordinates[members[moved]])
        if not stopping:
            return climbers
        status = torch.zeros_like(climbers.members)
        status[rows] = self.needs_care(members) * Status.STALLED
        return ledger.retire(climbers, status)

    def needs_care(self, members: Tensor) -> Tensor:
        out = (self.ledger.iterations[members] > _SLOW) & self.concentrate
        if self.walls.circle:
            out |= self.walls.largest_root(self._values(members)) > NEAR_CIRCLE
        return out

    def inside_circle(self, members: Tensor, terrain: Terrain) -> Point:
        """Where they are. One that a long step took between the wall and the circle steps back."""
        ledger, old = self.ledger, self.ledger.coordinates[members]
        mobility = torch.zeros_like(old)
        mobility[:, : terrain.plain] = 1
        coordinates = terrain.inside(old, mobility, None)[0]
        point = self.likelihood.evaluate(coordinates, ledger.problem[members])
        ledger.move(members, point, (coordinates != old).any(1), "boundary")
        return point

    def invert(self, members: Tensor, modulus: float) -> Tensor:
        """Move those with a zero beyond `modulus` to their invertible image, where the declaration
        allows that and the height is no lower. Returns their positions in `members`."""
        likelihood, layout, ledger = self.likelihood, self.layout, self.ledger
        if not self.averages:
            return members[:0]
        values = self._values(members)
        zeros = torch.stack([block.largest_zero(values) for block in self.averages]).amax(0)
        rows = where_true((zeros > modulus) & (ledger.iterations[members] < self.max_iter))
        if not len(rows):
            return rows
        members, values = members[rows], values[rows]
        for block in self.averages:
            values = block.inverted(values)
        point = likelihood.at_values(values, ledger.problem[members])
        if {"m0", "drift", "B"} & set(layout.estimated):
            point = solve_means(likelihood, point)
        taken = point.height >= ledger.height[members] - 1000 * likelihood.rounding(point)
        for group in layout.groups:
            taken &= group.domain.check(point.values[:, group.at])
        if layout.walls:
            taken &= layout.walls.hold(point.values)
        ledger.move(members, point, taken, "direct")
        return rows[taken]

    def _values(self, members: Tensor) -> Tensor:
        return self.layout.natural(self.ledger.coordinates[members])
