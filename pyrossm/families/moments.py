"""Sample moments for starting values. Series are (..., T, columns), with NaN for a gap."""

import torch
from torch import Tensor

from pyrossm.kalman.devices import on_host


def lagged_change(y: Tensor, lag: int) -> Tensor:
    return y[..., lag:, :] - y[..., : max(y.shape[-2] - lag, 0), :]


def interpolated(y: Tensor) -> Tensor:
    """y with a straight line across each gap. One at either end stays."""
    steps, gap = y.shape[-2], y.isnan()
    row = torch.arange(steps, device=y.device)[:, None].expand_as(y)
    before = row.masked_fill(gap, 0).cummax(-2).values
    after = row.masked_fill(gap, steps - 1).flip(-2).cummin(-2).values.flip(-2)
    share = (row - before).to(y) / (after - before).clamp(min=1)
    return y.gather(-2, before).lerp(y.gather(-2, after), share)


def centred(y: Tensor) -> Tensor:
    return y - y.nanmean(-2, keepdim=True)


def variance(y: Tensor) -> Tensor:
    """The unbiased variance (..., columns); NaN with fewer than two cells."""
    count = (~y.isnan()).sum(-2)
    return torch.where(count > 1, centred(y).square().nansum(-2) / (count - 1), torch.nan)


def cross_moment(y: Tensor, lag: int = 0) -> Tensor:
    """The mean of y_t y_{t-lag}' over the pairs observed, (..., columns, columns).

    Without gaps the divisor is T at every lag, as in the usual sample autocovariance.
    """
    late, early = y[..., lag:, :], y[..., : max(y.shape[-2] - lag, 0), :]
    pairs = (~late.isnan()).to(y).mT @ (~early.isnan()).to(y)
    return late.nan_to_num(0).mT @ early.nan_to_num(0) / (pairs + lag).clamp(min=1)


def regress(y: Tensor, z: Tensor, weights: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Least squares of each column on z (..., T, k) over its observed rows.

    Returns the coefficients (..., columns, k), shortest where z is collinear, and the residuals.
    """
    weights = ~y.isnan() * (y.new_ones(()) if weights is None else weights)
    size = z.square().mean(-2, keepdim=True).sqrt()
    size = torch.where(size > 0, size, 1)
    z = z / size
    gram = (weights.mT @ (z[..., None] * z[..., None, :]).flatten(-2)).unflatten(
        -1, (z.shape[-1], z.shape[-1])
    )
    pull = (weights * y.nan_to_num(0)).mT @ z
    inverse = on_host(torch.linalg.pinv, gram.nan_to_num(0, 0, 0), rtol=1e-12, hermitian=True)
    solution = (inverse @ pull[..., None])[..., 0]
    return solution / size, y - z @ solution.mT


def residuals(y: Tensor, z: Tensor) -> Tensor:
    """What a constant and the columns of z leave unexplained."""
    y = centred(y)
    return regress(y, centred(z))[1] if z.shape[-1] and z.shape[-2] else y


def standardised(y: Tensor) -> tuple[Tensor, Tensor]:
    """Centred y over its spread, and that spread (..., columns), which is NaN if it has none."""
    sd = y.square().nanmean(-2).sqrt()
    sd = torch.where(sd > 0, sd, torch.nan)
    return y / sd[..., None, :], sd


def principal_axes(covariance: Tensor, count: int) -> Tensor:
    """The first `count` eigenvectors times the roots of their eigenvalues, (..., N, count).

    Each column has a positive sum, which fixes its sign.
    """
    values, vectors = on_host(torch.linalg.eigh, covariance)
    axes = (vectors * values.clamp(min=0).sqrt()[..., None, :]).flip(-1)[..., :count]
    return positive_columns(axes)


def positive_columns(loadings: Tensor) -> Tensor:
    return torch.where(loadings.sum(-2, keepdim=True) < 0, -loadings, loadings)
