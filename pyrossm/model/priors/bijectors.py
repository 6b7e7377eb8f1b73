"""Bijections from a box onto the part of it within a constraint, so that no guide can step outside.

They exist where multiplying each parameter by its own power of c multiplies a "gauge" by c, and the
constraint is at gauge 1. The spectral radius of a free, sparse or companion A is one, as is that of
a lag polynomial. So is minus the least eigenvalue of the off-diagonal part of a correlation matrix.
A point is pulled along that path until its gauge g becomes f(g) < 1, and by Euler's theorem on
homogeneous functions the Jacobian is f'(g) (f(g) / g)^(sum of the powers - 1). Bounds on either
side of zero have a gauge too, and the larger of the two keeps a point within both the bounds and
the constraint.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from pyrossm.kalman.devices import on_host
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.parameterisation.polynomials import Polynomial
from pyrossm.model.priors.region import Region

_KNEE = 0.7  # points with a smaller gauge stay where they are
_ROOM = (1 - _KNEE) * (1 - 1e-12)

Gauge = Callable[[Tensor], Tensor]


class Bijector(NamedTuple):
    """Values are float64 (batch, size) on the CPU."""

    gauge: Gauge
    powers: Tensor

    def forward(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The mapped values, and the log of the Jacobian."""
        gauge = self.gauge(values).clamp(min=_KNEE)
        excess = (gauge - _KNEE) / _ROOM
        factor = (_KNEE + _ROOM * excess.tanh()) / gauge
        log_derivative = 2 * (math.log(2) - excess - softplus(-2 * excess))
        jacobian = log_derivative + (self.powers.sum() - 1) * factor.log()
        return values * factor[:, None] ** self.powers, jacobian

    def inverse(self, values: Tensor) -> Tensor:
        gauge = self.gauge(values).clamp(min=_KNEE)
        excess = ((gauge - _KNEE) / _ROOM).clamp(max=1 - 1e-15).atanh()
        return values * ((_KNEE + _ROOM * excess) / gauge)[:, None] ** self.powers


def bijectors(region: Region, lower: Tensor, upper: Tensor) -> list[Bijector]:
    """For the constraints that have one, given the bounds of each parameter's prior."""
    parameterisation = region.parameterisation
    linear = [
        name for name, declared in parameterisation.declared.items() if not declared.nonlinear
    ]
    scalable = region.radii and "A" in linear and not parameterisation.context.continuous
    found = [(partial(_radius, region), _powers_of_A(region))] if scalable else []
    # The bounds of a polynomial with one root are its whole constraint.
    for own in (own for own in parameterisation.polynomials if len(own.at) > 1):
        lags = torch.zeros_like(lower)
        lags[own.at] = lower.new_tensor(own.lags)
        found.append((partial(_largest_root, own), lags))
    for name in (name for name in dict(region.patterned) if name in linear):
        found.append(
            (
                partial(_correlation, parameterisation, name),
                _powers_of_covariance(parameterisation, name),
            )
        )
    free, out = (lower <= 0) & (upper >= 0), []
    edges = opened(lower, upper)
    bounded = (lower != edges[0]) | (upper != edges[1])
    # A bound at zero is one that no multiple crosses.
    ends = lower.where(lower < 0, -math.inf), upper.where(upper > 0, math.inf)
    for gauge, powers in found:
        if powers is None or not powers.any():
            continue
        if (free & (~bounded | (powers > 0)))[powers != 0].all():
            if len(at := (bounded & (powers > 0)).nonzero()[:, 0]):
                gauge = partial(_within_bounds, gauge, at, powers[at], ends[0][at], ends[1][at])
            out.append(Bijector(gauge, powers))
            free = free & (powers == 0)
    return out


