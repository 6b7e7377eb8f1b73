"""Diffuse and huge initial variances, by de Jong's augmentation.

The initial state is m0 + columns delta + an error of moderate covariance. The filter runs with that
covariance and carries the slope of its mean in delta, whose posterior is then a small regression.
Each entry of delta is standard normal, or flat for a diffuse state: noise added to a flat prior
leaves it flat, so nothing is approximated.

de Jong (1991), The diffuse Kalman filter; Durbin and Koopman (2012), section 5.7.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyrossm.kalman import linalg
from pyrossm.kalman.linalg import diagonal, identity, sandwich, with_gradient_of
from pyrossm.kalman.types import System

# The root of double precision: a reference that is off by this factor costs half the digits of the
# trial covariances, which the step of Newton's method after them restores.
TRACE = 1e-8


class Start(NamedTuple):
    """The initial covariance, split into a moderate part and the columns that multiply delta."""

    cov: Tensor  # (b, 1, n, n): the moderate part of P0
    columns: Tensor  # (b, 1, n, n): lower triangular, with a zero column where nothing is left over
    proper: Tensor  # (n,): the prior precision of delta, 0 for a diffuse state and else 1
    diffuse: tuple[int, ...]
    floors: Tensor  # (b, 1, n): the curvature in each entry of delta that is rounding


class DeltaPosterior(NamedTuple):
    """The posterior of delta. The leading dimensions are (b, t)."""

    mean: Tensor  # (..., n, 1)
    root: Tensor  # (..., n, n): a factor of the finite part of the covariance
    flat: Tensor  # (..., n, n): columns that span what the data leave undetermined, or are zero
    log_det: Tensor  # (...): of the precision on the determined directions

    def undetermined(self, slope: Tensor, source: Tensor) -> Tensor:
        """Which rows of `slope @ delta` have infinite variance. `source` sets their rounding."""
        size = source.square().sum(-1, keepdim=True) * self.flat.square().sum(-2, keepdim=True)
        return ((slope @ self.flat).square() > linalg.rounding(slope) * size).any(-1)


def _gramian(A: Tensor, S: Tensor) -> Tensor:
    """The sum of A^k S A'^k over at least n steps, by when every path has been taken."""
    for _ in range((int(A.shape[-1]) - 1).bit_length()):
        S, A = S + sandwich(A, S), A @ A
    return S


