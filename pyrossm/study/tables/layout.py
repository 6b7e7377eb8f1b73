"""Where each row of a sheet belongs: in which group, series, step and hour."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pyrossm.errors import DataError
from pyrossm.study import limits
from pyrossm.study.tables import spacing
from pyrossm.study.tables.date_parsing import (
    Ambiguous,
    ParsedTimes,
    Unreadable,
    parse,
    season_years,
)
from pyrossm.study.tables.numbers import gaps, is_missing
from pyrossm.study.tables.section import DataSection, tidy
from pyrossm.study.tables.sheet import Sheet, shown
from pyrossm.study.tables.time_parts import of_one_frequency, read_times
from pyrossm.study.tables.timeline import DAY, Timeline

_FOOTER_ROWS = 50
_PROSE = re.compile(r"[^\W\d_]{3}|^[-=*#`_]{3,}$")


class Repeated(DataError):
    """Two rows have the same place. The message lacks the advice, which needs the whole file."""


@dataclass(frozen=True, eq=False)
class Layout:
    """For each row of `sheet`, its place. Without a panel or a long table, the codes are 0."""

    sheet: Sheet
    timeline: Timeline
    groups: np.ndarray
    group_names: list[str]
    series: np.ndarray
    series_names: list[str]
    steps: np.ndarray
    hours: np.ndarray

    def moment(self, group: int, step: int) -> str:
        """A time, and in a panel its group, for a message."""
        label = self.timeline.labels(self.timeline.at(group, np.array([step])))[0]
        return label + (f" in group {shown(self.group_names[group])}" if self.group_names else "")


def arrange(
    sheet: Sheet, section: DataSection, keys: dict[str, int], continuous: bool = False
) -> Layout:
    """The layout of the rows in the section's window. `keys` are those that `reshape` gives.

    In `continuous` time the rows keep their own times, and none is inserted.
    """
    if "time" not in keys:
        return _in_order(sheet, section, keys)
    sheet, parsed_times = timed_rows(sheet, section, keys, continuous)
    if continuous:
        labels, name = _Labels(sheet, keys), sheet.header.names[keys["time"]] or "time"
        timeline, steps = spacing.as_they_are(
            name, parsed_times, labels.groups, labels.lines, section.timezone
        )
        return labels.layout(sheet, timeline, steps, np.zeros_like(steps))
    with _placed(sheet, keys["time"]):
        return _on_grid(sheet, parsed_times, section, keys)


def timed_rows(
    sheet: Sheet, section: DataSection, keys: dict[str, int], continuous: bool = False
) -> tuple[Sheet, ParsedTimes]:
    """The rows in the section's window, and their times as the file has them: on no grid."""
    column, zone = keys["time"], section.timezone
    sheet = of_one_frequency(_with_times(sheet, column), section)
    with _placed(sheet, column):
        parsed_times = read_times(sheet, section, continuous)
        sheet.notes.extend(parsed_times.notes)
        blank, why = np.zeros(len(sheet.rows), bool), "for the hour that the clock skips"
        if section.round_times:
            exact, parsed_times = parsed_times, _rounded(parsed_times, section, sheet.notes)
            # A logger writes a row without values when it is stopped or read.
            blank = pd.Series(parsed_times.ticks).duplicated(keep=False).to_numpy()
            blank = blank & (exact.ticks != parsed_times.ticks)
            why = "between the steps" if blank.any() else why
        blank |= spacing.skipped_by_clock(parsed_times, zone) if zone else False
    if blank.any():
        labels = [sheet.header.find(x) for key in keys for x in section.names(key)]
        labels += [*keys.values(), *map(sheet.header.find, section.where or ())]
        for at in sheet.cells.keys() - labels:
            blank &= gaps(sheet.cells[at], section.marks(sheet.title(at)), section.flags)
        if blank.any() and not blank.all():
            sheet.notes.append(
                f"Empty rows {why} ({blank.sum():,}, from row {sheet.rows[blank][0]}) were left "
                "out."
            )
            sheet, parsed_times = sheet.take(~blank), parsed_times.take(~blank)
    if zone:
        with _placed(sheet, column):
            lines = _Labels(sheet, keys).lines
            parsed_times = spacing.in_zone(parsed_times, zone, lines, continuous)
    keep = _window(parsed_times, section, sheet)
    return sheet.take(keep), parsed_times.take(keep)


@contextmanager
def _placed(sheet: Sheet, column: int) -> Iterator[None]:
    """Gives a fault in a time its place in the file."""
    try:
        yield
    except Unreadable as fault:
        raise sheet.error(fault.position, column, fault.problem) from None


