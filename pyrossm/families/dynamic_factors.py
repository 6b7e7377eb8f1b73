"""Random-walk factors behind many series (Carpio, Juan and López)."""

from typing import Unpack

import torch
from pandas import DataFrame
from torch import Tensor

from pyrossm.errors import ModelError
from pyrossm.families import moments
from pyrossm.families.base import Overrides
from pyrossm.families.calendar_effects import Dated
from pyrossm.families.exponential_smoothing import changes, known_start, smoothing_tables
from pyrossm.families.factors import factor_names, loading_tables
from pyrossm.inference.result import Estimate
from pyrossm.kalman.devices import on_host
from pyrossm.model.data.observations import Observations


class DynamicFactors(Dated):
    """A few common random walks.

        x_t = x_{t-1} + w_t                     Q = I         x_0 = 0
        y_t = C x_t + D v_t + offset + e_t      R diagonal

    Only C Q C' is identified, so Q = I with a lower-triangular C loses nothing. `loadings` gives
    the same answer for any other choice, such as `C="free", Q="free"`.

    Args:
        states: the number of factors; see `choose_factors`.
        calendar: effects to take from the dates of y, such as `"weekday"`; see `calendar`.
            Their coefficients are the last columns of D.
    """

    family = "dynamic_factors"

    def __init__(
        self,
        *,
        observed: int,
        states: int = 1,
        state_inputs: int = 0,
        obs_inputs: int = 0,
        calendar: str | list[str] | None = None,
        **matrices: Unpack[Overrides],
    ) -> None:
        options = {"observed": observed, "state_inputs": state_inputs, "obs_inputs": obs_inputs}
        # With fewer factors than series, a first state cannot stand in for the offset.
        start = known_start(matrices if states == observed else {})
        declared = {"states": states, "Q": "identity", "C": "lower", "R": "diagonal", **start}
        super().__init__(options | {"states": states, "calendar": calendar}, declared, matrices)
        if self.states > self.observed:
            raise ModelError(
                f"`states` is {states}, but {observed} series identify at most {observed} factors."
            )
        self._state_names = factor_names(self.states)

    def _guess(self, data: Observations) -> dict[str, Tensor]:
        """Principal components of the changes, turned to be lower-triangular."""
        if self._replaced & {"A", "Q", "C"}:
            return {}
        means, change, sd = changes(data)
        axes = 0.8 * moments.principal_axes(moments.cross_moment(change), self.states)
        noise = (1 - axes.square().sum(-1)).clamp(min=0.1) / 2
        lower = on_host(torch.linalg.qr, axes.mT).R.mT
        lower = torch.where(lower.diagonal(dim1=-2, dim2=-1)[..., None, :] < 0, -lower, lower)
        return means | {
            "C": sd[..., None] * lower,
            "R": torch.diag_embed(noise * sd.square()),
        }

    def _quantities(self, fit: Estimate, level: float, intervals: str) -> dict[str, DataFrame]:
        # A posterior mean of C mixes draws of either sign.
        return loading_tables(fit) | (smoothing_tables(fit) if fit.posterior is None else {})
