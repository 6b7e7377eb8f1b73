"""What a fit says about its data: states, forecasts, gaps, backtests, responses and residuals."""

from pyrossm.analysis.prediction.backtesting import backtest
from pyrossm.analysis.prediction.diagnostic_tests import diagnostics
from pyrossm.analysis.prediction.forecasting import forecast
from pyrossm.analysis.prediction.impulses import impulse_response
from pyrossm.analysis.prediction.residual_series import residuals
from pyrossm.analysis.prediction.smoothing import impute, smooth
from pyrossm.analysis.prediction.updating import update

__all__ = [
    "backtest",
    "diagnostics",
    "forecast",
    "impulse_response",
    "impute",
    "residuals",
    "smooth",
    "update",
]
