"""What the filter and the smoother know about each step, for diagnostics. Torch only.

These are the innovations and the smoothed disturbances of Durbin and Koopman (2012), sections 4.3
and 4.5, which section 7.5 uses as diagnostics.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyrossm.kalman.linalg import diagonal, identity, safe_sqrt, sandwich, symmetric
from pyrossm.kalman.precision import in_enough_precision
from pyrossm.kalman.restart import restarted
from pyrossm.kalman.torch.engine import by_shape
from pyrossm.kalman.torch.filtering import LOG_2PI, gathered, intercept, resolved, run_filter
from pyrossm.kalman.torch.smoothing import Smoother, added, tidy
from pyrossm.kalman.torch.update import condition
from pyrossm.kalman.types import Data, System


class Disturbances(NamedTuple):
    """The gradient g_t of the log-likelihood in each step's intercept, and its variance.

    For noise of covariance S, E[noise | y] = S g and Var(noise | y) = S - S Var(g) S. Over any
    observed cells of one row, y less its mean given all other cells is D^-1 u, with covariance
    D^-1. Entries are zero at missing cells, and in the state's first row if `initial_time` is 1.
    """

    state: Tensor  # (batch, T, n): r_t, for the step into x_t
    state_precision: Tensor  # (batch, T, n, n): N_t
    observation: Tensor  # (batch, T, N): u_t
    observation_precision: Tensor  # (batch, T, N, N): D_t, in full even for a diagonal R


class Innovations(NamedTuple):
    """Each row of y given the rows before it.

    A cell is still diffuse while its prediction depends on an undetermined diffuse state.
    """

    mean: Tensor  # (batch, T, N): at missing cells too
    cov: Tensor  # (batch, T, N, N): a variance is inf while still diffuse
    standardised: Tensor  # (batch, T, N): also given the cells to the left, so independent N(0, 1)
    log_density: Tensor  # (batch, T): 0 for an empty row, NaN if an observed cell is still diffuse


@in_enough_precision
def disturbances(system: System, data: Data, full: bool = True) -> Disturbances:
    """Unless `full`, `observation_precision` is only its diagonal, at a cost linear in N."""
    smoother = Smoother(by_shape(system, data).run, restarted(system, data), gathered(data))
    update, r = smoother.update, smoother.r
    u = update.disturbances(smoother.innovations, smoother.r_after)
    if full:
        # D is the slope of u in its own row of y.
        innovations, gain = update.absorb(identity(data.y))
        D = tidy(update.disturbances(innovations, -smoother.N_after @ gain) - added(u, u))
    else:
        blocks = update.precisions(smoother.N_after)
        D = blocks[..., 0] if blocks.shape[-1] == 1 else diagonal(blocks)
        D = (D - u[..., 1:].square().sum(-1)).clamp(min=0)
    stepped = (torch.arange(r.shape[1], device=r.device) >= system.initial_time)[:, None]
    return Disturbances(
        state=r[..., 0] * stepped,
        state_precision=tidy(smoother.N - added(r, r)) * stepped[..., None],
        observation=u[..., 0],
        observation_precision=D,
    )


@in_enough_precision
def innovations(system: System, data: Data, full: bool = True) -> Innovations:
    """`standardised` is NaN where a cell is missing, degenerate or still diffuse.

    Unless `full`, `cov` is only its diagonal, at a cost linear in N.
    """
    system, data = restarted(system, data), gathered(data)
    filtered = run_filter(by_shape(system, data).run, system, data)
    delta, C, slope = filtered.so_far(skip_own_row=True), system.C, filtered.predicted[..., 1:]
    signal = resolved(C @ filtered.predicted, delta)
    infinite = delta.undetermined(C @ slope, C.abs() @ slope.abs())
    if full:
        R = torch.diag_embed(system.R) if system.R.dim() == 3 else symmetric(system.R)
        cov = tidy(sandwich(C, filtered.predicted_cov) + R + added(signal, signal), infinite)
    else:
        cov = ((C @ filtered.predicted_cov) * C).sum(-1) + signal[..., 1:].square().sum(-1)
        cov = cov + (system.R if system.R.dim() == 3 else diagonal(system.R))
        cov = cov.clamp(min=0).masked_fill(infinite, math.inf)

    # Given delta the filter's innovations are independent. A second update integrates delta out.
    first = filtered.update
    diffuse = delta.undetermined(filtered.innovations[..., 1:], first.design.abs() @ slope.abs())
    used = ((first.variances != 0) & ~diffuse)[..., None]
    errors = resolved(filtered.innovations, delta) * used
    unit, variances = identity(slope), first.variances[..., None] * used
    second = condition(unit, errors[..., 1:], variances, torch.ones_like(unit[0]))
    standardised = (second.absorb(errors[..., :1])[0] * safe_sqrt(second.weights))[..., 0]
    skipped = second.variances == 0
    terms = second.variances.masked_fill(skipped, 1).log() + LOG_2PI + standardised.square()
    log_density = -terms.masked_fill(skipped, 0).sum(-1) / 2
    return Innovations(
        mean=signal[..., 0] + intercept(system.D, data.v, system.offset),
        cov=cov,
        standardised=standardised.masked_fill(skipped, math.nan),
        log_density=log_density.masked_fill(diffuse.any(-1), math.nan),
    )
