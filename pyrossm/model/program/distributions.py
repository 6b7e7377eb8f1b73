"""The model's Pyro distributions: over y with the states integrated out, and over state paths.

A path has shape (T + 1, n) and begins with x_0 if `initial_time` is 0; otherwise it is (T, n).
Where a covariance is singular, a density is that on its support. A diffuse state's is flat.
"""

import copy
import math
from dataclasses import replace
from typing import Any, Self

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from pyrossm import kalman
from pyrossm.errors import DataError, ModelError
from pyrossm.kalman import Data, System
from pyrossm.kalman.devices import readable
from pyrossm.kalman.linalg import identity, safe_sqrt
from pyrossm.kalman.restart import restarted
from pyrossm.model.data.observations import Observations, broadcast, flat_system, observe_beside
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.parameterisation.wanted import wanted_sums
from pyrossm.model.program import provenance
from pyrossm.model.program.replacement import Replaced, replaced_system


class _RealOrMissing(constraints.Constraint):
    event_dim = 2

    def check(self, value: Tensor) -> Tensor:
        return ~value.isinf().any(-1).any(-1)


# Where y is latent, as in a prior predictive program, it is simply real.
for _registry in (torch.distributions.biject_to, torch.distributions.transform_to):
    _registry.register(
        _RealOrMissing, lambda _, to=_registry: to(constraints.independent(constraints.real, 2))
    )


