"""Users' arrays, tensors and pandas objects, checked and brought to one form."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrossm.errors import DataError
from pyrossm.kalman import Data, System
from pyrossm.kalman.devices import under_vmap, unwrapped
from pyrossm.kalman.linalg import under_torch_func
from pyrossm.model.data.arrays import Frame, is_list_of_series, to_tensor
from pyrossm.model.labels.matching import Matched, match
from pyrossm.model.labels.matrices import check_matrix
from pyrossm.model.labels.names import Names, check_series, column_order
from pyrossm.model.labels.times import check_rows, each_index, holds_times
from pyrossm.model.parameterisation.interface import Parameterisation

_THREADED = 1 << 15  # the numbers from which torch shares a sum among its threads

# How many trailing dimensions of each tensor of a System are not batch dimensions. R's varies.
_RANKS = {"A": 3, "B": 3, "drift": 2, "Q": 3, "C": 3, "D": 3, "offset": 2, "m0": 1, "P0": 2}

NAME_FIELDS = ("columns", "u_columns", "v_columns", "groups", "u_groups", "v_groups")
"""The fields of `Observations` that hold its `Names`."""


@dataclass(frozen=True, eq=False)
class Observations:
    """A model's data. The batch dimensions of y, u and v broadcast against each other.

    Series of unequal length are padded at the end: y with NaN, u and v with zeros.
    """

    y: Tensor  # (..., T, N)
    u: Tensor  # (..., T, state inputs)
    v: Tensor  # (..., T, observation inputs)
    lengths: Tensor | None = None  # (...) int64
    index: Any = None  # the pandas index of the rows, or a list of each series' own
    columns: tuple[str, ...] | None = None  # the names of y's columns
    groups: tuple[str, ...] | None = None  # the names of the series of a panel
    u_columns: tuple[str, ...] | None = None
    v_columns: tuple[str, ...] | None = None  # without those that a family adds
    u_groups: tuple[str, ...] | None = None  # the inputs' own names for those series
    v_groups: tuple[str, ...] | None = None
    first_row: int = 0  # the user's number for row 0: differences use up the rows before it
    frames: bool = True  # whether results show the labels, or these are only for matching
    covariates: Tensor | None = None  # (..., T, covariates), padded with a series' last row
    covariate_columns: tuple[str, ...] | None = None

    @property
    def names(self) -> Names:
        return Names._make(attrgetter(*NAME_FIELDS)(self))

    def named(self, names: Names) -> "Observations":
        fields: dict[str, Any] = dict(zip(NAME_FIELDS, names, strict=True))
        return replace(self, **fields)

    @property
    def batch_shape(self) -> torch.Size:
        rows = (self.y, self.u, self.v, self.y if self.covariates is None else self.covariates)
        return broadcast(*(x.shape[:-2] for x in rows))

    @property
    def steps(self) -> int:
        return self.y.shape[-2]

    def column(self, k: int) -> str:
        """What to call a column of y in a message."""
        return f"column {k}" if self.columns is None else f"column `{self.columns[k]}`"

    def flat(self, batch: tuple[int, ...]) -> Data:
        """The data for an engine, broadcast to `batch`."""
        lengths = None if self.lengths is None else _flatten(self.lengths, 0, batch)
        y, u, v = (_flatten(x, 2, batch) for x in (self.y, self.u, self.v))
        return Data(y, u, v, lengths)

    def to(self, like: Tensor) -> "Observations":
        y, u, v = (x.to(like) for x in (self.y, self.u, self.v))
        lengths = None if self.lengths is None else self.lengths.to(like.device)
        covariates = None if self.covariates is None else self.covariates.to(like.device)
        return replace(self, y=y, u=u, v=v, lengths=lengths, covariates=covariates)


def broadcast(*shapes: tuple[int, ...]) -> torch.Size:
    """The common batch shape, or a DataError."""
    if not any(shapes):
        return torch.Size()
    try:
        return torch.Size(np.broadcast_shapes(*(tuple(map(int, s)) for s in shapes)))
    except ValueError:
        found = " and ".join(str(tuple(shape)) for shape in dict.fromkeys(shapes) if shape)
        raise DataError(
            f"The batch shapes {found} of the data and the model do not agree."
        ) from None


def _flatten(x: Tensor, rank: int, batch: tuple[int, ...]) -> Tensor:
    lead, rest = x.shape[: x.ndim - rank], x.shape[x.ndim - rank :]
    if len(lead) == 1 and (len(batch) <= 1 or lead[0] == 1):
        return x
    if math.prod(lead) == 1:
        return x.reshape(1, *rest)
    return x.expand(*batch, *rest).reshape(math.prod(batch), *rest)


DataLike = Tensor | np.ndarray | Frame | Sequence[Any] | Observations
"""y, u or v: (..., T, width), a list of rows, a list of series of any lengths, or a fit's data."""


