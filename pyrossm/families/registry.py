"""The families by name: building one from a config, storing it, and its own quantities."""

from collections.abc import Mapping
from typing import Any

from pandas import DataFrame

from pyrossm.errors import ModelError, suggest
from pyrossm.families.arima import ARIMA
from pyrossm.families.base import SIZES, Family
from pyrossm.families.brand_equity import BrandEquity
from pyrossm.families.dynamic_factors import DynamicFactors
from pyrossm.families.exponential_smoothing import ExponentialSmoothing
from pyrossm.families.latent_factors import LatentFactors
from pyrossm.families.population_growth import PopulationGrowth
from pyrossm.families.structural import Structural
from pyrossm.families.tables import require_fit
from pyrossm.families.varma import VARMA
from pyrossm.inference.result import Estimate
from pyrossm.kalman.types import MATRICES
from pyrossm.model.module import StateSpaceModel

FAMILIES: dict[str, type[Family]] = {
    family.family: family
    for family in (
        LatentFactors,
        BrandEquity,
        ExponentialSmoothing,
        DynamicFactors,
        PopulationGrowth,
        Structural,
        ARIMA,
        VARMA,
    )
}


def _named(name: Any) -> Any:
    if not isinstance(name, str) or name not in FAMILIES:
        raise ModelError(f"There is no family `{name!s:.60}`. {suggest(name, FAMILIES)}")
    return FAMILIES[name]


def options(name: str) -> list[str]:
    """The keys that may stand beside `family:` in a config."""
    return _named(name)._option_names()


def build(
    name: str, options: Mapping[str, Any], observed: int, state_inputs: int, obs_inputs: int
) -> StateSpaceModel:
    """The family `name` for data with these numbers of columns."""
    family = _named(name)
    family._check_keys(options, (*family._option_names(), "covariates"))
    given = {key: value for key, value in options.items() if value is not None}
    return family(observed=observed, state_inputs=state_inputs, obs_inputs=obs_inputs, **given)


def describe(model: StateSpaceModel) -> dict[str, Any] | None:
    """What `restore` needs beside the model's declaration, or None for a plain model."""
    if not isinstance(model, Family):
        return None
    return {"name": model.family, "options": model._options, "replaced": sorted(model._replaced)}


def restore(description: Mapping[str, Any], declaration: Mapping[str, Any]) -> StateSpaceModel:
    """The family that `describe` and `_declaration` were taken from, with the same
    parameterisation."""
    own = {key: value for key, value in description["options"].items() if key not in SIZES}
    sizes = (description["options"][key] for key in SIZES)
    model: Any = build(description["name"], own, *sizes)
    StateSpaceModel.__init__(model, **declaration)
    model._replaced = set(description["replaced"])
    model._overrides = {k: declaration[k] for k in MATRICES if k in model._replaced}
    return model


def quantities(fit: Estimate, level: float = 0.95, intervals: str = "auto") -> dict[str, DataFrame]:
    """The tables of a family's own quantities by title; none for a plain model.

    `level` and `intervals` are as for `summary`.
    """
    require_fit(fit, "quantities")
    return fit.model._quantities(fit, level, intervals) if isinstance(fit.model, Family) else {}
