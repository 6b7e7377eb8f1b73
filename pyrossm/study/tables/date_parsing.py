"""The usual spellings of years, quarters, months, weeks, dates and times of day."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd

from pyrossm.study.tables.timeline import DAY, month_of, month_start

# English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTH_NAMES = (
    "january januar janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"
}
_NOISE = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=[0-9])(st|nd|rd|th)\b|\b(of|de)\b")
_CLOCK = re.compile(
    r"(?:T|,? |_)([0-9]{1,2}(?::[0-9]{2}(?::[0-9]{2}(?:[.,][0-9]{1,9})?)?| ?(?=[ap]\.?m)).*)$",
    re.IGNORECASE,
)
_CLOCK_PARTS = re.compile(
    r"([01]?[0-9]|2[0-4])(?::([0-5][0-9])(?::([0-5][0-9])(?:[.,]([0-9]+))?)?)? ?(?:([ap])\.?m\.?)?"
    r" ?(z|utc|gmt)? ?(?:([-+])([01][0-9]):?([0-5][0-9])?)?"
)
_NUMBER = re.compile(r"[-+]?[0-9]{1,18}([.,][0-9]{0,20})?([eE][-+]?[0-9]{1,2})?")
_EPOCH = date(1970, 1, 1).toordinal()
_SPREADSHEET_EPOCH = 25_569
_LAST_SHORT_YEAR = 2049
_NO_DATA = (
    "Correct it. If the row holds units or totals, leave it out with `skip_after_header`, "
    "`skip_footer` or `where`."
)
_MIXED = "Choose the rows of one kind with `frequency`."
PERIODS = {"month": "month", "quarter": "quarter", "half": "6 months", "year": "year"}
"""The kinds of time that one column may mix, and the `frequency` that chooses each."""
_SEASON = re.compile(r"(?:FY ?)?([12][0-9]{3}) ?[-/\u2013] ?([12][0-9])?([0-9]{2})")
_INTERVAL = re.compile(r"(.{6,}?)(?: [-\u2013] | to | bis |/(?=[0-9]{4}-[0-9]{2})).*[0-9].*")
_ZONE_NAME = re.compile(r" \([A-Z]{2,5}\)$|(?<=[0-9]) (?:[A-Z]{1,2}[ESD]T|BST|DST)$")
FOOTNOTE = re.compile(r"(?<=[0-9]) ?(?:\*{1,3}|\([a-zA-Z]\))$")
YEAR = re.compile(r"(1[5-9]|2[01])[0-9]{2}")

Fields = tuple[int, ...]
"""A year, then a quarter, month or week, then for a date its day."""


class Unreadable(Exception):
    """The text at `position` is at fault. `problem` is the rest of a sentence about it."""

    def __init__(self, position: int, problem: str) -> None:
        self.position, self.problem = position, problem


class Ambiguous(Unreadable):
    """A date for certain, but its day and month could be swapped."""


@dataclass(frozen=True)
class ParsedTimes:
    """Times as ticks of a `Timeline` unit.

    Instants are on the local clock, which is `offsets` ahead of UTC where the file says so.
    Decimals with too many digits for whole ticks are floats.
    """

    unit: str
    ticks: np.ndarray
    decimals: int = 0
    offsets: np.ndarray | None = None
    notes: tuple[str, ...] = ()

    def take(self, rows: np.ndarray) -> "ParsedTimes":
        offsets = None if self.offsets is None else self.offsets[rows]
        return replace(self, ticks=self.ticks[rows], offsets=offsets)

    def instants(self) -> np.ndarray:
        """When each time begins. Numbers count as years."""
        if self.unit == "instant":
            return self.ticks
        if self.unit == "week":
            return (7 * self.ticks - 10) * DAY
        if self.unit == "number":
            return month_start(12 * (self.ticks - 1970))
        return month_start(self.ticks * {"year": 12, "quarter": 3, "month": 1}[self.unit])


def week_of(days: np.ndarray) -> np.ndarray:
    """The ordinal that pandas gives to the week, Monday to Sunday, of days since 1970."""
    return (days + 10) // 7


def parse(
    texts: Sequence[str], order: str | None = None, heading: str = "", continuous: bool = False
) -> ParsedTimes:
    """The times that distinct texts spell, given the config's `date_order` and the column name.

    An interval or a season stands for the time at which it begins. In `continuous` time, decimals
    stand as they are, and are never quarters or months.
    """
    if years := season_years(texts):
        note = f"Times such as {texts[0]} are seasons, each named by the year in which it begins."
        return ParsedTimes("number", np.array(years), notes=(note,))
    try:
        return _points(texts, order, heading, continuous)
    except Unreadable:
        starts = list(map(_start, texts))
        if starts == list(texts):
            raise
    return _points(starts, order, heading, continuous)


def _start(text: str) -> str:
    """The beginning of an interval, without a footnote's mark or the name of a time zone."""
    interval = len(text) < 100 and _INTERVAL.fullmatch(text)
    return _ZONE_NAME.sub("", interval[1] if interval else FOOTNOTE.sub("", text))


