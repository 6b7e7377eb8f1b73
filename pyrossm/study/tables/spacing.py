"""From the times in a file to evenly spaced steps, or to rows that keep their own times."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pyrossm.errors import ConfigError
from pyrossm.study.tables.date_parsing import ParsedTimes, Unreadable, parse, week_of
from pyrossm.study.tables.section import parse_frequency
from pyrossm.study.tables.timeline import DAY, FIRST_WEEKDAY, Timeline, month_of, month_start

HOUR = DAY // 24
IF_UNEVEN = "If the times are uneven by nature, declare `time: continuous` under `model`."
_MONTHS_IN = {"year": 12, "quarter": 3, "month": 1}
_LENGTHS = {"week": 7 * DAY, "day": DAY, "hour": HOUR, "minute": HOUR // 60, "second": 10**6}


@dataclass(frozen=True)
class _Axis:
    """Each row's tick in a `Timeline` unit. A step is a multiple of `base` ticks, or is `step`."""

    unit: str
    ticks: np.ndarray
    base: int | None = 1
    step: int | None = None
    decimals: int = 0
    day: int = 1
    timezone: str | None = None


def lay_out(
    name: str,
    parsed_times: ParsedTimes,
    groups: np.ndarray,
    frequency: str | float | None,
    timezone: str | None,
    notes: list[str],
) -> tuple[Timeline, np.ndarray]:
    """The timeline, and each row's step within its group. `groups` numbers them from 0."""
    if parsed_times.ticks.dtype.kind == "f":
        largest = int(np.abs(parsed_times.ticks).argmax())
        raise Unreadable(largest, f"has too many digits for a time on a grid. {IF_UNEVEN}")
    order = np.lexsort((parsed_times.ticks, groups))
    same_group = np.diff(groups[order]) == 0

    def gaps(ticks: np.ndarray) -> np.ndarray:
        found = np.abs(np.diff(ticks[order]))[
            same_group & (np.diff(parsed_times.ticks[order]) != 0)
        ]
        return found if len(found) else np.zeros(1, np.int64)

    if frequency is not None:
        axis = _stated(parsed_times, *parse_frequency(frequency), timezone)
    elif parsed_times.unit == "instant":
        axis = _detected(parsed_times, gaps, timezone)
    else:
        base = None if parsed_times.decimals else 1
        axis = _Axis(parsed_times.unit, parsed_times.ticks, base, decimals=parsed_times.decimals)
    step = axis.step or _step(axis, gaps(axis.ticks))
    ends = pd.Series(axis.ticks).groupby(groups).agg(["min", "max"])
    starts = ends["min"].to_numpy()
    steps, rest = np.divmod(axis.ticks - starts[groups], step)
    spacing = describe_step(axis.unit, step, axis.decimals)
    if rest.any():
        row = int(np.argmax(rest != 0))
        raise Unreadable(
            row,
            f"is not a whole number of steps of {spacing} from the first time. Correct it, set "
            f"`frequency`{' and `round_times: true`' * (axis.unit == 'instant')}, or leave out "
            f"`time` to take the rows as they come. {IF_UNEVEN}",
        )
    if frequency is None and axis.unit == "business day":
        notes.append(
            "No date is at a weekend, so a step is a business day, not a `frequency: day`."
        )
    elif frequency is None and axis.base and step > axis.base:
        notes.append(f"The times are {spacing} apart, so that is one step. `frequency` changes it.")
    lengths = (ends["max"].to_numpy() - starts) // step + 1
    shown = (axis.decimals, axis.day, axis.timezone)
    return Timeline(name, axis.unit, step, starts, lengths, *shown), steps


def as_they_are(
    name: str,
    parsed_times: ParsedTimes,
    groups: np.ndarray,
    lines: np.ndarray,
    timezone: str | None,
) -> tuple[Timeline, np.ndarray]:
    """`lay_out` for continuous time. A time that one of the `lines` repeats gets a further row,
    in the order of the file."""
    axis = _Axis(parsed_times.unit, parsed_times.ticks, decimals=parsed_times.decimals)
    axis = _instants(parsed_times, timezone) if axis.unit == "instant" else axis
    repeat = pd.Series(lines).groupby([lines, axis.ticks]).cumcount().to_numpy()
    row = pd.Series(lines).groupby([groups, axis.ticks, repeat]).ngroup().to_numpy()
    distinct = np.unique(row, return_index=True)[1]
    group, ticks = groups[distinct], axis.ticks[distinct]
    lengths, gaps = np.bincount(group), np.unique(np.diff(ticks)[np.diff(group) == 0])
    even = len(gaps) == 1 and ticks.dtype.kind != "f"
    first, step = lengths.cumsum() - lengths, int(gaps[0]) if even else 0
    shown = (axis.decimals, axis.day, axis.timezone)
    timeline = Timeline(name, axis.unit, step, ticks[first], lengths, *shown, ticks)
    return timeline, row - first[groups]


