"""From a stream of rows to a sheet: where the header is, and which rows are left out."""

import re
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import chain, islice

import numpy as np
import pandas as pd

from pyrossm.errors import DataError
from pyrossm.study import limits
from pyrossm.study.tables.section import DataSection, tidy
from pyrossm.study.tables.sheet import Names, Request, Row, Sheet, by_position, shown

# Few enough that the lists of a block are gone before the garbage collector walks the heap.
_CELLS_AT_ONCE = 4000
_HEAD_CELLS = 30_000
_NUMBER_LIKE = re.compile(r"[-+\u2212]?[.,]?\d[\d.,:/ eE+-]*")
_PLAIN_NUMBER = re.compile(r"[-+]?[0-9]*[.,]?[0-9]*")
_WORD = re.compile(r"[^\W\d_]{2}")
_LEFT_OUT: Row = []
"""Stands for a row that the config leaves out, so that the others keep their numbers."""


def find_header(head: Sequence[Row], request: Request) -> tuple[tuple[int, int, int], int]:
    """How well the first rows of a file suit the request, and which of them is the header.

    The header has the most of the requested names. Of equals, it is the fullest row above the
    first row with a number, and the last such row.
    """
    filled = [sum(bool(cell.strip()) for cell in row) for row in head]
    if not any(filled):
        return (-1, 0, 0), 0
    # One series under an unnamed index has a full header all the same.
    filled = [
        x + (len(row) == 2 and x == 1 and not row[0]) for x, row in zip(filled, head, strict=True)
    ]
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


def is_blank(row: Row) -> bool:
    return not any(map(str.strip, row))


def is_comment(row: Row, mark: str | None) -> bool:
    return bool(mark and row and row[0].lstrip().startswith(mark))


def uncommented(row: Row, mark: str | None, delimiter: str | None) -> Row:
    """The names in a header that is written as a comment."""
    if not is_comment(row, mark):
        return row
    first = row[0].strip().lstrip(mark)
    return [first] * bool(first or delimiter != " ") + row[1:]


def below_titles(rows: Iterator[Row], section: DataSection) -> tuple[int, Iterator[Row]]:
    """How many rows the config passes over at the top, and the others without their comments."""
    mark = section.comment
    for count, row in islice(enumerate(rows), section.rows_above, None):
        if section.header or not mark or not (is_blank(row) or is_comment(row, mark)):
            rest = (_LEFT_OUT if is_comment(row, mark) else row for row in rows) if mark else rows
            return count, chain([row], rest)
    return 0, iter(())


def _note(key: str, count: int, number: int, row: Row) -> str:
    rows = f"{count:,} rows from row {number}" if count > 1 else f"row {number}"
    return f"`{key}` left out {rows}: {shown(' '.join(filter(None, row)))}."


def _above_footer(rows: Iterator[Row], first: int, count: int, notes: list[str]) -> Iterator[Row]:
    """All but the last `count` rows that are not empty. The first row has the number `first`."""
    held: deque[tuple[int, Row]] = deque()
    filled = 0
    for number, row in enumerate(rows, first):
        held.append((number, row))
        filled += not is_blank(row)
        while held and (filled > count or is_blank(held[0][1])):
            filled -= not is_blank(held[0][1])
            yield held.popleft()[1]
    if held:
        notes.append(_note("skip_footer", filled, *held[0]))


def _below_units(
    rows: Iterator[Row], first: int, header: Row | None, count: int, notes: list[str]
) -> Iterator[Row]:
    """All but the repeats of the header, and `count` rows under it and under each repeat."""
    left, noted = count, False
    for number, row in enumerate(rows, first):
        if left and not is_blank(row):
            notes += [] if noted else [_note("skip_after_header", count, number, row)]
            left, noted, row = left - 1, True, _LEFT_OUT
        elif row == header:
            left, row = count, _LEFT_OUT
        yield row


