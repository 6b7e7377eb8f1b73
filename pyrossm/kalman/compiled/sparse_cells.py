"""The univariate treatment for many states, of which each cell loads on a few.

A cell then reads only a few rows of P. Its term is held back from P until one product can subtract
several, as in a blocked Cholesky factorisation (Golub and Van Loan 2013, section 4.2).
"""

from dataclasses import replace

from pyrossm.kalman.compiled.codegen.ir import Size, Variable, equal, span, when
from pyrossm.kalman.compiled.codegen.matrix import Matrix, dot, matrix, vector
from pyrossm.kalman.compiled.codegen.nonzeros import nonzeros
from pyrossm.kalman.compiled.codegen.sparse import SparseVector
from pyrossm.kalman.compiled.diffuse_start import Start
from pyrossm.kalman.compiled.likelihood import RunningLikelihood
from pyrossm.kalman.compiled.problem import Problem
from pyrossm.kalman.compiled.update import Cells

MOST_HELD = 24


class SparseCells(Cells):
    """`crosses` has a row for each of the last `held` cells, whose terms P still lacks."""

    def __init__(self, p: Problem, start: Start, likelihood: RunningLikelihood, size: Size) -> None:
        super().__init__(p, start, likelihood, size)
        self.crosses, self.held = matrix(MOST_HELD, p.n), Variable(0)

    def loading(self, slot: Size, i: Size) -> Matrix:
        return SparseVector(**vars(super().loading(slot, i)))

    def cross_covariance(self, P: Matrix, slot: Size, i: Size) -> Matrix:
        c, held = self.loading(slot, i), self.held.value
        cross = self.crosses.row(held).set(c @ P)
        with when(held > 0):
            shared = replace(vector(self.size), columns=held).set(0.0)
            for j in nonzeros(c):
                for k in span(held):
                    shared[k] += c[j] * self.crosses[k, j]
            cross.add(-(shared @ self.gains[slot].part(i - held, held)))
        return cross

    def subtract(self, P: Matrix, cross: Matrix, slot: Size, i: Size) -> None:
        self.held.value = held = self.held.value + 1
        with when(equal(held, MOST_HELD) | equal(i, self.size - 1)):
            with when(equal(held, 1) & (self.weights[slot][i] > 0)):
                super().subtract(P, cross, slot, i)
            with when(held > 1):
                terms = self.crosses.part(0, held).T @ self.gains[slot].part(i + 1 - held, held)
                P.lower.set(P - terms).mirror()
            self.held.value = 0

    def multiply_again(self, x: Matrix, left: Matrix, gain: Matrix, c: Matrix) -> None:
        """N is symmetric, and the rows of the states that the cell lacks are as they were."""
        for j in nonzeros(c):
            x[j] = dot(gain, left.row(j))
