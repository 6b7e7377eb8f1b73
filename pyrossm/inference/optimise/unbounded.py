"""Recognising a likelihood that grows without limit.

That happens when some cells come to be predicted exactly, so that their variance can shrink for
ever. It shows in the precision of a column given all other cells, in the column's own units.

It also happens when a moving average without noise is not invertible and its first state is
estimated. The filter then amplifies an error in that state at every step, which m0 can use to
cancel the errors of y. The likelihood grows only slowly then, so that case is recognised much
sooner, from the moving average's zeros.
"""

import math

import numpy as np
import torch

from pyrossm.inference.objective import Objective, Point
from pyrossm.inference.pytree import Array, take, to_host
from pyrossm.inference.starts.moving_averages import with_estimated_start

_AMPLIFIED = 1e6
"""The growth of a squared error in the first state beyond which a fit is an artefact."""


class UnboundedCheck:
    """Watches the members of a trace, and notes which columns each of them fits exactly."""

    @np.errstate(all="ignore")
    def __init__(self, objective: Objective, start: Point, typical: Array) -> None:
        """`typical` (members, N) is the median square of a column's change between rows."""
        self.rows = to_host(start.statistics.observation.count)
        self.objective, self.suspicious = objective, objective.eps**-0.5
        # Noise that is declared tiny is not unbounded: only growth from the start counts.
        head_start = 1000 * _precision(start) * typical / self.suspicious
        self.typical = typical / np.fmax(head_start, 1)
        self.columns = np.zeros(typical.shape, bool)
        self.origin = start.values
        self.averages = with_estimated_start(objective.parameterisation)

    @np.errstate(all="ignore")
    def certain(self, members: Array, point: Point) -> Array:
        """The members that are so far gone that going on would only meet rounding error."""
        relative_precision = abs(_precision(point) * self.typical[members])
        found = relative_precision.max(1) > self.objective.eps**-0.75
        found = self._note(members, point, relative_precision, found)
        return found | self._amplifying(members, point) if self.averages else found

    @np.errstate(all="ignore")
    def likely(self, members: Array, point: Point, converged: Array) -> Array:
        """The members that stopped while their likelihood was growing without limit."""
        relative_precision = _precision(point) * self.typical[members]
        # A precision far below zero is the rounding error of a huge one.
        relative_precision[relative_precision < -100] = math.inf
        if (found := relative_precision.max(1) > self.suspicious).any():
            found &= ~converged | (abs(self._exact_cells(point)) > 0.25)
        return self._note(members, point, relative_precision, found) | self._at_pole(members, point)

    def wholesale(self, lead: Array) -> Array:
        """Whether an unbounded member's lead in likelihood takes more than a few exact cells."""
        # A first state and a drift fit this many cells, and a singular Q some multiple of it.
        spare = self.objective.parameterisation.states + 1
        few = np.maximum((self.rows / 2).clip(spare, 3 * spare), self.rows / 10)
        return self.columns.any(1) & (lead > few * math.log(self.objective.eps**-0.75) / 2)

    def _amplifying(self, members: Array, point: Point) -> Array:
        """The members with a zero outside the unit circle that amplifies the first state's error,
        where the precision of y confirms it."""
        found, steps = np.zeros(len(members), bool), self.rows[members]
        for block in self.averages:
            total = _precision(point)[:, block.columns] * steps[:, None]
            precise = (total * to_host(block.shock_variances(point.values))).max(1) > _AMPLIFIED
            if len(rows := np.flatnonzero(precise & _is_valid(point))):
                zero = to_host(block.largest_zero(take(point.values, rows)))
                rows = rows[zero ** (2 * steps[rows]) > _AMPLIFIED]
                self.columns[members[rows, None], block.columns], found[rows] = True, True
        return found

    def _at_pole(self, members: Array, point: Point) -> Array:
        """Those that have all but reached a bound at which a prior is infinite. No column is noted.

        There the log density rises as much with each halving of the distance as with the last.
        """
        parameterisation, values = self.objective.parameterisation, point.values
        if self.objective.penalty is None:
            return np.zeros(len(members), bool)
        gradient = self.objective.penalty(values, point.problem)[1]
        bound = torch.where(
            gradient < 0, parameterisation.lower.to(values), parameterisation.upper.to(values)
        )
        gap = (values - bound).abs()
        near = gap < 1e-10 * (take(self.origin, members) - bound).abs()
        return to_host((near & (gap * gradient.abs() > 0.01)).any(1))

    def _note(self, members: Array, point: Point, relative_precision: Array, found: Array) -> Array:
        if found.any():
            found = found & _is_valid(point)
            self.columns[members[found]] = relative_precision[found] > self.suspicious
        return found

    def _exact_cells(self, point: Point) -> Array:
        """About how many cells are fitted exactly: each gains ½ as its log variance falls by 1."""
        in_noise = self.objective.regressions.in_noise
        return -2 * to_host((point.values * point.score * in_noise).sum(1))


def _is_valid(point: Point) -> Array:
    return np.isfinite(to_host(point.objective_value))


def _precision(point: Point) -> Array:
    """The mean precision (members, N) of a cell given all the others."""
    sums = point.statistics.observation
    return to_host(sums.precision_diagonal()) / to_host(sums.count)[:, None]
