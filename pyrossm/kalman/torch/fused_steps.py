"""The stages of the `fused` engine's pass, as functions of `Entries`.

They are the univariate filter and smoother of Durbin and Koopman (2012), section 6.4, with the
start of `diffuse_start` and the columns of `smoothing`. The regression for delta takes in each cell
by Gentleman's (1973) Givens rotations without square roots.

Nothing here decides a rank. A member that may need such a decision is marked as `doubtful`.
"""

import math
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrossm.kalman.linalg import diagonal, ldl, sandwich
from pyrossm.kalman.torch import diffuse_start
from pyrossm.kalman.torch.entries import Entries, each, entries, mirrored, stacked, where
from pyrossm.kalman.torch.filtering import LOG_2PI, initial_columns
from pyrossm.kalman.torch.smoothing import initial_sums
from pyrossm.kalman.types import Sums, System

_CLEAR = 1e-7
"""A variance or a pivot below this share of its natural size may have lost half its digits."""

_FLAT = 1e-100
"""The prior precision of a diffuse entry of delta: zero to rounding, but safe to divide by."""


class Prior(NamedTuple):
    """What fixes the start: the initial state, and matrices typical of the rows."""

    A: Entries  # (1, n, n)
    Q: Entries  # (1, n, n)
    C: Entries  # (1, N, n)
    R: Entries  # (1, N)
    least_R: Entries  # (1, N)
    m0: Entries  # (n,)
    P0: Entries  # (n, n)
    length: Entries  # (1, 1): of the series
    initial_time: int
    diffuse: tuple[int, ...]


class Rows(NamedTuple):
    """A block of K rows. A leading dimension of 1 in place of K means constant in time."""

    y: Entries  # (K, N)
    u: Entries
    v: Entries
    A: Entries  # (K, n, n)
    B: Entries
    drift: Entries
    Q: Entries
    C: Entries
    D: Entries
    offset: Entries
    R: Entries  # (K, N)
    length: Entries  # (1, 1): of the whole series
    first: Entries  # (1, 1): the rows before the block
    initial_time: int


class State(NamedTuple):
    """The filter after some rows."""

    mean: Entries  # (n, 1 + n)
    cov: Entries  # (n, n)


class Regression(NamedTuple):
    """Minus twice the log density of delta and the cells so far is
    `total + sum(pivots * (delta + upper @ [delta, 1]) ** 2)`."""

    pivots: Entries  # (n, 1)
    upper: Entries  # (n, n + 1): zero on and below the diagonal
    total: Entries  # (1, 1)
    doubtful: Entries  # (1, 1): 1 or 0


class Backward(NamedTuple):
    """r and N for a filtered mean, and the sums over the rows after it."""

    r: Entries  # (n, 1 + n)
    N: Entries  # (n, n)
    state: tuple[Entries, ...]  # the fields of `Sums` but the count
    observation: tuple[Entries, ...]


class _Cell(NamedTuple):
    seen: Entries  # (1, 1)
    c: Entries  # (1, n): its loadings, zero if it is missing
    error: Entries  # (1, 1 + n): its innovation
    variance: Entries  # (1, 1): of that, 1 if it is missing
    weight: Entries  # (1, 1): the reciprocal, 0 if it is missing
    gain: Entries  # (n, 1)


class _Step(NamedTuple):
    inside: Entries  # (1, 1): whether the row is within the series
    moves: Entries  # (1, 1): whether a state equation leads into it
    A: Entries  # the identity if none does
    u: Entries  # (state inputs + 1, 1), ending in 1
    v: Entries
    before: State
    predicted_cov: Entries
    cells: list[_Cell]
    after: State


def _start(prior: Prior) -> tuple[System, Tensor, diffuse_start.Start]:
    A, Q, C, R, _, m0, P0 = map(stacked, prior[:7])
    unused = m0[:, :0]
    system = System(A, unused, unused, Q, C, unused, unused, R, m0, P0, *prior[8:])
    R = R[..., None]
    scale, reference = diffuse_start.natural_variances(system, C, R, torch.zeros_like(R))
    return system, scale, diffuse_start.split(system, scale.sqrt() * reference.sqrt())


def begin(prior: Prior) -> tuple[State, Regression, Entries]:
    """The filter and the regression before any row, and the states' natural variances (n, 1)."""
    system, scale, start = _start(prior)
    flat, zero = start.proper == 0, torch.zeros_like(scale[..., :1])
    units = torch.where(flat, 2 * diagonal(start.columns).log() + LOG_2PI, 0).sum(-1, keepdim=True)
    first = start.cov if prior.initial_time else sandwich(system.A, start.cov) + system.Q
    # Such a filter may have to stay on an unstable solution; see `singular.lacks_noise`.
    singular = (ldl(first)[1] == 0).any(-1) & (stacked(prior.least_R) == 0).any(-1)
    n = scale.shape[-1]
    state = initial_columns(system, start)[:, 0], start.cov[:, 0]
    pivots = (zero + start.proper.clamp(min=_FLAT)).mT
    regression = pivots, zero.expand(-1, n, n + 1), -units, zero + singular[..., None]
    return State(*map(entries, state)), Regression(*map(entries, regression)), entries(scale.mT)


