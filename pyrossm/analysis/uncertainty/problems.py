"""A fit as a flat batch of problems, which can be repeated, cut short, simulated and refitted.

Everything here is in float64, whatever the fit's precision.
"""

import copy
import math
from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from pyrossm import kalman
from pyrossm.errors import ModelError
from pyrossm.inference.objective import Likelihood, Penalty, ValueAndSums
from pyrossm.inference.optimise.chunks import search_all
from pyrossm.inference.optimise.multistart import Outcome
from pyrossm.inference.optimise.progress import Update
from pyrossm.inference.options import MAX_ITER, TOLERANCES, Settings
from pyrossm.inference.pytree import each
from pyrossm.inference.result import Estimate
from pyrossm.kalman import Data, System
from pyrossm.model.interface import parameterisation_of, values_of
from pyrossm.model.parameterisation.domains import Equicorrelated, SemiDefinite
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.parameterisation.signs import vanished

NOT_FITTED = ("no_density", "empty_column")
"""The statuses of a batch's member that still holds its starting values."""

NO_ESTIMATE = ("unbounded", *NOT_FITTED)
"""The statuses of a fit whose values estimate nothing."""

Result = TypeVar("Result")


def once_per_fit(function: Callable[..., Result]) -> Callable[..., Result]:
    """Remember `function(fit, *arguments)` for as long as the fit lives."""
    results: WeakKeyDictionary[Estimate, dict[tuple[Any, ...], Result]] = WeakKeyDictionary()

    @wraps(function)
    def remembered(fit: Estimate, *arguments: Any) -> Result:
        known = results.setdefault(fit, {})
        if arguments not in known:
            with torch.no_grad():
                known[arguments] = function(fit, *arguments)
        return known[arguments]

    return remembered


def joined(parts: list[Result]) -> Result:
    """Tensors, or named tuples of them, one after another. Zeros pad any that are narrower."""

    def join(*xs: Tensor) -> Tensor:
        shape = np.max([x.shape for x in xs], 0)
        widths = [[n for gap in (shape - x.shape)[:0:-1].tolist() for n in (0, gap)] for x in xs]
        return torch.cat(
            [pad(x, own) if any(own) else x for x, own in zip(xs, widths, strict=True)]
        )

    return parts[0] if len(parts) == 1 else each(join, *parts)


def as_field(x: Tensor, batch: torch.Size) -> Any:
    """One number for each problem, as the fields of a fit are: a tensor only for a batch."""
    return x.contiguous().view(batch) if batch else x.item()


def unfitted(fit: Estimate, statuses: tuple[str, ...] = NOT_FITTED) -> Tensor:
    """Which members of the batch have one of these statuses."""
    return torch.as_tensor(np.isin(fit.status, statuses), device=fit.data.y.device)


def groups_of(fit: Estimate) -> tuple[str, ...] | None:
    """The names of the batch's members, if they have any."""
    return fit.data.groups if (len(fit.data.groups or ()),) == fit.batch_shape else None


def estimates(fit: Estimate) -> Tensor:
    """The parameters (problems, size). Rounding to single precision moves them off their edges."""
    parameterisation, own = parameterisation_of(fit.model), values_of(fit.model).detach()
    own = own.expand(*fit.batch_shape, parameterisation.size).reshape(
        fit.batch_shape.numel(), parameterisation.size
    )
    values = own.double()
    for bound in (parameterisation.lower, parameterisation.upper):
        near = (own - bound.to(own)).abs() < 4 * torch.finfo(own.dtype).eps * own.abs()
        values = torch.where(near, bound.to(values), values)
    if own.dtype == values.dtype:
        return values
    for group in parameterisation.groups:
        if isinstance(group.domain, SemiDefinite | Equicorrelated):
            roots = group.domain.coordinates(own[:, group.at]).double()
            values[:, group.at] = group.domain.natural(roots)
    constraints = parameterisation.to(values.dtype, values.device).constraints
    return constraints.retract(values, values.square())[0] if constraints else values


def information_diagonal(likelihood: Likelihood, found: ValueAndSums) -> Tensor:
    """An approximation (batch, size) to it, from the result of `Likelihood.with_curvature`."""
    information = likelihood.regressions.information(found.statistics)
    if isinstance(found.dense_curvature, Tensor):
        information[:, likelihood.dense] = found.dense_curvature.diagonal(0, 1, 2)
    return information


