"""The inputs for the steps of a forecast, read from a file."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyrossm.errors import ConfigError, DataError
from pyrossm.model.labels.times import is_numeric, rows_at
from pyrossm.study.config.sections import Config
from pyrossm.study.config.varying import named_columns
from pyrossm.study.tables import DataSection, Table, Timeline, read_table
from pyrossm.study.tables.reader import read_timeline
from pyrossm.study.tables.reshaping import VALUE
from pyrossm.study.tables.section import INPUT_KEYS, ROW_KEYS
from pyrossm.study.tables.spacing import like_rows
from pyrossm.study.tables.timeline import DAY


@dataclass(frozen=True)
class Origin:
    """Where a fit's rows came from: enough to label its results and to read more inputs."""

    config: Config
    timeline: Timeline
    groups: tuple[str, ...] | None
    asked: pd.Index | None = None  # the times to forecast, group after group, if not on a grid

    @classmethod
    def of(cls, config: Config, table: Table) -> "Origin":
        return cls(config, table.timeline, table.groups)

    def ahead(self, horizon: int) -> tuple[np.ndarray, pd.Index]:
        """The group and the time of each future row, group after group."""
        groups = np.arange(len(self.timeline.lengths)).repeat(horizon)
        if self.asked is None:
            return groups, self.timeline.future(horizon)
        return groups, self.asked

    def asking(
        self, horizon: int | None, times: Sequence[str] | None, file: Path | None
    ) -> tuple["Origin", int]:
        """This origin for a forecast of so many steps or at these times, and the number of rows.

        In continuous time the steps are the next rows of `file`, if it has any.
        """
        if not times:
            later = (
                self._later_rows(file, horizon or 0) if file and self.config.continuous else None
            )
            if later is None:
                self.timeline.future(1)
            return replace(self, asked=later), horizon or 0
        if not self.config.continuous:
            raise ConfigError("--times is for a model with `time: continuous`. Use --horizon.")
        asked = like_rows(self.timeline, list(times), self.config.data.date_order)
        return replace(self, asked=asked.append([asked] * (len(self.timeline.lengths) - 1))), len(
            times
        )

    def _later_rows(self, file: Path, horizon: int) -> pd.Index | None:
        from pyrossm.model.labels.continuous import in_common  # which loads torch

        errors = []
        for layout in _layouts(self.config.data, file, Request([], pd.Index([]))):
            try:
                timeline, names = read_timeline(layout)
                break
            except DataError as error:
                errors.append(error)
        else:
            raise errors[0]
        position, each = {name: at for at, name in enumerate(names)}, []
        for group, name in enumerate(self.groups or [""]):
            own = timeline.index(position.get(name, 0))[
                : 0 if names and name not in position else None
            ]
            past, own = in_common(self.timeline.index(group), own, str(file))
            each.append(own[own > past[-1]][:horizon])
        if not any(map(len, each)):
            return None
        for own, name in zip(each, self.groups or [""], strict=True):
            if len(own) < horizon:
                raise ConfigError(
                    f"The horizon is {horizon}, but {file} has {len(own)} rows after the data"
                    f"{f' of the group `{name}`' * bool(name)}. Add rows, or shorten the horizon."
                )
        return each[0].append(each[1:])


def needed_columns(config: Config) -> list[str]:
    inputs = (name for key in INPUT_KEYS for name in config.data.names(key))
    return list(dict.fromkeys([*inputs, *named_columns(config)]))


def read_future(origin: Origin, path: Path, horizon: int, own: bool) -> dict[str, np.ndarray]:
    """Each needed column as (horizon,), or (groups, horizon).

    Rows are found by their time. Without a time column they are the file's first rows, unless it
    is the run's `own` data file.
    """
    section, timeline = origin.config.data, origin.timeline
    wanted = origin.ahead(horizon)[1]
    within_days = timeline.unit == "instant" and timeline.step < DAY and timeline.ticks is None
    request = Request(
        needed_columns(origin.config),
        wanted,
        timeline.labels,
        origin.groups,
        by_position=section.time is None and not own,
        seconds=timeline.step // 10**6 if within_days else 0,
        continuous=origin.config.continuous,
    )
    return look_up(section, path, request)


@dataclass(frozen=True)
class Request:
    """The cells that a forecast needs from a file."""

    names: list[str]
    times: pd.Index  # of each row, group after group
    labels: Callable[[pd.Index], Any] = list  # times as a message shows them
    groups: tuple[str, ...] | None = None
    by_position: bool = False  # whether to take each group's first rows instead
    seconds: int = 0  # in a step, if the time of day counts. One row does not show that
    continuous: bool = False  # whether the rows keep their own times


