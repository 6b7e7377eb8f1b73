"""Inside the sample: the states, the signal, and the cells that are missing."""

from typing import Any

import torch
from torch import Tensor

from pyrossm.analysis.prediction.bands import Band, Path
from pyrossm.analysis.prediction.over_draws import OverDraws, projected_variances, signal, variances
from pyrossm.analysis.prediction.undetermined import hidden, state_variances
from pyrossm.errors import ConfigError
from pyrossm.inference.result import Estimate
from pyrossm.kalman import Data, System
from pyrossm.kalman.diffuse_rank import flat_direction
from pyrossm.model.interface import parameterisation_of
from pyrossm.model.options import check_level


def smooth(fit: Estimate, *, level: float = 0.95, scale: str = "model", draws: Any = None) -> Path:
    """The states and the signal (y without its noise) given all the data, with bands.

    `Fit.smooth` documents the rest.
    """
    return smoothed_path(OverDraws(fit, draws, scale), check_level(level))


def smoothed_path(over_draws: OverDraws, level: float) -> Path:
    if over_draws.dropped:
        raise ConfigError(
            "The signal of differenced data has no level on the original scale. Use "
            "scale='model', or `impute` for the levels inside gaps."
        )

    def compute(system: System, data: Data, _: Tensor) -> tuple[Tensor, ...]:
        moments = over_draws.smoothed(system, data)
        (mean, cov), flat = moments[:2], flat_direction(system, data, moments, over_draws.engine)
        y = hidden(*signal(system, data.v, mean, cov), flat, system.C)
        return mean, state_variances(cov, flat), *y

    x, x_variance, y, y_variance = over_draws.map(compute, "Smoothing")
    return Path(
        Band(x, x_variance, over_draws.state_labels, level),
        Band(y, y_variance, over_draws.labels, level, over_draws.logs),
    )


def impute(
    fit: Estimate, *, level: float = 0.95, scale: str = "original", draws: Any = None
) -> Band:
    """The data with each missing cell filled in, given all the observed cells.

    `Fit.impute` documents the rest.
    """
    level, over_draws = check_level(level), OverDraws(fit, draws, scale)

    def compute(system: System, data: Data, _: Tensor) -> tuple[Tensor, ...]:
        moments = over_draws.smoothed(system, data)
        (x, cov), flat = moments[:2], flat_direction(system, data, moments, over_draws.engine)
        mean, variance = signal(system, data.v, x, cov)
        variance, seen = variance + variances(system.R), ~data.y.isnan()
        if system.R.ndim == 4:
            at = (seen.any(-1) & ~seen.all(-1)).nonzero(as_tuple=True)
            C, R = (M.expand(*seen.shape[:2], -1, -1)[at] for M in (system.C, system.R))
            gain = _noise_regression(R, seen[at])
            errors = (data.y - mean)[at].masked_fill(~seen[at], 0)
            mean[at] += (gain @ errors[..., None])[..., 0]
            left = (R - gain @ R).diagonal(dim1=-2, dim2=-1).clamp(min=0)
            variance[at] = projected_variances(C - gain @ C, cov[at]) + left
        mean, variance = hidden(mean, variance, flat, system.C)
        return data.y.where(seen, mean), variance.masked_fill(seen, 0)

    full = not parameterisation_of(fit.model).declared["R"].diagonal_only
    extra = 6 * full * fit.data.steps * fit.model.observed**2
    mean, variance = over_draws.map(compute, "Imputing", extra)
    return Band(
        mean, variance, over_draws.labels, level, over_draws.logs, over_draws.shown.y.detach()
    )


def _noise_regression(R: Tensor, seen: Tensor) -> Tensor:
    """The coefficients (rows, N, N) of each cell's noise on that of its row's observed cells.

    They are solved for in correlations, so that a singular R is told apart in any units.
    """
    sd = R.diagonal(dim1=-2, dim2=-1).sqrt()
    weight = (1 / sd).where(seen & (sd > 0), 0)[:, None, :]
    correlation = (R * weight * weight.mT).nan_to_num(0)
    inverse = torch.linalg.pinv(correlation, rtol=torch.finfo(R.dtype).eps ** 0.8, hermitian=True)
    return (R * weight) @ inverse * weight
