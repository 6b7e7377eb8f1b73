"""Where each row of a sheet belongs: in which group, series, step and hour."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pyrossm.errors import DataError
from pyrossm.study import limits
from pyrossm.study.tables import spacing
from pyrossm.study.tables.date_parsing import Ambiguous, ParsedTimes, Unreadable, parse
from pyrossm.study.tables.numbers import is_missing
from pyrossm.study.tables.section import DataSection, tidy
from pyrossm.study.tables.sheet import Sheet, shown
from pyrossm.study.tables.timeline import DAY, Timeline

_FOOTER_ROWS = 50
_PROSE = re.compile(r"[^\W\d_]{3}|^[-=*#`_]{3,}$")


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


def arrange(sheet: Sheet, section: DataSection) -> Layout:
    """The layout of the rows in the section's window."""
    if section.time is None:
        return _in_order(sheet, section)
    column = sheet.header.find(section.time)
    sheet = _timed_rows(sheet, column)
    try:
        parsed_times = read_times(sheet, column, section.date_order)
        sheet.notes.extend(parsed_times.notes)
        if section.timezone:
            parsed_times = spacing.in_zone(
                parsed_times, section.timezone, _Labels(sheet, section).lines
            )
        keep = _window(parsed_times, section, sheet)
        sheet, parsed_times = sheet.take(keep), parsed_times.take(keep)
        return _by_time(sheet, parsed_times, column, section)
    except Unreadable as fault:
        raise sheet.error(fault.position, column, fault.problem) from None


def read_times(sheet: Sheet, column: int, order: str | None) -> ParsedTimes:
    """The time of each row."""
    codes, texts = sheet.texts(column)
    try:
        return parse(texts, order, sheet.header.names[column]).take(codes)
    except Unreadable as fault:
        raise type(fault)(int(np.argmax(codes == fault.position)), fault.problem) from None


class _Labels:
    """The group and the series of each row. Names are sorted, so that row order is immaterial."""

    def __init__(self, sheet: Sheet, section: DataSection) -> None:
        self.groups, self.group_names = self._read(sheet, section.group, "group")
        self.series, self.series_names = self._read(sheet, section.series, "series")
        self.lines = self.groups * max(1, len(self.series_names)) + self.series

    @staticmethod
    def _read(sheet: Sheet, name: str | None, kind: str) -> tuple[np.ndarray, list[str]]:
        if name is None:
            return np.zeros(len(sheet.rows), np.int64), []
        column = sheet.header.find(name)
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


def _timed_rows(sheet: Sheet, column: int) -> Sheet:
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


def _in_order(sheet: Sheet, section: DataSection) -> Layout:
    sheet = without_footer(sheet)
    begun = np.cumsum(sheet.filled) > 0
    sheet = sheet.take(begun if section.group is None else sheet.filled > 0)
    if not len(sheet.rows):
        raise DataError(f"{sheet.name} has no values.")
    if empty := int((sheet.filled == 0).sum()):
        sheet.notes.append(f"Without `time`, each empty row ({empty:,}) is a missing step.")
    groups = _Labels(sheet, section).groups
    counts = ParsedTimes("number", pd.Series(groups).groupby(groups).cumcount().to_numpy() + 1)
    keep = _window(counts, section, sheet)
    sheet = sheet.take(keep)
    labels = _Labels(sheet, section)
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
            value = float(bound)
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


def _by_time(sheet: Sheet, parsed_times: ParsedTimes, column: int, section: DataSection) -> Layout:
    labels, frequency = _Labels(sheet, section), section.frequency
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
    _refuse_repeats(layout, labels.lines, again, section)
    _count_inserted(layout, column)
    return layout


def _refuse_repeats(
    layout: Layout, lines: np.ndarray, allowed: np.ndarray, section: DataSection
) -> None:
    places = pd.DataFrame({"line": lines, "step": layout.steps, "hour": layout.hours})
    repeats = places.duplicated().to_numpy() & ~allowed
    if not repeats.any():
        return
    row = int(repeats.argmax())
    first = int((places == places.iloc[row]).all(axis=1).argmax())
    advice = "Remove one of the rows"
    if layout.timeline.unit == "instant" and layout.timeline.step < DAY and not section.timezone:
        advice += ", or set `timezone` if the clock went back"
    elif section.group is None and repeats.mean() > 0.3:
        advice = "For a panel, set `group`; for a long table, `series` and `value`"
    raise Unreadable(
        row, f"is a duplicate of the time in row {layout.sheet.rows[first]}. {advice}."
    )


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
        "Correct the times, or set `frequency`.",
    )
    row = order[np.argmax(skipped > 0)]
    sheet.notes.append(
        f"Inserted {inserted:,} missing row{'s' * (inserted > 1)} for skipped time steps, the "
        f"first at {layout.moment(layout.groups[row], layout.steps[row] + 1)}."
    )
