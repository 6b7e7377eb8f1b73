"""From a config's `data:` section to a `Table`."""

import hashlib
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pyrossm.errors import DataError
from pyrossm.study import limits
from pyrossm.study.tables import decoding
from pyrossm.study.tables.detection import suspicions
from pyrossm.study.tables.formats import read_sheet
from pyrossm.study.tables.layout import Layout, Repeated, arrange
from pyrossm.study.tables.reshaping import KEYS, reshape
from pyrossm.study.tables.section import DataSection
from pyrossm.study.tables.sheet import Request, Sheet
from pyrossm.study.tables.table import Table
from pyrossm.study.tables.timeline import Timeline
from pyrossm.study.tables.variables import Variables
from pyrossm.transforms import Transform


class _Arranged(NamedTuple):
    path: Path
    raw: bytes
    source: Sheet  # before any reshaping
    layout: Layout
    label_columns: list[int]


def _arranged(
    section: DataSection, base_dir: str | Path, inputs: Sequence[str], continuous: bool
) -> _Arranged:
    path = resolve_path(section.path, Path(base_dir))
    raw = decoding.read_bytes(path, limits.MAX_FILE_BYTES, DataError)
    labels = [*(name for key in KEYS for name in section.names(key)), *(section.where or ())]
    values = [] if section.value is None else [section.value]
    used = (*labels, *values, *section.observed, *inputs)
    request = Request(used, not section.observed or section.across is not None)
    source = read_sheet(raw, str(path), section, request)
    sheet, keys = reshape(source, section, used)
    for name in values if section.series else (*section.observed, *inputs):
        if sheet.header.find(name) not in sheet.cells:
            raise DataError(f"`{name}` is under a time. With `across`, its cells are in `value`.")
    for name in section.missing if isinstance(section.missing, dict) else ():
        sheet.header.find(name)
    try:
        layout = arrange(sheet, section, keys, continuous)
    except Repeated as repeat:
        whole = read_sheet(raw, str(path), section, Request(used))
        raise DataError(f"{repeat} {suspicions.advice_on_repeats(whole, section)}") from None
    return _Arranged(path, raw, source, layout, [*keys.values(), *map(sheet.header.find, labels)])


def read_timeline(section: DataSection) -> tuple[Timeline, list[str]]:
    """A file's rows at their own times, and the names of its groups. It need have no values."""
    layout = _arranged(section, ".", (), continuous=True).layout
    return layout.timeline, layout.group_names


def read_table(
    section: DataSection,
    base_dir: str | Path = ".",
    extra_columns: Sequence[str] = (),
    continuous: bool = False,
) -> Table:
    """Read the file of a `data:` section, whose path is relative to `base_dir`.

    The covariates and `extra_columns` are read like inputs, into `Table.extra`. In `continuous`
    time the rows keep their own times.
    """
    extra_columns = list(dict.fromkeys([*section.names("covariates"), *extra_columns]))
    inputs = [*section.state_inputs, *section.obs_inputs, *extra_columns]
    path, raw, source, layout, label_columns = _arranged(section, base_dir, inputs, continuous)
    sheet, variables = layout.sheet, Variables(layout, section, label_columns, inputs)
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
        columns=(*sheet.header.names, *layout.series_names),
        groups=tuple(layout.group_names) if panel else None,
        timeline=timeline,
        transform=transform,
        path=path,
        sha256=hashlib.sha256(raw).hexdigest(),
        notes=tuple(dict.fromkeys(sheet.notes)),
        warnings=(
            *suspicions.about_columns(source, section, observed),
            *suspicions.about_clock(original, section, layout.timeline),
            *suspicions.about_values(observed, original),
            *suspicions.about_values(inputs, np.concatenate([u, v, extra], -1)),
        ),
    )


def resolve_path(path: str, base_dir: Path) -> Path:
    """A config's path. Backslashes separate folders, unless a file has them in its name."""
    literal, portable = (
        base_dir / os.path.expanduser(text) for text in (path, path.replace("\\", "/"))
    )
    found = literal if os.path.exists(literal) else portable
    short = Path(os.path.normpath(found))
    # Past a symbolic link, `..` does not undo the folder before it.
    with suppress(OSError, ValueError):
        return short if short.samefile(found) else found
    return found
