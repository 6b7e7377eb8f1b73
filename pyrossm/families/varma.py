"""Vector autoregressions with moving averages."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import torch
from pandas import DataFrame
from torch import Tensor

from pyrossm.errors import ModelError
from pyrossm.families.arma import FIXED, ARMAFamily, read_orders, require_states
from pyrossm.families.base import Overrides, flag
from pyrossm.families.tables import column_names, table
from pyrossm.inference.result import Estimate
from pyrossm.model.options import whole_number
from pyrossm.model.spec.named import LagPolynomial, Square

Lags = tuple[Square, ...]


class VARMA(ARMAFamily):
    """A regression on v with stationary and invertible VARMA(p, q) errors z.

        y_t = mean + D v_t + z_t
        z_t = ar1 z_{t-1} + ... + arp z_{t-p} + e_t + ma1 e_{t-1} + ... + maq e_{t-q}

    `ar1_0_1` is row 0 and column 1 of the matrix ar1: the effect of column 1 on column 0. The
    shocks e have a full covariance, whose lower triangle is `sigma2_0_0`, `sigma2_1_0` and so on.

    Args:
        observed: the number of columns.
        order: (p, q).
        constant: whether to estimate `mean_0`, `mean_1` and so on, the means of y - D v. The
            intercept of the usual equation for y is (I - ar1 - ... - arp) times those.
        obs_inputs: the number of regressors.
        state_inputs: must be 0.
        matrices: `parameters`, options for any matrix, or another D or R.

    Raises:
        ModelError: if an option is not valid.
    """

    family = "varma"

    def __init__(
        self,
        *,
        observed: int,
        order: tuple[int, int] | list[int] = (1, 0),
        constant: bool = False,
        obs_inputs: int = 0,
        state_inputs: int = 0,
        **matrices: Unpack[Overrides],
    ) -> None:
        N = whole_number("observed", observed, 1, ModelError)
        p, q = read_orders("order", order, "pq")
        sizes = {"observed": N, "state_inputs": state_inputs, "obs_inputs": obs_inputs}
        options = sizes | {"order": [p, q], "constant": flag("constant", constant)}
        n = require_states(N * (1 + max(p, q) if q else max(p, 1)))
        ar = tuple(_square(f"ar{lag + 1}", N) for lag in range(p))
        ma = tuple(_square(f"ma{lag + 1}", N) for lag in range(q))
        shocks = tuple(tuple(f"sigma2_{max(i, j)}_{min(i, j)}" for j in range(N)) for i in range(N))
        A, C, blocks = _predictor_form(ar, ma, N, n) if q else _companion_form(ar, N, n)
        Q = np.zeros((n, n), object)
        Q[:N, :N] = shocks
        means = tuple(f"mean_{k}" for k in range(N)) * constant
        declared: dict[str, Any] = {"states": n, "A": A.tolist(), "Q": Q.tolist(), **FIXED}
        declared |= {"C": C, "offset": list(means) or "zero", "P0": "stationary"}
        polynomials = LagPolynomial(ar), LagPolynomial(ma, 1, shocks)
        named = tuple(own for own in polynomials if own.matrices)
        super().__init__(options, declared, matrices, named, shocks, means)
        self._state_names = [block.format(k) for block in blocks for k in range(N)]

    def _quantities(self, fit: Estimate, level: float, intervals: str) -> dict[str, DataFrame]:
        found = {
            f"{'Moving average' if own.shocks else 'Autoregression'} at lag {k + 1}": square
            for own in self._polynomials
            for k, square in enumerate(own.matrices)
        }
        found["Covariance of the shocks"] = self._shocks
        names, values = column_names(fit), fit.model.parameter_values()
        return {
            title: table(fit, _filled(square, values), names, names)
            for title, square in found.items()
        }


def _companion_form(ar: Lags, N: int, n: int) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """A, C and the name of each block of N states, which are z and its lags."""
    A = np.eye(n, k=-N, dtype=int).astype(object)
    for lag, block in enumerate(ar):
        A[:N, lag * N : (lag + 1) * N] = block
    return A, np.eye(N, n), ["error {}", *(f"error {{}} lag {k}" for k in range(1, n // N))]


def _predictor_form(ar: Lags, ma: Lags, N: int, n: int) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The same for states that are e_t, and the terms from before t in z_t, z_{t+1} and so on.

    Each shock is then one state, so the response to that state is the response to the shock.
    """
    A = np.eye(n, k=N, dtype=int).astype(object)
    A[:N] = 0
    for lag, i, j in np.ndindex(n // N - 1, N, N):
        terms = [own[lag][i][j] for own in (ar, ma) if lag < len(own)]
        A[(lag + 1) * N + i, j] = " + ".join(terms)
        A[(lag + 1) * N + i, N + j] = ar[lag][i][j] if lag < len(ar) else 0
    leads = (f"prediction {{}} lead {k}" for k in range(1, n // N - 1))
    return A, np.eye(N, n) + np.eye(N, n, N), ["shock {}", "prediction {}", *leads]


def _filled(names: Square, values: Mapping[str, Tensor]) -> Tensor:
    return torch.stack([torch.stack([values[name] for name in row], -1) for row in names], -2)


def _square(name: str, size: int) -> Square:
    return tuple(tuple(f"{name}_{i}_{j}" for j in range(size)) for i in range(size))
