"""The Q-function of Dempster, Laird and Rubin (1977): the expected complete-data log-likelihood,
from the sums of one E-step.

Everything is kept as residuals of the E-step's own parameters, so nothing cancels when the data sit
far from zero. A missing cell is completed by its conditional moments.
"""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from pyrossm.inference.objective import Objective, Point, ValueAndSums
from pyrossm.inference.pytree import take
from pyrossm.kalman import Statistics, Sums, System, ldl, root
from pyrossm.kalman.devices import on_host
from pyrossm.kalman.linalg import clear_cholesky
from pyrossm.model.parameterisation.regressions import Regression


class Noise(NamedTuple):
    """A covariance S, which is (batch, d, d) or holds variances as (batch, d)."""

    inverse: Tensor  # on its range
    log_determinant: Tensor  # of its non-null part; NaN if S is indefinite
    silent: Tensor  # (batch, d): the rows that take part in a combination without noise
    nullity: Tensor


def analyse(S: Tensor) -> Noise:
    """The generalised inverse and the log-determinant of a covariance that may be singular."""
    if S.ndim == 2:
        pivots, inverse, silent = S, torch.where(S > 0, 1 / S, 0), S == 0
    elif (factor := clear_cholesky(S)) is not None:
        pivots, inverse = factor.diagonal(dim1=1, dim2=2).square(), torch.cholesky_inverse(factor)
        silent = pivots == 0
    else:
        lower, pivots = ldl(S)
        unit = torch.eye(S.shape[-1]).to(S)
        whiten = torch.linalg.solve_triangular(lower, unit, upper=False, unitriangular=True)
        inverse = whiten.mT @ (whiten * torch.where(pivots > 0, 1 / pivots, 0)[..., None])
        silent = ((whiten != 0) & (pivots == 0)[..., None]).any(1)
    null = pivots == 0
    return Noise(inverse, pivots.masked_fill(null, 1).log().sum(1), silent, null.sum(1))


def times(S: Tensor, matrix: Tensor) -> Tensor:
    """S times `matrix` (batch, d, k), where S is (batch, d, d) or a diagonal (batch, d)."""
    return S[..., None] * matrix if S.ndim == 2 else S @ matrix


def _sandwich(S: Tensor, middle: Tensor) -> Tensor:
    return S * middle * S if S.ndim == 2 else S @ middle @ S


def _scaled(count: Tensor, S: Tensor) -> Tensor:
    return count.view(-1, *[1] * (S.ndim - 1)) * S


class Residuals(NamedTuple):
    """The expected sums of one regression's residuals e and regressors z."""

    squares: Tensor  # e e', or its diagonal if the noise is given as variances
    cross: Tensor  # e z'
    gram: Tensor  # z z'
    steps: Tensor

    def moved(self, change: Tensor) -> "Residuals":
        """These sums after the coefficients change by `change` (batch, rows, columns)."""
        cross = self.cross - change @ self.gram
        middle = self.cross + cross
        if self.squares.ndim == 2:
            return self._replace(squares=self.squares - (change * middle).sum(2), cross=cross)
        fall = change @ middle.mT
        return self._replace(squares=self.squares - (fall + fall.mT) / 2, cross=cross)


def covariance(system: System, regression: Regression, batch: int) -> Tensor:
    """A regression's noise covariance, with a row for each member.

    A time-varying one, S_t, is split into a constant part, which EM sees, and a known remainder.
    EM is exact for any such split, and fastest for the largest part below every S_t.
    """
    S = getattr(system, regression.noise)
    if regression.noise != "P0":
        first = system.initial_time if regression.noise == "Q" else 0
        S = S[:, 0] if S.shape[1] == 1 else _floor(S[:, first:])
    return S.expand(batch, *S.shape[1:])


def _floor(S: Tensor) -> Tensor:
    if S.ndim == 3:
        return S.amin(1)
    mean = S.mean(1, keepdim=True)
    variances = S.diagonal(dim1=-2, dim2=-1)
    if S.count_nonzero() == variances.count_nonzero():
        return torch.diag_embed(variances.amin(1))
    factor = root(mean)
    null = torch.diag_embed((factor.diagonal(dim1=-2, dim2=-1) == 0).to(S))
    whiten = torch.linalg.inv(factor + null)
    least = on_host(torch.linalg.eigvalsh, whiten @ S @ whiten.mT + null).amin((1, 2)).clamp(min=0)
    return least[:, None, None] * mean[:, 0]


def residuals(sums: Sums, S: Tensor) -> Residuals:
    """The expected sums of one regression with the noise covariance S, by Fisher's identity; see
    `kalman.Sums`."""
    squares = _scaled(sums.count, S) + _sandwich(S, sums.outer - sums.precision)
    return Residuals(squares, times(S, sums.score), sums.gram, sums.count)


