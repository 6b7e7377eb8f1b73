"""Each row's time, from one column or from its parts: year and month, date and hour, and so on."""

import re
from dataclasses import replace
from datetime import date, datetime, timedelta
from functools import partial

import numpy as np
import pandas as pd

from pyrossm.study.tables import spacing
from pyrossm.study.tables.date_parsing import (
    PERIODS,
    ParsedTimes,
    Unreadable,
    for_rows,
    full_years,
    kind_of,
    parse,
    season_years,
    times_of_day,
)
from pyrossm.study.tables.section import DataSection, name_key, parse_frequency
from pyrossm.study.tables.sheet import Sheet
from pyrossm.study.tables.spacing import HOUR
from pyrossm.study.tables.timeline import DAY

# From the longest to the shortest.
PARTS = {
    "year": r"(cal(endar)?|fiscal|water|ref|obs)?(year|yr)|yy(yy)?|jahr|ann[ée]e|a[ñn]o|anno|jaar"
    r"|år|vuosi|rok|год|年份?",
    "quarter": r"(cal(endar)?|ref|obs)?quarter|qtr|quartal|trimestre|k[vw]artaa?l|季度",
    "month": r"(cal(endar)?|ref|obs)?month(name|no|num(ber)?|ofyear)?|mo?n?th|mon?|mm|monat|mois"
    r"|m[eê]s|mese|maand|mån[ae]d|kuukausi|miesiąc|měsíc|месяц|月份?",
    "week": r"(iso)?week(num(ber)?|no)?|wk|kw|woche|semaine|semana",
    "day": r"day(of(month|year))?|d[dy]|doy|[yj]day|julianday|tag|jour|d[ií]a|giorno|dag"
    r"|päivä|dzień|день|日",
    "hour": r"(delivery|oper)?hour(ending|beginning|ofday)?|h[hre]|hhmm|stunde|heure|h?ora|uur",
    "minute": r"minute|minuto|min|mn|mi|(delivery)?interval",
    "second": r"second|sec|ss",
}
# Three months by their initials stand for the middle one.
_NUMBERS = {"DJFMAMJJASONDJ"[month : month + 3]: str(month + 1) for month in range(12)}
_NUMBERS |= {"I": "Q1", "II": "Q2", "III": "Q3", "IV": "Q4"}
_WHOLE_YEAR = re.compile(r"M13|Q0?5|S0?3|A0?1|Annual", re.IGNORECASE)
_HOUR_RANGE = re.compile(r"([0-9:]{1,8})h? ?[-\u2013] ?[0-9:]{1,8}h?")
_COUNT = re.compile(r"[^\W\d]{0,8} ?([0-9]{1,6})(?:\.0*)?")


def part_named(name: str) -> str | None:
    """The part of a date that a column's name speaks of."""
    key = name_key(re.sub(r"[(\[].{0,20}[)\]]$|\.", "", name))
    return next((part for part, names in PARTS.items() if re.fullmatch(names, key)), None)


def distinct_rows(sheet: Sheet, columns: list[int]) -> tuple[np.ndarray, list[tuple[str, ...]]]:
    """The distinct texts of some columns in order of appearance, and which each row holds."""
    codes, texts = zip(*map(sheet.texts, columns), strict=True)
    frame = pd.DataFrame(dict(enumerate(codes)))
    which = frame.groupby(list(frame), sort=False).ngroup().to_numpy()
    first = frame.drop_duplicates()
    cells = (np.array(own, object)[first[at]] for at, own in enumerate(texts))
    return which, list(zip(*cells, strict=True))