def flat_system(
    parameterisation: Parameterisation, system: System, batch: tuple[int, ...]
) -> System:
    """A system from `Parameterisation.system` for an engine, broadcast to `batch`."""
    ranks = {**_RANKS, "R": 1 + len(parameterisation.declared["R"].stored_shape)}
    flat: dict[str, Any] = {k: _flatten(getattr(system, k), n, batch) for k, n in ranks.items()}
    return system._replace(**flat)


def observe(
    parameterisation: Parameterisation, like: Tensor, y: Any, u: Any, v: Any, known: Names
) -> Observations:
    """Check data against a model, and convert them to the dtype and device of `like`.

    Each of y, u and v may be a tensor, an array, a pandas object, or a list of those with one item
    for each series, of any lengths. `Observations` are checked and passed through. Named columns
    are put in the order of the `known` ones.
    """
    if not isinstance(y, Observations):
        return assemble(parameterisation, like, _matched(parameterisation, y, u, v, known))
    if u is not None or v is not None:
        raise DataError("These observations carry their own inputs: leave out u and v.")
    data = y.to(like)
    for name, width in widths(parameterisation).items():
        _shaped(name, getattr(data, name), width)
    return _checked(parameterisation, _in_order(data, known) if any(known) else data)


def _matched(parameterisation: Parameterisation, y: Any, u: Any, v: Any, known: Names) -> Matched:
    continuous = parameterisation.context.continuous
    return match({"y": y, "u": u, "v": v}, widths(parameterisation), known, False, continuous)


def assemble(parameterisation: Parameterisation, like: Tensor, matched: Matched) -> Observations:
    """Data whose labels have been matched, as checked tensors."""
    y, u, v = matched.values.values()
    values, lengths = _read("y", y, parameterisation.observed, like)
    inputs = read_inputs(parameterisation, like, values.shape[-2], u, v, lengths)
    index = matched.indexes["y"]
    if isinstance(index, list) and any(each is None for each in index):
        index = None
    data = Observations(values, *inputs, lengths, index, frames=matched.frames)
    return _checked(parameterisation, data.named(matched.names) if any(matched.names) else data)


def unobserved(
    parameterisation: Parameterisation, like: Tensor, steps: int, u: Any, v: Any, known: Names
) -> Observations:
    """Data with inputs and no observed cell. They take their times from the inputs."""
    matched = _matched(parameterisation, None, u, v, known)
    y = like.new_full((), math.nan).expand(steps, parameterisation.observed)
    u, v, width = matched.values["u"], matched.values["v"], widths(parameterisation)
    lists = (x for key, x in (("u", u), ("v", v)) if is_list_of_series(x, width[key]))
    lengths = _lengths(next(lists, ()), like)
    inputs = read_inputs(parameterisation, like, steps, u, v, lengths)
    indexes = (x for x in matched.indexes.values() if x is not None and not isinstance(x, list))
    data = Observations(y, *inputs, lengths, next(indexes, None))
    return data.named(matched.names._replace(y=known.y))