def _header(
    name: str, head: list[Row], above: int, request: Request, section: DataSection, mark: str | None
) -> tuple[Row, int]:
    """The names of the columns, and how many of the first rows lie above the data."""
    (score, _, _), at = find_header(head, request)
    if section.header and (not head or is_blank(head[0])):
        raise DataError(f"{name} has nothing in row {section.header}, which `header` names.")
    if score < 0:
        rest = f" after row {section.rows_above}" * bool(section.rows_above)
        raise DataError(
            f"{name} is empty{rest}: its first {limits.MAX_TITLE_ROWS} rows have no header."
        )
    if section.columns:
        return list(map(tidy, section.columns)), int(bool(section.header))
    if section.header is False:
        width = max(at for row in head for at, cell in enumerate(row, 1) if cell.strip())
        return list(map(by_position, range(width))), 0
    at = 0 if section.header else at
    header = [tidy(cell) for cell in uncommented(head[at], section.comment, mark)] or [""]
    told = score or section.header or section.across
    if not told and all(map(_NUMBER_LIKE.fullmatch, filter(None, header))):
        raise DataError(
            f"{name} has no header: row {above + at + 1} holds numbers. Name the columns with "
            "`columns`."
        )
    if mark not in (None, ",") and _has_row_names(header, head[at + 1 :]):
        header.insert(0, "")
    return header, at + 1


def collect(
    name: str, rows: Iterator[Row], request: Request, section: DataSection, delimiter: str | None
) -> Sheet:
    """The sheet in a stream of rows. A `delimiter` says that the rows were lines of text."""
    above, rows = below_titles(rows, section)
    head = first_rows(rows)
    header, start = _header(name, head, above, request, section, delimiter)
    limits.check(len(header), limits.MAX_COLUMNS, f"{name} has {{}} columns")
    keep = request.columns(header)
    rows, count = chain(head[start:], rows), above + start
    notes: list[str] = []
    if section.skip_footer:
        rows = _above_footer(rows, count + 1, section.skip_footer, notes)
    if section.skip_after_header or section.columns:
        written = head[start - 1] if start else None
        rows = _below_units(rows, count + 1, written, section.skip_after_header or 0, notes)
    sample = list(islice(rows, len(head) - start))
    rows = chain(sample, rows)
    parts: list[tuple[np.ndarray, ...]] = []
    while chunk := list(islice(rows, 1 + _CELLS_AT_ONCE // len(header))):
        parts.append(_block(chunk, count + 1, header, keep, name, delimiter, section.flags or ()))
        count += len(chunk)
        limits.check(count * len(header), limits.MAX_CELLS, f"{name} has at least {{}} cells")
    if not any(part[2].any() for part in parts):
        raise DataError(f"{name} has no data under row {above + start}.")
    cells, numbers, filled, widths = (np.concatenate(part) for part in zip(*parts, strict=True))
    sheet = Sheet(
        name,
        Names(header, "column", name),
        {column: cells[:, position] for position, column in enumerate(keep)},
        numbers,
        filled,
        sample,
        delimiter,
        notes,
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
    """R's `write.table` numbers or names the rows, and gives that column no cell in the header."""
    rows = [row for row in body if row]
    names = [row[0] for row in rows]
    numbered = names == [str(number + 1) for number in range(len(rows))]
    named = len(set(names)) == len(rows) and not any(map(_PLAIN_NUMBER.fullmatch, names))
    return (
        len(rows) > 1
        and (numbered or named)
        and all(len(row) == len(header) + 1 for row in rows)
        and any(row[-1].strip() for row in rows)
    )


def _block(
    chunk: list[Row],
    first: int,
    header: Row,
    keep: list[int],
    name: str,
    delimiter: str | None,
    flags: Sequence[str],
) -> tuple[np.ndarray, ...]:
    """The kept cells of some rows, with each row's number, filled cells and width."""
    width = len(header)
    widths = np.fromiter(map(len, chunk), np.int64, len(chunk))
    real = (widths > 0) | (width == 1) | (delimiter is None)
    for at in np.flatnonzero(widths != width).tolist():
        row = chunk[at]
        real[at] &= row is not _LEFT_OUT
        beyond = [cell for cell in row[width:] if cell.strip() not in ("", *flags)]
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
    real &= ~repeat
    cells = cells[real]
    # Equal texts share one string, which keeps a long table's repeated names small in memory.
    codes, distinct = pd.factorize(cells[:, keep].ravel())
    kept = distinct[codes].reshape(len(cells), len(keep))
    return kept, first + np.flatnonzero(real), cells.astype(bool).sum(axis=1), widths[real]
