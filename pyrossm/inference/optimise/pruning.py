"""Which starts of a multistart to give up: those that cannot catch up with another start of their
problem, and those that follow one to its maximum. A search takes as long as its slowest start.
"""

import numpy as np
import torch

from pyrossm.inference.objective import Likelihood, Point
from pyrossm.inference.optimise.common_scale import has_one_ratio
from pyrossm.inference.optimise.lbfgs import LBFGSState, SearchDirection
from pyrossm.inference.optimise.trace import Status, Trace
from pyrossm.inference.options import Settings
from pyrossm.inference.pytree import Array, take, to_device, to_host

DISTINCT = 1e-3
"""Maxima closer than this in log-likelihood count as one."""

_OPTIMISM, _BEHIND = 300, 3.0
"""A start is given up when this many times its predicted gain leaves it this far behind."""

_ARMA_OPTIMISM, _ARMA_BEHIND, _LAST_FEW = 10, 1.0, 6
"""The same for Whittle's better prediction, or the rise in so many iterations if that is more."""

_PATIENCE = 20
"""It is also given up when this many times its recent rise would not close the gap."""

_NEARLY_THERE = 0.03
"""Below this predicted gain a start may finish, and others are judged by it."""

_PROMPT = 15
"""The iterations that it has for that if it is far behind, as on the ridge where Q is zero."""

_QUADRATIC, _REACH, _MISS = 2.0, 3.0, 0.4
"""A start follows another if its predicted gain is below the first of these, the other's lead is
below the second times that gain, and its step misses the other by less than the third of itself."""

_GRID = 8
"""So many starts along one ratio of variances show the shape of the likelihood."""

_CRAWL = 3
"""Near the unit circle, a start behind a converged one may take this many times its passes."""

_DETERMINED, _TRIAL_PASSES = 30.0, 6
"""The least information in any combination of an ARMA model's coefficients at a maximum that has
no rivals, and the passes that the other starts get to overtake it."""


