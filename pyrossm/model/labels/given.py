"""One of y, u and v in any form that users give it, as a list of series with their labels."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyrossm.model.data.arrays import is_list_of_series, is_pandas
from pyrossm.model.labels import times
from pyrossm.model.labels.names import Names, names_of


@dataclass(eq=False)
class Given:
    """One of y, u and v, a covariate or the times: the items of a list of series, or else a single
    item."""

    key: str
    items: list[Any]
    listed: bool
    series: tuple[str | None, ...] = ()  # the name of each item of a list
    foreign: bool = False  # whether it came from another library than pandas
    labels: list[Any] | None = None  # the index of each item, if the items only count their rows
    pointwise: bool = False  # whether a value is for its own time, and not for the step before it

    @property
    def indexes(self) -> list[Any]:
        return self.labels or [item.index if is_pandas(item) else None for item in self.items]

    @property
    def distinct(self) -> Any:
        """The names of the series, if they tell them apart."""
        return if_distinct(self.series)

    def names_series(self, known: Names) -> bool:
        """Whether the name of a Series among the items is that of a series, not of a column."""
        return bool(self.distinct) or (
            len(self.series) == 1 and self.series[0] in (known.series or ())
        )

    def owner(self, k: int) -> str:
        return f"{self.key}[{k}]" if self.listed else self.key


def if_distinct(names: tuple[str | None, ...]) -> Any:
    """The names, if there are several and none is missing or repeated, and otherwise None."""
    return names if len(set(names) - {None}) == len(names) > 1 else None


def has_labels(value: Any) -> bool:
    """Whether a value, or an item of a list, is a pandas object or can become one."""
    if isinstance(value, list | tuple):
        return any(map(has_labels, {type(item): item for item in value}.values()))
    return is_pandas(value) or hasattr(value, "to_pandas")


def as_pandas(value: Any) -> Any:
    """An xarray DataArray, or a table of Arrow or Polars, as a pandas object."""
    if is_pandas(value) or not hasattr(value, "to_pandas"):
        return value
    import pandas as pd

    if hasattr(value, "dims"):
        return value.to_pandas() if getattr(value, "ndim", 0) in (1, 2) else value
    columns = getattr(value, "column_names", getattr(value, "columns", None))
    return value if columns is None else pd.DataFrame(np.asarray(value), columns=list(columns))


def read_given(key: str, value: Any, width: int) -> Given:
    """Split the user's `value` for y, u or v, each series of `width` columns, into its series."""
    if hasattr(value, "dims") and getattr(value, "ndim", 0) == 3:
        series = names_of(value.indexes.get(value.dims[0], ()))
        return Given(key, [item.to_pandas() for item in value], True, series, True)
    if not isinstance(value, list | tuple):
        return Given(key, [as_pandas(value)], False, (), hasattr(value, "to_pandas"))
    if not has_labels(value):
        items = list(value)
    else:
        items = [_from_rows(as_pandas(item), width) for item in value]
        if is_pandas(frame := _from_rows(items, width)):
            return Given(key, [frame], False)
    if not is_list_of_series(items, width):
        return Given(key, [value], False)
    return Given(key, items, True, tuple(map(name_of, items)), hasattr(value[0], "to_pandas"))


def _from_rows(value: Any, width: int) -> Any:
    """A list of a DataFrame's rows as that DataFrame, and anything else as it is."""
    if (
        not isinstance(value, list | tuple)
        or not value
        or not all(_is_row(x, width) for x in value)
    ):
        return value
    import pandas as pd

    return pd.DataFrame(list(value))


def _is_row(item: Any, width: int) -> bool:
    """Whether an item of a list is a row of a DataFrame, and not a whole series."""
    if not is_pandas(item) or item.ndim > 1 or len(item) != width:
        return False
    numbered = times.counts_rows(item.index) and not isinstance(item.name, str)
    return width > 1 or numbered or times.as_times(item.index) is None


def name_of(item: Any) -> str | None:
    return str(item.name) if is_pandas(item) and item.ndim == 1 and item.name is not None else None
