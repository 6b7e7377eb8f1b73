"""The backward pass of the torch engines: the state and disturbance smoothers, by the r and N of
Durbin and Koopman (2012), sections 4.4 and 4.5.

A mean has 1 + n columns. The first is its value. The others are a factor of the covariance that the
uncertainty of delta (see `diffuse_start`) adds, so a product summed over columns is an expectation.
"""

import math
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from pyrossm.kalman.linalg import diagonal, identity, sandwich, symmetric
from pyrossm.kalman.torch.diffuse_start import Start
from pyrossm.kalman.torch.filtering import ahead, initial_columns, resolved, run_filter
from pyrossm.kalman.torch.recursions import AFFINE, CONGRUENCE, Runner, backwards, take
from pyrossm.kalman.types import Data, Moments, Statistics, Sums, System


def added(a: Tensor, b: Tensor) -> Tensor:
    """The covariance of two means through delta."""
    return a[..., 1:] @ b[..., 1:].mT


def tidy(cov: Tensor, infinite: Tensor | None = None) -> Tensor:
    """Exactly symmetric, with no variance that rounding has left just below zero."""
    cov = symmetric(cov) - torch.diag_embed(diagonal(cov.detach()).clamp(max=0))
    return cov if infinite is None else cov.masked_fill(torch.diag_embed(infinite), math.inf)


def _next(x: Tensor) -> Tensor:
    """Row t holds row t + 1 of x, and the last row zeros."""
    return pad(x[:, 1:], (0, 0, 0, 0, 0, 1))


def _prepend(first: Tensor, rest: Tensor) -> Tensor:
    return torch.cat([first.expand(rest.shape[0], -1, -1, -1), rest], 1)


class Smoother:
    """One pass over `data`, which has no `index`.

    `r` and `N` are the gradient and curvature of the log-likelihood in the predicted mean of each
    row, and `r_after` and `N_after` in its filtered mean.
    """

    def __init__(self, run: Runner, system: System, data: Data) -> None:
        self.run, self.system, self.data = run, system, data
        self.filtered = filtered = run_filter(run, system, data)
        self.update = update = filtered.update
        self.A = ahead(system.A)
        self.back = (self.A @ update.keep).mT
        self.innovations = resolved(filtered.innovations, filtered.delta)
        pull = update.design.mT @ (update.weights * self.innovations)
        self.r = backwards(run, AFFINE, self.back, pull)
        self.N = symmetric(backwards(run, CONGRUENCE, self.back, update.information()))
        self.r_after = self.A.mT @ _next(self.r)
        self.N_after = sandwich(self.A.mT, _next(self.N))
        self.filtered_mean = update.keep @ filtered.predicted + filtered.shift
        self.filtered_cov = sandwich(update.keep, filtered.predicted_cov) + update.noise

    @cached_property
    def initial_gradient(self) -> tuple[Tensor, Tensor]:
        """r and N for the state at `initial_time`."""
        r, N, A = self.r[:, :1], self.N[:, :1], self.system.A[:, :1]
        return (r, N) if self.system.initial_time else (A.mT @ r, sandwich(A.mT, N))

    @cached_property
    def states(self) -> tuple[Tensor, Tensor]:
        """Means and covariances of T + 1 states: the one at `initial_time`, then one for each row.

        P - P N P cancels when later data say much more than earlier data. With r = N error + rest,
        it is (I - P N) P (I - P N)' + P Var(rest) P, whose terms are all semi-definite.
        """
        system, filtered, update = self.system, self.filtered, self.update
        Q, R = symmetric(system.Q), filtered.rows.R
        by_cell = update.disturbances(update.design, self.N_after @ update.keep)
        from_cells = by_cell.mT @ (R * by_cell if R.shape[-1] == 1 else R @ by_cell)
        from_state = sandwich(self.N, Q)
        source = from_cells + sandwich(self.back, _next(from_state))
        rest = backwards(self.run, CONGRUENCE, self.back, source)
        before = sandwich(system.A.mT, rest + from_state)
        rest = _prepend((rest if system.initial_time else before)[:, :1], _next(before))

        r0, N0 = self.initial_gradient
        P = _prepend(filtered.start.cov, self.filtered_cov)
        mean = _prepend(initial_columns(system, filtered.start), self.filtered_mean)
        mean = resolved(mean, filtered.delta) + P @ _prepend(r0, self.r_after)
        kept = identity(P) - P @ _prepend(N0, self.N_after)
        return mean, tidy(sandwich(kept, P) + sandwich(P, rest) + added(mean, mean))

    def moments(self) -> Moments:
        filtered, (mean, cov) = self.filtered, self.states
        lag = take(self.A, slice(-1)) @ self.filtered_cov[:, :-1]
        lag = lag - filtered.predicted_cov[:, 1:] @ (self.N[:, 1:] @ lag)
        delta = filtered.so_far()
        so_far, slope = resolved(self.filtered_mean, delta), self.filtered_mean[..., 1:]
        infinite = delta.undetermined(slope, slope.abs() + filtered.predicted[..., 1:].abs())
        columns = filtered.start.columns
        return Moments(
            mean=mean[:, 1:, :, 0],
            cov=cov[:, 1:],
            lag_cov=lag + added(mean[:, 2:], mean[:, 1:-1]),
            filtered_mean=so_far[..., 0],
            filtered_cov=tidy(self.filtered_cov + added(so_far, so_far), infinite),
            initial_mean=mean[:, 0, :, 0],
            initial_cov=tidy(cov[:, :1], filtered.delta.undetermined(columns, columns))[:, 0],
            log_likelihood=filtered.log_likelihood,
        )

    def statistics(self, stepwise: tuple[str, ...]) -> Statistics:
        y, lengths = self.data.y, self.data.lengths
        steps = torch.arange(y.shape[1], device=y.device)
        inside = steps < (y.shape[1] if lengths is None else lengths[:, None])
        inside = inside.expand(self.r.shape[0], -1)
        delta = torch.cat([self.filtered.delta.mean, self.filtered.delta.root], -1)
        return Statistics(
            self.filtered.log_likelihood,
            self.filtered.degenerate,
            self._state_sums(inside & (steps >= self.system.initial_time), "state" in stepwise),
            self._observation_sums(inside, "observation" in stepwise),
            initial_sums(self.filtered.start, delta, *self.initial_gradient),
        )

    def _state_sums(self, used: Tensor, stepwise: bool) -> Sums:
        mean, cov = (x[:, :-1] for x in self.states)
        before = _prepend(self.filtered.start.cov, self.filtered_cov[:, :-1])
        pull = self.N @ self.system.A @ before
        return _sums(used, self.r, self.N, pull, mean, cov, self.data.u, stepwise, full=True)

    def _observation_sums(self, used: Tensor, stepwise: bool) -> Sums:
        mean, cov = (x[:, 1:] for x in self.states)
        u = self.update.disturbances(self.innovations, self.r_after)
        pull = self.update.gain() @ (identity(cov) - self.N_after @ self.filtered_cov)
        D = self.update.precisions(self.N_after)
        return _sums(
            used, u, D, pull, mean, cov, self.data.v, stepwise, full=self.system.R.dim() == 4
        )


