"""The inputs for the steps of a forecast, read from a file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyrossm.errors import DataError
from pyrossm.study.config import Config
from pyrossm.study.tables import DataSection, Table, Timeline, read_table
from pyrossm.study.varying import named_columns


@dataclass(frozen=True)
class Origin:
    """Where a fit's rows came from: enough to label its results and to read more inputs."""

    config: Config
    timeline: Timeline
    groups: tuple[str, ...] | None

    @classmethod
    def of(cls, config: Config, table: Table) -> "Origin":
        return cls(config, table.timeline, table.groups)

    def ahead(self, horizon: int) -> tuple[np.ndarray, pd.Index]:
        """The group and the time of each future row, group after group."""
        return np.arange(len(self.timeline.lengths)).repeat(horizon), self.timeline.future(horizon)


def needed_columns(config: Config) -> list[str]:
    data = config.data
    return list(dict.fromkeys([*data.state_inputs, *data.obs_inputs, *named_columns(config)]))


def read_future(origin: Origin, path: Path, horizon: int, own: bool) -> dict[str, np.ndarray]:
    """Each needed column as (horizon,), or (groups, horizon).

    Rows are found by their time. Without a time column they are the file's first rows, unless it
    is the run's `own` data file.
    """
    section, names = origin.config.data, needed_columns(origin.config)
    table = _read(section, path, names)
    # Folding makes 24 columns of each input, where a fit takes the daily mean.
    values = table.y.reshape(*table.y.shape[:-1], len(names), -1)
    seen = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        values = np.where(seen, values, 0).sum(-1) / seen.sum(-1)
    real = np.arange(values.shape[-2]) < table.timeline.lengths[:, None]
    member, row = np.nonzero(real)
    group, wanted = origin.ahead(horizon)
    by_position = section.time is None and not own
    found: Any = row if by_position else table.timeline.at(member, row)
    asked: Any = np.arange(len(group)) % horizon if by_position else wanted
    asked_of = np.zeros_like(group)
    if table.groups is not None:
        asked_of = pd.Index(table.groups).get_indexer(pd.Index(origin.groups or ()))[group]
    rows = pd.MultiIndex.from_arrays([member, found])
    at = rows.get_indexer(pd.MultiIndex.from_arrays([asked_of, asked]))
    picked = values.reshape(*real.shape, -1)[real][at]
    picked[at < 0] = np.nan
    for gap, column in np.argwhere(np.isnan(picked))[:1]:
        of = "" if origin.groups is None else f" in the group `{origin.groups[group[gap]]}`"
        raise DataError(
            f"{path} has no value of `{names[column]}` for {wanted.name} "
            f"{origin.timeline.labels(wanted)[gap]}{of}. A forecast of {horizon} steps needs "
            "every input for each of them: name a file that has them with "
            "`analysis.forecast.inputs` or --inputs."
        )
    shape = (horizon,) if origin.groups is None else (-1, horizon)
    return {name: picked[:, k].reshape(shape) for k, name in enumerate(names)}


def _read(section: DataSection, path: Path, names: list[str]) -> Table:
    """The file may be laid out like the data, or be wide, or be the same for all groups."""
    changes = {"path": str(path), "observed": names, "start": None, "end": None}
    like = section.model_copy(
        update=changes | {"state_inputs": [], "obs_inputs": [], "transform": []}
    )
    wide = like.model_copy(update={"series": None, "value": None, "sheet": None})
    *others, last = like, wide, wide.model_copy(update={"group": None})
    errors = []
    for layout in {layout.model_dump_json(): layout for layout in (*others, last)}.values():
        try:
            return read_table(layout)
        except DataError as error:
            errors.append(error)
    raise errors[0]
