"""The observed series and the inputs, gathered from a sheet's rows into (G, T, ·) arrays."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pyrossm.errors import DataError
from pyrossm.study import limits
from pyrossm.study.tables.layout import Layout
from pyrossm.study.tables.numbers import NumberReader
from pyrossm.study.tables.reshaping import VALUE
from pyrossm.study.tables.section import DataSection
from pyrossm.study.tables.sheet import Names, shown


class _Source(NamedTuple):
    """A column; in a long table, only its rows of one series."""

    name: str
    column: int
    series: int | None = None


class Variables:
    """Finds names among a sheet's columns or, in a long table, among its series."""

    def __init__(
        self,
        layout: Layout,
        section: DataSection,
        label_columns: Sequence[int],
        inputs: Sequence[str],
    ) -> None:
        self.layout, self.sheet = layout, layout.sheet
        self.hours = 24 if section.fold else 1
        self.shape = (len(layout.timeline.lengths), int(layout.timeline.lengths.max()))
        long = section.series is not None
        self.value = self.sheet.header.find(section.value or VALUE) if long else None
        self.series = Names(layout.series_names, "series", self.sheet.name)
        self.numbers = NumberReader(self.sheet, section, label_columns)
        self.sources = [self._source(name) for name in section.observed] or self._others(
            {(column, None) for column in label_columns}
            | {self._source(name)[1:] for name in inputs}
        )
        limits.check(
            self.shape[0] * self.shape[1] * (len(self.sources) * self.hours + len(inputs)),
            limits.MAX_CELLS,
            f"{self.sheet.name} would fill {{}} cells, with every group padded to the longest",
            "Split the file.",
        )

    def observed(self) -> tuple[np.ndarray, tuple[str, ...]]:
        """y (G, T, N) and the names of its columns."""
        y = np.full((*self.shape, len(self.sources) * self.hours), np.nan)
        for at, rows, values in self._entries(self.sources):
            place = (
                self.layout.groups[rows],
                self.layout.steps[rows],
                at * self.hours + self.layout.hours[rows],
            )
            if self.hours == 1:
                y[place] = values
            else:
                slots, means, _ = _means(np.ravel_multi_index(place, y.shape), values)
                y.flat[slots] = means
        empty = np.isnan(y).reshape(-1, len(self.sources), self.hours).all(axis=(0, 2))
        if empty.any():
            raise DataError(
                f"{self._where(self.sources[empty.argmax()], None)}: every value is missing. "
                "Fill it in, or leave it out of `observed`."
            )
        names = [source.name for source in self.sources]
        if self.hours > 1:
            prefixes = [f"{name}_" for name in names] if len(names) > 1 else [""]
            names = [f"{prefix}h{hour:02}" for prefix in prefixes for hour in range(24)]
        return y, tuple(names)

    def inputs(self, names: Sequence[str], dropped: int) -> np.ndarray:
        """Inputs (G, T - dropped, len(names)), which may have no gaps."""
        sources = [self._source(name) for name in names]
        result = np.full((*self.shape, len(names)), np.nan)
        for at, rows, values in self._entries(sources):
            places = np.broadcast_arrays(self.layout.groups[rows], self.layout.steps[rows], at)
            every = np.ravel_multi_index(tuple(places), result.shape)
            slots, means, differs = _means(every, values)
            result.flat[slots] = means
            if differs.any():
                self._report_variation(sources[places[2][differs][0]], rows[differs][0])
        result[np.arange(self.shape[1]) >= self.layout.timeline.lengths[:, None]] = 0.0
        if np.isnan(result[:, dropped:]).any():
            group, step, at = np.argwhere(np.isnan(result[:, dropped:]))[0]
            raise self._gap(sources[at], group, step + dropped)
        return np.ascontiguousarray(result[:, dropped:])

    def locate(self, group: int, step: int | None, column: int) -> str:
        """Where a cell or a column of y is in the file."""
        source, hour = self.sources[column // self.hours], column % self.hours
        if step is not None:
            rows = self._rows(source, group, step)
            return self._where(source, rows[self.layout.hours[rows] == hour][0])
        names = self.layout.group_names
        hours = f", hour {hour}" if self.hours > 1 else ""
        return (
            self._where(source, None) + hours + (f", group {shown(names[group])}" if names else "")
        )

    def _source(self, name: str) -> _Source:
        if self.value is None or (name not in self.series and name in self.sheet.header):
            return _Source(name, self.sheet.header.find(name))
        return _Source(name, self.value, self.series.find(name))

    def _others(self, taken: set[tuple[int, int | None]]) -> list[_Source]:
        if self.value is None:
            header = enumerate(self.sheet.header.names)
            names = [name for at, name in header if name and (at, None) not in taken]
        else:
            names = self.layout.series_names
        sources = [source for source in map(self._source, names) if source[1:] not in taken]
        if not sources:
            raise DataError(f"{self.sheet.name} has nothing left to observe. Set `observed`.")
        return sources

    def _entries(
        self, sources: Sequence[_Source]
    ) -> Iterator[tuple[np.ndarray | int, np.ndarray, np.ndarray]]:
        """Positions among `sources`, rows and values. All series of a long table come at once."""
        positions = np.full(max(1, len(self.series.names)), -1)
        for at, source in enumerate(sources):
            if source.series is None:
                yield at, np.arange(len(self.sheet.rows)), self.numbers.read(source.column)
            elif positions[source.series] >= 0:
                raise DataError(f"The series {shown(source.name)} is listed twice.")
            else:
                positions[source.series] = at
        wanted = positions[self.layout.series] >= 0
        if self.value is not None and wanted.any():
            values = self.numbers.within(self.sheet.take(wanted)).read(self.value)
            yield positions[self.layout.series[wanted]], np.flatnonzero(wanted), values

    def _rows(self, source: _Source, group: int, step: int) -> np.ndarray:
        here = (self.layout.groups == group) & (self.layout.steps == step)
        if source.series is not None:
            here &= self.layout.series == source.series
        return np.flatnonzero(here)

    def _where(self, source: _Source, row: int | None) -> str:
        series = "" if source.series is None else f", series {shown(source.name)}"
        return self.sheet.where(row, source.column) + series

    def _report_variation(self, source: _Source, row: int) -> None:
        if self.hours == 1:
            raise self.sheet.error(
                row, source.column, "differs from this input in other rows of the same time."
            )
        self.sheet.notes.append(f"The input {shown(source.name)} is the mean of each day's hours.")

    def _gap(self, source: _Source, group: int, step: int) -> DataError:
        advice = "An input can have no gaps: fill it in, or narrow `start` and `end`."
        moment, rows = self.layout.moment(group, step), self._rows(source, group, step)
        if len(rows):
            return self.sheet.error(rows[0], source.column, f"is missing, at {moment}. {advice}")
        return DataError(f"{self._where(source, None)}: there is no row for {moment}. {advice}")


def _means(slots: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The slots that get a value, their means, and the values that differ from their slot's first.

    The mean is taken about the first value, so that equal values come out exactly.
    """
    seen = ~np.isnan(values)
    distinct, first, which = np.unique(slots[seen], return_index=True, return_inverse=True)
    deviations = np.zeros(len(values))
    deviations[seen] = values[seen] - values[seen][first][which]
    shift = np.bincount(which, deviations[seen]) / np.bincount(which)
    return distinct, values[seen][first] + shift, deviations != 0
