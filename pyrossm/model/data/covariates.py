"""The covariates and the times that go with some data: matched with its rows, and checked."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrossm.errors import DataError
from pyrossm.model.data.arrays import Frame, to_tensor
from pyrossm.model.data.gaps import gaps_of
from pyrossm.model.data.observations import Observations, broadcast, check_finite, series_shape
from pyrossm.model.labels.columns import read_covariates, read_times
from pyrossm.model.labels.continuous import as_index, checked_times
from pyrossm.model.labels.given import Given
from pyrossm.model.labels.matching import match_beside
from pyrossm.model.labels.names import listing
from pyrossm.model.labels.times import check_rows, each_index, holds_times
from pyrossm.model.parameterisation.interface import Parameterisation

CovariatesLike = Frame | Mapping[str, Any] | Tensor | np.ndarray | Sequence[Any]
"""Columns by name, as a DataFrame, a Series or a mapping of arrays (..., T); an array (..., T, k)
in the declared order; or a list of those with one item for each series."""

TimesLike = Tensor | np.ndarray | Frame | Mapping[str, Any] | Sequence[Any]
"""The time of each row, as numbers or dates, or a list of those with one item for each series."""

STATE_EQUATION, OBSERVATION_EQUATION = ("A", "B", "drift", "Q"), ("C", "D", "offset", "R")


def covariates_in(parameterisation: Parameterisation, matrices: Sequence[str]) -> list[str]:
    """The covariates that any of these matrices uses, in the declared order."""
    used = {name for matrix in matrices for name in parameterisation.declared[matrix].covariates}
    return [name for name in parameterisation.context.covariates if name in used]


def require_continuous(parameterisation: Parameterisation) -> None:
    """Refuse `times` for a model in discrete time."""
    if not parameterisation.context.continuous:
        raise DataError(
            "`times` is for a model declared with `time='continuous'`. This one takes its rows as "
            "consecutive steps."
        )


def count_rows(names: Sequence[str], covariates: Any, times: Any) -> int | None:
    """The rows of the longest series in the times, or else in the covariates `names`."""
    given = [] if covariates is None or not names else read_covariates(covariates, names)
    items = (x for one in (given if times is None else [read_times(times)]) for x in one.items)
    return max((np.shape(x)[-2:][0] for x in items if np.ndim(x)), default=None)


def with_rows(
    parameterisation: Parameterisation,
    data: Observations,
    covariates: Any,
    times: Any,
    drawn: bool = False,
) -> Observations:
    """The data with the covariates and the times that the model needs, and no other covariates.

    `drawn` says that y is yet to be drawn, so that any index of the covariates gives the times.
    """
    names = parameterisation.context.covariates
    if times is not None or (names and covariates is not None):
        data = _with_given(parameterisation, data, covariates if names else None, times, drawn)
    if not names:
        kept = data.covariates is None
        return data if kept else replace(data, covariates=None, covariate_columns=None)
    if data.covariates is None:
        raise DataError(f"The model needs `covariates`: {listing(names)}.")
    own = data.covariate_columns or names
    for name in (name for name in names if name not in own):
        raise DataError(
            f"The model needs the covariate `{name}`, but the data have {listing(own)}."
        )
    values = data.covariates
    values = values if own == names else values[..., [*map(own.index, names)]]
    return with_covariates(data, _without_unused_gaps(parameterisation, values), names)


def _with_given(
    parameterisation: Parameterisation, data: Observations, covariates: Any, times: Any, drawn: bool
) -> Observations:
    context = parameterisation.context
    columns = [] if covariates is None else read_covariates(covariates, context.covariates)
    stepwise = covariates_in(parameterisation, STATE_EQUATION)
    for name, given in zip(context.covariates, columns, strict=False):
        given.pointwise = context.continuous and name not in stepwise
    if times is None:
        dates = match_beside(_rows_of(data), columns, context.continuous)
        if dates is None and drawn and context.continuous:
            first = columns[0]
            dates = each_index(lambda x: x, first.indexes if first.listed else first.indexes[0])
        data = _ragged(data, columns)
        if data.index is None and dates is not None:
            data = replace(data, index=dates, frames=False)
    else:
        require_continuous(parameterisation)
        timing, y = read_times(times, data.batch_shape * (data.steps == 1)), _rows_of(data)
        # Covariates may be labelled as y is, or by the times.
        labelled = [
            x for x in columns if holds_times(y.indexes[0]) or not holds_times(x.indexes[0])
        ]
        match_beside(y, [timing, *labelled], True)
        data = _with_times(_ragged(data, [timing]), timing)
        match_beside(_rows_of(data), [x for x in columns if x not in labelled], True)
    if not columns:
        return data
    return replace(data, covariates=stacked(columns, data), covariate_columns=context.covariates)


def _rows_of(data: Observations) -> Given:
    """The labels of the data's series and rows, to match others with."""
    series, listed = data.groups or data.u_groups or data.v_groups, isinstance(data.index, list)
    indexes = data.index if listed else [data.index]
    rows = [range(data.steps if index is None else len(index)) for index in indexes]
    return Given("y", rows, listed, series or (), labels=indexes)