class _OnModel(TorchDistribution):
    """The base of the distributions: a parameterisation at `values`, for the inputs of `data`.

    `replaced` is a system to use instead. Its invalid members have no density.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}
    support: constraints.Constraint = constraints.independent(constraints.real, 2)
    has_rsample = True

    def __init__(
        self,
        parameterisation: Parameterisation,
        values: Tensor,
        data: Observations,
        engine: str = "auto",
        replaced: Replaced | None = None,
    ) -> None:
        self.parameterisation, self.data, self.engine = parameterisation, data, engine
        if replaced is None:
            replaced = replaced_system(
                parameterisation, values, 1, {}, provenance.of_values(parameterisation, values)
            )
        self.system, shapes, self.valid, _ = replaced
        self._is_own = not shapes  # no matrix comes from outside
        batch = broadcast(
            values.shape[:-1], parameterisation.batch_shape, data.batch_shape, *shapes
        )
        super().__init__(batch, torch.Size(self._event()), validate_args=False)

    def _event(self) -> tuple[int, int]:
        return (
            self.data.steps + 1 - self.parameterisation.initial_time,
            self.parameterisation.states,
        )

    def expand(self, batch_shape: Any, _instance: Any = None) -> Self:
        other = copy.copy(self)
        other._batch_shape = torch.broadcast_shapes(self.batch_shape, batch_shape)
        return other

    def _flat(self, batch: tuple[int, ...], y: Tensor | None = None) -> tuple[System, Data]:
        """The problem for an engine, with a member for each element of `batch`."""
        data = (self.data if y is None else replace(self.data, y=y)).flat(batch)
        members = data.y.expand(math.prod(batch), -1, -1)
        return flat_system(self.parameterisation, self.system, batch), data._replace(y=members)

    def _simulate(
        self, sample_shape: tuple[int, ...], generator: torch.Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        """A path and y, drawn jointly."""
        batch = (*sample_shape, *self.batch_shape)
        system, data = self._flat(batch)
        initial, states, y = kalman.simulate(system, data.u, data.v, generator, len(data.y))
        if not self.parameterisation.is_linear and readable(y) and not y.isfinite().all():
            _require_finite(system)
        y = y.reshape(*batch, *y.shape[1:])
        return self._drawn(self._path(initial, states, batch)), self._drawn(y)

    def _drawn(self, draw: Tensor) -> Tensor:
        """A draw (..., rows, columns), unless a member is invalid. A device gives NaN for those."""
        for fault, valid in self.valid.items():
            if readable(valid):
                raise ModelError(f"{fault}, so nothing can be drawn.")
            draw = torch.where(valid[..., None, None], draw, math.nan).reshape(draw.shape)
        return draw

    def _path(self, initial: Tensor, states: Tensor, batch: tuple[int, ...]) -> Tensor:
        path = (
            states
            if self.parameterisation.initial_time
            else torch.cat([initial[:, None], states], 1)
        )
        return path.reshape(*batch, *path.shape[1:])

    def _marginal_density(self, y: Tensor) -> Tensor:
        batch = broadcast(self.batch_shape, y.shape[:-2])
        system, data = self._flat(batch, y)
        if self._is_own:
            system = system._replace(wanted=wanted_sums(self.parameterisation))
        density = provenance.through(kalman.log_likelihood, system, data, self.engine)
        return self._where_valid(density.reshape(batch))

    def _path_density(self, path: Tensor) -> Tensor:
        """log p(x)."""
        _check_shape("The path", path, _OnModel._event(self))
        system, u, first = self.system, self.data.u, self.parameterisation.initial_time
        flat = path.new_tensor(
            [k in system.diffuse for k in range(self.parameterisation.states)]
        ).bool()
        start = path[..., :1, :].masked_fill(flat, torch.nan)
        total = _gaussian(start, system.m0[..., None, :], system.P0[..., None, :, :], False)
        if path.shape[-2] > 1:
            A, B, Q = (_from(M, first, 2) for M in (system.A, system.B, system.Q))
            mean = _times(A, path[..., :-1, :]) + _times(B, u[..., first:, :])
            total = total + _gaussian(
                path[..., 1:, :], mean + _from(system.drift, first, 1), Q, False
            )
        return self._shaped(total, path)

    def _signal(self, path: Tensor) -> Tensor:
        system, states = self.system, path[..., 1 - self.parameterisation.initial_time :, :]
        return _times(system.C, states) + _times(system.D, self.data.v) + system.offset

    def _emission_density(self, y: Tensor, path: Tensor) -> Tensor:
        """log p(y | x), with the one term of the path's density that depends on y's gaps."""
        diagonal = self.parameterisation.declared["R"].diagonal_only
        total = _gaussian(y, self._signal(path), self.system.R, diagonal)
        return self._shaped(total + self._restart_jacobian(y), y, path)

    def _restart_jacobian(self, y: Tensor) -> Tensor | float:
        """The log |det A| for each row by which `kalman.restart` moves a flat prior."""
        blocks = [list(block.states) for block in self.system.restart if block.least_wait is None]
        if not blocks:
            return 0.0
        batch = broadcast(self.batch_shape, y.shape[:-2])
        system, data = self._flat(batch, provenance.untracked(y))
        system = system._replace(C=provenance.untracked(system.C))
        if (held := restarted(system, data)) is system:
            return 0.0
        total = held.A.new_zeros(len(data.y))
        for at in blocks:
            own, still = (A[..., at, :][..., at] for A in (system.A, held.A))
            # A singular A leaves no flat prior to move.
            moved = (own != still).any(-1).any(-1) & (own.detach().slogdet().sign != 0)
            total = total + own.where(moved[..., None, None], identity(own)).slogdet()[1].sum(1)
        return total.reshape(batch)

    def _shaped(self, density: Tensor, *values: Tensor) -> Tensor:
        batch = broadcast(self.batch_shape, *(value.shape[:-2] for value in values))
        return self._where_valid(density.expand(batch) if batch else density.reshape(()))

    def _where_valid(self, density: Tensor) -> Tensor:
        for valid in self.valid.values():
            density = torch.where(valid, density, -math.inf).reshape(density.shape)
        return density


class Marginal(_OnModel):
    """p(y), with the states integrated out. NaN in y marks a missing cell."""

    support = _RealOrMissing()

    def _event(self) -> tuple[int, int]:
        return self.data.steps, self.parameterisation.observed

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self._simulate(tuple(sample_shape))[1]

    def _read(self, value: Any) -> Tensor:
        if not isinstance(value, Tensor):
            value = observe_beside(self.parameterisation, value, self.data).y
        _check_shape("y", value, self.event_shape)
        return value.to(provenance.untracked(self.system.m0))

    def log_prob(self, value: Any) -> Tensor:
        return self._marginal_density(self._read(value))


class PathPrior(_OnModel):
    """p(x)."""

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self._simulate(tuple(sample_shape))[0]

    def log_prob(self, value: Tensor) -> Tensor:
        return self._path_density(value.to(self.system.m0))


class Emission(Marginal):
    """p(y | x) for a given path."""

    def __init__(
        self,
        parameterisation: Parameterisation,
        values: Tensor,
        data: Observations,
        path: Tensor,
        replaced: Replaced,
    ) -> None:
        super().__init__(parameterisation, values, data, replaced=replaced)
        _check_shape("The path", path, _OnModel._event(self))
        self.path = path.to(values)
        self._batch_shape = broadcast(self.batch_shape, path.shape[:-2])

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        R, signal = self.system.R, self._signal(self.path)
        shape = (*sample_shape, *self.batch_shape, *self.event_shape)
        noise = torch.randn(shape, dtype=signal.dtype, device=signal.device)
        diagonal = self.parameterisation.declared["R"].diagonal_only
        noise = safe_sqrt(R) * noise if diagonal else _times(kalman.root(R), noise)
        return self._drawn((signal + noise).reshape(shape))

    def log_prob(self, value: Any) -> Tensor:
        return self._emission_density(self._read(value), self.path)


class PathPosterior(_OnModel):
    """p(x | y): drawn by the simulation smoother, with its density from Bayes' rule."""

    def rsample(self, sample_shape: Any = (), generator: torch.Generator | None = None) -> Tensor:
        batch = (*sample_shape, *self.batch_shape)
        drawn = provenance.through(kalman.draw_states, *self._flat(batch), self.engine, generator)
        return self._path(drawn[0], drawn[1], batch)

    def log_prob(self, value: Tensor) -> Tensor:
        y = self.data.y
        joint = self._path_density(value) + self._emission_density(y, value)
        return joint - self._marginal_density(y)


