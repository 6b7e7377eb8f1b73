"""Labelled tables of a family's own quantities."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from pandas import DataFrame
from torch import Tensor

from pyrossm.analysis.uncertainty.intervals import Interval
from pyrossm.analysis.uncertainty.problems import NO_ESTIMATE, unfitted
from pyrossm.errors import ModelError
from pyrossm.inference.result import Estimate
from pyrossm.model.interface import parameterisation_of
from pyrossm.model.labels.results import Labels


def table(fit: Estimate, values: Tensor, rows: Any, columns: Sequence[Any]) -> DataFrame:
    """Values (*batch, rows, columns) as a table. A batch adds an outer index level, `series`."""
    index = rows if isinstance(rows, pd.Index) else pd.Index(list(rows))
    values = values.detach().double()
    values = values.masked_fill(unfitted(fit).to(values.device)[..., None, None], math.nan)
    labels = Labels.of(fit.data, values.shape[:-2])
    return replace(labels, rows=len(index), names=tuple(columns), index=index, lengths=None).frame(
        values
    )


def interval_table(fit: Estimate, intervals: Mapping[str, Any]) -> DataFrame:
    """A row for each named `Interval` of a number."""
    rows = [torch.stack(list(interval), -1) for interval in intervals.values()]
    names = pd.Index(list(intervals), name="quantity")
    return table(fit, torch.stack(rows, -2), names, Interval._fields)


def column_names(fit: Estimate) -> tuple[str, ...]:
    return Labels.of(fit.data, ()).names


def require_fit(fit: Any, what: str, family: type | None = None) -> None:
    if not isinstance(fit, Estimate):
        raise ModelError(f"`{what}` needs the result of `pyrossm.fit`, not a {type(fit).__name__}.")
    if family is not None and not isinstance(fit.model, family):
        raise ModelError(
            f"`{what}` needs a fit of {family.__name__}, not of {type(fit.model).__name__}."
        )


def are_constant(fit: Estimate, *names: str) -> bool:
    return not any(parameterisation_of(fit.model).declared[name].time_varying for name in names)


def is_finite(fit: Estimate) -> bool:
    """Whether every member of a fit ended at parameters that mean something."""
    return not unfitted(fit, NO_ESTIMATE).any()


def has_random_walks(fit: Estimate) -> bool:
    """Whether A is the identity by declaration."""
    A = parameterisation_of(fit.model).fixed["A"]
    return "A" not in parameterisation_of(fit.model).estimated and bool(
        A.eq(torch.eye(A.shape[-1])).all()
    )
