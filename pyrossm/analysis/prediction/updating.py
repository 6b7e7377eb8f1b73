"""Adding rows after the end of each series, with the parameters held."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from pyrossm.analysis.prediction.new_rows import check_covariates, new_rows
from pyrossm.analysis.prediction.transformed import locator, untransformed
from pyrossm.analysis.uncertainty.problems import Problems
from pyrossm.errors import ConfigError, DataError
from pyrossm.inference.fit_warnings import skipped_times
from pyrossm.inference.result import Estimate
from pyrossm.model.data.covariates import CovariatesLike, TimesLike
from pyrossm.model.data.observations import DataLike, Observations, broadcast
from pyrossm.model.interface import extend, own_inputs, parameterisation_of, redeclared, values_of
from pyrossm.model.labels.continuous import appended
from pyrossm.model.labels.matching import series_of
from pyrossm.model.labels.matrices import check_matrix
from pyrossm.model.labels.names import listing
from pyrossm.model.labels.times import each_index
from pyrossm.model.module import StateSpaceModel
from pyrossm.model.parameterisation.feasibility import check_values
from pyrossm.model.spec.declaration import Declared, declare
from pyrossm.model.spec.literals import TimeVarying

Held = TypeVar("Held", bound=Estimate)

_HELD = "Rows were added by `update` without refitting: the estimates are for the earlier rows."


def update(
    fit: Held,
    y: DataLike | float,
    u: DataLike | float | None = None,
    v: DataLike | float | None = None,
    *,
    covariates: CovariatesLike | None = None,
    times: TimesLike | None = None,
    matrices: Mapping[str, Any] | None = None,
) -> Held:
    """A fit that also holds the new rows `y`, with the same estimates. This one is unchanged.

    `Fit.update` documents the rest.
    """
    if y is None:
        raise DataError("y is None: give the data.")
    new = new_rows(fit, y, u, v, None, covariates, times)
    check_covariates(fit, new.covariates)
    if fit.data.index is not None and new.index is None and fit.data.frames:
        raise DataError("The index has no even spacing to continue: give the new rows theirs.")
    longer = extended(fit, new, matrices)
    batched = [
        name
        for name in matrices or ()
        if parameterisation_of(longer.model).declared[name].batch_shape
    ]
    if (
        batched
        and fit.data.groups
        and series_of(y, fit.model.observed) not in (None, fit.data.groups)
    ):
        raise DataError(
            f"{batched[0]} has values for each series but not their names, so y must have the "
            f"fit's series in its order: {listing(fit.data.groups)}."
        )
    with torch.no_grad():
        log_likelihood = longer.model.log_likelihood(longer.data, engine=fit._resources.engine)
    if not fit.batch_shape and log_likelihood.isinf().any():
        problems = Problems(longer)
        raise problems.likelihood.no_density(problems.values, longer.data)
    cells = (~longer.data.y.isnan()).sum((-2, -1)).expand(log_likelihood.shape)
    return replace(
        longer,
        log_likelihood=log_likelihood if fit.batch_shape else log_likelihood.sum().item(),
        n_obs=cells if fit.batch_shape else int(cells.sum()),
        warnings=list(
            dict.fromkeys(
                [
                    *fit.warnings,
                    *skipped_times(parameterisation_of(fit.model), longer.data.index),
                    _HELD,
                ]
            )
        ),
    )


def extended(fit: Held, new: Observations, matrices: Mapping[str, Any] | None) -> Held:
    """The fit with `new` rows, whose y is on the original scale, after each series' own end."""
    model = fit.model
    users = fit.data.v[..., : model.obs_inputs - own_inputs(model)]
    continuous = parameterisation_of(model).context.continuous
    data, original = _joined(replace(fit.data, v=users), new, continuous), None
    if fit.transform.steps:
        past = untransformed(fit)
        none = past.y.new_zeros(past.steps, 0)
        original = _joined(
            replace(past, u=none, v=none, covariates=None, covariate_columns=None),
            replace(new, u=new.u[..., :0], v=new.v[..., :0]),
            continuous,
        )
        values = fit.transform.apply(original.y.detach().cpu(), locator(original))
        data = replace(data, y=torch.from_numpy(values).to(data.y))
    if matrices is not None:
        model = _with_future_matrices(model, matrices, fit.data, new, data.steps)
    model, data = extend(model, data)
    if parameterisation_of(model).known_steps not in (None, data.steps):
        raise _needs_matrices(_varying(model), new.steps)
    return replace(fit, model=model, data=data, original=original)


