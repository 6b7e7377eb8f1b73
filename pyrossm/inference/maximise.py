"""Maximum likelihood: from a model and its data to an `Estimate`."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from pyrossm.inference.first_states import diffuse_ranks, start_warnings
from pyrossm.inference.fit_warnings import (
    avoided_unbounded,
    empty_columns,
    runaways,
    skipped_times,
    unit_roots,
    unit_zeros,
    vanished_states,
)
from pyrossm.inference.objective import Likelihood, Penalty
from pyrossm.inference.optimise.chunks import search_all
from pyrossm.inference.optimise.progress import progress_bar
from pyrossm.inference.optimise.trace import STATUS_NAMES, STEPS, Status
from pyrossm.inference.options import Options, resolve
from pyrossm.inference.result import Estimate
from pyrossm.kalman.types import MATRICES
from pyrossm.model.data.observations import Observations
from pyrossm.model.interface import (
    given_start,
    guessed_matrices,
    parameter_batch,
    parameterisation_of,
    search_of,
    values_of,
    with_values,
)
from pyrossm.model.module import StateSpaceModel
from pyrossm.model.parameterisation.feasibility import make_feasible, with_named
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.parameterisation.validity import check_entries


@torch.no_grad()
def maximise(
    model: StateSpaceModel,
    data: Observations,
    options: Options,
    penalty: Penalty | None = None,
    final: bool = True,
) -> Estimate:
    """Fit by EM or by quasi-Newton steps alone. `penalty` adds a log prior density.

    A maximum that is not `final` only starts a sampler, so no warning says where it lies.
    """
    search, whole = search_of(model, data), parameterisation_of(model)
    searched, rows = search.reduced or (whole, data)
    settings = resolve(options, searched, rows, search)
    order, back = _positions(searched, whole), _positions(whole, searched)
    if search.reduced:
        lower, upper = whole.lower[order], whole.upper[order]
        if not (searched.lower.equal(lower) and searched.upper.equal(upper)):
            searched = searched.narrowed(lower, upper)
    if penalty is not None and order != sorted(order):
        penalty = partial(_reordered, penalty, order, back)
    own = () if options.pool else parameter_batch(model)
    budget = settings.budget / 2
    likelihood = Likelihood(searched, rows, options.pool, options.engine, budget, own)
    likelihood.penalty = penalty
    cells = _observed_cells(likelihood, data)
    hopeless, warnings = empty_columns(likelihood, data, cells == 0)
    start, given = _preset(model, data, likelihood)
    preset = _columns(start, order), _columns(given, order)
    with progress_bar(options.method.upper(), options.progress) as update:
        outcome = search_all(likelihood, settings, preset, update, options.checkpoint)
    values = likelihood.parameterisation.natural(outcome.coordinates)
    objective_value = outcome.objective_value
    values = torch.where(objective_value.isfinite()[:, None], values, preset[0])
    ranks, status = diffuse_ranks(likelihood, values), outcome.status
    if likelihood.parameterisation.size:
        too_few = (ranks < len(likelihood.parameterisation.diffuse)).any(1) & (
            cells.sum(1) <= ranks.sum(1)
        )
        status = status.masked_fill(too_few, Status.NO_DENSITY)
        objective_value = objective_value.masked_fill(too_few, -torch.inf)
    status = status.masked_fill(hopeless, Status.EMPTY_COLUMN)
    if not likelihood.shape and status == Status.NO_DENSITY:
        raise likelihood.no_density(values, rows)
    outcome = outcome._replace(status=status)
    for warn in (avoided_unbounded, *(unit_roots, vanished_states, unit_zeros, runaways) * final):
        warnings += warn(likelihood, outcome, data)
    warnings += start_warnings(
        likelihood, values, ranks, cells.sum(1), objective_value.isfinite() & ~hopeless
    )
    if penalty is not None:
        objective_value = (
            objective_value - penalty(values, torch.arange(len(values), device=values.device))[0]
        )

    def shaped(x: Tensor) -> Tensor:
        return x.view((*likelihood.shape, *x.shape[1:]))

    def as_field(x: Tensor) -> Any:
        return shaped(x) if likelihood.shape else x.item()

    names = STATUS_NAMES[shaped(status).cpu().numpy()]
    found = int(outcome.maxima.isfinite().sum(1).max())
    return Estimate(
        model=with_values(model, shaped(_columns(values, back))),
        data=data,
        method=options.method,
        pool=options.pool,
        log_likelihood=as_field(objective_value),
        status=names if likelihood.shape else str(names),
        iterations=as_field(outcome.iterations),
        history=shaped(outcome.history),
        n_obs=as_field(cells.sum(1)),
        passes=as_field(outcome.passes),
        steps={kind: as_field(x) for kind, x in zip(STEPS, outcome.steps.T, strict=True)},
        maxima=shaped(outcome.maxima[:, :found].contiguous()),
        warnings=warnings + skipped_times(likelihood.parameterisation, data.index),
        _on_boundary=shaped(_columns(outcome.boundary, back)),
        _culprits=shaped(torch.where(hopeless[:, None], cells == 0, outcome.unbounded_columns)),
        _resources=options.resources,
    )


def _positions(these: Parameterisation, among: Parameterisation) -> list[int]:
    position = {name: k for k, name in enumerate(among.names)}
    return [position[name] for name in these.names]


def _columns(x: Tensor, order: list[int]) -> Tensor:
    return x if order == sorted(order) else x[:, order]


def _reordered(
    penalty: Penalty, order: list[int], back: list[int], values: Tensor, problem: Tensor
) -> tuple[Tensor, Tensor]:
    """The penalty for a reduced model, which has the parameters in another `order`."""
    density, gradient = penalty(values[:, back], problem)
    return density, gradient[:, order]


def _observed_cells(likelihood: Likelihood, data: Observations) -> Tensor:
    """The number of observed cells in each column, (problems, N)."""
    y = data.flat(likelihood.series_shape).y
    counts = y.shape[1] - y.isnan().sum(1)
    return likelihood.by_problem(counts).sum(1)


def _preset(
    model: StateSpaceModel, data: Observations, likelihood: Likelihood
) -> tuple[Tensor, Tensor]:
    """The values (problems, size) that the model or its family gives, and the mask of those."""
    parameterisation = parameterisation_of(model).to(torch.float64, data.y.device)
    values, given = values_of(model).double(), given_start(model)
    if not parameterisation.is_linear and values.ndim == 1:
        own = parameterisation.parameters_of
        check_entries(parameterisation, values, [k for k in MATRICES if given[own(k)].all()])
    guesses = {} if given.all() else guessed_matrices(model, data)
    matrices = {
        name: (x.diagonal(0, -2, -1) if declared.diagonal_only else x).to(values)
        for name, declared in parameterisation.declared.items()
        if (x := guesses.pop(name, None)) is not None
    }
    if matrices or guesses:
        guessed, told = parameterisation.nearest(matrices, values)
        guessed, named = with_named(parameterisation, guessed, guesses)
        told = (told | named).expand_as(guessed)
        if told.any():
            flat = make_feasible(
                parameterisation, *(x.reshape(-1, parameterisation.size) for x in (guessed, told))
            )
            values, given = torch.where(given, values, flat.view_as(guessed)), given | told
    if not likelihood.shape and values.ndim > 1:
        values, given = values.flatten(0, -2).median(0).values, given.flatten(0, -2).all(0)
    shape = (*likelihood.shape, parameterisation.size)
    rows = (len(likelihood.series), parameterisation.size)
    return values.expand(shape).reshape(rows), given.expand(shape).reshape(rows)
