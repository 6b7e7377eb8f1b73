"""EM iterations on a batch: a few to open an accelerated fit, or textbook EM to the end."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pyrossm.inference.ascent import Ascent
from pyrossm.inference.expectation import Expectation
from pyrossm.inference.geometry import Geometry, Terrain
from pyrossm.inference.ledger import Ledger, Status, Watch
from pyrossm.inference.mstep import m_step
from pyrossm.inference.objective import Point
from pyrossm.inference.trees import choose, put, take

_OPENING_ROUNDS, _STRIDE = 5, 5.0


def open_with_em(
    terrain: Terrain, ledger: Ledger, members: Tensor, point: Point, max_iter: int
) -> Point:
    """EM is safe from a rough start, so each member stays with it while its strides are long."""
    surface, rows = terrain.surface, torch.arange(len(members), device=members.device)
    for _ in range(min(_OPENING_ROUNDS, max_iter)):
        old = take(point, rows)
        trial = surface.at_values(m_step(surface, old, exact=False), old.problem)
        gained = (trial.height > old.height) & _same_rank(trial, old)
        ledger.move(members[rows], trial, gained, "em")
        point = put(point, rows, choose(gained, trial, old))
        rows = rows[gained & (trial.height > old.height + _STRIDE)]
        if not len(rows):
            break
    return point


def _same_rank(a: Point, b: Point) -> Tensor:
    return a.statistics.degenerate == b.statistics.degenerate


class Iterates(NamedTuple):
    """The members that are still iterating."""

    members: Tensor
    point: Point
    rise: Tensor  # of the last iteration


@dataclass
class TextbookEM:
    """EM with nothing added, except that what it cannot move is climbed directly (ECME).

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
        trial = self._climb_stuck(members, self._update(point))
        rise, rounding = trial.height - point.height, surface.rounding(point)
        held = (rise >= -1000 * rounding) & _same_rank(trial, point)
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

    def _update(self, point: Point) -> Point:
        """An M-step that would leave a cell no variance stops short, so that the collapse shows."""
        surface = self.terrain.surface
        values = m_step(surface, point)
        trial = surface.at_values(values, point.problem)
        sound = trial.height.isfinite() & _same_rank(trial, point)
        if sound.all():
            return trial
        short = values.lerp(point.values, surface.eps**0.2)
        return choose(sound, trial, surface.at_values(short, point.problem))

    def _climb_stuck(self, members: Tensor, point: Point) -> Point:
        stuck = Expectation(self.terrain.surface, point).stuck()
        if not stuck.any():
            return point
        inner = Ledger(point)
        running = inner.running()
        Ascent(self.terrain, inner, 0.0, 1, frozen=~stuck).run(running, take(point, running))
        self.ledger.passes[members] += inner.passes
        self.ledger.count(members[inner.iterations > 0], "direct")
        return self.terrain.surface.evaluate(inner.coordinates, point.problem)
