"""How results show what the data do not determine: a diffuse direction, or an input's effect.

A state keeps its mean, the limit as the diffuse variance grows, and has an infinite variance. A
cell of y or of the signal has no value at all, since a number there would be read as a prediction.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from pyrossm.kalman import Data
from pyrossm.kalman.devices import on_host
from pyrossm.kalman.diffuse_rank import FlatDirection
from pyrossm.model.parameterisation.interface import Parameterisation


def state_variances(finite: Tensor, flat: FlatDirection | None) -> Tensor:
    """The variances (b, T, n) of states, from their finite part."""
    variances = finite.clamp(min=0)
    return variances if flat is None else variances.masked_fill(flat.states(), math.inf)


def hidden(
    mean: Tensor, variance: Tensor, flat: FlatDirection | None, C: Tensor
) -> tuple[Tensor, Tensor]:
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


def untried_inputs(
    parameterisation: Parameterisation, data: Data, origins: Tensor, pool: bool
) -> list[str]:
    """The warning for future inputs outside the span of the past ones, whose effect no estimate of
    B or D can give. `data` runs on to the horizon from the `origins` (series, 1)."""
    future = torch.arange(data.y.shape[1], device=origins.device) >= origins
    inside = True if data.lengths is None else future.cumsum(1) <= data.lengths[:, None] - origins
    intercept = parameterisation.has_intercept
    out = []
    for name, matrix, past in (("u", "B", ~future), ("v", "D", ~data.y.isnan().all(2))):
        if matrix not in parameterisation.estimated:
            continue
        x = getattr(data, name)[..., parameterisation.dependence[matrix].column.unique()].double()
        x = pad(x, (0, 1), value=intercept)
        before, whole = (
            torch.einsum("st,stk,stl->skl", rows.double(), x, x)
            for rows in (past, past | future & inside)
        )
        if pool:
            before, whole = before.sum(0), whole.sum(0)
        size = whole.diagonal(dim1=-2, dim2=-1).sqrt().clamp(min=1e-150)
        known, needed = (
            on_host(torch.linalg.matrix_rank, S / size[..., None] / size[..., None, :], atol=1e-12)
            for S in (before, whole)
        )
        if ((needed > known) & past.any(1)).any():
            out.append(
                f"The future {name} moves in a way that the fitted {name} never did, as when an "
                f"input was constant. The data say nothing of that effect in {matrix}, so such "
                "forecasts are arbitrary, and their intervals leave it out."
            )
    return out
