"""What a fit must tell its user about the start: diffuse or stationary states that mislead.

The checks compare passes at other values or from another start; see `kalman.diffuse_rank`.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from pyrossm import kalman
from pyrossm.inference.objective import Likelihood
from pyrossm.inference.pytree import to_host
from pyrossm.kalman import Data, System, diffuse_rank
from pyrossm.kalman.linalg import identity
from pyrossm.kalman.precision import cast
from pyrossm.kalman.torch.filtering import gathered, times
from pyrossm.kalman.types import MANY_STATES
from pyrossm.model.parameterisation.interface import Parameterisation

_CLEAR = 3.0  # a difference in log-likelihood that tells two starts apart
_STEP = 5.0  # the rows that a step in u is worth for B: A^2 (1 + A) / (1 - A), at A near 0.8


def _each_series(
    likelihood: Likelihood, values: Tensor, function: Callable[[System, Data], Tensor]
) -> Tensor:
    """A number (problems, series) from every series, at its problem's row of `values`."""
    series, copies = likelihood.series.flatten(), likelihood.series.shape[1]
    found = []
    for part in likelihood.chunks(values.repeat_interleave(copies, 0), series):
        system, data = likelihood.members(*part)
        found.append(function(system, cast(data, torch.float64)))
    return torch.cat(found).view(-1, copies)


def diffuse_ranks(likelihood: Likelihood, values: Tensor) -> Tensor:
    """How many diffuse directions each series determines, (problems, series)."""
    if not likelihood.parameterisation.diffuse:
        return torch.zeros_like(likelihood.series)
    rows, y = _rows_to_determine(likelihood.parameterisation), likelihood.data.y
    if 0 < rows <= y.shape[1] and not y[:, :rows].isnan().any():
        return torch.full_like(likelihood.series, len(likelihood.parameterisation.diffuse))
    return _each_series(likelihood, values, partial(diffuse_rank.rank, engine=likelihood.engine))


@lru_cache(maxsize=8)
def _rows_to_determine(parameterisation: Parameterisation) -> int:
    """So many first rows without a gap clearly determine every diffuse state, by the observability
    matrix of a small, known and constant A and C. It is 0 where the declaration does not tell."""
    p, declared = parameterisation, [parameterisation.declared[name] for name in "AC"]
    varies = (x.parameters or x.nonlinear or x.time_varying or x.batch_shape for x in declared)
    if p.context.continuous or p.states > MANY_STATES or any(varies):
        return 0
    A, C = (to_host(p.fixed[name].detach()[0, 0]) for name in "AC")
    with np.errstate(all="ignore"):
        steps = (np.linalg.matrix_power(A, t + 1 - p.initial_time) for t in range(p.states))
        seen = np.nan_to_num(np.concatenate([C @ step[:, p.diffuse] for step in steps]))
        return p.states * bool(np.linalg.cond(seen) < 1e6)


def start_warnings(
    likelihood: Likelihood, values: Tensor, ranks: Tensor, cells: Tensor, fitted: Tensor
) -> list[str]:
    """For estimates (problems, size), their `diffuse_ranks` and observed cells (problems,).

    Only the problems that were `fitted` count.
    """
    count = len(likelihood.parameterisation.diffuse)
    out: list[str] = []
    if not (count or likelihood.parameterisation.stationary_mean):
        return out
    fitted = fitted[:, None]

    def among(mask: Tensor) -> str:
        return f" in {int(mask.sum()):,} of the series" if likelihood.series_shape else ""

    poles = fitted & _poles(likelihood, values)
    if (short := fitted & ~poles & (ranks < count)).any():
        out.append(
            f"The data determine only {int(ranks[short].max())} of the {count} diffuse directions"
            f"{among(short)}, as when a season is never observed or an input never varies. States "
            "that depend on the rest have an infinite sd, and such cells of y have no forecast."
        )
    if (
        count
        and likelihood.parameterisation.size
        and (spent := fitted[:, 0] & (cells <= ranks.sum(1))).any()
    ):
        out.append(
            f"The diffuse states use up every observed cell{among(spent)}, so the estimates are "
            "arbitrary."
        )
    if poles.any():
        fix = "`initial_time` 1" if likelihood.parameterisation.initial_time == 0 else "a finite P0"
        out.append(
            f"The estimates are biased by the diffuse start{among(poles)}: the likelihood grows "
            "without limit as estimated entries of A or C hide a diffuse state from the data. Use "
            f"{fix}, or a `stationary` P0 for the states whose dynamics are estimated."
        )
    if (misplaced := fitted & _misplaced(likelihood, values)).any():
        out.append(
            "The stationary m0 takes u to be zero before the first row. That bends the estimates"
            f"{among(misplaced)}, and the data do not bear it out. Declare m0 `free`, or centre u "
            "and estimate a drift."
        )
    return out


