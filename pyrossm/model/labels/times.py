"""The times in a pandas index, whatever their type: their order, spacing and continuation."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from pyrossm.errors import DataError
from pyrossm.warning import warn

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")
_ROUNDING = 0.15
"""How far a gap between decimal times may be from the mean gap, as in 1990.08, 1990.17, 1990.25."""
_CLOSURE = np.timedelta64(5, "D")
"""The longest break in the times of a forecast that passes for holidays: Easter and its nights."""


def each_index(function: Any, *indexes: Any) -> Any:
    """`function` of indexes, series by series if any is a list of them. None if any result is."""
    count = max((len(index) for index in indexes if isinstance(index, list)), default=0)
    if not count:
        return function(*indexes)
    lists = (index if isinstance(index, list) else [index] for index in indexes)
    columns = (each * count if len(each) == 1 else each for each in lists)
    found = [function(*each) for each in zip(*columns, strict=True)]
    return None if any(index is None for index in found) else found


def as_times(index: Any) -> Any:
    """An index as numbers, dates, periods or durations. None if its labels are not times."""
    if index is None:
        return None
    import pandas as pd

    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return index
    if isinstance(index, pd.MultiIndex):
        levels = _varying_levels(index)
        return as_times(levels[0]) if len(levels) == 1 else None
    if isinstance(index, pd.IntervalIndex):
        return index.left
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iuf":
        return index
    values = index.astype(object)
    kind = pd.api.types.infer_dtype(values, skipna=True)
    with suppress(ValueError, TypeError, OverflowError):
        if kind in _NUMBERS:
            return pd.Index(pd.to_numeric(values))
        if kind in ("date", "datetime", "datetime64"):
            return _dates(values)
        if kind in ("period", "timedelta"):
            return pd.PeriodIndex(values) if kind == "period" else pd.TimedeltaIndex(values)
        if kind == "string":
            return _from_text(values)
    return None


def _varying_levels(index: Any) -> list[Any]:
    levels = map(index.get_level_values, range(index.nlevels))
    return [level for level in levels if level.nunique(dropna=False) > 1]


def _dates(values: Any) -> Any:
    """Dates with several offsets from UTC, as across a change of the clocks, come in UTC."""
    import pandas as pd

    zones = {str(getattr(value, "tzinfo", None)) for value in values}
    return pd.to_datetime(values, utc=len(zones) > 1)


def _from_text(text: Any) -> Any:
    """Only text that starts with the year, which cannot be read in two ways."""
    import pandas as pd

    def all_like(pattern: str) -> bool:
        return all(part.str.fullmatch(pattern).all() for part in (known[:1], known))

    known, day = text.dropna(), r"\d{4}[-/]\d\d[-/]\d\d"
    if all_like(r"[12]\d{3}(\.\d+)?"):
        return pd.Index(pd.to_numeric(text))
    for pattern, frequency in ((r"\d{4}-?Q[1-4]", "Q"), (r"\d{4}-(0[1-9]|1[0-2])", "M")):
        if all_like(pattern):
            return pd.PeriodIndex(text, freq=frequency)
    if all_like(day + r"([T ][\d:.]+)?"):
        return pd.to_datetime(text, format="ISO8601")
    if all_like(day + r"[T ][\d:.]+(Z|[-+][\d:]+)"):
        return pd.to_datetime(text, format="ISO8601", utc=True)
    return None


def is_numeric(times: Any) -> bool:
    return times is not None and times.dtype.kind in "iuf"


def is_calendar(times: Any) -> bool:
    """Whether times are dates or years, and so cannot be row numbers or the codes of groups."""
    return times is not None and (not is_numeric(times) or 1500 < times.min() <= times.max() < 2500)


def holds_times(index: Any) -> bool:
    """Whether an index holds dates, durations or decimals. Whole numbers may only name rows."""
    times = as_times(index)
    return times is not None and times.dtype.kind not in "iu"


def counts_rows(index: Any, first: int = 0) -> bool:
    """Whether an index only numbers the rows from `first`, as pandas' default does from 0."""
    if index.dtype.kind not in "iu" or index.hasnans or (len(index) and index[0] != first):
        return False
    return np.array_equal(index, np.arange(first, first + len(index)))


def is_default(index: Any, first: int = 0) -> bool:
    """Whether an index is pandas' own numbering of a table's rows, from row `first` on."""
    return getattr(index, "step", None) == 1 and index.start == first