def _rounded(parsed_times: ParsedTimes, section: DataSection, notes: list[str]) -> ParsedTimes:
    rounded = spacing.rounded(parsed_times, spacing.step_length(section.frequency))
    if (moves := np.abs(rounded.ticks - parsed_times.ticks)).any():
        most = spacing.describe_step("instant", int(moves.max()))
        count = np.count_nonzero(moves)
        times = f"{count:,} times were" if count > 1 else "1 time was"
        notes.append(f"{times} rounded, by at most {most}.")
    return rounded


class _Labels:
    """The group and the series of each row. Names are sorted, so that row order is immaterial."""

    def __init__(self, sheet: Sheet, keys: dict[str, int]) -> None:
        self.groups, self.group_names = self._read(sheet, keys.get("group"), "group")
        self.series, self.series_names = self._read(sheet, keys.get("series"), "series")
        self.lines = self.groups * max(1, len(self.series_names)) + self.series

    @staticmethod
    def _read(sheet: Sheet, column: int | None, kind: str) -> tuple[np.ndarray, list[str]]:
        if column is None:
            return np.zeros(len(sheet.rows), np.int64), []
        codes, names = sheet.texts(column)
        if "" in names:
            row = int(np.argmax(codes == names.index("")))
            raise sheet.error(row, column, f"names no {kind}. Fill it in on every row.")
        order = sorted(range(len(names)), key=lambda at: _natural(names[at]))
        return np.argsort(order)[codes], [names[at] for at in order]

    def layout(
        self, sheet: Sheet, timeline: Timeline, steps: np.ndarray, hours: np.ndarray
    ) -> Layout:
        labels = (self.groups, self.group_names, self.series, self.series_names)
        return Layout(sheet, timeline, *labels, steps, hours)


def _natural(name: str) -> tuple[str, str]:
    """Sorts site2 before site10."""
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), name), name


def without_footer(sheet: Sheet, column: int | None = None) -> Sheet:
    """The sheet without the empty rows and lines of prose at its end."""
    end = int(np.flatnonzero(sheet.filled).max(initial=-1)) + 1
    last, first = end, min(sheet.cells, default=0) if column is None else column
    while end > max(1, last - _FOOTER_ROWS) and _is_remark(sheet, end - 1, first, column):
        end -= 1
    if end < last:
        remark = end + int(np.argmax(sheet.filled[end:] > 0))
        sheet.notes.append(f"The remarks from row {sheet.rows[remark]} on were left out.")
    return sheet.take(np.arange(len(sheet.rows)) < end)


def _is_remark(sheet: Sheet, row: int, first: int, time: int | None) -> bool:
    cells = [cell for values in sheet.cells.values() if (cell := values[row]) != ""]
    if not cells:
        return time is not None or sheet.filled[row] <= 1 < len(sheet.header.names) - 1
    if not all(isinstance(cell, str) and _PROSE.search(cell) for cell in cells):
        return False
    if time is None:
        return sheet.filled[row] == 1 < len(sheet.header.names) and (
            " " in cells[0] or ":" in cells[0]
        )
    try:
        parse([tidy(str(sheet.cells[first][row]))], None)
    except Unreadable as fault:
        return not isinstance(fault, Ambiguous)
    return False


def _with_times(sheet: Sheet, column: int) -> Sheet:
    sheet = without_footer(sheet, column)
    untimed = is_missing(sheet.cells[column])
    keep = ~untimed
    for values in sheet.cells.values() if untimed.any() else ():
        keep[untimed] |= ~is_missing(values[untimed])
    if not keep.any():
        raise DataError(f"{sheet.where(None, column)}: there are no times.")
    if (untimed & keep).any():
        raise sheet.error(
            int((untimed & keep).argmax()),
            column,
            "gives the row no time. Add one, or remove the row.",
        )
    return sheet.take(keep)


def _in_order(sheet: Sheet, section: DataSection, keys: dict[str, int]) -> Layout:
    sheet = without_footer(sheet)
    begun = np.cumsum(sheet.filled) > 0
    sheet = sheet.take(begun if section.group is None else sheet.filled > 0)
    if not len(sheet.rows):
        raise DataError(f"{sheet.name} has no values.")
    if empty := int((sheet.filled == 0).sum()):
        sheet.notes.append(f"Without `time`, each empty row ({empty:,}) is a missing step.")
    groups = _Labels(sheet, keys).groups
    counts = ParsedTimes("number", pd.Series(groups).groupby(groups).cumcount().to_numpy() + 1)
    keep = _window(counts, section, sheet)
    sheet = sheet.take(keep)
    labels = _Labels(sheet, keys)
    timeline, steps = spacing.lay_out("time", counts.take(keep), labels.groups, 1, None, [])
    return labels.layout(sheet, timeline, steps, np.zeros_like(steps))


