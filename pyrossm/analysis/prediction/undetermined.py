"""How results show what depends on a diffuse direction that the data do not determine.

A state keeps its mean, the limit as the diffuse variance grows, and has an infinite variance. A
cell of y or of the signal has no value at all, since a number there would be read as a prediction.
"""

import math

from torch import Tensor

from pyrossm.kalman.diffuse import Flat


def state_variances(cov: Tensor, flat: Flat | None) -> Tensor:
    """The variances (b, T, n) of states whose covariance has the finite part `cov`."""
    variances = cov.diagonal(dim1=-2, dim2=-1).clamp(min=0)
    return variances if flat is None else variances.masked_fill(flat.states(), math.inf)


def hidden(mean: Tensor, variance: Tensor, flat: Flat | None, C: Tensor) -> tuple[Tensor, Tensor]:
    """The moments (b, T, N) of cells with loadings C, with NaN for the undetermined ones."""
    if flat is None:
        return mean, variance
    unknown = flat.signals(C)
    return mean.masked_fill(unknown, math.nan), variance.masked_fill(unknown, math.nan)


def unforecast(y: Tensor, state_variances: Tensor) -> list[str]:
    """The warning for a forecast with hidden cells. Both are (draws, ..., horizon, columns)."""
    open_ = state_variances.isinf().flatten(-2).any(-1)[..., None, None]
    if not (count := int((y.isnan() & open_).any(0).sum())):
        return []
    return [
        f"There is no forecast for {count:,} of the cells: they depend on a diffuse direction that "
        "the data do not determine, such as a season that was never observed."
    ]
