"""Parametric and innovations bootstraps, with the replicates refitted as one batch."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from pyrossm import kalman
from pyrossm.analysis.options import one_of
from pyrossm.analysis.uncertainty.identification import INVOLVED, identify
from pyrossm.analysis.uncertainty.information_criteria import diffuse_count
from pyrossm.analysis.uncertainty.intervals import Interval, gradients, percentile
from pyrossm.analysis.uncertainty.notes import annotate
from pyrossm.analysis.uncertainty.problems import Problems, as_field, estimates, refit, refittable
from pyrossm.analysis.uncertainty.quantities import Function, Quantity, matrices, quantity
from pyrossm.analysis.uncertainty.resampling import InnovationsForm, resample
from pyrossm.analysis.uncertainty.summaries import (
    Correlations,
    Summary,
    assemble,
    parameter_columns,
)
from pyrossm.errors import ConfigError
from pyrossm.inference.by_name import ByName
from pyrossm.inference.objective import Likelihood
from pyrossm.inference.optimise.progress import progress_bar
from pyrossm.inference.optimise.trace import STATUS_NAMES, Status
from pyrossm.inference.result import Estimate
from pyrossm.inference.rotation import Symmetry
from pyrossm.kalman.devices import cpu_by_default
from pyrossm.kalman.diffuse_rank import smooth_with_infinities
from pyrossm.model import memory
from pyrossm.model.interface import is_differenced, parameterisation_of
from pyrossm.model.options import check_level, seeded, whole_number

KINDS = ("parametric", "innovations")


class StateErrors(NamedTuple):
    """The smoothed states, with a dimension in front for each of the data's."""

    mean: Tensor  # (..., T, n)
    cov: Tensor  # (..., T, n, n): if the estimates were the true parameters
    mse: Tensor  # (..., T, n, n): `cov` plus what the parameters' uncertainty adds