def like_rows(timeline: Timeline, texts: list[str], order: str | None) -> pd.Index:
    """Times that a user typed, as an index of the timeline's kind."""
    try:
        if timeline.unit == "number":
            return pd.Index(pd.to_numeric(texts), name=timeline.name)
        found = parse(texts, order)
        if timeline.unit == "instant" and found.unit != "number":
            found = replace(found, unit="instant", ticks=found.instants())
            if timeline.timezone and found.offsets is None:
                return localised(found.ticks, timeline.timezone, True).rename(timeline.name)
            return timeline.of_ticks(
                _instants(found, None).ticks if timeline.timezone else found.ticks
            )
        if found.unit == timeline.unit:
            return timeline.of_ticks(found.ticks)
        problem = "They are of another kind."
    except (Unreadable, ValueError) as fault:
        problem = (
            f"`{texts[fault.position]:.40}` {fault.problem}"
            if isinstance(fault, Unreadable)
            else "They are not all numbers."
        )
    example = timeline.labels(timeline.index()[-1:])[0]
    raise ConfigError(
        f"The times to forecast must be written like the data's, as {example} is. {problem}"
    )


def _step(axis: _Axis, gaps: np.ndarray) -> int:
    """The common divisor of the gaps if it occurs twice: 2000, 2005, 2010 but not 2000, 2002."""
    gaps = gaps[gaps > 0]
    if not len(gaps):
        return axis.base or (HOUR if axis.unit == "instant" else 1)
    divisor = int(np.gcd.reduce(gaps))
    if axis.base:
        return divisor if (gaps == divisor).sum() >= 2 else axis.base
    if (gaps == divisor).mean() >= 0.1:
        return divisor
    # A stray time would make the divisor tiny. With the usual gap as the step, it is named.
    values, counts = np.unique(gaps, return_counts=True)
    return int(values[counts.argmax()])


def describe_step(unit: str, step: int, decimals: int = 0) -> str:
    """A step of a `Timeline` in words, as `frequency` would give it."""
    if unit == "number":
        return f"{step / 10**decimals:.15g}"
    count, unit = float(step), unit.replace("month day", "month")
    if unit == "instant":
        unit = next((unit for unit, length in _LENGTHS.items() if step % length == 0), "second")
        count /= _LENGTHS[unit]
    return f"{count:g} {unit}{'' if count == 1 else 's'}"


def _detected(
    parsed_times: ParsedTimes, gaps: Callable[[np.ndarray], np.ndarray], timezone: str | None
) -> _Axis:
    days, clock = np.divmod(parsed_times.ticks, DAY)
    # Times of day are set aside only where they vary without pattern, on separate days.
    if np.ptp(clock):
        lapses = gaps(parsed_times.ticks)
        if gaps(days).min() == 0 or not np.gcd.reduce(lapses) < 20 * HOUR <= np.median(lapses):
            return _instants(parsed_times, timezone)
    apart, months = gaps(days), gaps(month_of(parsed_times.ticks))
    if months.min() > 0:
        axis = _months(parsed_times.ticks)
        fixed = len(apart) > 1 and np.gcd.reduce(apart) >= 7
        if axis.unit == "month day" or (apart.min() >= 15 and not fixed):
            base = next(count for count in _MONTHS_IN.values() if not (months % count).any())
            return replace(axis, base=base)
    if apart.min() > 0 and not (apart % 7).any():
        return _Axis("instant", days * DAY, base=7 * DAY)
    if np.median(apart) == 7 and gaps(week_of(days)).min() > 0 and apart.min() > 1:
        return _Axis("week", week_of(days))
    dates = days.astype("datetime64[D]")
    if np.is_busday(dates).all() and np.median(apart) < 4 and gaps(week_of(days)).any():
        return _Axis("business day", np.busday_count(FIRST_WEEKDAY, dates), step=1)
    return _Axis("instant", days * DAY, base=DAY)


def _months(instants: np.ndarray) -> _Axis:
    """Dates as months, shown by their day of the month if they share one."""
    months = month_of(instants)
    first = month_start(months)
    days = (instants - first) // DAY + 1
    last = (month_start(months + 1) - first) // DAY
    day = 31 if (days == last).all() else int(days.max())
    shared = (days == np.minimum(day, last)).all()
    return _Axis("month day", months, day=day) if shared else _Axis("month", months)


