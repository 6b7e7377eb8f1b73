"""`fit`: from a model and data to a `Fit`, by any method."""

import copy
from collections.abc import Sequence
from typing import Any

from pyrossm.analysis.options import one_of
from pyrossm.analysis.prediction.transformed import transformed
from pyrossm.api.result import Fit
from pyrossm.errors import ConfigError, ModelError
from pyrossm.inference.bayes.modes import maximise_posterior
from pyrossm.inference.bayes.sampling import nuts, pyro_nuts, svi
from pyrossm.inference.maximise import maximise
from pyrossm.inference.options import BY_NUTS, BY_SVI, Options
from pyrossm.kalman.devices import cpu_by_default
from pyrossm.kalman.threads import serial
from pyrossm.model.interface import parameterisation_of, tensor_like
from pyrossm.model.module import StateSpaceModel
from pyrossm.model.options import as_device, as_dtype

METHODS = {"em": maximise, "mle": maximise, "map": maximise_posterior, "svi": svi, "nuts": nuts}
METHODS |= {"pyro_svi": svi, "pyro_nuts": pyro_nuts}
ONLY_FOR = {"draws": BY_SVI + BY_NUTS, "warmup": BY_NUTS, "chains": BY_NUTS, "guide": BY_SVI}


def fit(
    model: StateSpaceModel,
    y: Any,
    u: Any = None,
    v: Any = None,
    *,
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
    device: Any = None,
    dtype: Any = None,
    memory_gb: float | None = None,
    progress: bool | None = None,
) -> Fit:
    """Estimate a model's parameters. The model itself is left unchanged.

    Args:
        y: data of shape (..., T, N), with NaN for a missing cell: a tensor, an array, a pandas
            object, or a list of series of any lengths. Leading dimensions are independent fits.
        u, v: the inputs of the state and the observation equation, with a row for each of y's.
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
    return fit_with(model, y, u, v, options, device, dtype, transform)


@cpu_by_default
def fit_with(
    model: StateSpaceModel,
    y: Any,
    u: Any,
    v: Any,
    options: Options,
    device: Any = None,
    dtype: Any = None,
    transform: str | Sequence[str] | None = None,
) -> Fit:
    """`fit`, for callers that have their options in one piece, with any checkpoint."""
    if not isinstance(model, StateSpaceModel):
        raise ModelError(f"`fit` needs a StateSpaceModel first, not a {type(model).__name__}.")
    check_method(options)
    if device is not None or dtype is not None:
        device = tensor_like(model).device if device is None else as_device(device)
        model = copy.deepcopy(model).to(
            device, tensor_like(model).dtype if dtype is None else as_dtype(dtype)
        )
    model, data, fields = transformed(model, y, u, v, transform)
    with serial(8 * data.batch_shape.numel() * parameterisation_of(model).size, options.engine):
        return Fit(**vars(METHODS[options.method](model, data, options)), **fields)


def check_method(options: Options) -> None:
    """Refuse an unknown method, and an option that the method would ignore."""
    method = one_of("method", options.method, METHODS)
    for name, methods in ONLY_FOR.items():
        if getattr(options, name) is not None and method not in methods:
            takers = " and ".join(taker for taker in methods if not taker.startswith("pyro_"))
            raise ConfigError(
                f"`{name}` is for {takers}, Pyro's too, but the method is `{method}`. Leave it out."
            )
