"""The search for the highest maximum of some problems, with all their starts as one batch."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pyrossm.inference.ascent import climb
from pyrossm.inference.boundary import Collapse, on_boundary, settle
from pyrossm.inference.em import OPENING, open_with_em, textbook_em
from pyrossm.inference.geometry import Terrain
from pyrossm.inference.ledger import Ledger, Status
from pyrossm.inference.objective import Likelihood, Point
from pyrossm.inference.settings import Settings
from pyrossm.inference.starts import starting_point
from pyrossm.inference.summaries import summarise
from pyrossm.inference.trees import take, where_true

DISTINCT = 1e-3
"""Maxima closer than this in log-likelihood count as one."""

_OPTIMISM = 300
"""A start is given up when even this many times its predicted gain leaves it behind."""

_BEHIND = 3.0
_SETTLING_ROUNDS = 4

Report = Callable[[Ledger], None]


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
    collapsed: Tensor  # (problems, N): the columns that some start fitted exactly


class Search:
    def __init__(
        self,
        likelihood: Likelihood,
        settings: Settings,
        problems: Tensor,
        preset: tuple[Tensor, Tensor],
        report: Report,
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
        self.collapsed = torch.zeros_like(typical, dtype=torch.bool)
        self.wholesale = torch.zeros_like(typical[:, 0], dtype=torch.bool)

    def run(self) -> Outcome:
        ledger, settings = self.ledger, self.settings
        members = ledger.running()
        point = take(self.start, members)
        limits = settings.tol, settings.max_iter, self._watch
        if len(members) and settings.textbook:
            textbook_em(self.terrain, ledger, members, point, *limits)
        elif len(members):
            if settings.method == "em":
                rounds = min(OPENING, settings.max_iter)
                point = open_with_em(self.terrain, ledger, members, point, rounds)
            climb(self.terrain, ledger, members, point, *limits)
        self._finish(members)
        return self._outcome()

    def _watch(self, members: Tensor, point: Point, gain: Tensor) -> Tensor:
        """Stop the members that are collapsing, and those that cannot catch up."""
        self.report(self.ledger)
        status = self._collapsing(members, point, self.collapse.certain) * Status.UNBOUNDED
        if self.starts > 1:
            ledger = self.ledger
            finished = ledger.height.masked_fill(ledger.status != Status.CONVERGED, -torch.inf)
            best = finished.view(-1, self.starts).amax(1)[members // self.starts]
            hopeless = point.height + _OPTIMISM * gain < best - _BEHIND
            same = (gain < DISTINCT / _OPTIMISM) & (
                (point.height + gain - best).abs() < DISTINCT / 100
            )
            status = status.masked_fill(
                (hopeless | same) & (status == Status.RUNNING), Status.DROPPED
            )
        return status

    def _collapsing(self, members: Tensor, point: Point, threshold: float) -> Tensor:
        sharpness = self.collapse.sharpness(members, point)
        found = (sharpness > threshold).any(1) & point.height.isfinite()
        if found.any():
            self.collapsed[members[found]] = sharpness[found] > self.collapse.likely
            rows = point.statistics.observation.count
            few = (rows / 10).clamp(min=self.likelihood.layout.states + 1.5)
            self.wholesale[members[found]] = (self.collapse.exact_cells(point) > few)[found]
        return found

    def _finish(self, members: Tensor) -> None:
        """Look again at where each climb ended: is it collapsing, or next to a zero variance?"""
        ledger, settings = self.ledger, self.settings
        for _ in range(_SETTLING_ROUNDS):
            status = ledger.status[members]
            members = members[(status != Status.DROPPED) & (status != Status.UNBOUNDED)]
            if not len(members):
                return
            point = self.likelihood.evaluate(ledger.coordinates[members], ledger.problem[members])
            ledger.passes[members] += 1
            pressed = self.collapse.exact_cells(point).abs() > 0.25
            unsure = where_true((ledger.status[members] != Status.CONVERGED) | pressed)
            found = self._collapsing(members[unsure], take(point, unsure), self.collapse.likely)
            ledger.status[members[unsure[found]]] = Status.UNBOUNDED
            status = ledger.status[members]
            ended = (status == Status.CONVERGED) | (status == Status.STALLED)
            chosen = where_true(ended & (ledger.iterations[members] < settings.max_iter))
            if settings.textbook or not len(chosen):
                return
            point, changed = settle(self.terrain, ledger, members[chosen], take(point, chosen))
            members, point = members[chosen][changed], take(point, where_true(changed))
            if len(members):
                ledger.status[members] = Status.RUNNING
                passes = ledger.passes[members]
                climb(
                    self.terrain,
                    ledger,
                    members,
                    point,
                    settings.tol,
                    settings.max_iter,
                    self._watch,
                )
                members = members[ledger.passes[members] > passes]

    def _outcome(self) -> Outcome:
        ledger, layout = self.ledger, self.likelihood.layout
        status, height = (x.view(-1, self.starts) for x in (ledger.status, ledger.height))
        converged, unbounded = status == Status.CONVERGED, status == Status.UNBOUNDED
        # A start that fits a few cells exactly is an artefact, and any true maximum is preferred.
        # One that fits a whole column shows that the model does not suit the data.
        wholesale = self.wholesale.view(-1, self.starts) & unbounded
        rank = torch.where(unbounded, torch.where(converged.any(1, keepdim=True), 0, 2), 1)
        rank = rank.masked_fill(wholesale, 2).masked_fill(status == Status.DROPPED, -1)
        merit = (height + DISTINCT * converged).masked_fill(
            rank < rank.amax(1, keepdim=True), -torch.inf
        )
        # Of starts that reach one maximum take the earliest, so that rounding decides nothing.
        tied = merit >= merit.amax(1, keepdim=True) - max(100 * self.settings.tol, 1e-9)
        best = tied.int().argmax(1) + ledger.members[:: self.starts]

        maxima = height.masked_fill(~converged, -torch.inf).sort(1, descending=True).values
        repeated = maxima[:, :-1] - maxima[:, 1:] < max(DISTINCT, 100 * self.settings.tol)
        maxima[:, 1:] = maxima[:, 1:].masked_fill(repeated, -torch.inf)
        return Outcome(
            ledger.coordinates[best],
            ledger.height[best],
            ledger.status[best],
            ledger.iterations[best],
            ledger.history(best),
            ledger.passes.view(-1, self.starts).sum(1),
            ledger.steps[best],
            maxima.sort(1, descending=True).values,
            on_boundary(layout, ledger.coordinates[best]),
            (self.collapsed.view(*status.shape, -1) & unbounded[..., None]).any(1),
        )
