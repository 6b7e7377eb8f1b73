"""The bounds and constraints that computed entries imply for their parameters."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrossm.model.parameterisation.constraints import ACTIVE
from pyrossm.model.parameterisation.domains import is_covariance
from pyrossm.model.parameterisation.grouping import (
    LARGEST_ROOT,
    Limit,
    block_labels,
    entry_bounds,
    in_computed_entries,
)
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.parameterisation.ranges import ANY, Range, range_of, under_root, variance_name
from pyrossm.model.spec.declaration import Declared
from pyrossm.model.spec.literals import COVARIANCES


def _ranges(parameterisation: Parameterisation) -> dict[str, Range]:
    sides = zip(parameterisation.lower.tolist(), parameterisation.upper.tolist(), strict=True)
    return dict(zip(parameterisation.names, sides, strict=True))


def _computed_entries(declared: Declared) -> Iterator[tuple[int, int, int]]:
    """Each one's row, column and first term."""
    at = np.flatnonzero(in_computed_entries(declared))
    for k in at[np.unique(declared.entry[at], return_index=True)[1]].tolist():
        yield int(declared.pattern.row[k]), int(declared.pattern.column[k]), k


def implied_lower(parameterisation: Parameterisation) -> Tensor:
    """The lower bounds (size,), with zero for a name that is a variance or stands under a root,
    unless it has bounds of its own."""
    ranges, covariates = _ranges(parameterisation), parameterisation.context.covariates
    written = [d for d in parameterisation.declared.values() if d.nonlinear and not d.function]
    names = {name for d in written for term in d.pattern.names for name in under_root(term)}
    variances = [
        d.linear(i, j)
        for d in written
        if d.name in COVARIANCES and not d.factor
        for i, j, _ in _computed_entries(d)
        if i == j
    ]
    while True:  # one variance can settle the next, as q does k in `k*q`
        for name in names & ranges.keys():
            if ranges[name][1] > 0 and not parameterisation.bounds_of(name):
                ranges[name] = max(ranges[name][0], 0.0), ranges[name][1]
        found = {own for form in variances if (own := variance_name(form, ranges, covariates))}
        if found <= names:
            return parameterisation.lower.new_tensor([low for low, _ in ranges.values()])
        names |= found


class Unproved(NamedTuple):
    """Bounds on computed entries, and blocks (matrix, rows) that must stay semi-definite."""

    limits: list[Limit]
    blocks: list[tuple[str, np.ndarray]]

    def enforced(self, declared: Declared, matrix: Tensor) -> Tensor:
        """A matrix (*batch, T, ...) with NaN for each member that breaks these in any row."""
        good, numbers = [], matrix.detach()
        for _, entry, lower, upper in (x for x in self.limits if x.matrix == declared.name):
            found = numbers.flatten(-len(declared.stored_shape))[..., entry]
            slack = ACTIVE * found.abs().amax(-1, keepdim=True)
            good.append((found >= lower - slack) & (found <= upper + slack))
        for rows in (rows.tolist() for name, rows in self.blocks if name == declared.name):
            tolerance = max(10 * ACTIVE, torch.finfo(matrix.dtype).eps ** 0.7)
            good.append(is_covariance(numbers[..., rows, :][..., rows], tolerance))
        if not good:
            return matrix
        valid = torch.cat(good, -1).all(-1)
        return matrix.where(valid.view(*valid.shape, *[1] * (matrix.ndim - valid.ndim)), math.nan)


def unproved(parameterisation: Parameterisation, covariates: Mapping[str, Range]) -> Unproved:
    """What does not follow from the parameters' bounds and these ranges of the covariates."""
    p, found = parameterisation, Unproved([], [])
    ranges = _ranges(p) | dict(covariates)
    for name, declared in ((k, d) for k, d in p.declared.items() if d.nonlinear):
        bounds = np.stack(entry_bounds(declared, p.stationary, p.context.continuous), 1)
        # A root that can only come close to 1 is kept from it by the likelihood.
        reach = np.where(abs(bounds) == LARGEST_ROOT, np.sign(bounds), bounds)
        product = declared.factor or (declared.function and declared.function.is_factor)
        whole = set()
        for i, j, k in _computed_entries(declared):
            if np.isfinite(bounds[k]).any():
                low, high = ANY if declared.function else range_of(declared.linear(i, j), ranges)
                low = max(low, 0) if product and i == j else low
                if low < reach[k, 0] or high > reach[k, 1]:
                    found.limits.append(Limit(name, int(declared.entry[k]), *bounds[k].tolist()))
            if name in COVARIANCES and i != j and not product:
                whole.add(i)
        if whole:
            label = block_labels(declared)
            found.blocks.extend(
                (name, np.flatnonzero(label == k)) for k in np.unique(label[[*whole]])
            )
    return found


def locations(parameterisation: Parameterisation) -> dict[int, tuple[int, float]]:
    """The parameters that are a place on a covariate's scale, as t0 is in `logistic(r*(t - t0))`.

    Each has that covariate's position, and the multiple of it that the parameter then equals.
    """
    names, covariates, found = parameterisation.names, parameterisation.context.covariates, {}
    terms = [term for d in parameterisation.declared.values() for term in d.pattern.names]
    while terms:
        for form in getattr(terms.pop(), "operands", ()):
            terms += form
            for name, covariate in itertools.product(
                sorted(form.keys() & names), sorted(form.keys() & covariates)
            ):
                if (multiple := -form[covariate] / form[name]) > 0:
                    found[names.index(name)] = covariates.index(covariate), multiple
    return found
