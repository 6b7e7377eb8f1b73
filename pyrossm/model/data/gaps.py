"""The time between the rows of some data, for a model in continuous time."""

import numpy as np
import torch
from torch import Tensor

from pyrossm.errors import DataError
from pyrossm.model.data.observations import Observations, series_shape
from pyrossm.model.labels.continuous import ROUNDING, checked_times, gaps_in_units


def gaps_of(data: Observations, unit: str) -> Tensor:
    """The time (..., T) before each row in float64, and zero for first rows and padding.

    Dates count in `unit`. Gaps between decimals that differ only by rounding become equal.
    """
    if data.index is None:
        raise DataError(
            "A model in continuous time needs the time of each row: pass `times`, or y as a pandas "
            "object with its times as the index."
        )
    listed = isinstance(data.index, list)
    each = [
        checked_times(index, f"The index of y[{k}]" if listed else "The index of y")
        for k, index in enumerate(data.index if listed else [data.index])
    ]
    found = np.concatenate([gaps_in_units(times[: data.steps], unit) for times in each])
    decimals = [abs(times.to_numpy(float)).max() for times in each if times.dtype.kind == "f"]
    rows, gaps = np.arange(data.steps), np.zeros((len(each), data.steps))
    real = (rows > 0) & (rows < np.array([*map(len, each)])[:, None])
    gaps[real] = _evened(found, ROUNDING * max(decimals)) if decimals else found
    shape = series_shape(len(each), data.batch_shape, "times") if listed else ()
    return torch.from_numpy(gaps).view(*shape, -1)


def _evened(gaps: np.ndarray, tolerance: float) -> np.ndarray:
    """The gaps, where those that are within `tolerance` of each other become their mean."""
    order = gaps.argsort()
    steps = np.diff(gaps[order], prepend=gaps[order[:1]])
    group = (steps > tolerance).cumsum()
    # Many uneven gaps can each be within rounding of the next, and still differ.
    wide = np.bincount(group, steps * (steps <= tolerance)) > 2 * tolerance
    group = (steps > tolerance * ~wide[group]).cumsum()[order.argsort()]
    return (np.bincount(group, gaps) / np.bincount(group))[group]
