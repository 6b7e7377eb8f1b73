"""Multivariate exponential smoothing (Carpio, Juan and López)."""

from collections.abc import Mapping
from typing import Any, Unpack

import torch
from pandas import DataFrame
from torch import Tensor

from pyrossm.analysis.uncertainty.problems import unfitted
from pyrossm.errors import ModelError
from pyrossm.families import moments
from pyrossm.families.base import Overrides, in_float64, says
from pyrossm.families.calendar_effects import Dated
from pyrossm.families.tables import (
    are_constant,
    column_names,
    has_random_walks,
    is_finite,
    require_fit,
    table,
)
from pyrossm.inference.result import Estimate
from pyrossm.kalman.devices import cpu_by_default, on_host
from pyrossm.model.data.observations import Observations
from pyrossm.warning import warn

_MOST_COLUMNS = 200


class ExponentialSmoothing(Dated):
    """A random-walk level for each series, with correlated shocks and correlated noise.

        x_t = x_{t-1} + w_t                   Q full      x_0 = 0
        y_t = x_t + D v_t + offset + e_t      R full

    `Q="diagonal", R="diagonal"` smooths each series by itself.

    Args:
        calendar: effects to take from the dates of y, such as `"weekday"`; see `calendar`.
            Their coefficients are the last columns of D.
    """

    family = "exponential_smoothing"

    def __init__(
        self,
        *,
        observed: int = 1,
        state_inputs: int = 0,
        obs_inputs: int = 0,
        calendar: str | list[str] | None = None,
        **matrices: Unpack[Overrides],
    ) -> None:
        options = {"observed": observed, "state_inputs": state_inputs, "obs_inputs": obs_inputs}
        declared = {"states": observed, "Q": "free", "R": "free", **known_start(matrices)}
        super().__init__(options | {"calendar": calendar}, declared, matrices)
        self._state_suffix = None if "C" in self._replaced else " level"

    def _guess(self, data: Observations) -> dict[str, Tensor]:
        """Changes have covariance Q + 2R, and -R at lag one.

        In the basis that makes both diagonal, R's share is kept away from its ends.
        """
        if self._replaced & {"A", "C"}:
            return {}
        means, change, sd = changes(data)
        total = moments.cross_moment(change)
        lagged = moments.cross_moment(change, 1)
        sizes, axes = on_host(torch.linalg.eigh, total)
        sizes = sizes.clamp(min=1e-4).sqrt()[..., None, :]
        whiten = axes / sizes
        share, turn = on_host(torch.linalg.eigh, -whiten.mT @ (lagged + lagged.mT) @ whiten / 2)
        share = share.clamp(0.05, 0.48)[..., None, :]
        basis = sd[..., None] * (axes * sizes) @ turn
        return means | {"Q": basis * (1 - 2 * share) @ basis.mT, "R": basis * share @ basis.mT}

    def _quantities(self, fit: Estimate, level: float, intervals: str) -> dict[str, DataFrame]:
        return smoothing_tables(fit)


def known_start(overrides: Mapping[str, Any]) -> dict[str, str]:
    """States that start at zero, with the level in `offset` unless the first state holds it."""
    holds_level = says(overrides, "m0", "free") or says(overrides, "P0", "diffuse")
    return {"m0": "zero", "P0": "zero", "offset": "zero" if holds_level else "free"}


def changes(data: Observations) -> tuple[dict[str, Tensor], Tensor, Tensor]:
    """A guess of D, the standardised changes of y that it leaves, and their spread."""
    data = in_float64(data)
    change, means = moments.lagged_change(data.y, 1), {}
    if data.v.shape[-1] and data.steps > 1:
        means["D"], change = moments.regress(change, moments.lagged_change(data.v, 1))
    return means, *moments.standardised(change)


@cpu_by_default
def smoothing_matrix(fit: Estimate) -> DataFrame:
    """The weights K of exponential smoothing in the steady state, for random-walk states:

        level_t = level_{t-1} + K (y_t - D v_t - level_{t-1})

    K is C times the steady-state Kalman gain. Row i says how the level of series i answers a
    surprise in each series.
    """
    require_fit(fit, "smoothing_matrix")
    if not _settles(fit):
        raise ModelError("`smoothing_matrix` needs A = identity, and constant C, Q and R.")
    C, Q, R = (fit.params[name].double() for name in ("C", "Q", "R"))
    signal = C @ Q @ C.mT
    factor, failed = torch.linalg.cholesky_ex(signal + R)
    if (failed.bool() & ~unfitted(fit)).any():
        raise ModelError(
            "C Q C' + R is singular, so the smoothing matrix is not determined: some combination "
            "of the series never changes. Leave out a column that repeats others."
        )
    # In the basis that makes both covariances diagonal, each coordinate is a local level.
    whiten = torch.linalg.inv_ex(factor).inverse.nan_to_num(0, 0, 0)
    q, turn = on_host(torch.linalg.eigh, whiten @ signal @ whiten.mT)
    q = q.clamp(0, 1)
    predicted = (q + (q.square() + 4 * q * (1 - q)).sqrt()) / 2
    gain = predicted / (predicted + 1 - q)
    names = column_names(fit)
    return table(fit, factor @ (turn * gain[..., None, :]) @ turn.mT @ whiten, names, names)


def _settles(fit: Estimate) -> bool:
    return has_random_walks(fit) and are_constant(fit, "C", "Q", "R")


def smoothing_tables(fit: Estimate) -> dict[str, DataFrame]:
    if not (_settles(fit) and is_finite(fit)):
        return {}
    if (count := fit.model.observed) > _MOST_COLUMNS:
        warn(
            f"The smoothing matrix is left out, since it is {count:,} by {count:,}. "
            "`pyrossm.families.smoothing_matrix(pyrossm.load(folder))` gives it."
        )
        return {}
    return {"Smoothing matrix": smoothing_matrix(fit)}
