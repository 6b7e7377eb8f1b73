"""Parameters whose sign makes no difference: s in `s**2`, or a column of a covariance's factor."""

from functools import lru_cache

import torch

from pyrossm.model.parameterisation.interface import Parameterisation


@lru_cache(maxsize=8)
def sign_symmetries(parameterisation: Parameterisation) -> list[list[int]]:
    """Sets of parameters whose signs can all be changed at once without any effect.

    Tried are each name of a computed entry alone, and the names in each column of a factor. A fit
    reports the first of each set as positive.
    """
    p = parameterisation
    if p.is_linear:
        return []
    base = p.typical_values()
    sets = ((base != 0) & ~p.module_weights).nonzero().tolist()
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
    return [
        own for own, holds in zip(sets, same.tolist(), strict=True) if holds and felt[own].all()
    ]