def _require_finite(system: System) -> None:
    """No prior knows the covariates, so a draw from one can break an entry that follows them."""
    for name in (name for name, x in system.matrices().items() if not x.isfinite().all()):
        raise ModelError(
            f"{name} is undefined or breaks its constraints at these parameters and rows, so "
            "nothing can be drawn. Give its parameters `bounds` or priors that keep it valid."
        )


def _check_shape(name: str, value: Tensor, event: tuple[int, ...]) -> None:
    if value.shape[-2:] != event:
        raise DataError(
            f"{name} has shape {tuple(value.shape)}, but this distribution needs "
            f"(..., {event[0]}, {event[1]})."
        )


def _from(matrix: Tensor, first: int, rank: int) -> Tensor:
    """A possibly time-varying matrix from time step `first` on."""
    steps = matrix.shape[-1 - rank]
    return matrix if steps == 1 else matrix.narrow(-1 - rank, first, steps - first)


def _times(matrix: Tensor, vectors: Tensor) -> Tensor:
    """(..., t, rows, columns) times (..., T, columns), at each time."""
    if matrix.shape[-3] == 1:
        return vectors @ matrix[..., 0, :, :].mT
    return (matrix @ vectors[..., None])[..., 0]


def _gaussian(value: Tensor, mean: Tensor, cov: Tensor, diagonal: bool) -> Tensor:
    """The summed log density of the cells of `value` (..., T, d) that are not NaN."""
    seen = ~value.isnan()
    residual = torch.where(seen, value.masked_fill(~seen, 0) - mean, 0)
    size = value.detach().masked_fill(~seen, 0).abs().amax(-2, keepdim=True)
    if diagonal:
        pivots = cov * seen
    else:
        complete = readable(seen) and seen.all()
        lower, pivots = kalman.ldl(cov if complete else cov * seen[..., None] * seen[..., None, :])
        unit = identity(lower)
        whiten = torch.linalg.solve_triangular(lower, unit, upper=False, unitriangular=True)
        residual, size = _times(whiten, residual), _times(whiten.detach().abs(), size)
    noisy = pivots > 0
    variance = torch.where(noisy, pivots, 1)
    density = -(residual.square() / variance + (2 * math.pi * variance).log()) / 2
    size = size + size.amax(-1, keepdim=True) * torch.finfo(size.dtype).eps ** 0.5
    on_support = (pivots == 0) & (residual.abs() <= size * torch.finfo(size.dtype).eps ** 0.3)
    return torch.where(noisy, density, torch.where(on_support, 0, -math.inf)).sum((-2, -1))
