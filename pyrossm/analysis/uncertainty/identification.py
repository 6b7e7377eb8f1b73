"""Which combinations of the parameters the data can tell apart.

A direction that leaves the distribution of y unchanged is orthogonal to the score of every data
set, at a maximum or not. So the scores of a few simulated data sets reveal the null space of the
Fisher information to rounding error, where a Hessian would blur it with the optimiser's tolerance.
The first rows of a series identify nearly all that the whole does, and cost far less. With many
columns the scores are taken only in the few directions that `many_columns` leaves in doubt.
"""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from pyrossm.analysis.uncertainty import many_columns
from pyrossm.analysis.uncertainty.many_columns import Columns, columns_of
from pyrossm.analysis.uncertainty.problems import Problems, joined, once_per_fit
from pyrossm.inference.result import Estimate
from pyrossm.inference.starts.moving_averages import moving_averages
from pyrossm.kalman.devices import on_host
from pyrossm.model import memory
from pyrossm.model.interface import parameterisation_of
from pyrossm.model.options import seeded
from pyrossm.model.parameterisation.signs import sign_symmetries

FLAT = 1e-8
"""A direction is not identified if the scores along it are this small, in the parameters' units."""

INVOLVED = 1e-6
"""A quantity is not identified if it moves this much along such a direction."""

_DOUBTFUL = 1e-4
_SPARE = 6

_STIFF = 10
"""A unit is at most this many times the standard error that a stationary P0 alone would give."""


class Identification(NamedTuple):
    """Directions are in `units`: a step d changes the parameters by `units * d`.

    k directions were examined: all of them, or the `span` of a model with many columns.
    """

    units: Tensor  # (problems, size)
    root: Tensor  # (problems, k, size): among those, root' root has the information's null space
    flat: Tensor  # (problems, size, k): orthonormal columns that span it, or are zero
    rank: Tensor  # (problems,): the number of identified parameters

    @property
    def unidentified(self) -> Tensor:
        """(problems, size)."""
        return self.flat.norm(dim=2) > INVOLVED


@once_per_fit
def column_blocks(fit: Estimate) -> list[Columns]:
    """One for each problem of a fit with many columns, and none for any other fit."""
    if parameterisation_of(fit.model).size <= many_columns.FEWEST_PARAMETERS:
        return []
    problems, found = _off_unit_zeros(fit), []
    for row in range(len(problems.all)):
        if (columns := columns_of(problems, row)) is None:
            return []
        found.append(columns)
    return found


def identify(fit: Estimate, exact: bool = False) -> Identification:
    """With `exact`, every direction is examined even if the columns are many."""
    return _by_columns(fit) if not exact and column_blocks(fit) else _in_all_directions(fit)


@once_per_fit
def _by_columns(fit: Estimate) -> Identification:
    problems = _off_unit_zeros(fit)
    each = zip(problems.all[:, None], column_blocks(fit), strict=True)
    return joined([identify_at(problems, rows, columns) for rows, columns in each])


@once_per_fit
def _in_all_directions(fit: Estimate) -> Identification:
    problems = _off_unit_zeros(fit)
    size, device = problems.parameterisation.size, problems.values.device
    need = 32.0 * (len(problems.all) + 3) * size**2
    memory.require(need, device, "The information matrix", "Fit fewer series at a time.")
    generator = seeded(0, device)
    parts = [
        _identify(problems, rows, generator) for rows in problems.pieces(problems.all, 12 * size**2)
    ]
    return joined(parts)


def identify_at(problems: Problems, rows: Tensor, columns: Columns | None = None) -> Identification:
    """Of some of the problems, at whatever `values` they hold."""
    return _identify(problems, rows, seeded(0, rows.device), columns)


def _off_unit_zeros(fit: Estimate) -> Problems:
    """Where a moving average meets its mirror image the information is singular, although no other
    values give that distribution. So it is judged just inside the unit circle. The same goes for
    s in `s**2` at zero."""
    problems = Problems(fit)
    for block in moving_averages(problems.parameterisation):
        problems.values = block.off_circle(problems.values)
    if sign_symmetries(problems.parameterisation):
        units = problems.units(problems.likelihood.with_curvature(problems.values, problems.all))
        problems.values = problems.off_zero(problems.values, units)
    return problems


