"""The jobs that keep no n x n matrix for each row; see `kalman.lean`."""

import math

from pyrossm.kalman.compiled.codegen.ir import INT, Size, select, span, when
from pyrossm.kalman.compiled.codegen.matrix import Matrix, dot, matrix, vector
from pyrossm.kalman.compiled.diffuse_start import Start
from pyrossm.kalman.compiled.problem import ArgumentBuffer, Input, Output, Problem
from pyrossm.kalman.compiled.results import Results, Smoothed, plus_directions, put_initial, so_far
from pyrossm.kalman.compiled.update import Update


def _add_squares(total: Matrix, means: Matrix, sign: float = 1.0) -> Matrix:
    """Add the variances that the augmented rows of `means` bring."""
    for k in span(means.rows, 1):
        total.map(lambda x, z: x + sign * z * z, total, means.row(k))
    return total


def _not_negative(variances: Matrix) -> Matrix:
    """Only rounding takes one below zero."""
    return variances.map(lambda x: select(x < 0, 0.0, x), variances)


class _AtRows(Results):
    """Its first argument is the rows (members, k) whose whole covariance is kept."""

    def __init__(self, p: Problem, start: Start, update: Update, buffer: ArgumentBuffer) -> None:
        super().__init__(p, start, update, buffer)
        self.rows = Input(buffer, 2, INT)
        self.rows.pick(p.members)
        self.count = self.rows.shape[1]

    def outputs(self, *sizes: Size) -> list[Output]:
        return [Output(self.buffer, self.p.members, size) for size in sizes]


class FilterResults(_AtRows):
    """The filtered moments at some rows, and each cell's prediction and innovation."""

    def __init__(self, p: Problem, start: Start, update: Update, buffer: ArgumentBuffer) -> None:
        super().__init__(p, start, update, buffer)
        self.mean, self.cov = self.outputs(self.count * p.n, self.count * p.n * p.n)
        self.signal, self.variance, self.errors, self.precisions = self.outputs(*[p.T * p.N] * 4)

    def predicted(self, t: Size, means: Matrix, P: Matrix) -> None:
        p, regression = self.p, self.start.regression
        with when(t >= 0):
            variances, unknown = vector(p.N), vector(p.N).set(0.0)
            for i in span(p.N):
                c = self.update.loading(0, i)
                variances[i] = dot(vector(p.n).set(c @ P), c) + p.noise_variance(i)
            signal = self.start.like_means(p.N).set(means @ p.C.T)
            if regression is not None:
                units = vector(p.N).map(lambda x: select(x > 0, 1.0 / x, 0.0), variances)
                signal = regression.resolve(signal, unknown, units)
            signal.row(0).add(p.offset.regressors @ p.offset.coefficients)
            _not_negative(_add_squares(variances, signal))
            variances.map(lambda x, flat: select(flat > 0, math.inf, x), variances, unknown)
            self.signal.put_step(t, signal.row(0))
            self.variance.put_step(t, variances)

    def filtered(self, t: Size, means: Matrix, P: Matrix) -> None:
        with when(t >= 0):
            self.errors.put_step(t, self.update.recursive_errors)
            self.precisions.put_step(t, self.update.recursive_precisions)
        for k in span(self.count):
            with when(self.rows[k,].equals(t)):
                plain = self.start.regression is None
                mean, cov = (means, P) if plain else so_far(self.start, means, P)
                self.mean.put_step(k, mean)
                self.cov.put_step(k, cov)


class MarginalResults(_AtRows):
    """Writes the fields of `Marginals`. The combinations follow the rows in the buffer."""

    def __init__(self, p: Problem, start: Start, update: Update, buffer: ArgumentBuffer) -> None:
        super().__init__(p, start, update, buffer)
        self.combinations = Input(buffer, 4)
        self.combinations.pick(p.members)
        n, d = p.n, self.combinations.shape[2]
        self.mean, self.variance, self.combined = self.outputs(p.T * n, p.T * n, p.T * d)
        self.cov, *self.initial = self.outputs(self.count * n * n, n, n * n)
        self.M = matrix(d, n)
        self._read(0)

    def _read(self, t: Size) -> None:
        self.M.fill(lambda i, j: self.combinations[t, i, j])

    def smoothed(self, t: Size, step: Smoothed) -> None:
        M, states = self.M, step.states
        with when(t >= 0):
            with when(self.combinations.varies):
                self._read(t)
            cross, combined = matrix(M.rows, M.columns).set(M @ step.V), vector(M.rows)
            combined.fill(lambda _, i: dot(cross.row(i), M.row(i)))
            _add_squares(combined, self.start.like_means(M.rows).set(states @ M.T))
            self.mean.put_step(t, states.row(0))
            self.variance.put_step(t, _add_squares(_not_negative(step.V.diagonal()), states))
            self.combined.put_step(t, _not_negative(combined))
        for k in span(self.count):
            with when(self.rows[k,].equals(t)):
                self.cov.put_step(k, plus_directions(step.V, states))

    def finish(self, step: Smoothed, r: Matrix, N: Matrix) -> None:
        put_initial(self, step, *self.initial)


class DisturbanceResults(Results):
    """Writes r_t and u_t, each with its variances. A row that is no step is left unwritten."""

    def __init__(self, p: Problem, start: Start, update: Update, buffer: ArgumentBuffer) -> None:
        super().__init__(p, start, update, buffer)
        self.outputs = [Output(buffer, p.members, p.T * d) for d in (p.n, p.n, p.N, p.N)]

    def smoothed(self, t: Size, step: Smoothed) -> None:
        p, update = self.p, self.update
        D = update.D.diagonal() if p.variant.form == "block" else vector(p.N).set(update.D)
        for row, g, variances, (mean, variance) in (
            (t + 1, step.r, step.N.diagonal(), self.outputs[:2]),
            (t, update.u, D, self.outputs[2:]),
        ):
            with when((row >= 0) & (row < p.T)):
                mean.put_step(row, g.row(0))
                variance.put_step(row, _not_negative(_add_squares(variances, g, -1.0)))
