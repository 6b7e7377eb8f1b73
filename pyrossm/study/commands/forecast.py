"""`forecast`: from a finished fit, or from a config, which is fitted first."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyrossm.analysis import prediction
from pyrossm.analysis.prediction.forecasting import Forecast
from pyrossm.api.result import Fit
from pyrossm.errors import ConfigError
from pyrossm.model.data.observations import widths
from pyrossm.model.interface import for_users
from pyrossm.model.labels import times
from pyrossm.model.options import whole_number
from pyrossm.study import limits
from pyrossm.study.commands.inputs import Overrides, single_job, stored_at
from pyrossm.study.config import models
from pyrossm.study.config.sections import AnalysisSection
from pyrossm.study.config.source import open_source
from pyrossm.study.execution import columns, forecasts
from pyrossm.study.execution.future import Origin, Request, look_up, needed_columns, read_future
from pyrossm.study.tables import DataSection, describe
from pyrossm.study.tables.reader import resolve_path


def forecast(
    path: Path,
    horizon: int | None,
    inputs: Path | None,
    level: float | None,
    data: Path | None,
    overrides: Overrides,
    draws: str | None = None,
    at: Sequence[str] = (),
) -> columns.Columns:
    """`at` holds the times to forecast, for a model in continuous time."""
    if at and horizon is not None:
        raise ConfigError("Give either --horizon or --times.")
    if stored := stored_at(path, data, overrides):
        fit, origin = stored.fit, stored.origin
        if origin is None:
            if at or fit.data.covariates is not None:
                raise ConfigError(
                    f"{path} was saved from Python. Pass the future times or covariates to "
                    "`pyrossm.load(path).forecast`."
                )
            return _without_config(fit, path, horizon, inputs, level, draws)
        horizon, at, level = _settled(origin.config.analysis, horizon, at, level)
        origin, horizon = origin.asking(horizon, at, inputs)
        future = _future(origin, horizon, inputs, None)
    else:
        source = open_source(path, data, overrides)
        analysis = source.validate().analysis
        horizon, at, level = _settled(analysis, horizon, at, level)
        if inputs is None and analysis.forecast and analysis.forecast.inputs:
            inputs = resolve_path(analysis.forecast.inputs, source.base_dir)
        job = single_job(source, "forecast")
        job = replace(job, table=job.table.until_last_observation())
        origin = Origin.of(job.config, job.table)
        origin, horizon = origin.asking(horizon, at, inputs or job.table.path)
        future = _future(origin, horizon, inputs, job.table.path)
        fit = models.fit(job, *models.prepare(job))
    if draws is None and (asked := origin.config.analysis.forecast):
        draws = asked.draws
    band = forecasts.forecast(fit, origin, future, horizon, level, draws)
    _warn(fit, band)
    return columns.bands(columns.Rows(origin, horizon), band)


def _settled(
    asked: AnalysisSection, horizon: int | None, at: Sequence[str], level: float | None
) -> tuple[int, Sequence[str], float]:
    """The options win over the config."""
    if horizon is None and not at:
        if asked.forecast is None:
            raise ConfigError("Say how many steps to forecast with --horizon.")
        horizon, at = asked.forecast.horizon, asked.forecast.times or ()
    horizon = len(at) if horizon is None else horizon
    limits.check(horizon, limits.MAX_HORIZON, "The horizon is {} steps", error=ConfigError)
    return whole_number("horizon", horizon, 1), at, asked.level if level is None else level


def _future(
    origin: Origin, horizon: int, inputs: Path | None, data: Path | None
) -> dict[str, np.ndarray]:
    needed = needed_columns(origin.config)
    file = None if origin.config.continuous and not needed else _file_for(needed, inputs, data)
    return {} if file is None else read_future(origin, file, horizon, inputs is None)


def _file_for(needed: list[str], inputs: Path | None, data: Path | None) -> Path | None:
    """The file that has the future values of the `needed` columns, or None if there are none."""
    if not needed:
        if inputs is not None:
            raise ConfigError(f"The model has no inputs to read from {inputs}. Leave it out.")
        return None
    if not (file := inputs or data):
        raise ConfigError(
            f"The forecast needs future values of {', '.join(needed)}. Give a file that has them "
            "with --inputs."
        )
    return file


def _without_config(
    fit: Fit,
    path: Path,
    horizon: int | None,
    inputs: Path | None,
    level: float | None,
    draws: str | None,
) -> columns.Columns:
    horizon, _, level = _settled(AnalysisSection(), horizon, (), level)
    future = _named_inputs(fit, path, horizon, inputs)
    band = prediction.forecast(
        fit, horizon, level=level, scale=forecasts.scale_of(fit), draws=draws, **future
    )
    _warn(fit, band)
    return columns.from_frame(band.to_frame())


def _named_inputs(fit: Fit, path: Path, horizon: int, inputs: Path | None) -> dict[str, Any]:
    """`u` and `v` for a fit from Python, found in a file by the names and times that it keeps."""
    data, width = fit.data, widths(for_users(fit.model, first=False))
    names = {key: getattr(data.names, key) or () for key in "uv" if width[key]}
    needed = list(dict.fromkeys(name for each in names.values() for name in each))
    in_python = "Pass the future inputs to `pyrossm.load(path).forecast`."
    if any(len(set(each)) < width[key] for key, each in names.items()):
        raise ConfigError(f"{path} has no name for each of its inputs. {in_python}")
    index, *others = data.index if isinstance(data.index, list) else [data.index]
    if names and (max(data.u.ndim, data.v.ndim) > 2 or not all(x.equals(index) for x in others)):
        raise ConfigError(f"The series in {path} have inputs or times of their own. {in_python}")
    if (file := _file_for(needed, inputs, None)) is None:
        return {}
    past, section = times.as_times(index), DataSection(path=str(file))
    if past is not None and not times.counts_rows(past, data.first_row):
        found = describe(file)
        own = past.name in found.columns and past.name not in found.section().names("time")
        section = (
            DataSection(path=str(file), time=past.name)
            if own
            else found.section(file, group=None, missing=[])
        )
    if (time := section.label("time")) is None or time in needed:
        section = DataSection(path=str(file))
        request = Request(needed, pd.RangeIndex(1, horizon + 1, name="step"))
    elif (wanted := times.following(past, horizon)) is None:
        raise ConfigError(f"The times in {path} have no even spacing to continue. {in_python}")
    else:
        clock = past.dtype.kind == "M" and (past.tz is not None or not past.is_normalized)
        seconds = int((wanted[0] - past[-1]).total_seconds()) if clock else 0
        request = Request(needed, wanted.rename(time), seconds=seconds)
    values = look_up(section, file, request)
    return {key: np.stack([values[name] for name in each], -1) for key, each in names.items()}


def _warn(fit: Fit, band: Forecast) -> None:
    unfinished = not np.all(np.asarray(fit.status) == "converged")
    for line in repr(fit).splitlines()[:unfinished] + band.warnings:
        logging.getLogger("pyrossm").warning("Warning: %s", line)
