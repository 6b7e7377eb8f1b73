"""Bands over time: the states, the signal with the data, and forecasts."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyrossm.analysis.plots.panels import Grid, Member, Panel, dots, line, ribbon
from pyrossm.analysis.prediction.bands import Band
from pyrossm.analysis.prediction.forecasting import Forecast
from pyrossm.analysis.prediction.over_draws import OverDraws
from pyrossm.analysis.prediction.smoothing import smoothed_path
from pyrossm.errors import ConfigError
from pyrossm.inference.result import Estimate
from pyrossm.kalman.devices import cpu_by_default
from pyrossm.model.options import check_level, whole_number


@cpu_by_default
def states(
    fit: Estimate,
    ax: Any = None,
    *,
    names: Any = None,
    series: int | str = 0,
    level: float = 0.95,
    draws: Any = None,
) -> Any:
    """Each smoothed state with its band. `level` and `draws` are as in `Fit.smooth`."""
    over_draws = OverDraws(expect(fit, "data", "a fit"), draws, only=series)
    band = smoothed_path(over_draws, check_level(level)).states
    member = Member(band._labels, series)
    grid = Grid(ax, band._labels, names, series)
    for panel in grid:
        key = _band(panel, band, member, "smoothed state")
    member.format(grid)
    return grid.finish(member.title, key=key)


@cpu_by_default
def fit(
    fit: Estimate,
    ax: Any = None,
    *,
    names: Any = None,
    series: int | str = 0,
    level: float = 0.95,
    scale: str | None = None,
    draws: Any = None,
) -> Any:
    """The data and the smoothed signal with its band, on the original scale unless differenced."""
    usual = "original" if expect(fit, "data", "a fit").transform.pointwise else "model"
    scale = usual if scale is None else scale
    over_draws = OverDraws(fit, draws, scale, series)
    band = smoothed_path(over_draws, check_level(level)).signal
    member = Member(band._labels, series)
    y = member(over_draws.shown.y)
    grid = Grid(ax, band._labels, names, series)
    for panel in grid:
        key = [(dots(panel.ax, member.x, y[:, panel.column], panel.ink), "data")]
        key += _band(panel, band, member, "signal")
    member.format(grid)
    return grid.finish(member.title, ", ".join(fit.transform.names) * (scale == "model"), key)


@cpu_by_default
def forecast(
    forecast: Forecast,
    ax: Any = None,
    *,
    names: Any = None,
    series: int | str = 0,
    history: int | None = None,
) -> Any:
    """A result of `Fit.forecast` after the last `history` rows, by default four horizons or 50."""
    over_draws = expect(forecast, "paths", "the result of `fit.forecast(horizon)`")._over_draws
    future, horizon = Member(forecast._labels, series), forecast._labels.rows
    history = max(4 * horizon, 50) if history is None else whole_number("history", history, 0)
    end = int(forecast._origins[future.series]) + over_draws.dropped
    rows = slice(max(end - history, 0), end)
    past = Member(over_draws.labels, series, rows)
    if over_draws.labels.index is None or past.words is not None:
        past = Member(replace(over_draws.labels, index=None), series, rows)
        future.x = over_draws.labels.first_row + np.arange(end, end + horizon)
    y, grid = past(over_draws.shown.y), Grid(ax, forecast._labels, names, series)
    for panel in grid:
        own = y[:, panel.column]
        line(panel.ax, past.x, own, color=panel.ink, linewidth=0.6, alpha=0.6)
        key = [(dots(panel.ax, past.x, own, panel.ink), "data")] if history else []
        key += _band(panel, forecast, future, "forecast")
    past.format(grid)
    return grid.finish(past.title, key=key)


def _band(panel: Panel, band: Band, member: Member, word: str) -> list[tuple[Any, str]]:
    centre = "median" if band._logs else "mean"
    middle, low, high = (
        member(band._tensor(k))[:, panel.column] for k in (centre, "lower", "upper")
    )
    if undetermined := np.isinf(member(band._tensor("sd"))[:, panel.column]).all():
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8}
        note = {"transform": panel.ax.transAxes, "ha": "center", "fontsize": 8, "bbox": box}
        panel.ax.text(0.5, 0.5, "not determined by the data", **note)
    return [
        (line(panel.ax, member.x, middle, color=panel.colour, alpha=1 - 0.7 * undetermined), word),
        (ribbon(panel.ax, member.x, low, high, panel.colour), f"{100 * band.level:g}% interval"),
    ]


def expect(given: Any, attribute: str, what: str) -> Any:
    """`given`, if it has the attribute that marks what a plot draws."""
    if not hasattr(given, attribute) or not type(given).__module__.startswith("pyrossm"):
        raise ConfigError(f"This plot draws {what}, not a {type(given).__name__}.")
    return given
