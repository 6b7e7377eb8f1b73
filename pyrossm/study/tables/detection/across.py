"""Whether a file's times run across its header."""

from dataclasses import replace
from typing import Any

from pyrossm.study.tables.date_parsing import YEAR, kind_of
from pyrossm.study.tables.detection import times
from pyrossm.study.tables.numbers import is_number
from pyrossm.study.tables.reshaping import times_across
from pyrossm.study.tables.sheet import Sheet

_HOUR_PREFIXES = ("", "h", "he", "hr", "hour", "hora")


def find_across(sheet: Sheet) -> tuple[dict[str, Any], list[int]]:
    """The keys for times that run across the header, and the columns under them."""
    names = sheet.header.names
    family, headings = times_across(names)
    if family.startswith("#") and 0 in headings and not is_number(str(sheet.cells[0][0])):
        family, headings = times_across(names, [0])
    if len(headings) < 2:
        return {}, []
    texts = list(headings.values())
    rest = replace(sheet, cells={at: x for at, x in sheet.cells.items() if at not in headings})
    down, after = times.find_time(rest), []
    # The time at which each row's series starts is no part of its steps.
    down = [] if family == "#" and down and "start" in sheet.title(down[0]).lower() else down
    across: str | None
    if family == "calendar":
        across = "year" if all(map(YEAR.fullmatch, texts)) else "time"
        if across == "year":
            after = times.first(rest, lambda at: times.holds_periods(sheet, at))
        # Beside a column of times, such headings are the names of stations or of vintages.
        if down == [0] and not after and times.names_time(sheet.title(0)):
            return {}, []
        down = []
    elif not (across := _part(rest, down, family, [names[at] for at in headings], texts)):
        return {}, []
    ending = across == "hour" and (texts[0].lstrip("0") == "1" or texts[-1].startswith("24:00"))
    while across in sheet.header:
        across += "s"
    keys = {"across": across, "time": [*map(sheet.title, down), across, *map(sheet.title, after)]}
    return keys | ({"period_ending": True} if ending else {}), list(headings)


def _part(
    sheet: Sheet, down: list[int], family: str, names: list[str], texts: list[str]
) -> str | None:
    """The part of a time that the headings add to the columns `down`, which the sheet has."""
    numbers = list(map(int, texts)) if family.startswith("#") else [0]
    count = len(numbers) if numbers == list(range(numbers[0], numbers[0] + len(numbers))) else 0
    prefix = family[1:].strip(" _").lower()
    if not down:
        # A series in each row: its name, and then its steps.
        name = sheet.header.names[0].lower()
        named = 0 in sheet.cells and bool(name)
        if named and is_number(str(sheet.cells[0][0])):
            named = name.endswith("id") and prefix in ("t", "d", "day", "week")
        return (
            "step"
            if named and count > 2 and times.distinct(sheet, [0]) == len(sheet.rows)
            else None
        )
    if len(down) == 1 and times.holds_years(sheet, down[0]):
        if family == "month" or (count == 12 and prefix in ("", "m")):
            return "month"
        return "quarter" if count == 4 and prefix in ("q", "qtr", "quarter") else None
    kind = kind_of(str(sheet.cells[down[0]][0]))
    if 28 <= count <= 31 and prefix in ("", "d", "day") and (len(down) == 2 or kind == "month"):
        return "day"
    # h00 to h23 are the series that `fold` makes.
    hours = 23 <= count <= 25 and prefix in _HOUR_PREFIXES and names[0] != "h00"
    return (
        "hour" if (hours or family == "clock") and (kind == "instant" or len(down) == 3) else None
    )
