"""Adding rows after the end of each series, with the parameters held."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from pyrossm.analysis.prediction.ensemble import batch_of
from pyrossm.analysis.prediction.labels import each_index, following, lengths_of
from pyrossm.analysis.prediction.transformed import locator, read_rows, untransformed
from pyrossm.errors import ConfigError, DataError
from pyrossm.model.declaration import Declared, declare
from pyrossm.model.feasibility import check_values
from pyrossm.model.layout import Layout
from pyrossm.model.literals import TimeVarying
from pyrossm.model.module import IMPOSSIBLE, StateSpaceModel
from pyrossm.model.observations import Observations, broadcast

if TYPE_CHECKING:
    from pyrossm.analysis.result import Fit

_HELD = "Rows were added by `update` without refitting: the estimates are for the earlier rows."


def update(
    fit: "Fit", y: Any, u: Any = None, v: Any = None, *, matrices: Mapping[str, Any] | None = None
) -> "Fit":
    """A fit that also holds the new rows `y`, with the same estimates. This one is unchanged.

    Args:
        y, u, v: the rows that follow each series' last one, with y on the original scale.
        matrices: the values for the new rows of each time-varying matrix, by name.
    """
    model = fit.model
    u, v = _flat_row(u, model.state_inputs), _flat_row(v, model.obs_inputs - model._own_inputs)
    new = read_rows(model, _as_rows(y, fit.data.columns, model.observed), u, v, first=False)
    if fit.data.index is not None:
        lengths = lengths_of(new, batch_of(fit) if new.lengths is not None else ()).tolist()
        new = replace(new, index=each_index(_continuation, fit.data.index, new.index, lengths))
        if new.index is None:
            raise DataError("The index has no even spacing to continue: give the new rows theirs.")
    longer = extended(fit, new, matrices)
    with torch.no_grad():
        height = longer.model.log_likelihood(longer.data)
    if not fit.batch_shape and height.isinf().any():
        raise DataError(IMPOSSIBLE)
    cells = (~longer.data.y.isnan()).sum((-2, -1)).expand(height.shape)
    return replace(
        longer,
        log_likelihood=height if fit.batch_shape else height.sum().item(),
        n_obs=cells if fit.batch_shape else int(cells.sum()),
        warnings=list(dict.fromkeys([*fit.warnings, _HELD])),
    )


def _as_rows(y: Any, columns: tuple[str, ...] | None, width: int) -> Any:
    """New data with their columns in the fit's order. One row may come flat."""
    if isinstance(y, list | tuple) and y and hasattr(y[0], "iloc"):
        return [_as_rows(item, columns, width) for item in y]
    if hasattr(y, "iloc"):
        if y.ndim == 1 and (width > 1 or tuple(map(str, y.index)) == columns):
            y = (
                y.to_frame(y.name).T
                if y.name is not None
                else y.to_frame().T.reset_index(drop=True)
            )
        if y.ndim == 1 or columns is None or (found := tuple(map(str, y.columns))) == columns:
            return y
        if sorted(found) != sorted(columns):
            raise DataError(f"The new rows have the columns {found}, but the fit has {columns}.")
        return y.iloc[:, [found.index(name) for name in columns]]
    return _flat_row(y, width)


def _flat_row(y: Any, width: int) -> Any:
    """A number, or a flat list of several columns, as one row."""
    if hasattr(y, "iloc"):
        return y
    if isinstance(y, list | tuple):
        return [y] if width > 1 and y and all(isinstance(x, Real) for x in y) else y
    if isinstance(y, Real) or getattr(y, "ndim", None) == 0:
        return [[float(y)]]
    return y[None] if width > 1 and getattr(y, "ndim", None) == 1 else y


def _continuation(past: Any, given: Any, steps: int) -> Any:
    """The times of new rows: those that they came with, which must be the next ones."""
    import pandas as pd

    expected = following(past, steps)
    if given is None or (isinstance(given, pd.RangeIndex) and given.start == 0):
        return expected
    if expected is None:
        both = past.append(given)
        if both.has_duplicates or (past.dtype.kind in "iufM" and not _increasing(both)):
            raise DataError(f"The new rows start at {given[0]}, but the data run to {past[-1]}.")
        return given
    for found, wanted in zip(given, expected, strict=True) if not given.equals(expected) else ():
        if found != wanted and not (isinstance(found, float) and math.isclose(found, wanted)):
            raise DataError(
                f"The new rows have the time {found} where {wanted} should follow. They must come "
                "straight after the data, with a row of NaN for any time that is skipped."
            )
    return expected


