"""The rows that follow a fit's data, matched with its names and times."""

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from pyrossm.analysis.prediction.over_draws import batch_of, check_fitted_entries
from pyrossm.analysis.uncertainty.problems import unfitted
from pyrossm.errors import DataError, ModelError
from pyrossm.inference.result import Estimate
from pyrossm.model.data.arrays import is_pandas, unmasked
from pyrossm.model.data.covariates import indexes_of, require_continuous, stacked, with_covariates
from pyrossm.model.data.observations import Observations, assemble, broadcast, widths
from pyrossm.model.interface import for_users, parameterisation_of, tensor_like, values_of
from pyrossm.model.labels.columns import read_covariates, read_times
from pyrossm.model.labels.continuous import as_index, later_times
from pyrossm.model.labels.given import Given, as_pandas
from pyrossm.model.labels.matching import match, match_beside
from pyrossm.model.labels.names import Columns, listing, names_of
from pyrossm.model.labels.results import lengths_of
from pyrossm.model.labels.times import (
    as_times,
    check_rows,
    continuation,
    counts_rows,
    each_index,
    following,
    holds_times,
    is_default,
    is_numeric,
    same_kind,
)
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.warning import warn


def new_rows(
    fit: Estimate,
    y: Any,
    u: Any,
    v: Any,
    index: Any = None,
    covariates: Any = None,
    times: Any = None,
) -> Observations:
    """y, u, v and the covariates in the order of the fit's series and columns, with their times if
    known. In continuous time y may be None, for empty rows at `times`.

    `index` gives times that y does not carry: one index, or a list with one for each series.
    """
    data, reader = fit.data, for_users(fit.model, first=False)
    names = reader.context.covariates
    if names and covariates is None:
        raise DataError(
            f"The model needs `covariates` for the new rows: {listing(names)}, with a row for each."
        )
    new, own = read_new_rows(fit, reader, {"y": y, "u": u, "v": v}, names, covariates, times)
    steps = lengths_of(new, batch_of(fit) if new.lengths is not None else ()).tolist()

    def times_of(series: Any, past: Any, count: int, index: Any, *indexes: Any) -> Any:
        labelled = dict(zip(own, indexes, strict=True))
        if not reader.context.continuous:
            return _times(past, data.first_row, count, index, labelled)
        try:
            return _continuous_times(past, count, index, labelled)
        except DataError as error:
            raise error if series is None else DataError(f"In series {series}: {error}") from None

    index = index if times is None else new.index
    series = [*(data.groups or range(len(data.index)))] if isinstance(data.index, list) else None
    found = each_index(times_of, series, data.index, steps, index, *own.values())
    return replace(new, index=found, first_row=data.first_row + data.steps).named(data.names)


def read_new_rows(
    fit: Estimate,
    reader: Parameterisation,
    given: dict[str, Any],
    names: Sequence[str],
    covariates: Any,
    times: Any,
) -> tuple[Observations, dict[str, Any]]:
    """Rows for a fit's series, with any `times` as their index, and the index that each part had.

    Args:
        reader: says how many columns y, u and v must have.
        given: y, u and v. Without y, the rows are empty and `times` says how many there are.
        names: the covariates to read.
    """
    data, batch, width = fit.data, batch_of(fit), widths(reader)
    if covariates is not None and not names:
        raise DataError("`covariates` is given, but the model uses none. Leave it out.")
    columns = [] if covariates is None else read_covariates(covariates, names)
    timing = [] if times is None else [read_times(times, batch)]
    if timing:
        require_continuous(reader)
    y = _empty_rows(fit, timing[0]) if given["y"] is None and timing else given["y"]
    given = given | {"y": y}
    # Beside several rows of y, a flat input is a column.
    flat = getattr(y, "ndim", 0) != 2 or len(y) == 1
    for key, own in zip("yuv", (None, data.u_groups, data.v_groups), strict=True):
        value, labels = as_pandas(given[key]), getattr(data.names, key)
        if width[key] == 1 and (series := _by_series(value, labels, own or data.groups)):
            given[key] = series
        elif flat and (rows := _as_rows(value, labels, width[key], math.prod(batch))) is not value:
            given[key] = rows
    matched = match(given, width, data.names, True, reader.context.continuous, [*timing, *columns])
    new = assemble(reader, tensor_like(fit.model), matched)
    if timing:
        new = replace(new, index=indexes_of(timing[0], new, batch))
    if columns:
        new = with_covariates(new, stacked(columns, new, batch), names)
    listed = (len(new.index),) if timing and isinstance(new.index, list) and not batch else ()
    if (found := broadcast(batch, new.batch_shape, listed)) != batch:
        raise DataError(
            f"The new rows are a batch of shape {tuple(found)}, but the fit's series have shape "
            f"{batch}."
        )
    return new, {key: index for key, index in matched.indexes.items() if key != "times"}


