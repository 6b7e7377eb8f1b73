"""Fitting transformed data, and the model that a fit implies for the data before the transform."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pyrossm.analysis.prediction.labels import Labels, each_index
from pyrossm.errors import ConfigError, DataError
from pyrossm.kalman import Data, System
from pyrossm.kalman.filtering import intercept, times
from pyrossm.model.module import StateSpaceModel
from pyrossm.model.observations import Observations, observe
from pyrossm.transforms import Locate, Transform

if TYPE_CHECKING:
    from pyrossm.analysis.result import Fit


def transformed(
    model: StateSpaceModel, y: Any, u: Any, v: Any, names: str | Sequence[str] | None
) -> tuple[StateSpaceModel, Observations, dict[str, Any]]:
    """The model and the data to fit, and the fields by which a `Fit` finds its way back."""
    names = [names] if isinstance(names, str) else [] if names is None else names
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise ConfigError(f"`transform` is {names!r:.60}: give a name such as `log`, or a list.")
    if not names:
        return *model._prepare(y, u, v), {}
    original = read_rows(model, y, u, v, first=True)
    transform, values = Transform.fit(names, original.y.detach().cpu(), locator(original))
    data = shortened(original, values)
    if model._master.steps == original.steps != data.steps:
        raise DataError(
            f"The time-varying matrices have {original.steps} steps, but `difference` leaves "
            f"{data.steps} rows. Leave out their first {transform.dropped}."
        )
    return *model._prepare(data, None, None), {"transform": transform, "original": original}


def read_rows(model: StateSpaceModel, y: Any, u: Any, v: Any, first: bool) -> Observations:
    """Any number of rows, with the inputs that users supply. `first` if they open the series."""
    layout = copy.copy(model._layout)
    layout.steps, layout.initial_time = None, layout.initial_time if first else 0
    layout.obs_inputs -= model._own_inputs
    return observe(layout, model._like, y, u, v)


def locator(data: Observations) -> Locate:
    labels = Labels.of(data, data.y.shape[:-2])

    def locate(series: int, row: int | None, column: int) -> str:
        index = labels.times(series)
        at = "" if row is None else f", row {row}" + ("" if index is None else f" ({index[row]})")
        return f"y, {data.column(column)}{at}" + (f" of series {series}" if labels.batch else "")

    return locate


def shortened(original: Observations, values: np.ndarray) -> Observations:
    """`original` with transformed values, less the first rows that differences used up."""
    dropped = original.steps - values.shape[-2]
    return replace(
        original,
        y=torch.from_numpy(values).to(original.y),
        u=original.u[..., dropped:, :],
        v=original.v[..., dropped:, :],
        lengths=None if original.lengths is None else original.lengths - dropped,
        index=each_index(lambda index: None if index is None else index[dropped:], original.index),
    )


def untransformed(fit: "Fit") -> Observations:
    """The data as they were given. Its inputs are not to be used."""
    if fit.original is not None:
        given = fit.original.to(fit.data.y)
        return replace(fit.data, y=given.y, lengths=given.lengths, index=given.index)
    if not fit.transform.steps:
        return fit.data
    values = fit.transform.invert(fit.data.y.detach().cpu())
    return replace(fit.data, y=torch.from_numpy(values).to(fit.data.y))


def rescaled(system: System, sd: Tensor, mean: Tensor) -> System:
    """The model of `y * sd + mean`, for sd and mean of shape (b, 1, N)."""
    rows = sd[..., None]
    return system._replace(
        C=system.C * rows,
        D=system.D * rows,
        offset=system.offset * sd + mean,
        R=system.R * (sd.square() if system.R.ndim == 3 else rows * rows.mT),
    )


def integrated(system: System, data: Data, levels: Tensor) -> tuple[System, Data]:
    """The model of `levels` (b, T + d, N), given the model of their d-th differences.

    The last d levels join the states, start diffuse and are observed without noise. So a level on
    the far side of a gap, which no difference holds, still informs the result. The model's own
    states stand still through the first d rows.
    """
    (_, T, N), n = data.y.shape, system.m0.shape[-1]
    d, first = levels.shape[1] - T, system.initial_time

    def delayed(x: Tensor, skip: int = 0) -> Tensor:
        rows = x.expand(-1, T, *x.shape[2:])[:, skip:]
        return pad(rows, (0, 0) * (x.ndim - 2) + (d + skip, 0))

    unit = torch.eye(n + d * N, dtype=levels.dtype, device=levels.device)
    own, level = unit[:, :n], unit[:, n : n + N]
    companion = torch.eye(d).roll(1, 0)
    companion[0] = torch.tensor([(-1) ** k * math.comb(d, k + 1) for k in range(d)])
    carry = pad(torch.kron(companion, torch.eye(N)).to(unit), (n, 0, n, 0))
    into = own + level @ delayed(system.C)
    R = torch.diag_embed(system.R) if system.R.ndim == 3 else system.R
    push = delayed(intercept(system.B, data.u, system.drift), first)
    shift = delayed(intercept(system.D, data.v, system.offset))
    nothing = levels.new_zeros(1, T + d, 0)
    joint = System(
        A=into @ (delayed(system.A - own[:n], first) + own[:n]) @ own.mT + carry,
        B=unit[None, None, :, :0],
        drift=times(into, push) + shift @ level.mT,
        Q=into @ delayed(system.Q, first) @ into.mT + pad(delayed(R), (n, (d - 1) * N) * 2),
        C=level.mT[None, None],
        D=levels.new_zeros(1, 1, N, 0),
        offset=levels.new_zeros(1, 1, N),
        R=levels.new_zeros(1, 1, N),
        m0=system.m0 @ own.mT,
        P0=own @ system.P0 @ own.mT,
        diffuse=(*system.diffuse, *range(n, n + d * N)),
    )
    return joint, Data(levels, nothing, nothing, None if data.lengths is None else data.lengths + d)
