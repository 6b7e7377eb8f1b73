"""The Kalman filter and the r/N smoother, as one kernel.

The smoother inverts neither Q nor a predicted covariance. It reads the filter's results from tapes
that hold one segment of the series. A longer series is filtered once to leave a checkpoint at each
segment, and each is filtered again as the smoother reaches it, so memory hardly grows with T.

Durbin and Koopman (2012), sections 4.3 (filter), 4.4 (state smoother) and 4.3.4 (the steady state,
after which covariances are not computed again).
"""

from pyrossm.kalman.compiled.codegen import ir
from pyrossm.kalman.compiled.codegen.ir import (
    INT,
    POINTER,
    Size,
    Value,
    Variable,
    backwards,
    module,
    select,
    span,
    when,
)
from pyrossm.kalman.compiled.codegen.matrix import Matrix, Tape, identity, matrix, symmetric
from pyrossm.kalman.compiled.codegen.memory import (
    advance,
    flushing_subnormals,
    load,
    require_workspace,
    reserve,
    store,
)
from pyrossm.kalman.compiled.collapsed import Collapsed
from pyrossm.kalman.compiled.diffuse_start import Start
from pyrossm.kalman.compiled.likelihood import RunningLikelihood
from pyrossm.kalman.compiled.problem import ArgumentBuffer, Arguments, Output, Problem, Variant
from pyrossm.kalman.compiled.results import (
    MomentResults,
    Results,
    Smoothed,
    StatisticResults,
    StepwiseResults,
)
from pyrossm.kalman.compiled.update import Block, Cells

SETTLED = 4e-15  # a covariance that moves less than this in a step, relatively, has stopped
FORMS: dict[str, type[Cells | Block]] = {"cells": Cells, "block": Block, "collapsed": Collapsed}
JOBS = {
    "log_likelihood": Results,
    "smooth": MomentResults,
    "statistics": StatisticResults,
    "stepwise": StepwiseResults,
}


def define_kernel(variant: Variant) -> None:
    """Write `kernel(arguments, workspace, capacity)`.

    It returns the words of workspace that it needs if they exceed the capacity. Otherwise it
    returns 0, or -1 if it refused some members, whose log-likelihoods it then sets to NaN.
    """
    with ir.function("kernel", POINTER, POINTER, INT, exported=True) as (address, space, capacity):
        module().workspace = space
        buffer, status = ArgumentBuffer(address), Variable(0)
        arguments = Arguments(variant, buffer)
        with flushing_subnormals():
            for position in span(arguments.end, arguments.begin, variant.lanes):
                smoother = Smoother(Problem(variant, arguments, position), buffer)
                smoother.run()
                with when(smoother.likelihood.refused.value):
                    status.value = -1
        require_workspace(capacity)
        ir.leave(status.value)


def _unchanged(new: Matrix, old: Matrix) -> Value:
    """Whether two covariances are equal to rounding in every lane, in any units."""
    same = Variable(True, module().lanes)
    for i in span(new.rows):
        same.value &= abs(new[i, i] - old[i, i]) <= SETTLED * abs(new[i, i])
    with when(ir.across("and", same.value)):
        for i in span(new.rows):
            for j in span(i):
                change = new[i, j] - old[i, j]
                same.value &= change * change <= SETTLED**2 * abs(new[i, i] * new[j, j])
    return ir.across("and", same.value)