class Pruning:
    """Methods take `members`, which are positions in the trace, and tell which to give up.

    Attributes:
        finishing_value: the objective value of each member that is nearly at a maximum, else -inf.
    """

    def __init__(
        self, likelihood: Likelihood, settings: Settings, trace: Trace, rows: Array
    ) -> None:
        """`rows` holds the number of rows in each member's problem."""
        self.likelihood, self.trace, self.starts, self.rows = (
            likelihood,
            trace,
            settings.starts,
            rows,
        )
        self.finishing_value = np.full_like(trace.objective_value, -np.inf)
        # Starts that a user asked for are run out, and so are those under a prior.
        plain = settings.own_starts and likelihood.penalty is None and settings.starts > 1
        self.whittle = likelihood.whittle if plain else None
        self._is_grid = (
            plain and self.starts >= _GRID and has_one_ratio(likelihood.parameterisation)
        )
        self._least_information = np.full_like(trace.objective_value, np.nan)

    def below_a_neighbour(self, start: Point) -> Array:
        """Of all starts at their best common scale, those that need not run. With two variances
        they lie along one ratio, and a start that would climb towards a higher one is redundant."""
        if not self._is_grid:
            return np.zeros(len(self.rows), bool)
        values, score = to_host(start.values), to_host(start.score)
        order = (values[:, 0] / values[:, 1]).reshape(-1, self.starts).argsort(1)
        order += self.trace.members[:: self.starts, None]
        value, slope = self.trace.objective_value[order], score[order, 0]
        rise, out = value[:, 1:] - value[:, :-1], np.zeros(len(values), bool)
        out[order[:, :-1]] = (slope[:, :-1] > 0) & (rise > 0)
        out[order[:, 1:]] |= (slope[:, 1:] < 0) & (rise < 0)
        return out & (self.trace.status == Status.RUNNING)

    def hopeless(self, members: Array, gain: Array, search: SearchDirection | None) -> Array:
        """Those that cannot catch up or that follow another, given their predicted gains."""
        trace = self.trace
        value, finishing = trace.objective_value[members], gain < _NEARLY_THERE
        self.finishing_value[members] = np.where(finishing, value, -np.inf)
        tops = np.where(trace.status > Status.CONVERGED, -np.inf, self.finishing_value)
        leads = tops.reshape(-1, self.starts)[members // self.starts] - value[:, None]
        ahead = leads.max(1)
        if not (behind := ahead > 0).any():
            return behind
        out = ahead > _OPTIMISM * np.maximum(gain, _NEARLY_THERE) + _BEHIND
        out &= ~finishing | (trace.iterations[members] > _PROMPT)
        out |= ahead > _PATIENCE * trace.recent_rise(members) + DISTINCT
        out |= behind & (ahead < DISTINCT) & (gain < DISTINCT)
        if self.whittle:
            hope = np.maximum(gain, trace.recent_rise(members, _LAST_FEW))
            out |= ~finishing & (ahead > _ARMA_OPTIMISM * hope + _ARMA_BEHIND)
        if search is not None:
            reach = _REACH * gain * (~out & (gain < _QUADRATIC))
            out |= self._follows(members, search, (leads > 0) & (leads < reach[:, None]))
        return out

    def _follows(self, members: Array, search: SearchDirection, others: Array) -> Array:
        """Those whose next step leads to one of the `others` (members, starts) of their problem.

        A distance is a sum over the coordinates, each weighted by the size of the member's gradient
        in it, so that it has no unit. The signs in a Cholesky factor do not count.
        """
        (rows, start), found = others.nonzero(), np.zeros(len(members), bool)
        if len(rows):
            own = search.coordinates, search.direction, search.gradient
            here, step, gradient = (to_host(x)[rows] for x in own)
            other = members[rows] // self.starts * self.starts + start
            goal, target = here + step, to_host(self.trace.coordinates)[other]
            for x in (goal, target):
                factors = x[:, self.likelihood.parameterisation.unfactored :]
                np.abs(factors, out=factors)
            miss, stride = (abs(gradient * x).sum(1) for x in (goal - target, step))
            found[rows[miss < _MISS * stride]] = True
        return found

    def outclassed(self, members: Array) -> Array:
        """Those below a maximum of an ARMA model at which every coefficient is well determined.

        Rival maxima lie along the ridge where a root and a zero cancel, and then that is far off.
        """
        trace = self.trace
        if not self.whittle or not (trace.status == Status.CONVERGED).any():
            return np.zeros(len(members), bool)
        top, leader = (x[members] for x in self.leaders())
        behind = (top > trace.objective_value[members]) & (trace.passes[members] >= _TRIAL_PASSES)
        if len(new := np.unique(leader[behind & np.isnan(self._least_information[leader])])):
            values = self.likelihood.parameterisation.natural(take(trace.coordinates, new))
            found = self.whittle(
                values, torch.zeros_like(values), to_device(self.rows[new], values)
            )
            self._least_information[new] = np.linalg.eigvalsh(to_host(found))[:, 0]
        return behind & (self._least_information[leader] > _DETERMINED)

    def falls_behind(self, running: LBFGSState) -> Array:
        """Steps near the unit circle are dear, so there a start that trails is given up sooner."""
        trace, members = self.trace, running.members
        objective_value, leader = (x[members] for x in self.leaders())
        behind = objective_value - trace.objective_value[members]
        slow = trace.passes[members] > _CRAWL * np.maximum(trace.passes[leader], 100)
        return (slow & (behind > 0)) | (behind > _BEHIND + 30 * running.search.gain)

    def wrongly_dropped(self) -> Array:
        """The members that were dropped for trailing a start which then proved unbounded, and that
        lie above every converged one."""
        trace = self.trace
        any_unbounded = (trace.status == Status.UNBOUNDED).reshape(-1, self.starts).any(1)
        dropped = (trace.status == Status.DROPPED) & any_unbounded.repeat(self.starts)
        return trace.members[dropped & (trace.objective_value > self.leaders()[0] + DISTINCT)]

    def converged_values(self) -> Array:
        """(problems, starts), with -inf for a start that has not converged."""
        trace = self.trace
        values = np.where(trace.status == Status.CONVERGED, trace.objective_value, -np.inf)
        return values.reshape(-1, self.starts)

    def leaders(self) -> tuple[Array, Array]:
        """For each member, the objective value and the position of its problem's highest converged
        start."""
        values = self.converged_values()
        leader = values.argmax(1) + self.trace.members[:: self.starts]
        return values.max(1).repeat(self.starts), leader.repeat(self.starts)
