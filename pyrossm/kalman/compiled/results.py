"""What each job keeps from the two passes. Outputs are taken in the order of their shapes.

A job is one of the engine's functions. The kernel calls its class at each step, so the same
recursions give the log-likelihood alone, the `Moments` or the `Statistics` of `kalman.types`.
"""

import math
from typing import NamedTuple

from pyrossm.kalman.compiled.codegen import ir
from pyrossm.kalman.compiled.codegen.ir import Size, select, span, when
from pyrossm.kalman.compiled.codegen.matrix import Matrix, matrix, symmetric, vector
from pyrossm.kalman.compiled.diffuse_start import Start
from pyrossm.kalman.compiled.problem import ArgumentBuffer, Output, Problem
from pyrossm.kalman.compiled.sums import CoupledSquares, Equation, Squares
from pyrossm.kalman.compiled.update import Update


class Smoothed(NamedTuple):
    """Step t of the backward pass. The covariances leave out the rows of an augmented start.

    `states`, V and the columns of H are those of `Problem.columns`.
    """

    states: Matrix  # E[x_t | y], then the directions of an augmented start
    V: Matrix  # Var(x_t | y)
    r: Matrix  # the gradient of the log-likelihood in the predicted mean of x_{t+1}
    N: Matrix  # the curvature there
    H: Matrix  # N A P_filtered


def plus_directions(cov: Matrix, means: Matrix) -> Matrix:
    """A covariance with what the augmented rows of `means` add to it."""
    if ir.equal(means.rows, 1) is True:
        return cov
    directions = means.part(1, means.rows - 1)
    return symmetric(cov.rows).lower.set(cov + directions.T @ directions).mirror()


def so_far(start: Start, means: Matrix, P: Matrix) -> tuple[Matrix, Matrix]:
    """The filtered mean and covariance of an augmented start, with inf for what is undetermined."""
    assert start.regression is not None
    unknown = vector(P.rows).set(0.0)
    means = start.regression.resolve(means, unknown)
    P = plus_directions(P, means)
    for i in span(P.rows):
        P[i, i] = select(unknown[i] > 0, math.inf, P[i, i])
    return means.row(0), P


class Results:
    """The log-likelihood alone, which needs nothing from the steps."""

    def __init__(self, p: Problem, start: Start, update: Update, buffer: ArgumentBuffer) -> None:
        self.p, self.start, self.update, self.buffer = p, start, update, buffer

    def predicted(self, t: Size, means: Matrix, P: Matrix) -> None:
        """Called before each step of a job that does not smooth."""

    def filtered(self, t: Size, means: Matrix, P: Matrix) -> None:
        """Called once for each step, in order."""

    def covariances_changed(self, step: Smoothed) -> None:
        """Called before `smoothed`, unless the covariances are those of the step before."""

    def smoothed(self, t: Size, step: Smoothed) -> None:
        """Called once for each step, from the last."""

    def pause(self) -> None:
        """Called at the end of each segment of the backward pass."""

    def finish(self, step: Smoothed, r: Matrix, N: Matrix) -> None:
        """Called with the initial step, and the gradient and curvature in m0."""


def put_initial(results: Results, step: Smoothed, mean: Output, cov: Output) -> None:
    """Write the smoothed initial moments, or refuse them if they are lost in rounding."""
    start, n = results.start, results.p.n
    start.check_cancellation(step.V, results.update.likelihood)
    mean.put_matrix(0, step.states.row(0))
    V = plus_directions(step.V, step.states)
    if (regression := start.regression) is not None:
        with when(regression.undetermined.value):
            unknown = vector(n).set(0.0)
            regression.resolve(start.means, unknown)
            for i in span(n):
                V[i, i] = select(unknown[i] > 0, math.inf, V[i, i])
    cov.put_matrix(0, V)


