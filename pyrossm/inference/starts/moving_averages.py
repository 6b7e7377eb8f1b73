"""Moving averages, however they are declared: finding them, setting them and inverting them.

A block of states with one shock for each column that loads on it is an ARMA process. With K the
shocks' effect on the states, scaled so that C K = I, its transfer function C (I - A z)⁻¹ K is a
polynomial over det(I - A z). Entries of C, and those of A that pass white noise on, change only
that numerator, and linearly. Its zeros, as eigenvalues of (I - K C) A, are within the unit circle
when the process is invertible.

Reflecting a zero in the circle keeps the autocovariances, so every maximum has non-invertible
images. A start among those can run off to infinity, where the invertible image merely passes
through zero. The invertible image is the innovations form of the steady Kalman filter (Anderson and
Moore 1979, chapter 9).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from pyrossm.kalman.devices import on_host
from pyrossm.model.parameterisation.grouping import components, reachable
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.parameterisation.polynomials import Polynomial

INVERTIBLE = 1 + 1e-8
"""The largest modulus of a zero that is left where it is."""

_ON_CIRCLE = 1e-4
"""A zero this close to the unit circle is on it. No constraint holds it there exactly."""


@dataclass(frozen=True)
class MovingAverage:
    """One block. Values are (batch, size), and a polynomial's coefficients run along axis 1."""

    parameterisation: Parameterisation
    states: list[int]
    columns: list[int]
    weights: list[int]  # the parameters that change only the numerator

    def largest_zero(self, values: Tensor) -> Tensor:
        return self._moduli(values).amax(1)

    def off_circle(self, values: Tensor) -> Tensor:
        """The values, with the zeros drawn in a little where the weights put one on the circle.

        A zero that stays there whatever the weights, as of a redundant season, does not count.
        """
        if not (before := self._on_circle(values)).any():
            return values
        numerator = self.transfer(values)[0]
        powers = torch.arange(numerator.shape[1]).to(values)[:, None, None]
        moved = self.with_numerator(values, numerator * (1 - 20 * _ON_CIRCLE) ** powers)
        return torch.where((self._on_circle(moved) < before)[:, None], moved, values)

    def shock_variances(self, values: Tensor) -> Tensor:
        """(batch, columns)."""
        return self._innovations_form(values)[3].diagonal(dim1=1, dim2=2)

    def transfer(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The numerator (batch, n + 1, N, N) and the denominator (batch, n + 1)."""
        return _transfer(*self._innovations_form(values)[:3])

    def polynomials(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The denominator (batch, n + 1), and the lags (n + 1,) that the weights act on."""
        A, C, gain, _ = self._innovations_form(values)
        gradients = self._gradients(values[:1], gain[:1])[1][0].abs().flatten(2).amax((0, 2))
        return _transfer(A, C, gain)[1], gradients > 1e-9 * gradients.max()

    def with_numerator(self, values: Tensor, numerator: Tensor) -> Tensor:
        """The values whose numerator is nearest to this one, (batch, n + 1, N, N)."""
        *_, gain, shocks = self._innovations_form(values)
        sd = shocks.diagonal(dim1=1, dim2=2).sqrt()
        units = (sd[:, None] / sd[..., None])[:, None]
        now, gradients = self._gradients(values, gain)
        design = _finite((gradients * units[:, None]).flatten(2))
        scale = _finite(1 / design.norm(dim=2, keepdim=True))
        miss = _finite(((numerator - now) * units).flatten(1))[..., None]
        values = values.clone()
        values[:, self.weights] += (scale * on_host(torch.linalg.pinv, (scale * design).mT) @ miss)[
            ..., 0
        ]
        return values

    def inverted(self, values: Tensor) -> Tensor:
        """The invertible image, or the nearest that the declaration's linear form can hold."""
        A, C, gain, shocks = self._innovations_form(values)
        cross, outside = _steady_filter(A, C, gain, shocks)
        innovations = C @ cross

        at = torch.tensor(self.states, device=values.device)
        Q = values.new_full((len(values), *self.parameterisation.shapes["Q"]), torch.nan)
        Q[:, at[:, None], at] = gain @ innovations @ gain.mT
        moved = self.parameterisation.nearest({"Q": Q}, values)[0]
        # Where Q is fixed, the numerator takes the change of scale.
        wanted, held = (
            torch.linalg.cholesky_ex(x).L for x in (innovations, self._innovations_form(moved)[3])
        )
        numerator = _transfer(A, C, cross @ _inverse(held @ wanted.mT))[0]
        moved = self.with_numerator(moved, numerator)
        return torch.where((outside & moved.isfinite().all(1))[:, None], moved, values)

    def _moduli(self, values: Tensor) -> Tensor:
        A, C, gain, _ = self._innovations_form(values)
        return on_host(torch.linalg.eigvals, _finite(A - gain @ C @ A)).abs()

    def _on_circle(self, values: Tensor) -> Tensor:
        return ((self._moduli(values) - 1).abs() < _ON_CIRCLE).sum(1)

    def _matrix(self, name: str, values: Tensor) -> Tensor:
        rows = self.columns if name == "C" else self.states
        block = self.parameterisation.matrix(name, values)[:, 0, rows][:, :, self.states]
        return block.expand(len(values), -1, -1)

    def _innovations_form(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """A, C, K, and the covariance C Q C' of the shocks as the columns feel them."""
        A, C, Q = (self._matrix(name, values) for name in "ACQ")
        shocks = C @ Q @ C.mT
        return A, C, Q @ C.mT @ _inverse(shocks), shocks

    def _gradients(self, values: Tensor, gain: Tensor) -> tuple[Tensor, Tensor]:
        """The numerator, and its change (batch, weights, n + 1, N, N) for a unit of each weight."""
        count = len(self.weights) + 1
        probes = values[:, None].repeat(1, count, 1)
        probes[:, range(1, count), self.weights] += 1
        A, C = (self._matrix(name, probes.flatten(0, 1)) for name in "AC")
        found = _transfer(A, C, gain.repeat_interleave(count, 0))[0].unflatten(0, (-1, count))
        return found[:, 0], found[:, 1:] - found[:, :1]


@dataclass(frozen=True)
class NamedAverage:
    """A moving average that the declaration names. Its methods are those of `MovingAverage`, and
    its invertible image is exact."""

    polynomial: Polynomial

    @property
    def weights(self) -> list[int]:
        return self.polynomial.at

    def largest_zero(self, values: Tensor) -> Tensor:
        return self.polynomial.moduli(values).amax(1)

    def off_circle(self, values: Tensor) -> Tensor:
        near = ((self.polynomial.moduli(values) - 1).abs() < _ON_CIRCLE).any(1)
        return self.polynomial.scaled(values, 1 - 20 * _ON_CIRCLE * near.to(values))

    def inverted(self, values: Tensor) -> Tensor:
        """By itself it is a model whose states are the shock and its lags."""
        own, N = self.polynomial, self.polynomial.width
        unit = torch.eye(N * (own.degree + 1)).to(values)
        A, gain = unit.roll(N, 0).tril(), unit[:, :N]
        C = torch.cat([unit[:N, :N].expand(len(values), N, N), own.matrices(values)], 2)
        cross, outside = _steady_filter(A, C, gain, values[:, own.shocks].view(-1, N, N))
        innovations, moved = C @ cross, values.clone()
        lags = [C[..., k:] @ cross[:, :-k] for k in range(N, len(A), N)]
        moved[:, own.at] = (torch.cat(lags, 1) @ _inverse(innovations)).flatten(1)
        moved[:, own.shocks] = (innovations + innovations.mT).flatten(1) / 2
        return torch.where((outside & moved.isfinite().all(1))[:, None], moved, values)


def _steady_filter(A: Tensor, C: Tensor, gain: Tensor, shocks: Tensor) -> tuple[Tensor, Tensor]:
    """The covariance (batch, n, N) of the states with the steady Kalman filter's innovation, and
    the mask of the members that have a zero outside the unit circle."""
    zeros, vectors = on_host(torch.linalg.eig, _finite(A - gain @ C @ A))
    outside = zeros.abs() > INVERTIBLE
    vectors = vectors * outside[:, None]
    # Past data reveal the states, except along these vectors. The information about them
    # solves a Lyapunov equation, which is diagonal in their basis.
    seen = (C @ A).to(vectors) @ vectors
    information = seen.mH @ _inverse(shocks).to(seen) @ seen
    information = information / (zeros.conj()[..., None] * zeros[:, None] - 1)
    both = outside[..., None] & outside[:, None]
    information = information.where(both, torch.diag_embed((~outside).to(seen)))
    filtered = (vectors @ _inverse(information) @ vectors.mH).real
    return A @ filtered @ A.mT @ C.mT + gain @ shocks, outside.any(1)


def _transfer(A: Tensor, C: Tensor, gain: Tensor) -> tuple[Tensor, Tensor]:
    """The numerator and denominator of C (I - A z)⁻¹ gain, by Faddeev and LeVerrier's recursion."""
    unit = torch.eye(A.shape[-1]).to(A)
    adjugate, numerator, denominator = unit, [C @ gain], [torch.ones_like(A[:, 0, 0])]
    for k in range(1, len(unit) + 1):
        product = A @ adjugate
        denominator.append(-product.diagonal(dim1=1, dim2=2).sum(1) / k)
        adjugate = product + denominator[-1][:, None, None] * unit
        numerator.append(C @ adjugate @ gain)
    return torch.stack(numerator, 1), torch.stack(denominator, 1)


def _inverse(matrix: Tensor) -> Tensor:
    return torch.linalg.inv_ex(matrix).inverse


def _finite(x: Tensor) -> Tensor:
    return x.nan_to_num(0, 0, 0)


def white_states(parameterisation: Parameterisation) -> np.ndarray:
    """The states that no cycle or loop of A feeds: white noise, and finite sums of its lags."""
    reach = reachable(parameterisation.declared["A"].support())
    return ~(reach & reach.diagonal()).any(1)


def moving_averages(parameterisation: Parameterisation) -> Sequence[MovingAverage | NamedAverage]:
    """Those that the declaration names, or else those that its matrices show."""
    if named := parameterisation.polynomials:
        return [NamedAverage(own) for own in named if own.is_moving_average]
    return average_blocks(parameterisation)


@lru_cache(maxsize=8)
def average_blocks(parameterisation: Parameterisation) -> list[MovingAverage]:
    """The blocks that have weights to estimate."""
    A, C, Q = declared = [parameterisation.declared[name] for name in "ACQ"]
    if parameterisation.context.continuous:
        return []
    if not {"A", "C"} & set(parameterisation.estimated) or any(
        d.time_varying or d.batch_shape or d.nonlinear for d in declared
    ):
        return []
    label = components(parameterisation.states, *np.nonzero(A.support() | Q.support()))
    white, loadings, found = white_states(parameterisation), C.support(), []
    generic = torch.from_numpy(np.random.default_rng(0).uniform(1, 2, (1, parameterisation.size)))
    for first in np.flatnonzero(np.bincount(label) > 1):
        inside = label == first
        states, columns = np.flatnonzero(inside), np.flatnonzero(loadings[:, inside].any(1))
        if not 0 < len(columns) < len(states):
            continue
        weights = _only_in(parameterisation, {"A": inside & white, "C": inside})
        block = MovingAverage(parameterisation, states.tolist(), columns.tolist(), weights)
        values = generic.to(parameterisation.like)
        sources = (block._matrix("Q", values), block._innovations_form(values)[3])
        if weights and all(_rank(S[0]) == len(columns) for S in sources):
            found.append(block)
    return found


def with_estimated_start(parameterisation: Parameterisation) -> list[MovingAverage]:
    """The blocks in which some state has an estimated m0."""
    estimated = set(parameterisation.dependence["m0"].row.tolist())
    blocks = average_blocks(parameterisation) if estimated else []
    return [block for block in blocks if estimated & set(block.states)]


def _only_in(parameterisation: Parameterisation, columns: dict[str, np.ndarray]) -> list[int]:
    """The parameters that appear nowhere but in the masked columns of these matrices."""
    pairs, device = parameterisation.dependence, parameterisation.like.device
    return parameterisation.confined_to(
        {name: torch.from_numpy(x).to(device)[pairs[name].column] for name, x in columns.items()}
    )


def _rank(S: Tensor) -> int:
    scale = _finite(S.diagonal().abs().rsqrt())
    return int(
        on_host(torch.linalg.matrix_rank, S * scale * scale[:, None], rtol=1e-10, hermitian=True)
    )
