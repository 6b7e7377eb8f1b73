"""Where the table is among a file's rows: its comments, titles, header, units and footer."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from pyrossm.study import limits
from pyrossm.study.tables.date_parsing import YEAR, kind_of
from pyrossm.study.tables.detection.cells import (
    are_times,
    count_filled,
    heads_times,
    is_datum,
    is_prose,
    is_time,
    is_word,
    stacked_names,
)
from pyrossm.study.tables.detection.times import names_time
from pyrossm.study.tables.formats import row_streams
from pyrossm.study.tables.numbers import FLAGGED, is_missing, is_number
from pyrossm.study.tables.reshaping import times_across
from pyrossm.study.tables.rows import find_header, first_rows, is_blank, is_comment, uncommented
from pyrossm.study.tables.section import tidy
from pyrossm.study.tables.sheet import Request, Row, by_position, shown

_MOST_COMMENTS = 10_000
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_TOTAL = re.compile(r"(grand )?total|sum|mean|average", re.IGNORECASE)


@dataclass
class _Table:
    """The table that one way of cutting a file finds. Rows are counted from 0.

    `anchor` is the first column of numbers or times, `timed` the first of times, and `score`
    counts the rows of data.
    """

    keys: dict[str, Any]
    stream: Callable[[], Iterator[Row]]
    head: list[Row]
    comment: str
    start: int = 0
    header: int | None = None
    anchor: int = 0
    timed: int | None = None
    width: int = 0
    score: int = 0
    wide: bool = False

    @classmethod
    def of(cls, keys: dict[str, Any], stream: Callable[[], Iterator[Row]]) -> "_Table":
        rows, head = stream(), []
        comment = "%" if sum(is_comment(row, "%") for row in islice(stream(), 3)) > 1 else "#"
        for row in islice(rows, _MOST_COMMENTS):
            head.append(row)
            if not (is_blank(row) or is_comment(row, comment)):
                break
        table = cls(keys, stream, head + first_rows(rows), comment)
        table.find_body()
        return table

    def find_body(self) -> None:
        head, spaces = self.head, self.keys.get("delimiter") == " "
        data = {
            at: [column for column, cell in enumerate(row) if is_datum(cell)]
            for at, row in enumerate(head)
            if not (is_comment(row, self.comment) or (spaces and is_prose(row)))
        }
        data = {at: columns for at, columns in data.items() if columns}
        if not data:
            return
        weights: Counter[int] = Counter()
        for columns in data.values():
            weights[columns[0]] += len(columns)
        # Of equals the last, as titles and metadata come first.
        self.anchor = max(reversed(weights), key=weights.__getitem__)
        bulk = [at for at, columns in data.items() if columns[0] == self.anchor]
        self.width = Counter(len(head[at]) for at in reversed(bulk)).most_common(1)[0][0]
        self.score = len(data)
        late = [head[at] for at in bulk[len(bulk) // 2 :][:20]]
        self.timed = next((x for x in data[bulk[-1]][:20] if are_times(late, x)), None)
        between = range(bulk[-2:][0], bulk[-1])
        if self.timed == 0 and any(at in data and not head[at][0] for at in between):
            self.timed = None  # a year that is written only in its first row
        self.start = next((at for at in data if self.is_body(head[at])), bulk[0])
        full = [at for at in data if len(head[at]) >= self.width - 1]
        wide = [at for at in full if at <= max(self.start, full[0])]
        wide = [at for at in wide if heads_times(head[at])]
        below = [head[at] for at in data if wide and at > wide[0]]
        named = self.find_header()
        # Under a row of names, values such as 1, 2, 3, 4 are data.
        stacked = (
            at + 1 for at in list(data)[:5] if stacked_names(head[at], (head[at + 1 :] or [[]])[0])
        )
        if parts := next(stacked, None):
            self.header, self.start, self.wide = parts, min(parts + 1, len(head) - 1), True
        elif below and not heads_times(below[0]) and (named is None or named < wide[0] - 1):
            self.header, self.start, self.wide = wide[0], wide[0] + 1, True
            first = min(times_across(self.names(wide[0]))[1], default=0)
            units = head[self.start][first:]
            self.start += any(map(is_word, units)) and not any(map(is_datum, units))
        else:
            self.header = named

    def is_body(self, row: Row, last: bool = False) -> bool:
        """Whether a row holds data. The `last` ones may be cut short, as a running year is."""
        if self.wide:
            return count_filled(row) > 1 and (len(row) >= self.width - 1 or any(map(is_datum, row)))
        if len(row) <= (self.timed or self.anchor):
            return False
        if self.timed is not None and not re.search("[0-9]", row[self.timed]):
            return False
        words = any(is_word(row[at]) for at in (self.anchor, self.timed or self.anchor))
        total = self.timed and _TOTAL.fullmatch(row[0].strip())
        if (words or total) and not (self.timed and is_time(row, self.timed)):
            return False
        if self.keys.get("delimiter") == " ":
            prose = sum(map(is_word, row[self.anchor :]))
            long = 2 * len(row) > self.width or (last and len(row) > 1 and not prose)
            return long and (len(row) == self.width or 2 * prose < len(row))
        return len(row) > 1 or self.width < 3

    @cached_property
    def body(self) -> list[Row]:
        """The first rows of data."""
        rows = [row for row in self.head[self.start :] if not is_comment(row, self.comment)]
        return list(filter(self.is_body, rows)) or [self.head[self.start]]

    def is_named(self) -> bool:
        """Whether there is a header, and no number lies beyond it."""
        if self.header is None:
            return False
        width = len(self.columns() or self.names(self.header))
        return not any(is_datum(cell) for row in self.body for cell in row[width:])

    def names(self, at: int) -> Row:
        row = uncommented(self.head[at], self.comment, self.keys.get("delimiter"))
        return list(map(tidy, row))

    def find_header(self) -> int | None:
        """Of the full rows just above the data, the first that names a time; else the first."""
        body = [row for row in self.head[self.start :] if self.is_body(row)] or [[""]]
        widths, spaces = set(map(len, body)), self.keys.get("delimiter") == " "
        widest = max((at for row in body for at, x in enumerate(row, 1) if x.strip()), default=1)
        found: dict[int, tuple[bool, int, bool, bool]] = {}
        for at in reversed(range(max(0, self.start - limits.MAX_TITLE_ROWS), self.start)):
            names = self.names(at)
            if is_blank(names) and found:
                break
            timed = any(map(names_time, names[: self.anchor + 3]))
            data = [x for x in names if is_datum(x) or (x[:1].isdigit() and FLAGGED.fullmatch(x))]
            # Depths or maturities, such as 10 and 2 Yr, may be names beside that of a time.
            beside = at == self.start - 1 and len(names) > 2 and names_time(names[0])
            beside &= all(kind_of(name) in ("", "year") for name in data)
            if is_blank(names) or (2 * len(data) >= count_filled(names) and not beside):
                continue
            fits = len(names) in widths or (len(names) + 1 in widths and self.has_row_names(names))
            if is_comment(self.head[at], self.comment):
                # Prose may have as many words as the table has columns.
                fits &= (timed or not spaces) and at >= self.start - 3 and self.width > 1
            elif not spaces:
                fits |= len(names) >= widest
            filled = min(count_filled(names[:widest]), widest)
            if fits and (2 * filled >= widest or timed):
                plain = not is_comment(self.head[at], self.comment)
                found[at] = plain, filled + (not names[0]), timed, ": " not in names[0]
        return max(reversed(found), key=found.__getitem__, default=None)

    def has_row_names(self, names: Row) -> bool:
        """Whether a header may lack a cell for the first column, as R writes it."""
        # With commas, the cell too many may come from a decimal comma.
        commas = self.keys.get("delimiter") == ","
        return not commas or not (names_time(names[0]) or is_number(self.head[self.start][0]))

    def columns(self) -> Row | None:
        """Names for the columns, if the header does not give each a name of its own."""
        body = self.body
        if self.header is None:
            width = max(at for row in body for at, cell in enumerate(row, 1) if cell.strip())
            years = [row[0].strip() for row in body if YEAR.fullmatch(row[0].strip())]
            grid = width in (13, 14) and len(set(years)) > 0.9 * len(body)
            return ["year", *_MONTHS, "annual"][:width] if grid else None
        names = given = self.names(self.header)
        names = (self.header and stacked_names(self.head[self.header - 1], names)) or names
        if all(len(row) == len(names) + 1 for row in body[:-1] or body) and any(
            row[-1] for row in body
        ):
            names = [by_position(0)] * self.has_row_names(names) + names
        under = [self.names(at) for at in range(self.header + 1, self.start)]
        if (
            under
            and names_time(first := under[-1][0] if under[-1] else "")
            and not names_time(names[0])
        ):
            names = [first, *names[1:]] if count_filled(under[-1]) == 1 else names
        initials = "".join(name.upper() if len(name) == 1 else " " for name in names)
        if (at := initials.find("FMAMJJASOND")) > 0:
            names = [*names[: at - 1], *_MONTHS, *names[at + 11 :]]
        counts, seen = Counter(names), Counter[str]()
        second = under[0] if under and len(under[0]) == len(names) else [""] * len(names)
        names = [
            f"{x} {y}".strip() if x and counts[x] > 1 else x
            for x, y in zip(names, second, strict=True)
        ]
        for at, name in enumerate(names):
            seen[name] += 1
            names[at] = f"{name}_{seen[name]}" if name and seen[name] > 1 else name
        return None if names == given else names

    def rest(self) -> dict[str, Any]:
        """The keys for what lies among the data and after them: comments, flags and a footer."""
        header = None if self.header is None else self.head[self.header]
        width = len(self.columns() or header or ()) or limits.MAX_COLUMNS
        keys: dict[str, Any] = {}
        after, gap, ended, beyond = 0, False, False, set[str]()
        for row in islice(self.stream(), self.start, None):
            if is_blank(row):
                gap = True
            elif is_comment(row, self.comment) and not any(map(is_datum, row[1:2])):
                keys["comment"] = self.comment
            elif ended or not (self.is_body(row, not after) or row == header):
                # Text after an empty row ends the table, though another may follow.
                after, ended = after + 1, ended or (gap and not any(map(is_datum, row[1:])))
            else:
                after, gap = 0, False
                beyond.update(filter(None, map(str.strip, row[width:])))
        if (
            beyond
            and len(beyond) < 4
            and not any(map(is_datum, beyond))
            and "delimiter" in self.keys
        ):
            keys["flags"] = sorted(beyond)
        return keys | ({"skip_footer": after} if after else {})


def find_table(raw: bytes, name: str) -> tuple[dict[str, Any], list[str]]:
    """The keys that pick out a file's table, and notes on what they leave out."""
    tables = [_Table.of(*way) for way in row_streams(raw, name)]
    most = max((table.score for table in tables), default=0)
    if not most:
        return {}, []
    # A sheet of notes has few rows of numbers, and so has a file cut at the wrong character.
    table = max(tables, key=lambda x: (2 * x.score > most, x.is_named(), x.width > 1))
    head, header, start = table.head, table.header, table.start
    keys: dict[str, Any] = {}
    notes = []
    above = [at for at in range(start if header is None else header) if not is_blank(head[at])]
    titles = [at for at in above if not is_comment(head[at], table.comment)]
    rest = table.rest()
    commented = header is not None and is_comment(head[header], table.comment)
    if (
        "comment" in rest
        or len(titles) < len(above)
        or (commented and table.keys.get("delimiter") == " ")
    ):
        keys["comment"] = table.comment
        notes.append(f"Rows that begin with `{table.comment}` are comments, and were left out.")
    if titles:
        first = shown(" ".join(filter(None, head[titles[0]])))
        notes.append(f"The titles down to row {titles[-1] + 1} were left out: {first}.")
    if header is None:
        keys |= {"skip_rows": titles[-1] + 1} if titles else {}
        keys["header"] = False
    else:
        under = [row for row in head[header + 1 : start] if not is_blank(row)]
        under = [row for row in under if not is_comment(row, keys.get("comment"))]
        while under and is_missing(np.array([x.strip() for x in under[-1]], object)).all():
            under.pop()
        elsewhere = find_header(head[header : header + 20], Request())[1]
        if titles or under or commented or table.wide or elsewhere:
            keys["header"] = header + 1
        keys |= {"skip_after_header": len(under)} if under else {}
    if columns := table.columns():
        keys |= {"header": header is not None and header + 1, "columns": columns}
    if header is None:
        guess = (
            "taken for a year and its months" if columns else "called column1, column2 and so on"
        )
        notes.append(f"There is no header, so the columns are {guess}. `columns` names them.")
    keys |= rest
    if "sheet" in table.keys:
        notes.append(f"The workbook has {len(tables)} sheets. `sheet` chooses another.")
    plain = not keys and table.keys == {"delimiter": ","}
    return {} if plain else table.keys | keys, notes
