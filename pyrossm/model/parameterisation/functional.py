"""The parameterisation of a model with expressions, factors or functions.

Its linear entries are those of `LinearParameterisation`, and keep their closed forms. A parameter
that acts in any other entry is a plain bounded number.

Entries that follow covariates have a row for each step once `given` has supplied those. `system`
and `matrices` use all the rows. `matrix` and the constraints use a few reference rows: the first,
and those where the covariates are most extreme.
"""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from pyrossm.errors import DataError
from pyrossm.kalman.devices import has_values
from pyrossm.model.parameterisation.computed_matrix import ComputedMatrix, linear_part
from pyrossm.model.parameterisation.constraints import Constraints
from pyrossm.model.parameterisation.domains import Box
from pyrossm.model.parameterisation.grouping import (
    in_computed_entries,
)
from pyrossm.model.parameterisation.implied import implied_lower, unproved
from pyrossm.model.parameterisation.least_squares import LeastSquares
from pyrossm.model.parameterisation.linear import LinearParameterisation
from pyrossm.model.parameterisation.ranges import Range
from pyrossm.model.spec.declaration import Declared
from pyrossm.model.spec.literals import COVARIANCES
from pyrossm.model.spec.named import typical

_DIRECTIONS, _SPREAD_ROWS = 32, 8


