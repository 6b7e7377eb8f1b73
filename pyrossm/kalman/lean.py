"""What the analyses need of each row, without an n x n matrix for each.

With many states the compiled engine has a job for each function here, whose memory grows as T n.
Otherwise the answers are cut out of the full moments.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyrossm.kalman.engines import run_lean, smooth
from pyrossm.kalman.linalg import diagonal
from pyrossm.kalman.restart import restarted
from pyrossm.kalman.torch.filtering import LOG_2PI, gathered
from pyrossm.kalman.torch.residuals import Disturbances, Innovations, disturbances, innovations
from pyrossm.kalman.types import Data, System


class Marginals(NamedTuple):
    """Each row's states given all the data. What is undetermined is as in `Moments`."""

    mean: Tensor  # (batch, T, n)
    variance: Tensor  # (batch, T, n)
    combined: Tensor  # (batch, T, d): the variance of each combination
    cov: Tensor  # (batch, k, n, n): at the chosen rows
    initial_mean: Tensor  # (batch, n)
    initial_cov: Tensor  # (batch, n, n)
    log_likelihood: Tensor  # (batch,)


class Filtered(NamedTuple):
    """The states at some rows, given the data so far. An undetermined one has the variance inf."""

    mean: Tensor  # (batch, k, n)
    cov: Tensor  # (batch, k, n, n)
    log_likelihood: Tensor  # (batch,)


def _no_rows(data: Data) -> Tensor:
    return torch.zeros(1, 0, dtype=torch.long, device=data.y.device)


def _at(x: Tensor, rows: Tensor) -> Tensor:
    return x[torch.arange(len(x), device=x.device)[:, None], rows]


def marginals(
    system: System,
    data: Data,
    engine: str = "auto",
    combinations: Tensor | None = None,
    rows: Tensor | None = None,
) -> Marginals:
    """The smoothed means and variances.

    Args:
        combinations: (b, t, d, n), the weights of some sums of the states. By default those of C.
        rows: (b, k), counted from 0, at which to keep the whole covariance.
    """
    M = system.C if combinations is None else combinations
    rows = _no_rows(data) if rows is None else rows
    if found := run_lean("marginals", engine, system, data, rows, M):
        return Marginals._make([*found[1:], found[0]])
    mean, cov, *_, initial_mean, initial_cov, value = smooth(system, data, engine)
    combined = ((M @ cov) * M).sum(-1).clamp(min=0)
    variance = diagonal(cov).clone()
    return Marginals(mean, variance, combined, _at(cov, rows), initial_mean, initial_cov, value)


def filtered(system: System, data: Data, rows: Tensor, engine: str = "auto") -> Filtered:
    """The filtered moments at `rows` (b, k), which count from 0."""
    if found := run_lean("filter_rows", engine, system, data, rows):
        return Filtered(found[1], found[2], found[0])
    full = smooth(system, data, engine)
    return Filtered(_at(full.filtered_mean, rows), _at(full.filtered_cov, rows), full[-1])


def marginal_innovations(system: System, data: Data, engine: str = "auto") -> Innovations:
    """`innovations`, with the diagonal alone of `cov`."""
    system = restarted(system, data)
    if not (found := run_lean("filter_rows", engine, system, data, _no_rows(data))):
        return innovations(system, data, full=False)
    mean, variance, errors, precisions = found[3:]
    diffuse = variance.isinf() & ~gathered(data).y.isnan()
    skipped, standardised = diffuse | (precisions == 0), errors * precisions.sqrt()
    terms = (precisions.log() - LOG_2PI - standardised.square()).masked_fill(skipped, 0)
    density = (terms.sum(-1) / 2).masked_fill(diffuse.any(-1), math.nan)
    return Innovations(mean, variance, standardised.masked_fill(skipped, math.nan), density)


def marginal_disturbances(system: System, data: Data, engine: str = "auto") -> Disturbances:
    """`disturbances`, with the diagonals alone of both precisions."""
    system = restarted(system, data)
    if found := run_lean("disturbances", engine, system, data):
        return Disturbances._make(found[1:])
    full = disturbances(system, data, full=False)
    return full._replace(state_precision=diagonal(full.state_precision))