def initial_sums(start: Start, delta: Tensor, r: Tensor, N: Tensor) -> Sums:
    """The initial equation, from r and N at `initial_time`. `delta` (batch, 1, n, 1 + n) is the
    posterior mean of delta beside a factor of its covariance.

    Along a huge column s of P0 the usual differences cancel, and EM multiplies them by P0. There
    s'g is the mean of delta, and s'Var(g) is likewise a product.
    """
    usual = torch.cat([r[..., :1], N - added(r, r)], -1)
    along = torch.cat([delta[..., :1], -added(delta, r)], -1)
    huge = (diagonal(start.columns).square() > diagonal(start.cov).abs())[..., None]
    basis = torch.where(huge, start.columns.mT, identity(N))
    both = torch.linalg.solve_triangular(basis, torch.where(huge, along, usual), upper=True)
    both = both[:, 0] * start.proper[:, None]
    g, one = both[..., :1], torch.ones_like(both[:, :1, :1])
    return Sums(g, g @ g.mT, symmetric(both[..., 1:] * start.proper), one, one[:, 0, 0].clone())


def _sums(
    used: Tensor,
    g: Tensor,
    variance: Tensor,
    pull: Tensor,
    mean: Tensor,
    cov: Tensor,
    inputs: Tensor,
    stepwise: bool,
    full: bool,
) -> Sums:
    """Sum an equation over the `used` (batch, T) steps, or if `stepwise` zero the others.

    `variance` is Var(g) given delta. The gradient in the state's coefficients is E[g x'] - pull.
    """

    def total(x: Tensor) -> Tensor:
        terms = torch.where(used[..., None, None], x, 0)
        return terms if stepwise else terms.sum(1)

    known = pad(inputs, (0, 1), value=1.0).expand(used.shape[0], -1, -1)[..., None]
    value, z = g[..., :1], torch.cat([mean[..., :1], known], -2)
    extra = known.shape[-2]
    score = total(value * z.mT) + pad(total(added(g, mean) - pull), (0, extra))
    gram = total(z * z.mT) + pad(total(cov), (0, extra, 0, extra))
    if full:
        outer, precision = total(value * value.mT), symmetric(total(variance - added(g, g)))
    else:
        outer = total(value.square())[..., 0]
        precision = total(variance - g[..., 1:].square().sum(-1, keepdim=True))[..., 0]
    return Sums(score, outer, precision, gram, (used if stepwise else used.sum(1)).to(g.dtype))
