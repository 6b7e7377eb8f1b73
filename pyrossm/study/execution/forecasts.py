"""A forecast of a run's fit, from a config or from the command line."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyrossm.analysis import prediction
from pyrossm.api.result import Fit
from pyrossm.errors import ConfigError
from pyrossm.model.interface import parameterisation_of
from pyrossm.model.module import StateSpaceModel
from pyrossm.study.config import varying
from pyrossm.study.config.sections import Config
from pyrossm.study.execution.future import Origin


def future_arguments(
    config: Config, model: StateSpaceModel, columns: Mapping[str, np.ndarray]
) -> dict[str, Any]:
    """The inputs, `covariates` and `matrices` for `forecast`, from the columns' future values."""
    inputs = {"u": config.data.state_inputs, "v": config.data.obs_inputs}
    found: dict[str, Any] = {
        key: np.stack([columns[name] for name in names], -1)
        for key, names in inputs.items()
        if names
    }
    if used := parameterisation_of(model).context.covariates:
        found["covariates"] = {name: columns[name] for name in used}
    for name, literal in config.model:
        if varying.entries_of(literal) is None:
            continue
        if not varying.columns_of(literal):
            raise ConfigError(
                f"{name} is given for each time of the data, so it has no values for a forecast. "
                "Put them in columns of the file, and name those under `time_varying`."
            )
        shape = parameterisation_of(model).shapes[name]
        found.setdefault("matrices", {})[name] = varying.from_columns(name, literal, shape, columns)
    return found


def forecast(
    fit: Fit,
    origin: Origin,
    columns: Mapping[str, np.ndarray],
    horizon: int,
    level: float,
    draws: str | None = None,
) -> Any:
    arguments = future_arguments(origin.config, fit.model, columns)
    if origin.asked is not None:
        each = [origin.asked[at : at + horizon] for at in range(0, len(origin.asked), horizon)]
        arguments["times"] = each if origin.groups else each[0]
    return prediction.forecast(
        fit, horizon, level=level, scale=scale_of(fit), draws=draws, **arguments
    )


def scale_of(fit: Fit) -> str:
    """`original`, unless a log follows another transform, which has no exact way back."""
    names = fit.transform.names
    return "model" if "log" in names[names.count("log") :] else "original"
