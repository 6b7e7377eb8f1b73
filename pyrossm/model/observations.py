"""Users' arrays, tensors and pandas objects, checked and brought to one form."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrossm.errors import DataError
from pyrossm.kalman import Data, System
from pyrossm.kalman.linalg import under_torch_func
from pyrossm.model import memory
from pyrossm.model.layout import Layout

_THREADED = 1 << 15  # the numbers from which torch shares a sum among its threads

# How many trailing dimensions of each tensor of a System are not batch dimensions. R's varies.
_RANKS = {"A": 3, "B": 3, "drift": 2, "Q": 3, "C": 3, "D": 3, "offset": 2, "m0": 1, "P0": 2}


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

    @property
    def batch_shape(self) -> torch.Size:
        return broadcast(self.y.shape[:-2], self.u.shape[:-2], self.v.shape[:-2])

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
        return replace(self, y=y, u=u, v=v, lengths=lengths)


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


def flat_system(layout: Layout, system: System, batch: tuple[int, ...]) -> System:
    """A system from `Layout.system` for an engine, broadcast to `batch`."""
    ranks = {**_RANKS, "R": 1 + len(layout.declared["R"].stored_shape)}
    flat: dict[str, Any] = {k: _flatten(getattr(system, k), n, batch) for k, n in ranks.items()}
    return system._replace(**flat)


def observe(layout: Layout, like: Tensor, y: Any, u: Any = None, v: Any = None) -> Observations:
    """Check data against a model, and convert them to the dtype and device of `like`.

    Each of y, u and v may be a tensor, an array, a pandas object, or a list of those with one item
    for each series, of any lengths. `Observations` are checked and passed through.
    """
    if isinstance(y, Observations):
        if u is not None or v is not None:
            raise DataError("These observations carry their own inputs: leave out u and v.")
        data = y.to(like)
        for name, width in _widths(layout).items():
            _shaped(name, getattr(data, name), width)
    else:
        values, lengths = _read("y", y, layout.observed, like)
        steps = values.shape[-2]
        inputs = read_inputs(layout, like, steps, u, v, lengths)
        data = Observations(values, *inputs, lengths, *_labels(y, u, v), _groups(y))
    if data.steps == 0 or 0 in data.batch_shape:
        raise DataError(f"y has shape {tuple(data.y.shape)}, so there is nothing in it.")
    if layout.steps not in (None, data.steps):
        name = next(name for name, declared in layout.declared.items() if declared.time_varying)
        raise DataError(f"{name} is given for {layout.steps} time steps, but y has {data.steps}.")
    _check_finite("y", data.y, data, "Mark a missing cell with NaN.")
    for name in ("u", "v"):
        _check_finite(name, getattr(data, name), data, "Inputs cannot have gaps: fill them in.")
    return data


def _widths(layout: Layout) -> dict[str, int]:
    return {"y": layout.observed, "u": layout.state_inputs, "v": layout.obs_inputs}


def read_inputs(
    layout: Layout, like: Tensor, steps: int, u: Any, v: Any, lengths: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """u and v as tensors with `steps` rows, and no columns where the model has no such input."""
    out = []
    for name, given, key in (("u", u, "state_inputs"), ("v", v, "obs_inputs")):
        width = _widths(layout)[name]
        if given is None:
            if width:
                other = "v" if name == "u" else "u"
                mixed_up = (u is not None or v is not None) and not _widths(layout)[other]
                hint = f" It takes no `{other}`, which was given." if mixed_up else ""
                raise DataError(f"The model has {key}={width}, so it needs `{name}`.{hint}")
            out.append(like.new_zeros(steps, 0))
            continue
        values, own = _read(name, given, width, like)
        if values.shape[-2] != steps:
            raise DataError(f"{name} has {values.shape[-2]} rows, but needs {steps}: one a step.")
        if own is not None and (lengths is None or not torch.equal(own, lengths)):
            raise DataError(f"The series of {name} do not have the same lengths as those of y.")
        if name == "u" and layout.initial_time == 1:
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
    if not _is_list_of_series(given, width):
        return _shaped(name, _tensor(name, given, like), width), None
    series = [_shaped(name, _tensor(name, item, like), width) for item in given]
    if any(item.ndim != 2 for item in series):
        raise DataError(f"Each item of the list {name} must be one series, of shape (T, {width}).")
    padded = torch.nn.utils.rnn.pad_sequence(series, batch_first=True, padding_value=math.nan)
    lengths = [len(item) for item in series]
    return padded, torch.tensor(lengths, device=like.device) if len(set(lengths)) > 1 else None


def _is_list_of_series(given: Any, width: int) -> bool:
    """Whether the items of a list are whole series, and not the rows of one."""
    if not isinstance(given, list | tuple) or not given:
        return False
    first = given[0]
    rank = getattr(first, "ndim", None)
    if rank is None:
        rank = isinstance(first, list | tuple) and 1 + any(np.ndim(x) for x in first[:1])
    if rank != 1:
        return rank > 1
    return width == 1 and any(hasattr(item, "__len__") and len(item) != 1 for item in given)


def _tensor(name: str, given: Any, like: Tensor) -> Tensor:
    size = math.prod(getattr(given, "shape", ())) * like.element_size()
    memory.require(size, like.device, f"Holding {name}", "Use fewer or shorter series at a time.")
    if isinstance(given, Tensor):
        if given.is_complex():
            raise DataError(f"{name} holds complex numbers.")
        return given.to(like)
    if given is None:
        raise DataError(f"{name} is None: give the data.")
    if isinstance(given, Mapping):
        raise DataError(
            f"{name} is a mapping: pass a DataFrame for the columns of one series, or a list for "
            "a batch of series."
        )
    try:
        if _is_pandas(given):
            given = _from_pandas(name, given)
        elif np.ma.isMaskedArray(given):
            given = np.ma.filled(given.astype(float), np.nan)
        array = np.asarray(given)
        if array.dtype.kind not in "fiubO":
            raise ValueError(f"it holds values of type {array.dtype}")
        array = np.require(array, float, ["C", "W"])
    except DataError:
        raise
    except (ValueError, TypeError, RuntimeError) as error:
        raise DataError(f"{name} is not a regular array of numbers: {error}.") from None
    return torch.from_numpy(array).to(like)


def _is_pandas(given: Any) -> bool:
    return hasattr(given, "iloc")


def _from_pandas(name: str, given: Any) -> np.ndarray:
    frame = given.to_frame() if given.ndim == 1 else given
    for column, dtype in frame.dtypes.items():
        if dtype.kind in "fiub":
            continue
        try:
            if dtype.kind != "O":
                raise ValueError(f"its type is {dtype}")
            frame[column].to_numpy(float, na_value=np.nan)
        except (ValueError, TypeError) as error:
            raise DataError(f"Column `{column}` of {name} is not numeric: {error}.") from None
    return frame.to_numpy(float, na_value=np.nan)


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


def _labels(y: Any, u: Any, v: Any) -> tuple[Any, tuple[str, ...] | None]:
    """The index and column names of a pandas y, whose rows must be distinct times in order."""
    if not _is_pandas(y):
        if not (isinstance(y, list | tuple) and y and all(map(_is_pandas, y))):
            return None, None
        indexes, names = zip(*(_labels(item, None, None) for item in y), strict=True)
        if len(set(names)) > 1 and y[0].ndim > 1:
            raise DataError("The frames in y have different columns: give each the same, in order.")
        return list(indexes), names[0] if len(set(names)) == 1 else None
    index = y.index
    if index.dtype.kind in "iuM" or hasattr(index, "freq"):
        if index.has_duplicates:
            raise DataError(f"The time {index[index.duplicated()][0]} appears twice in y's index.")
        if not index.is_monotonic_increasing:
            raise DataError("y's index is not in increasing order: sort it with `sort_index()`.")
    for name, other in (("u", u), ("v", v)):
        if _is_pandas(other) and not other.index.equals(index):
            raise DataError(f"{name} and y have different indexes: align them, or pass an array.")
    names = [y.name] if y.ndim == 1 else list(y.columns)
    return index, None if names == [None] else tuple(map(str, names))


def _groups(y: Any) -> tuple[str, ...] | None:
    """The names of a list of pandas Series, if they tell its items apart."""
    if not isinstance(y, list | tuple) or len(y) < 2 or not all(map(_is_pandas, y)):
        return None
    names = tuple(str(item.name) for item in y if item.ndim == 1 and item.name is not None)
    return names if len(set(names)) == len(y) else None


def _looks_finite(x: Tensor, gaps: bool) -> bool:
    if x.is_cpu and x.numel() >= _THREADED and not under_torch_func():
        # torch's threads would spin for milliseconds afterwards, on cores that the engine needs.
        return not np.isinf(x.numpy()).any() if gaps else bool(np.isfinite(x.numpy()).all())
    return math.isfinite((x.nansum() if gaps else x.sum()).item())


def _check_finite(name: str, values: Tensor, data: Observations, advice: str) -> None:
    if not values.numel() or type(values) is not Tensor or values.is_meta or torch.jit.is_tracing():
        return
    plain = values.detach()
    if _looks_finite(plain, gaps=name == "y"):
        return
    for *series, row, k in (
        (plain.isinf() if name == "y" else ~plain.isfinite()).nonzero()[:1].tolist()
    ):
        labelled = data.index is not None and not isinstance(data.index, list)
        where = f"row {row}" if not labelled else f"row {row} ({data.index[row]})"
        column = data.column(k) if name == "y" else f"column {k}"
        of = f" of series {', '.join(map(str, series))}" if series else ""
        raise DataError(f"{name} is {plain[(*series, row, k)]} at {where}, {column}{of}. {advice}")