class FunctionalParameterisation(LinearParameterisation):
    """See `ParameterMap` and `Parameterisation` for the attributes."""

    is_linear = False
    _covariates: Tensor | None = None  # (*batch, T, covariates), in float64 on the CPU
    _last: tuple[list[Tensor | None], Self] | None = None  # the arguments and result of `given`

    def _linear_part(self, declared: Declared) -> Declared:
        return linear_part(declared)

    def _complete(self) -> None:
        position = {name: k for k, name in enumerate(self.names)}
        self.computed = {
            name: ComputedMatrix(declared, position, self.context.covariates)
            for name, declared in self.declared.items()
            if declared.nonlinear
        }
        self._reference = self._rows = torch.ones(1, len(self.context.covariates)).double()
        self.dependence |= {name: matrix.dependence for name, matrix in self.computed.items()}
        for name, declared in self.declared.items():
            pairs, computed = self.dependence[name], declared.entry[in_computed_entries(declared)]
            # EM sees only a constant part of a noise that varies, which is exact for variances.
            full = name in COVARIANCES and not declared.diagonal_only
            joint = full and declared.covariates and np.triu(declared.support(), 1).any()
            self.nonlinear[
                pairs.parameter[torch.isin(pairs.entry, torch.from_numpy(computed)) | bool(joint)]
            ] = True
        self.lower = implied_lower(self)
        self.groups = [
            g._replace(domain=Box(self.lower[g.at], self.upper[g.at]))
            if type(g.domain) is Box
            else g
            for g in self.groups
        ]
        self._linear_constraints = self.limits, self.patterned
        self._find_constraints({})

    def _find_constraints(self, covariates: Mapping[str, Range]) -> None:
        """Add those that the bounds and these ranges of the covariates do not imply."""
        self._unproved = unproved(self, covariates)
        # The rows of one series must not constrain the parameters of another.
        shared = self._covariates is not None and self._covariates.ndim == 2
        searched = [k for k in self.estimated if shared or not self.declared[k].covariates]
        limits, blocks = self._linear_constraints
        self.limits = limits + [x for x in self._unproved.limits if x.matrix in searched]
        self.patterned = blocks + [x for x in self._unproved.blocks if x[0] in searched]

    # ---- covariates

    @property
    def has_rows(self) -> bool:
        return self._covariates is not None or not any(d.covariates for d in self.declared.values())

    def given(self, covariates: Tensor, gaps: Tensor | None, lengths: Tensor | None) -> Self:
        rows = (covariates, gaps, lengths)
        # A Pyro program is called many times with the same data.
        if self._last is not None and all(map(_same, rows, self._last[0])):
            return self._last[1]
        with torch.inference_mode(False):  # it may later meet autograd
            other = copy.copy(self)
            other._converted, other._last = {}, None
            other._take_rows(covariates, gaps, lengths)
            other._tensors_to(torch.float64, torch.device("cpu"))
            other.constraints = Constraints(other)
        if has_values(covariates) and not covariates.requires_grad:
            self._last = other._last = [x if x is None else x.clone() for x in rows], other
        return other

    def narrowed(self, lower: Tensor, upper: Tensor) -> Self:
        other = super().narrowed(lower, upper)
        other._last = None
        return other

    def _take_rows(self, covariates: Tensor, gaps: Tensor | None, lengths: Tensor | None) -> None:
        self.steps, self.batch_shape = covariates.shape[-2], self.known_batch
        if not any(declared.covariates for declared in self.declared.values()):
            return
        covariates = self._per_series(covariates.to("cpu", torch.float64, copy=True), 2)
        self._covariates, batch = covariates, tuple(covariates.shape[:-2])
        self.declared = {
            name: replace(declared, batch_shape=batch) if declared.covariates else declared
            for name, declared in self.declared.items()
        }
        rows = covariates.detach().flatten(0, -2)
        self._reference = rows[_reference_rows(rows.numpy())]
        ends = zip(rows.amin(0).tolist(), rows.amax(0).tolist(), strict=True)
        self._find_constraints(dict(zip(self.context.covariates, ends, strict=True)))

    def _per_series(self, x: Tensor, rank: int) -> Tensor:
        """x with the batch shape that all per-series parts share, if it has one of its own."""
        if x.ndim == rank:
            return x
        batch = tuple(np.broadcast_shapes(x.shape[:-rank], self.batch_shape))
        if self.batch_shape not in ((), batch):
            raise DataError(
                f"The covariates or times are for a batch of shape {batch}, but the per-series "
                f"matrices for {self.batch_shape}."
            )
        self.batch_shape = batch
        return x.expand(*batch, *x.shape[-rank:])

    def _tensors_to(self, dtype: torch.dtype, device: torch.device) -> None:
        super()._tensors_to(dtype, device)
        self.computed = {name: x.to(dtype, device) for name, x in self.computed.items()}
        self.dependence |= {name: matrix.dependence for name, matrix in self.computed.items()}
        rows = self._reference if self._covariates is None else self._covariates
        self._rows = rows.to(device, dtype)

    def head(self, steps: int) -> Self:
        other = super().head(steps)
        other._rows = self._rows[..., :steps, :]
        return other

    def reference_rows(self) -> Tensor:
        return self._reference.to(self.like)

    def row_by_row(self, name: str, values: Tensor) -> tuple[Self, Tensor]:
        if not self.declared[name].covariates:
            return self, values
        other = copy.copy(self)
        other._reference = self._reference.repeat(len(values), 1)[:, None]
        return other, values.repeat_interleave(len(self._reference), 0)

    def _own_rows(self, series: Tensor | None) -> Tensor:
        rows = self._rows
        return rows if series is None or rows.ndim == 2 else rows.flatten(0, -3)[series]

    # ---- values and matrices

    def matrix(self, name: str, values: Tensor) -> Tensor:
        if name not in self.computed:
            return super().matrix(name, values)
        return self.computed[name].matrix(values, self._reference.to(values))

    def on_all_rows(self, name: str, values: Tensor, series: Tensor | None = None) -> Tensor:
        if not self.declared[name].covariates:
            return super().on_all_rows(name, values, series)
        return self.computed[name].matrix(values, self._own_rows(series))

    def _matrices(self, values: Tensor, series: Tensor | None) -> dict[str, Tensor]:
        found = {name: self.on_all_rows(name, values, series) for name in self.declared}
        for name, declared in self.declared.items():
            if declared.covariates and self.has_rows:
                found[name] = self._unproved.enforced(declared, found[name])
        return found

    def derivatives(
        self, name: str, values: Tensor, series: Tensor | None = None, all_rows: bool = False
    ) -> tuple[Tensor, Tensor | None]:
        if name not in self.computed:
            return super().derivatives(name, values)
        rows = self._own_rows(series) if all_rows else self._reference.to(values)
        return self.computed[name].derivatives(values, rows)

    def jacobian(self, name: str, values: Tensor) -> Tensor:
        return self.derivatives(name, values)[0][..., 0, :]

    def _where_linear(self, name: str, each: Tensor) -> Tensor:
        """The weight (k,) of each pair's parameter, with NaN in a computed entry."""
        pairs, terms = self.dependence[name], self.terms[name]
        keys = pairs.entry * self.size + pairs.parameter
        at = torch.searchsorted(keys, terms.entry * self.size + terms.parameter)
        return each.new_full(keys.shape, math.nan).index_copy(0, at, terms.weight.to(each))

    def parameter_scales(self, name: str, sizes: Tensor) -> Tensor:
        if name not in self.computed:
            return super().parameter_scales(name, sizes)
        return sizes / self._where_linear(name, sizes).abs()

    def solve_entries(self, name: str, targets: Tensor) -> Tensor:
        if name not in self.computed:
            return super().solve_entries(name, targets)
        known = self.fixed[name].flatten()[self.dependence[name].entry]
        return (targets - known) / self._where_linear(name, targets)

    def sole_parameter(self, name: str) -> int | None:
        return None if name in self.computed else super().sole_parameter(name)

    def typical_values(self) -> Tensor:
        # They differ, since equal ones could make `a - b` a zero divisor or a saddle point.
        sizes = 0.5 + 0.2 * (np.arange(self.size) * 0.618 % 1)
        found = map(typical, self.lower.tolist(), self.upper.tolist(), sizes.tolist())
        computed = torch.zeros_like(self.nonlinear)
        for matrix in self.computed.values():
            computed[matrix.dependence.parameter] = True
        return self.like.new_tensor([*found]) * (computed & self.nonlinear)

    def nearest(self, targets: Mapping[str, Tensor], values: Tensor) -> tuple[Tensor, Tensor]:
        """The linear matrices decide their own parameters, and the others move the rest."""
        linear = {name: x for name, x in targets.items() if name not in self.computed}
        values, moved = super().nearest(linear, values)
        rest = {k: x for k, x in targets.items() if k in self.computed and k in self.estimated}
        if not rest:
            return values, moved
        shapes = {name: self.declared[name].stored_shape for name in rest}
        batch = torch.broadcast_shapes(
            values.shape[:-1], *(x.shape[: -len(shapes[name])] for name, x in rest.items())
        )
        rest = {k: x.expand(*batch, *shapes[k]).reshape(-1, 1, *shapes[k]) for k, x in rest.items()}
        values, moved = (x.expand(*batch, -1).reshape(-1, self.size) for x in (values, moved))
        reach = torch.zeros_like(values)
        for name, target in rest.items():
            pairs = self.dependence[name]
            reach.index_add_(
                1, pairs.parameter, (~target.flatten(1).isnan()).to(reach)[:, pairs.entry]
            )
        values = LeastSquares(self, rest).solve(values, (reach > 0) & ~moved, 100, 1e-4)
        return values.view(*batch, -1), (moved | (reach > 0)).view(*batch, -1)


def _same(new: Tensor | None, old: Tensor | None) -> bool:
    if new is None or old is None:
        return new is old
    alike = has_values(new) and (new.device, new.dtype) == (old.device, old.dtype)
    return alike and not new.requires_grad and new.equal(old)


def _reference_rows(rows: np.ndarray) -> list[int]:
    """The first of some rows (count, covariates), those furthest out, and a few between."""
    spread = rows.std(0)
    directions = np.eye(len(spread))
    if len(spread) > 1:
        more = np.random.default_rng(0).standard_normal((_DIRECTIONS // 2, len(spread)))
        directions = np.concatenate([directions, more])
    along = rows / np.where(spread > 0, spread, 1) @ directions.T
    between = np.argsort(along[:, 0])[np.linspace(0, len(rows) - 1, _SPREAD_ROWS).astype(int)]
    chosen = np.concatenate([[0], along.argmin(0), along.argmax(0), between])
    return chosen[np.sort(np.unique(rows[chosen], axis=0, return_index=True)[1])].tolist()
