"""The pictures of a cross-check and of a predictive check."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyrossm.analysis.plots.panels import ALERT, INK, Grid, Panel
from pyrossm.model.labels.results import Labels

_STYLES: dict[str, dict[str, Any]] = {
    "em": {"color": ALERT, "linewidth": 1.8},
    "mle": {"color": INK, "linewidth": 1.2, "linestyle": (0, (3, 3))},
    "map": {"color": "C2", "linewidth": 1.5, "linestyle": ":"},
    "svi": {"color": "C1", "linewidth": 1.5},
    "nuts": {"color": "C0", "fill": True, "alpha": 0.45},
    "pyro_svi": {"color": "C4", "linewidth": 1.2, "linestyle": "--"},
    "pyro_nuts": {"color": "C5", "linewidth": 1.2},
}


def _grid(ax: Any, titles: Sequence[str], names: Any) -> Grid:
    return Grid(ax, Labels((), 0, tuple(titles), False), names, shared_x=False)


def _edges(samples: Sequence[np.ndarray], marks: Sequence[float]) -> np.ndarray:
    """Bins over the marks and all but the far tails of the samples."""
    ends = [*marks, *(x for own in samples for x in np.quantile(own, [0.002, 0.995]))]
    low, high = min(ends), max(ends)
    margin = 1e-9 * max(abs(low), abs(high)) or 1.0
    count = int(np.clip(min(map(len, samples), default=0) ** 0.5, 10, 50))
    return np.linspace(low - margin, high + margin, count + 1)


def _histogram(panel: Panel, values: np.ndarray, edges: np.ndarray, **style: Any) -> Any:
    density = np.histogram(values, edges)[0] / len(values) / np.diff(edges)
    panel.ax.set_yticks([])
    panel.ax.locator_params("x", nbins=5)
    return panel.ax.stairs(density, edges, **style)


def marginals(
    titles: Sequence[str],
    points: Mapping[str, np.ndarray],
    draws: Mapping[str, np.ndarray],
    ax: Any,
    names: Any,
) -> Any:
    """Estimates (size,) over the histograms of draws (count, size), by method."""
    grid = _grid(ax, titles, names)
    for panel in grid:
        k = panel.column
        edges = _edges([x[:, k] for x in draws.values()], [x[k] for x in points.values()])
        key = [(panel.ax.axvline(x[k], **_STYLES[name]), name) for name, x in points.items()]
        for name, x in draws.items():
            key.append((_histogram(panel, x[:, k], edges, **_STYLES[name]), name))
    return grid.finish(y_label="density", key=[(mark, name.upper()) for mark, name in key])


def replicated(check: Any, titles: Sequence[str], ax: Any, names: Any) -> Any:
    grid = _grid(ax, titles, names)
    for panel in grid:
        values = check._replicated_statistics[:, panel.column]
        observed = check.columns["observed"][panel.column]
        bars = _histogram(panel, values, _edges([values], [observed]), **_STYLES["nuts"])
        key = [(bars, "replicates"), (panel.ax.axvline(observed, **_STYLES["em"]), "data")]
    return grid.finish(y_label="density", key=key)