def season_years(texts: Sequence[str]) -> list[int]:
    """The first years of seasons such as 1980/81, if all are such. 2001-02 alone is a month."""
    years = []
    for text in texts:
        match = _SEASON.fullmatch(text)
        if not match or not (match[2] or (int(match[1]) + 1) % 100 == int(match[3])):
            return []
        years.append(int(match[1]))
    month = len(set(years)) == 1 and 2000 <= years[0] < 2012 and not texts[0][-4:].isdigit()
    return [] if month else years


def kind_of(text: str) -> str:
    """year, half, quarter, month, week or instant; "" for a mere number or what is no time."""
    if YEAR.fullmatch(FOOTNOTE.sub("", text)) or season_years([text]):
        return "year"
    if len(text) > 100 or _NUMBER.fullmatch(text):
        return ""
    unit, options = _readings(_CLOCK.split(_start(text), 1)[0])
    return unit if unit == "week" or any(map(_plausible, options.values())) else ""


def month_number(text: str) -> int | None:
    """The month that a text names."""
    tokens = _tokens(text)
    return _MONTHS.get(tokens[0]) if len(tokens) == 1 else None


def _points(texts: Sequence[str], order: str | None, heading: str, continuous: bool) -> ParsedTimes:
    if all(map(_NUMBER.fullmatch, texts)):
        numbers = [text.replace(",", ".") for text in texts]
        return _spreadsheet_dates(numbers, heading) or (_plain if continuous else _numbers)(numbers)
    if _NUMBER.fullmatch(texts[0]):
        odd = next(at for at, text in enumerate(texts) if not _NUMBER.fullmatch(text))
        advice = _MIXED if kind_of(texts[0]) and kind_of(texts[odd]) in PERIODS else _NO_DATA
        raise Unreadable(odd, f"is not a time like the first one, `{texts[0]}`. {advice}")
    days, clocks = zip(*((*_CLOCK.split(text, 1), "")[:2] for text in texts), strict=True)
    parsed_times = _each_distinct(days, lambda distinct: _calendar(distinct, order))
    if not any(clocks):
        return parsed_times
    if parsed_times.unit != "instant":
        raise Unreadable(list(map(bool, clocks)).index(True), "has a time of day but no day.")
    clock = _each_distinct(clocks, times_of_day)
    return replace(parsed_times, ticks=parsed_times.ticks + clock.ticks, offsets=clock.offsets)


def _each_distinct(texts: Sequence[str], read: Callable[[list[str]], ParsedTimes]) -> ParsedTimes:
    codes, distinct = pd.factorize(np.array(texts, object))
    return for_rows(codes, list(distinct), read)


def for_rows(
    codes: np.ndarray, texts: list[str], read: Callable[[list[str]], ParsedTimes]
) -> ParsedTimes:
    """The time of each row, which holds `texts[code]`. A fault is placed at its first row."""
    try:
        return read(texts).take(codes)
    except Unreadable as fault:
        raise type(fault)(int(np.argmax(codes == fault.position)), fault.problem) from None


