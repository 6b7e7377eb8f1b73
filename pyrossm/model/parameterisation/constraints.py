"""Nonlinear constraints: the limits on parameters that no box expresses.

They are a spectral radius of A, a patterned covariance staying semi-definite, and bounds on an
entry that depends on several names. Each is a unit-free function of the parameters, its violation,
that must not be positive, and must be zero for an exact radius. Eigenvalues are differentiated by
first-order perturbation (Magnus 1985), and a point is made feasible by the minimum-norm Newton
steps of Rosen's (1961) gradient projection method.

The unit circle is a constraint on stationary states too. It costs an eigendecomposition and few
fits come near it, so only `Constraints.with_circle` has it. Where a declaration names its lag
polynomials, their roots stand in for those of A.
"""

import copy
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from pyrossm.kalman.devices import on_host
from pyrossm.model.parameterisation.grouping import (
    LARGEST_ROOT,
    Limit,
    coupled_states,
    isolated_states,
)
from pyrossm.model.parameterisation.parameter_map import ParameterMap
from pyrossm.model.parameterisation.polynomials import Polynomial, largest_modulus

ACTIVE = 1e-9
"""A constraint this close counts as reached."""

_INSIDE = 1e-14
_ROUNDS = 20


class Constraints:
    """The constraints of one parameterisation. Values have shape (batch, parameters) throughout."""

    def __init__(self, parameterisation: ParameterMap) -> None:
        self.parameterisation = parameterisation
        A = parameterisation.declared["A"]
        radius = A.options.spectral_radius or {}
        self.exact = "exactly" in radius
        self.radius = (
            next(iter(radius.values()), None) if "A" in parameterisation.estimated else None
        )
        # The eigenvalue of an isolated state is its own entry, which is boxed already.
        self.cyclic = [] if self.radius is None else (~isolated_states(A)).nonzero()[0].tolist()
        self.circle: list[int] = []  # the stationary states whose roots these constraints hold
        self.averages: list[Polynomial] = []  # the moving averages that they keep invertible

    @cached_property
    def with_circle(self) -> "Constraints":
        """These, and one more for each root of a stationary state that no bound holds."""
        parameterisation, other = self.parameterisation, copy.copy(self)
        A = parameterisation.declared["A"]
        # Rates, and roots that follow covariates, are held only by the likelihood's fall.
        held = not (A.covariates or parameterisation.context.continuous)
        if held and parameterisation.stationary and (self.radius or math.inf) > LARGEST_ROOT:
            coupled = coupled_states(A) & ("A" in parameterisation.estimated)
            other.circle = [state for state in parameterisation.stationary if coupled[state]]
        return other

    @cached_property
    def invertible(self) -> "Constraints":
        """`with_circle`, and one more for each root of a named moving average."""
        other = copy.copy(self.with_circle)
        other.averages = [own for own in self.parameterisation.polynomials if own.is_moving_average]
        return other

    @property
    def circle_size(self) -> int:
        """How many constraints `circle` makes. They come last in `measure`."""
        named = self.parameterisation.autoregressions
        return sum(own.degree * own.width for own in named) or self.parameterisation.states

    def largest_root(self, values: Tensor) -> Tensor:
        """The largest modulus (batch,) of a root of the states in `circle`, or of `averages`."""
        if self.parameterisation.polynomials:
            named = self.parameterisation.autoregressions * bool(self.circle)
            return largest_modulus(named + self.averages, values.nan_to_num(0, 0, 0))
        A = self.parameterisation.matrix("A", values.nan_to_num(0, 0, 0))[:, 0]
        return self.parameterisation.moduli(A[:, self.circle][:, :, self.circle]).amax(1)

    def circle_normals(self, values: Tensor) -> Tensor:
        """The gradients (batch, k, size) of the roots on the unit circle, and zero for the rest."""
        if not self.circle:
            return torch.zeros_like(values[:, None])
        violation, gradients = self._circle(values.nan_to_num(0, 0, 0))
        return gradients.nan_to_num(0, 0, 0) * (violation > -ACTIVE)[..., None]

    @property
    def follow_covariates(self) -> bool:
        """Whether any of them is on the rows of a matrix that follows covariates."""
        p = self.parameterisation
        names = {limit.matrix for limit in p.limits} | dict(p.patterned).keys()
        return any(p.declared[name].covariates for name in names)

    def __bool__(self) -> bool:
        on_A = self.radius is not None and (self.exact or bool(self.cyclic))
        on_roots = on_A or bool(self.circle or self.averages)
        return on_roots or bool(self.parameterisation.limits or self.parameterisation.patterned)

    def measure(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The violations (batch, constraints), which are positive outside the feasible set, and
        their gradients (batch, constraints, size)."""
        violation, gradients = zip(*self._each(values.nan_to_num(0, 0, 0)), strict=True)
        return torch.cat(violation, 1), torch.cat(gradients, 1)

    def held(self, violation: Tensor) -> Tensor:
        """The mask of the equality constraints: the largest eigenvalue's, for an exact radius."""
        out = torch.zeros_like(violation, dtype=torch.bool)
        if self.exact:
            eigenvalues = violation[:, : self.parameterisation.states]
            out.scatter_(1, eigenvalues.argmax(1, keepdim=True), True)
        return out

    def hold(self, values: Tensor) -> Tensor:
        """Whether each member respects every constraint, to rounding."""
        violation, _ = self.measure(values)
        return (torch.where(self.held(violation), violation.abs(), violation) <= ACTIVE).all(1)

    def retract(
        self, values: Tensor, inverse_metric: Tensor, keep: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Make the values feasible by Newton steps, and return them with the mask of successes.

        Args:
            inverse_metric: (batch, size), how freely each parameter moves. Zero holds it still.
            keep: (batch, constraints), those to meet with equality, in the order of `measure`.
        """
        lower = self.parameterisation.lower.to(values)
        upper = self.parameterisation.upper.to(values)
        for _ in range(_ROUNDS):
            violation, gradients = self.measure(values)
            tight = self.held(violation) if keep is None else self.held(violation) | keep
            wrong = (violation > 0) | (tight & (violation < -100 * _INSIDE))
            pending = wrong.any(1)
            if not pending.any():
                return values, ~pending
            tight = (tight | (violation > -ACTIVE)) & pending[:, None]
            gradients, gap = gradients * tight[..., None], (violation + _INSIDE) * tight
            step = -(gap[:, None] @ multiplier_map(gradients, inverse_metric))[:, 0]
            blocked = ((values <= lower) & (step < 0)) | ((values >= upper) & (step > 0))
            inverse_metric = inverse_metric * ~blocked
            values = (values + step).clamp(lower, upper)
        return values, ~pending | self.hold(values)

    def _each(self, values: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        parameterisation = self.parameterisation
        if self.radius is not None and (self.exact or self.cyclic):
            yield self._moduli(values, self.radius, self.cyclic, self.exact)
        for name, rows in parameterisation.patterned:
            found = _definite(*parameterisation.row_by_row(name, values), name, rows)
            yield _by_member(*found, len(values))
        for limit in parameterisation.limits:
            for found in _within(*parameterisation.row_by_row(limit.matrix, values), limit):
                yield _by_member(*found, len(values))
        if self.averages:
            yield _of_polynomials(self.averages, values)
        if self.circle:
            yield self._circle(values)

    def _circle(self, values: Tensor) -> tuple[Tensor, Tensor]:
        if named := self.parameterisation.autoregressions:
            return _of_polynomials(named, values)
        return self._moduli(values, LARGEST_ROOT, self.circle, False)

    def _moduli(
        self, values: Tensor, radius: float, states: list[int], exact: bool
    ) -> tuple[Tensor, Tensor]:
        """A constraint for each eigenvalue of A, largest first. With its eigenvectors, an
        eigenvalue moves by left' dA right."""
        A = self.parameterisation.matrix("A", values)[:, 0].nan_to_num(1e30, 1e30, -1e30)
        eigenvalues = A.diagonal(dim1=-2, dim2=-1).to(torch.complex128) * exact
        right = torch.eye(A.shape[-1]).to(eigenvalues).repeat(len(A), 1, 1)
        left, cyclic = right.clone(), torch.zeros_like(eigenvalues, dtype=torch.bool)
        if states:
            at = torch.tensor(states, device=A.device)
            eigenvalues[:, at], vectors = on_host(torch.linalg.eig, A[:, at][:, :, at].double())
            right[:, at[:, None], at], cyclic[:, at] = vectors.mT, True
            left[:, at[:, None], at] = torch.linalg.inv_ex(vectors).inverse.nan_to_num(0, 0, 0)
        order = eigenvalues.abs().argsort(dim=1, descending=True, stable=True)
        roots = eigenvalues.take_along_dim(order, 1) / radius
        moves = (
            _bilinear(self.parameterisation, "A", left, right, values).take_along_dim(
                order[..., None], 1
            )
            / radius
        )
        violation, gradients = _in_circle(roots, moves, cyclic.gather(1, order[:, :2]).all(1))
        return violation.to(values), gradients.to(values)


def _in_circle(roots: Tensor, moves: Tensor, may_meet: Tensor | bool) -> tuple[Tensor, Tensor]:
    """A constraint for each of `roots` (batch, k), largest first, whose gradients are `moves`
    (batch, k, size). `may_meet` marks the members whose two largest can become a complex pair."""
    violation = roots.abs() - 1
    gradients = (moves * torch.where(roots == 0, 1, roots.sgn().conj())[..., None]).real
    # A cycle's period only turns its roots. Rounding must not make it move their modulus.
    gradients = gradients * (gradients.abs() > 1e-12 * moves.abs())
    if roots.shape[1] > 1:
        paired, pair_violation, pair_jacobian = _pair(roots[:, :2], moves[:, :2])
        paired &= may_meet
        violation[paired, :2] = pair_violation[paired]
        gradients[paired, :2] = pair_jacobian[paired]
    return violation, gradients


def _of_polynomials(polynomials: list[Polynomial], values: Tensor) -> tuple[Tensor, Tensor]:
    """A constraint for each root of each polynomial."""
    each = (own.roots(values) for own in polynomials)
    found = (_in_circle(roots / LARGEST_ROOT, moves / LARGEST_ROOT, True) for roots, moves in each)
    violation, gradients = (torch.cat(parts, 1).to(values) for parts in zip(*found, strict=True))
    return violation, gradients


def _by_member(violation: Tensor, gradients: Tensor, batch: int) -> tuple[Tensor, Tensor]:
    """The constraints of each member's rows side by side. An undefined one is far from met."""
    violation, gradients = violation.nan_to_num(1, 1, -1), gradients.nan_to_num(0, 0, 0)
    return violation.reshape(batch, -1), gradients.reshape(batch, -1, gradients.shape[-1])


def _definite(
    parameterisation: ParameterMap, values: Tensor, name: str, rows: np.ndarray
) -> tuple[Tensor, Tensor]:
    """A constraint for each eigenvalue of a covariance's block, scaled to unit variances."""
    at = torch.as_tensor(rows, device=values.device)
    whole = parameterisation.matrix(name, values)[:, 0]
    block = whole[:, at][:, :, at]
    variances = block.diagonal(dim1=-2, dim2=-1).abs()
    size = torch.where(variances > 0, variances, variances.amax(1, keepdim=True))
    size = torch.where(size > 0, size, 1).rsqrt()
    eigenvalues, vectors = on_host(
        torch.linalg.eigh, (block * size[..., None] * size[:, None]).nan_to_num(0, 0, 0)
    )
    directions = whole.new_zeros(len(whole), len(at), whole.shape[-1])
    directions[..., at] = (vectors * size[..., None]).mT
    gradients = _bilinear(parameterisation, name, directions, directions, values)
    # A direction that has no variance whatever the values is no constraint.
    null = (gradients.abs() <= 1e-12 * gradients.abs().amax(1, keepdim=True)).all(2)
    return -eigenvalues.masked_fill(null & (eigenvalues.abs() < 1e-12), 1), -gradients


def _within(
    parameterisation: ParameterMap, values: Tensor, limit: Limit
) -> Iterator[tuple[Tensor, Tensor]]:
    """A constraint for each finite bound on one entry."""
    name, entry, lower, upper = limit
    own = (parameterisation.dependence[name].entry == entry).to(values)
    gradient = parameterisation.pullback(name, own.expand(len(values), 1, -1), values)[:, 0]
    found = parameterisation.matrix(name, values).flatten(1)[:, entry : entry + 1]
    for sign, bound in ((-1, lower), (1, upper)):
        if abs(bound) < torch.inf:
            size = (values * gradient).abs().sum(1, keepdim=True) + abs(bound)
            size = torch.where(size > 0, size, 1)
            yield sign * (found - bound) / size, (sign * gradient / size)[:, None]


def _bilinear(
    parameterisation: ParameterMap, name: str, left: Tensor, right: Tensor, values: Tensor
) -> Tensor:
    """The gradient in the parameters of left' M right, for each row of `left` and `right`."""
    row, column, _, _ = parameterisation.dependence[name]
    return parameterisation.pullback(name, left[..., row] * right[..., column], values)


def _pair(roots: Tensor, moves: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Smooth constraints for the two largest eigenvalues, and the members for which they apply.

    A maximum often lies where the two meet, and there each alone has an infinite derivative. Their
    sum and product do not: both are within the unit circle if ab <= 1 and (1 - a)(1 - b) >= 0.
    """
    sign = torch.where(roots.real.sum(1, keepdim=True) < 0, -1, 1)
    (a, b), (da, db) = (roots * sign).unbind(1), (moves * sign[..., None]).unbind(1)
    conjugate = (a.imag != 0) & (a == b.conj())
    near = (a.imag == 0) & (b.imag == 0) & (b.real > a.real / 2) & (a != b)
    violation = torch.stack([-(1 - a) * (1 - b), a * b - 1], 1)
    a, b = a[:, None], b[:, None]
    product = b * da + a * db
    # The product of an AR(2)'s roots is its last coefficient. Rounding must not bring in the first.
    product = product * (product.abs() > 1e-12 * (b * da).abs())
    gradients = torch.stack([(1 - b) * da + (1 - a) * db, product], 1)
    return conjugate | near, violation.real, gradients.real


def multiplier_map(gradients: Tensor, inverse_metric: Tensor) -> Tensor:
    """The matrix (J D J')⁺ J D that takes a gradient to its Lagrange multipliers.

    J is `gradients` (batch, constraints, size), whose rows may coincide or be zero, and D is the
    diagonal `inverse_metric` (batch, size).
    """
    gradients = gradients.nan_to_num(0, 0, 0)
    weighted = gradients * inverse_metric[:, None]
    gram = weighted @ gradients.mT
    size = gram.diagonal(dim1=-2, dim2=-1)
    size = torch.where(size > 0, size, 1).rsqrt()[..., None]
    scaled = (gram * size * size.mT).nan_to_num(0, 0, 0)
    return size * (
        on_host(torch.linalg.pinv, scaled, rtol=1e-12, hermitian=True) @ (size * weighted)
    )
