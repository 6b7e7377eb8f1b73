"""Which columns hold a file's times."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyrossm.study.tables.date_parsing import (
    YEAR,
    Unreadable,
    kind_of,
    month_number,
    parse,
    season_years,
)
from pyrossm.study.tables.numbers import is_missing, is_number
from pyrossm.study.tables.section import name_key
from pyrossm.study.tables.sheet import Sheet, by_position
from pyrossm.study.tables.time_parts import clock_times, counts_in, part_named, spelled_date

_TIME_WORDS = re.compile(
    r"t|ds|(time|ref)?[ _]?(period|step)"
    r"|(.*[ _.(]|[a-z]{0,3})(date|datum|time|timestamp|year)([ _(].*)?"
    r"|date_?time.*|yyyymm(dd)?|fecha|data|dato|zeit|tid|temps|season|mtu.*"
)
_ELAPSED = re.compile(
    r"ms|msec|millis|((milli|micro|nano)?sec(ond)?|min(ute)?|h(ou)?r|day|week|month)s|elapsed.*"
)
_PERIOD = re.compile(r"period[oe]?|half|semester|seas(on)?")
_PERIOD_OF_DAY = re.compile(r"(settlement|trading)?period[oe]?")
_NOT_THE_TIME = re.compile(r"update|release|creat|modif|publi|revis|(?<![a-z])end(?![a-z])")
_CODES = {10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 13: "%Y%m%d%H:%M", 14: "%Y%m%d%H%M%S"}
_CODE = re.compile(r"(18|19|20)[0-9]{2}(0[1-9]|1[0-2])[0-3][0-9][0-2][0-9](:?[0-5][0-9]){0,2}")
_PERIODS_A_DAY = {
    range(46, 51): "30 minutes",
    range(92, 101): "15 minutes",
    range(276, 301): "5 minutes",
}
_RANGES = {
    "quarter": 4,
    "month": 13,
    "week": 53,
    "day": 366,
    "hour": 2400,
    "minute": 60,
    "second": 60,
}
_PROBED = 200


def names_time(name: str) -> bool:
    """Whether a heading speaks of a time."""
    name = name[:100].lstrip("# ")
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    part = part_named(name)
    return bool(_TIME_WORDS.fullmatch(words)) or part not in (None, "minute", "second")


def is_unnamed(sheet: Sheet, column: int) -> bool:
    name = sheet.title(column)
    return name == by_position(column) or name.startswith("Unnamed: ")


def present(sheet: Sheet, column: int) -> list[str]:
    """A column's distinct texts, other than marks of a gap."""
    texts = pd.unique(sheet.cells[column])
    return [" ".join(str(x).split()).removesuffix(".0") for x in texts[~is_missing(texts)]]


def whole_numbers(sheet: Sheet, column: int, most: int = 10**18) -> list[int]:
    """A column's distinct values, if they are all whole numbers up to `most`."""
    if not re.fullmatch(r"[0-9]*(\.0)?", str(sheet.cells[column][0])):
        return []
    texts = present(sheet, column)
    found = [int(text) for text in texts if re.fullmatch("[0-9]{1,18}", text)]
    return found if len(found) == len(texts) and max(found, default=0) <= most else []


def is_part(sheet: Sheet, column: int, part: str) -> bool:
    """Whether a column is called this part of a date, and could be it."""
    named = part_named(sheet.title(column)) == part
    return named and bool(whole_numbers(sheet, column, _RANGES.get(part, 2200)))


def date_format(texts: list[str]) -> str | None:
    """The format of codes such as 2021031304, which would otherwise be read as numbers."""
    codes = all(map(_CODE.fullmatch, texts)) and len(set(map(len, texts))) == 1
    return _CODES.get(len(texts[0])) if codes else None


def holds_dates(sheet: Sheet, column: int) -> bool:
    """Whether a column holds dates or periods. Numbers must be named so, or come first in order."""
    top = sheet.cells[column][:_PROBED]
    probe = [str(x) for x in top[~is_missing(top)][:20]]
    if not probe:
        return False
    if not all(map(is_number, probe)):
        found = sum(bool(kind_of(" ".join(text.split()))) for text in probe)
        return 2 * found > len(probe) or bool(date_format(probe))
    if not (names_time(sheet.title(column)) or is_unnamed(sheet, column) or column == 0):
        return False
    texts = present(sheet, column)
    with suppress(Unreadable):
        times = parse(texts, None, sheet.title(column))
        told = names_time(sheet.title(column)) or _in_order(times.ticks)
        return told and (times.unit != "number" or bool(date_format(texts)))
    return False


