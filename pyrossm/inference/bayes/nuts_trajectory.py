"""Transitions of the No-U-Turn sampler, for many chains at once.

This is Hoffman and Gelman's (2014) sampler with multinomial draws and the generalised criterion
(Betancourt, 2017), also checked across the seam of each pair of subtrees. The mass matrix is the
identity: the caller whitens. A leapfrog step of all the chains is one pass of the smoother, and a
chain whose trajectory ends begins its next at once, without waiting for the longest.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

MAX_DEPTH = 10
DIVERGENCE = 1000.0  # of the error in energy

_SPANS = 1 << np.arange(MAX_DEPTH + 1)  # the points in a subtree of each level

Density = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, ...]]
"""From positions (k, size) and the chains that they belong to, to the fields of an `Evaluation`."""


class Columns(NamedTuple):
    """A point is one row of numbers, so that choosing between two is one operation."""

    position: slice
    gradient: slice
    momentum: slice
    density: int = -2
    log_likelihood: int = -1


def columns(size: int) -> Columns:
    """Where each field lies in a point with `size` coordinates."""
    return Columns(*(slice(k * size, (k + 1) * size) for k in range(3)))  # type: ignore[arg-type]


def make_point(
    position: np.ndarray, momentum: np.ndarray, found: tuple[np.ndarray, ...]
) -> np.ndarray:
    """Points (k, 3 size + 2) from positions and momenta (k, size), and the `Density` there."""
    density, gradient, log_likelihood, _ = found
    return np.concatenate(
        [position, gradient, momentum, density[:, None], log_likelihood[:, None]], 1
    )


class Transitions(NamedTuple):
    """Each field is (transitions, chains, ...)."""

    point: np.ndarray
    acceptance: np.ndarray
    diverging: np.ndarray
    steps: np.ndarray
    energy: np.ndarray


class _Trajectories:
    """The trajectory that each chain is growing, one point at a time.

    Points are numbered as they are made, from 0. A subtree of level l opens at each multiple of
    2^l and closes before the next, and the whole trajectory is the subtree that opened at 0. For
    the open subtree of each level, `marks` holds the momentum at its first point, that at the point
    before, and the sum of all earlier ones.
    """

    def __init__(self, point: np.ndarray, step: np.ndarray, rng: np.random.Generator) -> None:
        count, size = len(point), (point.shape[1] - 2) // 3
        self.at, self.usual, self.rng = columns(size), step, rng
        self.edge, self.far, self.chosen, self.candidate = np.stack([point] * 4)
        self.step, self.energy, self.acceptance = np.zeros((3, count))
        # Logarithms, for the trajectory before this doubling and for the points added since.
        self.weight, self.added = np.zeros((2, count))
        self.steps, self.total = np.zeros(count, int), np.zeros((count, size))
        self.marks = np.zeros((count, MAX_DEPTH + 1, 3, size))
        self.begin(np.arange(count))

    def _energy(self, point: np.ndarray) -> np.ndarray:
        momentum = point[:, self.at.momentum]
        return np.vecdot(momentum, momentum) / 2 - point[:, self.at.density]

    def begin(self, rows: np.ndarray) -> None:
        point, rng = self.chosen[rows], self.rng
        self.total[rows] = momentum = rng.standard_normal((len(rows), self.total.shape[1]))
        point[:, self.at.momentum] = momentum
        self.edge[rows] = self.far[rows] = self.chosen[rows] = point
        self.energy[rows] = self._energy(point)
        self.step[rows] = self.usual[rows] * rng.uniform(0.8, 1.2, len(rows))
        self.weight[rows] = self.acceptance[rows] = self.steps[rows] = 0
        self._double(rows)

    def _double(self, rows: np.ndarray) -> None:
        """Choose the end from which to add as many points again."""
        back = rows[self.rng.random(len(rows)) < 0.5]
        self.edge[back], self.far[back] = self.far[back], self.edge[back]
        self.step[back] *= -1
        self.added[rows], self.marks[rows] = -np.inf, 0
        self.marks[rows, :, 0] = self.far[rows, None, self.at.momentum]

    def _turning(self, rows: np.ndarray, before: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Note a new point's momentum. For each level from 1: does it close a U-turn there?"""
        number, earlier = self.steps[rows, None], self.total[rows]
        spans = _SPANS[: int(number.max()).bit_length() + 1]
        new = np.stack([last, before, earlier], 1)[:, None]
        opens = (number % spans == 0)[..., None, None]
        self.marks[rows, : len(spans)] = marks = np.where(
            opens, new, self.marks[rows, : len(spans)]
        )
        self.total[rows] = total = earlier + last
        first, start = marks[:, 1:, 0], marks[:, 1:, 2]
        (second, seam, middle), last = np.moveaxis(marks[:, :-1], 2, 0), last[:, None]
        onward = (
            _onward(total[:, None] - start, first, last)
            & _onward(middle - start + second, first, second)
            & _onward(total[:, None] - middle + seam, seam, last)
        )
        return ~onward & ((number + 1) % spans[1:] == 0)

    def grow(self, rows: np.ndarray, density: Density) -> tuple[np.ndarray, ...]:
        """A leapfrog step of some chains: which of them end, diverge, and found no density."""
        at, old, step = self.at, self.edge[rows], self.step[rows, None]
        momentum = old[:, at.momentum] + step / 2 * old[:, at.gradient]
        position = old[:, at.position] + step * momentum
        found = density(position, rows)
        self.edge[rows] = point = make_point(position, momentum + step / 2 * found[1], found)
        weight = self.energy[rows] - self._energy(point)
        self.acceptance[rows] += np.exp(np.fmin(weight, 0))
        self.steps[rows] = steps = self.steps[rows] + 1
        self.added[rows] = added = np.logaddexp(self.added[rows], weight)
        take = weight - added > -self.rng.standard_exponential(len(rows))
        self.candidate[rows[take]] = point[take]

        failed = ~(weight > -DIVERGENCE)
        turning = self._turning(rows, old[:, at.momentum], point[:, at.momentum])
        ended = failed | turning.any(1) | (steps + 1 == _SPANS[-1])
        # A U-turn of the whole trajectory keeps its new half; one within that half does not.
        within = (turning & (_SPANS[1 : turning.shape[1] + 1] <= steps[:, None])).any(1)
        if (doubled := (steps & (steps + 1) == 0) & ~failed & ~within).any():
            self._join(rows[doubled])
            self._double(rows[doubled & ~ended])
        # Leaving the prior's support ends a trajectory, but is no sign of a faulty integrator.
        return ended, failed & ~found[3], found[0] == -np.inf

    def _join(self, rows: np.ndarray) -> None:
        """The draw favours the new half, which lies further from the start."""
        added, weight = self.added[rows], self.weight[rows]
        take = rows[added - weight > -self.rng.standard_exponential(len(rows))]
        self.chosen[take] = self.candidate[take]
        self.weight[rows] = np.logaddexp(weight, added)

    def result(self, rows: np.ndarray, diverging: np.ndarray, void: np.ndarray) -> Transitions:
        point, steps = self.chosen[rows], self.steps[rows]
        # Shorter steps would reach a point without density all the same, so it counts against the
        # step size only if it was the first.
        acceptance = self.acceptance[rows] / np.maximum(steps - void, 1)
        return Transitions(point, acceptance, diverging, steps, self._energy(point))


def _onward(total: np.ndarray, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.minimum(np.vecdot(total, one), np.vecdot(total, other)) > 0


def transitions(
    density: Density, point: np.ndarray, step: np.ndarray, count: int, rng: np.random.Generator
) -> Transitions:
    """The next `count` points of each chain, from points made by `make_point`.

    Each trajectory's step size is within 20% of its chain's `step`.
    """
    out = Transitions(np.empty((count, *point.shape)), *np.empty((4, count, len(point))))
    growing, done = _Trajectories(point, step, rng), np.zeros(len(point), int)
    while len(rows := np.flatnonzero(done < count)):
        ended, diverging, void = growing.grow(rows, density)
        if len(rows := rows[ended]):
            found = growing.result(rows, diverging[ended], void[ended])
            for field, own in zip(out, found, strict=True):
                field[done[rows], rows] = own
            done[rows] += 1
            growing.begin(rows)
    return out