def _empty_rows(fit: Estimate, timing: Given) -> Any:
    """A y without an observed cell for these times, which are put in the order of the fit."""
    match_beside(Given("y", [None], False, fit.data.groups or ()), [timing], True)
    timing.series, lengths = (), [len(as_index(item, "times")) for item in timing.items]
    if not max(lengths):
        raise DataError("`times` is empty: give at least one.")
    each = {count: fit.data.y.new_full((count, fit.model.observed), math.nan) for count in lengths}
    return [each[count] for count in lengths] if len(each) > 1 else each[lengths[0]]


def check_covariates(fit: Estimate, covariates: Tensor | None, draws: Tensor | None = None) -> None:
    """Refuse further covariates (..., rows, k) that make an entry invalid at the estimates, or at
    any of the values `draws` (draws, ..., size)."""
    if covariates is not None:
        gaps = covariates.new_zeros(covariates.shape[-2])
        parameterisation = parameterisation_of(fit.model).given(covariates, gaps, None)
        values = values_of(fit.model)[None] if draws is None else draws
        try:
            check_fitted_entries(parameterisation, values, unfitted(fit))
        except ModelError as error:
            whose = "the estimates" if len(values) == 1 else "a draw of the parameters"
            raise DataError(
                f"The covariates of the new rows do not suit {whose}. {error}"
            ) from None


def _by_series(value: Any, columns: Columns, series: Columns) -> list[Any]:
    """The columns of a table, or of one row of it, if they are named after a panel's series."""
    if not series or not is_pandas(value) or counts_rows(value.axes[-1]):
        return []
    found = names_of(value.axes[-1])
    if found == columns or not set(found) <= set(series):
        return []
    table = value if value.ndim == 2 else _one_row(value)
    return [table.iloc[:, k] for k in range(len(found))]


def _one_row(row: Any) -> Any:
    table = row.to_frame().T
    return table.reset_index(drop=True) if row.name is None else table


def _as_rows(value: Any, columns: Columns, width: int, series: int) -> Any:
    """Data in which one row may have come flat: a number, a list, or a row of a DataFrame."""
    if is_pandas(value):
        if value.ndim == 2 or not (width > 1 or names_of(value.index) == columns):
            return value
        return _one_row(value)
    value = unmasked(value)
    if isinstance(value, list | tuple):
        if value and all(isinstance(x, Real) for x in value):
            return [value] if width > 1 else value
        items = [_as_rows(x, columns, width, 1) if is_pandas(x) else x for x in value]
        if len(items) == series > 1 and all(getattr(x, "shape", ()) == (1,) for x in items):
            # One value for each series of a panel, and not so many rows for all of them.
            return [x if _has_own_labels(x) else np.asarray(x)[:, None] for x in items]
        return items
    if isinstance(value, Real) or getattr(value, "ndim", None) == 0:
        return [[float(value)]]
    return value[None] if width > 1 and getattr(value, "ndim", None) == 1 else value


def _has_own_labels(item: Any) -> bool:
    return is_pandas(item) and (item.name is not None or not counts_rows(item.index))


def _times(past: Any, first_row: int, steps: int, index: Any, own: dict[str, Any]) -> Any:
    """The times of one series' new rows. `own` holds the indexes that y, u and v came with."""
    if not steps:
        return None if past is None else past[:0]
    own = {key: x[:steps] for key, x in own.items() if x is not None and not counts_rows(x)}
    numbered = past is None or counts_rows(past, first_row)
    if index is not None and not (counts_rows(index) or counts_rows(index, 1)):
        for key, other in own.items():
            check_rows(key, other, index, "`index`")
        timed = index.nlevels > 1 or as_times(index) is not None
        if not numbered and timed and (same_kind(past, index) or past.nlevels == index.nlevels > 1):
            return continuation(past, index, "`index`", holidays=True)
    if past is None:
        return index
    found = None
    for key, other in own.items():
        if key != "y" and other.dtype.kind in "iuf" and not is_numeric(as_times(past)):
            continue  # Beside dates, numbers are those of the rows of a table.
        if key == "y" or not numbered or (index is None and other.dtype.kind not in "iuf"):
            checked = continuation(past, other, key)
            found = checked if found is None else found
        elif index is None and "y" not in own and not counts_rows(other, past[-1] + 1):
            warn(
                f"The rows of {key} are numbered from {other[0]}, but the data end at row "
                f"{past[-1]}. They are taken as the next rows. Pass an array if that is meant."
            )
    if index is not None:
        return index
    return following(past, steps) if found is None else found


def _continuous_times(past: Any, steps: int, given: Any, own: dict[str, Any]) -> Any:
    """`_times` in continuous time, where the `given` ones take the place of any index."""
    if not steps:
        return past[:0]
    whole = given is None and past.dtype.kind in "iu"
    own = {
        key: index[:steps]
        for key, index in own.items()
        if index is not None
        and not (is_default(index) or is_default(index, len(past)))
        and (holds_times(index) or whole or (key == "y" and given is None))
    }
    name = "`times`" if given is not None else next(iter(own), "")
    given = own.get(name) if given is None else given
    # The inputs have been matched with the index of y, if it has one.
    for key, index in () if "y" in own else own.items():
        check_rows(key, index, given, name)
    return later_times(past, given, steps, name)
