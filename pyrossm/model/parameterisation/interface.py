"""`Parameterisation`: all that the other layers may know of how parameters make a system.

An implementation gives the attributes and the abstract methods, here and in `ParameterMap`. The
coordinates, the stationary start and the conversions then follow from those. A stationary P0
solves the Lyapunov equation P = A P A' + Q (Durbin and Koopman 2012, section 5.6.2).

`linear.py` implements it, `functional.py` adds computed entries and `continuous.py` continuous
time. The closed-form M-step of the linear entries is in `regressions.py`, and the derivatives of
the others are in `linearisation.py`.
"""

import copy
from abc import abstractmethod
from functools import cached_property, partial
from typing import Any, Self

import torch
from torch import Tensor

from pyrossm.kalman import System, lyapunov
from pyrossm.kalman.types import MATRICES, DiffuseBlock
from pyrossm.model.options import require_float64
from pyrossm.model.parameterisation.constraints import Constraints
from pyrossm.model.parameterisation.domains import Box, Domain, Variances, joined
from pyrossm.model.parameterisation.grouping import Group
from pyrossm.model.parameterisation.known_dynamics import known_dynamics
from pyrossm.model.parameterisation.parameter_map import ParameterMap
from pyrossm.model.spec.named import Parameter


class Parameterisation(ParameterMap):
    """An immutable map from parameters to a system, which models share.

    Attributes:
        steps: the number of rows that the time-varying matrices cover, or None.
        batch_shape: that of the known matrices, covariates and times which differ by series.
        known_steps, known_batch: the same of the known matrices alone.
        options: the bounds, start and prior of the parameters that have any by name.
        nonlinear: (size,), the parameters that have no closed-form M-step.
        groups: runs of parameters with one domain each: boxes, then variances, then whole blocks.
        constraints: the limits that those domains do not express.
        reading_order: the parameters, matrix by matrix and row by row.
        stationary_mean: those of the stationary states whose m0 is (I - A)^-1 drift.
        drifting_start: whether that mean can be other than zero.
        restart: the blocks of diffuse states whose A is estimated or has a root off the unit
            circle; see `kalman.restart`.
        derived: which of m0 and P0 follow from estimated entries of other matrices.
    """

    state_inputs: int
    obs_inputs: int
    initial_time: int
    steps: int | None
    batch_shape: tuple[int, ...]
    known_steps: int | None
    known_batch: tuple[int, ...]
    options: dict[str, Parameter]
    nonlinear: Tensor
    groups: list[Group]
    constraints: Constraints
    reading_order: list[int]
    stationary_mean: tuple[int, ...]
    drifting_start: bool
    restart: tuple[DiffuseBlock, ...]
    derived: list[str]
    _converted: dict[tuple[torch.dtype, torch.device], Self]
    _factored: tuple[list[Group], list[tuple[slice, Domain]]] | None = None  # and of which groups

    @abstractmethod
    def _tensors_to(self, dtype: torch.dtype, device: torch.device) -> None:
        """Convert the tensors of a fresh copy in place, always from the float64 originals."""

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    @cached_property
    def unfactored(self) -> int:
        """How many of the first parameters are their own coordinates. The rest are covariances,
        whose coordinates are Cholesky factors."""
        return max((g.at.stop for g in self.groups if type(g.domain) is Box), default=0)

    @property
    def factored(self) -> list[tuple[slice, Domain]]:
        """The groups whose coordinates are Cholesky factors, with all lone variances as one."""
        if self._factored is None or self._factored[0] is not self.groups:
            groups = [(g.at, g.domain) for g in self.groups if type(g.domain) is not Box]
            lone = [at for at, domain in groups if type(domain) is Variances]
            if len(lone) > 1:
                at = slice(lone[0].start, lone[-1].stop)
                groups[: len(lone)] = [(at, Variances(self.lower[at], self.upper[at]))]
            self._factored = self.groups, groups
        return self._factored[1]

    def by_group(self, x: Tensor) -> tuple[Tensor, ...]:
        """x (..., size) cut into its `unfactored` part, if any, and each `factored` one."""
        sizes = [self.unfactored] * bool(self.unfactored)
        sizes += [at.stop - at.start for at, _ in self.factored]
        return x.split_with_sizes(sizes, -1) if len(sizes) > 1 else (x,)

    @property
    def has_intercept(self) -> bool:
        """Whether a diffuse state, or an estimated drift or offset, can take up a constant."""
        return bool(self.diffuse or {"drift", "offset"} & set(self.estimated))

    @property
    def has_rows(self) -> bool:
        """Whether it has been `given` the covariates that it needs."""
        return True

    @property
    def matrix_batch(self) -> tuple[int, ...]:
        """The batch shape of `matrices` at one point. Times that differ by series add none."""
        return max((declared.batch_shape for declared in self.declared.values()), key=len)

    @property
    def module_weights(self) -> Tensor:
        """The mask (size,) of the parameters that are weights of a `torch.nn.Module`."""
        weights = {x for d in self.declared.values() if d.function for x in d.function.init}
        return self.like.new_tensor([name in weights for name in self.names], dtype=torch.bool)

    def given(self, covariates: Tensor, gaps: Tensor | None, lengths: Tensor | None) -> Self:
        """This parameterisation for some data's covariates (..., T, covariates), and in continuous
        time for the `gaps` (..., T) before their rows and the `lengths` (...) of their series."""
        return self

    def typical_values(self) -> Tensor:
        """Values (size,) well inside the bounds for the names in computed entries, else zero."""
        return self.like.new_zeros(self.size)

    def bounds_of(self, name: str) -> tuple[float, float] | None:
        """The bounds that are declared for a parameter by its name."""
        return self.options[name].bounds if name in self.options else None

    # ---- values and matrices

    def coordinate_bounds(self) -> tuple[Tensor, Tensor]:
        """The box (size,) in which the coordinates lie, as new tensors like the matrices."""
        low = torch.cat([group.domain.low for group in self.groups])
        high = torch.cat([group.domain.high for group in self.groups])
        return low.to(self.like), high.to(self.like)

    def natural(self, coordinates: Tensor) -> Tensor:
        """The values at the given coordinates; see `domains`."""
        return self._in_factored(coordinates, "natural")

    def coordinates(self, values: Tensor) -> Tensor:
        """The coordinates (..., size) at which `natural` gives these values."""
        return self._in_factored(values, "coordinates")

    def _in_factored(self, x: Tensor, method: str) -> Tensor:
        """A new tensor, with that method of its domain applied to each factored group of x."""
        parts = list(self.by_group(x))
        for k, (_, domain) in enumerate(self.factored, bool(self.unfactored)):
            parts[k] = getattr(domain, method)(parts[k])
        return joined(parts) if self.factored else x.clone()

    def on_all_rows(self, name: str, values: Tensor, series: Tensor | None = None) -> Tensor:
        """`matrix` with a row for each step if it follows covariates; see `system`."""
        matrix = self.matrix(name, values)
        if series is None or not self.declared[name].batch_shape:
            return matrix
        return matrix.flatten(0, len(self.batch_shape) - 1)[series]

    def system(self, values: Tensor, series: Tensor | None = None) -> System:
        """The matrices of each step, each with its batch dimensions or a single one of size 1.

        `series` is for a flat batch of values: which series' known matrices each member uses.
        """
        return self.discretised(self.declared_system(values, series), series)

    def discretised(self, system: System, series: Tensor | None = None) -> System:
        """The `system` for a `declared_system`. They differ only in continuous time."""
        return system

    def _matrices(self, values: Tensor, series: Tensor | None) -> dict[str, Tensor]:
        each = self.matrix if series is None else partial(self.on_all_rows, series=series)
        return {name: each(name, values) for name in MATRICES}

    def declared_system(
        self, values: Tensor, series: Tensor | None = None, stationary: bool = True
    ) -> System:
        """The matrices as they are declared, with the `stationary` start worked out, or else left
        at zero."""
        parts = self._matrices(values, series)
        m0, P0 = parts.pop("m0").select(-2, 0), parts.pop("P0").select(-3, 0)
        if self.drifting_start and stationary:
            m0 = m0 + self.initial_mean(parts["A"][..., 0, :, :], parts["drift"][..., 0, :])
        if self.stationary and stationary:
            A, Q = parts["A"].select(-3, 0), parts["Q"].select(-3, 0)
            known = known_dynamics(self)
            P0 = P0 + (self.on_stationary_block(A, Q) if known is None else known.covariance(Q))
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
        flags = [k in states for k in range(self.states)]
        return torch.tensor(flags, dtype=like.dtype, device=like.device)

    def on_stationary_block(self, A: Tensor, Q: Tensor) -> Tensor:
        """The solution of P = A P A' + Q on the stationary states, and zero elsewhere."""
        if len(self.stationary) < self.states:
            inside = self.mask(self.stationary, A)
            A, Q = A * inside * inside[:, None], Q * inside * inside[:, None]
        return lyapunov(A, Q)

    def stationary_adjoint(self, A: Tensor, gradient: Tensor) -> Tensor:
        """A gradient (..., n, n) in the stationary P0 as one in Q, wherever Q is not zero."""
        known = known_dynamics(self)
        return (
            self.on_stationary_block(A.mT, gradient) if known is None else known.adjoint(gradient)
        )

    def stationary_derivative(self, A: Tensor, P0: Tensor) -> Tensor:
        """The matrix that turns a gradient in Q through a stationary P0 into the one in A."""
        return 2 * A @ P0

    def matrices(self, values: Tensor, names: tuple[str, ...] = MATRICES) -> dict[str, Tensor]:
        """The matrices as users see them: (*batch, *shape), or (*batch, T, *shape) if timed.

        B and D are left out when there are no inputs, and so is a matrix that lacks its covariates.
        A diffuse state's row of P0 is zero. Only those among `names` are given.
        """
        system = self.declared_system(values)
        batch = torch.broadcast_shapes(values.shape[:-1], self.matrix_batch)
        out = {}
        for name, declared in self.declared.items():
            lacking = declared.covariates and not self.has_rows
            if name not in names or 0 in declared.shape or lacking:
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

    # ---- variations

    def to(self, dtype: torch.dtype, device: torch.device) -> Self:
        """This parameterisation with its tensors converted. The result is kept."""
        if (dtype, device) not in self._converted:
            require_float64(device)
            other = copy.copy(self)
            with torch.inference_mode(False):  # it may later meet autograd
                other._tensors_to(dtype, device)
                other.constraints = Constraints(other)
            self._converted[dtype, device] = other
        return self._converted[dtype, device]

    def narrowed(self, lower: Tensor, upper: Tensor) -> Self:
        """A copy with these bounds (size,) on the boxed parameters and the lone variances."""
        other, groups = copy.copy(self), []
        for group in self.groups:
            if isinstance(group.domain, Box | Variances):
                group = group._replace(domain=type(group.domain)(lower[group.at], upper[group.at]))
            groups.append(group)
        if groups:
            other.lower = torch.cat([group.domain.lower for group in groups])
            other.upper = torch.cat([group.domain.upper for group in groups])
        other.groups, other._converted = groups, {}
        other.constraints = Constraints(other)
        return other

    def head(self, steps: int) -> Self:
        """A copy with each time-varying matrix cut to its first `steps` rows. It is for `system`
        alone, since a conversion goes back to the declaration."""
        other = copy.copy(self)
        other.fixed = self.fixed | {
            name: self.fixed[name].narrow(-1 - len(declared.stored_shape), 0, steps)
            for name, declared in self.declared.items()
            if declared.known_by_row
        }
        return other

    def for_reading(self, **sizes: int | None) -> Self:
        """A copy that is only to check data against, as if it had another number of `steps` or
        `obs_inputs`, or another `initial_time`."""
        other = copy.copy(self)
        vars(other).update(sizes, _converted={})
        other.known_steps = sizes.get("steps", self.known_steps)
        return other
