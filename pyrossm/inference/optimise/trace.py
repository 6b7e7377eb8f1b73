"""The optimiser's trace for a batch: where each member is, how it got there, why it stopped."""

from collections.abc import Callable
from enum import IntEnum

import torch
from torch import Tensor

from pyrossm.inference.objective import Point
from pyrossm.inference.pytree import Pytree, take, where_true


class Status(IntEnum):
    """Why a member stopped. The order matters: from `UNBOUNDED` on, it found no maximum."""

    RUNNING = 0
    CONVERGED = 1
    MAX_ITER = 2
    STALLED = 3
    DESCENDED = 4
    UNBOUNDED = 5
    NO_DENSITY = 6
    EMPTY_COLUMN = 7
    DROPPED = 8  # a start that was given up; never the status of a fit


STEPS = ("em", "direct", "quasi_newton", "boundary")
"""The kinds of step: EM; for what EM cannot move, or to a moving average's invertible image;
quasi-Newton; onto or off a zero variance."""

_RECENT = 40

Watch = Callable[[Tensor, Point, Tensor], Tensor]
"""From members, their points and their predicted gains to a status for each."""


class Trace:
    """Methods take `members`, positions in this trace, and one row of each argument for each."""

    def __init__(self, start: Point) -> None:
        self.problem = start.problem
        self.coordinates = start.coordinates.clone()
        self.objective_value = start.objective_value.clone()
        self.members = torch.arange(len(self.objective_value), device=self.objective_value.device)
        self.status = torch.where(
            start.objective_value.isfinite(), Status.RUNNING, Status.NO_DENSITY
        )
        self.iterations = torch.zeros_like(self.members)
        self.passes = torch.ones_like(self.members)
        self.steps = self.members.new_zeros(len(self.members), len(STEPS))
        self._history = self.objective_value.new_zeros(len(self.members), 16)

    def state(self) -> dict[str, Tensor]:
        return dict(vars(self))

    def restore(self, state: dict[str, Tensor]) -> None:
        vars(self).update({key: state[key].to(old.device) for key, old in vars(self).items()})

    def running(self) -> Tensor:
        return self.members[self.status == Status.RUNNING]

    def retire(self, active: Pytree, status: Tensor) -> Pytree:
        """Note the status of `active.members`, and return those that are still running."""
        if not status.any():
            return active
        self.status[active.members] = status  # type: ignore[attr-defined]
        return take(active, where_true(status == Status.RUNNING))

    def move(self, members: Tensor, point: Point, moved: Tensor, kind: str) -> None:
        """Count a pass for all of `members`, and an iteration for those that `moved`."""
        self.passes[members] += 1
        coordinates, objective_value = point.coordinates, point.objective_value
        if not moved.all():
            members = members[moved]
            coordinates = coordinates[moved]
            objective_value = objective_value[moved]
        done = self.iterations[members]
        if (done == self._history.shape[1]).any():
            self._history = self._history.repeat(1, 2)
        self._history[members, done] = self.objective_value[members] = objective_value
        self.coordinates[members], self.iterations[members] = coordinates, done + 1
        self.count(members, kind)

    def count(self, members: Tensor, kind: str) -> None:
        self.steps[:, STEPS.index(kind)][members] += 1

    def recent_rise(self, members: Tensor) -> Tensor:
        """The gain over the last few dozen iterations; inf before there have been that many."""
        if self._history.shape[1] <= _RECENT:
            return torch.full_like(members, torch.inf, dtype=self.objective_value.dtype)
        then = self.iterations[members] - 1 - _RECENT
        rise = self.objective_value[members] - self._history[members, then.clamp(min=0)]
        return rise.masked_fill(then < 0, torch.inf)

    def history(self, members: Tensor) -> Tensor:
        """The objective after each iteration. A member that stopped early repeats its last."""
        iterations = self.iterations[members, None]
        steps = torch.arange(int(iterations.max()), device=members.device)
        recorded = self._history[members, : len(steps)]
        return torch.where(steps < iterations, recorded, self.objective_value[members, None])
