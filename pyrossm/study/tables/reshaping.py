"""The one stage between a file's cells and its table: filter rows, melt times, join keys.

What leaves it has a row for each time, with one column each for the time, group and series.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pyrossm.errors import DataError, suggest
from pyrossm.study.tables.date_parsing import FOOTNOTE, YEAR, kind_of, month_number, season_years
from pyrossm.study.tables.numbers import gaps, is_missing
from pyrossm.study.tables.section import DataSection, tidy
from pyrossm.study.tables.sheet import Names, Sheet, listed, shown
from pyrossm.study.tables.time_parts import distinct_rows

KEYS = ("time", "group", "series")
VALUE = "value"
"""The default name of the cells under times that run across."""
_PACKED = re.compile(r"([^,\\]+(?:,[^,\\]+)*)\\[^\\]+")
_NUMBERED = re.compile(r"(\D*?)([0-9]{1,6})(?:\.0)?")
_CLOCK = re.compile(r"[0-9]{1,2}(:[0-9]{2}){1,2}|[0-9:]{1,5} ?[-\u2013] ?[0-9:]{1,5}")


def reshape(
    sheet: Sheet, section: DataSection, used: Sequence[str]
) -> tuple[Sheet, dict[str, int]]:
    """The sheet in long form, and its column for each of `KEYS` that the section sets.

    `used` names the columns that play a part.
    """
    sheet = filtered(sheet, section)
    if section.across is not None:
        sheet = _melted(sheet, section, section.across, used)
    columns = {}
    for key in filter(section.names, KEYS):
        parts = [sheet.header.find(name) for name in section.names(key)]
        columns[key] = parts[0]
        if len(parts) > 1:
            codes, rows = distinct_rows(sheet, parts)
            between = " " if key == "time" else ", "
            labels = np.array([between.join(filter(None, row)) for row in rows], object)
            columns[key] = len(sheet.header.names)
            sheet = _extended(sheet, {str(section.label(key)): labels[codes]})
    return sheet, columns


def _extended(sheet: Sheet, columns: dict[str, np.ndarray]) -> Sheet:
    names = sheet.header.names
    header = Names([*names, *columns], "column", sheet.name)
    cells = sheet.cells | dict(enumerate(columns.values(), len(names)))
    return replace(sheet, header=header, cells=cells)


def unpacked(sheet: Sheet) -> Sheet:
    r"""The sheet with the keys in a column such as `unit,geo\time` as columns of their own."""
    if not (packed := _PACKED.fullmatch(sheet.header.names[0][:1000])):
        return sheet
    names = [tidy(name) for name in packed[1].split(",")]
    parts = pd.Series(sheet.cells[0]).astype(str).str.split(",", n=len(names) - 1, expand=True)
    if parts.shape[1] < len(names):
        return sheet
    return _extended(sheet, dict(zip(names, parts.fillna("").to_numpy(object).T, strict=True)))


def filtered(sheet: Sheet, section: DataSection) -> Sheet:
    """The rows that `where` keeps, each with its own keys and its whole time."""
    sheet = sheet if section.across is None else unpacked(sheet)
    down = [name for name in section.names("time") if name != section.across]
    sheet = filled_down(sheet, list(map(sheet.header.find, down)))
    for name, values in (section.where or {}).items():
        sheet = _with_values(sheet, name, values)
    return sheet


def filled_down(sheet: Sheet, parts: list[int]) -> Sheet:
    """A year or a date that is written only in its first row holds for the rows below."""
    for column in parts[:-1]:
        cells = sheet.cells[column]
        empty = cells == "" if cells.dtype == object else np.isnan(cells)
        source = np.maximum.accumulate(np.where(empty, 0, np.arange(len(cells))))
        if (fill := empty & ~empty[source] & ~is_missing(sheet.cells[parts[-1]])).any():
            sheet.notes.append(
                f"Empty cells in {shown(sheet.title(column))} ({fill.sum():,}, from row "
                f"{sheet.rows[fill][0]}) were read as the one above them."
            )
            cells = np.where(fill, cells[source], cells)
            sheet = replace(sheet, cells=sheet.cells | {column: cells})
    return sheet


def _with_values(sheet: Sheet, name: str, values: Sequence[str]) -> Sheet:
    column = sheet.header.find(name)
    codes, texts = sheet.texts(column)
    cells = pd.Series(texts, dtype=object).str.removesuffix(".0")
    wanted = [tidy(value).removesuffix(".0") for value in values]
    for value in sorted(set(wanted) - set(cells)) if wanted else [""]:
        raise DataError(
            f"{sheet.where(None, column)}: no row that is left has {shown(value)}, which `where` "
            f"asks for. {suggest(value, [text[:80] for text in texts[:10_000]])}"
        )
    return sheet.take(cells.isin(wanted).to_numpy()[codes])


def times_across(names: Sequence[str], taken: Collection[int] = ()) -> tuple[str, dict[int, str]]:
    """The largest family of headings that are times, and the time that each spells.

    The family is "calendar", "month", "clock", or the letters before a number, as in V2 or Q1.
    """
    families: dict[str, dict[int, str]] = {}
    for at, name in enumerate(names):
        if at in taken or not name or len(name) > 100:
            continue
        # The World Bank repeats a year in brackets, and R puts an X before a digit.
        text = re.sub(r" \[\w+\]$|^X(?=[0-9]+\.[0-9])", "", FOOTNOTE.sub("", name))
        numbered = _NUMBERED.fullmatch(text)
        if numbered and YEAR.fullmatch(numbered[2]) and not kind_of(text):
            family, text = f"calendar {numbered[1]}".strip(), numbered[2]
        elif kind_of(text) or re.fullmatch(r"(19|20)[0-9]{2}[01][0-9]([0-3][0-9])?", text):
            family = "calendar"
        elif numbered:
            family, text = f"#{numbered[1]}", numbered[2]
        elif month_number(text) or _CLOCK.fullmatch(text):
            family = "month" if month_number(text) else "clock"
        else:
            continue
        families.setdefault(family, {})[at] = text
    # Counters such as d_1 to d_1913 pass through numbers that could be years.
    for family in [family for family in families if family.startswith("#")]:
        years = f"calendar {family[1:]}".strip()
        if "1499" in families[family].values():
            families[family] |= families.pop(years, {})
    family = max(families, key=lambda family: len(families[family]), default="")
    found = dict(sorted(families.get(family, {}).items()))
    return "calendar" if family.startswith("calendar") else family, found


def under(sheet: Sheet, columns: Collection[int]) -> np.ndarray:
    """Some columns side by side. If text is among them, all are text."""
    cells = [sheet.cells[at] for at in columns]
    if len({column.dtype == object for column in cells}) > 1:
        cells = [np.array(list(map(str, column)), object) for column in cells]
    return np.column_stack(cells)


def _melted(sheet: Sheet, section: DataSection, across: str, used: Sequence[str]) -> Sheet:
    """A row for each cell under a time, from the first value in its row to the last."""
    names, value = sheet.header.names, section.value or VALUE
    keep = {sheet.header.find(x) for x in used if x in sheet.header and x not in (across, value)}
    family, times = times_across(names, keep)
    if not times:
        raise DataError(
            f"{sheet.name} has no times across its header, as `across` says: it has "
            f"{listed(filter(None, names))}. Say which row the header is with `header`."
        )
    alone = len(section.names("time")) == 1
    if alone and family.startswith("#") and f"{family[1:]}1" in [names[at] for at in keep]:
        times = {at: str(int(text) - 1) for at, text in times.items()}  # V1 names the rows
    block = under(sheet, times)
    seen = ~gaps(block.ravel(), section.marks(value), section.flags).reshape(block.shape)
    if not seen.any():
        raise DataError(f"{sheet.name} has no values under {listed(names[at] for at in times)}.")
    if (empty := ~seen.any(axis=1) & (sheet.filled > 0)).any():
        sheet.notes.append(
            f"Rows without a value ({empty.sum():,}, from row {sheet.rows[empty][0]}) were left "
            "out."
        )
    if alone:
        seen = np.maximum.accumulate(seen, 1) & np.maximum.accumulate(seen[:, ::-1], 1)[:, ::-1]
    cells = pd.DataFrame(block, dtype=block.dtype).melt(ignore_index=False)[seen.ravel("F")]
    rows, columns = cells.index.to_numpy(), cells["variable"].to_numpy(np.int64)
    header = [name if at in keep else "" for at, name in enumerate(names)]
    long = replace(
        sheet,
        header=Names(header, "column", sheet.name),
        cells={at: sheet.cells[at][rows] for at in keep},
        rows=sheet.rows[rows],
        filled=np.full(len(rows), 2),
    )
    if family == "month" and not alone:
        long = _across_new_year(long, section.names("time")[0], [*times.values()], columns)
    headings = np.array([names[at] for at in times], object)[columns]
    spelled = np.array(list(times.values()), object)[columns]
    long = _extended(long, {across: spelled, value: cells["value"].to_numpy(block.dtype)})
    return replace(long, headings=dict.fromkeys((len(names), len(names) + 1), headings))


def _across_new_year(sheet: Sheet, name: str, months: list[str], which: np.ndarray) -> Sheet:
    """Each row's calendar year, where the months run past December, as from October to September.

    `name` is the column of years or seasons, and a row is under `months[which]`.
    """
    steps = np.diff([month_number(month) or 0 for month in months])
    if name not in sheet.header or (steps % 12 != 1).any() or (steps < 0).sum() != 1:
        return sheet
    column = sheet.header.find(name)
    codes, texts = sheet.texts(column)
    if seasons := season_years(texts):
        years = np.array(seasons)
    elif all(YEAR.fullmatch(text.removesuffix(".0")) for text in texts):
        years = np.array(texts, float).astype(np.int64) - 1
    else:
        return sheet
    sheet.notes.append(
        f"The months run past December, so {shown(texts[0])} was read as {months[0]} {years[0]} "
        f"to {months[-1]} {years[0] + 1}."
    )
    return replace(sheet, cells=sheet.cells | {column: years[codes] + (which > steps.argmin())})
