"""Labelled tables of a family's own quantities."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from pyrossm.errors import ModelError
from pyrossm.inference.estimate import Estimate

if TYPE_CHECKING:
    from pandas import DataFrame


def table(
    values: Tensor, rows: Any, columns: Sequence[Any], name: str | None = None
) -> "DataFrame":
    """Values (*batch, rows, columns) as a table. A batch adds an outer index level, `series`."""
    import pandas as pd

    numbers = values.detach().cpu().double().numpy()
    index = rows if isinstance(rows, pd.Index) else pd.Index(list(rows), name=name)
    frames = [
        pd.DataFrame(numbers[at], index, list(columns)) for at in np.ndindex(*values.shape[:-2])
    ]
    return pd.concat(dict(enumerate(frames)), names=["series"]) if values.ndim > 2 else frames[0]


def interval_table(intervals: Mapping[str, Any]) -> "DataFrame":
    """A row for each named `Interval` of a number."""
    rows = [torch.stack(list(interval), -1) for interval in intervals.values()]
    columns = next(iter(intervals.values()))._fields
    return table(torch.stack(rows, -2), intervals, columns, "quantity")


def column_names(fit: Estimate) -> list[str]:
    return list(fit.data.columns or (f"y[{k}]" for k in range(fit.model.observed)))


def require_fit(fit: Any, what: str, family: type | None = None) -> None:
    if not isinstance(fit, Estimate):
        raise ModelError(f"`{what}` needs the result of `pyrossm.fit`, not a {type(fit).__name__}.")
    if family is not None and not isinstance(fit.model, family):
        raise ModelError(
            f"`{what}` needs a fit of {family.__name__}, not of {type(fit.model).__name__}."
        )


def are_constant(fit: Estimate, *names: str) -> bool:
    return not any(fit.model._master.declared[name].time_varying for name in names)


def is_finite(fit: Estimate) -> bool:
    """Whether every member of a fit ended at parameters that mean something."""
    return not np.isin(fit.status, ["unbounded", "empty_column", "no_density"]).any()


def has_random_walks(fit: Estimate) -> bool:
    """Whether A is the identity by declaration."""
    A = fit.model._master.fixed["A"]
    return "A" not in fit.model._master.estimated and bool(A.eq(torch.eye(A.shape[-1])).all())