def _step(rows: Rows, k: int, before: State) -> _Step:
    """Predict row k of the block, and condition on its cells in turn."""
    y, u, v, A, B, drift, Q, C, D, offset, R = (x[k % len(x)] for x in rows[:11])
    inside = each(torch.gt, rows.length - rows.first, k)
    moves = inside & each(torch.gt, rows.first, 0) if k < rows.initial_time else inside
    u, v = (np.append(x, 1.0)[:, None] for x in (u, v))
    A = where(moves, A, np.eye(len(A)))
    mean = A @ before.mean
    mean[:, :1] += where(moves, np.c_[B, drift] @ u, 0.0)
    P = predicted_cov = mirrored(A @ mirrored(before.cov) @ A.T + where(moves, (Q + Q.T) / 2, 0.0))
    centred, cells = y[:, None] - np.c_[D, offset] @ v, []
    for i in range(len(y)):
        own = slice(i, i + 1)
        seen = inside & ~each(torch.isnan, y[own])
        c, noise = where(seen, C[own], 0.0), where(seen, R[own], 1.0)
        error = -(c @ mean)
        error[:, :1] += where(seen, centred[own], 0.0)
        cross = P @ c.T
        variance = c @ cross + noise
        weight = where(seen, each(torch.reciprocal, variance), 0.0)
        gain = cross * weight
        mean, P = mean + gain @ error, P - gain @ cross.T
        P = mirrored(P - (P @ c.T - gain * noise) @ gain.T)  # Joseph's form
        cells.append(_Cell(seen, c, error, variance, weight, gain))
    return _Step(inside, moves, A, u, v, before, predicted_cov, cells, State(mean, P))


def _steps(rows: Rows, state: State) -> list[_Step]:
    steps = [_step(rows, 0, state)]
    for k in range(1, len(rows.y)):
        steps.append(_step(rows, k, steps[-1].after))
    return steps


def _used_up(margins: Entries) -> Entries:
    """Whether (1, 1) any of the margins is used up. One that is NaN is not."""
    return np.bitwise_or.reduce(each(torch.le, margins.reshape(-1, 1), 0), keepdims=True)


def forward(
    rows: Rows, state: State, regression: Regression, scale: Entries
) -> tuple[State, Regression]:
    """Filter a block of rows."""
    pivots, upper, total, doubtful = (x.copy() for x in regression)
    steps = _steps(rows, state)
    # After so long a gap, the smoothed covariance is a difference that cancels.
    largest = reduce(partial(each, torch.maximum), (x.predicted_cov.diagonal() for x in steps))
    doubtful = where(_used_up(scale[:, 0] - _CLEAR * largest), 1.0, doubtful)
    for step in steps:
        floors = _CLEAR * (scale + step.predicted_cov.diagonal()[:, None])
        for cell in step.cells:
            # The difference is NaN where both have overflowed: that member has simply failed.
            margin = abs(cell.variance) - (cell.c * cell.c) @ floors
            doubtful = where(_used_up(margin), 1.0, doubtful)
            x, weight = np.roll(cell.error, -1), cell.weight
            for j in range(len(pivots)):
                own, rest = slice(j, j + 1), slice(j + 1, None)
                weighted = weight * x[:, own]
                pivot = pivots[own] + weighted * x[:, own]
                kept, taken = pivots[own] / pivot, weighted / pivot
                left = x[:, rest] - x[:, own] * upper[own, rest]
                upper[own, rest] = kept * upper[own, rest] + taken * x[:, rest]
                x[:, rest], pivots[own], weight = left, pivot, weight * kept
            density = each(torch.log, cell.variance) + LOG_2PI + weight * x[:, -1:] * x[:, -1:]
            total = total + where(cell.seen, density, 0.0)
    return steps[-1].after, Regression(pivots, upper, total, doubtful)


def conclude(regression: Regression) -> tuple[Tensor, Tensor, Entries]:
    """The log-likelihood and the doubtful members, each (batch,), and delta's posterior mean beside
    a factor of its covariance, (n, 1 + n)."""
    pivots, upper, total, doubtful = regression
    n = len(pivots)
    value = -(total + each(torch.log, pivots).sum(0))[0, 0] / 2
    unsure = _used_up(abs(pivots) - _CLEAR)[0, 0] | (doubtful[0, 0] > 0)
    delta = np.c_[-upper[:, n:], np.eye(n) * each(torch.rsqrt, pivots)]
    for j in reversed(range(n - 1)):
        delta[j] -= upper[j, j + 1 : n] @ delta[j + 1 :]
    return value.where(value.isfinite(), -math.inf), unsure, delta


