"""The covariance of the estimates, from the curvature of the log-likelihood.

The Hessian is the derivative of the exact gradient, by central differences at two steps and
Richardson's extrapolation, all as one batch. The steps follow the directions found in
`identification`, so they have no unit of measure and collinear parameters lose no digits. A large
model first tries one step alone, which costs half as much.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pyrossm.analysis.options import one_of
from pyrossm.analysis.uncertainty.active_set import ActiveSet
from pyrossm.analysis.uncertainty.identification import FLAT, Identification, identify, spectrum
from pyrossm.analysis.uncertainty.problems import Problems, joined, once_per_fit
from pyrossm.errors import ModelError
from pyrossm.inference.em.q_function import QFunction
from pyrossm.inference.em.stepwise import StepwiseQFunction
from pyrossm.inference.objective import Objective
from pyrossm.inference.pytree import take
from pyrossm.inference.result import Estimate
from pyrossm.kalman.devices import on_host
from pyrossm.model.interface import parameterisation_of
from pyrossm.model.memory import Resources
from pyrossm.model.parameterisation.domains import Box, Variances

KINDS = ("observed", "complete")

_STEP, _SHRINK, _ROUNDS = 2e-3, 8, 7
_SMOOTH = 5e-4
"""If the two steps agree this well, the extrapolation's error is about the square of it."""

_LARGE, _SHORT = 100, 4e-4
"""Beyond this many parameters one step so short will do, where its Hessian is symmetric."""

_UNRELIABLE = 0.03
_SHARE = 0.1
"""A quantity gets no standard error if doubtful directions would add this share to it."""


class Covariance(NamedTuple):
    """The covariance of the estimates is `factor factor'`. Directions are columns, or zero."""

    values: Tensor  # (problems, size)
    units: Tensor  # (problems, size)
    factor: Tensor  # (problems, size, size)
    doubtful: Tensor  # (problems, size, 2 size): where the curvature is not that of a maximum
    flat: Tensor  # (problems, size, size): not identified, one unit long
    boundary: Tensor  # (problems, size)
    unidentified: Tensor  # (problems, size)
    noiseless: Tensor  # (problems, size): the complete-data information is infinite
    failed: Tensor  # (problems,)

    @property
    def unsettled(self) -> Tensor:
        return is_unsettled(self.doubtful.norm(dim=2), self.factor.norm(dim=2))

    @property
    def errors(self) -> Tensor:
        """The standard errors (problems, size), NaN where a number would mislead."""
        void = self.boundary | self.unidentified | self.noiseless | self.unsettled
        return self.factor.norm(dim=2).masked_fill(void | self.failed[:, None], torch.nan)


def is_unsettled(doubtful: Tensor, error: Tensor) -> Tensor:
    return doubtful > _SHARE * error


def covariance_of(fit: Estimate, information: str) -> Covariance:
    one_of("information", information, KINDS)
    if fit.posterior is not None:
        raise ModelError(
            f"A fit by {fit.method} has posterior standard deviations in place of standard "
            "errors: see `fit.posterior.sd` and `fit.summary()`."
        )
    return _covariance(fit, information)


@once_per_fit
def _covariance(fit: Estimate, information: str) -> Covariance:
    problems, parameterisation = Problems(fit), parameterisation_of(fit.model)
    bounds = torch.stack([parameterisation.lower, parameterisation.upper])
    if fit.method == "map" and parameterisation.size:
        from pyrossm.inference.bayes.target import Target

        target = Target(fit.model, fit.data, fit.pool, fit._resources)
        problems.likelihood.penalty = target.penalty()
        for group in parameterisation.groups:
            if isinstance(group.domain, Box | Variances):
                bounds[0, group.at] = target.priors.lower[group.at]
                bounds[1, group.at] = target.priors.upper[group.at]
    chunks = problems.pieces(problems.all, 40 * parameterisation.size**2)
    known, complete = identify(fit), information == "complete"
    found = joined([_of_rows(problems, rows, known, bounds, complete) for rows in chunks])
    return found._replace(boundary=found.boundary | fit._on_boundary.reshape(found.values.shape))


