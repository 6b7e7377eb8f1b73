"""What a fit must tell its user about the data: empty columns, skipped times, collapses."""

from typing import Any

import torch
from torch import Tensor

from pyrossm.errors import DataError
from pyrossm.inference.ledger import Status
from pyrossm.inference.objective import Likelihood
from pyrossm.inference.search import Outcome
from pyrossm.model.layout import Layout
from pyrossm.model.observations import Observations
from pyrossm.model.times import is_uneven


def empty_columns(
    likelihood: Likelihood, data: Observations, empty: Tensor
) -> tuple[Tensor, list[str]]:
    """The problems in which an empty column leaves parameters without data, and the warnings.

    `empty` has shape (problems, N). For a single problem that is an error.
    """
    hopeless, warnings = empty.all(1), []
    for k in empty.any(0).nonzero()[:, 0].tolist():
        orphans = _own_parameters(likelihood.layout, k)
        if orphans:
            hopeless = hopeless | empty[:, k]
        if hopeless.any() and not likelihood.shape:
            needs = f", so {', '.join(orphans[:4])} cannot be estimated" if orphans else ""
            raise DataError(f"y has no observed cell in {data.column(k)}{needs}. Leave it out.")
        among = f" in {int(empty[:, k].sum())} of the series" if likelihood.shape else ""
        warnings.append(f"y has no observed cell in {data.column(k)}{among}.")
    return hopeless, warnings


def _own_parameters(layout: Layout, column: int) -> list[str]:
    """The parameters that act on one column of y and on nothing else."""
    elsewhere = torch.zeros(layout.size, dtype=torch.bool, device=layout.fixed["A"].device)
    for name, terms in layout.terms.items():
        here = (terms.row == column) & (name in ("C", "D", "offset", "R"))
        here |= (terms.column == column) & (name == "R")
        elsewhere[terms.parameter[~here]] = True
    return [layout.names[k] for k in (~elsewhere).nonzero()[:, 0].tolist()]


def avoided_collapses(outcome: Outcome, data: Observations) -> list[str]:
    avoided = outcome.collapsed & (outcome.status != Status.UNBOUNDED)[:, None]
    if not avoided.any():
        return []
    columns = ", ".join(data.column(k) for k in avoided.any(0).nonzero()[:5, 0].tolist())
    return [
        f"The likelihood is unbounded: some starts fitted a few cells of {columns} exactly and "
        "shrank their variance towards zero. The highest true maximum is reported instead. An "
        "estimated first state allows this; a fixed P0 above zero prevents it."
    ]


def skipped_times(index: Any) -> list[str]:
    words = (
        "y's index is unevenly spaced, but its rows are taken as consecutive steps. If times were "
        "skipped, reindex y so that they are rows of NaN."
    )
    return [words] if is_uneven(index) else []
