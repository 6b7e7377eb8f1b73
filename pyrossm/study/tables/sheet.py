"""The cells under a file's header, whatever the file's format."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, islice

import numpy as np
import pandas as pd

from pyrossm.errors import DataError, suggest
from pyrossm.study import limits
from pyrossm.study.tables.section import tidy

Row = list[str]
# Few enough that the lists of a block are gone before the garbage collector walks the heap.
_CELLS_AT_ONCE = 4000
_HEAD_CELLS = 30_000
_NUMBER_LIKE = re.compile(r"[-+\u2212]?[.,]?\d[\d.,:/ eE+-]*")
_WORD = re.compile(r"[^\W\d_]{2}")


def name_key(name: str) -> str:
    """What remains of a name when letter case and spacing are ignored."""
    return re.sub(r"[ _]", "", tidy(name).casefold().lstrip("#"))


def shown(value: object) -> str:
    """A cell's content, short enough for a message."""
    text = " ".join(str(value).splitlines())
    return f"`{text[:60]}...`" if len(text) > 60 else f"`{text}`"


class Names:
    """Looks a name up as it is spelled, and failing that without case and spacing."""

    def __init__(self, names: Sequence[str], kind: str, source: str) -> None:
        self.names, self.kind, self.source = names, kind, source
        self.by_key: dict[str, list[int]] = {}
        for position, name in enumerate(names):
            self.by_key.setdefault(name_key(name), []).append(position)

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
                f"{second}. Rename one."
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
            at for at, name in enumerate(header) if self.everything or name_key(name) in self.keys
        ]


@dataclass(frozen=True, eq=False)
class Sheet:
    """Columns by their position in the header: arrays of text, or of numbers from a typed file.

    `rows` numbers the rows as a spreadsheet would. `filled` counts each row's non-empty cells,
    and `sample` holds the first rows, both over all columns, kept or not.
    """

    name: str
    header: Names
    cells: dict[int, np.ndarray]
    rows: np.ndarray
    filled: np.ndarray
    sample: Sequence[Row] = ()
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)

    def take(self, keep: np.ndarray) -> "Sheet":
        """The sheet with only the rows where `keep` is true."""
        if keep.all():
            return self
        cells = {column: values[keep] for column, values in self.cells.items()}
        return replace(self, cells=cells, rows=self.rows[keep], filled=self.filled[keep])

    def texts(self, column: int) -> tuple[np.ndarray, list[str]]:
        """A column's distinct texts in order of appearance, and which of them each row holds."""
        codes, values = pd.factorize(self.cells[column], use_na_sentinel=False)
        texts = np.array([tidy(str(value)) if value == value else "" for value in values], object)
        merged, distinct = pd.factorize(texts)
        return merged[codes], list(distinct)

    def where(self, row: int | None, column: int) -> str:
        place = "" if row is None else f", row {self.rows[row]}"
        return f"{self.name}{place}, column {shown(self.header.names[column])}"

    def error(self, row: int, column: int, problem: str) -> DataError:
        """An error about one cell, whose content is the subject of `problem`."""
        value = self.cells[column][row]
        subject = "an empty cell" if value == "" or value != value else shown(value)
        return DataError(f"{self.where(row, column)}: {subject} {problem}")


def find_header(head: Sequence[Row], request: Request) -> tuple[tuple[int, int, int], int]:
    """How well the first rows of a file suit the request, and which of them is the header.

    The header has the most of the requested names. Of equals, it is the fullest row above the
    first row with a number, and the last such row.
    """
    filled = [sum(bool(cell.strip()) for cell in row) for row in head]
    if not any(filled):
        return (-1, 0, 0), 0
    top = next(at for at, count in enumerate(filled) if count)
    usual = float(np.median([count for count in filled if count]))
    numeric = (
        at
        for at in range(top + 1, len(head))
        if max(filled[:at]) >= usual - 1
        and (max(filled[:at]) > 1 or usual < 2)
        and any(_NUMBER_LIKE.fullmatch(cell.strip()) for cell in head[at])
    )
    first_data = next(numeric, top + 1)
    best = (-1, False, 0, 0)
    for at in range(top, len(head)):
        if at >= first_data and best[0] == len(request.keys):
            break
        above = at < first_data
        best = max(
            best, (request.matches(head[at]), above, filled[at] * above, at if above else -at)
        )
    at = abs(best[3])
    width = len(head[at])
    alike = sum(len(row) == width for row in head[at + 1 :]) if width > 1 else 0
    return (best[0], alike, filled[at]), at