def _window(parsed_times: ParsedTimes, section: DataSection, sheet: Sheet) -> np.ndarray:
    keep = np.ones(len(parsed_times.ticks), bool)
    for key, bound in (("start", section.start), ("end", section.end)):
        if bound is None:
            continue
        try:
            times, first, after = _span(parsed_times, tidy(str(bound)), section.date_order)
        except Unreadable as fault:
            raise DataError(f"`{key}`: {shown(bound)} {fault.problem}") from None
        keep &= times >= first if key == "start" else times < after
        if not keep.any():
            raise DataError(f"{sheet.name} has no rows left with `{key}: {bound}`.")
    return keep


def _span(
    parsed_times: ParsedTimes, bound: str, order: str | None
) -> tuple[np.ndarray, float, float]:
    """The rows' times, and on the same scale where a bound begins and where what follows does."""
    if parsed_times.unit == "number":
        try:
            value = float(next(iter(season_years([bound])), bound))
        except ValueError:
            raise Unreadable(0, "is not a number, as the times are.") from None
        return parsed_times.ticks / 10**parsed_times.decimals, value, np.nextafter(value, np.inf)
    edge = parse([bound], order)
    if edge.unit == "number" and (edge.decimals or not 0 < edge.ticks[0] < 10_000):
        raise Unreadable(0, "is not a year, quarter, month or date, as the times are.")
    length = DAY if edge.unit == "instant" and not re.search(":|[ap]m", bound.lower()) else 1
    first, after = replace(edge, ticks=edge.ticks + np.array([0, length])).instants()
    if edge.offsets is not None and parsed_times.offsets is not None:
        return (
            parsed_times.ticks - parsed_times.offsets,
            first - edge.offsets[0],
            after - edge.offsets[0],
        )
    return parsed_times.instants(), first, after


def _on_grid(
    sheet: Sheet, parsed_times: ParsedTimes, section: DataSection, keys: dict[str, int]
) -> Layout:
    labels, frequency, column = _Labels(sheet, keys), section.frequency, keys["time"]
    hours, again = np.zeros_like(labels.groups), np.zeros(len(sheet.rows), bool)
    if section.fold:
        parsed_times, hours, again = spacing.fold(parsed_times, labels.lines)
        if again.any():
            sheet.notes.append(
                "Where the clock went back, the two values of the repeated hour were averaged "
                f"({again.sum():,} in all, the first in row {sheet.rows[again][0]})."
            )
    name = sheet.header.names[column] or "time"
    timeline, steps = spacing.lay_out(
        name, parsed_times, labels.groups, frequency, section.timezone, sheet.notes
    )
    layout = labels.layout(sheet, timeline, steps, hours)
    _refuse_repeats(layout, labels.lines, again, column)
    _count_inserted(layout, column)
    return layout


def _refuse_repeats(layout: Layout, lines: np.ndarray, allowed: np.ndarray, column: int) -> None:
    places = pd.DataFrame({"line": lines, "step": layout.steps, "hour": layout.hours})
    repeats = places.duplicated().to_numpy() & ~allowed
    if not repeats.any():
        return
    row = int(repeats.argmax())
    first = int((places == places.iloc[row]).all(axis=1).argmax())
    problem = f"is a duplicate of the time in row {layout.sheet.rows[first]}."
    raise Repeated(str(layout.sheet.error(row, column, problem)))


def _count_inserted(layout: Layout, column: int) -> None:
    order = np.lexsort((layout.steps, layout.groups))
    skipped = np.where(np.diff(layout.groups[order]), 0, np.diff(layout.steps[order]) - 1).clip(0)
    inserted = int(skipped.sum(dtype=np.float64))
    if not inserted:
        return
    sheet, before, after = layout.sheet, order[skipped.argmax()], order[skipped.argmax() + 1]
    limits.check(
        inserted - len(order),
        limits.MAX_INSERTED_ROWS,
        f"{sheet.where(after, column)}: {shown(sheet.cells[column][after])} is far from the time "
        f"before it, {shown(sheet.cells[column][before])}. Filling the gaps would insert {{}} rows "
        "more than the file has",
        f"Correct the times, or set `frequency`. {spacing.IF_UNEVEN}",
    )
    row = order[np.argmax(skipped > 0)]
    sheet.notes.append(
        f"Inserted {inserted:,} missing row{'s' * (inserted > 1)} for skipped time steps, the "
        f"first at {layout.moment(layout.groups[row], layout.steps[row] + 1)}."
    )
