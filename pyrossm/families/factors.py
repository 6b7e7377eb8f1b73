"""What one asks of a factor model: loadings free of the rotation, and how many factors."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from pandas import DataFrame
from torch import Tensor

from pyrossm.analysis.options import one_of
from pyrossm.analysis.uncertainty import criteria
from pyrossm.api.fitting import fit as fit_model
from pyrossm.api.result import Fit
from pyrossm.errors import ConfigError, DataError, ModelError
from pyrossm.families.base import Family
from pyrossm.families.moments import positive_columns
from pyrossm.families.tables import are_constant, column_names, require_fit, table
from pyrossm.inference.result import Estimate
from pyrossm.kalman import root
from pyrossm.kalman.devices import cpu_by_default, on_host
from pyrossm.model.data.observations import DataLike
from pyrossm.model.interface import read_data

_ROTATIONS = ("principal", "varimax")
_CRITERIA = ("aic", "aicc", "bic")
_VARIMAX_SWEEPS = 500


def factor_names(count: int) -> list[str]:
    return [f"factor {k + 1}" for k in range(count)]


@cpu_by_default
def loadings(fit: Estimate, rotation: str = "principal") -> DataFrame:
    """The loadings L of uncorrelated unit shocks, so that L L' = C Q C', which is identified.

    Factors are ordered by the variance that they carry, and each column has a positive sum.

    Args:
        rotation: `principal` makes the columns orthogonal. `varimax` turns those so that each
            factor loads on as few series as it can.
    """
    require_fit(fit, "loadings")
    one_of("rotation", rotation, _ROTATIONS)
    if not are_constant(fit, "C", "Q"):
        raise ModelError("`loadings` needs a C and a Q that do not change over time.")
    left, sizes, _ = on_host(torch.linalg.svd, _shock_loadings(fit), full_matrices=False)
    values = left * sizes[..., None, :]
    if rotation == "varimax":
        values = _varimax(values)
        order = values.square().sum(-2, keepdim=True).argsort(-1, descending=True)
        values = values.take_along_dim(order, -1)
    return table(fit, positive_columns(values), column_names(fit), factor_names(values.shape[-1]))


def _shock_loadings(fit: Estimate) -> Tensor:
    posterior = fit.posterior
    if posterior is None:
        return fit.params["C"].double() @ root(fit.params["Q"].double())
    # Draws of C differ by signs and rotations, so their mean says nothing. That of C Q C' does.
    C, Q = posterior.draws["C"], posterior.draws["Q"]
    values, vectors = on_host(torch.linalg.eigh, torch.einsum("cd...ik,cd...jk->...ij", C @ Q, C))
    sizes = (values.clamp(min=0) / C.shape[:2].numel()).sqrt()
    return (vectors * sizes[..., None, :])[..., -C.shape[-1] :]


def _varimax(values: Tensor) -> Tensor:
    """Kaiser's (1958) rotations of two columns at a time, each by its best angle."""
    values, (rows, count) = values.clone(), values.shape[-2:]
    for _ in range(_VARIMAX_SWEEPS if count > 1 else 0):
        largest = 0.0
        for i, j in torch.combinations(torch.arange(count)).tolist():
            pair = torch.complex(values[..., i], values[..., j])
            angle = ((pair**4).sum(-1) - (pair**2).sum(-1) ** 2 / rows).angle() / 4
            pair = pair * torch.exp(-1j * angle)[..., None]
            values[..., i], values[..., j] = pair.real, pair.imag
            largest = max(largest, float(angle.abs().max()))
        if largest < 1e-12:
            break
    return values


def loading_tables(fit: Estimate) -> dict[str, DataFrame]:
    if not are_constant(fit, "C", "Q"):
        return {}
    rotated = {"Varimax loadings": loadings(fit, "varimax")} if fit.model.states > 1 else {}
    return {"Normalised loadings": loadings(fit)} | rotated


class FactorChoice(NamedTuple):
    fit: Fit  # the best
    table: DataFrame  # a row for each number of factors


@cpu_by_default
def choose_factors(
    model: Family,
    y: DataLike,
    u: DataLike | None = None,
    v: DataLike | None = None,
    *,
    states: Iterable[int] = (1, 2, 3, 4),
    criterion: str = "bic",
    **options: Any,
) -> FactorChoice:
    """Fit a factor family with each number of `states`, and keep the lowest `criterion`.

    The criteria count identified parameters only. `options` go to `pyrossm.fit`.
    """
    if not isinstance(model, Family) or "states" not in model._options:
        raise ModelError("`choose_factors` needs a LatentFactors or a DynamicFactors model.")
    one_of("criterion", criterion, _CRITERIA)
    counts = list(states) if isinstance(states, Iterable) else []
    if not counts:
        raise ConfigError(f"`states` is {states!r:.40}: list the numbers of factors to try.")
    if read_data(model, y, u, v).batch_shape and not options.get("pool"):
        raise DataError("`choose_factors` takes one series, or several with `pool=True`.")
    family: Any = type(model)
    arguments = model._options | model._overrides
    models = {k: family(**(arguments | {"states": k})) for k in counts}
    fits = {k: fit_model(candidate, y, u, v, **options) for k, candidate in models.items()}
    rows = {
        k: {"status": fit.status, "log_likelihood": fit.log_likelihood}
        | {key: criteria(fit)[key] for key in ("n_identified", *_CRITERIA)}
        for k, fit in fits.items()
    }
    # An unbounded likelihood would win under any criterion.
    best = min(rows, key=lambda k: (rows[k]["status"] == "unbounded", rows[k][criterion]))
    return FactorChoice(fits[best], DataFrame.from_dict(rows, "index").rename_axis("states"))
