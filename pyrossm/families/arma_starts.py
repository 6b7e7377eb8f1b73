"""Starting values for autoregressions with moving averages, for one column or several.

The first start is from the two regressions of Hannan and Rissanen (1982): a long autoregression
estimates the shocks, and the series is regressed on its own lags and theirs. The later ones lie
where rival maxima do: at a zero on the unit circle, and where a root and a zero nearly cancel.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pyrossm.families import moments
from pyrossm.inference.starts.dynamics import Polynomials
from pyrossm.inference.starts.sampler import StartSampler
from pyrossm.model.parameterisation.polynomials import Polynomial
from pyrossm.model.spec.named import LagPolynomial, Square

_LARGEST_ROOT, _LARGEST_ZERO = 0.99, 0.95
_INCOMPLETE = 0.02
"""The weight of a row in which zeros stand in for gaps, or for lags from before the first row."""


def starts_needed(polynomials: Sequence[LagPolynomial], y: Tensor) -> int:
    """One for an autoregression, and the more the further a moving average can cancel one."""
    zeros, roots = (
        {x.period: len(x.names) for x in polynomials if bool(x.shocks) == average}
        for average in (True, False)
    )
    if not zeros:
        return 4 if roots and not is_unbroken(y).all() else 1
    shared = sum(min(count, roots.get(period, 0)) for period, count in zeros.items())
    if not roots and max(zeros.values()) == 1:
        return 2
    return min(32, 4 + 8 * shared + 2 * (sum(zeros.values()) - 1))


def is_unbroken(y: Tensor) -> Tensor:
    """Whether each column of y (..., T, N) has no gap between its first and last observed cell."""
    seen = pad(~y.isnan(), (0, 0, 1, 0))
    return (seen[..., 1:, :] & ~seen[..., :-1, :]).sum(-2) <= 1


def differenced(y: Tensor, lags: Sequence[int]) -> Tensor:
    for lag in lags:
        y = moments.lagged_change(y, lag)
    return y


def guess(
    polynomials: Sequence[LagPolynomial],
    shocks: Square,
    means: Sequence[str],
    effects: Sequence[str],
    differences: Sequence[int],
    y: Tensor,
    v: Tensor,
    starts: int,
    seed: int,
) -> dict[str, Tensor]:
    """A `search.Guess`, given the names of the parameters and the lags at which to difference.

    `effects` are the entries of D row by row, or none if it is not free.
    """
    coefficients, w, scale = _without_means(y, v, bool(means), differences)
    first, noise, total = _hannan_rissanen(polynomials, w)
    sampler = StartSampler(starts, seed, y)
    found: dict[str, Tensor] = {}
    units = (scale[..., None] / scale[:, None])[:, None, None]
    for own, each in zip(polynomials, _spread(polynomials, first, sampler), strict=True):
        found |= _by_name(own.names, _within_circle(own, each) * units)
    is_first = ~sampler.every(1, 1)[:, None, None]
    covariance = torch.where(is_first, noise[:, None], total[:, None])
    found |= _by_name(shocks, covariance * (scale[..., None] * scale[:, None])[:, None])
    inputs = v.shape[-1]
    found |= _by_name(means, coefficients[:, None, :, inputs:])
    return found | _by_name(effects, coefficients[:, None, :, :inputs])


def _by_name(names: Sequence[object], values: Tensor) -> dict[str, Tensor]:
    """Of values (problems, starts, *shape of the names)."""
    flat = np.ravel(np.array(names)).tolist()
    return dict(zip(flat, values.flatten(2).unbind(2), strict=True)) if flat else {}


def _without_means(
    y: Tensor, v: Tensor, constant: bool, differences: Sequence[int]
) -> tuple[Tensor, Tensor, Tensor]:
    """Least squares of the differences on those of v and any constant: the coefficients
    (problems, N, regressors), the standardised residuals, and their scale (problems, N)."""
    w, z = differenced(y, differences), differenced(v, differences)
    if not w.shape[2]:
        w, z = y * math.nan, v
    z, rest = pad(z, (0, int(constant)), value=1).flatten(1, 2), w.flatten(1, 2)
    coefficients = z.new_zeros(len(z), y.shape[-1], 0)
    if z.shape[-1]:
        coefficients, rest = moments.regress(rest, z)
    scale = rest.square().nanmean(1).sqrt()
    # Gaps may leave no difference observed, and a straight line leaves none above zero.
    for other in (moments.variance(y.flatten(1, 2)).sqrt(), torch.ones_like(scale)):
        scale = torch.where(scale > 0, scale, other)
    return coefficients, (rest / scale[:, None]).view_as(w), scale


def _hannan_rissanen(
    polynomials: Sequence[LagPolynomial], w: Tensor
) -> tuple[list[Tensor], Tensor, Tensor]:
    """Each polynomial's coefficients (problems, degree, N, N), and the covariances (problems, N, N)
    of the shocks and of w. A product of two coefficients is a regressor of its own."""
    steps, N = w.shape[2:]
    roots, zeros = (_lags([x for x in polynomials if bool(x.shocks) == k]) for k in (False, True))
    columns = [(w, lag) for lag in roots]
    if zeros:
        length = min(round(math.log(steps) ** 2 / 3), steps // (8 * N), 16)
        near = range(1, length + 1)
        long = {*near, *roots, *zeros, *(a + b for a in zeros for b in (1, *roots[:1], *zeros))}
        shocks = _regress(w, [(w, lag) for lag in sorted(long) if lag <= steps / 2])[1]
        columns += [(shocks, lag) for lag in zeros]
    found, _, noise = _regress(w, columns)
    each = []
    for own in polynomials:
        lags, before = (zeros, len(roots)) if own.shocks else (roots, 0)
        at = [before + lags.index(own.period * (k + 1)) for k in range(len(own.matrices))]
        each.append(found[:, at])
    return each, noise, _regress(w, [])[2]


def _lags(factors: Sequence[LagPolynomial]) -> list[int]:
    """Those in the product of some polynomials."""
    lags = {0}
    for own in factors:
        lags = {lag + own.period * k for lag in lags for k in range(len(own.matrices) + 1)}
    return sorted(lags)[1:]


def _regress(w: Tensor, columns: list[tuple[Tensor, int]]) -> tuple[Tensor, Tensor, Tensor]:
    """Least squares of w (problems, series, T, N) on some series like it, each at a lag: the
    coefficients (problems, columns, N, N), the residuals, and their covariance."""
    steps, N = w.shape[2:]
    lagged = [pad(x, (0, 0, lag, 0), value=math.nan)[:, :, :steps] for x, lag in columns]
    rows = torch.cat([w, *lagged], 3).flatten(1, 2)
    gaps = rows.isnan()
    weights = torch.where(gaps.any(2), _INCOMPLETE, 1).to(w) * ~gaps[..., :N].all(2)
    rows, count = rows.nan_to_num_(0), weights.sum(1)[:, None, None]
    gram = (rows * weights[..., None]).mT @ rows / count.clamp(min=_INCOMPLETE)
    # The ridge keeps the covariance definite, and the coefficients small where rows are few.
    ridge = torch.where(count > 2 * rows.shape[2], 1e-8, 0.1)
    gram = gram + ridge * torch.eye(rows.shape[2]).to(w)
    solution = torch.linalg.solve_ex(gram[:, N:, N:], gram[:, N:, :N]).result
    residuals = w - (rows[..., N:] @ solution).view_as(w)
    noise = gram[:, :N, :N] - gram[:, :N, N:] @ solution
    return solution.unflatten(1, (len(columns), N)).mT, residuals, noise


def _spread(
    polynomials: Sequence[LagPolynomial], first: list[Tensor], sampler: StartSampler
) -> list[Tensor]:
    """Each polynomial's coefficients (problems, starts, degree, N, N), from the first start's.

    The second start has each moving average next to the unit circle, as after differencing once too
    often, and the third is zero. For one column the rest are drawn by their roots. For several, one
    random matrix is added to the autoregression and taken from the moving average.
    """
    if sampler.starts == 1:
        return [x[:, None] for x in first]
    index = torch.arange(sampler.starts, device=sampler.like.device)[:, None, None, None]
    periods = sorted({own.period for own in polynomials})
    drawers = {period: Polynomials(sampler) for period in periods}
    out, N = [], len(polynomials[0].matrices[0]) if polynomials else 1
    common = sampler.normal(1, N, N) * sampler.stratified(0, 0.3, 1.2, 1, 1, 1) / N**0.5
    for own, x in zip(polynomials, first, strict=True):
        degree, sign, x = x.shape[1], 1 if own.shocks else -1, x[:, None]
        if N == 1:
            drawn = sign * drawers[own.period].draw(degree, sign > 0)[:, 1:, None, None]
            # With two periods, some starts vary one alone.
            kept = (index // 2 % 4 == 2 + periods.index(own.period)) & (len(periods) > 1)
            drawn = torch.where(kept, x, drawn)
        else:
            drawn = x * (index % 2) + sign * pad(common, (0, 0, 0, 0, 0, degree - 1))
        edge = torch.zeros_like(x)
        edge[:, :, 0] = -torch.eye(N).to(x)
        drawn = torch.where(index == 1, edge if own.shocks else x, drawn * (index != 2))
        out.append(torch.where(index == 0, x, drawn))
    return out


def _within_circle(declared: LagPolynomial, coefficients: Tensor) -> Tensor:
    """The coefficients (problems, starts, ...), with their roots drawn in where need be."""
    names = declared.names
    own = Polynomial(declared, [*names, *np.ravel(declared.shocks)])
    flat = coefficients.nan_to_num(0, 0, 0).reshape(-1, len(names))
    radius = own.moduli(flat).amax(1)
    largest = _LARGEST_ZERO if declared.shocks else _LARGEST_ROOT
    return own.scaled(flat, torch.where(radius > 0.999, largest / radius, 1)).view_as(coefficients)
