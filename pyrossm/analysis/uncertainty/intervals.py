"""Standard errors and intervals for parameters, matrices and any function of them."""

import math
from collections.abc import Callable
from functools import partial, reduce
from numbers import Real
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrossm.analysis.options import critical
from pyrossm.analysis.uncertainty.identification import INVOLVED
from pyrossm.analysis.uncertainty.information import Covariance, covariance_of, is_unsettled
from pyrossm.analysis.uncertainty.problems import estimates
from pyrossm.analysis.uncertainty.quantities import Function, Quantity, position, quantity
from pyrossm.analysis.uncertainty.sampling import Sample, check_intervals, sample_for
from pyrossm.errors import ConfigError
from pyrossm.inference.by_name import ByName
from pyrossm.inference.pytree import each, where_true
from pyrossm.inference.result import Estimate
from pyrossm.model import memory
from pyrossm.model.interface import parameterisation_of
from pyrossm.model.options import check_level
from pyrossm.model.parameterisation.grouping import isolated_states
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.parameterisation.signs import reported_lower
from pyrossm.model.spec.literals import COVARIANCES
from pyrossm.warning import warn

_STEP, _AT_ONCE = 1e-4, 16
_LONGEST = 3.0
"""Next to a bound the log scale explodes, so an arm is at most this many symmetric arms long."""


class Interval(NamedTuple):
    """Each field has the batch's dimensions, then those of the function's result."""

    estimate: Tensor
    standard_error: Tensor
    lower: Tensor
    upper: Tensor


def standard_errors(fit: Estimate, information: str = "observed") -> dict[str, Tensor]:
    """The standard error of every entry of `params`, with 0 for a fixed one.

    `Fit.standard_errors` documents the rest.
    """
    found, out = covariance_of(fit, information), {}
    parameterisation = parameterisation_of(fit.model).to(torch.float64, found.values.device)
    for name, value in fit.params.items():
        errors = _entry_errors(fit, parameterisation, name, found)
        if name in parameterisation.derived:
            tied = delta(fit, quantity(parameterisation, itemgetter(name), fit, (name,)), found)[1]
            inside = parameterisation.mask(
                parameterisation.stationary_mean if name == "m0" else parameterisation.stationary,
                tied,
            )
            errors = torch.where(
                (inside if name == "m0" else inside.outer(inside)) > 0, tied, errors
            )
        out[name] = errors.to(value).expand_as(value).contiguous()
    errors = found.errors.view(*fit.batch_shape, -1).to(fit.data.y)
    return ByName(out, parameterisation.names, errors)


def _entry_errors(
    fit: Estimate, parameterisation: Parameterisation, name: str, found: Covariance
) -> Tensor:
    """The standard errors of a matrix's entries by the delta method. They broadcast to its shape in
    `params`, with a row for each step if it follows covariates."""
    terms, declared = parameterisation.dependence[name], parameterisation.declared[name]
    if name not in parameterisation.estimated:
        return found.values.new_zeros(())
    entries, slot = terms.entry.unique(return_inverse=True)
    values = found.values.view(*fit.batch_shape, -1)
    first, second = parameterisation.derivatives(name, values, all_rows=True)
    # Each field gets a dimension for the rows.
    found = each(lambda x: x.view(*fit.batch_shape, 1, *x.shape[1:]), found)
    held = (found.boundary | found.noiseless)[..., terms.parameter]

    # A parameter with a remainder is alone in its entry.
    squares = torch.stack([found.units.square(), found.remainder.variance], -1)

    def summed(pairs: Tensor) -> Tensor:
        out = pairs.new_zeros(*pairs.shape[:-2], len(entries), pairs.shape[-1])
        return out.index_add_(-2, slot, pairs)

    def errors(slopes: Tensor, acts: Tensor) -> Tensor:
        error, flat, doubtful = (
            summed(directions[..., terms.parameter, :] * slopes[..., None]).norm(dim=-1)
            for directions in (found.factor, found.flat, found.doubtful)
        )
        size, rest = (
            summed(squares[..., terms.parameter, :] * slopes[..., None] ** 2).sqrt().unbind(-1)
        )
        error = error.hypot(rest)
        void = summed((acts & held).to(error)[..., None])[..., 0] > 0
        void = void | (flat > INVOLVED * size) | is_unsettled(doubtful, error)
        return error.masked_fill(void | found.failed[..., None], torch.nan)

    acts = first != 0 if second is None else (first != 0) | (second != 0)
    members = max(fit.batch_shape.numel(), first[..., 0, 0].numel())
    numbers = 8 * len(slot) * members * found.factor.shape[-1]
    rows = fit._resources.pieces(torch.arange(first.shape[-2], device=slot.device), numbers)
    error = torch.cat([errors(first[..., at, :], acts[..., at, :]) for at in rows], -2)
    error = error if declared.covariates else error[..., 0, :]
    out = error.new_zeros(*error.shape[:-1], math.prod(declared.stored_shape))
    out = out.index_copy(-1, entries, error).unflatten(-1, declared.stored_shape)
    return torch.diag_embed(out) if declared.diagonal_only else out


