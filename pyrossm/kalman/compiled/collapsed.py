"""A wide row with diagonal R, collapsed to n cells of unit variance.

With C' R^-1 C = U'U over the observed cells, the rows of U load on the states as the whole row
does. U changes only with the gaps, and a cell then costs O(n) rather than O(n^2). This divides by
R, so the few cells whose noise is too small beside their signal are left out and taken singly. A
member with more of those is refused, and redone cell by cell.

Jungbacker and Koopman (2015), Likelihood-based dynamic factor analysis, Econometrics Journal 18.
"""

import math

from pyrossm.kalman.compiled.codegen import ir
from pyrossm.kalman.compiled.codegen.ir import (
    Size,
    Value,
    Variable,
    broadcast,
    select,
    span,
    when,
)
from pyrossm.kalman.compiled.codegen.matrix import Matrix, Tape, dot, matrix, symmetric, vector
from pyrossm.kalman.compiled.codegen.memory import Integers
from pyrossm.kalman.compiled.diffuse_start import Start
from pyrossm.kalman.compiled.likelihood import RunningLikelihood, log
from pyrossm.kalman.compiled.problem import Problem
from pyrossm.kalman.compiled.sums import Equation
from pyrossm.kalman.compiled.update import Cells

SIGNAL_TO_NOISE = 2e3  # the sums lose up to the square of this ratio
MARGIN = 4.0  # by which a state's variance may exceed what was expected when cells were sorted
ROUNDING = 2.0**-52


class LowNoiseCells(Cells):
    """Up to 2n cells that are taken singly: those that have low noise in any lane."""

    def __init__(self, p: Problem, start: Start, likelihood: RunningLikelihood) -> None:
        with ir.prologue():
            most = 2 * p.n
        super().__init__(p, start, likelihood, most)
        self.places, count = Integers.reserved(most), Variable(0)
        self.others = vector(p.N).set(1.0)  # 0 at the cells taken here
        expected = start.P.diagonal()
        expected.map(ir.maximum, expected, start.scales.noise)
        for k in span(p.N):
            signal = dot(vector(p.n).map(lambda c: c * c, p.C.row(k)), expected)
            low_noise = ~(MARGIN * signal < SIGNAL_TO_NOISE * p.R[k]) & ~likelihood.hopeless.value
            with when(low_noise & (count.value < most)):
                self.places[count.value] = k
                count.value += 1
                self.others[k] = 0.0
        self.size = count.value

    def cell(self, i: Size) -> Size:
        return self.places[i]


