"""Population growth from noisy counts (Holmes)."""

from typing import Any, Unpack

import pandas as pd
import torch
from pandas import DataFrame
from torch import Tensor

from pyrossm.analysis.uncertainty import interval
from pyrossm.errors import ModelError
from pyrossm.families import moments
from pyrossm.families.base import Family, Overrides
from pyrossm.families.extinction import extinction_risk, is_diffusion, is_logged
from pyrossm.families.tables import is_finite, table
from pyrossm.inference.result import Estimate
from pyrossm.model.data.observations import Observations
from pyrossm.model.labels.results import Labels
from pyrossm.model.options import whole_number
from pyrossm.model.spec.literals import PerSeries

_FLOOR = 1e-4
_MOST_CELLS = 20_000
"""Beyond this the draws or the bootstrap take too long to run unasked."""


class PopulationGrowth(Family):
    """Stochastic exponential growth. y holds the logarithms of the counts.

        x_t = x_{t-1} + drift + w_t      Q is the process variance
        y_t = x_t + offset + e_t         R is the observation variance

    The first state is not estimated: its mean is the first count, and its variance is the sum of
    the starting values of Q and R. Declare `m0` or `P0` to have it otherwise.

    Args:
        observed: the number of sites.
        populations: a label for each site, if some sites count the same population. The first
            site of a population sets its scale, and the others get an offset.
    """

    family = "population_growth"

    def __init__(
        self,
        *,
        observed: int = 1,
        state_inputs: int = 0,
        obs_inputs: int = 0,
        populations: list[str | int] | None = None,
        **matrices: Unpack[Overrides],
    ) -> None:
        sites = _labels(populations, whole_number("observed", observed, 1, ModelError))
        first = {label: sites.index(label) for label in sites}
        options = {"observed": observed, "state_inputs": state_inputs, "obs_inputs": obs_inputs}
        declared: dict[str, Any] = {"drift": "free", "Q": "diagonal", "R": "diagonal"}
        declared |= {"states": len(first), "m0": "zero", "P0": "identity", "initial_time": 1}
        if len(first) < observed:
            declared["C"] = [[float(label == other) for other in first] for label in sites]
            declared["offset"] = [0 if first[x] == k else "free" for k, x in enumerate(sites)]
        labels = None if populations is None else sites
        super().__init__(options | {"populations": labels}, declared, matrices)
        self._first_sites = list(first.values())
        self._state_names = None if populations is None else list(first)
        self._state_suffix = "" if populations is None and "C" not in self._replaced else None

    def _guess(self, data: Observations) -> dict[str, Tensor]:
        drift, Q, R = starting_values(data.y.detach().double())
        at = self._first_sites
        return {"drift": drift[..., at], "Q": Q[..., at].diag_embed(), "R": R.diag_embed()}

    def _from_series(self, data: Observations) -> dict[str, Any]:
        y = data.y.detach().double().cpu()[..., self._first_sites]
        drift, Q, R = starting_values(y)
        # A series that opens with a gap is walked back from its first count.
        row = (~y.isnan()).int().argmax(-2)
        steps = row + 1 - self.initial_time
        count = y.take_along_dim(row[..., None, :], -2)[..., 0, :].nan_to_num(0)
        start = {"m0": count - steps * drift, "P0": ((1 + steps) * Q + R).diag_embed()}
        return {
            name: PerSeries(value) if y.ndim > 2 else value
            for name, value in start.items()
            if name not in self._replaced
        }

    def _quantities(self, fit: Estimate, level: float, intervals: str) -> dict[str, DataFrame]:
        if not (is_diffusion(fit) and is_logged(fit)):
            return {}
        tables = {"Growth, % a step": _growth(fit, level, intervals)}
        if (fit.batch_shape or is_finite(fit)) and fit.data.y.numel() <= _MOST_CELLS:
            kind = "bootstrap" if intervals == "wald" else "posterior"
            tables["Risk of a 90% decline"] = extinction_risk(
                fit, level=level, replicates=200, intervals=kind
            )
        return tables


def _growth(fit: Estimate, level: float, intervals: str) -> DataFrame:
    drift = interval(fit, lambda p: p["drift"], level, intervals=intervals)
    labels = Labels.of(fit.data, ())
    labels = labels.for_states(fit.model) if fit.model.observed > 1 else labels
    names = pd.Index(labels.names, name="population")
    percent = 100 * torch.stack([drift.estimate, drift.lower, drift.upper], -1).expm1()
    return table(fit, percent, names, ["estimate", "lower", "upper"])


def _labels(populations: Any, sites: int) -> list[str]:
    if populations is None:
        return list(map(str, range(sites)))
    if not isinstance(populations, list | tuple) or len(populations) != sites:
        raise ModelError(
            f"`populations` is {populations!r:.60}: give a label for each of the {sites} observed "
            "columns, as in [north, north, south]."
        )
    return list(map(str, populations))


def starting_values(y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Holmes's drift, Q and R for each column of y (..., T, N).

    A change over k steps has variance k Q + 2 R, and she solves this for k = 1 and 4. Where gaps
    leave too few such changes, those between successive counts stand in, split evenly.
    """
    yearly = moments.lagged_change(y, 1)
    short, long = moments.variance(yearly), moments.variance(moments.lagged_change(y, 4))
    change, span = _between_counts(y)
    overall = (change.nansum(-2) / span.nansum(-2)).nan_to_num(0)
    spread = ((change - span * overall[..., None, :]).square() / (span + 2)).nanmean(-2)
    Q = (long - short) / 3
    enough = Q.isfinite()
    Q = torch.where(enough, Q, spread.nan_to_num(0)).clamp(min=_FLOOR)
    R = torch.where(enough, (short - Q) / 2, Q).clamp(min=_FLOOR)
    return torch.where(enough, yearly.nanmean(-2), overall), Q, R


def _between_counts(y: Tensor) -> tuple[Tensor, Tensor]:
    """The change since the previous count and the steps that it took; NaN where there is none."""
    rows = torch.arange(y.shape[-2], device=y.device)[:, None]
    previous = torch.where(y.isnan(), 0, rows).cummax(-2).values[..., :-1, :]
    change = y[..., 1:, :] - y.take_along_dim(previous, -2)
    return change, torch.where(change.isnan(), torch.nan, (rows[1:] - previous).to(y))
