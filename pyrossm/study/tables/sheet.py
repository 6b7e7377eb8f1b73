"""The cells under a file's header, whatever the file's format."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pyrossm.errors import DataError, suggest
from pyrossm.study.tables.section import name_key, tidy

Row = list[str]


def shown(value: object) -> str:
    """A cell's content, short enough for a message."""
    text = " ".join(str(value).splitlines())
    return f"`{text[:60]}...`" if len(text) > 60 else f"`{text}`"


def listed(values: Iterable[object], most: int = 6) -> str:
    """The first few of some names or cells, for a message."""
    texts = list(map(shown, values))
    return ", ".join(texts[:most]) + f" and {len(texts) - most:,} more" * (len(texts) > most)


def by_position(column: int) -> str:
    """The name by which a config finds a column that has none."""
    return f"column{column + 1}"


class Names:
    """Looks a name up as it is spelled, and failing that without case and spacing."""

    def __init__(self, names: Sequence[str], kind: str, source: str) -> None:
        self.names, self.kind, self.source = names, kind, source
        self.by_key: dict[str, list[int]] = {}
        for position, name in enumerate(names):
            self.by_key.setdefault(name_key(name), []).append(position)
        for position, name in enumerate(names):
            if not name:
                self.by_key.setdefault(by_position(position), [position])

    def __contains__(self, name: str) -> bool:
        return name_key(name) in self.by_key

    def find(self, name: str) -> int:
        alike = self.by_key.get(name_key(name), [])
        found = [position for position in alike if self.names[position] == tidy(name)] or alike
        if not found:
            hint = suggest(name, [other[:80] for other in self.names if other])
            raise DataError(f"{self.source} has no {self.kind} {shown(name)}. {hint}")
        if len(found) > 1:
            first, second = (f"{shown(self.names[at])} (number {at + 1})" for at in found[:2])
            raise DataError(
                f"{self.source} has more than one {self.kind} called {shown(name)}: {first} and "
                f"{second}. Rename one{', as `columns` can' * (self.kind == 'column')}."
            )
        return found[0]


@dataclass(frozen=True)
class Request:
    """The names to look for in a header, and whether the other columns are needed too."""

    names: tuple[str, ...] = ()
    everything: bool = True

    @cached_property
    def keys(self) -> set[str]:
        return set(map(name_key, self.names))

    def matches(self, row: Row) -> int:
        return len(self.keys.intersection(map(name_key, row))) if self.keys else 0

    def columns(self, header: Sequence[str]) -> list[int]:
        return [
            at
            for at, name in enumerate(header)
            if self.everything or name_key(name) in self.keys or by_position(at) in self.keys
        ]


@dataclass(frozen=True, eq=False)
class Sheet:
    """Columns by their position in the header: arrays of text, or of numbers from a typed file.

    `rows` numbers the rows as a spreadsheet would. `filled` counts each row's non-empty cells,
    and `sample` holds the first rows, both over all columns, kept or not. For a column that was
    made from several, `headings` has the one that each cell came from.
    """

    name: str
    header: Names
    cells: dict[int, np.ndarray]
    rows: np.ndarray
    filled: np.ndarray
    sample: Sequence[Row] = ()
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)
    headings: dict[int, np.ndarray] = field(default_factory=dict)

    def take(self, keep: np.ndarray) -> "Sheet":
        """The sheet with only the rows where `keep` is true."""
        if keep.all():
            return self
        cells, headings = (
            {column: values[keep] for column, values in each.items()}
            for each in (self.cells, self.headings)
        )
        rows, filled = self.rows[keep], self.filled[keep]
        return replace(self, cells=cells, headings=headings, rows=rows, filled=filled)

    def title(self, column: int) -> str:
        """What a config calls a column."""
        return self.header.names[column] or by_position(column)

    def texts(self, column: int) -> tuple[np.ndarray, list[str]]:
        """A column's distinct texts in order of appearance, and which of them each row holds."""
        codes, values = pd.factorize(self.cells[column], use_na_sentinel=False)
        texts = np.array([tidy(str(value)) if value == value else "" for value in values], object)
        merged, distinct = pd.factorize(texts)
        return merged[codes], list(distinct)

    def lines(self, columns: Sequence[int]) -> np.ndarray:
        """A number for each row, in order of appearance, shared by rows that agree in `columns`."""
        if not columns:
            return np.zeros(len(self.rows), np.int64)
        frame = pd.DataFrame({at: pd.factorize(self.cells[at])[0] for at in columns})
        return frame.groupby(list(frame), sort=False).ngroup().to_numpy()

    def where(self, row: int | None, column: int) -> str:
        place = "" if row is None else f", row {self.rows[row]}"
        moved = row is not None and column in self.headings
        heading = self.headings[column][row] if moved else self.title(column)
        return f"{self.name}{place}, column {shown(heading)}"

    def error(self, row: int, column: int, problem: str) -> DataError:
        """An error about one cell, whose content is the subject of `problem`."""
        value = self.cells[column][row]
        subject = "an empty cell" if value == "" or value != value else shown(value)
        return DataError(f"{self.where(row, column)}: {subject} {problem}")