def _of_rows(
    problems: Problems, rows: Tensor, known: Identification, bounds: Tensor, complete: bool
) -> Covariance:
    known, values, failed = take(known, rows), problems.values[rows], problems.failed[rows]
    units, unidentified, flat = known.units, known.unidentified, known.flat * known.units[..., None]
    noiseless = torch.zeros_like(unidentified)
    if not problems.parameterisation.size:
        return Covariance(values, units, flat, flat, flat, noiseless, noiseless, noiseless, failed)
    objective: Objective = problems.likelihood
    statistics, score = objective.statistics(values, rows)
    if objective.penalty is not None:
        score = score + objective.penalty(values, rows)[1]
    if complete and not problems.parameterisation.is_linear:
        objective = stepwise = StepwiseQFunction(problems.likelihood, problems.values)
        noiseless = stepwise.stuck(rows)
    elif complete:
        point = objective.at_values(values, rows)
        objective = q_function = QFunction(objective, point)
        noiseless, rows = q_function.stuck(), rows - rows[0]
    # Seen states, or a prior, also give curvature to directions in which the likelihood is flat.
    root = known.root + known.flat.mT * (complete or objective.penalty is not None)
    held, score = noiseless | failed[:, None], score.nan_to_num(0, 0, 0)

    def holding(held: Tensor) -> tuple[ActiveSet, Tensor, Tensor]:
        active_set = ActiveSet(
            problems.parameterisation, bounds.to(values), values, score, units, held
        )
        steps = _steps(active_set, root)
        return active_set, *_invert(
            *_curvature(objective, rows, active_set, steps, problems.resources)
        )

    active_set, factor, doubtful = holding(held)
    lost = is_unsettled(doubtful.norm(dim=2), factor.norm(dim=2)) & ~active_set.boundary
    if (swamped := active_set.near_circle() & lost.any(1, keepdim=True)).any():
        # The other parameters keep the errors that they have with those held.
        again, (_, rest, doubts) = swamped.any(1)[:, None, None], holding(held | swamped)
        doubts = torch.where(swamped[..., None], units[..., None], doubts)
        factor, doubtful = torch.where(again, rest, factor), torch.where(again, doubts, doubtful)
    return Covariance(
        values, units, factor, doubtful, flat, active_set.boundary, unidentified, noiseless, failed
    )


def _steps(active_set: ActiveSet, root: Tensor) -> Tensor:
    """Rows (batch, size, size) that span the identified moves along the active set, or are zero."""
    tangent = active_set.tangent()
    strength, directions = spectrum(root @ tangent)
    length = torch.where(strength > FLAT, (0.03 / strength).clamp(min=1), 0)
    return (tangent @ directions * length[:, None]).mT * active_set.units[:, None]


def _curvature(
    objective: Objective,
    problem: Tensor,
    active_set: ActiveSet,
    steps: Tensor,
    resources: Resources,
) -> tuple[Tensor, Tensor, Tensor]:
    """Minus the Hessian between the steps, the steps, and each one's relative error."""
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
            again.append(pairs[(found > _SMOOTH) & (better | (error[member, k] > _UNRELIABLE))])
        pending, length = torch.cat([pending[:0], *again]), length / _SHRINK
        if not len(pending):
            break
    hessian = gradients @ steps.mT
    # Each entry is measured twice, once along each of its two steps.
    weight = (1 / error.clamp(min=_SMOOTH).square())[..., None]
    hessian = ((weight * hessian + (weight * hessian).mT) / (weight + weight.mT)).nan_to_num(0)
    return -sum((block.curvature(steps) for block in active_set.blocks), hessian), steps, error


def _numbers(objective: Objective) -> int:
    return 20 * (objective.parameterisation.size + objective.parameterisation.observed**2)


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
    each = member.repeat_interleave(moves.shape[1])
    statistics, gradient = objective.statistics(values, problem[each])
    objective_value = statistics.log_likelihood
    if objective.penalty is not None:
        density, derivative = objective.penalty(values, problem[each])
        objective_value, gradient = objective_value + density, gradient + derivative
    gradient = (gradient - active_set.push(values, each)).where(
        objective_value.isfinite()[:, None], torch.nan
    )
    return gradient.view_as(moves)


def _invert(curvature: Tensor, steps: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
    """A factor of the inverse in the parameters, and the directions left out of it."""
    size = curvature.diagonal(dim1=1, dim2=2).abs()
    scale = torch.where(size > 0, size.rsqrt(), 1)
    usable = steps.any(2) & (error < _UNRELIABLE)
    unit = curvature * (scale * usable)[..., None] * (scale * usable)[:, None]
    eigenvalues, vectors = on_host(torch.linalg.eigh, unit + torch.diag_embed((~usable).to(unit)))
    lengths = eigenvalues.abs().clamp(min=1e-10).rsqrt()[:, None]
    columns = (steps * (scale * usable)[..., None]).mT @ vectors * lengths
    concave = eigenvalues > 1e-10
    unmeasured = (steps * (scale * ~usable)[..., None]).mT
    doubtful = torch.cat([columns * ~concave[:, None], unmeasured], 2)
    return columns * concave[:, None], doubtful
