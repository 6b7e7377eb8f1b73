"""The search for the highest maximum of some problems, with all their starts as one batch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyrossm.inference.em.step import TextbookEM, open_with_em
from pyrossm.inference.objective import Likelihood, Point
from pyrossm.inference.optimise.boundary import on_boundary, settle
from pyrossm.inference.optimise.checkpoint import Checkpoint
from pyrossm.inference.optimise.lbfgs import Ascent, Climbers
from pyrossm.inference.optimise.preconditioner import Terrain
from pyrossm.inference.optimise.root_monitor import RootMonitor
from pyrossm.inference.optimise.trace import Ledger, Status
from pyrossm.inference.optimise.unbounded import Collapse
from pyrossm.inference.options import Settings
from pyrossm.inference.pytree import leaves, rebuild, take, where_true
from pyrossm.inference.starts.data_summary import summarise
from pyrossm.inference.starts.moving_averages import INVERTIBLE
from pyrossm.inference.starts.points import starting_point

DISTINCT = 1e-3
"""Maxima closer than this in log-likelihood count as one."""

_OPTIMISM, _BEHIND = 300, 3.0
"""A start is given up when this many times its predicted gain leaves it this far behind."""

_PATIENCE = 20
"""It is also given up when this many times its recent rise would not close the gap."""

_NEARLY_THERE = 0.03
"""Below this predicted gain a start sets the pace, and may finish. A collapsing one stays above."""

_PROMPT = 15
"""The iterations that it has for that if it is far behind, as on the ridge where Q is zero."""

_SETTLING_ROUNDS = 4

_CRAWL = 3
"""Near the unit circle, a start behind a converged one may take this many times its passes."""


class Outcome(NamedTuple):
    """The result for each problem."""

    coordinates: Tensor  # (problems, size)
    height: Tensor
    status: Tensor
    iterations: Tensor
    history: Tensor  # (problems, most iterations)
    passes: Tensor  # of all starts
    steps: Tensor  # (problems, kinds of step)
    maxima: Tensor  # (problems, starts): the distinct ones, highest first, then -inf
    boundary: Tensor  # (problems, size)
    collapsed: Tensor  # (problems, N): the columns that it, or else some start, fitted exactly


class Search:
    """The ledger holds `settings.starts` consecutive members for each problem."""

    def __init__(
        self,
        likelihood: Likelihood,
        settings: Settings,
        problems: Tensor,
        preset: tuple[Tensor, Tensor],
        report: Callable[[Ledger], None],
    ) -> None:
        self.likelihood, self.settings, self.report = likelihood, settings, report
        self.terrain, self.starts = Terrain(likelihood), settings.starts
        summary = summarise(likelihood, problems)
        self.start = starting_point(
            likelihood, summary, problems, preset, self.starts, settings.seed
        )
        self.ledger = Ledger(self.start)
        typical = summary.typical.repeat_interleave(self.starts, 0)
        self.collapse = Collapse(likelihood, self.start, typical)
        self.pace = torch.full_like(self.start.height, -torch.inf)
        self.monitor = RootMonitor(likelihood, self.ledger, settings.max_iter)
        self.limits = self.ledger, settings.tol, settings.max_iter, self._watch

    def run(self, checkpoint: Checkpoint | None) -> Outcome:
        ledger, settings = self.ledger, self.settings
        members = ledger.running()
        if len(members):
            point = take(self.start, members)
            if settings.method == "em" and not settings.textbook:
                point = open_with_em(self.terrain, ledger, members, point, settings.max_iter)
            method: Any = (TextbookEM if settings.textbook else Ascent)(self.terrain, *self.limits)
            active = self._resume(checkpoint, method.begin(members, point))
            while len(active.members):
                active = method.step(active)
                if not settings.textbook:
                    active = self.monitor.check(active, careful=False)
                if checkpoint is not None and checkpoint.due():
                    checkpoint.save("climb", self._state(active))
            self._finish(members)
            if not settings.textbook and len(members := self._wrongly_dropped()):
                self._climb_on(members, self.terrain, self._evaluate(members))
                self._finish(members)
        return self._outcome()

    def _state(self, active: Any) -> dict[str, Tensor]:
        own = leaves((self.pace, self.collapse.columns, active))
        state = self.ledger.state() | {str(k): x for k, x in enumerate(own)}
        return {key: x.clone(memory_format=torch.contiguous_format) for key, x in state.items()}

    def _resume(self, checkpoint: Checkpoint | None, active: Any) -> Any:
        """The climb where a checkpoint left it, if that is of these problems."""
        state = None if checkpoint is None else checkpoint.load("climb")
        if state is None or not state["problem"].equal(self.ledger.problem.cpu()):
            return active
        saved = (state[key].to(self.pace.device) for key in ("coordinates", "problem", "height"))
        if not still_holds(self.likelihood, *saved):
            return active
        self.ledger.restore(state)
        own = [state[str(k)].to(self.pace.device) for k in range(2 + len(leaves(active)))]
        self.pace, self.collapse.columns = own[:2]
        return rebuild(active, own[2:])

    def _watch(self, members: Tensor, point: Point, gain: Tensor) -> Tensor:
        """Stop the members that are collapsing, cannot catch up, or trail another to its top."""
        self.report(self.ledger)
        status = self.collapse.certain(members, point) * Status.UNBOUNDED
        if self.starts == 1:
            return status
        height = self.ledger.height[members]
        self.pace[members] = torch.where(gain < _NEARLY_THERE, height, -torch.inf)
        pace = self.pace.masked_fill(self.ledger.status > Status.CONVERGED, -torch.inf)
        ahead = pace.view(-1, self.starts).amax(1)[members // self.starts] - height
        hopeless = ahead > _OPTIMISM * gain.clamp(min=_NEARLY_THERE) + _BEHIND
        hopeless &= (gain >= _NEARLY_THERE) | (self.ledger.iterations[members] > _PROMPT)
        hopeless |= ahead > _PATIENCE * self.ledger.recent_rise(members) + DISTINCT
        trailing = (ahead > 0) & (ahead < DISTINCT) & (gain < DISTINCT)
        return status.masked_fill(
            (hopeless | trailing) & (status == Status.RUNNING), Status.DROPPED
        )

    def _finish(self, members: Tensor) -> None:
        """Look again at where each climb ended: is it collapsing, or next to a zero variance?"""
        ledger, settings = self.ledger, self.settings
        careful, ended = self.monitor.careful(), members[self._ended(members)]
        if self.monitor.may_stop and len(ended) and not settings.textbook:
            aside = ended[self.monitor.needs_care(ended)]
            if len(aside):
                self._climb_on(aside, careful, self.monitor.inside_circle(aside, careful))
        for _ in range(_SETTLING_ROUNDS):
            status = ledger.status[members]
            members = members[(status != Status.DROPPED) & (status != Status.UNBOUNDED)]
            if not len(members):
                return
            point = self._evaluate(members)
            found = self.collapse.likely(members, point, ledger.status[members] == Status.CONVERGED)
            ledger.status[members[found]] = Status.UNBOUNDED
            chosen = where_true(self._ended(members))
            if settings.textbook or not len(chosen):
                return
            point, changed = settle(self.terrain, ledger, members[chosen], take(point, chosen))
            members, point = members[chosen][changed], take(point, where_true(changed))
            if len(members):
                passes, near = ledger.passes[members], self.monitor.needs_care(members)
                for terrain, rows in ((self.terrain, ~near), (careful, near)):
                    self._climb_on(members[rows], terrain, take(point, where_true(rows)))
                members = members[ledger.passes[members] > passes]

    def _evaluate(self, members: Tensor) -> Point:
        ledger = self.ledger
        ledger.passes[members] += 1
        return self.likelihood.evaluate(ledger.coordinates[members], ledger.problem[members])

    def _ended(self, members: Tensor) -> Tensor:
        """Which of them stopped by themselves, with iterations to spare."""
        status = self.ledger.status[members]
        ended = (status == Status.CONVERGED) | (status == Status.STALLED)
        return ended & (self.ledger.iterations[members] < self.settings.max_iter)

    def _climb_on(self, members: Tensor, terrain: Terrain, point: Point) -> None:
        """Take up again the climbs of `members`, which are at `point`."""
        if not len(members):
            return
        ledger, ascent = self.ledger, Ascent(terrain, *self.limits)
        ledger.status[members] = Status.RUNNING
        climbers = ascent.begin(members, point)
        while len(climbers.members):
            climbers = self.monitor.check(ascent.step(climbers), careful=True)
            if terrain.near_circle:
                climbers = ledger.retire(climbers, self._outrun(climbers) * Status.DROPPED)

    def _leaders(self) -> tuple[Tensor, Tensor]:
        """For each member, the height and the position of its problem's highest converged start."""
        ledger = self.ledger
        heights = ledger.height.masked_fill(ledger.status != Status.CONVERGED, -torch.inf)
        height, start = heights.view(-1, self.starts).max(1)
        leader = start + ledger.members[:: self.starts]
        return height.repeat_interleave(self.starts), leader.repeat_interleave(self.starts)

    def _outrun(self, climbers: Climbers) -> Tensor:
        """Steps near the unit circle are dear, so there a start that trails is given up sooner."""
        ledger, members = self.ledger, climbers.members
        height, leader = (x[members] for x in self._leaders())
        behind = height - ledger.height[members]
        slow = ledger.passes[members] > _CRAWL * ledger.passes[leader].clamp(min=100)
        return (slow & (behind > 0)) | (behind > _BEHIND + 30 * climbers.heading.gain)

    def _wrongly_dropped(self) -> Tensor:
        """Those given up for a start that then collapsed, which no true maximum lies above."""
        ledger = self.ledger
        collapsed = (ledger.status == Status.UNBOUNDED).view(-1, self.starts).any(1)
        dropped = (ledger.status == Status.DROPPED) & collapsed.repeat_interleave(self.starts)
        return ledger.members[dropped & (ledger.height > self._leaders()[0] + DISTINCT)]

    def _best(self) -> Tensor:
        """The member to report for each problem."""
        ledger = self.ledger
        status, height = (x.view(-1, self.starts) for x in (ledger.status, ledger.height))
        converged, unbounded = status == Status.CONVERGED, status == Status.UNBOUNDED
        # A start that fits a few cells exactly is an artefact, and any true maximum is preferred.
        # One that fits a whole column shows that the model does not suit the data.
        sound = converged | ((status == Status.MAX_ITER) & self.pace.view_as(status).isfinite())
        lead = height - height.masked_fill(~sound, -torch.inf).amax(1, keepdim=True)
        artefact = ~self.collapse.wholesale(lead.flatten()).view_as(status)
        rank = torch.where(unbounded, torch.where(artefact, 0, 2), 1)
        rank = rank.masked_fill(status == Status.DROPPED, -1)
        merit = height + DISTINCT * converged
        merit = merit.masked_fill(rank < rank.amax(1, keepdim=True), -torch.inf)
        tied = merit >= merit.amax(1, keepdim=True) - max(100 * self.settings.tol, 1e-9)
        return tied.int().argmax(1) + ledger.members[:: self.starts]

    def _outcome(self) -> Outcome:
        ledger, best = self.ledger, self._best()
        if (
            len(tops := best[ledger.status[best] == Status.CONVERGED])
            and not self.settings.textbook
        ):
            self.monitor.invert(tops, INVERTIBLE)
        maxima = ledger.height.masked_fill(ledger.status != Status.CONVERGED, -torch.inf)
        maxima = maxima.view(-1, self.starts).sort(1, descending=True).values
        repeated = maxima[:, :-1] - maxima[:, 1:] < max(DISTINCT, 100 * self.settings.tol)
        maxima[:, 1:] = maxima[:, 1:].masked_fill(repeated, -torch.inf)
        collapsed = self.collapse.columns & (ledger.status == Status.UNBOUNDED)[:, None]
        anywhere = collapsed.unflatten(0, (-1, self.starts)).any(1)
        return Outcome(
            ledger.coordinates[best],
            ledger.height[best],
            ledger.status[best],
            ledger.iterations[best],
            ledger.history(best),
            ledger.passes.view(-1, self.starts).sum(1),
            ledger.steps[best],
            maxima.sort(1, descending=True).values,
            on_boundary(self.likelihood.layout, ledger.coordinates[best]),
            torch.where(collapsed[best].any(1, keepdim=True), collapsed[best], anywhere),
        )


def still_holds(
    likelihood: Likelihood, coordinates: Tensor, problem: Tensor, height: Tensor
) -> bool:
    """Whether a checkpoint's coordinates give its heights. They do not if it was written when
    those coordinates meant other values, as for a covariance block with repeated rows."""
    found = likelihood.evaluate(coordinates, problem).height
    return bool(found.isclose(height, rtol=1e-2, atol=1e-2).all())