@cpu_by_default
class Bootstrap:
    """The estimates from many simulated data sets. Made by `fit.bootstrap`.

    Attributes:
        names: the parameters, in the order of the last dimension of `estimate` and `values`.
        estimate: the fit's own values, (*batch, parameters).
        values: (replicates, *batch, parameters), NaN where a replicate failed.
        status, converged: of each replicate, (replicates, *batch).
        failures: how many did not converge. They are left out, and `warnings` says so.
    """

    def __init__(
        self, fit: Estimate, problems: Problems, kind: str, values: Tensor, status: Tensor
    ) -> None:
        """`values` (replicates, problems, size) are in the parameterisation's order."""
        self._fit, self._problems = fit, problems
        self.kind, self.replicates = kind, len(values)
        parameterisation, shape = problems.parameterisation, (len(values), *problems.shape)
        self.converged = (status == Status.CONVERGED).view(shape)
        self.status = STATUS_NAMES[status.view(shape).cpu().numpy()]
        self.failures = as_field((status != Status.CONVERGED).sum(0), problems.shape)
        self._centre = problems.values.view(*problems.shape, -1)
        self._values = values.view(*shape, -1)
        self.names = [parameterisation.names[k] for k in parameterisation.reading_order]
        self.estimate = self._centre[..., parameterisation.reading_order]
        self.values = self._masked(self._values[..., parameterisation.reading_order])
        self.warnings = self._warnings()

    def _masked(self, results: Tensor) -> Tensor:
        room = (1,) * (results.ndim - self.converged.ndim)
        return results.where(self.converged.view(*self.converged.shape, *room), torch.nan)

    def _warnings(self) -> list[str]:
        words, counts = np.unique(self.status[self.status != "converged"], return_counts=True)
        tally = ", ".join(f"{count:,} {word}" for word, count in zip(words, counts, strict=True))
        text = (
            f"{counts.sum():,} of {self.status.size:,} replicates failed ({tally}) and are left "
            "out, which may understate the uncertainty."
        )
        return [text] if len(words) else []

    @cached_property
    def params(self) -> dict[str, Tensor]:
        """The replicates' matrices, each with the replicates in front of the fit's own shape."""
        found = matrices(self._problems.parameterisation, self._values, self._fit.pool)
        return ByName({k: self._masked(x) for k, x in found.items()}, self.names, self.values)

    @torch.no_grad()
    def _interval(self, function: Quantity, level: float) -> Interval:
        fit, values, known = self._fit, self._problems.values, identify(self._fit)
        results = function(self._values)
        found = percentile(function(self._centre[None])[0], self._masked(results), level)
        flat = gradients(fit, function, values, known.flat * known.units[..., None])
        void = (flat > INVOLVED * found.standard_error) | results.isnan().any(0)
        return Interval(found.estimate, *(x.masked_fill(void, torch.nan) for x in found[1:]))

    def interval(self, function: Function, level: float = 0.95) -> Interval:
        """The standard deviation and percentile interval of a function, as for `fit.interval`.

        They are NaN where the function is not identified, or is NaN in some replicate.
        """
        return self._interval(quantity(self._problems.parameterisation, function, self._fit), level)

    def standard_errors(self) -> dict[str, Tensor]:
        """The replicates' standard deviations shaped like `params`; NaN if not identified."""
        parameterisation, out = self._problems.parameterisation, {}
        for name, value in self._fit.params.items():
            out[name] = torch.zeros_like(value)
            if name in parameterisation.estimated or name in parameterisation.derived:
                error = self.interval(lambda p, name=name: p[name]).standard_error  # type: ignore[misc]
                out[name] += error.to(value)
        errors = self._interval(lambda values: values, 0.95).standard_error
        return ByName(out, parameterisation.names, errors.to(self._fit.data.y))

    def summary(self, level: float = 0.95) -> Summary:
        """The fit's summary, with the bootstrap's standard errors and percentile intervals."""
        fit = self._fit
        parameterisation = self._problems.parameterisation
        shape = self._problems.shape
        masks = {
            "no estimate": (~self.converged).all(0).view(-1, 1).expand(-1, parameterisation.size),
            "not identified": identify(fit).unidentified,
            "estimate on boundary": fit._on_boundary.reshape(-1, parameterisation.size),
        }
        notes, warnings = annotate(parameterisation, masks, bool(shape))
        fields = self._interval(lambda values: values, level)._asdict()
        columns = parameter_columns(
            shape, parameterisation.names, parameterisation.reading_order, **fields, note=notes
        )
        correlations = Correlations(parameterisation)
        table = correlations.tabulate(shape, **self._interval(correlations, level)._asdict())
        how = (
            f"Standard errors and {100 * check_level(level):g}% percentile intervals from "
            f"{self.replicates:,} {self.kind} bootstrap replicates"
        )
        return assemble(fit, columns, table, level, how, self.warnings + warnings)

    @torch.no_grad()
    def aic(self) -> Any:
        """Cavanaugh and Shumway's AICb, on the scale of `criteria()["aic"]`.

        Its penalty is twice the mean deviance that the replicates' estimates lose on the real data.
        """
        problems = self._problems
        values = torch.cat([self._centre[None], self._values]).flatten(0, -2)
        members = problems.all.repeat(self.replicates + 1)
        objective_values = [
            problems.likelihood.statistics(values[at], members[at])[0].log_likelihood
            for at in problems.pieces(torch.arange(len(members)).to(members), problems.numbers(1))
        ]
        deviances = -2 * torch.cat(objective_values).view(-1, *problems.shape)
        loss = self._masked(deviances[1:] - deviances[0]).nanmean(0)
        diffuse = diffuse_count(problems) * (not is_differenced(self._fit.model))
        return as_field(deviances[0] + 2 * loss + 2 * diffuse, problems.shape)

    @torch.no_grad()
    def states(self) -> StateErrors:
        """The smoothed states, and their mean squared error with parameter uncertainty.

        That adds to `cov` the mean square by which the smoothed states of the real data move when
        a replicate's estimates replace the fit's.
        """
        problems, n = self._problems, self._problems.parameterisation.states
        size = 24.0 * problems.likelihood.series.numel() * problems.steps * n * n
        memory.require(size, problems.all.device, "Smoothing", "Fit fewer series at a time.")
        mean = problems.values.new_empty(len(problems.all), problems.copies, problems.steps, n)
        cov = mean.new_empty(*mean.shape, n)
        for member in problems.pieces(problems.all, problems.numbers() * n):
            system = problems.system(problems.cut(member), problems.values[member])
            own = smooth_with_infinities(*system, problems.engine)
            mean[member], cov[member] = (x.unflatten(0, (-1, problems.copies)) for x in own[:2])
        converged, total = self.converged.view(self.replicates, -1), torch.zeros_like(cov)
        values = self._values.view(*converged.shape, -1)
        for pairs in problems.pieces(converged.nonzero(), problems.numbers() * n):
            replicate, member = pairs.T
            refit = problems.system(problems.cut(member), values[replicate, member])
            other = kalman.smooth(*refit, problems.engine)
            shift = other.mean.unflatten(0, (-1, problems.copies)) - mean[member]
            total.index_add_(0, member, shift[..., None] * shift[..., None, :])
        mse = total.div_(converged.sum(0).view(-1, 1, 1, 1, 1)).add_(cov)
        shape = problems.likelihood.series_shape
        return StateErrors(*(x.reshape(*shape, *x.shape[2:]) for x in (mean, cov, mse)))

    def __repr__(self) -> str:
        return repr(self.summary())


