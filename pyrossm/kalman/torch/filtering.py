"""The Kalman filter of the torch engines (Durbin and Koopman 2012, section 4.3).

It is taken apart so that only `recursions` run over time: first the Riccati recursion gives all
predicted covariances, then `update` gives all gains at once, and then an affine recursion gives the
means. Tensors are (b, t, rows, columns), vectors too. delta is the vector of coefficients that
`diffuse_start` sets aside.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from pyrossm.kalman.linalg import diagonal, identity, sandwich, symmetric
from pyrossm.kalman.torch import diffuse_start as augmentation
from pyrossm.kalman.torch import singular
from pyrossm.kalman.torch.diffuse_start import DeltaPosterior, Start
from pyrossm.kalman.torch.recursions import AFFINE, CONGRUENCE, RICCATI, Runner, forwards
from pyrossm.kalman.torch.update import Update, condition
from pyrossm.kalman.types import AGREEMENT, Data, System

LOG_2PI = math.log(2 * math.pi)


def batch_size(system: System, data: Data) -> int:
    """The number of members that the system and the data broadcast to."""
    if data.index is not None:
        return data.index.shape[0]
    tensors = (*system.matrices().values(), data.y, data.u, data.v, data.lengths)
    return max(x.shape[0] for x in tensors if x is not None)


def gathered(data: Data) -> Data:
    """The same data without `index`."""
    if data.index is None:
        return data
    y, u, v = (x if x.shape[0] == 1 else x[data.index] for x in (data.y, data.u, data.v))
    lengths = data.lengths
    if lengths is not None and lengths.shape[0] > 1:
        lengths = lengths[data.index]
    return Data(y.expand(data.index.shape[0], -1, -1), u, v, lengths)


def times(M: Tensor, x: Tensor) -> Tensor:
    """M (b, t, d, k) times vectors (b, T, k)."""
    return x @ M[:, 0].mT if M.shape[1] == 1 else (M @ x[..., None])[..., 0]


def intercept(M: Tensor, inputs: Tensor, constant: Tensor) -> Tensor:
    """B u + drift or D v + offset, of shape (b, t, d)."""
    return times(M, inputs) + constant if M.shape[-1] else constant


def ahead(x: Tensor) -> Tensor:
    """Row t holds row t + 1 of x. The last row is a placeholder."""
    return x if x.shape[1] == 1 else torch.cat([x[:, 1:], x[:, -1:]], 1)


class Rows(NamedTuple):
    """The observation equation, with zeros at the missing cells."""

    seen: Tensor  # (b, T, N), boolean
    y: Tensor  # (b, T, N, 1): less its intercept
    C: Tensor  # (b, T, N, n)
    R: Tensor  # (b, T, N, N), or (b, T, N, 1) if diagonal


class Filtered(NamedTuple):
    """The filter from the moderate start. A mean is its value at delta = 0, then its slope."""

    rows: Rows
    start: Start
    update: Update
    predicted_cov: Tensor  # (b, T, n, n)
    predicted: Tensor  # (batch, T, n, 1 + n)
    shift: Tensor  # (batch, T, n, 1 + n): the filtered mean is `keep predicted + shift`
    innovations: Tensor  # (batch, T, N, 1 + n)
    products: Tensor  # (batch, T, n, 1 + n): each row's share of minus the gradient in delta
    delta: DeltaPosterior  # given all the data
    log_likelihood: Tensor  # (batch,)
    degenerate: Tensor  # (batch,)

    def so_far(self, skip_own_row: bool = False) -> DeltaPosterior:
        """The posterior of delta at each row, given the rows up to it."""
        totals = self.products.cumsum(1)
        if skip_own_row:
            totals = pad(totals[:, :-1], (0, 0, 0, 0, 1, 0))
        return augmentation.posterior(self.start, totals[..., 1:], -totals[..., :1])


def at_mean(x: Tensor, delta: DeltaPosterior) -> Tensor:
    """A value and its slope in delta (..., 1 + n), evaluated at the posterior mean."""
    return x[..., :1] + x[..., 1:] @ delta.mean


def resolved(x: Tensor, delta: DeltaPosterior) -> Tensor:
    """`at_mean` of x (..., 1 + n), and then n columns that are a factor of the covariance which the
    uncertainty of delta adds to it."""
    return torch.cat([at_mean(x, delta), x[..., 1:] @ delta.root], -1)


def _rows(system: System, data: Data) -> Rows:
    seen = ~data.y.isnan()
    mask = seen[..., None]
    y = (torch.where(seen, data.y, 0) - intercept(system.D, data.v, system.offset))[..., None]
    if system.R.dim() == 3:
        R = torch.where(mask, system.R[..., None], 0)
    else:
        R = torch.where(mask & mask.mT, symmetric(system.R), 0)
    return Rows(seen, torch.where(mask, y, 0), torch.where(mask, system.C, 0), R)


def _random(first: Tensor, A: Tensor, Q: Tensor) -> Tensor:
    """1 for the states (b, 1, n) that any variance reaches, and 0 for those known exactly.

    The latter need a reference of zero, or an explosive one would grow a variance from rounding.
    """
    links = ((A != 0).any(1, keepdim=True) + identity(A)).clamp(max=1)
    for _ in range((int(A.shape[-1]) - 1).bit_length()):
        links = (links @ links).clamp(max=1)
    sources = (diagonal(first) != 0) | (diagonal(Q) != 0).any(1, keepdim=True)
    return (links * sources[..., None, :]).amax(-1)


def _trial_covariances(
    run: Runner, first: Tensor, A: Tensor, Q: Tensor, C: Tensor, R: Tensor, reference: Tensor
) -> Tensor:
    """Solve the Riccati recursion from `first`. Row t of A and Q leads out of row t.

    Written in deviations from a positive reference, its steps exist even where C Q C' + R is
    singular. The price is an error in proportion to the reference, which acts as state noise.
    """
    X, unit = torch.diag_embed(reference * _random(first, A, Q)), reference.sqrt()[..., None]
    units = unit * unit.mT
    update = condition(X, C, R, reference)
    M = A @ update.keep
    V = sandwich(M, X) + sandwich(A, update.noise) + Q - X
    element = M * (unit.mT / unit), V / units, update.information() * units
    return forwards(run, RICCATI, (first - X) / units, *element, T=C.shape[1]) * units + X


def _predicted_covariances(
    run: Runner, first: Tensor, A: Tensor, Q: Tensor, rows: Rows, scale: Tensor, reference: Tensor
) -> Tensor:
    """The covariances of the filter whose gains come from the trial covariances.

    They are sums of semi-definite terms, and their error is of second order in that of the gains
    (Hewer's step of Newton's method). The trial runs in double precision where the device has it:
    over a long series, single precision's false state noise would swamp a state that has none.
    """
    wide = first.dtype if first.is_mps else torch.float64
    trial = _trial_covariances(run, *(x.to(wide) for x in (first, A, Q, rows.C, rows.R, reference)))
    update = condition(trial.to(first.dtype), rows.C, rows.R, scale)
    M, V = A @ update.keep, sandwich(A, update.noise) + Q
    return symmetric(forwards(run, CONGRUENCE, first, M, V, T=rows.C.shape[1]))


def _density(
    rows: Rows,
    start: Start,
    update: Update,
    innovations: Tensor,
    delta: DeltaPosterior,
    scale: Tensor,
) -> tuple[Tensor, Tensor]:
    """The log-likelihood and the number of degenerate cells.

    The squares are summed at the posterior mean of delta, so a level far from m0 cancels nothing.
    """
    errors, null = at_mean(innovations, delta)[..., 0], update.variances == 0
    terms = update.variances.masked_fill(null, 1).log() + LOG_2PI
    terms = terms.masked_fill(null, 0) + update.weights[..., 0] * errors.square()
    prior = (start.proper * delta.mean[..., 0].square()).sum(-1)
    units = torch.where(start.proper == 0, diagonal(start.columns), 1).log().sum(-1)
    total = terms.sum((1, 2)) + (prior + delta.log_det - 2 * units)[:, 0]
    value = (len(start.diffuse) * LOG_2PI - total) / 2

    degenerate = null & rows.seen
    eps, typical = torch.finfo(errors.dtype).eps, rows.C.detach().square() @ scale[..., None]
    slack = 4 * update.floors.sqrt() + eps**0.75 * rows.y[..., 0].abs()
    slack = slack + AGREEMENT * typical[..., 0].sqrt()
    impossible = (degenerate & (errors.abs() > slack)).any((1, 2))
    value = value.masked_fill(impossible | ~value.isfinite(), -math.inf)
    return value, degenerate.sum((1, 2)).to(value.dtype).expand_as(value)


def run_filter(run: Runner, system: System, data: Data) -> Filtered:
    """Filter the whole batch, with `run` for the recursions over time. `data` has no `index`."""
    rows, (T, n) = _rows(system, data), (data.y.shape[1], system.m0.shape[1])
    A, Q = system.A, symmetric(system.Q)
    drift = pad(intercept(system.B, data.u, system.drift)[..., None], (0, n))
    scale, reference = augmentation.natural_variances(
        system, rows.C, rows.R, data.y.masked_fill(~rows.seen, 0)[..., None]
    )
    start = augmentation.split(system, scale.sqrt() * reference.sqrt())
    cov, mean = start.cov, initial_columns(system, start)
    if system.initial_time == 0:
        cov, mean = sandwich(A[:, :1], cov) + Q[:, :1], A[:, :1] @ mean + drift[:, :1]

    A, Q, drift = ahead(A), ahead(Q), ahead(drift)
    if singular.lacks_noise(system, cov):
        cov = singular.predicted_covariances(cov, A, Q, rows.C, rows.R, scale)
    else:
        cov = _predicted_covariances(run, cov, A, Q, rows, scale, reference)
    update = condition(cov, rows.C, rows.R, scale)
    innovations, shift = (pad(x, (0, n)) for x in update.absorb(rows.y))
    mean = forwards(run, AFFINE, mean, A @ update.keep, A @ shift + drift, T=T)
    innovations = innovations - update.design @ mean

    products = innovations[..., 1:].mT @ (update.weights * innovations)
    if start.diffuse:
        shows = (update.weights * innovations[..., 1:] != 0).any(-2)
        start = augmentation.with_floors(start, mean[..., 1:], scale, shows)
    delta = augmentation.final_posterior(start, innovations, update.weights, products.sum(1, True))
    density = _density(rows, start, update, innovations, delta, scale)
    return Filtered(rows, start, update, cov, mean, shift, innovations, products, delta, *density)


def initial_columns(system: System, start: Start) -> Tensor:
    """The prior mean at `initial_time` and then its slope in delta, (b, 1, n, 1 + n)."""
    return pad(system.m0[:, None, :, None], (0, system.m0.shape[1])) + pad(start.columns, (1, 0))