def _in_order(values: Any) -> bool:
    return len(values) < 2 or abs(np.sign(np.diff(values)).mean()) > 0.7


def holds_years(sheet: Sheet, column: int) -> bool:
    named = names_time(sheet.title(column))
    if not (named or column == 0 or is_unnamed(sheet, column)):
        return False
    texts = present(sheet, column)
    if texts and all(map(YEAR.fullmatch, texts)):
        years = np.array(list(map(int, texts)))
        return (
            named
            or len(years) < 2
            or (_in_order(years) and np.median(np.abs(np.diff(years))) <= 10)
        )
    return bool(season_years(texts)) or is_part(sheet, column, "year")


def first(sheet: Sheet, test: Callable[[int], object], taken: Any = ()) -> list[int]:
    """The first column that passes a test, as a list that may be empty."""
    return next(([at] for at in sheet.cells if at not in taken and test(at)), [])


def distinct(sheet: Sheet, columns: list[int]) -> int:
    """How many different rows some columns have."""
    return int(sheet.lines(columns).max(initial=-1)) + 1


def holds_periods(sheet: Sheet, column: int) -> bool:
    """Months by name; or M01, Q1 and the like, in a column that is called a period."""
    name = sheet.title(column)
    named = _PERIOD.fullmatch(name_key(name)) or part_named(name) in ("quarter", "month", "week")
    top = str(sheet.cells[column][0])[:20]
    if not (named or month_number(top) or (is_unnamed(sheet, column) and top[:1] == "Q")):
        return False
    texts = present(sheet, column)
    return 0 < len(texts) < 100 and all(
        kind_of(spelled_date("2004", part_named(name), text)) for text in texts
    )


def _cycles(sheet: Sheet, column: int, lengths: Any) -> bool:
    """Whether a column with no name but a letter counts up to one of `lengths` and starts again."""
    if column not in sheet.cells:
        return False
    if not (is_unnamed(sheet, column) or sheet.title(column).lower() in ("q", "m", "d", "h")):
        return False
    values = whole_numbers(sheet, column, max(lengths))
    steps = np.diff(values)
    whole = bool(values) and (max(values) in lengths or len(values) == len(sheet.rows))
    return bool(values) and (
        len(values) == 1 or (whole and np.mean(np.abs(steps) == 1) > 0.6) or len(values) > 20
    )


def _year_and_parts(sheet: Sheet) -> list[list[int]]:
    """Each way to go on from a column of years to finer parts."""
    named = first(
        sheet, lambda at: part_named(sheet.title(at)) == "year" and holds_years(sheet, at)
    )
    if not (year := named or first(sheet, lambda at: holds_years(sheet, at))):
        return []
    day = first(sheet, lambda at: is_part(sheet, at, "day"))
    ways = [year, *([year + day + _clock(sheet, year + day)] if day else [])]
    for at in sheet.cells.keys() - year:
        if holds_periods(sheet, at) or (at == year[0] + 1 and _cycles(sheet, at, (4, 12))):
            ways.insert(1, [*year, at])
            days = day or ([at + 1] if _cycles(sheet, at + 1, range(28, 32)) else [])
            if days and part_named(sheet.title(at)) not in ("quarter", "week"):
                ways.insert(2, [*year, at, *days, *_clock(sheet, [*year, at, *days])])
    return ways


def _clock(sheet: Sheet, date: list[int]) -> list[int]:
    """The columns of the time of day, if they tell apart rows that share a date."""

    def is_hour(at: int) -> bool:
        name, top = name_key(sheet.title(at)), str(sheet.cells[at][0])
        counted = part_named(sheet.title(at)) == "hour" or _PERIOD_OF_DAY.fullmatch(name)
        coded = name == "time" and whole_numbers(sheet, at, 2400)
        if (counted or coded) and (counts := counts_in(present(sheet, at))) is not None:
            return bool(len(counts) and counts.max() <= 2400)
        named = re.search("hour|hor|time|zeit|period|stunde|heure|uur", name)
        if re.match(r"[0-9]{1,2}:[0-9]{2}", top) or (named and not is_number(top)):
            with suppress(Unreadable):
                return bool((texts := present(sheet, at)) and clock_times(texts))
        return at == date[-1] + 1 and _cycles(sheet, at, (23, 24, 25))

    if distinct(sheet, date) == len(sheet.rows) or not (found := first(sheet, is_hour, date)):
        return []
    if whole_numbers(sheet, found[0], 25):
        minute = first(
            sheet,
            lambda at: (
                at == found[0] + 1
                and name_key(sheet.title(at)) in ("mm", "min")
                and whole_numbers(sheet, at, 59)
            ),
        )
        found += minute or first(
            sheet, lambda at: name_key(sheet.title(at)) != "min" and is_part(sheet, at, "minute")
        )
        found += first(sheet, lambda at: len(found) > 1 and is_part(sheet, at, "second"))
    return found if distinct(sheet, date + found) > distinct(sheet, date) else []


