"""The level and scale of each column of the data, for each problem.

These moments put the guesses in the data's own units.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pyrossm.inference.objective import Likelihood

MOST_ROWS = 20_000


class Summary(NamedTuple):
    """Each field is (problems, N), except `y`. Every scale is positive, however poor the data."""

    y: Tensor  # (problems, series, rows, N): a long series is cut to a few stretches
    mean: Tensor
    variance: Tensor
    noise: Tensor  # the variance of a change from one row to the next
    typical: Tensor  # the median square of such a change


def summarise(likelihood: Likelihood, problems: Tensor) -> Summary:
    """The moments of each column for the `problems` (k,), over all their series."""
    y = likelihood.data.y
    y = y.expand(likelihood.series.numel(), -1, -1)
    if y.shape[1] > MOST_ROWS:
        stretch = torch.arange(MOST_ROWS // 10, device=y.device)
        begins = torch.linspace(0, y.shape[1] - len(stretch), 10, device=y.device).long()
        y = y[:, begins[:, None] + stretch]
    else:
        y = y[:, None]
    y = y[likelihood.series[problems]].flatten(1, 2).double()
    cells, changes = y.flatten(1, 2), y.diff(dim=2).flatten(1, 2)
    mean = cells.nanmean(1).nan_to_num(0)
    variance = (cells - mean[:, None]).square().nanmean(1)
    level = _first_positive(variance, mean.square())
    level = _first_positive(level, level.nanmean(1, keepdim=True), torch.ones_like(level))
    if not changes.shape[1]:
        return Summary(y, mean, level, level, level)
    squares = changes.square()
    noise = (changes - changes.nanmean(1, keepdim=True)).square().nanmean(1)
    noise = _first_positive(noise * (noise > 1e-20 * level), squares.nanmean(1), level)
    return Summary(y, mean, level, noise, _first_positive(squares.nanmedian(1).values, noise))


def _first_positive(*candidates: Tensor) -> Tensor:
    if (candidates[0] > 0).all():
        return candidates[0]
    out = torch.full_like(candidates[0], torch.nan)
    for candidate in reversed(candidates):
        out = torch.where(candidate > 0, candidate, out)
    return out
