"""What a column of numbers holds besides them: marks, flags, and numbers that stand for a gap."""

import re
from itertools import islice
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
    joined = len(odd) == len(counts) and not all(" " in cell for cell in flagged)
    if joined and len(flags) > 1 and flags[-1][0].isalpha():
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
    # So is a round number such as -200, if it recurs and nothing else is negative.
    negative = values[values < 0]
    if len(negative) > 1 and not np.ptp(negative) and negative[0] < -100 and not negative[0] % 100:
        suspect |= values < 0
    if suspect.all() or not suspect.any():
        return {}
    others, found = values[~suspect], {}
    for value, count in islice(
        zip(*np.unique(values[suspect], return_counts=True), strict=True), 50
    ):
        if _stands_apart(float(value), count, others):
            short = np.float32(value) if abs(value) < 1e38 and np.float32(value) == value else value
            found[str(value if value % 1 == 0 else short).removesuffix(".0")] = int(count)
    return found


def _stands_apart(value: float, count: int, others: np.ndarray) -> bool:
    """The shorter a number is, the more it takes to tell it from an outlier."""
    low, high = float(others.min()), float(others.max())
    gap, span = value - high if value > 0 else low - value, high - low
    if abs(value) > 1e19:
        return max(-low, high) < 1e13
    if len(others) < 2 and (value > -99 or count < 2):
        return False
    if value == 99 and count == 1 and not (others % 1).any():
        return gap > 5 * span and high < value / 2
    if value > 0:
        alone = value > 900 and len(others) > 5 and gap > 3 * span
        far = gap > value / 5 and (alone or (count > 1 and gap > 5 * span))
        return far or (high < value / 2 and gap > span)
    if round(value, 2) in _SMALL:
        rare = value != -1 or count > min(9, 2 * (others <= 3).sum())
        apart = low >= 0 or (gap > span and value < -1)
        return count > 1 and apart and rare and len(np.unique(others)) > 3
    return gap > -0.3 * value and (gap > 0.5 * span or low >= 0 or count > 1)