def check_order(index: Any, name: str) -> None:
    """Refuse times that are missing, repeated or out of order. `name` says whose they are."""
    times = as_times(index)
    if times is None and index.nlevels > 1:
        levels = [as_times(level) for level in _varying_levels(index)]
        for level in filter(is_calendar, levels[1:]):
            if not level.is_monotonic_increasing:
                raise DataError(
                    f"The times in the index of {name} start again, so it holds several series. "
                    "Pass a list with one item for each."
                )
        if all(level is not None for level in levels) and levels:
            times = type(index).from_arrays(levels)
        elif levels and is_calendar(levels[0]):
            times = levels[0][np.append(True, levels[0][1:] != levels[0][:-1])]
    if times is None:
        return
    if times.nlevels == 1 and times.hasnans:
        raise DataError(f"Row {times.isna().argmax()} of {name} has no time in the index.")
    if times.has_duplicates:
        time = (index if len(index) == len(times) else times)[times.duplicated()][0]
        raise DataError(f"The time {time} appears twice in the index of {name}.")
    if not times.is_monotonic_increasing:
        raise DataError(
            f"The index of {name} is not in increasing order: sort it with `sort_index()`."
        )


def rows_at(index: Any, wanted: Any) -> np.ndarray:
    """The row of `index` that has each label of `wanted`, or -1 where there is not just one."""
    if index.dtype == wanted.dtype and index.equals(wanted):
        return np.arange(len(index))
    alike = _alike(as_times(index), as_times(wanted))
    have, need = alike or (x.to_flat_index().astype(object) for x in (index, wanted))
    if have.has_duplicates and have.equals(need):
        return np.arange(len(need))
    if have.has_duplicates or need.has_duplicates or not len(have):
        return np.full(len(need), -1)
    if "f" not in (have.dtype.kind, need.dtype.kind) or have.hasnans:
        return have.get_indexer(need)
    order = have.argsort()
    have = have[order].astype(float)
    tolerance = 1e-3 * np.diff(have).min() if len(have) > 1 else min(1e-9 * abs(have[0]), 1e-5)
    at = have.get_indexer(need.astype(float), method="nearest", tolerance=tolerance)
    return np.where(at < 0, -1, order[at])


def _alike(first: Any, second: Any) -> tuple[Any, Any] | None:
    """Two sets of times in one type, or None if they cannot be compared."""
    if first is None or second is None:
        return None
    if first.dtype.kind == second.dtype.kind == "M":
        if (first.tz is None) != (second.tz is None):
            return None
        return first, second if first.tz is None else second.tz_convert(first.tz)
    periods = [x for x in (first, second) if hasattr(x, "to_timestamp")]
    if periods:
        first, second = (
            x.tz_localize(None).to_period(periods[0].freq) if x.dtype.kind == "M" else x
            for x in (first, second)
        )
    same = first.dtype == second.dtype or first.dtype.kind == second.dtype.kind == "m"
    return (first, second) if same or (is_numeric(first) and is_numeric(second)) else None


def same_kind(first: Any, second: Any) -> bool:
    """Whether two indexes both hold numbers, both hold dates or the like, or both other labels."""
    times = as_times(first), as_times(second)
    return len({(x is None, is_numeric(x)) for x in times}) == 1


def describe_time(index: Any, row: int) -> str:
    """A label, with what would tell it from another that prints alike."""
    time = index[row]
    return (
        f"{time} (no time zone)" if index.dtype.kind == "M" and time.tzinfo is None else str(time)
    )


def check_rows(name: str, own: Any, index: Any, whose: str, first_row: int = 0) -> None:
    """Refuse the times `own` of `name`, unless they start with those of `index`, in order.

    Row numbers, which `index` counts from `first_row`, and labels of two kinds go by position.
    """
    if own is None or index is None or counts_rows(own) or counts_rows(index, first_row):
        return
    if len(own) < len(index) or not same_kind(own, index):
        return
    wrong = np.flatnonzero(rows_at(own, index) != np.arange(len(index))).tolist()
    if wrong:
        row = next((k for k in wrong if _differs(own, index, k)), wrong[0])
        raise DataError(
            f"{name} has the time {describe_time(own, row)} where {whose} has "
            f"{describe_time(index, row)}. Align them, or give {name} as an array."
        )


def is_uneven(index: Any) -> bool:
    """Whether an index, or any in a list, holds times that are unevenly spaced."""
    if isinstance(index, list):
        return any(map(is_uneven, {id(each): each for each in index}.values()))
    times = as_times(index)
    if times is None or len(times) < 3:
        return False
    if times.dtype.kind == "f":
        gaps = np.diff(times)
        return not (abs(gaps - gaps.mean()) <= _ROUNDING * gaps.mean()).all()
    return following(times, 1) is None