def nothing_after(rows: Rows, zero: Tensor) -> Backward:
    """The backward pass beyond the last row, with the vector `zero` for every entry."""
    N, n = rows.C.shape[1:]
    k, m = (n + x.shape[1] + 1 for x in (rows.u, rows.v))

    def zeros(*shapes: tuple[int, ...]) -> tuple[Entries, ...]:
        return tuple(each(lambda _: zero, np.empty(shape)) for shape in shapes)

    r, curvature = zeros((n, 1 + n), (n, n))
    return Backward(
        r, curvature, zeros((n, k), (n, n), (n, n), (k, k)), zeros((N, m), (N,), (N,), (m, m))
    )


def _smoothed(state: State, r: Entries, N: Entries) -> tuple[Entries, Entries, Entries]:
    """The mean given all the data, E[x x'], and I - N P for the filtered covariance P."""
    P = mirrored(state.cov)
    mean, kept = state.mean + P @ r, np.eye(len(P)) - N @ P
    return mean, mirrored(P @ kept + mean @ mean.T), kept


def _added(
    sums: tuple[Entries, ...],
    used: Entries,
    g: Entries,
    variance: Entries,
    pull: Entries,
    smoothed: tuple[Entries, ...],
    known: Entries,
) -> tuple[Entries, ...]:
    """`sums` with the terms of one step, where it is `used`. They are those of `smoothing._sums`,
    with diagonals only if `variance` is a vector."""
    (mean, second, _), value, rest = smoothed, g[:, :1], g[:, 1:]
    score = np.c_[g @ mean.T - pull, value @ known.T]
    cross = mean[:, :1] @ known.T
    gram = np.block([[second, cross], [cross.T, known @ known.T]])
    if variance.ndim == 1:
        terms = score, (value * value)[:, 0], variance - (rest * rest).sum(1), gram
    else:
        terms = score, value @ value.T, variance - rest @ rest.T, gram
    found = [where(used[0], x + term, x) for x, term in zip(sums, terms, strict=True)]
    found[3][-1, -1] = sums[3][-1, -1]  # counting the steps here would take a kernel of its own
    return found[0], *(mirrored(x) if x.ndim == 2 else x for x in found[1:])


def backward(rows: Rows, state: State, delta: Entries, later: Backward) -> Backward:
    """Filter a block again from the `state` before it, and smooth it from its last row back."""
    mean = state.mean[:, 1:] @ delta
    mean[:, :1] += state.mean[:, :1]
    steps = _steps(rows, state._replace(mean=mean))
    r, N, state_sums, observation_sums = later._replace(N=mirrored(later.N))
    smoothed = _smoothed(steps[-1].after, r, N)
    for step in reversed(steps):
        found, kept = [], smoothed[2]
        for _, c, error, _, weight, gain in reversed(step.cells):
            u, pulled, pull = weight * error - gain.T @ r, gain.T @ N, gain.T @ kept
            D = weight + pulled @ gain
            r, kept = r + c.T @ u, kept - c.T @ pull
            N = mirrored(N + c.T @ (D * c - pulled) - pulled.T @ c)
            found.append((u, D[0], pull))
        u, D, pull = map(np.concatenate, zip(*reversed(found), strict=True))
        observation_sums = _added(observation_sums, step.inside, u, D, pull, smoothed, step.v)
        carried = N @ step.A
        r_before, N_before = step.A.T @ r, mirrored(step.A.T @ carried)
        smoothed = _smoothed(step.before, r_before, N_before)
        pull = carried @ mirrored(step.before.cov)
        state_sums = _added(state_sums, step.moves, r, N, pull, smoothed, step.u)
        r, N = r_before, N_before
    return Backward(r, N, state_sums, observation_sums)


def collect(prior: Prior, delta: Entries, first: Backward) -> tuple[Sums, Sums, Sums]:
    """The three equations of `Statistics`, from the backward pass at the initial state."""

    def counted(sums: tuple[Entries, ...], skipped: int) -> Sums:
        gram = sums[3].copy()
        gram[-1, -1] = count = (prior.length[0, 0] - skipped).clamp(min=0)
        return Sums._make([*map(stacked, (*sums[:3], gram)), count])

    state, observation = counted(first.state, prior.initial_time), counted(first.observation, 0)
    posterior, r, N = (stacked(x[None]) for x in (delta, first.r, first.N))
    return state, observation, initial_sums(_start(prior)[2], posterior, r, N)
