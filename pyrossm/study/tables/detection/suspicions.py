"""Warnings about a reading, and advice on a refusal, from the detectors that `init` uses."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pyrossm.study.tables.date_parsing import ParsedTimes
from pyrossm.study.tables.detection import clock, roles, times
from pyrossm.study.tables.detection.values import sentinels
from pyrossm.study.tables.layout import without_footer
from pyrossm.study.tables.numbers import is_missing
from pyrossm.study.tables.reshaping import filtered, times_across
from pyrossm.study.tables.section import DataSection
from pyrossm.study.tables.sheet import Sheet, listed, shown
from pyrossm.study.tables.time_parts import of_one_frequency
from pyrossm.study.tables.timeline import DAY, Timeline

_MOST_COLUMNS = 100


def spelled(names: Sequence[str]) -> str:
    """One name or several as the value of a key, for a message."""
    quoted = [name if name.isidentifier() else repr(name[:80]) for name in names]
    return quoted[0] if len(quoted) == 1 else f"[{', '.join(quoted)}]"


def about_values(names: Sequence[str], values: np.ndarray) -> Iterator[str]:
    """Numbers that are likely to mark a gap. `values` has a last axis for the names."""
    found: dict[str, dict[str, int]] = {}
    for at, name in enumerate(names):
        for mark, count in sentinels(values[..., at].ravel()).items():
            found.setdefault(mark, {})[name] = count
    for mark, counts in found.items():
        total = sum(counts.values())
        yield (
            f"{mark} is far from the other values of {listed(counts)} ({total:,} "
            f"cell{'s' * (total > 1)}), and was read as data. If it marks a gap, set "
            f"`missing: [{mark}]`."
        )


def about_columns(sheet: Sheet, section: DataSection, observed: Sequence[str]) -> Iterator[str]:
    """Times that are ignored, and series that are no data, as far as the first rows show."""
    width = min(len(sheet.header.names), _MOST_COLUMNS)
    rows = [[x.strip() for x in [*row, *[""] * width][:width]] for row in sheet.sample if any(row)]
    if len(rows) < 2 or section.across is not None:
        return
    cells = dict(enumerate(np.array(rows, object).T))
    top = replace(sheet, cells=cells, rows=np.arange(len(rows)), filled=np.ones(len(rows)))
    given = [sheet.header.find(name) for name in section.names("time")]
    groups = [sheet.header.find(name) for key in ("group", "series") for name in section.names(key)]
    family, across = times_across(sheet.header.names)
    found = [] if set(given) - set(cells) else times.find_time(top)
    found = [] if set(found) & set(groups) else found
    counter = (
        len(given) == 1 and given[0] in cells and roles.not_data(top, given[0]) == "row numbers"
    )
    if not given and family == "calendar" and len(across) > 2 and not found:
        yield (
            f"The columns {listed(map(sheet.title, across), 3)} look like times, but each was "
            "read as a series, and the rows as steps. If they are times, set `across` and `time`."
        )
    elif found and found != given and (not given or counter):
        yield (
            f"The times in {listed(map(sheet.title, found))} were ignored: the rows were taken as "
            f"evenly spaced steps. To use them, set `time: {spelled([*map(sheet.title, found)])}`."
        )
    elif len(given) == 1 and found == given and not section.date_format:
        form = times.date_format(times.present(top, given[0]))
        problem = f"The times in {shown(section.time)} look like dates, but were read as numbers."
        yield from [f"{problem} Set `date_format: '{form}'`."] * bool(form)
    for name in observed if section.series is None and not section.fold else ():
        at = sheet.header.find(name)
        if at in cells and (kind := roles.not_data(top, at)) and (given or at not in found):
            yield f"{shown(name)} looks like {kind}, but is fitted. List the series in `observed`."


def about_clock(y: np.ndarray, section: DataSection, timeline: Timeline) -> Iterator[str]:
    """A gap in the first group where a clock skips an hour. y is (G, T, N)."""
    if timeline.unit != "instant" or timeline.step >= DAY or timeline.timezone or section.timezone:
        return
    if timeline.ticks is not None:
        return
    rows = np.flatnonzero(~np.isnan(y[0]).all(axis=1))
    stamps = ParsedTimes("instant", timeline.starts[0] + timeline.step * rows)
    if zones := clock.find_zones(lambda _: stamps, np.zeros_like(rows)):
        yield (
            f"The hour that the clock skips in zones such as {zones[0]} was read as a gap. If the "
            "times are local, set `timezone`."
        )


def advice_on_repeats(sheet: Sheet, section: DataSection) -> str:
    """What to do about rows with the same time. The sheet has all of the file's columns."""
    sheet = filtered(sheet, section)
    given_at = roles.key_columns(sheet, section)
    if section.across is None:
        sheet = without_footer(sheet, given_at[0])
        sheet = of_one_frequency(sheet.take(~is_missing(sheet.cells[given_at[0]])), section)
    values = [] if section.across is None else [*times_across(sheet.header.names, given_at)[1]]
    if section.across is None:
        parts = [at for at in times.find_time(sheet) if at not in given_at]
        lines = [sheet.lines(given_at + more).max() for more in ([], parts)]
        if lines[1] > lines[0]:
            whole = spelled([*map(sheet.title, times.find_time(sheet))])
            return f"The rows differ in {listed(map(sheet.title, parts))}. Set `time: {whole}`."
    if keys := [*map(sheet.title, roles.find_keys(sheet, section, values))]:
        return (
            f"The rows differ in {listed(keys)}. For a panel, set "
            f"`group: {spelled([*section.names('group'), *keys])}`; for series that share a "
            "model, `series` and `value`; or keep some rows with `where`."
        )
    for at in sheet.cells.keys() - {*given_at, *values}:
        merged = np.cumsum(~is_missing(sheet.cells[at]))
        sparse = merged[0] and 2 * merged[-1] <= len(merged)
        if sparse and len({*zip(merged, sheet.lines(given_at), strict=True)}) == len(merged):
            return f"Fill in {shown(sheet.title(at))} on every row, and list it under `group`."
    if section.across is None and not section.timezone and roles.repeats_an_hour(sheet, section):
        return "The clock went back at that hour in some zones: set `timezone` to that of the file."
    if section.round_times:
        return "They round to the same step: set a shorter `frequency`, or remove one of the rows."
    return (
        "No other column tells them apart. Remove one of the rows, or to keep both declare "
        "`time: continuous` under `model`."
    )