def _joined(past: Observations, new: Observations, continuous: bool) -> Observations:
    lengths, steps = None, past.steps + new.steps
    if past.lengths is not None or new.lengths is not None:
        lengths = sum(x.steps if x.lengths is None else x.lengths for x in (past, new))
        steps = int(torch.as_tensor(lengths).max())
    y, u, v = (
        _after(getattr(past, key), getattr(new, key), past.lengths, steps, fill)
        for key, fill in (("y", math.nan), ("u", 0.0), ("v", 0.0))
    )
    if past.covariates is not None and new.covariates is not None:
        covariates = _after(
            past.covariates.to(new.covariates), new.covariates, past.lengths, steps, None
        )
        past = replace(past, covariates=covariates)

    def joined(first: Any, second: Any) -> Any:
        if first is None or second is None:
            return None
        return appended(first, second) if continuous else first.append(second)

    index = each_index(joined, past.index, new.index)
    return replace(past, y=y, u=u, v=v, lengths=lengths, index=index)  # type: ignore[arg-type]


def _after(
    past: Tensor, new: Tensor, ends: Tensor | None, steps: int, fill: float | None
) -> Tensor:
    """`new` (..., h, k) put at `ends` of `past` (..., T, k). Padding is `fill`, or the last row."""
    (T, k), h = past.shape[-2:], new.shape[-2]
    batch = broadcast(past.shape[:-2], new.shape[:-2], () if ends is None else ends.shape)
    last = new[..., -1:, :] if fill is None else new.new_full((1, k), fill)
    both = torch.cat([x.expand(*batch, -1, -1) for x in (past, new, last)], -2)
    if ends is None:
        return both[..., :steps, :]
    rows, ends = torch.arange(steps, device=past.device), ends.to(past.device)[..., None]
    source = torch.where(rows < ends, rows, (rows - ends + T).clamp(max=T + h))
    return both.gather(-2, source[..., None].expand(*batch, steps, k))


def _varying(model: StateSpaceModel) -> list[str]:
    return [
        name
        for name, declared in parameterisation_of(model).declared.items()
        if declared.known_by_row
    ]


def _needs_matrices(names: list[str], steps: int) -> DataError:
    example = ", ".join(f"'{name}': ..." for name in names)
    return DataError(
        f"The model's {', '.join(names)} varies with time, so it needs values for the {steps} new "
        f"rows: pass `matrices={{{example}}}`."
    )


def _with_future_matrices(
    model: StateSpaceModel,
    matrices: Mapping[str, Any],
    past: Observations,
    rows: Observations,
    steps: int,
) -> StateSpaceModel:
    parameterisation, varying, new = parameterisation_of(model), _varying(model), rows.steps
    if not isinstance(matrices, Mapping):
        raise ConfigError(
            "`matrices` must map the name of a matrix to its values for the new rows."
        )
    for name in matrices:
        if name in parameterisation.declared and parameterisation.declared[name].covariates:
            raise ConfigError(f"`matrices` has `{name}`, which follows `covariates`: pass those.")
        if name not in varying:
            raise ConfigError(f"`matrices` has `{name}`, which is not time-varying in this model.")
    if absent := [name for name in varying if name not in matrices]:
        raise _needs_matrices(absent, new)
    literals = {}
    for name in varying:
        shape = parameterisation.shapes[name]
        future = declare(name, TimeVarying(matrices[name]), shape)
        before, after = in_full(parameterisation.declared[name]), in_full(future)
        if after.shape[-2] != new:
            raise DataError(f"`matrices` has {after.shape[-2]} steps of {name}, but needs {new}.")
        check_matrix(name, future.options.structure, rows.names, rows.index, rows.first_row)
        values = _after(before, after.to(before), past.lengths, steps, None)
        literals[name] = TimeVarying(values.unflatten(-1, shape))
    other = redeclared(copy.deepcopy(model), literals)
    check_values(parameterisation_of(other), values_of(model).detach().cpu().double())
    return other


def in_full(declared: Declared) -> Tensor:
    """A time-varying matrix as (..., T, entries)."""
    fixed = torch.diag_embed(declared.fixed) if declared.diagonal_only else declared.fixed
    fixed = fixed.detach().flatten(-len(declared.shape))
    return fixed if declared.batch_shape else fixed[0]
