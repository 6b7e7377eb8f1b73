"""EM iterations on a batch: a few to open an accelerated fit, or textbook EM to the end.

The E-step is one pass of the smoother (Shumway and Stoffer 1982), and `m_step` is the rest.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrossm.inference.em.m_step import immovable, m_step
from pyrossm.inference.em.q_function import QFunction
from pyrossm.inference.objective import Objective, Point
from pyrossm.inference.optimise.lbfgs import LBFGS, Watch
from pyrossm.inference.optimise.preconditioner import Preconditioner, SearchSpace
from pyrossm.inference.optimise.trace import Status, Trace
from pyrossm.inference.pytree import Array, choose, put, take, to_device, to_host, where

_OPENING_ROUNDS, _STRIDE = 5, 5.0


def open_with_em(
    space: SearchSpace, trace: Trace, members: Array, point: Point, max_iter: int, starts: int
) -> Point:
    """Take the first few steps by EM, which is safe from a rough start, and return the points. A
    member stops sooner once a step gains little, for it or for the highest of its problem's
    `starts`."""
    objective, rows, old = space.objective, np.arange(len(members)), point
    for _ in range(min(_OPENING_ROUNDS, max_iter)):
        trial = space.rescaled(
            objective.at_values(m_step(objective, old, exact=False), old.problem)
        )
        rise = to_host(trial.objective_value - old.objective_value)
        gained = (rise > 0) & to_host(same_rank(trial, old))
        trace.move(members[rows], trial, gained, "em")
        point = put(point, rows, choose(gained, trial, old))
        striding = np.zeros(len(trace.members), bool)
        striding[members[rows]] = gained & (rise > _STRIDE)
        highest = trace.objective_value.reshape(-1, starts).argmax(1) + trace.members[::starts]
        going = (striding & striding[highest].repeat(starts))[members[rows]]
        if not going.any():
            break
        rows, old = rows[going], where(going, trial)
    return point


def same_rank(a: Point, b: Point) -> Tensor:
    """Whether each member predicts as many cells with zero variance at both points."""
    return a.statistics.degenerate == b.statistics.degenerate


class Step(NamedTuple):
    """Where one iteration of EM leads each member."""

    point: Point
    held: Tensor  # False where the likelihood fell or a cell lost its variance: do not go there
    direct_step: Trace | None  # of the direct step, if any parameter needed one


def em_step(space: SearchSpace, point: Point) -> Step:
    """One iteration from the E-step at `point`, for `EMGuide.step` and for textbook EM alike.

    After the M-step, the parameters that it cannot move take one step up the likelihood itself.
    This is the ECME algorithm of Liu and Rubin (1994).
    """
    objective, direct_step = space.objective, None
    q_function = QFunction(objective, point)
    trial = _towards(objective, point, m_step(objective, point, q_function=q_function))
    if (stuck := immovable(q_function)).any():
        direct_step = Trace(trial)
        running = direct_step.running()
        LBFGS(space, direct_step, 0.0, 1, frozen=~stuck).run(running, take(trial, running))
        trial = objective.evaluate(direct_step.coordinates, trial.problem)
    rounding = to_device(objective.rounding(point), point.objective_value)
    rose = trial.objective_value - point.objective_value >= -1000 * rounding
    return Step(trial, rose & same_rank(trial, point), direct_step)


def _towards(objective: Objective, point: Point, values: Tensor) -> Point:
    """The point at `values`. If a cell would have no variance there, it is just short of them, so
    that `UnboundedCheck` can see the likelihood growing."""
    trial = objective.at_values(values, point.problem)
    sound = trial.objective_value.isfinite() & same_rank(trial, point)
    if sound.all():
        return trial
    short = values.lerp(point.values, objective.eps**0.2)
    return choose(sound, trial, objective.at_values(short, point.problem))


class Iterates(NamedTuple):
    """The members that are still iterating."""

    members: Array
    point: Point
    rise: Array  # of the last iteration


@dataclass
class TextbookEM:
    """`em_step` until it converges, with no acceleration.

    EM's rises shrink geometrically, so the gain that remains is their sum, not the last of them.
    """

    space: SearchSpace
    trace: Trace
    tol: float
    max_iter: int
    watch: Watch

    def begin(self, members: Array, start: Point) -> Iterates:
        iterates = Iterates(members, start, np.full(len(members), np.nan))
        capped = np.full_like(members, Status.RUNNING if self.max_iter else Status.MAX_ITER)
        return self.trace.retire(iterates, capped)

    def step(self, iterates: Iterates) -> Iterates:
        objective, (members, point, last) = self.space.objective, iterates
        trial, sound, direct_step = em_step(self.space, point)
        rise, held = to_host(trial.objective_value - point.objective_value), to_host(sound)
        rounding = objective.rounding(point)
        if direct_step is not None:
            self.trace.passes[members] += direct_step.passes
            self.trace.count(members[direct_step.iterations > 0], "direct")
        self.trace.move(members, trial, held, "em")
        point = choose(held, trial, point)

        preconditioner = Preconditioner(self.space, point)
        gradient = preconditioner.gradient
        gain = to_host(torch.linalg.vecdot(preconditioner.solve(gradient), gradient)) / 2
        remaining = np.where(rise < last, rise**2 / (last - rise), np.inf)
        settled = (gain < self.tol) & ((remaining < self.tol) | (abs(rise) <= rounding))
        status = self.watch(members, point, np.maximum(gain, remaining), None)
        capped = (self.trace.iterations[members] >= self.max_iter) & (status == Status.RUNNING)
        status[capped], status[settled] = Status.MAX_ITER, Status.CONVERGED
        status[~held] = Status.DESCENDED
        return self.trace.retire(Iterates(members, point, rise), status)