def _stated(parsed_times: ParsedTimes, count: float, unit: str, timezone: str | None) -> _Axis:
    if parsed_times.unit == "number" and (
        not unit or (unit == "year" and not parsed_times.decimals)
    ):
        exact = Decimal(str(count)).normalize()
        decimals = max(parsed_times.decimals, -int(exact.as_tuple().exponent))
        scale = 10 ** (decimals - parsed_times.decimals)
        step = int(exact.scaleb(decimals))
        if max(int(np.abs(parsed_times.ticks).max()), 1) * scale < 10**18 > step:
            return _Axis("number", parsed_times.ticks * scale, step=step, decimals=decimals)
    count = int(count)
    if parsed_times.unit == "instant" and unit:
        return _stated_for_dates(parsed_times, count, unit, timezone)
    if unit == parsed_times.unit:
        return _Axis(unit, parsed_times.ticks, step=count)
    if _MONTHS_IN.get(unit, 0) > _MONTHS_IN.get(parsed_times.unit, 12):
        ratio = _MONTHS_IN[unit] // _MONTHS_IN[parsed_times.unit]
        return _Axis(unit, parsed_times.ticks // ratio, step=count)
    kind = {"number": "a number", "instant": "a date"}.get(
        parsed_times.unit, f"a {parsed_times.unit}"
    )
    need = "a number" if parsed_times.unit == "number" else "a unit that is no shorter"
    raise Unreadable(0, f"is {kind}, which `frequency` does not suit. Give it {need}.")


def _stated_for_dates(
    parsed_times: ParsedTimes, count: int, unit: str, timezone: str | None
) -> _Axis:
    days = parsed_times.ticks // DAY
    if unit in _MONTHS_IN:
        axis = _months(parsed_times.ticks)
        if axis.unit == "month day":
            return replace(axis, step=count * _MONTHS_IN[unit])
        return _Axis(unit, axis.ticks // _MONTHS_IN[unit], step=count)
    if unit == "week" and np.ptp(days % 7):
        return _Axis(unit, week_of(days), step=count)
    if unit == "business day":
        dates = days.astype("datetime64[D]")
        if not (open_ := np.is_busday(dates)).all():
            raise Unreadable(int(open_.argmin()), "is at a weekend, so it is no business day.")
        return _Axis(unit, np.busday_count(FIRST_WEEKDAY, dates), step=count)
    axis = (
        _Axis("instant", days * DAY)
        if unit in ("day", "week")
        else _instants(parsed_times, timezone)
    )
    return replace(axis, step=count * _LENGTHS[unit])


def _instants(parsed_times: ParsedTimes, timezone: str | None) -> _Axis:
    if parsed_times.offsets is None:
        return _Axis("instant", parsed_times.ticks, base=None)
    return _Axis(
        "instant", parsed_times.ticks - parsed_times.offsets, base=None, timezone=timezone or "UTC"
    )


def step_length(frequency: str | float | None) -> int | None:
    """The microseconds in a frequency of weeks, days or less."""
    count, unit = (0, "") if frequency is None else parse_frequency(frequency)
    return int(count) * _LENGTHS[unit] if unit in _LENGTHS else None


def rounded(parsed_times: ParsedTimes, step: int | None) -> ParsedTimes:
    """The times on the nearest grid with this step, which may lie between the round times."""
    if parsed_times.unit != "instant" or step is None or step > 366 * DAY:
        raise Unreadable(0, "cannot be rounded: that needs dates, and a `frequency` up to weeks.")
    ticks = parsed_times.ticks
    phase = np.angle(np.exp(2j * np.pi * (ticks % step) / step).sum()) / (2 * np.pi) * step
    unit = next((length for length in _LENGTHS.values() if 5 * length <= step), step)
    origin = round(phase / unit) * unit if abs(phase) > step / 10 else 0
    return replace(parsed_times, ticks=(ticks - origin + step // 2) // step * step + origin)


def skipped_by_clock(parsed_times: ParsedTimes, timezone: str) -> np.ndarray:
    """Which times without an offset do not exist in a zone."""
    if parsed_times.unit != "instant" or parsed_times.offsets is not None:
        return np.zeros(len(parsed_times.ticks), bool)
    return localised(parsed_times.ticks, timezone, True).isna() & (parsed_times.ticks % DAY).any()


def localised(
    ticks: np.ndarray, timezone: str, earlier: Any, skipped: Any = "NaT"
) -> pd.DatetimeIndex:
    """Local times in a zone, with pandas' choices for those that occur twice or never."""
    _check_years(ticks)
    times = pd.DatetimeIndex(ticks.astype("datetime64[us]"))
    earlier = np.broadcast_to(earlier, len(ticks)).copy()
    return times.tz_localize(timezone, ambiguous=earlier, nonexistent=skipped)


def _check_years(ticks: np.ndarray) -> None:
    years = month_of(ticks) // 12 + 1970
    if (outside := (years < 1700) | (years > 2200)).any():
        raise Unreadable(int(outside.argmax()), "is outside the years that time zones cover.")


def in_zone(
    parsed_times: ParsedTimes, timezone: str, series: np.ndarray, continuous: bool = False
) -> ParsedTimes:
    """The times on the clock of a zone. `series` tells apart rows that may share a time.

    Where the clock goes back and a time without an offset occurs twice, the upper row is earlier,
    unless the file runs from the newest time to the oldest. In `continuous` time the hour's
    second pass may also begin where the times step back.
    """
    if parsed_times.unit != "instant":
        raise Unreadable(0, "is not a date, so `timezone` does not apply.")
    if parsed_times.offsets is None and not (parsed_times.ticks % DAY).any():
        return parsed_times
    _check_years(parsed_times.ticks)
    if parsed_times.offsets is None:
        rows = pd.DataFrame({"time": parsed_times.ticks, "series": series})
        backwards = np.sign(rows.groupby("series")["time"].diff()).sum() < -len(rows) / 2
        first = ~rows.duplicated(keep="last" if backwards else "first").to_numpy()
        if continuous:
            first = _before_step_back(rows.assign(first=first), timezone, backwards)
        times = localised(parsed_times.ticks, timezone, first)
        if times.hasnans:
            raise Unreadable(int(times.isna().argmax()), f"is skipped by the clock in {timezone}.")
    else:
        utc = (parsed_times.ticks - parsed_times.offsets).astype("datetime64[us]")
        times = pd.DatetimeIndex(utc, tz="UTC").tz_convert(timezone)
    local, utc = (
        shown.to_numpy("datetime64[us]").astype(np.int64)
        for shown in (times.tz_localize(None), times.tz_convert(None))
    )
    return replace(parsed_times, ticks=local, offsets=local - utc)


def _before_step_back(rows: pd.DataFrame, timezone: str, backwards: bool) -> np.ndarray:
    """The column `first`, but in a repeated hour whose times step back, the rows before that."""
    first, ticks = rows["first"].to_numpy().copy(), rows["time"].to_numpy()
    early, late = (localised(ticks, timezone, x).asi8 for x in (True, False))
    twice = rows.assign(day=ticks // DAY)[early != late][:: -1 if backwards else 1]
    for _, hour in twice.groupby(["series", "day"]):
        if (back := hour["time"].diff() < 0).any():
            first[hour.index] = ~back.cummax()
    return first


def fold(
    parsed_times: ParsedTimes, series: np.ndarray
) -> tuple[ParsedTimes, np.ndarray, np.ndarray]:
    """Hourly times as days and hours of the local clock, and the rows that repeat an hour.

    Without UTC offsets, a repeat passes for a clock change if it is its month's only one, at
    night and at a weekend, in a month when some country's clocks go back.
    """
    if parsed_times.unit != "instant" or not (parsed_times.ticks % DAY).any():
        raise Unreadable(0, "has no hour, so the rows cannot be folded into days.")
    if (off := parsed_times.ticks % HOUR != 0).any():
        raise Unreadable(int(off.argmax()), "is not on the hour, as `fold` needs.")
    days, hours = np.divmod(parsed_times.ticks // HOUR, 24)
    rows = pd.DataFrame({"series": series, "time": parsed_times.ticks})
    again = rows.duplicated().to_numpy().copy()
    if parsed_times.offsets is not None:
        again &= ~rows.assign(offset=parsed_times.offsets).duplicated().to_numpy()
    else:
        months = month_of(parsed_times.ticks)
        again[again] = ~rows.assign(time=months)[again].duplicated(keep=False).to_numpy()
        again &= np.isin(months % 12 + 1, (2, 3, 4, 9, 10, 11)) & np.isin(hours, (23, 0, 1, 2, 3))
        again &= ~np.is_busday(days.astype("datetime64[D]"))
    return ParsedTimes("instant", days * DAY), hours, again
