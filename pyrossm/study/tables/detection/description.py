"""A first look at a data file: the keys that read it, and what they leave out."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyrossm.errors import DataError
from pyrossm.study import limits
from pyrossm.study.tables import decoding
from pyrossm.study.tables.date_parsing import PERIODS, Ambiguous, ParsedTimes, Unreadable, parse
from pyrossm.study.tables.detection import clock, roles, times
from pyrossm.study.tables.detection.across import find_across
from pyrossm.study.tables.detection.extent import find_table
from pyrossm.study.tables.detection.values import contents, sentinels
from pyrossm.study.tables.formats import read_sheet
from pyrossm.study.tables.layout import without_footer
from pyrossm.study.tables.numbers import NumberReader, gaps, is_missing
from pyrossm.study.tables.reshaping import VALUE, filled_down, times_across, under, unpacked
from pyrossm.study.tables.section import DataSection
from pyrossm.study.tables.sheet import Names, Request, Sheet, listed, shown
from pyrossm.study.tables.spacing import rounded, step_length
from pyrossm.study.tables.time_parts import (
    calendar_texts,
    of_one_frequency,
    periods_mixed,
    read_times,
)
from pyrossm.study.tables.timeline import DAY, month_of

_NAMED_ZONES = {"CET": "Europe/Berlin", "WET": "Europe/Lisbon", "EET": "Europe/Helsinki"}


@dataclass
class Description:
    """How a file is likely to be read.

    `keys` go into a `data:` section, whose `observed` would be `numeric`. `left_out` has the other
    columns by their reason. `questions` has the keys that the file does not settle, each with a
    possible value and the question. `uneven` times call for a model in continuous time.
    """

    columns: tuple[str, ...]
    keys: dict[str, Any]
    notes: list[str]
    numeric: tuple[str, ...] = ()
    left_out: dict[str, list[str]] = field(default_factory=dict)
    questions: dict[str, tuple[str, str]] = field(default_factory=dict)
    times_of_day: bool = False
    uneven: bool = False

    @property
    def time(self) -> str | list[str] | None:
        return self.section().time

    def section(self, path: str | Path = "", **changes: Any) -> DataSection:
        return DataSection.model_validate({"path": path, **self.keys, **changes})


def describe(path: str | Path) -> Description:
    """A first look at a data file, for writing a config."""
    raw = decoding.read_bytes(Path(path), limits.MAX_FILE_BYTES, DataError)
    keys, notes = find_table(raw, str(path))
    found = Description((), keys, notes)
    sheet = without_footer(read_sheet(raw, str(path), found.section(path), Request()))
    sheet = sheet.take(sheet.filled > 0)
    if not len(sheet.rows):
        raise DataError(f"{path} has no values.")
    found.columns = tuple(map(sheet.title, sheet.cells))
    wide, across = find_across(sheet)
    if across:
        sheet, packed = unpacked(sheet), sheet
        if sheet is not packed:
            del sheet.cells[0]
        empty = np.all([is_missing(sheet.cells[at]) for at in across], axis=0)
        sheet = sheet if empty.all() else sheet.take(~empty)
        keys |= wide
        notes.append(
            f"The columns {listed(map(sheet.title, across), 3)} are times, as `across` says."
        )
    elif columns := times.find_time(sheet) or _counter(sheet):
        sheet = filled_down(replace(sheet, notes=[]), columns)
        keys |= times.time_keys(sheet, columns)
        timed = sheet.take(~is_missing(sheet.cells[columns[0]]))
        sheet = timed if len(timed.rows) else sheet
    if "time" in keys:
        sheet = _one_frequency(found, sheet)
        if groups := roles.find_keys(sheet, found.section(), across):
            keys["group"] = list(map(sheet.title, groups))
    series = _series(found, sheet, across)
    if across and len(keys["time"]) == 1:
        headings = list(times_across(sheet.header.names)[1].values())
        _date_order(found, partial(parse, headings))
    elif "time" in keys:
        down = [name for name in keys["time"] if name != keys.get("across")]
        section = found.section(
            time=down, across=None, period_ending=None if across else keys.get("period_ending")
        )
        _date_order(
            found, lambda x: read_times(sheet, section.model_copy(update={"date_order": x}))
        )
        if not across:
            _clock(found, sheet, series)
            found.uneven = _is_uneven(found.section(), sheet)
    return found


def _is_uneven(section: DataSection, sheet: Sheet) -> bool:
    lines = sheet.lines([sheet.header.find(name) for name in section.names("group")])
    with suppress(Unreadable):
        return not section.frequency and clock.is_uneven(roles.row_times(sheet, section), lines)
    return False


def _counter(sheet: Sheet) -> list[int]:
    """A first column that counts the rows is the time, unless it is there only to number them."""
    named = 0 in sheet.cells and len(sheet.cells) > 1 and not roles.not_data(sheet, 0)
    return [0] if named and roles.counts_rows(sheet, 0) else []


def _one_frequency(found: Description, sheet: Sheet) -> Sheet:
    """Of years, quarters and months in one file, the shortest."""
    section = found.section()
    if section.across is None:
        kinds = periods_mixed(calendar_texts(sheet, section)[1])
    else:
        family, texts = times_across(sheet.header.names)
        kinds = periods_mixed([*texts.values()]) if family == "calendar" else []
    if not (steps := [step for kind, step in PERIODS.items() if kind in kinds]):
        return sheet
    found.keys["frequency"] = steps[0]
    found.notes.append(f"The file mixes the frequencies {listed(steps)}. `frequency` chooses one.")
    return sheet if section.across else of_one_frequency(sheet, found.section())


def _numbers(sheet: Sheet, column: int, **keys: Any) -> np.ndarray | None:
    """A column's values, if some decimal mark reads them."""
    for mark in (None, ".", ","):
        with suppress(DataError):
            section = DataSection.model_validate({"path": "", "decimal": mark, **keys})
            return NumberReader(replace(sheet, notes=[], sample=()), section).read(column)
    return None


