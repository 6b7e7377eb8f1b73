"""How the states and the signal respond to one shock or one pulse of an input."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from pyrossm import kalman
from pyrossm.analysis.prediction.bands import Band, Path
from pyrossm.analysis.prediction.over_draws import parameter_draws
from pyrossm.analysis.uncertainty.problems import unfitted
from pyrossm.errors import ConfigError, ModelError
from pyrossm.inference.result import Estimate
from pyrossm.model import memory
from pyrossm.model.data.arrays import is_pandas, unmasked
from pyrossm.model.data.observations import broadcast
from pyrossm.model.interface import local_parameterisation, tensor_like
from pyrossm.model.labels.names import column_order, names_of
from pyrossm.model.labels.results import Labels, numbered
from pyrossm.model.options import check_level, whole_number


@torch.no_grad()
def impulse_response(
    fit: Estimate,
    horizon: int = 20,
    *,
    shock: Any = None,
    u: Any = None,
    v: Any = None,
    orthogonal: bool = False,
    cumulative: bool = False,
    start: int = 0,
    level: float = 0.95,
    draws: Any = None,
) -> Path:
    """The change in the states and the signal, on the model's scale, at steps 0 to `horizon`.

    `Fit.impulse_response` documents the rest.
    """
    horizon, level = whole_number("horizon", horizon, 0), check_level(level)
    parameterisation, start = local_parameterisation(fit.model), whole_number("start", start, 0)
    used = fit.data.first_row
    start = max(start - used, 0)
    if parameterisation.steps is not None and start + horizon >= parameterisation.steps:
        raise ConfigError(
            f"The time-varying matrices end at row {used + parameterisation.steps - 1}, before "
            "`start` + `horizon`."
        )
    batch = tuple(broadcast(fit.batch_shape, parameterisation.batch_shape))
    values = parameter_draws(fit, draws, batch)
    lead = (len(values), *batch)
    size = 32.0 * math.prod(lead) * horizon * (parameterisation.states + parameterisation.observed)
    memory.require(size, values.device, "This response", "Shorten `horizon`.")
    system = parameterisation.system(values)
    labels = replace(Labels.of(fit.data, batch), rows=horizon + 1, lengths=None)
    source, impulse = _impulse(fit, labels, {"shock": shock, "u": u, "v": v}, orthogonal)

    def at(M: Tensor, step: int) -> Tensor:
        return M[..., start + step if M.shape[-3] > 1 else 0, :, :]

    x = values.new_zeros(*lead, parameterisation.states, 1)
    if source == "u":
        x += at(system.B, 0) @ impulse
    elif source == "shock":
        x += kalman.root(at(system.Q, 0)) @ impulse if orthogonal else impulse
    path = [x]
    for step in range(1, horizon + 1):
        path.append(at(system.A, step) @ path[-1])
    signal = [at(system.C, step) @ x for step, x in enumerate(path)]
    if source == "v":
        signal[0] += at(system.D, 0) @ impulse

    import pandas as pd

    labels = replace(labels, index=pd.RangeIndex(horizon + 1, name="step"))

    def band(columns: list[Tensor], labels: Labels) -> Band:
        means = torch.cat(columns, -1).mT
        means = means.cumsum(-2) if cumulative else means
        means = means.masked_fill(unfitted(fit)[..., None, None], math.nan)
        return Band(means, torch.zeros_like(means) if len(means) > 1 else None, labels, level)

    return Path(band(path, labels.for_states(fit.model)), band(signal, labels))


def _impulse(
    fit: Estimate, labels: Labels, choices: dict[str, Any], orthogonal: bool
) -> tuple[str, Tensor]:
    """Which of the shock, u and v is raised, and by what column vector."""
    given = {key: value for key, value in choices.items() if value is not None} or {"shock": 0}
    if len(given) > 1:
        raise ConfigError(f"Give one of `shock`, `u` and `v`, not {' and '.join(given)}.")
    [(source, value)], model = given.items(), fit.model
    if orthogonal and source != "shock":
        raise ConfigError(f"`orthogonal` is for a shock, not for the input `{source}`.")
    width = {"shock": model.states, "u": model.state_inputs, "v": model.obs_inputs}[source]
    if not width:
        raise ModelError(f"The model has no input `{source}` to respond to.")
    vector = tensor_like(model).new_zeros(width, 1)
    known = labels.for_states(model).names if source == "shock" else getattr(fit.data.names, source)
    names = (*(known or ()), *numbered(source, width)[len(known or ()) :])
    if isinstance(value, str) or not hasattr(value, "__len__"):
        vector[replace(labels, names=names).position(value, source)] = 1
        return source, vector
    if is_pandas(value) and value.ndim == 1 and len(value) == width:
        named = known is not None and names != numbered("x", width)
        if named and (order := column_order(source, names_of(value.index), names, strict=True)):
            value = value.iloc[order]
    value = unmasked(value)
    try:
        vector += (
            torch.tensor([float(x) for x in value], dtype=torch.float64).view(width, 1).to(vector)
        )
    except (TypeError, ValueError, RuntimeError):
        vector += math.nan
    if not vector.isfinite().all():
        raise ConfigError(
            f"`{source}` must be the name or number of an entry, or a list of {width} numbers."
        )
    return source, vector
