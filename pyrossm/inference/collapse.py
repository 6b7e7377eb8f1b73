"""Recognising a likelihood that grows without limit.

That happens when some cells come to be predicted exactly, so that their variance can shrink for
ever. It shows in the precision of a column given all other cells, in the column's own units.
"""

import math

import torch
from torch import Tensor

from pyrossm.inference.objective import Point, Surface


class Collapse:
    """Watches the members of a ledger, and notes which columns each of them fits exactly."""

    def __init__(self, surface: Surface, start: Point, typical: Tensor) -> None:
        """`typical` (members, N) is the median square of a column's change between rows."""
        self.rows = start.statistics.observation.count
        self.surface, self.suspicious = surface, surface.eps**-0.5
        # Noise that is declared tiny is no collapse: only growth from the start counts.
        head_start = 1000 * _precision(start) * typical / self.suspicious
        self.typical = typical / head_start.nan_to_num(1).clamp(min=1)
        self.columns = torch.zeros_like(typical, dtype=torch.bool)

    def certain(self, members: Tensor, point: Point) -> Tensor:
        """The members that are so far gone that going on would only meet rounding error."""
        sharpness = _precision(point) * self.typical[members]
        return self._note(members, point, sharpness.amax(1) > self.surface.eps**-0.75)

    def likely(self, members: Tensor, point: Point, converged: Tensor) -> Tensor:
        """The members that stopped on their way into a collapse."""
        sharpness = _precision(point) * self.typical[members]
        pressed = ~converged | (self._exact_cells(point).abs() > 0.25)
        return self._note(members, point, pressed & (sharpness.amax(1) > self.suspicious))

    def wholesale(self, lead: Tensor) -> Tensor:
        """Whether a collapsed member's lead in log-likelihood takes more than a few exact cells."""
        # A first state and a drift fit this many cells, and a singular Q some multiple of it.
        spare = self.surface.layout.states + 1
        few = (self.rows / 2).clamp(spare, 3 * spare).maximum(self.rows / 10)
        return lead > few * math.log(self.surface.eps**-0.75) / 2

    def _note(self, members: Tensor, point: Point, found: Tensor) -> Tensor:
        found = found & point.height.isfinite()
        if found.any():
            sharpness = _precision(point) * self.typical[members]
            self.columns[members[found]] = sharpness[found] > self.suspicious
        return found

    def _exact_cells(self, point: Point) -> Tensor:
        """About how many cells are fitted exactly: each gains ½ as its log variance falls by 1."""
        return -2 * (point.values * point.score * self.surface.regressions.in_noise).sum(1)


def _precision(point: Point) -> Tensor:
    """The mean precision (members, N) of a cell given all the others."""
    sums = point.statistics.observation
    total = sums.precision if sums.precision.ndim == 2 else sums.precision.diagonal(dim1=1, dim2=2)
    return total / sums.count[:, None]
