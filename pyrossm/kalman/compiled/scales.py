"""The model's own scale for each state. It decides what is huge and what is rounding, no more.

Noise reaches a cell, and a state shows in it, along any path through A. Following those paths makes
the scales right in order of magnitude, in each state's units, even if some of Q, R and C are zero.
"""

from pyrossm.kalman.compiled.codegen.ir import (
    REAL,
    Value,
    Variable,
    maximum,
    module,
    select,
    span,
    when,
)
from pyrossm.kalman.compiled.codegen.matrix import Matrix, dot, matrix, symmetric, vector
from pyrossm.kalman.compiled.likelihood import IMPOSSIBLE
from pyrossm.kalman.compiled.problem import Problem

CYCLE_GAIN = 1e3  # above the squared gain of a cycle in any A of use, such as a companion form


def _propagate(x: Matrix, gains: Matrix) -> Matrix:
    """Raise each entry of x to the most that reaches it, where `gains[i, j]` leads from i to j.

    After the first sweep only a large rise counts, or every lap of a cycle would multiply x.
    """
    moving, before = Variable(True, module().lanes), vector(x.columns)
    for sweep in span(Variable(x.columns).value):
        with when(moving.value):
            margin = select(sweep > 0, CYCLE_GAIN, 1.0)
            before.set(x)
            for i in span(x.columns):
                offer = vector(x.columns).map(lambda gain, source=x[i]: gain * source, gains.row(i))
                x.map(lambda own, new, m=margin: select(new > m * own, new, own), x, offer)
            moving.value = False
            for i in span(x.columns):
                moving.value |= x[i] > before[i]
    return x


def _lacks_noise(p: Problem) -> Value:
    """Whether the current R is singular. Only an augmented start asks."""
    found = Variable(False, module().lanes)
    if p.variant.augmented and p.variant.form == "block":
        rest, column, gain = symmetric(p.N).set(p.R), vector(p.N), vector(p.N)
        for i in span(p.N):
            found.value |= ~(rest[i, i] > IMPOSSIBLE * p.R[i, i])
            for j in span(p.N):
                column[j] = rest[i, j]
            rest.add(-(column.T @ gain.map(lambda x, w=1.0 / column[i]: x * w, column)))
    elif p.variant.augmented:
        for i in span(p.N):
            found.value |= ~(p.R[i] > 0)
    return found.value


class Scales:
    """The `noise` variance that reaches each state, and the `information` that one cell gives it.

    Time-varying matrices count at every step. As a side effect, `p` has its matrices read.
    """

    def __init__(self, p: Problem) -> None:
        n = p.n
        gains, noise = matrix(n, n).set(0.0), vector(n).set(0.0)
        first = select(p.transition_varies, p.first + 1, 0)
        stop = select(p.transition_varies, p.T, 1)
        for t in span(stop, first):
            p.read_transition(t, again=t > first)
            share = 1.0 / (stop - first).cast("sitofp", REAL)
            gains.map(lambda total, a, share=share: total + share * a * a, gains, p.A)
            for i in span(n):
                noise[i] += share * p.Q[i, i]
                gains[i, i] = 0.0
        p.prepare_transition()
        self.forwards = matrix(n, n).set(gains.T)
        self.noise = _propagate(noise, self.forwards)  # a variance for each state
        best, squares = vector(n).set(0.0), vector(n)
        self.exact = Variable(False, module().lanes)  # whether R is singular at any step
        for t in span(select(p.observation_varies, p.T, 1)):
            p.read_observation(t)
            self.exact.value |= _lacks_noise(p)
            for i in span(p.N):
                squares.map(lambda c: c * c, p.C.row(i))
                variance = p.noise_variance(i) + dot(squares, noise)
                weight = select(variance > 0, 1.0 / variance, 0.0)
                best.map(lambda old, c2, w=weight: maximum(c2 * w, old), best, squares)
        self.information = _propagate(best, gains)  # the most precision that one cell gives a state

    def lasting(self, variances: Matrix) -> Matrix:
        """The initial variances whose rounding error stays, in the states that no noise reaches."""
        reached = _propagate(variances, self.forwards)
        return reached.map(lambda x, noise: select(noise > 0, 0.0, x), reached, self.noise)
