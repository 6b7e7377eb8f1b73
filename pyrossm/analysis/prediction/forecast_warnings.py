"""When a forecast should say that its intervals leave out the uncertainty of the parameters."""

from typing import Any

import torch

from pyrossm.analysis.uncertainty.plausible import plausible_warnings
from pyrossm.inference.result import Estimate
from pyrossm.model.interface import parameterisation_of

_MATTERS = 0.15
"""A 95% interval covers 93% if the true variance is greater by this share."""


def forecast_warnings(fit: Estimate, draws: Any, horizon: float) -> list[str]:
    """For a forecast of `horizon` rows that was given these `draws`."""
    if fit.posterior is not None or not fit.n_params:
        return []
    if isinstance(draws, str):
        return plausible_warnings(fit)
    if draws is not None or not _added_variance(fit, horizon) > _MATTERS:
        return []
    remedy = "A fit by `nuts`" if fit.method == "map" else "Setting `draws` to `posterior`"
    return [
        "These intervals take the estimates as known, and with so little data for this horizon "
        f"they are likely too narrow. {remedy} adds the uncertainty of the parameters."
    ]


def _added_variance(fit: Estimate, horizon: float) -> float:
    """About what the parameters add to the variance of the shortest series' forecast, as a share.

    It is a count, since a forecast must not wait for a Hessian. k estimates from n cells add k / n
    to the mean square error, take as much from the estimated variances, and fatten the tails. The
    error in a random walk's drift adds horizon / rows, and any lasting dynamics are taken to.
    """
    parameterisation, cells = parameterisation_of(fit.model), torch.as_tensor(fit.n_obs).flatten()
    fewest = min(cells[cells > 0].tolist(), default=1)
    lasting = len(parameterisation.stationary) < parameterisation.states
    dynamics = lasting and bool({"A", "B", "drift", "Q"} & set(parameterisation.estimated))
    return (3 * fit.n_params + dynamics * horizon * parameterisation.observed) / fewest