def _poles(likelihood: Likelihood, values: Tensor) -> Tensor:
    """The series whose diffuse directions lose their volume as A or C nears a singular point.

    Two points are tried: all their estimated entries at zero, and A's diagonal ones at 1 instead.
    """
    parameterisation = likelihood.parameterisation
    found = torch.zeros_like(likelihood.series, dtype=torch.bool)
    if not (parameterisation.diffuse and {"A", "C"} & set(parameterisation.estimated)):
        return found
    states = parameterisation.mask(parameterisation.diffuse, values).bool()
    A, C = parameterisation.dependence["A"], parameterisation.dependence["C"]
    # No rate makes a step singular.
    hiding = states[A.column] & (not parameterisation.context.continuous)
    at = torch.cat([A.parameter[hiding], C.parameter[states[C.column]]]).unique()
    if not len(at):
        return found
    unit = torch.zeros_like(values[0]).index_fill(0, A.parameter[A.row == A.column], 1)[at]
    away, ones = 2 + at.to(values).square().sin(), values.new_ones(1, parameterisation.observed)

    def volume(system: System, data: Data) -> Tensor:
        return diffuse_rank.log_volume(system, data, ones.to(system.m0), likelihood.engine)[0]

    # A computed entry may be undefined outside its names' bounds.
    lower, upper = (
        bound.to(values).where(parameterisation.nonlinear, side * math.inf)[at]
        for bound, side in ((parameterisation.lower, -1), (parameterisation.upper, 1))
    )
    for point in (0 * unit, unit)[: 1 + bool(unit.any())]:
        point = point.clamp(lower, upper)
        inward = torch.where(point == lower, away, -away)
        near, nearer = (
            _each_series(likelihood, values.index_copy(1, at, own.expand(len(values), -1)), volume)
            for own in (point + size * inward for size in (1e-5, 1e-6))
        )
        found |= (near - nearer).abs().nan_to_num(0, 0, 0) > math.log(10) / 2
    return found


def _misplaced(likelihood: Likelihood, values: Tensor) -> Tensor:
    """The series that fit clearly better from the equilibrium under their inputs' mean.

    Also those that fit about as well, if the step that u is taken to make from zero outweighs all
    its later changes: beside an intercept, a fit then shrinks A or B until the two starts agree.
    Pooled series are judged together, since a short one alone cannot tell the starts apart. An
    intercept takes up much of what they share, so a clear gain from a part of the move counts too.
    """
    parameterisation = likelihood.parameterisation
    if (
        not parameterisation.stationary_mean
        or not parameterisation.declared["B"].support()[list(parameterisation.stationary)].any()
    ):
        return torch.zeros_like(likelihood.series, dtype=torch.bool)

    B = parameterisation.dependence["B"]
    inside = parameterisation.mask(parameterisation.stationary, values)
    inputs = B.column[inside[B.row] > 0].unique()
    intercept = parameterisation.has_intercept

    def margin(share: float, system: System, data: Data) -> Tensor:
        data = gathered(data)
        rows = data.y.shape[1] if data.lengths is None else data.lengths[:, None].clamp(min=1)
        push = times(system.B, data.u).sum(1) / rows
        A = system.A[:, 0]
        if parameterisation.context.continuous:
            # Every step has the rates' equilibrium, and so has their mean, taken as a rate.
            A = system.A.mean(1) - identity(A)
            push = (system.B.mean(1) @ (data.u.sum(1) / rows)[..., None])[..., 0]
        system = system._replace(wanted=kalman.Wanted())
        moved = system._replace(m0=system.m0 + share * parameterisation.initial_mean(A, push))
        before, after = (kalman.statistics(x, data, likelihood.engine)[0] for x in (system, moved))
        u = data.u[..., inputs]
        level = (u.sum(1) / rows).square()
        step = level.minimum(u[:, min(parameterisation.initial_time, u.shape[1] - 1)].square())
        rests = intercept & (_STEP * step > u.square().sum(1) - rows * level).any(1)
        return after - before - torch.where(rests, -_CLEAR, _CLEAR) / likelihood.series.shape[1]

    def total(share: float) -> Tensor:
        return _each_series(likelihood, values, partial(margin, share)).sum(1, keepdim=True)

    found = (whole := total(1)) > 0
    if likelihood.series.shape[1] > 1:  # the log-likelihood is a parabola in the share
        none, back = total(0), total(-1)
        slope, bend = (whole - back) / 2, 2 * none - whole - back
        found |= (slope > 0) & (slope.square() > 2 * _CLEAR * bend)
    return found.expand_as(likelihood.series)
