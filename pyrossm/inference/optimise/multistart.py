"""Multistart: the highest maximum of some problems, with all their starts as one batch.

Each start takes a few EM steps and then L-BFGS. One that cannot catch up with its problem's best is
dropped on the way. Those that end are checked for an `unbounded` likelihood and for a variance on
the `boundary`, and go on if that moved them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyrossm.inference.em.step import TextbookEM, open_with_em
from pyrossm.inference.objective import Likelihood, Point
from pyrossm.inference.optimise.boundary import on_boundary, settle
from pyrossm.inference.optimise.checkpoint import Checkpoint
from pyrossm.inference.optimise.lbfgs import LBFGS, LBFGSState
from pyrossm.inference.optimise.preconditioner import SearchSpace
from pyrossm.inference.optimise.root_monitor import RootMonitor
from pyrossm.inference.optimise.trace import Status, Trace
from pyrossm.inference.optimise.unbounded import UnboundedCheck
from pyrossm.inference.options import Settings
from pyrossm.inference.pytree import leaves, rebuild, take, where_true
from pyrossm.inference.starts.data_summary import summarise
from pyrossm.inference.starts.moving_averages import INVERTIBLE
from pyrossm.inference.starts.points import starting_point
from pyrossm.model.parameterisation.signs import sign_symmetries

DISTINCT = 1e-3
"""Maxima closer than this in log-likelihood count as one."""

_OPTIMISM, _BEHIND = 300, 3.0
"""A start is given up when this many times its predicted gain leaves it this far behind."""

_PATIENCE = 20
"""It is also given up when this many times its recent rise would not close the gap."""

_NEARLY_THERE = 0.03
"""Below this predicted gain a start may finish, and others are judged by it."""

_PROMPT = 15
"""The iterations that it has for that if it is far behind, as on the ridge where Q is zero."""

_SETTLING_ROUNDS = 4

_CRAWL = 3
"""Near the unit circle, a start behind a converged one may take this many times its passes."""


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
        self.space, self.starts = SearchSpace(likelihood), settings.starts
        summary = summarise(likelihood, problems)
        self.start = starting_point(
            likelihood, summary, problems, preset, self.starts, settings.seed, settings.guess
        )
        self.trace = Trace(self.start)
        typical = summary.typical.repeat_interleave(self.starts, 0)
        self.unbounded_check = UnboundedCheck(likelihood, self.start, typical)
        self.finishing_value = torch.full_like(self.start.objective_value, -torch.inf)
        self.monitor = RootMonitor(likelihood, self.trace, settings.max_iter)
        self.limits = self.trace, settings.tol, settings.max_iter, self._watch

    def run(self, checkpoint: Checkpoint | None) -> Outcome:
        trace, settings = self.trace, self.settings
        members = trace.running()
        if len(members):
            point = take(self.start, members)
            if settings.method == "em" and not settings.textbook:
                point = open_with_em(self.space, trace, members, point, settings.max_iter)
            method: Any = (TextbookEM if settings.textbook else LBFGS)(self.space, *self.limits)
            active = self._resume(checkpoint, method.begin(members, point))
            while len(active.members):
                active = method.step(active)
                if not settings.textbook:
                    active = self.monitor.check(active, careful=False)
                if checkpoint is not None and checkpoint.due():
                    checkpoint.save("climb", self._state(active))
            self._finish(members)
            if not settings.textbook and len(members := self._wrongly_dropped()):
                self._resume_lbfgs(members, self.space, self._evaluate(members))
                self._finish(members)
        return self._outcome()

    def _state(self, active: Any) -> dict[str, Tensor]:
        own = leaves((self.finishing_value, self.unbounded_check.columns, active))
        state = self.trace.state() | {str(k): x for k, x in enumerate(own)}
        return {key: x.clone(memory_format=torch.contiguous_format) for key, x in state.items()}

    def _resume(self, checkpoint: Checkpoint | None, active: Any) -> Any:
        """The optimiser's state from a checkpoint of these problems, or else `active`."""
        state = None if checkpoint is None else checkpoint.load("climb")
        if state is None or not state["problem"].equal(self.trace.problem.cpu()):
            return active
        saved = (
            state[key].to(self.finishing_value.device)
            for key in ("coordinates", "problem", "objective_value")
        )
        if not still_holds(self.likelihood, *saved):
            return active
        self.trace.restore(state)
        own = [
            state[str(k)].to(self.finishing_value.device) for k in range(2 + len(leaves(active)))
        ]
        self.finishing_value, self.unbounded_check.columns = own[:2]
        return rebuild(active, own[2:])

    def _watch(self, members: Tensor, point: Point, gain: Tensor) -> Tensor:
        """A status for each member: it stops if its likelihood is unbounded, if it cannot catch up,
        or if it follows another start to the same maximum."""
        self.report(self.trace)
        status = self.unbounded_check.certain(members, point) * Status.UNBOUNDED
        if self.starts == 1:
            return status
        objective_value = self.trace.objective_value[members]
        self.finishing_value[members] = torch.where(
            gain < _NEARLY_THERE, objective_value, -torch.inf
        )
        finishing_value = self.finishing_value.masked_fill(
            self.trace.status > Status.CONVERGED, -torch.inf
        )
        ahead = (
            finishing_value.view(-1, self.starts).amax(1)[members // self.starts] - objective_value
        )
        hopeless = ahead > _OPTIMISM * gain.clamp(min=_NEARLY_THERE) + _BEHIND
        hopeless &= (gain >= _NEARLY_THERE) | (self.trace.iterations[members] > _PROMPT)
        hopeless |= ahead > _PATIENCE * self.trace.recent_rise(members) + DISTINCT
        trailing = (ahead > 0) & (ahead < DISTINCT) & (gain < DISTINCT)
        return status.masked_fill(
            (hopeless | trailing) & (status == Status.RUNNING), Status.DROPPED
        )

    def _finish(self, members: Tensor) -> None:
        """Check where each start ended: is its likelihood unbounded, or a variance next to zero?"""
        trace, settings = self.trace, self.settings
        careful, ended = self.monitor.careful(), members[self._ended(members)]
        if self.monitor.may_stop and len(ended) and not settings.textbook:
            set_aside = ended[self.monitor.needs_care(ended)]
            if len(set_aside):
                self._resume_lbfgs(
                    set_aside, careful, self.monitor.inside_circle(set_aside, careful)
                )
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
            chosen = where_true(self._ended(members))
            if settings.textbook or not len(chosen):
                return
            point, changed = settle(self.space, trace, members[chosen], take(point, chosen))
            members, point = members[chosen][changed], take(point, where_true(changed))
            if len(members):
                passes, near = trace.passes[members], self.monitor.needs_care(members)
                for space, rows in ((self.space, ~near), (careful, near)):
                    self._resume_lbfgs(members[rows], space, take(point, where_true(rows)))
                members = members[trace.passes[members] > passes]

    def _evaluate(self, members: Tensor) -> Point:
        trace = self.trace
        trace.passes[members] += 1
        return self.likelihood.evaluate(trace.coordinates[members], trace.problem[members])

    def _ended(self, members: Tensor) -> Tensor:
        """Which of them stopped by themselves, with iterations to spare."""
        status = self.trace.status[members]
        ended = (status == Status.CONVERGED) | (status == Status.STALLED)
        return ended & (self.trace.iterations[members] < self.settings.max_iter)

    def _resume_lbfgs(self, members: Tensor, space: SearchSpace, point: Point) -> None:
        """Run L-BFGS again for `members`, from `point`."""
        if not len(members):
            return
        trace, lbfgs = self.trace, LBFGS(space, *self.limits)
        trace.status[members] = Status.RUNNING
        running = lbfgs.begin(members, point)
        while len(running.members):
            running = self.monitor.check(lbfgs.step(running), careful=True)
            if space.near_circle:
                running = trace.retire(running, self._falls_behind(running) * Status.DROPPED)

    def _leaders(self) -> tuple[Tensor, Tensor]:
        """For each member, the objective value and the position of its problem's highest converged
        start."""
        trace = self.trace
        objective_values = trace.objective_value.masked_fill(
            trace.status != Status.CONVERGED, -torch.inf
        )
        objective_value, start = objective_values.view(-1, self.starts).max(1)
        leader = start + trace.members[:: self.starts]
        return objective_value.repeat_interleave(self.starts), leader.repeat_interleave(self.starts)

    def _falls_behind(self, running: LBFGSState) -> Tensor:
        """Steps near the unit circle are dear, so there a start that trails is given up sooner."""
        trace, members = self.trace, running.members
        objective_value, leader = (x[members] for x in self._leaders())
        behind = objective_value - trace.objective_value[members]
        slow = trace.passes[members] > _CRAWL * trace.passes[leader].clamp(min=100)
        return (slow & (behind > 0)) | (behind > _BEHIND + 30 * running.search.gain)

    def _wrongly_dropped(self) -> Tensor:
        """The members that were dropped for trailing a start which then proved unbounded, and that
        lie above every converged one."""
        trace = self.trace
        any_unbounded = (trace.status == Status.UNBOUNDED).view(-1, self.starts).any(1)
        dropped = (trace.status == Status.DROPPED) & any_unbounded.repeat_interleave(self.starts)
        return trace.members[dropped & (trace.objective_value > self._leaders()[0] + DISTINCT)]

    def _best(self) -> Tensor:
        """The member to report for each problem."""
        trace = self.trace
        status, objective_value = (
            x.view(-1, self.starts) for x in (trace.status, trace.objective_value)
        )
        converged, unbounded = status == Status.CONVERGED, status == Status.UNBOUNDED
        # A start that fits a few cells exactly is an artefact, and any true maximum is preferred.
        # One that fits a whole column shows that the model does not suit the data.
        sound = converged | (
            (status == Status.MAX_ITER) & self.finishing_value.view_as(status).isfinite()
        )
        lead = objective_value - objective_value.masked_fill(~sound, -torch.inf).amax(
            1, keepdim=True
        )
        artefact = ~self.unbounded_check.wholesale(lead.flatten()).view_as(status)
        rank = torch.where(unbounded, torch.where(artefact, 0, 2), 1)
        rank = rank.masked_fill(status == Status.DROPPED, -1)
        merit = objective_value + DISTINCT * converged
        merit = merit.masked_fill(rank < rank.amax(1, keepdim=True), -torch.inf)
        tied = merit >= merit.amax(1, keepdim=True) - max(100 * self.settings.tol, 1e-9)
        return tied.int().argmax(1) + trace.members[:: self.starts]

    def _outcome(self) -> Outcome:
        trace, best = self.trace, self._best()
        if len(ended := best[self._ended(best)]) and not self.settings.textbook:
            self.monitor.invert(ended, INVERTIBLE)
        if self.likelihood.penalty is None:
            for own in sign_symmetries(self.likelihood.parameterisation):
                flipped = best[trace.coordinates[best, own[0]] < 0]
                trace.coordinates[flipped[:, None], own] *= -1
        maxima = trace.objective_value.masked_fill(trace.status != Status.CONVERGED, -torch.inf)
        maxima = maxima.view(-1, self.starts).sort(1, descending=True).values
        repeated = maxima[:, :-1] - maxima[:, 1:] < max(DISTINCT, 100 * self.settings.tol)
        maxima[:, 1:] = maxima[:, 1:].masked_fill(repeated, -torch.inf)
        unbounded_columns = (
            self.unbounded_check.columns & (trace.status == Status.UNBOUNDED)[:, None]
        )
        anywhere = unbounded_columns.unflatten(0, (-1, self.starts)).any(1)
        return Outcome(
            trace.coordinates[best],
            trace.objective_value[best],
            trace.status[best],
            trace.iterations[best],
            trace.history(best),
            trace.passes.view(-1, self.starts).sum(1),
            trace.steps[best],
            maxima.sort(1, descending=True).values,
            on_boundary(self.likelihood.parameterisation, trace.coordinates[best]),
            torch.where(
                unbounded_columns[best].any(1, keepdim=True), unbounded_columns[best], anywhere
            ),
        )


def still_holds(
    likelihood: Likelihood, coordinates: Tensor, problem: Tensor, objective_value: Tensor
) -> bool:
    """Whether a checkpoint's coordinates give its objective values. They do not if it was written
    when those coordinates meant other values, as for a covariance block with repeated rows."""
    found = likelihood.evaluate(coordinates, problem).objective_value
    return bool(found.isclose(objective_value, rtol=1e-2, atol=1e-2).all())