def observe_beside(parameterisation: Parameterisation, y: Any, data: Observations) -> Observations:
    """y with the inputs of `data`, matched with its columns and checked against its times."""
    u, v = (x if x.shape[-1] else None for x in (data.u, data.v))
    found = observe(parameterisation, data.y, y, u, v, data.names.of_columns())
    whose = "the covariates" if u is None and v is None else "u or v"
    if parameterisation.context.continuous:
        own = each_index(lambda index: index if holds_times(index) else None, found.index)
        each_index(lambda own, index: check_rows("y", own, index, "`times`"), own, data.index)
    elif u is not None or v is not None or data.covariates is not None:
        each_index(lambda own, index: check_rows("y", own, index, whose), found.index, data.index)
    return found


def _in_order(data: Observations, known: Names) -> Observations:
    """The data of one fit, for the model of another."""
    check_series(data.groups, known.series, "y")
    for key in "yuv":
        found, wanted, values = getattr(data.names, key), getattr(known, key), getattr(data, key)
        alike = len(found or ()) == len(wanted or ()) > (key == "y")  # a lone y may be any
        if alike and (order := column_order(key, found, wanted)):
            values = values[..., [*order, *range(len(found), values.shape[-1])]]
            data = replace(data, **{key: values}).named(data.names._replace(**{key: wanted}))
    return data


def _checked(parameterisation: Parameterisation, data: Observations) -> Observations:
    if data.steps == 0 or 0 in data.batch_shape:
        raise DataError(f"y has shape {tuple(data.y.shape)}, so there is nothing in it.")
    if (steps := parameterisation.known_steps) not in (None, data.steps):
        name = next(k for k, declared in parameterisation.declared.items() if declared.known_by_row)
        raise DataError(f"{name} is given for {steps} time steps, but y has {data.steps}.")
    check_finite("y", data.y, data, "Mark a missing cell with NaN.", data.columns)
    for name, values, columns in (("u", data.u, data.u_columns), ("v", data.v, data.v_columns)):
        check_finite(name, values, data, "Inputs cannot have gaps: fill them in.", columns)
    if data.index is not None or any(data.names):
        # Without `steps` these rows are not the ones that the matrices are for.
        index, names = None if steps is None else data.index, data.names
        for name, declared in parameterisation.declared.items():
            for value in (declared.options.structure, declared.options.init):
                check_matrix(name, value, names, index, data.first_row)
    return data


def widths(parameterisation: Parameterisation) -> dict[str, int]:
    """The number of columns that each of y, u and v must have."""
    return {
        "y": parameterisation.observed,
        "u": parameterisation.state_inputs,
        "v": parameterisation.obs_inputs,
    }


