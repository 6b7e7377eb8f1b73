"""Standardised residuals over time, by lag, and against normal quantiles."""

from typing import Any

import numpy as np

from pyrossm.analysis.options import critical, one_of
from pyrossm.analysis.plots.panels import ALERT, MOST_POINTS, Grid, Member, Panel, dots
from pyrossm.analysis.plots.paths import expect
from pyrossm.analysis.prediction.diagnostic_tests import usual_threshold
from pyrossm.analysis.prediction.over_draws import OverDraws
from pyrossm.analysis.prediction.residual_series import Residuals
from pyrossm.analysis.prediction.whiteness import autocorrelations
from pyrossm.inference.result import Estimate
from pyrossm.kalman.devices import cpu_by_default

KINDS = {
    "innovations": "innovation",
    "observation": "outlier statistic",
    "state": "break statistic",
}
VIEWS = ("time", "autocorrelation", "normality")
_GUIDE = {"color": "0.6", "linewidth": 0.8, "zorder": 0.5}
_LAGS = 30


@cpu_by_default
def residuals(
    fit: Estimate,
    ax: Any = None,
    *,
    kind: str = "innovations",
    view: str = "time",
    names: Any = None,
    series: int | str = 0,
    level: float = 0.95,
) -> Any:
    """Standardised residuals, with the limits that hold each one with probability `level`.

    Args:
        kind: `innovations`, `observation` or `state`, as in `Fit.residuals`.
        view: `time`, which rings the values too large for chance among so many;
            `autocorrelation`; or `normality`, a plot against normal quantiles.
    """
    one_of("kind of residual", kind, KINDS)
    one_of("view", view, VIEWS)
    limit = critical(level)
    found = Residuals(OverDraws(expect(fit, "data", "a fit"), only=series))
    labels = found._over_draws.state_labels if kind == "state" else found._over_draws.labels
    member = Member(labels, series)
    z, grid = member(found._tensor(kind)), Grid(ax, labels, names, series, view != "normality")
    extreme = usual_threshold(np.isfinite(z).sum())
    for panel in grid:
        if view == "time":
            _over_time(panel, member.x, z[:, panel.column], limit, extreme)
        elif view == "autocorrelation":
            _by_lag(panel, z[:, panel.column], limit)
        else:
            _against_normal(panel, z[:, panel.column])
    if view == "autocorrelation":
        return grid.finish("lag", "autocorrelation")
    if view == "normality":
        return grid.finish("normal quantile", KINDS[kind])
    member.format(grid)
    return grid.finish(member.title, KINDS[kind])


def _over_time(panel: Panel, x: np.ndarray, z: np.ndarray, limit: float, extreme: float) -> None:
    dots(panel.ax, x, z, panel.colour)
    large = np.flatnonzero(abs(z) > extreme)
    large = large[np.argsort(-abs(z[large]))[:MOST_POINTS]]
    panel.ax.plot(x[large], z[large], "o", color=ALERT, fillstyle="none", markersize=6)
    for height in (-limit, 0, limit):
        panel.ax.axhline(height, linestyle="--" if height else "-", **_GUIDE)


def _by_lag(panel: Panel, z: np.ndarray, limit: float) -> None:
    lags = np.arange(1, max(min(_LAGS, len(z) // 3), 1) + 1)
    [r], [variance] = autocorrelations(z[None], len(lags))
    panel.ax.vlines(lags, 0, r, color=panel.colour, linewidth=2)
    panel.ax.axhline(0, **_GUIDE)
    for sign in (-1, 1):
        panel.ax.plot(lags, sign * limit * np.sqrt(variance), "--", **_GUIDE)
    panel.ax.xaxis.get_major_locator().set_params(integer=True)


def _against_normal(panel: Panel, z: np.ndarray) -> None:
    from scipy.special import ndtri

    ordered = np.sort(z[np.isfinite(z)])
    expected = ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
    if len(ordered) > MOST_POINTS:
        evenly = np.linspace(expected[0], expected[-1], MOST_POINTS)
        kept = np.unique(np.searchsorted(expected, evenly).clip(max=len(ordered) - 1))
        ordered, expected = ordered[kept], expected[kept]
    dots(panel.ax, expected, ordered, panel.colour)
    panel.ax.axline((0, 0), slope=1, **_GUIDE)
