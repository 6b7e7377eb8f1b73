"""How the states and the signal respond to one shock or one pulse of an input."""

import math
from dataclasses import replace
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from pyrossm import kalman
from pyrossm.analysis.prediction.bands import Band, Path
from pyrossm.analysis.prediction.over_draws import parameter_draws
from pyrossm.analysis.uncertainty.problems import unfitted
from pyrossm.errors import ConfigError, ModelError
from pyrossm.inference.result import Estimate
from pyrossm.kalman.continuous import discretise
from pyrossm.model import memory
from pyrossm.model.data.arrays import is_pandas, unmasked
from pyrossm.model.data.observations import broadcast
from pyrossm.model.interface import local_parameterisation, tensor_like
from pyrossm.model.labels.names import column_order, names_of
from pyrossm.model.labels.results import Labels, numbered
from pyrossm.model.options import check_level, whole_number
from pyrossm.model.parameterisation.continuous import ContinuousParameterisation
from pyrossm.model.parameterisation.interface import Parameterisation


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
    gap: float | None = None,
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
    gap, declared = _gap(parameterisation, gap), parameterisation.declared
    follows = parameterisation.known_steps or declared["A"].covariates or declared["C"].covariates
    reach = horizon if follows and gap is None else 0
    if parameterisation.steps is not None and start + reach >= parameterisation.steps:
        raise ConfigError(
            f"The time-varying matrices end at row {used + parameterisation.steps - 1}, before "
            f"`start`{' + `horizon`' * bool(reach)}."
        )
    batch = tuple(broadcast(fit.batch_shape, parameterisation.matrix_batch))
    values = parameter_draws(fit, draws, batch)
    lead = (len(values), *batch)
    size = 32.0 * math.prod(lead) * horizon * (parameterisation.states + parameterisation.observed)
    memory.require(size, values.device, "This response", "Shorten `horizon`.")
    system = parameterisation.declared_system(values)
    labels = replace(Labels.of(fit.data, batch), rows=horizon + 1, lengths=None)
    source, impulse = _impulse(fit, labels, {"shock": shock, "u": u, "v": v}, orthogonal)

    def at(M: Tensor, step: int) -> Tensor:
        return M[..., start + step if M.shape[-3] > 1 else 0, :, :]

    if gap is not None:
        system = system.map(lambda M: at(M, 0)[..., None, :, :], ("A", "B", "Q", "C", "D"))
        A, integral, Q = discretise(system.A, system.Q, values.new_tensor([gap]))
        system = system._replace(A=A, B=integral @ system.B, Q=Q)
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

    steps = pd.RangeIndex(horizon + 1, name="step")
    labels = replace(labels, index=steps if gap is None else (steps * gap).rename("elapsed"))

    def band(columns: list[Tensor], labels: Labels) -> Band:
        means = torch.cat(columns, -1).mT
        means = means.cumsum(-2) if cumulative else means
        means = means.masked_fill(unfitted(fit)[..., None, None], math.nan)
        return Band(means, torch.zeros_like(means) if len(means) > 1 else None, labels, level)

    return Path(band(path, labels.for_states(fit.model)), band(signal, labels))


def _gap(parameterisation: Parameterisation, given: Any) -> float | None:
    """The time that one step takes, or None in discrete time."""
    if not isinstance(parameterisation, ContinuousParameterisation):
        if given is not None:
            raise ConfigError("`gap` is for a model in continuous time. Leave it out.")
        return None
    if given is None:
        return parameterisation.time_step if len(parameterisation.gaps.distinct) == 1 else 1.0
    if isinstance(given, bool) or not isinstance(given, Real) or not 0 < float(given) < math.inf:
        raise ConfigError(f"`gap` is {given!r:.40}: give a number of time units above zero.")
    return float(given)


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
