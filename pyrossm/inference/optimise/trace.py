"""The optimiser's trace for a batch: where each member is, how it got there, why it stopped."""

import numpy as np
from torch import Tensor

from pyrossm.inference.objective import Point
from pyrossm.inference.pytree import Array, Pytree, rebuild, take, to_device, to_host, where


class Status:
    """Why a member stopped. The order matters: from `UNBOUNDED` on, it found no maximum.

    These are plain integers, since NumPy takes several times as long over the members of an enum.
    """

    RUNNING = 0
    CONVERGED = 1
    MAX_ITER = 2
    STALLED = 3
    DESCENDED = 4
    UNBOUNDED = 5
    NO_DENSITY = 6
    EMPTY_COLUMN = 7
    DROPPED = 8  # a start that was given up; never the status of a fit


STATUS_NAMES = np.array([name.lower() for name in vars(Status) if name.isupper()])

STEPS = ("em", "direct", "quasi_newton", "boundary")
"""The kinds of step: EM; for what EM cannot move, or to a moving average's invertible image;
quasi-Newton; onto or off a zero variance."""

_RECENT = 40


class Trace:
    """Methods take `members`, positions in this trace, and one row of each argument for each.

    `problem` and `coordinates` are on the fit's device, and the rest is on the host.
    """

    def __init__(self, start: Point) -> None:
        self.problem = start.problem
        self.coordinates = start.coordinates.clone()
        self.objective_value = to_host(start.objective_value).copy()
        self.members = np.arange(len(self.objective_value))
        self.status = np.where(np.isfinite(self.objective_value), Status.RUNNING, Status.NO_DENSITY)
        self.iterations = np.zeros_like(self.members)
        self.passes = np.ones_like(self.members)
        self.steps = np.zeros((len(self.members), len(STEPS)), int)
        self._history = np.zeros((len(self.members), 16))

    def state(self) -> dict[str, Tensor | Array]:
        return dict(vars(self))

    def restore(self, state: dict[str, Tensor]) -> None:
        vars(self).update({key: rebuild(old, [state[key]]) for key, old in vars(self).items()})

    def running(self) -> Array:
        return self.members[self.status == Status.RUNNING]

    def position(self, members: Array) -> tuple[Tensor, Tensor]:
        """Their coordinates and their problems."""
        return take(self.coordinates, members), take(self.problem, members)

    def retire(self, active: Pytree, status: Array) -> Pytree:
        """Note the status of `active.members`, and return those that are still running."""
        if not status.any():
            return active
        self.status[active.members] = status  # type: ignore[attr-defined]
        return where(status == Status.RUNNING, active)

    def move(self, members: Array, point: Point, moved: Array, kind: str) -> None:
        """Count a pass for all of `members`, and an iteration for those that `moved`."""
        self.passes[members] += 1
        members, coordinates = members[moved], where(moved, point.coordinates)
        done, objective_value = self.iterations[members], to_host(point.objective_value)[moved]
        if (done == self._history.shape[1]).any():
            self._history = np.tile(self._history, 2)
        self._history[members, done] = self.objective_value[members] = objective_value
        self.coordinates.index_copy_(0, to_device(members, coordinates), coordinates)
        self.iterations[members] = done + 1
        self.count(members, kind)

    def count(self, members: Array, kind: str) -> None:
        self.steps[:, STEPS.index(kind)][members] += 1

    def recent_rise(self, members: Array, iterations: int = _RECENT) -> Array | float:
        """The gain over the last so many iterations; inf before there have been that many."""
        if self._history.shape[1] <= iterations:
            return np.inf
        then = self.iterations[members] - 1 - iterations
        rise = self.objective_value[members] - self._history[members, np.maximum(then, 0)]
        return np.where(then < 0, np.inf, rise)

    def history(self, members: Array) -> Array:
        """The objective after each iteration. A member that stopped early repeats its last."""
        iterations = self.iterations[members, None]
        steps = np.arange(iterations.max())
        recorded = self._history[members, : len(steps)]
        return np.where(steps < iterations, recorded, self.objective_value[members, None])
