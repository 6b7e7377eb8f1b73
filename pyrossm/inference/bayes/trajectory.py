"""One transition of the No-U-Turn sampler, for many chains in step.

This is Hoffman and Gelman's (2014) sampler with multinomial draws and the generalised criterion
(Betancourt, 2017), also checked across the seam of each pair of subtrees. The mass matrix is the
identity: the caller whitens. All chains double their trees together, so that a leapfrog step of
all of them is one pass of the smoother.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

MAX_DEPTH = 10
DIVERGENCE = 1000.0  # of the error in energy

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
    return Columns(*(slice(k * size, (k + 1) * size) for k in range(3)))  # type: ignore[arg-type]


def make_point(
    position: np.ndarray, momentum: np.ndarray, found: tuple[np.ndarray, ...]
) -> np.ndarray:
    density, gradient, log_likelihood, _ = found
    return np.concatenate(
        [position, gradient, momentum, density[:, None], log_likelihood[:, None]], 1
    )


class Transition(NamedTuple):
    point: np.ndarray
    acceptance: np.ndarray
    diverging: np.ndarray
    steps: np.ndarray
    energy: np.ndarray


class _Tree(NamedTuple):
    first: np.ndarray  # the momentum at the end from which it grew
    last: np.ndarray  # the point at the other end
    chosen: np.ndarray
    weight: np.ndarray  # its logarithm
    total: np.ndarray  # of the momenta


class _Doubling:
    """Grows a subtree for each of `chains`. Rows that are not `alive` mean nothing."""

    def __init__(
        self,
        density: Density,
        chains: np.ndarray,
        step: np.ndarray,
        energy: np.ndarray,
        at: Columns,
        rng: np.random.Generator,
    ) -> None:
        self.density, self.chains, self.energy, self.at, self.rng = density, chains, energy, at, rng
        self.step, self.half = step[:, None], step[:, None] / 2
        self.alive, self.diverging = np.ones(len(chains), bool), np.zeros(len(chains), bool)
        self.acceptance, self.steps, self.void = np.zeros((3, len(chains)))

    def grow(self, point: np.ndarray, depth: int) -> _Tree:
        if depth == 0:
            return self._leapfrog(point)
        inner = self.grow(point, depth - 1)
        if not self.alive.any():
            return inner
        return self.join(inner, self.grow(inner.last, depth - 1), biased=False)

    def _leapfrog(self, point: np.ndarray) -> _Tree:
        at, live = self.at, np.flatnonzero(self.alive)
        momentum = point[:, at.momentum] + self.half * point[:, at.gradient]
        position = (point[:, at.position] + self.step * momentum)[live]
        found = self.density(position, self.chains[live])
        point = point.copy()
        point[live] = make_point(position, momentum[live] + self.half[live] * found[1], found)
        weight = self.energy - _energy(point, at)
        self.acceptance += np.where(self.alive, np.exp(np.fmin(weight, 0)), 0)
        self.steps += self.alive
        self.void[live] = found[0] == -np.inf
        # Leaving the prior's support ends a trajectory, but is no sign of a faulty integrator.
        failed = ~(weight[live] > -DIVERGENCE)
        self.diverging[live], self.alive[live] = failed & ~found[3], ~failed
        return _Tree(point[:, at.momentum], point, point, weight, point[:, at.momentum])

    def join(self, old: _Tree, new: _Tree, biased: bool) -> _Tree:
        weight = np.logaddexp(old.weight, new.weight)
        odds = new.weight - (old.weight if biased else weight)
        take = self.alive & (odds > -self.rng.standard_exponential(len(odds)))
        total, seam, last = (
            old.total + new.total,
            *(t.last[:, self.at.momentum] for t in (old, new)),
        )
        self.alive &= _onward(total, old.first, last)
        self.alive &= _onward(old.total + new.first, old.first, new.first)
        self.alive &= _onward(new.total + seam, seam, last)
        chosen = np.where(take[:, None], new.chosen, old.chosen)
        return _Tree(old.first, new.last, chosen, weight, total)


def _onward(total: np.ndarray, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return (np.vecdot(total, one) > 0) & (np.vecdot(total, other) > 0)


def _energy(point: np.ndarray, at: Columns) -> np.ndarray:
    return np.vecdot(point[:, at.momentum], point[:, at.momentum]) / 2 - point[:, at.density]


def transition(
    density: Density, point: np.ndarray, step: np.ndarray, rng: np.random.Generator
) -> Transition:
    """The next point of each chain, from points made by `make_point` and a step size for each."""
    count, size = len(point), (point.shape[1] - 2) // 3
    at, chosen = columns(size), point.copy()
    chosen[:, at.momentum] = total = rng.standard_normal((count, size))
    ends, energy, chains = np.stack([chosen, chosen]), _energy(chosen, at), np.arange(count)
    weight, acceptance, steps, void = np.zeros((4, count))
    diverging = np.zeros(count, bool)
    for depth in range(MAX_DEPTH):
        side = rng.integers(2, size=len(chains))
        signed = step[chains] * (2 * side - 1)
        doubling = _Doubling(density, chains, signed, energy[chains], at, rng)
        far, near = ends[1 - side, chains, at.momentum], ends[side, chains]
        old = _Tree(far, near, chosen[chains], weight[chains], total[chains])
        tree = doubling.join(old, doubling.grow(near, depth), biased=True)
        ends[side, chains], chosen[chains], weight[chains], total[chains] = tree[1:]
        acceptance[chains] += doubling.acceptance
        steps[chains] += doubling.steps
        diverging[chains], void[chains] = doubling.diverging, doubling.void
        chains = chains[doubling.alive]
        if not len(chains):
            break
    # Shorter steps would reach a point without density all the same, so it counts against the step
    # size only if it was the first.
    acceptance /= np.maximum(steps - void, 1)
    return Transition(chosen, acceptance, diverging, steps, _energy(chosen, at))
