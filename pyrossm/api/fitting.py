"""`fit`: from a model and data to a `Fit`, by any method."""

from collections.abc import Sequence
from typing import Any

import torch

from pyrossm.api.estimation import estimate
from pyrossm.api.result import Fit
from pyrossm.inference.options import Options
from pyrossm.model.data.covariates import CovariatesLike, TimesLike
from pyrossm.model.data.observations import DataLike
from pyrossm.model.interface import declared_for
from pyrossm.model.module import StateSpaceModel


def fit(
    model: StateSpaceModel,
    y: DataLike,
    u: DataLike | None = None,
    v: DataLike | None = None,
    *,
    covariates: CovariatesLike | None = None,
    times: TimesLike | None = None,
    time_unit: str | None = None,
    method: str = "em",
    max_iter: int | None = None,
    tol: float | None = None,
    accelerate: bool = True,
    starts: int | None = None,
    seed: int | None = 0,
    engine: str = "auto",
    pool: bool = False,
    transform: str | Sequence[str] | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    chains: int | None = None,
    guide: str | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | str | None = None,
    memory_gb: float | None = None,
    progress: bool | None = None,
) -> Fit:
    """Estimate a model's parameters. The model itself is left unchanged.

    Args:
        y: data of shape (..., T, N), with NaN for a missing cell: a tensor, an array, a pandas
            object, or a list of series of any lengths. Leading dimensions are independent fits.
        u, v: the inputs of the state and the observation equation, with a row for each of y's.
        covariates: the columns that the model's entries use, with a row for each of y's: a
            DataFrame, a named Series, a mapping of arrays, an array in the declared order, or a
            list of those by series. If the model lists none, the columns that it names are used.
        times: in continuous time, those of the rows, in place of y's index, or a list by series.
        time_unit: in continuous time, the unit in which dates count, in place of the model's.
        method: `em`, or `mle` for quasi-Newton steps alone; these ignore priors. `map`, `svi` and
            `nuts` use them, with defaults scaled to the data where the model declares none.
            `pyro_svi` and `pyro_nuts` are Pyro's own SVI and NUTS, under the same priors and with
            the same options. They are slower, and take one series or a pool.
        max_iter: the most iterations for each start, or for each chain with its warm-up.
        tol: stop when the log-likelihood is predicted to rise by less than this. SVI stops when
            its guide moves by less than this many standard deviations.
        accelerate: False gives textbook EM, from one start unless `starts` says otherwise.
        starts: how many starting points to try. The first uses the model's `init` values, or its
            estimates if it has been fitted; the rest are spread out by `seed`.
        engine: `auto`, `compiled`, `sequential` or `scan`.
        pool: let all series share one set of parameters.
        transform: what to do to y first, such as `log`, or a list of such steps.
        draws: for SVI, and for each chain of NUTS. Left out, NUTS draws on until its chains mix.
        warmup, chains: for NUTS: the iterations spent on tuning, and the number of chains.
        guide: for SVI: `full_rank`, the default, or `mean_field`.
        device, dtype: where and in what precision to fit; the model's own unless given.
        memory_gb: the working memory to which a large batch is cut.
        progress: whether to show a bar; by default, only on a terminal.

    Returns:
        The estimates, with every analysis as a method. `status` says whether the fit converged.

    Raises:
        DataError: if the data do not suit the model, or a single series has no density under it.
        ConfigError: if an option is not valid, or would be ignored by the method.
        ResourceError: if the fit cannot be cut to the memory that the device has.
    """
    options = Options(
        method=method,
        max_iter=max_iter,
        tol=tol,
        accelerate=accelerate,
        starts=starts,
        seed=seed,
        engine=engine,
        pool=pool,
        memory_gb=memory_gb,
        progress=progress,
        draws=draws,
        warmup=warmup,
        chains=chains,
        guide=guide,
    )
    if time_unit is not None and isinstance(model, StateSpaceModel):
        model = declared_for(model, y, covariates, time_unit)
    return fit_with(model, y, u, v, options, device, dtype, transform, covariates, times)


def fit_with(
    model: StateSpaceModel,
    y: Any,
    u: Any,
    v: Any,
    options: Options,
    device: Any = None,
    dtype: Any = None,
    transform: str | Sequence[str] | None = None,
    covariates: Any = None,
    times: Any = None,
) -> Fit:
    """`fit`, for callers that have their options in one piece, with any checkpoint."""
    return Fit(
        **vars(estimate(model, y, u, v, options, device, dtype, transform, covariates, times))
    )
