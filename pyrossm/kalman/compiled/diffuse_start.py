"""The initial state, diffuse or huge, by de Jong's augmentation.

P0 is split as P + M' diag(1 / precision) M, where P is of the model's own scale and the precision
of a diffuse direction is zero. The filter starts from P and carries the rows of M below the mean,
as the effects of unknown coefficients. `DiffuseRegression` estimates those from the innovations.
Scaled by their posterior, the rows are a factor of the covariance that they add to the states.

de Jong (1991), The diffuse Kalman filter, Annals of Statistics 19.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

from pyrossm.kalman.compiled.codegen import ir
from pyrossm.kalman.compiled.codegen.ir import Current, Size, Value, Variable, select, span, when
from pyrossm.kalman.compiled.codegen.matrix import (
    Matrix,
    Tape,
    dot,
    identity,
    matrix,
    symmetric,
    vector,
)
from pyrossm.kalman.compiled.codegen.sparse import SparseVector
from pyrossm.kalman.compiled.diffuse_regression import DiffuseRegression
from pyrossm.kalman.compiled.likelihood import IMPOSSIBLE, RunningLikelihood
from pyrossm.kalman.compiled.problem import Problem
from pyrossm.kalman.compiled.scales import Scales

HUGE = 1e3  # the ratio of P0 to the model's scale from which a start must be augmented
SPLIT = 10.0  # the ratio from which an augmented start moves variance out of P
TRACE = 1e-6  # of a cell's variance, left in P for a state without noise, whose own falls with T
# Such a state is redone from an augmented start if the data leave it this share of P0.
PINNED = 1e-5
NO_PIVOT = 1e-15  # a pivot of P0 this far below its diagonal entry is rounding


class Start:
    """The filter's first `means` and `P`. Row 0 of `means` is the mean, and the others are M."""

    def __init__(self, p: Problem, likelihood: RunningLikelihood) -> None:
        self.n, self.scales = p.n, Scales(p)
        self.information = self.scales.information
        self.P = symmetric(p.n).fill(lambda i, j: p.tensors["P0"][i, j])
        with ir.prologue():
            self.most_rows: Size = p.n + 1 if p.variant.augmented else 1
        self.rows = self.all_rows = self.most_rows
        self.means = matrix(self.most_rows, p.n).set(0.0)
        self.means.row(0).fill(lambda _, j: p.tensors["m0"][j,])
        self.regression = None
        if p.variant.augmented:
            precisions = self._split(p, likelihood)
            self.regression = DiffuseRegression(
                self.means, precisions, self.information, self.like_means, likelihood
            )
        else:
            for j in span(p.n):  # a stationary P0 is infinite wherever a fit tries an explosive A
                likelihood.abandon(~(self.P[j, j] < math.inf))
            for j in span(p.n):
                likelihood.refuse(self.P[j, j] * self.information[j] > HUGE)
        self.rounding = self.scales.lasting(self.P.diagonal())
        self.variances = vector(p.n).map(lambda a, b: a + b, self.rounding, self.scales.noise)

    def _split(self, p: Problem, likelihood: RunningLikelihood) -> Matrix:
        """Cap each term of P0's LDL' factorisation, and return the precisions of the excess.

        The smoother loses P's ratio to the smoothed variance, so P keeps no more than a step's
        noise. If a cell has no noise it keeps more, which that cell's variance must not lack.
        """
        n, flags = p.n, vector(p.n).fill(lambda _, j: p.tensors["diffuse"][j,])
        self.P.fill(lambda i, j: select(flags[i] + flags[j] > 0, 0.0, self.P[i, j]))
        rest, variances = symmetric(n).set(self.P), self.P.diagonal()
        precisions, rows = vector(self.most_rows), Variable(1)
        self.directions, self.is_split, scaled = matrix(n, n), vector(n), vector(n)
        self.excess_precisions = vector(n)
        self.prior_gradients = matrix(self.most_rows, n).set(0.0)
        self.P.set(0.0)
        for j in span(n):
            direction, diffuse = self.directions.row(j), flags[j] > 0
            likelihood.fail(~(rest[j, j] >= -IMPOSSIBLE * variances[j]))
            pivot = select(rest[j, j] > NO_PIVOT * variances[j], rest[j, j], 0.0)
            inverse = select(pivot > 0, 1.0 / pivot, 0.0)
            for i in span(n):
                direction[i] = select(i > j, rest[i, j] * inverse, 0.0)
            direction[j] = 1.0
            weight = dot(scaled.map(lambda x: x * x, direction), self.information)
            unit = select(weight > 0, 1.0 / weight, 1.0)
            moderate = ir.maximum(ir.minimum(self.scales.noise[j], unit), TRACE * unit)
            moderate = select(self.scales.exact.value, unit, moderate)
            split = diffuse | ((pivot > SPLIT * moderate) & (weight > 0))
            kept = select(split, moderate, pivot)
            column = (SparseVector(**vars(direction)) if p.variant.sparse else direction).T
            rest.add(column @ scaled.map(lambda x, d=pivot: -d * x, direction))
            self.P.add(column @ scaled.map(lambda x, d=kept: d * x, direction))
            self.is_split[j], self.excess_precisions[j] = select(split, 1.0, 0.0), 0.0
            # With n known there is a row for every state, so that all indices are constants.
            with when(isinstance(n, int) or split):
                row = j + 1 if isinstance(n, int) else rows.value
                length = select(split, ir.sqrt(unit), 0.0)
                self.means.row(row).map(lambda x, s=length: s * x, direction)
                precision = select(split, unit / (pivot - kept), 1.0)
                precisions[row] = select(diffuse, 0.0, precision)
                likelihood.multiply(select(diffuse, 2 * math.pi * unit, precision))
                self.excess_precisions[j] = select(split, precisions[row] / unit, 0.0)
                self.prior_gradients[row, j] = self.excess_precisions[j] * length
                rows.value += 1
        self.P.mirror()
        self.rows = self.all_rows = self.most_rows if isinstance(n, int) else rows.value
        if p.variant.sparse:
            self.carried = Variable(self.all_rows)  # 1 while the start is folded; see `fold`
            self.rows = Current(self.carried)
        self.means = self.means.part(0, self.rows)
        return precisions

    def derivatives(self, r: Matrix, N: Matrix) -> tuple[Matrix, Matrix]:
        """The gradient and curvature of the log-likelihood in m0, from the backward pass's end.

        Along a huge direction they are tiny, and r and N give them only as differences. There the
        posterior of the coefficients gives them instead, to full relative accuracy.
        """
        if self.regression is None:
            return r, N
        n, L, split, extra = self.n, self.directions, self.is_split, self.rows - 1
        along = self.like_means(n).set(r @ L.T)
        prior = self.regression.resolve(self.prior_gradients.part(0, self.rows))
        along.map(lambda x, g, s: select(s > 0, g, x), along, prior, split)
        curvature = matrix(n, n).set(matrix(n, n).set(L @ N) @ L.T)
        curvature.fill(lambda i, j: select(split[i] + split[j] > 0, 0.0, curvature[i, j]))
        for j in span(n):
            curvature[j, j] += self.excess_precisions[j]
        curvature.add(-(along.part(1, extra).T @ along.part(1, extra)))
        inverse = identity(n)
        for j in ir.backwards(n):
            for k in span(n, j + 1):
                with when(isinstance(n, int) or ~L[j, k].equals(0.0)):
                    row = inverse.row(j)
                    row.map(lambda x, z, f=L[j, k]: x - f * z, row, inverse.row(k))
        restored = symmetric(n).set(matrix(n, n).set(inverse @ curvature) @ inverse.T).mirror()
        return vector(n).set(along.row(0) @ inverse.T), restored

    def check_cancellation(self, V: Matrix, likelihood: RunningLikelihood) -> None:
        """Refuse an unaugmented start if the smoothed initial covariance V is lost in P's
        rounding."""
        if self.regression is None:
            for j in span(self.n):
                quiet = self.P[j, j] > HUGE * self.scales.noise[j]
                likelihood.refuse(quiet & (V[j, j] < PINNED * self.P[j, j]))

    def with_rows(self, augmented: bool, condition: Value | bool) -> Iterator[None]:
        """A loop that runs once if the condition holds and `means` has augmented rows, or has none.
        Its body is not compiled where that cannot be."""
        if isinstance(self.rows, Current):
            condition &= self.rows > 1 if augmented else self.rows <= 1
        elif augmented == (self.regression is None):
            return
        with when(condition):
            yield

    def like_means(self, columns: Size) -> Matrix:
        """Scratch space with a row for each row of `means`."""
        return matrix(self.most_rows, columns).part(0, self.rows)

    def tape(self, count: Size, columns: Size) -> Tape:
        tape = Tape(count, self.most_rows, columns, used=self.all_rows)
        tape.first = replace(tape.first, rows=self.rows)
        return tape
