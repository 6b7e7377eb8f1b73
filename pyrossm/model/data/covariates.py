"""The covariates and the times that go with some data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrossm.errors import DataError
from pyrossm.model.data.arrays import Frame, is_pandas, to_tensor
from pyrossm.model.data.observations import Observations
from pyrossm.model.labels.names import listing
from pyrossm.model.labels.times import as_times
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.spec.named import SECONDS

CovariatesLike = Frame | Mapping[str, Any] | Sequence[Any]
"""Columns by name: a DataFrame, a mapping of arrays (..., T), or a list of those by series."""

TimesLike = Tensor | np.ndarray | Frame | Sequence[Any]
"""The time of each row, as numbers or dates, or a list of those with one item for each series."""


def with_rows(
    parameterisation: Parameterisation, data: Observations, covariates: Any, times: Any
) -> Observations:
    """The data with the covariates and the times that the model needs."""
    names = parameterisation.context.covariates
    if times is not None:
        import pandas as pd

        several = np.ndim(times[0]) > 0
        index = [pd.Index(np.asarray(x)) for x in times] if several else pd.Index(np.asarray(times))
        data = replace(data, index=index, frames=data.frames and data.index is not None)
    if covariates is None:
        if names and data.covariates is None:
            raise DataError(f"The model needs `covariates`: {listing(names)}.")
        return data

    def table(one: Any) -> Tensor:
        one = one.to_frame() if is_pandas(one) and one.ndim == 1 else one
        columns = (to_tensor(name, one[name], data.y) for name in names)
        found = torch.stack(torch.broadcast_tensors(*(x.squeeze(-1) for x in columns)), -1)
        return found[..., torch.arange(data.steps).clamp(max=found.shape[-2] - 1), :]

    listed = isinstance(covariates, list | tuple)
    found = torch.stack([*map(table, covariates)]) if listed else table(covariates)
    return replace(data, covariates=found, covariate_columns=names)


def elapsed(data: Observations, unit: str) -> Tensor:
    """The times (..., T) in float64: numbers as they stand, and dates in `unit` from the first."""
    if data.index is None:
        raise DataError("A model in continuous time needs `times`, or y with its times as index.")

    def numbers(index: Any) -> np.ndarray:
        times = as_times(index)
        times = times.to_timestamp() if hasattr(times, "to_timestamp") else times
        if times.dtype.kind not in "iuf":
            times = (times - times[0]).total_seconds() / SECONDS[unit]
        return np.pad(np.asarray(times, float), (0, data.steps - len(times)), "edge")

    if not isinstance(data.index, list):
        return torch.from_numpy(numbers(data.index))
    return torch.from_numpy(np.stack([*map(numbers, data.index)])).view(*data.batch_shape, -1)


def on_rows(parameterisation: Parameterisation, data: Observations) -> Parameterisation:
    """The parameterisation for the covariates and the times of these data."""
    context = parameterisation.context
    if not (context.covariates or context.continuous):
        return parameterisation
    covariates = data.y.new_zeros(data.steps, 0) if data.covariates is None else data.covariates
    times = None if context.time_unit is None else elapsed(data, context.time_unit)
    return parameterisation.given(covariates, times, data.lengths)