def _series(found: Description, sheet: Sheet, across: list[int]) -> list[np.ndarray]:
    """Choose the series with their marks and flags, and say why each other column is none."""
    section, left_out = found.section(), found.left_out
    groups = [sheet.header.find(name) for name in section.names("group")]
    taken = {*roles.key_columns(sheet, section), *across}
    others = [at for at in sheet.cells if at not in taken]
    lines, years = sheet.lines(groups), _years(sheet, section)
    if across:
        left_out["not under a time"] = list(map(sheet.title, others))
        cells, header = under(sheet, across).ravel(), Names([VALUE], "column", sheet.name)
        lines, others = lines.repeat(len(across)), [0]
        sheet = Sheet(sheet.name, header, {0: cells}, lines, lines, (), sheet.delimiter)
    series, constant, marks, flags = {}, {}, {}, set(found.keys.pop("flags", ()))
    for at in others:
        name, held = sheet.title(at), contents(sheet.cells[at])
        values = None if held.text else _numbers(sheet, at, missing=held.marks, flags=held.flags)
        reason = None if across else roles.not_data(sheet, at)
        if section.time and not (across or at) and roles.counts_rows(sheet, at):
            reason = reason or ("row numbers" if times.whole_numbers(sheet, at)[0] < 2 else None)
        if values is not None and np.isnan(values).all():
            reason = "empty"
        elif not across and (times.holds_dates(sheet, at) or _are_years(values, years)):
            reason = "another column of times"
        elif held.text is not None:
            reason = reason or f"text such as {shown(held.text)}"
        if reason:
            left_out.setdefault(reason, []).append(name)
        elif not across and _is_constant(values, lines):
            constant[name] = values
        else:
            series[name], marks[name] = values, held.marks
            flags |= set(held.flags)
    if series:
        left_out["constant" + " within each group" * bool(groups)] = list(constant)
    series = series or constant
    found.numeric = tuple(series)
    readable = {name: values for name, values in series.items() if values is not None}
    _missing(found, readable, marks)
    found.keys |= {"flags": sorted(flags)} if flags else {}
    return list(readable.values())


