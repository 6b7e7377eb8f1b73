"""From a config's `data:` section to a `Table`."""

import hashlib
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from pyrossm.errors import DataError
from pyrossm.study import limits
from pyrossm.study.tables import decoding
from pyrossm.study.tables.formats import read_sheet
from pyrossm.study.tables.layout import arrange
from pyrossm.study.tables.section import DataSection
from pyrossm.study.tables.sheet import Request
from pyrossm.study.tables.table import Table
from pyrossm.study.tables.variables import Variables
from pyrossm.transforms import Transform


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
    found = literal if os.path.exists(literal) else portable
    short = Path(os.path.normpath(found))
    # Past a symbolic link, `..` does not undo the folder before it.
    with suppress(OSError, ValueError):
        return short if short.samefile(found) else found
    return found