def _increasing(index: Any) -> bool:
    return index.dtype.kind != "O" and index.is_monotonic_increasing


def times_ahead(past: Any, inputs: Any, steps: int) -> Any:
    """The times after the data, where the future inputs may carry them. None if unknown."""
    indexes = (x.index for x in inputs if hasattr(x, "iloc"))
    # Numbers are times only beside data that have such times, and not mere row numbers.
    timed = hasattr(past, "dtype") and past.dtype.kind in "iuf" and past[0] != 0
    given = next((index for index in indexes if timed or index.dtype.kind not in "iuf"), None)
    return None if past is None else each_index(_continuation, past, given, steps)


def extended(fit: "Fit", new: Observations, matrices: Mapping[str, Any] | None) -> "Fit":
    """The fit with `new` rows, whose y is on the original scale, after each series' own end."""
    batch, model = batch_of(fit), fit.model
    if broadcast(batch, new.batch_shape) != batch:
        raise DataError(
            f"The new rows are a batch of shape {tuple(new.batch_shape)}, but the fit's series "
            f"have shape {batch}."
        )
    users = fit.data.v[..., : model.obs_inputs - model._own_inputs]
    data, original = _joined(replace(fit.data, v=users), new), None
    if fit.transform.steps:
        past = untransformed(fit)
        none = past.y.new_zeros(past.steps, 0)
        original = _joined(
            replace(past, u=none, v=none), replace(new, u=new.u[..., :0], v=new.v[..., :0])
        )
        values = fit.transform.apply(original.y.detach().cpu(), locator(original))
        data = replace(data, y=torch.from_numpy(values).to(data.y))
    if matrices is not None:
        model = _with_future_matrices(model, matrices, fit.data, new.steps, data.steps)
    model, data = model._extend(data)
    if model._master.steps not in (None, data.steps):
        raise _needs_matrices(_varying(model), new.steps)
    return replace(fit, model=model, data=data, original=original)


def _joined(past: Observations, new: Observations) -> Observations:
    lengths, steps = None, past.steps + new.steps
    if past.lengths is not None or new.lengths is not None:
        lengths = sum(x.steps if x.lengths is None else x.lengths for x in (past, new))
        steps = int(torch.as_tensor(lengths).max())
    y, u, v = (
        _after(getattr(past, key), getattr(new, key), past.lengths, steps, fill)
        for key, fill in (("y", math.nan), ("u", 0.0), ("v", 0.0))
    )
    index = each_index(
        lambda a, b: None if a is None or b is None else a.append(b), past.index, new.index
    )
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
    return [name for name, declared in model._master.declared.items() if declared.time_varying]


def _needs_matrices(names: list[str], steps: int) -> DataError:
    example = ", ".join(f"'{name}': ..." for name in names)
    return DataError(
        f"The model's {', '.join(names)} varies with time, so it needs values for the {steps} new "
        f"rows: pass `matrices={{{example}}}`."
    )


def _with_future_matrices(
    model: StateSpaceModel, matrices: Mapping[str, Any], past: Observations, new: int, steps: int
) -> StateSpaceModel:
    layout, varying = model._master, _varying(model)
    if not isinstance(matrices, Mapping):
        raise ConfigError(
            "`matrices` must map the name of a matrix to its values for the new rows."
        )
    for name in matrices:
        if name not in varying:
            raise ConfigError(f"`matrices` has `{name}`, which is not time-varying in this model.")
    if absent := [name for name in varying if name not in matrices]:
        raise _needs_matrices(absent, new)
    literals: dict[str, Any] = {name: d.options for name, d in layout.declared.items()}
    for name in varying:
        shape = layout.shapes[name]
        future = declare(name, TimeVarying(matrices[name]), shape)
        before, after = _in_full(layout.declared[name]), _in_full(future)
        if after.shape[-2] != new:
            raise DataError(f"`matrices` has {after.shape[-2]} steps of {name}, but needs {new}.")
        values = _after(before, after.to(before), past.lengths, steps, None)
        literals[name] = TimeVarying(values.unflatten(-1, shape))
    other = copy.deepcopy(model)
    other._master = Layout(layout.shapes, literals, layout.initial_time)
    check_values(other._master, model._values().detach().cpu().double())
    return other


def _in_full(declared: Declared) -> Tensor:
    """A time-varying matrix as (..., T, entries)."""
    fixed = torch.diag_embed(declared.fixed) if declared.diagonal_only else declared.fixed
    fixed = fixed.detach().flatten(-len(declared.shape))
    return fixed if declared.batch_shape else fixed[0]
