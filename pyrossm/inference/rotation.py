"""Aligning estimates with a mode, since factors have no sign, order or orientation of their own.

A rotation x -> U x of the states is used only where it leaves the declaration and its bounds
unchanged. The rotated values then have the same likelihood. It moves the parameters of linear
matrices alone, so a computed matrix must come out right without it. The signs of `signs.py`, as of
a column of a covariance's factor, are aligned too.

The rotation is the orthogonal Procrustes solution (Schönemann 1966), and signs and order are found
by a greedy search for the least weighted distance from the mode.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations, product

import numpy as np
import torch
from torch import Tensor

from pyrossm.kalman.devices import on_host
from pyrossm.model import memory
from pyrossm.model.parameterisation.grouping import components
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.parameterisation.signs import lone_signs, sign_symmetries

_MOST_SWAPPED = 8


def _rotated_matrix(
    parameterisation: Parameterisation, name: str, values: Tensor, rotation: Tensor
) -> Tensor:
    """A matrix (batch, t, *shape) after rotations (batch or 1, n, n)."""
    U, matrix = rotation[:, None], parameterisation.matrix(name, values)
    if name in ("drift", "m0"):
        return (U @ matrix[..., None])[..., 0]
    matrix = U @ matrix if name in ("A", "B", "Q", "P0") else matrix
    return matrix @ U.mT if name in ("A", "C", "Q", "P0") else matrix


def rotated(parameterisation: Parameterisation, values: Tensor, rotation: Tensor) -> Tensor:
    """Values (batch, size) after one rotation (n, n), or after a rotation for each."""
    rotation = rotation.reshape(-1, *rotation.shape[-2:])
    names = [name for name in parameterisation.estimated if name not in ("D", "offset", "R")]
    names = [name for name in names if not parameterisation.declared[name].nonlinear]
    matrices = {
        name: _rotated_matrix(parameterisation, name, values, rotation)[:, 0] for name in names
    }
    return parameterisation.nearest(matrices, values)[0]


def flipped(values: Tensor, at: list[int]) -> Tensor:
    """Values (batch, size) with the signs of some parameters changed."""
    out = values.clone()
    out[:, at] *= -1
    return out


def _keeps_declaration(parameterisation: Parameterisation, rotation: Tensor) -> bool:
    """Tried at one arbitrary point, where no symmetry holds by chance."""
    values = torch.from_numpy(np.random.default_rng(0).uniform(1, 2, (1, parameterisation.size)))
    values = values.where((typical := parameterisation.typical_values()) == 0, typical)
    moved = rotated(parameterisation, values, rotation)
    kinds = [
        (k in parameterisation.diffuse) + 2.0 * (k in parameterisation.stationary)
        for k in range(len(rotation))
    ]
    start = torch.diag(rotation.new_tensor(kinds))
    pairs = [(rotation @ start @ rotation.T, start)] + [
        (
            parameterisation.matrix(name, moved),
            _rotated_matrix(parameterisation, name, values, rotation[None]),
        )
        for name in parameterisation.declared
    ]
    # A rotation leaves rounding in the zeros. Otherwise known entries count, however small.
    rounds = not rotation.equal(rotation.round())
    return all(
        ((a - b).abs() <= 1e-9 * (b.abs().max() if rounds else b.abs())).all()
        for a, b in pairs
        if b.numel()
    )


def _alike(parameterisation: Parameterisation) -> list[int]:
    """The states whose known loadings are zero, or are those of another state but for signs."""
    columns = parameterisation.fixed["C"].detach().abs().flatten(0, -3).sum(0).T
    _, kind, counts = columns.unique(dim=0, return_inverse=True, return_counts=True)
    return ((counts[kind] > 1) | ~columns.any(1)).nonzero()[:, 0].tolist()


def _signed_permutations(
    parameterisation: Parameterisation, movable: list[int]
) -> Iterator[Tensor]:
    """Flips of each factor, with the lags that known entries tie to it; and swaps of two."""
    n = parameterisation.states
    tied = sum(
        parameterisation.fixed[name].detach().abs().flatten(0, -3).sum(0)
        for name in ("A", "Q", "P0")
    )
    if parameterisation.declared["A"].nonlinear:
        tied = tied + torch.from_numpy(parameterisation.declared["A"].support())
    label = components(n, *np.nonzero(np.asarray(tied)))
    factors = [np.flatnonzero(label == first) for first in np.unique(label[movable])]
    for one, other in combinations(factors if len(factors) <= _MOST_SWAPPED else (), 2):
        for signs in product((1, -1), repeat=2) if len(one) == len(other) else ():
            rotation = np.eye(n)
            rotation[one], rotation[other] = signs[0] * rotation[other], signs[1] * rotation[one]
            yield torch.from_numpy(rotation)
    for states in factors:
        yield torch.from_numpy(np.diag(1.0 - 2 * np.isin(np.arange(n), states)))


Allowed = Callable[[Tensor, Tensor, Tensor], Tensor]
"""From values (batch, size), the same rotated, and their problems to whether each rotation may
stand."""


class Symmetry:
    """The symmetries of a declaration. `rotations` are the sign flips and swaps among them, and
    `rotates` says whether every rotation of the states with estimated loadings is one too.

    Values are float64 on the CPU.
    """

    def __init__(self, parameterisation: Parameterisation, allowed: Allowed | None = None) -> None:
        self.parameterisation = parameterisation = parameterisation.to(
            torch.float64, torch.device("cpu")
        )
        self.allowed = allowed
        self.loose = parameterisation.dependence["C"].column.unique().tolist()
        movable = [*self.loose, *_alike(parameterisation)] if parameterisation.size else []
        candidates = _signed_permutations(parameterisation, movable) if movable else ()
        self.rotations = [
            rotation for rotation in candidates if _keeps_declaration(parameterisation, rotation)
        ]
        self.signs = sign_symmetries(parameterisation)
        self._moves = [partial(rotated, parameterisation, rotation=x) for x in self.rotations]
        self._moves += [partial(flipped, at=own) for own in self.signs if len(own) > 1]
        arbitrary = np.random.default_rng(1).standard_normal((1, *[len(self.loose)] * 2))
        self.rotates = len(self.loose) > 1 and _keeps_declaration(
            parameterisation, self._nearest_rotation(torch.from_numpy(arbitrary))[0]
        )

    def _nearest_rotation(self, cross: Tensor) -> Tensor:
        """Procrustes's solution on the loose states."""
        left, _, right = on_host(torch.linalg.svd, cross)
        rotation = torch.eye(self.parameterisation.states, dtype=cross.dtype).repeat(
            len(cross), 1, 1
        )
        at = torch.tensor(self.loose)
        rotation[:, at[:, None], at] = left @ right
        return rotation

    def align(self, values: Tensor, mode: Tensor, problems: Tensor) -> Tensor:
        """Draws (..., problems, size), rotated so that they lie nearest the mode."""
        if not (self.rotations or self.rotates or self.signs):
            return values
        parameterisation, flat = self.parameterisation, values.reshape(-1, values.shape[-1]).clone()
        sample = flat.view(-1, *mode.shape)[:: 1 + len(flat) // len(mode) // 50].clone()
        each = 8 * parameterisation.states * (parameterisation.states + parameterisation.observed)
        parts = memory.chunks(torch.arange(len(flat)), each, 2 * memory.SCRATCH)
        if self.rotates:
            # Weighing each column by the mean square of its loadings frees the distance of units.
            sizes = parameterisation.matrix("C", sample).square().mean((0, 2, 4))[..., None]
            goal = parameterisation.matrix("C", mode)[:, 0] / torch.where(sizes > 0, sizes, 1)
            for at in parts:
                cross = goal[at % len(mode)].mT @ parameterisation.matrix("C", flat[at])[:, 0]
                rotation = self._nearest_rotation(cross[:, self.loose][:, :, self.loose])
                self._take(flat, at, rotated(parameterisation, flat[at], rotation), problems)
        for k in lone_signs(parameterisation):
            at = (flat[:, k] < 0).nonzero()[:, 0]
            self._take(flat, at, flipped(flat[at], [k]), problems)
        if self._moves:
            weights = self._weights(sample, mode)
            for at in parts:
                self._descend(flat, at, mode, weights, problems)
        return flat.view_as(values)

    def _weights(self, sample: Tensor, mode: Tensor) -> Tensor:
        """One over each parameter's mean square distance from the mode, among the images of some
        draws. So units do not count, and a parameter that is mostly noise counts for little."""
        images = (move(sample.flatten(0, 1)) for move in self._moves)
        spread = (sample - mode).square().sum(0)
        for image in images:
            spread += (image.view_as(sample) - mode).square().sum(0)
        return torch.where(spread > (1e-9 * mode).square(), 1 / spread, 0)

    def _descend(
        self, flat: Tensor, at: Tensor, mode: Tensor, weights: Tensor, problems: Tensor
    ) -> None:
        """Flip and swap the draws `at`, in place, for as long as that brings them nearer."""
        while len(at):
            before, goal, weight = flat[at], mode[at % len(mode)], weights[at % len(mode)]
            for move in self._moves:
                pair = torch.stack([flat[at], move(flat[at])])
                old, new = (weight * (pair - goal).square()).sum(2)
                nearer = new < old * (1 - 1e-9)
                self._take(flat, at[nearer], pair[1, nearer], problems)
            at = at[(flat[at].nan_to_num() != before.nan_to_num()).any(1)]

    def _take(self, flat: Tensor, at: Tensor, moved: Tensor, problems: Tensor) -> None:
        """Put `moved` in place of those of the draws `at` that may be rotated."""
        if not len(at):
            return
        same = (
            (moved >= self.parameterisation.lower) & (moved <= self.parameterisation.upper)
        ).all(1)
        if self.parameterisation.constraints:
            same &= self.parameterisation.constraints.hold(moved)
        if self.allowed is not None:
            same &= self.allowed(flat[at], moved, problems[at % len(problems)])
        flat[at[same]] = moved[same]
