"""Batched linear algebra for semi-definite matrices. Nothing here raises for a bad member.

The factorisation is LDL' without pivoting (Golub and Van Loan 2013, section 4.1), with a running
bound on rounding that decides which pivots are zero. The Lyapunov equation is solved by the
doubling of Smith (1968).
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.nn.functional import pad

_FEW_NUMBERS = 4096


def rounding(like: Tensor) -> float:
    """A variance below this share of the terms that formed it is rounding error."""
    return 16 * torch.finfo(like.dtype).eps


def identity(like: Tensor) -> Tensor:
    """The identity matrix as wide as the last dimension of `like`."""
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def diagonal(S: Tensor) -> Tensor:
    return S.diagonal(dim1=-2, dim2=-1)


def symmetric(S: Tensor) -> Tensor:
    return (S + S.mT) / 2


def sandwich(M: Tensor, S: Tensor) -> Tensor:
    """M S M', for M (..., k, d) and S (..., d, d)."""
    return M @ S @ M.mT


def safe_sqrt(x: Tensor) -> Tensor:
    """The square root, with a zero gradient at zero in place of an infinite one."""
    zero = x == 0
    return x.masked_fill(zero, 1).sqrt().masked_fill(zero, 0)


def with_gradient_of(value: Tensor, source: Tensor) -> Tensor:
    """`value`, a more accurate copy of `source`, with the derivatives of `source`."""
    if source.requires_grad or under_torch_func() or torch.jit.is_tracing():
        return value + (source - source.detach())
    return value


def under_torch_func() -> bool:
    """Whether a `torch.func` transform or forward mode is on: those need plain tensor operations.

    Under them a tensor can have a derivative although it does not `require_grad`.
    """
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


class Elimination(NamedTuple):
    """S = lower diag(pivots) lower'. A null pivot has the unit vector for its column."""

    lower: Tensor  # (..., d, d)
    inverse: Tensor  # (..., d, d): of `lower`
    pivots: Tensor  # (..., d): exactly 0 where null, negative or NaN if S is not semi-definite
    weights: Tensor  # (..., d): 1 / pivots where they are positive, else 0
    floors: Tensor  # (..., d): the rounding error of each pivot