class Collapsed(Cells):
    """The update by the n collapsed cells, and then by the `LowNoiseCells`."""

    def __init__(self, p: Problem, start: Start, likelihood: RunningLikelihood, size: Size) -> None:
        super().__init__(p, start, likelihood, p.n)
        self.wants_sums, self.low_noise = False, LowNoiseCells(p, start, likelihood)
        self.factors, self.U = Tape(p.tape_length, p.n, p.n), matrix(p.n, p.n).set(0.0)
        self.inverse_diagonal = vector(p.n).set(0.0)
        self.variances = vector(size).map(
            lambda R, k: select(k > 0, R, 1.0), p.R, self.low_noise.others
        )
        self.precisions = vector(size).map(
            lambda R, k: k / R, self.variances, self.low_noise.others
        )
        self.cell_information = vector(p.n).set(0.0)  # the most that one cell says about each state
        for i in span(size):
            likelihood.refuse(~((self.variances[i] > 0) & (self.precisions[i] < math.inf)))
            for j in span(p.n):
                said = p.C[i, j] * p.C[i, j] * self.precisions[i]
                self.cell_information[j] = ir.maximum(said, self.cell_information[j])
        self.errors, self.projected = vector(size), vector(p.n)
        self.squares, self.counts = vector(size).set(0.0), vector(size).set(0.0)
        # The backward pass sums Var(x_t | y) over each run of rows with the same gaps.
        self.run_weights, self.run_cov = vector(size).set(0.0), symmetric(p.n).set(0.0)
        self.run_length = Variable(0.0)

    def loading(self, slot: Size, i: Size) -> Matrix:
        return self.factors[slot].row(i)

    def _factorise(self) -> None:
        p, n, U = self.p, self.p.n, self.U
        weighted = matrix(n, p.N).map(
            lambda c, w, seen: c * w * seen, p.Ct, self.precisions, p.seen
        )
        J = symmetric(n).set(weighted @ p.Ct.T)
        # With fewer than n cells J is singular. Raising its diagonal by the error that it already
        # has keeps Cholesky stable, whereas dropping a small pivot would cost its square root.
        error = ROUNDING * (broadcast(n).cast("sitofp", ir.REAL) + 4.0)
        for j in span(n):
            for k in span(n, j):
                entry = Variable(J[k, j])
                for i in span(j):
                    entry.value -= U[i, j] * U[i, k]
                U[j, k] = entry.value
            pivot = ir.maximum(U[j, j], 0.0) + error * J[j, j]
            self.inverse_diagonal[j] = inverse = select(pivot > 0, 1.0 / ir.sqrt(pivot), 0.0)
            U[j, j] = pivot
            for k in span(n, j):
                U[j, k] *= inverse

    def filter_cov(self, P: Matrix, slot: Size, gaps_changed: Value) -> None:
        with when(gaps_changed):
            self._factorise()
        self.factors[slot].set(self.U)
        scales = P.diagonal()
        self.likelihood.refuse(~(dot(scales, self.cell_information) < SIGNAL_TO_NOISE))
        for i in span(self.size):
            self.condition(P, slot, i, broadcast(1.0), broadcast(1.0), broadcast(True))
        with when(self.low_noise.size > 0):
            self.low_noise.condition_on_all(P, slot, scales)

    def filter_means(self, means: Matrix, slot: Size, step: Size) -> None:
        p, projected = self.p, self.projected
        self.errors.set(p.target - means @ p.Ct)
        weighted = vector(p.N).map(lambda e, w, s: e * w * s, self.errors, self.precisions, p.seen)
        projected.set(weighted @ p.Ct.T)
        for j in span(p.n):
            projected[j] *= self.inverse_diagonal[j]
            for k in span(p.n, j + 1):
                projected[k] -= self.U[j, k] * projected[j]
        self.correct(means, vector(p.n).set(projected + means @ self.U.T), slot, step)
        self.low_noise.filter_means(means, slot, step)

    def smooth_cov(self, N: Matrix, G: Matrix, slot: Size) -> None:
        self.low_noise.smooth_cov(N, G, slot)
        super().smooth_cov(N, G, slot)

    def smooth_means(self, r: Matrix, slot: Size, step: Size) -> None:
        self.low_noise.smooth_means(r, slot, step)
        super().smooth_means(r, slot, step)

    def add_to_likelihood(self, means: Matrix, slot: Size, step: Size) -> None:
        for i in span(self.size):
            self.likelihood.fail(~self.add_density(means, slot, step, i))
        self.likelihood.deviance.value -= dot(self.projected, self.projected)
        self.squares.map(
            lambda total, e, s: total + e * e * s, self.squares, self.errors, self.p.seen
        )
        self.counts.add(self.p.seen)
        self.low_noise.add_to_likelihood(means, slot, step)

    def finish_likelihood(self) -> None:
        logs, likelihood = vector(self.p.N).map(log, self.variances), self.likelihood
        likelihood.deviance.value += dot(self.squares, self.precisions) + dot(self.counts, logs)
        likelihood.cells.value += dot(self.counts, self.low_noise.others)

    def add_to_sums(self, sums: Equation, t: Size, states: Matrix, V: Matrix) -> None:
        p, low_noise = self.p, self.low_noise
        with when(p.read_data(t) | self.run_length.value.equals(0.0)):
            self.finish_sums(sums)
            self.run_weights.map(lambda w, seen: w * seen, self.precisions, p.seen)
        self.run_cov.add(V)
        self.run_length.value += 1.0
        u = vector(p.N).set(p.target - states @ p.Ct)
        u.map(lambda e, w: e * w, u, self.run_weights)
        for i in span(low_noise.size):
            k = low_noise.cell(i)
            u[k] = low_noise.u[i]
            sums.squares.precision[k] += low_noise.D[i]
            sums.pull.row(k).add(low_noise.pull.row(i))
        sums.add_gradients(u, states)

    def finish_sums(self, sums: Equation) -> None:
        """R^-1 C V leaves the score, and D = R^-1 - R^-1 C V C' R^-1 joins the precision."""
        p, length = self.p, self.run_length.value
        pull = matrix(p.n, p.N).set(self.run_cov @ p.Ct)
        pull.map(lambda x, w: x * w, pull, self.run_weights)
        sums.score.map(lambda total, x: total - x, sums.score, pull)
        left = vector(p.N).map(lambda: length)
        for j in span(p.n):
            left.map(lambda total, x, c: total - x * c, left, pull.row(j), p.Ct.row(j))
        precision = sums.squares.precision
        precision.map(lambda total, x, w: total + x * w, precision, left, self.run_weights)
        self.run_cov.set(0.0)
        self.run_length.value = 0.0