def natural_variances(system: System, C: Tensor, R: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Two positive variances (b, 1, n) in the units of each state. They affect rounding only.

    Both hold what the state noise builds up in n steps. The first adds the variance that n rows of
    data would leave, which gives a unit to a state without noise. The second adds only a trace of
    that, since such a state's variance falls without limit, unless a cell has no noise at all.
    C, R and y are as in `Rows`.
    """
    used = slice(system.initial_time, None)
    A, Q = (x.detach()[:, used if x.shape[1] > 1 else slice(1)] for x in (system.A, system.Q))
    A, Q, C, R, y = (x.detach() for x in (A.mean(1, True), Q.mean(1, True), C, R, y))
    built = _gramian(A, Q)
    own = R if R.shape[-1] == 1 else diagonal(R)[..., None]
    spread = (own + ((C @ built) * C).sum(-1, keepdim=True)).abs()
    level = y.square().amax(1, keepdim=True)
    unit = torch.where(spread > 0, spread, level.masked_fill(level == 0, 1))
    rows = (C != 0).any((-2, -1), keepdim=True).sum(1, keepdim=True).clamp(min=1)
    information = diagonal(_gramian(A.mT, (C.mT @ (C / unit)).sum(1, keepdim=True) / rows))
    built, prior = diagonal(built).abs(), diagonal(system.P0.detach())[:, None].abs()
    unseen = torch.where(built > 0, built, prior.masked_fill(prior == 0, 1))
    left = torch.where(information > torch.finfo(C.dtype).tiny, 1 / information, unseen)
    exact = ((spread == 0) & (C != 0)).any((1, 2, 3))[:, None, None]
    return built + left, built + torch.where(exact, left, TRACE * left)


def split(system: System, scale: Tensor) -> Start:
    """Shrink each column of P0's triangular factor to within `scale`, and set the rest aside.

    What is set aside is a constant, so all the derivatives in P0 pass through the moderate part.
    """
    states = torch.arange(scale.shape[-1], device=scale.device)
    proper = torch.ones_like(states, dtype=scale.dtype)
    for state in system.diffuse:
        proper = proper * (states != state)
    P0 = linalg.symmetric(system.P0)[:, None] * proper * proper[:, None]
    lower, pivots = linalg.ldl(P0.detach())
    kept = torch.minimum(pivots, (scale[..., None] / lower.square()).amin(-2))
    flat = scale * (1 - proper)
    cov = linalg.symmetric((lower * (kept + flat)[..., None, :]) @ lower.mT)
    columns = lower * (pivots - kept + flat).sqrt()[..., None, :]
    return Start(with_gradient_of(cov, P0), columns, proper, system.diffuse, 0 * scale)


def with_floors(start: Start, slopes: Tensor, scale: Tensor, shows: Tensor) -> Start:
    """Note the curvature that rounding alone could give each diffuse entry of delta.

    `slopes` (b, T, n, n) are those of the predicted means in delta, `scale` (b, 1, n) holds the
    states' natural variances, and `shows` (b, T, n) marks the rows whose cells depend on an entry.
    """
    sizes = torch.where(shows, (slopes.detach().square() / scale[..., None]).sum(-2), 0)
    share = torch.finfo(sizes.dtype).eps ** 1.4 * (1 - start.proper)
    return start._replace(floors=share * sizes.sum(1, keepdim=True).nan_to_num(0, 0, 0))


def _diagonalise(start: Start, information: Tensor) -> tuple[Tensor, Tensor]:
    """A basis of determinant +-1 and pivots with `basis information basis' = diag(pivots)`.

    Elimination with the diffuse entries first and the largest pivot next, which keeps the basis
    well conditioned. Pivots that are rounding error are exactly zero.
    """
    n = information.shape[-1]
    sizes = diagonal(information)
    rest = torch.cat([information, identity(information).expand_as(information)], -1)
    unused, rows, pivots = torch.ones_like(sizes, dtype=torch.bool), [], []
    for step in range(n):
        left = diagonal(rest)
        left = left.masked_fill(left <= n * linalg.rounding(left) * sizes + start.floors, 0)
        merit, open_ = left, unused
        if step < len(start.diffuse):
            merit, open_ = left / sizes.masked_fill(sizes == 0, 1), unused & (start.proper == 0)
        choice = merit.masked_fill(~open_, -1).argmax(-1, keepdim=True)
        row = rest.gather(-2, choice[..., None].expand(*choice.shape, 2 * n))
        pivot = left.gather(-1, choice)
        rest = rest - row[..., :n].mT / pivot.masked_fill(pivot == 0, math.inf)[..., None] * row
        unused = unused & (torch.arange(n, device=choice.device) != choice)
        rows.append(row[..., n:])
        pivots.append(pivot)
    return torch.cat(rows, -2), torch.cat(pivots, -1)


def final_posterior(
    start: Start, innovations: Tensor, weights: Tensor, total: Tensor
) -> DeltaPosterior:
    """Delta given all the data, from the innovations (b, T, N, 1 + n) and their weights.

    `total` (b, 1, n, 1 + n) is the sum of their products. Such normal equations lose half the
    digits, too many for a season much longer than the series. So they serve to whiten the diffuse
    regressors, whose products are then taken again (Fukaya and others' shifted Cholesky QR, 2020).
    """
    if not start.diffuse:
        return posterior(start, total[..., 1:], -total[..., :1])
    diffuse, first = 1 - start.proper, total[..., 1:].detach()
    shift = 100 * len(start.diffuse) * linalg.rounding(first) * diagonal(first) + start.floors
    shift = torch.where((shift > 0) & (diffuse > 0), shift, 1)
    factor = torch.linalg.cholesky_ex(first * diffuse * diffuse[:, None] + shift.diag_embed()).L
    whiten = torch.linalg.solve_triangular(factor, identity(factor), upper=False)
    slopes = innovations[..., 1:] @ whiten.mT
    total = (slopes.mT @ (weights * torch.cat([innovations[..., :1], slopes], -1))).sum(1, True)
    start = start._replace(floors=(whiten.square() * start.floors[..., None, :]).sum(-1))
    return posterior(start, total[..., 1:], -total[..., :1], whiten)


def posterior(
    start: Start, information: Tensor, score: Tensor, whiten: Tensor | None = None
) -> DeltaPosterior:
    """Combine the prior of delta with the data's curvature (..., n, n) and gradient (..., n, 1).

    Adding 1 to a singular curvature of size 1e12 would lose the prior in its rounding error, so
    the sum is taken in a basis where the curvature is diagonal and its zeros are exact.

    With a triangular `whiten`, the data's terms are for the regressors times its transpose. Only
    then do the results mean anything along a direction that the data leave undetermined.
    """
    basis, pivots = _diagonalise(start, information.detach())
    curvature = with_gradient_of(torch.diag_embed(pivots), sandwich(basis, information))
    score = basis @ score
    score = with_gradient_of(score.detach() * (pivots != 0)[..., None], score)
    basis = basis if whiten is None else basis @ whiten
    precision = curvature + (basis * start.proper) @ basis.mT
    found = linalg.eliminate(precision, diagonal(precision))
    directions, null = (found.inverse @ basis).mT, found.pivots == 0
    flat, volume = directions.detach() * null[..., None, :], torch.zeros_like(pivots[..., 0])
    if whiten is not None:
        flat = flat / flat.norm(dim=-2, keepdim=True).masked_fill(~null[..., None, :], 1)
        held, volume = _held_at_prior(start.columns, flat, null)
        volume = volume - 2 * diagonal(whiten).log().sum(-1)
        precision = precision + sandwich(basis, held)
        found = linalg.eliminate(precision, diagonal(precision))
        directions = (found.inverse @ basis).mT
    return DeltaPosterior(
        mean=directions @ (found.weights[..., None] * (found.inverse @ score)),
        root=directions * linalg.safe_sqrt(found.weights)[..., None, :],
        flat=flat,
        log_det=found.pivots.masked_fill(found.pivots == 0, 1).log().sum(-1) + volume,
    )


def _held_at_prior(columns: Tensor, flat: Tensor, null: Tensor) -> tuple[Tensor, Tensor]:
    """A precision for delta that holds the state at m0 along the directions `columns @ flat`.

    Added to the data's, it gives the pseudo-inverse in the states' own units, which is the limit as
    the diffuse variance grows. The second result is what the log-determinant then needs: it takes
    out the added precision, and the 2 pi that only a determined direction brings.
    """
    directions = columns @ flat
    gram = directions.mT @ directions + torch.diag_embed(~null)
    found = linalg.eliminate(gram, diagonal(gram))
    coordinates = found.weights[..., None] * (found.inverse @ directions.mT @ columns)
    volume = torch.where(null, 2 * math.pi * found.pivots, 1).log().sum(-1)
    return coordinates.mT @ coordinates, volume