def gradients(
    fit: Estimate, function: Quantity, values: Tensor, directions: Tensor, inward: bool = False
) -> Tensor:
    """The length of the function's gradient among directions (problems, size, k).

    Differences serve any function, differentiable by torch or not. A change within rounding error
    counts as none. With `inward`, a side on which the function is not defined is ignored.
    """
    shape = (*fit.batch_shape, values.shape[1])
    centre = function(values.view(1, *shape))[0]
    total = torch.zeros_like(centre)
    steps = _STEP * directions[..., directions.any(1).any(0)].permute(2, 0, 1)
    for part in fit._resources.pieces(steps, 8 * centre.numel()):
        up, down = (function((values + sign * part).reshape(-1, *shape)) for sign in (1, -1))
        if inward:
            change = torch.fmax((up - centre).abs(), (down - centre).abs())
        else:
            change = (up - down).abs() / 2
        total += change.masked_fill(change <= 16 * 2.0**-52 * centre.abs(), 0).square().sum(0)
    return total.sqrt() / _STEP


def _sparse_gradients(length: Callable[[Tensor], Tensor], at: Tensor, like: Tensor) -> Tensor:
    """`gradients` among the columns `at` of a large matrix, on few of which most functions depend.

    `length` gives it among combinations (size, k) of the columns. `like` is (size,).
    """
    weights = like.new_zeros(len(like), len(at) if len(at) <= _AT_ONCE else 1)
    if len(at) <= _AT_ONCE:
        return length(weights.index_put((at, torch.arange(len(at)).to(at)), like.new_ones(())))
    # Irregular weights, so that no dependence cancels.
    weights[at, 0] = 1.5 + at.to(like).square().sin()
    if not (together := length(weights)).any():
        return together
    parts = (_sparse_gradients(length, part, like) for part in at.tensor_split(4))
    return reduce(torch.hypot, parts)


def delta(fit: Estimate, function: Quantity, found: Covariance) -> tuple[Tensor, Tensor]:
    """A quantity's estimate and its standard error by the delta method."""
    values = found.values
    estimate = function(values.view(1, *fit.batch_shape, values.shape[1]))[0]
    along, (root, measured, _) = partial(gradients, fit, function, values), found.remainder
    error = along(found.factor)
    if len(own := where_true(root.entries.any(2).any(0))):
        blocks = _sparse_gradients(lambda x: along(root.times(x)), own, values[0])
        if blocks.any():
            error = (error.square() + blocks.square() - along(measured).square()).sqrt()
    edges = found.units * (found.boundary | found.noiseless)
    leaning = along(found.flat) + _sparse_gradients(
        lambda x: along(edges[..., None] * x, True), where_true(edges.any(0)), values[0]
    )
    void = ~(leaning <= INVOLVED * error) | ~estimate.isfinite()
    void |= is_unsettled(along(found.doubtful), error)
    failed = found.failed.view((*fit.batch_shape, *[1] * (error.ndim - len(fit.batch_shape))))
    return estimate, error.masked_fill(void | failed, torch.nan)


