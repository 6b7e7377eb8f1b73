"""The M-step: the constrained maximum of the expected log-likelihood.

The closed form is generalised least squares for the coefficients, then mean squared residuals for
the covariances (Shumway and Stoffer 1982; with constraints, Holmes 2013). Where the first depends
on the second they alternate, as in the ECM algorithm of Meng and Rubin (1993). Nonlinear
constraints, a stationary start or a prior leave no closed form, and L-BFGS maximises the Q-function
instead.
"""

import torch
from torch import Tensor

from pyrossm.inference.em.q_function import QFunction, Residuals, analyse, times
from pyrossm.inference.objective import Objective, Point
from pyrossm.inference.optimise.lbfgs import LBFGS
from pyrossm.inference.optimise.preconditioner import SearchSpace
from pyrossm.inference.optimise.trace import Trace
from pyrossm.inference.pytree import take
from pyrossm.model.parameterisation.domains import Variances
from pyrossm.model.parameterisation.regressions import Regressions

_EXACT_ROUNDS = 200
_EXACT_GAIN = 1e-15


def m_step(
    objective: Objective, point: Point, exact: bool = True, q_function: QFunction | None = None
) -> Tensor:
    """The values (batch, size) after an M-step from the E-step at `point`.

    Where the maximum takes several rounds, `exact=False` stops after the first ones. It also leaves
    a stationary start out of the expectation if that gives a closed form, so the caller must check
    that the likelihood rose. `q_function` is that E-step, if the caller has it already.
    """
    parameterisation = objective.parameterisation
    q_function = q_function or QFunction(objective, point)
    if _has_closed_form(q_function, exact):
        # A new variance is the old one plus a correction, so a steeper fall would be all rounding,
        # and one to zero could never be undone.
        least = (objective.eps**0.6 * point.values).where(
            objective.regressions.variance, -torch.inf
        )
        return _closed_form(q_function, _EXACT_ROUNDS if exact else 1).maximum(least)
    problems = torch.arange(len(point.values), device=point.values.device)
    start = q_function.evaluate(point.coordinates, problems)
    trace = Trace(start)
    members, rounds = trace.running(), _EXACT_ROUNDS if exact else 1
    lbfgs = LBFGS(SearchSpace(q_function), trace, _EXACT_GAIN, rounds, frozen=q_function.stuck())
    lbfgs.run(members, take(start, members))
    return parameterisation.natural(trace.coordinates)


def immovable(q_function: QFunction) -> Tensor:
    """The parameters (batch, size) that no M-step can move, as they act in a row without noise."""
    stuck = q_function.stuck()
    if stuck.any() and _has_closed_form(q_function):
        # The closed form does rescale a singular block that is one variance times a known matrix.
        for group in q_function.parameterisation.groups:
            if type(group.domain) is Variances:
                stuck[:, group.at] &= q_function.origin[:, group.at] == 0
    return stuck | q_function.parameterisation.nonlinear


def _has_closed_form(q_function: QFunction, exact: bool = True) -> bool:
    parameterisation = q_function.parameterisation
    closed = not (
        parameterisation.constraints
        or (parameterisation.stationary and exact)
        or q_function.regressions.patterned
    )
    return closed and q_function.parts == 1 and q_function.penalty is None


def _closed_form(q_function: QFunction, rounds: int) -> Tensor:
    """Generalised least squares for the coefficients, then the covariances from the residuals.

    One round is the joint maximum unless the least-squares solution depends on the covariances.
    """
    regressions, parameterisation = q_function.regressions, q_function.parameterisation
    values, (covariances, residuals) = q_function.origin, q_function.of_estimated()
    freedom = regressions.freedom(q_function.sums)
    for left in reversed(range(rounds if regressions.weights_matter else 1)):
        step, gain = _least_squares(regressions, values, residuals, covariances)
        for regression in regressions.with_coefficients:
            if regression.noise in parameterisation.estimated or left:
                change = regressions.coefficient_change(regression, step)
                residuals[regression.field] = residuals[regression.field].moved(change)
        values = _covariances(regressions, values + step, residuals, freedom)
        if not (left and regressions.with_noise and (gain > _EXACT_GAIN).any()):
            break
        for regression in regressions.with_noise:
            covariances[regression.field] = q_function.noise(regression, values)
    return values


def _least_squares(
    regressions: Regressions,
    values: Tensor,
    residuals: dict[str, Residuals],
    covariances: dict[str, Tensor],
) -> tuple[Tensor, Tensor]:
    """The step (batch, size) in the coefficients, within their bounds, and the directional
    derivative (batch,) of the Q-function along it."""
    step = torch.zeros_like(values)
    if regressions.normal_equations is None:
        return step, step[:, 0]
    gradient, silent, sides = torch.zeros_like(values), torch.zeros_like(values), []
    for regression in regressions.with_coefficients:
        terms, sums = regression.dependence(), residuals[regression.field]
        cross, weights = sums.cross, covariances[regression.field]
        if regressions.weights_matter:
            noise = analyse(weights)
            cross, weights = times(noise.inverse, cross), noise.inverse
            silent.index_add_(1, terms.parameter, noise.silent[:, terms.row].to(values))
        else:
            ones = torch.ones_like(cross[..., 0])
            weights = ones if weights.ndim == 2 else torch.diag_embed(ones)
        regressions.add_gradient(regression, cross, gradient)
        sides.append((weights, sums.gram))
    unfactored, parameterisation = slice(regressions.unfactored), regressions.parameterisation
    lower, upper = (
        (bound.to(values) - values).masked_fill(silent > 0, 0)[:, unfactored]
        for bound in (parameterisation.lower, parameterisation.upper)
    )
    step[:, unfactored] = regressions.normal_equations.curvature(sides).maximise(
        gradient[:, unfactored], lower, upper
    )
    return step, torch.linalg.vecdot(step, gradient)


def _covariances(
    regressions: Regressions, values: Tensor, residuals: dict[str, Residuals], freedom: Tensor
) -> Tensor:
    """Each covariance parameter is the mean of the residual products that it governs.

    The expectation is unimodal in a lone variance, so its bounded maximum is the nearest point.
    """
    parameterisation, total = regressions.parameterisation, torch.zeros_like(values)
    for regression in regressions.with_noise:
        squares = residuals[regression.field].squares
        regressions.add_squares(regression, squares, total)
    values = torch.where((freedom > 0) & ~parameterisation.nonlinear, total / freedom, values)
    return values.clamp(parameterisation.lower.to(values), parameterisation.upper.to(values))
