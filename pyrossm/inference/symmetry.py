"""Factors have no sign, order or orientation of their own, so estimates are turned to face one way.

A turn x -> U x of the states is used only where it leaves the declaration and its bounds
unchanged. The turned values then have the same likelihood.
"""

from collections.abc import Callable, Iterator
from itertools import combinations, product

import numpy as np
import torch
from torch import Tensor

from pyrossm.model.grouping import components
from pyrossm.model.layout import Layout

_MOST_SWAPPED = 8
_MOST_NUMBERS = 1 << 21


def _turned(layout: Layout, values: Tensor, turn: Tensor) -> dict[str, Tensor]:
    """The matrices that involve the states, (batch, t, *shape), after turns (batch or 1, n, n)."""
    U, out = turn[:, None], {}
    for name in ("A", "Q", "P0"):
        out[name] = U @ layout.matrix(name, values) @ U.mT
    for name in ("drift", "m0"):
        out[name] = (U @ layout.matrix(name, values)[..., None])[..., 0]
    return out | {"B": U @ layout.matrix("B", values), "C": layout.matrix("C", values) @ U.mT}


def _moved(layout: Layout, values: Tensor, matrices: dict[str, Tensor]) -> Tensor:
    return layout.project({name: x[:, 0] for name, x in matrices.items()}, values)[0]


def _keeps_declaration(layout: Layout, turn: Tensor) -> bool:
    """Tried at one arbitrary point, since the declaration is linear."""
    values = torch.from_numpy(np.random.default_rng(0).uniform(1, 2, (1, layout.size)))
    wanted = _turned(layout, values, turn[None])
    moved = _moved(layout, values, wanted)
    wanted |= {name: layout.matrix(name, values) for name in ("D", "offset", "R")}
    kinds = [(k in layout.diffuse) + 2.0 * (k in layout.stationary) for k in range(len(turn))]
    start = torch.diag(turn.new_tensor(kinds))
    pairs = [(layout.matrix(name, moved), x) for name, x in wanted.items() if x.numel()]
    pairs.append((turn @ start @ turn.T, start))
    return all((a - b).abs().max() <= 1e-9 * b.abs().max() for a, b in pairs)


def _signed_permutations(layout: Layout, loose: list[int]) -> Iterator[Tensor]:
    """Flips of each factor, with the lags that known entries tie to it; and swaps of two."""
    n = layout.states
    tied = sum(layout.fixed[name].detach().abs().flatten(0, -3).sum(0) for name in ("A", "Q", "P0"))
    label = components(n, *np.nonzero(np.asarray(tied)))
    factors = [np.flatnonzero(label == first) for first in np.unique(label[loose])]
    for one, other in combinations(factors if len(factors) <= _MOST_SWAPPED else (), 2):
        for signs in product((1, -1), repeat=2) if len(one) == len(other) else ():
            turn = np.eye(n)
            turn[one], turn[other] = signs[0] * turn[other], signs[1] * turn[one]
            yield torch.from_numpy(turn)
    for states in factors:
        yield torch.from_numpy(np.diag(1.0 - 2 * np.isin(np.arange(n), states)))


Allowed = Callable[[Tensor, Tensor, Tensor], Tensor]
"""From values (batch, size), the same turned, and their problems to whether each turn may stand."""


class Symmetry:
    """`turns` are the flips and swaps, and `rotates` says whether any rotation is one too.

    Values are float64 on the CPU.
    """

    def __init__(self, layout: Layout, allowed: Allowed | None = None) -> None:
        self.layout = layout = layout.to(torch.float64, torch.device("cpu"))
        self.allowed = allowed
        self.loose = layout.terms["C"].column.unique().tolist()
        candidates = _signed_permutations(layout, self.loose) if self.loose else ()
        self.turns = [turn for turn in candidates if _keeps_declaration(layout, turn)]
        arbitrary = np.random.default_rng(1).standard_normal((1, *[len(self.loose)] * 2))
        self.rotates = len(self.loose) > 1 and _keeps_declaration(
            layout, self._nearest_rotation(torch.from_numpy(arbitrary))[0]
        )

    def _nearest_rotation(self, cross: Tensor) -> Tensor:
        """Procrustes's solution on the loose states."""
        left, _, right = torch.linalg.svd(cross)
        turn = torch.eye(self.layout.states, dtype=cross.dtype).repeat(len(cross), 1, 1)
        at = torch.tensor(self.loose)
        turn[:, at[:, None], at] = left @ right
        return turn

    def align(self, values: Tensor, mode: Tensor, problems: Tensor) -> Tensor:
        """Draws (..., problems, size), turned so that their loadings lie nearest the mode's."""
        if not self.turns and not self.rotates:
            return values
        layout, flat = self.layout, values.reshape(-1, values.shape[-1])
        # Weighing each column by the mean square of its loadings frees the distance of units.
        sizes = layout.matrix("C", values.flatten(0, -3)[:: 1 + len(flat) // len(mode) // 50])
        sizes = sizes.square().mean((0, 2, 4))[..., None]
        goal = layout.matrix("C", mode)[:, 0] / torch.where(sizes > 0, sizes, 1)
        own = torch.arange(len(flat)) % len(mode)
        most = max(1, _MOST_NUMBERS // (layout.states * (layout.states + layout.observed)))
        parts = zip(flat.split(most), own.split(most), strict=True)
        return torch.cat([self._align(x, goal[k], problems[k]) for x, k in parts]).view_as(values)

    def _align(self, values: Tensor, goal: Tensor, problem: Tensor) -> Tensor:
        values = values.clone()
        cross = goal.mT @ self.layout.matrix("C", values)[:, 0]
        if self.rotates:
            turn = self._nearest_rotation(cross[:, self.loose][:, :, self.loose])
            self._improve(values, cross, turn, problem)
        for _ in self.loose:
            if not sum(self._improve(values, cross, turn[None], problem) for turn in self.turns):
                break
        return values

    def _improve(self, values: Tensor, cross: Tensor, turn: Tensor, problem: Tensor) -> int:
        """Turn, in place, the draws that come nearer and may be turned, and count them."""
        turn = turn.expand_as(cross)
        gain = ((turn - torch.eye(self.layout.states)) * cross).sum((1, 2))
        at = (gain > 0).nonzero()[:, 0]
        if not len(at):
            return 0
        moved = _moved(self.layout, values[at], _turned(self.layout, values[at], turn[at]))
        same = ((moved >= self.layout.lower) & (moved <= self.layout.upper)).all(1)
        if self.layout.walls:
            same &= self.layout.walls.hold(moved)
        if self.allowed is not None:
            same &= self.allowed(values[at], moved, problem[at])
        at = at[same]
        values[at], cross[at] = moved[same], cross[at] @ turn[at].mT
        return len(at)
