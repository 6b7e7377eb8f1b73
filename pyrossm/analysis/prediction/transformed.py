"""Fitting transformed data, and the model that a fit implies for the data before the transform."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pyrossm.errors import ConfigError, DataError
from pyrossm.inference.result import Estimate
from pyrossm.kalman import Data, System
from pyrossm.kalman.torch.filtering import intercept, times
from pyrossm.model.data.observations import Observations, observe, widths
from pyrossm.model.interface import (
    declared_for,
    fitted_names,
    for_series,
    for_users,
    parameterisation_of,
    prepare,
    read_rows,
    required_names,
    tensor_like,
    with_names,
)
from pyrossm.model.labels.matching import kept_names
from pyrossm.model.labels.results import Labels
from pyrossm.model.labels.times import each_index
from pyrossm.model.module import StateSpaceModel
from pyrossm.transforms import Locate, Transform


def transformed(
    model: StateSpaceModel,
    y: Any,
    u: Any,
    v: Any,
    names: str | Sequence[str] | None,
    covariates: Any = None,
    times: Any = None,
) -> tuple[StateSpaceModel, Observations, dict[str, Any]]:
    """The model and the data to fit, and the fields by which a `Fit` finds its way back."""
    names = [names] if isinstance(names, str) else [] if names is None else names
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise ConfigError(f"`transform` is {names!r:.60}: give a name such as `log`, or a list.")
    if "difference" in names and parameterisation_of(model).context.continuous:
        raise ConfigError(
            "`difference` has no meaning in continuous time, where the gaps between rows vary. "
            "Give the model a state with a `diffuse` P0 for the level instead."
        )
    model = for_series(declared_for(model, y, covariates), y)
    # Earlier estimates are only a start, so they may come from other columns.
    model = with_names(
        model,
        kept_names(
            fitted_names(model), {"y": y, "u": u, "v": v}, widths(parameterisation_of(model))
        ),
    )
    if not names:
        model, data = prepare(model, y, u, v, covariates, times)
        return with_names(model, data.names), data, {}
    original = observe(
        for_users(model, first=True), tensor_like(model), y, u, v, required_names(model)
    )
    original = read_rows(model, original, covariates, times)
    transform, values = Transform.fit(names, original.y.detach().cpu(), locator(original))
    data = shortened(original, values)
    if parameterisation_of(model).known_steps == original.steps != data.steps:
        raise DataError(
            f"The time-varying matrices have {original.steps} steps, but `difference` leaves "
            f"{data.steps} rows. Leave out their first {transform.dropped}."
        )
    model, data = prepare(with_names(model, data.names), data, None, None)
    return model, data, {"transform": transform, "original": original}


def locator(data: Observations) -> Locate:
    labels = Labels.of(data, data.y.shape[:-2])

    def locate(series: int, row: int | None, column: int) -> str:
        index = labels.times(series)
        time = "" if index is None or row is None else f" ({index[row]})"
        at = "" if row is None else f", row {data.first_row + row}{time}"
        of = f" of series {labels.series_names()[series]}" if labels.batch else ""
        return f"y, {data.column(column)}{at}{of}"

    return locate


def shortened(original: Observations, values: np.ndarray) -> Observations:
    """`original` with transformed values, less the first rows that differences used up."""
    dropped = original.steps - values.shape[-2]
    return replace(
        original,
        y=torch.from_numpy(values).to(original.y),
        u=original.u[..., dropped:, :],
        v=original.v[..., dropped:, :],
        covariates=None if original.covariates is None else original.covariates[..., dropped:, :],
        lengths=None if original.lengths is None else original.lengths - dropped,
        index=each_index(lambda index: None if index is None else index[dropped:], original.index),
        first_row=original.first_row + dropped,
    )


def untransformed(fit: Estimate) -> Observations:
    """The data as they were given. Its inputs and covariates are not to be used."""
    if fit.original is not None:
        given = fit.original.to(fit.data.y)
        rows = {key: getattr(given, key) for key in ("y", "lengths", "index", "first_row")}
        return replace(fit.data, **rows)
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
