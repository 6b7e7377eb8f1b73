"""The times of rows in continuous time, which may have any spacing and may repeat."""

from typing import Any

import numpy as np
from torch import Tensor

from pyrossm.errors import DataError
from pyrossm.model.data.arrays import is_pandas, unmasked
from pyrossm.model.labels.times import as_times, describe_time, following, is_numeric
from pyrossm.model.spec.named import SECONDS

ROUNDING = 4 * 2.0**-52
"""Times that differ by less than this share of their size count as equal."""


def as_index(given: Any, name: str) -> Any:
    """One series' times, or a single time, as a pandas index. `name` says whose they are."""
    import pandas as pd

    given = unmasked(given)
    given = given.detach().cpu().numpy() if isinstance(given, Tensor) else given
    if not pd.api.types.is_list_like(given):
        given = [given[()] if isinstance(given, np.ndarray) else given]
    if getattr(given, "ndim", 1) > 1:
        raise DataError(f"{name} has shape {given.shape}, but must hold one time for each row.")
    index = pd.Index(list(given) if isinstance(given, range | tuple) else given)
    # A RangeIndex is what pandas gives rows that have no times.
    index = pd.Index(index.to_numpy()) if isinstance(index, pd.RangeIndex) else index
    named = isinstance(index.name, str) and (isinstance(given, pd.Index) or is_pandas(given))
    return index if named or index.nlevels > 1 else index.rename("time")


def checked_times(index: Any, name: str, ordered: bool = True) -> Any:
    """`as_times` of an index in which every row has a time, and if `ordered` none goes back."""
    times = as_times(index)
    if times is None and index.nlevels == 1 and index.hasnans:
        times = index
    if times is None:
        raise DataError(
            f"{name} holds labels such as {index[0]!r:.40}, which are not the times of one series. "
            "Give numbers, dates, durations, or text that starts with the year."
        )
    absent = times.isna() | (is_numeric(times) and np.isinf(times.to_numpy(float, na_value=0)))
    if absent.any():
        row = int(absent.argmax())
        raise DataError(f"{name} has no time in row {row}, but {index[row]}. Drop that row.")
    if ordered and not times.is_monotonic_increasing:
        row = 1 + int((times[1:] < times[:-1]).argmax())
        raise DataError(
            f"{name} goes back from {index[row - 1]} to {index[row]} in row {row}. Sort the rows "
            "by time, and pass several series as a list."
        )
    return times


def in_units(times: Any, unit: str) -> np.ndarray:
    """Checked times as floats: decimals as they stand, and the rest from the first on.

    Dates, periods and durations count in `unit`. A period stands for its start.
    """
    ticks = _ticks(times)
    return ticks if ticks.dtype.kind == "f" else _counted(ticks - ticks[0], unit)


def gaps_in_units(times: Any, unit: str) -> np.ndarray:
    """The differences of `in_units`, taken before the times are rounded to floats."""
    return _counted(np.diff(_ticks(times)), unit)


def _ticks(times: Any) -> np.ndarray:
    times = _as_dates(times)
    if is_numeric(times):  # a float would round nanoseconds since 1970
        return times.to_numpy(float if times.dtype.kind == "f" else np.int64)
    return (times if getattr(times, "tz", None) is None else times.tz_convert(None)).to_numpy()


def _counted(spans: np.ndarray, unit: str) -> np.ndarray:
    dated = spans.dtype.kind == "m"
    return spans / np.timedelta64(1, "s") / SECONDS[unit] if dated else spans.astype(float)


def _as_dates(times: Any) -> Any:
    return times.to_timestamp() if hasattr(times, "to_timestamp") else times


def in_common(past: Any, given: Any, name: str = "`times`") -> tuple[Any, Any]:
    """The data's times and some others in one type, so that they can be appended."""
    first, second = as_times(past), as_times(given)
    if first.dtype != second.dtype:
        first, second = _as_dates(first), _as_dates(second)
    kinds = {
        (is_numeric(x) or x.dtype.kind, getattr(x, "tz", None) is None) for x in (first, second)
    }
    if len(kinds) > 1:
        raise DataError(
            f"{name} has {describe_time(second, 0)}, which cannot be compared with the data's last "
            f"time, {describe_time(first, -1)}. Give both in one type."
        )
    if getattr(first, "tz", None) is not None:
        second = second.tz_convert(first.tz)
    return first, second.rename(first.name)


def appended(past: Any, given: Any) -> Any:
    """The data's times followed by some others."""
    first, second = in_common(past, given) if len(given) else (past, given)
    return first.append(second) if len(second) else first


def filled_in(index: Any, count: int) -> Any:
    """The distinct times of an index, with `count` more that are evenly spread between its ends."""
    times = _as_dates(as_times(index))
    times = times.astype(float) if is_numeric(times) else times
    first, last = times[[0] * count], times[[-1] * count]
    between = first + (last - first) * np.linspace(0, 1, count + 2)[1:-1]
    return times.append(between).unique().sort_values().rename(times.name)


def later_times(past: Any, given: Any, steps: int, name: str) -> Any:
    """The times of `steps` new rows: those `given`, or else the next of evenly spaced ones."""
    if given is None:
        times = as_times(past)
        found = following(times, steps) if len(times) > 1 and times.is_unique else None
        if found is None:
            raise DataError(
                "The data's times are not evenly spaced, so the new rows need theirs: pass `times`."
            )
        return found
    checked_times(given, name)
    first, second = in_common(past, given, name)
    if second[0] < first[-1]:
        raise DataError(
            f"{name} starts at {given[0]}, but the data run to {past[-1]}. `smooth` and `impute` "
            "take earlier `times`."
        )
    return second
