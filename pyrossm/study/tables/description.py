"""A first look at a data file, to guess the parts that its columns play."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pyrossm.errors import DataError
from pyrossm.study import limits
from pyrossm.study.tables import decoding
from pyrossm.study.tables.date_parsing import Ambiguous, Unreadable
from pyrossm.study.tables.formats import read_sheet
from pyrossm.study.tables.layout import read_times, without_footer
from pyrossm.study.tables.numbers import NumberReader
from pyrossm.study.tables.section import DataSection
from pyrossm.study.tables.sheet import Request, Sheet, name_key

_CLOCK = re.compile(r"[ T](0?[1-9]|[12][0-9]):[0-5][0-9]")
_TIME_WORDS = re.compile(
    r"t|yr|time|step|index|period|quarter|month|week|day|hour|ds|jahr|datum|année|año|fecha"
    r"|.*(year|date|timestamp|datetime)"
)


@dataclass(frozen=True)
class Description:
    """What a file holds: its columns, the likely time and group columns, and those of numbers."""

    columns: tuple[str, ...]
    time: str | None
    numeric: tuple[str, ...]
    group: str | None
    times_of_day: bool


def describe(path: str | Path) -> Description:
    """A first look at a data file, for writing a config."""
    raw = decoding.read_bytes(Path(path), limits.MAX_FILE_BYTES, DataError)
    section = DataSection(path=str(path))
    sheet = without_footer(read_sheet(raw, str(path), section, Request()))
    sheet = sheet.take(sheet.filled > 0)
    rows, names = len(sheet.rows), sheet.header.names
    if not rows:
        raise DataError(f"{path} has no values.")
    sheet = sheet.take(np.arange(rows) < 10_000)
    time = next((at for at in sheet.cells if _is_time(sheet, at)), None)
    numeric = [at for at in sheet.cells if at != time and names[at] and _is_numeric(sheet, at)]
    group = None if time is None else _group(sheet, time)
    numeric = [at for at in numeric if at != group]
    return Description(
        tuple(filter(None, names)),
        None if time is None else names[time],
        tuple(names[at] for at in numeric),
        None if group is None else names[group],
        time is not None and any(map(_CLOCK.search, sheet.texts(time)[1])),
    )


def _group(sheet: Sheet, time: int) -> int | None:
    """If times repeat, the column with the fewest values that tells their rows apart."""
    times = sheet.cells[time].tolist()
    if len(set(times)) == len(times):
        return None
    counts = {
        at: len(set(cells.tolist()))
        for at, cells in sheet.cells.items()
        if sheet.header.names[at]
        and len(set(zip(times, cells.tolist(), strict=True))) == len(times)
    }
    return min(
        (at for at in counts if 2 * counts[at] <= len(times)), key=counts.__getitem__, default=None
    )


def _is_time(sheet: Sheet, column: int) -> bool:
    """Dates are times. Numbers are if their name says so, or if they are the first and count up."""
    name = sheet.header.names[column]
    named = bool(_TIME_WORDS.fullmatch(name_key(name)))
    try:
        parsed_times = read_times(sheet, column, None)
    except Unreadable as fault:
        return named or isinstance(fault, Ambiguous)
    if parsed_times.unit != "number" or named:
        return True
    counts = (
        len(parsed_times.ticks) > 2
        and not parsed_times.decimals
        and (np.diff(parsed_times.ticks) == 1).all()
    )
    return bool(name and column == 0 and counts)


def _is_numeric(sheet: Sheet, column: int) -> bool:
    for mark in (".", ","):
        section = DataSection.model_validate({"path": sheet.name, "decimal": mark})
        with suppress(DataError):
            return not np.isnan(NumberReader(replace(sheet, sample=()), section).read(column)).all()
    return False
