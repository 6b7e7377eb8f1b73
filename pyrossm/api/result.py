"""A fitted model, and the questions that one can ask of it."""

from dataclasses import dataclass, field

from pyrossm.analysis import evidence, prediction, uncertainty
from pyrossm.inference.result import Estimate
from pyrossm.kalman.devices import cpu_by_default
from pyrossm.model.data.observations import Observations
from pyrossm.transforms import Transform


@cpu_by_default
@dataclass(eq=False, repr=False, kw_only=True)
class Fit(Estimate):
    """The result of `pyrossm.fit`.

    The estimates are for the data after `transform`; `original` holds the data before it.
    """

    transform: Transform = field(default_factory=Transform)
    original: Observations | None = None

    summary = uncertainty.summary
    standard_errors = uncertainty.standard_errors
    criteria = uncertainty.criteria
    interval = uncertainty.interval
    profile = uncertainty.profile
    bootstrap = uncertainty.bootstrap

    smooth = prediction.smooth
    forecast = prediction.forecast
    impute = prediction.impute
    update = prediction.update
    backtest = prediction.backtest
    impulse_response = prediction.impulse_response
    residuals = prediction.residuals
    diagnostics = prediction.diagnostics

    log_evidence = evidence.log_evidence
    loo = evidence.loo
    lfo = evidence.lfo
    predictive_check = evidence.predictive_check
