"""What a raw cell or row looks like: a value, a time, prose, or headings that are times."""

import re
from functools import lru_cache
from itertools import zip_longest

import numpy as np

from pyrossm.study.tables.date_parsing import YEAR, kind_of
from pyrossm.study.tables.numbers import is_number
from pyrossm.study.tables.reshaping import times_across
from pyrossm.study.tables.section import tidy
from pyrossm.study.tables.sheet import Row

_WORD = re.compile(r"[^\W\d_]{3}")
_FLAGGED_VALUE = re.compile(r"-?[0-9.,]+ [bcdefprsu]{1,3}")
_GAP_WORDS = ("null", "none", "nan", "true", "false")


@lru_cache(4096)
def is_datum(cell: str) -> bool:
    """A number, perhaps with a flag, or a time."""
    cell = cell.strip()
    return bool(
        re.search("[0-9]", cell)
        and (is_number(cell) or _FLAGGED_VALUE.fullmatch(cell) or kind_of(tidy(cell)))
    )


def is_time(row: Row, column: int) -> bool:
    """Whether a row has a time in a column."""
    return column < len(row) and bool(kind_of(tidy(row[column])))


def are_times(rows: list[Row], column: int) -> bool:
    """Whether most rows have a time in a column. Numbers must be close, as years are."""
    cells = [row[column].strip() for row in rows if is_time(row, column)]
    steps = np.abs(np.diff([int(cell) for cell in cells if YEAR.fullmatch(cell)]))
    return len(cells) > 0.8 * len(rows) and not (len(steps) and np.median(steps) > 1)


def is_word(cell: str) -> bool:
    """Whether a cell is text, and no mark of a gap."""
    return bool(_WORD.search(cell)) and not is_datum(cell) and cell.lower() not in _GAP_WORDS


def is_prose(words: Row) -> bool:
    """Whether a line that was split at spaces is a sentence."""
    return sum(map(is_word, words)) > 3 and 2 * sum(map(str.isalpha, words)) > len(words)


def stacked_names(years: Row, parts: Row) -> Row | None:
    """Names such as 2001 Q1 from a row of years, which may be merged, above one of their parts."""
    names, year = list(parts), ""
    for at, (above, part) in enumerate(zip_longest(years, parts, fillvalue="")):
        year = above.strip() or year
        if part[:1].isalpha() and YEAR.fullmatch(year) and kind_of(f"{year} {part}"):
            names[at] = f"{year} {part}"
    joined = [part for name, part in zip(names, parts, strict=True) if name != part]
    return names if len(joined) > max(len(set(joined)), 2, len(parts) / 2) else None


def count_filled(row: Row) -> int:
    """How many cells of a row are not empty."""
    return sum(bool(cell.strip()) for cell in row)


def heads_times(row: Row) -> bool:
    """Whether the numbers and times in a row are headings, as they run evenly in one direction."""
    family, times = times_across([cell.strip() for cell in row])
    others = [at for at, cell in enumerate(row) if at not in times and is_datum(cell)]
    texts = list(times.values())
    if len(others) > len(texts) / 4 or len(set(texts)) < max(2, len(texts) * 0.9):
        return False
    if family not in ("calendar", "#"):
        return False
    if not all(map(str.isdigit, texts)):
        return len(texts) > 2 or 0 not in times
    steps = np.diff(list(map(int, texts)))
    if family == "#":
        return bool((steps == 1).all()) and (texts[0] == "0" or len(texts) > 3 or not row[0])
    even = (np.abs(steps) == 1).all() or (np.median(np.abs(steps)) <= 10 and 0 not in times)
    return bool(even and ((steps > 0).all() or (steps < 0).all()))
