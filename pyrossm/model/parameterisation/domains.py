"""The sets in which groups of parameters live, as Pyro constraints.

Each set is closed, because a maximum often lies on its edge: a variance of exactly zero, or a
coefficient at its bound. So a variance is the square of its coordinate rather than its exponential,
and a coordinate that leaves its box is reflected back in.

A full block's coordinates are its Cholesky factor, with the signs left free (Pinheiro and Bates
1996, Unconstrained parametrizations for variance-covariance matrices).
"""

from functools import cached_property

import torch
from torch import Tensor
from torch.distributions import Transform, constraints, transform_to

from pyrossm.kalman.devices import on_host
from pyrossm.kalman.linalg import clear_cholesky, diagonal, identity, ldl, root, symmetric

# In correlations. Finite differences move one entry at a time, and must still pass.
_ASYMMETRY = 1e-4


class Domain(constraints.Constraint):
    """A set of vectors, with coordinates that range over the box [`low`, `high`].

    `lower` and `upper` bound the values themselves. All four are float64, with shape (size,).
    """

    event_dim = 1

    def __init__(self, lower: Tensor, upper: Tensor) -> None:
        self.lower, self.upper = lower, upper
        self.low, self.high = lower, upper

    @cached_property
    def boxed(self) -> bool:
        return bool(self.low.isfinite().any() or self.high.isfinite().any())

    def natural(self, coordinates: Tensor) -> Tensor:
        """The values at these coordinates."""
        return coordinates.clone()

    def coordinates(self, values: Tensor) -> Tensor:
        """Coordinates at which `natural` gives these values."""
        return values.clone()

    def pullback(self, coordinates: Tensor, gradient: Tensor) -> Tensor:
        """A gradient in the values, as a gradient in the coordinates."""
        return gradient

    def check(self, value: Tensor) -> Tensor:
        inside = (value >= self.lower.to(value)) & (value <= self.upper.to(value))
        return (inside & value.isfinite()).all(-1)

    def on_edge(self, values: Tensor) -> Tensor:
        """Which of the values lie on the edge of the set."""
        return (values <= self.lower.to(values)) | (values >= self.upper.to(values))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self.lower)})"


class Box(Domain):
    """Entries between bounds, which may be infinite."""


class Variances(Domain):
    """Variances between bounds. A coordinate is a standard deviation of either sign."""

    def __init__(self, lower: Tensor, upper: Tensor) -> None:
        super().__init__(lower, upper)
        self.high = upper.sqrt()
        self.low = torch.where(lower > 0, lower.sqrt(), -self.high)

    def natural(self, coordinates: Tensor) -> Tensor:
        squares = coordinates * coordinates
        if not self.boxed:
            return squares
        # The square of a bound's root can miss the bound by one rounding.
        exact = squares.detach()
        for edge, bound in ((self.low, self.lower), (self.high, self.upper)):
            hit = (coordinates == edge.to(exact)) & (edge > 0).to(exact.device)
            exact = torch.where(hit, bound.to(exact), exact)
        return exact.clamp(self.lower.to(exact), self.upper.to(exact)) + (
            squares - squares.detach()
        )

    def coordinates(self, values: Tensor) -> Tensor:
        return values.clamp(min=0).sqrt()

    def pullback(self, coordinates: Tensor, gradient: Tensor) -> Tensor:
        return (coordinates + coordinates) * gradient


class Equicorrelated(Domain):
    """The (variance, covariance) of a block. The coordinates are roots of its two eigenvalues."""

    def __init__(self, size: int) -> None:
        edge = torch.full((2,), torch.inf, dtype=torch.float64)
        super().__init__(edge.new_tensor([0, -torch.inf]), edge)
        self.low, self.size = -edge, size

    def basis(self, like: Tensor) -> Tensor:
        """Row k is the (variance, covariance) of the projection on eigenspace k."""
        return like.new_tensor([[1, 1], [self.size - 1, -1]]) / self.size

    def eigenvalues(self, values: Tensor) -> Tensor:
        return values @ values.new_tensor([[1, 1], [self.size - 1, -1]])

    def natural(self, coordinates: Tensor) -> Tensor:
        along, across = coordinates.square().unbind(-1)
        covariance = (along - across) / self.size
        return torch.stack([across + covariance, covariance], -1)

    def coordinates(self, values: Tensor) -> Tensor:
        eigenvalues = self.eigenvalues(values)
        return torch.where(eigenvalues > _rounding(values, self.size), eigenvalues, 0).sqrt()

    def pullback(self, coordinates: Tensor, gradient: Tensor) -> Tensor:
        return 2 * coordinates * (gradient @ self.basis(gradient).mT)

    def on_edge(self, values: Tensor) -> Tensor:
        return (self.coordinates(values) == 0).any(-1, keepdim=True).expand_as(values)

    def check(self, value: Tensor) -> Tensor:
        return (self.eigenvalues(value) >= -_rounding(value, self.size)).all(-1)


def _rounding(values: Tensor, size: int) -> Tensor:
    return 4 * size * torch.finfo(values.dtype).eps * values[..., :1].abs()


