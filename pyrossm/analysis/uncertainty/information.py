"""The covariance of the estimates, from the curvature of the log-likelihood.

The Hessian is measured along the directions found in `identification`, so its steps have no unit of
measure and collinear parameters lose no digits. With many columns only a few directions are
measured, and `many_columns` has the rest.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from pyrossm.analysis.options import one_of
from pyrossm.analysis.uncertainty.active_set import ActiveSet
from pyrossm.analysis.uncertainty.hessian import (
    UNRELIABLE,
    Measured,
    curvature_between,
    hessian_along,
)
from pyrossm.analysis.uncertainty.identification import (
    FLAT,
    Identification,
    column_blocks,
    identify,
    spectrum,
)
from pyrossm.analysis.uncertainty.many_columns import TOLERANCE, Columns, Lanczos, Remainder, axes
from pyrossm.analysis.uncertainty.problems import Problems, joined, once_per_fit
from pyrossm.errors import ModelError
from pyrossm.inference.em.q_function import QFunction
from pyrossm.inference.em.stepwise import StepwiseQFunction
from pyrossm.inference.objective import Objective
from pyrossm.inference.pytree import choose, each, take
from pyrossm.inference.result import Estimate
from pyrossm.kalman.devices import on_host
from pyrossm.model.interface import parameterisation_of
from pyrossm.model.parameterisation.domains import Box, Variances

KINDS = ("observed", "complete", "exact")

_SHARE = 0.1
"""A quantity gets no standard error if doubtful directions would add this share to it."""


class Covariance(NamedTuple):
    """The covariance of the estimates is `factor factor'` plus the `remainder`. Directions are
    columns, or zero. k is `size`, or far less if the model has many columns."""

    values: Tensor  # (problems, size)
    units: Tensor  # (problems, size)
    factor: Tensor  # (problems, size, k)
    doubtful: Tensor  # (problems, size, 2 k): where the curvature is not that of a maximum
    remainder: Remainder
    flat: Tensor  # (problems, size, k): not identified, one unit long
    boundary: Tensor  # (problems, size)
    unidentified: Tensor  # (problems, size)
    noiseless: Tensor  # (problems, size): the complete-data information is infinite
    failed: Tensor  # (problems,)

    @property
    def unsettled(self) -> Tensor:
        return is_unsettled(self.doubtful.norm(dim=2), _deviations(self.factor, self.remainder))

    @property
    def errors(self) -> Tensor:
        """The standard errors (problems, size), NaN where a number would mislead."""
        void = self.boundary | self.unidentified | self.noiseless | self.unsettled
        void = void | self.failed[:, None]
        return _deviations(self.factor, self.remainder).masked_fill(void, torch.nan)


def _deviations(factor: Tensor, remainder: Remainder) -> Tensor:
    return factor.norm(dim=2).hypot(remainder.variance.sqrt())


def is_unsettled(doubtful: Tensor, error: Tensor) -> Tensor:
    return doubtful > _SHARE * error


def covariance_of(fit: Estimate, information: str) -> Covariance:
    one_of("information", information, KINDS)
    if fit.posterior is not None:
        raise ModelError(
            f"A fit by {fit.method} has posterior standard deviations in place of standard "
            "errors: see `fit.posterior.sd` and `fit.summary()`."
        )
    return _covariance(fit, information == "complete", not why_exact(fit, information))


def why_exact(fit: Estimate, information: str) -> str:
    """Why the errors of many parameters take the whole Hessian, or no text if they do not."""
    if information != "observed":
        return f"the information is `{information}`"
    if not column_blocks(fit):
        return "the approximation for many columns does not suit this model"
    if not (_covariance(fit, False, True).remainder.inaccuracy <= TOLERANCE).all():
        return f"the approximation for many columns is not within {TOLERANCE:.0%} here"
    return ""


@once_per_fit
def _covariance(fit: Estimate, complete: bool, by_columns: bool) -> Covariance:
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
    of_rows = partial(_of_rows, problems, identify(fit, not by_columns), bounds, complete)
    if by_columns:
        found = joined(list(map(of_rows, problems.all[:, None], column_blocks(fit))))
    else:
        found = joined(
            list(map(of_rows, problems.pieces(problems.all, 40 * parameterisation.size**2)))
        )
    return found._replace(boundary=found.boundary | fit._on_boundary.reshape(found.values.shape))


def _of_rows(
    problems: Problems,
    known: Identification,
    bounds: Tensor,
    complete: bool,
    rows: Tensor,
    columns: Columns | None = None,
) -> Covariance:
    known, values, failed = take(known, rows), problems.values[rows], problems.failed[rows]
    units, unidentified, flat = known.units, known.unidentified, known.flat * known.units[..., None]
    noiseless = torch.zeros_like(unidentified)
    if not problems.parameterisation.size:
        masks = noiseless, noiseless, noiseless, failed
        return Covariance(values, units, flat, flat, Remainder.none(values), flat, *masks)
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

    def holding(held: Tensor) -> tuple[ActiveSet, Tensor, Tensor, Remainder]:
        active_set = ActiveSet(
            problems.parameterisation, bounds.to(values), values, score, units, held
        )
        measure = partial(hessian_along, objective, rows, active_set, problems.resources)
        if columns is not None:
            return active_set, *_by_columns(columns, active_set, root, measure)
        tangent = active_set.tangent(torch.eye(units.shape[1]).to(units))
        steps = _steps(active_set, tangent, root @ tangent)
        return active_set, *_invert(active_set, measure(steps)), Remainder.none(values)

    active_set, factor, doubtful, remainder = holding(held)
    lost = is_unsettled(doubtful.norm(dim=2), _deviations(factor, remainder)) & ~active_set.boundary
    if (swamped := active_set.near_circle() & lost.any(1, keepdim=True)).any():
        # The other parameters keep the errors that they have with those held.
        _, rest, doubts, beside = holding(held | swamped)
        doubts = torch.where(swamped[..., None], units[..., None], doubts)
        again = swamped.any(1)
        factor, doubtful = choose(again, rest, factor), choose(again, doubts, doubtful)
        remainder = choose(again, beside, remainder)
    masks = active_set.boundary, unidentified, noiseless, failed
    return Covariance(values, units, factor, doubtful, remainder, flat, *masks)


def _by_columns(
    columns: Columns, active_set: ActiveSet, root: Tensor, measure: Callable[[Tensor], Measured]
) -> tuple[Tensor, Tensor, Remainder]:
    """`_invert` in the directions that matter to one problem, and the remainder."""
    lanczos, units = Lanczos(columns, active_set.held[0]), active_set.units[0]
    own = lanczos.root.times(lanczos.basis) / units[:, None]
    tangent = active_set.tangent(torch.cat([axes(columns.shared).to(own), own], 1))
    # Holding a parameter takes a direction out of the span, and what lies outside it is identified.
    span = columns.span(units)
    scores = torch.cat([root @ tangent, tangent - span @ (span.T @ tangent)], 1)
    found = measure(_steps(active_set, tangent, scores))

    def further(steps: Tensor) -> tuple[Tensor, Tensor]:
        nonlocal found
        more = measure(steps[None])
        found = each(lambda *parts: torch.cat(parts, 1), found, more)
        factor, doubtful = (x[0].norm(dim=1) for x in _invert(active_set, found))
        return more.gradients[0], factor.square().masked_fill(
            is_unsettled(doubtful, factor), torch.nan
        )

    change = lanczos.extend(found.gradients[0], further)
    inaccuracy = change + lanczos.check(lambda steps: measure(steps[None]).gradients[0])
    return *_invert(active_set, found), lanczos.remainder(inaccuracy)


def _steps(active_set: ActiveSet, tangent: Tensor, scores: Tensor) -> Tensor:
    """Rows (batch, k, size) that span what is identified of `tangent` (batch, size, k), or are
    zero. `scores` (batch, m, k) has the null space of the information in those directions."""
    strength, directions = spectrum(scores)
    length = torch.where(strength > FLAT, (0.03 / strength).clamp(min=1), 0)
    return (tangent @ directions * length[:, None]).mT * active_set.units[:, None]


def _invert(active_set: ActiveSet, found: Measured) -> tuple[Tensor, Tensor]:
    """A factor of the curvature's inverse in the parameters, and the directions left out of it."""
    curvature, steps, error = curvature_between(active_set, found), found.steps, found.error
    size = curvature.diagonal(dim1=1, dim2=2).abs()
    scale = torch.where(size > 0, size.rsqrt(), 1)
    usable = steps.any(2) & (error < UNRELIABLE)
    unit = curvature * (scale * usable)[..., None] * (scale * usable)[:, None]
    eigenvalues, vectors = on_host(torch.linalg.eigh, unit + torch.diag_embed((~usable).to(unit)))
    lengths = eigenvalues.abs().clamp(min=1e-10).rsqrt()[:, None]
    columns = (steps * (scale * usable)[..., None]).mT @ vectors * lengths
    concave = eigenvalues > 1e-10
    unmeasured = (steps * (scale * ~usable)[..., None]).mT
    doubtful = torch.cat([columns * ~concave[:, None], unmeasured], 2)
    return columns * concave[:, None], doubtful
