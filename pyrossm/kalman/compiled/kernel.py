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
from pyrossm.kalman.compiled.codegen.matrix import Matrix, Tape, matrix, symmetric
from pyrossm.kalman.compiled.codegen.memory import Integers, flushing_subnormals, require_workspace
from pyrossm.kalman.compiled.collapsed import Collapsed
from pyrossm.kalman.compiled.diffuse_start import Start
from pyrossm.kalman.compiled.fold import Fold
from pyrossm.kalman.compiled.lean import DisturbanceResults, FilterResults, MarginalResults
from pyrossm.kalman.compiled.likelihood import RunningLikelihood
from pyrossm.kalman.compiled.problem import (
    FORWARD_ONLY,
    SUMMING,
    ArgumentBuffer,
    Arguments,
    Output,
    Problem,
    Variant,
)
from pyrossm.kalman.compiled.results import (
    MomentResults,
    Results,
    Smoothed,
    StatisticResults,
    StepwiseResults,
)
from pyrossm.kalman.compiled.sparse_cells import SparseCells
from pyrossm.kalman.compiled.update import Block, Cells

SETTLED = 4e-15  # a covariance that moves less than this in a step, relatively, has stopped
FORMS: dict[str, type[Cells | Block]] = {"cells": Cells, "block": Block, "collapsed": Collapsed}
JOBS = {
    "log_likelihood": Results,
    "smooth": MomentResults,
    "statistics": StatisticResults,
    "stepwise": StepwiseResults,
    "filter": FilterResults,
    "marginals": MarginalResults,
    "disturbances": DisturbanceResults,
}