class SemiDefinite(Domain):
    """The lower triangle of a covariance, row by row. The coordinates are a triangular root."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.row, self.column = torch.tril_indices(size, size)
        edge = torch.full(self.row.shape, torch.inf, dtype=torch.float64)
        super().__init__(torch.where(self.row == self.column, 0, -edge), edge)
        self.low = -edge
        self._entries = self.row * size + self.column
        places = torch.zeros(size, size, dtype=torch.int64)
        places[self.row, self.column] = places[self.column, self.row] = torch.arange(len(edge))
        self._places = places.flatten()
        self._above = torch.arange(size) > torch.arange(size)[:, None]

    def matrix(self, values: Tensor) -> Tensor:
        """(..., size (size + 1) / 2) as a symmetric (..., size, size)."""
        flat = values.index_select(-1, self._places.to(values.device))
        return flat.view(*values.shape[:-1], self.size, self.size)

    def triangle(self, packed: Tensor) -> Tensor:
        # `tril` would wake torch's threads, which then spin on cores that the engine needs.
        return self.matrix(packed).masked_fill(self._above.to(packed.device), 0)

    def pack(self, matrix: Tensor) -> Tensor:
        return matrix.flatten(-2).index_select(-1, self._entries.to(matrix.device))

    def gradient_matrix(self, gradient: Tensor) -> Tensor:
        """A gradient in the packed values, as the symmetric gradient in the whole matrix."""
        lower = self.triangle(gradient)
        return (lower + lower.mT) / 2

    def natural(self, coordinates: Tensor) -> Tensor:
        factor = self.triangle(coordinates)
        return self.pack(factor @ factor.mT)

    def coordinates(self, values: Tensor) -> Tensor:
        matrix = self.matrix(values)
        factor = clear_cholesky(matrix)
        return self.pack(root(matrix) if factor is None else factor)

    def pullback(self, coordinates: Tensor, gradient: Tensor) -> Tensor:
        return self.pack(2 * self.gradient_matrix(gradient) @ self.triangle(coordinates))

    def on_edge(self, values: Tensor) -> Tensor:
        singular = (ldl(self.matrix(values))[1] <= 0).any(-1, keepdim=True)
        return singular.expand_as(values)

    def check(self, value: Tensor) -> Tensor:
        return is_semi_definite(self.matrix(value))


def joined(parts: list[Tensor]) -> Tensor:
    """The values or coordinates of some groups side by side."""
    return parts[0] if len(parts) == 1 else torch.cat(parts, -1)


def is_semi_definite(matrix: Tensor, tolerance: float | None = None) -> Tensor:
    """Whether symmetric matrices are positive semi-definite to rounding, in any units."""
    if tolerance is None:
        tolerance = torch.finfo(matrix.dtype).eps ** 0.7
    variances = matrix.diagonal(dim1=-2, dim2=-1)
    size = torch.where(variances > 0, variances, 1).sqrt()
    scaled = (matrix / size[..., None] / size[..., None, :]).nan_to_num(0, 0, 0)
    dead_rows_empty = ((variances > 0) | (matrix == 0).all(-1)).all(-1)
    finite = matrix.isfinite().all(-1).all(-1)
    return finite & dead_rows_empty & (on_host(torch.linalg.eigvalsh, scaled)[..., 0] >= -tolerance)


def is_covariance(S: Tensor, tolerance: float) -> Tensor:
    """Whether S (..., n, n) is symmetric and semi-definite to rounding, in any units.

    The test is a Cholesky factorisation of the correlations, which never waits for the device.
    """
    variances = diagonal(S)
    if S.shape[-1] == 1:
        return ((variances >= 0) & variances.isfinite())[..., 0]
    size = variances.sqrt()
    # An entry in a row of zero or negative variance becomes inf or NaN, unless it is zero itself.
    scaled = (S / size[..., None] / size[..., None, :]).masked_fill(S == 0, 0)
    even = ((scaled - scaled.mT).abs() <= _ASYMMETRY).flatten(-2).all(-1)
    return even & (torch.linalg.cholesky_ex(symmetric(scaled) + tolerance * identity(S)).info == 0)


class _Onto(Transform):
    """From any real vector onto a domain."""

    domain = constraints.real_vector

    def __init__(self, codomain: Domain) -> None:
        super().__init__()
        self.target = self.codomain = codomain

    def _call(self, x: Tensor) -> Tensor:
        if self.target.boxed:
            x = _reflect(x, self.target.low.to(x), self.target.high.to(x))
        return self.target.natural(x)

    def _inverse(self, y: Tensor) -> Tensor:
        return self.target.coordinates(y)


def _reflect(x: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The identity inside [low, high], mirrored at each finite edge."""
    closed = low.isfinite() & high.isfinite()
    origin = torch.where(low.isfinite(), low, high).nan_to_num(0, 0, 0)
    width = torch.where(closed, high - low, 1)
    folded = origin + width - ((x - origin).remainder(2 * width) - width).abs()
    mirrored = torch.where(closed, folded.clamp(low, high), 2 * origin - x)
    return torch.where((x >= low) & (x <= high), x, mirrored)


for _kind in (Box, Variances, Equicorrelated, SemiDefinite):
    transform_to.register(_kind, _Onto)
