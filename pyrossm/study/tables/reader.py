"""From a config's `data:` section to a `Table`."""

import hashlib
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pyrossm.errors import DataError
from pyrossm.study import decoding, limits
from pyrossm.study.tables.formats import read_sheet
from pyrossm.study.tables.layout import arrange, read_stamps, without_footer
from pyrossm.study.tables.numbers import NumberReader
from pyrossm.study.tables.section import DataSection
from pyrossm.study.tables.sheet import Request, Sheet, name_key
from pyrossm.study.tables.stamps import Unreadable
from pyrossm.study.tables.table import Table
from pyrossm.study.tables.variables import Variables
from pyrossm.transforms import Transform

_TIME_WORDS = re.compile(
    r"t|yr|time|step|index|period|quarter|month|week|day|hour|ds|jahr|datum|année|año|fecha"
    r"|.*(year|date|timestamp|datetime)"
)


def read_table(
    section: DataSection, base_dir: str | Path = ".", extra_columns: Sequence[str] = ()
) -> Table:
    """Read the file of a `data:` section, whose path is relative to `base_dir`.

    `extra_columns` are read like inputs, into `Table.extra`.
    """
    path = resolve_path(section.path, Path(base_dir))
    raw = decoding.read_bytes(path, limits.MAX_FILE_BYTES, DataError)
    labels = [name for name in (section.time, section.group, section.series) if name is not None]
    inputs = [*section.state_inputs, *section.obs_inputs, *extra_columns]
    values = [] if section.value is None else [section.value]
    request = Request((*labels, *values, *section.observed, *inputs), not section.observed)
    sheet = read_sheet(raw, str(path), section, request)
    for name in (*labels, *(values or (*section.observed, *inputs))):
        sheet.header.find(name)
    layout = arrange(sheet, section)
    variables = Variables(layout, section, labels, inputs)
    original, observed = variables.observed()
    panel = section.group is not None
    one = slice(None) if panel else 0
    timeline = layout.timeline
    transform, y = Transform.fit(section.transform, original[one], variables.locate)
    if dropped := transform.dropped:
        timeline = timeline.earlier(-dropped)
        rows = "row" if dropped == 1 else f"{dropped} rows"
        sheet.notes.append(f"Differencing used up the first {rows}.")
    u, v, extra = (
        variables.inputs(names, dropped)[one]
        for names in (section.state_inputs, section.obs_inputs, extra_columns)
    )
    return Table(
        y=y,
        u=u,
        v=v,
        extra={name: extra[..., at] for at, name in enumerate(extra_columns)},
        original=original[one],
        observed=observed,
        state_inputs=tuple(section.state_inputs),
        obs_inputs=tuple(section.obs_inputs),
        groups=tuple(layout.group_names) if panel else None,
        timeline=timeline,
        transform=transform,
        path=path,
        sha256=hashlib.sha256(raw).hexdigest(),
        notes=tuple(dict.fromkeys(sheet.notes)),
    )


def resolve_path(path: str, base_dir: Path) -> Path:
    """A config's path. Backslashes separate folders, unless a file has them in its name."""
    literal, portable = (
        base_dir / os.path.expanduser(text) for text in (path, path.replace("\\", "/"))
    )
    return literal if os.path.exists(literal) else portable


@dataclass(frozen=True)
class Description:
    """What a file holds: its columns, the likely time and group columns, and those of numbers."""

    columns: tuple[str, ...]
    time: str | None
    numeric: tuple[str, ...]
    rows: int
    group: str | None = None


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
        rows,
        None if group is None else names[group],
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
        stamps = read_stamps(sheet, column, None)
    except Unreadable as fault:
        return named or "ambiguous" in fault.problem
    if stamps.unit != "number" or named:
        return True
    counts = len(stamps.ticks) > 2 and not stamps.decimals and (np.diff(stamps.ticks) == 1).all()
    return bool(name and column == 0 and counts)


def _is_numeric(sheet: Sheet, column: int) -> bool:
    for mark in (".", ","):
        section = DataSection.model_validate({"path": sheet.name, "decimal": mark})
        with suppress(DataError):
            return not np.isnan(NumberReader(replace(sheet, sample=()), section).read(column)).all()
    return False
