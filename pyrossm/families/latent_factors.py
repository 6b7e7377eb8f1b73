"""Latent factors with inputs and gaps (Coogan 2017)."""

from dataclasses import replace
from typing import Unpack

import torch
from pandas import DataFrame
from torch import Tensor

from pyrossm.families import moments
from pyrossm.families.base import Family, Overrides, flag, in_float64, says
from pyrossm.families.factors import factor_names, loading_tables
from pyrossm.families.tables import are_constant, table
from pyrossm.inference.result import Estimate
from pyrossm.kalman.devices import on_host
from pyrossm.model.data.observations import Observations
from pyrossm.model.spec.literals import as_matrix


class LatentFactors(Family):
    """A few autoregressive factors behind many series, with inputs to both equations.

        x_t = A x_{t-1} + B u_t + w_t      w_t ~ N(0, I)      x_1 ~ N(m0, P0)
        y_t = C x_t     + D v_t + e_t      R diagonal

    All but Q is estimated, and the factors are identified only up to a rotation. From a single
    series P0 shrinks to zero; it takes a pooled fit to estimate it. There is no offset, so centre
    the data or pass `offset="free"`.

    Args:
        states: the number of factors.
        unit_root: hold the largest modulus of A's eigenvalues at exactly 1.
    """

    family = "latent_factors"

    def __init__(
        self,
        *,
        observed: int,
        states: int = 1,
        state_inputs: int = 0,
        obs_inputs: int = 0,
        unit_root: bool = False,
        **matrices: Unpack[Overrides],
    ) -> None:
        options = {"observed": observed, "state_inputs": state_inputs, "obs_inputs": obs_inputs}
        radius = {"spectral_radius": {"exactly": 1}} if flag("unit_root", unit_root) else {}
        # An estimated first state would fight a P0 that is diffuse, or tied to A and Q.
        tied = says(matrices, "P0", "diffuse", "stationary")
        declared = {
            "states": states,
            "A": {"structure": "free", **radius},
            "Q": "identity",
            "C": "free",
            "R": "diagonal",
            "m0": None if tied else "free",
            "P0": "free",
            "initial_time": 1,
        }
        if radius and matrices.get("A") is not None:
            matrices["A"] = replace(as_matrix("A", matrices["A"]), **radius)
        super().__init__(options | {"states": states, "unit_root": unit_root}, declared, matrices)
        self._state_names = factor_names(self.states)

    def _guess(self, data: Observations) -> dict[str, Tensor]:
        """Principal components, and the autoregression that their scores follow."""
        if self._replaced & {"A", "Q", "C"} or self.states >= self.observed:
            return {}
        data = in_float64(data)
        y, sd = moments.standardised(moments.residuals(data.y, data.v))
        axes = moments.principal_axes(moments.cross_moment(y), self.states) * 0.9
        noise = (1 - axes.square().sum(-1)).clamp(min=0.1)
        scores = y.nan_to_num(0) @ on_host(torch.linalg.pinv, axes).mT
        spread_now, spread_lagged = (moments.cross_moment(scores, lag) for lag in (0, 1))
        identity = torch.eye(self.states).to(y)
        A = spread_lagged @ torch.linalg.inv(spread_now + 0.02 * identity)
        # The scores have about unit variance, and the innovations must.
        root = (
            torch.linalg.cholesky_ex(identity - 0.95 * A @ A.mT).L.nan_to_num(0) + 0.01 * identity
        )
        return {
            "A": torch.linalg.solve_triangular(root, A @ root, upper=False),
            "C": sd[..., None] * axes @ root,
            "R": torch.diag_embed(noise * sd.square()),
            "P0": identity.expand_as(A),
        }

    def _quantities(self, fit: Estimate, level: float, intervals: str) -> dict[str, DataFrame]:
        if not are_constant(fit, "A"):
            return loading_tables(fit)
        roots = on_host(torch.linalg.eigvals, fit.params["A"])
        roots = roots.take_along_dim(roots.abs().argsort(dim=-1, descending=True, stable=True), -1)
        parts = torch.stack([roots.abs(), roots.real, roots.imag], -1)
        rows, columns = range(1, self.states + 1), ["modulus", "real", "imaginary"]
        return {"Eigenvalues of A": table(fit, parts, rows, columns)} | loading_tables(fit)
