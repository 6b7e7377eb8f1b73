"""`forecast`: from a finished fit, or from a config, which is fitted first."""

import logging
from pathlib import Path

import numpy as np

from pyrossm.analysis import prediction
from pyrossm.analysis.prediction.forecasting import Forecast
from pyrossm.analysis.result import Fit
from pyrossm.errors import ConfigError
from pyrossm.model.options import whole_number
from pyrossm.study import columns, forecasts, limits, models
from pyrossm.study.commands.subject import Overrides, single_job, stored_at
from pyrossm.study.config import AnalysisSection
from pyrossm.study.future import Origin, needed_columns, read_future
from pyrossm.study.source import open_source
from pyrossm.study.tables.reader import resolve_path


def forecast(
    path: Path,
    horizon: int | None,
    inputs: Path | None,
    level: float | None,
    data: Path | None,
    overrides: Overrides,
    draws: str | None = None,
) -> columns.Columns:
    if stored := stored_at(path, data, overrides):
        fit, origin = stored.fit, stored.origin
        if origin is None:
            return _without_config(fit, path, horizon, inputs, level, draws)
        horizon, level = _settled(origin.config.analysis, horizon, level)
        future = _future(origin, horizon, inputs, None)
    else:
        source = open_source(path, data, overrides)
        analysis = source.validate().analysis
        horizon, level = _settled(analysis, horizon, level)
        if inputs is None and analysis.forecast and analysis.forecast.inputs:
            inputs = resolve_path(analysis.forecast.inputs, source.base_dir)
        job = single_job(source, "forecast")
        origin = Origin.of(job.config, job.table)
        future = _future(origin, horizon, inputs, job.table.path)
        fit = models.fit(job, *models.prepare(job))
    if draws is None and (asked := origin.config.analysis.forecast):
        draws = asked.draws
    band = forecasts.forecast(fit, origin.config, future, horizon, level, draws)
    _warn(fit, band)
    return columns.bands(columns.Rows(origin, horizon), band)


def _settled(asked: AnalysisSection, horizon: int | None, level: float | None) -> tuple[int, float]:
    """The options win over the config."""
    if horizon is None:
        if asked.forecast is None:
            raise ConfigError("Say how many steps to forecast with --horizon.")
        horizon = asked.forecast.horizon
    limits.check(horizon, limits.MAX_HORIZON, "The horizon is {} steps", error=ConfigError)
    return whole_number("horizon", horizon, 1), asked.level if level is None else level


def _future(
    origin: Origin, horizon: int, inputs: Path | None, data: Path | None
) -> dict[str, np.ndarray]:
    if not (needed := needed_columns(origin.config)):
        if inputs is not None:
            raise ConfigError(f"The model has no inputs to read from {inputs}. Leave it out.")
        return {}
    if not (file := inputs or data):
        raise ConfigError(
            f"The forecast needs future values of {', '.join(needed)}. Give a file that has them "
            "with --inputs."
        )
    return read_future(origin, file, horizon, inputs is None)


def _without_config(
    fit: Fit,
    path: Path,
    horizon: int | None,
    inputs: Path | None,
    level: float | None,
    draws: str | None,
) -> columns.Columns:
    horizon, level = _settled(AnalysisSection(), horizon, level)
    if inputs is not None:
        raise ConfigError(
            f"{path} was saved from Python, so it has no config that says how to read a file. "
            "Pass the future inputs to `pyrossm.load(path).forecast`."
        )
    band = prediction.forecast(
        fit, horizon, level=level, scale=forecasts.scale_of(fit), draws=draws
    )
    _warn(fit, band)
    return columns.from_frame(band.to_frame())


def _warn(fit: Fit, band: Forecast) -> None:
    unfinished = not np.all(np.asarray(fit.status) == "converged")
    for line in repr(fit).splitlines()[:unfinished] + band.warnings:
        logging.getLogger("pyrossm").warning("Warning: %s", line)
