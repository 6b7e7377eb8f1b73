"""The Q-function of a model that is not linear, for the complete-data information.

The M-step's `QFunction` holds the `nonlinear` parameters. Here they move too, so the residuals are
kept for each step, and the gradient is carried to the parameters as the likelihood's is.
"""

import math

import torch
from torch import Tensor

from pyrossm import kalman
from pyrossm.inference.em.q_function import analyse, expectation, residuals
from pyrossm.inference.objective import Likelihood, ValueAndSums
from pyrossm.kalman import Statistics, Sums, System
from pyrossm.model.parameterisation.linearisation import Linearisation, plan_of
from pyrossm.model.parameterisation.regressions import EQUATIONS


class StepwiseQFunction(Likelihood):
    """For the problems of `likelihood`, with the E-step at `origin` (problems, size).

    Each pass repeats the E-step, so that nothing which grows with T is kept between them.
    """

    def __init__(self, likelihood: Likelihood, origin: Tensor) -> None:
        vars(self).update(vars(likelihood))
        p, self.origin = self.parameterisation, origin
        width = p.states + p.observed + p.state_inputs + p.obs_inputs + 1
        self.pass_bytes += 128.0 * self.data.y.shape[1] * width**2

    def _e_step(self, series: Tensor) -> tuple[System, dict[str, Sums]]:
        """The system at the origin, and each equation's sums (series, steps, ...)."""
        system, data = self.members(self.origin[series // self.series.shape[1]], series)
        found = kalman.statistics(system, data, self.engine, ("state", "observation"))
        initial = Sums._make(x[:, None] for x in found.initial)
        return system, {"state": found.state, "observation": found.observation, "initial": initial}

    def stuck(self, problems: Tensor) -> Tensor:
        """The parameters (problems, size) that act in a row without noise."""
        p, every = self.parameterisation, self.series[problems].flatten()
        out = self.origin.new_zeros(len(every), p.size)
        for part, series in self.chunks(out, every):
            system, sums = self._e_step(series)
            for field, noise, names in EQUATIONS:
                counted = sums[field].count[..., None] > 0
                silent = analyse(_each_step(_matrix(system, noise), counted)).silent
                silent = silent.unflatten(0, counted.shape[:2])
                if field == "state" and p.context.continuous:
                    # A repeated time has no noise, but no parameter acts in it either.
                    silent = (silent | ~counted).all(1, keepdim=True)
                for pairs in (p.dependence[name] for name in (noise, *names)):
                    acting = (silent & counted).any(1)[:, pairs.row]
                    part.index_add_(1, pairs.parameter, acting.to(part))
        return out.unflatten(0, (len(problems), -1)).any(1)

    def _pass(self, values: Tensor, series: Tensor, curvature: bool, copies: int) -> ValueAndSums:
        known = self.known[series] if self.parameterisation.batch_shape else None
        local = Linearisation(plan_of(self.parameterisation), values, known, copies)
        (before, by_step), total, found = self._e_step(series), 0 * values[:, 0], []
        for field, noise, names in EQUATIONS:
            steps = by_step[field].count
            sums = Sums._make(x.flatten(0, 1) for x in by_step[field])
            old, new = (_each_step(_matrix(x, noise), steps) for x in (before, local.system))
            changes = (
                _each_step(_matrix(local.system, k) - _matrix(before, k), steps) for k in names
            )
            change = torch.cat([x if x.ndim == 3 else x[..., None] for x in changes], 2)
            value, _, sums = expectation(residuals(sums, old).moved(change), new)
            total = total + value.view_as(steps).sum(1)
            each = (x.unflatten(0, steps.shape) for x in sums)
            found.append(Sums._make(x if field in local.plan.stepwise else x.sum(1) for x in each))
        total = total.nan_to_num(-math.inf, -math.inf, -math.inf)
        statistics = Statistics(total, torch.zeros_like(total), *found)
        return ValueAndSums(*local.derivatives(statistics, curvature))


def _matrix(system: System, name: str) -> Tensor:
    """(batch or 1, steps or 1, ...)."""
    return getattr(system, name)[:, None] if name in ("m0", "P0") else getattr(system, name)


def _each_step(matrix: Tensor, like: Tensor) -> Tensor:
    """A matrix with a member for each series and step of `like` (series, steps, ...)."""
    return matrix.expand(*like.shape[:2], *matrix.shape[2:]).flatten(0, 1)
