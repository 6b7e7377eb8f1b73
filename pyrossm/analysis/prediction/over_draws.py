"""Every pair of a parameter draw and a series, as problems for the engines, on the chosen scale."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from pyrossm import kalman
from pyrossm.analysis.options import one_of
from pyrossm.analysis.prediction.transformed import integrated, rescaled, untransformed
from pyrossm.analysis.uncertainty.bootstraps import Bootstrap, bootstrap_of
from pyrossm.analysis.uncertainty.plausible import plausible_values, refitted_values
from pyrossm.analysis.uncertainty.problems import NO_ESTIMATE, unfitted
from pyrossm.errors import ConfigError
from pyrossm.inference.result import Estimate
from pyrossm.kalman import Data, Filtered, Marginals, System
from pyrossm.kalman.engines import has_lean_jobs, uses_compiled
from pyrossm.kalman.torch.filtering import gathered, intercept, times
from pyrossm.model import memory
from pyrossm.model.data.observations import broadcast
from pyrossm.model.interface import local_parameterisation, parameterisation_of, values_of
from pyrossm.model.labels.results import Labels
from pyrossm.model.no_density import no_density
from pyrossm.model.options import whole_number
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.parameterisation.validity import check_entries

SCALES = ("original", "model")
_DEFAULT_WORK, _FEWEST_DRAWS, _MOST_DRAWS = 10**7, 50, 1000

_Found = TypeVar("_Found", Marginals, Filtered)

Computation = Callable[[System, Data, Tensor], Sequence[Tensor]]
"""From some problems, and the series (members,) of each, to results of shape (members, ...)."""


def batch_of(fit: Estimate) -> tuple[int, ...]:
    """The shape of the batch of series, pooled or not."""
    return tuple(
        broadcast(fit.batch_shape, parameterisation_of(fit.model).batch_shape, fit.data.batch_shape)
    )


def parameter_draws(fit: Estimate, draws: Any, batch: tuple[int, ...]) -> Tensor:
    """The values (draws, ..., size) to average over, which broadcast against `batch`."""
    values = _draws(fit, draws)
    shared = (1,) * (len(batch) + 2 - values.ndim)
    return values.reshape(len(values), *shared, *values.shape[1:])


def _draws(fit: Estimate, draws: Any) -> Tensor:
    model, posterior = fit.model, fit.posterior
    estimates = values_of(model).detach()
    work = math.prod(batch_of(fit)) * fit.data.steps * (model.states**2 + model.observed)
    affordable = min(max(_DEFAULT_WORK // work, _FEWEST_DRAWS), _MOST_DRAWS)
    if isinstance(draws, Bootstrap):
        return _completed(fit, refitted_values(bootstrap_of(fit, draws, "draws")), estimates)
    if isinstance(draws, str):
        one_of("kind of `draws`", draws, ("posterior",))
        if fit.method == "map":
            raise ConfigError("`draws` is `posterior`, but a fit by map has none: fit by `nuts`.")
        if posterior is None and fit.n_params:
            values = plausible_values(fit, "Drawing the parameters")
            count = min(len(values), affordable)
            return _completed(fit, values[torch.arange(count) * len(values) // count], estimates)
        draws = None
    if draws is None and posterior is not None:
        draws = affordable
    if draws is None or not whole_number("draws", draws, 0):
        return estimates[None]
    if posterior is None:
        raise ConfigError(
            f"`draws` is {draws}, but a fit by `{fit.method}` has no posterior of its own to count "
            "draws from. Pass `draws='posterior'` or `draws=fit.bootstrap()`."
        )
    return posterior.thinned(min(draws, posterior.values.shape[:2].numel())).to(estimates)


def _completed(fit: Estimate, values: Tensor, estimates: Tensor) -> Tensor:
    """Draws in which a series without a maximum keeps its values in place of NaN."""
    missing = values.isnan().any(-1, keepdim=True)
    if (missing[0, ..., 0] & ~unfitted(fit, NO_ESTIMATE)).any():
        raise ConfigError("`draws` is a bootstrap in which every refit of a series failed.")
    return values.to(estimates).where(~missing, estimates)


def check_fitted_entries(parameterisation: Parameterisation, values: Tensor, void: Tensor) -> None:
    """`check_entries` at values (draws, ..., size), but not at those of a series that is `void`."""
    if parameterisation.is_linear or void.all():
        return
    values, void = values.detach().cpu().double(), void.cpu()
    if void.any():
        other = values.flatten(1, -2)[:, (~void).flatten().byte().argmax()]
        values = torch.where(void[..., None], other.view(len(values), *[1] * void.ndim, -1), values)
    lead = max(len(parameterisation.batch_shape) + 2 - values.ndim, 0)
    values = values[:, *[None] * lead]
    members = math.prod(broadcast(values.shape[1:-1], parameterisation.batch_shape))
    size = members * (parameterisation.steps or 1) * max(parameterisation.shapes["C"]) ** 2
    for part in memory.chunks(values, 64.0 * size, memory.SCRATCH):
        check_entries(parameterisation, part)


class OverDraws:
    """On the original scale the problems are those of the logged data, if there was a log.

    Attributes:
        shown: the data on the chosen scale.
        logs: how many times the problems' y is the log of `shown.y`.
        void: (*batch,), the series whose answers are NaN, because they were never fitted.
        dropped: how many more rows `shown` has than the model.
        integrates: whether the problems are those of the levels, and not of their differences.
    """

    def __init__(
        self,
        fit: Estimate,
        draws: Any = 0,
        scale: str = "model",
        only: Any = None,
        fitted: Estimate | None = None,
    ) -> None:
        """With `only`, one series is solved, and the answers' batch dimensions have size 1.
        `fitted` is the fit to draw the parameters from, if `fit` is a copy with further rows."""
        one_of("scale", scale, SCALES)
        self.model, self.batch = fit.model, batch_of(fit)
        self.resources, self.engine = fit._resources, fit._resources.engine
        self.values = parameter_draws(fitted or fit, draws, self.batch)
        self.data, self.shown = fit.data.flat(self.batch), fit.data
        self.logs, self.dropped, self.scaling = 0, 0, None
        if scale == "original" and fit.transform.steps:
            self.logs, *parts = fit.transform.linear_form()
            self.shown, self.dropped = untransformed(fit), fit.transform.dropped
            shape = (*self.batch, 1, self.model.observed)
            self.scaling = [torch.tensor(x).to(self.values).expand(shape) for x in parts]
        self.labels = Labels.of(self.shown, self.batch, fit.model)
        self.state_labels = Labels.of(fit.data, self.batch, fit.model).for_states(fit.model)
        self.integrates, self.void = self.dropped > 0, unfitted(fit).expand(self.batch)
        self.only = None if only is None else self.labels.member(only)

    @property
    def is_lean(self) -> bool:
        """Whether `smoothed`, `filtered` and the residuals surely keep no n x n matrix a row."""
        by_row = self.integrates or parameterisation_of(self.model).restart
        return not by_row and has_lean_jobs(self.engine, self.values.device, self.model.states)

    @torch.no_grad()
    def map(self, compute: Computation, job: str, extra: float = 0) -> list[Tensor]:
        """The answers, each (draws, *batch, ...). A problem needs `extra` more working numbers."""
        N, device = self.model.observed, self.values.device
        n = self.model.states + self.integrates * self.dropped * N
        each = self.labels.rows * (n * (3 * n + 2) * (1 + 2 * self.integrates) + N * (2 * n + 4))
        if self.is_lean:  # the kernel's tapes hold about the root of T rows
            rows = self.labels.rows
            each = 12 * rows * (n + N) + (4 * math.isqrt(rows) + 60) * n * (n + N)
        if not uses_compiled(self.engine, device):  # the torch engines keep every step's terms
            each += self.labels.rows * 20 * n * (n + N)
        if not (parameterisation := parameterisation_of(self.model)).is_linear:
            # Its matrices are made for each row, in continuous time through a series in A.
            terms = 60 if parameterisation.context.continuous else 4
            by_row = any(declared.time_varying for declared in parameterisation.declared.values())
            rows = parameterisation.steps or 0
            each += rows * (terms * n * n + 2 * N * (n + N) if by_row else 12 * n * n)
        advice = f"Use fewer rows, series or `draws`{', or the model scale' * self.integrates}."
        memory.require(8.0 * (each + extra), device, job, advice)
        count, batch = math.prod(self.batch), self.batch
        members = torch.arange(len(self.values) * count, device=device)
        if self.only is not None:
            members, batch = members[self.only :: count], (1,) * len(batch)
        answers: list[Tensor] = []
        for at in self.resources.pieces(torch.arange(len(members), device=device), each + extra):
            parts = compute(*self._problems(members[at]))
            if not answers:
                kept = sum(x[0].numel() for x in parts)
                memory.require(24.0 * len(members) * kept, device, job, advice)
                answers = [x.new_empty(len(members), *x.shape[1:]) for x in parts]
            for answer, part in zip(answers, parts, strict=True):
                answer[int(at[0]) : int(at[-1]) + 1] = part
        void = self.void.flatten()[members % count]
        for answer in filter(torch.is_floating_point, answers):
            answer[void] = math.nan
        return [x.view(len(self.values), *batch, *x.shape[1:]) for x in answers]

    def stop_at(self, ends: Tensor) -> None:
        """Only the rows before `ends` (series,) matter: without gaps, differences say it all."""
        if self.integrates:
            gaps = self.shown.y.isnan().any(-1).expand(*self.batch, -1).reshape(len(ends), -1)
            rows = torch.arange(gaps.shape[1], device=ends.device)
            self.integrates = bool((gaps & (rows < ends[:, None])).any())

    def levels(self, series: Tensor) -> Tensor:
        """The logged `shown` data of some series."""
        y = self._picked(self.shown.y, 2, series)
        for _ in range(self.logs):
            y = y.log()
        return y

    def _picked(self, x: Tensor, rank: int, series: Tensor) -> Tensor:
        rest = x.shape[x.ndim - rank :]
        return x.expand((*self.batch, *rest)).reshape(math.prod(self.batch), *rest)[series]

    def _problems(self, members: Tensor) -> tuple[System, Data, Tensor]:
        parameterisation, count = local_parameterisation(self.model), math.prod(self.batch)
        series = members % count
        values = self.values.expand(-1, *self.batch, -1).flatten(0, -2)[members]
        known = torch.arange(math.prod(parameterisation.batch_shape), device=members.device)
        system = parameterisation.system(
            values, self._picked(known.view(parameterisation.batch_shape), 0, series)
        )
        data = gathered(self.data._replace(index=series))
        if self.scaling is None:
            return system, data, series
        system = rescaled(system, *(self._picked(x, 2, series) for x in self.scaling))
        if self.integrates:
            return *integrated(system, data, self.levels(series)), series
        return system, data._replace(y=self.levels(series).diff(self.dropped, 1)), series

    def failures(self, system: System, data: Data, found: Tensor | None = None) -> Tensor:
        """Which problems have no density, given their log-likelihoods if they were `found`.

        In a batch they give NaN, and a single series is refused.
        """
        found = kalman.log_likelihood(system, data, self.engine) if found is None else found
        if not self.batch and found.isinf().any():
            check_fitted_entries(parameterisation_of(self.model), self.values, self.void)
            raise no_density(system, data, self.shown, self.engine)
        return found.isinf()

    def smoothed(self, system: System, data: Data, combinations: Tensor | None = None) -> Marginals:
        """`kalman.marginals` of some problems, with NaN for those that have no density."""
        return self._checked(
            system, data, kalman.marginals(system, data, self.engine, combinations)
        )

    def filtered(self, system: System, data: Data, rows: Tensor) -> Filtered:
        """`kalman.filtered` likewise."""
        return self._checked(system, data, kalman.filtered(system, data, rows, self.engine))

    def _checked(self, system: System, data: Data, found: _Found) -> _Found:
        if len(failed := self.failures(system, data, found.log_likelihood).nonzero()[:, 0]):
            return type(found)(*(x.index_fill(0, failed, math.nan) for x in found))
        return found


def signal(system: System, v: Tensor, mean: Tensor) -> Tensor:
    """C x + D v + offset, (b, T, N), at the states' mean."""
    return times(system.C, mean) + intercept(system.D, v, system.offset)


def variances(S: Tensor) -> Tensor:
    """The diagonal (b, t, d) of a covariance that may already be held as one."""
    return S if S.ndim == 3 else S.diagonal(dim1=-2, dim2=-1)
