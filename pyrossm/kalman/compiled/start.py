"""The initial state, diffuse or huge, by de Jong's augmentation.

P0 is split as P + M' diag(1 / precision) M, where P is of the model's own scale and the precision
of a diffuse direction is zero. The filter starts from P and carries the rows of M below the mean,
as the effects of unknown coefficients. `Regression` estimates those from the innovations. Given
their posterior, a row is a draw's direction: covariances gain the outer product of each row.

de Jong (1991), The diffuse Kalman filter, Annals of Statistics 19.
"""

import math

from . import ir
from .ir import Size, Value, Variable, select, span, when
from .likelihood import IMPOSSIBLE, Likelihood
from .matrix import Matrix, Tape, dot, identity, matrix, symmetric, vector
from .problem import Problem
from .scales import Scales

HUGE = 1e3  # the plain smoother loses the square of P0's ratio to the model's scale
SPLIT = 10.0  # the ratio from which an augmented start moves variance out of P
NO_PIVOT = 1e-15  # a pivot of P0 this far below its diagonal entry is rounding
NO_INFORMATION = 1e-22  # a squared regressor this small, in the model's own scale, is rounding


class Start:
    """The filter's first `means` and `P`. Row 0 of `means` is the mean, and the others are M."""

    def __init__(self, p: Problem, likelihood: Likelihood) -> None:
        self.n, self.scales = p.n, Scales(p)
        self.information = self.scales.information
        self.P = symmetric(p.n).fill(lambda i, j: p.tensors["P0"][i, j])
        with ir.prologue():
            self.most_rows: Size = p.n + 1 if p.variant.augmented else 1
        self.rows = self.most_rows
        self.means = matrix(self.most_rows, p.n).set(0.0)
        self.means.row(0).fill(lambda _, j: p.tensors["m0"][j,])
        self.regression = None
        if p.variant.augmented:
            self.regression = Regression(self, self._split(p, likelihood), likelihood)
        else:
            for j in span(p.n):  # a stationary P0 is infinite wherever a fit tries an explosive A
                likelihood.abandon(~(self.P[j, j] < math.inf))
            for j in span(p.n):
                likelihood.refuse(self.P[j, j] * self.information[j] > HUGE)
        self.rounding = self.scales.lasting(self.P.diagonal())

    def _split(self, p: Problem, likelihood: Likelihood) -> Matrix:
        """Cap each term of P0's LDL' factorisation, and return the precisions of the excess."""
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
            split = diffuse | (pivot * weight > SPLIT)
            kept = select(split, select(weight > 0, 1.0 / weight, 1.0), pivot)
            rest.add(direction.T @ scaled.map(lambda x, d=pivot: -d * x, direction))
            self.P.add(direction.T @ scaled.map(lambda x, d=kept: d * x, direction))
            self.is_split[j], self.excess_precisions[j] = select(split, 1.0, 0.0), 0.0
            # With n known there is a row for every state, so that all indices are constants.
            with when(isinstance(n, int) or split):
                row = j + 1 if isinstance(n, int) else rows.value
                length = select(split, ir.sqrt(kept), 0.0)
                self.means.row(row).map(lambda x, s=length: s * x, direction)
                precision = select(split, kept / (pivot - kept), 1.0)
                precisions[row] = select(diffuse, 0.0, precision)
                likelihood.multiply(select(diffuse, 2 * math.pi * kept, precision))
                self.excess_precisions[j] = select(split, precisions[row] / kept, 0.0)
                self.prior_gradients[row, j] = self.excess_precisions[j] * length
                rows.value += 1
        self.P.mirror()
        self.rows = self.most_rows if isinstance(n, int) else rows.value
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
        prior = self.regression.resolve(self.prior_gradients.part(0, self.rows))[0]
        along.map(lambda x, g, s: select(s > 0, g, x), along, prior, split)
        curvature = matrix(n, n).set(matrix(n, n).set(L @ N) @ L.T)
        curvature.fill(lambda i, j: select(split[i] + split[j] > 0, 0.0, curvature[i, j]))
        for j in span(n):
            curvature[j, j] += self.excess_precisions[j]
        curvature.add(-(along.part(1, extra).T @ along.part(1, extra)))
        inverse = identity(n)
        for j in ir.backwards(n):
            for k in span(n, j + 1):
                row = inverse.row(j)
                row.map(lambda x, z, f=L[j, k]: x - f * z, row, inverse.row(k))
        restored = symmetric(n).set(matrix(n, n).set(inverse @ curvature) @ inverse.T).mirror()
        return vector(n).set(along.row(0) @ inverse.T), restored

    def like_means(self, columns: Size) -> Matrix:
        """Scratch space with a row for each row of `means`."""
        return matrix(self.most_rows, columns).part(0, self.rows)

    def tape(self, count: Size, columns: Size) -> Tape:
        return Tape(count, self.most_rows, columns, used=self.rows)


