"""The labels of a known matrix that was given as a pandas object, checked against the data's."""

from typing import Any

from pyrossm.errors import DataError
from pyrossm.model.data.arrays import is_pandas
from pyrossm.model.labels import times
from pyrossm.model.labels.names import Names, listing, misplaced, names_of
from pyrossm.model.spec.literals import PerSeries, TimeVarying

# The fields of `Names` that a matrix's rows and columns stand for. None is for the states.
_AXES = {"B": (None, "u"), "C": ("y", None), "D": ("y", "v"), "offset": ("y",), "R": ("y", "y")}
_WORDS = {"series": "the series of y"} | {key: f"the columns of {key}" for key in "yuv"}


def check_matrix(
    name: str, literal: Any, names: Names, index: Any = None, first_row: int = 0
) -> None:
    """Refuse a matrix whose labels are the data's in another order, or other times.

    Args:
        name, literal: the matrix and its declared structure.
        names, index, first_row: the labels of the data, as in `Observations`.
    """
    stacked = isinstance(literal, TimeVarying | PerSeries)
    value = literal.value if stacked else literal
    listed = isinstance(value, list | tuple)
    items = value if listed else [value]
    if not items or not is_pandas(items[0]):
        return
    roles: tuple[Any, ...] = _AXES.get(name, (None,) if name in ("drift", "m0") else (None, None))
    if stacked:
        roles = ("time" if isinstance(literal, TimeVarying) else "series", *roles)
    for k, item in enumerate(filter(is_pandas, items)):
        axes = item.axes
        if item.ndim == 1 and not stacked and not listed:
            # A single row, a single column or a diagonal.
            pairs = [(axes[0], role) for role in roles]
        elif listed:
            pairs = list(zip(axes[::-1], roles[::-1], strict=False))
        else:
            pairs = list(zip(axes, roles, strict=False))
        for labels, role in pairs:
            if role == "time":
                each = index if isinstance(index, list) else [index]
                for own in [each[k % len(each)]] if listed else each:
                    times.check_rows(name, labels, own, "y", first_row)
            elif role is not None:
                _check_names(name, labels, getattr(names, role), _WORDS[role])
        if name in ("A", "Q", "R", "P0") and item.ndim == 2:
            _check_names(name, item.columns, names_of(item.index), "its rows")


def _check_names(name: str, labels: Any, known: tuple[str, ...] | None, what: str) -> None:
    found = names_of(labels)
    if known is None or len(found) != len(known) or times.counts_rows(labels):
        return
    if misplaced(found, known):
        raise DataError(
            f"{name} is labelled {listing(found)}, but {what} are {listing(known)}. Put them in "
            "the same order."
        )
