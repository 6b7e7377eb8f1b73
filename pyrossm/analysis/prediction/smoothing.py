"""Inside the sample: the states, the signal, and the cells that are missing."""

from typing import Any

import torch
from torch import Tensor

from pyrossm.analysis.prediction.bands import Band, Path
from pyrossm.analysis.prediction.interpolation import SIGNAL, Inserted, inserted
from pyrossm.analysis.prediction.over_draws import OverDraws, signal, variances
from pyrossm.analysis.prediction.undetermined import hidden, state_variances
from pyrossm.errors import ConfigError
from pyrossm.inference.result import Estimate
from pyrossm.kalman import Data, System
from pyrossm.kalman.devices import on_host
from pyrossm.kalman.diffuse_rank import flat_direction
from pyrossm.model.data.covariates import OBSERVATION_EQUATION
from pyrossm.model.interface import parameterisation_of
from pyrossm.model.options import check_level


def smooth(
    fit: Estimate, *, level: float = 0.95, scale: str = "model", draws: Any = None, **rows: Any
) -> Path:
    """The states and the signal (y without its noise) given all the data, with bands.

    `Fit.smooth` documents the rest.
    """
    level, at = check_level(level), _at_times(fit, SIGNAL, **rows)
    path = smoothed_path(OverDraws(at.fit if at else fit, draws, scale, fitted=fit), level)
    return Path._make(map(at.pick, path)) if at else path


def _at_times(
    fit: Estimate, shown: tuple[str, ...], times: Any = None, **inputs: Any
) -> Inserted | None:
    if times is not None:
        return inserted(fit, times, shown=shown, **inputs)
    for name in (name for name, given in inputs.items() if given is not None):
        raise ConfigError(f"`{name}` is for the rows at `times`, but there are none. Leave it out.")
    return None


def smoothed_path(over_draws: OverDraws, level: float) -> Path:
    if over_draws.dropped:
        raise ConfigError(
            "The signal of differenced data has no level on the original scale. Use "
            "scale='model', or `impute` for the levels inside gaps."
        )

    def compute(system: System, data: Data, _: Tensor) -> tuple[Tensor, ...]:
        found = over_draws.smoothed(system, data)
        flat = flat_direction(system, data, found, over_draws.engine)
        y = hidden(signal(system, data.v, found.mean), found.combined, flat, system.C)
        return found.mean, state_variances(found.variance, flat), *y

    x, x_variance, y, y_variance = over_draws.map(compute, "Smoothing")
    return Path(
        Band(x, x_variance, over_draws.state_labels, level),
        Band(y, y_variance, over_draws.labels, level, over_draws.logs),
    )


def impute(
    fit: Estimate, *, level: float = 0.95, scale: str = "original", draws: Any = None, **rows: Any
) -> Band:
    """The data with each missing cell filled in, given all the observed cells.

    `Fit.impute` documents the rest.
    """
    level, at = check_level(level), _at_times(fit, OBSERVATION_EQUATION, **rows)
    over_draws = OverDraws(at.fit if at else fit, draws, scale, fitted=fit)

    def compute(system: System, data: Data, _: Tensor) -> tuple[Tensor, ...]:
        seen, C = ~data.y.isnan(), system.C
        if correlated := system.R.ndim == 4:
            at = (seen.any(-1) & ~seen.all(-1)).nonzero(as_tuple=True)
            C, R = (M.expand(*seen.shape[:2], -1, -1) for M in (C, system.R))
            gain = _noise_regression(R[at], seen[at])
            C = C.index_put(at, C[at] - gain @ C[at])
        found = over_draws.smoothed(system, data, C)
        mean, variance = signal(system, data.v, found.mean), found.combined + variances(system.R)
        if correlated:
            errors = (data.y - mean)[at].masked_fill(~seen[at], 0)
            mean[at] += (gain @ errors[..., None])[..., 0]
            left = (R[at] - gain @ R[at]).diagonal(dim1=-2, dim2=-1).clamp(min=0)
            variance[at] = found.combined[at] + left
        flat = flat_direction(system, data, found, over_draws.engine)
        mean, variance = hidden(mean, variance, flat, system.C)
        return data.y.where(seen, mean), variance.masked_fill(seen, 0)

    full = not parameterisation_of(fit.model).declared["R"].diagonal_only
    N = fit.model.observed
    extra = full * over_draws.labels.rows * N * (6 * N + 3 * fit.model.states)
    mean, variance = over_draws.map(compute, "Imputing", extra)
    known = over_draws.shown.y.detach()
    band = Band(mean, variance, over_draws.labels, level, over_draws.logs, known)
    return at.pick(band) if at else band


def _noise_regression(R: Tensor, seen: Tensor) -> Tensor:
    """The coefficients (rows, N, N) of each cell's noise on that of its row's observed cells.

    They are solved for in correlations, so that a singular R is told apart in any units.
    """
    sd = R.diagonal(dim1=-2, dim2=-1).sqrt()
    weight = (1 / sd).where(seen & (sd > 0), 0)[:, None, :]
    correlation = (R * weight * weight.mT).nan_to_num(0)
    inverse = on_host(
        torch.linalg.pinv, correlation, rtol=torch.finfo(R.dtype).eps ** 0.8, hermitian=True
    )
    return (R * weight) @ inverse * weight