def first_rows(rows: Iterator[Row]) -> list[Row]:
    """The rows in which the header is looked for."""
    head: list[Row] = []
    cells = 0
    for row in islice(rows, limits.MAX_TITLE_ROWS):
        head.append(row)
        cells += len(row)
        if cells > _HEAD_CELLS and len(head) >= 10:
            break
    return head


def collect(name: str, rows: Iterator[Row], request: Request, delimiter: str | None) -> Sheet:
    """The sheet in a stream of rows. A `delimiter` says that the rows were lines of text."""
    head = first_rows(rows)
    (score, _, _), at = find_header(head, request)
    if score < 0:
        raise DataError(f"{name} is empty: its first {limits.MAX_TITLE_ROWS} rows have no header.")
    limits.check(len(head[at]), limits.MAX_COLUMNS, f"{name} has {{}} columns")
    header = [tidy(cell) for cell in head[at]]
    if not score and all(map(_NUMBER_LIKE.fullmatch, filter(None, header))):
        raise DataError(f"{name} has no header: row {at + 1} holds numbers. Add a row of names.")
    if delimiter not in (None, ",") and _has_row_names(header, head[at + 1 :]):
        header.insert(0, "")
    keep = request.columns(header)
    rows = chain(head[at + 1 :], rows)
    parts: list[tuple[np.ndarray, ...]] = []
    count = at + 1
    while chunk := list(islice(rows, 1 + _CELLS_AT_ONCE // len(header))):
        parts.append(_block(chunk, count + 1, header, keep, name, delimiter))
        count += len(chunk)
        limits.check(count * len(header), limits.MAX_CELLS, f"{name} has at least {{}} cells")
    if not any(part[2].any() for part in parts):
        raise DataError(f"{name} has a header in row {at + 1} but no data under it.")
    cells, numbers, filled, widths = (np.concatenate(part) for part in zip(*parts, strict=True))
    sheet = Sheet(
        name,
        Names(header, "column", name),
        {column: cells[:, position] for position, column in enumerate(keep)},
        numbers,
        filled,
        head[at + 1 :],
        delimiter,
    )
    named = max(position for position, text in enumerate(header) if text or not position) + 1
    short = (widths < named) & (filled > 1)
    if delimiter and short.any():
        sheet.notes.append(
            f"Rows with fewer cells than the header ({short.sum():,}, from row "
            f"{numbers[short][0]}) were read as missing their last values."
        )
    return sheet


def _has_row_names(header: Row, body: Sequence[Row]) -> bool:
    """R's `write.table` numbers the rows, and gives that column no cell in the header."""
    rows = [row for row in body if row]
    return (
        len(rows) > 1
        and all(
            len(row) == len(header) + 1 and row[0] == str(number)
            for number, row in enumerate(rows, 1)
        )
        and any(row[-1].strip() for row in rows)
    )


def _block(
    chunk: list[Row], first: int, header: Row, keep: list[int], name: str, delimiter: str | None
) -> tuple[np.ndarray, ...]:
    """The kept cells of some rows, with each row's number, filled cells and width."""
    width = len(header)
    widths = np.fromiter(map(len, chunk), np.int64, len(chunk))
    for at in np.flatnonzero(widths != width).tolist():
        row = chunk[at]
        beyond = [cell for cell in row[width:] if cell.strip()]
        if beyond and delimiter:
            if not all(map(_WORD.search, filter(None, row))):
                raise DataError(
                    f"{name}, row {first + at}: {shown(beyond[0])} lies beyond the {width} columns "
                    f"of the header. Quote any cell that holds {delimiter!r}, or name the column."
                )
            row = [delimiter.join(row)]
        chunk[at] = row[:width] + [""] * (width - len(row))
    cells = np.array(list(map(str.strip, chain.from_iterable(chunk))), object).reshape(-1, width)
    # Empty lines and repeats of the header, as in joined files, are no rows of the table.
    repeat = cells[:, 0] == header[0]
    repeat[repeat] = (cells[repeat] == header).all(axis=1)
    real = ~repeat & ((widths > 0) | (width == 1) | (delimiter is None))
    cells = cells[real]
    # Equal texts share one string, which keeps a long table's repeated names small in memory.
    codes, distinct = pd.factorize(cells[:, keep].ravel())
    kept = distinct[codes].reshape(len(cells), len(keep))
    return kept, first + np.flatnonzero(real), cells.astype(bool).sum(axis=1), widths[real]
