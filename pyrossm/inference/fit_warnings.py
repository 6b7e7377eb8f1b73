"""A fit's warnings: empty columns, skipped times, starts with an unbounded likelihood, unit roots
and runaway estimates. Each is read from where the search ended."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrossm.errors import DataError
from pyrossm.inference.causes import (
    LONG_RUN,
    exact_fit,
    listed,
    magnitudes,
    parameter_names,
    running_off,
)
from pyrossm.inference.objective import Likelihood
from pyrossm.inference.optimise.multistart import Outcome
from pyrossm.inference.optimise.trace import Status
from pyrossm.inference.starts.moving_averages import moving_averages
from pyrossm.model.data.observations import Observations
from pyrossm.model.labels.times import is_default, is_uneven
from pyrossm.model.parameterisation.constraints import ACTIVE
from pyrossm.model.parameterisation.grouping import LARGEST_ROOT, isolated_states, reachable
from pyrossm.model.parameterisation.interface import Parameterisation

_FAR = 1000
"""A converged estimate of this many times the size that the data suggest has run off."""


def empty_columns(
    likelihood: Likelihood, data: Observations, empty: Tensor
) -> tuple[Tensor, list[str]]:
    """The problems in which an empty column leaves parameters without data, and the warnings.

    `empty` has shape (problems, N). For a single problem that is an error.
    """
    hopeless, warnings = empty.all(1), []
    for k in empty.any(0).nonzero()[:, 0].tolist():
        orphans = _own_parameters(likelihood.parameterisation, k)
        if orphans:
            hopeless = hopeless | empty[:, k]
        if hopeless.any() and not likelihood.shape:
            needs = f", so {', '.join(orphans[:4])} cannot be estimated" if orphans else ""
            raise DataError(f"y has no observed cell in {data.column(k)}{needs}. Leave it out.")
        among = f" in {int(empty[:, k].sum())} of the series" if likelihood.shape else ""
        warnings.append(f"y has no observed cell in {data.column(k)}{among}.")
    return hopeless, warnings


def _own_parameters(parameterisation: Parameterisation, column: int) -> list[str]:
    """The parameters that act on one column of y and on nothing else."""
    pairs = parameterisation.dependence
    masks = {name: pairs[name].row == column for name in ("C", "D", "offset", "R")}
    masks["R"] |= pairs["R"].column == column
    return [parameterisation.names[k] for k in parameterisation.confined_to(masks)]


def _among(likelihood: Likelihood, problems: Tensor, data: Observations) -> tuple[int, str]:
    """The first of the marked problems, and in a batch the words that say which they are."""
    first, count = int(problems.nonzero()[0]), int(problems.sum())
    if not likelihood.shape:
        return first, ""
    at = ", ".join(map(str, np.unravel_index(first, likelihood.shape)))
    named = data.groups is not None and (len(data.groups),) == likelihood.shape
    which = f"series `{data.groups[first]}`" if data.groups and named else f"series {at}"
    return first, f"In {which}: " if count == 1 else f"In {which} (and {count - 1} more): "


def avoided_unbounded(likelihood: Likelihood, outcome: Outcome, data: Observations) -> list[str]:
    """Warn of fits in which some start, though not the one reported, had an unbounded
    likelihood."""
    avoided = outcome.unbounded_columns.any(1) & (outcome.status < Status.UNBOUNDED)
    if not avoided.any():
        return []
    first, among = _among(likelihood, avoided, data)
    columns = outcome.unbounded_columns[first].nonzero()[:, 0].tolist()
    converged = (outcome.status[avoided] == Status.CONVERGED).all()
    instead = "The highest true maximum is reported instead" if converged else "They were set aside"
    return [
        f"{among}The likelihood is unbounded: some starts headed for an exact fit of cells of "
        f"{listed(map(data.column, columns))}, with a variance of zero. "
        f"{instead}. {exact_fit(likelihood, first, columns, data.column)}"
    ]


def unit_roots(likelihood: Likelihood, outcome: Outcome, data: Observations) -> list[str]:
    """Warn of fits that end with a root of their stationary states on the unit circle."""
    parameterisation = likelihood.parameterisation
    # No bound holds a root such as `exp(-1/tau)`, which can only come ever closer to 1.
    at_limit = outcome.boundary | parameterisation.nonlinear
    if parameterisation.context.continuous or not (parameterisation.stationary and at_limit.any()):
        return []
    values, terms = parameterisation.natural(outcome.coordinates), parameterisation.dependence["A"]
    held = parameterisation.constraints.with_circle.circle_normals(values).any(1).to(values)
    alone = isolated_states(parameterisation.declared["A"]) & np.isin(
        range(parameterisation.states), parameterisation.stationary
    )
    roots = parameterisation.matrix("A", values)[:, 0].diagonal(0, 1, 2).expand(len(values), -1)
    reached = (roots.abs() > LARGEST_ROOT - ACTIVE) & torch.from_numpy(alone).to(values.device)
    held.index_add_(
        1, terms.parameter, (reached[:, terms.row] & (terms.row == terms.column)).to(held)
    )
    held = (held > 0) & at_limit & (outcome.status < Status.UNBOUNDED)[:, None]
    if not held.any():
        return []
    first, among = _among(likelihood, held.any(1), data)
    where = "on the boundary" if outcome.boundary[first, held[first]].any() else "near a limit"
    return [
        f"{among}The fit ends with a root of its stationary states on the unit circle, which puts "
        f"{parameter_names(parameterisation, held[first])} {where}. That part of the model "
        "does not die away: if the data have a fixed level, season or cycle, declare it as one."
    ]


def vanished_states(likelihood: Likelihood, outcome: Outcome, data: Observations) -> list[str]:
    """Warn of fits in which stationary states get no shocks, so that their part of A is idle."""
    p = likelihood.parameterisation
    if not (p.stationary and "A" in p.estimated and outcome.boundary.any()):
        return []
    values, terms = p.natural(outcome.coordinates), p.dependence["A"]
    moved = ~np.isin(range(p.states), p.stationary)
    for name in ("B", "drift", "m0"):
        moved |= p.declared[name].support().reshape(p.states, -1).any(1)
    shocked = (p.matrix("Q", values).diagonal(0, -2, -1) != 0).any(1).expand(len(values), -1)
    sources = reachable(p.declared["A"].support()) | np.eye(p.states, dtype=bool)
    alive = (shocked.cpu().numpy() | moved) @ sources.T
    for problem in np.flatnonzero(
        ~alive.all(1) & (outcome.status < Status.UNBOUNDED).cpu().numpy()
    ):
        gone = torch.from_numpy(~alive[problem]).to(values.device)
        if idle := p.confined_to({"A": gone[terms.column]}):
            alike = torch.from_numpy((alive == alive[problem]).all(1))
            names = parameter_names(p, torch.from_numpy(np.isin(range(p.size), idle)))
            return [
                f"{_among(likelihood, alike, data)[1]}A stationary part of the model ends with a "
                f"variance of zero, so the data say nothing about {names}. Leave that part out."
            ]
    return []


def unit_zeros(likelihood: Likelihood, outcome: Outcome, data: Observations) -> list[str]:
    """Warn of fits whose moving average is only just invertible, where no bound says so already."""
    parameterisation, converged = likelihood.parameterisation, outcome.status == Status.CONVERGED
    for block in moving_averages(parameterisation):
        held = outcome.boundary[:, block.weights].any(1)
        values = parameterisation.natural(outcome.coordinates)
        if (found := converged & ~held & (block.off_circle(values) != values).any(1)).any():
            weights = torch.from_numpy(np.isin(range(parameterisation.size), block.weights))
            return [
                f"{_among(likelihood, found, data)[1]}The moving average in "
                f"{parameter_names(parameterisation, weights)} has a zero on the unit circle, the "
                "edge of the invertible region. Estimates pile up there, so its standard errors "
                "are no guide: use `profile`."
            ]
    return []


def runaways(likelihood: Likelihood, outcome: Outcome, data: Observations) -> list[str]:
    """Warn of fits that converged only because the likelihood levels off towards infinity."""
    suspects = (outcome.status == Status.CONVERGED) & (outcome.iterations >= LONG_RUN)
    if not suspects.any():
        return []
    problems = suspects.nonzero()[:, 0]
    values = likelihood.parameterisation.natural(outcome.coordinates)
    multiples = torch.zeros_like(values)
    multiples[problems] = magnitudes(likelihood, problems, values[problems])
    if not (far := multiples.amax(1) > _FAR).any():
        return []
    first, among = _among(likelihood, far, data)
    return [among + running_off(likelihood.parameterisation, values[first], multiples[first])]


def skipped_times(parameterisation: Parameterisation, index: Any) -> list[str]:
    """Warn of uneven times in discrete time, and of mere row numbers in continuous time."""
    if parameterisation.context.continuous:
        first = index[0] if isinstance(index, list) else index
        words = (
            "y's index only numbers its rows, so they are taken to be one unit of time apart. If "
            "they have times of their own, make those the index, or pass `times`."
        )
        return [words] * is_default(first)
    words = (
        "y's index is unevenly spaced, but its rows are taken as consecutive steps. If times were "
        "skipped, reindex y so that they are rows of NaN. If the gaps are real, declare "
        "`time='continuous'`."
    )
    return [words] if is_uneven(index) else []
