"""Why a model gives some data no density.

The first cell at fault is found by bisection on the length of the data, with one filter pass for
each trial.
"""

import bisect
import math

import torch
from torch import Tensor

from pyrossm import kalman
from pyrossm.errors import DataError
from pyrossm.kalman import Data, System
from pyrossm.kalman.torch.filtering import gathered
from pyrossm.model.data.observations import Observations


def no_density(system: System, flat: Data, data: Observations, engine: str) -> DataError:
    """The error for the first member of an engine's problem whose log-likelihood is -inf.

    `data` gives the names of its rows and columns.
    """
    return DataError(_cause(system, flat, data, engine))


@torch.no_grad()
def _cause(system: System, flat: Data, data: Observations, engine: str) -> str:
    """The first cell without a density is found by bisection. It is predicted exactly if noise in
    it would give it one."""
    opening = "These data have no density under this model"
    failed = kalman.log_likelihood(system, flat, engine).isinf()
    member, flat = int(failed.byte().argmax()), gathered(flat)
    system = system.map(lambda x: _row(x, member))
    y, u, v = (_row(x, member) for x in (flat.y, flat.u, flat.v))
    if not failed.any() and (cells := int((~y.isnan()).sum())) < len(system.diffuse):
        return (
            f"The model has {len(system.diffuse)} diffuse states, so {cells} observed "
            f"cell{'s' * (cells != 1)} cannot estimate anything. Use more rows, or a finite P0."
        )
    if not failed.any():
        return f"{opening} at any point that was tried."
    if not (system.P0.isfinite().all() and system.m0.isfinite().all()):
        return f"{opening}: P0 is `stationary`, but A is not stable."
    order = torch.arange(y.numel(), device=y.device).view_as(y)

    def fails(last: int, system: System = system) -> bool:
        rows = last // y.shape[2] + 1
        cells = Data(y.masked_fill(order > last, math.nan), u, v).head(rows)
        return bool(kalman.log_likelihood(system.head(rows), cells, engine).isinf())

    cell = min(bisect.bisect_left(range(y.numel()), True, key=fails), y.numel() - 1)
    row, column = divmod(cell, y.shape[2])
    where = f"row {row + data.first_row}, {data.column(column)}"
    if len(failed) == data.batch_shape.numel() > 1:
        where += f" of series {member if data.groups is None else f'`{data.groups[member]}`'}"
    if y[0].flatten()[: cell + 1].square().isinf().any():
        return f"{opening}: the square of a value up to {where} overflows. Rescale y."
    noise = 1 + y.nan_to_num(0).square().amax(1)
    if fails(
        cell, system._replace(R=system.R + (noise if system.R.ndim == 3 else noise.diag_embed()))
    ):
        return f"{opening}: the states overflow by {where}, because A is explosive. Bound A."
    advice = "Give that column a variance in R, or its states more in Q."
    if row == 0 and system.initial_time == 1:
        advice = "No shock reaches the first row: use `initial_time` 0, or a `diffuse` P0."
    return (
        f"{opening}: it predicts {where} with zero variance, but the value there, "
        f"{float(y[0, row, column]):g}, is not the one predicted. {advice}"
    )


def _row(x: Tensor, member: int) -> Tensor:
    return x[member % len(x)][None]
