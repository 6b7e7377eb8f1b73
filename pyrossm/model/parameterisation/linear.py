"""The whole declaration as one linear map from a vector of parameters to the matrices."""

import copy
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrossm.errors import ModelError
from pyrossm.kalman import System, lyapunov
from pyrossm.kalman.linalg import under_torch_func
from pyrossm.kalman.types import MATRICES, Block
from pyrossm.model.options import require_float64
from pyrossm.model.parameterisation.constraints import Constraints
from pyrossm.model.parameterisation.grouping import components, group_parameters
from pyrossm.model.spec.declaration import Declared, declare


class Terms(NamedTuple):
    """The estimated part of a matrix: `weight * values[parameter]` is added to each entry."""

    row: Tensor
    column: Tensor
    entry: Tensor  # the position in the flattened stored matrix
    parameter: Tensor
    weight: Tensor


def matrix_shapes(n: int, N: int, state_inputs: int, obs_inputs: int) -> dict[str, tuple[int, ...]]:
    shapes = [(n, n), (n, state_inputs), (n,), (n, n), (N, n), (N, obs_inputs), (N,), (N, N)]
    return dict(zip(MATRICES, [*shapes, (n,), (n, n)], strict=True))


class LinearParameterisation:
    """Every matrix as `fixed + design @ values`. It never changes, so models share it.

    `values` always has shape (..., size), with parameters on their natural scale in the order of
    `names`. The literal of m0 may be None, for the stationary mean where P0 is stationary and
    zero elsewhere.

    Attributes:
        diffuse, stationary: the states whose P0 is declared so.
        stationary_mean: those of the stationary states whose m0 is (I - A)^-1 drift.
        drifting_start: whether that mean can be other than zero.
        restart: the blocks of diffuse states whose A is estimated or has a root off the unit
            circle; see `kalman.restart`.
        derived: which of m0 and P0 follow from estimated entries of other matrices.
    """

    def __init__(
        self, shapes: dict[str, tuple[int, ...]], literals: Mapping[str, Any], initial_time: int
    ) -> None:
        self.shapes, self.initial_time = shapes, initial_time
        self.observed, self.states = shapes["C"]
        self.state_inputs, self.obs_inputs = shapes["B"][1], shapes["D"][1]
        self.declared = _declare_all(shapes, literals)
        self.diffuse = self.declared["P0"].start.get("diffuse", ())
        self.stationary = self.declared["P0"].start.get("stationary", ())
        self.estimated = [name for name in MATRICES if self.declared[name].pattern.names]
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
        self.steps = self._steps()
        self.batch_shape = self._batch_shape()

        seen: dict[str, int] = {}
        ids = {name: _parameter_ids(declared, seen) for name, declared in self.declared.items()}
        names = list(seen)
        grouping = group_parameters(self.declared, ids, names)
        self.groups, self.limits = grouping.groups, grouping.limits
        self.patterned = grouping.patterned
        self.names = [names[k] for k in grouping.order]
        self.size = len(names)
        position = np.argsort(grouping.order)
        self.reading_order: list[int] = position.tolist()  # matrix by matrix, row by row
        self.terms = {name: _terms(d, position[ids[name]]) for name, d in self.declared.items()}
        self.fixed = {name: declared.fixed for name, declared in self.declared.items()}
        nothing = torch.zeros(0, dtype=torch.float64)
        self.lower = torch.cat([nothing, *(group.domain.lower for group in self.groups)])
        self.upper = torch.cat([nothing, *(group.domain.upper for group in self.groups)])
        self._runs = {name: run for name in self.estimated if (run := self._run(name))}
        self.constraints = Constraints(self)
        self._converted: dict[tuple[torch.dtype, torch.device], LinearParameterisation] = {}

    def __deepcopy__(self, memo: dict[int, Any]) -> "LinearParameterisation":
        return self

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

    def _restart(self) -> tuple[Block, ...]:
        A, diffuse = self.declared["A"], np.isin(np.arange(self.states), self.diffuse)
        if not self.diffuse or A.time_varying or (under_torch_func() and "A" not in self.estimated):
            return ()
        links, terms = A.support(), A.pattern
        label = components(self.states, *np.nonzero(links & diffuse & diffuse[:, None]))
        estimated = label[terms.row[diffuse[terms.row] & diffuse[terms.column]]]
        blocks = []
        for first in np.setdiff1d(label[diffuse], label[links[~diffuse].any(0)]):
            at = np.flatnonzero(label == first)
            if first in estimated:
                blocks.append(Block(tuple(at.tolist())))
            elif wait := _wait_that_rounds(A.fixed[..., at, :][..., at]):
                blocks.append(Block(tuple(at.tolist()), wait))
        return tuple(blocks)

    def _run(self, name: str) -> slice | None:
        """The stretch of the values that is this matrix, if it is nothing more than that."""
        terms, fixed = self.terms[name], self.fixed[name]
        first, order = int(terms.parameter[0]), torch.arange(fixed.numel())
        whole = terms.entry.equal(order) and terms.parameter.equal(first + order)
        plain = whole and not fixed.any() and (terms.weight == 1).all()
        return slice(first, first + len(order)) if plain else None

    def _steps(self) -> int | None:
        """The number of time steps that the time-varying matrices cover, if there are any."""
        found = {
            name: declared.fixed.shape[-1 - len(declared.stored_shape)]
            for name, declared in self.declared.items()
            if declared.time_varying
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

    def to(self, dtype: torch.dtype, device: torch.device) -> "LinearParameterisation":
        """This layout with its tensors converted, always from the float64 originals."""
        if (dtype, device) not in self._converted:
            self._converted[dtype, device] = self._convert(dtype, device)
        return self._converted[dtype, device]

    @torch.inference_mode(False)  # the result is kept, and may later meet autograd
    def _convert(self, dtype: torch.dtype, device: torch.device) -> "LinearParameterisation":
        require_float64(device)
        other = copy.copy(self)
        other.fixed = {name: d.fixed.to(device, dtype) for name, d in self.declared.items()}
        other.terms = {
            name: Terms._make(part.to(device) for part in terms)._replace(
                weight=torch.from_numpy(self.declared[name].pattern.weight).to(device, dtype)
            )
            for name, terms in self.terms.items()
        }
        other.constraints = Constraints(other)
        return other

    def natural(self, coordinates: Tensor) -> Tensor:
        """The values at the given coordinates; see `domains`."""
        parts = [group.domain.natural(coordinates[..., group.at]) for group in self.groups]
        return torch.cat(parts, -1) if parts else coordinates

    def coordinates(self, values: Tensor) -> Tensor:
        parts = [group.domain.coordinates(values[..., group.at]) for group in self.groups]
        return torch.cat(parts, -1) if parts else values

    def matrix(self, name: str, values: Tensor) -> Tensor:
        """One matrix as stored, (*batch, t, *shape), without any stationary block."""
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

    def system(self, values: Tensor, series: Tensor | None = None) -> System:
        """The matrices at `values`, each with its batch dimensions or a single one of size 1.

        `series` is for a flat batch of values: which series' known matrices each member uses.
        """
        parts = {name: self.matrix(name, values) for name in MATRICES}
        if series is not None and self.batch_shape:
            for name, declared in self.declared.items():
                if declared.batch_shape:
                    parts[name] = parts[name].flatten(0, len(self.batch_shape) - 1)[series]
        m0, P0 = parts.pop("m0")[..., 0, :], parts.pop("P0")[..., 0, :, :]
        if self.drifting_start:
            m0 = m0 + self.initial_mean(parts["A"][..., 0, :, :], parts["drift"][..., 0, :])
        if self.stationary:
            P0 = P0 + self.on_stationary_block(parts["A"][..., 0, :, :], parts["Q"][..., 0, :, :])
        start = {
            "initial_time": self.initial_time,
            "diffuse": self.diffuse,
            "restart": self.restart,
        }
        return System(**parts, m0=m0, P0=P0, **start)  # type: ignore[arg-type]

    def initial_mean(self, A: Tensor, drift: Tensor) -> Tensor:
        """The part (..., n) of m0 that is declared `stationary`, and zero elsewhere."""
        return self.equilibrium(A, drift) * self.mask(self.stationary_mean, A)

    def equilibrium(self, A: Tensor, push: Tensor) -> Tensor:
        """The solution of x = A x + push on the stationary states, and zero elsewhere."""
        inside = self.mask(self.stationary, A)
        matrix = torch.diag(torch.ones_like(inside)) - A * inside * inside[:, None]
        # An inverse, since `solve` misreads some batches of vectors. A unit root gives inf or NaN.
        return (torch.linalg.inv_ex(matrix).inverse @ (push * inside)[..., None])[..., 0]

    def mask(self, states: tuple[int, ...], like: Tensor) -> Tensor:
        """A vector (n,) that is 1 at these states and 0 at the others."""
        return like.new_tensor([k in states for k in range(self.states)])

    def on_stationary_block(self, A: Tensor, Q: Tensor) -> Tensor:
        """The solution of P = A P A' + Q on the stationary states, and zero elsewhere."""
        if len(self.stationary) < self.states:
            inside = self.mask(self.stationary, A)
            A, Q = A * inside * inside[:, None], Q * inside * inside[:, None]
        return lyapunov(*torch.broadcast_tensors(A, Q))

    def matrices(self, values: Tensor) -> dict[str, Tensor]:
        """The matrices as users see them: (*batch, *shape), or (*batch, T, *shape) if timed.

        B and D are left out when there are no inputs. A diffuse state's row of P0 is zero.
        """
        system = self.system(values)
        batch = torch.broadcast_shapes(values.shape[:-1], self.batch_shape)
        out = {}
        for name, declared in self.declared.items():
            if 0 in declared.shape:
                continue
            value = getattr(system, name)
            value = torch.diag_embed(value) if declared.diagonal_only else value
            rank = len(declared.shape) + declared.time_varying
            if not declared.time_varying and name not in ("m0", "P0"):
                value = value.squeeze(-rank - 1)
            shape = value.shape[-rank:]
            value = value.expand(*batch, *shape) if batch else value.reshape(shape)
            shared = name not in self.estimated and not declared.diagonal_only
            out[name] = value.clone() if shared else value
        return out

    def parameters_of(self, name: str) -> Tensor:
        """The positions in `values` of the parameters that the matrix `name` uses."""
        return self.terms[name].parameter.unique()

    def project(self, targets: Mapping[str, Tensor], values: Tensor) -> tuple[Tensor, Tensor]:
        """The values whose matrices are nearest to `targets` by least squares, bounds aside.

        A target has shape (..., *stored shape), with NaN for an entry that is left open. Returns
        the values, which stay as given where no target speaks, and the mask of those that moved.
        """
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
        return values + (torch.linalg.pinv(design) @ miss)[..., 0], reach > 0

    def _equations(
        self, name: str, target: Tensor, batch: torch.Size
    ) -> tuple[Tensor, Tensor, Tensor]:
        terms = self.terms[name]
        wanted = (target - self.fixed[name].reshape(-1))[..., terms.entry].expand(*batch, -1)
        open_ = wanted.isnan()
        return terms.parameter, terms.weight * ~open_, wanted.masked_fill(open_, 0)


def _wait_that_rounds(A: Tensor) -> int:
    """The power of A (..., n, n) that costs six digits, or 0 if it is singular or none does."""
    sizes = np.abs(np.linalg.eigvals(A.detach().cpu().numpy()))
    if sizes.min() < 1e-6:
        return 0
    rate = math.log(max(sizes.max(), 1) / min(sizes.min(), 1))
    return math.ceil(math.log(1e6) / rate) if rate > 1e-3 else 0


def _declare_all(
    shapes: dict[str, tuple[int, ...]], literals: Mapping[str, Any]
) -> dict[str, Declared]:
    found = {name: declare(name, literals[name], shapes[name]) for name in MATRICES if name != "m0"}
    default = "stationary" if "stationary" in found["P0"].start else "zero"
    found["m0"] = declare("m0", default if literals["m0"] is None else literals["m0"], shapes["m0"])
    return {name: found[name] for name in MATRICES}


def _parameter_ids(declared: Declared, seen: dict[str, int]) -> np.ndarray:
    """The parameter behind each term, numbering new names as they appear."""
    local = [seen.setdefault(name, len(seen)) for name in declared.pattern.names]
    return np.array(local, int)[declared.pattern.term]


def _terms(declared: Declared, parameter: np.ndarray) -> Terms:
    pattern = declared.pattern
    parts = (pattern.row, pattern.column, declared.entry, parameter, pattern.weight)
    return Terms._make(torch.from_numpy(np.ascontiguousarray(part)) for part in parts)