class Regression:
    """Least squares for the coefficients of M, by Givens rotations without square roots.

    Normal equations would lose a prior precision of 1e-12, and the residuals of data shifted by
    1e6. Index 0 is the target: coefficient j has `precisions[j]` about minus
    `factor[j, 0] + sum(factor[j, k] * coefficient[k] for k > j)`.

    Gentleman (1973), Least squares computations by Givens transformations without square roots.
    """

    def __init__(self, start: Start, precisions: Matrix, likelihood: Likelihood) -> None:
        self.start, self.precisions, self.likelihood = start, precisions, likelihood
        self.factor = start.like_means(start.most_rows).set(0.0)

    def add(self, innovations: Matrix, weight: Value) -> Value:
        """Take in one cell, and return what it adds to the sum of squared residuals."""
        rows, left = self.start.rows, Variable(weight)
        x = vector(self.start.most_rows)
        for j in span(rows):
            x[j] = innovations[j]
        for j in span(rows, 1):
            pivot, before, w = x[j], self.precisions[j], left.value
            pivot = select((before > 0) | (w * pivot * pivot > NO_INFORMATION), pivot, 0.0)
            after = before + w * pivot * pivot
            inverse = 1.0 / after
            cosine = select(after > 0, before * inverse, 1.0)
            sine = select(after > 0, w * pivot * inverse, 0.0)
            self.precisions[j], left.value = after, w * cosine
            # Entries 1..j are spent, so whole rows can be rotated with vector instructions.
            chunk = x.chunk
            for k in span(rows, step=chunk):
                if not isinstance(k, int) or not 0 < k <= j:
                    old, new = self.factor.read(j, k, chunk), x.read(0, k, chunk)
                    x.write(0, k, new - pivot * old, chunk)
                    self.factor.write(j, k, cosine * old + sine * new, chunk)
        return left.value * x[0] * x[0]

    def finish(self) -> None:
        """Integrate the coefficients out of the likelihood."""
        for j in span(self.start.rows, 1):
            self.likelihood.fail(~(self.precisions[j] > 0))
            self.likelihood.multiply(1.0 / self.precisions[j])

    def resolve(self, means: Matrix) -> tuple[Matrix, Matrix]:
        """`means` under the coefficients' posterior, and 1 for each state left undetermined."""
        start, n = self.start, self.start.n
        result, unknown = start.like_means(n).set(means), vector(n).set(0.0)
        mean = result.row(0)
        for j in span(start.rows, 1):
            row, precision = result.row(j), self.precisions[j]
            for k in span(start.rows, j + 1):
                later = result.row(k)
                later.map(lambda x, z, f=self.factor[j, k]: x - f * z, later, row)
            mean.map(lambda x, z, f=self.factor[j, 0]: x - f * z, mean, row)
            with when(~(precision > 0)):
                for i in span(n):
                    scale = select(start.information[i] > 0, start.information[i], 1.0)
                    moves = row[i] * row[i] * scale > NO_INFORMATION
                    unknown[i] = select(moves & ~(precision > 0), 1.0, unknown[i])
            deviation = select(precision > 0, 1.0 / ir.sqrt(precision), 0.0)
            row.map(lambda z, s=deviation: s * z, row)
        return result, unknown
