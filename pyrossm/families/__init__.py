"""Ready-made models. Each is a `StateSpaceModel` with its own starting values.

Any matrix can be declared beside a family's options. A distribution, or a mapping without
`structure` such as `Q={"prior": "HalfNormal(1)"}`, keeps the family's structure.
"""

from pyrossm.families.arima import ARIMA, choose_arima
from pyrossm.families.brand_equity import BrandEquity, brand_effects
from pyrossm.families.calendar_effects import calendar
from pyrossm.families.dynamic_factors import DynamicFactors
from pyrossm.families.exponential_smoothing import ExponentialSmoothing, smoothing_matrix
from pyrossm.families.extinction import extinction_risk
from pyrossm.families.factors import choose_factors, loadings
from pyrossm.families.latent_factors import LatentFactors
from pyrossm.families.population_growth import PopulationGrowth
from pyrossm.families.structural import (
    Structural,
    autoregression,
    coefficients,
    components,
    cycle,
    level,
    regression,
    season,
    trend,
)
from pyrossm.families.varma import VARMA

__all__ = [
    "ARIMA",
    "VARMA",
    "BrandEquity",
    "DynamicFactors",
    "ExponentialSmoothing",
    "LatentFactors",
    "PopulationGrowth",
    "Structural",
    "autoregression",
    "brand_effects",
    "calendar",
    "choose_arima",
    "choose_factors",
    "coefficients",
    "components",
    "cycle",
    "extinction_risk",
    "level",
    "loadings",
    "regression",
    "season",
    "smoothing_matrix",
    "trend",
]
