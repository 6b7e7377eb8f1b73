"""Posterior modes, found by the maximiser of EM and MLE with the log prior as its penalty."""

from dataclasses import replace

import torch
from torch import Tensor

from pyrossm.inference.bayes.target import Target
from pyrossm.inference.maximise import maximise
from pyrossm.inference.objective import Penalty
from pyrossm.inference.options import Options, resolve
from pyrossm.inference.result import Estimate
from pyrossm.model.data.observations import Observations
from pyrossm.model.interface import (
    given_start,
    narrowed,
    parameterisation_of,
    set_start,
    values_of,
    with_values,
)
from pyrossm.model.module import StateSpaceModel
from pyrossm.model.parameterisation.domains import Box, Variances
from pyrossm.model.parameterisation.feasibility import make_feasible
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.parameterisation.signs import sign_symmetries
from pyrossm.model.priors import Priors

_CUSHION = 0.02
_ITERATIONS, _CONSTRAINED_ITERATIONS, _CONSTRAINED_STARTS = 500, 40, 4


def target_of(model: StateSpaceModel, data: Observations, options: Options) -> Target:
    """The posterior density to sample or maximise, once the options have been checked."""
    resolve(options, parameterisation_of(model), data)
    return Target(model, data, options.pool, options.resources)


@torch.no_grad()
def maximise_posterior(model: StateSpaceModel, data: Observations, options: Options) -> Estimate:
    """The mode of the posterior density on the natural scale."""
    target = target_of(model, data, replace(options, method="em"))
    steps = "em" if _conjugate(target.priors) or not options.accelerate else "mle"
    penalty = target.penalty() if target.size else None
    found = _maximise(model, data, replace(options, method=steps), target.priors, penalty)
    warnings = found.warnings + _poles(target.priors)
    return replace(found, method="map", priors=target.priors.texts(), warnings=warnings)


def _poles(priors: Priors) -> list[str]:
    if not priors.scalar_priors:
        return []
    scalars = priors.scalars(range(priors.parameterisation.size), of_matrix=True)
    edges = torch.stack([scalars.lower, scalars.upper])
    infinite = (scalars.kernel(edges)[0].isposinf() & edges.isfinite()).any(0)
    return [
        f"The prior of `{priors.parameterisation.names[k]}` is infinite at a bound, so the highest "
        "density may lie there, and the estimate is at best a local mode. NUTS and SVI do not "
        "mind."
        for k in infinite.nonzero()[:3, 0].tolist()
    ]


def centre(
    model: StateSpaceModel, data: Observations, options: Options, target: Target
) -> Estimate:
    """The mode in the target's coordinates, which no boundary attracts."""
    penalty, parameterisation = target.penalty(jacobian=True), target.likelihood.parameterisation

    def cushioned(values: Tensor, problem: Tensor) -> tuple[Tensor, Tensor]:
        """A barrier keeps the mode off the nearest constraint, as the Jacobian keeps it off a
        bound."""
        density, gradient = penalty(values, problem)
        violation, gradients = parameterisation.constraints.measure(values)
        most, nearest = violation.max(1)
        room = (1e-4 - most / _CUSHION).tanh()
        push = (1 / room - room)[:, None] / _CUSHION * gradients[torch.arange(len(values)), nearest]
        return density + room.log(), gradient - push

    options = replace(options, method="em", max_iter=_ITERATIONS, progress=False)
    if not parameterisation.constraints:
        return _maximise(model, data, options, target.priors, penalty, final=False)
    # L-BFGS is slow in a constraint's corners, and samplers need only a start near the mode.
    starts = _CONSTRAINED_STARTS if options.starts is None else options.starts
    options = replace(options, max_iter=_CONSTRAINED_ITERATIONS, starts=starts)
    return _maximise(model, data, options, target.priors, cushioned, final=False)


def _conjugate(priors: Priors) -> bool:
    """Whether the M-step is still a regression: normal coefficients, inverse gamma variances."""
    kinds = {Box: ("Normal", "HalfNormal", "Uniform"), Variances: ("InverseGamma", "Uniform")}
    return all(
        priors.scalar_priors[k].family in kinds.get(type(group.domain), ())
        for group in priors.parameterisation.groups
        for k in range(group.at.start, group.at.stop)
    )


def _maximise(
    model: StateSpaceModel,
    data: Observations,
    options: Options,
    priors: Priors,
    penalty: Penalty | None,
    final: bool = True,
) -> Estimate:
    """Maximise within the priors' supports."""
    narrow = narrowed(model, priors.lower, priors.upper)
    if penalty is not None:
        _start_inside(narrow, penalty)
    found = maximise(narrow, data, options, penalty, final)
    values = values_of(found.model)
    if penalty is not None:
        values = _positive(parameterisation_of(model), values, penalty)
    return replace(found, model=with_values(model, values))


def _positive(parameterisation: Parameterisation, values: Tensor, penalty: Penalty) -> Tensor:
    """Values (..., size) with the first of each sign symmetry positive, where the prior is even."""
    flat = values.detach().reshape(-1, parameterisation.size).double()
    problem = torch.arange(len(flat), device=flat.device)
    for own in sign_symmetries(parameterisation):
        flipped = flat.clone()
        flipped[:, own] *= flat[:, own[:1]].sign()
        even = (penalty(flipped, problem)[0] - penalty(flat, problem)[0]).abs() < 1e-7
        flat = torch.where((even & (flat[:, own[0]] < 0))[:, None], flipped, flat)
    return flat.to(values).view_as(values)


def _start_inside(model: StateSpaceModel, penalty: Penalty) -> None:
    """Forget starting values without a prior density, such as a variance that EM put at zero."""
    values, parameterisation = values_of(model), parameterisation_of(model)
    flat = values.reshape(-1, parameterisation.size).double().cpu()
    outside = (flat < parameterisation.lower) | (flat > parameterisation.upper)
    given = given_start(model).reshape(flat.shape).cpu() & ~outside
    flat = make_feasible(parameterisation, flat, ~given)
    density, gradient = penalty(flat, torch.zeros(len(flat), dtype=torch.long))
    given &= (density + gradient.sum(1)).isfinite()[:, None]
    set_start(model, flat.view(values.shape), given.view(values.shape))