def read_inputs(
    parameterisation: Parameterisation,
    like: Tensor,
    steps: int,
    u: Any,
    v: Any,
    lengths: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """u and v as tensors with `steps` rows, and no columns where the model has no such input."""
    out = []
    for name, given, key in (("u", u, "state_inputs"), ("v", v, "obs_inputs")):
        width = widths(parameterisation)[name]
        if given is None:
            if width:
                other = "v" if name == "u" else "u"
                mixed_up = (u is not None or v is not None) and not widths(parameterisation)[other]
                hint = f" It takes no `{other}`, which was given." if mixed_up else ""
                raise DataError(f"The model has {key}={width}, so it needs `{name}`.{hint}")
            out.append(like.new_zeros(steps, 0))
            continue
        values, own = _read(name, given, width, like)
        if values.shape[-2] != steps:
            raise DataError(f"{name} has {values.shape[-2]} rows, but needs {steps}: one a step.")
        if own is not None and (lengths is None or not torch.equal(own, lengths)):
            raise DataError(f"The series of {name} do not have the same lengths as those of y.")
        if name == "u" and parameterisation.initial_time == 1:
            # This row is unused, and a lagged input has nothing to put there.
            first = values[..., :1, :]
            values = torch.cat([first.masked_fill(first.isnan(), 0), values[..., 1:, :]], -2)
        if lengths is not None:
            real = torch.arange(steps, device=like.device) < lengths[..., None]
            values = torch.where(real[..., None], values, 0)
        out.append(values)
    return out[0], out[1]


def _read(name: str, given: Any, width: int, like: Tensor) -> tuple[Tensor, Tensor | None]:
    """One of y, u and v as (..., T, width), and the lengths of its series if they differ."""
    if not is_list_of_series(given, width):
        return _shaped(name, to_tensor(name, given, like), width), None
    series = [_shaped(name, to_tensor(name, item, like), width) for item in given]
    if any(item.ndim != 2 for item in series):
        raise DataError(f"Each item of the list {name} must be one series, of shape (T, {width}).")
    padded = torch.nn.utils.rnn.pad_sequence(series, batch_first=True, padding_value=math.nan)
    return padded, _lengths(series, like)


def _lengths(series: Sequence[Any], like: Tensor) -> Tensor | None:
    lengths = [len(item) for item in series]
    return torch.tensor(lengths, device=like.device) if len(set(lengths)) > 1 else None


def _shaped(name: str, values: Tensor, width: int) -> Tensor:
    if values.ndim == 1 and width == 1:
        return values[:, None]
    if values.ndim < 2 or values.shape[-1] != width:
        key = {"y": "observed", "u": "state_inputs", "v": "obs_inputs"}[name]
        hint = ""
        if width == 1 and values.ndim > 1:
            hint = (
                f" For a batch of single series, pass a list of them, as in [{name}[c] for c in "
                f"{name}] for a DataFrame, or a (..., T) array as {name}[..., None]."
            )
        raise DataError(
            f"{name} has shape {tuple(values.shape)}, but the model has {key}={width} and needs "
            f"(..., T, {width}).{hint}"
        )
    return values


def _looks_finite(x: Tensor, gaps: bool) -> bool:
    if x.is_cpu and x.numel() >= _THREADED and not under_torch_func():
        # torch's threads would spin for milliseconds afterwards, on cores that the engine needs.
        return not np.isinf(x.numpy()).any() if gaps else bool(np.isfinite(x.numpy()).all())
    return math.isfinite((x.nansum() if gaps else x.sum()).item())


def check_finite(
    name: str, values: Tensor, data: Observations, advice: str, columns: Sequence[str] | None
) -> None:
    """Refuse a cell that is not finite, but for NaN in y. `data` has the labels of the rows."""
    if not values.numel() or type(values) is not Tensor or values.is_meta or torch.jit.is_tracing():
        return
    numbers = unwrapped(values.detach())
    if _looks_finite(numbers, gaps=name == "y"):
        return
    if under_vmap():
        raise DataError(f"{name} is not finite. {advice}")
    for *series, row, k in (
        (numbers.isinf() if name == "y" else ~numbers.isfinite()).nonzero()[:1].tolist()
    ):
        index = data.index
        if isinstance(index, list):
            index = index[series[-1] % len(index)] if series else None
        time = f" ({index[row]})" if index is not None and row < len(index) else ""
        names = columns or ()
        column = f"`{names[k]}`" if k < len(names) else k
        of = f" of series {', '.join(map(str, series))}" if series else ""
        raise DataError(
            f"{name} is {numbers[(*series, row, k)]} at row {data.first_row + row}{time}, "
            f"column {column}{of}. {advice}"
        )


def series_shape(count: int, batch: tuple[int, ...], name: str) -> tuple[int, ...]:
    """The last dimensions of a batch that a list of `count` series stands for."""
    if count == 1 or math.prod(batch) == 1:
        return (count,)
    for shape in (batch[k:] for k in reversed(range(len(batch)))):
        if math.prod(shape) == count:
            return tuple(shape)
    raise DataError(f"{name} has {count} series, but the data are a batch of shape {tuple(batch)}.")
