"""Problems that single precision cannot hold, which the torch engines solve in float64."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from pyrossm.kalman.devices import has_values
from pyrossm.kalman.linalg import diagonal
from pyrossm.kalman.types import Data, System

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _needs_float64(system: System) -> bool:
    """Several diffuse states, or a cell without noise, call for decisions about rank, and nothing
    damps the rounding of an integrated state there. The second is read on the host."""
    if len(system.diffuse) > 1:
        return True
    variances = system.R if system.R.ndim == 3 else diagonal(system.R)
    return has_values(variances) and bool((variances == 0).any())


def cast(tree: Any, dtype: torch.dtype) -> Any:
    """Nested named tuples with their floating-point tensors in `dtype`."""
    if isinstance(tree, Tensor):
        return tree.to(dtype) if tree.is_floating_point() else tree
    return tree._make(cast(x, dtype) for x in tree) if hasattr(tree, "_make") else tree


def in_enough_precision(function: _Function) -> _Function:
    """Wrap a function with a `System` and then its `Data` among its positional arguments."""

    @functools.wraps(function)
    def wrapped(*args: Any, **options: Any) -> Any:
        system = next(x for x in args if isinstance(x, System))
        if system.m0.dtype == torch.float64 or not _needs_float64(system):
            return function(*args, **options)
        wide = (cast(x, torch.float64) if isinstance(x, System | Data) else x for x in args)
        return cast(function(*wide, **options), system.m0.dtype)

    return wrapped  # type: ignore[return-value]