def calendar_texts(sheet: Sheet, section: DataSection) -> tuple[np.ndarray, list[str], list[int]]:
    """Each row's code, the distinct dates or periods, and the columns left for the time of day."""
    columns = [sheet.header.find(name) for name in section.names("time")]
    parts = [part_named(sheet.title(column)) for column in columns]
    if None not in parts and len(set(parts)) == len(parts):
        columns.sort(key=lambda column: list(PARTS).index(part_named(sheet.title(column)) or ""))
    codes, texts = sheet.texts(columns[0])
    if len(columns) == 1:
        return codes, texts, []
    second = part_named(sheet.title(columns[1]))
    if not (re.fullmatch(r"[0-9]{1,4}(\.0)?", texts[0]) or season_years(texts)):
        if kind_of(texts[0]) != "month":
            return codes, texts, columns[1:]
        codes, rows = distinct_rows(sheet, columns[:2])
        return codes, [f"{month} {_whole(day)}" for month, day in rows], columns[2:]
    used = 2 if second == "day" else 3
    codes, rows = distinct_rows(sheet, columns[:used])
    years = {text: _whole(text) for text in texts}
    if all(re.fullmatch("[0-9]{1,2}", year) for year in years.values()):
        full = full_years(np.array(list(map(int, years.values()))))
        years = dict(zip(texts, map(str, full), strict=True))
    return codes, [spelled_date(years[year], second, *rest) for year, *rest in rows], columns[used:]


def _whole(text: str) -> str:
    return text.removesuffix(".0")


def spelled_date(year: str, unit: str | None, part: str, day: str | None = None) -> str:
    """A year with a part of it, and perhaps a day of that month, as `parse` reads them."""
    part = _NUMBERS.get(part, _whole(part))
    if day is not None:
        count = _COUNT.fullmatch(day)
        return f"{year} {re.sub('^[Mm](?=[0-9])', '', part)} {count[1] if count else day}"
    if _WHOLE_YEAR.fullmatch(part):
        return year
    if unit == "day" and re.fullmatch("[12][0-9]{3} [0-9]{1,3}", f"{year} {part}"):
        found = date(int(year), 1, 1) + timedelta(int(part) - 1)
        return found.isoformat() if found.year == int(year) else f"{year} 12 32"
    letter = unit[0] if unit in ("quarter", "month", "week") and part.isdigit() else ""
    return f"{year} {letter}{part}"


def periods_mixed(texts: list[str]) -> list[str]:
    """The kind of each time if they mix years, quarters and months, and otherwise nothing."""
    if season_years(texts) or kind_of(texts[0]) not in PERIODS:
        return []
    kinds = list(map(kind_of, texts))
    return kinds if len(PERIODS.keys() & kinds) > 1 else []


def of_one_frequency(sheet: Sheet, section: DataSection) -> Sheet:
    """The rows of the section's frequency, where the times mix years, quarters and months."""
    if section.frequency is None:
        return sheet
    codes, texts, _ = calendar_texts(sheet, section)
    wanted = parse_frequency(section.frequency)
    kinds = periods_mixed(texts)
    if not any(parse_frequency(PERIODS[kind]) == wanted for kind in PERIODS.keys() & kinds):
        return sheet
    others = [kind for kind, step in PERIODS.items() if parse_frequency(step) != wanted]
    other = np.isin(kinds, others)[codes]
    sheet.notes.append(
        f"`frequency: {section.frequency}` left out the rows of other frequencies "
        f"({other.sum():,}), such as {texts[codes[other.argmax()]]}."
    )
    return sheet.take(~other)


def read_times(sheet: Sheet, section: DataSection, continuous: bool = False) -> ParsedTimes:
    """The time of each row. It is on no grid yet, and may be shared with other rows."""
    codes, texts, clock = calendar_texts(sheet, section)
    heading = sheet.title(sheet.header.find(section.names("time")[0]))
    times = for_rows(codes, texts, partial(_dates, section, heading, continuous))
    if (clock or section.period_ending) and times.unit != "instant":
        raise Unreadable(0, "has no day, which hours and `period_ending` need.")
    length = min(spacing.step_length(section.frequency) or HOUR, DAY)
    if not clock:
        return replace(times, ticks=times.ticks - length) if section.period_ending else times
    if len(clock) > 3:
        raise Unreadable(0, "has more parts than a date, an hour, a minute and a second.")
    return _with_clock(times, sheet, clock, section, length)


