"""Which fits get their intervals from a reference posterior, and its draws for those."""

from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from pyrossm.analysis.options import one_of
from pyrossm.analysis.proposals import Proposal
from pyrossm.analysis.uncertainty.identification import identify_at
from pyrossm.analysis.uncertainty.importance import FULL, LIGHT, MEDIUM, importance_sample
from pyrossm.analysis.uncertainty.information import covariance_of
from pyrossm.analysis.uncertainty.problems import Problems, estimates, once_per_fit
from pyrossm.analysis.uncertainty.reference import Reference
from pyrossm.errors import ConfigError
from pyrossm.inference.result import Estimate
from pyrossm.inference.rotation import Symmetry
from pyrossm.inference.starts.data_summary import summarise
from pyrossm.inference.starts.points import starting_point
from pyrossm.kalman.devices import on_host
from pyrossm.model import memory
from pyrossm.model.interface import parameterisation_of
from pyrossm.model.parameterisation.signs import reported_lower

INTERVALS = ("auto", "posterior", "wald")

MOST_PARAMETERS = 16

_LEAST_CELLS, _CELLS_EACH, _CLEARANCE = 150, 20, 6
"""Wald intervals will do with this many observed cells, in all and for each parameter, if every
estimate is this many standard errors from its bounds."""

_SERIES_WORK, _FULL_WORK, _LIGHT_WORK = 5e4, 3e5, 1.2e6
"""What `auto` spends, in filter steps of a scalar model for one point of each problem: on one
problem, on all at full effort, and on all with less."""

_MEDIUM_PROBLEMS = 2000
"""Beyond so many, keeping and sorting the draws would cost more than making them."""

_OVERHEAD = 60
"""The steps that cost as much as drawing and weighing a point."""

_BY_ROW = 5
"""A step costs about this many times as much if its matrices must be computed for it."""


class Route(IntEnum):
    """How a problem's intervals are made: from draws, or by Wald's method for a reason."""

    SAMPLED = 0
    ASKED = 1
    LONG = 2
    NO_ESTIMATE = 3
    MANY_PARAMETERS = 4
    COSTLY = 5
    UNIDENTIFIED = 6
    POOR_WEIGHTS = 7
    EXACT_RADIUS = 8


_OBSTACLES = {
    Route.MANY_PARAMETERS: f"the model has more than {MOST_PARAMETERS} parameters",
    Route.COSTLY: "that would take much longer than the fit; `intervals` set to `posterior` draws "
    "them all the same",
    Route.UNIDENTIFIED: "the model is not identified",
    Route.POOR_WEIGHTS: "their importance weights were too uneven to trust; `nuts` does without",
    Route.EXACT_RADIUS: "none would have the exact spectral radius of A",
}


class Sample(NamedTuple):
    route: Tensor  # (problems,)
    values: Tensor  # (draws, the problems that were sampled, size), of equal weight

    @property
    def sampled(self) -> Tensor:
        return self.route == Route.SAMPLED

    @property
    def missed(self) -> Tensor:
        """The problems that needed draws and have none."""
        return self.route >= min(_OBSTACLES)

    def share(self, mask: Tensor) -> str:
        """Words such as ` in 3 of 20 fits`, or none if the mask holds them all."""
        return "" if mask.all() else f" in {int(mask.sum()):,} of {len(mask):,} fits"

    def warnings(self, instead: str, level: float = 0) -> list[str]:
        """One for each reason why draws were missed, with `instead` for what took their place, and
        one if they are too few for intervals of this `level`."""
        lines = [
            f"The intervals{self.share(self.route == route)} are {instead}, and may be too narrow "
            f"in a short series or near a bound. There are no posterior draws, because {why}."
            for route, why in _OBSTACLES.items()
            if (self.route == route).any()
        ]
        if self.sampled.any() and level > (most := 1 - 2 / (len(self.values) + 1)):
            lines.append(
                f"The intervals span all {len(self.values):,} draws, so their level is about "
                f"{most:.1%} and not {100 * level:g}%. Ask for a lower `level`."
            )
        return lines


def check_intervals(fit: Estimate, intervals: str, information: str) -> None:
    """Refuse a kind of interval that this fit cannot have."""
    one_of("kind of interval", intervals, INTERVALS)
    if intervals == "wald" and fit.posterior is not None:
        raise ConfigError(f"`intervals` is `wald`, but a fit by {fit.method} has a posterior's.")
    if intervals == "posterior" and fit.method == "map":
        raise ConfigError("`intervals` is `posterior`, but a fit by map has none: fit by `nuts`.")
    if intervals == "posterior" and information == "complete":
        raise ConfigError("The `complete` information gives Wald intervals: leave `intervals` out.")


def sample_for(fit: Estimate, intervals: str, information: str) -> Sample:
    """The draws behind the intervals of a fit that has no posterior of its own."""
    if intervals == "wald" or fit.method == "map" or information == "complete":
        values = estimates(fit)
        route = torch.full((len(values),), Route.ASKED, device=values.device)
        return Sample(route, values[None, :0])
    return reference_sample(fit, intervals == "posterior", 0)