def opened(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """The box from which a bijector starts: of its parameters' bounds, only those at zero stay."""
    return lower.where(lower == 0, -math.inf), upper.where(upper == 0, math.inf)


def _within_bounds(
    gauge: Gauge, at: Tensor, powers: Tensor, lower: Tensor, upper: Tensor, values: Tensor
) -> Tensor:
    shares = torch.maximum(values[:, at] / lower, values[:, at] / upper)
    return gauge(values).maximum((shares.maximum(_KNEE**powers) ** (1 / powers)).amax(1))


def _radius(region: Region, values: Tensor) -> Tensor:
    A = region.parameterisation.matrix("A", values.nan_to_num(0, 0, 0))[:, 0]
    blocks = (A[:, states][:, :, states] / radius for states, radius in region.radii)
    return torch.cat([*map(_moduli, blocks)], 1).amax(1)


def _largest_root(polynomial: Polynomial, values: Tensor) -> Tensor:
    return _moduli(polynomial.companion(values.nan_to_num(0, 0, 0))).amax(1)


def _moduli(block: Tensor) -> Tensor:
    """Those of the eigenvalues, or small ones in their place where none is past the knee."""
    # A defective matrix, such as a companion at zero, has no eigenvalue gradient at all.
    near = on_host(torch.linalg.eigvals, block.detach()).abs().amax(1) > _KNEE
    harmless = torch.diag(torch.linspace(0.1, 0.2, block.shape[-1])).to(block)
    return on_host(torch.linalg.eigvals, block.where(near[:, None, None], harmless)).abs()


def _correlation(parameterisation: Parameterisation, name: str, values: Tensor) -> Tensor:
    rows = np.concatenate([rows for own, rows in parameterisation.patterned if own == name])
    S = parameterisation.matrix(name, values)[:, 0, rows][:, :, rows]
    size = S.diagonal(dim1=1, dim2=2).rsqrt()
    return (
        1
        - on_host(torch.linalg.eigvalsh, (S * size[:, None] * size[..., None]).nan_to_num(0, 0, 0))[
            :, 0
        ]
    )


def _powers_of_A(region: Region) -> Tensor | None:
    """c A, made similar by diag(c^h), has entry (i, j) times c^(1 + h_i - h_j). The known entries
    must keep their value, and the entries of one parameter must share a power."""
    parameterisation, n = region.parameterisation, region.parameterisation.states
    terms = parameterisation.dependence["A"]
    fixed = parameterisation.fixed["A"][0, 0].detach().numpy()
    inside = np.zeros((n, n), bool)
    for states, _ in region.radii:
        inside[np.ix_(states, states)] = True
    row, column, parameter = (
        x.numpy()[inside[terms.row, terms.column]] for x in (*terms[:2], terms.parameter)
    )
    i, j = np.concatenate([[row, column], np.nonzero(inside & (fixed != 0))], 1)
    own, slot = np.unique(parameter, return_inverse=True)
    design = np.zeros((len(i), n + len(own)))
    design[:, :n] = np.eye(n)[j] - np.eye(n)[i]
    design[np.arange(len(slot)), n + slot] = 1
    solution = np.linalg.lstsq(design, np.ones(len(i)))[0]
    if not np.allclose(design @ solution, 1):
        return None
    powers = torch.zeros(parameterisation.size, dtype=torch.float64)
    powers[own] = torch.from_numpy(solution[n:].round(12))
    return powers


def _powers_of_covariance(parameterisation: Parameterisation, name: str) -> Tensor | None:
    """The off-diagonal entries must be wholly estimated, and by parameters of their own."""
    rows = np.concatenate([rows for own, rows in parameterisation.patterned if own == name])
    terms = parameterisation.dependence[name]
    fixed = parameterisation.fixed[name][0, 0, rows][:, rows]
    here = torch.from_numpy(np.isin(terms.row, rows))
    powers = torch.zeros(parameterisation.size, dtype=torch.float64)
    powers[terms.parameter[here & (terms.row != terms.column)]] = 1
    shared = powers[terms.parameter[here & (terms.row == terms.column)]].any()
    return None if shared or fixed.triu(1).any() else powers