class Problems:
    """A problem is one series, or all of them when pooled. `members` may repeat a problem."""

    def __init__(self, fit: Estimate) -> None:
        self.shape, self.values = fit.batch_shape, estimates(fit)
        data = fit.data.to(self.values)
        self.resources = fit._resources
        self.engine, self.pieces = fit._resources.engine, fit._resources.pieces
        self.likelihood = Likelihood(
            parameterisation_of(fit.model),
            data,
            fit.pool,
            self.engine,
            fit._resources.budget(fit.data.y.device) / 4,
            self.shape,
        )
        self.parameterisation: Parameterisation = self.likelihood.parameterisation
        self.steps, self.copies = data.steps, self.likelihood.series.shape[1]
        self.all = torch.arange(len(self.values), device=self.values.device)
        self.failed = unfitted(fit, NO_ESTIMATE).reshape(-1)

    def numbers(self, steps: int | None = None) -> int:
        """About how many numbers it takes to simulate one member."""
        width = self.parameterisation.states + self.parameterisation.observed
        return 8 * self.copies * ((steps or self.steps) + width) * width

    def units(self, found: ValueAndSums) -> Tensor:
        """About the standard error of each parameter if all the others were known."""
        information = information_diagonal(self.likelihood, found)
        return torch.where((information > 0) & information.isfinite(), information.rsqrt(), 1)

    def cut(self, members: Tensor, steps: int | None = None) -> Likelihood:
        """A likelihood with a problem for each member, on the first `steps` rows of its data."""
        whole, other = self.likelihood, copy.copy(self.likelihood)
        series = whole.series[members].flatten()
        y, u, v = (_rows(x[:, :steps], series).contiguous() for x in whole.data[:3])
        lengths = whole.data.lengths
        if lengths is not None:
            lengths = _rows(lengths, series).clamp(max=y.shape[1])
        other.data, other.known = Data(y, u, v, lengths), whole.known[series]
        other.series = torch.arange(len(series)).to(series).view(len(members), -1)
        other.shape = torch.Size([len(members)])
        if steps is not None and self.parameterisation.steps is not None:
            other.parameterisation = self.parameterisation.head(steps)
        return other

    def system(self, part: Likelihood, values: Tensor) -> tuple[System, Data]:
        """For an engine: every series of a `cut`, at its member's row of `values`."""
        own = part.known if self.parameterisation.batch_shape else None
        if own is None and (values == values[:1]).all():
            values = values[:1]
        else:
            values = values.repeat_interleave(self.copies, 0)
        y = part.data.y.expand(part.series.numel(), -1, -1)
        return part.parameterisation.system(values, own), part.data._replace(y=y)

    def simulated(
        self, members: Tensor, generator: Generator | None, steps: int | None = None
    ) -> Likelihood:
        """A `cut` whose observed cells are drawn from the fitted model."""
        part = self.cut(members, steps)
        system, data = self.system(part, self.values[members])
        if self.parameterisation.diffuse:
            first = self._first_states[members].flatten(0, 1)
            system = kalman.with_diffuse_start(system, data, self.engine, generator, first)
        y = kalman.simulate(system, data.u, data.v, generator, len(data.y))[2]
        part.data = data._replace(y=y.masked_fill(data.y.isnan(), math.nan).contiguous())
        return part

    @cached_property
    def _first_states(self) -> Tensor:
        """(problems, series, n). A diffuse state has no mean, so it starts at its estimate."""
        found = [
            kalman.marginals(
                *self.system(self.cut(rows), self.values[rows]), self.engine
            ).initial_mean
            for rows in self.pieces(self.all, self.numbers() * self.parameterisation.states)
        ]
        return torch.cat(found).unflatten(0, (-1, self.copies))

    def inside(self, values: Tensor, units: Tensor) -> Tensor:
        """A start near `values`, off any zero variance, where a root's gradient would vanish."""
        for group in self.parameterisation.groups:
            if group.at.start >= self.parameterisation.unfactored:
                own = values[:, group.at]
                variance = group.domain.lower.to(values) == 0
                room = (group.domain.upper.to(values) - own) / 2
                values = values.clone()
                values[:, group.at] = own + variance * (units[:, group.at] / 20).minimum(room)
        return self.off_zero(values, units)

    def off_zero(self, values: Tensor, units: Tensor) -> Tensor:
        """Values near these, at which no name such as s in `s**2` has `vanished`."""
        return torch.where(vanished(self.parameterisation, values, units), units / 4, values)


def _rows(x: Tensor, series: Tensor) -> Tensor:
    return x if len(x) == 1 else x[series]


def refittable(fit: Estimate, what: str) -> Problems:
    """The problems of a fit that is a maximum of the likelihood, or an error about `what`."""
    problems = Problems(fit)
    if fit.method not in ("em", "mle"):
        raise ModelError(
            f"{what} needs a fit by `em` or `mle`, and this one is by `{fit.method}`. "
            "`summary` and `interval` give its intervals."
        )
    if not fit.batch_shape and problems.failed.all():
        raise ModelError(f"{what} needs a maximum, and this fit has none. {fit.message}")
    if not problems.parameterisation.size:
        raise ModelError(f"{what} needs an estimated parameter, and this model has none.")
    return problems


def refit(
    part: Likelihood,
    start: Tensor,
    update: Update,
    penalty: Penalty | None = None,
    max_iter: int = MAX_ITER,
) -> Outcome:
    """Maximise from `start` (members, size) on every problem of a `cut`, as one batch."""
    part.penalty = penalty
    settings = Settings("mle", False, max_iter, TOLERANCES[torch.float64], 1, 0, 4 * part.budget)
    given = torch.ones_like(start, dtype=torch.bool)
    return search_all(part, settings, (start, given), update)
