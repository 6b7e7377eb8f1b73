"""Starting values for a model with expressions, functions or continuous time.

The matrices are guessed for its linear proxy, and the parameters are then fitted to those by least
squares, from random points. In every other start the bounded ones stay as they were drawn, so that
the starts cover their ranges.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from pyrossm.inference.starts.data_summary import Summary
from pyrossm.inference.starts.guesses import guess_values, state_scales
from pyrossm.inference.starts.sampler import StartSampler
from pyrossm.model.parameterisation.feasibility import make_feasible, neutral_values
from pyrossm.model.parameterisation.implied import locations
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.parameterisation.least_squares import LeastSquares
from pyrossm.model.parameterisation.proxy import from_proxy, linear_proxy
from pyrossm.model.spec.literals import COVARIANCES

_GUESSED = ("A", "Q", "C", "offset", "R", "P0")
_ROUNDS, _ENOUGH = 12, 0.2


def guess_computed(
    parameterisation: Parameterisation, summary: Summary, values: Tensor, kept: Tensor, seed: int
) -> Tensor:
    """Values (problems, starts, size), from the model's own (problems, size) and the mask
    (problems, starts, size) of those that must stay."""
    p, starts = parameterisation, kept.shape[1]
    sampler, proxy = StartSampler(starts, seed + 2, values), linear_proxy(p)
    guessed = guess_values(
        proxy, summary, neutral_values(proxy).expand(len(values), -1), starts, seed
    )
    guessed = guessed.flatten(0, 1)
    guessed = make_feasible(proxy, guessed, torch.ones_like(guessed, dtype=torch.bool))
    matrices = {name: from_proxy(p, name, guessed) for name in p.estimated}
    linear = {k: x for k, x in matrices.items() if k in _GUESSED and not p.declared[k].nonlinear}
    drawn, closed = _drawn(p, values, sampler)
    found, told = p.nearest(linear, drawn.flatten(0, 1))
    found, kept = (
        torch.where(kept, values[:, None], found.view_as(kept)).flatten(0, 1),
        kept.flatten(0, 1),
    )

    targets, scanned = {}, torch.zeros_like(p.nonlinear)
    for name in (name for name in p.estimated if p.declared[name].nonlinear):
        target = matrices[name][:, None]
        if p.declared[name].covariates:
            target = _sloped(p, name, target, summary, sampler)
            scanned[p.parameters_of(name)] = True
        elif name == "C":
            estimated = torch.zeros_like(target[0, 0], dtype=torch.bool)
            estimated.view(-1)[proxy.dependence["C"].entry] = True
            target = target.where(estimated, math.nan)
        elif name not in _GUESSED:
            target = torch.full_like(target, math.nan)
        if name == "A" and p.context.continuous:  # nothing else tells the units of a rate
            scanned[p.parameters_of(name)] = True
        targets[name] = target
    if not targets:
        return found.view(len(values), starts, -1)
    held = (closed & sampler.every(2, 1)[:, None]).repeat(len(values), 1)
    problem, movable = LeastSquares(p, targets), p.nonlinear & ~(kept | told | held)
    unitless = closed | p.module_weights
    for together in _of_one_unit(p):
        if (own := movable & together & ~scanned & ~unitless).any():
            found = problem.rescale(found, own)
    found = problem.scan(found, movable & scanned & ~unitless)
    return problem.solve(found, movable, _ROUNDS, _ENOUGH).view(len(values), starts, -1)


def _of_one_unit(parameterisation: Parameterisation) -> Iterator[Tensor]:
    """Masks (size,) of the parameters in each computed covariance, and then in each of its
    variances. A function does not show which those are, so its arguments come one by one."""
    p = parameterisation
    every = torch.arange(p.size, device=p.nonlinear.device)
    for name in (k for k in COVARIANCES if k in p.estimated and p.declared[k].nonlinear):
        pairs, own = p.dependence[name], p.parameters_of(name)
        variances = pairs.row == pairs.column
        parts = [pairs.parameter[variances & (pairs.row == i)] for i in pairs.row.unique()]
        for at in (own, *(own.split(1) if p.declared[name].function else parts)):
            yield torch.isin(every, at)


def _drawn(
    parameterisation: Parameterisation, values: Tensor, sampler: StartSampler
) -> tuple[Tensor, Tensor]:
    """Points (problems, starts, size) spread within the bounds, and the mask (size,) of the
    computed parameters that have a range: two bounds, or that of a covariate."""
    p, size = parameterisation, parameterisation.size
    lower, upper, typical = p.lower.to(values), p.upper.to(values), p.typical_values()
    computed, closed = typical != 0, (upper - lower).isfinite()
    # The odd starts keep these draws, so they alone must cover each range.
    share = torch.stack([sampler.interleaved(0.02, 0.98) for _ in range(size)], 1)
    within = torch.where(
        (lower > 0) & (upper > 20 * lower),
        lower * (upper / lower) ** share,
        lower + (upper - lower) * share,
    )
    edge = torch.where(lower.isfinite(), lower, upper).nan_to_num(0, 0, 0)
    sign = torch.where(lower.isinf() & upper.isinf() & (sampler.normal(size) < -0.5), -1, 1)
    beyond = edge + sign * (typical - edge) * 10 ** sampler.stratified(0, -1, 1, size)
    drawn = torch.where(closed, within, beyond)
    drawn[0], share[0] = typical, 0.5
    for k, (covariate, multiple) in locations(p).items():
        if not closed[k]:
            drawn[:, k] = multiple * p.reference_rows()[:, covariate].quantile(share[:, k])
            closed[k] = True
    own = values[:, None]
    shaken = own + 0.5 * sampler.normal(size) * own[..., p.module_weights].square().mean().sqrt()
    drawn = torch.where(p.module_weights, shaken, torch.where(computed, drawn, own))
    for name in (
        k for k in p.estimated if p.declared[k].nonlinear and not p.declared[k].covariates
    ):
        # The model's own values are known to be defined, as few draws are for `log(a - 5)`.
        undefined = ~p.matrix(name, drawn).flatten(2).isfinite().all(2, keepdim=True)
        at = p.parameters_of(name)
        drawn[..., at] = torch.where(undefined, own[..., at], drawn[..., at])
    return drawn, closed & computed


def _sloped(
    parameterisation: Parameterisation,
    name: str,
    target: Tensor,
    summary: Summary,
    sampler: StartSampler,
) -> Tensor:
    """A target (members, 1, ...) on each reference row, with a random slope in the covariates.

    Without one, the parameters would end where the covariates have no effect, and no gradient.
    """
    p, rows = parameterisation, parameterisation.reference_rows()
    used = rows.new_tensor([x in p.declared[name].covariates for x in p.context.covariates])
    scores = ((rows - rows.mean(0)) / rows.std(0, correction=0)).nan_to_num(0, 0, 0) * used
    slopes = sampler.normal(len(used)) * sampler.stratified(0.3, 0.1, 0.8, 1) / used.sum().sqrt()
    change = (slopes @ scores.T).repeat(len(summary.mean), 1)
    change = change.view(*change.shape, *[1] * (target.ndim - 2))
    if name in ("C", *COVARIANCES):
        return target * change.exp()
    step = p.time_step if p.context.continuous and name in ("A", "B", "drift") else 1
    if name == "A":
        return target + 0.1 * change / step
    size = summary.variance if name in ("D", "offset") else state_scales(p, summary) / 10
    size = size.sqrt().repeat_interleave(sampler.starts, 0)[:, None]
    return target + change * (size[..., None] if target.ndim == 4 else size) / step
