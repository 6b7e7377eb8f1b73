"""The named structures, each as a sparse linear pattern. To add one, write and register it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyrossm.errors import ModelError
from pyrossm.model.spec.literals import COVARIANCES

FIXED = -1
"""The `term` of a constant."""

_MOST_PARAMETERS = 1_000_000


class Pattern(NamedTuple):
    """A matrix as a sum of terms: `weight * names[term]` is added at (`row`, `column`)."""

    row: np.ndarray
    column: np.ndarray
    term: np.ndarray
    weight: np.ndarray
    names: list[str]


Structure = Callable[[str, tuple[int, ...]], Pattern]
STRUCTURES: dict[str, Structure] = {}


def structure(build: Structure) -> Structure:
    """Register a function of (matrix name, shape) under its own name."""
    STRUCTURES[build.__name__] = build
    return build


def entry_name(name: str, shape: tuple[int, ...], row: object, column: object) -> str:
    """What an entry is called in messages and tables: `A[0][1]`, or `drift[0]`."""
    return f"{name}[{row}]" if len(shape) == 1 else f"{name}[{row}][{column}]"


def _cells(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    return np.divmod(np.arange(int(np.prod(shape))), max(1, (*shape, 1)[1]))


def _diagonal(name: str, shape: tuple[int, ...], word: str) -> np.ndarray:
    if shape[0] != (*shape, 1)[1]:
        found = "a vector" if len(shape) == 1 else f"{shape[0]} x {shape[1]}"
        raise ModelError(
            f"{name} is {found}, but {word} needs a square matrix. Use `free`, `equal` or "
            "`zero`, or list its entries."
        )
    return np.arange(shape[0])


def _own(name: str, shape: tuple[int, ...], row: np.ndarray, column: np.ndarray) -> Pattern:
    """Each listed entry as its own parameter."""
    if len(row) > _MOST_PARAMETERS:
        raise ModelError(
            f"{name} would have {len(row):,} estimated entries, and the limit is "
            f"{_MOST_PARAMETERS:,}. Check `states` and the number of columns."
        )
    names = [entry_name(name, shape, i, j) for i, j in zip(row, column, strict=True)]
    return Pattern(row, column, np.arange(len(row)), np.ones(len(row)), names)


def _shared(row: np.ndarray, column: np.ndarray, label: str) -> Pattern:
    return Pattern(row, column, np.zeros_like(row), np.ones(len(row)), [label][: len(row)])


def multiple(name: str, shape: tuple[int, ...], number: float, word: str = "a number") -> Pattern:
    """A fixed multiple of the identity, or a vector filled with `number`."""
    if number == 0 or 0 in shape:
        row = column = np.arange(0)
    elif len(shape) == 1:
        row, column = _cells(shape)
    else:
        row = column = _diagonal(name, shape, word)
    return Pattern(row, column, np.full_like(row, FIXED), np.full(len(row), number), [])


@structure
def zero(name: str, shape: tuple[int, ...]) -> Pattern:
    return multiple(name, shape, 0.0)


@structure
def identity(name: str, shape: tuple[int, ...]) -> Pattern:
    _diagonal(name, shape, "`identity`")
    return multiple(name, shape, 1.0)


@structure
def free(name: str, shape: tuple[int, ...]) -> Pattern:
    row, column = _cells(shape)
    if name not in COVARIANCES:
        return _own(name, shape, row, column)
    high, low = np.maximum(row, column), np.minimum(row, column)
    names = _own(name, shape, *np.tril_indices(shape[0])).names
    return Pattern(row, column, high * (high + 1) // 2 + low, np.ones(len(row)), names)


@structure
def diagonal(name: str, shape: tuple[int, ...]) -> Pattern:
    at = _diagonal(name, shape, "`diagonal`")
    return _own(name, shape, at, at)


@structure
def lower(name: str, shape: tuple[int, ...]) -> Pattern:
    if len(shape) == 1 or name in COVARIANCES:
        reason = "a vector has no triangle" if len(shape) == 1 else "a covariance is symmetric"
        raise ModelError(f"{name} cannot be `lower`: {reason}. Use `free`.")
    row, column = _cells(shape)
    return _own(name, shape, row[row >= column], column[row >= column])


@structure
def scalar(name: str, shape: tuple[int, ...]) -> Pattern:
    at = _diagonal(name, shape, "`scalar`")
    return _shared(at, at, entry_name(name, shape, "i", "i"))


@structure
def equal(name: str, shape: tuple[int, ...]) -> Pattern:
    return _shared(*_cells(shape), entry_name(name, shape, "i", "j"))


@structure
def equicorrelated(name: str, shape: tuple[int, ...]) -> Pattern:
    if name not in COVARIANCES:
        raise ModelError(f"{name} cannot be `equicorrelated`, which is for Q, R and P0.")
    row, column = _cells(shape)
    names = [f"{name}[i][i]", f"{name}[i][j]"][: shape[0]]
    return Pattern(row, column, (row != column).astype(int), np.ones(len(row)), names)
