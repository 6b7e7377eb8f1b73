"""The lag polynomials that a declaration names, as functions of its values.

Their companion matrices are as small as their orders, however long a season makes the state, so
stationarity and invertibility are judged by those and not by A. A root here is an eigenvalue of
the companion matrix, the inverse of a zero of the polynomial, and counts lags in whole periods.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from pyrossm.kalman.devices import on_host
from pyrossm.model.spec.named import LagPolynomial


class Polynomial:
    """One `LagPolynomial` among the parameters `names`. Values have shape (batch, size).

    Attributes:
        at: the positions of its coefficients, lag by lag and row by row.
        lags: the lag of each of those, in periods.
        shocks: for a moving average, the positions of its shocks' covariance, row by row.
    """

    def __init__(self, declared: LagPolynomial, names: Sequence[str]) -> None:
        position = {name: k for k, name in enumerate(names)}
        self.degree, self.width = len(declared.matrices), len(declared.matrices[0])
        self.names = declared.names
        self.at = [position[name] for name in self.names]
        self.lags = [1 + k // self.width**2 for k in range(len(self.at))]
        self.shocks = [position[name] for row in declared.shocks for name in row]
        self.is_moving_average = bool(self.shocks)
        self.sign = -1 if self.is_moving_average else 1

    def matrices(self, values: Tensor) -> Tensor:
        """Its coefficients side by side, (batch, width, degree * width)."""
        each = values[:, self.at].unflatten(1, (self.degree, self.width, self.width))
        return each.transpose(1, 2).flatten(2)

    def companion(self, values: Tensor) -> Tensor:
        top = self.sign * self.matrices(values).nan_to_num(1e30, 1e30, -1e30)
        size = top.shape[2]
        shift = torch.eye(size - self.width, size, dtype=top.dtype, device=top.device)
        return torch.cat([top, shift.expand(len(top), -1, -1)], 1)

    def moduli(self, values: Tensor) -> Tensor:
        """Those of the roots, (batch, degree * width)."""
        if len(self.at) == 1:
            return values[:, self.at].abs()
        return on_host(torch.linalg.eigvals, self.companion(values)).abs()

    def roots(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The roots (batch, k), largest first, and their gradients (batch, k, size)."""
        roots, right = on_host(torch.linalg.eig, self.companion(values).double())
        order = roots.abs().argsort(dim=1, descending=True, stable=True)
        left = torch.linalg.inv_ex(right).inverse.nan_to_num(0, 0, 0)[..., None, : self.width, None]
        each = left * right.mT.unflatten(2, (self.degree, 1, self.width))
        gradients = roots.new_zeros(*roots.shape, values.shape[1])
        gradients[..., self.at] = self.sign * each.flatten(2)
        return roots.take_along_dim(order, 1), gradients.take_along_dim(order[..., None], 1)

    def scaled(self, values: Tensor, factor: Tensor) -> Tensor:
        """The values with every root multiplied by `factor` (batch,)."""
        values = values.clone()
        values[:, self.at] *= factor[:, None] ** values.new_tensor(self.lags)
        return values


def largest_modulus(polynomials: Sequence[Polynomial], values: Tensor) -> Tensor:
    """(batch,), which is zero if there is no polynomial."""
    moduli = (polynomial.moduli(values) for polynomial in polynomials)
    return torch.cat([values.new_zeros(len(values), 1), *moduli], 1).amax(1)
