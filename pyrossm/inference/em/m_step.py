"""The M-step: the constrained maximum of the expected log-likelihood."""

import torch
from torch import Tensor

from pyrossm.inference.em.q_function import Expectation, Residuals, analyse, times
from pyrossm.inference.objective import Point, Surface
from pyrossm.inference.optimise.lbfgs import Ascent
from pyrossm.inference.optimise.preconditioner import Terrain
from pyrossm.inference.optimise.trace import Ledger
from pyrossm.inference.pytree import take
from pyrossm.model.parameterisation.domains import Variances
from pyrossm.model.parameterisation.regressions import Regressions

_EXACT_ROUNDS = 200
_EXACT_GAIN = 1e-15


def m_step(
    surface: Surface, point: Point, exact: bool = True, expectation: Expectation | None = None
) -> Tensor:
    """The values (batch, size) after an M-step from the E-step at `point`.

    Where the maximum takes several rounds, `exact=False` stops after the first ones. Every round
    raises the expectation, so the likelihood still cannot fall. `expectation` is that E-step,
    if the caller has it already.
    """
    expectation, layout = expectation or Expectation(surface, point), surface.layout
    if _has_closed_form(expectation):
        # A new variance is the old one plus a correction, so a steeper fall would be all rounding,
        # and one to zero could never be undone.
        least = (surface.eps**0.6 * point.values).where(surface.regressions.variance, -torch.inf)
        return _closed_form(expectation, _EXACT_ROUNDS if exact else 1).maximum(least)
    problems = torch.arange(len(point.values), device=point.values.device)
    start = expectation.evaluate(point.coordinates, problems)
    ledger = Ledger(start)
    members, rounds = ledger.running(), _EXACT_ROUNDS if exact else 1
    ascent = Ascent(Terrain(expectation), ledger, _EXACT_GAIN, rounds, frozen=expectation.stuck())
    ascent.run(members, take(start, members))
    return layout.natural(ledger.coordinates)


def immovable(expectation: Expectation) -> Tensor:
    """The parameters (batch, size) that no M-step can move, as they act in a row without noise."""
    stuck = expectation.stuck()
    if stuck.any() and _has_closed_form(expectation):
        # The closed form does rescale a singular block that is one variance times a known matrix.
        for group in expectation.layout.groups:
            if type(group.domain) is Variances:
                stuck[:, group.at] &= expectation.origin[:, group.at] == 0
    return stuck


def _has_closed_form(expectation: Expectation) -> bool:
    layout = expectation.layout
    closed = not (layout.walls or layout.stationary or expectation.regressions.patterned)
    return closed and expectation.parts == 1 and expectation.penalty is None


def _closed_form(expectation: Expectation, rounds: int) -> Tensor:
    """Generalised least squares for the coefficients, then the covariances from the residuals.

    One round is the joint maximum unless the least-squares solution depends on the covariances.
    """
    regressions, layout = expectation.regressions, expectation.layout
    values, residuals = expectation.origin, dict(expectation.residuals)
    covariances = dict(expectation.covariances)
    for left in reversed(range(rounds if regressions.weights_matter else 1)):
        step, gain = _least_squares(regressions, values, residuals, covariances)
        for regression in regressions.with_coefficients:
            if regression.noise in layout.estimated or left:
                change = regressions.spread(regression, step)
                residuals[regression.field] = residuals[regression.field].moved(change)
        values = _covariances(regressions, values + step, residuals)
        if not (left and regressions.with_noise and (gain > _EXACT_GAIN).any()):
            break
        for regression in regressions.with_noise:
            covariances[regression.field] = layout.matrix(regression.noise, values)[:, 0]
    return values


def _least_squares(
    regressions: Regressions,
    values: Tensor,
    residuals: dict[str, Residuals],
    covariances: dict[str, Tensor],
) -> tuple[Tensor, Tensor]:
    """The step (batch, size) in the coefficients, within their bounds, and its slope."""
    step = torch.zeros_like(values)
    if regressions.normal is None:
        return step, step[:, 0]
    gradient, silent, sides = torch.zeros_like(values), torch.zeros_like(values), []
    for regression in regressions.with_coefficients:
        terms, sums = regression.coefficients, residuals[regression.field]
        cross, weights = sums.cross, covariances[regression.field]
        if regressions.weights_matter:
            noise = analyse(weights)
            cross, weights = times(noise.inverse, cross), noise.inverse
            silent.index_add_(1, terms.parameter, noise.silent[:, terms.row].to(values))
        else:
            ones = torch.ones_like(cross[..., 0])
            weights = ones if weights.ndim == 2 else torch.diag_embed(ones)
        regressions.collect(terms, cross, gradient)
        sides.append((weights, sums.gram))
    plain, layout = slice(regressions.plain), regressions.layout
    lower, upper = (
        (bound.to(values) - values).masked_fill(silent > 0, 0)[:, plain]
        for bound in (layout.lower, layout.upper)
    )
    step[:, plain] = regressions.normal.curvature(sides).maximise(gradient[:, plain], lower, upper)
    return step, torch.linalg.vecdot(step, gradient)


def _covariances(
    regressions: Regressions, values: Tensor, residuals: dict[str, Residuals]
) -> Tensor:
    """Each covariance parameter is the mean of the residual products that it governs.

    The expectation is unimodal in a lone variance, so its bounded maximum is the nearest point.
    """
    layout, total = regressions.layout, torch.zeros_like(values)
    for regression in regressions.with_noise:
        squares = residuals[regression.field].squares
        regressions.collect(layout.terms[regression.noise], squares, total, regression.dual)
    counts = torch.stack([residuals[r.field].steps for r in regressions.all], 1)
    freedom = counts @ regressions.multiplicity
    values = torch.where(freedom > 0, total / freedom, values)
    return values.clamp(layout.lower.to(values), layout.upper.to(values))