def _years(sheet: Sheet, section: DataSection) -> np.ndarray | None:
    with suppress(Unreadable):
        if section.time is not None and section.across is None:
            stamps = roles.row_times(sheet, section)
            if stamps.unit != "number":
                return month_of(stamps.instants()) // 12 + 1970
    return None


def _are_years(values: np.ndarray | None, years: np.ndarray | None) -> bool:
    """Whether the values are the rows' years, or those with a fraction."""
    return values is not None and years is not None and bool((np.floor(values) == years).all())


def _is_constant(values: np.ndarray | None, lines: np.ndarray) -> bool:
    if values is None:
        return False
    each = pd.Series(values).groupby(lines).agg(["nunique", "count"])
    return bool(each["nunique"].max() == 1 < each["count"].max())


def _missing(
    found: Description, series: dict[str, np.ndarray], marks: dict[str, list[str]]
) -> None:
    """Marks are listed by column where one column's sentinel is another's value."""
    codes = {name: list(sentinels(values)) for name, values in series.items()}
    own = {name: marks.get(name, []) + codes.get(name, []) for name in found.numeric}
    every = dict.fromkeys(mark for each in own.values() for mark in each)
    for mark in every:
        where = listed(name for name in own if mark in own[name])
        found.notes.append(
            f"{shown(mark)} in {where} is taken for a gap, and listed under `missing`."
        )
    numbers = {code for each in codes.values() for code in each}
    if any(
        gaps(series[name], [*numbers - {*codes[name]}], None).sum() > np.isnan(series[name]).sum()
        for name in series
    ):
        found.keys["missing"] = {name: each for name, each in own.items() if each}
    elif every:
        found.keys["missing"] = list(every)


def _date_order(found: Description, read: Callable[[str | None], ParsedTimes]) -> None:
    try:
        read(None)
    except Ambiguous:
        if order := clock.even_order(read):
            found.keys["date_order"] = order
            found.notes.append(f"Only `date_order: {order}` spaces the dates evenly.")
        else:
            question = "Does the day or the month come first? Set `date_order: dmy` or `mdy`."
            found.questions["date_order"] = "dmy", question
    except Unreadable:
        pass  # reading the file will say why


def _clock(found: Description, sheet: Sheet, series: list[np.ndarray]) -> None:
    """Settle or ask how times of day are put on a grid."""
    section = found.section()
    lines = sheet.lines([sheet.header.find(name) for name in section.names("group")])
    # Hours that count on to 25 cannot be read without a zone.
    found.times_of_day = bool(section.period_ending)
    with suppress(Unreadable):
        stamps = roles.row_times(sheet, section)
        found.times_of_day = stamps.unit == "instant" and bool((stamps.ticks % DAY).any())
        blank = np.asarray(np.isnan(series).all(axis=0) if series else np.zeros(len(lines), bool))
        if step := found.times_of_day and clock.find_rounding(stamps, lines, ~blank):
            found.keys |= {"frequency": step, "round_times": True}
        if found.times_of_day and blank.any():
            keep = ~(blank & clock.skipped_somewhere(stamps))
            sheet, lines = sheet.take(keep), lines[keep]
    if not found.times_of_day:
        return

    @cache
    def read(order: str | None, zone: str | None) -> ParsedTimes:
        if zone and not section.period_ending:
            return read(order, None)
        stamps = read_times(sheet, found.section(date_order=order, timezone=zone))
        step = step_length(found.keys.get("frequency"))
        return rounded(stamps, step) if "round_times" in found.keys else stamps

    orders = ("dmy", "mdy") if "date_order" in found.questions else (section.date_order,)
    zones = [zone for order in orders for zone in clock.find_zones(partial(read, order), lines)]
    named = re.search(r"\b(CET|WET|EET)\b", " ".join(section.names("time")))
    if zones and named:
        found.keys["timezone"] = _NAMED_ZONES[named[1]]
    elif zones:
        question = f"The clock changes as it does in {zones[0]}. Set `timezone` to the file's zone."
        found.questions["timezone"] = zones[0], question
