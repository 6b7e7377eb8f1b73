"""A linear model that resembles a nonlinear one, for guessing starts and sizes from the data.

It has a parameter of its own for each distinct entry of a computed matrix, and is constant in time.
In continuous time it takes one step of Euler's method over the mean gap.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from pyrossm.model.parameterisation.computed_matrix import in_computed_entries
from pyrossm.model.parameterisation.continuous import RATES
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.parameterisation.linear import LinearParameterisation
from pyrossm.model.spec.declaration import Declared
from pyrossm.model.spec.literals import COVARIANCES, Matrix
from pyrossm.model.spec.named import Context
from pyrossm.model.spec.structures import Pattern

_PROBES = 3


@lru_cache(maxsize=8)
def linear_proxy(parameterisation: Parameterisation) -> Parameterisation:
    """The proxy, on the same device. A linear parameterisation is its own."""
    if parameterisation.is_linear:
        return parameterisation
    own = parameterisation.to(torch.float64, torch.device("cpu"))
    declared = {k: _linear(own, d) if d.nonlinear else d for k, d in own.declared.items()}
    if own.context.continuous:
        declared |= {name: _euler_step(declared[name], own.time_step) for name in RATES}
    names = {name for matrix in declared.values() for name in matrix.parameters}
    # A rate's bounds may allow steps far outside the unit circle, where Euler's method fails.
    rates = {x for name in "A" * own.context.continuous for x in declared[name].parameters}
    options = {k: x for k, x in own.options.items() if k in names - rates}
    proxy = LinearParameterisation(own.shapes, declared, Context(own.initial_time, options))
    return proxy.to(parameterisation.like.dtype, parameterisation.like.device)


def from_proxy(parameterisation: Parameterisation, name: str, values: Tensor) -> Tensor:
    """The matrix (..., *stored shape) that the proxy's values (..., size) stand for."""
    matrix = linear_proxy(parameterisation).matrix(name, values)
    matrix = matrix.select(-1 - len(parameterisation.declared[name].stored_shape), 0)
    if not (parameterisation.context.continuous and name in RATES):
        return matrix
    unit = torch.eye(parameterisation.states).to(matrix) if name == "A" else 0
    return (matrix - unit) / parameterisation.time_step


def _linear(parameterisation: Parameterisation, declared: Declared) -> Declared:
    """Entries are told apart by their values at a few points, which serves functions too."""
    name, typical = declared.name, parameterisation.typical_values()
    moves = np.random.default_rng(0).uniform(0.7, 1, (_PROBES, parameterisation.size))
    points = typical.where(typical != 0, 0.5) * torch.from_numpy(moves)
    points = points.clamp(parameterisation.lower, parameterisation.upper)
    found = parameterisation.matrix(name, points).detach().flatten(2).numpy()
    with np.errstate(all="ignore"):
        estimated = ~(found == found[:1]).all((0, 1)) | ~np.isfinite(found).all((0, 1))
        if declared.covariates:
            # Covariates in large units saturate an entry such as `tanh(b*x)` at all those points.
            small = (1e-12 * points[:1]).clamp(parameterisation.lower, parameterisation.upper)
            estimated |= (
                parameterisation.matrix(name, small).detach().flatten(2).numpy() != found
            ).any((0, 1))
        fixed, size = found[0].mean(0), np.sqrt(np.square(found[0]).mean(0))
    if len(declared.shape) == 2 and name not in COVARIANCES:
        fixed = np.copysign(size, fixed)
    if name == "C" and "Q" in parameterisation.estimated:
        # Computed loadings are a shape, as a yield curve's are, and the states have the scale.
        held = estimated & np.isin(range(len(fixed)), declared.entry[in_computed_entries(declared)])
        fixed = np.where(held & ~((size > 1e-3) & (size < 1e3)), 1, fixed)
        estimated &= ~held
    entry = np.flatnonzero(estimated)
    marks = (
        np.nan_to_num(found[:, :, entry].reshape(-1, len(entry)).T) if len(entry) else found[0, :0]
    )
    sign = np.where(np.sign(marks).sum(1) < 0, -1.0, 1.0)
    row, column = (
        (entry, entry) if declared.diagonal_only else np.divmod(entry, (*declared.shape, 1)[1])
    )
    if name in COVARIANCES:
        marks = np.column_stack([marks * (sign := np.ones_like(sign))[:, None], row == column])
    term = np.unique(marks * sign[:, None], axis=0, return_inverse=True)[1].reshape(-1)
    names = [f"{name} {k}" for k in range(term.max(initial=-1) + 1)]
    known = torch.from_numpy(np.where(estimated, 0, fixed)).view(1, 1, *declared.stored_shape)
    pattern = Pattern(row, column, term, sign, names)
    return Declared(
        name, declared.shape, Matrix(), known, pattern, declared.diagonal_only, start=declared.start
    )


def _euler_step(declared: Declared, step: float) -> Declared:
    unit = torch.eye(declared.shape[0]) if declared.name == "A" else 0
    pattern = declared.pattern._replace(weight=declared.pattern.weight * step)
    options = replace(declared.options, bounds=None)
    return replace(declared, fixed=declared.fixed * step + unit, pattern=pattern, options=options)
