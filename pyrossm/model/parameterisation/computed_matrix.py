"""One matrix with entries that are not linear: `fixed + design @ terms(values, covariates)`."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from pyrossm.kalman.linalg import symmetric
from pyrossm.model.parameterisation.grouping import in_computed_entries
from pyrossm.model.parameterisation.parameter_map import Dependence
from pyrossm.model.parameterisation.terms import Computed, Formulas, FunctionResults
from pyrossm.model.spec.declaration import Declared
from pyrossm.model.spec.literals import COVARIANCES
from pyrossm.model.spec.structures import Pattern


def linear_part(declared: Declared) -> Declared:
    """The matrix with a known 1 in place of each computed entry, so that it has the same zeros."""
    if not declared.nonlinear:
        return declared
    gone, terms, fixed = in_computed_entries(declared), declared.pattern, declared.fixed.clone()
    fixed.view(-1)[declared.entry[gone]] = 1
    used, term = np.unique(terms.term[~gone], return_inverse=True)
    names = [terms.names[k] for k in used]
    pattern = Pattern(terms.row[~gone], terms.column[~gone], term, terms.weight[~gone], names)
    return replace(
        declared, fixed=fixed, pattern=pattern, covariates=(), function=None, factor=None
    )


class ComputedMatrix:
    """Methods take the values (..., size) and the covariates (..., t, covariates)."""

    def __init__(
        self, declared: Declared, parameters: Mapping[str, int], covariates: tuple[str, ...]
    ) -> None:
        kind = Formulas if declared.function is None else FunctionResults
        self.declared, pattern = declared, declared.pattern
        self.computed: Computed = kind(declared, parameters, covariates)
        # Each use of a term, with each of that term's derivatives, adds to one pair's derivative.
        order = np.argsort(self.computed.term, stable=True)
        counts = np.bincount(self.computed.term, minlength=len(pattern.names))
        use = np.repeat(np.arange(len(pattern.term)), counts[pattern.term])
        within = np.arange(len(use)) - np.searchsorted(use, use)
        derivative = order[(counts.cumsum() - counts)[pattern.term[use]] + within]
        keys = declared.entry[use] * len(parameters) + self.computed.parameter[derivative]
        _, first, pair = np.unique(keys, return_index=True, return_inverse=True)
        places = (x[use[first]] for x in (pattern.row, pattern.column, declared.entry))
        parts = (*places, self.computed.parameter[derivative[first]])
        self.dependence = Dependence._make(map(torch.from_numpy, parts))
        self._arrays = (declared.entry, pattern.term, pattern.weight, pair, derivative, use)
        self._convert(torch.float64, torch.device("cpu"))

    def _convert(self, dtype: torch.dtype, device: torch.device) -> None:
        entry, term, weight, pair, derivative, use = (
            torch.from_numpy(np.ascontiguousarray(x)).to(device) for x in self._arrays
        )
        self._fixed = self.declared.fixed.to(device, dtype).flatten()
        self._design = entry, term, weight.to(dtype)
        self._chain = pair, derivative, weight[use].to(dtype)
        self.dependence = Dependence._make(x.to(device) for x in self.dependence)

    def to(self, dtype: torch.dtype, device: torch.device) -> Self:
        other = copy.copy(self)
        other._convert(dtype, device)
        return other

    def matrix(self, values: Tensor, covariates: Tensor) -> Tensor:
        """(*batch, t, *stored shape), with at least one batch dimension."""
        (entry, term, weight), declared = self._design, self.declared
        each = self.computed.values(values, covariates).index_select(-1, term) * weight
        each = each if each.ndim > 2 else each[None]
        flat = self._fixed.expand(*each.shape[:-1], -1).index_add(-1, entry, each)
        matrix = flat.unflatten(-1, declared.stored_shape)
        whole = declared.function and declared.name in COVARIANCES and not declared.diagonal_only
        return symmetric(matrix) if whole else matrix

    def derivatives(self, values: Tensor, covariates: Tensor) -> tuple[Tensor, Tensor]:
        """The first and second derivatives (..., t, k), for each pair of `dependence`."""
        pair, derivative, weight = self._chain
        if not len(pair):
            return values[..., None, :0], values[..., None, :0]
        each = torch.stack(self.computed.derivatives(values, covariates))
        out = each.new_zeros(*each.shape[:-1], len(self.dependence.row))
        first, second = out.index_add_(-1, pair, each.index_select(-1, derivative) * weight)
        return first, second