def continuation(past: Any, given: Any, name: str, holidays: bool = False) -> Any:
    """The times of the rows after `past`, in the type of `past` where it can be continued.

    Args:
        given: the times that those rows came with, which must be the next ones.
        name: what a message calls their owner.
        holidays: let them skip business days, and with a warning move by a few days otherwise.
    """
    before, after, steps = as_times(past), as_times(given), len(given)
    if before is None:
        both = past.append(given)
        if both.has_duplicates:
            raise DataError(f"{name} has {both[both.duplicated()][0]}, which the data have too.")
        check_order(both, f"the data followed by {name}")
        return given
    # One row of a MultiIndex does not show which of its levels holds the times.
    if given.nlevels == past.nlevels > 1:
        before = as_times(past.append(given))
        before, after = (None, None) if before is None else (before[:-steps], before[-steps:])
    # Days repeat when they are read as months.
    if (alike := _alike(before, after)) is None or alike[0].has_duplicates:
        raise DataError(
            f"{name} starts at {describe_time(given, 0)}, which cannot be compared with the "
            f"data's last time, {describe_time(past, -1)}. Give both one type of index."
        )
    expected = following(before, steps)
    if expected is not None and not (holidays and getattr(expected, "freqstr", None) == "B"):
        for row in np.flatnonzero(rows_at(after, expected) != np.arange(steps))[:1]:
            row = next((k for k in range(row, steps) if _differs(after, expected, k)), row)
            problem = f"{name} has the time {given[row]} where {expected[row]} should follow."
            if holidays and _moved_by_holidays(*alike, expected):
                warn(f"{problem} Each row is still taken as one step.")
                return given
            raise DataError(
                f"{problem} New rows must come straight after the data, with a row for any time "
                "that is skipped."
            )
        own = following(past, steps)
        return given if own is None else own
    check_order(given, name)
    if not alike[0][-1] < alike[1][0]:
        raise DataError(f"{name} starts at {given[0]}, but the data run to {past[-1]}.")
    if before.dtype.kind == "f" and not is_uneven(before) and is_uneven(before.append(after)):
        raise DataError(
            f"{name} runs from {given[0]} to {given[-1]}, which does not keep the spacing of the "
            f"data up to {past[-1]}. Give a row for any time that is skipped."
        )
    return alike[1].rename(given.name) if past.dtype.kind == alike[1].dtype.kind == "M" else given


def _moved_by_holidays(before: Any, after: Any, expected: Any) -> bool:
    """Whether dates keep their spacing but for closures of a night or of a few days."""
    if not before.dtype.kind == after.dtype.kind == "M":
        return False
    gaps, usual = (x - before[-1:].append(x[:-1]) for x in (after, expected))
    return bool(((2 * gaps > usual) & (abs(gaps - usual) <= _CLOSURE)).all())


def _differs(first: Any, second: Any, row: int) -> bool:
    return rows_at(first[row : row + 1], second[row : row + 1])[0] < 0


def following(index: Any, steps: int) -> Any:
    """The `steps` times after an evenly spaced index, or None if it has no even spacing."""
    if index is None:
        return None
    import pandas as pd

    if index.inferred_type == "date":
        days = following(pd.DatetimeIndex(index), steps)
        return None if days is None else pd.Index(days.date, name=index.name)
    if isinstance(index, pd.DatetimeIndex):
        spacing = _spacing(index)
        if spacing is None:
            return None
        dates = pd.date_range(index[-1], periods=steps + 1, freq=spacing, unit=index.unit)
        return dates[1:].rename(index.name)
    if isinstance(index, pd.RangeIndex):
        first = index[-1] + index.step
        return pd.RangeIndex(first, first + steps * index.step, index.step, name=index.name)
    periods = isinstance(index, pd.PeriodIndex)
    if not periods and index.dtype.kind not in "iufm":
        return None
    ticks = index.asi8 if periods else index.to_numpy()
    gaps = np.diff(ticks) if len(ticks) > 1 else np.ones(1, ticks.dtype)
    step = gaps.mean() if ticks.dtype.kind == "f" else gaps[0]
    if not step:
        return None
    slack = 0.0
    if ticks.dtype.kind == "f":  # large time stamps are rounded coarsely
        slack = max(1e-6, min(2 * np.spacing(abs(ticks).max()) / abs(step), 0.01))
    if not (abs(gaps / step - 1) <= slack).all():
        return None
    ahead = ticks[-1] + step * np.arange(1, steps + 1)
    if periods:
        return pd.PeriodIndex.from_ordinals(ahead, freq=index.freq, name=index.name)
    if ticks.dtype.kind == "f":
        ahead = ahead.round(9 - math.floor(math.log10(abs(step))))
    return pd.Index(ahead, name=index.name)


def _spacing(index: Any) -> Any:
    import pandas as pd

    known = index.freq or pd.DatetimeIndex(index, freq="infer").freq
    if known is not None or len(index) < 2:
        return known
    months = np.unique(np.diff(12 * index.year + index.month))
    if len(months) == 1 and months[0] > 0:
        if index.is_month_end.all():
            return pd.offsets.MonthEnd(int(months[0]))
        if index.day.nunique() == 1:
            return pd.DateOffset(months=int(months[0]), day=int(index[-1].day))
    gaps = (index[1:] - index[:-1]).unique()
    return gaps[0] if len(gaps) == 1 else None
