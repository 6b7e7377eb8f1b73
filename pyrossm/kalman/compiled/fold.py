"""Folding an augmented start into the ordinary filter, once the data determine its coefficients.

The predicted state is then a + W' e + noise of covariance P, with e ~ N(0, I), and the filter goes
on from the mean a and the covariance P + W' W, without the rows of M. This is the collapse of
de Jong (1991), section 3.

The smoother comes back with r and N for that state. Given all the data e has the mean W r and the
covariance S = I - W N W' = U' U. Given e too, the curvature is N + X' X with X = U'^-1 W N, and the
gradients of the directions U W are -X. From these the augmented smoother does the earlier steps.
"""

from dataclasses import replace

from pyrossm.kalman.compiled.codegen import ir
from pyrossm.kalman.compiled.codegen.ir import Size, Value, Variable, select, span, when
from pyrossm.kalman.compiled.codegen.matrix import Matrix, dot, vector
from pyrossm.kalman.compiled.diffuse_start import HUGE, Start
from pyrossm.kalman.compiled.likelihood import RunningLikelihood
from pyrossm.kalman.compiled.problem import Problem

EARLIEST = 16  # no fold in this part of a series, or S would cancel for a slope without noise
LEAST_PIVOT = 1e-4  # of S, beside the size of the terms that it came from


class Fold:
    """`step` is the first step without the augmented rows, or `stop` if there is none."""

    def __init__(self, p: Problem, start: Start, likelihood: RunningLikelihood, stop: Size) -> None:
        assert start.regression is not None
        self.p, self.start, self.regression = p, start, start.regression
        self.likelihood, self.step = likelihood, Variable(stop)
        self.next_try = Variable(select(p.arguments.may_fold > 0, stop // EARLIEST + 1, stop))
        self.last_try = stop - p.n // 2  # later, it would cost more than it saves
        self.resolved, self.undone = start.like_means(p.n), Variable(False)
        # What the later data do to `resolved`: row 0 moves the mean, and the others are U.
        self.revision = replace(start.like_means(start.most_rows), columns=start.all_rows)
        self.regression.revision = self.undone, self.revision

    def attempt(self, t: Size, means: Matrix, P: Matrix) -> Value:
        """Fold the moments that are predicted for step t, and tell whether that was done. It is not
        until they would pass for an ordinary start."""
        n, ready = self.p.n, Variable((t >= self.next_try.value) & (t < self.last_try))
        with when(ready.value):
            for j in span(means.rows, 1):
                ready.value &= self.regression.precisions[j] > 0
        with when(ready.value):
            self.next_try.value = t + ir.maximum(t, n) // 4 + 1
            W = self.resolved.set(self.regression.resolve(means)).part(1, means.rows - 1)
            # A state that is known exactly must not take rounding for variance.
            W.map(lambda w, variance: select(variance > 0, w, 0.0), W, P.diagonal())
            added = vector(n).set(0.0)
            for j in span(W.rows):
                added.map(lambda total, w: total + w * w, added, W.row(j))
            for i in span(n):
                ready.value &= added[i] * self.start.information[i] <= HUGE
            with when(ready.value):
                means.row(0).set(self.resolved.row(0))
                P.lower.set(P + W.T @ W).mirror()
                self.regression.finish()
                self.start.carried.value, self.step.value = 1, t
                self.next_try.value = self.last_try
        return ready.value

    def undo(self, r: Matrix, N: Matrix) -> None:
        """Bring the augmented rows back, given the smoother's r and N at the fold. This is refused
        if the later data say so much more than the earlier ones that S is lost in rounding."""
        start, resolved, revision = self.start, self.resolved, self.revision
        with when(start.carried.value < start.all_rows):
            start.carried.value = rows = start.all_rows
            X = start.like_means(self.p.n).set(resolved @ N)
            revision.row(0).set(r.row(0) @ resolved.T)
            revision.part(1, rows - 1).set(-(X.part(1, rows - 1) @ resolved.T))
            revision[0, 0], curvatures = 1.0, N.diagonal()
            for j in span(rows, 1):
                row, pivot = revision.row(j), revision[j, j] + 1.0
                terms = dot(vector(self.p.n).map(lambda w: w * w, resolved.row(j)), curvatures)
                self.likelihood.refuse(~(pivot > LEAST_PIVOT * terms))
                for k in span(j):
                    row[k] = 0.0
                row[j], scale = pivot, 1.0 / ir.sqrt(pivot)
                for own in (row, X.row(j)):
                    own.map(lambda x, s=scale: s * x, own)
                for k in span(rows, j + 1):
                    for own, later in ((row, revision.row(k)), (X.row(j), X.row(k))):
                        later.map(lambda x, z, f=row[k]: x - f * z, later, own)
            X = X.part(1, rows - 1)
            r.part(1, rows - 1).map(lambda x: -x, X)
            N.lower.set(N + X.T @ X).mirror()
            self.undone.value = True
