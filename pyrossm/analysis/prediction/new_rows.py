"""The rows that follow a fit's data, matched with its names and times."""

import math
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from pyrossm.analysis.prediction.over_draws import batch_of
from pyrossm.errors import DataError
from pyrossm.inference.result import Estimate
from pyrossm.model.data.arrays import is_pandas, unmasked
from pyrossm.model.data.observations import Observations, assemble, broadcast, widths
from pyrossm.model.interface import for_users, tensor_like
from pyrossm.model.labels import times
from pyrossm.model.labels.given import as_pandas
from pyrossm.model.labels.matching import match
from pyrossm.model.labels.names import Columns, names_of
from pyrossm.model.labels.results import lengths_of
from pyrossm.warning import warn


def new_rows(fit: Estimate, y: Any, u: Any, v: Any, index: Any = None) -> Observations:
    """y, u and v in the order of the fit's series and columns, with their times if known.

    `index` gives times that y does not carry: one index, or a list with one for each series.
    """
    data, batch, parameterisation = fit.data, batch_of(fit), for_users(fit.model, first=False)
    given, width = {"y": y, "u": u, "v": v}, widths(parameterisation)
    # Beside several rows of y, a flat input is a column.
    flat = getattr(y, "ndim", 0) != 2 or len(y) == 1
    for key, own in zip("yuv", (None, data.u_groups, data.v_groups), strict=True):
        value, columns = as_pandas(given[key]), getattr(data.names, key)
        if width[key] == 1 and (series := _by_series(value, columns, own or data.groups)):
            given[key] = series
        elif flat and (rows := _as_rows(value, columns, width[key], math.prod(batch))) is not value:
            given[key] = rows
    matched = match(given, width, data.names, continues=True)
    new = assemble(parameterisation, tensor_like(fit.model), matched)
    if broadcast(batch, new.batch_shape) != batch:
        raise DataError(
            f"The new rows are a batch of shape {tuple(new.batch_shape)}, but the fit's series "
            f"have shape {batch}."
        )
    steps = lengths_of(new, batch if new.lengths is not None else ()).tolist()

    def following(past: Any, count: int, index: Any, *own: Any) -> Any:
        return _times(past, data.first_row, count, index, dict(zip("yuv", own, strict=True)))

    found = times.each_index(following, data.index, steps, index, *matched.indexes.values())
    return replace(new, index=found, first_row=data.first_row + data.steps).named(data.names)


def _by_series(value: Any, columns: Columns, series: Columns) -> list[Any]:
    """The columns of a table, or of one row of it, if they are named after a panel's series."""
    if not series or not is_pandas(value) or times.counts_rows(value.axes[-1]):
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
    return is_pandas(item) and (item.name is not None or not times.counts_rows(item.index))


def _times(past: Any, first_row: int, steps: int, index: Any, own: dict[str, Any]) -> Any:
    """The times of one series' new rows. `own` holds the indexes that y, u and v came with."""
    if not steps:
        return None if past is None else past[:0]
    own = {key: x[:steps] for key, x in own.items() if x is not None and not times.counts_rows(x)}
    numbered = past is None or times.counts_rows(past, first_row)
    if index is not None and not (times.counts_rows(index) or times.counts_rows(index, 1)):
        for key, other in own.items():
            times.check_rows(key, other, index, "`index`")
        timed = index.nlevels > 1 or times.as_times(index) is not None
        if (
            not numbered
            and timed
            and (times.same_kind(past, index) or past.nlevels == index.nlevels > 1)
        ):
            return times.continuation(past, index, "`index`", holidays=True)
    if past is None:
        return index
    found = None
    for key, other in own.items():
        if key != "y" and other.dtype.kind in "iuf" and not times.is_numeric(times.as_times(past)):
            continue  # Beside dates, numbers are those of the rows of a table.
        if key == "y" or not numbered or (index is None and other.dtype.kind not in "iuf"):
            checked = times.continuation(past, other, key)
            found = checked if found is None else found
        elif index is None and "y" not in own and not times.counts_rows(other, past[-1] + 1):
            warn(
                f"The rows of {key} are numbered from {other[0]}, but the data end at row "
                f"{past[-1]}. They are taken as the next rows. Pass an array if that is meant."
            )
    if index is not None:
        return index
    return times.following(past, steps) if found is None else found