def _ragged(data: Observations, given: list[Given]) -> Observations:
    """The data with the lengths of a list of series, if y is only padding beyond those."""
    lists = ([len(x) for x in one.items] for one in given if all(map(np.ndim, one.items)))
    own = next((x for x in lists if len(set(x)) > 1 and max(x) == data.steps), None)
    if own is None or data.lengths is not None or data.batch_shape[-1:] not in ((), (len(own),)):
        return data
    lengths = torch.tensor(own, device=data.y.device)
    padding = (torch.arange(data.steps, device=data.y.device) >= lengths[:, None])[..., None]
    if isinstance(data.index, list) or (padding & ~data.y.isnan()).any():
        return data
    u, v = (torch.where(padding, 0, x) for x in (data.u, data.v))
    index = None if data.index is None else [data.index[:count] for count in own]
    return replace(data, u=u, v=v, lengths=lengths, index=index)


def _with_times(data: Observations, timing: Given) -> Observations:
    index = indexes_of(timing, data, data.batch_shape)
    for k, own in enumerate(index if isinstance(index, list) else [index]):
        checked_times(own, timing.owner(k))
    if not data.frames and not isinstance(data.index, list) and holds_times(data.index):
        each_index(lambda own: check_rows("The input", data.index, own, "`times`"), index)
    y, pandas = data.y, data.index is not None or data.columns is not None
    if isinstance(index, list) and not data.batch_shape:
        y = y.expand(len(index), -1, -1)
    return replace(data, y=y, index=index, frames=data.frames and pandas)


def _cut(given: Given, items: list[Any], data: Observations, batch: tuple[int, ...]) -> list[Any]:
    """Each series' own rows of a list's items, which may run on through the padding."""
    shape = series_shape(len(items), batch, given.key)
    lengths, out = torch.as_tensor(data.steps if data.lengths is None else data.lengths), []
    for k, length in enumerate(lengths.expand(broadcast(shape, lengths.shape)).flatten().tolist()):
        item, owner = items[k % len(items)], given.owner(k % len(items))
        item = item.expand(length) if item.ndim == 0 else item
        if item.ndim > 1:
            raise DataError(f"{owner} has shape {tuple(item.shape)}, but must be one series.")
        if len(item) not in (length, data.steps):
            raise DataError(f"{owner} has {len(item)} rows, but needs {length}: one for each row.")
        out.append(item[:length])
    return out


def indexes_of(timing: Given, data: Observations, batch: tuple[int, ...]) -> Any:
    """Matched times as the index of these rows, or as a list with that of each series."""
    items = [as_index(item, timing.owner(k)) for k, item in enumerate(timing.items)]
    if timing.listed and timing.series:
        items = [index.rename("time") if index.name in timing.series else index for index in items]
    found = _cut(timing, items, data, batch)
    return found if timing.listed or data.lengths is not None else found[0]