def look_up(section: DataSection, path: Path, request: Request) -> dict[str, np.ndarray]:
    """Each requested column of a file like that of `section`, as (steps,) or (groups, steps)."""
    errors = []
    for layout in _layouts(section, path, request):
        try:
            picked = _in_any_order(layout, request)
            break
        except DataError as error:
            errors.append(error)
    else:
        # A value that is absent says more than a layout that does not fit.
        raise next((error for error in errors if isinstance(error, _Absent)), errors[0])
    shape = (-1,) if request.groups is None else (len(request.groups), -1)
    return {name: picked[:, k].reshape(shape) for k, name in enumerate(request.names)}


class _Absent(DataError):
    """A file was read, but lacks a value that the forecast needs."""


def _in_any_order(section: DataSection, request: Request) -> np.ndarray:
    try:
        return _pick(section, request)
    except DataError:
        # A few dates may leave open whether the day comes first. The times needed settle it.
        found = set()
        for order in ("dmy", "mdy", "ymd") if section.time and not section.date_order else ():
            with suppress(DataError):
                picked = _pick(section.model_copy(update={"date_order": order}), request)
                found.add(picked.tobytes())
        if len(found) != 1:
            raise
    return picked


def _pick(section: DataSection, request: Request) -> np.ndarray:
    """The requested cells as (rows, names), or a DataError for the first that is missing."""
    table = read_table(section, continuous=request.continuous)
    names, wanted, groups = request.names, request.times, request.groups
    horizon = len(wanted) // (len(groups) if groups else 1)
    # Folding makes 24 columns of each input, where a fit takes the daily mean.
    values = table.y.reshape(*table.y.shape[:-1], len(names), -1)
    seen = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        values = np.where(seen, values, 0).sum(-1) / seen.sum(-1)
    real = np.arange(values.shape[-2]) < table.timeline.lengths[:, None]
    member, found = np.nonzero(real)
    group, asked = np.divmod(np.arange(len(wanted)), horizon)
    if not request.by_position:
        found, asked = _codes(table.timeline.at(member, found), wanted)
    asked_of = np.zeros_like(group)
    if table.groups is not None:
        asked_of = pd.Index(table.groups).get_indexer(pd.Index(groups or ()))[group]
    rows = pd.MultiIndex.from_arrays([member, found])
    first = ~rows.duplicated()
    at = rows[first].get_indexer(pd.MultiIndex.from_arrays([asked_of, asked]))
    picked = values.reshape(*real.shape, -1)[real][first][at]
    picked[at < 0] = np.nan
    for gap, column in np.argwhere(np.isnan(picked))[:1]:
        of = "" if groups is None else f" in the group `{groups[group[gap]]}`"
        raise _Absent(
            f"{table.path} has no value of `{names[column]}` for {wanted.name} "
            f"{request.labels(wanted)[gap]}{of}. A forecast needs every input for each of its "
            "steps: name a file that has them with `analysis.forecast.inputs` or --inputs."
        )
    return picked


def _codes(found: pd.Index, wanted: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """A number for each time, equal for equal times. It is -1 for one that was not found."""
    (codes, have), (asked, need) = found.factorize(), wanted.factorize()
    if have.dtype != need.dtype and (len(have) == 1 or need.dtype.kind == "f"):
        # Alone, 1998.0 is read as a year and 1998.5 as a quarter, though both may be months.
        years = _as_years(have), _as_years(need)
        have, need = years if all(map(is_numeric, years)) else (have, need)
    return codes, rows_at(have, need)[asked]


def _as_years(times: pd.Index) -> pd.Index:
    if not isinstance(times, pd.PeriodIndex) or times.freqstr[0] not in "YQM":
        return times
    return pd.Index(1970 + times.asfreq("M", "start").asi8 / 12)


def _layouts(section: DataSection, path: Path, request: Request) -> list[DataSection]:
    """The file may be laid out like the data, or be wide, or be the same for all groups.

    It may also be a plain table whose columns are called as they are in the results.
    """
    changes: dict[str, Any] = {
        "path": str(path),
        "observed": request.names,
        "start": None,
        "end": None,
    }
    if isinstance(section.missing, dict):
        own = {name: section.marks(name) for name in request.names}
        changes["missing"] = section.marks(section.value or VALUE) if section.series else own
    like = section.model_copy(update=changes | {key: [] for key in (*INPUT_KEYS, "transform")})
    bare: dict[str, Any] = dict.fromkeys((*ROW_KEYS, "where"))
    if any(getattr(section, key) is not None for key in bare):
        bare["delimiter"] = None
    plain = bare | dict.fromkeys(("across", "date_format", "period_ending"))
    plain |= {key: section.label(key) for key in ("time", "group", "series")}
    # Without times, nothing would show that a row was skipped which the file does not have.
    forms = [bare, {}] if request.by_position else [{}, bare, plain]
    wide = {"series": None, "value": None, "sheet": None}
    shapes = [{}, wide, wide | {"group": None}]
    steps = [{"frequency": f"{request.seconds} seconds"}] * bool(request.seconds) + [{}]
    layouts = (like.model_copy(update=a | b | c) for a, b, c in product(forms, shapes, steps))
    return list({layout.model_dump_json(): layout for layout in layouts}.values())