@once_per_fit
def reference_sample(fit: Estimate, always: bool, seed: int) -> Sample:
    """Draws wherever they can be had if `always`, or else where they are needed and cheap."""
    problems = Problems(fit)
    parameterisation, size = problems.parameterisation, problems.parameterisation.size
    route = torch.full_like(problems.all, Route.SAMPLED)

    def divert(mask: Tensor | bool, reason: Route) -> None:
        route[(route == Route.SAMPLED) & mask] = reason

    divert(problems.failed, Route.NO_ESTIMATE)
    divert(not size, Route.NO_ESTIMATE)
    if not always:
        divert(_is_long(fit, problems), Route.LONG)
    divert(size > MOST_PARAMETERS, Route.MANY_PARAMETERS)
    divert(
        parameterisation.constraints.exact and parameterisation.constraints.radius is not None,
        Route.EXACT_RADIUS,
    )
    each = (
        problems.copies
        * problems.steps
        * parameterisation.states
        * (parameterisation.states + parameterisation.observed)
        / 2
    )
    follows = any(declared.covariates for declared in parameterisation.declared.values())
    each *= _BY_ROW if follows or parameterisation.context.continuous else 1
    work = (each + _OVERHEAD) * int((route == Route.SAMPLED).sum())
    divert(not always and (each > _SERIES_WORK or work > _LIGHT_WORK), Route.COSTLY)
    if not (route == Route.SAMPLED).any():
        return Sample(route, problems.values[None, :0])

    found, rows = covariance_of(fit, "observed"), problems.all[route == Route.SAMPLED]
    effort = FULL if work <= _FULL_WORK else MEDIUM if len(rows) <= _MEDIUM_PROBLEMS else LIGHT
    need = 24.0 * len(route) * effort.draws * size
    memory.require(need, rows.device, "Drawing the parameters", "Fit fewer series at a time.")
    values = found.values.new_empty(len(route), effort.draws, size)
    units, factor = found.units.clone(), found.factor.clone()

    def attempt(rows: Tensor, flat: Tensor) -> None:
        route[rows[flat]], rows = Route.UNIDENTIFIED, rows[~flat]
        if len(rows):
            target = Reference(problems, units)
            first = _first_proposal(target, rows, problems.values[rows], factor[rows])
            values[rows], effective = importance_sample(target, rows, first, effort, seed)
            route[rows] = torch.where(effective >= effort.least, Route.SAMPLED, Route.POOR_WEIGHTS)

    attempt(rows, found.unidentified[rows].any(1))
    # A short series' maximum is often a spike without shocks, far from the posterior's mass, or a
    # point at which alone the model is not identified.
    if len(again := rows[route[rows] != Route.SAMPLED]):
        problems.values = problems.values.index_copy(0, again, _guesses(problems, again))
        there = identify_at(problems, again)
        units[again] = there.units
        factor[again] = there.units[..., None] * on_host(torch.linalg.pinv, there.root)
        attempt(again, there.unidentified.any(1))
    rows = problems.all[route == Route.SAMPLED]
    values = values[rows].transpose(0, 1)
    if len(rows):
        rotated = Symmetry(parameterisation_of(fit.model)).align(
            values.cpu(), found.values[rows].cpu(), rows.cpu()
        )
        values = rotated.to(values)
    return Sample(route, values)


def _is_long(fit: Estimate, problems: Problems) -> Tensor:
    """Which problems have so much data that their likelihood is close to normal."""
    found, parameterisation = covariance_of(fit, "observed"), problems.parameterisation
    cells = torch.as_tensor(fit.n_obs).to(found.values).reshape(-1)
    gap = torch.minimum(
        found.values - reported_lower(parameterisation).to(cells),
        parameterisation.upper.to(cells) - found.values,
    )
    clear = (gap >= _CLEARANCE * found.errors) | (found.unidentified & ~found.boundary)
    return clear.all(1) & (cells >= max(_LEAST_CELLS, _CELLS_EACH * parameterisation.size))


def _guesses(problems: Problems, rows: Tensor) -> Tensor:
    """The plain starting values (rows, size) of a fit, which depend on the data alone."""
    likelihood, values = problems.likelihood, problems.values[rows]
    preset = values, torch.zeros_like(values, dtype=torch.bool)
    return starting_point(likelihood, summarise(likelihood, rows), rows, preset, 1, 0).values


def _first_proposal(target: Reference, rows: Tensor, values: Tensor, factor: Tensor) -> Proposal:
    """Wider than the normal approximation, which knows nothing of a parameter on a boundary."""
    both = torch.cat([factor, torch.diag_embed(target.units[rows])], 2)
    steps = _cholesky(both.mT.nan_to_num(0, 0, 0)).mT
    steps = torch.cat([steps, -steps], 1)
    centre = target.points(values[:, None], rows)
    whole, tangent = (
        (target.points(values[:, None] + length * steps, rows) - centre) / length
        for length in (1, 0.01)
    )
    # A root has no tangent at zero, and a whole step may come close to a mean's pole.
    moves = whole.where(whole.abs() < tangent.abs(), tangent).nan_to_num(0, 0, 0)
    return Proposal(centre[:, 0].cpu(), _cholesky(moves).cpu())


def _cholesky(rows: Tensor) -> Tensor:
    """The factor of rows' rows, which is unique, and so the same in any batch and in any units."""
    upper = on_host(torch.linalg.qr, rows).R
    return upper.mT * upper.diagonal(dim1=1, dim2=2).sign()[:, None]
