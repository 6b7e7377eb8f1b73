"""Bands over time: the states, the signal with the data, and forecasts."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyrossm.analysis.plots.panels import MOST_POINTS, Grid, Member, Panel, dots, line, ribbon
from pyrossm.analysis.prediction.bands import Band, Path
from pyrossm.analysis.prediction.forecasting import Forecast
from pyrossm.analysis.prediction.interpolation import SIGNAL, inserted
from pyrossm.analysis.prediction.over_draws import OverDraws
from pyrossm.analysis.prediction.smoothing import smoothed_path
from pyrossm.errors import ConfigError
from pyrossm.inference.result import Estimate
from pyrossm.kalman.devices import cpu_by_default
from pyrossm.model.interface import parameterisation_of
from pyrossm.model.labels.continuous import filled_in
from pyrossm.model.options import check_level, whole_number

_BETWEEN = 400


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
    band = drawn_path(fit, over_draws, check_level(level), draws, "model", ()).states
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
    band = drawn_path(fit, over_draws, check_level(level), draws, scale, SIGNAL).signal
    member, rows = Member(band._labels, series), Member(over_draws.labels, series)
    y = rows(over_draws.shown.y)
    grid = Grid(ax, band._labels, names, series)
    for panel in grid:
        key = [(dots(panel.ax, rows.x, y[:, panel.column], panel.ink), "data")]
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


def drawn_path(
    fit: Estimate,
    over_draws: OverDraws,
    level: float,
    draws: Any,
    scale: str,
    shown: tuple[str, ...],
) -> Path:
    """One series' smoothed path. In continuous time it is filled in between the rows, where the
    band is wider, if the matrices `shown` are known there."""
    declared, labels = parameterisation_of(fit.model).declared, over_draws.labels
    by_row = any(declared[name].time_varying for name in shown) or (shown and fit.model.obs_inputs)
    if not labels.time_unit or by_row or labels.rows + _BETWEEN > MOST_POINTS:
        return smoothed_path(over_draws, level)
    times = filled_in(labels.times(over_draws.only or 0), _BETWEEN)
    if isinstance(labels.index, list):
        own = (over_draws.only or 0) % len(labels.index)
        times = [times if k == own else times[:0] for k in range(len(labels.index))]
    at = inserted(fit, times, shown=shown)
    path = smoothed_path(OverDraws(at.fit, draws, scale, over_draws.only, fit), level)
    if at.rows.ndim > 1:  # only this series was solved
        at = at._replace(
            rows=at.rows.flatten(0, -2)[(over_draws.only or 0) % at.rows[..., 0].numel()]
        )
    return Path._make(map(at.pick, path))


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
