"""The Hessian along some steps, as the derivative of the exact gradient.

It is found by central differences at two lengths and Richardson's extrapolation, all as one batch.
A large model first tries one length alone, which costs half as much.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyrossm.analysis.uncertainty.active_set import ActiveSet
from pyrossm.inference.objective import Objective
from pyrossm.model.memory import Resources

_STEP, _SHRINK, _ROUNDS = 2e-3, 8, 7
_SMOOTH = 5e-4
"""If the two steps agree this well, the extrapolation's error is about the square of it."""

_LARGE, _SHORT = 100, 4e-4
"""Beyond this many parameters one step so short will do, where its Hessian is symmetric."""

UNRELIABLE = 0.03


class Measured(NamedTuple):
    steps: Tensor  # (batch, k, size)
    gradients: Tensor  # (batch, k, size): the Hessian times each step
    error: Tensor  # (batch, k): the relative error of that


def hessian_along(
    objective: Objective,
    problem: Tensor,
    active_set: ActiveSet,
    resources: Resources,
    steps: Tensor,
) -> Measured:
    """Of the Lagrangian of each `problem` (batch,), along `steps` (batch, k, size)."""
    gradients = torch.zeros_like(steps)
    error = torch.where(steps.any(2), torch.inf, 0).to(steps)
    if steps.shape[2] > _LARGE:
        gradients, good = _in_one_step(objective, problem, active_set, steps, resources)
        error = error.masked_fill(good, 0)
    pending, length = error.isinf().nonzero(), _STEP
    for _ in range(_ROUNDS):
        again = []
        for pairs in resources.pieces(pending, 2 * _numbers(objective)):
            member, k = pairs.T
            fine, coarse = _differences(
                objective, problem, active_set, member, length * steps[member, k]
            )
            # Both are judged between the steps, where every direction counts alike.
            both = steps.new_zeros(2, *steps.shape)
            both[:, member, k] = torch.stack([fine, fine - coarse])
            size, gap = (both @ steps.mT).norm(dim=3)[:, member, k]
            found = (gap / size).nan_to_num(torch.inf, torch.inf)
            better = found < error[member, k]
            at = member[better], k[better]
            gradients[at], error[at] = ((4 * fine - coarse) / (3 * length))[better], found[better]
            # A shorter step helps until rounding error takes over.
            again.append(pairs[(found > _SMOOTH) & (better | (error[member, k] > UNRELIABLE))])
        pending, length = torch.cat([pending[:0], *again]), length / _SHRINK
        if not len(pending):
            break
    return Measured(steps, gradients, error)


def curvature_between(active_set: ActiveSet, found: Measured) -> Tensor:
    """Minus the Hessian between the steps."""
    steps, gradients, error = found
    hessian = gradients @ steps.mT
    # Each entry is measured twice, once along each of its two steps.
    weight = (1 / error.clamp(min=_SMOOTH).square())[..., None]
    hessian = ((weight * hessian + (weight * hessian).mT) / (weight + weight.mT)).nan_to_num(0)
    return -sum((block.curvature(steps) for block in active_set.blocks), hessian)


def _numbers(objective: Objective) -> int:
    parameterisation = objective.parameterisation
    return 20 * (parameterisation.size + math.prod(parameterisation.declared["R"].stored_shape))


def _in_one_step(
    objective: Objective,
    problem: Tensor,
    active_set: ActiveSet,
    steps: Tensor,
    resources: Resources,
) -> tuple[Tensor, Tensor]:
    """The gradient's derivative along each step, or zero, and which of them can be trusted."""
    gradients = torch.zeros_like(steps)
    for pairs in resources.pieces(steps.any(2).nonzero(), _numbers(objective)):
        member, k = pairs.T
        moves = steps.new_tensor([_SHORT, -_SHORT])[:, None] * steps[member, k, None]
        up, down = _gradients(objective, problem, active_set, member, moves).unbind(1)
        gradients[member, k] = (up - down) / (2 * _SHORT)
    hessian = gradients @ steps.mT
    scale = hessian.diagonal(dim1=1, dim2=2).abs().rsqrt().nan_to_num(0, 0, 0)
    skew = ((hessian - hessian.mT) * scale[..., None] * scale[:, None]).nan_to_num(0)
    good = (scale > 0) & (skew.norm(dim=2) < _SMOOTH)
    return gradients.where(good[..., None], 0), good


def _differences(
    objective: Objective, problem: Tensor, active_set: ActiveSet, member: Tensor, step: Tensor
) -> tuple[Tensor, Tensor]:
    """The change in the gradient over one `step`, by central differences of one and of two."""
    moves = step.new_tensor([1, -1, 2, -2])[:, None] * step[:, None]
    up, down, far_up, far_down = _gradients(objective, problem, active_set, member, moves).unbind(1)
    return (up - down) / 2, (far_up - far_down) / 4


def _gradients(
    objective: Objective, problem: Tensor, active_set: ActiveSet, member: Tensor, moves: Tensor
) -> Tensor:
    """The Lagrangian's gradient after `moves` (members, k, size); NaN without a density."""
    values = active_set.along(moves, member).flatten(0, 1)
    member = member.repeat_interleave(moves.shape[1])
    statistics, gradient = objective.statistics(values, problem[member])
    objective_value = statistics.log_likelihood
    if objective.penalty is not None:
        density, derivative = objective.penalty(values, problem[member])
        objective_value, gradient = objective_value + density, gradient + derivative
    gradient = (gradient - active_set.push(values, member)).where(
        objective_value.isfinite()[:, None], torch.nan
    )
    return gradient.view_as(moves)
