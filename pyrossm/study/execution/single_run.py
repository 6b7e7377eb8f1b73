"""One run, from its job to the content of its files."""

from collections.abc import Callable

from pyrossm.analysis.prediction.backtesting import origins_of
from pyrossm.errors import ConfigError, suggest
from pyrossm.kalman.devices import cpu_by_default
from pyrossm.model.data.observations import Observations
from pyrossm.model.interface import parameterisation_of, prepare
from pyrossm.model.module import StateSpaceModel
from pyrossm.study.config import models
from pyrossm.study.execution import forecasts
from pyrossm.study.execution.jobs import Job
from pyrossm.study.execution.results import Results
from pyrossm.study.storage.checkpoints import Checkpoints


@cpu_by_default
def produce(job: Job, keep: Callable[[str, bytes], None]) -> dict[str, bytes]:
    model, data = models.prepare(job)
    check_analysis(job, model, data)
    fit = models.fit(job, model, data, Checkpoints(job.checkpoints, keep))
    return Results(job, fit).all_files()


def check_analysis(job: Job, model: StateSpaceModel, data: Observations) -> None:
    """Refuse, before the fit, what could not be done after it."""
    config, analysis = job.config, job.config.analysis
    if analysis.forecast:
        forecasts.future_arguments(config, model, job.future)
    if analysis.backtest:
        origins_of(data, analysis.backtest.start, analysis.backtest.horizon, 1)
    # A family may choose its parameters from the data.
    names = parameterisation_of(prepare(model, data)[0]).names if analysis.profile else []
    for name in analysis.profile:
        if name not in names:
            raise ConfigError(f"`analysis.profile` names `{name}`. {suggest(name, names)}")
    if analysis.profile and job.table.groups and not config.fit.pool:
        raise ConfigError("`analysis.profile` needs one fit: a single data set, or `fit.pool`.")
    for key in ("profile", "bootstrap"):
        if getattr(analysis, key) and config.fit.method not in ("em", "mle"):
            raise ConfigError(
                f"`analysis.{key}` is for em and mle, but the method is `{config.fit.method}`. "
                "Leave it out."
            )
