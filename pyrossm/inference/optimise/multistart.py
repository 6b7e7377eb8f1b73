"""Multistart: the highest maximum of some problems, with all their starts as one batch.

Each start takes a few EM steps and then L-BFGS. Many are given up on the way, by the rules of
`pruning`. Those that end are checked for an `unbounded` likelihood and for a variance on
the `boundary`, and go on if that moved them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrossm.inference.em.step import TextbookEM, open_with_em
from pyrossm.inference.objective import Likelihood, Point
from pyrossm.inference.optimise.boundary import on_boundary, settle
from pyrossm.inference.optimise.checkpoint import Checkpoint
from pyrossm.inference.optimise.common_scale import has_common_scale
from pyrossm.inference.optimise.lbfgs import LBFGS, SearchDirection
from pyrossm.inference.optimise.preconditioner import SearchSpace
from pyrossm.inference.optimise.pruning import DISTINCT, Pruning
from pyrossm.inference.optimise.root_monitor import RootMonitor
from pyrossm.inference.optimise.trace import Status, Trace
from pyrossm.inference.optimise.unbounded import UnboundedCheck
from pyrossm.inference.options import Settings
from pyrossm.inference.pytree import Array, leaves, rebuild, take, to_device, to_host, where
from pyrossm.inference.starts.data_summary import summarise
from pyrossm.inference.starts.moving_averages import INVERTIBLE
from pyrossm.inference.starts.points import starting_point
from pyrossm.model.parameterisation.signs import sign_symmetries

_SETTLING_ROUNDS = 4


class Outcome(NamedTuple):
    """The result for each problem."""

    coordinates: Tensor  # (problems, size)
    objective_value: Tensor
    status: Tensor
    iterations: Tensor
    history: Tensor  # (problems, most iterations)
    passes: Tensor  # of all starts
    steps: Tensor  # (problems, kinds of step)
    maxima: Tensor  # (problems, starts): the distinct ones, highest first, then -inf
    boundary: Tensor  # (problems, size)
    # (problems, N): the columns that the best start, or else any start, fitted exactly
    unbounded_columns: Tensor


class Multistart:
    """The search from all starts of some problems. The trace holds `settings.starts` consecutive
    members for each."""

    def __init__(
        self,
        likelihood: Likelihood,
        settings: Settings,
        problems: Tensor,
        preset: tuple[Tensor, Tensor],
        report: Callable[[Trace], None],
    ) -> None:
        self.likelihood, self.settings, self.report = likelihood, settings, report
        moves = settings.max_iter > 0 and not settings.textbook
        scales = likelihood.penalty is None and has_common_scale(likelihood.parameterisation)
        self.space, self.starts = SearchSpace(likelihood, moves and scales), settings.starts
        summary = summarise(likelihood, problems)
        self.start = starting_point(
            likelihood, summary, problems, preset, self.starts, settings.seed, settings.guess
        )
        self.start = self.space.rescaled(self.start)
        self.trace = Trace(self.start)
        typical = to_host(summary.typical).repeat(self.starts, 0)
        self.unbounded_check = UnboundedCheck(likelihood, self.start, typical)
        self.pruning = Pruning(likelihood, settings, self.trace, self.unbounded_check.rows)
        self.monitor = RootMonitor(likelihood, self.trace, settings.max_iter)
        self.limits = self.trace, settings.tol, settings.max_iter, self._watch

    @np.errstate(all="ignore")
    def run(self, checkpoint: Checkpoint | None) -> Outcome:
        trace, settings = self.trace, self.settings
        if self.space.concentrated:
            trace.status[self.pruning.below_a_neighbour(self.start)] = Status.DROPPED
        members = trace.running()
        if len(members):
            point = where(trace.status == Status.RUNNING, self.start)
            if settings.method == "em" and not settings.textbook:
                point = open_with_em(
                    self.space, trace, members, point, settings.max_iter, self.starts
                )
            method: Any = (TextbookEM if settings.textbook else LBFGS)(self.space, *self.limits)
            active = self._resume(checkpoint, method.begin(members, point))
            while len(active.members):
                active = method.step(active)
                if not settings.textbook:
                    outclassed = self.pruning.outclassed(active.members)
                    active = trace.retire(active, outclassed * Status.DROPPED)
                    active = self.monitor.check(active, careful=False)
                if checkpoint is not None and checkpoint.due():
                    checkpoint.save("climb", self._state(active))
            self._finish(members)
            if not settings.textbook and len(members := self.pruning.wrongly_dropped()):
                self._resume_lbfgs(members, self.space, self._evaluate(members))
                self._finish(members)
        return self._outcome()

    def _state(self, active: Any) -> dict[str, Tensor]:
        own = leaves((self.pruning.finishing_value, self.unbounded_check.columns, active))
        state = self.trace.state() | {str(k): x for k, x in enumerate(own)}
        contiguous = torch.contiguous_format
        return {key: torch.as_tensor(x).clone(memory_format=contiguous) for key, x in state.items()}

    def _resume(self, checkpoint: Checkpoint | None, active: Any) -> Any:
        """The optimiser's state from a checkpoint of these problems, or else `active`."""
        state = None if checkpoint is None else checkpoint.load("climb")
        if state is None or not state["problem"].equal(self.trace.problem.cpu()):
            return active
        device = self.trace.problem.device
        saved = (state[key].to(device) for key in ("coordinates", "problem", "objective_value"))
        if not still_holds(self.likelihood, *saved):
            return active
        self.trace.restore(state)
        own = [state[str(k)] for k in range(2 + len(leaves(active)))]
        self.pruning.finishing_value, self.unbounded_check.columns = (
            to_host(x).copy() for x in own[:2]
        )
        return rebuild(active, own[2:])

    def _watch(
        self, members: Array, point: Point, gain: Array, search: SearchDirection | None
    ) -> Array:
        """A status for each member: it stops if its likelihood is unbounded, if it cannot catch up,
        or if it follows another start to the same maximum."""
        self.report(self.trace)
        status = self.unbounded_check.certain(members, point) * Status.UNBOUNDED
        if self.starts == 1:
            return status
        hopeless = self.pruning.hopeless(members, gain, search)
        return np.where(hopeless & (status == Status.RUNNING), Status.DROPPED, status)

    def _finish(self, members: Array) -> None:
        """Check where each start ended: is its likelihood unbounded, or a variance next to zero?"""
        trace, settings, monitor = self.trace, self.settings, self.monitor
        stalled = members[trace.status[members] == Status.STALLED]
        trace.status[stalled[self.pruning.outclassed(stalled)]] = Status.DROPPED
        ended = members[self._ended(members)]
        if monitor.may_stop and len(ended) and not settings.textbook:
            set_aside = ended[monitor.needs_care(ended)]
            if len(set_aside):
                point = monitor.inside_circle(set_aside, monitor.careful)
                self._resume_lbfgs(set_aside, monitor.careful, point)
        for _ in range(_SETTLING_ROUNDS):
            status = trace.status[members]
            members = members[(status != Status.DROPPED) & (status != Status.UNBOUNDED)]
            if not len(members):
                return
            point = self._evaluate(members)
            found = self.unbounded_check.likely(
                members, point, trace.status[members] == Status.CONVERGED
            )
            trace.status[members[found]] = Status.UNBOUNDED
            chosen = self._ended(members)
            if settings.textbook or not chosen.any():
                return
            point, changed = settle(self.space, trace, members[chosen], where(chosen, point))
            if not changed.any():
                return
            members, point = members[chosen][changed], where(changed, point)
            passes, near = trace.passes[members], monitor.needs_care(members)
            if not near.all():
                self._resume_lbfgs(members[~near], self.space, where(~near, point))
            if near.any():
                self._resume_lbfgs(members[near], monitor.careful, where(near, point))
            members = members[trace.passes[members] > passes]

    def _evaluate(self, members: Array) -> Point:
        self.trace.passes[members] += 1
        return self.likelihood.evaluate(*self.trace.position(members))

    def _ended(self, members: Array) -> Array:
        """Which of them stopped by themselves, with iterations to spare."""
        status = self.trace.status[members]
        ended = (status == Status.CONVERGED) | (status == Status.STALLED)
        return ended & (self.trace.iterations[members] < self.settings.max_iter)

    def _resume_lbfgs(self, members: Array, space: SearchSpace, point: Point) -> None:
        """Run L-BFGS again for `members`, from `point`."""
        trace, lbfgs = self.trace, LBFGS(space, *self.limits)
        trace.status[members] = Status.RUNNING
        running = lbfgs.begin(members, point)
        while len(running.members):
            running = self.monitor.check(lbfgs.step(running), careful=True)
            if space.near_circle:
                running = trace.retire(running, self.pruning.falls_behind(running) * Status.DROPPED)

    def _best(self) -> Array:
        """The member to report for each problem."""
        trace = self.trace
        status, objective_value, finishing_value = (
            x.reshape(-1, self.starts)
            for x in (trace.status, trace.objective_value, self.pruning.finishing_value)
        )
        converged, unbounded = status == Status.CONVERGED, status == Status.UNBOUNDED
        # A start that fits a few cells exactly is an artefact, and any true maximum is preferred.
        # One that fits a whole column shows that the model does not suit the data.
        sound = converged | ((status == Status.MAX_ITER) & np.isfinite(finishing_value))
        lead = objective_value - np.where(sound, objective_value, -np.inf).max(1, keepdims=True)
        artefact = ~self.unbounded_check.wholesale(lead.ravel()).reshape(status.shape)
        rank = np.where(unbounded, np.where(artefact, 0, 2), 1)
        rank[status == Status.DROPPED] = -1
        merit = objective_value + DISTINCT * converged
        merit[rank < rank.max(1, keepdims=True)] = -np.inf
        tied = merit >= merit.max(1, keepdims=True) - max(100 * self.settings.tol, 1e-9)
        return tied.argmax(1) + trace.members[:: self.starts]

    def _outcome(self) -> Outcome:
        trace, best = self.trace, self._best()
        if len(ended := best[self._ended(best)]) and not self.settings.textbook:
            self.monitor.invert(ended, INVERTIBLE)
        coordinates = take(trace.coordinates, best)
        if self.likelihood.penalty is None and not self.likelihood.whittle:
            for own in sign_symmetries(self.likelihood.parameterisation):
                coordinates[:, own] *= 1 - 2 * (coordinates[:, own[:1]] < 0)
        maxima = -np.sort(-self.pruning.converged_values())
        repeated = maxima[:, :-1] - maxima[:, 1:] < max(DISTINCT, 100 * self.settings.tol)
        maxima[:, 1:][repeated] = -np.inf
        exact = self.unbounded_check.columns & (trace.status == Status.UNBOUNDED)[:, None]
        anywhere = exact.reshape(len(best), self.starts, -1).any(1)
        fields = (
            coordinates,
            trace.objective_value[best],
            trace.status[best],
            trace.iterations[best],
            trace.history(best),
            trace.passes.reshape(-1, self.starts).sum(1),
            trace.steps[best],
            -np.sort(-maxima),
            on_boundary(self.likelihood.parameterisation, coordinates),
            np.where(exact[best].any(1, keepdims=True), exact[best], anywhere),
        )
        return Outcome._make(to_device(x, coordinates) for x in fields)


def still_holds(
    likelihood: Likelihood, coordinates: Tensor, problem: Tensor, objective_value: Tensor
) -> bool:
    """Whether a checkpoint's coordinates give its objective values. They do not if it was written
    when those coordinates meant other values, as for a covariance block with repeated rows."""
    found = likelihood.evaluate(coordinates, problem).objective_value
    return bool(found.isclose(objective_value, rtol=1e-2, atol=1e-2).all())
