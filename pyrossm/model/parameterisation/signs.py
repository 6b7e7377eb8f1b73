"""Parameters whose sign makes no difference: s in `s**2`, or a column of a covariance's factor."""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrossm.model.parameterisation.interface import Parameterisation


@lru_cache(maxsize=8)
def sign_symmetries(parameterisation: Parameterisation) -> list[list[int]]:
    """Sets of parameters whose signs can all be changed at once without any effect.

    Tried are each name of a computed entry alone, the names in each column of a factor, and
    names whose signs cancel in a product, as in `rho*s1*s2`. A fit reports the first of each set as
    positive, and that one is in no other set.
    """
    p = parameterisation
    if p.is_linear:
        return []
    base = p.typical_values()
    sets = ((base != 0) & ~p.module_weights).nonzero().tolist()
    computed = [own[0] for own in sets if p.lower[own] == -p.upper[own]]
    for L in (declared.factor for declared in p.declared.values() if declared.factor):
        for column in range(L.shape[1]):
            names = [L.pattern.names[k] for k in L.pattern.term[L.pattern.column == column]]
            own = [p.names.index(name) for name in dict.fromkeys(names) if name in p.names]
            sets += [own] * (len(own) > 1)
    sets = [own for own in sets if (p.lower[own] == -p.upper[own]).all()]
    if not sets:
        return []
    base = base.where(base != 0, 0.3)
    flipped = base.repeat(len(sets), 1)
    for row, own in zip(flipped, sets, strict=True):
        row[own] *= -1
    same = torch.ones_like(flipped[:, 0], dtype=torch.bool)
    for name in p.estimated:
        before, after = p.matrix(name, base), p.matrix(name, flipped)
        same &= after.isclose(before, rtol=1e-14, atol=0).flatten(1).all(1)
    # Overflow, saturation or a covariate of zero would hide a difference.
    felt = torch.zeros_like(base, dtype=torch.bool)
    for name in p.estimated:
        slopes = p.derivatives(name, base)[0].abs().amax(-2).reshape(-1)
        felt[p.dependence[name].parameter[(slopes > 1e-6) & slopes.isfinite()]] = True
    sets = [
        own for own, holds in zip(sets, same.tolist(), strict=True) if holds and felt[own].all()
    ]
    rest = [k for k in computed if felt[k] and not any(k in own for own in sets)]
    return sets + (_in_products(p, base, rest) if len(rest) > 1 else [])


def _in_products(p: Parameterisation, base: Tensor, among: list[int]) -> list[list[int]]:
    """Of the names in which every entry is even or odd, the sets that flip each entry an even
    number of times. They span a null space modulo 2, found by Gauss-Jordan elimination."""
    points = base.repeat(len(among) + 1, 1)
    points[range(1, len(points)), among] *= -1
    entries = [p.matrix(name, points).detach().flatten(1) for name in p.estimated]
    before, after = torch.cat(entries, 1).cpu().split([1, len(among)])
    even, odd = (after.isclose(sign * before, rtol=1e-14, atol=0) for sign in (1, -1))
    usable = (even | odd).all(1).nonzero()[:, 0].tolist()
    equations = (~even).T.numpy()
    pivots: dict[int, Any] = {}
    # A name that is only a factor, as a correlation is, follows those that are squared too.
    points[range(1, len(points)), among] /= -2
    halved = torch.cat([p.matrix(name, points).detach().flatten(1) for name in p.estimated], 1)
    squared = (even & (halved[1:] != halved[:1]).cpu()).any(1).tolist()
    for column in sorted(usable, key=lambda j: (squared[j], -j)):
        rows = [i for i in np.flatnonzero(equations[:, column]) if i not in pivots.values()]
        if rows:
            pivots[column], pivot = rows[0], equations[rows[0]].copy()
            equations[equations[:, column]] ^= pivot
            equations[rows[0]] = pivot
    return [
        [among[free], *(among[j] for j, row in pivots.items() if equations[row, free])]
        for free in usable
        if free not in pivots
    ]


def lone_signs(parameterisation: Parameterisation) -> list[int]:
    """The parameters of which only the size matters."""
    return [own[0] for own in sign_symmetries(parameterisation) if len(own) == 1]


def reported_lower(parameterisation: Parameterisation) -> Tensor:
    """The lower bounds (size,) as a new tensor, with zero for the `lone_signs`."""
    lower = parameterisation.lower.clone()
    lower[lone_signs(parameterisation)] = 0
    return lower


def vanished(parameterisation: Parameterisation, values: Tensor, units: Tensor) -> Tensor:
    """The mask (batch, size) of the sets that are zero but for a sliver of their `units`.

    That is a boundary, as a variance of zero is, and the gradient in them is zero for any data.
    """
    out = torch.zeros_like(values, dtype=torch.bool)
    for own in sign_symmetries(parameterisation):
        out[:, own] |= (values[:, own].abs() < 0.01 * units[:, own]).all(1, keepdim=True)
    return out
