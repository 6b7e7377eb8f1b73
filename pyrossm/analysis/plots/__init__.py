"""Matplotlib plots of a fit. Each takes `ax` and returns what it drew on.

`ax` may be left out for a new pyplot figure, or be a Figure, an Axes for each panel, or one Axes
for all of them. The result is one Axes, or an array if there are several. `names` picks the panels
by name or number, and is the first 24 by default. `series` picks a member of a batch.
"""

from pyrossm.analysis.plots.estimates import bootstrap, convergence, loadings, profile
from pyrossm.analysis.plots.noise import residuals
from pyrossm.analysis.plots.paths import fit, forecast, states

__all__ = [
    "bootstrap",
    "convergence",
    "fit",
    "forecast",
    "loadings",
    "profile",
    "residuals",
    "states",
]
