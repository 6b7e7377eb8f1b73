"""The information in the coefficients of an ARMA model, by Whittle's (1953) formula.

The smoother's sums give the curvature of an autoregression and of a moving average apart, but not
the ridge along which they cancel, which L-BFGS needs many steps to learn. With h the transfer
function and g the derivative of log h in the coefficients, the information for each row is the mean
of Re(g g*) over the unit circle.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrossm.inference.starts.moving_averages import average_blocks
from pyrossm.model.parameterisation.interface import Parameterisation

MOST_FREQUENCIES = 256

_DAMPING = 5.0
"""Levenberg's. The coefficients have no unit, and none should move by more than a fraction of 1."""


class Coefficient(NamedTuple):
    """A parameter, and the factor of the transfer function that is linear in it. A polynomial is
    given by its coefficients, from lag 0 on."""

    position: int
    factor: int  # the same for all parameters of one factor
    exponent: int  # 1 in the numerator, -1 in the denominator
    constant: np.ndarray  # the factor when all its parameters are zero
    derivative: np.ndarray


class WhittleInformation:
    """For one column of `steps` rows, whose shocks' variance is the parameter at `shock`.

    Attributes:
        at: the positions of the coefficients, rising.
    """

    def __init__(
        self, coefficients: list[Coefficient], shock: int, steps: int, like: Tensor
    ) -> None:
        count = min(max(steps // 2, 8), MOST_FREQUENCIES)
        # The frequencies lie between the roots of unity, where zeros pile up.
        angles = math.pi * (np.arange(count) + 0.5) / count
        at, factor, exponent, *polynomials = zip(*sorted(coefficients), strict=True)
        constant, derivative = (np.array([_on_circle(x, angles) for x in xs]) for xs in polynomials)
        terms = np.equal.outer(factor, factor)[..., None] * derivative[:, None]
        arrays = (
            np.array(at),
            constant.view(float).ravel(),
            terms.view(float).reshape(len(at), -1),
            np.array(exponent)[:, None] * derivative / count**0.5,
            _DAMPING * np.eye(len(at)),
        )
        self.at, self._constant, self._terms, self._derivative, self._damping = (
            torch.from_numpy(x).to(like.device) for x in arrays
        )
        self._shock = shock

    def __call__(self, values: Tensor, score: Tensor, rows: Tensor) -> Tensor:
        """The curvature (batch, k, k) at values (batch, size) with that score, for `rows` (batch,).

        It is scaled by the shocks' mean square over their variance, which the score tells.
        """
        flat = torch.addmm(self._constant, values.index_select(1, self.at), self._terms)
        factors = torch.view_as_complex(flat.view(-1, *self._derivative.shape, 2))
        slopes = torch.view_as_real(self._derivative / factors).flatten(2)
        variance, rise = values.select(1, self._shock), score.select(1, self._shock)
        weight = torch.addcmul(rows, variance, rise, value=2).clamp(min=1).view(-1, 1, 1)
        return torch.addcmul(self._damping, slopes.bmm(slopes.mT), weight).nan_to_num_(0, 0, 0)


def _on_circle(polynomial: np.ndarray, angles: np.ndarray) -> np.ndarray:
    (lags,) = polynomial.nonzero()
    return polynomial[lags] @ np.exp(1j * lags[:, None] * angles)


def whittle_information(
    parameterisation: Parameterisation, steps: int
) -> WhittleInformation | None:
    """That of a model with one column, a moving average and no other noise; else None."""
    p = parameterisation
    if p.observed > 1 or not {"A", "C"} & set(p.estimated) or p.declared["R"].support().any():
        return None
    return _information(p, steps)


@lru_cache(maxsize=64)
def _information(p: Parameterisation, steps: int) -> WhittleInformation | None:
    shocks = p.parameters_of("Q").tolist()
    if len(shocks) != 1:
        return None
    with torch.inference_mode(False), torch.no_grad():
        own = _named(p) if p.polynomials else _from_matrices(p, shocks[0])
        others = np.setdiff1d(range(p.size), [x.position for x in own])
        if p.nonlinear.cpu().numpy()[others].any() or not any(x.exponent > 0 for x in own):
            return None
        return WhittleInformation(own, shocks[0], steps, p.like)


def _named(p: Parameterisation) -> list[Coefficient]:
    """The coefficients of the lag polynomials that the declaration names."""
    found = []
    for factor, (own, declared) in enumerate(
        zip(p.polynomials, p.context.polynomials, strict=True)
    ):
        for k, lag in zip(own.at, own.lags, strict=True):
            derivative = np.r_[np.zeros(lag * declared.period), -own.sign]
            found.append(Coefficient(k, factor, -own.sign, np.ones(1), derivative))
    return found


def _from_matrices(p: Parameterisation, shock: int) -> list[Coefficient]:
    """The parameters of A and C, if each is a coefficient of the transfer function's numerator or
    of its denominator, as in a companion form. Else none."""
    # With a drift or an estimated start, the coefficients move the mean too.
    moves_mean = p.drifting_start or {"m0", "P0"} & set(p.estimated)
    blocks = average_blocks(p) if p.is_linear and not moves_mean else []
    at = torch.cat([p.parameters_of(name) for name in "AC"]).unique().tolist()
    if len(blocks) != 1 or len(blocks[0].states) < p.states or shock in at:
        return []
    generic = np.sin(1.0 + np.arange(len(at))) / len(at)
    probes = np.zeros((len(at) + 2, p.size))
    probes[:, shock], probes[2:, at], probes[1, at] = 1, np.eye(len(at)), generic
    sides = np.stack([x.flatten(1).cpu() for x in blocks[0].transfer(p.like.new_tensor(probes))], 1)
    constant, derivatives = sides[0], sides[2:] - sides[0]
    sizes = abs(derivatives).max(2)  # (parameters, numerator and denominator)
    is_linear = np.allclose(sides[1], constant + np.tensordot(generic, derivatives, 1))
    if not (is_linear and np.allclose(np.sort(sizes), [0, 1])):
        return []
    each = zip(at, sizes.argmax(1).tolist(), derivatives, strict=True)
    return [Coefficient(k, side, 1 - 2 * side, constant[side], own[side]) for k, side, own in each]
