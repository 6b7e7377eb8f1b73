"""The ways to declare a matrix, brought to one form: `Matrix`."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, TypedDict

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from pyrossm.errors import ModelError, suggest
from pyrossm.model.data.arrays import Frame, unmasked
from pyrossm.model.spec.expressions import as_number

COVARIANCES = ("Q", "R", "P0")


@dataclass(frozen=True, eq=False)
class TimeVarying:
    """A known matrix for every time step: shape (T, rows, columns), or (T, rows) for a vector.

    Dimensions before T give each series of a batch its own. The literal is `{time_varying: ...}`.
    """

    value: Any


@dataclass(frozen=True, eq=False)
class PerSeries:
    """A known matrix for each series of a batch. The literal is `{per_series: ...}`."""

    value: Any


@dataclass(frozen=True, eq=False)
class Factor:
    """A covariance as L L', for any literal L. The literal is `{factor: ...}`."""

    value: Any


@dataclass(frozen=True, eq=False)
class Matrix:
    """A structure with options. The literal is a mapping with the same keys.

    Args:
        structure: a word such as `diagonal`, a number, an array, a list of entries, a function,
            or for a covariance `{"factor": L}`.
        bounds: (lower, upper) for every estimated entry; None leaves a side open.
        init: where a fit starts: a number for the estimated entries, or a whole matrix.
        prior: a distribution, or its text, for the estimated entries.
        spectral_radius: for A: a number or `{"at_most": r}`, or `{"exactly": r}`.
    """

    structure: Any = "free"
    bounds: Any = None
    init: Any = None
    prior: Any = None
    spectral_radius: Any = None


MatrixLike = (
    str
    | float
    | Sequence[Any]
    | Mapping[str, Any]
    | np.ndarray
    | Tensor
    | Frame
    | Distribution
    | Matrix
    | TimeVarying
    | PerSeries
    | Callable[..., Any]
)
"""Any way to declare a matrix: a structure, a number, entries, an array, a prior, a function, or
options."""


class Matrices(TypedDict, total=False):
    """The ten matrices as keyword arguments."""

    A: MatrixLike | None
    B: MatrixLike | None
    drift: MatrixLike | None
    Q: MatrixLike | None
    C: MatrixLike | None
    D: MatrixLike | None
    offset: MatrixLike | None
    R: MatrixLike | None
    m0: MatrixLike | None
    P0: MatrixLike | None


_KNOWN_KEYS: dict[str, Any] = {"time_varying": TimeVarying, "per_series": PerSeries}
_WRAPPERS = _KNOWN_KEYS | {"factor": Factor}


def as_matrix(name: str, literal: Any) -> Matrix:
    """Bring any literal for the matrix `name` to a `Matrix`, with its options checked."""
    if isinstance(literal, Distribution):
        variances = name in COVARIANCES and len(literal.event_shape) < 2
        return Matrix("diagonal" if variances else "free", prior=literal)
    if isinstance(literal, Mapping):
        literal = _from_mapping(name, literal)
    matrix = literal if isinstance(literal, Matrix) else Matrix(literal)
    if isinstance(matrix.structure, Mapping):
        matrix = replace(matrix, structure=_from_mapping(name, matrix.structure))
    return replace(
        matrix,
        structure=unmasked(matrix.structure),
        init=unmasked(matrix.init),
        bounds=read_bounds(name, matrix.bounds),
        spectral_radius=_radius(name, matrix.spectral_radius),
    )


def _from_mapping(name: str, literal: Mapping[Any, Any]) -> Any:
    keys = [field.name for field in fields(Matrix)] + list(_WRAPPERS)
    for key in literal:
        if key not in keys:
            raise ModelError(f"{name} has no option `{key}`. {suggest(key, keys)}")
        if key in _KNOWN_KEYS:
            if len(literal) > 1:
                raise ModelError(
                    f"{name}: `{key}` holds the known values themselves and takes no other "
                    f"option, as in {{{key}: [...]}}."
                )
            return _KNOWN_KEYS[key](literal[key])
    if "factor" not in literal:
        return Matrix(**literal)
    if "structure" in literal:
        raise ModelError(f"{name} has both a `factor` and a `structure`: keep one.")
    options = {key: value for key, value in literal.items() if key != "factor"}
    return Matrix(Factor(literal["factor"]), **options) if options else Factor(literal["factor"])


def read_bounds(name: str, bounds: Any) -> tuple[float, float] | None:
    """The option `bounds` of what `name` stands for, with an infinity for an open side."""
    if bounds is None:
        return None
    if isinstance(bounds, list | tuple) and len(bounds) == 2:
        lower = -math.inf if bounds[0] is None else as_number(bounds[0])
        upper = math.inf if bounds[1] is None else as_number(bounds[1])
        if lower is not None and upper is not None and lower < upper:
            return lower, upper
    raise ModelError(
        f"{name} has bounds {bounds!r:.60}: give [lower, upper] with lower below upper, "
        "and null for an open side."
    )


def _radius(name: str, radius: Any) -> dict[str, float] | None:
    if radius is None:
        return None
    if name != "A":
        raise ModelError(f"{name} has a `spectral_radius`, which only A can have.")
    options = radius if isinstance(radius, Mapping) else {"at_most": radius}
    if len(options) == 1:
        ((kind, value),) = options.items()
        size = as_number(value)
        if kind in ("at_most", "exactly") and size is not None and 0 < size < math.inf:
            return {kind: size}
    raise ModelError(
        f"A has spectral_radius {radius!r:.60}: give a positive number, {{at_most: r}} "
        "or {exactly: r}."
    )


def as_array(value: Any) -> Tensor | None:
    """`value` as a float64 tensor if it holds only numbers, else None.

    A tensor keeps its autograd graph, so that a model can be built from sampled values.
    A masked cell is NaN.
    """
    value = unmasked(value)
    if isinstance(value, Tensor):
        real = not value.is_complex() and value.dtype != torch.bool
        return value.to(torch.float64, copy=True) if real else None
    if isinstance(value, list | tuple) and _holds_bool(value):
        return None
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError):
        return None
    return torch.from_numpy(array.astype(float)) if array.dtype.kind in "fiu" else None


def _holds_bool(value: Any, depth: int = 0) -> bool:
    if isinstance(value, list | tuple) and depth < 8:
        return any(_holds_bool(item, depth + 1) for item in value)
    return isinstance(value, bool)


def to_literal(value: Any) -> Any:
    """A declaration as plain lists, mappings, numbers and text. Distributions and functions pass
    unchanged."""
    for key, kind in _WRAPPERS.items():
        if isinstance(value, kind):
            return {key: to_literal(value.value)}
    if isinstance(value, Matrix):
        options = {key: item for key, item in vars(value).items() if item is not None}
        if value.bounds is not None:
            options["bounds"] = [None if math.isinf(side) else side for side in value.bounds]
        return to_literal(options if len(options) > 1 else value.structure)
    if isinstance(value, Mapping):
        return {key: to_literal(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_literal(item) for item in value]
    if hasattr(value, "to_numpy"):
        value = value.to_numpy()
    return value.tolist() if hasattr(value, "tolist") else value