class Smoother:
    """The forward and backward passes, for the members that are in the lanes."""

    def __init__(self, p: Problem, buffer: ArgumentBuffer) -> None:
        n, job = p.n, p.variant.job
        self.p, self.likelihood = p, RunningLikelihood()
        self.log_likelihood = Output(buffer, p.members, 1)
        start = self.start = Start(p, self.likelihood)
        self.update = FORMS[p.variant.form](p, start, self.likelihood, p.N)
        self.results = JOBS[job](p, start, self.update, buffer)
        self.smooths = job != "log_likelihood"
        self.stop = p.T if job == "smooth" else ir.across("smax", p.lengths)
        self.means, self.P = start.like_means(n).set(start.means), symmetric(n).set(start.P)
        self.filtered_means = start.tape(p.tape_length, n)
        self.filtered_covs = Tape(p.tape_length, n, n, packed=True)
        self.slots = reserve(p.tape_length)  # for each step, where its covariances are
        self.r, self.N = start.like_means(n).set(0.0), symmetric(n).set(0.0)
        states, later_r = start.like_means(n), start.like_means(n)
        self.step = Smoothed(states, symmetric(n), later_r, symmetric(n), matrix(n, n))

    def run(self) -> None:
        with when(~self.likelihood.refused.value):
            if self.smooths:
                self._visit_segments()
            else:
                self._filter(self.p.first, self.stop, scoring=True, replay=False)
                self.update.finish_likelihood()
        self.log_likelihood.put(0, self.likelihood.total())

    def _visit_segments(self) -> None:
        """Filter each segment, then return through them. One loop, so that the code is short.

        An augmented start takes one more sweep first, to find the posterior of its coefficients.
        """
        p, length, regression = self.p, self.p.tape_length, self.start.regression
        with ir.prologue():
            most = (p.T + 1) // length + 2
        saved_means, saved_P = self.start.tape(most, p.n), Tape(most, p.n, p.n, packed=True)
        saved_means[0].set(self.means)
        saved_P[0].set(self.P)
        last = ir.maximum(self.stop - p.first - 1, 0) // length
        first_smoothed = last if regression is None else 2 * last + 1
        for visit in span(first_smoothed + last + 1):
            segment = select(
                visit <= last,
                visit,
                last - ir.maximum(visit - first_smoothed, first_smoothed - visit),
            )
            begin = p.first + segment * length
            end = ir.minimum(begin + length, self.stop)
            self.means.set(saved_means[segment])
            self.P.set(saved_P[segment])
            self._filter(begin, end, scoring=visit <= last, replay=last.equals(0) & (visit > 0))
            saved_means[segment + 1].set(self.means)
            saved_P[segment + 1].set(self.P)
            with when(last.equals(visit)):
                self.update.finish_likelihood()
                if regression is not None:
                    saved_means[0].set(regression.initial())
            with when((visit >= first_smoothed) & ~self.likelihood.refused.value):
                self._smooth(begin, end)
        self.results.finish(self.step, self.r, self.N)

    def _filter(self, begin: Size, end: Size, scoring: Value | bool, replay: Value | bool) -> None:
        """Filter the steps from `begin` to `end`. `scoring` adds them to the likelihood, as on the
        first visit, and `replay` reads their covariances from the tapes."""
        p, means, P, update = self.p, self.means, self.P, self.update
        constant = ~(p.transition_varies | p.observation_varies) & (p.arguments.may_settle > 0)
        earlier, slot, settled = symmetric(p.n), Variable(-1), Variable(False)
        for t in span(end, begin):
            step = t - begin if self.smooths else 0
            p.move_to(t)
            gaps_changed = p.read_data(t) | ir.equal(t, begin)
            self._track(settled, constant & ~gaps_changed, P, earlier)
            with when(~(settled.value | replay)):
                slot.value = slot.value + 1 if self.smooths else 0
                earlier.set(P)
                update.filter_cov(P, slot.value, gaps_changed)
                self.filtered_covs[slot.value].set(P.mirror())
                P.set(p.Q + matrix(p.n, p.n).set(p.A @ P) @ p.At).mirror()
            with when(replay):
                slot.value = load(advance(self.slots, step), INT)
            store(advance(self.slots, step), slot.value)
            update.filter_means(means, slot.value, step)
            with when(scoring):
                update.add_to_likelihood(means, slot.value, step)
                self.results.filtered(t, means, self.filtered_covs[slot.value])
            self.filtered_means[step].set(means)
            self._predict_means(t)

    def _predict_means(self, t: Size) -> None:
        p, means = self.p, self.means
        means.set(self.start.like_means(p.n).set(means) @ p.At)
        p.read_intercept(p.drift, t + 1)
        means.row(0).add(p.drift.regressors @ p.drift.coefficients)
        if p.variant.lanes > 1 and p.variant.job != "smooth":
            # An explosive A must not overflow in the padding of a short series.
            ended = p.lengths <= t + 1
            with when(ended):
                for moment in (means, self.P):
                    moment.map(lambda x: select(ended, 0.0, x), moment)

    @staticmethod
    def _track(settled: Variable, same_step: Value, new: Matrix, old: Matrix) -> None:
        """A recursion has settled once the same step, repeated, no longer changes its matrix."""
        with when(same_step & ~settled.value):
            settled.value = _unchanged(new, old)
        settled.value &= same_step

    def _smooth(self, begin: Size, end: Size) -> None:
        p, r, N, now = self.p, self.r, self.N, self.step
        later_slot, settled = Variable(-1), Variable(False)
        for t in backwards(end, begin):
            step = t - begin
            slot = load(advance(self.slots, step), INT)
            P = self.filtered_covs[slot]
            p.move_to(t)
            self._track(settled, slot.equals(later_slot.value), N, now.N)
            later_slot.value = slot
            with when(~settled.value):
                NA = matrix(p.n, p.n).set(now.N.set(N) @ p.A)
                now.H.set(NA @ P)
                N.set(p.At @ NA)
                G = identity(p.n)
                G.add(-(p.At @ now.H))
                now.V.set(P @ G)
                self.results.covariances_changed(now)
                self.update.smooth_cov(N, G, slot)
                N.mirror()
            r.set(now.r.set(r) @ p.A)
            now.states.set(self.filtered_means[step] + r @ P)
            self.update.smooth_means(r, slot, step)
            self.results.smoothed(t, now)
        self.results.pause()