def expectation(sums: Residuals, S: Tensor) -> tuple[Tensor, Tensor, Sums]:
    """One regression's expected log density (batch,) under the noise covariance S, the nullity of
    S, and the sums that hold the gradient."""
    (squares, cross, gram, count), noise = sums, analyse(S)
    misfit = (noise.inverse * squares).flatten(1).sum(1)
    outer, precision = _sandwich(noise.inverse, squares), _scaled(count, noise.inverse)
    gradient = Sums(times(noise.inverse, cross), outer, precision, gram, count)
    return -(count * noise.log_determinant + misfit) / 2, noise.nullity, gradient


class QFunction(Objective):
    """The Q-function as an objective, whose problems are the members of `point`.

    A problem's noise must keep its rank: outside its range the expectation is -inf. `covariances`
    and `residuals` have `parts` consecutive rows for each problem; see `Objective.by_series`.
    """

    has_sums = True

    def __init__(self, likelihood: Objective, point: Point) -> None:
        super().__init__(likelihood.parameterisation, point.values.device)
        self.sums, self.series = likelihood.by_series(point)
        self.origin, self.parts = point.values, 1 if self.series is None else self.series.shape[1]
        self.penalty = None
        if (penalty := likelihood.penalty) is not None:
            self.penalty = lambda values, problem: penalty(values, point.problem[problem])

    @cached_property
    def _at_origin(self) -> System:
        return self._system(self._repeated(self.origin), self.series)

    @cached_property
    def covariances(self) -> dict[str, Tensor]:
        batch = len(self.origin) * self.parts
        return {r.field: covariance(self._at_origin, r, batch) for r in self.regressions.all}

    @cached_property
    def residuals(self) -> dict[str, Residuals]:
        each = self.regressions.all
        return {r.field: residuals(r.sums(self.sums), self.covariances[r.field]) for r in each}

    def of_estimated(self) -> tuple[dict[str, Tensor], dict[str, Residuals]]:
        """`covariances` and `residuals` of only the regressions that have parameters, without any
        stationary start. It is for a single part."""
        series = None if self.series is None else self.series.flatten()
        system = self.parameterisation.declared_system(self.origin, series, stationary=False)
        each = {
            r.field: r for r in self.regressions.with_coefficients + self.regressions.with_noise
        }
        noises = {field: covariance(system, r, len(self.origin)) for field, r in each.items()}
        return noises, {k: residuals(r.sums(self.sums), noises[k]) for k, r in each.items()}

    def noise(self, regression: Regression, values: Tensor) -> Tensor:
        """A regression's `covariance` at other values (problems, size)."""
        if self.parameterisation.declared[regression.noise].covariates:
            return covariance(self._system(values, self.series), regression, len(values))
        return self.parameterisation.matrix(regression.noise, values)[:, 0]

    def stuck(self) -> Tensor:
        """The parameters (batch, size) that EM cannot move, as they act in a row without noise or
        in an entry that is not linear."""
        parameterisation, out = self.parameterisation, torch.zeros_like(self.origin)
        for regression in self.regressions.all:
            acting = (regression.dependence(), parameterisation.dependence[regression.noise])
            if any(len(terms.row) for terms in acting):
                silent = analyse(self.covariances[regression.field]).silent
                silent = silent.unflatten(0, (-1, self.parts)).any(1).to(out)
                for terms in acting:
                    out.index_add_(1, terms.parameter, silent[:, terms.row])
        return (out > 0) | parameterisation.nonlinear

    def value_and_sums(self, values: Tensor, problem: Tensor) -> ValueAndSums:
        step, values = self._repeated(values - self.origin[problem]), self._repeated(values)
        system = self._system(values, None if self.series is None else self.series[problem])
        rows = (problem[:, None] * self.parts + torch.arange(self.parts).to(problem)).flatten()
        objective_value = torch.zeros_like(values[:, 0])
        nullity = torch.zeros_like(values[:, 0])
        sums = []
        for regression in self.regressions.all:
            change = self.regressions.coefficient_change(regression, step)
            if regression.noise == "P0" and self.parameterisation.drifting_start:
                m0 = self._at_origin.m0.expand(len(self.origin) * self.parts, -1)
                change = (system.m0 - m0[rows])[..., None]
            moved = take(self.residuals[regression.field], rows).moved(change)
            value, null, own = expectation(moved, covariance(system, regression, len(values)))
            objective_value, nullity = objective_value + value, nullity + null
            sums.append(own)
        statistics = Statistics(
            objective_value.nan_to_num(-math.inf, -math.inf, -math.inf), nullity, *sums
        )
        return ValueAndSums(statistics, *self.regressions.gradients(statistics, system)).summed(
            self.parts
        )

    def _repeated(self, values: Tensor) -> Tensor:
        return values if self.parts == 1 else values.repeat_interleave(self.parts, 0)

    def _system(self, values: Tensor, series: Tensor | None) -> System:
        own = None if series is None else series.flatten()
        return self.parameterisation.declared_system(values, own)