def times_of_day(texts: list[str]) -> ParsedTimes:
    """Clock times, as instants since midnight."""
    ticks, offsets = [], []
    for at, text in enumerate(texts):
        match = _CLOCK_PARTS.fullmatch(text.lower() or "0")
        if match is None or (match[5] and int(match[1]) > 12):
            raise Unreadable(at, "has no time of day like 13:30, 1:30 PM or 13:30:00+01:00.")
        hour, minute, second, fraction, half, utc, sign, hours, minutes = match.groups("")
        whole_hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
        seconds = 3600 * whole_hours + 60 * int(minute or 0) + int(second or 0)
        ticks.append(seconds * 10**6 + int(fraction.ljust(6, "0")[:6]))
        offset = (60 * int(hours or 0) + int(minutes or 0)) * (-1 if sign == "-" else 1)
        offsets.append(offset * 60 * 10**6 if utc or sign else None)
        if (offsets[-1] is None) != (offsets[0] is None):
            raise Unreadable(at, "and the first time differ in whether they give a UTC offset.")
    aware = offsets[0] is not None
    return ParsedTimes("instant", np.array(ticks), offsets=np.array(offsets) if aware else None)


def _numbers(texts: list[str]) -> ParsedTimes:
    if all(re.fullmatch(r"(1\.[6-9]|2\.0)[0-9]{2}", text) for text in texts):
        years = np.array([int(text.replace(".", "")) for text in texts])
        return ParsedTimes("number", years, notes=("The times are years with a thousands mark.",))
    if all(re.fullmatch(r"(1[6-9]|20)[0-9]{2}\.(0[1-9]|1[0-2]?)", text) for text in texts) and any(
        text[5] == "0" for text in texts
    ):
        # A spreadsheet shortens 1965.10 to 1965.1.
        return _calendar([text.ljust(7, "0") for text in texts], None)
    if all(map(str.isdigit, texts)):
        return _integers(np.array(list(map(int, texts))))
    values = np.array(list(map(float, texts)))
    if (values != np.round(values)).any() and (periods := _fractional_years(values)):
        return periods
    return _ticks_of(texts)


def _plain(texts: list[str]) -> ParsedTimes:
    """Numbers as they stand, with all their digits."""
    found, values = _ticks_of(texts), np.array(list(map(float, texts)))
    whole = not (values % 1).any()
    kept = found.decimals and np.allclose(found.ticks / 10**found.decimals, values, 5e-16, 0)
    return found if whole or kept else ParsedTimes("number", values)


def _ticks_of(texts: list[str]) -> ParsedTimes:
    exact = [Decimal(text) for text in texts]
    # Fourteen digits hide the rounding in times such as 0.30000000000000004.
    exact = [value if value == int(value) else Decimal(f"{value:.14g}") for value in exact]
    decimals = max(0, *(-int(value.normalize().as_tuple().exponent) for value in exact))
    ticks = [int(value.scaleb(decimals)) for value in exact]
    if max(map(abs, ticks)) >= 10**18:
        return ParsedTimes("number", np.array(list(map(float, texts))))
    return (
        ParsedTimes("number", np.array(ticks), decimals) if decimals else _integers(np.array(ticks))
    )


