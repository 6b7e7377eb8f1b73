"""Plots of the estimates: how they were reached, the loadings, and how uncertain they are."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from pyrossm.analysis.plots.panels import ALERT, AS_TYPED, INK, Grid, line, shortened
from pyrossm.analysis.plots.paths import expect
from pyrossm.errors import ModelError
from pyrossm.inference.result import Estimate
from pyrossm.kalman.devices import cpu_by_default
from pyrossm.model.interface import parameterisation_of
from pyrossm.model.labels.results import Labels
from pyrossm.model.options import check_level

_MOST_TICKS = 40


def _named(*names: str) -> Labels:
    return Labels((), 0, names, False)


@cpu_by_default
def convergence(fit: Estimate, ax: Any = None, *, series: int | str = 0) -> Any:
    """The log-likelihood after each iteration."""
    labels = Labels.of(expect(fit, "history", "a fit").data, fit.batch_shape)
    at = np.unravel_index(labels.member(series), fit.batch_shape)
    iterations = np.asarray(torch.as_tensor(fit.iterations).cpu())[at]
    status = np.asarray(fit.status)[at]
    history = fit.history[at].cpu().numpy()
    history = history[:iterations] if fit.batch_shape and iterations else history
    grid = Grid(ax, _named(f"{fit.method}: {status} after {iterations} iterations"), None)
    [axes] = grid.axes
    line(axes, np.arange(1, len(history) + 1), history, marker="." if len(history) < 100 else "")
    axes.xaxis.get_major_locator().set_params(integer=True)
    return grid.finish("iteration", "log-likelihood")


@cpu_by_default
def loadings(fit: Any, ax: Any = None, *, names: Any = None, series: int | str = 0) -> Any:
    """Each state's column of C as bars. `fit` may also be a DataFrame of rotated loadings."""
    if hasattr(fit, "iloc") and fit.ndim == 2:
        C, rows, states = fit.to_numpy(float), list(map(str, fit.index)), _named(*map(str, fit))
    else:
        if parameterisation_of(expect(fit, "data", "a fit").model).declared["C"].time_varying:
            raise ModelError("C varies with time, so it has no single set of loadings to draw.")
        each = fit.params["C"].cpu().numpy()
        labels = Labels.of(fit.data, each.shape[:-2])
        C, rows = each[np.unravel_index(labels.member(series), labels.batch)], list(labels.names)
        states = labels.for_states(fit.model)
    grid = Grid(ax, states, names, series, stacked=8)
    at = np.arange(len(rows))
    ticks = at[:: math.ceil(len(rows) * grid.across**0.75 / _MOST_TICKS)]
    words = [shortened(rows[k], 20) for k in ticks]
    upright = (max(map(len, words)) + 1) * len(words) * grid.across > 90
    width = 0.8 / (len(grid.columns) if grid.overlaid else 1)
    for k, panel in enumerate(grid):
        left = at - 0.4 + k * width * grid.overlaid
        edges = np.stack([left, left + width], 1).ravel()
        heights = np.stack([C[:, panel.column], np.zeros(len(rows))], 1).ravel()[:-1]
        panel.ax.stairs(heights, edges, fill=True, color=panel.colour).sticky_edges.y.clear()
        panel.ax.axhline(0, color=INK, linewidth=0.8)
        panel.ax.set_xticks(ticks, words, rotation=90 * upright, **AS_TYPED)
    figure = grid.axes[0].figure
    if grid.own and upright and not figure.get_layout_engine():
        needed = (0.3 + 0.075 * max(map(len, words))) * figure.dpi / figure.bbox.height
        grid.axes[0].get_gridspec().update(bottom=min(needed, 0.5))
        for axes in grid.axes:
            axes.set_subplotspec(axes.get_subplotspec())
    return grid.finish(y_label="loading")


@cpu_by_default
def profile(profile: Any, ax: Any = None, *, series: int | str = 0) -> Any:
    """A result of `Fit.profile`: the highest log-likelihood at each value, and the interval."""
    expect(profile, "cutoff", "the result of `fit.profile(parameter)`")
    labels = Labels(
        profile.values.shape[:-1], 0, (profile.parameter,), False, groups=profile._groups
    )
    at = np.unravel_index(labels.member(series), labels.batch)
    values, heights, estimate, maximum, cutoff, lower, upper = (
        torch.as_tensor(getattr(profile, key), dtype=torch.float64)[at].cpu().numpy()
        for key in ("values", "log_likelihood", "estimate", "maximum", "cutoff", "lower", "upper")
    )
    grid = Grid(ax, labels, None, series)
    [axes] = grid.axes
    low, high = np.clip([lower, upper], np.nanmin(values), np.nanmax(values))
    axes.axhline(cutoff, color="0.6", linewidth=0.8, linestyle="--")
    key = [
        (line(axes, values, heights, color="C0", marker="."), "profile"),
        (axes.plot(estimate, maximum, "o", color=ALERT)[0], "estimate"),
        (axes.axvspan(low, high, alpha=0.12, linewidth=0), f"{100 * profile.level:g}% interval"),
    ]
    return grid.finish("value", "log-likelihood", key)


@cpu_by_default
def bootstrap(
    bootstrap: Any, ax: Any = None, *, names: Any = None, series: int | str = 0, level: float = 0.95
) -> Any:
    """A result of `Fit.bootstrap`: each parameter's replicates, estimate and central interval."""
    expect(bootstrap, "failures", "the result of `fit.bootstrap()`")
    tail, size = (1 - check_level(level)) / 2, len(bootstrap.names)
    if not size:
        raise ModelError("The model has no estimated parameter to draw.")
    estimates = bootstrap.estimate.reshape(-1, size).cpu().numpy()
    labels = Labels.of(bootstrap._fit.data, bootstrap.estimate.shape[:-1])
    labels, member = replace(labels, names=tuple(bootstrap.names)), labels.member(series)
    values = bootstrap.values.reshape(-1, *estimates.shape)[:, member].cpu().numpy()
    values = values[np.isfinite(values).all(1)]
    if not len(values):
        raise ModelError("No refit of this bootstrap succeeded, so there is nothing to draw.")
    grid = Grid(ax, labels, names, series, shared_x=False)
    for panel in grid:
        own = values[:, panel.column]
        margin = 1e-6 * abs(own).max()
        span = own.min() - margin, own.max() + margin
        counts, edges = np.histogram(own, int(np.clip(len(own) ** 0.5 * 1.5, 5, 60)), span)
        low, high = np.quantile(own, [tail, 1 - tail])
        shade = panel.ax.axvspan(low, high, color=panel.colour, alpha=0.12, linewidth=0)
        key = [
            (
                panel.ax.stairs(counts, edges, fill=True, color=panel.colour, alpha=0.7),
                "replicates",
            ),
            (panel.ax.axvline(estimates[member, panel.column], color=ALERT), "estimate"),
            (shade, f"{100 * level:g}% interval"),
        ]
        panel.ax.locator_params(nbins=5)
    return grid.finish(y_label="count", key=key)