class MomentResults(Results):
    """Writes the fields of `Moments`, a step at a time."""

    def __init__(self, p: Problem, start: Start, update: Update, buffer: ArgumentBuffer) -> None:
        super().__init__(p, start, update, buffer)
        n, T = p.n, p.T
        sizes = (T * n, T * n * n, (T - 1) * n * n, T * n, T * n * n, n, n * n)
        outputs = [Output(buffer, p.members, size) for size in sizes]
        self.mean, self.cov, self.lag_cov, self.filtered_mean, self.filtered_cov = outputs[:5]
        self.initial_mean, self.initial_cov = outputs[5:]
        self.lag, self.later = matrix(n, n), start.like_means(n).set(0.0)

    def filtered(self, t: Size, means: Matrix, P: Matrix) -> None:
        for _ in self.start.with_rows(False, t >= 0):
            self.filtered_mean.put_step(t, means.row(0))
            self.filtered_cov.put_step(t, P)
        for _ in self.start.with_rows(True, t >= 0):
            mean, cov = so_far(self.start, means, P)
            self.filtered_mean.put_step(t, mean)
            self.filtered_cov.put_step(t, cov)

    def covariances_changed(self, step: Smoothed) -> None:
        # x_{t+1} = A x_t + w, and Cov(w, x_t | y) = -Q H.
        self.lag.set(self.p.A @ step.V).add(-(self.p.Q @ step.H))
        for i in span(self.p.n):  # only rounding takes a variance below zero
            step.V[i, i] = select(step.V[i, i] < 0, 0.0, step.V[i, i])

    def smoothed(self, t: Size, step: Smoothed) -> None:
        p, start, extra = self.p, self.start, self.start.rows - 1

        def put(cov: Matrix, lag: Matrix) -> None:
            self.mean.put_step(t, step.states.row(0))
            self.cov.put_step(t, cov)
            with when(t < p.T - 1):
                self.lag_cov.put_step(t, lag)

        for _ in start.with_rows(False, t >= 0):
            put(step.V, self.lag)
        for _ in start.with_rows(True, t >= 0):
            if p.variant.sparse:  # the step after this one may have been folded
                self.later.set(step.states @ p.At).add(start.like_means(p.n).set(step.r @ p.Q))
            added = self.later.part(1, extra).T @ step.states.part(1, extra)
            put(plus_directions(step.V, step.states), matrix(p.n, p.n).set(self.lag + added))
            self.later.set(step.states)

    def finish(self, step: Smoothed, r: Matrix, N: Matrix) -> None:
        put_initial(self, step, self.initial_mean, self.initial_cov)


class StatisticResults(Results):
    """Adds up the `Sums` of each equation, and writes the fields of `Statistics` at the end."""

    def __init__(self, p: Problem, start: Start, update: Update, buffer: ArgumentBuffer) -> None:
        super().__init__(p, start, update, buffer)
        state = CoupledSquares(p.coupled, start) if p.variant.sparse else Squares(p.n)
        self.state = Equation(p.columns, state, p.drift)
        self.observation = Equation(p.columns, Squares(p.N, p.variant.form != "block"), p.offset)

    def smoothed(self, t: Size, step: Smoothed) -> None:
        p, states = self.p, step.states
        p.drift.read_regressors(ir.minimum(t + 1, p.T - 1))
        p.offset.read_regressors(ir.maximum(t, 0))
        self.state.add_gradients(step.r, states)
        self.state.add_curvature(step.N, step.H)
        self.update.add_to_sums(self.observation, t, states, step.V)
        second_moment = symmetric(p.columns.size).lower.set(step.V + states.T @ states)
        self.state.add_regressors(states.row(0), second_moment, p.lengths > t + 1)
        self.observation.add_regressors(states.row(0), second_moment, (p.lengths > t) & (t >= 0))

    def pause(self) -> None:
        self.update.finish_sums(self.observation)

    def finish_equations(self) -> None:
        for sums in (self.state, self.observation):
            sums.write(sums.outputs(self.buffer, self.p.members))

    def finish(self, step: Smoothed, r: Matrix, N: Matrix) -> None:
        n, buffer, members = self.p.n, self.buffer, self.p.members
        self.finish_equations()
        Output(buffer, members, 1).put(0, self.update.likelihood.degenerate.value)
        score, precision = self.start.derivatives(r, N)
        for field in (score, symmetric(n).set(score.T @ score), precision):
            Output(buffer, members, field.rows * n).put_matrix(0, field)
        for _gram_and_count in range(2):
            Output(buffer, members, 1).put(0, 1.0)


class StepwiseResults(StatisticResults):
    """Writes and resets the sums after each step, for the equations that the call flags."""

    def __init__(self, p: Problem, start: Start, update: Update, buffer: ArgumentBuffer) -> None:
        super().__init__(p, start, update, buffer)
        self.equations = [
            (sums, flag > 0, sums.outputs(buffer, p.members, select(flag > 0, p.T, 1)))
            for sums, flag in zip((self.state, self.observation), p.arguments.stepwise, strict=True)
        ]

    def smoothed(self, t: Size, step: Smoothed) -> None:
        super().smoothed(t, step)
        for (sums, stepwise, outputs), row in zip(self.equations, (t + 1, t), strict=True):
            with when(stepwise):
                if sums is self.observation:
                    self.update.finish_sums(sums)
                with when((row >= 0) & (row < self.p.T)):
                    sums.write(outputs, row)
                sums.reset()

    def finish_equations(self) -> None:
        """A summed equation is written once. A stepwise one, now zero, fills the rows that the
        pass never reached: those after the longest series, and then row 0 if it is no step."""
        p = self.p
        ends = p.T + p.arguments.initial_time, p.T
        for (sums, stepwise, outputs), end in zip(self.equations, ends, strict=True):
            begin = select(stepwise, ir.across("smax", p.lengths), 0)
            for row in span(select(stepwise, end, 1), begin):
                sums.write(outputs, select(row < p.T, row, 0))