def _fractional_years(values: np.ndarray) -> ParsedTimes | None:
    """1960.25 and 1965.083, as R writes quarters and months; or 1960.1 to 1960.4."""
    if values.min() < 1000 or values.max() >= 2200:
        return None
    tenths = values % 1 * 10
    if np.ptp(values) > 0.5 and np.isin(np.round(tenths, 6), (1, 2, 3, 4)).all():
        ticks = 4 * (values // 1 - 1970) + np.round(tenths) - 1
        return ParsedTimes("quarter", ticks.astype(np.int64), notes=("The times are quarters.",))
    for unit, count, shift in (("quarter", 4, 0.0), ("month", 12, 0.0), ("month", 12, 0.5)):
        ticks = (values - 1970) * count - shift
        if np.abs(ticks - np.round(ticks)).max() < 0.07:
            note = f"The times are fractions of years, read as {unit}s."
            return ParsedTimes(unit, np.round(ticks).astype(np.int64), notes=(note,))
    return None


def _integers(values: np.ndarray) -> ParsedTimes:
    """Counts, unless they are all codes such as 19650131, 196501 or 19601."""
    low, high = values.min(), values.max()
    for scale, pattern in ((10**4, "{}-{:02}-{:02}"), (100, "{0}-{2:02}"), (10, "{0}Q{2}")):
        years, rest = np.divmod(values, scale)
        if low >= 1600 * scale and high < 2200 * scale and (scale > 10 or np.ptp(years)):
            parts = zip(years.tolist(), (rest // 100).tolist(), (rest % 100).tolist(), strict=True)
            try:
                parsed_times = _calendar([pattern.format(*part) for part in parts], None)
            except Unreadable as fault:
                if scale == 10**4 and np.mean((rest // 100 <= 12) & (rest % 100 <= 31)) > 0.9:
                    raise Unreadable(fault.position, fault.problem) from None
                continue
            return replace(parsed_times, notes=(f"Times such as {values[0]} are calendar codes.",))
    return ParsedTimes("number", values)


def _spreadsheet_dates(texts: list[str], heading: str) -> ParsedTimes | None:
    """Days since 1900, if the column is called a date or they all begin or end a month."""
    values = np.array(list(map(float, texts)))
    if values.min() < 3000 or values.max() > 80_000:
        return None
    instants = np.round((values - _SPREADSHEET_EPOCH) * 86_400).astype(np.int64) * 10**6
    monthly = any((month_start(month_of(at)) == at).all() for at in (instants, instants + DAY))
    if (monthly and len(values) > 3) or re.search(r"(?i)(?<![a-z])(date|datum)", heading):
        note = f"Times such as {texts[0]} are a spreadsheet's numbers for dates."
        return ParsedTimes("instant", instants, notes=(note,))
    return None


def _calendar(texts: list[str], order: str | None) -> ParsedTimes:
    readings = [_readings(text) for text in texts]
    unit = readings[0][0]
    for at, (other, options) in enumerate(readings):
        if not options and not (unit in PERIODS and YEAR.fullmatch(texts[at])):
            raise Unreadable(
                at, f"is not a time such as 1871, 1960Q1, 1965-01 or 2024-01-31 13:00. {_NO_DATA}"
            )
        if other != unit:
            advice = f" {_MIXED}" * (unit in PERIODS and kind_of(texts[at]) in PERIODS)
            raise Unreadable(
                at, f"is not the same kind of time as the first one, `{texts[0]}`.{advice}"
            )
    fields, notes = _settle([options for _, options in readings], texts, order)
    years = np.array([parts[0] for parts in fields])
    # 1960:1 to 1960:4 and then 1961:1 is how econometrics programs write quarters.
    if np.ptp(years) and all(re.fullmatch(r"[0-9]{4}(:0?|[-/ ])[1-4]", text) for text in texts):
        unit, notes = "quarter", ("The times are quarters.",)
    if (short := years < 100).any():
        years[short] = full_years(years[short])
        notes += (
            f"Years of two digits were read as {years[short].min()} to {years[short].max()}.",
        )
    ticks = []
    for at, (year, (_, *rest)) in enumerate(zip(years.tolist(), fields, strict=True)):
        try:
            ticks.append(_tick(unit, year, *rest))
        except ValueError:
            raise Unreadable(at, "is not in the calendar.") from None
    return ParsedTimes(unit.replace("half", "month"), np.array(ticks), notes=notes)


def _tick(unit: str, year: int, part: int, day: int = 1) -> int:
    if unit == "instant":
        return (date(year, part, day).toordinal() - _EPOCH) * DAY
    if unit == "week":
        return int(week_of(np.array(date.fromisocalendar(year, part, 1).toordinal() - _EPOCH)))
    count, part = 4 if unit == "quarter" else 12, 6 * part - 5 if unit == "half" else part
    return (date(year, part, 1).year - 1970) * count + part - 1


def _tokens(text: str) -> list[str]:
    plain = unicodedata.normalize("NFKD", text.lower())
    plain = _NOISE.sub(" ", re.sub("[\u0300-\u036f]", "", plain))
    return re.findall(r"[0-9]{1,9}|[^\W0-9_年月日]+", plain)


def _readings(text: str) -> tuple[str, dict[str, Fields]]:
    """A text's unit, and its fields in each order in which it can be read ("" if only one)."""
    tokens = _tokens(text)
    shape = "".join(map(_symbol, tokens))
    found = [int(token) if token[0] in "0123456789" else _MONTHS.get(token) for token in tokens]
    parts = tuple(part for part in found if part is not None)
    for unit, orders in _SHAPES.get(shape, {}).items():
        options = {
            order if len(orders) > 1 else "": tuple(parts[at] for at in places)
            for order, places in orders.items()
        }
        if unit == "quarter":
            options = {order: fields for order, fields in options.items() if 1 <= fields[1] <= 4}
        return unit, options
    return "", {}


def _symbol(token: str) -> str:
    if token[0] in "0123456789":
        return {1: "n", 2: "n", 4: "Y"}.get(len(token), "?")
    words = {"q": "q", "qtr": "q", "quarter": "q", "m": "m", "w": "w", "week": "w"}
    words |= {"k": "q", "s": "h", "h": "h", "half": "h", "t": "t", "trim": "t"}
    return "M" if token in _MONTHS else words.get(token, "?")


# Y is a year of four digits, n a short number and M a month's name. The places are those of the
# year, the quarter, month or week, and the day.
_SHAPES: dict[str, dict[str, dict[str, Fields]]] = {
    **{shape: {"quarter": {"": (0, 1)}} for shape in ("Yqn", "Ynq", "Ytn")},
    **{shape: {"quarter": {"": (1, 0)}} for shape in ("qnY", "nqY", "qnn", "tnY", "ntY")},
    "nqn": {"quarter": {"dmy": (1, 0), "ymd": (0, 1)}},
    **{shape: {"month": {"": (0, 1)}} for shape in ("Yn", "Ymn", "YM", "nM")},
    **{shape: {"month": {"": (1, 0)}} for shape in ("nY", "MY", "Mn")},
    "Yhn": {"half": {"": (0, 1)}},
    "Ywn": {"week": {"": (0, 1)}},
    "wnY": {"week": {"": (1, 0)}},
    **{shape: {"instant": {"": (0, 1, 2)}} for shape in ("Ynn", "YMn")},
    **{shape: {"instant": {"": (2, 1, 0)}} for shape in ("nMY", "nMn")},
    **{shape: {"instant": {"": (2, 0, 1)}} for shape in ("MnY", "Mnn")},
    "nnY": {"instant": {"dmy": (2, 1, 0), "mdy": (2, 0, 1)}},
    "nnn": {"instant": {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}},
}


def _settle(
    readings: list[dict[str, Fields]], texts: list[str], order: str | None
) -> tuple[list[Fields], tuple[str, ...]]:
    """The fields in the one order that suits every text."""
    open_ = [at for at, options in enumerate(readings) if "" not in options]
    orders = [order] if order else ["dmy", "mdy", "ymd"]
    for at in open_:
        possible = [o for o in orders if o in readings[at] and _plausible(readings[at][o])]
        if not possible:
            told = f" in the order {' or '.join(orders)}" if len(orders) < 3 else ""
            why = "" if order or at == open_[0] else ", which the rows above it have"
            raise Unreadable(at, f"is not a date{told}{why}.")
        orders = possible
    if "ymd" in orders[1:] and not any("-" in texts[at] for at in open_):
        orders.remove("ymd")
    notes: tuple[str, ...] = ()
    for at in open_:
        if len({readings[at][order] for order in orders}) > 1:
            if orders[0] == "dmy" and all(texts[other].count(".") >= 2 for other in open_):
                notes = ("Dates with dots were read day first. If not, set `date_order: mdy`.",)
                break
            choices = " or ".join(f"`date_order: {order}`" for order in orders)
            raise Ambiguous(at, f"is ambiguous: day and month could be swapped. Set {choices}.")
    return [options.get("") or options[orders[0]] for options in readings], notes


def _plausible(fields: Fields) -> bool:
    return 1 <= fields[1] <= 12 and 1 <= fields[-1] <= 31


def full_years(years: np.ndarray) -> np.ndarray:
    """The centuries that keep two-digit years closest together, ending by 2049."""
    distinct = np.unique(years)
    last = distinct[np.diff(distinct, append=distinct[0] + 100).argmax()]
    return _LAST_SHORT_YEAR - (_LAST_SHORT_YEAR - last) % 100 - (last - years) % 100
