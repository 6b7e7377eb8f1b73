"""The linear parameterisation: every matrix is a known part plus a sparse design times the values.

This is the form vec(M) = f + D m of Holmes (2013, Derivation of an EM algorithm for constrained and
unconstrained multivariate autoregressive state-space models), with one vector for all matrices so
that they can share names. The design is held as `Terms`, and is read only within `model`.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrossm.errors import ModelError
from pyrossm.kalman.devices import on_host
from pyrossm.kalman.linalg import under_torch_func
from pyrossm.kalman.types import MATRICES, DiffuseBlock
from pyrossm.model.parameterisation.constraints import Constraints
from pyrossm.model.parameterisation.grouping import (
    Beside,
    components,
    computed_parameters,
    group_parameters,
    reachable,
)
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.parameterisation.parameter_map import Dependence
from pyrossm.model.parameterisation.polynomials import Polynomial
from pyrossm.model.spec.computed import named_options
from pyrossm.model.spec.declaration import Declared
from pyrossm.model.spec.named import Context


class Terms(NamedTuple):
    """The estimated part of a matrix: `weight * values[parameter]` is added to each entry."""

    row: Tensor
    column: Tensor
    entry: Tensor  # the position in the flattened stored matrix
    parameter: Tensor
    weight: Tensor

    def dependence(self) -> Dependence:
        return Dependence(self.row, self.column, self.entry, self.parameter)


class LinearParameterisation(Parameterisation):
    """Every matrix as `fixed + design @ values`. It never changes, so models share it.

    Attributes are described in `ParameterMap` and `Parameterisation`.
    """

    def __init__(
        self, shapes: dict[str, tuple[int, ...]], declared: dict[str, Declared], context: Context
    ) -> None:
        self.shapes, self.declared, self.context = shapes, declared, context
        self.initial_time = context.initial_time
        self.observed, self.states = shapes["C"]
        self.state_inputs, self.obs_inputs = shapes["B"][1], shapes["D"][1]
        self.diffuse = self.declared["P0"].start.get("diffuse", ())
        self.stationary = self.declared["P0"].start.get("stationary", ())
        self.estimated = [name for name in MATRICES if self.declared[name].parameters]
        self.stationary_mean = self._stationary_mean()
        drift = self.declared["drift"]
        # The mean has a derivative in a drift that is zero.
        differentiated = drift.fixed.requires_grad or under_torch_func()
        self.drifting_start = bool(
            self.stationary_mean
            and (differentiated or drift.support()[list(self.stationary)].any())
        )
        sources = {
            "m0": ("A", "drift") * self.drifting_start,
            "P0": ("A", "Q") * bool(self.stationary),
        }
        self.derived = [name for name, own in sources.items() if set(own) & set(self.estimated)]
        self.restart = self._restart()
        self.steps = self.known_steps = self._steps()
        self.batch_shape = self.known_batch = self._batch_shape()

        names = _reading_order(declared, context)
        self.options = named_options(declared, context, names)
        self.parts = {name: self._linear_part(d) for name, d in declared.items()}
        number = {name: k for k, name in enumerate(names)}
        ids = {name: _parameter_ids(part, number) for name, part in self.parts.items()}
        grouping = group_parameters(self.parts, ids, names, self._beside(number))
        self.groups, self.limits = grouping.groups, grouping.limits
        self.patterned = grouping.patterned
        self.names = [names[k] for k in grouping.order]
        self.size = len(names)
        self.polynomials = [Polynomial(own, self.names) for own in context.polynomials]
        position = np.argsort(grouping.order)
        self.reading_order: list[int] = position.tolist()  # matrix by matrix, row by row
        self.terms = {name: _terms(d, position[ids[name]]) for name, d in self.parts.items()}
        self.dependence = {name: terms.dependence() for name, terms in self.terms.items()}
        self.fixed = {name: declared.fixed for name, declared in self.declared.items()}
        nothing = torch.zeros(0, dtype=torch.float64)
        self.lower = torch.cat([nothing, *(group.domain.lower for group in self.groups)])
        self.upper = torch.cat([nothing, *(group.domain.upper for group in self.groups)])
        self._runs = {
            name: run
            for name in self.estimated
            if not declared[name].nonlinear and (run := self._run(name))
        }
        self.nonlinear = torch.zeros(self.size, dtype=torch.bool)
        self._complete()
        self.constraints = Constraints(self)
        self._converted = {}

    def _linear_part(self, declared: Declared) -> Declared:
        return declared

    def _complete(self) -> None:
        """Add the computed entries, if there are any, before the constraints are gathered."""

    def _beside(self, number: dict[str, int]) -> Beside:
        bounds = {number[name]: own.bounds for name, own in self.options.items() if own.bounds}
        computed = {
            name: [number[x] for x in computed_parameters(declared)]
            for name, declared in self.declared.items()
            if declared.nonlinear
        }
        return Beside(bounds, computed, self.context.continuous)

    def _stationary_mean(self) -> tuple[int, ...]:
        m0 = self.declared["m0"]
        wanted = m0.start.get("stationary", ())
        if isinstance(m0.options.structure, str) and wanted and self.stationary:
            return self.stationary
        for state in sorted(set(wanted) - set(self.stationary)):
            raise ModelError(
                f"m0[{state}] is `stationary`, but P0 is not for that state. Declare both "
                "`stationary`, or give m0 a value."
            )
        return wanted

    def _restart(self) -> tuple[DiffuseBlock, ...]:
        A, diffuse = self.declared["A"], np.isin(np.arange(self.states), self.diffuse)
        if not self.diffuse or A.known_by_row or (under_torch_func() and "A" not in self.estimated):
            return ()
        links, terms = A.support(), A.pattern
        label = components(self.states, *np.nonzero(links & diffuse & diffuse[:, None]))
        among = diffuse[terms.row] & diffuse[terms.column]
        own = np.array([A.has_parameters(term) for term in terms.names], bool)[terms.term]
        estimated = label[terms.row[among & own]]
        blocks = []
        for first in np.setdiff1d(label[diffuse], label[links[~diffuse].any(0)]):
            at = np.flatnonzero(label == first)
            if first in estimated:
                blocks.append(DiffuseBlock(tuple(at.tolist())))
            elif first in label[terms.row[among]] or self.context.continuous:
                # Known, but one step may be long enough to lose a direction. Integrals lose none.
                inner = links[np.ix_(at, at)]
                if not self.context.continuous or reachable(inner).diagonal().any():
                    blocks.append(DiffuseBlock(tuple(at.tolist()), 1))
            elif wait := _wait_that_rounds(A.fixed[..., at, :][..., at]):
                blocks.append(DiffuseBlock(tuple(at.tolist()), wait))
        return tuple(blocks)

    def _run(self, name: str) -> slice | None:
        """The stretch of the values that is this matrix, if it is nothing more than that."""
        terms, fixed = self.terms[name], self.fixed[name]
        first, order = int(terms.parameter[0]), torch.arange(fixed.numel())
        whole = terms.entry.equal(order) and terms.parameter.equal(first + order)
        verbatim = whole and not fixed.any() and (terms.weight == 1).all()
        return slice(first, first + len(order)) if verbatim else None

    def _steps(self) -> int | None:
        """The number of time steps that the time-varying matrices cover, if there are any."""
        found = {
            name: declared.fixed.shape[-1 - len(declared.stored_shape)]
            for name, declared in self.declared.items()
            if declared.known_by_row
        }
        if len(set(found.values())) > 1:
            lengths = ", ".join(f"{name} has {steps}" for name, steps in found.items())
            raise ModelError(f"The time-varying matrices differ in their time steps: {lengths}.")
        return next(iter(found.values()), None)

    def _batch_shape(self) -> tuple[int, ...]:
        found = {name: d.batch_shape for name, d in self.declared.items() if d.batch_shape}
        if len(set(found.values())) > 1:
            shapes = ", ".join(f"{name} has {shape}" for name, shape in found.items())
            raise ModelError(f"The per-series matrices differ in their batch shapes: {shapes}.")
        return next(iter(found.values()), ())

    def _tensors_to(self, dtype: torch.dtype, device: torch.device) -> None:
        self.fixed = {name: d.fixed.to(device, dtype) for name, d in self.declared.items()}
        self.terms = {
            name: Terms._make(part.to(device) for part in terms)._replace(
                weight=torch.from_numpy(self.parts[name].pattern.weight).to(device, dtype)
            )
            for name, terms in self.terms.items()
        }
        self.dependence = {name: terms.dependence() for name, terms in self.terms.items()}
        self.nonlinear = self.nonlinear.to(device)

    def matrix(self, name: str, values: Tensor) -> Tensor:
        fixed = self.fixed[name]
        if name not in self.estimated:
            return fixed
        terms, batch = self.terms[name], values.shape[:-1] or (1,)
        if name in self._runs:
            return values[..., self._runs[name]].reshape(*batch, *fixed.shape[1:])
        if values.ndim == 1 and not under_torch_func():
            # Half the operations, but vmap has no rule for them.
            each = values.take(terms.parameter) * terms.weight
            return fixed.put(terms.entry, each, accumulate=True)
        each = (values.index_select(-1, terms.parameter) * terms.weight).reshape(*batch, -1)
        flat = fixed.reshape(-1).expand(*batch, -1).index_add(-1, terms.entry, each)
        return flat.reshape(*batch, *fixed.shape[1:])

    def jacobian(self, name: str, values: Tensor) -> Tensor:
        return self.terms[name].weight

    def derivatives(
        self, name: str, values: Tensor, series: Tensor | None = None, all_rows: bool = False
    ) -> tuple[Tensor, Tensor | None]:
        return self.terms[name].weight[None], None

    def parameter_scales(self, name: str, sizes: Tensor) -> Tensor:
        return sizes / self.terms[name].weight.abs()

    def solve_entries(self, name: str, targets: Tensor) -> Tensor:
        terms = self.terms[name]
        return (targets - self.fixed[name].flatten()[terms.entry]) / terms.weight

    def sole_parameter(self, name: str) -> int | None:
        terms, own = self.terms[name], self.parameters_of(name)
        if len(own) != 1 or (terms.weight != 1).any():
            return None
        return None if self.fixed[name].flatten()[terms.entry].any() else int(own)

    def entry_key(self, name: str, row: int, column: int) -> str:
        return str(self.declared[name].linear(row, column))

    def nearest(self, targets: Mapping[str, Tensor], values: Tensor) -> tuple[Tensor, Tensor]:
        targets = {name: target for name, target in targets.items() if name in self.estimated}
        ranks = {name: len(self.declared[name].stored_shape) for name in targets}
        batch = torch.broadcast_shapes(
            values.shape[:-1], *(target.shape[: -ranks[name]] for name, target in targets.items())
        )
        values = values.expand(*batch, self.size)
        rows = [
            self._equations(name, t.flatten(-ranks[name]), batch) for name, t in targets.items()
        ]
        if not rows:
            return values, torch.zeros_like(values, dtype=torch.bool)
        parameter, weight, wanted = (torch.cat(parts, -1) for parts in zip(*rows, strict=True))
        reach = torch.zeros_like(values).index_add(-1, parameter, weight.square())
        entries = [self.terms[name].entry for name in targets]
        if all(len(entry.unique()) == len(entry) for entry in entries):
            pull = torch.zeros_like(values).index_add(-1, parameter, weight * wanted)
            return torch.where(reach > 0, pull / reach, values), reach > 0
        shifts = np.cumsum([0, *(math.prod(self.declared[name].stored_shape) for name in targets)])
        slot = torch.cat([e + k for e, k in zip(entries, shifts, strict=False)])
        slot = slot.unique(return_inverse=True)[1]
        design = values.new_zeros(*batch, int(slot.max()) + 1, self.size)
        design[..., slot, parameter] = weight
        goal = values.new_zeros(design.shape[:-1])
        goal[..., slot] = wanted
        miss = goal[..., None] - design @ values[..., None]
        return values + (on_host(torch.linalg.pinv, design) @ miss)[..., 0], reach > 0

    def _equations(
        self, name: str, target: Tensor, batch: torch.Size
    ) -> tuple[Tensor, Tensor, Tensor]:
        terms = self.terms[name]
        wanted = (target - self.fixed[name].reshape(-1))[..., terms.entry].expand(*batch, -1)
        open_ = wanted.isnan()
        return terms.parameter, terms.weight * ~open_, wanted.masked_fill(open_, 0)


def _reading_order(declared: dict[str, Declared], context: Context) -> list[str]:
    """The parameters matrix by matrix, but any lag polynomials' first, and their shocks' last."""
    names = dict.fromkeys(name for d in declared.values() for name in d.parameters)
    if not context.polynomials:
        return list(names)
    first = dict.fromkeys(x for own in context.polynomials for x in own.names)
    return sorted(first | names, key=set(declared["Q"].parameters).__contains__)


def _wait_that_rounds(A: Tensor) -> int:
    """The power of A (..., n, n) that costs six digits, or 0 if it is singular or none does."""
    sizes = np.abs(np.linalg.eigvals(A.detach().cpu().numpy()))
    if sizes.min() < 1e-6:
        return 0
    rate = math.log(max(sizes.max(), 1) / min(sizes.min(), 1))
    return math.ceil(math.log(1e6) / rate) if rate > 1e-3 else 0


def _parameter_ids(declared: Declared, number: dict[str, int]) -> np.ndarray:
    """The parameter behind each term."""
    return np.array([number[name] for name in declared.pattern.names], int)[declared.pattern.term]


def _terms(declared: Declared, parameter: np.ndarray) -> Terms:
    pattern = declared.pattern
    parts = (pattern.row, pattern.column, declared.entry, parameter, pattern.weight)
    return Terms._make(torch.from_numpy(np.ascontiguousarray(part)) for part in parts)
