"""`fit`: from a model and data to a `Fit`, by any method."""

import copy
from typing import Any

from pyrossm.analysis.result import Fit
from pyrossm.errors import ConfigError, ModelError, suggest
from pyrossm.inference.maximise import maximise
from pyrossm.inference.settings import Options
from pyrossm.model.module import StateSpaceModel
from pyrossm.model.options import as_device, as_dtype

METHODS = {"em": maximise, "mle": maximise}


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
        method: `em`, or `mle` for quasi-Newton steps alone.
        max_iter: the most iterations for each start.
        tol: stop when the log-likelihood is predicted to rise by less than this.
        accelerate: False gives textbook EM, from one start unless `starts` says otherwise.
        starts: how many starting points to try. The first uses the model's `init` values, or its
            estimates if it has been fitted; the rest are spread out by `seed`.
        engine: `auto`, `compiled`, `sequential` or `scan`.
        pool: let all series share one set of parameters.
        device, dtype: where and in what precision to fit; the model's own unless given.
        memory_gb: the working memory to which a large batch is cut.
        progress: whether to show a bar; by default, only on a terminal.
    """
    if not isinstance(model, StateSpaceModel):
        raise ModelError(f"`fit` needs a StateSpaceModel first, not a {type(model).__name__}.")
    if not isinstance(method, str) or method not in METHODS:
        raise ConfigError(f"There is no method `{method}`. {suggest(method, METHODS)}")
    if device is not None or dtype is not None:
        device = model._like.device if device is None else as_device(device)
        model = copy.deepcopy(model).to(
            device, model._like.dtype if dtype is None else as_dtype(dtype)
        )
    model, data = model._prepare(y, u, v)
    options = Options(
        method, max_iter, tol, accelerate, starts, seed, engine, pool, memory_gb, progress
    )
    return Fit(**vars(METHODS[method](model, data, options)))