def stacked(columns: list[Given], data: Observations, batch: tuple[int, ...] = ()) -> Tensor:
    """Matched covariates as (..., T, covariates) in float64, for the rows of these data."""
    like, batch, out = data.y.new_empty(0, dtype=torch.float64), batch or data.batch_shape, []
    for given in columns:
        items = [_numbers(given.owner(k), item, like) for k, item in enumerate(given.items)]
        if given.listed:
            own = torch.nn.utils.rnn.pad_sequence(_cut(given, items, data, batch), True, math.nan)
            own = own.view(*series_shape(len(own), batch, given.key), -1)
        elif (own := items[0]).ndim == 0 or (data.steps == 1 and own.shape == batch[-own.ndim :]):
            own = own[..., None].expand(*own.shape, data.steps)
        if own.shape[-1] != data.steps:
            raise DataError(
                f"{given.key} has {own.shape[-1]} rows, but needs {data.steps}: one for each row."
            )
        out.append(own)
    shape = broadcast(*(x.shape[:-1] for x in out))
    broadcast(shape, batch)
    return torch.stack([x.expand(*shape, -1) for x in out], -1)


def _numbers(name: str, given: Any, like: Tensor) -> Tensor:
    """One covariate as (..., T), or as a single number."""
    try:
        values = to_tensor(name, given, like)
    except DataError:
        for row, cell in enumerate(np.array(given, object).ravel()):
            if isinstance(cell, str | bytes) or hasattr(cell, "isoformat"):
                raise DataError(
                    f"{name} is {cell!r:.40} at row {row}, but a covariate must be a number."
                ) from None
        raise
    return values[..., 0] if values.ndim > 1 and values.shape[-1] == 1 else values


def _without_unused_gaps(parameterisation: Parameterisation, values: Tensor) -> Tensor:
    """No step leads into the first row under `initial_time` 1, and a lagged covariate has nothing
    to put there. It takes its next value."""
    if not parameterisation.initial_time:
        return values
    start = ("A", "drift", "Q") * bool(parameterisation.stationary)
    used = covariates_in(parameterisation, (*OBSERVATION_EQUATION, *start))
    unused = [name not in used for name in parameterisation.context.covariates]
    first, second = values[..., :1, :], values[..., :2, :][..., -1:, :].nan_to_num(1, 1, 1)
    gaps = first.isnan() & torch.tensor(unused, device=values.device)
    return torch.cat([torch.where(gaps, second, first), values[..., 1:, :]], -2)


def with_covariates(data: Observations, values: Tensor, names: Sequence[str]) -> Observations:
    """The data with these covariates (..., T, len(names)), padded and checked."""
    values = values if values.ndim == 2 else held_from(values, data.lengths)
    data = replace(data, covariates=values, covariate_columns=tuple(names))
    check_finite("The covariate", values, data, "Covariates cannot have gaps: fill them in.", names)
    return data


def held_from(values: Tensor, ends: Tensor | None) -> Tensor:
    """Covariates (..., T, k) that keep their last value from each series' row `ends` (...) on."""
    if ends is None:
        return values
    ends, rows = ends.to(values.device)[..., None], torch.arange(values.shape[-2]).to(values.device)
    held = rows_from(values, rows.minimum(ends - 1).clamp(min=0))
    # A series without any row borrows the last that there is.
    if (ends == 0).any():
        last = held[..., -1, :][(ends[..., 0] > 0).expand(held.shape[:-2])][-1]
        held = torch.where(ends[..., None] > 0, held, last)
    return held


def rows_from(values: Tensor, rows: Tensor) -> Tensor:
    """The rows (..., h) of values (..., T, k), with the batch dimensions broadcast."""
    batch = broadcast(values.shape[:-2], rows.shape[:-1])
    rows = rows.to(values.device)[..., None].expand(*batch, -1, values.shape[-1])
    return values.expand(*batch, -1, -1).gather(-2, rows)


def on_rows(parameterisation: Parameterisation, data: Observations) -> Parameterisation:
    """The parameterisation for the covariates and the times of these data."""
    context = parameterisation.context
    if not (context.covariates or context.continuous):
        return parameterisation
    covariates = data.y.new_zeros(data.steps, 0) if data.covariates is None else data.covariates
    gaps = None if context.time_unit is None else gaps_of(data, context.time_unit)
    if gaps is not None and covariates.ndim > 2:  # whatever differs by series has one batch shape
        shapes = covariates.shape[:-2], gaps.shape[:-1], getattr(data.lengths, "shape", ())
        covariates = covariates.expand(*broadcast(*shapes), -1, -1)
    return parameterisation.given(covariates, gaps, data.lengths)