def _counts_time(sheet: Sheet, column: int) -> bool:
    """Whether a column that is called a time is one, and no measurement such as a duration."""
    name = sheet.title(column)
    elapsed = column == 0 and _ELAPSED.fullmatch(name_key(name))
    if not (names_time(name) or elapsed) or not (texts := present(sheet, column)):
        return False
    if not names_time(name):
        with suppress(Unreadable):
            return len(texts) > 2 and bool(np.sign(np.diff(parse(texts).ticks)).mean() > 0.7)
        return False
    if name_key(name) in ("year", "date", "timeperiod"):
        return True
    parts = ("month", "day")
    if part_named(name) in parts and all(
        first(sheet, partial(is_part, sheet, part=x)) for x in parts
    ):
        return False  # without a year, they are no date
    if not all(map(is_number, texts[:_PROBED])):
        return not is_unnamed(sheet, column) and name_key(name) != "data" and ":" not in texts[0]
    with suppress(Unreadable):
        ticks = parse(texts).ticks
        short = bool(re.fullmatch(r"[a-z]+", name.lower())) and name.lower() != "data"
        return (short or column == 0) and (_in_order(ticks) or np.ptp(ticks) < 2 * len(ticks))
    return False


def find_time(sheet: Sheet) -> list[int]:
    """The column or columns that tell the most times apart."""
    dates = [at for at in sheet.cells if holds_dates(sheet, at)]
    dates = [at for at in dates if not _NOT_THE_TIME.search(sheet.title(at).lower())] or dates
    ways = [[at, *_clock(sheet, [at])] for at in dates[:10]]
    coded = bool(ways) and is_number(str(sheet.cells[ways[0][0]][0]))
    ways = _year_and_parts(sheet) + ways if coded else ways + _year_and_parts(sheet)
    best = max(ways, key=lambda way: distinct(sheet, way), default=[])
    if best and (distinct(sheet, best) > 1 or len(sheet.rows) == 1):
        return best
    return first(sheet, lambda at: _counts_time(sheet, at), best) or best


def time_keys(sheet: Sheet, columns: list[int]) -> dict[str, Any]:
    """The keys that read these columns as times."""
    keys: dict[str, Any] = {"time": list(map(sheet.title, columns))}
    if form := date_format(present(sheet, columns[0])):
        keys["date_format"] = form
    ending = any(re.search(r"(hour|interval).?ending|^he$", x.lower()) for x in keys["time"])
    clock = _clock(sheet, date) if (date := _date_of(sheet, columns)) != columns else []
    texts = present(sheet, clock[0]) if clock else []
    if texts and (counts := counts_in(texts)) is not None:
        steps = [step for span, step in _PERIODS_A_DAY.items() if counts.max() in span]
        steps += ["30 minutes"] * ("settlement" in sheet.title(clock[0]).lower())
        if len(clock) > 1 and "interval" in sheet.title(clock[1]).lower():
            steps = [f"{60 // max(1, *whole_numbers(sheet, clock[1]))} minutes"]
        if counts.min() > 0 and steps:
            keys["frequency"], ending = steps[0], True
        ending |= counts.min() > 0 and counts.max() in (24, 25, 2400)
    elif any(text.startswith("24:00") for text in texts):
        ending |= not any(re.match("0?0:00", text) for text in texts)
        if len(texts) > 24:
            keys["frequency"] = f"{max(1, round(1440 / len(texts)))} minutes"
    return keys | ({"period_ending": True} if ending else {})


def _date_of(sheet: Sheet, columns: list[int]) -> list[int]:
    """The first columns of a time, which give its day."""
    if not holds_years(sheet, columns[0]):
        return columns[:1]
    return columns[: 2 if len(columns) > 1 and is_part(sheet, columns[1], "day") else 3]