def _identify(
    problems: Problems, rows: Tensor, generator: Generator | None, columns: Columns | None = None
) -> Identification:
    parameterisation, values = problems.parameterisation, problems.values[rows]
    if not parameterisation.size:
        nothing = values[..., None][..., :0]
        return Identification(values, nothing, nothing, torch.zeros_like(rows))
    found = problems.likelihood.with_curvature(values, rows)
    units, stationary_curvature = problems.units(found), found.stationary_curvature
    normals = parameterisation.constraints.with_circle.circle_normals(values)
    if parameterisation.stationary:
        # Next to a unit root, P0 tells so much of a few directions that they would drown the rest.
        least = (_STIFF / stationary_curvature.abs()).nan_to_num(torch.inf, torch.inf)
        units = units.minimum(least.masked_fill(normals.any(1) | (least == 0), torch.inf))
    span = None if columns is None else columns.span(units[0])
    basis = torch.diag_embed(units) if span is None else units[..., None] * span
    inverse = on_host(torch.linalg.pinv, normals @ basis, rtol=1e-9)
    across = inverse @ (normals @ basis)
    along = basis - basis @ inverse @ (normals @ basis)
    # An exact spectral radius removes a direction, which is then neither flat nor counted.
    fixed = torch.zeros_like(across[:, :1])
    if parameterisation.constraints and parameterisation.constraints.exact:
        violation, gradients = parameterisation.constraints.measure(values)
        fixed = (gradients * parameterisation.constraints.held(violation)[..., None]).sum(
            1, keepdim=True
        )
        fixed = unit_rows(fixed @ basis)
    short = min(
        problems.steps,
        2 * parameterisation.states
        + parameterisation.state_inputs
        + parameterisation.obs_inputs
        + 8,
    )
    scores = _scores(problems, rows, along, basis.shape[2] + _SPARE, short, generator)
    strength, directions = spectrum(torch.cat([fixed, across, scores], 1))

    open_ = (strength[:, -1] < _DOUBTFUL) & ~problems.failed[rows] & (short < problems.steps)
    pending, count = open_.nonzero()[:, 0], _SPARE
    while len(pending):
        scores = _scores(problems, rows[pending], along[pending], count, problems.steps, generator)
        before = (strength[pending] > FLAT).sum(1)
        root = strength[pending, :, None] * directions[pending].mT
        strength[pending], directions[pending] = spectrum(torch.cat([root, scores], 1))
        # While nearly every new score adds to the rank, there may be more to find.
        pending = pending[(strength[pending] > FLAT).sum(1) - before > count - 3]
        count *= 2
    directions = directions if span is None else span @ directions
    return Identification(
        units,
        strength[..., None] * directions.mT,
        directions * (strength <= FLAT)[:, None],
        parameterisation.size - (strength <= FLAT).sum(1) - fixed.any(2).sum(1),
    )


def _scores(
    problems: Problems,
    rows: Tensor,
    basis: Tensor,
    count: int,
    steps: int,
    generator: Generator | None,
) -> Tensor:
    """(rows, count, k) in a `basis` (rows, size, k). A well determined direction has strength
    near one."""
    found = []
    for members in problems.pieces(rows.repeat_interleave(count), problems.numbers(steps)):
        part = problems.simulated(members, generator, steps)
        each = torch.arange(len(members)).to(members)
        statistics, score = part.statistics(problems.values[members], each)
        valid = (statistics.log_likelihood + score.sum(1)).isfinite()
        found.append(torch.where(valid[:, None], score, torch.nan))
    scores = torch.cat(found).unflatten(0, (-1, count)) @ basis
    if steps == problems.steps:
        # If no simulation has a density nothing is known to be flat, and the Hessian must judge.
        unknown = scores.isnan().flatten(1).all(1)
        scores[unknown] = scores[unknown].normal_(generator=generator)
    scores = scores.nan_to_num(0)
    scores = scores * math.sqrt(problems.steps / steps)
    typical = scores.square().mean(2, keepdim=True).sqrt().clamp(min=1)
    return scores / typical / math.sqrt(count)


def unit_rows(matrix: Tensor) -> Tensor:
    """Rows of length one; those that are zero or not finite become zero."""
    return (matrix / matrix.norm(dim=-1, keepdim=True)).nan_to_num(0, 0, 0)


def spectrum(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The singular values of a tall matrix, largest first, and its right vectors as columns."""
    _, strength, vectors = on_host(torch.linalg.svd, matrix, full_matrices=False)
    return strength, vectors.mT