def bootstrap_of(fit: Estimate, given: Any, option: str) -> Bootstrap:
    """`given`, if it was made from these estimates."""
    if not isinstance(given, Bootstrap):
        raise ConfigError(f"`{option}` is {given!r:.40}: give the result of `fit.bootstrap()`.")
    own, theirs = estimates(fit), given._problems
    if theirs.parameterisation.names != parameterisation_of(fit.model).names or not own.equal(
        theirs.values.to(own)
    ):
        raise ConfigError(f"`{option}` is not a bootstrap of this fit.")
    return given


def bootstrap(
    fit: Estimate,
    replicates: int = 200,
    kind: str = "parametric",
    seed: int | None = 0,
    progress: bool | None = None,
) -> Bootstrap:
    """Simulate data sets like the real one and refit them all, starting from the estimates.

    `Fit.bootstrap` documents the rest.
    """
    replicates = whole_number("replicates", replicates, 2)
    one_of("bootstrap", kind, KINDS)
    return refit_replicates(fit, refittable(fit, "A bootstrap"), replicates, kind, seed, progress)


@torch.no_grad()
def refit_replicates(
    fit: Estimate,
    problems: Problems,
    replicates: int,
    kind: str,
    seed: int | None,
    progress: bool | None = None,
) -> Bootstrap:
    """`bootstrap` without its checks. The problems marked as `failed` are skipped."""
    (count, size), device = problems.values.shape, problems.values.device
    memory.require(48.0 * replicates * count * size, device, "This bootstrap", "Use fewer.")
    start = problems.inside(problems.values, identify(fit).units)
    values = problems.values.repeat(replicates, 1, 1)
    # A fit without a maximum passes its status on to its replicates.
    own = [getattr(Status, str(word).upper()) for word in np.asarray(fit.status).flat]
    status = torch.tensor(own, device=device).repeat(replicates, 1)
    done, total = 0, replicates * int((~problems.failed).sum())
    with progress_bar("Bootstrap", progress) as update:
        for numbers, rows, part in _data_sets(problems, replicates, kind, seeded(seed, device)):
            share, at = len(part.series), (numbers[:, None], rows)

            def report(state: Any, done: int = done, share: int = share) -> None:
                update(lambda: ((done + share * state()[0]) / total, f"{total:,} replicates"))

            outcome = refit(part, start[rows].repeat(len(numbers), 1), report)
            values[at] = problems.parameterisation.natural(outcome.coordinates).view(
                len(numbers), -1, size
            )
            status[at], done = outcome.status.view(len(numbers), -1), done + share
    # A failed replicate holds the estimates, so that any function can be evaluated there.
    values = values.where((status == Status.CONVERGED)[..., None], problems.values)
    values = Symmetry(parameterisation_of(fit.model)).align(
        values.cpu(), problems.values.cpu(), problems.all.cpu()
    )
    return Bootstrap(fit, problems, kind, values.to(device), status)


def _data_sets(
    problems: Problems, replicates: int, kind: str, generator: Generator | None
) -> Iterator[tuple[Tensor, Tensor, Likelihood]]:
    """Some replicates' numbers, some problems, and a likelihood with a problem for each pair."""
    parameterisation, each = problems.parameterisation, problems.numbers()
    form = (
        each * (parameterisation.states + parameterisation.observed)
        if kind == "innovations"
        else each
    )
    advice = "Use the `parametric` bootstrap, or fewer series."
    memory.require(8.0 * form, problems.all.device, "This bootstrap", advice)
    for rows in problems.pieces(problems.all[~problems.failed], form):
        if kind == "innovations":
            real = InnovationsForm(*problems.system(problems.cut(rows), problems.values[rows]))
            pooled = real.standardised.reshape(len(rows), -1, parameterisation.observed)
        for numbers in problems.pieces(torch.arange(replicates).to(rows), each * len(rows)):
            members = rows.repeat(len(numbers))
            if kind == "parametric":
                part = problems.simulated(members, generator)
            else:
                drawn = resample(pooled, len(numbers), generator).view(len(numbers), *real.y.shape)
                part = problems.cut(members)
                part.data = part.data._replace(y=real.data(drawn).flatten(0, 1).contiguous())
            yield numbers, rows, part
