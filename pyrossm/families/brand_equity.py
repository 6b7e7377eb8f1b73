"""Brand equity: a stock that decays, is built up by an input, and is seen through noise."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Unpack

import torch
from pandas import DataFrame
from torch import Tensor

from pyrossm.analysis.uncertainty import interval
from pyrossm.analysis.uncertainty.bootstraps import bootstrap_of
from pyrossm.errors import ConfigError, ModelError
from pyrossm.families import moments
from pyrossm.families.base import Family, Overrides, in_float64, says
from pyrossm.families.tables import are_constant, interval_table, require_fit
from pyrossm.inference.result import Estimate
from pyrossm.kalman.devices import cpu_by_default
from pyrossm.model.data.observations import Observations

Params = dict[str, Tensor]
Quantity = tuple[Callable[[Params], Tensor], tuple[float, float]]

_ANY, _POSITIVE = (-math.inf, math.inf), (0.0, math.inf)
_GUARD = 0.95


class BrandEquity(Family):
    """One autoregressive state with inputs, whose first variance is the stationary one.

        x_t = alpha x_{t-1} + gamma u_t + e_t      |alpha| < 1
        y_t = x_t + w_t                            x_0 ~ N(mu_0, sigma_e² / (1 - alpha²))

    alpha is A, gamma is B, sigma_e² is Q, sigma_w² is R and mu_0 is m0. `brand_effects` reports
    them by these names.
    """

    family = "brand_equity"

    def __init__(
        self,
        *,
        observed: int = 1,
        state_inputs: int = 1,
        obs_inputs: int = 0,
        **matrices: Unpack[Overrides],
    ) -> None:
        if observed != 1:
            raise ModelError(
                f"The family `brand_equity` has one observed column, not {observed!r:.20}. Name "
                "the spending in `state_inputs`, and fit several brands as a batch."
            )
        options = {"observed": observed, "state_inputs": state_inputs, "obs_inputs": obs_inputs}
        declared = {
            "states": 1,
            "A": {"structure": "free", "bounds": [-1, 1]},
            "Q": "diagonal",
            "R": "diagonal",
            "m0": "zero" if says(matrices, "P0", "diffuse") else "free",
            "P0": "stationary",
        }
        super().__init__(options, declared, matrices)
        self._state_names = ["brand equity"]

    def _guess(self, data: Observations) -> Params:
        data = in_float64(data)
        guess = _from_autocovariances(data.y)
        other_means = self._replaced - {"Q", "R", "P0"} or self.obs_inputs or self.initial_time
        return guess if other_means else guess | _weighted_least_squares(data, guess)

    def _quantities(self, fit: Estimate, level: float, intervals: str) -> dict[str, DataFrame]:
        if not _is_constant(fit):
            return {}
        return {"Brand equity": brand_effects(fit, level, intervals=intervals)}


def _from_autocovariances(y: Tensor) -> Params:
    """The paper's eq. 7, pulled back inside where it leaves the valid range."""
    c0, c1, c2 = (moments.cross_moment(moments.centred(y), lag) for lag in range(3))
    alpha = (c2 / c1).nan_to_num(0)
    # The state's variance c1 / alpha must be positive, so alpha has the sign of c1.
    alpha = torch.where(alpha * c1 > 0, alpha, (c1 / c0).nan_to_num(0))
    alpha = torch.where(alpha.abs() < 1, alpha, _GUARD * alpha.sign())
    share = (c1 / alpha / c0).nan_to_num(0.5)
    share = torch.where(share < 1 - 1e-9, share, _GUARD)
    c0 = torch.where(c0 > 0, c0, torch.nan)
    return {"A": alpha, "Q": (1 - alpha.square()) * share * c0, "R": (1 - share) * c0}


def _weighted_least_squares(data: Observations, guess: Params) -> Params:
    """The paper's eq. 12: y_t on alpha^t and the decayed sum of the inputs."""
    alpha = guess["A"]
    decay = alpha ** torch.arange(1, data.steps + 1).to(alpha)[:, None]
    stock = data.u.clone()
    for doubling in range((data.steps - 1).bit_length()):
        lag = 2**doubling
        stock[..., lag:, :] += alpha**lag * stock[..., :-lag, :]
    variance = guess["Q"] * (1 - decay.square()) / (1 - alpha.square()) + guess["R"]
    weights = (variance[..., :1, :] / variance).nan_to_num(1)
    solution, _ = moments.regress(data.y, torch.cat([decay, stock], -1), weights)
    return {"m0": solution[..., 0], "B": solution[..., 1:]}


def _is_constant(fit: Estimate) -> bool:
    return are_constant(fit, "A", "B", "Q", "R")


def _named(inputs: int) -> dict[str, Quantity]:
    """Each quantity as a function of the matrices, with the range that it lies in."""

    def each(name: str, function: Callable[[Params, int], Tensor]) -> dict[str, Quantity]:
        return {
            f"{name}[{k}]" if inputs > 1 else name: (partial(function, k=k), _ANY)  # type: ignore[call-arg]
            for k in range(inputs)
        }

    return {
        "alpha": (lambda p: p["A"][..., 0, 0], (-1.0, 1.0)),
        **each("gamma", lambda p, k: p["B"][..., 0, k]),
        "sigma_e": (lambda p: p["Q"][..., 0, 0].sqrt(), _POSITIVE),
        "sigma_w": (lambda p: p["R"][..., 0, 0].sqrt(), _POSITIVE),
        "mu_0": (lambda p: p["m0"][..., 0], _ANY),
        "sigma_0": (lambda p: p["P0"][..., 0, 0].sqrt(), _POSITIVE),
        **each("long_run_effect", lambda p, k: p["B"][..., 0, k] / (1 - p["A"][..., 0, 0])),
        "half_life": (lambda p: math.log(0.5) / p["A"][..., 0, 0].abs().log(), _POSITIVE),
    }


@cpu_by_default
def brand_effects(
    fit: Estimate,
    level: float = 0.95,
    information: str = "observed",
    bootstrap: Any = None,
    intervals: str = "auto",
) -> DataFrame:
    """The parameters by the paper's names, the long-run effect and the half-life, with intervals.

    The long-run effect gamma / (1 - alpha) is the lasting change in y from one more unit of input
    in every period. The half-life is the number of periods in which a shock decays by half.

    Args:
        information: `observed`, or `complete` for the paper's variances, which treat the state as
            if it had been seen and are therefore too small.
        bootstrap: a result of `fit.bootstrap()`, to take percentile intervals from instead.
        level, intervals: as for `fit.summary`.
    """
    require_fit(fit, "brand_effects", BrandEquity)
    if not _is_constant(fit):
        raise ModelError("`brand_effects` needs A, B, Q and R that do not change over time.")
    named = _named(fit.model.state_inputs)
    if bootstrap is not None:
        if information != "observed":
            raise ConfigError("Give `information` or `bootstrap`, not both.")
        if intervals != "auto":
            raise ConfigError("Give `intervals` or `bootstrap`, not both.")
        bootstrap = bootstrap_of(fit, bootstrap, "bootstrap")
        return interval_table(fit, {k: bootstrap.interval(f, level) for k, (f, _) in named.items()})
    return interval_table(
        fit,
        {
            k: interval(fit, f, level, information, bounds, intervals)
            for k, (f, bounds) in named.items()
        },
    )
