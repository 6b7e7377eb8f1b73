"""The names and times of a result, which make it a DataFrame when pandas came in."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrossm.errors import ConfigError, suggest
from pyrossm.model.data.observations import Observations
from pyrossm.model.module import StateSpaceModel


@dataclass(frozen=True, eq=False)
class Labels:
    """For tensors of shape (*batch, rows, names)."""

    batch: tuple[int, ...]
    rows: int
    names: tuple[str, ...]
    pandas: bool  # whether results are DataFrames
    index: Any = None  # one pandas index, a list with one for each series, or None for row numbers
    lengths: Tensor | None = None  # broadcasts against `batch`; later rows are padding
    groups: tuple[str, ...] | None = None  # the names of the series of a batch
    grid: tuple[int, int] | None = None  # the two dimensions that the rows of a tensor stand for
    first_row: int = 0  # the user's number for row 0
    time_unit: str | None = None  # the model's, if the index holds places in continuous time

    @classmethod
    def of(
        cls, data: Observations, batch: tuple[int, ...], model: StateSpaceModel | None = None
    ) -> "Labels":
        """With a `model` in continuous time, tables and plots show the times of an array too."""
        unit = None if model is None else model._parameterisation.context.time_unit
        if not data.frames:
            data = replace(data, index=data.index if unit else None, columns=None, groups=None)
        names = data.columns or numbered("y", data.y.shape[-1])
        pandas = data.frames and (data.index is not None or data.columns is not None)
        groups = data.groups
        groups = groups if groups is not None and (len(groups),) == tuple(batch) else None
        rows = data.index, data.lengths, groups, None, data.first_row, unit
        return cls(tuple(batch), data.steps, tuple(names), pandas, *rows)

    def for_states(self, model: StateSpaceModel) -> "Labels":
        names = model._state_names or numbered("x", model.states)
        suffix = getattr(model, "_state_suffix", None)
        if suffix is not None and model.states > 1 and self.names != numbered("y", model.states):
            names = [name + suffix for name in self.names]
        return replace(self, names=tuple(names))

    def each_length(self) -> np.ndarray:
        """The number of rows of each series, flat."""
        lengths = self.rows if self.lengths is None else self.lengths.cpu().numpy()
        return np.broadcast_to(lengths, self.batch).reshape(-1)

    def times(self, series: int) -> Any:
        """The index of one series of the flat batch, or None."""
        if not isinstance(self.index, list):
            return self.index
        return self.index[series % len(self.index)]

    def series_names(self) -> np.ndarray:
        """What tables call each series of the flat batch."""
        if self.groups is None:
            return np.arange(math.prod(self.batch))
        return np.array(self.groups, object)

    def member(self, series: Any) -> int:
        """The series of the flat batch that a user picked, by its name or its number."""
        if self.groups is not None:
            return replace(self, names=self.groups).position(series, "series")
        return pick(series, math.prod(self.batch), "series")

    def __call__(self, values: Tensor) -> Any:
        """`values` as users get them."""
        if self.pandas:
            return self.frame(values)
        return values if self.grid is None else values.unflatten(-2, self.grid)

    def frame(self, values: Tensor) -> Any:
        import pandas as pd

        return pd.DataFrame(self.real(values), self.row_index(), list(self.names), copy=True)

    def real(self, values: Tensor) -> np.ndarray:
        """The rows that are not padding, series after series."""
        flat = values.expand(*self.batch, -1, -1).reshape(-1, *values.shape[-2:]).cpu().numpy()
        return flat[np.arange(self.rows) < self.each_length()[:, None]]

    def row_index(self) -> Any:
        """The index of `real` rows, whose first level is `series` for a batch."""
        import pandas as pd

        series, row = np.nonzero(np.arange(self.rows) < self.each_length()[:, None])
        if isinstance(self.index, list):
            each = [self.times(k) for k in range(math.prod(self.batch))]
            times = each[0].append(each[1:])
        else:
            numbers = pd.RangeIndex(self.first_row, self.first_row + self.rows, name="row")
            times = numbers if self.index is None else self.index
            times = times[row] if self.batch or len(row) < len(times) else times
        if not self.batch:
            return times
        levels = [times.get_level_values(k) for k in range(times.nlevels)]
        levels.insert(0, self.series_names()[series])
        return pd.MultiIndex.from_arrays(levels, names=["series", *times.names])

    def long(self, columns: dict[str, Tensor]) -> Any:
        """A table with a row for each cell: where it is, its `name`, and `columns`."""
        import pandas as pd

        index = self.row_index()
        keys: dict[str, Any] = {}
        for k, name in enumerate(index.names):
            free = name is not None and name not in (*keys, "name", *columns)
            keys[name if free else "time"] = index.get_level_values(k).repeat(len(self.names))
        keys["name"] = np.tile(np.array(self.names, object), len(index))
        return pd.DataFrame(keys | {key: self.real(x).reshape(-1) for key, x in columns.items()})

    def position(self, name: Any, option: str) -> int:
        """The column that a user picked, by its name or its number."""
        if isinstance(name, str):
            if name not in self.names:
                raise ConfigError(f"`{option}` names `{name:.60}`. {suggest(name, self.names)}")
            return self.names.index(name)
        return pick(name, len(self.names), option)


def pick(number: Any, count: int, option: str) -> int:
    if (
        isinstance(number, bool)
        or not isinstance(number, int | np.integer)
        or not 0 <= number < count
    ):
        raise ConfigError(f"`{option}` is {number!r:.40}: give a number from 0 to {count - 1}.")
    return int(number)


def numbered(letter: str, count: int) -> tuple[str, ...]:
    return (letter,) if count == 1 else tuple(f"{letter}[{k}]" for k in range(count))


def lengths_of(data: Observations, batch: tuple[int, ...]) -> Tensor:
    """The number of rows of each series, with shape `batch`."""
    lengths = data.steps if data.lengths is None else data.lengths
    return torch.as_tensor(lengths, device=data.y.device).expand(batch)
