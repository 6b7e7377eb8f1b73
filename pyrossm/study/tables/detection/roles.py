"""Which columns tell rows apart, and which hold numbers that are no data."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pyrossm.study.tables.date_parsing import ParsedTimes, Unreadable
from pyrossm.study.tables.detection import clock, times
from pyrossm.study.tables.detection.values import contents
from pyrossm.study.tables.reshaping import KEYS
from pyrossm.study.tables.section import DataSection, name_key
from pyrossm.study.tables.sheet import Sheet
from pyrossm.study.tables.time_parts import read_times

_ROW_NUMBERS = re.compile(r"|row(name|num|number)?s?|record|line|obs|index|idx|n[or]\.?|x|\.{3}1")
_IDENTIFIER = re.compile(
    r"(.* )?(id|identifier|code|fips|zip)|(id|code) .*|(sta|sou|station|stn|site|geo|object)id"
    r"|station|stn|site|decimals"
)
_FLAG = re.compile(
    r"(.* )?(flags?|status|qc|attributes|footnotes?|cd|symbol)( codes?)?|(qn|qc|flag) .*"
)
_CALENDAR = re.compile(r"weekday|dayofweek|dow|yearmonth|minute|second")
_FRACTION = re.compile(r"-?[0-9]{0,18}[.,]0{0,18}[1-9][0-9]{0,18}")
_MOST_KEYS = 60


def _words(name: str) -> str:
    """Splits RegionID and site_no into their words."""
    return " ".join(
        re.findall(
            r"[a-z0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])|(?=[A-Z][a-z])", " ", name[:100]).lower()
        )
    )


def counts_rows(sheet: Sheet, column: int) -> bool:
    """Whether a column goes up by one from each row to the next."""
    values = times.whole_numbers(sheet, column)
    return len(values) == len(sheet.rows) > 2 and bool((np.diff(values) == 1).all())


def not_data(sheet: Sheet, column: int) -> str | None:
    """Why a column of numbers is no series, if its name and its values say so."""
    name, unnamed = sheet.title(column), times.is_unnamed(sheet, column)
    if _ROW_NUMBERS.fullmatch(name_key(name)) and counts_rows(sheet, column):
        values = times.whole_numbers(sheet, column)
        if name_key(name) not in ("x", "index", "obs") or (column == 0 and values[0] < 2):
            return "row numbers"
    if column == 0 and len(sheet.header.names) > 1 and (unnamed or name == "rownames"):
        values = times.whole_numbers(sheet, column)
        headless = name == sheet.header.names[0] == "column1"
        if len(values) == len(sheet.rows) and (not headless or values == sorted(values)):
            return "row numbers"
    if times.names_time(name) and name_key(name) != "data" and counts_rows(sheet, column):
        return "a count of the times"
    quality = name.startswith("Q_") and name[2:] in sheet.header
    if quality and times.whole_numbers(sheet, column, 9):
        return "flags"
    if _FLAG.fullmatch(_words(name)) and name_key(name) != "cd":
        return "flags"
    if any(_FRACTION.fullmatch(str(cell)) for cell in sheet.cells[column][:20]):
        return None
    numbered = _words(name).endswith((" no", " nr")) and times.whole_numbers(sheet, column)
    if _IDENTIFIER.fullmatch(_words(name)) or (numbered and numbered == sorted(numbered)):
        return "an identifier"
    parts = ("year", "quarter", "month", "week", "day")
    hours = times.is_part(sheet, column, "hour") and times.whole_numbers(sheet, column, 25)
    if (
        hours
        or _CALENDAR.fullmatch(name_key(name))
        or any(times.is_part(sheet, column, x) for x in parts)
    ):
        return "a part of the date"
    return None


def row_times(sheet: Sheet, section: DataSection, **changes: Any) -> ParsedTimes:
    """The rows' times, in any order of day and month that reads them."""
    section = section.model_copy(update=changes)
    for order in () if section.date_order else (None, "dmy"):
        with suppress(Unreadable):
            return read_times(sheet, section.model_copy(update={"date_order": order}))
    return read_times(sheet, section.model_copy(update={"date_order": section.date_order or "mdy"}))


def key_columns(sheet: Sheet, section: DataSection) -> list[int]:
    """The columns of the file that give a row its time, group and series."""
    named = (name for key in KEYS for name in section.names(key))
    return [sheet.header.find(name) for name in named if name != section.across]


def find_keys(sheet: Sheet, section: DataSection, values: list[int]) -> list[int]:
    """The fewest further columns that tell apart the rows of one time. `values` are no keys."""
    given = key_columns(sheet, section)
    if section.across is None:
        with suppress(Unreadable):
            sheet = sheet.take(~clock.at_clock_change(row_times(sheet, section)))
    rows, base = len(sheet.rows), sheet.lines(given)
    if not rows or base.max() + 1 == rows:
        return []
    text: list[int] = []
    numbers: list[int] = []
    others = [at for at in sheet.cells if at not in given and at not in values]
    for at in others[: 10 * _MOST_KEYS]:
        kind, count = not_data(sheet, at), len(pd.unique(sheet.cells[at]))
        if count < 2 or kind == "flags" or times.holds_dates(sheet, at):
            continue
        if contents(sheet.cells[at]).text is not None:
            text += [at] * bool(values or count < rows)
        elif values and times.whole_numbers(sheet, at):
            numbers.insert(len(numbers) * (kind != "an identifier"), at)
        elif 2 * count <= rows:
            inner = at != others[-1] and base.max() < 0.7 * rows and times.whole_numbers(sheet, at)
            numbers += [at] * bool(kind == "an identifier" or inner or _spans(sheet, at, base))
    codes = pd.DataFrame(
        {at: pd.factorize(sheet.cells[at])[0] for at in text[:_MOST_KEYS] + numbers[:_MOST_KEYS]}
    )
    empty = {at: sheet.cells[at] == "" for at in codes}

    def distinct(columns: list[int]) -> int:
        unnamed = bool(columns) and np.all([empty[at] for at in columns], axis=0).any()
        return 0 if unnamed else len(codes[columns].assign(base=base).drop_duplicates())

    identifiers = [at for at in codes if at in text or not_data(sheet, at) == "an identifier"]
    chosen = identifiers if distinct(identifiers) >= 0.95 * rows and not values else list(codes)
    most = distinct(chosen)
    if most <= base.max() + 1:
        return []
    alone = [at for at in chosen if distinct([at]) == most]
    if alone:
        return [min(alone, key=lambda at: codes[at].max())]
    for at in reversed(chosen):
        if distinct(rest := [other for other in chosen if other != at]) == most:
            chosen = rest
    return sorted(chosen)


def _spans(sheet: Sheet, column: int, base: np.ndarray) -> bool:
    """Whether each value of a column, such as a depth or a latitude, is there at most times."""
    counts = pd.Series(base).groupby(sheet.lines([column])).nunique()
    return bool(counts.min() > max(2, 0.7 * (base.max() + 1)))


def repeats_an_hour(sheet: Sheet, section: DataSection) -> bool:
    """Whether rows with the same keys share a time that occurs twice where the clock goes back."""
    again = pd.Series(sheet.lines(key_columns(sheet, section))).duplicated().to_numpy()
    with suppress(Unreadable):
        return bool(again.any() and clock.at_clock_change(row_times(sheet, section))[again].all())
    return False
