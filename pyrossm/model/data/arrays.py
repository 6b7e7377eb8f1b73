"""The numbers in users' arrays, tensors, lists and pandas objects."""

import math
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.masked import MaskedTensor

from pyrossm.errors import DataError
from pyrossm.model import memory

_NESTED = (list, tuple, np.ma.MaskedArray, MaskedTensor)


class Frame(Protocol):
    """A pandas DataFrame or Series. Naming those would make every user import pandas."""

    def to_numpy(self) -> np.ndarray: ...


def unmasked(value: Any, depth: int = 0) -> Any:
    """`value` with NaN in each masked cell, also of the arrays in nested lists."""
    if isinstance(value, MaskedTensor):
        return value.get_data().double().where(value.get_mask(), math.nan)
    if isinstance(value, np.ma.MaskedArray):
        if not np.ma.is_masked(value):
            return value.data
        numbers: Any = value if value.dtype.kind in "fcO" else value.astype(float)
        return numbers.filled(np.nan)[()]
    nested = isinstance(value, list | tuple) and depth < 8
    if nested and any(issubclass(kind, _NESTED) for kind in set(map(type, value))):
        return [unmasked(item, depth + 1) for item in value]
    return value


def is_list_of_series(given: Any, width: int) -> bool:
    """Whether the items of a list are whole series, and not the rows of one."""
    if not isinstance(given, list | tuple) or not given:
        return False
    first = given[0]
    rank = getattr(first, "ndim", None)
    if rank is None:
        rank = isinstance(first, list | tuple) and 1 + any(np.ndim(x) for x in first[:1])
    if rank != 1:
        return rank > 1
    whole = (is_pandas(item) or (hasattr(item, "__len__") and len(item) != 1) for item in given)
    return width == 1 and any(whole)


def to_tensor(name: str, given: Any, like: Tensor) -> Tensor:
    """An array of any kind in the dtype and on the device of `like`, with NaN where masked."""
    size = math.prod(getattr(given, "shape", ())) * like.element_size()
    memory.require(size, like.device, f"Holding {name}", "Use fewer or shorter series at a time.")
    if isinstance(given, Tensor):
        if given.is_complex():
            raise DataError(f"{name} holds complex numbers.")
        return unmasked(given).to(like)
    if given is None:
        raise DataError(f"{name} is None: give the data.")
    if isinstance(given, Mapping):
        raise DataError(
            f"{name} is a mapping: pass a DataFrame for the columns of one series, or a list for "
            "a batch of series."
        )
    try:
        array = np.asarray(_from_pandas(name, given) if is_pandas(given) else unmasked(given))
        if array.dtype.kind not in "fiubO":
            raise ValueError(f"it holds values of type {array.dtype}")
        array = np.require(array, float, ["C", "W"])
    except DataError:
        raise
    except (ValueError, TypeError, RuntimeError) as error:
        raise DataError(f"{name} is not a regular array of numbers: {error}.") from None
    return torch.from_numpy(array).to(like)


def is_pandas(given: Any) -> bool:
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