def _settle(pivot: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
    pivot = pivot.masked_fill((pivot.abs() <= floor) & (floor < math.inf), 0)
    return pivot, 1 / torch.where(pivot > 0, pivot, math.inf)


def eliminate(S: Tensor, sizes: Tensor) -> Elimination:
    """Symmetric Gaussian elimination of S (..., d, d), in the given order.

    `sizes` (..., d) bounds the terms that were summed into each diagonal entry. Pivot j is the
    variance of row j of the inverse times the variables, so its error is that row, squared, times
    their errors: a threshold that is free of units and grows after a nearly null pivot.
    """
    d = S.shape[-1]
    errors, unit = rounding(S) * sizes.detach(), identity(S).expand_as(S)
    if d == 1:
        return Elimination(unit, unit, *_settle(S[..., 0], errors), errors)
    rest, steps = torch.cat([S, unit], -1), []
    for j in range(d):
        # The copy lets autograd keep one row of each step, and not the whole matrix.
        row = rest[..., 0, :].clone()
        floor = (row[..., -d:].detach().square() * errors).sum(-1)
        pivot, weight = _settle(row[..., 0], floor)
        column = row[..., 1:-d] * weight[..., None]
        rest = torch.addcmul(rest[..., 1:, 1:], column[..., None], row[..., None, 1:], value=-1)
        steps.append((pad(column, (j + 1, 0)), row[..., -d:], pivot, weight, floor))
    columns, rows, *scalars = (torch.stack(field, -1) for field in zip(*steps, strict=True))
    return Elimination(columns + unit, rows.mT, *scalars)


def ldl(S: Tensor) -> tuple[Tensor, Tensor]:
    """Unit lower triangular L and pivots d with S = L diag(d) L', for S (..., n, n).

    A pivot that is zero to rounding is exactly zero. If S is indefinite, one is negative or NaN.
    """
    S, sizes = symmetric(S), diagonal(S.detach()).abs()
    lower, _, pivots, _, floors = eliminate(S, sizes)
    if S.shape[-1] == 1:
        return lower, pivots
    # What has no variance left can have no covariance left either (Cauchy-Schwarz).
    left = (S - (lower * pivots[..., None, :]) @ lower.mT).detach().square()
    stray = (left > 4 * (sizes + floors)[..., None] * floors[..., None, :]).any(-2)
    return lower, pivots.masked_fill(stray & (pivots == 0), math.nan)


def root(S: Tensor) -> Tensor:
    """A lower triangular factor with S = root root', which holds NaN if S is indefinite."""
    lower, pivots = ldl(S)
    return lower * safe_sqrt(pivots)[..., None, :]


def clear_cholesky(S: Tensor) -> Tensor | None:
    """The Cholesky factor, if every member is so clearly definite that `root` would give the same.

    It is many times quicker than `root`, but waits for the device to say whether it succeeded.
    """
    factor, failed = torch.linalg.cholesky_ex(S)
    clear = diagonal(factor).square() > rounding(S) ** 0.4 * diagonal(S)
    return factor if not S.is_meta and clear.all() and not failed.any() else None


def lyapunov(A: Tensor, Q: Tensor) -> Tensor:
    """The solution of P = A P A' + Q for A and Q (..., n, n), or inf where A is not stable."""
    if A.shape[-1] == 1:
        stable = A.abs() < 1
        A = torch.where(stable, A, 0)
        return torch.where(stable, Q / ((1 - A) * (1 + A)), math.inf)
    if under_torch_func():
        return symmetric(_double(A, Q, torch.finfo(A.dtype).eps, stop_early=False))
    if torch.is_grad_enabled() or torch.jit.is_tracing():
        return symmetric(_Lyapunov.apply(*torch.broadcast_tensors(A, Q)))
    return symmetric(_solve_lyapunov(A, Q))


def _solve_lyapunov(A: Tensor, Q: Tensor) -> Tensor:
    """Outside autograd. On a few small matrices NumPy takes a third of torch's time."""
    eps, readable = torch.finfo(A.dtype).eps, A.is_cpu and type(A) is type(Q) is Tensor
    if not readable or max(A.numel(), Q.numel()) > _FEW_NUMBERS or torch.jit.is_tracing():
        return _double(A, Q, eps, stop_early=readable)
    with np.errstate(all="ignore"):
        return torch.from_numpy(_double(A.numpy(force=True), Q.numpy(force=True), eps, True))


def _double(A: Any, P: Any, eps: float, stop_early: bool) -> Any:
    """Smith's doubling, on tensors or arrays: after k rounds P sums the first 2^k terms of
    A^j Q A'^j."""
    for done in range(round(-math.log2(eps))):
        P, A = P + sandwich(A, P), A @ A
        if stop_early and done % 2 and done > 1:
            size = abs(A)
            if (size <= eps).all():
                return P
            if not ((size > eps) & (size < math.inf)).any():
                break
    stable = (abs(A) <= eps).all(-1).all(-1)[..., None, None]
    return (torch if isinstance(P, Tensor) else np).where(stable, P, math.inf)


class _Lyapunov(torch.autograd.Function):
    """The adjoint solves the transposed equation, so derivatives of any order reuse the solver."""

    @staticmethod
    def forward(ctx: Any, A: Tensor, Q: Tensor) -> Tensor:
        P = _solve_lyapunov(A, Q)
        ctx.save_for_backward(A, P)
        return P

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        A, P = ctx.saved_tensors
        stable = P.isfinite().all((-2, -1), keepdim=True)
        A, P, gradient = (torch.where(stable, x, 0) for x in (A, P, gradient))
        G = _Lyapunov.apply(A.mT, gradient)
        return G @ A @ P.mT + G.mT @ A @ P, G
