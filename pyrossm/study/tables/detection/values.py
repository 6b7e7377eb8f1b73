"""What a column of numbers holds besides them: marks, flags, and numbers that stand for a gap."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyrossm.study.tables.numbers import FLAGGED, is_missing, is_number

_MOST_MARKS = 4
_MAGNITUDES = ("k", "K", "M", "B", "T", "bn", "mn")
_MARK = re.compile(r"(?![-+]?(?i:inf))\D{1,30}|[<>\u2264\u2265]=? ?[0-9.,]+")
_NINES = [9.0 * int("1" * length) for length in range(2, 11)]
_LARGE = [x + tail for x in _NINES for tail in (0, 0.9, 0.99, 0.999, 0.9999)]
_SENTINELS = np.round([*_LARGE, *(-x for x in _LARGE), -9.99, -9.999, -888, -8888, -7777], 4)
_SENTINELS = np.r_[_SENTINELS, -32768, -32767, 32767, 65535, -6999, -7999]
_SMALL = (-1, -9, -0.99, -9.9)
"""These are ordinary values too, unless they recur and nothing else is negative."""


class Contents(NamedTuple):
    """`text` is a cell that makes the column one of text, and `marks` stand in for numbers."""

    text: str | None
    marks: list[str]
    flags: list[str]


def contents(cells: np.ndarray) -> Contents:
    """What the cells of a column are. One that is mostly numbers is a column of numbers."""
    if cells.dtype != object:
        return Contents(None, [], [])
    counts = pd.Series(cells, dtype=object).value_counts(sort=False)
    counts = counts[~is_missing(counts.index.to_numpy(object))]
    odd = counts[[not (is_number(x) or x.lower() in ("true", "false")) for x in counts.index]]
    flagged = {}
    for cell in odd.index:
        match = len(cell) < 100 and FLAGGED.fullmatch(cell)
        if match and match[2] not in _MAGNITUDES and (match[1] == ":" or is_number(match[1])):
            flagged[cell] = match
    flags = sorted({match[2] for match in flagged.values()})
    # Without a plain number among them, cells such as 1a and 2b are names.
    if len(odd) == len(counts) and len(flags) > 1 and flags[-1][0].isalpha():
        flagged, flags = {}, []
    rest = [cell for cell in odd.index if cell not in flagged]
    marks = [cell for cell in rest if _MARK.fullmatch(cell)]
    numbers = len(counts) - len(rest)
    few = len(rest) == len(marks) <= min(_MOST_MARKS, numbers)
    if rest and not few and 2 * counts[rest].sum() >= counts.sum():
        return Contents(rest[0], [], [])
    colon = [":"] * any(match[1] == ":" for match in flagged.values())
    return Contents(None, sorted({*marks[:_MOST_MARKS], *colon}), flags)


def sentinels(values: np.ndarray) -> dict[str, int]:
    """The numbers such as -99.99 that lie far outside the other values, and their counts."""
    values = values[~np.isnan(values)]
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    suspect = np.isin(single, np.r_[_SENTINELS, _SMALL].astype(np.float32))
    suspect |= np.abs(values) > 1e19
    if not suspect.any() or (~suspect).sum() < 2:
        return {}
    others = values[~suspect]
    low, high, found = float(others.min()), float(others.max()), {}
    for value, count in list(zip(*np.unique(values[suspect], return_counts=True), strict=True))[
        :50
    ]:
        gap = low - value
        if abs(value) > 1e19:
            likely = max(-low, high) < 1e13
        elif value > 0:
            gap, span = value - high, high - low
            likely = (high < value / 2 and gap > span) or (
                count > 1 and gap > max(value / 5, 5 * span)
            )
        elif round(value, 2) in _SMALL:
            rare = value != -1 or count > min(9, (others <= 1).sum())
            apart = low >= 0 or (gap > high - low and value < -1)
            likely = count > 1 and apart and rare and len(np.unique(others)) > 3
        else:
            likely = gap > -0.3 * value and (gap > 0.5 * (high - low) or low >= 0 or count > 1)
        if likely:
            short = np.float32(value) if abs(value) < 1e38 and np.float32(value) == value else value
            found[str(value if value % 1 == 0 else short).removesuffix(".0")] = int(count)
    return found
