"""EM iterations on a batch: a few to open an accelerated fit, or textbook EM to the end."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pyrossm.inference.em.m_step import immovable, m_step
from pyrossm.inference.em.q_function import Expectation
from pyrossm.inference.objective import Point, Surface
from pyrossm.inference.optimise.lbfgs import Ascent
from pyrossm.inference.optimise.preconditioner import Geometry, Terrain
from pyrossm.inference.optimise.trace import Ledger, Status, Watch
from pyrossm.inference.pytree import choose, put, take

_OPENING_ROUNDS, _STRIDE = 5, 5.0


def open_with_em(
    terrain: Terrain, ledger: Ledger, members: Tensor, point: Point, max_iter: int
) -> Point:
    """EM is safe from a rough start, so each member stays with it while its strides are long."""
    surface, rows = terrain.surface, torch.arange(len(members), device=members.device)
    for _ in range(min(_OPENING_ROUNDS, max_iter)):
        old = take(point, rows)
        trial = surface.at_values(m_step(surface, old, exact=False), old.problem)
        gained = (trial.height > old.height) & same_rank(trial, old)
        ledger.move(members[rows], trial, gained, "em")
        point = put(point, rows, choose(gained, trial, old))
        rows = rows[gained & (trial.height > old.height + _STRIDE)]
        if not len(rows):
            break
    return point


def same_rank(a: Point, b: Point) -> Tensor:
    """Whether each member predicts as many cells with zero variance at both points."""
    return a.statistics.degenerate == b.statistics.degenerate


class Step(NamedTuple):
    """Where one iteration of EM leads each member."""

    point: Point
    held: Tensor  # False where the likelihood fell or a cell lost its variance: do not go there
    climb: Ledger | None  # of the direct step, if any parameter needed one


def em_step(terrain: Terrain, point: Point) -> Step:
    """One iteration from the E-step at `point`, for `EMGuide.step` and for textbook EM alike.

    After the M-step, the parameters that it cannot move take one step up the likelihood itself.
    This is the ECME algorithm of Liu and Rubin (1994).
    """
    surface, climb = terrain.surface, None
    expectation = Expectation(surface, point)
    trial = _towards(surface, point, m_step(surface, point, expectation=expectation))
    if (stuck := immovable(expectation)).any():
        climb = Ledger(trial)
        running = climb.running()
        Ascent(terrain, climb, 0.0, 1, frozen=~stuck).run(running, take(trial, running))
        trial = surface.evaluate(climb.coordinates, trial.problem)
    rose = trial.height - point.height >= -1000 * surface.rounding(point)
    return Step(trial, rose & same_rank(trial, point), climb)


def _towards(surface: Surface, point: Point, values: Tensor) -> Point:
    """An M-step that would leave a cell no variance stops short, so that the collapse shows."""
    trial = surface.at_values(values, point.problem)
    sound = trial.height.isfinite() & same_rank(trial, point)
    if sound.all():
        return trial
    short = values.lerp(point.values, surface.eps**0.2)
    return choose(sound, trial, surface.at_values(short, point.problem))


class Iterates(NamedTuple):
    """The members that are still iterating."""

    members: Tensor
    point: Point
    rise: Tensor  # of the last iteration


@dataclass
class TextbookEM:
    """`em_step` until it converges, with no acceleration.

    EM's rises shrink geometrically, so the gain that remains is their sum, not the last of them.
    """

    terrain: Terrain
    ledger: Ledger
    tol: float
    max_iter: int
    watch: Watch

    def begin(self, members: Tensor, start: Point) -> Iterates:
        iterates = Iterates(members, start, torch.full_like(start.height, torch.nan))
        capped = torch.full_like(members, Status.RUNNING if self.max_iter else Status.MAX_ITER)
        return self.ledger.retire(iterates, capped)

    def step(self, iterates: Iterates) -> Iterates:
        surface, (members, point, last) = self.terrain.surface, iterates
        trial, held, climb = em_step(self.terrain, point)
        rise, rounding = trial.height - point.height, surface.rounding(point)
        if climb is not None:
            self.ledger.passes[members] += climb.passes
            self.ledger.count(members[climb.iterations > 0], "direct")
        self.ledger.move(members, trial, held, "em")
        point = choose(held, trial, point)

        geometry = Geometry(self.terrain, point)
        gain = torch.linalg.vecdot(geometry.solve(geometry.gradient), geometry.gradient) / 2
        remaining = torch.where(rise < last, rise.square() / (last - rise), torch.inf)
        settled = (gain < self.tol) & ((remaining < self.tol) | (rise.abs() <= rounding))
        status = self.watch(members, point, gain.maximum(remaining))
        capped = (self.ledger.iterations[members] >= self.max_iter) & (status == Status.RUNNING)
        status = status.masked_fill(capped, Status.MAX_ITER).masked_fill(settled, Status.CONVERGED)
        status = status.masked_fill(~held, Status.DESCENDED)
        return self.ledger.retire(Iterates(members, point, rise), status)