def define_kernel(variant: Variant) -> None:
    """Write `kernel(arguments, workspace, capacity)`.

    It returns the words of workspace that it needs if they exceed the capacity. Otherwise it
    returns 0, or -1 if it refused some members, whose log-likelihoods it then sets to NaN.
    """
    with ir.function("kernel", POINTER, POINTER, INT, exported=True) as (address, space, capacity):
        module().workspace, module().large = space, variant.sparse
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
        form = (
            SparseCells if p.variant.sparse and p.variant.form == "cells" else FORMS[p.variant.form]
        )
        self.update = form(p, start, self.likelihood, p.N)
        self.results = JOBS[job](p, start, self.update, buffer)
        self.smooths = job not in FORWARD_ONLY
        self.stop = ir.across("smax", p.lengths) if job in SUMMING else p.T
        self.means, self.P = start.like_means(n).set(start.means), symmetric(n).set(start.P)
        k = p.columns.size  # the tapes and the smoother's results have only the wanted columns
        self.filtered_means = start.tape(p.tape_length, k)
        self.filtered_covs = Tape(p.tape_length, n, k, packed=True)
        self.slots = Integers.reserved(p.tape_length)  # for each step, where its covariances are
        self.r, self.N = start.like_means(n).set(0.0), symmetric(n).set(0.0)
        states, later_r = start.like_means(k), start.like_means(n)
        self.step = Smoothed(states, symmetric(k), later_r, symmetric(n), matrix(n, k))
        folds = p.variant.sparse and p.variant.augmented
        self.fold = Fold(p, start, self.likelihood, self.stop) if folds else None

    def run(self) -> None:
        with when(~self.likelihood.refused.value):
            if self.smooths:
                self._visit_segments()
            else:
                self._filter(self.p.first, self.p.first, self.stop, scoring=True, replay=False)
                self.update.finish_likelihood()
        self.log_likelihood.put(0, self.likelihood.total())

    def _visit_segments(self) -> None:
        """Filter each segment, then return through them. One loop, so that the code is short.

        The steps of an augmented start are smoothed in a second round, which filters them again
        from the posterior of its coefficients.
        """
        p, length, regression = self.p, self.p.tape_length, self.start.regression
        with ir.prologue():
            most = (p.T + 1) // length + 2
        saved_means, saved_P = self.start.tape(most, p.n), Tape(most, p.n, p.n, packed=True)
        saved_means[0].set(self.means)
        for done in span(1 if regression is None else ir.broadcast(2)):
            first_round = ir.equal(done, 0)
            stop = select(first_round, self.stop, self._first_plain_step())
            last = ir.maximum(stop - p.first - 1, 0) // length
            replay = (self.stop - p.first <= length) & ~ir.broadcast(first_round)
            saved_P[0].set(self.start.P)
            for visit in span(2 * last + 1):
                segment, onwards = ir.minimum(visit, 2 * last - visit), visit <= last
                origin = p.first + segment * length
                end = ir.minimum(origin + length, stop)
                begin = select(onwards, origin, self._earliest(origin, first_round))
                with when(onwards | (begin < end)):
                    self.means.set(saved_means[segment])
                    self.P.set(saved_P[segment])
                    saved = saved_means[segment], saved_P[segment]
                    self._filter(origin, begin, end, onwards & first_round, replay, saved)
                    saved_means[segment + 1].set(self.means)
                    saved_P[segment + 1].set(self.P)
                with when(last.equals(visit) & first_round):
                    self.update.finish_likelihood()
                with when((visit >= last) & ~self.likelihood.refused.value):
                    self._smooth(origin, self._earliest(origin, first_round), end)
            if regression is not None:
                with when(first_round):
                    if self.fold is not None:
                        self.fold.undo(self.r, self.N)
                    saved_means[0].set(regression.initial())
        self.results.finish(self.step, self.r, self.N.mirror())

    def _first_plain_step(self) -> Size:
        """The first step that has no augmented rows."""
        if self.start.regression is None:
            return self.p.first
        return self.stop if self.fold is None else self.fold.step.value

    def _earliest(self, origin: Size, first_round: Value | bool) -> Size:
        """The first step that this round smooths, of the segment that begins at `origin`."""
        return select(first_round, ir.maximum(origin, self._first_plain_step()), origin)

    def _filter(
        self,
        origin: Size,
        begin: Size,
        end: Size,
        scoring: Value | bool,
        replay: Value | bool,
        saved: tuple[Matrix, ...] = (),
    ) -> None:
        """Filter the steps from `begin` to `end`, on tapes that start at `origin`.

        `scoring` adds them to the likelihood, as on the first visit, and `replay` reads their
        covariances from the tapes. A fold replaces the segment's `saved` means and covariance.
        """
        p, means, P, update = self.p, self.means, self.P, self.update
        constant = ~(p.transition_varies | p.observation_varies) & (p.arguments.may_settle > 0)
        earlier, slot, settled = symmetric(p.n), Variable(-1), Variable(False)
        spare = matrix(p.n, p.n)
        for t in span(end, begin):
            step = t - origin if self.smooths else 0
            p.move_to(t)
            gaps_changed = p.read_data(t) | ir.equal(t, begin)
            same_step = Variable(constant & ~gaps_changed)
            if self.fold is not None:
                with when(scoring), when(self.fold.attempt(t, means, P)):
                    same_step.value = False
                    for checkpoint, moment in zip(saved, (means, P), strict=False):
                        checkpoint.set(moment)
            self.results.predicted(t, means, P)
            self._track(settled, same_step.value, P, earlier, self._watched(t - 1))
            with when(~(settled.value | replay)):
                slot.value = slot.value + 1 if self.smooths else 0
                with when(self._watched(t)):
                    earlier.set(P)
                update.filter_cov(P, slot.value, gaps_changed)
                if p.columns.listed is None:  # otherwise the mirror after the prediction does
                    P.mirror()
                p.columns.pick(P, self.filtered_covs[slot.value])
                P.lower.set(p.Q + p.A @ spare.set(P @ p.At)).mirror()
            with when(replay):
                slot.value = self.slots[step]
            self.slots[step] = slot.value
            update.filter_means(means, slot.value, step)
            with when(scoring):
                update.add_to_likelihood(means, slot.value, step)
                self.results.filtered(t, means, self.filtered_covs[slot.value])
            p.columns.pick(means, self.filtered_means[step])
            self._predict_means(t)

    def _watched(self, t: Size) -> Value | bool:
        """Whether step t is tested for settling, which takes a copy that a sparse step feels."""
        return ir.equal(t & 7, 0) if self.p.variant.sparse else True

    def _predict_means(self, t: Size) -> None:
        p, means = self.p, self.means
        means.set((means if p.variant.sparse else self.start.like_means(p.n).set(means)) @ p.At)
        p.read_intercept(p.drift, t + 1)
        means.row(0).add(p.drift.regressors @ p.drift.coefficients)
        if p.variant.lanes > 1 and p.variant.job != "smooth":
            # An explosive A must not overflow in the padding of a short series.
            ended = p.lengths <= t + 1
            with when(ended):
                for moment in (means, self.P):
                    moment.map(lambda x: select(ended, 0.0, x), moment)

    @staticmethod
    def _track(
        settled: Variable, same_step: Value, new: Matrix, old: Matrix, watched: Value | bool = True
    ) -> None:
        """A recursion has settled once the same step, repeated, no longer changes its matrix."""
        with when(same_step & watched & ~settled.value):
            settled.value = _unchanged(new, old)
        settled.value &= same_step

    def _smooth(self, origin: Size, begin: Size, end: Size) -> None:
        p, r, N, now = self.p, self.r, self.N, self.step
        later_slot, settled = Variable(-1), Variable(False)
        later_N = now.N if p.coupled.listed is None else symmetric(p.n)
        for t in backwards(end, begin):
            step = t - origin
            slot = self.slots[step]
            P = self.filtered_covs[slot]
            p.move_to(t)
            self._track(settled, slot.equals(later_slot.value), N, later_N, self._watched(t + 1))
            later_slot.value = slot
            with when(~settled.value):
                p.coupled.copy_rows(N, now.N)
                if later_N is not now.N:
                    with when(self._watched(t)):
                        later_N.set(N)
                NA = matrix(p.n, p.n).set(N @ p.A)
                now.H.set(NA @ P)
                N.lower.set(p.At @ NA).mirror()
                G = p.columns.identity()
                G.add(-(p.At @ now.H))
                now.V.lower.set((P if P.packed else P.T) @ G).mirror()
                self.results.covariances_changed(now)
                self.update.smooth_cov(N, G, slot)
            r.set(now.r.set(r) @ p.A)
            now.states.set(self.filtered_means[step] + r @ P)
            self.update.smooth_means(r, slot, step)
            self.results.smoothed(t, now)
        self.results.pause()