def within(estimate: Tensor, arm: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """The interval that is symmetric in log(x - low) - log(high - x), for a half-width `arm`."""
    below, above = 1 / (estimate - low), 1 / (high - estimate)
    gradient = below + above
    growth = torch.expm1((gradient * arm).clamp(max=700))

    def reach(ahead: Tensor) -> Tensor:
        bent = torch.where(gradient > 0, growth / (gradient + ahead * growth), arm)
        return torch.where(gradient.isfinite(), bent, arm).minimum(_LONGEST * arm)

    return (estimate - reach(below)).maximum(low), (estimate + reach(above)).minimum(high)


def limits(parameterisation: Parameterisation) -> tuple[Tensor, Tensor]:
    """The parameters' bounds (size,), with those implied by stationarity or by fixed variances."""
    lower, upper = reported_lower(parameterisation).numpy(), parameterisation.upper.numpy().copy()
    for name in {"A", *COVARIANCES} & set(parameterisation.estimated):
        declared = parameterisation.declared[name]
        row, column, parameter = parameterisation.dependence[name].arrays()
        if declared.nonlinear or (name == "A" and parameterisation.context.continuous):
            continue
        if name == "A":
            own = np.isin(row, parameterisation.stationary) & isolated_states(declared)[row]
            reach = np.where(own & (row == column), 1.0, np.inf)
        elif declared.diagonal_only:
            continue
        else:
            fixed = parameterisation.fixed[name].detach().cpu().numpy()
            variances = fixed.reshape(declared.shape).diagonal().copy()
            variances[row[row == column]] = np.nan
            reach = np.sqrt(variances[row] * variances[column])
        entry = parameterisation.dependence[name].entry.cpu().numpy()
        alone = (np.bincount(entry)[entry] == 1) & np.isfinite(reach)
        targets = torch.from_numpy(np.stack([-reach, reach])).to(parameterisation.fixed[name])
        ends = parameterisation.solve_entries(name, targets).detach().cpu().numpy()[:, alone]
        parameter = parameter[alone]
        np.maximum.at(lower, parameter, ends.min(0))
        np.minimum.at(upper, parameter, ends.max(0))
    return torch.from_numpy(lower), torch.from_numpy(upper)


def quantiles(draws: Tensor, probabilities: tuple[float, ...]) -> list[Tensor]:
    """Along the first dimension, leaving out NaN. Draws may be infinite."""
    ordered, last = draws.sort(0).values, ((~draws.isnan()).sum(0, keepdim=True) - 1).clamp(min=0)
    out = []
    for probability in probabilities:
        at = last.to(draws) * probability
        low, high = (ordered.gather(0, k.long()) for k in (at.floor(), at.ceil()))
        between = low + at.frac() * (high - low)
        out.append(torch.where(low.isinf(), low, torch.where(high.isinf(), high, between))[0])
    return out


def percentile(estimate: Tensor, draws: Tensor, level: float) -> Interval:
    """The standard deviation and the central interval of draws, leaving out NaN."""
    tail, count = (1 - check_level(level)) / 2, (~draws.isnan()).sum(0)
    squares = (
        (draws - draws.nanmean(0)).square().nansum(0).masked_fill(draws.isinf().any(0), math.inf)
    )
    error = torch.where(count > 1, (squares / (count - 1)).sqrt(), torch.nan)
    return Interval(estimate, error, *quantiles(draws, (tail, 1 - tail)))


def at_draws(fit: Estimate, function: Quantity, sample: Sample) -> Tensor:
    """A quantity (draws, the problems that were sampled, ...) at each of the sample's draws."""
    values, rank = estimates(fit), len(fit.batch_shape)
    if rank and not parameterisation_of(fit.model).matrix_batch:
        return function(sample.values)
    # Known matrices that differ by series line up with the whole batch only.
    found = []
    for part in fit._resources.pieces(sample.values, 8 * values.numel()):
        whole = values.repeat(len(part), 1, 1)
        whole[:, sample.sampled] = part
        results = function(whole.view(len(part), *fit.batch_shape, -1))
        shape = len(part), len(values), *results.shape[1 + rank :]
        found.append(results.reshape(shape)[:, sample.sampled])
    return torch.cat(found)


def with_draws(wald: Interval, sample: Sample, draws: Tensor, level: float) -> Interval:
    """`wald` with the central interval of `draws` in the problems that were sampled, stretched to
    hold the estimate. `draws` are as from `at_draws`."""
    if not draws.numel():
        return wald
    # The k-th of n draws leaves k / (n + 1) below it on average, where `quantiles` counts fewer.
    tail = max((1 - level) / 2 * (len(draws) + 1) - 1, 0) / (len(draws) - 1)
    shape = len(sample.route), *draws.shape[2:]
    estimate, lower, upper = (x.reshape(shape).clone() for x in (wald.estimate, *wald[2:]))
    low, high = quantiles(draws, (tail, 1 - tail))
    lower[sample.sampled] = low.fmin(estimate[sample.sampled].where(~low.isnan(), low))
    upper[sample.sampled] = high.fmax(estimate[sample.sampled].where(~high.isnan(), high))
    return wald._replace(lower=lower.view_as(wald.lower), upper=upper.view_as(wald.upper))


def interval(
    fit: Estimate,
    function: Function,
    level: float = 0.95,
    information: str = "observed",
    bounds: tuple[float, float] | None = None,
    intervals: str = "auto",
) -> Interval:
    """The estimate, standard error and interval of any function of the parameters.

    `Fit.interval` documents the rest.
    """
    check_intervals(fit, intervals, information)
    values, arm = estimates(fit), critical(level)
    parameterisation = parameterisation_of(fit.model).to(torch.float64, values.device)
    evaluate = quantity(parameterisation, function, fit)
    low, high = _bounds(parameterisation_of(fit.model), function, bounds).to(values)
    with torch.no_grad():
        if (draws := posterior_draws(fit, information)) is not None:
            results = evaluate(draws)
            found = percentile(results.mean(0), results, level)
            return Interval._make(x.masked_fill(results.isnan().any(0), torch.nan) for x in found)
        estimate, error = delta(fit, evaluate, covariance_of(fit, information))
    for outside in estimate[(estimate < low) | (estimate > high)][:1]:
        raise ConfigError(f"The function is {outside:g} at the estimates, outside its `bounds`.")
    wald = Interval(estimate, error, *within(estimate, arm * error, low, high))
    sample = sample_for(fit, intervals, information)
    for line in sample.warnings("Wald's", level):
        warn(line)
    if not sample.sampled.any():
        return wald
    size = 32.0 * sample.values[..., 0].numel() * estimate.numel() / len(values)
    memory.require(size, values.device, "This interval", "Let the function return fewer numbers.")
    with torch.no_grad():
        draws = at_draws(fit, evaluate, sample).clamp(low, high)
    undefined = draws.isnan().double().mean(0)
    for share in undefined[(undefined > (1 - level) / 2) & (undefined < 1)].sort().values[-1:]:
        warn(
            f"The function is not defined at {share:.0%} of the parameters' plausible values. "
            "Its interval is that of the rest."
        )
    return with_draws(wald, sample, draws, level)


def posterior_draws(fit: Estimate, information: str) -> Tensor | None:
    """(draws, *batch, size), or None for a fit without a posterior."""
    posterior = fit.posterior
    if posterior is not None and information != "observed":
        raise ConfigError(f"`information` does not apply to a fit by {fit.method}: leave it out.")
    return None if posterior is None else posterior.values.flatten(0, 1).to(fit.data.y.device)


def _bounds(parameterisation: Parameterisation, function: Function, bounds: Any) -> Tensor:
    if bounds is None:
        if isinstance(function, str):
            return torch.stack(limits(parameterisation))[:, position(parameterisation, function)]
        bounds = -math.inf, math.inf
    pair = isinstance(bounds, tuple | list) and len(bounds) == 2
    if not pair or not all(isinstance(x, Real) for x in bounds) or not bounds[0] < bounds[1]:
        raise ConfigError(f"`bounds` is {bounds!r:.40}: give two numbers, the lower one first.")
    return torch.tensor(bounds, dtype=torch.float64)
