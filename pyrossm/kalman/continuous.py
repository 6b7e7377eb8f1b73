"""Continuous time: dx = (A x + push) dt + dW with Var(dW) = Q dt, over finite gaps.

The transition, the integral of the push and that of the noise are the blocks of Van Loan's (1978)
matrix exponential. That matrix holds exp(-A t) too, which overflows over a long gap. So the blocks
are summed as Taylor series over a fraction of each gap and then doubled (Moler and Van Loan 2003,
method 3). All gaps share the series' coefficients, so a further gap costs little.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pyrossm.kalman.devices import unwrapped
from pyrossm.kalman.linalg import identity, lyapunov, sandwich, symmetric

_REACH = 0.25  # the most that the rate of A times a gap's fraction may be
_TERMS, _MOST_DOUBLINGS = 15, 60


class _Interval(NamedTuple):
    """What some lengths of time do to the state. Each field is (..., lengths, n, n)."""

    transition: Tensor
    change: Tensor  # the transition less the identity, which keeps the digits of a diagonal near 1
    integral: Tensor
    noise: Tensor

    def rows(self, which: slice) -> "_Interval":
        return _Interval._make(x[..., which, :, :] for x in self)

    def then(self, other: "_Interval") -> "_Interval":
        """Over the sum of the two lengths."""
        F, unit = self.transition, identity(self.transition)
        change, transition = self.change + F @ other.change, F @ other.transition
        near = (unit.real > 0) & (change.real.abs() < 0.5)
        return _Interval(
            (change + unit).where(near, transition),
            change.where(near, transition - unit),
            self.integral + F @ other.integral,
            self.noise + sandwich(F, other.noise),
        )


def discretise(A: Tensor, Q: Tensor, gaps: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Over each gap: exp(A t), its integral from 0, and the covariance of the noise.

    Complex matrices are treated analytically, so a complex step gives a derivative.

    Args:
        A, Q: (..., t, n, n), where t is 1 or the number of gaps.
        gaps: (..., gaps), none negative.
    """
    n, longest = A.shape[-1], gaps.amax(-1, keepdim=True).clamp(min=torch.finfo(gaps.dtype).tiny)
    doublings, resolved = _doublings(A.detach().abs() * longest[..., None, None])
    step = longest[..., None, None] / 2**doublings
    Z, noise = torch.broadcast_tensors(A * step, symmetric(Q) * step)
    # A chain of k states, each the integral of the next, has no noise before term 2k - 1.
    powers, noises = [identity(Z).expand_as(Z)], [noise]
    for _ in range(_TERMS + 2 * min(n - 1, 8) - 1):
        half = Z @ noises[-1]
        powers.append(Z @ powers[-1])
        noises.append(half + half.mT)
    order = torch.arange(1, len(powers) + 1, dtype=gaps.dtype, device=gaps.device)

    def within(fractions: Tensor) -> _Interval:
        weights = (fractions[..., None] / order).cumprod(-1).to(Z.dtype)
        integral, noise = (_series(weights, terms) for terms in (powers, noises))
        change = Z @ integral
        return _Interval(change + identity(Z), change, integral, noise)

    bits = gaps.shape[-1].bit_length() - 3  # a table has at most a quarter as many rows
    if doublings and bits > 1 and Z.shape[-3] == 1:
        found = _by_digits(within, gaps / longest, doublings, bits)
    else:
        found = within(gaps / longest)
        for _ in range(doublings):
            found = found.then(found)
    transition = found.transition.where(resolved, math.nan)
    return transition, found.integral * step, symmetric(found.noise)


def _by_digits(
    within: Callable[[Tensor], _Interval], shares: Tensor, doublings: int, bits: int
) -> _Interval:
    """The intervals of `shares` (..., gaps) times 2**doublings steps, from those `within` a step.

    The whole steps are written in digits of so many `bits`, and each digit is looked up in a table
    of multiples. So a gap costs one join for each digit, in place of one for each doubling.
    """
    steps = shares * 2.0**doublings
    found, whole = within(steps.frac()), steps.floor()
    table = within(torch.arange(2).to(shares))
    for left in range(doublings, 0, -bits):
        for _ in range(min(bits, left)):
            later = table.rows(slice(1, None)).then(table.rows(slice(-1, None)))
            table = _Interval._make(torch.cat(x, -3) for x in zip(table, later, strict=True))
        digit = (whole % 2**bits if left > bits else whole).long()
        found = found.then(_Interval._make(by_row(x, digit) for x in table))
        whole, table = (whole / 2**bits).floor(), table.rows(slice(None, None, 2**bits))
    return found


def by_row(matrices: Tensor, index: Tensor) -> Tensor:
    """Matrices (..., count, n, n) for each row of `index` (..., T)."""
    if index.ndim == 1:
        return matrices.index_select(-3, index)
    # Unlike `gather`, this needs no gradient in a copy of the matrices for each series.
    *lead, count = matrices.shape[:-2]
    at = index + count * torch.arange(math.prod(lead), device=index.device).view(*lead, 1)
    return matrices.flatten(0, -3).index_select(0, at.flatten()).unflatten(0, at.shape)


def _series(weights: Tensor, terms: list[Tensor]) -> Tensor:
    """The sum of matrices (..., t, n, n) under each gap's weights (..., gaps, terms)."""
    stacked, shape = torch.stack(terms, -3).flatten(-2), terms[0].shape[-2:]
    if stacked.shape[-3] == 1:
        return (weights @ stacked[..., 0, :, :]).unflatten(-1, shape)
    return (weights[..., None, :] @ stacked)[..., 0, :].unflatten(-1, shape)


def _doublings(size: Tensor) -> tuple[int, Tensor]:
    """How often to halve the gaps, given |A| times the longest, and for which members that does.

    Roots of the powers' norms bound the rate more closely than the norm does, above all when the
    states have very different units (Al-Mohy and Higham 2009).
    """
    size = size.double() if size.is_cpu else size
    fourth = torch.linalg.matrix_power(size, 4)
    rates = (x.sum((-2, -1), keepdim=True) ** (1 / k) for k, x in ((4, fourth), (5, fourth @ size)))
    needed = (torch.maximum(*rates) / _REACH).log2().ceil().clamp(min=0)
    resolved = needed <= _MOST_DOUBLINGS
    if size.is_meta or torch.jit.is_tracing():
        return _MOST_DOUBLINGS, resolved
    with torch._C._DisableFuncTorch():
        return int(unwrapped(needed).nan_to_num(0, 0).clamp(max=_MOST_DOUBLINGS).max()), resolved


def stationary_covariance(A: Tensor, Q: Tensor) -> Tensor:
    """The solution of A P + P A' + Q = 0 for (..., n, n), or inf where A is not stable.

    Cayley's transform, with any positive shift, makes it a discrete Lyapunov equation.
    """
    if A.shape[-1] == 1:
        return torch.where(A < 0, -Q / (2 * torch.where(A < 0, A, -1)), math.inf)
    shift = -A.detach().diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]
    shift = torch.where(shift > 0, shift, 1)
    inverse = torch.linalg.inv_ex(shift * identity(A) - A).inverse
    return lyapunov(2 * shift * inverse - identity(A), 2 * shift * sandwich(inverse, Q))
