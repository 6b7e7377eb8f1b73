"""Covariates and times in any form that users give them.

Each covariate, and the times, become a `Given` of one column, which is matched as an input is.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from pyrossm.errors import DataError
from pyrossm.model.data.arrays import is_list_of_series, is_pandas, unmasked
from pyrossm.model.labels import times
from pyrossm.model.labels.given import Given, as_pandas, has_labels, if_distinct, name_of
from pyrossm.model.labels.names import listing, names_of


def column_names(covariates: Any, expected: Collection[str] = ()) -> tuple[str, ...]:
    """The names that some covariates come with: none for a bare array, and for a panel those of
    its first series. Keys that are `expected` are taken for covariates, and not for series."""
    items, _ = _series(covariates, expected, 1)
    return tuple(_by_name(items[0], expected) or ())


def read_covariates(covariates: Any, names: Sequence[str]) -> list[Given]:
    """One `Given` for each of `names`, whose items have the shape (T,) or (..., T, 1), or are
    single numbers."""
    items, series = _series(covariates, names, len(names))
    keys = [f"covariates[{name!r}]" for name in names]
    if series is None:
        columns = zip(keys, _columns("covariates", items[0], names), strict=True)
        found = [_read_column(key, column) for key, column in columns]
    else:
        each = [_columns(f"covariates[{k}]", item, names) for k, item in enumerate(items)]
        columns = zip(keys, zip(*each, strict=True), strict=True)
        found = [Given(key, [*map(as_pandas, own)], True, series) for key, own in columns]
    for given in found:
        given.foreign = hasattr(items[0], "to_pandas")
    return found


def read_times(value: Any, batch: tuple[int, ...] = ()) -> Given:
    """The argument `times`. An array of shape (*batch, 1) holds one time for each series."""
    if isinstance(value, np.ndarray | Tensor) and value.ndim > 1:
        column = value.shape[-1] == 1 and value.shape[:-1] != batch
        value = value[..., 0] if column else value
        value = list(value.reshape(-1, value.shape[-1])) if value.ndim > 1 else value
    return _read_column("times", value)


def _read_column(key: str, value: Any) -> Given:
    """One column: for all series, or for each in a list, a mapping or the columns of a table."""
    value = as_pandas(value)
    if is_pandas(value) and value.ndim == 2:
        value = value.iloc[:, 0] if value.shape[1] == 1 else dict(value.items())
    if isinstance(value, Mapping) and value:
        return Given(key, [*map(as_pandas, value.values())], True, names_of(value))
    if isinstance(value, list | tuple) and value and np.ndim(value[0]):
        items = [*map(as_pandas, value)]
        return Given(key, items, True, if_distinct(tuple(map(name_of, items))) or ())
    batched = isinstance(value, np.ndarray | Tensor) and value.ndim > 1 and value.shape[-1] != 1
    return Given(key, [value[..., None] if batched else value], False)


def _is_table(value: Any) -> bool:
    return isinstance(value, Mapping) or (
        has_labels(value) and len(getattr(value, "shape", ())) > 1
    )


def _series(value: Any, names: Collection[str], width: int) -> tuple[list[Any], Any]:
    """The covariates of each series with the series' names, or those of all with None."""
    if isinstance(value, Mapping):
        if value and all(map(_is_table, tables := list(value.values()))):
            inner = _by_name(tables[0], names) or ()
            if any(name in inner for name in names) or not any(name in value for name in names):
                return tables, names_of(value)
    elif isinstance(value, list | tuple) and value:
        items = [*map(as_pandas, value)]
        own = tuple(map(name_of, items))
        if (len(own) == 1 or if_distinct(own)) and any(name in names for name in own):
            return [dict(zip(own, items, strict=True))], None
        if (len(own) == 1 and own[0] and width == 1) or (if_distinct(own) and width == 1):
            return [item.rename(None) for item in items], own
        if any(map(_is_table, value)) or has_labels(value) or is_list_of_series(value, width):
            return list(value), ()
    return [value], None


def _by_name(value: Any, names: Collection[str]) -> Mapping[str, Any] | None:
    """The columns of one table by their names, if they have any."""
    value = as_pandas(value)
    if isinstance(value, np.ndarray) and value.dtype.names:
        return {name: value[name] for name in value.dtype.names}
    if isinstance(value, Mapping):
        return {str(name): column for name, column in value.items()}
    if not is_pandas(value):
        return None
    if value.ndim == 1:
        if value.index.dtype.kind == "O" and any(name in value.index for name in names):
            return _by_name(value.to_dict(), names)  # one row of a table
        return {value.name: value} if isinstance(value.name, str) else None
    for name in value.columns[value.columns.duplicated()].intersection(list(names)):
        raise DataError(f"The covariates have two columns named `{name}`: keep one.")
    return None if times.counts_rows(value.columns) else {str(k): x for k, x in value.items()}


def _columns(owner: str, value: Any, names: Sequence[str]) -> list[Any]:
    """The columns `names` of one table. Those of a bare array are in that order."""
    if (table := _by_name(value, names)) is not None:
        for name in (name for name in names if name not in table):
            found = f"only {listing(list(table))}" if table else "none"
            raise DataError(f"The model needs the covariate `{name}`, but {owner} has {found}.")
        return [table[name] for name in names]
    value = as_pandas(value)
    if not hasattr(value, "shape"):
        value = np.array(unmasked(value), object)
    if len(names) == 1 and (value.ndim < 2 or (value.shape[-1] != 1 and not is_pandas(value))):
        return [value]
    if value.shape[-1:] != (len(names),):
        raise DataError(
            f"{owner} has shape {tuple(value.shape)} and no names, so it needs a column for each "
            f"of {listing(names)}, in that order."
        )
    if is_pandas(value):
        return [value.iloc[:, k] if value.ndim > 1 else value.iloc[k] for k in range(len(names))]
    return [value[..., k : k + 1] for k in range(len(names))]