def _dates(section: DataSection, heading: str, continuous: bool, texts: list[str]) -> ParsedTimes:
    if (form := section.date_format) is None:
        return parse(texts, section.date_order, heading, continuous)
    spelled = []
    for at, text in enumerate(texts):
        try:
            spelled.append(datetime.strptime(_whole(text), form).isoformat())
        except (ValueError, re.error):
            raise Unreadable(at, f"does not match `date_format: {form}`.") from None
    return parse(spelled)


def counts_in(texts: list[str]) -> np.ndarray | None:
    """The numbers in texts such as 7, H07 or Hour 7, if all are such."""
    found = list(map(_COUNT.fullmatch, texts))
    return np.array([int(match[1]) for match in found if match]) if all(found) else None


def clock_times(texts: list[str]) -> ParsedTimes:
    """Times of day, where a range such as 00 - 01 stands for its beginning."""
    if "" in texts:
        raise Unreadable(texts.index(""), "has no time of day.")
    starts = [match[1] if (match := _HOUR_RANGE.fullmatch(text)) else text for text in texts]
    return times_of_day([re.sub(r"^(\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3", x) for x in starts])


def _with_clock(
    days: ParsedTimes, sheet: Sheet, columns: list[int], section: DataSection, length: int
) -> ParsedTimes:
    """Dates with their times of day. `length` is that of a period that ends at a time."""
    codes, texts = sheet.texts(columns[0])
    counts, ending, offsets = counts_in(texts), section.period_ending, None
    if counts is not None and ending is None and counts.min() > 0 and counts.max() in (24, 25):
        ending = True
        note = "Hours 1 to 24 were read as 00:00 to 23:00. If not, set `period_ending: false`."
        days = replace(days, notes=(*days.notes, note))
    first = length if len(columns) == 1 else HOUR
    if counts is None:
        clock = for_rows(codes, texts, clock_times)
        since, offsets = clock.ticks - first * bool(ending), clock.offsets
    elif counts.max() >= 100 and (counts % 100 < 60).all():  # 1330 for half past one
        since = (counts // 100 * HOUR + counts % 100 * HOUR // 60)[codes] - first * bool(ending)
    else:
        since = (counts[codes] - 1) * first if ending else counts[codes] * HOUR
    for column, unit in zip(columns[1:], (HOUR // 60, 10**6), strict=False):
        values = pd.to_numeric(pd.Series(sheet.cells[column]), errors="coerce").to_numpy(float)
        if (odd := ~((values >= 0) & (values <= 60))).any():
            raise Unreadable(int(odd.argmax()), "has no minute or second from 0 to 60.")
        within = (values - 1) * length if ending and length < HOUR else values * unit
        since = since + np.round(within).astype(np.int64)
    if (early := since < 0).any():
        raise Unreadable(int(early.argmax()), "ends no period of its day, as `period_ending` says.")
    midnights = days.ticks // DAY * DAY
    if counts is not None and ending and section.timezone:
        offsets = _offsets_if_counted(midnights, since, length, section.timezone)
    if offsets is None and (late := since > DAY - bool(ending)).any():
        advice = "For periods shorter than an hour, set `frequency` and `period_ending: true`"
        if ending and since.max() < DAY + HOUR:
            advice = "If the clock went back on that day, set `timezone` to its zone"
        raise Unreadable(int(late.argmax()), f"is past the end of its day. {advice}.")
    return replace(days, ticks=midnights + since, offsets=offsets)


def _offsets_if_counted(
    midnights: np.ndarray, since: np.ndarray, length: int, timezone: str
) -> np.ndarray | None:
    """Midnight's UTC offsets, if the periods are counted through a change of the clock.

    A long day then runs to hour 25, and a short one ends with hour 23.
    """
    start, end = (
        spacing.localised(ticks, timezone, True, "shift_forward").as_unit("us").asi8
        for ticks in (midnights, midnights + DAY)
    )
    last = pd.Series(since).groupby(midnights).transform("max").to_numpy() + length
    counted = (since >= DAY).any() or ((end - start < DAY) & (last == end - start)).any()
    return midnights - start if counted and (last <= end - start).all() else None
