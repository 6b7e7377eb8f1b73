"""The fitting methods by name, and the steps that all of them share."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pyrossm.analysis.options import one_of
from pyrossm.analysis.prediction.transformed import transformed
from pyrossm.errors import ConfigError, ModelError
from pyrossm.inference.bayes.modes import maximise_posterior
from pyrossm.inference.bayes.sampling import nuts, pyro_nuts, svi
from pyrossm.inference.maximise import maximise
from pyrossm.inference.options import BY_NUTS, BY_SVI, Options
from pyrossm.inference.result import Estimate
from pyrossm.kalman.devices import cpu_by_default
from pyrossm.kalman.threads import serial
from pyrossm.model.data.observations import Observations
from pyrossm.model.interface import parameterisation_of, tensor_like
from pyrossm.model.module import StateSpaceModel
from pyrossm.model.options import as_device, as_dtype

METHODS = {"em": maximise, "mle": maximise, "map": maximise_posterior, "svi": svi, "nuts": nuts}
METHODS |= {"pyro_svi": svi, "pyro_nuts": pyro_nuts}
ONLY_FOR = {"draws": BY_SVI + BY_NUTS, "warmup": BY_NUTS, "chains": BY_NUTS, "guide": BY_SVI}


@cpu_by_default
def estimate(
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
) -> Estimate:
    """Prepare the model and the data, and run the method that `options` names."""
    if not isinstance(model, StateSpaceModel):
        raise ModelError(f"`fit` needs a StateSpaceModel first, not a {type(model).__name__}.")
    check_method(options)
    if device is not None or dtype is not None:
        device = tensor_like(model).device if device is None else as_device(device)
        model = copy.deepcopy(model).to(
            device, tensor_like(model).dtype if dtype is None else as_dtype(dtype)
        )
    model, data, fields = transformed(model, y, u, v, transform, covariates, times)
    with serial(8 * data.batch_shape.numel() * parameterisation_of(model).size, options.engine):
        return replace(METHODS[options.method](model, data, options), **fields)


def fit_again(
    model: StateSpaceModel,
    data: Observations,
    device: Any = None,
    dtype: Any = None,
    **options: Any,
) -> Estimate:
    """What the analyses that refit are handed; see `backtesting.Fitter`."""
    return estimate(model, data, None, None, Options(**options), device, dtype)


def check_method(options: Options) -> None:
    """Refuse an unknown method, and an option that the method would ignore."""
    method = one_of("method", options.method, METHODS)
    for name, methods in ONLY_FOR.items():
        if getattr(options, name) is not None and method not in methods:
            takers = " and ".join(taker for taker in methods if not taker.startswith("pyro_"))
            raise ConfigError(
                f"`{name}` is for {takers}, Pyro's too, but the method is `{method}`. Leave it out."
            )
