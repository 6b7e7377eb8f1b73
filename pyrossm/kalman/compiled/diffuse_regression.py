"""Least squares for the coefficients of an augmented start; see `diffuse_start`.

Givens rotations without square roots are used, since normal equations would lose a prior precision
of 1e-12, and the residuals of data shifted by 1e6.

Gentleman (1973), Least squares computations by Givens transformations without square roots.
"""

import math
from collections.abc import Callable

from pyrossm.kalman.compiled.codegen import ir
from pyrossm.kalman.compiled.codegen.ir import Size, Value, Variable, module, select, span, when
from pyrossm.kalman.compiled.codegen.matrix import Matrix, dot, vector
from pyrossm.kalman.compiled.likelihood import RunningLikelihood

NO_INFORMATION = 1e-22  # a squared regressor this small, beside its own direction, is rounding
BLOCK = 8  # rows that one product eliminates from


class DiffuseRegression:
    """Index 0 is the target: coefficient j has the precision `precisions[j]` about minus
    `factor[j, 0] + sum(factor[j, k] * coefficient[k] for k > j)`.

    Args:
        first: the initial mean, then the direction in the states of each coefficient.
        precisions: their prior precisions, zero for a diffuse one.
        information: for each state, the precision that one cell gives it.
        scratch: makes a matrix with the rows of `first` and a given number of columns.
    """

    def __init__(
        self,
        first: Matrix,
        precisions: Matrix,
        information: Matrix,
        scratch: Callable[[Size], Matrix],
        likelihood: RunningLikelihood,
    ) -> None:
        self.first, self.precisions, self.likelihood = first, precisions, likelihood
        self.rows, self.n, self.scratch = first.rows, first.columns, scratch
        self.units = vector(self.n).map(lambda x: select(x > 0, x, 1.0), information)
        self.factor = scratch(precisions.columns).set(0.0)
        self.floors = vector(precisions.columns).set(0.0)  # 0 until a direction first shows
        self.unseen = Variable(True, module().lanes)  # whether any floor is still to be set
        self.flat = scratch(self.n).set(0.0)  # orthonormal rows that span what stays undetermined
        self.undetermined = Variable(False, module().lanes)
        # Whether `resolve` takes in the data after a fold, and the matrix that does so.
        self.revision: tuple[Variable, Matrix] | None = None

    def add(self, innovations: Matrix, weight: Value, means: Matrix) -> tuple[Value, Value]:
        """Take in one cell, and return its recursive residual and that residual's precision."""
        left, x = Variable(weight), vector(self.precisions.columns)
        for j in span(self.rows):
            x[j] = innovations[j]
        with when(self.unseen.value):
            self._set_floors(x, weight, means)
        for j in span(self.rows, 1):
            pivot, before, w = x[j], self.precisions[j], left.value
            pivot = select((before > 0) | (w * pivot * pivot > self.floors[j]), pivot, 0.0)
            after = before + w * pivot * pivot
            inverse = 1.0 / after
            cosine = select(after > 0, before * inverse, 1.0)
            sine = select(after > 0, w * pivot * inverse, 0.0)
            self.precisions[j], left.value = after, w * cosine
            # Entries 1..j are spent, so whole chunks can be rotated: the first, and those after j.
            chunk = x.chunk
            before_next = ir.maximum(((j + 1) & -chunk) - chunk, 0)
            for at in span(self.rows, before_next, chunk):
                k = select(ir.equal(at, before_next), 0, at)
                old, new = self.factor.read(j, k, chunk), x.read(0, k, chunk)
                x.write(0, k, new - pivot * old, chunk)
                self.factor.write(j, k, cosine * old + sine * new, chunk)
        return x[0], left.value

    def _set_floors(self, x: Matrix, weight: Value, means: Matrix) -> None:
        """A stable A shrinks a direction over empty rows, so it is measured when it first shows."""
        self.unseen.value = False
        for j in span(self.rows, 1):
            said = weight * x[j] * x[j]
            size = dot(vector(self.n).map(lambda m: m * m, means.row(j)), self.units)
            shows = self.floors[j].equals(0.0) & (said > 0)
            self.floors[j] = select(shows, NO_INFORMATION * (said + size), self.floors[j])
            self.unseen.value |= self.floors[j].equals(0.0) & ~(self.precisions[j] > 0)

    def finish(self) -> None:
        """Integrate the coefficients out of the likelihood."""
        for j in span(self.rows, 1):
            self.likelihood.fail(~(self.precisions[j] < math.inf))
            self.likelihood.multiply(select(self.precisions[j] > 0, 1.0 / self.precisions[j], 1.0))
            self.undetermined.value |= ~(self.precisions[j] > 0)
        with when(self.undetermined.value):
            self._span_undetermined()

    def _span_undetermined(self) -> None:
        """Gram-Schmidt on the flat directions. Their volume makes the determinant of the
        information its pseudo-determinant, in the states' own units."""
        self.flat.set(self._decorrelated(self.first)).row(0).set(0.0)
        for j in span(self.rows, 1):
            row, flat = self.flat.row(j), ~(self.precisions[j] > 0)
            self._project(row, j)
            square = select(flat, dot(row, row), 1.0)
            self.likelihood.multiply(select(flat, 1.0 / (2 * math.pi * square), 1.0))
            inverse = 1.0 / ir.sqrt(square)
            row.map(lambda x, f=flat, s=inverse: select(f, s * x, 0.0), row)

    def _project(self, row: Matrix, stop: Size) -> None:
        """Take the flat directions before `stop` out of a row."""
        for k in span(stop, 1):
            flat = self.flat.row(k)
            along = dot(row, flat)
            row.map(lambda x, z, along=along: x - along * z, row, flat)

    def initial(self) -> Matrix:
        """`first` given all the data. Along a flat direction the mean stays at m0."""
        result = self.resolve(self.first)
        with when(self.undetermined.value):
            mean, prior = result.row(0), self.first.row(0)
            mean.map(lambda x, m0: x - m0, mean, prior)
            for j in span(self.rows):
                self._project(result.row(j), self.rows)
            mean.add(prior)
        return result

    def _decorrelated(self, means: Matrix) -> Matrix:
        """The posterior mean, then the direction of each independent coefficient."""
        result = self.scratch(means.columns).set(means)

        def eliminate(first: Size, count: Size, begin: Size, end: Size) -> None:
            """Take the rows from `begin` to `end` out of `count` rows from `first`."""
            weights = self.factor.part(begin, end - begin).T.part(first, count)
            result.part(first, count).add(-(weights @ result.part(begin, end - begin)))

        for top in span(self.rows, 1, BLOCK):
            stop = ir.minimum(top + BLOCK, self.rows)
            eliminate(top, stop - top, 1, top)
            for k in span(stop, top + 1):
                eliminate(k, 1, top, k)
        eliminate(0, 1, 1, self.rows)
        return result

    def resolve(
        self, means: Matrix, unknown: Matrix | None = None, units: Matrix | None = None
    ) -> Matrix:
        """The posterior mean, then a factor of the finite covariance that the coefficients add.

        `unknown` is set to 1 for each state that the data so far leave undetermined. If the
        columns are not states, `units` has the precision that one cell gives each.
        """
        result = self._decorrelated(means)
        for j in span(self.rows, 1):
            row, precision = result.row(j), self.precisions[j]
            if unknown is not None:
                with when(~(precision > 0)):
                    floor = select(precision > 0, math.inf, self.floors[j])
                    unknown.map(
                        lambda old, z, unit, f=floor: select(z * z * unit > f, 1.0, old),
                        *(unknown, row, units or self.units),
                    )
            deviation = select(precision > 0, 1.0 / ir.sqrt(precision), 0.0)
            row.map(lambda z, s=deviation: s * z, row)
        if self.revision is not None:
            with when(self.revision[0].value):
                result.set(self.revision[1] @ self.scratch(means.columns).set(result))
        return result
