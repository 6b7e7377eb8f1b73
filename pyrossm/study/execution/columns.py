"""Results as the columns of CSV files, with the user's own names for groups and times."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from pyrossm.analysis.prediction.bands import FIELDS, Band
from pyrossm.study.execution.future import Origin
from pyrossm.study.tables.writer import joined

Columns = dict[str, Any]


class Rows:
    """The rows of the sample, or of a forecast, group after group and without padding."""

    def __init__(self, origin: Origin, horizon: int | None = None) -> None:
        timeline = origin.timeline
        self.lengths = (
            timeline.lengths if horizon is None else np.full_like(timeline.lengths, horizon)
        )
        if horizon is None:
            group = np.repeat(np.arange(len(self.lengths)), self.lengths)
            times = timeline.all_labels()
        else:
            group, index = origin.ahead(horizon)
            times = timeline.labels(index)
        self.keys = [*group_column(origin, group), (timeline.name, times)]

    def of(self, values: Tensor | np.ndarray) -> np.ndarray:
        """(rows, width) from (T, width) or (groups, T, width), ending where each group ends."""
        array = values.detach().cpu().numpy() if isinstance(values, Tensor) else values
        array = array.reshape(len(self.lengths), *array.shape[-2:])
        return array[np.arange(array.shape[1]) < self.lengths[:, None]]

    def wide(self, columns: Iterable[tuple[str, np.ndarray]]) -> Columns:
        return joined(self.keys, columns)

    def long(self, names: Sequence[str], fields: Mapping[str, Tensor | np.ndarray]) -> Columns:
        """A row for each time and name."""
        keys = [(key, values.repeat(len(names))) for key, values in self.keys]
        name = np.tile(np.array(names, object), int(self.lengths.sum()))
        cells = ((key, self.of(values).reshape(-1)) for key, values in fields.items())
        return joined(keys, [("name", name)], cells)


def _group_name(origin: Origin) -> str:
    return str(origin.config.data.label("group"))


def group_column(origin: Origin, members: Any) -> list[tuple[str, np.ndarray]]:
    if origin.groups is None:
        return []
    return [(_group_name(origin), np.array(origin.groups, object)[members])]


def by_group(origin: Origin, columns: Mapping[str, Any]) -> Columns:
    """A batch's table, with the names of the groups in place of its column `series`."""
    if "series" not in columns:
        return dict(columns)
    rest = ((key, values) for key, values in columns.items() if key != "series")
    series = np.asarray(columns["series"])
    named = [(_group_name(origin), series)] if series.dtype.kind not in "iu" else None
    return joined(named or group_column(origin, series), rest)


def states(rows: Rows, band: Band) -> Columns:
    means, sds = (rows.of(band._tensor(key)).T for key in ("mean", "sd"))
    each = zip(band._labels.names, means, sds, strict=True)
    return rows.wide(pair for name, m, s in each for pair in ((name, m), (f"{name}_sd", s)))


def bands(rows: Rows, band: Band) -> Columns:
    return rows.long(band._labels.names, {key: band._tensor(key) for key in FIELDS})


def from_frame(frame: pd.DataFrame) -> Columns:
    """A DataFrame's columns, after those of its index if that says anything."""
    index = frame.index
    numbered = isinstance(index, pd.RangeIndex) and index.name is None
    levels = () if numbered else range(index.nlevels)
    keys = ((str(index.names[k] or "name"), index.get_level_values(k).to_numpy()) for k in levels)
    return joined(keys, ((str(name), column.to_numpy()) for name, column in frame.items()))
